"""Putting each of a cell's attractors in the slot that it has in the cells around it.

Attractors at different parameters are compared by their outlines, which are samples of their
points. Periods and exponents play no part: they change along a branch, and symmetric twins share
them. A survey says what each slot holds near a cell (`engine/surveys/tracks.py`).
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.dynamics.kernel import Cell, Kernel, Results, Variable
from jaxbif.dynamics.orbit import Orbit, discard
from jaxbif.dynamics.rounding import dither_seed
from jaxbif.dynamics.system import System
from jaxbif.models.definition import Definition
from jaxbif.numerics.kd_tree import Table, row_of
from jaxbif.numerics.loops import ROLLED, Loop
from jaxbif.quantities.basins import CLOUD, LEAST_GAP, Shares, Signature, extra_steps
from jaxbif.quantities.nodes import NodeFinder
from jaxbif.quantities.stability import assign

Tree = TypeVar("Tree")

# The name of a result that is no variable. It has a space, as no observer's variable can.
UNTRACKED = "has untracked"
# The cost of a slot that an attractor is too far from. It is above any distance, but it is finite
# so that two attractors can still exchange their slots.
_TOO_FAR = 1e3


class Outline(NamedTuple):
    """Points on an attractor. Under forcing, all are at the first step of a period.

    Attributes:
        points: Of shape (states, `CLOUD`). A state that is no angle is on a scale that turns
            logarithmic at its typical size, so that outbreaks do not dwarf all else.
        length: How many of them are filled in. Fewer than `CLOUD` are a whole cycle.
    """

    points: Table
    length: Table


def _outline(definition: Definition, cell: Cell, signature: Signature, scales: Array) -> Outline:
    """Return the outline of an attractor, or of an undecided orbit. A failed orbit's is NaN."""
    # A species that has died out has the state 0, and so stays absent.
    system = System(definition, cell._replace(start=tuple(signature.state)))
    period = definition.phases or 1
    returns = jnp.round(signature.period.astype(system.dtype) / period).astype(jnp.int32)
    is_whole = (returns > 0) & (returns < CLOUD)
    length = jnp.where(is_whole, returns, CLOUD)

    def sample(carry: tuple[Array, Orbit, Array]) -> tuple[Array, Orbit, Array]:
        index, orbit, points = carry
        here, is_next = jnp.stack(system.state(orbit.point)), lax.iota(jnp.int32, CLOUD) == index
        periods = jnp.where(is_whole, 1, max(1, LEAST_GAP // period) + extra_steps(index))
        orbit = discard(system, ROLLED, orbit, periods * period)
        return index + 1, orbit, jnp.where(is_next, here[:, None], points)

    orbit = Orbit(system.start, system.bounded(system.start), dither_seed(returns == 0))
    first = (jnp.int32(0), orbit, jnp.repeat(signature.state[:, None], CLOUD, axis=1))
    points = ROLLED.until(lambda carry: carry[0] >= length, sample, first, CLOUD)[2]
    compressed = jnp.sign(points) * jnp.log1p(jnp.abs(points) / scales[:, None])
    return Outline(jnp.where((definition.moduli_array > 0)[:, None], points, compressed), length)


class Separation(NamedTuple):
    """How far two attractors are apart, as a share of the spread of all attractors.

    Attributes:
        distance: The mean distance from each one's points to the other's nearest, added up. The
            best match has the least.
        gap: How far either is from lying within the other, beyond what sampling explains. It is at
            most 0 for a chaotic attractor and a cycle in one of its windows.
        mismatch: The larger of those two measures. It is at most 0 only if they look the same.
    """

    distance: Table
    gap: Table
    mismatch: Table


def _separation(definition: Definition, one: Outline, other: Outline, spreads: Table) -> Separation:
    places, zero = lax.iota(jnp.int32, CLOUD), jnp.zeros((), spreads.dtype)

    def nearest(source: Outline, target: Outline, is_own: bool) -> tuple[Array, Array]:
        """Return the mean and the largest distance from a point of `source` to one of `target`."""

        def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, total, most = carry
            point = jnp.where((places == index)[None], source.points, 0).sum(axis=1)
            gaps = definition.difference(tuple(point), tuple(target.points))
            squares = ((x / spread) ** 2 for x, spread in zip(gaps, spreads, strict=True))
            counts = (places < target.length) & ~(is_own & (places == index))
            least = jnp.where(counts, functools.reduce(jnp.add, squares), jnp.inf).min() ** 0.5
            return index + 1, total + least, jnp.maximum(most, least)

        # A whole cycle has no holes in its outline, so its own spacing is not measured.
        length = jnp.where(is_own & (source.length < CLOUD), 0, source.length)
        first = (jnp.int32(0), zero, zero)
        _, total, most = ROLLED.until(lambda carry: carry[0] >= length, add, first, CLOUD)
        return total / source.length.astype(total.dtype), most

    there, back = nearest(one, other, False)[0], nearest(other, one, False)[0]
    beyond = (there - nearest(other, other, True)[1], back - nearest(one, one, True)[1])
    return Separation(there + back, jnp.minimum(*beyond), jnp.maximum(*beyond))


@dataclasses.dataclass(frozen=True)
class Outlines(Kernel[Array]):
    """Give the outline of a signature's attractor. The settings are the states' typical sizes."""

    def compute(self, cell: Cell, given: Results, loop: Loop, scales: Array) -> Results:
        return {"outline": _outline(self.definition, cell, given["signature"], scales)}


@dataclasses.dataclass(frozen=True)
class Separations(Kernel[Array]):
    """Give the separation of a pair of outlines. The settings are the spreads of the states."""

    def compute(self, cell: Cell, given: Results, loop: Loop, spreads: Array) -> Results:
        one, other = given["outlines"]
        return {"separation": _separation(self.definition, one, other, spreads)}


class Expected(NamedTuple):
    """What each slot holds near each node of a survey, in tables of shape (nodes, slots).

    Attributes:
        row: Which of the survey's outlines is that of its attractor at the nearest node with one.
        reach: The largest gap from that outline at which the attractor may be found. It is negative
            if the attractor is at no node near by.
        weight: The factor on the distance from that outline.
    """

    row: Table
    reach: Table
    weight: Table


class TrackSettings(NamedTuple):
    """The states' typical sizes and their spreads, and what a survey has found."""

    scales: Table
    spreads: Table
    finder: NodeFinder
    outlines: Outline
    expected: Expected


@dataclasses.dataclass(frozen=True)
class TrackedShares(Kernel[TrackSettings]):
    """Turn a cell's census into variables, with each attractor in the slot that expects it.

    `UNTRACKED` flags the cells that have an attractor which no slot expects.
    """

    @property
    def variables(self) -> Mapping[str, Variable]:
        return Shares(self.definition).variables

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: TrackSettings) -> Results:
        definition, scales, census = self.definition, jnp.asarray(settings.scales), given["census"]
        node = settings.finder.locate(cell)[0]
        rows, reaches, weights = (row_of(each, node) for each in settings.expected)
        known, slots = census.known._replace(cloud=None), lax.iota(jnp.int32, len(census.reached))

        def costs_of(outline: Outline) -> Array:
            def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                waiting, costs = carry
                turn = slots == jnp.where(waiting, slots, len(slots)).min()
                row, reach, weight = _picked(turn, (rows, reaches, weights))
                theirs = Outline(*(row_of(each, row) for each in settings.outlines))
                distance, gap, _ = _separation(definition, outline, theirs, settings.spreads)
                return waiting & ~turn, jnp.where(turn & (gap <= reach), weight * distance, costs)

            start = (reaches >= 0, jnp.full(len(slots), _TOO_FAR, scales.dtype))
            return lax.while_loop(lambda carry: carry[0].any(), compare, start)[1]

        def add_column(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            turn = slots == carry[0]
            column = costs_of(_outline(definition, cell, _picked(turn, known), scales))
            return carry[0] + 1, jnp.where(turn[None, :], column[:, None], carry[1])

        found = jnp.sum(census.reached > 0, dtype=jnp.int32)
        start = (jnp.int32(0), jnp.full((len(slots),) * 2, jnp.inf, scales.dtype))
        costs = lax.while_loop(lambda carry: carry[0] < found, add_column, start)[1]
        chosen = assign(costs) & (costs < _TOO_FAR)
        listed, reached = jax.vmap(lambda row: _picked(row, (known, census.reached)))(chosen)
        exponent = jnp.where(reached > 0, listed.exponent, jnp.nan)
        state = jnp.where((reached > 0)[:, None], listed.state, jnp.nan)
        return {
            **census.as_variables(listed._replace(exponent=exponent, state=state), reached),
            UNTRACKED: jnp.sum(chosen, dtype=jnp.int32) < found,
        }


def _picked(turn: Array, tables: Tree) -> Tree:
    """Return the row of each table that `turn` flags, or zeros if it flags none."""

    def row(table: Array) -> Array:
        flags = turn.reshape(-1, *[1] * (table.ndim - 1))
        return jnp.where(flags, table, 0).sum(axis=0, dtype=table.dtype)

    return jax.tree.map(row, tables)  # type: ignore[no-any-return]
