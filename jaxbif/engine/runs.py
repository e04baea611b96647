"""Running a job: cutting its grid into tiles, computing them, and collecting the results."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxbif.backends import programs
from jaxbif.backends.devices import describe, read_devices, worker_devices
from jaxbif.backends.tuning import Choice
from jaxbif.engine import cluster, watching
from jaxbif.engine.basin_totals import basin_totals
from jaxbif.engine.contents import bytes_per_cell, check_fits, contents
from jaxbif.engine.executor import Arrays
from jaxbif.engine.job import Job
from jaxbif.engine.surveys.catalogue import sample_of
from jaxbif.engine.threads import Finished, Sink, interruptibly, run_on_devices
from jaxbif.errors import InvalidValueError, JaxbifError, warn
from jaxbif.numerics.z_order import z_order
from jaxbif.quantities.basins import Basin
from jaxbif.storage.files import open_quietly
from jaxbif.storage.layout import MemoryAtlas
from jaxbif.storage.location import Location
from jaxbif.storage.store import StoredAtlas, StoreError, check_target
from jaxbif.storage.streamed.manifest import read_manifest
from jaxbif.storage.tiling import Reordered, Stripes, Tiling

if TYPE_CHECKING:
    from distributed import Client

MAX_TILES = 2**24
# The default of `max_period` in stores of format 1.
_FORMER_MAX_PERIOD = 64
# In memory, an accelerator's pool has this many tiles for as many threads to copy into the atlas.
# Tiles outside these sizes, in cells, took longer to copy on an H100's host.
_TILES_PER_POOL, _POOLED_TILES = 8, (2**16, 2**19)
# A tile with fewer cells than this costs more to hand out than to compute.
_SMALLEST_TILE = 256
# In memory, each core gets at least this many tiles, so that all finish at about the same time.
_TILES_PER_CORE = 4
# A grid with up to this many batches for each core is cut into stripes instead of boxes.
_MOST_BATCHES_IN_STRIPES = 8
# A stored tile is what a kill can lose, so it holds seconds of work and tens of megabytes at most.
_STORED_TILE_CELLS, _STORED_TILE_STEPS, _STORED_TILE_BYTES = 2**18, 2**30, 2**25
# Even a small store has this many tiles, so that shards and workers can share it.
_FEWEST_STORED_TILES = 16
# A sweep computes one cell of each line at a time, so a tile needs this many lines to fill a core.
_FEWEST_SWEPT_LINES = 64
# A box may hold far fewer cells than were asked for, so a huge store aims this far below the limit.
_TILE_COUNT_MARGIN = 32
# At most this many starts that reach no listed attractor join the next search for attractors.
_MOST_MISSED_STARTS = 1024


class Runner:
    """Runs jobs on this machine's devices, or on the workers of a Dask client."""

    def __init__(self, devices: object, client: "Client | None", progress: bool | None) -> None:
        local = read_devices(devices)
        self._devices, self._client, self._progress = worker_devices(local), client, progress
        self.platform, self.device_name = local[0].platform, describe(local)
        self._is_by_default = devices is None and client is None
        self._has_warned_of_fallback = False
        if client is not None:
            cluster.check_client(client)
            if devices is not None:
                raise InvalidValueError(
                    "With a client, workers use their own devices. Drop devices."
                )
            self.platform, self.device_name = cluster.worker_device(client)

    def suited_to(self, job: Job) -> "Runner":
        """Return this runner, or the host's if the user chose no devices and that is faster."""
        if self._is_by_default and job.is_sooner_on_host(self._devices[0]):
            return Runner("cpu", None, self._progress)
        return self

    def in_memory(self, job: Job, attrs: Mapping[str, object], tile: int | None) -> xr.Dataset:
        """Compute the whole atlas in memory, in tiles of at most `tile` cells if that is given.

        A scan of basins is repeated for as long as it finds attractors that its catalogue lacks.
        """
        check_fits(job)
        starts = sample_of(job.grid) if "basin" in job.variables else None
        while True:
            with self._progress_bar(job) as bar:
                job = self._survey(job, bar, starts)
                if job.needs_survey:
                    check_fits(job)
                self._choose_backend(job, bar)
                tiling = _tiling(job, tile) if tile else self._balanced_tiling(job)
                sink = MemoryAtlas(contents(job), _by_likeness(job, tiling))
                self._compute_tiles(job, sink, np.arange(len(sink.tiling)), job.grid.size, bar)
            atlas = sink.dataset(attrs)
            if job.catalogue is None or starts is None:
                return atlas
            # The sample of starts can miss a small basin. Its attractor is then listed as well.
            missed = np.argwhere(atlas["basin"].values == Basin.UNLISTED)
            if not len(missed) or job.catalogue.count == job.settings.max_attractors:
                for name, values in basin_totals(atlas, tiling).items():
                    atlas[name][...] = values
                return atlas
            more = job.grid.values_at(tuple(missed[:: len(missed) // _MOST_MISSED_STARTS + 1].T))
            starts = {name: np.concatenate([starts[name], more[name]]) for name in starts}

    def to_store(
        self,
        job: Job,
        attrs: Mapping[str, object],
        tile: int | None,
        location: Location,
        overwrite: bool,
        share: tuple[int, int],
    ) -> xr.Dataset:
        """Compute the tiles that a store lacks, and return the store as a lazy dataset.

        With `share = (i, n)`, only every nth tile from the ith on is computed.
        """
        check_target(location, attrs, overwrite)
        with watching.resumable(str(location)), self._progress_bar(job) as bar:
            job = self._survey(job, bar)
            tiling = _tiling(job, tile or _cells_per_stored_tile(job))
            attrs = {**attrs, "backend": self._choose_backend(job, bar).backend}
            sink = StoredAtlas.open_for(contents(job), location, attrs, tiling, overwrite)
            # Shards take turns, since neighbouring tiles cost about the same.
            mine = np.arange(share[0], len(sink.tiling), share[1])
            self._compute_tiles(job, sink, sink.left_to_do(mine), sink.tiling.cells(mine), bar)
        finished = sink.finished()
        if not finished[mine].all():
            raise StoreError(
                f"Tiles that were written are not in {location}. Do all workers share it?"
            )
        if job.catalogue and finished.all():
            for name, values in basin_totals(open_quietly(location), sink.tiling).items():
                sink.write_whole(name, values)
        return open_quietly(location)

    @contextlib.contextmanager
    def _progress_bar(self, job: Job) -> Iterator[watching.ProgressBar]:
        """Show progress during a run, and afterwards cancel the compiling that it left queued."""
        with contextlib.closing(watching.ProgressBar(self._progress, job.grid.size)) as bar:
            try:
                yield bar
            finally:
                programs.cancel_pending()

    def _survey(self, job: Job, bar: watching.ProgressBar, starts: Arrays | None = None) -> Job:
        """Return the job with the fixed points and attractors that all its tiles must agree on."""
        if not job.needs_survey:
            return job
        job = interruptibly(lambda stop: job.surveyed(self._devices[0], starts, stop), bar.tick)
        for remark in job.branches.remarks if job.branches else ():
            warn(f"{remark}. Declare `equilibria` to choose them yourself.")
        return job

    def _choose_backend(self, job: Job, bar: watching.ProgressBar) -> Choice:
        """Return the back end of the first device or worker, and warn now if it is a slow one."""
        device = self._devices[0]
        if self._client is not None:
            choice = cluster.worker_choice(job, self._client)
        elif (choice := job.schedule(device, 1).choice).backend == "cuda":
            checked = interruptibly(lambda stop: job.executor(device, 1, stop), bar.tick)
            choice = checked.schedule.choice
        self._warn_of_fallback(choice)
        return choice

    def _warn_of_fallback(self, choice: Choice) -> None:
        if choice.warning and not self._has_warned_of_fallback:
            self._has_warned_of_fallback = True
            warn(choice.warning)

    def _balanced_tiling(self, job: Job) -> Tiling:
        """Return tiles as large as a batch, or smaller where that shares the work more evenly."""
        workers = max(
            1, sum(self._client.nthreads().values()) if self._client else len(self._devices)
        )
        if self.platform != "cpu" or job.tuning.layout not in (None, "cpu"):
            cells = int(np.clip(job.grid.size // _TILES_PER_POOL, *_POOLED_TILES))
            return _tiling(job, min(cells, -(-job.grid.size // workers)))
        largest = job.schedule(self._devices[0], job.grid.size).capacity
        if job.swept_axis is not None:
            line_length = job.grid.shape[job.swept_axis]
            return _tiling(job, min(largest * line_length, -(-job.grid.size // workers)))
        # Slow cells lie together, so a few boxes would take very unequal times.
        is_small = _SMALLEST_TILE <= job.grid.size / workers <= _MOST_BATCHES_IN_STRIPES * largest
        stripes = Stripes.shared(job.grid.shape, largest, workers) if is_small else None
        even_share = max(job.grid.size // (_TILES_PER_CORE * workers), _SMALLEST_TILE)
        return stripes or _tiling(job, min(largest, even_share))

    def _compute_tiles(
        self, job: Job, sink: Sink, indices: np.ndarray, total: int, bar: watching.ProgressBar
    ) -> None:
        """Compute the tiles with these indices into `sink`. The progress bar ends at `total`."""
        unplaced = untracked = 0
        bar.begin(total - sink.tiling.cells(indices), total)

        def report(finished: Finished) -> None:
            nonlocal unplaced, untracked
            unplaced += finished.unplaced
            untracked += finished.untracked
            if finished.choice is not None:
                sink.record_backend(finished.choice.backend)
                self._warn_of_fallback(finished.choice)
            bar.tick(sink.tiling.cells([finished.tile]))

        if self._client is None:
            run_on_devices(job, sink, indices, self._devices[: len(indices)], report, bar.tick)
        else:
            cluster.run_on_cluster(job, sink, indices, self._client, report)
        if unplaced:
            warn(
                f"{unplaced:,} cells have more fixed points than the atlas has slots for. Scan a "
                "smaller window, or declare `equilibria`."
            )
        if untracked:
            is_full = job.tracks and job.tracks.count == job.settings.max_attractors
            warn(
                f"{untracked:,} cells have an attractor that got no slot, so its starts are in "
                "unresolved_share. "
                + ("Raise max_attractors." if is_full else "Scan a smaller window to follow it.")
            )


def former_max_period(location: Location) -> int | None:
    """Return the old default of `max_period` if a store of format 1 was begun with it, or None.

    The call that began such a store then still resumes it.
    """
    try:
        manifest = read_manifest(location)
    except (JaxbifError, OSError):
        # Opening the store for the job reports this properly.
        return None
    attrs = manifest.attrs if manifest else {}
    began_with_it = (attrs.get("jaxbif_format"), attrs.get("max_period")) == (1, _FORMER_MAX_PERIOD)
    return _FORMER_MAX_PERIOD if began_with_it else None


def _cells_per_stored_tile(job: Job) -> int:
    """Return the default size of a store's tiles. It depends on the job, not on the machine."""
    cells = min(
        _STORED_TILE_CELLS,
        _STORED_TILE_STEPS // job.steps_per_cell,
        _STORED_TILE_BYTES // bytes_per_cell(job),
        job.grid.size // _FEWEST_STORED_TILES,
    )
    line_length = 1 if job.swept_axis is None else job.grid.shape[job.swept_axis]
    within_limit = _TILE_COUNT_MARGIN * job.grid.size // MAX_TILES
    return max(cells, _SMALLEST_TILE, _FEWEST_SWEPT_LINES * line_length, within_limit)


def _by_likeness(job: Job, tiling: Tiling) -> Tiling:
    """Return the tiling with the similar rows of a table together, as a grid has its cells.

    Cells that step together wait for the slowest, and a batch with a few slow cells has idle lanes.
    """
    columns = job.grid.tables.get(list(job.grid.axes)[-1])
    is_uneven = job.settings.adaptive or job.branches
    if not (columns and is_uneven and job.swept_axis is None):
        return tiling
    varied = [values for name, values in columns.items() if name in job.grid.varied]
    return Reordered(tiling.shape, tiling.tile, z_order(varied)) if varied else tiling


def _tiling(job: Job, cells: int) -> Tiling:
    """Cut the grid into boxes of at most `cells` cells, none of which splits a swept axis."""
    tiling = Tiling.of(job.grid.shape, cells, whole=job.swept_axis)
    if len(tiling) > MAX_TILES:
        raise InvalidValueError(
            f"That makes {len(tiling):,} tiles; the limit is {MAX_TILES:,}. Raise tile."
        )
    return tiling
