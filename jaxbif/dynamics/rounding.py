"""Keeping rounding from passing for dynamics.

There are only so many floats, so a computed chaotic orbit ends on a cycle that the map does not
have (Grebogi, Ott and Yorke 1988). Where a step shifts bits out, as the tent map's does, it ends on
a repelling fixed point. An orbit that repeats exactly while its tangent grows is therefore run
again with a *dither*, a random change of its last bits, unless it was started on that cycle.

A dither keeps equal states equal, unless it is a *parting* one. That is for an orbit which rounding
has put in a subspace that repels it (see `subspaces`).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics.system import System
from jaxbif.models.definition import State, underflow_zone
from jaxbif.models.structure.switches import is_piecewise
from jaxbif.numerics import floats
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.selection import anywhere, choose, everywhere, max_norm, some

# A multiplicative generator modulo 2³², with a multiplier from L'Ecuyer (1999). It keeps 0 at 0.
_MULTIPLIER = np.uint32(741103597)
_SEED = np.uint32(0x9E3779B9)
# It never changes this bit of its state, which marks a parting dither.
_PARTING = np.uint32(2)
# Each step draws this many last bits afresh. A slope of 8 shifts out as many.
_DRAWN_BITS = 3
# A state that has just shrunk by cancellation has lost more, of which up to this many are drawn.
_CANCELLED_BITS = 8
# A number that ends in this many zero bits is round, as the end of an interval tends to be.
_ROUND_BITS = 16
# A start counts as placed on a cycle if it lands there within this many steps, and the period is
# at most as many.
_LANDING_STEPS = 64
# A neighbour differs by the machine epsilon to this power, which even a critical point keeps apart.
_NEIGHBOUR_POWER = 1 / 3
# It has merged with the orbit within this many roundings, where a weak repulsion is rounded away.
_MERGED = 16
# A dither keeps signs, so it cannot cross a bound of the domain that is one of these.
_NEVER_CROSSED = (-math.inf, 0, math.inf)


def dither_seed(is_dithered: Array | bool, parts: Array | bool = False) -> Array:
    """Return the first state of the dither's generator. The state 0 means no dither."""
    return jnp.where(parts, _SEED | _PARTING, jnp.where(is_dithered, _SEED, np.uint32(0)))


def is_parting(dither: Array) -> Array:
    return dither & _PARTING != 0


def dithered(system: System, before: State, point: State, dither: Array) -> tuple[State, Array]:
    """Return the point with its last bits drawn at random, and the generator's next state.

    That has no bias, takes no state across a round number, and leaves one that is 0 so. A round
    number itself moves towards 0, and so stays inside its interval. All states have the same draw,
    unless the dither is a parting one.
    `before` is the point one step earlier.
    """
    dither, integer = dither * _MULTIPLIER, floats.no_exponent(point[0]).dtype
    # Each state has an odd factor of its own, which is 1 unless the dither parts them.
    keys, moved = _SEED * np.arange(system.definition.size, dtype=np.uint32) ** 2, []
    for index, (x, low, high) in enumerate(zip(point, system.lows, system.highs, strict=True)):
        own = dither * (np.uint32(1) + (dither & _PARTING) * (keys if x.ndim else keys[index]))
        # A multiplicative generator's top bits are its best.
        drawn = (own >> np.uint32(32 - _DRAWN_BITS - _CANCELLED_BITS)).astype(integer)
        bits = lax.bitcast_convert_type(lax.stop_gradient(x), integer)
        bits = jnp.where(bits & (2**_ROUND_BITS - 1) == 0, bits - 1, bits)
        shrunk = jnp.clip(
            floats.binary_exponent(before[index]) - floats.binary_exponent(x), 0, _CANCELLED_BITS
        )
        new = lax.bitcast_convert_type(bits ^ (drawn >> (_CANCELLED_BITS - shrunk)), x.dtype)
        stays = (dither == 0) | ~((jnp.abs(x) > underflow_zone(x)) & jnp.isfinite(x))
        if index not in system.units and not np.isin(np.r_[low, high], _NEVER_CROSSED).all():
            stays |= (new < low) | (new > high)
        moved.append(jnp.where(stays, x, new))
    return tuple(moved), dither


def starts_on_cycle(system: System, loop: Loop, start: State) -> Array:
    """Return whether the orbit is exactly periodic before rounding errors can have mattered.

    They can matter once the tangent has grown by half the mantissa. An orbit has not landed on the
    cycle exactly if it underflows on its way, or if a smooth map takes its neighbour there too.
    """
    limit = floats.epsilon(start[0]) ** -0.5

    def has_grown(tangent: State) -> Array:
        return max_norm(tangent) > limit

    def push(carry: tuple[State, State, State, Array]) -> tuple[State, State, State, Array]:
        point, neighbour, tangent, _ = carry
        following, pushed = jax.jvp(system.step, (point,), (tangent,))
        underflows = step_underflows(system, point)
        both = (following, system.step(neighbour))
        return *choose(has_grown(pushed) | underflows, carry[:2], both), pushed, underflows

    start = lax.stop_gradient(start)
    first = (start, _neighbour(system, start), system.generic_direction(), jnp.asarray(False))
    landed, neighbour, _, underflowed = loop.until(
        lambda x: has_grown(x[2]) | x[3], push, first, _LANDING_STEPS
    )

    def is_back(point: State) -> Array:
        return system.coincide(point, landed)

    last = loop.until(is_back, system.step, system.step(landed), _LANDING_STEPS - 1)
    pairs = zip(system.state(neighbour), system.state(landed), strict=True)
    noise = _MERGED * floats.epsilon(start[0])
    has_merged = everywhere(jnp.abs(x - y) <= noise * jnp.abs(y) for x, y in pairs)
    # An absent species has no neighbour, and a flat piece of a map does take neighbours along.
    has_merged &= ~some(unit == 0 for unit in system.units.values())
    has_merged &= not is_piecewise(system.definition)
    return is_back(last) & ~underflowed & ~has_merged


def _neighbour(system: System, point: State) -> State:
    """Return a point nearby that lies in none of this one's subspaces."""
    reach = floats.epsilon(point[0]) ** _NEIGHBOUR_POWER
    pairs = zip(point, system.generic_direction(), strict=True)
    return tuple(x + reach * way * jnp.where(x == 0, 1, -x) for x, way in pairs)


def entries_that_can_underflow(system: System) -> list[int]:
    """Return the indices of the entries whose being 0 may be due to underflow.

    A piecewise map has none, since its rule can set a state to exactly 0.
    """
    if is_piecewise(system.definition):
        return []
    return [i for i, x in enumerate(system.moduli) if i not in system.units and not np.all(x)]


def step_underflows(system: System, point: State) -> Array:
    """Return whether the step takes a state to 0 from all points nearby too, unlike at a root.

    That is so if it underflows, or if its terms cancel to the last bit.
    """
    if not (entries := entries_that_can_underflow(system)):
        return jnp.asarray(False)
    image, beside = system.step(point), system.step(_neighbour(system, point))
    zone = underflow_zone(point[0])
    return anywhere(
        (point[i] != 0) & (image[i] == 0) & (jnp.abs(beside[i]) < zone) for i in entries
    )


def floor_growth(size: Array, exponent: Array, amplification: Array) -> tuple[Array, Array, Array]:
    """Put a floor under a step's growth if rounding alone put the orbit on a critical point.

    That is so if the tangent has the `size` 0 although errors had grown to fill the mantissa. The
    true orbit then passed about one rounding error from the critical point, so the tangent is taken
    to shrink by the machine epsilon.

    Args:
        size: The size of the tangent after the step.
        exponent: The binary exponent of that size.
        amplification: The log₂ of the tangent's net growth since errors last died out.

    Returns:
        Whether the floor was used, the step's binary exponent, and the new amplification.
    """
    bits = floats.mantissa_bits(size)
    is_floored = (size == 0) & (amplification > bits)
    grown = jnp.clip(amplification + exponent, 0, 2 * bits)
    return is_floored, jnp.where(is_floored, -bits, exponent), jnp.where(size > 0, grown, 0)


def floored_log_growth(log: Array, amplification: Array) -> tuple[Array, Array]:
    """Return ln‖Jv‖, or ln ε if rounding alone put the orbit on a critical point.

    The second result is the new amplification, as in `floor_growth`.
    """
    size = jnp.exp(log)
    exponent = floats.binary_exponent(size * math.sqrt(2))
    is_floored, exponent, amplification = floor_growth(size, exponent, amplification)
    return jnp.where(is_floored, exponent.astype(log.dtype) * math.log(2), log), amplification
