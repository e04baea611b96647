"""Running kernels on a pool of cells that stays on the device from its axes to its results."""

import dataclasses
import functools
import pickle
import re
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbif.backends import counts, llvm_batch, programs
from jaxbif.backends.axes import TiledAxis
from jaxbif.backends.backend import Columns, Stop, as_array
from jaxbif.backends.cuda import kernels, ptx
from jaxbif.backends.cuda.arena import Arena, Argument, CompiledKernel, DeviceArray, packed
from jaxbif.backends.cuda.code import KernelModule
from jaxbif.backends.cuda.convention import WARP, Header
from jaxbif.backends.cuda.emulator import EmulatedArena
from jaxbif.backends.cuda.gpu import GpuArena
from jaxbif.backends.llvm_batch import LlvmBatch, specs_of
from jaxbif.backends.programs import CompiledProgram, PyTree, Traced, Work
from jaxbif.backends.tuning import Schedule
from jaxbif.dynamics.kernel import Cell, Iteration, Round, RoundsKernel
from jaxbif.numerics.loops import rounded_up


def arena_for(device: jax.Device) -> type[Arena]:
    return EmulatedArena if device.platform == "cpu" else GpuArena


@dataclasses.dataclass(frozen=True)
class CudaBatch(LlvmBatch):
    """A pool in an arena. A leaf of `cells` is an array there, or a scalar that all cells share."""

    arena: Arena

    @classmethod
    def of(
        cls, cells: Cell, count: int, dtype: str, schedule: Schedule, device: jax.Device, stop: Stop
    ) -> "CudaBatch":
        arena = arena_for(device)(device, schedule, dtype, stop)
        batch = cls(cells, count, dtype, schedule.loop, stop, arena)
        return dataclasses.replace(batch, cells=batch.put(cells))

    def put(self, arrays: PyTree) -> Columns:
        def sent(values: TiledAxis | ArrayLike) -> DeviceArray | np.ndarray:
            if isinstance(values, TiledAxis):
                return self._spread(values)
            array = as_array(values, self.dtype)
            return self.arena.send(array) if array.ndim else array

        return jax.tree.map(sent, arrays)

    def _spread(self, axis: TiledAxis) -> DeviceArray:
        """Make an axis's column on the device, from only the values that each tile takes."""
        values, table = axis.tabulated()
        column = self.arena.empty((self.count,), self.dtype)
        sources = [self.arena.send(table), self.arena.send(as_array(values, self.dtype))]
        program = self.helper(kernels.spread_axis, self.dtype)
        self.arena.launch(program, Header(self.count), [np.int32(len(table)), *sources, column])
        return column

    def fetch(self, columns: Columns) -> PyTree:
        return jax.tree.map(self.arena.receive, columns)

    def starting_at(self, start: tuple[float, ...]) -> "CudaBatch":
        return dataclasses.replace(self, cells=self.cells._replace(start=self.put(start)))

    def init(self, kernel: RoundsKernel, given: Columns) -> "CudaStates":
        return CudaStates(self, kernel, self.on_all(kernel.init, given, ()))

    def on_all(self, function: Callable[..., PyTree], columns: Columns, shared: tuple) -> Columns:
        program = self.program(function, specs_of(columns), shared)
        results = jax.tree.map(
            lambda x: self.arena.empty((self.count, *x.shape), x.dtype), program.outputs
        )
        self.arena.run_for_cells(
            program, self.count, None, self.arguments(columns, shared, results)
        )
        return results

    def arguments(self, *others: PyTree) -> list[Argument]:
        """Return the cells' arguments and then the others, as `kernels.for_cells` orders them."""
        none, zero = np.uint64(0), np.zeros((), self.dtype)
        pairs = (
            (x, zero) if isinstance(x, DeviceArray) else (none, x)
            for x in jax.tree.leaves(self.cells)
        )
        return [*(each for pair in pairs for each in pair), *jax.tree.leaves(others)]

    def compiled(
        self, work: Work, function: Callable[..., PyTree], specs: tuple, round: Round | None
    ) -> CompiledProgram:
        def translated() -> tuple[KernelModule, PyTree]:
            closed, outputs = llvm_batch.traced(work, function, specs, self.dtype)
            cell, columns = (len(jax.tree.leaves(each)) for each in specs[:2])
            name = re.sub(r"\W", "_", programs.name_of(work), flags=re.ASCII)
            return kernels.for_cells(name, closed, cell, columns, round is not None), outputs

        return self._find_program(work, programs.described(specs), translated)

    def helper(self, kernel: Callable[..., KernelModule], *options: str) -> CompiledProgram:
        """Return the program for one of the kernels that serve every model."""
        return self._find_program(kernel.__name__, options, lambda: (kernel(*options), None))

    def _find_program(
        self, work: Work, details: object, translated: Callable[[], tuple[KernelModule, PyTree]]
    ) -> CompiledProgram:
        """Find or compile a kernel. All cards of one kind share it."""
        # A program that waits to be compiled must not keep the arena's memory.
        arena, device = type(self.arena), self.arena.device

        def load(content: bytes) -> CompiledKernel:
            stored = pickle.loads(content)
            return stored._replace(code=arena.load(stored.code))

        def trace() -> Traced:
            module, outputs = translated()
            programs.dump(module.name, module.text, ptx=functools.partial(ptx.emit, module))

            def compile() -> tuple[CompiledKernel, bytes]:
                sizes = (module.argument_bytes, module.memory_bytes)
                code = arena.compile(module, device)
                content = pickle.dumps(CompiledKernel(module.name, *sizes, code))
                return load(content), content

            return Traced(outputs, compile)

        return programs.find(work, self.dtype, ("cuda", arena.target(device), details), trace, load)


class CudaStates:
    """The states of a pool's cells in one kernel.

    Each round lists the rows of its cells on the device, and changes those rows in place.
    """

    def __init__(self, batch: CudaBatch, kernel: RoundsKernel, columns: Columns) -> None:
        self._batch, self._arena, self._kernel, self._columns = batch, batch.arena, kernel, columns
        self._rows = self._arena.empty((batch.count,), np.int32)
        self._arguments = packed(batch.arguments(columns))
        self._tally, self._pack = batch.helper(kernels.tally), batch.helper(kernels.pack)
        # Finding a program takes the host longer than a short round takes the device.
        self._programs: dict[tuple[Work, str], CompiledProgram] = {}

    def tally(self) -> np.ndarray:
        cells, before = self._batch.count, self._arena.last_control["tally"]
        threads = -(-cells // kernels.CELLS_PER_TALLY)
        arguments: list[Argument] = [np.int32(cells), np.int32(threads), self._columns.task]
        self._arena.launch(self._tally, Header(threads), arguments)
        return (self._arena.control()["tally"] - before).astype(np.int64)

    def tasks(self) -> np.ndarray:
        return self._arena.receive(self._columns.task)

    def run(self, round: Round, count: int) -> None:
        batch, arena = self._batch, self._arena
        if (work := programs.parts_of(round.work)) not in self._programs:
            self._programs[work] = batch.program_for(round, specs_of(self._columns))
        rows = None if count == batch.count else self._list_rows(round)
        arguments = [self._arguments, *jax.tree.leaves(batch.shared_by(round))]
        turns, warp_turns = arena.turns, arena.warp_turns
        arena.run_for_cells(self._programs[work], count, rows, arguments)
        steps = llvm_batch.known_steps(round)
        counts.add(useful_steps=count * steps, executed_steps=rounded_up(count, WARP) * steps)
        if isinstance(round.work, Iteration) and round.work.ends_early:
            counts.add(
                useful_steps=arena.turns - turns, executed_steps=arena.warp_turns - warp_turns
            )

    def _list_rows(self, round: Round) -> DeviceArray:
        cells, wanted = self._batch.count, sum(1 << task for task in round.tasks)
        numbers = (np.int32(cells), np.int32(wanted), self._arena.last_control["listed"])
        header = Header(-(-cells // kernels.CELLS_PER_PACK))
        self._arena.launch(self._pack, header, [*numbers, self._columns.task, self._rows])
        return self._rows

    def results(self) -> dict[str, Columns]:
        return self._batch.on_all(self._kernel.finish, self._columns, ())
