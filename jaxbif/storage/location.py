"""Where an atlas is: a local path or an fsspec URL, naming a file or a folder of keys."""

import os
import posixpath
import re
from pathlib import Path
from typing import Any

from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.storage.errors import StoreError
from jaxbif.storage.filesystems import PARTIAL, LocalFiles, RemoteFiles

# A protocol has two letters or more, unlike a Windows drive. fsspec chains protocols with `::`.
_URL = re.compile(r"([A-Za-z][\w+.-]+::)*[A-Za-z][\w+.-]+://|(file|local):/")
# What `pathlib.Path` leaves of a URL.
_COLLAPSED_URL = re.compile(r"[A-Za-z][\w+.-]+:(?=[/\\])")


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def local_path(text: str) -> Path:
    """With `~` expanded. Refuses a URL, which would otherwise become a folder such as `s3:`."""
    if is_url(text):
        raise InvalidValueError(f"{text} is a URL, but this file can only be on a local disk.")
    if (protocol := _COLLAPSED_URL.match(text)) and not os.path.isdir(protocol[0]):
        raise InvalidValueError(
            f"{text} looks like a URL that has lost a slash. Write {protocol[0]}//..., as a "
            f"string and not a Path; or ./{text} for a local folder of that name."
        )
    return Path(os.path.expanduser(text))


class Location:
    """A key is a path below it, with `/` between the parts. The empty key is the place itself."""

    def __init__(self, where: Any, options: dict[str, Any] | None = None) -> None:
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InvalidTypeError(f"Expected a path or an fsspec URL, not {where!r}.")
        self.url, self.options = os.fsdecode(where), options
        self.files: LocalFiles | RemoteFiles = LocalFiles()
        self.path = self._resolve_url() if is_url(self.url) else self.url
        if self.is_local:
            # Absolute, since a worker may run in another folder.
            self.url = self.path = str(local_path(self.path).absolute())

    def _resolve_url(self) -> str:
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        try:
            fs, path = fsspec.core.url_to_fs(self.url, **(self.options or {}))
        except (ImportError, TypeError, ValueError) as error:
            raise InvalidValueError(f"Cannot use {self.url}: {error}") from error
        if not isinstance(fs, LocalFileSystem):
            self.files = RemoteFiles(fs)
        return path.rstrip("/") or fs.root_marker  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.options)

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return isinstance(self.files, LocalFiles)

    def _full(self, key: str) -> str:
        if key and {"", ".", ".."} & set(key.replace("\\", "/").split("/")):
            raise InvalidValueError(f"{key!r} cannot be a name inside {self}.")
        return posixpath.join(self.path, key) if key else self.path

    def check_bucket(self) -> None:
        """Refuse a bucket that does not exist: its name is more likely mistyped than new."""
        if bucket := self.files.missing_bucket(self.path):
            raise StoreError(
                f"Cannot write to {self}: there is no bucket {bucket!r}. Check its name, or "
                "create it first."
            )

    def exists(self, key: str = "") -> bool:
        return self.files.exists(self._full(key))

    def is_file(self) -> bool:
        return self.files.is_file(self.path)

    def size(self) -> int:
        """Of the file here, or 0 if there is none."""
        return self.files.size(self.path) if self.is_file() else 0

    def get(self, key: str) -> bytes | None:
        return self.files.get(self._full(key))

    def children(self, key: str = "") -> list[str]:
        return [name for name in self.files.children(self._full(key)) if not name.endswith(PARTIAL)]

    def keys_under(self, key: str) -> list[str]:
        """Relative to `key`."""
        names = self.files.files_under(self._full(key))
        return [name for name in names if not name.endswith(PARTIAL)]

    def put(
        self, key: str, content: bytes, replace: bool = True, drafts: str | None = None
    ) -> None:
        """Write a key whole or not at all, so that it survives the loss of the machine.

        Without `replace`, one that is there stays. On a local disk the content is first written
        in the folder `drafts`, and does not arrive if that folder has been removed.
        """
        self.files.put(self._full(key), content, replace, drafts and self._full(drafts))

    def remove(self, key: str) -> None:
        """A key and all below it. A link is removed, never followed."""
        self.files.remove(self._full(key))
