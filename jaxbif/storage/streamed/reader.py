"""A streamed store as a lazy dataset, in which every chunk is checked as it is read."""

import asyncio
import json
import warnings
from collections.abc import AsyncIterator, Iterable
from typing import Any

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.storage.errors import DamagedAtlasError, StoreError
from jaxbif.storage.layout import Arrays
from jaxbif.storage.location import Location
from jaxbif.storage.streamed import checks
from jaxbif.storage.streamed.manifest import READY, ROOT, Manifest
from jaxbif.storage.streamed.releases import releases_of

_REPAIR = "Run the same scan again to repair it; `jaxbif info --verify` lists all damage."


def open_streamed(location: Location, manifest: Manifest) -> xr.Dataset:
    """The tiles that are finished now. The others read as pending, whatever files they have."""
    marked = checks.marked_tiles(location, manifest)
    if not marked.any() and not location.exists(READY):
        raise InvalidValueError(
            f"{location} is unfinished: its scan stopped before the first tile. Run it again."
        )
    untiled, damages = checks.read_untiled(location, manifest)
    if damages:
        raise DamagedAtlasError(
            f"{location} is damaged: {checks.summary(damages, manifest)}. {_REPAIR}"
        )
    if manifest.from_copy:
        warnings.warn(
            f"{location} is damaged: {ROOT} is missing or altered, so its copy is used. {_REPAIR}",
            JaxbifWarning,
            stacklevel=5,
        )
    store = _CheckedStore(location, manifest, marked, {k: untiled[k] for k in manifest.axes})
    atlas: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=3)
    if pending := manifest.tiling.cells(np.flatnonzero(~marked)):
        atlas.attrs["unfinished_cells"] = pending
    if len(releases := releases_of(location, manifest)) > 1:
        atlas.attrs["releases"] = json.dumps([each._asdict() for each in releases])
    return atlas


class _CheckedStore(Store):
    """Zarr takes a missing chunk for the fill value, and does not say which chunk is unsound."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(
        self, location: Location, manifest: Manifest, marked: np.ndarray, axes: Arrays
    ) -> None:
        super().__init__(read_only=True)
        self._location, self._manifest, self._marked, self._axes = location, manifest, marked, axes

    def __eq__(self, other: object) -> bool:
        return self is other

    def _read(self, key: str) -> bytes | None:
        location, manifest = self._location, self._manifest
        if key == ROOT:
            return manifest.content
        name, _, place = key.partition("/c/")
        if name not in manifest.tiled:
            return location.get(key)
        counts = manifest.tiling.counts
        tile = int(np.ravel_multi_index(tuple(map(int, place.split("/")[: len(counts)])), counts))
        if not self._marked[tile]:
            return None
        chunk = location.get(key)
        if not manifest.has_checksums:
            # Without them, another job's chunk would pass.
            self._check_not_replaced()
        mark = location.get(checks.mark_key(tile)) if manifest.has_checksums else None
        if damage := checks.chunk_damage(manifest, name, tile, chunk, mark):
            self._check_not_replaced()
            raise DamagedAtlasError(
                f"{location} is damaged: {damage.describe(manifest, self._axes)}. {_REPAIR}"
            )
        return chunk

    def _check_not_replaced(self) -> None:
        if not self._manifest.is_at(self._location):
            raise StoreError(
                f"{self._location} has been replaced or removed since it was opened. Open it "
                "again. To keep an atlas's values in memory, call its `load` method."
            )

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is not None:
            raise StoreError(f"{key} in {self._location} is sharded. Read it with xarray itself.")
        content = await asyncio.to_thread(self._read, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key == ROOT or await asyncio.to_thread(self._location.exists, key)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("The root lists every array, so the store need not.")

    list_dir = list_prefix

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
