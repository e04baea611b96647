"""What the two back ends that compile with LLVM share: each round is one function of a cell."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbif.backends import programs
from jaxbif.backends.backend import Columns, Stop, as_array
from jaxbif.backends.programs import CompiledProgram, PyTree, Spec, Work
from jaxbif.dynamics.kernel import Cell, Iteration, Kernel, Results, Round, RoundsKernel
from jaxbif.dynamics.one_cell import run_work
from jaxbif.numerics.loops import Loop

_sharers: list[None] = []
_traces: dict[Hashable, tuple[Any, Any]] = {}


@dataclasses.dataclass(frozen=True)
class LlvmBatch:
    """Any parameter or start may differ between cells, so one program serves any axes."""

    cells: Cell
    count: int
    dtype: str
    loop: Loop
    stop: Stop

    def compiled(
        self, work: Work, function: Callable[..., PyTree], specs: tuple, round: Round | None
    ) -> CompiledProgram:
        """For `function(cell, columns, *settings)`, from the `Spec` of each. `work` identifies it.

        The function of a `round` gives the new values of its columns.
        """
        raise NotImplementedError

    def on_all(self, function: Callable[..., PyTree], columns: Columns, shared: tuple) -> Columns:
        """`function(cell, row, *shared)` for each cell and its row of the columns."""
        raise NotImplementedError

    def prepare(self, kernel: Kernel | RoundsKernel, given: Results, settings: PyTree) -> Results:
        if isinstance(kernel, Kernel):
            return self.program(kernel.compute, given, self.shared(self.loop, settings)).outputs  # type: ignore[no-any-return]
        state = self.program(kernel.init, given, ()).outputs
        usual: dict[Hashable, Round] = {}
        for each in itertools.takewhile(lambda x: not x.rare, kernel.rounds(self.loop, settings)):
            usual.setdefault(programs.parts_of(each.work), each)
        # The long programs come first, so that they compile while the short ones are traced.
        for each in sorted(usual.values(), key=lambda x: (x.few, x.light)):
            # A lattice's programs are slow to compile, so it waits to see which it needs.
            if not (each.few and kernel.definition.is_lattice):
                self.program_for(each, state)
        return self.program(kernel.finish, state, ()).outputs  # type: ignore[no-any-return]

    def compute(self, kernel: Kernel, given: Columns, settings: PyTree) -> dict[str, Columns]:
        return self.on_all(kernel.compute, given, self.shared(self.loop, settings))  # type: ignore[no-any-return]

    def shared(self, *settings: PyTree) -> tuple:
        return jax.tree.map(lambda x: as_array(x, self.dtype), settings)  # type: ignore[no-any-return]

    def shared_by(self, round: Round) -> tuple:
        own = self.shared(round.loop, round.settings, round.repeats)
        return own if round.then is None else (*own, *self.shared_by(round.then))

    def program(self, work: Callable[..., PyTree], state: PyTree, shared: tuple) -> CompiledProgram:
        return self.compiled(work, work, self._specs(state, shared), None)

    def program_for(self, round: Round, state: PyTree) -> CompiledProgram:
        specs = self._specs(state, self.shared_by(round))
        return self.compiled(round.work, functools.partial(_whole, round), specs, round)

    def _specs(self, state: PyTree, shared: tuple) -> tuple:
        cell = jax.tree.map(lambda x: Spec(np.shape(x)[1:], np.dtype(self.dtype)), self.cells)
        return (cell, state, *jax.tree.map(Spec.of, shared))


def specs_of(columns: Columns) -> PyTree:
    return jax.tree.map(lambda x: Spec.of(x, dropped_axes=1), columns)


def known_steps(round: Round) -> int:
    """A cell's steps in a round, without those of a loop that ends early."""
    ends_early = isinstance(round.work, Iteration) and round.work.ends_early
    steps = 0 if ends_early else round.repeats * round.steps
    return steps if round.then is None else steps + round.then.steps


def traced(
    work: Work, function: Callable[..., PyTree], specs: tuple, dtype: str
) -> tuple[Any, Any]:
    """The function's jaxpr, and the `Spec` of its results."""
    key = (programs.parts_of(work), str(programs.described(specs)), dtype)
    if (result := _traces.get(key)) is None:
        abstract = jax.tree.map(Spec.abstract, specs)
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*abstract)
        result = closed, jax.tree.map(Spec.of, outputs)
        if _sharers:
            _traces[key] = result
    return result


@contextlib.contextmanager
def sharing_traces() -> Iterator[None]:
    """Meanwhile a function that both back ends compile is traced only once."""
    _sharers.append(None)
    try:
        yield
    finally:
        _sharers.pop()
        if not _sharers:
            _traces.clear()


def _whole(
    round: Round,
    cell: Cell,
    state: PyTree,
    loop: Loop,
    settings: PyTree,
    repeats: jax.Array,
    *rest: PyTree,
) -> Any:
    """A round and what follows it as one function, so that each state is fetched once."""
    state = run_work(round, cell, state, loop, settings, repeats)
    return state if round.then is None else _whole(round.then, cell, state, *rest)
