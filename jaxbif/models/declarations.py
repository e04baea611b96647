"""Check what a user declares about a map, and put it in the form that `Definition` keeps."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError, unknown_name
from jaxbif.models.definition import UNBOUNDED, Definition, Equilibrium, Interval
from jaxbif.models.evaluation import evaluate
from jaxbif.models.program import trace
from jaxbif.models.python.messages import SEPARATE_ARGUMENTS, explain_failure
from jaxbif.models.python.tracing import TracedFunction, is_builtin
from jaxbif.models.rule import Rule


def read_value(what: str, value: Any) -> Any:
    """A parameter or start value: a float, or an array or tracer for use under JAX transforms."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        if isinstance(value, str | bytes) or value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InvalidTypeError(f"{what} must be a real number, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InvalidValueError(f"{what} must be finite, not {value!r}.")
    if isinstance(value, jax.Array):
        return value
    return float(array) if array.ndim == 0 else array


def read_start(start: Any, names: Sequence[str]) -> tuple[Any, ...]:
    if isinstance(start, Mapping):
        values = [value for value in _by_state(start, names, "start") if value is not None]
    elif isinstance(start, list | tuple) or np.ndim(start) > 0:
        values = list(start)
    else:
        values = [start]
    if len(values) != len(names):
        raise InvalidValueError(
            f"start has {len(values)} value(s), but the rule's states are {', '.join(names)}. "
            "Give one start value for each, and put a `*` before the rule's parameters."
            f" {SEPARATE_ARGUMENTS}"
        )
    return tuple(
        read_value(f"The start of {name}", value) for name, value in zip(names, values, strict=True)
    )


def _by_state(declared: Any, names: Sequence[str], what: str) -> list[Any]:
    """One entry per state, from a mapping by name or a sequence in order."""
    if declared is None:
        return [None] * len(names)
    if isinstance(declared, Mapping):
        for name in declared:
            if name not in names:
                raise unknown_name(f"state in {what}:", name, names)
        return [declared.get(name) for name in names]
    if isinstance(declared, list | tuple | np.ndarray) and len(declared) == len(names):
        return list(declared)
    raise InvalidTypeError(
        f"{what} must be a dict by state name, or have one entry for each of "
        f"{', '.join(names)}; got {declared!r}."
    )


def _read_interval(what: str, bounds: Any) -> Interval:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InvalidTypeError(f"{what} must be a pair (low, high), not {bounds!r}.") from None
    if not low < high:
        raise InvalidValueError(f"{what} needs low < high, not {bounds!r}.")
    return low, high


def read_domain(domain: Any, names: Sequence[str]) -> tuple[Interval, ...]:
    if isinstance(domain, str):
        if domain != "nonnegative":
            raise unknown_name("domain", domain, ["nonnegative"])
        return ((0.0, math.inf),) * len(names)
    return tuple(
        UNBOUNDED if bounds is None else _read_interval(f"The domain of {name}", bounds)
        for name, bounds in zip(names, _by_state(domain, names, "domain"), strict=True)
    )


def read_box(box: Any, names: Sequence[str]) -> tuple[Interval | None, ...]:
    intervals = tuple(
        None if bounds is None else _read_interval(f"The box of {name}", bounds)
        for name, bounds in zip(names, _by_state(box, names, "box"), strict=True)
    )
    if any(interval and not np.isfinite(interval).all() for interval in intervals):
        raise InvalidValueError(f"The box must have finite bounds, not {box!r}.")
    return intervals


def read_angles(
    angles: Any, names: Sequence[str]
) -> tuple[tuple[float | None, ...], tuple[float, ...]]:
    """The moduli and the origins. An angle is given by its modulus, or by its range."""
    moduli, origins = [], []
    for name, modulus in zip(names, _by_state(angles, names, "angles"), strict=True):
        origin = 0.0
        if isinstance(modulus, list | tuple):
            origin, end = _read_interval(f"The range of {name}", modulus)
            modulus = end - origin
        if modulus is not None:
            modulus = float(read_value(f"The modulus of {name}", modulus))
            if modulus <= 0:
                raise InvalidValueError(f"The modulus of {name} must be positive, not {modulus}.")
        moduli.append(modulus)
        origins.append(origin)
    return tuple(moduli), tuple(origins)


def read_growth(growth: Any, rule: Rule, moduli: Sequence[float | None]) -> tuple[int, ...]:
    """The indices of the states to iterate in logarithms."""
    if growth is False:
        return ()
    names = rule.state_names
    forms = rule.growth_forms(np.float64)
    if growth is None:
        return tuple(index for index in forms.evident if moduli[index] is None)
    chosen = names if growth is True else [growth] if isinstance(growth, str) else list(growth)
    for name in chosen:
        if name not in names:
            raise unknown_name("state in growth:", name, names)
        index = names.index(name)
        if index not in forms.possible or moduli[index] is not None:
            raise InvalidValueError(
                f"{name} cannot be iterated in logarithms. Its equation must read "
                f"{name} * (something positive), in scalar arithmetic, and it cannot be an angle."
            )
    return tuple(index for index, name in enumerate(names) if name in chosen)


def read_equilibria(equilibria: Any, rule: Rule) -> tuple[Equilibrium, ...]:
    param_names = rule.param_names
    if equilibria is None:
        return ()
    if not isinstance(equilibria, Mapping) or not all(isinstance(key, str) for key in equilibria):
        raise InvalidTypeError(
            "equilibria must map each name to a point or to a function of the parameters, "
            'as in {"origin": (0, 0), "prey_only": lambda K: (K, 0)}.'
        )
    result = []
    for name, formula in equilibria.items():
        if not callable(formula):
            point = np.atleast_1d(read_value(f"The equilibrium {name!r}", formula))
            result.append(Equilibrium(name, tuple(point.tolist()), ()))
            continue
        needs: list[str] = []
        for argument in inspect.signature(formula).parameters.values():
            if argument.kind is argument.VAR_KEYWORD:
                needs += [each for each in param_names if each not in needs]
            elif argument.name in param_names:
                needs.append(argument.name)
            elif argument.default is argument.empty:
                raise unknown_name(
                    f"parameter in equilibrium {name!r}:", argument.name, param_names
                )
        traced = None
        if not is_builtin(formula):
            source = f"The equilibrium {name!r}"
            traced = TracedFunction(formula, 0, tuple(needs), len(rule.state_names), source)
            traced.program(np.float64)
        result.append(Equilibrium(name, formula, tuple(needs), traced))
    return tuple(result)


def check_equilibria(definition: Definition, params: Sequence[Any]) -> None:
    """Refuse a formula that cannot be traced, or that the rule moves at these parameter values."""
    concrete = all(not isinstance(each, jax.core.Tracer) and np.ndim(each) == 0 for each in params)
    if not definition.equilibria or not concrete:
        return

    def points_and_gaps(*params: Array) -> list[Array]:
        results: list[Array] = []
        for equilibrium in definition.equilibria:
            try:
                point = definition.equilibrium_state(equilibrium, params, np.float64)
            except JaxbifError:
                raise
            except Exception as error:
                raise explain_failure(error, f"The equilibrium {equilibrium.name!r}") from error
            results += [*point, *definition.difference(definition.advance(point, params), point)]
        return results

    program = trace(points_and_gaps, len(params), np.float64)
    if not program.is_closed:
        return
    found = np.reshape(evaluate(program, *params), (-1, 2, definition.size))
    for equilibrium, (point, gap) in zip(definition.equilibria, found, strict=True):
        if np.abs(gap).max() > 1e-6 * np.abs(point).max() + 1e-12:
            raise InvalidValueError(
                f"The equilibrium {equilibrium.name!r} is not a fixed point at the model's "
                f"parameter values: the rule takes {point.tolist()} to {(point + gap).tolist()}. "
                "Correct its formula, or leave it out and jaxbif will search for fixed points."
            )
