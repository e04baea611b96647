"""Where the commonest cycles of an atlas bifurcate: the edges of tongues, windows and cascades.

`bifurcation_curves` searches a whole window for the cycles of one period. Here the atlas has found
the attracting ones already, so nothing is searched for, and only they are followed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from jaxbif.bifurcation import continuation, datasets, regions, sweep, two_parameters
from jaxbif.bifurcation.continuation import Node
from jaxbif.bifurcation.describe import identify
from jaxbif.bifurcation.equations import Equations, equations_for
from jaxbif.bifurcation.family import Family, Floats, double_precision
from jaxbif.bifurcation.normal_forms import Mode
from jaxbif.bifurcation.one_parameter import listed
from jaxbif.bifurcation.results import KIND_NAMES, Bifurcation, Curves, spell_cycle
from jaxbif.bifurcation.special_points import CurveMonitor
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model

if TYPE_CHECKING:
    import xarray as xr

# Cells on the edge of a period's largest region that seed curves. Smaller regions get fewer.
_MOST_SEEDS, _FEWEST_SEEDS = 24, 8
# A curve farther from a region than this share of the window is no edge of it.
_REACH = 0.05
# A curve ends where another multiplier has grown to this. Just at 1 the two may be a double one.
_LARGEST_MODULUS = 1.01
_MOST_CURVES = 24
# In units of the family's weights. The limit on a step's turn keeps the curves smooth.
_LONGEST_STEP = 0.15


Margin = Callable[[Floats], float]


def cycle_curves(model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset") -> list[Curves]:
    """The curves that bound the commonest periods of a scan of regimes over `window`.

    The cycle is found again in cells spread along the edge of each region. Its largest multiplier
    tells which bifurcation is near, Newton's method moves the cell onto that curve, and the curve
    is continued for as long as the cycle attracts beside it. Only a fold may leave the region far
    behind, since a tongue goes on to its tip when it is thinner than a cell. An edge at which the
    start merely passes into another basin has no curve. Points of codimension two are left out.
    """
    with double_precision():
        found = [
            _curves_from(family, _edge_cycles(family, atlas, parts), _nearness(family, parts))
            for family, parts in regions.commonest_cycles(model, window, atlas)
        ]
    return [each for each in found if each.curves or each.notes]


def cycle_bifurcations(
    model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset"
) -> tuple[list[Bifurcation], list[str]]:
    """For one parameter: where the commonest cycles gain or lose stability, and notes on limits."""
    found, notes = [], []
    with double_precision():
        for family, parts in regions.commonest_cycles(model, window, atlas):
            cells = np.vstack([regions.spread(np.argwhere(part), _FEWEST_SEEDS) for part in parts])
            result = sweep.Sweep(_while_stable(sweep.BranchEquations(family, 0.05)))
            sweep._follow_all(result, regions.cycles_at(family, atlas, cells))
            found += [each for each, _ in listed(result) if each.attracting]
            notes += [f"Of the {spell_cycle(family.steps)}s: {each}" for each in result.warnings]
    return sorted(found, key=lambda each: each.value), notes


def _edge_cycles(family: Family, atlas: "xr.Dataset", parts: list[Floats]) -> Floats:
    edges = [np.argwhere(part & ~ndimage.binary_erosion(part, border_value=1)) for part in parts]
    longest = max(1, *map(len, edges))
    cells = [
        regions.spread(edge, max(_FEWEST_SEEDS, _MOST_SEEDS * len(edge) // longest))
        for edge in edges
    ]
    return regions.cycles_at(family, atlas, np.vstack(cells))


def _limited(equations: Equations, margin: Margin, reason: str) -> Equations:
    """The same equations, whose paths also end where `margin` turns negative."""
    others: Callable[[Floats], Floats] = equations.margins
    equations.margins = lambda u: np.append(others(u), margin(u))  # type: ignore[method-assign]
    equations.limits = [*equations.limits, reason]
    return equations


def _while_stable(equations: Equations) -> Equations:
    """Far into chaos an unstable cycle's curve is long, and bounds nothing."""

    def margin(u: Floats) -> float:
        return float(_LARGEST_MODULUS - np.abs(equations.family.multipliers(u)[0]))

    return _limited(equations, margin, "the cycle becomes unstable")


def _nearness(family: Family, parts: list[Floats]) -> Margin:
    """Positive within reach of the regions, and continuous."""
    last = np.array(parts[0].shape) - 1
    distances = ndimage.distance_transform_edt(~np.any(parts, axis=0), 1 / last)
    reach = max(_REACH, 2 / last.min())

    def margin(u: Floats) -> float:
        cell = last * (u[family.size :] - family.low) / (family.high - family.low)
        [distance] = ndimage.map_coordinates(distances, cell[:, None], order=1, mode="nearest")
        return float(reach - distance)

    return margin


def _seeds(family: Family, cycles: Floats, nearness: Margin) -> Iterator[tuple[str, Node]]:
    for u in cycles:
        largest = family.multipliers(u)[0]
        kinds = ["fold", "transcritical"] if largest.real > 0 else ["flip"]
        for kind in ["neimark_sacker"] if largest.imag else kinds:
            equations = _while_stable(equations_for(kind, family))
            node = continuation.settle(equations, u)
            if node is None or equations.margins(node.u).min() < 0:
                continue
            if nearness(node.u) > 0 and not equations.is_shorter(node.u, 1e-3):
                yield kind, node
                break


def _curves_from(family: Family, cycles: Floats, nearness: Margin) -> Curves:
    datasets.check_names(family)
    curves: list[two_parameters._Curve] = []
    notes, cycle = [], spell_cycle(family.steps)
    for guess, node in _seeds(family, cycles, nearness):
        if two_parameters._is_known(curves, guess, node.u):
            continue
        found = identify(family, node.u, complex(family.multipliers(node.u)[0]))
        if found is None or two_parameters._is_known(curves, *found):
            continue
        kind, equations = found[0], _while_stable(equations_for(found[0], family))
        if kind != "fold":
            equations = _limited(equations, nearness, "it leaves the cycle's region of the atlas")
        equations.longest_step = _LONGEST_STEP
        start = continuation.settle(equations, found[1])
        # Where the cycles fill a curve, as those of a linear map do, no one of them bifurcates.
        if start is None or Mode(family, start.u, kind).obstacle():
            continue
        if len(curves) == _MOST_CURVES:
            notes.append(f"Only the first {_MOST_CURVES} curves of {cycle}s are given.")
            break
        path = continuation.follow(equations, start)
        for last, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True):
            if end.early:
                where = family.where(last.u)
                notes.append(
                    f"A {KIND_NAMES[kind]} curve of {cycle}s stops at {where}: {end.reason}."
                )
        curves.append(two_parameters._Curve(CurveMonitor(equations, kind), path, []))
    followed = map(two_parameters._dataset, curves)
    return Curves(
        curves=[each for each in followed if each is not None],
        points=[],
        window=datasets.window_of(family),
        period=family.steps,
        notes=tuple(dict.fromkeys(notes)),
    )
