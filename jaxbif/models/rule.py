"""The user's function: its signature, and its traced programs."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError
from jaxbif.models.growth import GrowthForms, find_growth_forms, logarithmic_program
from jaxbif.models.program import Program, trace
from jaxbif.models.python.messages import EXAMPLE, SEPARATE_ARGUMENTS
from jaxbif.models.python.tracing import TracedFunction


def read_signature(function: Any, start: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The state names, and each parameter's default (None where it has none)."""
    if not callable(function):
        raise InvalidTypeError(f"The rule must be a function, {EXAMPLE}, not {function!r}.")
    states: list[str] = []
    defaults: dict[str, Any] = {}
    for argument in inspect.signature(function).parameters.values():
        has_default = argument.default is not argument.empty
        if argument.kind is argument.KEYWORD_ONLY:
            defaults[argument.name] = argument.default if has_default else None
        elif argument.kind is argument.VAR_POSITIONAL:
            if isinstance(start, Mapping):
                states += [name for name in start if name not in states]
            else:
                count = np.size(start) - len(states)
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
    """A user's function with its argument names. It is traced once for each precision."""

    def __init__(
        self,
        function: Callable[..., Any],
        state_names: tuple[str, ...],
        param_names: tuple[str, ...],
    ) -> None:
        self.function = function
        self.state_names = state_names
        self.param_names = param_names
        size, name = len(state_names), getattr(function, "__name__", "given")
        self._traced = TracedFunction(function, size, param_names, size, f"The rule {name!r}")
        self._programs: dict[Any, Program] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}

    def __deepcopy__(self, _: Any) -> "Rule":
        return self

    @property
    def _arity(self) -> int:
        return len(self.state_names) + len(self.param_names)

    def program(self, dtype: Any, growth: Sequence[int] = ()) -> Program:
        """The traced rule; with `growth`, in the form that `logarithmic_program` describes."""
        key = (np.dtype(dtype), jax.dtypes.canonicalize_dtype(float), tuple(growth))
        if key not in self._programs:
            size = len(self.state_names)
            self._programs[key] = (
                logarithmic_program(self.program(dtype), growth, size, self._arity, dtype)
                if growth
                else self._trace(dtype)
            )
        return self._programs[key]

    def growth_forms(self, dtype: Any) -> GrowthForms:
        return find_growth_forms(self.program(dtype), len(self.state_names), self._arity, dtype)

    def _trace(self, dtype: Any) -> Program:
        return self._traced.program(dtype)


@functools.lru_cache(maxsize=64)
def holding(rule: Rule, held: tuple[tuple[int, float], ...]) -> Rule:
    """The rule with a constant in place of each of these parameters, given by position."""
    return _HeldRule(rule, held) if held else rule


class _HeldRule(Rule):
    def __init__(self, rule: Rule, held: tuple[tuple[int, float], ...]) -> None:
        super().__init__(rule.function, rule.state_names, rule.param_names)
        self._rule, self._held = rule, held

    def __reduce__(self) -> tuple[Any, ...]:
        return holding, (self._rule, self._held)

    def _trace(self, dtype: Any) -> Program:
        program, size = self._rule.program(dtype), len(self.state_names)
        constants = {size + at: np.asarray(value, dtype) for at, value in self._held}

        def call(*arguments: Array) -> list[Array]:
            return program(*(constants.get(slot, each) for slot, each in enumerate(arguments)))

        return trace(call, self._arity, dtype)
