"""Running a chain of kernels over a list of cells, in batches, on one device."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbif.engine.programs import Call
from jaxbif.engine.schedule import Schedule
from jaxbif.errors import JaxbifError
from jaxbif.kernels.kernel import Cell, Kernel
from jaxbif.models.model import Model

Arrays = dict[str, np.ndarray]


class Stage(NamedTuple):
    """A kernel, its settings, and the inputs and earlier results that it is given.

    `start` replaces the cells' own.
    """

    kernel: Kernel
    settings: Any = None
    needs: tuple[str, ...] = ()
    start: tuple[float, ...] | None = None


class Stopped(Exception):
    """The scan was told to stop between two calls."""


class DeviceMemoryError(JaxbifError, MemoryError):
    """Even the smallest batch does not fit on the device."""


@dataclasses.dataclass
class Executor:
    """`limit` caps the cells in a batch, so that a call stays short enough to interrupt."""

    model: Model
    dtype: str
    device: Any
    schedule: Schedule
    limit: int | None = None
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def run(
        self,
        stages: Sequence[Stage],
        values: Mapping[str, np.ndarray],
        wanted: Sequence[str],
        inputs: Callable[[slice], Arrays] = lambda _: {},
    ) -> Arrays:
        """The `wanted` results for cells whose parameters and starts differ as in `values`."""
        total = max(len(each) for each in values.values())
        parts: list[Arrays] = []
        done = 0
        while done < total:
            cells = slice(done, min(total, done + min(self.schedule.capacity, self.limit or total)))
            chosen = {name: each[cells] for name, each in values.items()}
            try:
                parts.append(self._batch(stages, chosen, inputs(cells), wanted))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                self._shrink(error)
            else:
                done = cells.stop
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)  # type: ignore[no-any-return]

    def calls(
        self, stages: Sequence[Stage], values: Arrays, results: dict[str, Any]
    ) -> Iterator[Call]:
        """One batch's calls. The caller adds each one's results to `results` before the next."""
        count = max(len(each) for each in values.values())
        results.update(jax.tree.map(self._padded, results))

        def leaf(name: str, fixed: float) -> Any:
            return self._padded(values[name]) if name in values else np.asarray(fixed, self.dtype)

        cells = Cell(
            tuple(leaf(name, value) for name, value in self.model.params.items()),
            tuple(map(leaf, self.model.state_names, self.model.start)),
        )
        for stage in stages:
            settings = jax.tree.map(self._setting, stage.settings)
            given = {name: results[name] for name in stage.needs}
            start: Any = tuple(np.asarray(x, self.dtype) for x in stage.start or ()) or cells.start
            yield Call(
                stage.kernel,
                self.schedule,
                Cell(cells.params, start),
                np.int32(count),
                settings,
                given,
            )

    def precision(self) -> Any:
        """The context in which to trace and run. It is local to a thread."""
        return jax.enable_x64(self.dtype == "float64")

    def _batch(
        self, stages: Sequence[Stage], values: Arrays, inputs: Arrays, wanted: Sequence[str]
    ) -> Arrays:
        results: dict[str, Any] = dict(inputs)
        with self.precision():
            for call in self.calls(stages, values, results):
                if self.stop.is_set():
                    raise Stopped
                # Waiting keeps a long chain of stages from all holding memory at once.
                results.update(jax.block_until_ready(call(self.device)))
            fetched = jax.device_get({name: results[name] for name in wanted})
        return jax.tree.map(lambda each: each[: call.count], fetched)  # type: ignore[no-any-return]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        dtype = self.dtype if values.dtype.kind == "f" else values.dtype
        padded = np.empty((self.schedule.capacity, *values.shape[1:]), dtype)
        with np.errstate(over="ignore"):
            padded[: len(values)] = values
            padded[len(values) :] = values[-1]
        return padded

    def _setting(self, value: Any) -> Any:
        if isinstance(value, int):
            # An accelerator runs a loop without asking the host only if it knows the count.
            return value if self.schedule.loop.unrolled else np.int32(value)
        return value.astype(self.dtype) if value.dtype.kind == "f" else value

    def _shrink(self, error: Exception) -> None:
        text = str(error).lower()
        exhausted = "resource_exhausted" in text or "out of memory" in text
        if not exhausted and not isinstance(error, MemoryError):
            raise error
        smaller = self.schedule.halved()
        if smaller is None:
            raise DeviceMemoryError(
                f"{self.device} ran out of memory even with {self.schedule.capacity} cells in a "
                "batch. Free its memory, or use dtype='float32' or another device."
            ) from error
        self.schedule = smaller
