"""Check what a user declares about a map, and put it in the form that `Definition` keeps."""

import collections
import contextlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbif.concrete import require_concrete
from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError, unknown_name
from jaxbif.models.arrays.layout import (
    MOST_DENSE,
    MOST_SEPARATE,
    MOST_STATES,
    REAL,
    Kind,
    Layout,
)
from jaxbif.models.arrays.parameters import element_named, with_element, with_shape
from jaxbif.models.definition import UNBOUNDED, Definition, Equilibrium, Interval
from jaxbif.models.evaluation import evaluate
from jaxbif.models.forcing.inputs import Forcing
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.program import trace
from jaxbif.models.python import is_concrete_scalar, is_tracer
from jaxbif.models.python.messages import SEPARATE_ARGUMENTS, explain_failure
from jaxbif.models.python.tracing import TracedFunction, is_builtin
from jaxbif.models.rule import Rule, read_signature

# The rule may move an equilibrium by this fraction of its size, plus this much for one at 0.
_RELATIVE_DRIFT, _ABSOLUTE_DRIFT = 1e-6, 1e-12


def read_value(what: str, value: Any) -> Any:
    """Return a parameter or start value as a float, or as an array or tracer if it is one.

    `what` names the value in the error for one that is not real and finite.
    """
    if is_tracer(value):
        return value
    if isinstance(value, list | tuple) and any(map(is_tracer, jax.tree.leaves(value))):
        return jnp.asarray(value)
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


def read_arguments(
    rule: Callable[..., object], start: object, given: Mapping[str, object], forcing: Forcing
) -> tuple[Layout, dict[str, ArrayLike]]:
    """Return the layout of a rule's states, and each parameter's `given` or default value."""
    names, defaults = read_signature(rule, start)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(rule).parameters.values())
    for name in forcing.names:
        role = "the time" if name == forcing.time else "noise"
        if name in given:
            raise InvalidValueError(f"{name!r} is {role}, so it takes no value in params.")
        if name in names or not (name in defaults or takes_any):
            raise InvalidValueError(
                f"{name!r} is declared as {role}, so the rule must take it after a `*`, as in "
                f"`def rule(x, *, {name}, r=3.2)`."
            )
        defaults.pop(name, None)
    layout = _read_layout(start, names)
    for name in given:
        if name not in defaults and not takes_any:
            raise unknown_name("parameter", name, defaults)
    values = {**defaults, **given}
    for name in (*values, *forcing.names):
        if name in (*names, *layout.state_names):
            raise InvalidValueError(f"{name!r} names both a state and a parameter. Rename one.")
    for name, value in values.items():
        if value is None:
            raise InvalidValueError(
                f"The parameter {name!r} has no value. Give it a default, or declare it as "
                "`time` or `noise`."
            )
    return layout, {name: read_value(f"The parameter {name}", x) for name, x in values.items()}


def read_array_params(
    rule: Callable[..., object], layout: Layout, values: Mapping[str, Any], forcing: Forcing
) -> dict[str, Kind]:
    """Return the kind of each parameter whose value is an array.

    If the rule takes only numbers for them, they are scalars, and the values a batch for `vmap`.
    """

    def can_take(arrays: Mapping[str, Kind]) -> bool:
        with jax.enable_x64(True), contextlib.suppress(JaxbifError):
            return bool(Rule(rule, layout, tuple(values), forcing, arrays).as_written(np.float64))
        return False

    arrays = {name: Kind(np.shape(x)) for name, x in values.items() if np.shape(x)}
    return {} if arrays and not can_take(arrays) and can_take({}) else arrays


def updated_params(rule: Rule, current: Sequence[Any], changes: Mapping[str, Any]) -> list[Any]:
    """Return the `current` values of a rule's parameters, with the checked `changes` made."""
    values, arrays = dict(zip(rule.param_names, current, strict=True)), rule.array_params
    # Whole arrays come first, so that an element that is named beside one is kept.
    for name in sorted(changes, key=lambda each: each not in values):
        array, place = (name, ()) if name in values else element_named(name, arrays) or (None, ())
        if array is None:
            raise unknown_name("parameter", name, values)
        value = read_value(f"The parameter {name}", changes[name])
        if place:
            value = with_element(values[array], arrays[array], place, value)
        values[array] = with_shape(array, value, arrays[array]) if array in arrays else value
    return list(values.values())


def _read_layout(start: object, names: Sequence[str]) -> Layout:
    """Return the layout of the arguments `names`. Each is an array, or complex, if its start is."""
    kinds = []
    for name, value in zip(names, values_in_order(start, names), strict=True):
        value = _read_array(f"The start of {name}", value)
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


def _read_array(what: str, value: Any) -> Any:
    """Return a value as an array, which may be complex or traced."""
    if any(map(is_tracer, jax.tree.leaves(value))):
        return jnp.asarray(value)
    with contextlib.suppress(ValueError):
        if np.iscomplexobj(value):
            return np.asarray(value)
    return np.asarray(read_value(what, value))


def values_in_order(start: Any, names: Sequence[str]) -> list[Any]:
    """Return the start of each of `names`. If there is one name, it takes a whole list or array."""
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
    """Return a real number for each state.

    `start` gives a value for each state, or for each of the rule's arguments, in order or by name.
    """
    names = layout.names
    if isinstance(start, Mapping):
        names = names if start.keys() <= set(names) else layout.state_names
    elif isinstance(start, list | tuple) or np.ndim(start) == 1:
        is_flat = len(start) == layout.size and all(np.ndim(x) == 0 for x in start)
        names = layout.state_names if is_flat else names
    values = by_state_name(dict(zip(names, values_in_order(start, names), strict=True)), layout)
    return tuple(read_value(f"The start of {name}", values[name]) for name in layout.state_names)


def by_state_name(values: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """Return the values with each array or complex one taken apart. A scalar fills an array."""
    parts: dict[str, Any] = {}
    kinds = {k: kind for k, kind in zip(layout.names, layout.kinds, strict=True) if kind != REAL}
    for name in kinds.keys() & values.keys():
        kind, value = kinds[name], _read_array(f"The start of {name}", values[name])
        if value.shape not in ((), kind.shape):
            raise InvalidValueError(f"{name} has the shape {kind.shape}, not {value.shape}.")
        if np.iscomplexobj(value) and kind.numbers != "complex":
            raise InvalidTypeError(f"{name} is real, since the model was made with a real start.")
        whole = (jnp if isinstance(value, Array) else np).broadcast_to(value, kind.shape)
        parts.update(zip(layout.parts[name], kind.to_reals(whole), strict=True))
    return parts | {name: value for name, value in values.items() if name not in kinds}


def _by_state(declared: object, names: Sequence[str], what: str) -> list[Any]:
    """Return one entry for each state, from a mapping by name or from a sequence in order."""
    if what != "start":
        require_concrete(what, declared, "give plain numbers, and scale the state in the rule")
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


def read_domain(domain: object, names: Sequence[str]) -> tuple[Interval, ...]:
    """Return the bounds of each state, which are infinite where none is declared."""
    if isinstance(domain, str):
        if domain != "nonnegative":
            raise unknown_name("domain", domain, ["nonnegative"])
        return ((0.0, math.inf),) * len(names)
    return tuple(
        UNBOUNDED if bounds is None else _read_interval(f"The domain of {name}", bounds)
        for name, bounds in zip(names, _by_state(domain, names, "domain"), strict=True)
    )


def read_box(box: object, names: Sequence[str]) -> tuple[Interval | None, ...]:
    """Return the side of the box for each state, or None where none is declared."""
    intervals = tuple(
        None if bounds is None else _read_interval(f"The box of {name}", bounds)
        for name, bounds in zip(names, _by_state(box, names, "box"), strict=True)
    )
    if any(interval and not np.isfinite(interval).all() for interval in intervals):
        raise InvalidValueError(f"The box must have finite bounds, not {box!r}.")
    return intervals


def read_angles(
    angles: object, names: Sequence[str]
) -> tuple[tuple[float | None, ...], tuple[float, ...]]:
    """Return each state's modulus and origin. An angle is declared by its modulus or its range."""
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


def read_growth(
    growth: bool | str | Sequence[str] | None, rule: Rule, moduli: Sequence[float | None]
) -> tuple[int, ...]:
    """Return the indices of the states to iterate in logarithms."""
    if growth is False:
        return ()
    names = rule.state_names
    forms = rule.growth_forms(np.float64)
    if growth is None:
        return tuple(index for index in forms.exponential if moduli[index] is None)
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
        if index not in forms.proportional or moduli[index] is not None:
            raise InvalidValueError(
                f"{name} cannot be iterated in logarithms. Its equation must read "
                f"{name} * (something positive), in scalar arithmetic, and it cannot be an angle."
            )
    return tuple(index for index, name in enumerate(names) if name in chosen)


def params_taken_by(
    function: Callable[..., object], names: Sequence[str], what: str
) -> tuple[str, ...]:
    """Return those of the parameters `names` that a formula takes. `what` names the formula."""
    taken: list[str] = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.VAR_KEYWORD:
            taken += [each for each in names if each not in taken]
        elif argument.name in names:
            taken.append(argument.name)
        elif argument.default is argument.empty:
            raise unknown_name(f"parameter in {what}:", argument.name, names)
    return tuple(taken)


def read_equilibria(equilibria: object, rule: Rule) -> tuple[Equilibrium, ...]:
    """Return the declared equilibria, with each of the user's formulas traced."""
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
            require_concrete(f"The equilibrium {name!r}", formula, "give it as a function")
            given = formula if rule.layout.is_scalar else read_start(formula, rule.layout)
            point = np.atleast_1d(read_value(f"The equilibrium {name!r}", given))
            result.append(Equilibrium(name, tuple(point.tolist()), ()))
            continue
        needs = params_taken_by(formula, rule.param_names, f"equilibrium {name!r}")
        traced = None
        if not is_builtin(formula):
            source = f"The equilibrium {name!r}"
            kinds = rule.kinds_of(needs)
            traced = TracedFunction(formula, 0, needs, rule.layout.kinds, source, kinds)
            traced.program(np.float64)
        result.append(Equilibrium(name, formula, needs, traced))
    return tuple(result)


def check_equilibria(definition: Definition, params: Sequence[ArrayLike]) -> None:
    """Refuse a formula that cannot be traced, or that the rule moves at these parameter values."""
    if not definition.equilibria:
        return
    definition = period_map(definition)
    if not all(map(is_concrete_scalar, params)):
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
    found = np.reshape(evaluate(program, *params), (-1, 2, definition.size))
    for equilibrium, (point, gap) in zip(definition.equilibria, found, strict=True):
        if np.abs(gap).max() > _RELATIVE_DRIFT * np.abs(point).max() + _ABSOLUTE_DRIFT:
            raise InvalidValueError(
                f"The equilibrium {equilibrium.name!r} is not a fixed point at the model's "
                f"parameter values: the rule takes {point.tolist()} to {(point + gap).tolist()}. "
                "Correct its formula, or leave it out and jaxbif will search for fixed points."
            )
