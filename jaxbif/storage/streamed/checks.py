"""Whether a store's files are those that were written: marks, checksums and what fails them."""

import concurrent.futures
import itertools
import math
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbif.storage import provenance
from jaxbif.storage.layout import Arrays
from jaxbif.storage.location import PARALLEL_REQUESTS, Location
from jaxbif.storage.streamed.manifest import (
    MARKS,
    ROOT,
    ROOT_COPY,
    Manifest,
    folded,
    parsed,
    without_consolidated,
)

_MISSING = "is missing"
_ALTERED = "is not what was written"
# Four bytes of flags, then the sizes of the data, of a block and of the whole chunk.
_BLOSC_HEADER = struct.Struct("<4xIII")
# Tiles handed to the threads at once, so that memory does not grow with the store.
_TILES_AT_A_TIME = 1024
_MOST_NAMED = 3


class Damage(NamedTuple):
    """A key that is missing or altered, and the tile that it belongs to, if any."""

    key: str
    problem: str
    tile: int | None = None

    def describe(self, manifest: Manifest, axes: Arrays | None = None) -> str:
        """Describe it with the tile's extent, in the values of `axes` or else in positions."""
        if self.tile is None:
            return f"{self.key} {self.problem}"
        spans = [
            f"{name}={axes[name][side.start]:g}:{axes[name][side.stop - 1]:g}"
            if axes
            else f"{name}[{side.start}:{side.stop}]"
            for name, side in zip(manifest.axes, manifest.tiling[self.tile], strict=True)
        ]
        return f"{self.key} {self.problem} (tile {self.tile}, {' '.join(spans)})"


def summary(damages: Sequence[Damage], manifest: Manifest, axes: Arrays | None = None) -> str:
    named = "; ".join(each.describe(manifest, axes) for each in damages[:_MOST_NAMED])
    more = len(damages) - _MOST_NAMED
    return f"{named}; and {more:,} more" if more > 0 else named


def mark_key(tile: int) -> str:
    return f"{MARKS}/{tile}"


def mark_of(manifest: Manifest, tile: int, chunks: Mapping[str, bytes]) -> bytes:
    """Return the mark of a finished tile: the checksum of its chunk of each variable."""
    if not manifest.has_checksums:
        return b"\x01"
    return b"".join(_checksum(manifest, name, tile, chunks[name]) for name in manifest.tiled)


def _checksum(manifest: Manifest, name: str, tile: int, chunk: bytes) -> bytes:
    # Zarr's own checksum would pass a sound chunk from another tile or another job.
    place = zlib.crc32(f"{manifest.identity} {manifest.chunk_key(name, tile)}".encode())
    return struct.pack("<I", zlib.crc32(chunk, place))


def marked_tiles(location: Location, manifest: Manifest) -> np.ndarray:
    """Whether each tile has a mark."""
    marked = np.zeros(len(manifest.tiling), bool)
    numbers = (int(key) for key in location.children(MARKS) if key.isascii() and key.isdigit())
    marked[[each for each in numbers if each < len(marked)]] = True
    return marked


def chunk_damage(
    manifest: Manifest, name: str, tile: int, chunk: bytes | None, mark: bytes | None
) -> Damage | None:
    key = manifest.chunk_key(name, tile)
    if chunk is None:
        return Damage(key, _MISSING, tile)
    if not manifest.has_checksums:
        return None if _decompresses(manifest, name, chunk) else Damage(key, _ALTERED, tile)
    if mark is None or len(mark) != 4 * len(manifest.tiled):
        return Damage(mark_key(tile), _MISSING if mark is None else _ALTERED, tile)
    start = 4 * manifest.tiled.index(name)
    if mark[start : start + 4] != _checksum(manifest, name, tile, chunk):
        return Damage(key, f"does not match its checksum in {mark_key(tile)}", tile)
    return None


def _decompresses(manifest: Manifest, name: str, chunk: bytes) -> bool:
    """Check a chunk of format 1, which has no checksum. Blosc would overrun a cut chunk."""
    from numcodecs import Blosc

    member = manifest.members[name]
    cells = math.prod(member["chunk_grid"]["configuration"]["chunk_shape"])
    if len(chunk) < _BLOSC_HEADER.size:
        return False
    size, _, length = _BLOSC_HEADER.unpack_from(chunk)
    if length != len(chunk) or size != cells * np.dtype(member["data_type"]).itemsize:
        return False
    try:
        Blosc().decode(chunk)
    except (RuntimeError, ValueError):
        return False
    return True


def damaged_tiles(location: Location, manifest: Manifest, tiles: Iterable[int]) -> list[Damage]:
    """Read every chunk of these tiles, and return what is missing or altered."""

    def examine(tile: int) -> list[Damage]:
        mark = location.get(mark_key(tile))
        found = (
            chunk_damage(manifest, name, tile, location.get(manifest.chunk_key(name, tile)), mark)
            for name in manifest.tiled
        )
        return list(dict.fromkeys(filter(None, found)))

    waiting = map(int, tiles)
    damages: list[Damage] = []
    pool = concurrent.futures.ThreadPoolExecutor(PARALLEL_REQUESTS)
    try:
        while group := list(itertools.islice(waiting, _TILES_AT_A_TIME)):
            damages += itertools.chain.from_iterable(pool.map(examine, group))
    finally:
        pool.shutdown(cancel_futures=True)
    return damages


def missing_chunks(location: Location, manifest: Manifest, tiles: Sequence[int]) -> list[Damage]:
    """Return the chunks of these tiles that are missing, without reading any."""
    damages = []
    for name in manifest.tiled:
        present = {f"{name}/{key}" for key in location.keys_under(name)}
        keys = ((manifest.chunk_key(name, tile), int(tile)) for tile in tiles)
        damages += [Damage(key, _MISSING, tile) for key, tile in keys if key not in present]
    return sorted(damages, key=lambda each: each.tile or 0)


def damaged_metadata(location: Location, manifest: Manifest) -> list[Damage]:
    """Return the damage to the root, its copy, and the metadata that only other readers use."""
    damages = []

    def note(key: str, content: bytes | None) -> None:
        damages.append(Damage(key, _MISSING if content is None else _ALTERED))

    if manifest.from_copy:
        note(ROOT, location.get(ROOT))
    if manifest.has_checksums and not manifest.is_copied_in(copy := location.get(ROOT_COPY)):
        note(ROOT_COPY, copy)
    for name in manifest.members:
        content = location.get(f"{name}/{ROOT}")
        # Where the disk folds case, k/zarr.json is also K/zarr.json.
        alike = [manifest.metadata(k) for k in manifest.members if folded(k) == folded(name)]
        if without_consolidated(parsed(content) or {}) not in alike:
            note(f"{name}/{ROOT}", content)
    return damages


def read_untiled(location: Location, manifest: Manifest) -> tuple[Arrays, list[Damage]]:
    """Return the coordinates and tables that are sound, and what is wrong with the others."""
    from jaxbif.storage.streamed.chunks import decode

    arrays, damages = {}, []
    for name in manifest.untiled:
        key = manifest.chunk_key(name)
        content = location.get(key)
        if content is None:
            damages += [] if _may_be_absent(manifest, name) else [Damage(key, _MISSING)]
        elif (values := decode(manifest, name, content)) is None or manifest.rules_out(
            name, values
        ):
            damages.append(Damage(key, _ALTERED))
        else:
            arrays[name] = values
    hashed = {"axes_hash": manifest.axes, "tables_hash": provenance.columns_in(manifest.attrs)}
    for attribute, names in hashed.items():
        if not names or not arrays.keys() >= set(names):
            continue
        if provenance.hash_of(arrays[name] for name in names) != manifest.attrs[attribute]:
            problem = "is not what was written, or another axis is not"
            damages += [Damage(manifest.chunk_key(name), problem) for name in names]
            arrays = {name: values for name, values in arrays.items() if name not in names}
    return arrays, damages


def _may_be_absent(manifest: Manifest, name: str) -> bool:
    """Format 1 wrote no chunk for values that are all NaN or 0, as few coordinates can be."""
    member = manifest.members[name]
    lone_index = member["shape"] == [1] and member["data_type"].startswith("int")
    return not manifest.has_checksums and (lone_index or name not in manifest.dims(name))
