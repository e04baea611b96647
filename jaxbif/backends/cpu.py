"""The CPU's back end: each one-cell function is compiled to SIMD code and run on NumPy arrays."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbif.backends import counts, llvm, llvm_batch, programs
from jaxbif.backends.backend import Columns, Stop, as_array
from jaxbif.backends.llvm_batch import LlvmBatch, specs_of
from jaxbif.backends.programs import CompiledProgram, PyTree, Traced, Work
from jaxbif.backends.tuning import Check
from jaxbif.dynamics.kernel import TASKS, Cell, Iteration, Round, RoundsKernel
from jaxbif.dynamics.system import Lattice
from jaxbif.models.definition import Definition
from jaxbif.models.forcing.inputs import Clock
from jaxbif.numerics.loops import Loop, rounded_up
from jaxbif.numerics.matrices import value_and_jacobian

# Code that runs once a round takes one native vector of cells at a time, which compiles soonest.
_OTHER_VECTORS, _MOST_VECTORS = 1, 4
# Operations that are single instructions. The others are long chains of dependent ones.
_BRIEF = {"add", "sub", "mul", "div", "neg", "abs", "integer_pow", "sqrt", "convert_element_type"}
# A map of up to the first many states takes 4 vectors if its step is a long chain, whose latency
# they hide. One of up to the second takes 2. More would no longer fit in the registers.
_FEW_STATES, _SEVERAL_STATES = 2, 6
_PAGE, _CACHE_LINE = 4096, 64


@functools.lru_cache(maxsize=256)
def stepping_vectors(definition: Definition, dtype: str) -> int:
    """How many native vectors of cells step together in a long loop."""
    operations = definition.rule.program(np.dtype(dtype)).operations
    is_chain = definition.size == 1 or any(each.name not in _BRIEF for each in operations)
    if is_chain and definition.size <= _FEW_STATES:
        return _MOST_VECTORS
    return 2 if definition.size <= _SEVERAL_STATES else 1


@functools.lru_cache(maxsize=256)
def missing_operation(definition: Definition, dtype: str) -> str | None:
    """Return the operation that the compiler lacks for this model, if any."""

    def uses(cell: Cell, clock: Clock) -> Any:
        if definition.is_lattice:
            return jax.jvp(Lattice(definition, cell).at(clock).step, (cell.start,), (cell.start,))
        points = [
            definition.equilibrium_state(e, cell.params, dtype) for e in definition.equilibria
        ]
        step = functools.partial(definition.advance, params=cell.params, clock=clock)
        return points, value_and_jacobian(step, cell.start)

    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    vector = jax.ShapeDtypeStruct((definition.size,), dtype)
    starts = (vector,) if definition.is_lattice else (scalar,) * definition.size
    cell = Cell((scalar,) * len(definition.rule.param_names), starts)
    return missing_in(uses, (cell, jax.eval_shape(lambda: Clock.at(0))), dtype)


@functools.lru_cache(maxsize=64)
def missing_in(function: Callable[..., object], arguments: tuple, dtype: str) -> str | None:
    """Return the operation that the compiler lacks for a function of these types, if any."""
    with programs.tracing_context(dtype):
        closed = jax.make_jaxpr(function)(*arguments)
    try:
        llvm.translate(closed, [True] * len(closed.in_avals), _OTHER_VECTORS)
    except llvm.Unsupported as error:
        return str(error)
    return None


@dataclasses.dataclass(frozen=True)
class CpuBatch(LlvmBatch):
    """Every parameter and start has a row for each cell.

    `reusable` passes from one batch of a thread to the next, with the states of each kernel.
    """

    check: Check | None = None
    reusable: dict[Hashable, "CpuStates"] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, cells: Cell, count: int, dtype: str, loop: Loop, stop: Stop, **others: Any
    ) -> "CpuBatch":
        return cls(_with_rows(cells, count, dtype), count, dtype, loop, stop, **others)

    @property
    def keeps_subnormals(self) -> bool:
        return self.check is not None and self.check.keeps_subnormals

    def put(self, arrays: PyTree) -> Columns:
        return jax.tree.map(lambda x: as_array(x, self.dtype), arrays)

    def fetch(self, columns: Columns) -> PyTree:
        """What is read-only belongs to some `CpuStates`, which will write over it."""
        return jax.tree.map(lambda x: x if x.flags.writeable else x.copy(), columns)

    def starting_at(self, start: tuple[float, ...]) -> "CpuBatch":
        cells = self.cells._replace(start=_with_rows(start, self.count, self.dtype))
        return dataclasses.replace(self, cells=cells)

    def init(self, kernel: RoundsKernel, given: Columns) -> "CpuStates":
        key = (kernel, *(bool(each.strides[0]) for each in jax.tree.leaves(self.cells)))
        if key not in self.reusable or self.reusable[key].size < self.count:
            self.reusable[key] = CpuStates(self, kernel, given)
        self.reusable[key].begin(self, given)
        return self.reusable[key]

    def on_all(self, function: Callable[..., PyTree], columns: Columns, shared: tuple) -> Columns:
        program = self.program(function, specs_of(columns), shared)
        results = _new_columns(program.outputs, self.count)
        inputs = jax.tree.leaves((self.cells, columns, shared))
        bound = program.ready().bind(inputs, jax.tree.leaves(results), self.keeps_subnormals)
        self.call(bound, range(self.count))
        return results

    def call(self, bound: llvm.Bound, rows: np.ndarray | range) -> None:
        bound(rows, self.stop.flag)
        self.stop.check()
        counts.add(programs=1)

    def compiled(
        self, work: Work, function: Callable[..., PyTree], specs: tuple, round: Round | None
    ) -> CompiledProgram:
        vectors = _OTHER_VECTORS if self.check else _vectors_for(work, round, self.dtype)
        return program(work, function, specs[:2], specs[2:], self.dtype, vectors, not self.check)


def _with_rows(values: PyTree, count: int, dtype: str) -> Columns:
    """Return each value with a row for each cell. Rows that are alike share their memory."""

    def with_rows(value: ArrayLike) -> np.ndarray:
        if isinstance(value, np.ndarray) and value.strides[:1] == (0,):
            value = value[:1]
        array = as_array(value, dtype)
        return np.broadcast_to(array, (count, *array.shape[1:]))

    return jax.tree.map(with_rows, values)


def _empty_like(column: np.ndarray) -> np.ndarray:
    """Return an empty column, whose rows share their memory if those of `column` do."""
    if column.strides[0]:
        return np.empty(column.shape, column.dtype)
    row = np.empty((1, *column.shape[1:]), column.dtype)
    return np.ndarray(column.shape, column.dtype, row, strides=(0, *row.strides[1:]))


def _new_columns(specs: PyTree, count: int) -> Columns:
    """In one allocation, which the C library keeps for the next batch and need not clear again.

    Each begins a cache line further into its page than the last, or all would share a cache set.
    """
    leaves, structure = jax.tree.flatten(specs)
    lengths = [count * math.prod(x.shape) * x.dtype.itemsize for x in leaves]
    starts = [0, *itertools.accumulate(rounded_up(x, _PAGE) + _CACHE_LINE for x in lengths)]
    memory = np.empty(starts.pop(), np.uint8)
    pairs = zip(leaves, starts, strict=True)
    columns = [np.ndarray((count, *x.shape), x.dtype, memory, start) for x, start in pairs]
    return jax.tree.unflatten(structure, columns)


def _vectors_for(work: Work, round: Round | None, dtype: str) -> int:
    owner, vectors = programs.parts_of(work)[0], _OTHER_VECTORS
    if round is None:
        # `init` and `finish` mostly move numbers, which takes fewer turns with more lanes.
        return _MOST_VECTORS if isinstance(owner, RoundsKernel) else vectors
    if round.steps and not (isinstance(owner, Iteration) and owner.ends_early):
        vectors = stepping_vectors(owner.definition, dtype)
    return min(2 * vectors, _MOST_VECTORS) if round.light else vectors


def program(
    work: Work,
    function: Callable[..., PyTree],
    varying: tuple,
    shared: tuple,
    dtype: str,
    vectors: int = _OTHER_VECTORS,
    optimises: bool = True,
) -> CompiledProgram:
    """For `function(*varying, *shared)`, from the `Spec` of each. `work` identifies it."""
    specs = (*varying, *shared)

    def trace() -> Traced:
        closed, outputs = llvm_batch.traced(work, function, specs, dtype)
        varies = np.arange(len(closed.in_avals)) < len(jax.tree.leaves(varying))
        module = llvm.translate(closed, varies.tolist(), vectors)
        programs.dump(f"cpu_{programs.name_of(work)}", module.text)

        def compile() -> tuple[Any, bytes]:
            content = llvm.compile_module(module, optimises)
            return llvm.load(content), content

        return Traced(outputs, compile)

    details = (llvm.identity(), vectors, optimises, programs.described(specs))
    return programs.find(work, dtype, details, trace, llvm.load)


class CpuStates:
    """Each round changes the rows of its cells in place.

    Binding a program to some fifty arrays takes longer than many cells do. So these arrays are its
    own, cells and results included, and it serves one batch after another.
    """

    def __init__(self, batch: CpuBatch, kernel: RoundsKernel, given: Columns) -> None:
        self._batch, self.size = batch, batch.count
        self._cells = jax.tree.map(_empty_like, batch.cells)
        self._given = _new_columns(specs_of(given), self.size)
        init = batch.program(kernel.init, specs_of(given), ())
        finish = batch.program(kernel.finish, init.outputs, ())
        self._specs, self._columns = init.outputs, _new_columns(init.outputs, self.size)
        self._results = _new_columns(finish.outputs, self.size)
        self._init = self._bind(init, self._given, self._columns)
        self._finish = self._bind(finish, self._columns, self._results)
        # For each kind of work: its code bound to the columns, and the arrays for its settings.
        self._rounds: dict[Hashable, tuple[llvm.Bound, list[np.ndarray]]] = {}

    def _bind(self, program: CompiledProgram, inputs: PyTree, outputs: Columns) -> llvm.Bound:
        arrays = jax.tree.leaves((self._cells, inputs)), jax.tree.leaves(outputs)
        return program.ready().bind(*arrays, self._batch.keeps_subnormals)  # type: ignore[no-any-return]

    def begin(self, batch: CpuBatch, given: Columns) -> None:
        """Give the cells of a batch their first states."""
        # Without its reference to these states, since a circle would keep their memory for long.
        self._batch = dataclasses.replace(batch, reusable={})
        own, new = (jax.tree.leaves(x) for x in ((self._cells, self._given), (batch.cells, given)))
        for column, values in zip(own, new, strict=True):
            rows = slice(len(values) if column.strides[0] else 1)
            column[rows] = values[rows]
        batch.call(self._init, range(batch.count))

    def tally(self) -> np.ndarray:
        tasks = self.tasks()
        # Counting is slowest when all cells have one task, as they have at first and at last.
        if (tasks == tasks[0]).all():
            return np.bincount(tasks[:1], minlength=TASKS) * len(tasks)
        return np.bincount(tasks, minlength=TASKS)

    def tasks(self) -> np.ndarray:
        return self._columns.task[: self._batch.count]  # type: ignore[no-any-return]

    def run(self, round: Round, count: int) -> None:
        batch, key = self._batch, programs.parts_of(round.work)
        settings = jax.tree.leaves(batch.shared_by(round))
        if key not in self._rounds:
            buffers, program = list(map(np.copy, settings)), batch.program_for(round, self._specs)
            bound = self._bind(program, (self._columns, buffers), self._columns)
            self._rounds[key] = bound, buffers
        bound, buffers = self._rounds[key]
        for buffer, value in zip(buffers, settings, strict=True):
            buffer[...] = value
        if count == batch.count:
            batch.call(bound, range(count))
        else:
            tasks = (self.tasks() == int(each) for each in round.tasks)
            batch.call(bound, np.flatnonzero(functools.reduce(np.logical_or, tasks)))
        steps, executed = llvm_batch.known_steps(round), rounded_up(count, bound.lanes)
        counts.add(useful_steps=count * steps, executed_steps=executed * steps)

    def results(self) -> dict[str, Columns]:
        """They are read-only, and hold until the next call."""
        count = self._batch.count
        self._batch.call(self._finish, range(count))
        views = jax.tree.map(lambda x: x[:count], self._results)
        for view in jax.tree.leaves(views):
            view.flags.writeable = False
        return views  # type: ignore[no-any-return]
