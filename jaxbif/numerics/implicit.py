"""The derivative of a root, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.numerics.matrices import inverse_of


def with_implicit_derivative(function: Callable[[Array], Array], root: Array) -> Array:
    """Return `root`, with its derivatives by the values that `function` closes over.

    The root is a vector that was found without derivatives. These are of any order, and in forward
    or reverse mode.
    """

    def solved(linear: Callable[[Array], Array], change: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros(change.shape, change.dtype))
        # Through the inverse, so that the result is plainly linear in the change, as `grad` needs.
        return (inverse_of(jacobian) * change[None, :]).sum(axis=1)

    return lax.custom_root(function, root, lambda _, found: found, solved)  # type: ignore[no-any-return]
