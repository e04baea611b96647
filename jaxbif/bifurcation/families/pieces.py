"""One smooth piece of a piecewise map's iterate: every switch held on one side at every step.

A cycle of a piece is a cycle of the map where it is admissible, that is where each switching
function has the sign that the piece assumes. Beyond a switching line it is only virtual.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbif.backends.host import over_rows
from jaxbif.bifurcation.families.derivatives import StepDerivatives
from jaxbif.bifurcation.families.family import Family, Floats

# A point this close to a switching line is on it, in units of the weights.
ON_LINE = 1e-9
# A point on a line is moved this far to take a side. That is more than the error of a root.
_NUDGE = 1e-10
# Two formulas are the same if they agree to this share. It allows for a point that is just off the
# line, and for a series that stands in for a formula near a removable singularity.
_AGREEMENT = 1e-6
_REMEMBERED = 64


class Walk(NamedTuple):
    """The steps of one period from a point. Derivatives are by the state and varied parameters.

    Attributes:
        points: The point before each step, and after the last.
        totals: The derivative of each of those by the first.
        jacobians: That of each step's image by its own point.
        functions: The switching functions at each step.
        gradients: Their derivatives by that step's point.
    """

    points: Floats
    totals: Floats
    jacobians: Floats
    functions: Floats
    gradients: Floats


class Piece(Family):
    """A family with its switches held. `sides` has a row for each step of the model.

    The compiled programs take one step, so that they serve every itinerary of every length. The
    chain rule joins the steps here.
    """

    def __init__(self, family: Family, sides: Floats) -> None:
        vars(self).update(vars(family))
        self.sides, self.borders = sides, sides.size
        self._step = StepDerivatives(self._as_written, self._derivatives.varied, self.conserved)
        self._walks: dict[bytes, Walk] = {}
        self._recent = {}

    def _each_step(
        self, function: Callable[..., Any], points: Floats, sides: Floats, *more: Floats
    ) -> Floats:
        """A program of `StepDerivatives` at the point of each step."""
        rows = np.column_stack([points, np.arange(len(points)), sides, *more])
        return over_rows(function, rows, self._params)

    def walk(self, u: Floats) -> Walk:
        key = u.tobytes()
        if key not in self._walks:
            if len(self._walks) > _REMEMBERED:
                self._walks.clear()
            self._walks[key] = self._walked(self.embed(u))
        return self._walks[key]

    def _walked(self, point: Floats) -> Walk:
        size, count = self.size, self.sides.shape[1]
        points = np.tile(point, (self.steps + 1, 1))
        totals = np.tile(np.eye(len(point)), (self.steps + 1, 1, 1))
        packed = np.empty((self.steps, size + 2 * count, 1 + len(point)))
        for index, sides in enumerate(self.sides):
            row = np.concatenate([points[index], [index], sides])
            packed[index] = over_rows(self._step.first, row[None], self._params)[0]
            points[index + 1, :size] = packed[index, :size, 0]
            totals[index + 1, :size] = packed[index, :size, 1:] @ totals[index]
        switches = packed[:, size : size + count]
        return Walk(points, totals, packed[:, :size, 1:], switches[..., 0], switches[..., 1:])

    def first(self, u: Floats) -> tuple[Floats, Floats]:
        walk = self.walk(u)
        return walk.points[-1, : self.size], walk.totals[-1, : self.size][:, self._free]

    def _hessians(self, walk: Walk) -> Floats:
        return self._each_step(self._step.second, walk.points[:-1], self.sides)[:, :, 1:, 1:]

    def second(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        walk = self.walk(u)
        hessians = self._hessians(walk)
        total = hessians[0]
        for index in range(1, self.steps):
            carried = np.tensordot(walk.jacobians[index, :, : self.size], total, 1)
            total = carried + walk.totals[index].T @ hessians[index] @ walk.totals[index]
        return *self.first(u), total[:, self._free[:, None], self._free]

    def _cubics(self, u: Floats, directions: Floats) -> Floats:
        """By Faà di Bruno's formula, a step at a time."""
        walk, size = self.walk(u), self.size
        jacobians, hessians = walk.jacobians[..., :size], self._hessians(walk)[..., :size, :size]
        results = []
        for direction in directions:
            slopes = walk.totals[:-1, :size, :size] @ direction
            cubes = self._each_step(self._step.third, walk.points[:-1], self.sides, slopes)
            second = third = np.zeros(size)
            for jacobian, hessian, slope, cube in zip(
                jacobians, hessians, slopes, cubes, strict=True
            ):
                third = jacobian @ third + 3 * hessian @ second @ slope + cube
                second = jacobian @ second + hessian @ slope @ slope
            results.append(third)
        return np.array(results)

    def orbit(self, u: Floats, length: int | None = None) -> Floats:
        states = self.at_every_step(u, u)[:: self.forcing_period]
        return states[: length or self.period]

    def at_every_step(self, orbit: Floats, u: Floats) -> Floats:
        return np.column_stack(self.wrapped(self.walk(u).points[:-1, : self.size].T))

    def wrapped(self, states: Floats) -> list[Floats]:
        ranges = zip(states, self.moduli, self.definition.origins, strict=True)
        return [(x - origin) % modulus + origin if modulus else x for x, modulus, origin in ranges]

    def _lengths(self, walk: Walk) -> Floats:
        """Of the switching functions' gradients, in units of the weights."""
        weights = self.weights(walk.points[:-1, self._free])
        return np.linalg.norm(walk.gradients[..., self._free] * weights[:, None], axis=-1)

    def clearances(self, u: Floats) -> Floats:
        walk = self.walk(u)
        lengths = np.nan_to_num(self._lengths(walk), posinf=0)
        distances = np.sign(self.sides) * walk.functions / np.hypot(lengths, walk.functions)
        # A function that is undefined, or 0 throughout, lies in a formula that is not in use.
        return np.where(np.isfinite(distances), distances, 1).ravel()

    def border(self, u: Floats, switch: int) -> tuple[float, Floats]:
        """Near its line, the entry `switch` of `clearances`, and its gradient by `u`."""
        walk, at = self.walk(u), np.unravel_index(switch, self.sides.shape)
        factor = np.sign(self.sides[at]) / self._lengths(walk)[at]
        gradient = walk.gradients[at] @ walk.totals[at[0]]
        return factor * walk.functions[at], factor * gradient[self._free]

    def steps_of(self, other: "Piece", u: Floats) -> tuple[Floats, Floats]:
        """Each step's image and Jacobian by the state in `other`, along this piece's orbit."""
        packed = self._each_step(self._step.first, self.walk(u).points[:-1], other.sides)
        return packed[:, : self.size, 0], packed[:, : self.size, 1 : 1 + self.size]

    def taken_at(self, states: Floats, u: Floats, nudge: float = 1.0) -> "Piece":
        """The piece that the map takes at these states, one for each step.

        A state on a line takes the side of the start, or with `nudge` −1 the other side, unless
        that is outside the domain.
        """
        points = np.tile(self.embed(u), (len(states), 1))
        points[:, : self.size] = states
        # Unequal entries, so that the nudge leaves a diagonal.
        steps = self.weights(points[:, self._free])[:, : self.size] * np.linspace(1, 0.5, self.size)
        steps *= np.where(self.start < states, -_NUDGE, _NUDGE)
        moved = states + nudge * steps
        leaves = ((moved < self.floor) | (moved > self.ceiling)).any(axis=1, keepdims=True)
        points[:, : self.size] = np.where(leaves, states + steps, moved)
        packed = self._each_step(self._step.first, points, np.zeros_like(self.sides))
        return Piece(self, packed[:, -self.sides.shape[1] :, 0])

    def rotated(self, u: Floats, turns: int) -> tuple["Piece", Floats]:
        """The same cycle, seen from its point `turns` iterates on."""
        sides = np.roll(self.sides, -turns * self.forcing_period, axis=0)
        return Piece(self, sides), self.images(u)[turns]

    def aligned(self, u: Floats, other: "Piece") -> Iterator[Floats]:
        """The points of the cycle through `u` from which it has the itinerary of `other`."""
        for turns in range(self.period):
            piece, point = self.rotated(u, turns)
            if np.array_equal(piece.sides, other.sides):
                yield point

    def is_smooth_at(self, u: Floats, order: int) -> bool:
        if not self.clearances(u).min() < ON_LINE:
            return True
        states, size = self.at_every_step(u, u), self.size
        weights = self.weights(u)[:size]

        def expansion(nudge: float) -> list[Floats]:
            image, jacobian, hessian = self.taken_at(states, u, nudge).second(u)
            return [
                self.gap(image, u[:size]) / weights,
                jacobian[:, :size] * weights / weights[:, None],
                hessian[:, :size, :size] * weights * weights[:, None] / weights[:, None, None],
            ][: order + 1]

        return all(map(agree, expansion(1), expansion(-1)))


def agree(one: Floats, other: Floats) -> bool:
    """Whether two arrays in units of the weights come from the same formula."""
    size = np.minimum(np.abs(one).max(), np.abs(other).max())
    return bool(np.abs(one - other).max() <= _AGREEMENT * (1 + size))


def piece_through(family: Family, u: Floats) -> Piece:
    """The piece that the cycle through `u` lies in."""
    assert family.switches is not None, "A smooth map has no pieces."
    undecided = Piece(family, np.zeros((family.steps, family.switches.count)))
    states = family.at_every_step(family.orbit(u), u)
    # Where the map jumps, a cycle on the line belongs to one side only.
    for nudge in (1, -1, 0):
        piece = undecided.taken_at(states, u, nudge)
        gap = family.gap(piece.first(u)[0], u[: family.size]) / family.weights(u)[: family.size]
        if np.abs(gap).max() < _AGREEMENT:
            break
    return piece
