"""Running a chain of kernels over a list of cells, a batch at a time, on one device."""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxbif.backends import counts, programs
from jaxbif.backends.axes import TiledAxis
from jaxbif.backends.backend import Batch, States, Stop, UnusableProgram, is_out_of_memory
from jaxbif.backends.choice import new_batch
from jaxbif.backends.cuda import CudaError, PoolTooLarge
from jaxbif.backends.tuning import Schedule
from jaxbif.dynamics.kernel import DONE, Cell, Kernel, Results, Round, RoundsKernel, Stage
from jaxbif.engine.grid import SEED, names_the_seed
from jaxbif.errors import JaxbifError
from jaxbif.models.forcing.inputs import halves_of
from jaxbif.models.model import Model, definition_of
from jaxbif.numerics.loops import QUANTUM

Arrays = dict[str, np.ndarray]
# The parameters, starts and seeds that differ between cells, each with its value in every cell.
Values = Mapping[str, np.ndarray | TiledAxis]
# A function that is told which cells are done, and how to fetch the results as they are so far.
Interim = Callable[[np.ndarray, Callable[[], Arrays]], None]

# Before a round of this many steps it is worth fetching the cells that are done.
_LONG_ROUND = 2**14


class DeviceMemoryError(JaxbifError, MemoryError):
    """Even the smallest batch does not fit on the device."""


@dataclasses.dataclass
class Executor:
    """Runs stages for one thread. It halves its batches if the device runs out of memory."""

    model: Model
    dtype: str
    device: jax.Device
    schedule: Schedule
    stop: Stop = dataclasses.field(default_factory=Stop)
    # The shapes of the results of each stage whose programs have been found.
    _prepared: dict[Hashable, Results] = dataclasses.field(default_factory=dict)
    _rounds: dict[Hashable, tuple[Iterable[Round], object]] = dataclasses.field(
        default_factory=dict
    )
    _reusable: dict[Hashable, States] = dataclasses.field(default_factory=dict)

    def run(
        self,
        stages: Sequence[Stage],
        values: Values,
        wanted: Sequence[str],
        inputs: Callable[[slice], Arrays] = lambda _: {},
        interim: Interim | None = None,
    ) -> Arrays:
        """Return the `wanted` results for cells whose parameters and starts differ as in `values`.

        `inputs` gives what the first stages need for a slice of the cells. If all the cells
        fit in one batch, `interim` is called before each long round of the last stage.
        """
        total = max(len(each) for each in values.values())
        parts: list[Arrays] = []
        done = 0
        while done < total:
            cells = slice(done, min(total, done + self.schedule.capacity))
            chosen = {name: each[cells] for name, each in values.items()}
            whole = cells == slice(0, total)
            try:
                with programs.tracing_context(self.dtype), np.errstate(over="ignore"):
                    given, watcher = inputs(cells), interim if whole else None
                    # No name holds the batch, so that its memory is free before the next is made.
                    part = self._run_stages(self.batch(chosen), stages, given, wanted, watcher)
            except UnusableProgram:
                continue
            except CudaError as error:
                if self.schedule.fallback is None:
                    raise
                self.schedule = self.schedule.through_xla(str(error))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self._shrink(error)
            else:
                parts.append(part)
                done = cells.stop
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)  # type: ignore[no-any-return]

    def batch(self, values: Values) -> Batch:
        """Put the cells on the device."""
        model, count = self.model, max(len(each) for each in values.values())
        # Until a back end has them, a cell's values are NumPy's.
        params: tuple = tuple(values.get(name, fixed) for name, fixed in model.params.items())
        has_seeds = SEED in values and names_the_seed(model)
        seed = halves_of(np.asarray(values[SEED])) if has_seeds else ()
        cells = Cell(params, _starts_of(model, values, count), seed)
        return new_batch(
            cells, count, self.dtype, self.schedule, self.device, self.stop, self._reusable
        )

    def prepare(self, batch: Batch, stages: Sequence[Stage], inputs: Results) -> None:
        """Trace the stages' programs one after another, while other threads compile them."""
        known = jax.tree.map(lambda x: programs.Spec.of(x, dropped_axes=1), dict(inputs))
        for stage in stages:
            key = (stage.kernel, stage.needs, stage.start is None, self.schedule)
            if key not in self._prepared:
                given = {name: known[name] for name in stage.needs}
                own = _for_stage(batch, stage)
                self._prepared[key] = own.prepare(stage.kernel, given, stage.settings)
            known |= self._prepared[key]

    def _run_stages(
        self,
        batch: Batch,
        stages: Sequence[Stage],
        inputs: Arrays,
        wanted: Sequence[str],
        interim: Interim | None,
    ) -> Arrays:
        results = batch.put(inputs)
        self.prepare(batch, stages, results)

        def fetch(latest: Results) -> Arrays:
            return batch.fetch({name: latest.get(name, results.get(name)) for name in wanted})  # type: ignore[no-any-return]

        def report(states: States) -> None:
            if interim is not None:
                interim(states.tasks() == DONE, lambda: fetch(states.results()))

        for stage in stages:
            kernel, own = stage.kernel, _for_stage(batch, stage)
            given = {name: results[name] for name in stage.needs}
            if isinstance(kernel, Kernel):
                results |= own.compute(kernel, given, stage.settings)
                continue
            states, rounds = own.init(kernel, given), self._rounds_of(kernel, stage.settings)
            _run_rounds(states, rounds, report if stage is stages[-1] else lambda _: None)
            results |= states.results()
        return fetch({})

    def _rounds_of(self, kernel: RoundsKernel, settings: object) -> Iterable[Round]:
        """Return a kernel's rounds. They are listed once, and only as far as some batch gets."""
        key = (kernel, id(settings), self.schedule.loop)
        if key not in self._rounds:
            # The settings are kept too, so that no others can get their `id`.
            (remembered,) = itertools.tee(kernel.rounds(self.schedule.loop, settings), 1)
            self._rounds[key] = (remembered, settings)
        return copy.copy(self._rounds[key][0])

    def _shrink(self, error: Exception) -> None:
        smaller = self.schedule.halved(keeps_arena=isinstance(error, PoolTooLarge))
        if smaller is None:
            raise DeviceMemoryError(
                f"{self.device} ran out of memory even with {self.schedule.capacity} cells in a "
                "batch. Free its memory, or use dtype='float32' or another device."
            ) from error
        self.schedule, self._reusable = smaller, {}


def _starts_of(model: Model, values: Values, count: int) -> tuple:
    """Return the entries of `count` cells' starts. A scalar among them is shared by all cells."""
    starts = tuple(
        values.get(name, x) for name, x in zip(model.state_names, model.start, strict=True)
    )
    if not definition_of(model).is_lattice:
        return starts
    if values.keys().isdisjoint(model.state_names):
        return (np.broadcast_to(model.start, (count, len(starts))),)
    return (np.stack([np.broadcast_to(each, count) for each in starts], axis=1),)


def _for_stage(batch: Batch, stage: Stage) -> Batch:
    return batch if stage.start is None else batch.starting_at(stage.start)


def _run_rounds(
    states: States, rounds: Iterable[Round], before_long_round: Callable[[States], None]
) -> None:
    """Give each round the cells that want it, until all are done."""
    tally = states.tally()
    for each in rounds:
        if tally[DONE] == tally.sum():
            return
        if count := int(tally[list(each.tasks)].sum()):
            if each.repeats * each.steps >= _LONG_ROUND and each.steps >= QUANTUM:
                before_long_round(states)
            states.run(each, count)
            counts.add(rounds=1)
            tally = states.tally()
