"""The kernels for the regime: which rounds a cell goes through, and what comes out."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbif.dynamics import attempts, corners, rounding
from jaxbif.dynamics.attempts import Attempt, Retry
from jaxbif.dynamics.kernel import DONE, Cell, Results, Round, RoundsKernel, Variable
from jaxbif.dynamics.labels import Regime, Status
from jaxbif.dynamics.observer import PARTS, Counts
from jaxbif.dynamics.orbit import Orbit, diagnose, discard, retraced_steps
from jaxbif.dynamics.subspaces import FEWEST_STEPS, Trend
from jaxbif.dynamics.system import System, system_of
from jaxbif.models.definition import Definition
from jaxbif.models.structure.switches import is_piecewise
from jaxbif.numerics.loops import QUANTUM, Count, Loop, rounded_up
from jaxbif.numerics.selection import choose, first_of, joined
from jaxbif.quantities.exponent import EXPONENT_VARIABLES, measure_window
from jaxbif.quantities.regime import cycles, thresholds
from jaxbif.quantities.regime.corner_cycles import CORNER_STEPS, CheckCorner
from jaxbif.quantities.regime.progress import Progress, Task
from jaxbif.quantities.regime.rounds import (
    Flag,
    Measurement,
    Transient,
    TransientSettings,
    WindowSettings,
    with_evidence,
)

REGIME_VARIABLES = {
    **EXPONENT_VARIABLES,
    "regime": Variable("long-run regime", kind=Regime),
    "period": Variable("minimal period, or 0 where there is none", kind="int32"),
    "extinct": Variable("whether the state dies out", ("state",), "bool"),
    "steps_taken": Variable("iterations that the regime rests on", kind="int32"),
}
_OPEN: tuple[int, ...] = (Task.ITERATE, Task.CONFIRM_CHAOS)
_WINDOW_UNIT = PARTS * QUANTUM
# By default the budget has room for the first number of windows of the least length, and for the
# second number, which chaos needs, of any length.
_DEFAULT_WINDOWS, _CHAOTIC_WINDOWS = 6, 3
Plan = TypeVar("Plan")


class CycleTest(enum.Enum):
    """How a map's cycles are recognised. It is all that its kind changes about its regime."""

    # By Newton's method and the multipliers.
    NEWTON = enum.auto()
    # By the orbit's own return, since a lattice cannot afford its Jacobian.
    RETURN = enum.auto()
    # Not at all, since noise or a forcing that never repeats leaves no cycles.
    NONE = enum.auto()

    @classmethod
    def of(cls, definition: Definition) -> "CycleTest":
        if definition.forcing.is_aperiodic:
            return cls.NONE
        return cls.RETURN if definition.is_lattice else cls.NEWTON


@dataclasses.dataclass(frozen=True)
class _RegimeKernel(RoundsKernel[Progress, Plan]):
    """What both kernels share. Each gives the rounds that advance the orbit in one attempt."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        return REGIME_VARIABLES

    @property
    def cycle_test(self) -> CycleTest:
        return CycleTest.of(self.definition)

    def init(self, cell: Cell, given: Results) -> Progress:
        system = system_of(self.definition, cell)
        return Progress.init(system, Orbit.at_start(system, rounding.dither_seed(False)))

    def rounds(self, loop: Loop, plan: Plan) -> Iterator[Round]:
        for attempt in attempts.all_attempts(self.definition, loop):
            if attempt.is_first:
                yield from self._advancing(attempt, plan)
                continue
            for restart, steps in ((self._restart, 0), (self._examine, FEWEST_STEPS)):
                yield Round((Task.START_AGAIN,), restart, attempt.loop, steps=steps, rare=True)
            yield from (each._replace(rare=True) for each in self._advancing(attempt, plan))

    def finish(self, cell: Cell, state: Progress) -> Results:
        cycle, seen, orbit = state.cycle, state.evidence, state.orbit
        exponent, error, extinct, point = choose(
            cycle.is_accepted,
            (cycle.exponent, cycle.error, cycle.extinct, cycle.point),
            (seen.exponent, seen.error, seen.extinct, orbit.point),
        )
        repels = cycle.regime == int(Regime.UNSTABLE_ORBIT)
        underflowed = repels & attempts.has_underflowed(system_of(self.definition, cell), orbit)
        regime = first_of(
            (underflowed, Regime.UNRESOLVED),
            (cycle.is_accepted, cycle.regime),
            (state.regime == int(Regime.PENDING), Regime.UNRESOLVED),
            otherwise=state.regime,
        )
        failed = ~orbit.alive | underflowed | (regime == int(Regime.DIVERGED))
        # A window has no exponent if underflow has spoilt it, and that is no extinction.
        spoilt = orbit.is_dithered & ~cycle.is_accepted & jnp.isnan(exponent)
        return {
            "mle": jnp.where(failed, jnp.nan, exponent),
            "mle_error": jnp.where(failed, jnp.nan, error),
            "regime": regime.astype(jnp.int8),
            "period": jnp.where(cycle.is_accepted & ~underflowed, cycle.period, 0),
            "extinct": joined(extinct) & ~failed & ~spoilt,
            "steps_taken": state.steps_taken if orbit.step is None else orbit.step,
            # The rest are for the kernels that measure on the `Attractor`.
            "point": jnp.where(failed, jnp.nan, joined(point)),
            "dither": rounding.dither_seed(
                orbit.is_dithered & ~cycle.is_accepted, orbit.is_parted & ~cycle.is_accepted
            ),
            "on_corner": cycle.is_accepted & cycle.on_corner,
        }

    def _advancing(self, attempt: Attempt, plan: Plan) -> Iterator[Round]:
        raise NotImplementedError

    def _testing(
        self, attempt: Attempt, task: int, longest: int, seeks_long: bool = False
    ) -> Iterator[Round]:
        """Yield the rounds that test a near return of up to `longest` steps."""
        # They take single steps, so every attempt shares their programs.
        loop, definition = attempt.loop.stepwise, self.definition
        if self.cycle_test is CycleTest.RETURN:
            yield Round((task,), self._accept_return, loop, attempt.is_first)
            return
        polish, repeats = cycles.Polish(definition), cycles.NEWTON_TURNS * longest
        yield Round((task,), polish, loop, np.bool_(seeks_long), repeats, 1)
        if is_piecewise(definition):
            yield Round((Task.CHECK_CORNER,), CheckCorner(definition), loop, None, CORNER_STEPS, 1)

    def _after_window(self, attempt: Attempt, max_period: int) -> Iterator[Round]:
        """Yield the rounds that test for a short cycle, and then look for a long one."""
        if self.cycle_test is CycleTest.NONE:
            return
        seeks_long = max_period > thresholds.SHORT_PERIOD
        yield from self._testing(attempt, Task.TEST_CYCLE, _short(max_period), seeks_long)
        if seeks_long:
            seek, loop = cycles.SeekLongCycle(self.definition), attempt.loop.stepwise
            tasks = (Task.SEEK_LONG_CYCLE,)
            yield Round(tasks, seek, loop, np.int32(max_period), max_period, steps=1, few=True)
            yield from self._testing(attempt, Task.TEST_LONG_CYCLE, max_period)

    def _closing(self, loop: Loop, max_period: int) -> Iterator[Round]:
        """Yield the rounds that finish the accepted cycles and the failed orbits."""
        if self.cycle_test is not CycleTest.NONE:
            reduce = cycles.ReducePeriod(self.definition)
            yield Round((Task.REDUCE_PERIOD,), reduce, loop.stepwise, None, max_period, steps=1)
        yield Round((Task.DIAGNOSE,), self._diagnose, loop, steps=retraced_steps(loop), few=True)

    def _accept_return(self, cell: Cell, state: Progress, loop: Loop, is_first: Array) -> Progress:
        return cycles.accept_return(system_of(self.definition, cell), loop, state, is_first)

    def _diagnose(self, cell: Cell, state: Progress, loop: Loop, settings: None) -> Progress:
        status = diagnose(system_of(self.definition, cell), loop, state.orbit)
        known = (Status.DIVERGED, Status.UNDEFINED, Status.INFEASIBLE)
        regime = first_of(
            *((status == int(each), Regime[each.name]) for each in known),
            otherwise=Regime.UNRESOLVED,
        )
        return state._replace(task=jnp.int32(DONE), regime=regime)

    def _restart(self, cell: Cell, state: Progress, loop: Loop, settings: None) -> Progress:
        system = system_of(self.definition, cell)
        waits = attempts.needs_examining(system, state.orbit, state.retry)
        return choose(waits, state, self._restarted(system, state, loop, examines=False))

    def _examine(self, cell: Cell, state: Progress, loop: Loop, settings: None) -> Progress:
        return self._restarted(system_of(self.definition, cell), state, loop, examines=True)

    def _restarted(self, system: System, state: Progress, loop: Loop, examines: bool) -> Progress:
        """Return the cell at its start again, or else with its last label."""
        orbit, is_wanted, found = attempts.restart(system, loop, state.orbit, state.retry, examines)
        # An orbit whose tangent grows only across its subspace is not chaotic.
        repels = found.across == int(Trend.GROWS)
        # Where no cycle is sought, this is a start on a repelling point that no forcing moves.
        rests = (state.retry == int(Retry.FALSE_CYCLE)) & (self.cycle_test is CycleTest.NONE)
        # A dithered orbit only passes a repelling cycle, unless a subspace or the rule holds it.
        is_held = found.along != int(Trend.GROWS)
        is_held |= system.has_zero(state.orbit.point) & is_piecewise(self.definition)
        passes = state.cycle.is_accepted & state.orbit.is_dithered & ~is_held
        cycle = state.cycle._replace(regime=jnp.where(passes, 0, state.cycle.regime))
        regime = first_of(
            (passes & state.budget_is_spent, state.evidence.suggests),
            (rests | repels & (found.along == int(Trend.BOUNDED)), Regime.UNSTABLE_ORBIT),
            (repels, Regime.UNRESOLVED),
            otherwise=state.regime,
        )
        done = state._replace(task=jnp.int32(DONE), regime=regime, cycle=cycle)
        return choose(is_wanted, Progress.init(system, orbit), done)


class Budget(NamedTuple):
    """How an adaptive run spends its steps.

    Attributes:
        transients: The lengths of the pieces of the transient.
        windows: The lengths of the windows, each twice the last.
        wait: What a chaotic orbit takes in place of the second window, if there is a third.
    """

    transients: tuple[int, ...]
    windows: tuple[int, ...]
    wait: int
    max_steps: int
    max_period: int

    @classmethod
    def of(cls, transient: int, steps: int, max_steps: int, max_period: int) -> "Budget":
        pieces: list[int] = []
        # Early tests finish strongly attracted cells in a fraction of the transient.
        while sum(pieces) < transient:
            wanted = min(max(QUANTUM, 2 * sum(pieces)), transient - sum(pieces))
            pieces.append(rounded_up(wanted, QUANTUM))
        windows = [rounded_up(steps, _WINDOW_UNIT)]
        while sum(pieces) + sum(windows) + 2 * windows[-1] <= max_steps:
            windows.append(2 * windows[-1])
        wait = 0
        if len(windows) >= thresholds.CHAOTIC_STREAK:
            room = max_steps - sum(pieces) - windows[0] - windows[2]
            wait = windows[1] * min(thresholds.CHAOTIC_WAIT, room // windows[1])
        return cls(tuple(pieces), tuple(windows), wait, max_steps, max_period)


def default_max_steps(transient: int, steps: int) -> int:
    """Return the budget of an adaptive run, in steps."""
    least, window = (2**_DEFAULT_WINDOWS - 1) * _WINDOW_UNIT, rounded_up(steps, _WINDOW_UNIT)
    return rounded_up(transient, QUANTUM) + max(least, (2**_CHAOTIC_WINDOWS - 1) * window)


@dataclasses.dataclass(frozen=True)
class AdaptiveRegime(_RegimeKernel[Budget]):
    """Take the transient in growing pieces, and then windows of doubling length.

    Each round runs on the cells that are still undecided, and is followed by a test for a cycle.
    With `on_level_sets`, the definition is that of `level_sets.within_level_sets`.
    """

    on_level_sets: bool = False

    def finish(self, cell: Cell, state: Progress) -> Results:
        results = dict(super().finish(cell, state))
        if not self.on_level_sets:
            return results
        # The exponent is that of the whole map, whose direction across the level sets has 0.
        is_trivial = results["mle"] < 0
        return results | {k: jnp.where(is_trivial, 0, results[k]) for k in EXPONENT_VARIABLES}

    def _advancing(self, attempt: Attempt, budget: Budget) -> Iterator[Round]:
        loop, max_period, short = attempt.loop, budget.max_period, _short(budget.max_period)
        search = Round((), self._search_return, loop.stepwise, short, steps=short)
        # A bare return says nothing until a window has given the exponent.
        early_search = search if self.cycle_test is CycleTest.NEWTON else None

        def transient(tasks: tuple[int, ...], length: int, windows: int) -> Round:
            # An accelerator's program has one length, which is repeated.
            count = QUANTUM if loop.unrolled else length
            settings = TransientSettings(count, np.int32(length), np.int32(windows))
            work, repeats = Transient(self.definition), length // count
            return Round(tasks, work, loop, settings, repeats, count, early_search, light=True)

        for length in budget.transients:
            yield transient(_OPEN, length, windows=0)
            if early_search:
                yield from self._testing(attempt, Task.TEST_CYCLE, short)
        for index, length in enumerate(budget.windows):
            is_last, tasks = index == len(budget.windows) - 1, _OPEN
            if index == 1 and budget.wait:
                # A chaotic orbit need only last until the third window, so it needs no tangent.
                yield transient((Task.CONFIRM_CHAOS,), budget.wait, windows=1)
                tasks = (Task.ITERATE,)
            count = QUANTUM if loop.unrolled else length // PARTS
            settings = WindowSettings(
                count,
                part=np.int32(length // PARTS),
                age=np.int32(sum(budget.windows[:index])),
                is_long=np.bool_(index >= thresholds.CHAOTIC_STREAK),
                is_first=attempt.is_first,
                latest=np.int32(0 if is_last else budget.max_steps - 2 * length),
                seeks_long=np.bool_(max_period > thresholds.SHORT_PERIOD),
            )
            measurement = Measurement(self.definition, attempt.one_sided)
            yield Round(tasks, measurement, loop, settings, length // count, count, search)
            yield from self._after_window(attempt, max_period)
            # Also before the long last windows, so that tiles without slow cells can be stored.
            if is_last or index == thresholds.CHAOTIC_STREAK - 1:
                yield from self._closing(loop, max_period)

    def _search_return(self, cell: Cell, state: Progress, loop: Loop, short: Count) -> Progress:
        return state.with_closest_return(system_of(self.definition, cell), short)


class FixedWindow(NamedTuple):
    """A window that follows a transient from the start. If `is_last`, no longer one is to come."""

    counts: Counts
    max_period: int
    is_last: Flag


def fixed_windows(
    transient: int, steps: int, max_steps: int, max_period: int, align: int, seed: ArrayLike | None
) -> tuple[FixedWindow, ...]:
    """Return windows that grow from `steps` until the last takes the whole budget."""
    lengths, most = [steps], max_steps - transient
    while 2 * thresholds.LONGER * lengths[-1] <= most:
        lengths.append(thresholds.LONGER * lengths[-1])
    lengths += [most] * (most > lengths[-1])
    return tuple(
        FixedWindow(Counts.of(transient, each, align, seed), max_period, np.bool_(each == most))
        for each in lengths
    )


@dataclasses.dataclass(frozen=True)
class FixedRegime(_RegimeKernel):
    """Give the regime as far as one window shows it.

    All the cells of a round are at the same step, so they share the draws of any noise. That is why
    an adaptive scan of a map with no cycles uses this kernel too. Its undecided cells begin again
    for each of several `fixed_windows`.

    With `plain_exponent`, the exponent is the window's even where the orbit runs away.
    """

    plain_exponent: bool = True
    one_sided: bool = False

    def rounds(self, loop: Loop, windows: tuple[FixedWindow, ...]) -> Iterator[Round]:
        for index, window in enumerate(windows):
            for each in super().rounds(loop, window):
                yield each._replace(rare=each.rare or index > 0)

    def finish(self, cell: Cell, state: Progress) -> Results:
        plain = {"mle": state.evidence.exponent, "mle_error": state.evidence.error}
        return {**super().finish(cell, state), **(plain if self.plain_exponent else {})}

    def _advancing(self, attempt: Attempt, window: FixedWindow) -> Iterator[Round]:
        (counts, max_period, is_last), loop = window, attempt.loop
        short = 0 if self.cycle_test is CycleTest.NONE else _short(max_period)
        settings = WindowSettings(
            piece=0,
            part=np.int32(counts.part),
            age=np.int32(counts.align + counts.lead),
            is_long=np.True_,
            is_first=attempt.is_first,
            latest=np.int32(0),
            seeks_long=np.bool_(max_period > thresholds.SHORT_PERIOD),
        )
        tasks = (Task.ITERATE, Task.RUN_LONGER) if attempt.is_first else (Task.ITERATE,)
        discarding = (counts.transient, np.int32(counts.discarded + counts.measured))
        yield Round(tasks, self._discard, loop, discarding, steps=int(counts.discarded), light=True)
        measure = dataclasses.replace(self, one_sided=attempt.one_sided)._measure
        measuring, steps = (counts, settings, short, is_last), int(counts.measured) + short
        yield Round((Task.MEASURE,), measure, loop, measuring, steps=steps)
        yield from self._after_window(attempt, max_period)
        yield from self._closing(loop, max_period)

    def _discard(
        self, cell: Cell, state: Progress, loop: Loop, settings: tuple[Counts, Array]
    ) -> Progress:
        system, (counts, all_steps) = system_of(self.definition, cell), settings
        orbit = discard(system, loop, state.orbit.with_clock(0, counts.seed), counts.discarded)
        task = first_of((orbit.alive, Task.MEASURE), otherwise=Task.DIAGNOSE)
        return state._replace(task=task, now=state.now._replace(orbit=orbit), steps_taken=all_steps)

    def _measure(
        self,
        cell: Cell,
        state: Progress,
        loop: Loop,
        given: tuple[Counts, WindowSettings, Count, Array],
    ) -> Progress:
        system, (counts, settings, short, is_last) = system_of(self.definition, cell), given
        start = state.now._replace(orbit=state.orbit.with_clock(counts.discarded, counts.seed))
        scales = tuple(map(jnp.ones_like, start.orbit.point))
        window = measure_window(system, loop, start, counts, self.one_sided, scales)
        end, has_cycles = window.end.orbit, self.cycle_test is not CycleTest.NONE
        on_corner = end.alive & corners.meets_corner(system.at(end.clock), loop, end.point)
        window = window._replace(overflowed=window.overflowed | on_corner)
        # The weighted average, which only a map with cycles needs, covers the parts alone.
        steps = jnp.asarray(PARTS * counts.part if has_cycles else counts.averaged)
        state = state.moved_to(system, window.end, 0)
        state = with_evidence(system, state, window, steps.astype(system.dtype), settings)
        state = state._replace(
            evidence=state.evidence._replace(exponent=window.exponent, error=window.error),
            streak=jnp.int32(thresholds.CHAOTIC_STREAK),
            budget_is_spent=jnp.asarray(True),
        )
        if has_cycles:
            # There is one search only, so it has none before it to agree with.
            state = state._replace(closest=state.closest._replace(resting=jnp.asarray(True)))
            state = state.with_closest_return(system, short)
            # The window's exponent is wanted on a cycle too, so a bad tangent is never passed over.
            again = state.retry == int(Retry.BAD_TANGENT)
            return state._replace(task=first_of((again, Task.START_AGAIN), otherwise=state.task))
        regime = state.evidence.suggests
        task = first_of(
            (~end.alive, Task.DIAGNOSE),
            (state.retry != int(Retry.NONE), Task.START_AGAIN),
            ((regime == int(Regime.PENDING)) & ~is_last, Task.RUN_LONGER),
            otherwise=DONE,
        )
        state = choose(
            task == int(Task.RUN_LONGER), self.init(cell, {}), state._replace(regime=regime)
        )
        return state._replace(task=task)


def _short(max_period: int) -> int:
    return min(max_period, thresholds.SHORT_PERIOD)
