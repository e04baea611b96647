"""An orbit of a system, the loop that every long orbit runs in, and how an orbit failed."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbif.dynamics import rounding
from jaxbif.dynamics.system import System
from jaxbif.models.definition import State, underflow_zone
from jaxbif.models.forcing.inputs import Clock, seed_from
from jaxbif.numerics.floats import is_double
from jaxbif.numerics.loops import Count, Loop, Stride
from jaxbif.numerics.selection import choose, filled

# What a measurement changes at every step, and what it changes only after every stride.
PerStep = TypeVar("PerStep")
PerStride = TypeVar("PerStride")

# Rounding can put a failure off when it is retraced, so that runs this many steps past its stride.
_SPARE_STEPS = 16
_ONE_STEP = Loop(stride=1, unrolled=True)


class Orbit(NamedTuple):
    """Where an orbit is.

    Attributes:
        point: Its working coordinates. A failed orbit stays where its last stride began.
        alive: Whether it has not failed.
        dither: The state of its dither's generator, which is 0 or None if it has no dither.
        clock: For a forced map, the next step. It runs on after a failure, so that the cells of a
            round can share it and the forcing is computed once for them all.
        step: For a forced map, the step that `point` takes next.
    """

    point: State
    alive: Array
    dither: Array | None = None
    clock: Clock | None = None
    step: Array | None = None

    @classmethod
    def at_start(cls, system: System, dither: Array | None = None) -> "Orbit":
        """Return the orbit before its first step."""
        start = system.wrap(system.cell.start)
        point = system.coordinates(start)
        orbit = cls(point, system.bounded(point) & ~system.outside(start), dither)
        if not system.definition.forcing.names:
            return orbit
        seed = seed_from(*system.cell.seed) if system.cell.seed else None
        return orbit._replace(clock=Clock.at(0, seed), step=jnp.int32(0))

    def with_clock(self, index: Count, seed: ArrayLike | None) -> "Orbit":
        """Return the orbit with its clock, if it has one, set from values that all cells share.

        If they share no seed, the orbit keeps its own.
        """
        if self.clock is None:
            return self
        return self._replace(clock=Clock.at(index, self.clock.seed if seed is None else seed))

    @property
    def is_dithered(self) -> Array:
        return jnp.asarray(False) if self.dither is None else self.dither != 0

    @property
    def is_parted(self) -> Array:
        """Whether its dither keeps equal states from staying so."""
        return jnp.asarray(False) if self.dither is None else rounding.is_parting(self.dither)


class Followed(NamedTuple, Generic[PerStep, PerStride]):
    """The end of `follow`. `returned` says whether the orbit met the reference point exactly."""

    orbit: Orbit
    per_step: PerStep
    per_stride: PerStride
    returned: Array


class _Stepping(NamedTuple, Generic[PerStep]):
    """The variables of the innermost loop. `clearance` is the least distance to the domain's edge
    so far, which is all that a step pays for safety."""

    point: State
    clearance: Array
    returned: Array
    per_step: PerStep
    clock: Clock | None


def follow(
    system: System,
    loop: Loop,
    orbit: Orbit,
    count: Count,
    step: Callable[[System, State, PerStep], tuple[State, PerStep]],
    per_step: PerStep,
    after_stride: Callable[[State, PerStep, PerStride, Stride], tuple[PerStep, PerStride]],
    per_stride: PerStride,
    reference: State | None = None,
) -> Followed[PerStep, PerStride]:
    """Iterate an orbit, dither it if it has a dither, and notice if it fails.

    Args:
        system: The map.
        loop: The length of a stride, and the form of the loop.
        orbit: Where to begin.
        count: The number of steps.
        step: From the map at this step, a point and `per_step`, to the next point and `per_step`.
        per_step: The first value of what `step` carries along, such as a tangent vector.
        after_stride: From the point, both carried values and the stride just taken, to the next
            carried values. This is where a tangent is renormalised.
        per_stride: The first value of what only `after_stride` changes.
        reference: A point to watch for the orbit's return to.
    """
    like = orbit.point[0]
    # Rounding closes float32 orbits after hundreds of steps, at any phase of a stride. In float64
    # only the shortest cycles matter, and those return at a stride's end too.
    watches_every_step = reference is not None and not is_double(like)
    ignored = filled(system.rare(reference), like) if reference else ()

    def is_back(point: State) -> Array:
        return system.coincide(point, reference or (), ignored)

    def advance(now: _Stepping[PerStep]) -> _Stepping[PerStep]:
        following, carried = step(system.at(now.clock), now.point, now.per_step)
        clock = None if now.clock is None else now.clock.advanced()
        returned = now.returned | is_back(following) if watches_every_step else now.returned
        clearance = _least_clearance(system, now.clearance, now.point)
        return _Stepping(following, clearance, returned, carried, clock)

    def check(
        now: _Stepping[PerStep], kept: tuple[Orbit, PerStride], stride: Stride
    ) -> tuple[_Stepping[PerStep], tuple[Orbit, PerStride]]:
        orbit, point, returned = kept[0], now.point, now.returned
        per_step, per_stride = after_stride(point, now.per_step, kept[1], stride)
        if reference is not None and not watches_every_step:
            returned |= is_back(point)
        alive, dither = orbit.alive & _is_feasible(system, point, now.clearance), orbit.dither
        if dither is not None:
            move = functools.partial(rounding.dithered, system, stride.start.point)
            point, dither = loop.if_stepwise(move, point, dither)
        # The stride's start is kept. Keeping its end would cost a GPU a second kernel a stride.
        orbit = _moved_to(orbit, stride.start.point, stride.start.clock)
        now = now._replace(point=point, returned=returned, per_step=per_step)
        return now, (orbit._replace(alive=alive, dither=dither), per_stride)

    first = _Stepping(
        orbit.point, *filled((system.zero, jnp.asarray(False)), like), per_step, orbit.clock
    )
    # An orbit that has failed needs no more steps. But where more than a few scalars are carried,
    # or a clock must run on, the branch that skips them would cost the other cells too much.
    is_bare = per_step is None and per_stride is None and orbit.clock is None and not like.ndim
    is_wanted = (lambda kept: kept[0].alive) if is_bare else None
    last, (orbit, per_stride) = loop.run(
        count, advance, check, first, (orbit._replace(clock=None), per_stride), is_wanted
    )
    orbit = _moved_to(orbit, last.point, last.clock)._replace(clock=last.clock)
    return Followed(orbit, last.per_step, per_stride, last.returned)


def unchanged(point: State, per_step: PerStep, nothing: None, _: Stride) -> tuple[PerStep, None]:
    """The `after_stride` of a measurement that has nothing to renormalise."""
    return per_step, None


def discard(system: System, loop: Loop, orbit: Orbit, count: Count) -> Orbit:
    """Return the orbit `count` steps later, with nothing measured on the way."""

    def step(now: System, point: State, nothing: None) -> tuple[State, None]:
        return now.step(point), None

    return follow(system, loop, orbit, count, step, None, unchanged, None).orbit


def stepped(system: System, orbit: Orbit) -> Orbit:
    """Return the orbit one step later."""
    return discard(system, _ONE_STEP, orbit, 1)


def _is_feasible(system: System, point: State, clearance: Array) -> Array:
    """Return whether the point is bounded, and neither it nor `clearance` is outside the domain."""
    if not system.clearances(point):
        return system.bounded(point)
    inside = _least_clearance(system, clearance, point) >= -underflow_zone(clearance)
    return system.bounded(point) & inside


def _least_clearance(system: System, clearance: Array, point: State) -> Array:
    for each in system.clearances(point):
        clearance = jnp.where(each < clearance, each, clearance)
    return clearance


def _moved_to(orbit: Orbit, point: State, clock: Clock | None) -> Orbit:
    """Return the orbit at that point and step, unless it has failed."""
    index = None if clock is None else clock.step
    point, index = choose(orbit.alive, (point, index), (orbit.point, orbit.step))
    return orbit._replace(point=point, step=index)


def retraced_steps(loop: Loop) -> int:
    """Return the most steps that `diagnose` takes."""
    return loop.stride + _SPARE_STEPS  # type: ignore[return-value]


def diagnose(system: System, loop: Loop, orbit: Orbit) -> Array:
    """Return the `Status` of an orbit's first failure, by retracing its last stride step by step.

    The result is OK for a live orbit, and where rounding keeps the failure from recurring.
    """

    def retrace(carry: tuple[State, Array, Clock | None]) -> tuple[State, Array, Clock | None]:
        point, _, clock = carry
        following = system.at(clock).step(point)
        return following, system.at(clock).step_status(point, following), clock and clock.advanced()

    clock = orbit.clock and Clock.at(orbit.step, orbit.clock.seed)
    start = (lax.stop_gradient(orbit.point), system.start_status(), clock)
    return loop.until(lambda x: orbit.alive | (x[1] != 0), retrace, start, retraced_steps(loop))[1]
