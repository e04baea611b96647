"""`jb.scan`: check the request, choose where it runs and where it goes, and run it."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.engine import cluster, provenance, watching
from jaxbif.engine.devices import describe, read_devices, seats
from jaxbif.engine.files import open_quietly
from jaxbif.engine.grid import Tiling
from jaxbif.engine.job import Job
from jaxbif.engine.location import Location
from jaxbif.engine.memory import MemoryAtlas, check_fits
from jaxbif.engine.settings import Settings
from jaxbif.engine.store import StoredAtlas, StoreError, check_target, write_failure
from jaxbif.engine.threads import Finished, Sink, run_on_devices
from jaxbif.errors import InvalidValueError, JaxbifWarning, whole_number
from jaxbif.models.model import Model

MAX_TILES = 2**24


def scan(
    model: Model,
    axes: Mapping[str, Any],
    *,
    compute: str | Sequence[str] = ("stability", "regime"),
    transient: int = 1000,
    steps: int = 2000,
    adaptive: bool = True,
    max_steps: int | None = None,
    max_period: int = 64,
    dtype: Any = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    shard: str | tuple[int, int] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
    client: Any = None,
    devices: Any = None,
    tuning: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a map over a grid and return its atlas.

    Args:
        model: The map, with the values of all that is not scanned.
        axes: One to four names, each with its values in any spacing or order. A state's name
            scans its start.
        compute: Any of "stability", "mle" and "regime".
        transient: Iterations to discard.
        steps: Iterations to average over.
        adaptive: Finish a cell as soon as it is shown to be on a cycle, and give the undecided
            ones more iterations. If False, each gets exactly `transient + steps` and its plain
            finite-time exponent.
        max_steps: The budget of an undecided cell; about 130,000 by default.
        max_period: The longest cycle to look for.
        dtype: "float64" or "float32". The default is float64, but float32 on a TPU.
        store: A path or fsspec URL for a Zarr store. Tiles are written as they finish, the
            same call resumes it, and the result is read lazily.
        overwrite: Replace an atlas that is already at `store`.
        shard: `(i, n)` or "i/n": compute one of n shares of the store's tiles.
        tile: The most cells in a tile, which is the unit of work and a store's chunk.
        storage_options: For fsspec.
        client: A `dask.distributed.Client` whose workers do the computing.
        devices: JAX devices or their indices, a number of them, or a platform. All by default.
        tuning: The file that `jaxbif bench` wrote, or a dict with `batch`, `unroll` or `layout`.
        progress: Show a bar always or never. By default, on work longer than two seconds.

    Returns:
        A dataset over the axes. docs/dataset.md lists its variables and labels.

    >>> atlas = jb.scan(jb.models.logistic, {"r": [2.8, 3.2, 3.5, 3.835]})
    >>> atlas.period.values.tolist()
    [1, 2, 4, 3]
    """
    if store is None and (shard is not None or overwrite):
        raise InvalidValueError("shard and overwrite need a store, as in store='atlas.zarr'.")
    if shard is not None and overwrite:
        raise InvalidValueError("Shards would erase each other's tiles. Drop overwrite.")
    share = _read_shard(shard)
    tile = None if tile is None else whole_number("tile", tile, 1, 2**26)
    local = read_devices(devices)
    platform, device = local[0].platform, describe(local)
    if client is not None:
        cluster.check_client(client)
        if devices is not None:
            raise InvalidValueError(
                "With a client, the workers use their own devices. Drop devices."
            )
        platform, device = cluster.worker_device(client)
    settings = Settings.read(
        compute=compute,
        transient=transient,
        steps=steps,
        adaptive=adaptive,
        max_steps=max_steps,
        max_period=max_period,
        # A TPU has no float64 hardware.
        dtype=("float32" if platform == "tpu" else "float64") if dtype is None else dtype,
    )
    job = Job.read(model, axes, settings, tuning)
    attrs = provenance.attributes(job, platform, device)
    run = _Run(local, client, platform, progress)

    if store is None:
        check_fits(job)
        job = job.surveyed(local[0])
        atlas = MemoryAtlas(job, _tiling(job, tile or run.balanced_tile(job)))
        run(job, atlas, np.arange(len(atlas.tiling)), total=job.grid.size)
        return atlas.dataset(attrs)

    location = Location(store, storage_options)
    with watching.resumable(str(location)):
        try:
            check_target(location, attrs, overwrite)
        except OSError as error:
            raise write_failure(location, error) from error
        job = job.surveyed(local[0])
        tiling = _tiling(job, tile or _stored_tile(job))
        stored = StoredAtlas.open_for(job, location, attrs, tiling, overwrite)
        # Interleaved, since the cost of tiles varies smoothly across a grid.
        mine = np.arange(share[0], len(stored.tiling), share[1])
        run(job, stored, mine[~stored.finished()[mine]], total=stored.tiling.cells(mine))
    if not stored.finished()[mine].all():
        raise StoreError(
            f"Tiles that were written are not in {location}. Is it shared by all workers?"
        )
    return open_quietly(location)


def differences_from(
    stored: Mapping[str, Any], model: Model, axes: Any, options: Mapping[str, Any]
) -> list[str]:
    """Why `scan(model, axes, **options)` would not give the atlas with the `stored` attributes."""
    arguments = {**(scan.__kwdefaults__ or {}), "dtype": stored["dtype"], **options}
    settings = Settings.read(**{each.name: arguments[each.name] for each in fields(Settings)})
    return provenance.differences(
        stored, provenance.attributes(Job.read(model, axes, settings, None), "", "")
    )


class _Run:
    """Where tiles are computed, and who is told of it."""

    def __init__(
        self, devices: list[Any], client: Any, platform: str, progress: bool | None
    ) -> None:
        self._seats, self._client = seats(devices), client
        self._platform, self._progress = platform, progress

    def balanced_tile(self, job: Job) -> int:
        """As large as a batch, while every worker still gets several."""
        workers = sum(self._client.nthreads().values()) if self._client else len(self._seats)
        if self._platform != "cpu":
            return min(2**20, -(-job.grid.size // max(1, workers // 2)))
        executor = job.executor(self._seats[0])
        largest = min(executor.schedule.capacity, executor.limit or job.grid.size)
        return max(min(largest, job.grid.size // (4 * max(1, workers))), min(largest, 256))

    def __call__(self, job: Job, sink: Sink, indices: np.ndarray, total: int) -> None:
        unplaced = 0
        with watching.progress_bar(
            self._progress, total - sink.tiling.cells(indices), total
        ) as bar:

            def report(finished: Finished) -> None:
                nonlocal unplaced
                unplaced += finished.unplaced
                bar.update(sink.tiling.cells([finished.tile]))

            if self._client is None:
                run_on_devices(job, sink, map(int, indices), self._seats, report)
            else:
                cluster.run_on_cluster(
                    job, sink, map(int, indices), self._client, self._platform, report
                )
        if unplaced:
            warnings.warn(
                f"{unplaced:,} cells have more fixed points than the atlas has slots for. Scan a "
                "smaller window, or declare `equilibria`.",
                JaxbifWarning,
                stacklevel=3,
            )


def _stored_tile(job: Job) -> int:
    """Seconds of work and tens of megabytes at most. It depends on the job, not the machine."""
    cells = min(
        2**18, 2**30 // job.steps_per_cell, 2**25 // job.bytes_per_cell, job.grid.size // 32
    )
    return max(cells, 256, 32 * job.grid.size // MAX_TILES)


def _tiling(job: Job, cells: int) -> Tiling:
    tiling = Tiling.of(job.grid.shape, cells)
    if len(tiling) > MAX_TILES:
        raise InvalidValueError(
            f"That makes {len(tiling):,} tiles; the limit is {MAX_TILES:,}. Raise tile."
        )
    return tiling


def _read_shard(shard: Any) -> tuple[int, int]:
    """Shard n of n is shard 0, so that arrays counted from 0 and from 1 both cover all tiles."""
    if shard is None:
        return 0, 1
    if isinstance(shard, str) and (match := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", shard)):
        shard = tuple(map(int, match.groups()))
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InvalidValueError(f"shard must be I/N, as in 3/8, not {shard!r}.")
    count = whole_number("The number of shards", shard[1], 1, MAX_TILES)
    return whole_number("The shard's index", shard[0], 0, count) % count, count
