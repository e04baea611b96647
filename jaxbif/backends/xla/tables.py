"""A pytree for each of many cells, packed into one array for each number type.

Picking cells out is then a few gathers and not one for each leaf. XLA's compile time and a GPU's
launches both go by the number of such operations.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.backends.programs import Spec

# For each type's name, an array of shape (numbers in a cell, cells).
Table = dict[str, Array]


def _kept_as(dtype: Any) -> str:
    """Small types travel with int32, which holds their bits."""
    dtype = np.dtype(dtype)
    return "int32" if dtype.kind in "biu" and dtype.itemsize <= 4 else dtype.name


def layout(specs: Any, cells: int) -> dict[str, Spec]:
    rows: dict[str, int] = {}
    for each in jax.tree.leaves(specs):
        rows[_kept_as(each.dtype)] = rows.get(_kept_as(each.dtype), 0) + math.prod(each.shape)
    return {name: Spec((count, cells), np.dtype(name)) for name, count in rows.items()}


def packed(columns: Any) -> Table:
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(columns):
        rows = leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).T
        groups.setdefault(_kept_as(leaf.dtype), []).append(_converted(rows, _kept_as(leaf.dtype)))
    # Without the barrier XLA would repeat the work that the leaves share for each of them.
    return {name: jnp.concatenate(x) for name, x in lax.optimization_barrier(groups).items()}


def unpacked(table: Table, specs: Any) -> Any:
    used = dict.fromkeys(table, 0)

    def leaf(spec: Spec) -> Array:
        name = _kept_as(spec.dtype)
        first, used[name] = used[name], used[name] + math.prod(spec.shape)
        rows = _converted(lax.slice_in_dim(table[name], first, used[name]), spec.dtype)
        return rows.T.reshape(rows.shape[1], *spec.shape)

    return jax.tree.map(leaf, specs)


def _converted(values: Array, dtype: Any) -> Array:
    if np.uint32 in (values.dtype, np.dtype(dtype)):
        return lax.bitcast_convert_type(values, dtype)
    return values.astype(dtype)


def block_of(table: Table, offset: Array, size: int) -> Table:
    return {name: lax.dynamic_slice_in_dim(x, offset, size, 1) for name, x in table.items()}


def with_block(table: Table, offset: Array, block: Table) -> Table:
    return {
        name: lax.dynamic_update_slice_in_dim(x, block[name], offset, 1)
        for name, x in table.items()
    }


def gathered(table: Table, cells: Array) -> Table:
    return {name: x.at[:, cells].get(mode="promise_in_bounds") for name, x in table.items()}


def scattered(table: Table, cells: Array, block: Table) -> Table:
    """Cells past the table's end are dropped."""
    return {
        name: x.at[:, cells].set(block[name], mode="drop", unique_indices=True)
        for name, x in table.items()
    }
