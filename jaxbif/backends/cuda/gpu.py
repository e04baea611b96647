"""An arena on a GPU. JAX owns its memory, and XLA launches the kernels from their PTX."""

import concurrent.futures
import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.backends import counts
from jaxbif.backends.backend import Stop, UnusableProgram, is_out_of_memory
from jaxbif.backends.cuda import ptx
from jaxbif.backends.cuda.arena import PAGE, Arena, CompiledKernel, CudaError
from jaxbif.backends.cuda.code import KernelModule
from jaxbif.backends.cuda.convention import BLOCK, GRID
from jaxbif.backends.programs import CompiledProgram, Spec, compile_clock, tracing_context
from jaxbif.backends.tuning import Schedule
from jaxbif.backends.xla import compiling

# XLA's own call for a kernel in PTX. It is not documented, so a scan must be able to do without it.
PTX_CALL = "__gpu$xla.gpu.ptx"
# The arena is a matrix with a row for each page, so that 32-bit indices reach all of it.
_NUMBER, _INDEX = np.dtype("uint32"), Spec((), np.dtype("int32"))
_NUMBERS_IN_PAGE = PAGE // _NUMBER.itemsize
# An error from XLA may quote a whole program.
_LONGEST_CAUSE = 300

_launched_on: weakref.WeakKeyDictionary[CompiledProgram, set[jax.Device]] = (
    weakref.WeakKeyDictionary()
)


def call_ptx(kernel: CompiledKernel[str], arguments: Array, arena: Array) -> Array:
    """Return the arena after one launch. The kernel gets pointers to the operands and result."""
    call = jax.ffi.ffi_call(PTX_CALL, Spec.of(arena).abstract(), input_output_aliases={1: 0})
    code = {"name": kernel.name, "kernel_type": "ptx", "kernel_data": kernel.code}
    grid = {"grid_x": GRID // BLOCK, "grid_y": 1, "grid_z": 1}
    block = {"block_x": BLOCK, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    return call(arguments, arena, **code, **grid, **block)  # type: ignore[return-value]


@contextlib.contextmanager
def _as_cuda_errors() -> Iterator[None]:
    """Raise any failure as a `CudaError`, unless running the batch again can mend it.

    JAX reports a missing call, or a refusal by the driver, under several types of exception.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, UnusableProgram) or is_out_of_memory(error):
            raise
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE].rstrip(".") or type(error).__name__
        raise CudaError(f"JAX could not run jaxbif's own GPU kernels ({cause})") from error


class GpuArena(Arena[str]):
    """An arena in one of JAX's arrays. Each call may overwrite that, so it is never copied."""

    keeps_subnormals = True
    target = staticmethod(ptx.identity)

    def __init__(self, device: jax.Device, schedule: Schedule, dtype: str, stop: Stop) -> None:
        super().__init__(device, schedule, dtype, stop)
        self._spec = Spec((self.size // PAGE, _NUMBERS_IN_PAGE), _NUMBER)
        self._buffer: Array | None = None
        self._programs: dict[tuple, compiling.XlaProgram] = {}
        self._preparer = concurrent.futures.ThreadPoolExecutor(1, "jaxbif-driver")
        self._preparing: list[concurrent.futures.Future] = []
        with _as_cuda_errors():
            # Every pool needs these, so they start compiling now.
            self.zeros()
            self.reader(1)
            self.writer(1)

    @staticmethod
    def compile(module: KernelModule) -> bytes:
        return ptx.emit(module).encode()

    @staticmethod
    def load(code: bytes) -> str:
        return code.decode()

    def prepare(self, program: CompiledProgram[CompiledKernel[str]]) -> None:
        """Have another thread launch a kernel for no cells, while this one traces the next.

        The driver compiles a kernel in its first launch.
        """
        if self.device not in _launched_on.setdefault(program, set()):
            _launched_on[program].add(self.device)
            self._preparing.append(self._preparer.submit(self._launch_for_none, program))

    def _launch_for_none(self, program: CompiledProgram[CompiledKernel[str]]) -> None:
        kernel = program.ready()
        counts.add(programs=1)
        with tracing_context(self.dtype):
            self._launch(kernel, np.zeros(kernel.argument_bytes // _NUMBER.itemsize, _NUMBER))

    def _launch(self, kernel: CompiledKernel[str], arguments: np.ndarray) -> None:
        self._buffer = self.launcher(kernel).ready()(arguments, self._contents())

    def finish_preparing(self) -> None:
        """Wait for the launches of `prepare`, since one thread at a time may use the buffer."""
        while self._preparing:
            with compile_clock.waiting():
                self._preparing.pop(0).result()

    def launcher(self, kernel: CompiledKernel[str]) -> compiling.XlaProgram:
        arguments = Spec((kernel.argument_bytes // _NUMBER.itemsize,), _NUMBER)
        role, call = (kernel.name, _digest(kernel.code)), functools.partial(call_ptx, kernel)
        return self._program(role, call, arguments, self._spec, donated=1)

    def zeros(self) -> compiling.XlaProgram:
        shape = self._spec.shape
        return self._program(("zeros", shape), lambda: jnp.zeros(shape, _NUMBER))

    def reader(self, pages: int) -> compiling.XlaProgram:
        def read(first: Array, arena: Array) -> Array:
            return lax.dynamic_slice_in_dim(arena, first, pages, allow_negative_indices=False)

        return self._program(("read", pages), read, _INDEX, self._spec)

    def writer(self, pages: int) -> compiling.XlaProgram:
        def write(piece: Array, first: Array, count: Array, arena: Array) -> Array:
            # The pages beyond `count` belong to other arrays, so they are sent past the end.
            own = lax.iota(jnp.int32, pages)
            places = own + jnp.where(own < count, first, len(arena))
            return arena.at[places].set(piece, mode="drop", unique_indices=True)

        piece = Spec((pages, _NUMBERS_IN_PAGE), _NUMBER)
        return self._program(("write", pages), write, piece, _INDEX, _INDEX, self._spec, donated=3)

    def _program(
        self, role: tuple, function: Callable[..., Array], *specs: Spec, donated: int | None = None
    ) -> compiling.XlaProgram:
        if role not in self._programs:
            # These calls see only 32-bit integers, so they serve both precisions.
            self._programs[role] = compiling.find(
                "cuda",
                role,
                lambda *x: (function(*x), None),
                specs,
                donated,
                self.device,
                "float32",
            )
        return self._programs[role]

    def _contents(self) -> Array:
        if self._buffer is None:
            self._buffer = self.zeros().ready()()
        return self._buffer

    @_as_cuda_errors()
    def _run(self, kernel: CompiledKernel[str], arguments: np.ndarray, count: int) -> None:
        self.finish_preparing()
        self._launch(kernel, arguments)

    @_as_cuda_errors()
    def _read(self, offset: int, into: np.ndarray, pages: int) -> None:
        self.finish_preparing()
        read, length, pieces = self.reader(pages).ready(), pages * PAGE, []
        for start in range(offset, offset + into.nbytes, length):
            # A piece must not pass the arena's end, so the last may have to begin earlier.
            first = min(start, self.size - length)
            piece = read(np.int32(first // PAGE), self._contents())
            piece.copy_to_host_async()
            pieces.append((into[start - offset :][:length], piece, start - first))
        for part, piece, skipped in pieces:
            part[:] = np.asarray(piece).reshape(-1).view(np.uint8)[skipped:][: len(part)]

    @_as_cuda_errors()
    def _write(self, offset: int, content: np.ndarray, pages: int) -> None:
        self.finish_preparing()
        write, length = self.writer(pages).ready(), pages * PAGE
        for start in range(0, content.nbytes, length):
            part, piece = content[start:][:length], np.zeros((pages, _NUMBERS_IN_PAGE), _NUMBER)
            piece.reshape(-1).view(np.uint8)[: len(part)] = part
            first, count = np.int32((offset + start) // PAGE), np.int32(-(-len(part) // PAGE))
            self._buffer = write(piece, first, count, self._contents())


@functools.lru_cache(maxsize=256)
def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
