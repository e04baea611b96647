"""Where a job runs and where its results go: the arguments of `scan` that change no result."""

import dataclasses
import os
import re
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxbif.engine.job import Job
from jaxbif.engine.runs import MAX_TILES, Runner
from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client

# In cells. One float64 variable of such a tile takes half a gigabyte.
_LARGEST_TILE = 2**26


@dataclasses.dataclass(frozen=True)
class Placement:
    """The checked arguments of `scan` that say where it runs and where its results go.

    Attributes:
        runner: The devices or the Dask client that compute the tiles.
        location: The store, or None for an atlas in memory.
        overwrite: Whether to replace an atlas that is already in the store.
        share: `(i, n)` if this process computes every nth tile, from the ith on.
        tile: The most cells in a tile, or None to leave that to jaxbif.
    """

    runner: Runner
    location: Location | None
    overwrite: bool
    share: tuple[int, int]
    tile: int | None

    @classmethod
    def read(
        cls,
        store: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        shard: object = None,
        tile: object = None,
        storage_options: dict[str, Any] | None = None,
        client: "Client | None" = None,
        devices: object = None,
        progress: bool | None = None,
    ) -> "Placement":
        """Check the arguments of `scan` that have these names, and return their placement."""
        if store is None and (shard is not None or overwrite):
            raise InvalidValueError("shard and overwrite need a store, as in store='atlas.zarr'.")
        if shard is not None and overwrite:
            raise InvalidValueError("Shards would erase each other's tiles. Drop overwrite.")
        share = _read_shard(shard)
        tile = None if tile is None else whole_number("tile", tile, 1, _LARGEST_TILE)
        location = None if store is None else Location(store, storage_options)
        return cls(Runner(devices, client, progress), location, overwrite, share, tile)

    def run(self, job: Job) -> xr.Dataset:
        """Run the job here, and return its atlas."""
        runner = self.runner.suited_to(job)
        attrs = job.attributes(runner.platform, runner.device_name)
        if self.location is None:
            return runner.in_memory(job, attrs, self.tile)
        return runner.to_store(job, attrs, self.tile, self.location, self.overwrite, self.share)


def _read_shard(shard: object) -> tuple[int, int]:
    """Return the index and the number of shards, from a pair or from a text such as "3/8".

    Shard n of n is shard 0, so that job arrays counted from 0 and from 1 both cover all tiles.
    """
    if shard is None:
        return 0, 1
    if isinstance(shard, str) and (match := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", shard)):
        shard = tuple(map(int, match.groups()))
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InvalidValueError(f"shard must be I/N, as in 3/8, not {shard!r}.")
    count = whole_number("The number of shards", shard[1], 1, MAX_TILES)
    return whole_number("The shard's index", shard[0], 0, count) % count, count
