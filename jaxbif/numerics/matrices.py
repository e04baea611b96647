"""Small dense matrices in elementwise operations.

LAPACK calls do not batch on a GPU, do not lower for a TPU and have no form with a SIMD lane for
each cell. Matrix products would run in reduced precision on both accelerators.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.numerics.selection import Vector, joined

_GOLDEN = (math.sqrt(5) - 1) / 2
# Up to this size, work is spelled out entry by entry; above it, that compiles too slowly.
SPELLED_OUT = 3
# A matrix as a loop carries it: each row is a tuple of scalars or, above that size, a vector. For
# a vector whose one entry is an array, the one entry is the whole matrix.
Rows = tuple[Any, ...]


def generic_direction(size: int, like: Array, variant: int = 0) -> Vector:
    """Return a vector in none of the subspaces that symmetry or decoupling makes invariant."""
    phases = (_GOLDEN * (index + 1) * (index + 2 + variant) % 1 for index in range(size))
    return tuple(jnp.full_like(like, 0.25 + phase) for phase in phases)


def identity_rows(like: Vector) -> Rows:
    """Return the identity matrix with the size and the float type of the vector `like`."""
    size, dtype = len(like), like[0].dtype
    if like[0].ndim:
        return (jnp.eye(like[0].size, dtype=dtype),)
    if size > SPELLED_OUT:
        return tuple(jnp.eye(size, dtype=dtype))
    return tuple(tuple(jnp.asarray(i == j, dtype) for j in range(size)) for i in range(size))


def push_rows(step: Callable[[Vector], Vector], state: Vector, rows: Rows) -> tuple[Vector, Rows]:
    """Return `step(state)`, and its Jacobian times the matrix `rows`."""

    def push(column: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(step, (state,), (column,))

    if not isinstance(rows[0], tuple):
        return jax.vmap(push, -1, out_axes=(None, -1))(rows)
    # The compiler merges the repeated work on the state.
    values, columns = zip(*map(push, zip(*rows, strict=True)), strict=True)
    return values[0], tuple(zip(*columns, strict=True))


def as_matrix(rows: Rows) -> Array:
    """Return the rows as one array of shape (n, n)."""
    if not isinstance(rows[0], tuple) and rows[0].ndim == 2:
        return rows[0]  # type: ignore[no-any-return]
    return jnp.stack([jnp.stack(row) if isinstance(row, tuple) else row for row in rows])


def value_and_jacobian(step: Callable[[Vector], Vector], state: Vector) -> tuple[Vector, Array]:
    """Return `step(state)` and its Jacobian, of shape (n, n)."""
    value, rows = push_rows(step, state, identity_rows(state))
    return value, as_matrix(rows)


def solve(matrix: Array | Rows, right: Sequence[Array]) -> Vector:
    """Return the solution x of `matrix @ x = right`. It is not finite if the matrix is singular.

    Two unknowns are found by Cramer's rule, which is forward stable there (Higham 2002, section
    1.10.1), and more by Gauss-Jordan elimination with partial pivoting. The solution has the
    form of `right`: a scalar for each unknown, or one array.
    """
    size = len(matrix[0])
    if size > len(right):
        return (eliminated(matrix, right[0][:, None])[:, 0],)
    if size == 1:
        return (right[0] / matrix[0][0],)
    if size == 2:
        (a, b), (c, d) = matrix
        inverse = 1 / (a * d - b * c)
        return (d * right[0] - b * right[1]) * inverse, (a * right[1] - c * right[0]) * inverse
    return tuple(eliminated(matrix, joined(right)[:, None])[:, 0])


def inverse_of(matrix: Array) -> Array:
    """Return the inverse of a matrix. It is not finite if the matrix is singular."""
    units = jnp.eye(len(matrix), dtype=matrix.dtype)
    return eliminated(matrix, units) if len(matrix) > 2 else jnp.stack(solve(matrix, tuple(units)))


def eliminated(matrix: Array | Rows, right: Array, zero_pivot: Array | None = None) -> Array:
    """Return the solution for each column of `right`, by Gauss-Jordan elimination.

    If `zero_pivot` is given, it stands in for a pivot that is exactly 0.
    """
    size = len(right)
    rows = jnp.arange(size, dtype=jnp.int32)

    def eliminate(column: Array, augmented: Array) -> Array:
        # Masks stand in for indexing, since the pivot differs from cell to cell.
        sizes = jnp.abs(lax.dynamic_index_in_dim(augmented, column, 1, keepdims=False))
        sizes = jnp.where(rows >= column, sizes, -1)
        pivot = jnp.min(jnp.where(sizes == sizes.max(), rows, size - 1))
        is_pivot, is_current = (rows == pivot)[:, None], (rows == column)[:, None]
        pivot_row = jnp.where(is_pivot, augmented, 0).sum(axis=0)
        swapped = jnp.where(is_pivot, lax.dynamic_index_in_dim(augmented, column, 0), augmented)
        if zero_pivot is not None:
            is_zero = (np.arange(len(pivot_row), dtype=np.int32) == column) & (pivot_row == 0)
            pivot_row = jnp.where(is_zero, zero_pivot, pivot_row)
        pivot_row = pivot_row / lax.dynamic_index_in_dim(pivot_row, column, 0)
        cleared = swapped - lax.dynamic_index_in_dim(swapped, column, 1) * pivot_row[None, :]
        return jnp.where(is_current, pivot_row[None, :], cleared)

    matrix = as_matrix(matrix) if isinstance(matrix, tuple) else matrix
    augmented = jnp.concatenate([matrix, right], axis=1)
    reduced, _ = lax.scan(lambda each, column: (eliminate(column, each), None), augmented, rows)
    return reduced[:, size:]
