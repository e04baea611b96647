"""Marking a value as having no derivative, so that `grad` raises an error if it depends on it.

`lax.stop_gradient` would give a silent 0, and an error in a `custom_jvp` rule would be raised even
where the value is not used. So the value's tangent goes through a linear operation that cannot be
transposed. Reverse mode skips an operation that nothing depends on. Forward mode cannot know that,
and gives NaN.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbif.errors import InvalidTypeError


def _undefined(tangent: Array, *, message: str) -> Array:
    return tangent * jnp.nan


def _refuse(*_: object, message: str) -> NoReturn:
    raise InvalidTypeError(message)


_no_derivative_p = Primitive("no_derivative")
_no_derivative_p.def_impl(_undefined)
_no_derivative_p.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_no_derivative_p, mlir.lower_fun(_undefined, multiple_results=False))
batching.defvectorized(_no_derivative_p)
ad.deflinear2(_no_derivative_p, _refuse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def without_derivative(value: Array, inputs: Any, message: str) -> Array:
    """Return a scalar `value`, whose gradient by the pytree `inputs` raises the `message`."""
    return value


@without_derivative.defjvp
def _slope(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = sum(each.sum() for each in jax.tree.leaves(tangents))
    return without_derivative(*primals, message), _no_derivative_p.bind(change, message=message)
