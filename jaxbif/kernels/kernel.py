"""What a kernel is: the contract between per-cell mathematics and the engine that runs it."""

import enum
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxbif.kernels.loop import Loop
from jaxbif.models.definition import Params, State

T = TypeVar("T")


class Cell(NamedTuple):
    """One point of a grid."""

    params: Params
    start: State


class Variable(NamedTuple):
    """A variable of the dataset. `kind` is a NumPy type name, "float" or a set of labels."""

    long_name: str
    dims: tuple[str, ...] = ()
    kind: str | type[enum.IntEnum] = "float"


class Batch(Protocol):
    """Many cells. A kernel applies one-cell functions to them and never sees their layout."""

    @property
    def loop(self) -> Loop:
        """How to repeat a step on this device."""

    def map(self, function: Callable[..., T], *inputs: Any) -> T:
        """`function(cell, *inputs)` for every cell. Inputs and result have a leading cell axis."""

    def update(self, function: Callable[..., T], where: Array, current: T, *inputs: Any) -> T:
        """Like `map`, on the cells chosen by `where` alone. The others keep `current`."""

    def any(self, where: Array) -> Array:
        """Whether `where` holds in any cell."""


class Kernel(Protocol):
    """One computation. It is hashable and keys its compiled program."""

    def __hash__(self) -> int: ...

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The results that go into the dataset. Other results are for later kernels."""

    def run(self, batch: Batch, settings: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """`settings` is shared by all cells; `given` holds per-cell inputs and earlier results."""
