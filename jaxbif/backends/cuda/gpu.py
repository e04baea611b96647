"""An arena on a GPU. JAX owns its memory, and XLA launches the kernels from their PTX."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.backends import counts
from jaxbif.backends.backend import Stop, is_out_of_memory
from jaxbif.backends.cuda import ptx
from jaxbif.backends.cuda.arena import PAGE, Arena, Compiled, CudaError
from jaxbif.backends.cuda.code import Module
from jaxbif.backends.cuda.convention import BLOCK, GRID
from jaxbif.backends.programs import Program, Spec
from jaxbif.backends.tuning import Schedule
from jaxbif.backends.xla import compiling

# XLA's own call for a kernel in PTX. It is not documented, so a scan can do without it.
PTX_CALL = "__gpu$xla.gpu.ptx"
# The arena is a matrix with a row for each page, so that 32-bit indices reach all of it.
_NUMBER = np.dtype("uint32")
_NUMBERS_IN_PAGE = PAGE // _NUMBER.itemsize
# The pages in a copy to or from the host. Each size is a small program, so there are only these.
_PIECES = (2**12, 2**6, 1)
# A copy costs the host as long as this many pages take on the bus.
_PAGES_WORTH_A_COPY = 2**8


def call_ptx(kernel: Compiled, arguments: Array, arena: Array) -> Array:
    """The arena after one launch. The kernel gets a pointer to each operand and to the result."""
    call = jax.ffi.ffi_call(PTX_CALL, Spec.of(arena).abstract(), input_output_aliases={1: 0})
    grid = {"grid_x": GRID // BLOCK, "grid_y": 1, "grid_z": 1}
    block = {"block_x": BLOCK, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    return call(  # type: ignore[return-value]
        arguments,
        arena,
        name=kernel.name,
        kernel_type="ptx",
        kernel_data=kernel.code,
        **grid,
        **block,
    )


class GpuArena(Arena):
    """Every call that changes the arena is given it to overwrite, so it is never copied."""

    keeps_subnormals = True
    target = staticmethod(ptx.identity)

    def __init__(self, device: Any, schedule: Schedule, dtype: str, stop: Stop) -> None:
        super().__init__(device, schedule, dtype, stop)
        self._spec = Spec((self.size // PAGE, _NUMBERS_IN_PAGE), _NUMBER)
        self._buffer: Array | None = None

    @staticmethod
    def compile(module: Module) -> bytes:
        return ptx.emit(module).encode()

    @staticmethod
    def load(code: bytes) -> str:
        return code.decode()

    def prepare(self, program: Program) -> None:
        self._launcher(program.ready())

    def _launcher(self, kernel: Compiled) -> Program:
        arguments = Spec((kernel.argument_bytes // _NUMBER.itemsize,), _NUMBER)
        role = (kernel.name, _digest(kernel.code))
        return self._program(role, functools.partial(call_ptx, kernel), arguments, changes=True)

    def _run(self, kernel: Compiled, arguments: np.ndarray, count: int) -> None:
        with _failures_named():
            self._buffer = self._launcher(kernel).ready()(arguments, self._contents())

    def _read(self, offset: int, into: np.ndarray) -> None:
        pages = _piece_for(into.nbytes, self.size)

        def read(page: Array, arena: Array) -> Array:
            return lax.dynamic_slice_in_dim(arena, page, pages, allow_negative_indices=False)

        with _failures_named():
            program = self._program(("read", pages), read, _PAGE_INDEX).ready()
            pieces = []
            for start in range(offset, offset + into.nbytes, pages * PAGE):
                # XLA would move a slice that passes the arena's end, so that is done here.
                first = min(start, self.size - pages * PAGE)
                piece = program(np.int32(first // PAGE), self._contents())
                piece.copy_to_host_async()
                pieces.append((into[start - offset :][: pages * PAGE], piece, start - first))
            counts.add(programs=len(pieces))
            for part, piece, skipped in pieces:
                part[:] = np.asarray(piece).reshape(-1).view(np.uint8)[skipped:][: len(part)]

    def _write(self, offset: int, content: np.ndarray) -> None:
        pages = _piece_for(content.nbytes, self.size)

        def write(piece: tuple[Array, Array, Array], arena: Array) -> Array:
            new, page, count = piece
            places = page + lax.iota(jnp.int32, pages)
            # The pages beyond `count` belong to other arrays, so they are sent past the end.
            places = jnp.where(places < page + count, places, places + len(arena))
            return arena.at[places].set(new, mode="drop", unique_indices=True)

        specs = (Spec((pages, _NUMBERS_IN_PAGE), _NUMBER), _PAGE_INDEX, _PAGE_INDEX)
        with _failures_named():
            program = self._program(("write", pages), write, specs, changes=True).ready()
            for start in range(0, content.nbytes, pages * PAGE):
                part, new = content[start:][: pages * PAGE], np.zeros(specs[0].shape, _NUMBER)
                new.reshape(-1).view(np.uint8)[: len(part)] = part
                place = np.int32((offset + start) // PAGE), np.int32(-(-len(part) // PAGE))
                self._buffer = program((new, *place), self._contents())
                counts.add(programs=1)

    def _contents(self) -> Array:
        if self._buffer is None:
            shape = self._spec.shape
            zeros = _found(
                ("zeros", shape), lambda: jnp.zeros(shape, _NUMBER), (), None, self.device
            )
            self._buffer = zeros.ready()()
            counts.add(programs=1)
        return self._buffer

    def _program(
        self, role: tuple, function: Callable[..., Array], first: Any, changes: bool = False
    ) -> Program:
        """For a function of some `first` argument and the arena."""
        with _failures_named():
            return _found(role, function, (first, self._spec), 1 if changes else None, self.device)


_PAGE_INDEX = Spec((), np.dtype("int32"))


def _found(
    role: tuple, function: Callable[..., Array], specs: tuple, donated: int | None, device: Any
) -> Program:
    # These calls see only 32-bit integers, so they serve both precisions.
    return compiling.find(
        "cuda", role, lambda *each: (function(*each), None), specs, donated, device, "float32"
    )


def _piece_for(nbytes: int, arena_size: int) -> int:
    """The size of piece, in pages, that moves so many bytes soonest."""

    def cost(pages: int) -> int:
        return -(-nbytes // (pages * PAGE)) * (pages + _PAGES_WORTH_A_COPY)

    return min((each for each in _PIECES if each * PAGE <= arena_size), key=cost)


@functools.lru_cache(maxsize=256)
def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@contextlib.contextmanager
def _failures_named() -> Iterator[None]:
    """JAX reports a missing call or a refusal by the driver under several types of exception."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CudaError) or is_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0][:300].rstrip(".") or type(error).__name__
        raise CudaError(f"JAX could not run jaxbif's own GPU kernels ({cause})") from error
