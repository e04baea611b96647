"""Running an orbit again, with more care, when its first result cannot be trusted.

The first attempt takes whole strides. A few cells start again with a renormalisation at every step
and with one-sided derivatives, and those on a cycle that rounding made are dithered as well.
One that rounding put in a subspace which repels it gets a dither that parts equal states.
A dither cannot revive a state that has underflowed to 0, so such an orbit gets no result.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import rounding, subspaces
from jaxbif.dynamics.labels import Status
from jaxbif.dynamics.orbit import Orbit, diagnose
from jaxbif.dynamics.subspaces import Findings, Trend
from jaxbif.dynamics.system import System
from jaxbif.models.definition import Definition, State
from jaxbif.models.structure.switches import is_piecewise
from jaxbif.numerics.loops import ROLLED, Loop
from jaxbif.numerics.selection import anywhere, first_of, max_norm, some

# A stepwise attempt can bring a false cycle to light, which takes one more.
CAREFUL_ATTEMPTS = 2
# An exact return is suspect if the tangent grew this many e-folds. Shear alone gives fewer.
_SUSPECT_GROWTH = 16.0
# A component of less than this share of the tangent takes no part in its growth.
_LEAST_SHARE = 1e-6


class Retry(enum.IntEnum):
    """Why an orbit is to be run again."""

    NONE = 0
    # The tangent overflowed or vanished within a stride, or the orbit rests on a switching line.
    BAD_TANGENT = 1
    # The orbit repeated exactly although its tangent grew.
    FALSE_CYCLE = 2
    # Its tangent grew while it lay in a subspace, which may repel it.
    CONFINED = 3


class Attempt(NamedTuple):
    """How an orbit is run.

    Attributes:
        loop: Its stride is 1 in a careful attempt.
        is_first: It is a NumPy value and so is not compiled in, which lets attempts share programs.
        one_sided: Whether derivatives are taken on the tangent's side of a switching line.
    """

    loop: Loop
    is_first: np.bool_
    one_sided: bool


def careful_attempt(definition: Definition, loop: Loop) -> Attempt:
    return Attempt(loop.stepwise, np.False_, one_sided=is_piecewise(definition))


def all_attempts(definition: Definition, loop: Loop) -> Iterator[Attempt]:
    yield Attempt(loop, np.True_, one_sided=False)
    for _ in range(CAREFUL_ATTEMPTS):
        yield careful_attempt(definition, loop)


def reason_to_retry(
    is_first: Array | np.bool_, bad_tangent: Array, false_cycle: Array, confined: Array
) -> Array:
    """Return a `Retry` code. A careful attempt cannot improve on its own tangent."""
    return first_of(
        (bad_tangent & is_first, Retry.BAD_TANGENT),
        (false_cycle, Retry.FALSE_CYCLE),
        (confined, Retry.CONFINED),
        otherwise=Retry.NONE,
    )


def is_confined(system: System, end: Orbit, growth: Array, tangent: State | None = None) -> Array:
    """Return whether a tangent's `growth` may be due to a subspace that holds the orbit.

    A state that is 0 counts only if the `tangent` points out of it, since many species die out.
    """
    held = [system.has_twins(end.point)]
    if tangent is not None and system.definition.size > 1:
        held += [unit == 0 for unit in system.units.values()]
        plain = [index for index in range(len(tangent)) if index not in system.units]
        held.append(_points_out_of_zero(end.point, tangent, plain))
    return end.alive & (growth > _SUSPECT_GROWTH) & some(held) & ~end.is_parted


def needs_examining(system: System, end: Orbit, retry: Array) -> Array:
    """Return whether `restart` must first look across a subspace that the orbit has ended in."""
    if system.definition.size == 1:
        return jnp.asarray(False)
    on_false_cycle = (retry == int(Retry.FALSE_CYCLE)) & system.in_subspace(end.point)
    return on_false_cycle | (retry == int(Retry.CONFINED))


def restart(
    system: System, loop: Loop, end: Orbit, retry: Array, examines: bool
) -> tuple[Orbit, Array, Findings]:
    """Return the orbit for the next attempt, whether there is to be one, and what was found.

    There is none for a start that was placed on a repelling cycle, nor for a confined orbit that
    rounding has done no harm: the first result is right. Without `examines`, the program is much
    smaller, but does not serve an orbit that `needs_examining`.
    """
    false_cycle, first = retry == int(Retry.FALSE_CYCLE), Orbit.at_start(system)
    placed = false_cycle & rounding.starts_on_cycle(system.at(first.clock), loop, first.point)
    found = Findings(*[jnp.int32(Trend.BOUNDED)] * 3)
    if examines and system.definition.size > 1:
        # Two states can be rounded to equal soon, without making neighbouring orbits merge.
        is_open = needs_examining(system, end, retry) & (~placed | system.has_twins(end.point))
        found = subspaces.examine(system, end, is_open)
    parts = found.lost != int(Trend.BOUNDED)
    is_wanted = parts | (retry == int(Retry.BAD_TANGENT)) | false_cycle & ~placed
    return first._replace(dither=rounding.dither_seed(false_cycle, parts)), is_wanted, found


def is_false_cycle(end: Orbit, returned: Array, growth: Array) -> Array:
    """Return whether an orbit `returned` exactly although its tangent grew by `growth` e-folds."""
    return end.alive & returned & (growth > _SUSPECT_GROWTH) & ~end.is_dithered


def has_underflowed(system: System, end: Orbit, tangent: State | None = None) -> Array:
    """Return whether only underflow can explain that a dithered orbit stays where it is repelled.

    Unless it starts in one, no orbit of a smooth map enters a subspace that repels it. The caller
    knows that the orbit rests on a repelling cycle, or else gives a `tangent` that has grown.
    """
    if end.dither is None or not (entries := rounding.entries_that_can_underflow(system)):
        return jnp.asarray(False)
    # Where the start does lie in a subspace, `restart` has looked at whether that is the reason.
    image = system.at(end.clock).step(system.start)
    starts_there = system.in_subspace(system.start) & system.in_subspace(image)
    is_at_fault = end.is_parted | end.is_dithered & ~starts_there
    return is_at_fault & _points_out_of_zero(end.point, tangent, entries)


def _points_out_of_zero(point: State, tangent: State | None, entries: list[int]) -> Array:
    """Return whether one of the entries is 0, and has a part in the tangent if one is given."""
    if tangent is None:
        return anywhere(point[i] == 0 for i in entries)
    least = _LEAST_SHARE * max_norm(tangent)
    return anywhere((point[i] == 0) & (jnp.abs(tangent[i]) > least) for i in entries)


def invalid_after_underflow(system: System, end: Orbit, tangent: State, growth: Array) -> Array:
    """Return whether a run measured the `growth` away from a state that has underflowed to 0."""
    return (growth > _SUSPECT_GROWTH) & has_underflowed(system, end, tangent)


def status_of(system: System, end: Orbit, value: Array) -> Array:
    """Return the `Status` of a value that was measured along an orbit.

    It names the orbit's failure, or else the reason why `value` is NaN, if it is.
    """
    failure = diagnose(system, ROLLED, end)
    return first_of(
        (failure != int(Status.OK), failure),
        (~jnp.isnan(value).any(), Status.OK),
        (has_underflowed(system, lax.stop_gradient(end)), Status.UNDERFLOWED),
        otherwise=Status.UNDEFINED,
    )
