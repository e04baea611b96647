"""Applying one-cell functions to a batch, a block at a time, inside one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.engine.native import as_one_function
from jaxbif.engine.schedule import Schedule
from jaxbif.kernels.kernel import Cell, T
from jaxbif.kernels.loop import Loop


class BlockedBatch:
    """The engine's `Batch`. Of its `schedule.capacity` cells, the first `count` are real.

    A leaf of `cells` is a scalar where all cells share the value. Blocks always have one size, so
    a cell meets the same machine code wherever it lies and whatever lies beside it.
    """

    def __init__(self, schedule: Schedule, cells: Cell, count: Array) -> None:
        self._schedule = schedule
        self._cells = cells
        self._count = count
        self._real = jnp.arange(schedule.capacity, dtype=jnp.int32) < count

    @property
    def loop(self) -> Loop:
        return self._schedule.loop

    def any(self, where: Array) -> Array:
        return jnp.any(where & self._real)

    def map(self, function: Callable[..., T], *inputs: Any) -> T:
        capacity, size = self._schedule.capacity, self._schedule.block
        run = self._on_block(function, size)
        if size == capacity:
            return run(self._cells, *inputs)

        def block_at(start: Array | int) -> Any:
            return run(*self._taken(lambda x: lax.dynamic_slice_in_dim(x, start, size), inputs))

        def fill(index: Array, results: T) -> T:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, index * size, 0)

            return jax.tree.map(put, results, block_at(index * size))

        shapes = jax.eval_shape(lambda: block_at(0))
        empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), (self._count + size - 1) // size, fill, empty)

    def update(self, function: Callable[..., T], where: Array, current: T, *inputs: Any) -> T:
        capacity, size = self._schedule.capacity, self._schedule.packed
        run = self._on_block(function, size)
        where &= self._real
        count = jnp.sum(where, dtype=jnp.int32)
        nowhere = jnp.full(capacity, capacity, jnp.int32)

        def chosen_first() -> Array:
            places = jnp.where(where, jnp.cumsum(where, dtype=jnp.int32) - 1, capacity)
            return nowhere.at[places].set(jnp.arange(capacity, dtype=jnp.int32), mode="drop")

        order = lax.cond(count > 0, chosen_first, lambda: nowhere)

        def fill(index: Array, results: T) -> T:
            places = lax.dynamic_slice_in_dim(order, index * size, size)
            # Spare lanes repeat a chosen cell, so they keep no loop running longer than it does.
            sources = jnp.where(places < capacity, places, places[0])
            block = run(*self._taken(lambda x: x.at[sources].get(mode="promise_in_bounds"), inputs))
            return jax.tree.map(lambda x, part: x.at[places].set(part, mode="drop"), results, block)

        return lax.fori_loop(jnp.int32(0), (count + size - 1) // size, fill, current)

    def _taken(self, take: Callable[[Array], Array], inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return jax.tree.map(lambda x: take(x) if x.ndim else x, (self._cells, *inputs))

    def _on_block(self, function: Callable[..., T], size: int) -> Callable[..., T]:
        cell_axes = jax.tree.map(lambda x: 0 if x.ndim else None, self._cells)

        def run(cells: Cell, *inputs: Any) -> T:
            axes = (cell_axes, *[0] * len(inputs))
            return jax.vmap(function, axes, axis_size=size)(cells, *inputs)

        # The inner jit lets `map` learn the result's shape without tracing twice.
        return jax.jit(as_one_function(run) if self._schedule.native else run)
