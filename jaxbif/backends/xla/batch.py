"""Running kernels on a pool."""

import dataclasses
from typing import Any

import jax

from jaxbif.backends.backend import Columns, Stop
from jaxbif.backends.programs import PyTree
from jaxbif.backends.tuning import Schedule
from jaxbif.backends.xla.compiling import XlaProgram, specs_of
from jaxbif.backends.xla.pool import Pool, Shared, columns_like, one_cell, over_cells
from jaxbif.backends.xla.rounds import RoundPrograms
from jaxbif.backends.xla.states import XlaStates, prepare
from jaxbif.dynamics.kernel import Cell, Kernel, Results, RoundsKernel


class XlaBatch(Pool):
    @classmethod
    def of(
        cls, cells: Cell, count: int, dtype: str, schedule: Schedule, device: jax.Device, stop: Stop
    ) -> "XlaBatch":
        on_host = cls(cells, count, schedule.capacity, dtype, schedule.loop, device, stop)
        return dataclasses.replace(on_host, cells=on_host.put(cells))

    def starting_at(self, start: tuple[float, ...]) -> "XlaBatch":
        return dataclasses.replace(self, cells=self.cells._replace(start=self.put(start)))

    def prepare(self, kernel: Kernel | RoundsKernel, given: Results, settings: PyTree) -> Results:
        if isinstance(kernel, Kernel):
            shared = Shared.of(self.loop, settings, self.dtype)
            return self._computing(kernel, given, shared).outputs  # type: ignore[no-any-return]
        made = RoundPrograms(self, kernel, given)
        for index, each in enumerate(kernel.rounds(self.loop, settings)):
            if each.rare:
                break
            prepare(self, made, each, is_first=index == 0)
        return made.finish().outputs  # type: ignore[no-any-return]

    def compute(self, kernel: Kernel, given: Columns, settings: PyTree) -> dict[str, Columns]:
        shared = Shared.of(self.loop, settings, self.dtype)
        program = self._computing(kernel, one_cell(given), shared)
        return self.call(program, self.cells, given, self.send(shared.arrays))  # type: ignore[no-any-return]

    def init(self, kernel: RoundsKernel, given: Columns) -> XlaStates:
        return XlaStates(self, RoundPrograms(self, kernel, one_cell(given)), given)

    def _computing(self, kernel: Kernel, given: PyTree, shared: Shared) -> XlaProgram:
        def compute(cells: Cell, given: Columns, arrays: list) -> tuple[Any, Any]:
            settings = shared.rebuilt(arrays)
            results = over_cells(
                lambda cell, row: kernel.compute(cell, row, *settings), self.capacity, cells, given
            )
            return results, one_cell(results)

        columns = columns_like(given, self.capacity)
        arguments = (specs_of(self.cells), columns, specs_of(shared.arrays))
        return self.program(kernel.compute, ("", self.capacity, *shared[1:]), compute, arguments)
