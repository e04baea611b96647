"""Follow every branch of a one-parameter family, and find the critical points on each.

A branch of a piecewise map lies in one smooth piece, and ends at a switching line.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxbif.bifurcation.cycles import ENDLESS
from jaxbif.bifurcation.families import search
from jaxbif.bifurcation.families.equations import Crossing, Equations, solve
from jaxbif.bifurcation.families.family import Family, Floats, eigenvalues
from jaxbif.bifurcation.families.pieces import Piece, piece_through
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.describe import identify
from jaxbif.bifurcation.paths import continuation, zeros
from jaxbif.bifurcation.paths.continuation import SLACK, Node, Path
from jaxbif.bifurcation.results import spell_cycle

_SAMPLES = 17
_MOST_ROUNDS = 8
_MOST_BRANCHES = 200
# The first tests of `read_tests`. The excess of each multiplier's modulus over 1 follows.
_ONE, _MINUS_ONE, _ORIENTATION, _MODULI = range(4)
CROSSINGS = ("transcritical", "pitchfork")


class Critical(NamedTuple):
    """A bifurcation of this kind at `node`, which comes after node number `after` of its path."""

    kind: str
    node: Node
    after: int


class Branch(NamedTuple):
    """`collisions` has each end on a switching line. `is_on_line` if the whole branch is on one."""

    equations: Equations
    path: Path
    critical: list[Critical]
    readings: list[zeros.Reading]
    collisions: list[borders.Collision]
    is_on_line: bool

    def near_misses(self) -> Iterator[tuple[str, Node]]:
        """The nodes at which a multiplier comes closest to the unit circle without crossing it."""
        family = self.equations.family
        values = np.array([reading.values[_MODULI:] for reading in self.readings])
        size = np.abs(values)
        lowest = (size[1:-1] < size[:-2] - 1e-9) & (size[1:-1] < size[2:] - 1e-9)
        one_sided = (values[:-2] * values[1:-1] > 0) & (values[2:] * values[1:-1] > 0)
        for index, mode in np.argwhere(lowest & one_sided):
            node = self.path.nodes[index + 1]
            multiplier = family.multipliers(node.u)[mode]
            if multiplier.imag > 0:
                yield "neimark_sacker", node
            elif multiplier.imag == 0:
                yield "flip" if multiplier.real < 0 else "fold", node


@dataclasses.dataclass
class Sweep:
    """`warnings` limit the result; `remarks` are facts about the map."""

    equations: Equations
    branches: list[Branch] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)


class BranchEquations(Equations):
    def allows(self, u: Floats, following: Floats, step: float) -> bool:
        """A step that reverses the orientation must pass a true crossing, not leap a narrow gap."""
        if not super().allows(u, following, step):
            return False
        weights = self.family.weights(u)
        chord = (following - u) / weights
        bordered = [np.vstack([self(at, weights)[1], chord]) for at in (u, following)]
        before, after = np.linalg.det(bordered)
        if not before * after < 0 or step < 1e-7:
            return True
        crossing = Crossing(self.family)
        solution = solve(crossing, u + (following - u) * before / (before - after))
        if solution is None:
            return step < 1e-4 and crossing.holds(u + (following - u) * before / (before - after))
        return bool(np.abs((solution.u - u) / weights).max() < 2 * step) and crossing.holds(
            solution.u
        )


def _orientation(jacobian: Floats, tangent: Floats) -> float:
    """A continuous measure that changes sign only where another branch crosses."""
    if not np.isfinite(jacobian).all():
        return np.nan
    sign = np.linalg.slogdet(np.vstack([jacobian, tangent]))[0]
    return float(sign * np.linalg.svd(jacobian, compute_uv=False)[-1])


def read_tests(equations: Equations, node: Node) -> zeros.Reading:
    """Moduli are watched, not products of multipliers, so a neutral saddle sets off nothing."""
    family = equations.family
    weights = family.weights(node.u)
    jacobian = equations(node.u, weights)[1]
    matrix = jacobian[:, : family.size] + np.eye(family.size)
    multipliers = eigenvalues(matrix)[: family.dimension]
    values = np.array(
        [
            zeros.signed_distance(multipliers, 1),
            zeros.signed_distance(multipliers, -1),
            _orientation(jacobian, node.tangent / weights),
            *(np.abs(multipliers) - 1),
        ]
    )
    error = 1e-13 * family.period * (10 + np.abs(multipliers[0]))
    return zeros.Reading(values, np.full(len(values), error))


def sweep(family: Family, *, coarse: bool = False) -> Sweep:
    """Search for cycles across the range, and follow each that is on no branch yet."""
    seeds_per_round = min(512 * family.period, 2048) if coarse else 2048
    finder = search.Search(family, np.linspace(family.low, family.high, _SAMPLES))
    result = Sweep(BranchEquations(family, 0.15 if coarse else 0.05))
    found = np.empty((0, family.size + 1))
    if family.hides_switches:
        result.remarks.append(
            "The rule has a switch in a sort, a `lax.cond` or a loop, as `interp` has. Border "
            "collisions at that switch are not located. Write it with `where`, `min` or `max`."
        )

    def draw() -> search.Roots:
        seeds = finder.random_seeds(seeds_per_round, found)
        sliding = search.slide(family, seeds[: seeds_per_round // 4])
        seeds = np.vstack([finder.known_seeds(), seeds[seeds_per_round // 4 :], sliding])
        return finder.find(seeds)

    for round_ in range(_MOST_ROUNDS):
        roots = draw() if round_ else finder.calibrated(draw)
        points = _regular_points(finder, roots, result, is_first=round_ == 0)
        found = np.vstack([found, points])
        if not result.branches:
            family.scale = _scale_of(family, points)
        count = len(result.branches)
        follow_all(result, _thinned(family, points))
        if len(result.branches) >= _MOST_BRANCHES:
            break
        if round_ and len(result.branches) == count:
            if not count:
                result.remarks.append(f"No branch of {spell_cycle(family.steps)}s was found.")
            if family.period > 1 or not count:
                result.remarks += finder.outside_domain(found_any=count > 0)
            return result
    result.warnings.append(
        f"The search was still finding new branches when it stopped at {len(result.branches)}, so "
        "some are probably missing. Narrow the range, or the region with `model.with_box`."
    )
    return result


def _regular_points(
    finder: search.Search, roots: search.Roots, result: Sweep, *, is_first: bool
) -> Floats:
    """The roots from which a branch can be followed. The first round reports on the rest."""
    family = finder.family
    points, cycle = roots.points, spell_cycle(family.steps)
    is_smooth = np.isfinite(family.first_many(points)[1]).all(axis=(1, 2))
    is_regular = (roots.errors < 1e-8 * family.weights(points)[:, : family.size]).all(axis=1)
    if is_first:
        if len(np.unique(points[~is_smooth, -1])) > 2:
            result.remarks.append(
                f"The map has no derivative at the {cycle} at {family.where(points[~is_smooth][0])}"
                ", so that branch has no multipliers and is left out."
            )
        sampled = np.isin(points[:, -1], finder.samples)
        if len(np.unique(points[sampled & ~is_regular, -1])) > _SAMPLES // 3:
            result.warnings.append(
                f"Some {cycle}s, as at {family.where(points[sampled & ~is_regular][0])}, have a "
                "multiplier 1 over much of the range, so they form no branch and are left out. If "
                "the map conserves a nonlinear quantity, use it to remove a state."
            )
        per_sample = [points[is_regular & (points[:, -1] == each)] for each in finder.samples[:, 0]]
        if finder.is_endless(points[is_regular]) and any(_is_crowd(finder, p) for p in per_sample):
            result.warnings.append(ENDLESS)
    keep = is_smooth & is_regular
    return points[keep & finder.is_near(points) if ENDLESS in result.warnings else keep]


def _is_crowd(finder: search.Search, points: Floats) -> bool:
    sizes = (np.abs(points[:, :-1]) / finder.typical).max(axis=1, initial=0)
    return len(np.unique(np.round(np.log10(sizes[sizes > 10]), 1))) > 7


def _scale_of(family: Family, points: Floats) -> Floats:
    """The size of each state on the branches, which the start may not have shown."""
    scale = family.scale.copy()
    distinct = np.abs(_thinned(family, points))
    for index in np.flatnonzero(family.moduli == 0):
        sizes = distinct[distinct[:, index] > 1e-11 * scale[index], index]
        if len(sizes):
            scale[index] = np.median(sizes)
    return scale


def _thinned(family: Family, points: Floats) -> Floats:
    """One of each cluster of points, those of ordinary size first."""
    states = family.gap(points[:, :-1], np.zeros(family.size)) / family.scale
    cells = np.column_stack(
        [
            np.arcsinh(100 * states) * 20,
            (points[:, -1] - family.low) / (family.high - family.low) * 32,
        ]
    )
    first = np.unique(np.round(cells), axis=0, return_index=True)[1]
    return points[first[np.argsort(np.abs(states[first]).max(axis=1), kind="stable")]]


def follow_all(result: Sweep, points: Floats) -> None:
    family = result.equations.family

    def cycles_of(points: Floats) -> Floats:
        return np.array([family.images(u) for u in points]).reshape(
            -1, family.period, family.size + 1
        )

    def off(branches: list[Branch], cycles: Floats) -> Floats:
        for branch in branches:
            on = continuation.covers(
                branch.equations, branch.path.nodes, cycles.reshape(-1, family.size + 1)
            )
            cycles = cycles[~on.reshape(-1, family.period).any(axis=1)]
        return cycles

    waiting = off(result.branches, cycles_of(points))
    while len(waiting) and len(result.branches) < _MOST_BRANCHES:
        cycle, waiting = waiting[0], waiting[1:]
        seed = search.swiftest(family, cycle)
        equations = result.equations
        if family.switches:
            equations = BranchEquations(piece_through(family, seed), equations.longest_step)
        start = continuation.settle(equations, seed)
        if (
            start is None
            or continuation.escapes(equations, start)
            or equations.is_shorter(seed, 1e-4)
            or equations.family.clearances(start.u).min(initial=0) < -SLACK
        ):
            continue
        new = _follow_across_borders(result, equations, start)
        crossing = np.array([u for branch in new for u in _on_crossing_branches(branch)])
        waiting = np.concatenate([off(new, waiting), off(result.branches, cycles_of(crossing))])


def _follow_across_borders(result: Sweep, equations: Equations, start: Node) -> list[Branch]:
    """Add the branch through `start`, and those that go on from its ends in other pieces."""
    count, waiting = len(result.branches), [(equations, start)]
    while waiting and len(result.branches) < _MOST_BRANCHES:
        equations, start = waiting.pop()
        if _is_followed(result, equations.family, start.u):
            continue
        result.branches.append(examine(result, equations, continuation.follow(equations, start)))
        for collision in result.branches[-1].collisions:
            across = BranchEquations(collision.across, equations.longest_step)
            if collision.is_continued and (node := borders.start_across(collision, across)):
                waiting.append((across, node))
    return result.branches[count:]


def _is_followed(result: Sweep, piece: Family, u: Floats) -> bool:
    """Whether a branch in the same piece passes through the cycle."""
    return isinstance(piece, Piece) and any(
        continuation.covers(branch.equations, branch.path.nodes, point[None])[0]
        for branch in result.branches
        for point in piece.aligned(u, cast(Piece, branch.equations.family))
    )


def _on_crossing_branches(branch: Branch) -> list[Floats]:
    """A point on each half of the branches through each crossing."""
    equations, points = branch.equations, []
    for kind, node, _ in branch.critical:
        if kind in CROSSINGS:
            for direction in Crossing(equations.family).directions(node.u):
                for heading in (direction, -direction):
                    other = continuation.settle(equations, node.u + 3e-3 * heading, heading)
                    if other is None or equations.margins(other.u).min() < -SLACK:
                        continue
                    if abs(read_tests(equations, other).values[_ONE]) > 1e-9:
                        points.append(other.u)
    return points


def examine(result: Sweep, equations: Equations, path: Path) -> Branch:
    """Find the critical points on a path, and note where it stops early or jumps."""
    family = equations.family
    for node, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True):
        if end.early:
            result.warnings.append(f"A branch stops at {family.where(node.u)}: {end.reason}.")

    def monitor(node: Node, _: zeros.Reading | None) -> zeros.Reading:
        return read_tests(equations, node)

    nodes, readings = zeros.survey(equations, path.nodes, monitor)
    critical: list[Critical] = []
    jumps: list[Floats] = []
    examined: set[int] = set()
    for test, after in zeros.brackets(readings):
        crossings = readings[after].values[_MODULI:] * readings[after + 1].values[_MODULI:] < 0
        # Several tests change sign for one real multiplier.
        if test >= _ORIENTATION and after in examined and crossings.sum() == 1:
            continue
        examined.add(after)
        node = zeros.zero_in(equations, nodes, readings, monitor, test, after)
        multipliers = family.multipliers(node.u)
        if test >= _MODULI:
            multiplier = multipliers[test - _MODULI]
        else:
            multiplier = -1.0 if test == _MINUS_ONE else 1.0
        found = identify(family, node.u, complex(multiplier))
        u = node.u if found is None else found[1]
        if equations.margins(u).min() < -SLACK or equations.is_shorter(u):
            continue
        if found is None:
            jumps.append(u)
        elif found[0] not in CROSSINGS and not family.is_smooth_at(u, 1):
            # On a switching line one side's multiplier decides nothing.
            continue
        elif not any(
            each.kind == found[0] and coincide(family, each.node.u, u) for each in critical
        ):
            critical.append(Critical(found[0], Node(equations.clipped(u), node.tangent), after))
    explained = [each.node.u for each in critical]
    for u in jumps:
        if not any(coincide(family, u, other, 1e-5) for other in explained):
            explained.append(u)
            result.warnings.append(
                f"At {family.where(u)} a multiplier jumps across the unit circle: a border "
                "collision at a switch that jaxbif cannot follow, such as a sort or one inside "
                "a loop. It is not listed."
            )
    path = Path(nodes, path.ends)
    collisions = _collisions(result, equations, path)
    return Branch(
        equations, path, critical, readings, collisions, _is_on_line(result, equations, path)
    )


def _collisions(result: Sweep, equations: Equations, path: Path) -> list[borders.Collision]:
    collisions = []
    for contact in borders.contacts(equations, path):
        piece, u = contact[:2]
        if not Equations(piece).is_shorter(u, 1e-4):
            collisions.append(borders.collision_at(contact))
        else:
            result.remarks.append(
                f"At {piece.where(u)} a {spell_cycle(piece.steps)} shrinks onto a cycle of lower "
                "period on a switching line. That border collision is listed with the lower period."
            )
    return collisions


def _is_on_line(result: Sweep, equations: Equations, path: Path) -> bool:
    """Whether a switching line holds the whole branch, which is then remarked on."""
    family = equations.family
    inside = continuation.trimmed(equations, path.nodes) if family.borders else []
    if len(inside) < 3 or any(family.is_smooth_at(node.u, 1) for node in inside[1:-1:4]):
        return False
    result.remarks.append(
        f"The branch through {family.where(inside[len(inside) // 2].u)} lies on a switching line, "
        "so it has no type. Its multipliers are those on the side of the start, and of its "
        "bifurcations only crossings with other branches are listed. If the line is the edge of "
        "a state's range, as in max(0, x), declare the model's `domain`."
    )
    return True


def coincide(family: Family, u: Floats, other: Floats, tolerance: float = 1e-7) -> bool:
    """Whether two points are on the same cycle at the same parameters."""
    gaps = np.abs(family.gap(family.images(u), other)) / family.weights(other)
    return bool((gaps.max(axis=1) <= tolerance).any())
