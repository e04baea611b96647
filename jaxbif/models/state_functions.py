"""Functions of the state that a user gives beside a rule: definitions, and events' conditions.

Each is a formula, read as in a model file, or a Python function, traced as a rule is. It may use
the parameters, the time, the noise and the model's definitions by name.
"""

import dataclasses
import functools
import graphlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, warn
from jaxbif.formulas.dependencies import names_needed
from jaxbif.formulas.evaluation import StepIndex, as_real, evaluate, evaluate_all
from jaxbif.formulas.findings import Findings, Place, Scalar, Source
from jaxbif.formulas.syntax import Formula, Indexed, names_in, walk
from jaxbif.models.arrays.layout import REAL, Kind, Layout, split
from jaxbif.models.definition import Definition, Observables
from jaxbif.models.fingerprint import digest_of
from jaxbif.models.forcing.inputs import UNFORCED
from jaxbif.models.lowering import kinds_by_name, values_by_name
from jaxbif.models.program import Program, trace
from jaxbif.models.python import arrays
from jaxbif.models.python.tracing import TracedFunction
from jaxbif.models.rule import Rule

# By this keyword an observer is given a step's weight, unless the model uses the name itself.
STEP_WEIGHT = "weight"
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

# Formulas as text, or functions of the state, by name.
Formulas = Mapping[str, str | Callable[..., object]]


@dataclasses.dataclass(frozen=True)
class StateFunction:
    """One number, or one truth value, for each state of a map.

    Attributes:
        body: The formula, or the traced function.
        needs: The names that it uses, other than those of the states.
        layout: The rule's arguments, in which a function takes the states.
        time: The name of the time, if the map has one.
        time_scale: The time at the start, and the name of a step's length, if any.
        constants: The ties and a model file's definitions of parameters alone that it needs.
    """

    body: Formula | TracedFunction
    needs: tuple[str, ...]
    layout: Layout
    time: str | None
    time_scale: tuple[int, str | None]
    constants: Mapping[str, Formula]

    @classmethod
    def read(
        cls, given: object, source: str, rule: Rule, definitions: Iterable[str], is_condition: bool
    ) -> "StateFunction":
        """Check a formula or a function. An error names it by `source`."""
        offered, layout, time = names_offered(rule, definitions), rule.layout, rule.forcing.time
        constants, used = _constant_definitions(rule), set[str]()
        first, step = getattr(rule.function, "time_scale", (0, None))
        if time and step:
            # The time of a discretised equation is no whole number.
            offered[time] = REAL
            used = {step, *names_needed([constants[step]] if step in constants else [], constants)}
        body: Formula | TracedFunction
        if isinstance(given, str):
            body = _parse(given, source, rule, offered, constants, is_condition)
            used |= names_needed([body], constants)
            needs = tuple(name for name in offered if name in used)
        elif callable(given):
            needs = read_keywords(given, source, layout.names, offered)
            kinds = (*layout.kinds, *(offered[name] for name in needs))
            traced = _Condition if is_condition else _Number
            body = traced(given, len(layout.names), needs, (REAL,), source, kinds)
        else:
            raise InvalidTypeError(
                f"{source} must be a formula in quotes or a function of the state, not {given!r}."
            )
        constants = {name: each for name, each in constants.items() if name in used}
        return cls(body, needs, layout, time, (first, step), constants)

    @property
    def is_formula(self) -> bool:
        return isinstance(self.body, Formula)

    def __call__(self, state: Sequence[Array], values: Mapping[str, Array]) -> Array:
        """Return its value as a float. The time among the `values` is the index of the step."""
        dtype, body = state[0].dtype, self.body
        known: dict[str, Any] = evaluate_all(self.constants, values, jnp)
        if self.time and self.time in self.needs:
            first, step = self.time_scale
            index = values[self.time] + first
            whole = StepIndex(index, dtype) if self.is_formula else index
            known[self.time] = index.astype(dtype) * known[step] if step else whole
        if isinstance(body, TracedFunction):
            arguments = (*as_arguments(self.layout, state), *map(known.get, self.needs))
            return jnp.asarray(body.program(dtype)(*arguments)[0], dtype)
        for name in set(names_in(body.tree)).intersection(self.layout.state_names):
            at = self.layout.state_names.index(name)
            known[name] = state[0][at] if state[0].ndim else state[at]
        return jnp.asarray(as_real(evaluate(body, known, jnp)), dtype)


def names_offered(rule: Rule, definitions: Iterable[str]) -> dict[str, Kind]:
    """Return what a function of the state may ask for by name, with the kind of each."""
    inputs = dict(zip(rule.forcing.names, rule.forcing.kinds, strict=True))
    return kinds_by_name(rule) | inputs | dict.fromkeys(definitions, REAL)


def as_arguments(layout: Layout, state: Sequence[Array]) -> list[Array]:
    """Return the states as the rule takes them, from scalars or from a lattice's one vector."""
    return split(layout.kinds, state[0]) if state[0].ndim else layout.from_scalars(state)


def read_keywords(
    function: Callable[..., Any],
    source: str,
    states: Sequence[str],
    offered: Mapping[str, Kind],
    takes_sums: bool = False,
) -> tuple[str, ...]:
    """Check the arguments of a function of the state, and return those that it takes by name."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        raise InvalidTypeError(f"{source} has no signature. Wrap it in a lambda.") from None
    expected = [*["sums"] * takes_sums, *states]
    leading = [each for each in arguments if each.kind in _BY_POSITION][: len(expected)]
    takes_rest = any(each.kind is each.VAR_POSITIONAL for each in arguments)
    # A name that the model gives to something else shows that an argument is missing or misplaced.
    known = {*states, *offered} - {STEP_WEIGHT}
    pairs = list(zip(leading, expected, strict=False))[takes_sums:]
    if (len(leading) < len(expected) and not takes_rest) or any(
        each.name in known and each.name != name for each, name in pairs
    ):
        raise InvalidTypeError(
            f"{source} must take ({', '.join(expected):.200}) by position, and then any parameters "
            f"by name. It takes ({', '.join(each.name for each in arguments):.200})."
        )
    keywords = []
    for each in arguments[len(leading) :]:
        if each.kind is each.VAR_KEYWORD:
            return tuple(offered)
        if each.name in offered and each.kind is not each.VAR_POSITIONAL:
            keywords.append(each.name)
        elif each.default is each.empty and each.kind is not each.VAR_POSITIONAL:
            raise InvalidValueError(
                f"{source} takes ({', '.join(expected):.200}) by position and the rest by name. "
                f"{unknown_name('argument', each.name, offered)}"
            )
    return tuple(keywords)


class _Number(TracedFunction):
    """A user's function that returns one real number."""

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), *super().__reduce__()[1:]

    def _call(self, function: Callable[..., object], arguments: Sequence[object]) -> object:
        return (super()._call(function, arguments),)

    def _checked(self, result: object, dtype: np.dtype) -> tuple[Array, ...]:
        return (self._scalar(result).astype(dtype),)

    def _scalar(self, results: Any) -> Array:
        (result,) = results
        value = arrays.to_jax(result)
        if isinstance(value, Array | np.ndarray) and value.shape:
            raise InvalidValueError(
                f"{self.source} returns an array of shape {value.shape}, not one value. Take an "
                "element of it, or its sum, max, any or all."
            )
        if not isinstance(value, Array | np.ndarray | np.number | np.bool_ | int | float):
            raise InvalidTypeError(f"{self.source} must return one value, not {result!r:.60}.")
        if jnp.iscomplexobj(value):
            raise InvalidTypeError(f"{self.source} returns a complex number. Take its abs or real.")
        return jnp.asarray(value)


class _Condition(_Number):
    """A user's function that returns one truth value."""

    def _checked(self, result: object, dtype: np.dtype) -> tuple[Array, ...]:
        if (value := self._scalar(result)).dtype != bool:
            raise InvalidTypeError(
                f"{self.source} returns a number, not a truth value. Compare it with something, "
                "as in `x < 1e-6`."
            )
        return (value,)


def _constant_definitions(rule: Rule) -> dict[str, Formula]:
    """Return the rule's ties and its model file's definitions that use parameters alone."""
    constants: dict[str, Formula] = {}
    for name, formula in getattr(rule.function, "formulas", {}).items():
        if {*rule.param_names, *constants}.issuperset(names_in(formula.tree)):
            constants[name] = formula
    return constants


def _parse(
    text: str,
    source: str,
    rule: Rule,
    offered: Mapping[str, Kind],
    constants: Iterable[str],
    is_condition: bool,
) -> Formula:
    # Most programs have no formula, and need not wait for the parser to be imported.
    from jaxbif.formulas.parser import parse
    from jaxbif.formulas.scope import Scope

    scalars = [name for name, kind in offered.items() if not kind.shape]
    varying = {*rule.state_names, *scalars} - {*rule.param_names, rule.forcing.time}
    names = [*rule.state_names, *scalars, *constants]
    scope = Scope(names, rule.state_names, varying=varying, time=rule.forcing.time)
    findings = Findings()
    with findings.collecting():
        typed = Scalar(text, Place(Source(text, source), 0))
        formula = parse(typed, scope, findings, condition=is_condition)
    findings.raise_errors()
    for node in walk(formula.tree):
        if isinstance(node, Indexed) and node.offset != 0:
            raise node.place.error(f"Only the present value of {node.name} can be used here.")
    for note in findings.notes:
        warn(note)
    return formula


def check_names(argument: str, given: object, example: str) -> None:
    """Refuse an argument that is no mapping, or has a key that cannot name a variable."""
    if not isinstance(given, Mapping):
        raise InvalidTypeError(
            f"{argument} must map names to formulas or functions, as in {argument}={example}, "
            f"not be {given!r}."
        )
    for name in given:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InvalidValueError(
                f"{argument} has the name {name!r}. Use letters, digits and underscores, as in a "
                "Python name."
            )


def program_of(
    function: Callable[[Sequence[Array], Mapping[str, Array]], Sequence[Any]],
    definition: Definition,
    dtype: DTypeLike,
) -> Program:
    """Trace a function of the state and of values by name.

    The program takes the entries of the state, then the parameters, and then a forcing's inputs.
    """
    rule, size = definition.rule, definition.size
    entries = [Kind((size,))] if definition.is_lattice else [REAL] * size
    count = len(entries) + len(rule.param_names)

    def flat(*given: Array) -> Sequence[Any]:
        values = values_by_name(rule, given[len(entries) : count], dtype)
        values |= zip(rule.forcing.names, given[count:], strict=True)
        return function(given[: len(entries)], values)

    kinds = (*entries, *rule.param_kinds, *rule.forcing.kinds)
    with jax.enable_x64(np.dtype(dtype) == np.float64), jax.numpy_dtype_promotion("standard"):
        return trace(flat, 0, dtype, [each.abstract(dtype) for each in kinds])


@functools.lru_cache(maxsize=64)
def definitions_program(definition: Definition, dtype: str) -> Program:
    """Return the program of a model's definitions, with the arguments that `program_of` lists."""
    assert definition.observables is not None
    return program_of(definition.observables.function, definition, dtype)


@dataclasses.dataclass(frozen=True)
class _Definitions:
    """Each of the `functions` comes after those that it uses. `names` has the user's order."""

    functions: Mapping[str, StateFunction]
    names: tuple[str, ...]

    def __call__(self, state: Sequence[Array], values: Mapping[str, Array]) -> list[Array]:
        known = dict(values)
        for name, function in self.functions.items():
            known[name] = function(state, known)
        return [known[name] for name in self.names]


def read_definitions(given: Formulas | None, definition: Definition) -> Observables | None:
    """Check the argument `definitions` of `Model`. They may use each other, in any order."""
    if given is not None:
        check_names("definitions", given, '{"N": "x + y"}')
    if not given:
        return None
    rule, functions = definition.rule, {}
    taken = {*rule.layout.names, *rule.state_names, *names_offered(rule, ())}
    for name, each in given.items():
        if name in taken:
            raise InvalidValueError(
                f"The definition {name!r} has the name of a state, a parameter, the time or a "
                "noise. Rename it."
            )
        # A function's `**values` is given no definitions, or each would depend on all the others.
        others = [x for x in given if isinstance(each, str) or x in _arguments_of(each)]
        functions[name] = StateFunction.read(each, f"The definition {name!r}", rule, others, False)
    uses = {name: [x for x in each.needs if x in given] for name, each in functions.items()}
    try:
        ordered = {x: functions[x] for x in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InvalidValueError(
            f"{cycle[0]} is defined in terms of itself: {' uses '.join(cycle)}."
        ) from None
    function = _Definitions(ordered, tuple(given))
    digest, _ = digest_of([program_of(function, definition, np.float64)], function.names)
    is_forced = any(name in each.needs for each in ordered.values() for name in rule.forcing.names)
    return Observables(function.names, digest, rule.forcing if is_forced else UNFORCED, function)


def _arguments_of(function: Any) -> Iterable[str]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
