"""Zarr's part: the metadata of a new store's arrays, and values to and from a chunk's bytes."""

import collections
import copy
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath

from jaxbif.errors import InvalidValueError
from jaxbif.storage.layout import Layout, StoredVariable
from jaxbif.storage.provenance import columns_in
from jaxbif.storage.streamed.manifest import DONE, ROOT, Manifest, folded
from jaxbif.storage.tiling import Tiling

# Where a disk folds case, the axes k and K share a folder. Their chunks are then c/0 and c.0.
_KEY_ENCODINGS = (
    {"name": "default", "separator": "/"},
    {"name": "default", "separator": "."},
    {"name": "v2", "separator": "."},
)


def new_manifest(layout: Layout, attrs: Mapping[str, object], tiling: Tiling) -> Manifest:
    """Return the manifest of a new store. All shards of a job make the same one."""
    arrays = {}
    namesakes: dict[str, list[str]] = collections.defaultdict(list)
    # The variables come first, so that an axis never changes the keys of their tiles.
    for name, entry in sorted(layout.items(), key=lambda pair: pair[1].values is not None):
        alike = namesakes[folded(name)]
        alike.append(name)
        if len(alike) > len(_KEY_ENCODINGS):
            raise InvalidValueError(
                f"The names {', '.join(alike)} differ only in case, so some disks cannot tell "
                "them apart. Rename one."
            )
        arrays[name] = _variable(entry, tiling, _KEY_ENCODINGS[len(alike) - 1])
    checksums = sum(each.values is None and all(each.shape) for each in layout.values())
    arrays[DONE] = _metadata(
        shape=(len(tiling) * checksums,),
        chunks=(checksums,),
        dtype="<u4",
        compressors=None,
        dimension_names=["checksum"],
    )
    axes = json.loads(str(attrs["axes"]))
    coordinates = {
        name: np.asarray(each.values)
        for name, each in layout.items()
        if name in each.dims and name not in axes
    }
    if columns := [name for name in columns_in(attrs) if name not in axes]:
        # By this attribute xarray tells them from the variables.
        attrs = {**attrs, "coordinates": " ".join(columns)}
    return Manifest.sealed({**attrs, "tile_shape": json.dumps(tiling.tile)}, arrays, coordinates)


def _variable(
    entry: StoredVariable, tiling: Tiling, key_encoding: Mapping[str, str]
) -> dict[str, object]:
    tiled = entry.values is None
    chunks = tiling.tile + entry.shape[len(tiling.tile) :] if tiled else entry.shape
    compressor = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle") if tiled else ZstdCodec()
    return _metadata(
        shape=entry.shape,
        chunks=tuple(max(1, each) for each in chunks),
        dtype=str if entry.dtype == object else entry.dtype,
        fill_value=entry.blank,
        compressors=[compressor, Crc32cCodec()],
        chunk_key_encoding=key_encoding,
        dimension_names=entry.dims,
        attributes={key: np.asarray(value).tolist() for key, value in entry.attrs.items()},
    )


def _metadata(**options: Any) -> dict[str, object]:
    keys: dict[str, Buffer] = {}
    zarr.create_array(MemoryStore(keys), zarr_format=3, **options)
    return json.loads(keys[ROOT].to_bytes())


def array_in(store: Store, manifest: Manifest, name: str) -> zarr.Array:
    return zarr.Array.from_dict(StorePath(store, name), copy.deepcopy(manifest.members[name]))


def encode(manifest: Manifest, name: str, values: np.ndarray, tile: int | None = None) -> bytes:
    """Return the chunk of one tile, or of a whole untiled array."""
    keys: dict[str, Buffer] = {}
    array = array_in(MemoryStore(keys), manifest, name).with_config({"write_empty_chunks": True})
    array[... if tile is None else manifest.tiling[tile]] = values
    return keys[manifest.chunk_key(name, tile)].to_bytes()


def decode(manifest: Manifest, name: str, content: bytes) -> np.ndarray | None:
    """Return an untiled array's values, or None if `content` is not a sound chunk of it."""
    keys: dict[str, Buffer] = {manifest.chunk_key(name): cpu.Buffer.from_bytes(content)}
    try:
        return np.asarray(array_in(MemoryStore(keys), manifest, name)[...])
    except Exception:
        # Each codec has its own errors.
        return None
