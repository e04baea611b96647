"""What the engine asks of a back end, whichever device it drives."""

import threading
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.backends.axes import TiledAxis
from jaxbif.backends.programs import PyTree
from jaxbif.dynamics.kernel import Kernel, Results, Round, RoundsKernel

# A pytree whose leaves have a first axis of cells. Each back end has its own kind of array.
Columns = PyTree


class Stopped(Exception):
    """The scan was told to stop."""


class UnusableProgram(Exception):
    """A program that was loaded could not be run. If the batch is run again, it is compiled."""


class Stop(threading.Event):
    """An event that running machine code can see too."""

    def __init__(self) -> None:
        super().__init__()
        self.flag = np.zeros(1, np.uint8)

    def set(self) -> None:
        # In this order, so that code which was cut short is never taken to have finished.
        super().set()
        self.flag[0] = 1

    def check(self) -> None:
        if self.is_set():
            raise Stopped


class States(Protocol):
    """The states of a batch's cells in one kernel."""

    def tally(self) -> np.ndarray:
        """How many cells have each task."""

    def tasks(self) -> np.ndarray:
        """Each cell's task."""

    def run(self, round: Round, count: int) -> None:
        """Advance the `count` cells that have one of the round's tasks."""

    def results(self) -> dict[str, Columns]:
        """What the kernel's `finish` makes of the states as they are."""


class Batch(Protocol):
    """Cells that are on a device together."""

    def put(self, arrays: PyTree) -> Columns:
        """From NumPy arrays with a row for each cell."""

    def fetch(self, columns: Columns) -> PyTree:
        """Back to such arrays."""

    def starting_at(self, start: tuple[float, ...]) -> "Batch":
        """The same cells, with one start for all."""

    def prepare(self, kernel: Kernel | RoundsKernel, given: Results, settings: PyTree) -> Results:
        """Set its usual programs compiling. `given` and the result hold one cell's `Spec`."""

    def compute(self, kernel: Kernel, given: Columns, settings: PyTree) -> dict[str, Columns]: ...

    def init(self, kernel: RoundsKernel, given: Columns) -> States: ...


def is_out_of_memory(error: Exception) -> bool:
    """JAX reports it as a runtime error in a program's first call, and as a ValueError later."""
    text = str(error).lower().replace("_", " ")
    phrases = ("resource exhausted", "out of memory")
    return isinstance(error, MemoryError) or any(each in text for each in phrases)


def as_array(setting: ArrayLike | TiledAxis, dtype: str) -> np.ndarray:
    """A setting, or an axis, as a program takes it at run time."""
    if isinstance(setting, TiledAxis):
        return np.asarray(setting, dtype)
    array = np.asarray(setting, np.int32 if isinstance(setting, int) else None)
    return np.asarray(array, dtype if array.dtype.kind == "f" else None, order="C")
