"""A streamed store as a lazy dataset, in which every chunk is checked as it is read."""

import asyncio
import functools
import json
import re
from collections.abc import AsyncIterator, Callable, Iterable

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from jaxbif.errors import DamagedAtlasError, InvalidValueError, StoreError, warn
from jaxbif.storage.layout import Arrays
from jaxbif.storage.location import Location
from jaxbif.storage.provenance import columns_in, naming_backends
from jaxbif.storage.streamed import checks
from jaxbif.storage.streamed.chunks import array_in
from jaxbif.storage.streamed.manifest import READY, ROOT, Manifest, backends_of, releases_of
from jaxbif.storage.whole import read_through

_REPAIR = "Run the same scan again to repair it; `jaxbif info --verify` lists all damage."


def open_streamed(location: Location, manifest: Manifest) -> xr.Dataset:
    """Open the tiles that are finished now. Others read as pending, whatever files they have."""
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
        warn(f"{location} is damaged: {ROOT} is missing or altered, so its copy is used. {_REPAIR}")
    store = _ReadOnlyStore(functools.partial(_read_untiled, location, manifest))
    atlas: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=3)
    axes = {name: untiled[name] for name in manifest.axes}
    for name in set(columns_in(manifest.attrs)) - axes.keys():
        atlas.variables[name].values = untiled[name]
    for name in manifest.tiled:
        read_through(atlas, name, _TiledArray(location, manifest, name, marked, axes))
    if pending := manifest.tiling.cells(np.flatnonzero(~marked)):
        atlas.attrs["unfinished_cells"] = pending
    if len(releases := releases_of(location, manifest)) > 1:
        atlas.attrs["releases"] = json.dumps([each._asdict() for each in releases])
    # If the release that began the store recorded no back end, a list of them would be incomplete.
    if "backend" in manifest.attrs:
        atlas.attrs |= naming_backends(backends_of(location))
    return atlas


def _read_untiled(location: Location, manifest: Manifest, key: str) -> bytes | None:
    return manifest.content if key == ROOT else location.get(key)


class _TiledArray(BackendArray):
    """Zarr takes a missing chunk for the fill value, and does not say which chunk is unsound."""

    def __init__(
        self, location: Location, manifest: Manifest, name: str, marked: np.ndarray, axes: Arrays
    ) -> None:
        self._location, self._manifest, self._name = location, manifest, name
        self._marked, self._axes = marked, axes
        member = manifest.members[name]
        self.shape, self.dtype = tuple(member["shape"]), np.dtype(member["data_type"])

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        failures: list[Exception] = []

        def read(chunk_key: str) -> bytes | None:
            # Raised inside Zarr, an error would leave its other reads running.
            try:
                return None if failures else self._chunk(chunk_key)
            except Exception as error:
                failures.append(error)
                return None

        array = array_in(_ReadOnlyStore(read), self._manifest, self._name)
        indexer = array.vindex if isinstance(key, indexing.VectorizedIndexer) else array.oindex
        values = indexing.explicit_indexing_adapter(
            key,
            self.shape,
            indexing.IndexingSupport.VECTORIZED,
            lambda parts: np.asarray(indexer[parts]),
        )
        if failures:
            raise failures[0]
        return values

    def _chunk(self, key: str) -> bytes | None:
        location, manifest = self._location, self._manifest
        counts = manifest.tiling.counts
        place = re.findall(r"\d+", key.removeprefix(f"{self._name}/"))[: len(counts)]
        tile = int(np.ravel_multi_index(tuple(map(int, place)), counts))
        if not self._marked[tile]:
            return None
        chunk = location.get(key)
        mark = location.get(checks.mark_key(tile)) if manifest.has_checksums else None
        damage = checks.chunk_damage(manifest, self._name, tile, chunk, mark)
        # Without checksums, another job's chunk would pass.
        if (damage or not manifest.has_checksums) and not manifest.is_at(location):
            raise StoreError(
                f"{location} has been replaced or removed since it was opened. Open it again. "
                "To keep an atlas's values in memory, call its `load` method."
            )
        if damage:
            raise DamagedAtlasError(
                f"{location} is damaged: {damage.describe(manifest, self._axes)}. {_REPAIR}"
            )
        return chunk


class _ReadOnlyStore(Store):
    """A function from key to content, as a Zarr store."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, read: Callable[[str], bytes | None]) -> None:
        super().__init__(read_only=True)
        self._read = read

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None:
            raise StoreError(f"{key} is part of a sharded array. Read it with xarray itself.")
        content = await asyncio.to_thread(self._read, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("The root lists every array, so the store need not.")

    list_dir = list_prefix

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
