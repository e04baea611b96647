"""The largest Lyapunov exponent over a window of steps, with its standard error.

A tangent is pushed along the orbit and renormalised now and then (Benettin and others 1980). The
window is cut into equal parts, and the tangent's length is recorded at a checkpoint after each.
Those lengths give the exponent, and their scatter gives its error. The regime is read from the same
windows, for which they also record a weighted average and the range of each state.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import attempts
from jaxbif.dynamics.kernel import Variable
from jaxbif.dynamics.observer import ALIGNING, PARTS, QUARTER, Counts, Measured, Quantity, Run
from jaxbif.dynamics.system import System
from jaxbif.dynamics.tangent import TangentOrbit, Weighting, carry_tangent
from jaxbif.models.definition import Definition, State
from jaxbif.numerics import floats
from jaxbif.numerics.loops import QUANTUM, Count, Loop, step_share
from jaxbif.numerics.selection import choose, some, steadily_falling, sum_of

EXPONENT_VARIABLES = {
    "mle": Variable("largest Lyapunov exponent, per iteration"),
    "mle_error": Variable("standard error of the largest Lyapunov exponent"),
}
# Tangents are given this many steps to align, or the larger number where rates lie close together.
SHORT_ALIGNMENT, LONG_ALIGNMENT = QUANTUM, 8 * QUANTUM
# However regular an orbit is, its exponent is uncertain by this many rounding errors.
ROUNDING_ERRORS = 4
# A value for each quarter of a window.
Quarters = tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Exponent(Quantity):
    """The plain finite-time exponent."""

    uses_tangents = True

    def variables(self, definition: Definition) -> Mapping[str, Variable]:
        return EXPONENT_VARIABLES

    def alignment_steps(self, definition: Definition) -> int:
        return LONG_ALIGNMENT if definition.is_lattice else SHORT_ALIGNMENT

    def measure(self, run: Run) -> Measured:
        start = TangentOrbit.along(run.system, run.orbit)
        window = measure_window(run.system, run.loop, start, run.counts, run.one_sided)
        results = {"mle": window.exponent, "mle_error": window.error}
        return Measured(window.end.orbit, results, window.overflowed, window.false_cycle)


class Window(NamedTuple):
    """A measured stretch of orbit.

    Attributes:
        end: Where it ended.
        exponent, error: The finite-time exponent of the original map, and its standard error.
        weighted: The weighted average of the tangent's growth in working coordinates.
        halves: The same average for each half of the window.
        overflowed: The tangent left the range of floats, so shorter strides might do better.
        false_cycle: The orbit repeated exactly although its tangent grew.
        fell_onto_cycle: It repeated exactly, and its tangent shrank in the last quarter. So it is
            on a stable cycle now, whatever it did before.
        low, high: For each entry of a point, its range in each quarter.
    """

    end: TangentOrbit
    exponent: Array
    error: Array
    weighted: Array
    halves: tuple[Array, ...]
    overflowed: Array
    false_cycle: Array
    fell_onto_cycle: Array
    low: tuple[Quarters, ...]
    high: tuple[Quarters, ...]


def measure_window(
    system: System,
    loop: Loop,
    start: TangentOrbit,
    counts: Counts,
    one_sided: bool,
    scales: State | None = None,
) -> Window:
    """Return the window that follows the discarded steps. `scales` is as in `LyapunovSums`."""

    def update(sums: LyapunovSums, count: Count, section: Array) -> LyapunovSums:
        return sums.update(system, loop, count, section, counts.part, one_sided)

    first = LyapunovSums.init(system, start, scales)
    sums = loop.sections([counts.align, counts.lead], counts.part, PARTS, update, first)
    return sums.result(system, counts.part, counts.lead)


class LyapunovSums(NamedTuple):
    """What a window adds up to so far. The dicts have the index of a species as key.

    Attributes:
        now: The orbit and its tangent.
        scales: The typical size of each working coordinate. If it is None, only the exponent is
            wanted, and there is no weighted average and no range.
        checkpoints: One after the alignment, one after the lead and one after each part. Each is a
            row of one array, so that a GPU writes it with one kernel.
        log2_scale, log2_common, fault: As in `tangent.Growth`, since the alignment.
        superstable: Whether the tangent vanished in every part.
        weighted, halves, low, high: As in `Window`, but the averages are still sums.
        peaks: Each quarter's highest coordinate at a checkpoint, for each species.
        component_vanished: Whether that species' component of the tangent was 0 at a checkpoint.
        reference, returned: Where this quarter began, and whether any quarter came back there.
    """

    now: TangentOrbit
    scales: State | None
    checkpoints: Array
    log2_scale: Array
    log2_common: Array
    fault: Array
    superstable: Array
    weighted: Array
    halves: tuple[Array, ...]
    low: tuple[Quarters, ...]
    high: tuple[Quarters, ...]
    peaks: dict[int, Quarters]
    component_vanished: dict[int, Array]
    reference: State
    returned: Array

    @classmethod
    def init(cls, system: System, start: TangentOrbit, scales: State | None) -> "LyapunovSums":
        zero, no = system.zero, jnp.asarray(False)
        first = jnp.stack(jax.tree.leaves(_Checkpoint.of(system, start, zero, zero)))
        return cls(
            start,
            scales,
            checkpoints=jnp.broadcast_to(first, (PARTS - ALIGNING, len(first))),
            log2_scale=zero,
            log2_common=zero,
            fault=zero,
            superstable=~no,
            weighted=zero,
            halves=(zero, zero),
            low=tuple((jnp.full_like(each, jnp.inf),) * 4 for each in scales or ()),
            high=tuple((jnp.full_like(each, -jnp.inf),) * 4 for each in scales or ()),
            peaks=dict.fromkeys(system.units, (zero - jnp.inf,) * 4),
            component_vanished=dict.fromkeys(system.units, no),
            reference=start.orbit.point,
            returned=no,
        )

    def update(
        self,
        system: System,
        loop: Loop,
        count: Count,
        section: Array,
        part: Count,
        one_sided: bool,
        done: Count = 0,
    ) -> "LyapunovSums":
        """Return the sums after `count` more steps of a section that has had `done` already.

        `part` is the number of steps in each of the window's parts.
        """
        share = step_share(PARTS * part, system.dtype)
        weighting = None
        # The weighted average tells invariant curves, which only a map with cycles can have.
        if self.scales and not system.definition.forcing.is_aperiodic:
            weighting = Weighting(section * part + done, share, self.scales)
        now, growth, returned = carry_tangent(
            system, loop, self.now, count, weighting, bool(self.scales), self.reference, one_sided
        )
        in_parts, point = section >= 0, now.orbit.point
        ends_section = ~in_parts | (done + count >= part)
        # The sections before the parts lie in no quarter.
        quarter = jnp.where(in_parts, lax.div(section, np.int32(QUARTER)), -1)
        ends_quarter = ends_section & (~in_parts | (section + 1 == (quarter + 1) * QUARTER))

        def added(total: Array, more: Array) -> Array:
            return jnp.where(section == ALIGNING, 0, total + more.astype(total.dtype))

        def widened(
            extreme: Callable[..., Array], old: Quarters, value: Array, when: Array | bool = True
        ) -> Quarters:
            return tuple(
                jnp.where(when & (quarter == i), extreme(x, value), x) for i, x in enumerate(old)
            )

        log2_scale = added(self.log2_scale, growth.log2_scale)
        log2_common = added(self.log2_common, growth.log2_common)
        checkpoint = _Checkpoint.of(system, now, log2_scale, log2_common)
        row = jnp.stack(jax.tree.leaves(checkpoint))
        sums = self._replace(
            now=now,
            checkpoints=lax.dynamic_update_index_in_dim(
                self.checkpoints, row, section - ALIGNING, 0, allow_negative_indices=False
            ),
            log2_scale=log2_scale,
            log2_common=log2_common,
            fault=added(self.fault, growth.fault),
            superstable=self.superstable & (~in_parts | (growth.fault == -jnp.inf)),
            peaks={
                i: widened(jnp.maximum, each, point[i], ends_section)
                for i, each in self.peaks.items()
            },
            component_vanished={
                i: each | (ends_section & (checkpoint.squares[i] == 0))
                for i, each in self.component_vanished.items()
            },
            reference=choose(ends_quarter, point, self.reference),
            returned=self.returned | returned,
        )
        if not self.scales:
            return sums
        in_halves = (in_parts & (quarter < 2), quarter >= 2)
        return sums._replace(
            weighted=self.weighted + jnp.where(in_parts, growth.weighted, 0),
            halves=tuple(
                old + jnp.where(here, growth.weighted_in_half, 0)
                for old, here in zip(self.halves, in_halves, strict=True)
            ),
            low=tuple(widened(jnp.minimum, *x) for x in zip(self.low, growth.low, strict=True)),
            high=tuple(widened(jnp.maximum, *x) for x in zip(self.high, growth.high, strict=True)),
        )

    def result(self, system: System, part: Count, lead: Count = 0) -> Window:
        """Return the window, which has had `lead` steps and then `PARTS` times `part` steps."""
        orbit, fault = self.now.orbit, self.fault
        fields = jax.tree.structure(_Checkpoint.of(system, self.now, fault, fault))
        checkpoints = jax.tree.unflatten(fields, list(self.checkpoints.T))
        declining = {i: steadily_falling(self.peaks[i]) | (x == 0) for i, x in system.units.items()}
        rare = system.rare(orbit.point)
        decoupled = {i: rare[i] | each for i, each in self.component_vanished.items()}
        direction, growth = _fastest_direction(checkpoints, declining, decoupled)
        steps, length = (jnp.asarray(x).astype(fault.dtype) for x in (lead + PARTS * part, part))
        exponent = jnp.where(fault == 0, growth / steps, fault)
        is_invalid = attempts.invalid_after_underflow(system, orbit, self.now.tangent, growth)
        exponent = jnp.where(is_invalid, jnp.nan, exponent)
        logs = direction.log_length(checkpoints)[-PARTS - 1 :]
        error = standard_error(logs[1:] - logs[:-1], exponent, length, steps)
        # One visit to a critical point makes the average −inf, but says nothing of the attractor.
        at_critical_point = jnp.where(self.superstable, jnp.zeros_like(error), jnp.inf)
        error = jnp.where(exponent == -jnp.inf, at_critical_point, error)
        return Window(
            self.now,
            exponent=jnp.where(orbit.alive, exponent, jnp.nan),
            error=jnp.where(orbit.alive & ~jnp.isnan(exponent), error, jnp.nan),
            weighted=self.weighted / (PARTS * length) + fault,
            halves=tuple(each / (PARTS // 2 * length) for each in self.halves),
            overflowed=orbit.alive & (fault != 0),
            false_cycle=attempts.is_false_cycle(orbit, self.returned, exponent * steps),
            fell_onto_cycle=self.returned & (logs[-1] < logs[-1 - QUARTER]),
            low=self.low,
            high=self.high,
        )


class _Checkpoint(NamedTuple):
    """The tangent at the end of a section. The dicts have the index of a species as key.

    Attributes:
        others: The sum of the squared components of the states that are not in growth-rate form,
            or None if there are none. The tangent has just been rescaled, so this is in range.
        squares: The squared components of the species in growth-rate form.
        logs: The working coordinates of those species.
        log2_scale, log2_common: As in `tangent.Growth`, since the window began.
    """

    others: Array | None
    squares: dict[int, Array]
    logs: dict[int, Array]
    log2_scale: Array
    log2_common: Array | None

    @classmethod
    def of(
        cls, system: System, now: TangentOrbit, log2_scale: Array, log2_common: Array
    ) -> "_Checkpoint":
        squares = {index: each * each for index, each in enumerate(now.tangent)}
        others = [each for index, each in squares.items() if index not in system.units]
        return cls(
            sum_of(others) if others else None,
            {index: squares[index] for index in system.units},
            {index: now.orbit.point[index] for index in system.units},
            log2_scale,
            log2_common if system.units else None,
        )


class _Direction(NamedTuple):
    """What makes up the length of the original map's tangent.

    Attributes:
        others: Whether the components of the states that are not in growth-rate form count.
        components: Whether the component of each species counts.
        undoes_common: Whether the scaling of the common species' components is to be taken out.
        times_density: Whether the length is to be multiplied by the density of each species.
    """

    others: Array
    components: dict[int, Array]
    undoes_common: Array
    times_density: dict[int, Array]

    def log_length(self, at: _Checkpoint) -> Array:
        """Return the logarithm of that length, at one checkpoint or at several."""
        if at.log2_common is None:
            return at.log2_scale * math.log(2) + floats.log_magnitude(at.others) / 2  # type: ignore[no-any-return]
        terms = [jnp.where(counts, at.squares[i], 0) for i, counts in self.components.items()]
        terms += [] if at.others is None else [jnp.where(self.others, at.others, 0)]
        twos = at.log2_scale - jnp.where(self.undoes_common, at.log2_common, 0)
        log = twos * math.log(2) + floats.log_magnitude(functools.reduce(jnp.add, terms)) / 2
        log = jnp.where(self.has_components, log, 0)
        for index, is_chosen in self.times_density.items():
            log += jnp.where(is_chosen, at.logs[index], 0)
        return log

    @property
    def has_components(self) -> Array:
        return some([self.others, *self.components.values()])


def _fastest_direction(
    checkpoints: _Checkpoint, declining: dict[int, Array], decoupled: dict[int, Array]
) -> tuple[_Direction, Array]:
    """Return the direction that grew most over the window, and its growth in e-folds.

    While populations stay bounded away from 0 in the long run, logarithms are just other
    coordinates, and give the same exponent with far less noise. A `declining` species is different:
    in the original map its direction contracts at its mean growth rate. If it is also `decoupled`
    from the others, its component of the tangent adds nothing to that.
    """
    first, last = (jax.tree.map(lambda x, at=at: x[at], checkpoints) for at in (0, -1))
    no, any_declines = jnp.asarray(False), some(declining.values())
    persisting = {index: ~each for index, each in declining.items()}
    has_others = jnp.asarray(checkpoints.others is not None)
    best = _Direction(has_others, persisting, any_declines, dict.fromkeys(declining, no))
    most = jnp.where(best.has_components, best.log_length(last) - best.log_length(first), -jnp.inf)
    for index, declines in declining.items():
        components = {i: ~decoupled[index] if i == index else no for i in declining}
        own = _Direction(
            no, components, any_declines, {i: jnp.asarray(i == index) for i in declining}
        )
        gone = last.logs[index] == -jnp.inf
        growth = jnp.where(gone, -jnp.inf, own.log_length(last) - own.log_length(first))
        best, most = choose(declines & ~(most > growth), (own, growth), (best, most))
    return best, most


def standard_error(gains: Array, exponent: Array, part: Array, steps: Array) -> Array:
    """Return an exponent's error by the method of batch means (Schmeiser 1982).

    `gains` holds the growth in each part of `part` steps. The error is no less than half the
    difference between the window's halves, which a transient causes.
    """
    excess = gains / part - exponent
    # Term by term, since the order in which XLA sums an array depends on the number of cells.
    early, late, squares = (
        functools.reduce(jnp.add, terms)
        for terms in (excess[: PARTS // 2], excess[PARTS // 2 :], excess * excess)
    )
    total, trend = early + late, early - late
    variance = jnp.maximum(squares - total * total / PARTS, 0) / (PARTS - 1)
    error = jnp.maximum(jnp.sqrt(variance * part / steps), jnp.abs(trend) / PARTS)
    error = jnp.where((part > 0) & ~jnp.isnan(error), error, jnp.inf)
    return error + ROUNDING_ERRORS * floats.epsilon(error) * (1 + jnp.abs(exponent))
