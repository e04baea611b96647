"""`bifurcation_curves`: the analysis in a window of two parameters."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxbif.bifurcation.families.arguments import read_family
from jaxbif.bifurcation.families.equations import Equations
from jaxbif.bifurcation.families.family import Family, Floats, double_precision
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.one_parameter import warn
from jaxbif.bifurcation.paths import continuation, datasets, zeros
from jaxbif.bifurcation.paths.continuation import Path
from jaxbif.bifurcation.paths.curves import Curve, Seed, curve_dataset, first_node, is_known
from jaxbif.bifurcation.paths.special_points import CurveMonitor, Special
from jaxbif.bifurcation.paths.sweep import CROSSINGS, Sweep, coincide, sweep
from jaxbif.bifurcation.results import KIND_NAMES, Curves, SpecialPoint, level_set_notes
from jaxbif.errors import InvalidTypeError, InvalidValueError, whole_number
from jaxbif.models.model import Model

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
        followed = [curve_dataset(curve) for curve in curves]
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


def _scan(family: Family, lines: int) -> tuple[list[Seed], list[str], list[str]]:
    """Seeds from a grid of lines, and the first of their warnings and remarks. Sets the scale."""
    # Round values are often special, such as a step size of 0 on the edge, so the lines avoid them.
    fractions = np.linspace(0.0013, 0.9983, lines)
    seeds: list[Seed] = []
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


def _seeds_on(line: Family, result: Sweep) -> Iterator[Seed]:
    crossings = [
        node.u for each in result.branches for kind, node, _ in each.critical if kind in CROSSINGS
    ]
    for branch in result.branches:
        sides = getattr(branch.equations.family, "sides", None)
        for kind, node, _ in branch.critical:
            if not line.is_identity(node.u):
                yield Seed(kind, line.embed(node.u), True, sides)
        for kind, node in branch.near_misses():
            yield Seed(kind, line.embed(node.u), False, sides)
        for collision in branch.collisions:
            piece, u, switch, is_exact = collision.contact
            if collision.is_real and not any(coincide(piece, u, each) for each in crossings):
                yield Seed(borders.KIND, line.embed(u), is_exact, piece.sides, switch)


def _follow_all(family: Family, seeds: list[Seed], warnings: list[str]) -> list[Curve]:
    curves: list[Curve] = []
    # The list grows: where curves meet, each seeds the others.
    for seed in seeds:
        kind, equations = seed.kind, seed.equations(family)
        if seed.is_exact and is_known(curves, kind, seed.u, equations.family):
            continue
        start = first_node(equations, seed)
        if start is None:
            if seed.is_exact:
                warnings.append(
                    f"No curve could be started from the {KIND_NAMES[seed.kind]} bifurcation at "
                    f"{family.where(seed.u)}, which is degenerate or does not persist."
                )
            continue
        if is_known(curves, kind, start.u, equations.family):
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
        curves.append(Curve(monitor, path, special, admissible))
        for point in special:
            seeds += _seeds_beside(family, point.kind, seed, point.node.u)
        for contact in borders.contacts(equations, path):
            seeds += _seeds_past(family, contact, seed)
    return sorted(curves, key=lambda curve: _ORDER.index(curve.monitor.kind))


def _seeds_beside(family: Family, point: str, curve: Seed, u: Floats) -> Iterator[Seed]:
    """Seeds for the curves of other kinds that pass through a special point."""
    for kind in _MEETING.get(point, ()):
        if kind != curve.kind:
            for offset in 2e-3 * np.vstack([np.eye(len(u))[-2:], -np.eye(len(u))[-2:]]):
                yield Seed(kind, u + offset * family.weights(u), False, curve.sides)


def _seeds_past(family: Family, contact: borders.Contact, curve: Seed) -> Iterator[Seed]:
    """At a curve's end on a switching line: for that line's curve, and its own beyond."""
    piece, u, switch, _ = contact
    if Equations(piece).is_shorter(u, 1e-3):
        return
    for seed in (
        Seed(borders.KIND, u, False, piece.sides, switch),
        curve._replace(u=u, is_exact=False, sides=borders.collision_at(contact).across.sides),
    ):
        if node := continuation.settle(seed.equations(family), u):
            yield from (
                seed._replace(u=node.u + sign * _PAST_BORDER * node.tangent) for sign in (1, -1)
            )


def _distinct_points(curves: list[Curve]) -> list[SpecialPoint]:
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
