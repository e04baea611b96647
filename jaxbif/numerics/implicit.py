"""The derivative of a root, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.numerics.matrices import solve


def with_implicit_derivative(function: Callable[[Array], Array], root: Array) -> Array:
    """Return `root`, with its derivatives by the values that `function` closes over.

    The root is a vector that was found without derivatives. These are of any order, and in forward
    or reverse mode.
    """

    def inverse(linear: Callable[[Array], Array], change: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros(change.shape, change.dtype))
        # The elimination is then neither differentiated nor transposed.
        return lax.custom_linear_solve(  # type: ignore[no-any-return]
            lambda x: (jacobian * x[None]).sum(axis=1),
            change,
            solve=lambda _, right: solve(jacobian, (right,))[0],
            transpose_solve=lambda _, right: solve(jacobian.T, (right,))[0],
        )

    return lax.custom_root(function, root, lambda _, found: found, inverse)  # type: ignore[no-any-return]
