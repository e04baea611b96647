"""Where the commonest cycles of an atlas bifurcate: the edges of tongues, windows and cascades.

`bifurcation_curves` searches a whole window for the cycles of one period. Here the atlas has found
the attracting ones already, so nothing is searched for, and only they are followed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from jaxbif.bifurcation import regions
from jaxbif.bifurcation.families.equations import Equations
from jaxbif.bifurcation.families.family import Family, Floats, double_precision
from jaxbif.bifurcation.families.pieces import piece_through
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.describe import identify
from jaxbif.bifurcation.local.normal_forms import Mode
from jaxbif.bifurcation.one_parameter import listed
from jaxbif.bifurcation.paths import continuation, datasets, sweep
from jaxbif.bifurcation.paths.continuation import Node
from jaxbif.bifurcation.paths.curves import Curve, Seed, curve_dataset, first_node, is_known
from jaxbif.bifurcation.paths.special_points import CurveMonitor
from jaxbif.bifurcation.results import KIND_NAMES, Bifurcation, Curves, spell_cycle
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
# In a piecewise map a cell seeds the border collisions at this many of the nearest switching lines.
_NEAREST_SWITCHES = 2
# These go on to a tongue's tip, where it is thinner than a cell.
_EDGES_OF_TONGUES = ("fold", borders.KIND)

Margin = Callable[[Floats], float]


def cycle_curves(model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset") -> list[Curves]:
    """The curves that bound the commonest periods of a scan of regimes over `window`.

    The cycle is found again in cells spread along the edge of each region. Its largest multiplier,
    or its nearest switching line, tells which bifurcation is near. Newton's method moves the cell
    onto that curve, and the curve is continued for as long as the cycle attracts beside it. Only a
    fold or a border collision may leave the region far behind. An edge at which the start merely
    passes into another basin has no curve. Points of codimension two are left out.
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
            sweep.follow_all(result, regions.cycles_at(family, atlas, cells))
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


def _guesses(family: Family, u: Floats) -> Iterator[Seed]:
    """The bifurcations that the cycle through `u` may be near."""
    piece = piece_through(family, u) if family.switches else family
    sides, largest = getattr(piece, "sides", None), piece.multipliers(u)[0]
    kinds = ["fold", "transcritical"] if largest.real > 0 else ["flip"]
    for kind in ["neimark_sacker"] if largest.imag else kinds:
        yield Seed(kind, u, False, sides)
    for switch in np.argsort(piece.clearances(u))[:_NEAREST_SWITCHES]:
        yield Seed(borders.KIND, u, False, sides, int(switch))


def _seeds(family: Family, cycles: Floats, nearness: Margin, curves: list[Curve]) -> Iterator[Seed]:
    """Points near the regions on curves that are not among `curves`, which grows meanwhile."""
    for u in cycles:
        for guess in _guesses(family, u):
            equations = _while_stable(guess.equations(family))
            piece, node = equations.family, continuation.settle(equations, u)
            if node is None or equations.margins(node.u).min() < -continuation.SLACK:
                continue
            if nearness(node.u) <= 0 or equations.is_shorter(node.u, 1e-3):
                continue
            if is_known(curves, guess.kind, node.u, piece):
                continue
            found: tuple[str, Floats] | None = (guess.kind, node.u)
            if guess.kind != borders.KIND:
                found = identify(piece, node.u, complex(piece.multipliers(node.u)[0]))
            if found is not None and not is_known(curves, *found, piece):
                yield guess._replace(kind=found[0], u=found[1])


def _start(equations: Equations, seed: Seed) -> Node | None:
    if seed.kind == borders.KIND:
        return first_node(equations, seed)
    start = continuation.settle(equations, seed.u)
    # Where the cycles fill a curve, as those of a linear map do, no one of them bifurcates.
    if start is None or Mode(equations.family, start.u, seed.kind).obstacle():
        return None
    return start


def _curves_from(family: Family, cycles: Floats, nearness: Margin) -> Curves:
    datasets.check_names(family)
    curves: list[Curve] = []
    notes, cycle = [], spell_cycle(family.steps)
    for seed in _seeds(family, cycles, nearness, curves):
        equations = _while_stable(seed.equations(family))
        if seed.kind not in _EDGES_OF_TONGUES:
            equations = _limited(equations, nearness, "it leaves the cycle's region of the atlas")
        equations.longest_step = _LONGEST_STEP
        start = _start(equations, seed)
        if start is None:
            continue
        if len(curves) == _MOST_CURVES:
            notes.append(f"Only the first {_MOST_CURVES} curves of {cycle}s are given.")
            break
        path = continuation.follow(equations, start)
        for last, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True):
            if end.early:
                notes.append(
                    f"A {KIND_NAMES[seed.kind]} curve of {cycle}s stops at "
                    f"{family.where(last.u)}: {end.reason}."
                )
        admissible = None if seed.sides is None else continuation.trimmed(equations, path.nodes)
        curves.append(Curve(CurveMonitor(equations, seed.kind), path, [], admissible))
    followed = map(curve_dataset, curves)
    return Curves(
        curves=[each for each in followed if each is not None],
        points=[],
        window=datasets.window_of(family),
        period=family.steps,
        notes=tuple(dict.fromkeys(notes)),
        level_set=family.level_set,
    )
