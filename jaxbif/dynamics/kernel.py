"""What a kernel is: the contract between one cell's mathematics and the engine that runs it.

A `Kernel` gives every cell the same work. A `RoundsKernel` makes a state for each cell, a named
tuple whose first field, `task`, says what the cell needs next, and lists rounds. The engine gives
each round only the cells whose task it names. Kernels never call the engine.

Each function that is compiled is a method of a frozen dataclass, whose fields identify the program.
Its `settings` are shared by all cells. Python integers among them are compiled in where the loop
is unrolled; NumPy values never are.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxbif.models.definition import Definition, Params, State
from jaxbif.numerics.loops import Loop

# The task of a cell that needs nothing more, and how many tasks a kernel may have.
DONE = 0
TASKS = 12

# A cell's results by name. Most are arrays; those that only later kernels read may be any pytree.
Results = Mapping[str, Any]
# What a kernel knows of one cell between rounds, what its cells share, and a loop's variables.
CellState = TypeVar("CellState")
Shared = TypeVar("Shared")
Variables = TypeVar("Variables")


class Cell(NamedTuple):
    """One point of a grid: the values of the parameters, and the start as a system's entries.

    If the seed of the noise is scanned, `seed` holds it as `halves_of` gives it.
    """

    params: Params
    start: State
    seed: tuple[Any, ...] = ()


class Variable(NamedTuple):
    """A variable of the dataset.

    Attributes:
        long_name: What it is, as a plot's title says it.
        dims: Its dimensions beyond the axes of the grid.
        kind: The name of a NumPy type, "float" for the scan's precision, or a set of labels.
        shape: The length of each of `dims` in one cell, where a `Quantity` declares it.
    """

    long_name: str
    dims: tuple[str, ...] = ()
    kind: str | type[enum.IntEnum] = "float"
    shape: tuple[int, ...] = ()

    def dtype(self, precision: str) -> np.dtype:
        if not isinstance(self.kind, str):
            return np.dtype("int8")
        return np.dtype(precision if self.kind == "float" else self.kind)


@dataclasses.dataclass(frozen=True)
class Iteration(Generic[CellState, Variables, Shared]):
    """A long computation in three parts, so that a device can compile its loop apart from the rest.

    `begin` makes the loop's own variables from a cell's state, `step` advances them, and `end` puts
    the outcome into the state.
    """

    definition: Definition
    # Whether `is_done` can end the loop before its last repeat. If so, `end` must give the cell a
    # task that the round does not name: that is how a device counts the cells that are left.
    ends_early: ClassVar[bool] = False

    def begin(self, cell: Cell, state: CellState, settings: Shared) -> Variables:
        raise NotImplementedError

    def step(
        self, cell: Cell, work: Variables, index: Array, loop: Loop, settings: Shared
    ) -> Variables:
        raise NotImplementedError

    def is_done(self, work: Variables) -> Array:
        raise NotImplementedError

    def end(self, cell: Cell, state: CellState, work: Variables, settings: Shared) -> CellState:
        raise NotImplementedError


class Round(NamedTuple):
    """Work for the cells that have one of `tasks`.

    Attributes:
        work: A function from `(cell, state, loop, settings)` to the next state, or an iteration.
        loop: The length of a stride, and the form of the loop.
        settings: A pytree of values that all its cells share.
        repeats: How often the iteration is stepped, at most.
        steps: How often the function, or one repeat, applies the map.
        then: A function's round that follows for the same cells, whatever their tasks. A device
            compiles it once for all the rounds that share it. Rounds of one work have the same.
        light: Its loop carries the orbit alone, so that a core has room for more cells.
        few: Many scans have few cells for it or none, so a device compiles its loop once it knows.
        rare: Most scans have no cell for it, so it is not compiled in advance.
    """

    tasks: tuple[int, ...]
    work: Callable[[Cell, Any, Loop, Any], Any] | Iteration
    loop: Loop
    settings: object = None
    repeats: int = 1
    steps: int = 0
    then: "Round | None" = None
    light: bool = False
    few: bool = False
    rare: bool = False


@dataclasses.dataclass(frozen=True)
class _OfMap:
    definition: Definition

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The results that go into the dataset. Any other results are for later kernels."""
        return {}


@dataclasses.dataclass(frozen=True)
class Kernel(_OfMap, Generic[Shared]):
    """A computation that gives every cell the same work, in one pass."""

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: Shared) -> Results:
        """Return a cell's results. `given` holds its inputs and those of earlier kernels."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class RoundsKernel(_OfMap, Generic[CellState, Shared]):
    """A computation that gives some cells more work than others."""

    def init(self, cell: Cell, given: Results) -> CellState:
        """Return a cell's first state. `given` holds its inputs and earlier kernels' results."""
        raise NotImplementedError

    def rounds(self, loop: Loop, settings: Shared) -> Iterable[Round]:
        """Return all the rounds that any cell may need, in order. The engine skips empty ones."""
        raise NotImplementedError

    def finish(self, cell: Cell, state: CellState) -> Results:
        """Return a cell's results from its last state."""
        raise NotImplementedError


class Stage(NamedTuple):
    """One of the kernels that a scan runs, one after another, on each batch of cells.

    Attributes:
        settings: What all the cells share.
        needs: The names of the inputs and earlier results that the kernel is given.
        start: If set, it replaces the cells' own starts.
    """

    kernel: Kernel | RoundsKernel
    settings: object = None
    needs: tuple[str, ...] = ()
    start: tuple[float, ...] | None = None
