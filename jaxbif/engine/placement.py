"""Where a job runs and where its results go: the arguments of `scan` that change no result."""

import dataclasses
import re
from typing import Any

import xarray as xr

from jaxbif.engine.job import Job
from jaxbif.engine.runs import MAX_TILES, Runner
from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.storage.location import Location

_LARGEST_TILE = 2**26


@dataclasses.dataclass(frozen=True)
class Placement:
    runner: Runner
    location: Location | None
    overwrite: bool
    share: tuple[int, int]
    tile: int | None

    @classmethod
    def read(
        cls,
        store: Any = None,
        overwrite: bool = False,
        shard: Any = None,
        tile: Any = None,
        storage_options: dict[str, Any] | None = None,
        client: Any = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> "Placement":
        if store is None and (shard is not None or overwrite):
            raise InvalidValueError("shard and overwrite need a store, as in store='atlas.zarr'.")
        if shard is not None and overwrite:
            raise InvalidValueError("Shards would erase each other's tiles. Drop overwrite.")
        share = _read_shard(shard)
        tile = None if tile is None else whole_number("tile", tile, 1, _LARGEST_TILE)
        location = None if store is None else Location(store, storage_options)
        return cls(Runner(devices, client, progress), location, overwrite, share, tile)

    def run(self, job: Job) -> xr.Dataset:
        runner = self.runner
        attrs = job.attributes(runner.platform, runner.device_name)
        if self.location is None:
            return runner.in_memory(job, attrs, self.tile)
        return runner.to_store(job, attrs, self.tile, self.location, self.overwrite, self.share)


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
