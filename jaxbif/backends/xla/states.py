"""Cells' states that stay on the device while the host drives their rounds."""

import functools
from typing import Any

import jax
import numpy as np

from jaxbif.backends import counts
from jaxbif.backends.backend import Columns
from jaxbif.backends.xla import blocks
from jaxbif.backends.xla.pool import Pool, Shared
from jaxbif.backends.xla.rounds import EARLY_STEPS, RoundPrograms
from jaxbif.backends.xla.tables import Table
from jaxbif.kernels.kernel import Iteration, Round

# A loop that ends early runs this many times longer before each look at whether it has.
_PATIENCE = 6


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
        pool, shared = self._pool, self._programs.shared(round)
        wanted = self._number(sum(1 << task for task in round.tasks))
        order = pool.call(self._programs.order(), self._table["int32"], wanted)
        size = self._programs.size(round, count)
        if isinstance(round.work, Iteration):
            self._iterate(round, shared, order, count, size)
            return
        update, arrays = self._programs.update(round, shared, size), pool.send(shared.arrays)
        for offset in map(self._number, range(0, count, size)):
            self._table = pool.call(update, self._table, pool.cells, order, offset, arrays)
        _count_steps(count, blocks.covered(count, size), round.steps)

    def _iterate(
        self, round: Round, shared: Shared, order: jax.Array, count: int, size: int
    ) -> None:
        pool, programs, arrays = self._pool, self._programs, self._pool.send(shared.arrays)
        begin, brief = programs.begin(round, shared), blocks.brief_size(pool.capacity)
        step = programs.step(round, shared, begin.outputs, size)
        end, place = programs.end(round, shared, begin.outputs), programs.place(begin.outputs)

        work = pool.call(programs.blank(begin.outputs))
        for offset in map(self._number, range(0, blocks.covered(count, size), brief)):
            block = pool.call(begin, self._table, pool.cells, order, offset, arrays)
            work = pool.call(place, work, block, offset)

        def advance(offset: int, indices: range, steps: int) -> Any:
            nonlocal work
            for index in map(self._number, indices):
                work, done = pool.call(step, work, pool.cells, self._number(offset), index, arrays)
            _count_steps(min(size, count - offset), size, len(indices) * steps)
            return done

        offsets = list(range(0, count, size))
        if not round.work.ends_early:  # type: ignore[union-attr]
            for each in offsets:
                advance(each, range(round.repeats), round.steps)
        else:
            taken = 0
            while offsets and taken < round.repeats:
                until = min(max(EARLY_STEPS, _PATIENCE * taken), round.repeats)
                indices = range(taken, until, EARLY_STEPS)
                flags = [advance(each, indices, EARLY_STEPS * round.steps) for each in offsets]
                taken = until
                if taken < round.repeats:
                    pairs = zip(offsets, pool.receive(flags), strict=True)
                    offsets = [each for each, done in pairs if not done]

        for offset in map(self._number, range(0, count, brief)):
            self._table = pool.call(end, self._table, work, pool.cells, order, offset, arrays)
        _count_steps(count, blocks.covered(count, brief), round.end_steps)


def _count_steps(cells: int, lanes: int, steps: int) -> None:
    counts.add(useful_steps=cells * steps, executed_steps=lanes * steps)
