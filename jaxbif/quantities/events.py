"""Events: the first step at which a condition holds, and how often it sets in.

All of a scan's conditions are traced into one program, and watched in one run from the start.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.concrete import INSTEAD_OF_OBSERVER, require_concrete
from jaxbif.dynamics import attempts
from jaxbif.dynamics.kernel import Variable
from jaxbif.dynamics.observer import ALIGNING, Measured, Quantity, Run, Step
from jaxbif.dynamics.orbit import Orbit, is_sound
from jaxbif.dynamics.system import System, escape_radius
from jaxbif.dynamics.tangent import TangentOrbit, carry_tangent
from jaxbif.errors import InvalidValueError
from jaxbif.models.definition import Definition, State
from jaxbif.models.fingerprint import digest_of
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.program import Operation, Program
from jaxbif.models.state_functions import Formulas, StateFunction, check_names, program_of
from jaxbif.numerics.loops import QUANTUM
from jaxbif.numerics.selection import choose

# Up to here, float32 holds every whole number.
_MOST_SINGLE_STEPS = 2**24
# Each event's name, and its condition as the user gave it.
_Named = tuple[tuple[str, str | Callable[..., object]], ...]
_Onsets = tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Events(Quantity):
    """The events of a scan, for one map in one precision. Two are equal if they compute the same.

    Attributes:
        digest: It covers the program with all its constants.
        dithers: Whether an orbit that rounding has closed is run again with a dither.
        program: It gives 1 or 0 for each condition, from the arguments that `program_of` lists.
        code_digest: It covers what the text of the conditions does not show: those that are
            functions, and any definitions that they use. It is None if there are neither.
    """

    digest: str
    dithers: bool
    program: Program = dataclasses.field(compare=False, repr=False)
    code_digest: str | None = dataclasses.field(compare=False, repr=False)
    source: tuple[_Named, Definition, str, bool] = dataclasses.field(compare=False, repr=False)

    sees_transient = True

    @classmethod
    def read(
        cls, given: Formulas | None, definition: Definition, dtype: str, steps: int, adaptive: bool
    ) -> "Events | None":
        """Check the argument `events` of a scan whose orbits take so many `steps` in all."""
        if given is not None:
            check_names("events", given, '{"extinct": "y < 1e-6"}')
        if not given:
            return None
        if dtype == "float32" and steps > _MOST_SINGLE_STEPS:
            raise InvalidValueError(
                f"float32 holds the step of an event exactly only up to {_MOST_SINGLE_STEPS:,}, "
                f"and transient + steps is {steps:,}. Take fewer, or use float64."
            )
        dithers = adaptive and not definition.forcing.is_aperiodic
        # A function may read a value that has changed since the last scan, so it is traced again.
        is_text = all(isinstance(each, str) for each in given.values())
        return (_of_texts if is_text else cls.of)(tuple(given.items()), definition, dtype, dithers)

    @classmethod
    def of(cls, pairs: _Named, definition: Definition, dtype: str, dithers: bool) -> "Events":
        """Trace the conditions, or raise an error that names the one at fault."""
        given, rule, defined = dict(pairs), definition.rule, definition.observable_names
        conditions = {
            name: StateFunction.read(each, f"The event {name!r}", rule, defined, is_condition=True)
            for name, each in given.items()
        }
        program = _traced(conditions, definition, dtype)
        require_concrete("An event", list(program.constants.values()), INSTEAD_OF_OBSERVER)
        if dtype == "float32":
            _check_thresholds(conditions, definition)
        functions = {k: x for k, x in conditions.items() if not isinstance(given[k], str)}
        uses_definitions = any(name in defined for x in conditions.values() for name in x.needs)
        formulas = definition.observables if uses_definitions else None
        code = [_traced(functions, definition, dtype)] if functions else []
        code_digest = digest_of(code, formulas)[0] if code or formulas else None
        digest, _ = digest_of([program], list(given))
        return cls(digest, dithers, program, code_digest, (pairs, definition, dtype, dithers))

    def __reduce__(self) -> tuple[Callable[..., "Events"], tuple[_Named, Definition, str, bool]]:
        # The process that loads it traces the conditions again.
        return self.of, self.source

    @property
    def texts(self) -> dict[str, str | None]:
        """Each event's condition as it was typed, or None if it is a function."""
        return {name: x if isinstance(x, str) else None for name, x in self.source[0]}

    def variables(self, definition: Definition) -> Mapping[str, Variable]:
        variables = {}
        for name, text in self.texts.items():
            what = name if text is None else f"{name} ({' '.join(text.split())})"
            variables[f"first_{name}"] = Variable(f"First step of {what}")
            variables[f"rate_{name}"] = Variable(f"Onsets per step of {what}")
        return variables

    def measure(self, run: Run) -> Measured:
        watcher, no = _Watcher(self, run), jnp.asarray(False)
        end, results, returned = run.observe_in_sections(watcher, self.dithers, skips=True)
        return Measured(
            end, results, no, _is_false_cycle(run, end, returned) if self.dithers else no
        )

    def holding(self, system: System, state: State, point: State) -> tuple[Array, ...]:
        """Return whether each condition holds at a state, whose working coordinates are `point`."""

        def apply(operation: Operation, values: list[Array]) -> list[Array]:
            if operation.name == "log" and (index := operation.inputs[0]) in system.units:
                # A species has a logarithm even where its density has underflowed.
                return [point[index] + jnp.log(system.units[index])]
            return operation.apply(values)

        inputs = system.definition.inputs(system.clock, system.dtype)
        if system.clock and system.definition.forcing.time:
            inputs = (system.clock.step.astype(inputs[0].dtype), *inputs[1:])
        values = self.program.interpret((*state, *system.cell.params, *inputs), jnp.asarray, apply)
        return tuple(each != 0 for each in values)


_of_texts = functools.lru_cache(maxsize=64)(Events.of)


def _traced(conditions: Mapping[str, StateFunction], definition: Definition, dtype: str) -> Program:
    """Return the program of these conditions. Its time is the step, which runs on past a period."""
    observables, forcing = definition.observables, definition.forcing

    def values(state: Sequence[Array], given: Mapping[str, Array]) -> list[Array]:
        # A formula counts the steps as a model file does. All else is given what the rule is.
        named, step = dict(given), {}
        if forcing.time and forcing.period:
            step = {forcing.time: given[forcing.time]}
            named[forcing.time] %= forcing.period
        if observables:
            found = (jnp.asarray(x, dtype) for x in observables.function(state, named))
            named |= zip(observables.names, found, strict=True)
        return [x(state, named | step if x.is_formula else named) for x in conditions.values()]

    return program_of(values, definition, dtype)


def _check_thresholds(conditions: Mapping[str, StateFunction], definition: Definition) -> None:
    """Refuse a number that float32 would take for 0, which no population ever falls below."""
    least = np.finfo(np.float32).tiny
    for name, condition in conditions.items():
        for value in _traced({name: condition}, definition, "float64").constants.values():
            if np.ndim(value) == 0 and 0 < abs(value) < least:
                raise InvalidValueError(
                    f"The event {name!r} has the number {float(value):g}, which float32 rounds to "
                    "0. Use float64, or compare a logarithm, as in `log(y) < -115`."
                )


class _Tally(NamedTuple):
    """One event so far. Flags and counts are floats, which a loop need not convert.

    Attributes:
        waiting: 1 until it has held, and then 0.
        waited: The steps that were taken while it was waiting.
        rests: 1 if it did not hold at the last state, or else 0.
        onsets: How often it has set in during this section of the run.
    """

    waiting: Array
    waited: Array
    rests: Array
    onsets: Array

    def after(self, holds: Array) -> "_Tally":
        """Return it one step later."""
        return _Tally(
            jnp.where(holds, 0, self.waiting),
            self.waited + self.waiting,
            jnp.where(holds, 0, jnp.ones_like(self.rests)),
            self.onsets + jnp.where(holds, self.rests, 0),
        )


class _Seen(NamedTuple):
    """The orbit and its events so far.

    Attributes:
        alive: 1 until the orbit has failed, and then 0.
        lived: The steps that were taken while it was alive, and so the step of any failure.
        last: Where the last of those began, if the map has species in growth-rate form.
    """

    alive: Array
    lived: Array
    last: State
    tallies: tuple[_Tally, ...]


@dataclasses.dataclass(frozen=True)
class _Watcher:
    """The observer of the events on one run. It tests every state for a failure.

    Its totals are the onsets of each event after the transient.
    """

    events: Events
    run: Run

    def init(self, system: System, point: State) -> tuple[_Seen, _Onsets]:
        # The start is taken as it was given, which the way through its logarithm would round.
        holding = self.events.holding(system, system.wrap(system.cell.start), point)
        zero, waiting = system.zero, [(~each).astype(system.dtype) for each in holding]
        tallies = tuple(_Tally(each, zero, each, zero) for each in waiting)
        alive = self.run.orbit.alive.astype(system.dtype)
        return _Seen(alive, zero, point if system.units else (), tallies), (zero,) * len(tallies)

    def update(self, seen: _Seen, step: Step) -> _Seen:
        system, point = step.end
        holding = self.events.holding(system, _signed_state(system, point), point)
        return _Seen(
            jnp.where(is_sound(system, point), seen.alive, 0),
            seen.lived + seen.alive,
            seen.last and choose(seen.alive > 0, step.point, seen.last),
            tuple(map(_Tally.after, seen.tallies, holding)),
        )

    def after_section(self, seen: _Seen, totals: _Onsets, number: Array) -> tuple[_Seen, _Onsets]:
        counted = (jnp.where(number == ALIGNING, 0, each.onsets) for each in seen.tallies)
        afresh = (each._replace(onsets=jnp.zeros_like(each.onsets)) for each in seen.tallies)
        return seen._replace(tallies=tuple(afresh)), tuple(map(jnp.add, totals, counted))

    def result(self, seen: _Seen, totals: _Onsets, system: System) -> dict[str, Array]:
        # A tally runs on after a failure, but what it notes then does not count.
        firsts = [
            jnp.where((each.waiting == 0) & (each.waited <= seen.lived), each.waited, jnp.nan)
            for each in seen.tallies
        ]
        if system.units:
            at_failure = (seen.alive == 0) & (seen.lived > 0)
            firsts = [
                jnp.where(at_failure & ~(x < seen.lived), jnp.where(holds, seen.lived, jnp.nan), x)
                for x, holds in zip(firsts, self._holding_at_failure(seen, system), strict=True)
            ]
        steps, results = jnp.asarray(self.run.counts.averaged).astype(system.dtype), {}
        for name, first, onsets in zip(self.events.texts, firsts, totals, strict=True):
            results[f"first_{name}"] = first
            results[f"rate_{name}"] = jnp.where(seen.alive > 0, onsets / steps, jnp.nan)
        return results

    def _holding_at_failure(self, seen: _Seen, system: System) -> tuple[Array, ...]:
        """Return the conditions at the failed state, where a species may have no logarithm.

        One that has turned negative or has overflowed is taken from the rule as it was written.
        """
        clock, index = self.run.orbit.clock, jnp.maximum(seen.lived.astype(jnp.int32) - 1, 0)
        before = system.at(clock and Clock.at(index, clock.seed))
        point, radius = before.step(seen.last), math.log(escape_radius(system.zero))
        plain = system.definition.advance(system.state(seen.last), system.cell.params, before.clock)
        state = tuple(
            jnp.where(point[at] < radius, x, plain[at]) if at in system.units else x
            for at, x in enumerate(_signed_state(system, point))
        )
        return self.events.holding(
            system.at(before.clock and before.clock.advanced()), state, point
        )


def _signed_state(system: System, point: State) -> State:
    """Return the state. A species too rare for a float has the least one, as it is not 0."""
    state, least = list(system.state(point)), jnp.finfo(system.dtype).tiny
    for index, unit in system.units.items():
        is_lost = (state[index] == 0) & (point[index] > -jnp.inf)
        state[index] = jnp.where(is_lost, jnp.sign(unit) * least, state[index])
    return tuple(state)


def _is_false_cycle(run: Run, end: Orbit, returned: Array) -> Array:
    """Return whether the orbit has `returned` exactly to a cycle along which a tangent grows."""
    system, start = run.system, TangentOrbit.along(run.system, end)
    # Only its growth is wanted, so it need go no further than it takes to show that.
    count = QUANTUM + run.counts.part

    def growth() -> Array:
        grown = carry_tangent(system, run.loop, start, count, None, False, end.point, run.one_sided)
        return grown[1].log2_scale.astype(system.dtype) * math.log(2)

    return attempts.is_false_cycle(end, returned, lax.cond(returned, growth, lambda: system.zero))
