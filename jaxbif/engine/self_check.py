"""A trial of a few cells on a GPU and on the CPU, which must agree before the GPU is trusted.

The two back ends round every operation alike, so even chaotic orbits agree to the last bit.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import numpy as np

from jaxbif.backends.backend import Batch, Columns
from jaxbif.backends.cuda import CudaError, arena_for
from jaxbif.backends.llvm_batch import sharing_traces
from jaxbif.backends.tuning import SMALLEST_BATCH, Check, Choice, Schedule
from jaxbif.dynamics.kernel import Stage
from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.grid import Grid
from jaxbif.engine.settings import Settings
from jaxbif.numerics.loops import QUANTUM

# The cells fill two warps. A compiled program does not depend on the number of cells, steps or
# starts, so a few of each test the programs that the whole scan will run.
_TRIAL_CELLS, _TRIAL_STEPS, _TRIAL_STARTS = 64, QUANTUM, 2
# A launch is so short that threads pause and resume during the trial, as they do in a long scan.
_LAUNCH_SECONDS = 1e-4

# It computes the trial's cells with the given executor.
Trial = Callable[[Executor], Arrays]


@dataclasses.dataclass
class _Outcome:
    """The result of one trial. The first thread to take the lock runs it, and the others wait."""

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    is_known: bool = False
    obstacle: str | None = None


# Outcomes are not stored on disk, since the next process may have another driver.
@functools.lru_cache(maxsize=256)
def _outcome_for(kernels: Hashable, dtype: str, device: jax.Device) -> _Outcome:
    return _Outcome()


forget = _outcome_for.cache_clear


def obstacle(executor: Executor, stages: Sequence[Stage], trial: Trial) -> str | None:
    """Return why the stages cannot be trusted on the executor's device, or None if they can.

    The trial runs once in a process for each set of kernels, precision and device.
    """
    settings = {stage.kernel: stage.settings for stage in stages}
    # The sizes of tables, such as the number of slots for fixed points, are compiled in.
    kernels = frozenset(
        (kernel, *filter(None, map(np.shape, jax.tree.leaves(each))))
        for kernel, each in settings.items()
    )
    outcome = _outcome_for(kernels, executor.dtype, executor.device)
    with outcome.lock:
        if not outcome.is_known:
            outcome.obstacle, outcome.is_known = _compare_with_cpu(executor, trial), True
    return outcome.obstacle


def trial_grid(grid: Grid) -> Grid:
    """Return a grid of a few cells that are spread evenly over the given one."""
    side = round(_TRIAL_CELLS ** (1 / len(grid.axes)))
    spread = (np.linspace(0, length - 1, side).round().astype(int) for length in grid.shape)
    return grid.take(tuple(map(np.unique, spread)))


def trial_settings(settings: Settings) -> Settings:
    """Return settings that need the same kernels, but few steps and few starts."""
    transient, steps = min(settings.transient, _TRIAL_STEPS), min(settings.steps, _TRIAL_STEPS)
    starts = settings.starts and settings.starts[:_TRIAL_STARTS]
    return dataclasses.replace(
        settings, transient=transient, steps=steps, max_steps=transient + steps, starts=starts
    )


def on_cpu(executor: Executor) -> Executor:
    """Return the executor on the CPU whose results those of `executor` must equal."""
    check = Check(arena_for(executor.device).keeps_subnormals and executor.dtype == "float64")
    schedule = Schedule(Choice("cpu"), SMALLEST_BATCH, executor.schedule.loop, check=check)
    return Executor(executor.model, executor.dtype, executor.device, schedule, executor.stop)


def _compare_with_cpu(executor: Executor, trial: Trial) -> str | None:
    """Run the trial on the device and on the CPU, and return what went wrong, if anything."""
    expected = functools.cache(lambda: trial(on_cpu(executor)))

    class OnDevice(Executor):
        def prepare(
            self, batch: Batch, stages: Sequence[Stage], inputs: Mapping[str, Columns]
        ) -> None:
            super().prepare(batch, stages, inputs)
            # The GPU's driver is still compiling the kernels, so the CPU's run costs least now.
            expected()

    schedule = dataclasses.replace(executor.schedule, fallback=None, launch_seconds=_LAUNCH_SECONDS)
    on_device = OnDevice(executor.model, executor.dtype, executor.device, schedule, executor.stop)
    try:
        with sharing_traces():
            found = trial(on_device)
    except CudaError as error:
        return str(error)
    for name, values in expected().items():
        if not np.array_equal(found[name], values, equal_nan=True):
            return f"jaxbif's own GPU kernels gave other values of {name} than the CPU in a test"
    return None
