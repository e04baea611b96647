"""A rule is the user's function. This module reads its signature and keeps its traced programs."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxbif.errors import InvalidTypeError
from jaxbif.models.arrays.elements import by_elements
from jaxbif.models.arrays.layout import REAL, Kind, Layout, split
from jaxbif.models.checks.cells import Cells, Varied
from jaxbif.models.forcing.inputs import UNFORCED, Forcing
from jaxbif.models.program import Program, trace
from jaxbif.models.python.messages import EXAMPLE, SEPARATE_ARGUMENTS
from jaxbif.models.python.plain import PlainFunction
from jaxbif.models.python.tracing import TracedFunction
from jaxbif.models.structure.growth import GrowthForms, find_growth_forms, logarithmic_program

# It makes one step of a map from calls of a user's function on ordinary numbers. It takes that
# function, the state's arguments and all other values by name, and gives None if a call does.
PlainStep = Callable[[PlainFunction, list[Any], Mapping[str, Any]], Sequence[Any] | None]


class Flow(Protocol):
    """The differential equation behind a stroboscopic map, which can be tested with NumPy."""

    def periods(self, params: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """Return the period of the forcing at each point of the parameters."""

    def derivatives(
        self, params: Mapping[str, np.ndarray], states: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        """Return dx/dt at each row of `states`."""

    def check_period(
        self, name: str, params: Mapping[str, ArrayLike], start: Sequence[ArrayLike], varied: Varied
    ) -> None:
        """Raise an error if the equation of the model `name` does not repeat with its period."""

    def reparametrised(self, old_params: Callable[..., Mapping[str, np.ndarray]]) -> "Flow":
        """Return the flow in terms of new parameters, from which `old_params` gives these."""


def read_signature(function: object, start: Any) -> tuple[tuple[str, ...], dict[str, object]]:
    """Return the names of the positional arguments, and each parameter's default or None.

    A function of `*x` gets as many positional arguments as `start` has values.
    """
    if not callable(function):
        raise InvalidTypeError(f"The rule must be a function, {EXAMPLE}, not {function!r}.")
    states: list[str] = []
    defaults: dict[str, object] = {}
    for argument in inspect.signature(function).parameters.values():
        has_default = argument.default is not argument.empty
        if argument.kind is argument.KEYWORD_ONLY:
            defaults[argument.name] = argument.default if has_default else None
        elif argument.kind is argument.VAR_POSITIONAL:
            if isinstance(start, Mapping):
                states += [name for name in start if name not in states]
            else:
                given = len(start) if isinstance(start, list | tuple) else np.size(start)
                count = given - len(states)
                states += [f"{argument.name}{index}" for index in range(count)]
        elif argument.kind is argument.VAR_KEYWORD:
            continue
        elif has_default and isinstance(argument.default, list | tuple | dict | np.ndarray):
            raise InvalidTypeError(f"{argument.name!r} holds several values. {SEPARATE_ARGUMENTS}")
        elif has_default:
            raise InvalidTypeError(
                f"{argument.name!r} has a default, so it looks like a parameter, but it is "
                f"positional like a state. Put a `*` before the parameters, {EXAMPLE}."
            )
        else:
            states.append(argument.name)
    if not states:
        raise InvalidTypeError(f"The rule needs the state as positional arguments, {EXAMPLE}.")
    return tuple(states), defaults


class Rule:
    """A user's function with the names of its arguments, and the programs traced from it.

    Each program takes the state, the parameters, and then the inputs of the `forcing`. The programs
    differ in how they hold the state, and each is traced once for each precision.

    A function that jaxbif has made from a user's has the attribute `made_from`, which holds the
    `Rule` of that one, and a `PlainStep` or None if a step is just one call of it.

    `array_params` gives the kind of each parameter that is an array. Every program takes it whole.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        layout: Layout,
        param_names: tuple[str, ...],
        forcing: Forcing = UNFORCED,
        array_params: Mapping[str, Kind] | None = None,
    ) -> None:
        self.function, self.layout, self.forcing = function, layout, forcing
        self.state_names, self.param_names = layout.state_names, param_names
        self.array_params = dict(array_params or {})
        self.param_kinds = self.kinds_of(param_names)
        self.traced = TracedFunction(
            function,
            len(layout.names),
            (*param_names, *forcing.names),
            layout.kinds,
            f"The rule {getattr(function, '__name__', 'given')!r}",
            (*layout.kinds, *self.param_kinds, *forcing.kinds),
        )
        # The values that its model was made with, at which it is checked if others are traced.
        self.first_cell: Cells | None = None
        self.first_arrays: Mapping[str, ArrayLike] = {}
        self._programs: dict[Hashable, Program] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_programs": {}}

    def __deepcopy__(self, _: object) -> "Rule":
        return self

    @property
    def arity(self) -> int:
        """The number of states and parameters together."""
        return len(self.state_names) + len(self.param_names)

    @property
    def is_lattice(self) -> bool:
        return self.layout.is_lattice

    @property
    def flow(self) -> Flow | None:
        """The differential equation that the rule integrates, if it is a stroboscopic map."""
        return getattr(self.function, "flow", None)

    def kinds_of(self, names: Sequence[str]) -> tuple[Kind, ...]:
        """Return the kind of each of these parameters."""
        return tuple(self.array_params.get(name, REAL) for name in names)

    def program(self, dtype: DTypeLike, growth: Sequence[int] = ()) -> Program:
        """Return the program that takes and gives one real scalar for each state.

        With `growth`, it gives the growth rates of those states, as `logarithmic_program` says.
        """
        if not growth:
            return self._cached((), dtype, self._trace)
        size, plain = len(self.state_names), self.program(dtype)
        make = functools.partial(logarithmic_program, plain, growth, size)
        return self._cached(tuple(growth), dtype, make)

    def as_written(self, dtype: DTypeLike) -> Program:
        """Return the program that takes each array or complex state as one argument."""
        return self._cached("as written", dtype, self.traced.program)

    def on_vector(self, dtype: DTypeLike) -> Program:
        """Return the program that takes and gives all the states as one real vector."""
        return self._cached("on a vector", dtype, self._trace_on_vector)

    def growth_forms(self, dtype: DTypeLike) -> GrowthForms:
        """Return the states that can be iterated in logarithms. A lattice has none."""
        if self.layout.is_lattice:
            return GrowthForms((), ())
        return find_growth_forms(self.program(dtype), len(self.state_names), dtype)

    def _cached(
        self, form: Hashable, dtype: DTypeLike, make: Callable[[DTypeLike], Program]
    ) -> Program:
        key = (np.dtype(dtype), jax.dtypes.canonicalize_dtype(float), form)
        if key not in self._programs:
            self._programs[key] = make(dtype)
        return self._programs[key]

    def _trace(self, dtype: DTypeLike) -> Program:
        written, layout, size = self.as_written(dtype), self.layout, len(self.state_names)
        if layout.is_scalar:
            return written

        def on_scalars(*given: Array) -> list[Array]:
            return layout.to_scalars(written(*layout.from_scalars(given[:size]), *given[size:]))

        others = written.arguments[len(layout.names) :]
        program = trace(on_scalars, size, dtype, others)
        if layout.is_lattice:
            return program
        return trace(lambda *given: by_elements(program, given), size, dtype, others)

    def _trace_on_vector(self, dtype: DTypeLike) -> Program:
        written, layout = self.as_written(dtype), self.layout

        def on_vector(vector: Array, *others: Array) -> list[Array]:
            return [layout.to_vector(written(*split(layout.kinds, vector), *others))]

        vector = jax.ShapeDtypeStruct((layout.size,), dtype)
        return trace(on_vector, 0, dtype, (vector, *written.arguments[len(layout.names) :]))


@functools.lru_cache(maxsize=64)
def with_constant_params(rule: Rule, held: tuple[tuple[int, float], ...]) -> Rule:
    """Return the rule with constants in place of some parameters, given as (position, value)."""
    return _RuleWithConstants(rule, held) if held else rule


class _RuleWithConstants(Rule):
    def __init__(self, rule: Rule, held: tuple[tuple[int, float], ...]) -> None:
        super().__init__(rule.function, rule.layout, rule.param_names, rule.forcing)
        self._rule, self._held, self.traced = rule, held, rule.traced

    def __reduce__(self) -> tuple[object, ...]:
        return with_constant_params, (self._rule, self._held)

    def _trace(self, dtype: DTypeLike) -> Program:
        program, size = self._rule.program(dtype), len(self.state_names)
        constants = {size + at: np.asarray(value, dtype) for at, value in self._held}

        def call(*arguments: Array) -> list[Array]:
            return program(*(constants.get(slot, each) for slot, each in enumerate(arguments)))

        return trace(call, 0, dtype, program.arguments)
