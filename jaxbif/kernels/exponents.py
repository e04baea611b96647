"""The largest Lyapunov exponent over a window of steps, with its error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.kernels import floats
from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.loop import QUANTUM, Count, Loop
from jaxbif.kernels.matrices import every, largest, some
from jaxbif.kernels.orbits import Orbit, begin, drift
from jaxbif.kernels.tangents import Stretch, Track, Weighting, carry_tangent, generic_direction
from jaxbif.models.definition import State

# A window is cut into this many equal parts, whose scatter gives the error.
PARTS = 16


class FixedCounts(NamedTuple):
    """How `transient + steps` iterations are spent.

    The last of the transient turn the tangent into the direction of fastest growth. `lead` is
    what is left of `steps` after `PARTS` parts of `part` steps.
    """

    drift: Count
    align: Count
    lead: Count
    part: Count

    @classmethod
    def of(cls, transient: int, steps: int) -> "FixedCounts":
        align = min(transient, QUANTUM + transient % 8)
        part = steps // PARTS
        # Whole strides keep an accelerator in its unrolled loop.
        part -= part % 8 if part >= 8 else 0
        return cls(transient - align, align, steps - PARTS * part, part)


class Window(NamedTuple):
    """A measured stretch of orbit.

    Attributes:
        track: Where it ended.
        exponent, error: The finite-time exponent of the original map, and its standard error.
        weighted: The weighted average of the tangent's growth in working coordinates.
        strained: The tangent left the range of floats, so shorter strides might do better.
        low, high: The range of each working coordinate in each quarter; arrays of length 4.
    """

    track: Track
    exponent: Array
    error: Array
    weighted: Array
    strained: Array
    low: State
    high: State


def new_track(orbit: Orbit) -> Track:
    return Track(orbit, generic_direction(len(orbit.point), orbit.point[0]))


def after_drift(dynamics: Dynamics, loop: Loop, counts: FixedCounts) -> Orbit:
    return drift(dynamics, loop, begin(dynamics), counts.drift)


def fixed_window(dynamics: Dynamics, loop: Loop, orbit: Orbit, counts: FixedCounts) -> Window:
    """From `after_drift`, the window that ends `transient + steps` iterations after the start."""
    return measure(dynamics, loop, new_track(orbit), counts.part, counts.align, counts.lead)


def measure(
    dynamics: Dynamics,
    loop: Loop,
    track: Track,
    part: Count,
    align: Count = 0,
    lead: Count = 0,
    scales: State | None = None,
) -> Window:
    """Follow `track` for `align` steps, then measure it over `lead + PARTS * part` more."""
    one = jnp.ones_like(track.tangent[0])
    scales = scales or (one,) * len(track.tangent)

    def follow(current: Track, length: Count, index: Array) -> tuple[Track, tuple[Track, Stretch]]:
        weighting = Weighting(index * part, PARTS * part, scales)
        following, stretch = carry_tangent(dynamics, loop, current, length, weighting)
        return following, (following, stretch)

    # The marks are the ends of the alignment, of the lead and of each part.
    last, (marks, stretches) = loop.sections([align, lead], part, PARTS, follow, track)
    low = tuple(each[2:].reshape(4, -1).min(axis=1) for each in stretches.low)
    high = tuple(each[2:].reshape(4, -1).max(axis=1) for each in stretches.high)
    growth = _growth(dynamics, marks, stretches)
    steps = jnp.asarray(lead + PARTS * part).astype(one.dtype)
    faults = stretches.fault[1:]
    fault = jnp.sum(faults)
    exponent = jnp.where(fault == 0, jnp.sum(growth) / steps, fault)
    error = _standard_error(growth[1:], jnp.asarray(part).astype(one.dtype), steps)
    error += 4 * floats.epsilon(one) * (1 + jnp.abs(exponent))
    # One visit to a critical point makes the average −inf, but says nothing about the attractor.
    superstable = (faults[1:] == -jnp.inf).all()
    error = jnp.where(exponent == -jnp.inf, jnp.where(superstable, 0 * one, jnp.inf), error)
    alive = last.orbit.alive
    return Window(
        last,
        jnp.where(alive, exponent, jnp.nan),
        jnp.where(alive & ~jnp.isnan(exponent), error, jnp.nan),
        jnp.sum(stretches.weighted[2:]) / (PARTS * jnp.asarray(part).astype(one.dtype)) + fault,
        alive & (fault != 0),
        low,
        high,
    )


def steadily_falling(levels: Array) -> Array:
    """Whether successive logarithms fall at a roughly even pace."""
    drops = [levels[index] - levels[index + 1] for index in range(len(levels) - 1)]
    return every(4 * drop > largest(drops) for drop in drops)


def _growth(dynamics: Dynamics, marks: Track, stretches: Stretch) -> Array:
    """The logarithm of the tangent's growth, for the original map, from each mark to the next.

    While populations stay bounded away from 0 in the long run, logarithms are just other
    coordinates and give the same exponent with far less noise. A dying species is different:
    in the original map its direction contracts at its mean growth rate.
    """
    dtype = stretches.fault.dtype
    taken_out = stretches.doublings[1:].astype(dtype) * math.log(2)

    def growth_of(components: Sequence[Array]) -> Array:
        # The tangent has just been rescaled, so its square is in range.
        level = floats.log_magnitude(sum(each * each for each in components)) / 2  # type: ignore[arg-type]
        return taken_out + (level[1:] - level[:-1])

    if not dynamics.anchors:
        return growth_of(marks.tangent)
    falling = {
        index: steadily_falling(marks.orbit.point[index][2:].reshape(4, -1).max(axis=1))
        | (anchor == 0)
        for index, anchor in dynamics.anchors.items()
    }
    put_in = jnp.where(some(falling.values()), stretches.boost[1:].astype(dtype) * math.log(2), 0)
    others = [jnp.where(falling.get(i, False), 0, each) for i, each in enumerate(marks.tangent)]
    best = growth_of(others) - put_in
    rare = dynamics.rare(tuple(each[-1] for each in marks.orbit.point))
    for index, is_falling in falling.items():
        coordinate = marks.orbit.point[index]
        own = growth_of([marks.tangent[index]]) - put_in
        own = jnp.where(rare[index] | ~jnp.isfinite(jnp.sum(own)), 0, own)
        own += jnp.where(coordinate[1:] == -jnp.inf, -jnp.inf, coordinate[1:] - coordinate[:-1])
        best = jnp.where(is_falling & ~(jnp.sum(best) > jnp.sum(own)), own, best)
    return best


def _standard_error(growth: Array, part: Array, steps: Array) -> Array:
    """By batch means; no less than the drift between the halves, which a transient causes."""
    rates = growth / part
    mean = jnp.sum(rates) / PARTS
    variance = jnp.sum((rates - mean) ** 2) / (PARTS - 1)
    drift = (jnp.sum(rates[: PARTS // 2]) - jnp.sum(rates[PARTS // 2 :])) / PARTS
    error = jnp.maximum(jnp.sqrt(variance * part / steps), jnp.abs(drift))
    return jnp.where(part > 0, error, jnp.inf)
