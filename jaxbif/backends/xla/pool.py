"""A pool of cells on one device, and its traffic with the host."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbif.backends import counts
from jaxbif.backends.backend import Columns, Stop, as_array
from jaxbif.backends.programs import PyTree, Spec, Work
from jaxbif.backends.xla import compiling
from jaxbif.dynamics.kernel import Cell
from jaxbif.numerics.loops import Loop

INDEX = Spec((), np.dtype("int32"))


class Shared(NamedTuple):
    """Settings, as the arrays that a program takes and the integers that are compiled in."""

    arrays: list[np.ndarray]
    constants: tuple[int | None, ...]
    structure: PyTree

    @classmethod
    def of(cls, loop: Loop, settings: PyTree, dtype: str) -> "Shared":
        leaves, structure = jax.tree.flatten((loop, settings))
        constants = tuple(x if loop.unrolled and isinstance(x, int) else None for x in leaves)
        pairs = zip(leaves, constants, strict=True)
        return cls(
            [as_array(x, dtype) for x, known in pairs if known is None], constants, structure
        )

    def rebuilt(self, arrays: list[jax.Array]) -> tuple[Loop, Any]:
        rest = iter(arrays)
        leaves = [next(rest) if each is None else each for each in self.constants]
        return jax.tree.unflatten(self.structure, leaves)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True)
class Pool:
    """Arrays have `capacity` rows, so that one program serves every pool. `count` are real.

    A leaf of `cells` is a scalar where all cells share the value.
    """

    cells: Cell
    count: int
    capacity: int
    dtype: str
    loop: Loop
    device: jax.Device
    stop: Stop

    def put(self, arrays: PyTree) -> Columns:
        def padded(values: PyTree) -> np.ndarray:
            array = as_array(values, self.dtype)
            if not array.ndim:
                return array
            widths = [(0, self.capacity - len(array))] + [(0, 0)] * (array.ndim - 1)
            return np.pad(array, widths, mode="edge")

        return self.send(jax.tree.map(padded, arrays))

    def fetch(self, columns: Columns) -> PyTree:
        return jax.tree.map(lambda each: each[: self.count], self.receive(columns))

    def send(self, arrays: PyTree) -> PyTree:
        counts.add(bytes_moved=sum(each.nbytes for each in jax.tree.leaves(arrays)))
        return jax.device_put(arrays, self.device)

    def receive(self, arrays: PyTree) -> PyTree:
        """This is the only place where the host waits for the device."""
        fetched = jax.device_get(arrays)
        counts.add(waits=1, bytes_moved=sum(each.nbytes for each in jax.tree.leaves(fetched)))
        return fetched

    def call(self, program: compiling.XlaProgram, *arguments: PyTree) -> PyTree:
        self.stop.check()
        counts.add(programs=1)
        return program.ready()(*arguments)

    def program(
        self,
        work: Work,
        role: tuple,
        function: Callable[..., tuple[Any, Any]],
        arguments: tuple,
        donated: int | None = None,
    ) -> compiling.XlaProgram:
        return compiling.find(work, role, function, arguments, donated, self.device, self.dtype)


def columns_like(specs: PyTree, size: int) -> PyTree:
    """From the `Spec` of one cell's values to that of `size` cells'."""
    return jax.tree.map(lambda x: Spec((size, *x.shape), x.dtype), specs)


def over_cells(function: Callable[..., PyTree], size: int, cells: Cell, *columns: PyTree) -> PyTree:
    """`function(cell, *rows)` for each of `size` cells."""
    axes = (jax.tree.map(lambda x: 0 if x.ndim else None, cells), *[0] * len(columns))
    return jax.vmap(function, axes, axis_size=size)(cells, *columns)


def one_cell(columns: Columns) -> PyTree:
    return jax.tree.map(lambda x: Spec.of(x, dropped_axes=1), columns)
