"""A scan in memory that another thread can stop."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxbif.backends.backend import Stop
from jaxbif.backends.devices import describe, read_devices, worker_devices
from jaxbif.engine.contents import check_fits, contents
from jaxbif.engine.scan import job_for
from jaxbif.engine.threads import Finished, run_on_devices
from jaxbif.models.model import Model
from jaxbif.storage.layout import MemoryAtlas
from jaxbif.storage.tiling import Stripes, Tiling

# Enough to keep a core's vector lanes full, and few enough to show progress.
_CELLS_PER_TILE = 2**14


def scan(
    model: Model,
    axes: Mapping[str, ArrayLike],
    stop: Stop,
    progress: Callable[[float], None] = lambda _: None,
    **settings: object,
) -> tuple[xr.Dataset, list[str]]:
    """Return the atlas of `jb.scan` and its warnings, or raise `Stopped` once `stop` is set."""
    job = job_for(model, axes, **settings)
    devices = read_devices("cpu" if job.is_sooner_on_host(read_devices(None)[0]) else None)
    workers = worker_devices(devices)
    job = job.surveyed(workers[0], stop=stop)
    check_fits(job)
    shape = job.grid.shape
    tiling = Stripes.shared(shape, _CELLS_PER_TILE, len(workers))
    sink = MemoryAtlas(contents(job), tiling or Tiling.of(shape, _CELLS_PER_TILE))
    count = len(sink.tiling)
    finished: list[Finished] = []

    def report(tile: Finished) -> None:
        finished.append(tile)
        progress(len(finished) / count)

    run_on_devices(job, sink, np.arange(count), workers[:count], report, stop.check)
    notes = [f"{remark}." for remark in job.branches.remarks] if job.branches else []
    choices = {each.choice for each in finished if each.choice}
    for choice in choices:
        sink.record_backend(choice.backend)
    notes += [each.warning for each in choices if each.warning][:1]
    if unplaced := sum(each.unplaced for each in finished):
        notes.append(f"{unplaced:,} cells have more fixed points than are listed. Zoom in.")
    return sink.dataset(job.attributes(devices[0].platform, describe(devices))), notes
