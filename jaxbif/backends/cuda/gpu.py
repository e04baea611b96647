"""An arena on a GPU, whose kernels NVIDIA's driver compiles from their PTX and launches."""

import concurrent.futures
import dataclasses
import functools
import threading

import jax
import numpy as np

from jaxbif.backends.backend import Stop
from jaxbif.backends.cuda import driver, ptx
from jaxbif.backends.cuda.arena import PAGE, Arena, CompiledKernel
from jaxbif.backends.cuda.code import KernelModule
from jaxbif.backends.cuda.convention import BLOCK, CONTROL
from jaxbif.backends.devices import usable_cores
from jaxbif.backends.tuning import Schedule

# One thread fills new memory at 3 GB/s, and the bus carries 50. So a large array comes back in
# pieces of this many bytes, each through pinned memory, and this many threads put them in place.
PIECE, _MOST_COPIERS = 2**22, 8

_this_thread = threading.local()


@dataclasses.dataclass
class _MachineCode:
    """A kernel for one kind of card, and its module on each card that has launched it."""

    content: bytes
    modules: dict[driver.Gpu, driver.Handle] = dataclasses.field(default_factory=dict)

    def on(self, gpu: driver.Gpu) -> driver.Handle:
        # If two threads load it at once, both must launch the module that is kept.
        return self.modules.get(gpu) or self.modules.setdefault(gpu, gpu.load(self.content))


def _gpu_of(device: jax.Device) -> driver.Gpu:
    return driver.gpu_at(device.local_hardware_id)


@functools.cache
def _copiers() -> concurrent.futures.Executor:
    workers = min(usable_cores(), _MOST_COPIERS)
    return concurrent.futures.ThreadPoolExecutor(workers, "jaxbif-copier")


class GpuArena(Arena[_MachineCode]):
    """An arena in memory that is taken from the driver, not from JAX, and given back after use."""

    keeps_subnormals = True

    def __init__(self, device: jax.Device, schedule: Schedule, dtype: str, stop: Stop) -> None:
        super().__init__(device, schedule, dtype, stop)
        self._gpu = gpu = _gpu_of(device)
        self._stream, self._memory = driver.Stream(gpu), gpu.allocate(self.size)
        self._arguments, self._room_for_arguments = gpu.allocate(PAGE), PAGE
        self._write(0, np.zeros(CONTROL.itemsize, np.uint8))

    @staticmethod
    def target(device: jax.Device) -> str:
        return f"{ptx.identity()} {_gpu_of(device).target}"

    @staticmethod
    def compile(module: KernelModule, device: jax.Device) -> bytes:
        return _gpu_of(device).assemble(ptx.emit(module))

    @staticmethod
    def load(code: bytes) -> _MachineCode:
        return _MachineCode(code)

    def _run(self, kernel: CompiledKernel[_MachineCode], arguments: np.ndarray, count: int) -> None:
        if arguments.nbytes > self._room_for_arguments:
            self._stream.wait()
            self._arguments = self._gpu.allocate(arguments.nbytes)
            self._room_for_arguments = arguments.nbytes
        self._stream.send(arguments, self._arguments.value)
        module, blocks = kernel.code.on(self._gpu), -(-count // BLOCK)
        addresses = (self._arguments.value, self._memory.value)
        self._stream.launch(module, kernel.name, blocks, BLOCK, *addresses)

    def _read(self, offset: int, into: np.ndarray) -> None:
        address = self._memory.value + offset
        if len(into) <= PIECE:
            return self._stream.receive(address, into)

        def copy(start: int) -> None:
            if not hasattr(_this_thread, "pinned"):
                _this_thread.pinned = self._gpu.pinned(PIECE)
            part = into[start : start + PIECE]
            self._stream.receive(address + start, _this_thread.pinned[: len(part)])
            part[:] = _this_thread.pinned[: len(part)]

        list(_copiers().map(copy, range(0, len(into), PIECE)))

    def _write(self, offset: int, content: np.ndarray) -> None:
        self._stream.send(content, self._memory.value + offset)
