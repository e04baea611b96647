"""Functions of a cell in forms for which XLA makes fewer kernels. Their values are the same.

However small a kernel is, it takes some 20 ms to compile for a GPU. XLA makes one for each result,
unless several read the same column, and one for each number that all cells share.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.backends.programs import PyTree
from jaxbif.dynamics.kernel import Cell
from jaxbif.numerics.selection import filled


def joined(function: Callable[..., PyTree], *settings: PyTree) -> Callable[..., PyTree]:
    """With all the scalars that it changes made to read one column."""

    def run(cell: Cell, *given: PyTree) -> Any:
        column, unchanged = _column(cell), set(map(id, jax.tree.leaves(given)))
        return jax.tree.map(
            lambda x: x if id(x) in unchanged or jnp.ndim(x) else filled(x, column),
            function(cell, *given, *settings),
        )

    return run


def brief(function: Callable[..., PyTree], *settings: PyTree) -> Callable[..., PyTree]:
    """For work outside long loops, where each cell can afford to work out its start for itself."""

    def with_own_start(cell: Cell, *rest: PyTree) -> Any:
        return function(cell._replace(start=filled(cell.start, _column(cell))), *rest)

    return joined(with_own_start, *settings)


def _column(cell: Cell) -> Array:
    """Most of a cell's values are scalars that all cells share, but not their sum."""
    return functools.reduce(jnp.add, jax.tree.leaves(cell))
