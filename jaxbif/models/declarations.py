"""Check what a user declares about a map, and put it in the form that `Definition` keeps."""

import collections
import contextlib
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError, unknown_name
from jaxbif.models.arrays.layout import (
    MOST_DENSE,
    MOST_SEPARATE,
    MOST_STATES,
    REAL,
    Kind,
    Layout,
)
from jaxbif.models.definition import UNBOUNDED, Definition, Equilibrium, Interval
from jaxbif.models.evaluation import evaluate
from jaxbif.models.forcing.periodic import period_map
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


def read_layout(start: Any, names: Sequence[str]) -> Layout:
    """An argument is an array, or complex, if its start is."""
    kinds = []
    for name, value in zip(names, one_for_each(start, names), strict=True):
        value = _numbers(f"The start of {name}", value)
        if value.size == 0:
            raise InvalidValueError(f"The start of {name} is empty. Give it at least one value.")
        kinds.append(Kind(value.shape, "complex" if np.iscomplexobj(value) else "real"))
    layout = Layout(tuple(names), tuple(kinds))
    most = MOST_STATES if layout.is_lattice else MOST_DENSE
    if layout.size > most:
        advice = "" if layout.is_lattice else f" As one array it may have {MOST_STATES}."
        raise InvalidValueError(
            f"The rule has {layout.size} states; jaxbif takes at most {most}.{advice}"
        )
    counts = collections.Counter([*layout.state_names, *set(names) - set(layout.state_names)])
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InvalidValueError(
            f"{repeated[0]!r} names both a state and a part of another. Rename the state."
        )
    return layout


def _numbers(what: str, value: Any) -> Any:
    """As an array, real or complex."""
    if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(value)):
        return jnp.asarray(value)
    with contextlib.suppress(ValueError):
        if np.iscomplexobj(value):
            return np.asarray(value)
    return np.asarray(read_value(what, value))


def one_for_each(start: Any, names: Sequence[str]) -> list[Any]:
    """The value of each of `names`. If there is only one, a list or an array is all its own."""
    if isinstance(start, Mapping):
        values = [value for value in _by_state(start, names, "start") if value is not None]
    elif isinstance(start, list | tuple) or np.ndim(start) > 0:
        is_whole = len(names) == 1 and len(start) > 1 and not isinstance(start, tuple)
        values = [start] if is_whole else list(start)
    else:
        values = [start]
    if len(values) != len(names):
        raise InvalidValueError(
            f"start has {len(values)} value(s), but the rule's states are {', '.join(names)}. "
            "Give one start value for each, and put a `*` before the rule's parameters."
            f" {SEPARATE_ARGUMENTS}"
        )
    return values


def read_start(start: Any, layout: Layout) -> tuple[Any, ...]:
    """A real number for each state, from those or from a value for each of the rule's arguments."""
    names = layout.names
    if isinstance(start, Mapping):
        names = names if start.keys() <= set(names) else layout.state_names
    elif isinstance(start, list | tuple) or np.ndim(start) == 1:
        is_flat = len(start) == layout.size and all(np.ndim(x) == 0 for x in start)
        names = layout.state_names if is_flat else names
    values = by_state_name(dict(zip(names, one_for_each(start, names), strict=True)), layout)
    return tuple(read_value(f"The start of {name}", values[name]) for name in layout.state_names)


def by_state_name(values: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """With the value of each array or complex argument taken apart. A scalar fills an array."""
    parts: dict[str, Any] = {}
    kinds = {k: kind for k, kind in zip(layout.names, layout.kinds, strict=True) if kind != REAL}
    for name in kinds.keys() & values.keys():
        kind, value = kinds[name], _numbers(f"The start of {name}", values[name])
        if value.shape not in ((), kind.shape):
            raise InvalidValueError(f"{name} has the shape {kind.shape}, not {value.shape}.")
        if np.iscomplexobj(value) and kind.numbers != "complex":
            raise InvalidTypeError(f"{name} is real, since the model was made with a real start.")
        whole = (jnp if isinstance(value, Array) else np).broadcast_to(value, kind.shape)
        parts.update(zip(layout.parts[name], kind.to_reals(whole), strict=True))
    return parts | {name: value for name, value in values.items() if name not in kinds}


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
    if chosen and rule.layout.is_lattice:
        raise InvalidValueError(
            f"Arrays are iterated in logarithms only in a model of at most {MOST_SEPARATE} states. "
            "Leave out `growth`, and if need be write the rule for the logarithms."
        )
    chosen = [part for name in chosen for part in rule.layout.parts.get(name, [name])]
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
            given = formula if rule.layout.is_scalar else read_start(formula, rule.layout)
            point = np.atleast_1d(read_value(f"The equilibrium {name!r}", given))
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
            traced = TracedFunction(formula, 0, tuple(needs), rule.layout.kinds, source)
            traced.program(np.float64)
        result.append(Equilibrium(name, formula, tuple(needs), traced))
    return tuple(result)


def check_equilibria(definition: Definition, params: Sequence[Any]) -> None:
    """Refuse a formula that cannot be traced, or that the rule moves at these parameter values."""
    concrete = all(not isinstance(each, jax.core.Tracer) and np.ndim(each) == 0 for each in params)
    if not definition.equilibria:
        return
    definition = period_map(definition)
    if not concrete:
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
