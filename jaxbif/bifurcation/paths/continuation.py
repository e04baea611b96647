"""Pseudo-arclength continuation of a curve of solutions (Keller, 1977).

Lengths and angles are taken in the family's weights, so that a state's unit does not matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxbif.bifurcation.families.equations import AT_BORDER, Equations, solve
from jaxbif.bifurcation.families.family import Family, Floats

_SHORTEST_STEP = 1e-9
_REMOTE_STEP = 0.3
# A step this short may turn sharply: the curve has a corner there.
_CORNER_STEP = 1e-7
_MOST_CORNERS = 12
_MOST_STEPS = 5000
_MOST_TURN = 0.12
_FAR = 1e7
# How far outside a limit still counts as on it, in units of the weights.
SLACK = 1e-9


class Node(NamedTuple):
    u: Floats
    tangent: Floats

    def reversed(self) -> "Node":
        return Node(self.u, -self.tangent)


class End(NamedTuple):
    """Why a path ends, as a clause. `early` if the curve may go on."""

    reason: str
    early: bool = False


class Path(NamedTuple):
    """At a limit the last node lies beyond it, so that a zero on the limit is still bracketed."""

    nodes: list[Node]
    ends: tuple[End, End]


def unit(vector: Floats) -> Floats:
    return vector / math.sqrt(vector @ vector)


def settle(equations: Equations, guess: Floats, heading: Floats | None = None) -> Node | None:
    """The solution across `heading` from `guess`, or without a heading the nearest one."""
    weights = equations.family.weights(guess)
    normal = None if heading is None else unit(heading / weights)
    solution = solve(equations, guess, normal)
    if solution is None:
        return None
    tangent = np.linalg.svd(solution.jacobian)[2][-1]
    tangent[np.abs(tangent) < 1e-14] = 0
    if (tangent[-1] if normal is None else tangent @ normal) < 0:
        tangent = -tangent
    return Node(solution.u, tangent * weights)


def interpolate(equations: Equations, a: Node, b: Node, t: float) -> Node:
    """The cubic through two nodes and their tangents, at the fraction `t`."""
    if t in (0, 1):
        return b if t else a
    weights, chord = equations.family.weights(a.u), b.u - a.u
    length = np.linalg.norm(chord / weights)
    early, late = (length * unit(node.tangent / weights) * weights - chord for node in (a, b))
    u = a.u + t * chord + t * (1 - t) * ((1 - t) * early - t * late)
    return Node(u, chord + (1 - t) * (1 - 3 * t) * early - t * (2 - 3 * t) * late)


def between(equations: Equations, a: Node, b: Node, t: float) -> Node | None:
    """The solution at the fraction `t` from `a` to `b`; None if it slips to another curve."""
    guess = interpolate(equations, a, b, t)
    node = settle(equations, guess.u, guess.tangent)
    if node is None or _turn(equations.family.weights(a.u), guess.tangent, node.tangent) > 0.1:
        return None
    return node


def locate(equations: Equations, a: Node, b: Node, test: Callable[[Node], float]) -> Node:
    """The zero of `test`, which has opposite signs at `a` and `b`.

    The zero is sought on the interpolant of a shrunken bracket. Newton's method is kept away from
    it, since the equations are singular at many of the points of interest.
    """

    def fraction(a: Node, b: Node, tolerance: float) -> float:
        def value(t: float) -> float:
            return float(np.nan_to_num(test(interpolate(equations, a, b, t))))

        return brentq(value, 0, 1, xtol=tolerance, disp=False)

    t = fraction(a, b, 1e-3)
    before, after = (between(equations, a, b, t + shift) for shift in (-0.01, 0.01))
    if before and after and test(before) * test(after) < 0:
        a, b = before, after
    return interpolate(equations, a, b, fraction(a, b, 1e-13))


def _turn(weights: Floats, one: Floats, other: Floats) -> float:
    """Twice the sine of half the angle between two directions."""
    difference = unit(one / weights) - unit(other / weights)
    return math.sqrt(difference @ difference)


def covers(equations: Equations, nodes: list[Node], points: Floats) -> Floats:
    """Whether each row of `points`, a solution, lies on the path through `nodes`."""
    family = equations.family
    corners = np.array([node.u for node in nodes])
    weights = family.weights(corners[:-1])
    chords = np.diff(corners, axis=0) / weights
    squares = (chords**2).sum(axis=1)
    covered = np.zeros(len(points), bool)
    for first in range(0, len(points) if len(chords) else 0, 256):
        offsets = family.gap(points[first : first + 256, None], corners[:-1]) / weights
        fractions = np.clip((offsets * chords).sum(axis=2) / squares, 0, 1)
        distances = ((offsets - fractions[:, :, None] * chords) ** 2).sum(axis=2)
        for row, at in enumerate(np.argmin(np.nan_to_num(distances, nan=np.inf), axis=1)):
            if distances[row, at] > 0.05**2 * squares[at] + 1e-14:
                continue
            point = corners[at] + offsets[row, at] * weights[at]
            near = interpolate(equations, nodes[at], nodes[at + 1], fractions[row, at])
            along, offset = unit(near.tangent / weights[at]), (point - near.u) / weights[at]
            across = offset - (offset @ along) * along
            if np.abs(across).max() > 1e-6:
                exact = settle(equations, point - across * weights[at], near.tangent)
                across = across if exact is None else (point - exact.u) / weights[at]
            covered[first + row] = np.abs(across).max() <= 1e-6
    return covered


def escapes(equations: Equations, node: Node) -> bool:
    """Whether the state is running off to infinity."""
    family = equations.family
    size = (np.abs(node.u[: family.size]) / family.scale).max()
    if size < _FAR:
        return False
    heading = unit(node.tangent / family.weights(node.u))
    return size > _FAR**4 or np.abs(heading[family.size :]).min() < 1e-5


def follow(equations: Equations, start: Node) -> Path:
    """The curve through `start`, in both directions."""
    forward, last = walk(equations, start)
    if last is _CLOSED:
        return Path(forward, (last, last))
    backward, first = walk(equations, start.reversed())
    return Path([node.reversed() for node in backward[:0:-1]] + forward, (first, last))


_CLOSED = End("it closes on itself")


def walk(equations: Equations, start: Node) -> tuple[list[Node], End]:
    """The curve from `start` in the direction of its tangent."""
    family = equations.family
    nodes, step, corners = [start], equations.longest_step / 8, 0
    homes = family.images(start.u)
    remote = np.append(np.where(family.moduli > 0, np.inf, 10 * family.scale), family.low + np.inf)
    while len(nodes) < _MOST_STEPS:
        here = nodes[-1]
        weights = family.weights(here.u)
        heading = unit(here.tangent / weights) * weights
        node = settle(equations, here.u + step * heading, heading)
        turn = math.inf
        if node is not None:
            chord = node.u - here.u
            turn = max(_turn(weights, heading, node.tangent), _turn(weights, heading, chord))
            if step < _CORNER_STEP and turn > _MOST_TURN and np.abs(chord / weights).max() < 1e-5:
                turn, corners = 0, corners + 1
        if node is None or turn > _MOST_TURN or not equations.allows(here.u, node.u, step):
            step /= 2
            if step < _SHORTEST_STEP or corners > _MOST_CORNERS:
                return nodes, _stalled(equations, here)
            continue
        if len(nodes) > 3 and (home := _passed(equations, here, node, homes)):
            return [*nodes, home], _CLOSED
        if len(family.names) == 1 and node.tangent[-1] == 0 and here.tangent[-1] == 0:
            # As in a piecewise linear map: a whole segment of cycles at one parameter value.
            return nodes[: max(1, len(nodes) - 1)], End("it meets a continuum of cycles")
        nodes.append(node)
        margins = equations.margins(node.u)
        if margins.min() < -SLACK:
            return nodes, End(equations.limits[int(margins.argmin())])
        if escapes(equations, node):
            return nodes, End("it runs off to infinity")
        if step > 1e-3:
            corners = 0
        # Only the motion of a state that is already huge may exceed the usual step.
        usual = (node.tangent / weights)[np.abs(node.u) <= remote]
        share = float(np.linalg.norm(usual) / np.linalg.norm(node.tangent / weights))
        growth = min(2, 0.7 * _MOST_TURN / max(turn, 1e-9))
        step = min(step * growth, equations.longest_step / max(share, 1e-9), _REMOTE_STEP)
    return nodes, End(f"it has taken {_MOST_STEPS} steps", early=True)


def _passed(equations: Equations, a: Node, b: Node, homes: Floats) -> Node | None:
    """The node at which the step from `a` to `b` comes back to one of `homes`."""
    offsets = equations.family.gap(homes, a.u)
    weights = equations.family.weights(a.u)
    near = np.abs(offsets / weights).max(axis=1) <= 1.5 * np.abs((b.u - a.u) / weights).max()
    for point in a.u + offsets[near]:
        if ((point - a.u) / weights) @ (a.tangent / weights) > 0 and covers(
            equations, [a, b], point[None]
        ):
            return settle(equations, point, a.tangent)
    return None


def _ahead(family: Family, node: Node, distance: float = 1e-5) -> Floats:
    weights = family.weights(node.u)
    return node.u + distance * unit(node.tangent / weights) * weights


def borders_reached(family: Family, node: Node) -> Floats:
    """Which switching lines a path has come to, if it stalls at `node`.

    It does so where its formula is undefined beyond the line, as a square root is.
    """
    behind, here, ahead = (family.clearances(_ahead(family, node, x)) for x in (-1e-2, 0, 1e-5))
    return (ahead < -SLACK) | ((here < _CORNER_STEP) & (behind > 2 * np.abs(here)))


def _stalled(equations: Equations, node: Node) -> End:
    family = equations.family
    ahead = _ahead(family, node)
    margins = equations.margins(ahead)
    # A cycle that shrinks onto a point of a switching line would cross that line too.
    if margins.min() < -SLACK and not (family.borders and equations.is_shorter(node.u, 1e-4)):
        return End(equations.limits[int(margins.argmin())])
    if reason := equations.natural_end(node.u):
        return End(reason)
    if borders_reached(family, node).any():
        return End(AT_BORDER)
    if not all(np.isfinite(each).all() for each in family.first(ahead)):
        return End("the map or its derivative is not finite beyond there", early=True)
    return End(
        "no step succeeds from there, as at a corner or jump of the map or a degenerate point",
        early=True,
    )


def merged(equations: Equations, nodes: list[Node], extra: list[tuple[int, Node]]) -> list[Node]:
    """`nodes` with each extra node put in after the node whose number comes with it."""

    def position(entry: tuple[int, Node]) -> tuple[int, float]:
        after, node = entry
        offset = (node.u - nodes[after].u) / equations.family.weights(node.u)
        return after, offset @ offset

    return [node for _, node in sorted([*enumerate(nodes), *extra], key=position)]


def trimmed(equations: Equations, nodes: list[Node]) -> list[Node]:
    """The part of a path within its limits, ending exactly on them."""
    within = [equations.margins(node.u).min() >= -SLACK for node in nodes]
    if not any(within):
        return []
    first, last = within.index(True), len(nodes) - 1 - within[::-1].index(True)
    kept = nodes[first : last + 1]
    if first > 0:
        before = _on_limit(equations, nodes[first].reversed(), nodes[first - 1].reversed())
        kept = [node.reversed() for node in before] + kept
    if last + 1 < len(nodes):
        kept += _on_limit(equations, nodes[last], nodes[last + 1])
    return kept


def _on_limit(equations: Equations, inside: Node, outside: Node) -> list[Node]:
    """The node between the two on the first limit, unless `inside` is on it already."""
    room = equations.margins(inside.u)
    broken = equations.margins(outside.u) < -SLACK
    if room[broken].min() <= SLACK:
        return []
    node = locate(equations, inside, outside, lambda at: equations.margins(at.u)[broken].min())
    return [Node(equations.clipped(node.u), node.tangent)]
