"""Carrying out a job: where its tiles are computed, and where they go."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.backends.devices import describe, read_devices, seats
from jaxbif.engine import cluster, watching
from jaxbif.engine.catalogue import sample_of
from jaxbif.engine.contents import FRACTION, bytes_per_cell, check_fits, contents
from jaxbif.engine.job import Job
from jaxbif.engine.threads import Finished, Sink, run_on_devices
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.kernels.multistability import Basin
from jaxbif.storage.files import open_quietly
from jaxbif.storage.location import Location
from jaxbif.storage.memory import MemoryAtlas
from jaxbif.storage.store import StoredAtlas, StoreError, check_target
from jaxbif.storage.tiling import Stripes, Tiling

MAX_TILES = 2**24


class Runner:
    """This machine's devices, or the workers of a Dask client."""

    def __init__(self, devices: Any, client: Any, progress: bool | None) -> None:
        local = read_devices(devices)
        self._seats, self._client, self._progress = seats(local), client, progress
        self.platform, self.device_name = local[0].platform, describe(local)
        if client is not None:
            cluster.check_client(client)
            if devices is not None:
                raise InvalidValueError(
                    "With a client, workers use their own devices. Drop devices."
                )
            self.platform, self.device_name = cluster.worker_device(client)

    def in_memory(self, job: Job, attrs: Mapping[str, Any], tile: int | None) -> xr.Dataset:
        check_fits(job)
        starts = sample_of(job.grid) if "basin" in job.variables else None
        while True:
            job = job.surveyed(self._seats[0], starts)
            check_fits(job)
            sink = MemoryAtlas(
                contents(job), _tiling(job, tile) if tile else self._balanced_tiling(job)
            )
            self._fill(job, sink, np.arange(len(sink.tiling)), total=job.grid.size)
            atlas = sink.dataset(attrs)
            if job.catalogue is None or starts is None:
                return atlas
            # A basin too small for the first sample has shown itself, so list its attractor too.
            missed = np.argwhere(atlas["basin"].values == Basin.UNLISTED)
            if not len(missed) or job.catalogue.count == job.settings.max_attractors:
                atlas[FRACTION][:] = _fractions(atlas, sink.tiling)
                return atlas
            more = job.grid.values_at(tuple(missed[:: len(missed) // 1024 + 1].T))
            starts = {name: np.concatenate([starts[name], more[name]]) for name in starts}

    def to_store(
        self,
        job: Job,
        attrs: Mapping[str, Any],
        tile: int | None,
        location: Location,
        overwrite: bool,
        share: tuple[int, int],
    ) -> xr.Dataset:
        with watching.resumable(str(location)):
            check_target(location, attrs, overwrite)
            job = job.surveyed(self._seats[0])
            tiling = _tiling(job, tile or _stored_tile(job))
            sink = StoredAtlas.open_for(contents(job), location, attrs, tiling, overwrite)
            # Interleaved, since the cost of tiles varies smoothly across a grid.
            mine = np.arange(share[0], len(sink.tiling), share[1])
            self._fill(job, sink, sink.left_to_do(mine), total=sink.tiling.cells(mine))
        finished = sink.finished()
        if not finished[mine].all():
            raise StoreError(
                f"Tiles that were written are not in {location}. Do all workers share it?"
            )
        if job.catalogue and finished.all():
            sink.write_whole(FRACTION, _fractions(open_quietly(location), sink.tiling))
        return open_quietly(location)

    def _balanced_tiling(self, job: Job) -> Tiling:
        """Tiles as large as a batch, while no worker is left with much more than another."""
        workers = max(
            1, sum(self._client.nthreads().values()) if self._client else len(self._seats)
        )
        if self.platform != "cpu":
            return _tiling(job, min(2**20, -(-job.grid.size // workers)))
        executor = job.executor(self._seats[0])
        largest = min(executor.schedule.capacity, executor.limit or job.grid.size)
        if job.swept_axis is not None:
            lines = job.grid.shape[job.swept_axis]
            return _tiling(job, min(largest * lines, -(-job.grid.size // workers)))
        # Slow cells lie together, so a few boxes would be very unequal.
        few = 256 * workers <= job.grid.size <= 8 * workers * largest
        stripes = Stripes.shared(job.grid.shape, largest, workers) if few else None
        return stripes or _tiling(job, min(largest, max(job.grid.size // (4 * workers), 256)))

    def _fill(self, job: Job, sink: Sink, indices: np.ndarray, total: int) -> None:
        unplaced, done = 0, total - sink.tiling.cells(indices)
        with watching.progress_bar(self._progress, done, total) as bar:

            def report(finished: Finished) -> None:
                nonlocal unplaced
                unplaced += finished.unplaced
                bar.update(sink.tiling.cells([finished.tile]))

            waiting = map(int, indices)
            if self._client is None:
                run_on_devices(job, sink, waiting, self._seats[: len(indices)], report)
            else:
                cluster.run_on_cluster(job, sink, waiting, self._client, self.platform, report)
        if unplaced:
            _warn(
                f"{unplaced:,} cells have more fixed points than the atlas has slots for. Scan a "
                "smaller window, or declare `equilibria`."
            )


def _warn(text: str) -> None:
    warnings.warn(text, JaxbifWarning, stacklevel=5)


def _fractions(atlas: xr.Dataset, tiling: Tiling) -> np.ndarray:
    """Counted a tile at a time, since a store may not fit in memory."""
    counts = np.zeros(atlas.sizes["attractor"] + 1 - Basin.UNLISTED, np.int64)
    for index in range(len(tiling)):
        labels = atlas["basin"].variable[tiling[index]].values
        counts += np.bincount(labels.ravel() - Basin.UNLISTED.value, minlength=len(counts))
    if counts[0]:
        _warn(
            f"{counts[0]:,} starts reach attractors that are not in the table, and are labelled "
            "`unlisted`. Raise max_attractors, or look at a smaller window."
        )
    return counts[1 - Basin.UNLISTED :] / counts.sum()  # type: ignore[no-any-return]


def _stored_tile(job: Job) -> int:
    """Seconds of work and tens of megabytes at most. It depends on the job, not the machine."""
    cells = min(
        2**18, 2**30 // job.steps_per_cell, 2**25 // bytes_per_cell(job), job.grid.size // 16
    )
    lines = 1 if job.swept_axis is None else job.grid.shape[job.swept_axis]
    return max(cells, 256, 64 * lines, 32 * job.grid.size // MAX_TILES)


def _tiling(job: Job, cells: int) -> Tiling:
    tiling = Tiling.of(job.grid.shape, cells, whole=job.swept_axis)
    if len(tiling) > MAX_TILES:
        raise InvalidValueError(
            f"That makes {len(tiling):,} tiles; the limit is {MAX_TILES:,}. Raise tile."
        )
    return tiling
