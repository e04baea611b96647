"""Which back end runs a model on a device."""

from typing import Any

from jaxbif.backends import cpu, simd
from jaxbif.backends.backend import Batch, Stop
from jaxbif.backends.tuning import Schedule
from jaxbif.backends.xla import XlaBatch
from jaxbif.kernels.kernel import Cell
from jaxbif.models.definition import Definition


def obstacle_to_simd(definition: Definition, dtype: str) -> str | None:
    """Why a CPU must fall back on XLA, if it must."""
    if not simd.is_available():
        return "jaxbif's own compiler needs an x86-64 processor with AVX2, or an ARM64 one"
    if operation := cpu.missing_operation(definition, dtype):
        return f"{definition.name} uses `{operation}`, which jaxbif's own compiler lacks"
    return None


def new_batch(
    definition: Definition,
    cells: Cell,
    count: int,
    dtype: str,
    schedule: Schedule,
    device: Any,
    stop: Stop,
) -> Batch:
    """A leaf of `cells` has a value for each of `count` cells, or is one that they share."""
    on_cpu = device.platform == "cpu" and not schedule.loop.unrolled
    if on_cpu and not obstacle_to_simd(definition, dtype):
        return cpu.CpuBatch.of(cells, count, dtype, schedule.loop, stop)
    return XlaBatch.of(cells, count, dtype, schedule, device, stop)
