"""An atlas in a Zarr store that fills tile by tile. docs/format.md describes the layout."""

import errno
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbif.errors import InvalidValueError, JaxbifError
from jaxbif.storage import provenance
from jaxbif.storage.layout import Arrays, Layout
from jaxbif.storage.location import Location
from jaxbif.storage.tiling import Tiling

_ROOT = "zarr.json"
_DONE = "progress/done"
# Written last of the metadata, so a store that has it has all the rest.
_READY = f"{_DONE}/{_ROOT}"


class StoreError(JaxbifError, OSError):
    """A store could not be written. What it holds stays valid."""


def write_failure(location: Location, error: OSError) -> StoreError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full (no space left)" if full else str(error)
    return StoreError(
        f"Cannot write to {location}: {cause}. The finished tiles are kept; "
        f"{'free some space' if full else 'mend that'} and run the same scan again to resume."
    )


def read_root(location: Location) -> dict[str, Any] | None:
    """The root metadata of the Zarr store there, or None."""
    try:
        root = json.loads(location.get(_ROOT) or "null")
    except ValueError:
        return None
    return root if isinstance(root, dict) else None


def _members(root: Mapping[str, Any]) -> dict[str, Any]:
    return (root.get("consolidated_metadata") or {}).get("metadata", {})  # type: ignore[no-any-return]


def stored_tiling(root: Mapping[str, Any]) -> Tiling | None:
    """None for a store that was written whole, such as a copy made by xarray."""
    members, attrs = _members(root), root["attributes"]
    if _DONE not in members:
        return None
    shape = tuple(members[name]["shape"][0] for name in json.loads(attrs["axes"]))
    return Tiling(shape, tuple(json.loads(attrs["tile_shape"])))


def is_ready(location: Location) -> bool:
    return location.get(_READY) is not None


def finished_tiles(location: Location, tiling: Tiling) -> np.ndarray:
    """Whether each tile is done."""
    done = np.zeros(len(tiling), bool)
    done[[int(key) for key in location.keys_under(f"{_DONE}/c") if key.isdigit()]] = True
    return done


class StoredAtlas:
    """Any number of threads, processes and machines may write different tiles at once."""

    def __init__(self, location: Location) -> None:
        import zarr

        root = read_root(location)
        tiling = stored_tiling(root) if root else None
        if tiling is None:
            raise StoreError(
                f"There is no atlas at {location} on this machine. Every worker must see the "
                "store: put it on a shared file system or in an object store."
            )
        self.location, self.tiling = location, tiling
        group = zarr.open_group(location.zarr_store(read_only=False), mode="r+")
        # Labels go last: a reader that sees a label other than `pending` has the numbers too.
        ordered = sorted(group.arrays(), key=lambda pair: "flag_meanings" in pair[1].attrs)
        self._arrays = {k: each.with_config({"write_empty_chunks": True}) for k, each in ordered}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredAtlas, (self.location,)

    @classmethod
    def open_for(
        cls,
        layout: Layout,
        location: Location,
        attrs: Mapping[str, Any],
        tiling: Tiling,
        overwrite: bool,
    ) -> "StoredAtlas":
        """Begin a store, or go on with one that this same job began."""
        try:
            root = check_target(location, attrs, overwrite)
            if root is not None and overwrite:
                _clear(location, root)
            keys = _skeleton(layout, attrs, tiling)
            if root is None or overwrite:
                # The root goes first and only once, so of two jobs that start together one wins.
                location.put(_ROOT, keys[_ROOT], replace=False)
                root = check_target(location, attrs, overwrite=False)
            assert root is not None
            if (kept := stored_tiling(root)) and kept != tiling:
                keys = _skeleton(layout, attrs, kept)
            if _shapes(json.loads(keys.pop(_ROOT))) != _shapes(root):
                raise _refusal(location, ["the fixed points or attractors that were found"])
            if not is_ready(location):
                for key in sorted(keys, key=lambda each: each == _READY):
                    location.put(key, keys[key])
        except StoreError:
            raise
        except OSError as error:
            raise write_failure(location, error) from error
        return cls(location)

    def finished(self) -> np.ndarray:
        return finished_tiles(self.location, self.tiling)

    def left_to_do(self, indices: np.ndarray) -> np.ndarray:
        """Those of these tiles that must be computed."""
        return indices[~self.finished()[indices]]  # type: ignore[no-any-return]

    def has(self, index: int) -> bool:
        return self.location.get(f"{_DONE}/c/{index}") is not None

    def write(self, index: int, results: Arrays) -> None:
        try:
            for name, array in ((k, each) for k, each in self._arrays.items() if k in results):
                array[self.tiling[index]] = results[name]
                place = self.tiling.place(index) + (0,) * (array.ndim - len(self.tiling.tile))
                self.location.flush(f"{array.path}/{array.metadata.encode_chunk_key(place)}")
            self.location.put(f"{_DONE}/c/{index}", b"\x01")
        except OSError as error:
            raise write_failure(self.location, error) from error

    def write_whole(self, name: str, values: np.ndarray) -> None:
        if values.size:
            self._arrays[name][...] = values


def check_target(
    location: Location, attrs: Mapping[str, Any], overwrite: bool
) -> dict[str, Any] | None:
    """The root of the atlas there, or None if nothing is. Refuses what this job must not touch."""
    try:
        # Listed first: another shard may be making the store now, and it writes the root first.
        occupied = location.is_file() or bool(location.children())
        root = read_root(location)
    except OSError as error:
        raise write_failure(location, error) from error
    if root is None and not occupied:
        return None
    if root is None or "jaxbif_format" not in root.get("attributes", {}):
        raise InvalidValueError(
            f"{location} exists and is not a jaxbif atlas, so it is never written to or replaced. "
            "Choose another path."
        )
    provenance.check_format(root["attributes"], str(location))
    if not overwrite:
        if stored_tiling(root) is None:
            raise _refusal(location, ["it was saved whole, not streamed"])
        if found := provenance.differences(root["attributes"], attrs):
            raise _refusal(location, found)
    return root


def _refusal(location: Location, found: list[str]) -> InvalidValueError:
    return InvalidValueError(
        f"{location} holds the atlas of another job. What differs: {'; '.join(found)}. "
        "Choose another path, or replace it with overwrite=True (`--overwrite`)."
    )


def _shapes(root: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each.get("shape") for name, each in _members(root).items()}


def _clear(location: Location, root: Mapping[str, Any]) -> None:
    """Remove an atlas and nothing else, in an order that leaves a valid store at every moment."""
    location.remove(_READY)
    location.remove("progress")
    members = {name.partition("/")[0] for name in _members(root)}
    for name in location.children():
        if name in members or location.get(f"{name}/{_ROOT}") is not None:
            location.remove(name)
    location.remove(_ROOT)


def _skeleton(layout: Layout, attrs: Mapping[str, Any], tiling: Tiling) -> dict[str, bytes]:
    """Every key of the store before its first tile. All shards of a job make the same ones."""
    import zarr
    from zarr.codecs import BloscCodec
    from zarr.storage import MemoryStore

    keys: dict[str, Any] = {}
    store = MemoryStore(keys)
    group = zarr.create_group(store, attributes={**attrs, "tile_shape": json.dumps(tiling.tile)})
    for name, entry in layout.items():
        tiled = entry.values is None
        chunks = tiling.tile + entry.shape[len(tiling.tile) :] if tiled else entry.shape
        array = group.create_array(
            name,
            shape=entry.shape,
            chunks=tuple(max(1, each) for each in chunks),
            dtype=str if entry.dtype == object else entry.dtype,
            fill_value=entry.blank,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle") if tiled else "auto",
            dimension_names=entry.dims,
            attributes={key: np.asarray(value).tolist() for key, value in entry.attrs.items()},
        )
        if entry.values is not None and entry.values.size:
            array[...] = entry.values
    group.create_group("progress").create_array(
        "done",
        shape=(len(tiling),),
        chunks=(1,),
        dtype="int8",
        compressors=None,
        dimension_names=["tile"],
    )
    return _consolidated({key: value.to_bytes() for key, value in keys.items()})


def _consolidated(keys: dict[str, bytes]) -> dict[str, bytes]:
    """With all metadata repeated in the root, as xarray expects. Zarr's own function for this
    warns that it is an extension, and a warning cannot be silenced safely among threads."""
    inline = {"kind": "inline", "must_understand": False}
    members = {
        key.removesuffix(f"/{_ROOT}"): json.loads(content)
        for key, content in sorted(keys.items())
        if key.endswith(f"/{_ROOT}")
    }
    members["progress"]["consolidated_metadata"] = {**inline, "metadata": {}}
    root = json.loads(keys[_ROOT]) | {"consolidated_metadata": {**inline, "metadata": members}}
    return keys | {_ROOT: json.dumps(root, indent=2).encode()}
