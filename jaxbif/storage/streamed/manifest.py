"""What a store says of itself.

Its root metadata holds its job, its arrays and their keys, under a checksum. Each release and back
end that writes to it leaves an empty file, which needs no lock.
"""

import dataclasses
import functools
import hashlib
import json
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbif.errors import DamagedAtlasError
from jaxbif.storage import provenance
from jaxbif.storage.layout import Arrays
from jaxbif.storage.location import Location
from jaxbif.storage.tiling import Tiling

ROOT = "zarr.json"
PROGRESS = "progress"
# An array with a chunk for each finished tile, its mark. Zarr ignores other files in its folder.
DONE = f"{PROGRESS}/done"
MARKS = f"{DONE}/c"
ROOT_COPY = f"{DONE}/root.json"
WRITERS = f"{DONE}/writers"
RELEASES = f"{DONE}/releases"
# Written last of the metadata, so a store that has it has had all the rest.
READY = f"{DONE}/{ROOT}"

_INLINE = {"kind": "inline", "must_understand": False}
# 128 bits, so that two jobs never share a checksum by chance.
_DIGITS = 32
_RELEASE_NAME = re.compile(r"jaxbif-(.+)_jax-(.+)")
_BACKEND = "backend-"


@dataclasses.dataclass(frozen=True, eq=False)
class Manifest:
    """`content` is the root's JSON. `from_copy` says that the root itself is damaged."""

    content: bytes
    from_copy: bool = False

    @classmethod
    def sealed(
        cls, attrs: Mapping[str, object], arrays: Mapping[str, object], coordinates: Arrays
    ) -> "Manifest":
        """Return a manifest with its checksum, and all metadata in the root, as xarray expects.

        Zarr's own function for this gives a warning, which cannot be silenced safely among threads.
        """
        seal: dict[str, object] = {
            "attributes": list(attrs),
            "arrays": list(arrays),
            "coordinates": {name: _digest(each.tolist()) for name, each in coordinates.items()},
        }
        progress = {
            "attributes": seal,
            "zarr_format": 3,
            "consolidated_metadata": {**_INLINE, "metadata": {}},
            "node_type": "group",
        }
        members = dict(sorted({**arrays, PROGRESS: progress}.items()))
        root = {
            "attributes": dict(attrs),
            "zarr_format": 3,
            "consolidated_metadata": {**_INLINE, "metadata": members},
            "node_type": "group",
        }
        seal["checksum"] = _checksum(root)
        return cls(json.dumps(root, indent=2).encode())

    @functools.cached_property
    def _root(self) -> dict[str, Any]:
        return parsed(self.content) or {}

    @property
    def attrs(self) -> dict[str, Any]:
        return self._root.get("attributes", {})

    @functools.cached_property
    def _seal(self) -> dict[str, Any]:
        return _members(self._root).get(PROGRESS, {}).get("attributes", {})

    @property
    def has_checksums(self) -> bool:
        """Format 1 has none."""
        return bool(self._seal)

    @property
    def is_streamed(self) -> bool:
        """False for a store that was written whole, such as a copy made by xarray."""
        return DONE in _members(self._root)

    @property
    def is_consolidated(self) -> bool:
        return bool(_members(self._root))

    @functools.cached_property
    def identity(self) -> str:
        """The same for two stores only if one job with one tiling began both."""
        return self._seal["checksum"] if self.has_checksums else _digest(self.attrs)

    @functools.cached_property
    def members(self) -> dict[str, Any]:
        """The metadata of each array and group, without any that a user has added."""
        members = _members(self._root)
        own = [*self._seal["arrays"], PROGRESS] if self.has_checksums else members
        return {name: members[name] for name in own}

    @functools.cached_property
    def axes(self) -> list[str]:
        return json.loads(self.attrs["axes"])

    @functools.cached_property
    def tiling(self) -> Tiling:
        shape = tuple(self.members[name]["shape"][0] for name in self.axes)
        return Tiling(shape, tuple(json.loads(self.attrs["tile_shape"])))

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        """Those of the dataset that hold any values, in order of their names."""
        return {
            name: each
            for name, each in sorted(self.members.items())
            if name not in (PROGRESS, DONE) and math.prod(each.get("shape", [0]))
        }

    @functools.cached_property
    def tiled(self) -> list[str]:
        """The variables that have a chunk for each tile."""
        return [
            name
            for name, each in self._arrays.items()
            if any(codec["name"] == "blosc" for codec in each["codecs"])
        ]

    @functools.cached_property
    def untiled(self) -> list[str]:
        """The arrays that are one chunk: coordinates, and the table of attractors."""
        columns = provenance.columns_in(self.attrs)
        return [
            name
            for name in self._arrays
            if name in columns
            or (name not in self.tiled and not set(self.axes) & (set(self.dims(name)) - {name}))
        ]

    def dims(self, name: str) -> list[str]:
        return self.members[name].get("dimension_names") or []

    def chunk_key(self, name: str, tile: int | None = None) -> str:
        member = self.members[name]
        place = () if tile is None else self.tiling.place(tile)
        parts = [*map(str, place), *["0"] * (len(member["shape"]) - len(place))]
        encoding = member["chunk_key_encoding"]
        parts = ["c", *parts] if encoding["name"] == "default" else parts
        return f"{name}/{encoding['configuration']['separator'].join(parts)}"

    def metadata(self, name: str) -> dict[str, object]:
        """What the member's own `zarr.json` holds."""
        return without_consolidated(self.members[name])

    def rules_out(self, name: str, values: np.ndarray) -> bool:
        """Whether this coordinate is known to have other values. The axes have `axes_hash`."""
        digest = self._seal.get("coordinates", {}).get(name)
        return digest is not None and digest != _digest(values.tolist())

    def is_copied_in(self, content: bytes | None) -> bool:
        return _matches_checksum(content) and Manifest(content or b"").identity == self.identity

    def is_at(self, location: Location) -> bool:
        """Whether the store there is still this job's."""
        if location.get(ROOT) == self.content:
            return True
        present = read_manifest(location)
        return present is not None and present.identity == self.identity


def folded(name: str) -> str:
    """Names with one folded form are one file on the usual disks of macOS and Windows."""
    return unicodedata.normalize("NFD", name).casefold()


def parsed(content: bytes | None) -> dict[str, Any] | None:
    try:
        value = json.loads(content or b"null")
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def without_consolidated(metadata: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in metadata.items() if key != "consolidated_metadata"}


def read_manifest(location: Location) -> Manifest | None:
    """Return the manifest, from its copy if need be, or None if no Zarr 3 atlas is there."""
    content = location.get(ROOT)
    if not _is_sealed(content, location):
        copy = location.get(ROOT_COPY)
        began = location.exists(READY)
        # Again, since another shard may have made the store in between.
        content = location.get(ROOT)
        if not _is_sealed(content, location):
            if copy and _is_sealed(copy, location):
                return Manifest(copy, from_copy=True)
            return _unsealed(content, location, began)
    assert content is not None
    return Manifest(content)


def _unsealed(content: bytes | None, location: Location, began: bool) -> Manifest | None:
    """Return a manifest with no checksum: that of format 1, or of a copy made by xarray."""
    manifest = Manifest(content or b"")
    try:
        version = manifest.attrs.get("jaxbif_format")
        if version is None and not began:
            return None
        if version is not None and not manifest.is_streamed and not began:
            return manifest
        if version == 1 and not manifest.has_checksums and len(manifest.tiling):
            [manifest.chunk_key(name) for name in (*manifest.tiled, *manifest.untiled)]
            return manifest
    except (AttributeError, LookupError, TypeError, ValueError, ZeroDivisionError):
        if not began:
            return None
    raise DamagedAtlasError(
        f"{location} is damaged: {ROOT} is missing or altered, and the store has no sound copy of "
        "it. Restore that file, or replace the atlas with overwrite=True (`--overwrite`)."
    )


def _is_sealed(content: bytes | None, location: Location) -> bool:
    """Whether this root matches its checksum. One of a newer format is refused."""
    attrs = (parsed(content) or {}).get("attributes")
    if isinstance(attrs, dict) and isinstance(attrs.get("jaxbif_format"), int):
        provenance.check_format(attrs, str(location))
    return _matches_checksum(content)


def _matches_checksum(content: bytes | None) -> bool:
    root = parsed(content) or {}
    try:
        return bool(_members(root)[PROGRESS]["attributes"]["checksum"] == _checksum(root))
    except (AttributeError, LookupError, TypeError):
        return False


def _members(root: Mapping[str, Any]) -> dict[str, Any]:
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def _checksum(root: Mapping[str, Any]) -> str:
    """Return the checksum of what jaxbif wrote. Users may add attributes and arrays to it."""
    members = _members(root)
    seal = members[PROGRESS]["attributes"]
    own = {name: members[name] for name in seal["arrays"]}
    own[PROGRESS] = {**members[PROGRESS], "attributes": {**seal, "checksum": None}}
    return _digest(
        {
            **root,
            "attributes": {name: root["attributes"][name] for name in seal["attributes"]},
            "consolidated_metadata": {**root["consolidated_metadata"], "metadata": own},
        }
    )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_DIGITS]


class Release(NamedTuple):
    jaxbif: str
    jax: str

    @classmethod
    def named_in(cls, attrs: Mapping[str, Any]) -> "Release":
        return cls(attrs["jaxbif_version"], attrs["jax_version"])

    @property
    def key(self) -> str:
        return f"{RELEASES}/jaxbif-{self.jaxbif}_jax-{self.jax}"


def releases_of(location: Location, manifest: Manifest) -> list[Release]:
    """Return the releases that wrote to a store, starting with the one that began it."""
    names = map(_RELEASE_NAME.fullmatch, sorted(location.children(RELEASES)))
    later = [Release(*name.groups()) for name in names if name]
    return list(dict.fromkeys([Release.named_in(manifest.attrs), *later]))


def backend_key(name: str) -> str:
    return f"{RELEASES}/{_BACKEND}{name}"


def backends_of(location: Location) -> list[str]:
    names = location.children(RELEASES)
    return [each.removeprefix(_BACKEND) for each in names if each.startswith(_BACKEND)]
