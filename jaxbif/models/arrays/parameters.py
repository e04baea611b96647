"""Parameters that are arrays: the names of their elements, and new values for them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.models.arrays.layout import Kind

# What follows an array's name in that of an element: `_0_1` or `[0, 1]`.
_INDEX = re.compile(r"(_\d+)+|\[ *\d+ *(, *\d+ *)*\]")


class Element(NamedTuple):
    """One number of the array parameter `array`."""

    array: str
    place: tuple[int, ...]


def element_named(name: object, arrays: Mapping[str, Kind]) -> Element | None:
    """Return the element that a name such as W_0_1 or W[0,1] stands for, or None if it is no such.

    An index that lies outside its array is an error.
    """
    # The longest name is tried first, so that `W_1_0` is an element of `W_1` if there is one.
    for array in sorted(arrays, key=len, reverse=True):
        if isinstance(name, str) and name.startswith(array) and _INDEX.fullmatch(name, len(array)):
            place = tuple(map(int, re.findall(r"\d+", name[len(array) :])))
            shape = arrays[array].shape
            if len(place) != len(shape) or np.any(np.greater_equal(place, shape)):
                raise InvalidValueError(
                    f"{array} has the shape {shape}, so it has no element {name}. "
                    f"Its first is {first_element(array, arrays[array])}."
                )
            return Element(array, place)
    return None


def first_element(name: str, kind: Kind) -> str:
    """Return the name of an array's first element, which a message gives as an example."""
    return name + "_0" * len(kind.shape)


def with_shape(name: str, value: Any, kind: Kind) -> Any:
    """Return a new value for an array parameter. One number fills the array.

    Leading axes beyond the array's own are a batch for `vmap`, as they are for a scalar.
    """
    if np.shape(value) and np.shape(value)[-len(kind.shape) :] != kind.shape:
        raise InvalidValueError(f"{name} has the shape {kind.shape}, not {np.shape(value)}.")
    if isinstance(value, jax.Array):
        return value if value.shape else jnp.broadcast_to(value, kind.shape)
    # The copy is read-only, since a model is immutable.
    return np.broadcast_to(np.array(value), np.shape(value) or kind.shape)


def with_element(array: Any, kind: Kind, place: tuple[int, ...], value: Any) -> Any:
    """Return the array with `value` at one place. Either may be a batch, or be traced."""
    xp = jnp if isinstance(array, jax.Array) or isinstance(value, jax.Array) else np
    chosen = np.zeros(kind.shape, bool)
    chosen[place] = True
    if np.ndim(value):
        value = value.reshape(value.shape + (1,) * len(kind.shape))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return xp.where(chosen, value, array)
