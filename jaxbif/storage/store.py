"""Writing an atlas to a Zarr store tile by tile, and resuming or repairing one."""

import contextlib
import errno
import json
from collections.abc import Iterator, Mapping

import numpy as np

from jaxbif.errors import DamagedAtlasError, InvalidValueError, StoreError, warn
from jaxbif.storage import provenance
from jaxbif.storage.layout import Arrays, Layout
from jaxbif.storage.location import Location
from jaxbif.storage.streamed import checks, ownership
from jaxbif.storage.streamed.manifest import (
    DONE,
    READY,
    ROOT,
    ROOT_COPY,
    Manifest,
    Release,
    backend_key,
    read_manifest,
    releases_of,
)
from jaxbif.storage.tiling import Tiling

__all__ = ["StoreError", "StoredAtlas", "check_target"]

# Two runs find a fixed point or a cycle to within this, even in float32.
_SAME_ATTRACTOR = 1e-4


class StoredAtlas:
    """Any number of threads, processes and machines may write different tiles at once.

    It can be pickled for a worker, and then writes only while the store is still the same job's.
    """

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.location, self.tiling, self._manifest = location, manifest.tiling, manifest
        self._permit = ownership.Permit(location, manifest)
        self._release_recorded = False
        self._backends: set[str] = set()

    def __reduce__(self) -> tuple[object, ...]:
        return _on_worker, (self.location, self._manifest.content)

    @classmethod
    def open_for(
        cls,
        layout: Layout,
        location: Location,
        attrs: Mapping[str, object],
        tiling: Tiling,
        overwrite: bool,
    ) -> "StoredAtlas":
        """Begin a store, or go on with one that this same job began.

        A store keeps its own format, tiling and variables, even if `layout` has more.
        """
        from jaxbif.storage.streamed.chunks import new_manifest

        location.check_names(layout)
        with _writing(location):
            manifest = check_target(location, attrs, overwrite)
            if manifest is None or overwrite:
                fresh = new_manifest(layout, attrs, tiling)
                if manifest is not None or (overwrite and location.exists(READY)):
                    ownership.clear(location, manifest)
                ownership.claim(location, fresh)
                manifest = check_target(location, attrs, overwrite=False)
            if manifest is None:
                raise StoreError(f"{location} was removed while this scan was making it.")
            store = cls(location, manifest)
            store._complete_metadata(layout)
        return store

    def _complete_metadata(self, layout: Layout) -> None:
        """Write whatever is missing or damaged, other than tiles."""
        from jaxbif.storage.streamed.chunks import encode

        location, manifest = self.location, self._manifest
        was_ready = location.exists(READY)
        untiled, damages = checks.read_untiled(location, manifest)
        if found := _differences_of_contents(manifest, untiled, layout):
            raise _refusal(location, found)
        keys, lost = {}, {each.key for each in damages}
        for name in manifest.untiled:
            key, entry = manifest.chunk_key(name), layout.get(name)
            if name in untiled or entry is None or entry.values is None:
                continue
            if key in lost or not entry.is_blank:
                keys[key] = encode(manifest, name, entry.values)
        for damage in (unsound := checks.damaged_metadata(location, manifest)):
            keys[damage.key] = (
                manifest.content
                if damage.key in (ROOT, ROOT_COPY)
                else json.dumps(manifest.metadata(damage.key.rpartition("/")[0]), indent=2).encode()
            )
        if keys:
            self._permit.put(dict(sorted(keys.items(), key=lambda pair: pair[0] == READY)))
        if was_ready and (unsound or damages):
            named = checks.summary([*unsound, *damages], manifest)
            warn(f"{location} was damaged: {named}. That has been repaired.")

    def left_to_do(self, indices: np.ndarray) -> np.ndarray:
        """Return which of these tiles must be computed, after checking the finished ones."""
        location, manifest = self.location, self._manifest
        done = self.finished()
        with _writing(location):
            damages = checks.damaged_tiles(location, manifest, indices[done[indices]])
            for tile in {each.tile for each in damages if each.tile is not None}:
                self._permit.remove(checks.mark_key(tile))
                done[tile] = False
            earlier = {each.jaxbif for each in releases_of(location, manifest)}
        if damages:
            named = checks.summary(damages, manifest)
            warn(f"{location} was damaged: {named}. Those tiles are computed again.")
        left: np.ndarray = indices[~done[indices]]
        ours = Release.named_in(provenance.versions()).jaxbif
        if len(left) and (others := earlier - {ours}):
            warn(
                f"{location} was written by another release, jaxbif {', '.join(sorted(others))}, "
                f"and is being resumed with version {ours}. They may label some cells differently. "
                "For an atlas from one release, use overwrite=True (`--overwrite`)."
            )
        return left

    def finished(self) -> np.ndarray:
        """Whether each tile is marked as finished."""
        with _writing(self.location):
            marked = checks.marked_tiles(self.location, self._manifest)
            self._permit.confirm()
        return marked

    def has(self, index: int) -> bool:
        return self.location.exists(checks.mark_key(index))

    def write(self, index: int, results: Arrays) -> None:
        from jaxbif.storage.streamed.chunks import encode

        manifest = self._manifest
        results = _in_terms_of(manifest, results)
        chunks = {name: encode(manifest, name, results[name], index) for name in manifest.tiled}
        # Labels go last: any reader that sees a label other than `pending` has the numbers too.
        order = sorted(chunks, key=lambda k: "flag_meanings" in manifest.members[k]["attributes"])
        keys = {} if self._release_recorded else {Release.named_in(provenance.versions()).key: b""}
        keys |= {manifest.chunk_key(name, index): chunks[name] for name in order}
        keys[checks.mark_key(index)] = checks.mark_of(manifest, index, chunks)
        with _writing(self.location):
            self._permit.put(keys)
        self._release_recorded = True

    def record_backend(self, name: str) -> None:
        if name not in self._backends:
            with _writing(self.location):
                self._permit.put({backend_key(name): b""})
            self._backends.add(name)

    def write_whole(self, name: str, values: np.ndarray) -> None:
        from jaxbif.storage.streamed.chunks import encode

        if name in self._manifest.untiled:
            key, chunk = self._manifest.chunk_key(name), encode(self._manifest, name, values)
            with _writing(self.location):
                if self.location.get(key) != chunk:
                    self._permit.put({key: chunk})


def _in_terms_of(manifest: Manifest, results: Arrays) -> Arrays:
    """Return the results, with `unstable` starts as `unresolved` if the store predates them."""
    if "unstable_share" in results and "unstable_share" not in manifest.tiled:
        share = results["unresolved_share"] + results["unstable_share"]
        results = {**results, "unresolved_share": share}
    if "basin" in manifest.tiled:
        labels, basin = manifest.members["basin"]["attributes"], results["basin"]
        codes = dict(zip(labels["flag_meanings"].split(), labels["flag_values"], strict=True))
        is_known = np.isin(basin, list(codes.values()))
        results = {**results, "basin": np.where(is_known, basin, np.int8(codes["unresolved"]))}
    return results


def _on_worker(location: Location, root: bytes) -> StoredAtlas:
    if not location.exists(DONE):
        raise StoreError(
            f"There is no atlas at {location} on this machine. Every worker must see the "
            "store: put it on a shared file system or in an object store."
        )
    return StoredAtlas(location, Manifest(root))


def check_target(
    location: Location, attrs: Mapping[str, object], overwrite: bool
) -> Manifest | None:
    """Return the manifest of any atlas there. Refuse a place that this job must not touch."""
    location.check_names(json.loads(str(attrs["axes"])))
    with _writing(location):
        # Listed first: another shard may be making the store now, and it writes the root first.
        occupied = location.is_file() or bool(location.children())
        if not occupied:
            location.check_bucket()
        try:
            manifest = read_manifest(location)
        except DamagedAtlasError:
            if overwrite and location.exists(READY):
                return None
            raise
    if manifest is None and occupied:
        raise InvalidValueError(
            f"{location} exists and is not a jaxbif atlas, so it is never written to or replaced. "
            "Choose another path."
        )
    if manifest is not None and not overwrite:
        if not manifest.is_streamed:
            raise _refusal(location, ["it was saved whole, not streamed"])
        if found := provenance.differences(manifest.attrs, attrs):
            raise _refusal(location, found)
    return manifest


def _differences_of_contents(manifest: Manifest, untiled: Arrays, layout: Layout) -> list[str]:
    """List what the attributes cannot show: differences in the equilibria or attractors found."""
    if absent := [name for name in manifest.tiled if name not in layout]:
        return [f"the variables ({', '.join(absent)} there, but not now)"]
    for name in layout.keys() & manifest.members.keys():
        shape, values = list(layout[name].shape), layout[name].values
        other_values = values is not None and (
            manifest.rules_out(name, values)
            or (name in untiled and _renumbered(untiled[name], values))
        )
        if shape != manifest.members[name]["shape"] or other_values:
            return ["the fixed points or attractors that were found"]
    return []


def _renumbered(stored: np.ndarray, found: np.ndarray) -> bool:
    """Whether the rows of a table now stand for other things, so that labels would be mixed."""
    if found.dtype.kind != "f" or stored.shape != found.shape:
        return bool(stored.tolist() != found.tolist())
    # A chaotic attractor's numbers differ between machines, so only a change of place counts.
    stored, found = (each.reshape(*each.shape[:1] or (1,), -1) for each in (stored, found))
    moved = ~np.isclose(stored, found, _SAME_ATTRACTOR, equal_nan=True).all(axis=1)
    return any(np.isclose(stored[moved], row, _SAME_ATTRACTOR).all(1).any() for row in found[moved])


def _refusal(location: Location, found: list[str]) -> InvalidValueError:
    return InvalidValueError(
        f"{location} holds the atlas of another job. What differs: {'; '.join(found)}. "
        "Choose another path, or replace it with overwrite=True (`--overwrite`)."
    )


@contextlib.contextmanager
def _writing(location: Location) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full (no space left)" if full else str(error).rstrip(".")
        remedy = "free some space" if full else "mend that"
        if isinstance(error, PermissionError) and location.is_local:
            remedy += ", or close any program that has the file open,"
        raise StoreError(
            f"Cannot write to {location}: {cause}. The finished tiles are kept; "
            f"{remedy} and run the same scan again to resume."
        ) from error
