"""The rounds that advance an orbit: a piece of its transient, and a window with a tangent."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import attempts
from jaxbif.dynamics.kernel import Cell, Iteration
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.observer import PARTS
from jaxbif.dynamics.orbit import Orbit, discard
from jaxbif.dynamics.system import System, system_of
from jaxbif.numerics import floats
from jaxbif.numerics.loops import Count, Loop
from jaxbif.numerics.selection import first_of
from jaxbif.quantities.exponent import LyapunovSums, Window
from jaxbif.quantities.regime import rules, thresholds
from jaxbif.quantities.regime.progress import Progress, Task

# A setting is a NumPy value on the host, so that it is never compiled in, and an array in a kernel.
Flag = np.bool_ | Array
Number = np.int32 | Array


class TransientSettings(NamedTuple):
    """`length` steps, which are taken `piece` at a time and count as so many `windows`."""

    piece: Count
    length: Number
    windows: Number


@dataclasses.dataclass(frozen=True)
class Transient(Iteration[Progress, Orbit, TransientSettings]):
    """Take steps without a tangent."""

    def begin(self, cell: Cell, state: Progress, settings: TransientSettings) -> Orbit:
        return state.orbit

    def step(
        self, cell: Cell, work: Orbit, index: Array, loop: Loop, settings: TransientSettings
    ) -> Orbit:
        return discard(system_of(self.definition, cell), loop, work, settings.piece)

    def end(
        self, cell: Cell, state: Progress, work: Orbit, settings: TransientSettings
    ) -> Progress:
        system, now = system_of(self.definition, cell), state.now._replace(orbit=work)
        return state.moved_to(system, now, jnp.asarray(settings.length))._replace(
            task=first_of((work.alive, state.task), otherwise=Task.DIAGNOSE),
            streak=state.streak + settings.windows,
        )


class WindowSettings(NamedTuple):
    """A window of `PARTS` parts of `part` steps, which are taken `piece` at a time.

    Attributes:
        age: The steps from the tangent's start to the window's.
        is_long: It is longer by itself than the windows that confirm chaos are together.
        is_first: It belongs to the first attempt.
        latest: The most steps after which the next window still fits in the budget.
        seeks_long: Cycles longer than `SHORT_PERIOD` are wanted.
    """

    piece: Count
    part: Number
    age: Number
    is_long: Flag
    is_first: Flag
    latest: Number
    seeks_long: Flag


@dataclasses.dataclass(frozen=True)
class Measurement(Iteration[Progress, LyapunovSums, WindowSettings]):
    """Take a window of steps with a tangent, and count how many windows agree on the regime."""

    one_sided: bool

    def begin(self, cell: Cell, state: Progress, settings: WindowSettings) -> LyapunovSums:
        system = system_of(self.definition, cell)
        scales = tuple(
            jnp.ones_like(size) if index in system.units else jnp.where(size > 0, size, 1)
            for index, size in enumerate(state.sizes)
        )
        return LyapunovSums.init(system, state.now, scales)

    def step(
        self, cell: Cell, work: LyapunovSums, index: Array, loop: Loop, settings: WindowSettings
    ) -> LyapunovSums:
        count, part = settings.piece, jnp.asarray(settings.part)
        section, done = lax.div(index * count, part), lax.rem(index * count, part)
        system = system_of(self.definition, cell)
        return work.update(system, loop, count, section, part, self.one_sided, done)

    def end(
        self, cell: Cell, before: Progress, work: LyapunovSums, settings: WindowSettings
    ) -> Progress:
        system, part = system_of(self.definition, cell), jnp.asarray(settings.part)
        window, steps = work.result(system, part), (PARTS * part).astype(system.dtype)
        state = before.moved_to(system, window.end, PARTS * part)
        state = state._replace(budget_is_spent=state.steps_taken > settings.latest)
        state = with_evidence(system, state, window, steps, settings)
        suggests = state.evidence.suggests
        streak = jnp.where(suggests == before.evidence.suggests, before.streak + 1, 1)
        chaotic, regular = (suggests == int(x) for x in (Regime.CHAOTIC, Regime.QUASIPERIODIC))
        conclusive = regular & rules.is_plainly_neutral(system, window, steps)
        conclusive |= (chaotic | regular & state.budget_is_spent) & settings.is_long
        streak = jnp.where(conclusive, thresholds.CHAOTIC_STREAK, streak)
        precise = window.exponent > thresholds.EARLY_SIGNIFICANCE * window.error
        unsure = chaotic & ~precise & ~state.budget_is_spent
        return state._replace(
            streak=jnp.where(unsure, jnp.minimum(streak, thresholds.CHAOTIC_STREAK - 1), streak)
        )


def with_evidence(
    system: System, state: Progress, window: Window, steps: Array, settings: WindowSettings
) -> Progress:
    """Return the cell with the evidence of a window of `steps` steps, and any reason to retry."""
    middle, is_last = (
        jnp.asarray(settings.age).astype(steps.dtype) + steps / 2,
        state.budget_is_spent,
    )
    seen = rules.classify_window(
        system, window, state.sizes, steps, middle, state.evidence, is_last
    )
    shrinks = (window.exponent < 0) & (seen.suggests != int(Regime.QUASIPERIODIC))
    contracts = shrinks & (is_last | (window.exponent * steps < -thresholds.CHAOTIC_GROWTH))
    # A chaotic transient that ended within the window looks like a cycle that rounding made. In
    # float32 it may be one, since rounding there makes stable cycles too.
    has_true_cycles = floats.is_double(steps) and not system.definition.forcing.is_aperiodic
    ended = window.false_cycle & window.fell_onto_cycle & has_true_cycles
    false_cycle = window.false_cycle & ~ended
    end, growth = window.end, window.exponent * steps
    confined = attempts.is_confined(system, end.orbit, growth, end.tangent)
    confined &= (seen.suggests == int(Regime.CHAOTIC)) & ~ended
    return state._replace(
        evidence=seen._replace(suggests=first_of((ended, Regime.PENDING), otherwise=seen.suggests)),
        retry=attempts.reason_to_retry(settings.is_first, window.overflowed, false_cycle, confined),
        wants_long_search=(contracts | ended) & settings.seeks_long,
    )
