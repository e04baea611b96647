"""A map with array parameters as one with scalar parameters, which scans and analyses take.

The elements that are to vary become parameters of their own, and the rest of each array becomes a
constant. The rule's traced program is used as it is, so the user's function is not traced again.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxbif.errors import InvalidValueError
from jaxbif.models.arrays.layout import Kind
from jaxbif.models.arrays.parameters import Element, element_named, first_element, with_element
from jaxbif.models.definition import Definition
from jaxbif.models.reparametrise import reparametrised
from jaxbif.models.rule import Rule


class _Held(NamedTuple):
    """An array's value in a form that can be hashed."""

    name: str
    kind: Kind
    data: bytes

    @property
    def value(self) -> np.ndarray:
        return np.frombuffer(self.data, np.float64).reshape(self.kind.shape)


@dataclasses.dataclass(frozen=True)
class _Arrays:
    """It gives the array parameters from the values of their varied `elements`, by name."""

    held: tuple[_Held, ...]
    elements: tuple[tuple[str, Element], ...]

    def __call__(self, values: Mapping[str, Array]) -> dict[str, Any]:
        arrays = {each.name: each.value for each in self.held}
        for name, (array, place) in self.elements:
            kind = Kind(arrays[array].shape)
            arrays[array] = with_element(arrays[array], kind, place, values[name])
        return arrays


def lowered(
    definition: Definition, params: Mapping[str, Any], varied: Iterable[object] = ()
) -> tuple[Definition, dict[str, Any]]:
    """Return the definition and the parameters of the same map with scalar parameters only.

    Args:
        definition: A map with array parameters.
        params: The value of each parameter. Those of the arrays must be plain numbers.
        varied: The names that are to vary. Each that names an element becomes a parameter, with
            the spelling that it has here. Other names are left for the caller to check.
    """
    rule, elements = definition.rule, {}
    for name in varied:
        if name in rule.array_params:
            example = first_element(str(name), rule.array_params[str(name)])
            raise InvalidValueError(f"{name} is an array. Vary one element, such as {example}.")
        is_taken = name in params or name in rule.state_names
        element = None if is_taken else element_named(name, rule.array_params)
        if element and elements.setdefault(element, str(name)) != name:
            raise InvalidValueError(f"{elements[element]} and {name} are the same element.")
    arrays = {name: np.asarray(params[name], np.float64) for name in rule.array_params}
    held = tuple(_Held(k, kind, arrays[k].tobytes()) for k, kind in rule.array_params.items())
    scalars = {name: value for name, value in params.items() if name not in arrays}
    scalars |= {name: float(arrays[array][place]) for (array, place), name in elements.items()}
    filling = _Arrays(held, tuple((name, element) for element, name in elements.items()))
    return _reparametrised(definition, tuple(scalars), filling), scalars


# The same arrays then give the same definition, and so the same compiled programs.
_reparametrised = functools.lru_cache(maxsize=32)(reparametrised)


def _arrays_of(rule: Rule) -> _Arrays:
    filling = getattr(rule.function, "old_params", None)
    return filling if isinstance(filling, _Arrays) else _Arrays((), ())


def kinds_by_name(rule: Rule) -> dict[str, Kind]:
    """Return the kind of each parameter that a user's function may name, lowered arrays too."""
    own = dict(zip(rule.param_names, rule.param_kinds, strict=True))
    return own | {each.name: each.kind for each in _arrays_of(rule).held}


def values_by_name(rule: Rule, params: Sequence[Array], dtype: DTypeLike) -> dict[str, Array]:
    """Return the value of each of the names in `kinds_by_name`."""
    own = dict(zip(rule.param_names, params, strict=True))
    return own | {name: jnp.asarray(x, dtype) for name, x in _arrays_of(rule)(own).items()}


def held_arrays(rule: Rule) -> dict[str, list[Any]]:
    """Return the arrays that a lowered rule was made with, as the lists that JSON takes."""
    return {each.name: each.value.tolist() for each in _arrays_of(rule).held}
