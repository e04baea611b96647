"""The programs that take a kernel through its rounds on a device.

The states lie in a table. `order` lists the cells of a round. A function gathers a block of them,
advances it and scatters it back. An iteration has three programs: `begin` packs its variables into
a second table, `step` advances that in place, and `end` takes the outcome back to the states.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.backends.programs import Program, Spec
from jaxbif.backends.xla import blocks, tables
from jaxbif.backends.xla.compiling import specs_of
from jaxbif.backends.xla.pool import Pool, Shared, one_cell, over_cells
from jaxbif.backends.xla.tables import Table
from jaxbif.kernels.kernel import DONE, TASKS, Cell, Iteration, Round, RoundsKernel
from jaxbif.numerics.loops import QUANTUM
from jaxbif.numerics.selection import choose

# A loop that ends early takes this many steps in a program. Most cycles are polished by then.
EARLY_STEPS = 8
_INDEX = Spec((), np.dtype("int32"))


class RoundPrograms:
    """`state` holds the `Spec` of one cell's state."""

    def __init__(self, pool: Pool, kernel: RoundsKernel, given: Any) -> None:
        self._pool, self._kernel, self._cells = pool, kernel, specs_of(pool.cells)

        def init(cells: Cell, given: Any, count: Array) -> tuple[Table, Any]:
            states = over_cells(kernel.init, pool.capacity, cells, given)
            is_real = jnp.arange(pool.capacity, dtype=jnp.int32) < count
            states = states._replace(task=jnp.where(is_real, states.task, DONE))
            return tables.packed(states), one_cell(states)

        arguments = (self._cells, pool.columns_like(given), _INDEX)
        self.init = pool.program(kernel.init, ("", pool.capacity), init, arguments)
        self.state = self.init.outputs
        self._table = tables.layout(self.state, pool.capacity)
        self._order = Spec((pool.capacity,), np.dtype("int32"))

    def prepare(self, round: Round, is_first: bool) -> None:
        """Start on the programs that it needs, with a loop only if its size is known already."""
        shared, size = self.shared(round), self.size(round, self._pool.count)
        self.tally()
        self.order()
        if not isinstance(round.work, Iteration):
            if is_first or size == self.size(round, 1):
                self.update(round, shared, size)
            return
        work = self.begin(round, shared).outputs
        self.blank(work)
        self.place(work)
        if is_first or size == self.size(round, 1):
            self.step(round, shared, work, size)
        if round.work.ends_early:
            # Its slowest cells nearly always come down to the smallest size.
            self.step(round, shared, work, self.size(round, 1))
        self.end(round, shared, work)

    def shared(self, round: Round) -> Shared:
        return Shared.of(round.loop, round.settings, self._pool.dtype)

    def size(self, round: Round, count: int) -> int:
        """The lanes that step together."""
        if isinstance(round.work, Iteration) and round.work.ends_early:
            return blocks.early_size(self._pool.capacity, count)
        if round.steps < QUANTUM:
            return blocks.brief_size(self._pool.capacity)
        return blocks.stepping_size(self._pool.capacity, count)

    def finish(self) -> Program:
        def finish(cells: Cell, table: Table) -> tuple[Any, Any]:
            states = tables.unpacked(table, self.state)
            results = over_cells(self._kernel.finish, self._pool.capacity, cells, states)
            return results, one_cell(results)

        return self._pool.program(self._kernel.finish, ("",), finish, (self._cells, self._table))

    # A state's first field is its task, so these three depend on no kernel.

    def tasks(self) -> Program:
        def tasks(numbers: Array) -> tuple[Array, None]:
            return numbers[0].astype(jnp.int8), None

        return self._pool.program("states", ("tasks",), tasks, (self._table["int32"],))

    def tally(self) -> Program:
        def tally(numbers: Array) -> tuple[Array, None]:
            matches = numbers[:1] == np.arange(TASKS, dtype=np.int32)[:, None]
            return matches.sum(axis=1, dtype=jnp.int32), None

        return self._pool.program("states", ("tally",), tally, (self._table["int32"],))

    def order(self) -> Program:
        """The cells whose task is a bit of `wanted`, followed by distinct places past the end."""
        capacity = self._pool.capacity

        def order(numbers: Array, wanted: Array) -> tuple[Array, None]:
            chosen, cells = (wanted >> numbers[0]) & 1, jnp.arange(capacity, dtype=jnp.int32)
            places = jnp.where(
                chosen == 1, jnp.cumsum(chosen, dtype=jnp.int32) - 1, capacity + cells
            )
            return (capacity + cells).at[places].set(cells, mode="drop", unique_indices=True), None

        return self._pool.program("states", ("order",), order, (self._table["int32"], _INDEX))

    def blank(self, work: Any) -> Program:
        layout = tables.layout(work, self._pool.capacity)

        def blank() -> tuple[Table, None]:
            return {name: jnp.zeros(x.shape, x.dtype) for name, x in layout.items()}, None

        return self._pool.program("states", ("blank", layout), blank, ())

    def update(self, round: Round, shared: Shared, size: int) -> Program:
        function: Any = round.work

        def update(table: Table, cells: Cell, order: Array, offset: Array, arrays: list) -> tuple:
            places, cells, states = self._chosen(table, cells, order, offset, size)
            settings = shared.rebuilt(arrays)
            states = over_cells(lambda *x: function(*x, *settings), size, cells, states)
            return tables.scattered(table, places, tables.packed(states)), None

        arguments = (self._table, self._cells, self._order, _INDEX, specs_of(shared.arrays))
        return self._pool.program(function, ("", size, *shared[1:]), update, arguments, donated=0)

    def begin(self, round: Round, shared: Shared) -> Program:
        """It gives a block of the second table, and remembers the `Spec` of a cell's part."""
        iteration: Any = round.work
        size = blocks.brief_size(self._pool.capacity)

        def begin(table: Table, cells: Cell, order: Array, offset: Array, arrays: list) -> tuple:
            _, cells, states = self._chosen(table, cells, order, offset, size)
            settings = shared.rebuilt(arrays)
            variables = over_cells(lambda *x: iteration.begin(*x, *settings), size, cells, states)
            work = ([each for each in jax.tree.leaves(cells) if each.ndim], variables)
            return tables.packed(work), one_cell(work)

        arguments = (self._table, self._cells, self._order, _INDEX, specs_of(shared.arrays))
        return self._pool.program(iteration, ("begin", size, *shared[1:]), begin, arguments)

    def place(self, work: Any) -> Program:
        """Put a block from `begin` into the second table."""
        capacity = self._pool.capacity

        def place(table: Table, block: Table, offset: Array) -> tuple[Table, None]:
            return tables.with_block(table, offset, block), None

        block = tables.layout(work, blocks.brief_size(capacity))
        arguments = (tables.layout(work, capacity), block, _INDEX)
        return self._pool.program("states", ("place",), place, arguments, donated=0)

    def step(self, round: Round, shared: Shared, work: Any, size: int) -> Program:
        """For a loop that ends early, it also counts the block's open cells among `count`."""
        iteration: Any = round.work

        def step(
            table: Table, cells: Cell, offset: Array, index: Array, count: Array, arrays: list
        ) -> tuple:
            own, variables = tables.unpacked(tables.block_of(table, offset, size), work)
            rest, settings = iter(own), shared.rebuilt(arrays)
            cells = jax.tree.map(lambda x: next(rest) if x.ndim else x, cells)

            def advance(cell: Cell, variables: Any) -> tuple[Any, Array]:
                if not iteration.ends_early:
                    return iteration.step(cell, variables, index, *settings), jnp.asarray(False)

                def once(each: Any, turn: Array) -> tuple[Any, None]:
                    stepped = iteration.step(cell, each, index + turn, *settings)
                    return choose(iteration.is_done(each), each, stepped), None

                variables = lax.scan(once, variables, jnp.arange(EARLY_STEPS, dtype=jnp.int32))[0]
                return variables, iteration.is_done(variables)

            variables, done = over_cells(advance, size, cells, variables)
            table = tables.with_block(table, offset, tables.packed((own, variables)))
            if not iteration.ends_early:
                return (table, None), None
            is_open = ~done & (offset + jnp.arange(size, dtype=jnp.int32) < count)
            return (table, is_open.sum(dtype=jnp.int32)), None

        table = tables.layout(work, self._pool.capacity)
        arguments = (table, self._cells, _INDEX, _INDEX, _INDEX, specs_of(shared.arrays))
        return self._pool.program(
            iteration, ("step", size, *shared[1:]), step, arguments, donated=0
        )

    def end(self, round: Round, shared: Shared, work: Any) -> Program:
        """Unless `is_last`, a cell whose loop has not ended keeps its state, and so its task."""
        iteration: Any = round.work
        size = blocks.brief_size(self._pool.capacity)

        def end(
            table: Table,
            second: Table,
            cells: Cell,
            order: Array,
            offset: Array,
            is_last: Array,
            arrays: list,
        ) -> tuple:
            def outcome(cell: Cell, state: Any, variables: Any) -> Any:
                ended = iteration.end(cell, state, variables, *shared.rebuilt(arrays))
                if not iteration.ends_early:
                    return ended
                return choose((is_last != 0) | iteration.is_done(variables), ended, state)

            places, cells, states = self._chosen(table, cells, order, offset, size)
            variables = tables.unpacked(tables.block_of(second, offset, size), work)[1]
            states = over_cells(outcome, size, cells, states, variables)
            return tables.scattered(table, places, tables.packed(states)), None

        second = tables.layout(work, self._pool.capacity)
        places = (self._order, _INDEX, _INDEX)
        arguments = (self._table, second, self._cells, *places, specs_of(shared.arrays))
        return self._pool.program(iteration, ("end", size, *shared[1:]), end, arguments, donated=0)

    def _chosen(
        self, table: Table, cells: Cell, order: Array, offset: Array, size: int
    ) -> tuple[Array, Cell, Any]:
        """A block of the round: its places in the table, its cells and their states."""
        places = lax.dynamic_slice_in_dim(order, offset, size)
        # Spare lanes repeat a chosen cell, so they keep no loop running longer than it does.
        sources = jnp.where(places < self._pool.capacity, places, order[0])
        cells = jax.tree.map(
            lambda x: x.at[sources].get(mode="promise_in_bounds") if x.ndim else x, cells
        )
        return places, cells, tables.unpacked(tables.gathered(table, sources), self.state)
