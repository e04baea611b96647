"""The CPU's back end: each one-cell function is compiled to SIMD code and run on NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbif.backends import counts, llvm, programs, simd
from jaxbif.backends.backend import Columns, Stop, as_array
from jaxbif.backends.llvm import LlvmBatch, specs_of
from jaxbif.backends.programs import Program, Traced
from jaxbif.kernels.kernel import TASKS, Cell, Iteration, Round, RoundsKernel
from jaxbif.kernels.lattices.dynamics import Lattice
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
    """What the compiler lacks for this model, if anything."""

    def uses(cell: Cell, clock: Clock) -> Any:
        if definition.is_lattice:
            vector = jnp.full(definition.size, cell.start[0])
            return jax.jvp(Lattice(definition, cell).at(clock).image, (vector,), (vector,))
        points = [
            definition.equilibrium_state(e, cell.params, dtype) for e in definition.equilibria
        ]
        step = functools.partial(definition.advance, params=cell.params, clock=clock)
        return points, value_and_jacobian(step, cell.start)

    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    starts = (scalar,) * (1 if definition.is_lattice else definition.size)
    cell = Cell((scalar,) * len(definition.rule.param_names), starts)
    with programs.tracing_context(dtype):
        closed = jax.make_jaxpr(uses)(cell, jax.eval_shape(lambda: Clock.at(0)))
    try:
        simd.translate(closed, [True] * len(closed.in_avals), _OTHER_VECTORS)
    except simd.Unsupported as error:
        return str(error)
    return None


@dataclasses.dataclass(frozen=True)
class CpuBatch(LlvmBatch):
    """Every parameter and start has a row for each cell."""

    keeps_subnormals: bool = False

    @classmethod
    def of(
        cls,
        cells: Cell,
        count: int,
        dtype: str,
        loop: Loop,
        stop: Stop,
        keeps_subnormals: bool = False,
    ) -> "CpuBatch":
        columns = jax.tree.map(lambda x: np.broadcast_to(as_array(x, dtype), count), cells)
        return cls(columns, count, dtype, loop, stop, keeps_subnormals)

    def put(self, arrays: Any) -> Columns:
        return jax.tree.map(lambda x: as_array(x, self.dtype), arrays)

    def fetch(self, columns: Columns) -> Any:
        return columns

    def starting_at(self, start: tuple[float, ...]) -> "CpuBatch":
        cells = self.cells._replace(start=start)  # type: ignore[arg-type]
        return self.of(cells, self.count, self.dtype, self.loop, self.stop, self.keeps_subnormals)

    def init(self, kernel: RoundsKernel, given: Columns) -> "CpuStates":
        return CpuStates(self, kernel, self.on_all(kernel.init, given, ()))

    def on_all(self, function: Callable[..., Any], columns: Columns, shared: tuple) -> Columns:
        program = self.program(function, specs_of(columns), shared)
        results = jax.tree.map(lambda x: np.empty((self.count, *x.shape), x.dtype), program.outputs)
        inputs = jax.tree.leaves((self.cells, columns, shared))
        bound = program.ready().bind(inputs, jax.tree.leaves(results), self.keeps_subnormals)
        bound(range(self.count), self.stop.flag)
        self.stop.check()
        counts.add(programs=1)
        return results

    def compiled(
        self, work: Any, function: Callable[..., Any], specs: tuple, round: Round | None
    ) -> Program:
        vectors = _OTHER_VECTORS if round is None else _vectors_for(round, self.dtype)
        return program(work, function, specs[:2], specs[2:], self.dtype, vectors)


def _vectors_for(round: Round, dtype: str) -> int:
    owner, vectors = programs.parts_of(round.work)[0], _OTHER_VECTORS
    if round.steps and not (isinstance(owner, Iteration) and owner.ends_early):
        vectors = stepping_vectors(owner.definition, dtype)
    return min(2 * vectors, _MOST_VECTORS) if round.light else vectors


def program(
    work: Any,
    function: Callable[..., Any],
    varying: tuple,
    shared: tuple,
    dtype: str,
    vectors: int = _OTHER_VECTORS,
) -> Program:
    """For `function(*varying, *shared)`, from the `Spec` of each. `work` identifies it."""
    specs = (*varying, *shared)

    def trace() -> Traced:
        closed, outputs = llvm.traced(work, function, specs, dtype)
        varies = np.arange(len(closed.in_avals)) < len(jax.tree.leaves(varying))
        module = simd.translate(closed, varies.tolist(), vectors)
        programs.dump(f"cpu_{programs.name_of(work)}", module.text)

        def compile() -> tuple[Any, bytes]:
            content = simd.compile_module(module)
            return simd.load(content), content

        return Traced(outputs, compile)

    details = (simd.identity(), vectors, programs.described(specs))
    return programs.find(work, dtype, details, trace, simd.load)


class CpuStates:
    """Each round changes the rows of its cells in place."""

    def __init__(self, batch: CpuBatch, kernel: RoundsKernel, columns: Columns) -> None:
        self._batch, self._kernel, self._columns = batch, kernel, columns
        # For each kind of work: its code bound to the columns, its lanes, and its settings' arrays.
        self._bound: dict[Any, tuple[simd.Bound, int, list[np.ndarray]]] = {}

    def tally(self) -> np.ndarray:
        return np.bincount(self._columns.task, minlength=TASKS)

    def tasks(self) -> np.ndarray:
        return self._columns.task  # type: ignore[no-any-return]

    def run(self, round: Round, count: int) -> None:
        batch, key = self._batch, programs.parts_of(round.work)
        settings = jax.tree.leaves(batch.shared_by(round))
        if key not in self._bound:
            code = batch.program_for(round, specs_of(self._columns)).ready()
            buffers, state = list(map(np.copy, settings)), jax.tree.leaves(self._columns)
            inputs = [*jax.tree.leaves(batch.cells), *state, *buffers]
            self._bound[key] = code.bind(inputs, state, batch.keeps_subnormals), code.lanes, buffers
        bound, lanes, buffers = self._bound[key]
        for buffer, value in zip(buffers, settings, strict=True):
            buffer[...] = value
        chosen = functools.reduce(np.logical_or, (self.tasks() == int(x) for x in round.tasks))
        bound(np.flatnonzero(chosen), batch.stop.flag)
        batch.stop.check()
        steps, executed = llvm.known_steps(round), rounded_up(count, lanes)
        counts.add(programs=1, useful_steps=count * steps, executed_steps=executed * steps)

    def results(self) -> dict[str, Columns]:
        return self._batch.on_all(self._kernel.finish, self._columns, ())  # type: ignore[no-any-return]
