"""A place that holds a Zarr store, as plain keys: a local folder or any fsspec location."""

import os
import uuid
from pathlib import Path
from typing import Any

from jaxbif.errors import InvalidTypeError, InvalidValueError

# Zarr gives a file this ending while it writes it, and so does `put`.
PARTIAL = ".partial"


class Location:
    def __init__(self, where: Any, options: dict[str, Any] | None = None) -> None:
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InvalidTypeError(f"Expected a path or an fsspec URL, not {where!r}.")
        self.url, self.options = os.fspath(where), options
        try:
            self.fs, self.path = fsspec.core.url_to_fs(self.url, **(options or {}))
        except (ImportError, ValueError) as error:
            raise InvalidValueError(f"Cannot use {self.url}: {error}") from error
        self.is_local = isinstance(self.fs, LocalFileSystem)
        if self.is_local:
            # Absolute, since a worker may run in another folder.
            self.url = self.path

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.options)

    def __str__(self) -> str:
        return self.url

    def zarr_store(self, read_only: bool) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(Path(self.path), read_only=read_only)
        return FsspecStore.from_url(self.url, self.options, read_only=read_only)

    def _full(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}" if key else self.path

    def is_file(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.isfile(self.path))

    def get(self, key: str) -> bytes | None:
        self.fs.invalidate_cache()
        try:
            return self.fs.cat_file(self._full(key))  # type: ignore[no-any-return]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def children(self) -> list[str]:
        self.fs.invalidate_cache()
        try:
            names = self.fs.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        return [name.rstrip("/").rpartition("/")[2] for name in names if not name.endswith(PARTIAL)]

    def keys_under(self, prefix: str) -> list[str]:
        """Relative to `prefix`."""
        self.fs.invalidate_cache()
        folder = self._full(prefix)
        return [
            name[len(folder) + 1 :] for name in self.fs.find(folder) if not name.endswith(PARTIAL)
        ]

    def put(self, key: str, content: bytes, replace: bool = True) -> None:
        """Write a key whole or not at all. Without `replace`, one that is there stays."""
        full = self._full(key)
        if not self.is_local:
            if replace or self.get(key) is None:
                self.fs.makedirs(full.rpartition("/")[0], exist_ok=True)
                self.fs.pipe_file(full, content)
            return
        target = Path(full)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f"{uuid.uuid4().hex}{PARTIAL}")
        try:
            draft.write_bytes(content)
            flush_to_disk(draft)
            if replace:
                draft.replace(target)
            else:
                _claim(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self, key: str) -> None:
        """Make a key survive the loss of the machine. An object store does so on its own."""
        if self.is_local:
            flush_to_disk(Path(self._full(key)))
            flush_to_disk(Path(self._full(key)).parent)

    def remove(self, key: str) -> None:
        if self.fs.exists(self._full(key)):
            self.fs.rm(self._full(key), recursive=True)


def _claim(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except FileExistsError:
        pass
    except OSError:
        # Some mounted file systems have no hard links.
        if not target.exists():
            draft.replace(target)


def flush_to_disk(path: Path) -> None:
    # Windows can flush neither a folder nor a file that is open only for reading.
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
