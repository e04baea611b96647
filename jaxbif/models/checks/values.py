"""Hold a rule's trace against its function, along the orbits of some cells.

The orbits are those of the function itself, on ordinary numbers. Each is followed for as long as a
state keeps rising or declining, so that a distant threshold is met too.
"""

import dataclasses
import functools
import heapq
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.models.arrays.layout import Layout, split
from jaxbif.models.checks.cells import Cells, Row
from jaxbif.models.definition import Definition
from jaxbif.models.evaluation import evaluate
from jaxbif.models.program import Program
from jaxbif.models.python.plain import PlainFunction, Visit, as_argument
from jaxbif.models.rule import PlainStep, Rule

# Every orbit takes this many steps, and then as many again while a state rises or declines.
_FIRST_STEPS = 12
# A state rises or declines if its peaks change by this factor from one part to the next.
_NEW = 1.001
# What an orbit's next stretch is for, with the most urgent first.
_START, _BEGINNING, _RISE, _DECLINE = range(4)
# Beyond this an orbit has surely diverged, and products of its states begin to overflow. A
# state below its reciprocal has surely died out.
_LARGEST = 1e30
# A forced rule is also tried at this many later times, evenly spaced in their logarithm.
_LATE_TIMES = 6
# No later time than this is tried, since Python takes long over such numbers as 3**n.
_LATEST = 2**17


@functools.lru_cache(maxsize=256)
def check_values(definition: Definition, cells: Cells) -> None:
    """Raise an error if a trace differs from the user's function in one of the cells."""
    rule, step = users_rule(definition.rule)
    rule.traced.check(along_orbits(definition, cells, step))
    check_formulas(definition, cells)


def check_formulas(definition: Definition, cells: Cells) -> None:
    """Raise an error if an equilibrium's trace differs from its function in one of the cells."""
    for equilibrium in definition.equilibria:
        if equilibrium.traced:
            equilibrium.traced.check(functools.partial(_at_parameters, cells, equilibrium.needs))


def users_rule(rule: Rule) -> tuple[Rule, PlainStep | None]:
    """Return the rule of the user's own function, and the step that is made of it, if any."""
    inner, step = getattr(rule.function, "made_from", (rule, None))
    return (inner, step) if step or inner is rule else users_rule(inner)


def _at_parameters(cells: Cells, names: Sequence[str], function: PlainFunction) -> None:
    for row in dict.fromkeys(cells.params):
        function(*(row[cells.names.index(name)] for name in names))


def along_orbits(definition: Definition, cells: Cells, step: PlainStep | None = None) -> Visit:
    """Return the visit that follows the cells' orbits. By default, a step is one call."""
    rule = users_rule(definition.rule)[0]

    def visit(function: PlainFunction) -> None:
        random = np.random.default_rng(0)
        orbits = [
            _Orbit(definition, rule, function, step, dict(zip(cells.names, x, strict=True)), random)
            for x in cells.params
        ]
        pairs = zip(orbits, cells.starts, strict=True)
        going = [orbit.stretches(start, cells.last_step) for orbit, start in pairs]
        # The budget of calls may end at any time, so the most urgent stretch is taken first.
        waiting = [(_START, place) for place in range(len(going))]
        while waiting:
            place = heapq.heappop(waiting)[1]
            if (urgency := next(going[place], None)) is not None:
                heapq.heappush(waiting, (urgency, place))

    return visit


class _Orbit:
    """The orbit of a user's function in one cell. A state is a list of the function's arguments."""

    def __init__(
        self,
        definition: Definition,
        rule: Rule,
        function: PlainFunction,
        step: PlainStep | None,
        params: Mapping[str, float],
        random: np.random.Generator,
    ) -> None:
        self._layout, self._forcing, self._random = rule.layout, definition.forcing, random
        self._function, self._step, self._params = function, step, params
        self._values = () if step else [params[name] for name in rule.param_names]
        self._is_scalar, self._is_forced = rule.layout.is_scalar, bool(self._forcing.names)
        self._lows = [max(low, -_LARGEST) for low, _ in definition.domain]
        self._highs = [min(high, _LARGEST) for _, high in definition.domain]
        pairs = enumerate(zip(definition.moduli, definition.origins, strict=True))
        self._angles = [(at, modulus, origin) for at, (modulus, origin) in pairs if modulus]

    def stretches(self, start: Row, last_step: int) -> Iterator[int]:
        """Follow the orbit stretch by stretch, and yield what each next stretch is for."""
        state = self._admitted(list(start))
        if not (state and (state := self._image(state, 0))):
            return
        taken, urgency = 1, _BEGINNING
        while taken <= last_step:
            yield urgency
            seen = []
            for index in range(taken, taken + max(_FIRST_STEPS, taken)):
                if not (state := self._image(state, index)):
                    return
                seen.append(state)
            if taken == 1 and self._forcing.time:
                last = min(self._forcing.period or last_step, _LATEST)
                for late in np.geomspace(1, max(last, 1), _LATE_TIMES + 1)[1:]:
                    self._image(state, round(late) - 1)
            taken, sizes = taken + len(seen), np.maximum(np.abs(seen), 1 / _LARGEST)
            # A trend must hold through three parts, which it seldom does by chance in chaos.
            peaks = sizes[: len(seen) // 3 * 3].reshape(3, -1, len(state)).max(axis=1)
            rises = (peaks[1:] > peaks[:-1] * _NEW).all(axis=0).any()
            if not (rises or (peaks[1:] * _NEW < peaks[:-1]).all(axis=0).any()):
                return
            urgency = _RISE if rises else _DECLINE

    def _image(self, state: list[float], index: int) -> list[float] | None:
        given = state if self._is_scalar else _arguments(self._layout, state)
        inputs = self._inputs(index) if self._is_forced else {}
        if self._step:
            image = self._step(self._function, given, {**self._params, **inputs})
        else:
            image = self._function(*given, *self._values, *inputs.values())
        if image is None:
            return None
        return self._admitted(list(image) if self._is_scalar else _reals(self._layout, image))

    def _inputs(self, index: int) -> dict[str, Any]:
        forcing, random = self._forcing, self._random
        inputs: dict[str, Any] = {}
        if forcing.time:
            inputs[forcing.time] = index % forcing.period if forcing.period else index
        for name, distribution, shape in forcing.noise:
            draw = random.normal if distribution == "normal" else random.uniform
            inputs[name] = draw(size=shape or None)
        return inputs

    def _admitted(self, state: list[float]) -> list[float] | None:
        """Return the state with its angles wrapped, or None if an orbit ends there."""
        for at, modulus, origin in self._angles:
            state[at] = (state[at] - origin) % modulus + origin
        is_inside = all(map(operator.le, self._lows, state))
        return state if is_inside and all(map(operator.le, state, self._highs)) else None


def _arguments(layout: Layout, state: Sequence[float]) -> list[Any]:
    return list(map(as_argument, split(layout.kinds, np.array(state))))


def _reals(layout: Layout, arguments: Sequence[Any]) -> list[float]:
    parts = (kind.to_reals(np.asarray(x)) for kind, x in zip(layout.kinds, arguments, strict=True))
    return list(itertools.chain.from_iterable(each.tolist() for each in parts))


def check_integers(definition: Definition, steps: int) -> None:
    """Raise an error if a whole number made from the time outgrows the 32 bits that float32 has."""
    forcing = definition.forcing
    if not forcing.time:
        return
    with jax.enable_x64(True):
        program = definition.rule.as_written(np.float64)
        time, last = len(program.arguments) - len(forcing.names), forcing.period or steps
        if not (slots := _integers_of_time_alone(program, time)):
            return
        operations = tuple(x for x in program.operations if set(x.outputs) <= set(slots))
        arguments = [np.zeros(each.shape) for each in program.arguments]
        arguments[time] = np.array(last - 1)
        part = dataclasses.replace(program, operations=operations, outputs=slots)
        largest = max(np.abs(each).max() for each in evaluate(part, *arguments))
    if largest > np.iinfo(np.int32).max:
        raise InvalidValueError(
            f"{definition.name} computes the whole number {largest} at {forcing.time} = "
            f"{last - 1}, which is too large for a scan in float32. Use float64 or fewer steps, or "
            f"take {forcing.time} modulo something before multiplying it."
        )


def _integers_of_time_alone(program: Program, time: int) -> tuple[int, ...]:
    known = {time, *program.constants}
    found: list[int] = []
    for operation in program.operations:
        if known.issuperset(operation.inputs) and operation.output_types[0].dtype == np.int64:
            known.update(operation.outputs)
            found += operation.outputs
    return tuple(found)
