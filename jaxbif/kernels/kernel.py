"""What a kernel is: the contract between per-cell mathematics and the engine that runs it."""

import enum
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.kernels.loop import Loop
from jaxbif.kernels.matrices import choose
from jaxbif.models.definition import Params, State

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Cell(NamedTuple):
    """One point of a grid."""

    params: Params
    start: State


class Variable(NamedTuple):
    """A variable of the dataset. `kind` is a NumPy type name, "float" or a set of labels."""

    long_name: str
    dims: tuple[str, ...] = ()
    kind: str | type[enum.IntEnum] = "float"

    def dtype(self, precision: str) -> np.dtype:
        if not isinstance(self.kind, str):
            return np.dtype("int8")
        return np.dtype(precision if self.kind == "float" else self.kind)


class Table(Protocol[T_co]):
    """A pytree of scalars for each cell of a batch, in a form that is cheap to reorder."""

    def read(self) -> T_co:
        """The pytree, with a leading cell axis on each leaf."""


class Batch(Protocol):
    """Many cells. A kernel applies one-cell functions to them and never sees their layout."""

    @property
    def loop(self) -> Loop:
        """How to repeat a step on this device."""

    def map(self, function: Callable[..., T], *inputs: Any) -> T:
        """`function(cell, *inputs)` for every cell. Inputs and result have a leading cell axis."""

    def table(self, function: Callable[..., T], *inputs: Any) -> Table[T]:
        """Like `map`, for a state that `update` will work on."""

    def update(
        self, function: Callable[[Cell, T], T], table: Table[T], where: Array | None
    ) -> Table[T]:
        """`function(cell, state)` where `where` holds, or everywhere. The rest cost nothing."""

    def any(self, where: Array) -> Array:
        """Whether `where` holds in any cell."""


def with_retry(
    batch: Batch,
    attempt: Callable[[Loop, Cell, T], tuple[T, Array]],
    table: Table[tuple[T, Array]],
    where: Array | None,
) -> Table[tuple[T, Array]]:
    """Update the cells in `where`; those whose attempt reports strain are redone step by step."""

    def run(loop: Loop, again: Any, table: Table[tuple[T, Array]]) -> Table[tuple[T, Array]]:
        def on_cell(cell: Cell, row: tuple[T, Array]) -> tuple[T, Array]:
            result, strained = attempt(loop, cell, row[0])
            retry = strained & ~jnp.asarray(again)
            return choose(retry, row[0], result), retry

        if again is False:
            return batch.update(on_cell, table, where)
        first = ~jnp.asarray(again)
        return batch.update(
            on_cell, table, table.read()[1] | (first if where is None else first & where)
        )

    return batch.loop.twice(run, table)


class Kernel(Protocol):
    """One computation. It is hashable and keys its compiled program."""

    def __hash__(self) -> int: ...

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The results that go into the dataset. Other results are for later kernels."""

    def run(self, batch: Batch, settings: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """`settings` is shared by all cells; `given` holds per-cell inputs and earlier results."""
