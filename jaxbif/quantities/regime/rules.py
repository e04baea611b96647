"""The rules that turn one window of an orbit into a suggested regime, for every kind of map.

A cycle is not among the suggestions. It is found by a test of its own, which overrides them.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.system import RARE, System
from jaxbif.models.definition import State, underflow_zone
from jaxbif.numerics import floats
from jaxbif.numerics.selection import (
    anywhere,
    every,
    everywhere,
    first_of,
    largest,
    max_norm,
    some,
    steadily_falling,
    where_known,
)
from jaxbif.quantities.exponent import Quarters, Window
from jaxbif.quantities.regime import thresholds


class WindowSummary(NamedTuple):
    """What a window has shown.

    Attributes:
        runs_away: A state has risen steadily to a huge size.
        each_stationary: The range of each state is steady across the window.
        stationary: The same, but a lattice is judged by the range of all its sites together. Among
            many chaotic sites, one nearly always drifts by chance.
        diffuses: The states spread, but the tangent has long grown faster than they do.
        expands, contracts: The tangent has plainly grown, or plainly shrunk.
        is_neutral: It has plainly done neither.
    """

    runs_away: Array
    each_stationary: Array
    stationary: Array
    diffuses: Array
    expands: Array
    contracts: Array
    is_neutral: Array


def suggested_regime(window: WindowSummary, has_cycles: bool) -> Array:
    """Return the label of the first rule that holds, or `PENDING` if none does.

    Under noise, or under a forcing that never repeats, a map has no cycles and no invariant curves.
    What remains to ask is whether nearby orbits converge or separate under the same forcing
    (Pikovsky, Rosenblum and Kurths 2001, chapter 15).
    """
    return first_of(
        (window.runs_away, Regime.DIVERGED),
        (window.expands & (window.stationary | window.diffuses), Regime.CHAOTIC),
        (window.contracts & (not has_cycles), Regime.ENTRAINED),
        (window.is_neutral & window.each_stationary & has_cycles, Regime.QUASIPERIODIC),
        # It has long since converged, to a cycle longer than those that are looked for.
        (window.contracts & window.each_stationary, Regime.UNRESOLVED),
        otherwise=Regime.PENDING,
    )


class Evidence(NamedTuple):
    """What is kept of the latest window.

    Attributes:
        suggests: A regime, or `PENDING`.
        exponent, error: The best estimate of the exponent for that regime, and its error.
        weighted: The weighted average of the tangent's growth, to compare with the next window's.
        total: The tangent's growth over all the windows so far, in e-folds.
        extinct: For each entry of a point, whether it is dying out.
    """

    suggests: Array
    exponent: Array
    error: Array
    weighted: Array
    total: Array
    extinct: tuple[Array, ...]

    @classmethod
    def none(cls, system: System) -> "Evidence":
        nan, extinct = system.zero + jnp.nan, (jnp.zeros_like(x, bool) for x in system.cell.start)
        return cls(jnp.int32(Regime.PENDING), nan, nan, nan, system.zero, tuple(extinct))


def classify_window(
    system: System,
    window: Window,
    sizes: State,
    steps: Array,
    age: Array,
    before: Evidence,
    is_last: Array,
) -> Evidence:
    """Return the evidence of a window.

    Args:
        system: The map.
        window: The window, which has `steps` steps.
        sizes: The largest magnitude that each state has been seen at.
        steps: The window's length, as a float.
        age: The steps from the tangent's start to the middle of the window.
        before: The evidence of the window before it.
        is_last: Whether the budget has no room for another window. Weaker evidence then counts.
    """
    has_cycles = not system.definition.forcing.is_aperiodic
    ranges = [_Range.of(system, window, sizes, index) for index in range(len(sizes))]
    trends = [each.trend(has_cycles) for each in ranges]
    overall = (
        [ranges[0].of_all_sites().trend(has_cycles)] if system.definition.is_lattice else trends
    )

    growth = window.exponent * steps
    significant = jnp.abs(window.exponent) > thresholds.SIGNIFICANCE * window.error
    expands = significant & (growth > thresholds.CHAOTIC_GROWTH)
    contracts = significant & (growth < -thresholds.CHAOTIC_GROWTH)
    # Where no cycle is sought, a tangent that was wiped out is all that shows a superstable orbit.
    contracts |= (window.exponent == -jnp.inf) & (not has_cycles)
    # Chaos that diffuses is never stationary. It has shown that it lasts by the end of the budget,
    # if the tangent grew in the last window and both halves of this one, faster than the states.
    lasting = every(rate > 0 for rate in (before.weighted, *window.halves))
    spread = max_norm(each.log_size() for each in ranges)
    diffuses = is_last & lasting & (growth > thresholds.CHAOTIC_GROWTH + 2 * spread)

    # A rate that two windows roughly agree on is a slow approach or escape, however small it is.
    resolvable = jnp.abs(window.weighted) > _least_rate(steps)
    steady_rate = _between(window.weighted / before.weighted, thresholds.STEADY_RATE) & resolvable
    no_growth = jnp.abs(window.weighted) * steps < thresholds.NEUTRAL_GROWTH
    sheared = _between(window.weighted * age, thresholds.SHEAR)
    sheared &= _between(window.halves[1] * (age + steps / 4), thresholds.SHEAR_OF_HALF)
    neutral = ((no_growth & ~steady_rate) | sheared) & (jnp.abs(growth) < thresholds.CHAOTIC_GROWTH)

    # The tangent of a slow-fast map swings widely, so the growth over all windows decides.
    total, swings = before.total + growth, is_last & (window.error * steps > thresholds.SWING)
    lately = (window.weighted + before.weighted / 2) * steps
    grew = (total > thresholds.CHAOTIC_GROWTH) & (lately > thresholds.REGULAR_GROWTH)
    expands |= swings & grew & (window.weighted > 0) & (before.weighted > 0)
    limits = (-thresholds.REGULAR_GROWTH / 2, thresholds.REGULAR_GROWTH)
    neutral |= swings & _between(total, limits) & _between(lately, limits)

    summary = WindowSummary(
        runs_away=anywhere(each.runs_away for each in trends),
        each_stationary=everywhere(each.stationary for each in trends),
        stationary=every(each.stationary for each in overall),
        diffuses=diffuses,
        expands=expands,
        contracts=contracts,
        is_neutral=neutral,
    )
    suggests = suggested_regime(summary, has_cycles)
    on_curve = suggests == int(Regime.QUASIPERIODIC)
    curve_error = jnp.abs(window.weighted) + _least_rate(steps)
    return Evidence(
        suggests,
        jnp.where(on_curve, window.weighted, window.exponent),
        jnp.where(on_curve, curve_error, window.error),
        window.weighted,
        total,
        tuple(each.extinct for each in trends),
    )


def is_plainly_neutral(system: System, window: Window, steps: Array) -> Array:
    """Return whether the weighted average is seen to converge to 0 from the halves to the whole."""
    whole, half = jnp.abs(window.weighted), largest(window.halves)
    limits = thresholds.PLAINLY_NEUTRAL
    small = (whole * steps < limits[0]) & (half * steps / 2 < limits[1])
    converging = (whole < thresholds.STEADY_RATE[0] * half) | (whole <= _least_rate(steps))
    # A rare species' logarithm is neutral whatever the others do.
    return small & converging & ~some(system.rare(window.end.orbit.point))


class _Trend(NamedTuple):
    """How each state of an entry behaves across a window."""

    stationary: Array
    extinct: Array
    runs_away: Array


class _Range(NamedTuple):
    """Where an entry of a point has been.

    Attributes:
        low, high: Its least and greatest working coordinate in each quarter of the window.
        size: The largest magnitude that it has ever been seen at.
        start: Its value at the start of the orbit.
        modulus: That of an angle, or else 0.
        unit: That of a species in growth-rate form, or else None.
    """

    low: Quarters
    high: Quarters
    size: Array
    start: Array
    modulus: float | np.ndarray
    unit: Array | None

    @classmethod
    def of(cls, system: System, window: Window, sizes: State, index: int) -> "_Range":
        columns = (window.low, window.high, sizes, system.cell.start, system.moduli)
        return cls._make([*(each[index] for each in columns), system.units.get(index)])

    def of_all_sites(self) -> "_Range":
        """Return the range of a lattice's sites taken together, as that of one state."""
        low, high = tuple(map(jnp.min, self.low)), tuple(map(jnp.max, self.high))
        return _Range(low, high, self.size.max(), max_norm([self.start]), 0.0, None)

    def log_size(self) -> Array:
        """Return the logarithm of its greatest magnitude, or about 0 if that is below 1."""
        if self.unit is not None:
            return functools.reduce(jnp.maximum, self.high, jnp.zeros_like(self.high[0]))
        return jnp.log1p(largest([*self.low, *self.high]))

    def trend(self, has_cycles: bool) -> _Trend:
        low, high, is_plain = self.low, self.high, np.equal(self.modulus, 0)
        size = where_known(self.modulus, jnp.full_like(self.size, self.modulus), self.size)
        noise = jnp.full_like(size, thresholds.NOISE * floats.epsilon(size))
        # The peaks are logarithms, and so is the level that an extinct state is far below.
        if self.unit is not None:
            peaks, level = high, jnp.zeros_like(size)
            gone = (self.unit == 0) | (peaks[3] == -jnp.inf)
            # An absent species' coordinate rises if it could invade, but it stays absent.
            huge = (peaks[3] > math.log(thresholds.RUNAWAY)) & (self.unit != 0)
        else:
            noise *= size
            peaks = tuple(floats.log_magnitude(largest(x)) for x in zip(low, high, strict=True))
            level = floats.log_magnitude(size if has_cycles else self.start)
            gone = (peaks[3] < math.log(underflow_zone(size))) & is_plain
            start = largest([self.start, jnp.ones_like(size)])
            huge = largest([low[3], high[3]]) > start * thresholds.RUNAWAY
        falling, rising = steadily_falling(peaks) & is_plain, steadily_falling(peaks[::-1])
        if not has_cycles:
            # Under noise a range is never steady, and a decline is uneven. So only a wide rise
            # counts, and a decline need only go on from each quarter to the next but one.
            early, late = jnp.maximum(peaks[0], peaks[1]), jnp.maximum(peaks[2], peaks[3])
            dying = (late < level + RARE) & (peaks[2] < peaks[0]) & (peaks[3] < peaks[1])
            widens = ~gone & is_plain & (late - early > math.log(thresholds.WIDENING))
            return _Trend(~widens, gone | (dying & is_plain), rising & huge)
        extinct = gone | (falling & (peaks[3] < RARE + level))
        early_low, early_high = jnp.minimum(low[0], low[1]), jnp.maximum(high[0], high[1])
        early = early_high - early_low
        late = jnp.maximum(high[2], high[3]) - jnp.minimum(low[2], low[3])
        similar = jnp.maximum(early, late) <= thresholds.WIDENING * jnp.minimum(early, late) + noise
        # The middle quarters share an end, so the test for a shift looks at the last one.
        overlap = (low[3] <= early_high + noise) & (high[3] >= early_low - noise)
        trending = (falling | rising) & (jnp.abs(peaks[3] - peaks[0]) > thresholds.TREND)
        return _Trend(extinct | (similar & overlap & ~trending), extinct, rising & huge)


def _least_rate(like: Array) -> float:
    """Return the rate of growth below which there is only rounding error."""
    return thresholds.NOISE * floats.epsilon(like)


def _between(value: Array, ends: tuple[float, float]) -> Array:
    return (value > ends[0]) & (value < ends[1])
