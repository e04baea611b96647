"""The one buffer that holds all of a pool's data on a device, and the launches that work on it.

Every kernel takes the same two buffers, and finds its arrays by their offsets. So one kernel
serves pools of any size.
"""

import collections
import dataclasses
import math
import weakref
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxbif.backends import counts
from jaxbif.backends.backend import Stop
from jaxbif.backends.cuda.code import KernelModule
from jaxbif.backends.cuda.convention import BLOCK, CONTROL, WORD, Header
from jaxbif.backends.programs import CompiledProgram
from jaxbif.backends.tuning import Schedule
from jaxbif.errors import JaxbifError
from jaxbif.numerics.loops import rounded_up

# The bytes in a page. Arrays begin at whole pages.
PAGE = 2**12
# So many bytes before and after each array belong to none.
GUARD = 64
# The rest of the arena is kept for the threads' working memory.
_SHARE_FOR_ARRAYS = 0.75

# A kernel's code as an arena launches it, on a GPU or in the emulator.
Launchable = TypeVar("Launchable")


class CudaError(JaxbifError):
    """A kernel could not be run, or cannot be trusted. The scan can go on through XLA."""


class PoolTooLarge(MemoryError):
    """The arena has no room for so many cells."""


class CompiledKernel(NamedTuple, Generic[Launchable]):
    """A `KernelModule` whose text has been replaced by `code` that an arena can launch."""

    name: str
    argument_bytes: int
    memory_bytes: int
    code: Launchable


@dataclasses.dataclass(frozen=True, eq=False)
class DeviceArray:
    """An array in an arena. Its pages are used again once nothing refers to it."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


Argument = DeviceArray | np.ndarray | np.generic


def packed(arguments: Sequence[Argument]) -> np.ndarray:
    """Lay out a launch's arguments, each from the start of a word. An array gives its offset."""
    values = (np.uint64(x.offset) if isinstance(x, DeviceArray) else x for x in arguments)
    contents = (each.tobytes() for each in values)
    return np.frombuffer(b"".join(x + bytes(-len(x) % WORD) for x in contents), np.uint8)


class Arena(Generic[Launchable]):
    """Allocates arrays in the buffer, and launches kernels on them.

    A subclass provides the memory, and runs the kernels in the order in which it is asked to.
    """

    # Whether float64 has subnormal numbers there. The CPU's back end takes them for zero.
    keeps_subnormals: ClassVar[bool]

    def __init__(self, device: jax.Device, schedule: Schedule, dtype: str, stop: Stop) -> None:
        self.device, self.size, self.dtype, self.stop = device, schedule.memory, dtype, stop
        self._nanoseconds = round(1e9 * schedule.launch_seconds)
        # What `control` gave last, and the turns of long loops if the subclass can count them.
        self.last_control: np.ndarray = np.zeros((), CONTROL)
        self.turns = self.warp_turns = 0
        # The first page holds the counters.
        self._top, self._launches = PAGE, 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)

    @staticmethod
    def target(device: jax.Device) -> str:
        """Return all that compiled code depends on besides its source."""
        raise NotImplementedError

    @staticmethod
    def compile(module: KernelModule, device: jax.Device) -> bytes:
        """Return a kernel's code as bytes that can be stored."""
        raise NotImplementedError

    @staticmethod
    def load(code: bytes) -> Launchable:
        """Turn what `compile` returned into the `code` of a `CompiledKernel`."""
        raise NotImplementedError

    def _run(self, kernel: CompiledKernel[Launchable], arguments: np.ndarray, count: int) -> None:
        raise NotImplementedError

    def _read(self, offset: int, into: np.ndarray) -> None:
        """Fill an array of bytes, once all earlier launches have finished."""
        raise NotImplementedError

    def _write(self, offset: int, content: np.ndarray) -> None:
        raise NotImplementedError

    def _reserved(self, offset: int, length: int) -> None:
        """Take note that these bytes are about to get new contents."""

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        nbytes = math.prod(shape) * np.dtype(dtype).itemsize
        length = rounded_up(nbytes + 2 * GUARD, PAGE)
        if self._free[length]:
            offset = self._free[length].pop()
        elif self._top + length <= _SHARE_FOR_ARRAYS * self.size:
            offset, self._top = self._top, self._top + length
        else:
            raise PoolTooLarge
        array = DeviceArray(offset, shape, np.dtype(dtype))
        weakref.finalize(array, self._free[length].append, offset)
        self._reserved(offset, nbytes)
        return array

    def send(self, values: np.ndarray) -> DeviceArray:
        array = self.empty(values.shape, values.dtype)
        content = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        self._write(array.offset, content)
        counts.add(bytes_moved=array.nbytes)
        return array

    def receive(self, array: DeviceArray) -> np.ndarray:
        values = np.empty(array.shape, array.dtype)
        self._read(array.offset, values.reshape(-1).view(np.uint8))
        counts.add(waits=1, bytes_moved=array.nbytes)
        return values

    def control(self) -> np.ndarray:
        """Fetch the counters at the start of the arena, as a record of the type `CONTROL`."""
        self.last_control = self.receive(DeviceArray(0, (), CONTROL))
        return self.last_control

    def launch(
        self,
        program: CompiledProgram[CompiledKernel[Launchable]],
        header: Header,
        arguments: Sequence[Argument],
    ) -> None:
        self.stop.check()
        kernel = program.ready()
        self._launches += 1
        header = header._replace(number=self._launches, nanoseconds=self._nanoseconds)
        words = packed([np.array(header, np.uint64), *arguments])
        # A wrong address would spoil the device for the rest of the process.
        if words.nbytes != kernel.argument_bytes or header.threads <= 0:
            raise CudaError(f"the arguments of the kernel {kernel.name} are not what it expects")
        counts.add(programs=1, bytes_moved=words.nbytes)
        self._run(kernel, words, header.threads)

    def run_for_cells(
        self,
        program: CompiledProgram[CompiledKernel[Launchable]],
        count: int,
        rows: DeviceArray | None,
        arguments: Sequence[Argument],
    ) -> None:
        """Run a kernel to its end for the first `count` cells of `rows`, or else of the pool.

        A launch takes as many cells as there is working memory for. It is repeated for as long as
        any of its threads pauses.
        """
        memory_bytes = program.ready().memory_bytes
        most = (self.size - self._top - GUARD) // (BLOCK * memory_bytes) * BLOCK
        if most <= 0:
            raise PoolTooLarge
        # Equal shares, since a last launch for a few cells would take as long as a full one.
        share = rounded_up(-(-count // -(-count // most)), BLOCK)
        for first in range(0, count, share):
            header = Header(min(share, count - first), first, rows.offset if rows else 0, self._top)
            self._reserved(self._top, rounded_up(header.threads, BLOCK) * memory_bytes)
            self.launch(program, header, arguments)
            while self.control()["paused"] == self._launches:
                self.launch(program, header._replace(resumes=1), arguments)
        self.stop.check()
