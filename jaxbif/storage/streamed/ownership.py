"""Which job a store belongs to: claiming it, replacing it, and keeping other jobs' tiles out."""

import contextlib
import threading
from collections.abc import Mapping

from jaxbif.errors import StoreError
from jaxbif.storage.location import Location
from jaxbif.storage.streamed.manifest import PROGRESS, READY, ROOT, WRITERS, Manifest, parsed

# A job that replaces the store removes each of the permit's three folders in turn, and each removal
# can spoil an attempt or two to write the permit. A failure that outlasts these has another cause.
_PERMIT_ATTEMPTS = 10


def claim(location: Location, manifest: Manifest) -> None:
    """The root goes first and only once, so of two jobs that start together one wins."""
    location.put(ROOT, manifest.content, replace=False)


def clear(location: Location, manifest: Manifest | None) -> None:
    """Remove an atlas and nothing else, in an order that leaves a valid store at every moment."""
    if manifest is not None and manifest.from_copy:
        location.put(ROOT, manifest.content)
    for key in (WRITERS, READY, PROGRESS):
        location.remove(key)
    for name in location.children():
        listed = manifest is not None and name in manifest.members
        if listed or (parsed(location.get(f"{name}/{ROOT}")) or {}).get("node_type") == "array":
            location.remove(name)
    location.remove(ROOT)


class Permit:
    """A job's right to write to its store. It is a folder, which whoever replaces it removes.

    On a local disk every file is drafted in that folder and renamed into place, so none can arrive
    once it is gone. An object store has no such rename: there the folder is looked for between
    writes, a write that came too late is taken back, and the marks' checksums expose what is left.
    """

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self._location, self._manifest = location, manifest
        self._folder = f"{WRITERS}/{manifest.identity}"
        self._key = f"{self._folder}/permit"
        self._taken, self._taking = False, threading.Lock()

    def confirm(self) -> None:
        if not self._manifest.is_at(self._location):
            raise self._lost()

    def put(self, keys: Mapping[str, bytes]) -> None:
        """Write these keys in order, and stop if the store is no longer this job's."""
        location = self._location
        self._hold()
        for key, content in keys.items():
            try:
                location.put(key, content, drafts=self._folder)
            except FileNotFoundError as error:
                # A folder is emptied file by file, so the draft may go before the permit does.
                raise self._lost() from error
            except OSError:
                self._hold()
                raise
            if not location.is_local and not location.exists(self._key):
                if location.get(key) == content:
                    location.remove(key)
                raise self._lost()

    def remove(self, key: str) -> None:
        self._hold()
        self._location.remove(key)

    def _hold(self) -> None:
        # Taken at the first write, so that a finished store may be read-only.
        with self._taking:
            if not self._taken:
                self._take()
                self._taken = True
        if not self._location.exists(self._key):
            raise self._lost()

    def _take(self) -> None:
        location = self._location
        self._write_permit()
        # Listed before the root is read again: if it is still ours, these are all from the past.
        others = set(location.children(WRITERS)) - {self._manifest.identity}
        if not self._manifest.is_at(location):
            with contextlib.suppress(OSError):
                location.remove(self._folder)
            raise self._lost()
        for name in others:
            location.remove(f"{WRITERS}/{name}")

    def _write_permit(self) -> None:
        for attempts_left in reversed(range(_PERMIT_ATTEMPTS)):
            self.confirm()
            try:
                return self._location.put(self._key, b"", replace=False)
            except (FileNotFoundError, FileExistsError):
                if not attempts_left:
                    raise

    def _lost(self) -> StoreError:
        return StoreError(
            f"{self._location} was removed, or overwritten by another job, while this scan was "
            "running. This scan has stopped writing to it. Run it again with another path."
        )
