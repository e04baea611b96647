"""Which back end runs a model on a device, and on what schedule."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import jax

from jaxbif.backends import cpu, llvm
from jaxbif.backends.backend import Batch, Stop
from jaxbif.backends.cuda import CudaBatch
from jaxbif.backends.cuda.ptx import LEAST_CAPABILITY
from jaxbif.backends.devices import host_device, usable_cores
from jaxbif.backends.tuning import Choice, Schedule, Tuning
from jaxbif.backends.xla import XlaBatch
from jaxbif.dynamics.kernel import Cell
from jaxbif.models.arrays.layout import MOST_SEPARATE
from jaxbif.models.definition import Definition
from jaxbif.models.program import Program
from jaxbif.numerics.loops import Loop

# A GPU takes a lattice's step in many launches, which on an H100 cost as much as one core of its
# host needs for this many sites, counted over all cells.
_SITES_PER_CORE = 2**18


def runs_ptx(device: jax.Device) -> bool:
    """Whether it is an NVIDIA GPU from the T4 on. AMD's have capabilities such as "gfx942"."""
    found = re.fullmatch(r"(\d+)\.(\d+)", str(getattr(device, "compute_capability", "")))
    return found is not None and (int(found[1]), int(found[2])) >= LEAST_CAPABILITY


def layout_on(device: jax.Device, tuning: Tuning) -> str:
    if tuning.layout is not None:
        return tuning.layout
    return "cpu" if device.platform == "cpu" else "cuda" if runs_ptx(device) else "accelerator"


def is_sooner_on_host(
    definition: Definition, device: jax.Device, cells: int, tuning: Tuning
) -> bool:
    """Return whether a scan is of a lattice, and too small to gain from this GPU."""
    is_small = definition.size * cells < _SITES_PER_CORE * usable_cores()
    is_free = device.platform == "gpu" and tuning.layout is None and host_device() is not None
    return definition.is_lattice and is_small and is_free


def schedule_for(
    definition: Definition,
    device: jax.Device,
    dtype: str,
    footprint: int,
    cells: int,
    tuning: Tuning,
    observers: Sequence[Program] = (),
) -> Schedule:
    """Return the schedule for a device that has `cells` cells, each of `footprint` numbers.

    `observers` are the programs of the user's that must be compiled beside the rule.
    """

    def in_layout(layout: str) -> Schedule:
        schedule = Schedule.choose(layout, device, dtype, footprint, cells, tuning)
        if not definition.is_lattice:
            return schedule
        # A lattice's step is enough work for an accelerator, so one program can serve all counts.
        return dataclasses.replace(schedule, loop=Loop(schedule.loop.stride, unrolled=False))

    layout, obstacle = (
        layout_on(device, tuning),
        functools.cache(lambda: _obstacle(definition, dtype, observers)),
    )
    schedule = in_layout(layout)
    if layout == "cpu" and device.platform == "cpu" and obstacle():
        return dataclasses.replace(schedule, choice=Choice("xla", obstacle()))
    if layout != "cuda":
        return schedule
    schedule = dataclasses.replace(schedule, fallback=in_layout("accelerator"))
    if definition.is_lattice:
        # XLA spreads a lattice's sites over threads too, so only who asked for cuda is told.
        reason = (
            f"a thread takes at most {MOST_SEPARATE} states in arrays" if tuning.layout else None
        )
        return schedule.through_xla(reason)
    if device.platform != "cpu" and not runs_ptx(device):
        return schedule.through_xla("the layout cuda needs an NVIDIA GPU from the T4 on, or a CPU")
    return schedule.through_xla(obstacle()) if obstacle() else schedule


def _obstacle(definition: Definition, dtype: str, observers: Sequence[Program]) -> str | None:
    """Return why jaxbif's own compiler cannot serve. A GPU's check needs the CPU's code too."""
    if not llvm.is_available():
        return "jaxbif's own compiler needs an x86-64 processor with AVX2, or an ARM64 one"
    if operation := cpu.missing_operation(definition, dtype):
        return f"{definition.name} uses `{operation}`, which jaxbif's own compiler lacks"
    for program in observers:
        if operation := cpu.missing_in(program, program.arguments, dtype):
            return (
                f"an event, a definition or an observer uses `{operation}`, which jaxbif's own "
                "compiler lacks"
            )
    return None


def new_batch(
    cells: Cell,
    count: int,
    dtype: str,
    schedule: Schedule,
    device: jax.Device,
    stop: Stop,
    reusable: dict,
) -> Batch:
    """A leaf of `cells` has a value for each of `count` cells, or is one that they share.

    The back end may leave things in `reusable` for the same thread's next batch.
    """
    if schedule.choice.backend == "cpu":
        others = {"check": schedule.check, "reusable": reusable}
        return cpu.CpuBatch.of(cells, count, dtype, schedule.loop, stop, **others)
    kind = CudaBatch if schedule.choice.backend == "cuda" else XlaBatch
    return kind.of(cells, count, dtype, schedule, device, stop)
