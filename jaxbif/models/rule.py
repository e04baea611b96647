"""The user's function: its signature, its one trial run, and what to say when that fails."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError
from jaxbif.models.growth import GrowthForms, find_growth_forms, logarithmic_program
from jaxbif.models.program import Program, trace

_EXAMPLE = "as in `def henon(x, y, *, a=1.4, b=0.3)`"


def read_signature(function: Any, start: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The state names, and each parameter's default (None where it has none)."""
    if not callable(function):
        raise InvalidTypeError(f"The rule must be a function, {_EXAMPLE}, not {function!r}.")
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
        elif has_default:
            raise InvalidTypeError(
                f"{argument.name!r} has a default, so it looks like a parameter, but it is "
                f"positional like a state. Put a `*` before the parameters, {_EXAMPLE}."
            )
        else:
            states.append(argument.name)
    if not states:
        raise InvalidTypeError(f"The rule needs the state as positional arguments, {_EXAMPLE}.")
    return tuple(states), defaults


def as_scalars(result: Any, size: int, dtype: Any, source: str) -> tuple[Array, ...]:
    """What a user's function returned, as `size` real scalars of `dtype`."""
    if result is None:
        raise InvalidTypeError(f"{source} returned None. Add a `return` with one value per state.")
    if isinstance(result, list | tuple):
        values = list(result)
    elif isinstance(result, Mapping | str | set):
        raise InvalidTypeError(f"{source} returned a {type(result).__name__}. Return a tuple.")
    else:
        values = [result] if jnp.ndim(result) == 0 else list(result)
    if len(values) != size:
        raise InvalidValueError(
            f"{source} returned {len(values)} value(s) for {size} state variable(s). "
            "Return one value for each state, in the order of the rule's positional arguments."
        )
    scalars = [jnp.asarray(value) for value in values]
    for position, scalar in enumerate(scalars, start=1):
        if scalar.shape != ():
            raise InvalidValueError(
                f"{source} returned an array of shape {scalar.shape} as value {position}. "
                "Each state is one scalar."
            )
        if jnp.iscomplexobj(scalar):
            raise InvalidTypeError(
                f"{source} returned a complex number as value {position}. "
                "Make the real and imaginary parts two state variables."
            )
    return tuple(scalar.astype(dtype) for scalar in scalars)


def explain_failure(error: Exception, source: str) -> JaxbifError:
    """Turn an exception from tracing a user's function into one that names the fix."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        fix = (
            "branches on a state or parameter with Python's `if`, `and`, `or`, `min` or `max`. "
            "Use `jax.numpy.where(condition, a, b)`, `jnp.minimum` or `jnp.maximum`."
        )
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        fix = (
            "passes a state or parameter to NumPy. Use `jax.numpy` instead: "
            "`import jax.numpy as jnp`, then `jnp.exp` in place of `numpy.exp`."
        )
    elif isinstance(error, jax.errors.TracerIntegerConversionError) or "scalar index" in str(error):
        fix = (
            "uses a state or parameter as a count or an index. Parameters are real numbers; "
            "make a count a constant outside the function."
        )
    elif isinstance(error, jax.errors.ConcretizationTypeError):
        fix = (
            "passes a state or parameter to `math`, `float` or `int`. Use `jax.numpy` instead: "
            "`import jax.numpy as jnp`, then `jnp.exp` in place of `math.exp`."
        )
    else:
        fix = f"failed when it was tried: {type(error).__name__}: {error}"
        if "xor" in str(error):
            fix += " Write a power as `x**2`; in Python `^` is not a power."
    return InvalidTypeError(f"{source} {fix}")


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
        self._programs: dict[Any, Program] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Rule, (self.function, self.state_names, self.param_names)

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
        size = len(self.state_names)
        source = f"The rule {getattr(self.function, '__name__', 'given')!r}"

        def call(*arguments: Array) -> tuple[Array, ...]:
            params = dict(zip(self.param_names, arguments[size:], strict=True))
            return as_scalars(self.function(*arguments[:size], **params), size, dtype, source)

        try:
            return trace(call, self._arity, dtype)
        except JaxbifError:
            raise
        except Exception as error:
            raise explain_failure(error, source) from error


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
