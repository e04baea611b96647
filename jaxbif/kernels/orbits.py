"""Following an orbit, and telling how it failed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels.dynamics import Dynamics, escape_radius
from jaxbif.kernels.kernel import Batch, Cell, with_retry
from jaxbif.kernels.labels import Status, first_of
from jaxbif.kernels.loop import QUANTUM, Count, Loop, Stride
from jaxbif.kernels.matrices import choose, every, largest, some
from jaxbif.models.definition import Definition, State, underflow_zone


class Orbit(NamedTuple):
    """Where an orbit is, in working coordinates. A failed one stays at its last good pause."""

    point: State
    alive: Array


def begin(dynamics: Dynamics) -> Orbit:
    start = dynamics.definition.wrap(dynamics.cell.start)
    point = dynamics.coordinates(start)
    return Orbit(point, dynamics.bounded(point) & ~dynamics.definition.outside(start))


def narrowed(dynamics: Dynamics, clearance: Array, point: State) -> Array:
    """The least distance to the domain's edge so far. This is all that a step pays for safety."""
    for each in dynamics.clearances(point):
        clearance = jnp.where(each < clearance, each, clearance)
    return clearance


def checked(dynamics: Dynamics, orbit: Orbit, point: State, clearance: Array) -> Orbit:
    """`orbit` moved on to `point`, unless it has failed on the way."""
    return concluded(at_pause(dynamics, orbit, orbit.point, point, clearance), point)


def at_pause(
    dynamics: Dynamics, orbit: Orbit, before: State, point: State, clearance: Array
) -> Orbit:
    """Inside a loop, `orbit.point` is where its latest stride began; `concluded` ends that.

    Keeping the stride's end instead would cost a GPU a second kernel for each stride.
    """
    alive = orbit.alive & dynamics.bounded(point)
    if dynamics.clearances(point):
        alive &= narrowed(dynamics, clearance, point) >= -underflow_zone(clearance)
    return Orbit(choose(orbit.alive, before, orbit.point), alive)


def concluded(orbit: Orbit, point: State) -> Orbit:
    return Orbit(choose(orbit.alive, point, orbit.point), orbit.alive)


def drift(dynamics: Dynamics, loop: Loop, orbit: Orbit, count: Count) -> Orbit:
    """The orbit `count` steps later."""

    def step(inner: tuple[State, Array]) -> tuple[State, Array]:
        point, clearance = inner
        return dynamics.step(point), narrowed(dynamics, clearance, point)

    def pause(inner: tuple[State, Array], orbit: Orbit, stride: Stride) -> tuple[tuple, Orbit]:
        return inner, at_pause(dynamics, orbit, stride.start[0], *inner)

    inner, orbit = loop.run(
        count, step, pause, (orbit.point, jnp.zeros_like(orbit.point[0])), orbit
    )
    return concluded(orbit, inner[0])


def on_survivors(
    definition: Definition,
    batch: Batch,
    count: Count,
    measure: Callable[[Dynamics, Loop, Orbit], tuple[State, Array]],
    size: int,
) -> State:
    """Drift for `count` steps, then measure `size` numbers. An orbit that has failed by then gets
    NaN and no more work. `measure` also says whether it was strained, as `with_retry` asks."""

    def settle(cell: Cell) -> tuple[tuple[Orbit, State], Array]:
        dynamics = Dynamics(definition, cell)
        orbit = drift(dynamics, batch.loop, begin(dynamics), count)
        return (orbit, (jnp.full_like(cell.start[0], jnp.nan),) * size), jnp.asarray(False)

    def attempt(loop: Loop, cell: Cell, row: tuple[Orbit, State]) -> tuple[tuple, Array]:
        numbers, strained = measure(Dynamics(definition, cell), loop, row[0])
        return (row[0], numbers), strained

    table = batch.table(settle)
    return with_retry(batch, attempt, table, table.read()[0][0].alive).read()[0][1]


def start_status(dynamics: Dynamics) -> Array:
    start = dynamics.definition.wrap(dynamics.cell.start)
    return first_of(
        (dynamics.definition.outside(start), Status.INFEASIBLE),
        (jnp.isnan(largest(start)), Status.UNDEFINED),
        (~dynamics.bounded(dynamics.coordinates(start)), Status.DIVERGED),
        otherwise=Status.OK,
    )


def step_status(dynamics: Dynamics, point: State, following: State) -> Array:
    """Whether and how the step from a good `point` to `following` failed."""
    definition = dynamics.definition
    before, after = dynamics.state(point), dynamics.state(following)
    is_nan = ~every(value == value for value in after)
    # NaN from a huge state is an overflow, such as inf − inf, and not a hole in the map.
    overflowed = largest(before) > escape_radius(point[0]) ** 0.3
    left = definition.outside(after)
    if dynamics.anchors:
        # A growth factor below 0 has no logarithm, and takes a population out of its domain.
        plain = definition.advance(before, dynamics.cell.params)
        left |= is_nan & definition.outside(plain)
        is_nan |= some((a == 0) & ~(following[i] < jnp.inf) for i, a in dynamics.anchors.items())
    return first_of(
        (left, Status.INFEASIBLE),
        (is_nan & ~overflowed, Status.UNDEFINED),
        (~dynamics.bounded(following), Status.DIVERGED),
        otherwise=Status.OK,
    )


def diagnose(dynamics: Dynamics, orbit: Orbit) -> Array:
    """The first failure of an orbit, found by retracing its last stride step by step.

    The result is OK for a live orbit, and where rounding keeps the failure from recurring.
    """

    def unexplained(carry: tuple[State, Array, Array]) -> Array:
        return ~orbit.alive & (carry[1] == 0) & (carry[2] < QUANTUM)

    def retrace(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        following = dynamics.step(carry[0])
        return following, step_status(dynamics, carry[0], following), carry[2] + 1

    start = (lax.stop_gradient(orbit.point), start_status(dynamics), jnp.int32(0))
    return lax.while_loop(unexplained, retrace, start)[1]
