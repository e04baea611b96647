"""The driver: the kernels that bring an orbit to where a quantity is measured, and measure it.

`AfterTransient` begins at the cell's start and takes a fixed number of steps. `OnAttractor` begins
where the regime kernel has left the orbit. Both measure again, with more care, where a first result
cannot be trusted (see `attempts`). A cell that is not measured has NaN.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import attempts, corners, rounding
from jaxbif.dynamics.attempts import Retry
from jaxbif.dynamics.attractor import Attractor
from jaxbif.dynamics.kernel import DONE, Cell, Results, Round, RoundsKernel, Variable
from jaxbif.dynamics.observer import PARTS, Counts, Quantity, Run
from jaxbif.dynamics.orbit import Orbit, discard
from jaxbif.dynamics.system import system_of
from jaxbif.numerics.loops import QUANTUM, Loop
from jaxbif.numerics.selection import choose, first_of, joined

# The tasks of a cell in `AfterTransient`, and in `OnAttractor`.
_TRANSIENT, _MEASURE, _START_AGAIN = 1, 2, 3
_SHORT_CYCLE, _LONG_CYCLE, _WANDERING, _CAREFUL = 1, 2, 3, 4
# The results that show a tangent to have grown. Rounding can put it in a subspace along with its
# orbit, and then only the error tells that it grew before.
_RATES = ("mle", "mle_error", "lyapunov_spectrum")


def _unmeasured(variables: Mapping[str, Variable], cell: Cell) -> dict[str, Array]:
    return {k: jnp.full(each.shape, jnp.nan, cell.start[0].dtype) for k, each in variables.items()}


class _Attempted(NamedTuple):
    """A cell in `AfterTransient`. `retry` is a `Retry` code."""

    task: Array
    orbit: Orbit
    results: Mapping[str, Array]
    retry: Array


@dataclasses.dataclass(frozen=True)
class AfterTransient(RoundsKernel[_Attempted, Counts]):
    """Measure a quantity over exactly the steps that follow a fixed transient.

    `examines` is as in `attempts.restart`.
    """

    quantity: Quantity
    one_sided: bool = False
    examines: bool = True

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.quantity.variables(self.definition)

    def init(self, cell: Cell, given: Results) -> _Attempted:
        orbit = Orbit.at_start(system_of(self.definition, cell), rounding.dither_seed(False))
        results = _unmeasured(self.variables, cell)
        task = _MEASURE if self.quantity.sees_transient else _TRANSIENT
        return _Attempted(jnp.int32(task), orbit, results, jnp.int32(Retry.NONE))

    def rounds(self, loop: Loop, counts: Counts) -> Iterator[Round]:
        discarded, measured = int(counts.discarded), int(counts.measured)
        for attempt in attempts.all_attempts(self.definition, loop):
            rare, loop = not attempt.is_first, attempt.loop
            for examines in (False, True) if rare else ():
                restart = dataclasses.replace(self, examines=examines)._restart
                yield Round((_START_AGAIN,), restart, loop, rare=True)
            yield Round(
                (_TRANSIENT,),
                self._discard,
                loop,
                counts.transient,
                steps=discarded,
                light=True,
                rare=rare,
            )
            measure = dataclasses.replace(self, one_sided=attempt.one_sided)._measure
            settings = (counts, attempt.is_first)
            yield Round((_MEASURE,), measure, loop, settings, steps=measured, rare=rare)

    def finish(self, cell: Cell, state: _Attempted) -> Results:
        return state.results

    def of_one_cell(
        self, cell: Cell, counts: Counts, retries: bool
    ) -> tuple[Orbit, Mapping[str, Array], Array]:
        """Return the orbit's end, the results, and whether another attempt is still wanted.

        This needs no engine, and a first attempt has a gradient. Without `retries` there is just
        that attempt, which compiles much sooner.
        """
        # Fixed counts allow `grad`, and a stride of 1 is safe at any rate of growth.
        loop = Loop(stride=1, unrolled=True)

        def run(cell: Cell, orbit: Orbit, attempt: attempts.Attempt) -> _Attempted:
            kernel = dataclasses.replace(self, one_sided=attempt.one_sided)
            state = kernel._discard(cell, self.init(cell, {})._replace(orbit=orbit), loop, counts)
            return kernel._measure(cell, state, loop, (counts, attempt.is_first))

        def again(carry: tuple[Array, _Attempted]) -> tuple[Array, _Attempted]:
            fresh = self._restart(fixed, carry[1], loop, None)
            redone = run(fixed, fresh.orbit, careful)
            # A first result that stands keeps its gradient.
            return choose(fresh.task == DONE, (carry[0], fresh), (carry[0] + 1, redone))

        plain, careful, *_ = attempts.all_attempts(self.definition, loop)
        first = run(cell, Orbit.at_start(system_of(self.definition, cell)), plain)
        first = first._replace(orbit=first.orbit._replace(dither=rounding.dither_seed(False)))
        if not retries:
            return first.orbit, first.results, first.task == _START_AGAIN
        fixed = lax.stop_gradient(cell)
        # A loop and not a branch, so that under `vmap` it costs nothing unless a cell needs it.
        count, last = lax.while_loop(
            lambda carry: (carry[1].task == _START_AGAIN) & (carry[0] < attempts.CAREFUL_ATTEMPTS),
            again,
            (jnp.int32(0), lax.stop_gradient(first)),
        )
        return last.orbit, choose(count == 0, first.results, last.results), jnp.asarray(False)

    def _discard(self, cell: Cell, state: _Attempted, loop: Loop, counts: Counts) -> _Attempted:
        orbit = state.orbit.with_clock(0, counts.seed)
        orbit = discard(system_of(self.definition, cell), loop, orbit, counts.discarded)
        return state._replace(task=first_of((orbit.alive, _MEASURE), otherwise=DONE), orbit=orbit)

    def _measure(
        self, cell: Cell, state: _Attempted, loop: Loop, settings: tuple[Counts, Array | np.bool_]
    ) -> _Attempted:
        system, (counts, is_first) = system_of(self.definition, cell), settings
        orbit = state.orbit.with_clock(counts.discarded, counts.seed)
        run = Run(system, loop, orbit, counts, self.one_sided, None, state.results)
        end, results, bad_tangent, false_cycle = self.quantity.measure(run)
        confined = jnp.asarray(False)
        if self.quantity.uses_tangents:
            if rates := [results[name] for name in _RATES if name in results]:
                steps = jnp.asarray(counts.averaged).astype(system.dtype)
                confined = attempts.is_confined(system, end, joined(rates).max() * steps)
            fixed, point = lax.stop_gradient((cell, end.point))
            at_end = system_of(self.definition, fixed).at(end.clock)
            bad_tangent |= corners.meets_corner(at_end, loop, point) & end.alive
        retry = attempts.reason_to_retry(is_first, bad_tangent, false_cycle, confined)
        task = first_of((retry == int(Retry.NONE), DONE), otherwise=_START_AGAIN)
        return _Attempted(task, end, results, retry)

    def _restart(self, cell: Cell, state: _Attempted, loop: Loop, settings: None) -> _Attempted:
        system, end = system_of(self.definition, cell), state.orbit
        orbit, is_wanted, _ = attempts.restart(system, loop, end, state.retry, self.examines)
        fresh = self.init(cell, {})._replace(orbit=orbit, retry=state.retry)
        fresh = choose(is_wanted, fresh, state._replace(task=jnp.int32(DONE)))
        waits = attempts.needs_examining(system, end, state.retry) & (not self.examines)
        return choose(waits, state, fresh)


class Lengths(NamedTuple):
    """The steps that cover any cycle, and the steps to spend on any other attractor."""

    cycle: int
    other: int


class _Settled(NamedTuple):
    """A cell in `OnAttractor`."""

    task: Array
    attractor: Attractor
    results: Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class OnAttractor(RoundsKernel[_Settled, Lengths]):
    """Measure a quantity once round a cycle, or over a long run on any other attractor."""

    quantity: Quantity
    one_sided: bool = False

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.quantity.variables(self.definition)

    def init(self, cell: Cell, given: Results) -> _Settled:
        attractor, quantity = Attractor.of(self.definition, given), self.quantity
        # Tangents go on round a cycle for a whole run, unless its multipliers stand in for them.
        takes_one_turn = not quantity.uses_tangents or quantity.uses_multipliers(self.definition)
        task = first_of(
            (attractor.on_corner & quantity.uses_tangents, _CAREFUL),
            (attractor.has_failed | ~quantity.applies_to(self.definition, attractor), DONE),
            # The many short cycles do not wait for the long ones.
            ((attractor.period > QUANTUM) & takes_one_turn, _LONG_CYCLE),
            (attractor.is_cycle & takes_one_turn, _SHORT_CYCLE),
            (attractor.dither != 0, _CAREFUL),
            otherwise=_WANDERING,
        )
        return _Settled(task, attractor, _unmeasured(self.variables, cell))

    def rounds(self, loop: Loop, lengths: Lengths) -> Iterator[Round]:
        quantity, definition = self.quantity, self.definition
        align = quantity.alignment_steps(definition)

        def round_of(kernel: OnAttractor, task: int, loop: Loop, length: int) -> Round:
            counts, steps = Counts(0, align, 0, length // PARTS), quantity.passes * (align + length)
            return Round((task,), kernel._measure, loop, counts, steps=steps)

        for task, length in ((_SHORT_CYCLE, QUANTUM), (_LONG_CYCLE, lengths.cycle)):
            turn = round_of(self, task, loop, length)
            if quantity.uses_multipliers(definition):
                counts = Counts(0, 0, 0, length // PARTS)
                turn = Round((task,), self._from_multipliers, loop, counts, steps=length)
            yield turn
        yield round_of(self, _WANDERING, loop, lengths.other)
        attempt = attempts.careful_attempt(definition, loop)
        careful = dataclasses.replace(self, one_sided=attempt.one_sided and quantity.uses_tangents)
        yield round_of(careful, _CAREFUL, attempt.loop, lengths.other)._replace(rare=True)

    def finish(self, cell: Cell, state: _Settled) -> Results:
        return state.results

    def _run(self, cell: Cell, state: _Settled, loop: Loop, counts: Counts) -> Run:
        attractor = state.attractor
        system = attractor.system(self.definition, cell)
        orbit = attractor.orbit(system)
        return Run(system, loop, orbit, counts, self.one_sided, attractor, state.results)

    def _from_multipliers(
        self, cell: Cell, state: _Settled, loop: Loop, counts: Counts
    ) -> _Settled:
        results, has_gaps = self.quantity.from_multipliers(self._run(cell, state, loop, counts))
        return _Settled(first_of((has_gaps, _WANDERING), otherwise=DONE), state.attractor, results)

    def _measure(self, cell: Cell, state: _Settled, loop: Loop, counts: Counts) -> _Settled:
        measured = self.quantity.measure(self._run(cell, state, loop, counts))
        again = measured.overflowed & (jnp.asarray(loop.stride) > 1)
        done = state._replace(task=jnp.int32(DONE), results=measured.results)
        return choose(again, state._replace(task=jnp.int32(_CAREFUL)), done)
