"""Border collisions: a point of a cycle reaches a switching line of a piecewise smooth map.

The names of the scenarios are those of di Bernardo and others (2008, chapter 3).
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import Equations, solve
from jaxbif.bifurcation.families.family import Floats, eigenvalues, is_stable
from jaxbif.bifurcation.families.pieces import ON_LINE, Piece, agree
from jaxbif.bifurcation.paths import continuation
from jaxbif.bifurcation.paths.continuation import SLACK, Node, Path

KIND = "border_collision"
# In units of the weights, like the rest: a path that stalls this near a line has reached it.
_REACHED = 1e-4
# Steps off a line, to see what lies there. The longer ones serve a point that moves slowly.
_STEPS_OFF = (1e-7, 1e-5, 1e-3)
# The step to where a formula is defined, if it has a square root that vanishes on the line.
_PAST_ROUNDING = 1e-13
# Images that differ by less than this are the same. Steep formulas get more, up to the second.
_CONTINUOUS = (1e-9, 1e-5)
# With a multiplier this near 1, as where a tongue pinches off, the cycle has no direction to go on.
_SINGULAR = 1e-9


class OnBorder(Equations):
    """A cycle of a piece at which the switching function numbered `switch` vanishes."""

    family: Piece

    def __init__(self, piece: Piece, switch: int) -> None:
        super().__init__(piece)
        self.switch = switch

    def __call__(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residual, jacobian = super().__call__(u, weights)
        value, gradient = self.family.border(u, self.switch)
        return np.append(residual, value), np.vstack([jacobian, gradient * weights])


class Contact(NamedTuple):
    """A cycle of `piece` on the line of `switch`. Newton's method has refined it if `is_exact`."""

    piece: Piece
    u: Floats
    switch: int
    is_exact: bool = True


class Collision(NamedTuple):
    """What happens at a contact.

    Attributes:
        across: The piece on the other side of the line.
        is_real: False if the two formulas have the same value and slope, or the domain ends there.
        multipliers: Of the cycle, and then of the other piece along the same orbit.
        scenario: `persistence`, `nonsmooth_fold`, `disappearance` or `degenerate`.
        sense: 1 if the cycle is admissible where the parameters grow, and −1 where they fall.
            With two parameters that is across the curve, in a direction of no meaning.
    """

    contact: Contact
    across: Piece
    is_real: bool
    multipliers: tuple[Floats, Floats]
    scenario: str
    sense: float

    @property
    def is_attracting(self) -> bool:
        """Whether one of the cycles that exist beside the collision is stable."""
        existing = self.multipliers[: 2 if self.is_continued else 1]
        return any(map(is_stable, existing))

    @property
    def is_continued(self) -> bool:
        """Whether a cycle of the other piece starts here."""
        return self.scenario in ("persistence", "nonsmooth_fold")


def contacts(equations: Equations, path: Path) -> Iterator[Contact]:
    """The ends of a path that lie on a switching line, within its other limits."""
    piece = equations.family
    if not isinstance(piece, Piece):
        return
    inside = continuation.trimmed(equations, path.nodes)
    for at, outer in ((0, path.nodes[0].reversed()), (-1, path.nodes[-1])) if inside else ():
        u = inside[at].u
        broken = piece.clearances(outer.u) < -SLACK
        if not broken.any():
            broken = continuation.borders_reached(piece, outer)
        distances = np.where(broken, piece.clearances(u), np.inf)
        if distances.min() < _REACHED:
            contact = Contact(piece, u, int(distances.argmin()))
            contact = _refined(contact) if len(piece.names) == 1 else contact
            if Equations(contact.piece).margins(contact.u).min() >= -SLACK:
                yield contact


def _refined(contact: Contact) -> Contact:
    """Exactly on the line, and seen from the point of the cycle that is on it."""
    piece, u, switch, _ = contact
    turns, switch = divmod(switch, piece.sides.shape[1] * piece.forcing_period)
    piece, u = piece.rotated(u, turns)
    equations = OnBorder(piece, switch)
    solution = solve(equations, u)
    if solution is None or np.abs((solution.u - u) / piece.weights(u)).max() > 10 * _REACHED:
        return Contact(piece, u, switch, is_exact=False)
    u = equations.clipped(solution.u)
    # With an infinite slope on the line, the other piece tells more.
    return Contact(piece, u, switch, is_exact=bool(np.isfinite(piece.first(u)[1]).all()))


def collision_at(contact: Contact) -> Collision:
    """Compare the two sides of the line.

    The cycle is followed a little into its virtual part, and the switches that the map takes along
    that orbit give the other piece. Thus switches that share a line change together. If the map is
    continuous there, the other piece has a cycle at the same point. The two are admissible on
    opposite sides of the collision (persistence) or on the same side (a nonsmooth fold).
    """
    piece, u, switch, is_exact = contact
    weights, inward = piece.weights(u), _inward(piece, u, switch)
    for step in _STEPS_OFF:
        beyond = u - step * inward * weights
        states = piece.at_every_step(beyond, beyond)
        # The cycle itself stands in where its formula is undefined.
        states = np.where(np.isfinite(states), states, piece.at_every_step(u, u))
        across = piece.taken_at(states, beyond)
        if across.sides.flat[switch] != piece.sides.flat[switch]:
            break
    slack = ON_LINE / 1000 * piece.scale
    is_inside = ((states >= piece.floor - slack) & (states <= piece.ceiling + slack)).all()

    own, other = piece.steps_of(piece, u), piece.steps_of(across, u)
    multipliers = (_multipliers(own[1]), _multipliers(other[1]))
    near = u
    if not np.isfinite(other[1]).all():
        near = u - _PAST_ROUNDING * inward * weights
        other = piece.steps_of(across, near)
    units = weights[: piece.size]
    slopes = [each[1] * units / units[:, None] for each in (own, other)]
    steepest = np.abs(np.nan_to_num(slopes, nan=np.inf)).max()
    tolerance = min(_CONTINUOUS[0] * (1 + steepest), _CONTINUOUS[1])
    jump = np.abs(piece.gap(own[0], other[0]) / units).max()
    is_continuous = jump <= tolerance

    normal = _across_the_curve(contact)
    sense = float(np.sign(inward[piece.size :] @ normal))
    # Just off the line, a steep formula cannot be told from a small jump.
    scenario = "disappearance" if jump > (0 if is_exact else _REACHED**0.5) else "degenerate"
    if is_continuous:
        onward = _inward(across, near, switch)
        speed = sense * onward[piece.size :] @ normal
        # Where several lines are met at once, the other cycle may be admissible on neither side.
        is_admissible = across.clearances(near + _STEPS_OFF[0] * onward * weights).min() > -SLACK
        scenario = "degenerate"
        is_singular = (np.abs(np.concatenate(multipliers) - 1) < _SINGULAR).any()
        if is_admissible and not is_singular and abs(speed) > ON_LINE:
            scenario = "nonsmooth_fold" if speed > 0 else "persistence"
    is_real = is_inside and not (is_continuous and all(map(agree, *slopes)))
    return Collision(contact, across, bool(is_real), multipliers, scenario, sense)


def _multipliers(jacobians: Floats) -> Floats:
    return eigenvalues(functools.reduce(np.matmul, jacobians[::-1]))


def _inward(piece: Piece, u: Floats, switch: int) -> Floats:
    """The unit vector along the piece's cycles that leads most directly to the admissible side.

    It is in units of the weights, and 0 if there is none.
    """
    weights = piece.weights(u)
    jacobian, gradient = Equations(piece)(u, weights)[1], piece.border(u, switch)[1] * weights
    if not (np.isfinite(jacobian).all() and np.isfinite(gradient).all()):
        return np.zeros(len(u))
    tangents = np.linalg.svd(jacobian)[2][piece.size :]
    direction = tangents.T @ (tangents @ gradient)
    return continuation.unit(direction) if direction.any() else direction


def _across_the_curve(contact: Contact) -> Floats:
    """A unit vector of parameters that leads away from the collisions."""
    piece, u, switch, _ = contact
    if len(piece.names) == 1:
        return np.ones(1)
    jacobian = OnBorder(piece, switch)(u, piece.weights(u))[1]
    first, second = np.linalg.svd(np.nan_to_num(jacobian, posinf=0, neginf=0))[2][-1, piece.size :]
    return continuation.unit(np.array([-second, first]))


def start_across(collision: Collision, equations: Equations) -> Node | None:
    """The node at the collision on the other piece, whose `equations` these are."""
    piece, u, switch, _ = collision.contact
    for step in (0, _STEPS_OFF[0]):
        guess = u - step * _inward(piece, u, switch) * piece.weights(u)
        node = continuation.settle(equations, guess)
        if node is not None and equations.margins(node.u).min() >= -SLACK:
            return node
    return None
