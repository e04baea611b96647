"""Running a kernel's rounds on one cell, in JAX alone.

A back end that compiles with LLVM makes one function of each round. `run_rounds` makes one of them
all, for use under `jit` and `vmap`, where there is no engine to hand out the rounds.
"""

import functools
import inspect
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics.kernel import TASKS, Cell, Iteration, Results, Round, RoundsKernel
from jaxbif.numerics.loops import Loop


def run_work(
    round: Round, cell: Cell, state: Any, loop: Loop, settings: Any, repeats: Array
) -> Any:
    """Return the state after a round's own work. An iteration's three parts become one loop."""
    work = round.work
    if not isinstance(work, Iteration):
        return work(cell, state, loop, settings)

    def goes_on(carry: tuple[Array, Any]) -> Array:
        in_budget = carry[0] < repeats
        return in_budget & ~work.is_done(carry[1]) if work.ends_early else in_budget

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + 1, work.step(cell, carry[1], carry[0], loop, settings)

    start = (jnp.int32(0), work.begin(cell, state, settings))
    return work.end(cell, state, lax.while_loop(goes_on, step, start)[1], settings)


class _Row(NamedTuple):
    """A round, in the table of all a kernel's rounds.

    Attributes:
        work: Which of the distinct pieces of work it is.
        turn: How many earlier rounds have that work.
        takes: For each task, whether the round is for it.
        follows: It is for the cells that the round before it ran on, whatever their tasks.
    """

    work: np.int32
    turn: np.int32
    takes: np.ndarray
    follows: bool


def run_rounds(kernel: RoundsKernel, cell: Cell, loop: Loop, settings: object) -> Results:
    """Return a kernel's results for one cell. `loop` must not be unrolled.

    Dozens of rounds repeat a few pieces of work with other counts. So each piece is compiled once,
    and a loop over a table of the rounds chooses among them. Under `vmap` all cells are at the
    same row of the table, which keeps that choice a real branch.
    """
    by_work: dict[Hashable, list[Round]] = {}
    rows = []
    for each, follows in _in_order(kernel.rounds(loop, settings)):
        alike = by_work.setdefault(key := _work_of(each), [])
        takes = np.isin(np.arange(TASKS), each.tasks)
        rows.append(_Row(np.int32(list(by_work).index(key)), np.int32(len(alike)), takes, follows))
        alike.append(each)
    branches = [functools.partial(_if_wanted, alike, cell) for alike in by_work.values()]

    def take(carry: tuple[Any, Array], row: _Row) -> tuple[tuple[Any, Array], None]:
        state, was_wanted = carry
        is_wanted = jnp.where(row.follows, was_wanted, jnp.asarray(row.takes)[state.task])
        return (lax.switch(row.work, branches, state, row.turn, is_wanted), is_wanted), None

    (state, _), _ = lax.scan(take, (kernel.init(cell, {}), jnp.asarray(False)), _stacked(rows))
    return kernel.finish(cell, state)


def _in_order(rounds: Iterable[Round], follows: bool = False) -> Iterator[tuple[Round, bool]]:
    """Yield each round and then any that follows it, with whether it is such a follower."""
    for each in rounds:
        yield each, follows
        yield from _in_order([each.then] if each.then else [], follows=True)


def _work_of(round: Round) -> Hashable:
    """Return what is equal for rounds of the same work. Methods of equal kernels are not."""
    work = round.work
    return (work.__self__, work.__name__) if inspect.ismethod(work) else work


def _if_wanted(alike: list[Round], cell: Cell, state: Any, turn: Array, is_wanted: Array) -> Any:
    """Return the state after the round `alike[turn]`, or as it is if that `is_wanted` is False."""
    table = _stacked([(each.loop, each.settings, each.repeats) for each in alike])
    loop, settings, repeats = jax.tree.map(lambda column: column[turn], table)
    if isinstance(work := alike[0].work, Iteration) and work.ends_early:
        # Under `vmap` a cell that only keeps others company must not prolong their loop.
        repeats = jnp.where(is_wanted, repeats, 0)

    def run(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.asarray(False), run_work(alike[0], cell, carry[1], loop, settings, repeats)

    # A loop and not a branch, so that under `vmap` it costs nothing unless a cell needs it.
    return lax.while_loop(lambda carry: carry[0], run, (is_wanted, state))[1]


def _stacked(trees: list[Any]) -> Any:
    """Return pytrees of one structure as one, with a column for each leaf. Counts become int32."""
    return jax.tree.map(
        lambda *column: jnp.asarray(column, "int32" if type(column[0]) is int else None), *trees
    )
