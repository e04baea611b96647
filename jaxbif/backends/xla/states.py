"""Cells' states that stay on the device while the host drives their rounds."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxbif.backends import counts
from jaxbif.backends.backend import Columns
from jaxbif.backends.xla import blocks
from jaxbif.backends.xla.pool import Pool
from jaxbif.backends.xla.rounds import EARLY_STEPS, RoundPrograms
from jaxbif.backends.xla.tables import Table
from jaxbif.kernels.kernel import Iteration, Round

# A loop that ends early runs this many times longer before each look at whether it has.
_PATIENCE = 6
# Past this many steps it runs only twice as long, since a look costs far less than spare steps do.
_LONG_LOOP = 1024


class XlaStates:
    def __init__(self, pool: Pool, programs: RoundPrograms, given: Columns) -> None:
        self._pool, self._programs = pool, programs
        # Offsets and indices recur in every round, so each goes to the device once.
        self._number = functools.cache(lambda value: pool.send(np.int32(value)))
        self._table: Table = pool.call(programs.init, pool.cells, given, self._number(pool.count))

    def tally(self) -> np.ndarray:
        return self._pool.receive(self._pool.call(self._programs.tally(), self._table["int32"]))  # type: ignore[no-any-return]

    def tasks(self) -> np.ndarray:
        return self._pool.fetch(self._pool.call(self._programs.tasks(), self._table["int32"]))  # type: ignore[no-any-return]

    def results(self) -> dict[str, Columns]:
        return self._pool.call(self._programs.finish(), self._pool.cells, self._table)  # type: ignore[no-any-return]

    def run(self, round: Round, count: int) -> None:
        if not isinstance(round.work, Iteration):
            self._update(round, count)
        elif round.work.ends_early:
            self._iterate_until_done(round, count)
        else:
            self._iterate(round, count)

    def _order(self, round: Round) -> jax.Array:
        wanted = self._number(sum(1 << task for task in round.tasks))
        return self._pool.call(self._programs.order(), self._table["int32"], wanted)  # type: ignore[no-any-return]

    def _update(self, round: Round, count: int) -> None:
        pool, shared = self._pool, self._programs.shared(round)
        order, size = self._order(round), self._programs.size(round, count)
        update, arrays = self._programs.update(round, shared, size), pool.send(shared.arrays)
        for offset in map(self._number, range(0, count, size)):
            self._table = pool.call(update, self._table, pool.cells, order, offset, arrays)
        _count_steps(count, blocks.covered(count, size), round.steps)

    def _iterate(self, round: Round, count: int) -> None:
        loop = self._begin(round, count)
        loop.advance(range(round.repeats))
        self._table = loop.end(self._table, is_last=True)
        brief = blocks.brief_size(self._pool.capacity)
        _count_steps(count, loop.lanes, round.repeats * round.steps)
        _count_steps(count, blocks.covered(count, brief), round.end_steps)

    def _iterate_until_done(self, round: Round, count: int) -> None:
        """Once the open cells fit in far fewer lanes, they begin again without the others.

        That repeats a small share of their steps, and takes no program for moving their variables.
        """
        loop, taken, reached = self._begin(round, count), 0, 0
        while True:
            factor = _PATIENCE if reached < _LONG_LOOP else 2
            until = min(max(EARLY_STEPS, factor * reached), round.repeats)
            indices = range(taken, until, EARLY_STEPS)
            open_cells = loop.advance(indices)
            left = sum(map(int, self._pool.receive(open_cells))) if until < round.repeats else 0
            # A cell that ended meanwhile is known to have needed only one of these steps.
            counts.add(
                useful_steps=(left * (until - reached) + count - left) * round.steps,
                executed_steps=loop.lanes * len(indices) * EARLY_STEPS * round.steps,
            )
            if not left:
                self._table = loop.end(self._table, is_last=True)
                return
            count, taken, reached = left, until, until
            if 2 * blocks.covered(left, self._programs.size(round, left)) <= loop.lanes:
                self._table = loop.end(self._table, is_last=False)
                loop, taken = self._begin(round, left), 0

    def _begin(self, round: Round, count: int) -> "_RunningLoop":
        order = self._order(round)
        return _RunningLoop(
            self._pool, self._programs, self._number, round, self._table, order, count
        )


class _RunningLoop:
    """The variables of an iteration, for the first `count` cells of `order`."""

    def __init__(
        self,
        pool: Pool,
        programs: RoundPrograms,
        number: Callable[[int], jax.Array],
        round: Round,
        table: Table,
        order: jax.Array,
        count: int,
    ) -> None:
        self._pool, self._number, self._order, self._count = pool, number, order, count
        shared, self._size = programs.shared(round), programs.size(round, count)
        self._brief, self._arrays = blocks.brief_size(pool.capacity), pool.send(shared.arrays)
        self.lanes = blocks.covered(count, self._size)
        begin = programs.begin(round, shared)
        self._step = programs.step(round, shared, begin.outputs, self._size)
        self._end, place = programs.end(round, shared, begin.outputs), programs.place(begin.outputs)
        self._work = pool.call(programs.blank(begin.outputs))
        for offset in map(number, range(0, self.lanes, self._brief)):
            block = pool.call(begin, table, pool.cells, order, offset, self._arrays)
            self._work = pool.call(place, self._work, block, offset)

    def advance(self, indices: range) -> list[jax.Array]:
        """For a loop that ends early, it gives the number of open cells in each block."""
        pool, count, open_cells = self._pool, self._number(self._count), []
        for offset in map(self._number, range(0, self._count, self._size)):
            for index in map(self._number, indices):
                arguments = (self._work, pool.cells, offset, index, count, self._arrays)
                self._work, still_open = pool.call(self._step, *arguments)
            open_cells.append(still_open)
        return open_cells

    def end(self, table: Table, is_last: bool) -> Table:
        pool, flag = self._pool, self._number(int(is_last))
        for offset in map(self._number, range(0, self._count, self._brief)):
            arguments = (self._work, pool.cells, self._order, offset, flag, self._arrays)
            table = pool.call(self._end, table, *arguments)
        return table


def _count_steps(cells: int, lanes: int, steps: int) -> None:
    counts.add(useful_steps=cells * steps, executed_steps=lanes * steps)
