"""Where the commonest cycles of an atlas bifurcate: the edges of tongues, windows and cascades.

`bifurcation_curves` searches a whole window for the cycles of one period. Here the atlas has found
the attracting ones already, so nothing is searched for, and only they are followed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from jaxbif.bifurcation import continuation
from jaxbif.bifurcation.continuation import PathNode
from jaxbif.bifurcation.families import search
from jaxbif.bifurcation.families.equations import NEAR_LOWER_PERIOD, CycleEquations
from jaxbif.bifurcation.families.family import Family, double_precision
from jaxbif.bifurcation.families.pieces import piece_through
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.describe import identify_bifurcation
from jaxbif.bifurcation.local.normal_forms import CriticalMode
from jaxbif.bifurcation.one_parameter import list_bifurcations
from jaxbif.bifurcation.paths import datasets, sweep
from jaxbif.bifurcation.paths.curves import (
    CurveSeed,
    CurveTests,
    FollowedCurve,
    add_curve,
    curve_dataset,
    first_node,
    is_on_known_curve,
)
from jaxbif.bifurcation.results import KIND_NAMES, Bifurcation, Curves, spell_cycle
from jaxbif.dynamics.labels import Regime
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model

if TYPE_CHECKING:
    import xarray as xr

# This many cells on the edge of a period's largest region seed curves. A smaller region gets fewer,
# down to the second number.
_MOST_SEEDS, _FEWEST_SEEDS = 24, 8
# A curve farther from a region than this share of the window is no edge of it.
_REACH = 0.05
# A curve ends where another multiplier has grown to this. Just at 1 the two may be a double one.
_LARGEST_MODULUS = 1.01
# The most curves for one period. More would crowd a picture.
_MOST_CURVES = 24
# This step, in units of the weights, is long. The limit on a step's turn keeps the curves smooth.
_LONGEST_STEP = 0.15
# In a piecewise map a cell seeds the border collisions at this many of the nearest switching lines.
_NEAREST_SWITCHES = 2
# Curves of these kinds go on to a tongue's tip, where it is thinner than a cell.
_EDGES_OF_TONGUES = ("fold", borders.KIND)
# The number of periods whose cycles are followed.
_MOST_PERIODS = 5
# Longer cycles are slow to follow, and their regions are mostly thinner than a line.
_LONGEST_PERIOD = 32
# A region with less than this share of the atlas, or fewer cells, is one of the specks that chaos
# is strewn with.
_LEAST_SHARE, _LEAST_CELLS = 1e-3, 3
# The number of regions of one period that are examined.
_MOST_REGIONS = 6
# The typical size of each state is judged from this many orbits.
_SIZING_ORBITS = 5

# Takes a point, and returns its distance to a limit of a path. It is negative beyond the limit.
Margin = Callable[[np.ndarray], float]


def cycle_curves(model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset") -> list[Curves]:
    """Return the curves that bound the commonest periods of a scan of regimes over `window`.

    The cycle is found again in cells spread along the edge of each region. Its largest multiplier,
    or its nearest switching line, tells which bifurcation is near. Newton's method moves the cell
    onto that curve, and the curve is continued for as long as the cycle attracts beside it. Only a
    fold or a border collision may leave the region far behind. An edge at which the start merely
    passes into another basin has no curve. Points of codimension two are left out.
    """
    with double_precision():
        found = [
            _curves_from(
                family, _edge_cycles(family, atlas, regions), _region_margin(family, regions)
            )
            for family, regions in _commonest_cycles(model, window, atlas)
        ]
    return [each for each in found if each.curves or each.notes]


def cycle_bifurcations(
    model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset"
) -> tuple[list[Bifurcation], list[str]]:
    """Return where the commonest cycles of a scan along one parameter gain or lose stability.

    The second result holds notes on what could not be followed.
    """
    found, notes = [], []
    with double_precision():
        for family, regions in _commonest_cycles(model, window, atlas):
            cells = np.vstack(
                [_spread_out(np.argwhere(region), _FEWEST_SEEDS) for region in regions]
            )
            result = sweep.Sweep(_while_stable(sweep.BranchEquations(family, sweep.BRANCH_STEP)))
            sweep.follow_all(result, _attracting_cycles_at(family, atlas, cells))
            found += [each for each, _ in list_bifurcations(result) if each.attracting]
            notes += [f"Of the {spell_cycle(family.steps)}s: {each}" for each in result.warnings]
    return sorted(found, key=lambda each: each.value), notes


def _commonest_cycles(
    model: Model, window: Mapping[str, Interval], atlas: "xr.Dataset"
) -> Iterator[tuple[Family, list[np.ndarray]]]:
    """Yield the family of each of the commonest periods, shortest first, and masks of its regions.

    `atlas` is a scan of regimes whose only axes are the parameters of `window`, in their order.
    """
    unit = model.forcing_period or 1
    periods = np.where(atlas["regime"].values == Regime.PERIODIC, atlas["period"].values, 0)
    regions = {
        int(period): _largest_regions(periods == period)
        for period in np.unique(periods)
        if unit < period <= _LONGEST_PERIOD * unit
    }
    by_area = sorted(filter(regions.get, regions), key=lambda each: -np.sum(regions[each]))
    if not by_area:
        return
    family = Family.of(model, window, 1)
    for period in sorted(by_area[:_MOST_PERIODS]):
        cells = _spread_out(np.argwhere(regions[period][0]), _SIZING_ORBITS)
        own = family.with_period(period // unit)
        own.scale = search.typical_sizes(own, own.start, _parameters_at(own, atlas, cells))
        yield own, regions[period]


def _largest_regions(cells: np.ndarray) -> list[np.ndarray]:
    """Return masks of the largest connected regions of a mask, the largest first.

    Cells that touch at a corner are connected, since a thin tongue hangs together only so.
    """
    labels = ndimage.label(cells, np.ones((3,) * cells.ndim))[0]
    sizes = np.bincount(labels.ravel())[1:]
    largest = np.argsort(-sizes, kind="stable")[:_MOST_REGIONS]
    least = max(_LEAST_CELLS, _LEAST_SHARE * cells.size)
    return [labels == 1 + each for each in largest if sizes[each] >= least]


def _spread_out(rows: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of the rows, each as far as possible from those before it."""
    if len(rows) <= count:
        return rows
    chosen, distances = [0], np.full(len(rows), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(rows - rows[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return rows[chosen]


def _parameters_at(family: Family, atlas: "xr.Dataset", cells: np.ndarray) -> np.ndarray:
    """Return the values of the free parameters in these cells, one cell in each row."""
    pairs = zip(family.names, cells.T, strict=True)
    return np.column_stack([atlas[name].values[index] for name, index in pairs])


def _attracting_cycles_at(family: Family, atlas: "xr.Dataset", cells: np.ndarray) -> np.ndarray:
    """Return a point of the attracting cycle in each of these cells, if it is found again."""
    points = np.hstack(
        [np.tile(family.start, (len(cells), 1)), _parameters_at(family, atlas, cells)]
    )
    steps = int(atlas.attrs["transient"]) + int(atlas.attrs["steps"])
    long_run = family.with_period(1 + steps // family.forcing_period)
    points[:, : family.size] = long_run.first_order_rows(points)[0]
    roots = search.cycles_from_seeds(family, points).points
    return roots[[bool(np.abs(family.multipliers(u)[0]) < 1) for u in roots]]


def _edge_cycles(family: Family, atlas: "xr.Dataset", regions: list[np.ndarray]) -> np.ndarray:
    """Return points of the attracting cycles in cells spread along the edges of the regions."""
    edges = [
        np.argwhere(region & ~ndimage.binary_erosion(region, border_value=1)) for region in regions
    ]
    longest = max(1, *map(len, edges))
    cells = [
        _spread_out(edge, max(_FEWEST_SEEDS, _MOST_SEEDS * len(edge) // longest)) for edge in edges
    ]
    return _attracting_cycles_at(family, atlas, np.vstack(cells))


def _while_stable(equations: CycleEquations) -> CycleEquations:
    """Return the equations with a limit where the cycle becomes unstable.

    Far into chaos, the curve of an unstable cycle is long and bounds nothing.
    """

    def margins(u: np.ndarray) -> list[float]:
        return [float(_LARGEST_MODULUS - np.abs(equations.family.multipliers(u)[0]))]

    equations.add_limits(margins, "the cycle becomes unstable")
    return equations


def _region_margin(family: Family, regions: list[np.ndarray]) -> Margin:
    """Return a continuous function of a point that is positive near the regions and inside them."""
    last = np.array(regions[0].shape) - 1
    distances = ndimage.distance_transform_edt(~np.any(regions, axis=0), 1 / last)
    reach = max(_REACH, 2 / last.min())

    def margin(u: np.ndarray) -> float:
        cell = last * (u[family.size :] - family.low) / (family.high - family.low)
        [distance] = ndimage.map_coordinates(distances, cell[:, None], order=1, mode="nearest")
        return float(reach - distance)

    return margin


def _nearby_bifurcations(family: Family, u: np.ndarray) -> Iterator[CurveSeed]:
    """Yield a seed for each bifurcation that the cycle through `u` may be near."""
    piece = piece_through(family, u) if family.switches else family
    sides, largest = getattr(piece, "sides", None), piece.multipliers(u)[0]
    kinds = ["fold", "transcritical"] if largest.real > 0 else ["flip"]
    for kind in ["neimark_sacker"] if largest.imag else kinds:
        yield CurveSeed(kind, u, False, sides)
    for switch in np.argsort(piece.switch_distances(u))[:_NEAREST_SWITCHES]:
        yield CurveSeed(borders.KIND, u, False, sides, int(switch))


def _seeds(
    family: Family, cycles: np.ndarray, region_margin: Margin, curves: list[FollowedCurve]
) -> Iterator[CurveSeed]:
    """Yield points near the regions on curves that are not yet in the growing list `curves`."""
    for u in cycles:
        for guess in _nearby_bifurcations(family, u):
            equations = _while_stable(guess.equations(family))
            piece, node = equations.family, continuation.corrected(equations, u)
            if node is None or equations.margins(node.u).min() < -continuation.LIMIT_TOLERANCE:
                continue
            if region_margin(node.u) <= 0 or equations.has_lower_period(node.u, NEAR_LOWER_PERIOD):
                continue
            if is_on_known_curve(curves, guess.kind, node.u, piece):
                continue
            found: tuple[str, np.ndarray] | None = (guess.kind, node.u)
            if guess.kind != borders.KIND:
                found = identify_bifurcation(piece, node.u, complex(piece.multipliers(node.u)[0]))
            if found is not None and not is_on_known_curve(curves, *found, piece):
                yield guess._replace(kind=found[0], u=found[1])


def _starting_node(equations: CycleEquations, seed: CurveSeed) -> PathNode | None:
    """Return the node from which the seed's curve is followed, or None if it is degenerate."""
    if seed.kind == borders.KIND:
        return first_node(equations, seed)
    start = continuation.corrected(equations, seed.u)
    # Where the cycles fill a curve, as those of a linear map do, no one of them bifurcates.
    if start is None or CriticalMode(equations.family, start.u, seed.kind).degeneracy():
        return None
    return start


def _curves_from(family: Family, cycles: np.ndarray, region_margin: Margin) -> Curves:
    """Return the bifurcation curves that lie near these points of attracting cycles."""
    datasets.check_names(family)
    curves: list[FollowedCurve] = []
    notes, cycle = [], spell_cycle(family.steps)
    for seed in _seeds(family, cycles, region_margin, curves):
        equations = _while_stable(seed.equations(family))
        if seed.kind not in _EDGES_OF_TONGUES:
            equations.add_limits(
                lambda u: [region_margin(u)], "it leaves the cycle's region of the atlas"
            )
        equations.longest_step = _LONGEST_STEP
        start = _starting_node(equations, seed)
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
                    f"{family.spell_point(last.u)}: {end.reason}."
                )
        admissible = (
            None if seed.sides is None else continuation.within_limits(equations, path.nodes)
        )
        add_curve(curves, FollowedCurve(CurveTests(equations, seed.kind), path, [], admissible))
    followed = map(curve_dataset, curves)
    return Curves(
        curves=[each for each in followed if each is not None],
        points=[],
        window=datasets.window_of(family),
        period=family.steps,
        notes=tuple(dict.fromkeys(notes)),
        level_set=family.level_set,
    )
