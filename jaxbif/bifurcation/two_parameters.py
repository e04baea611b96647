"""`bifurcation_curves`: the analysis in a window of two parameters."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbif.bifurcation import borders, continuation, datasets, normal_forms, zeros
from jaxbif.bifurcation.arguments import read_family
from jaxbif.bifurcation.continuation import SLACK, Node, Path
from jaxbif.bifurcation.describe import identify
from jaxbif.bifurcation.equations import Equations, equations_for
from jaxbif.bifurcation.family import Family, Floats, double_precision
from jaxbif.bifurcation.normal_forms import Mode
from jaxbif.bifurcation.one_parameter import warn
from jaxbif.bifurcation.pieces import Piece
from jaxbif.bifurcation.results import KIND_NAMES, Curves, SpecialPoint, level_set_notes
from jaxbif.bifurcation.special_points import ON_COEFFICIENT, CurveMonitor, Special
from jaxbif.bifurcation.sweep import CROSSINGS, Sweep, coincide, sweep
from jaxbif.errors import InvalidTypeError, InvalidValueError, whole_number
from jaxbif.models.model import Model

if TYPE_CHECKING:
    import xarray as xr

_MOST_CURVES = 200
# Curves through a crossing of branches come first: the others are singular where they meet them.
_ORDER = (*CROSSINGS, "neimark_sacker", "fold", "flip", borders.KIND)
# From a curve's end on a switching line, others are sought this far on, in units of the weights.
_PAST_BORDER = 1e-2
_MEETING = {
    "R1": ("fold", "neimark_sacker"),
    "R2": ("flip", "neimark_sacker"),
    "fold_flip": ("fold", "flip"),
}


class _Seed(NamedTuple):
    """A point on a curve of this kind; or, unless `is_exact`, one that may be near such a curve.

    In a piecewise map it has the `sides` of its piece, and a border collision has its `switch`.
    """

    kind: str
    u: Floats
    is_exact: bool
    sides: Floats | None = None
    switch: int = 0

    def equations(self, family: Family) -> Equations:
        if self.sides is None:
            return equations_for(self.kind, family)
        piece = Piece(family, self.sides)
        if self.kind == borders.KIND:
            return borders.OnBorder(piece, self.switch)
        return equations_for(self.kind, piece)


class _Curve(NamedTuple):
    monitor: CurveMonitor
    path: Path
    special: list[Special]
    # The part of the path short of its switching lines, if it has any.
    admissible: list[Node] | None = None


def bifurcation_curves(
    model: Model, window: Mapping[str, Sequence[float]], period: int = 1, *, lines: int = 6
) -> Curves:
    """The bifurcation curves in a window of two parameters, and their special points.

    A coarse scan follows the branches along a grid of lines. Each bifurcation on a line, and each
    near miss, seeds a curve, which is followed by pseudo-arclength continuation. A curve that
    stops early raises a `JaxbifWarning` that says where and why. In a piecewise map the border
    collisions form curves too, and every curve ends where it meets a further switching line.

    Args:
        model: The map. Its other parameters keep their values.
        window: The range of each of two parameters, by name.
        period: The minimal period of the cycles. Above 1, the folds and flips are the edges of
            periodic windows and Arnold tongues.
        lines: The number of lines in each direction. More find smaller closed curves.

    >>> found = jb.bifurcation_curves(jb.models.gompertz, {"c": (2, 4), "r": (1, 2.5)})
    >>> [(point.kind, round(point.params["r"], 9)) for point in found.points]
    [('R4', 2.0)]
    """
    if not isinstance(window, Mapping):
        raise InvalidTypeError(
            f'The window must be a dict such as {{"h": (0.5, 6), "K": (15, 220)}}, not {window!r}.'
        )
    if len(window) != 2:
        raise InvalidValueError(
            f"The window needs two parameters, not {len(window)}. For one, use `jb.bifurcations`; "
            "hold the rest with `model.with_params`."
        )
    with double_precision():
        family = read_family(model, window, period)
        datasets.check_names(family)
        seeds, warnings, remarks = _scan(family, whole_number("lines", lines, 2, 200))
        curves = _follow_all(family, seeds, warnings)
        followed = [_dataset(curve) for curve in curves]
        points = _distinct_points(curves)
    warn(warnings)
    return Curves(
        curves=[each for each in followed if each is not None],
        points=points,
        window=datasets.window_of(family),
        period=family.steps,
        notes=tuple(dict.fromkeys(level_set_notes(family.level_set) + warnings + remarks)),
        level_set=family.level_set,
    )


def _scan(family: Family, lines: int) -> tuple[list[_Seed], list[str], list[str]]:
    """Seeds from a grid of lines, and the first of their warnings and remarks. Sets the scale."""
    # Round values are often special, such as a step size of 0 on the edge, so the lines avoid them.
    fractions = np.linspace(0.0013, 0.9983, lines)
    seeds: list[_Seed] = []
    scales, warnings, remarks = [], [], []
    for position, name in enumerate(family.names):
        for value in family.low[position] + fractions * (family.high - family.low)[position]:
            line = family.holding(position, value)
            result = sweep(line, coarse=True)
            seeds += _seeds_on(line, result)
            scales.append(line.scale)
            warnings += [f"Along {name} = {value:.8g}: {note}" for note in result.warnings]
            if result.branches:
                remarks += [f"Along {name} = {value:.8g}: {note}" for note in result.remarks]
    family.scale = np.median(scales, axis=0)
    if len(warnings) > 1:
        warnings[0] += f" The coarse scan met {len(warnings) - 1} more such limit(s)."
    seeds.sort(key=lambda seed: (not seed.is_exact, _ORDER.index(seed.kind)))
    return seeds, warnings[:1], remarks[:1]


def _seeds_on(line: Family, result: Sweep) -> Iterator[_Seed]:
    crossings = [
        node.u for each in result.branches for kind, node, _ in each.critical if kind in CROSSINGS
    ]
    for branch in result.branches:
        sides = getattr(branch.equations.family, "sides", None)
        for kind, node, _ in branch.critical:
            if not line.is_identity(node.u):
                yield _Seed(kind, line.embed(node.u), True, sides)
        for kind, node in branch.near_misses():
            yield _Seed(kind, line.embed(node.u), False, sides)
        for collision in branch.collisions:
            piece, u, switch, is_exact = collision.contact
            if collision.is_real and not any(coincide(piece, u, each) for each in crossings):
                yield _Seed(borders.KIND, line.embed(u), is_exact, piece.sides, switch)


def _follow_all(family: Family, seeds: list[_Seed], warnings: list[str]) -> list[_Curve]:
    curves: list[_Curve] = []
    # The list grows: where curves meet, each seeds the others.
    for seed in seeds:
        kind, equations = seed.kind, seed.equations(family)
        if seed.is_exact and _is_known(curves, kind, seed.u, equations.family):
            continue
        start = _start(equations, seed)
        if start is None:
            if seed.is_exact:
                warnings.append(
                    f"No curve could be started from the {KIND_NAMES[seed.kind]} bifurcation at "
                    f"{family.where(seed.u)}, which is degenerate or does not persist."
                )
            continue
        if _is_known(curves, kind, start.u, equations.family):
            continue
        if len(curves) == _MOST_CURVES:
            warnings.append(f"Only the first {_MOST_CURVES} curves are given. Narrow the window.")
            break
        monitor = CurveMonitor(equations, kind)
        path = continuation.follow(equations, start)
        if len(path.nodes) < 3 and not seed.is_exact:
            continue
        for node, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True):
            if end.early:
                warnings.append(
                    f"A {KIND_NAMES[kind]} curve stops at {family.where(node.u)}: {end.reason}."
                )
        special: list[Special] = []
        if kind != borders.KIND:
            nodes, readings = zeros.survey(equations, path.nodes, monitor)
            path, special = Path(nodes, path.ends), list(monitor.special_points(nodes, readings))
        admissible = None if seed.sides is None else continuation.trimmed(equations, path.nodes)
        curves.append(_Curve(monitor, path, special, admissible))
        for point in special:
            seeds += _seeds_beside(family, point.kind, seed, point.node.u)
        for contact in borders.contacts(equations, path):
            seeds += _seeds_past(family, contact, seed)
    return sorted(curves, key=lambda curve: _ORDER.index(curve.monitor.kind))


def _seeds_beside(family: Family, point: str, curve: _Seed, u: Floats) -> Iterator[_Seed]:
    """Seeds for the curves of other kinds that pass through a special point."""
    for kind in _MEETING.get(point, ()):
        if kind != curve.kind:
            for offset in 2e-3 * np.vstack([np.eye(len(u))[-2:], -np.eye(len(u))[-2:]]):
                yield _Seed(kind, u + offset * family.weights(u), False, curve.sides)


def _seeds_past(family: Family, contact: borders.Contact, curve: _Seed) -> Iterator[_Seed]:
    """At a curve's end on a switching line: for that line's curve, and its own beyond."""
    piece, u, switch, _ = contact
    if Equations(piece).is_shorter(u, 1e-3):
        return
    for seed in (
        _Seed(borders.KIND, u, False, piece.sides, switch),
        curve._replace(u=u, is_exact=False, sides=borders.collision_at(contact).across.sides),
    ):
        if node := continuation.settle(seed.equations(family), u):
            yield from (
                seed._replace(u=node.u + sign * _PAST_BORDER * node.tangent) for sign in (1, -1)
            )


def _start(equations: Equations, seed: _Seed) -> Node | None:
    """A node within the limits, on the curve that `seed` leads to."""
    kind, family = seed.kind, equations.family
    node = continuation.settle(equations, seed.u)
    if node is not None and not seed.is_exact and isinstance(equations, borders.OnBorder):
        contact = borders.Contact(equations.family, node.u, equations.switch)
        if (
            equations.is_shorter(node.u, 1e-3)
            or not _is_regular(equations, node)
            or not borders.collision_at(contact).is_real
        ):
            return None
    elif node is not None and not seed.is_exact:
        mode = Mode(family, node.u, kind)
        # A guess is drawn to singular points, from which no curve can be told from another.
        if (
            mode.obstacle()
            or equations.is_shorter(node.u, 1e-3)
            or not _is_regular(equations, node)
            or not family.is_smooth_at(node.u, 1)
        ):
            return None
        found = identify(family, node.u, complex(mode.multiplier))
        if found is None or found[0] != kind:
            return None
    if node is None or equations.margins(node.u).min() < -SLACK:
        return None
    return None if continuation.escapes(equations, node) else node


def _is_regular(equations: Equations, node: Node) -> bool:
    jacobian = equations(node.u, equations.family.weights(node.u))[1]
    return bool(np.linalg.svd(jacobian, compute_uv=False)[-1] > 1e-5)


def _is_known(curves: list[_Curve], kind: str, u: Floats, piece: Family | None = None) -> bool:
    """Whether the cycle through `u`, which in a piecewise map is one of `piece`, is on a curve."""
    kinds = CROSSINGS if kind in CROSSINGS else (kind,)
    return any(
        continuation.covers(
            monitor.equations,
            admissible or path.nodes,
            (piece or monitor.equations.family).images(u),
        ).any()
        for monitor, path, _, admissible in curves
        if monitor.kind in kinds
    )


def _distinct_points(curves: list[_Curve]) -> list[SpecialPoint]:
    points: list[SpecialPoint] = []
    places: list[Floats] = []
    for monitor, _, special, _ in curves:
        family = monitor.equations.family
        for kind, (u, _), _ in special:
            for index, (point, place) in enumerate(zip(points, places, strict=True)):
                if point.kind == kind and coincide(family, u, place, 1e-5):
                    on = tuple(dict.fromkeys([*point.curves, monitor.kind]))
                    points[index] = dataclasses.replace(point, curves=on)
                    break
            else:
                places.append(u)
                points.append(
                    SpecialPoint(
                        kind=kind,
                        parameters=family.names,
                        params=family.params(u),
                        state=family.orbit(u, 1)[0] + 0.0,
                        multipliers=family.multipliers(u),
                        period=family.steps,
                        curves=(monitor.kind,),
                        state_names=family.definition.rule.state_names,
                        level_set=family.level_set,
                    )
                )
    return sorted(points, key=lambda point: [round(point.params[k], 9) for k in family.names])


def _dataset(curve: _Curve) -> "xr.Dataset | None":
    monitor, path, special, _ = curve
    equations, family = monitor.equations, monitor.equations.family
    nodes = continuation.merged(
        equations, path.nodes, [(after, node) for _, node, after in special]
    )
    points = np.array([node.u for node in continuation.trimmed(equations, nodes)])
    if len(points) < 2:
        return None
    if isinstance(equations, borders.OnBorder):
        return _border_dataset(equations, points, path)
    modes, coefficients = zip(*map(monitor.sample, points), strict=True)
    vanishing = {each.node.u.tobytes() for each in special if each.kind in ON_COEFFICIENT}
    criticality = [
        "degenerate" if mode.u.tobytes() in vanishing else normal_forms.judge(mode, found)[0] or ""
        for mode, found in zip(modes, coefficients, strict=True)
    ]
    variables = {
        "coefficient": [
            np.nan if mode.obstacle() else found.value
            for mode, found in zip(modes, coefficients, strict=True)
        ],
        "criticality": criticality,
        "attracting": [bool((np.abs(mode.others) < 1 + 1e-6).all()) for mode in modes],
    }
    multipliers = np.array([mode.multipliers for mode in modes])
    return datasets.path_dataset(
        family, points, multipliers, path.ends, variables, kind=monitor.kind
    )


def _border_dataset(equations: borders.OnBorder, points: Floats, path: Path) -> "xr.Dataset":
    piece = equations.family
    found = [borders.collision_at(borders.Contact(piece, u, equations.switch)) for u in points]
    own, across = np.array([each.multipliers for each in found]).swapaxes(0, 1)
    variables = {
        "coefficient": np.full(len(points), np.nan),
        "criticality": [""] * len(points),
        "attracting": [each.is_attracting for each in found],
        "scenario": [each.scenario for each in found],
        "multiplier_across_real": across[:, : piece.dimension].real,
        "multiplier_across_imag": across[:, : piece.dimension].imag,
    }
    return datasets.path_dataset(piece, points, own, path.ends, variables, kind=borders.KIND)
