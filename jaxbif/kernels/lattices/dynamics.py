"""A lattice at one parameter point. A point of its orbit is a tuple of one vector."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.kernels.kernel import Cell
from jaxbif.kernels.labels import Status
from jaxbif.kernels.orbits import failures
from jaxbif.kernels.orbits.dynamics import Dynamics, escape_radius
from jaxbif.kernels.orbits.following import Orbit
from jaxbif.kernels.orbits.specialise import specialised
from jaxbif.models.definition import Definition, State, underflow_zone, wrapped
from jaxbif.models.forcing.inputs import Clock
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.selection import first_of


class Origin(NamedTuple):
    """The start that the cells share, and the seed of any noise."""

    start: Any
    seed: Any

    def of(self, cell: Cell, own: tuple[int, ...]) -> Array:
        """A cell's start. It has values of its own for the states with the indices `own`."""
        start = self.start
        for index, value in zip(own, cell.start, strict=True):
            start = lax.dynamic_update_index_in_dim(start, value, index, 0)
        return start  # type: ignore[no-any-return]


def rolled(loop: Loop) -> Loop:
    """A lattice's step is enough work for an accelerator, so one program can serve all counts."""
    return Loop(loop.stride, unrolled=False)


class Lattice(Dynamics):
    """It has what `follow` needs of a `Dynamics`. No state is in growth-rate form."""

    def __init__(self, definition: Definition, cell: Cell) -> None:
        dtype = cell.start[0].dtype
        self.definition, self.cell, self.anchors, self.clock = definition, cell, {}, None
        self._step = specialised(definition.rule.on_vector(dtype), 1, cell.params)
        self.is_angle = np.array([bool(each) for each in definition.moduli])
        self._moduli = np.array([each or 1 for each in definition.moduli], dtype)
        self._origins = np.array(definition.origins, dtype)
        self._low, self._high = np.array(definition.domain, dtype).T

    def wrap(self, vector: Array) -> Array:
        if not self.is_angle.any():
            return vector
        return jnp.where(self.is_angle, wrapped(vector, self._moduli, self._origins), vector)

    def difference(self, vector: Array, other: Array) -> Array:
        """Taking angles the short way round."""
        gap = vector - other
        if not self.is_angle.any():
            return gap
        return jnp.where(self.is_angle, gap - self._moduli * jnp.round(gap / self._moduli), gap)

    def image(self, vector: Array) -> Array:
        inputs = self.definition.inputs(self.clock, vector.dtype)
        return self.wrap(self._step(vector, inputs=inputs)[0])

    def step(self, point: State) -> State:
        return (self.image(point[0]),)

    def bounded(self, point: State) -> Array:
        return jnp.all(jnp.abs(point[0]) < escape_radius(point[0]))

    def clearances(self, point: State) -> list[Array]:
        sides = ((self._low, point[0] - self._low), (self._high, self._high - point[0]))
        return [gaps.min() for bounds, gaps in sides if np.isfinite(bounds).any()]

    def status(self, before: Array, after: Array) -> Array:
        """Whether and how a step to `after` failed."""
        zone = underflow_zone(after)
        overflowed = failures.may_overflow(jnp.abs(before).max())
        return first_of(
            (((after < self._low - zone) | (after > self._high + zone)).any(), Status.INFEASIBLE),
            (jnp.isnan(after).any() & ~overflowed, Status.UNDEFINED),
            (~self.bounded((after,)), Status.DIVERGED),
            otherwise=Status.OK,
        )

    def begin(self, start: Array, step: Any = 0, seed: Any = None) -> Orbit:
        """An orbit that is at `start` before that step. Unlike others, it always has a clock."""
        start, clock = self.wrap(start), Clock.at(step, seed)
        return Orbit((start,), self.status(start, start) == 0, None, clock, clock.step)

    def diagnose(self, loop: Loop, orbit: Orbit) -> Array:
        """As `failures.diagnose` does."""

        def retrace(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            vector, _, clock = carry
            following = self.at(clock).image(vector)
            return following, self.status(vector, following), clock.advanced()

        vector, clock = lax.stop_gradient(orbit.point[0]), orbit.clock
        start = (vector, self.status(vector, vector), clock and Clock.at(orbit.step, clock.seed))
        limit = failures.retraced_steps(loop)
        return loop.until(lambda x: orbit.alive | (x[1] != 0), retrace, start, limit)[1]

    def states(self, orbit: Orbit, count: int) -> tuple[Array, Array]:
        """The states after each of `count` steps, and the first failure up to each."""

        def step(carry: tuple[Array, Array, Any], _: None) -> tuple[tuple, tuple[Array, Array]]:
            vector, status, clock = carry
            following = self.at(clock).image(vector)
            status = jnp.where(status == 0, self.status(vector, following), status)
            return (following, status, clock.advanced()), (following, status)

        return lax.scan(step, (orbit.point[0], jnp.int32(0), orbit.clock), length=count)[1]  # type: ignore[no-any-return]
