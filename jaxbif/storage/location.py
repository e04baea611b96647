"""Where an atlas is, and the few file operations that it needs there.

A location is a local path or an fsspec URL, and names a file or a folder of keys. A path is always
taken literally, never as a pattern.
"""

import concurrent.futures
import contextlib
import errno
import os
import posixpath
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxbif.errors import InvalidTypeError, InvalidValueError, StoreError
from jaxbif.storage.drafts import PARTIAL, check_name, discard, draft_in, flush_to_disk, move

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# Requests in flight to an object store, where each takes tens of milliseconds.
PARALLEL_REQUESTS = 8
# A scan that is still running may add files to a folder while it is being removed.
_REMOVAL_ATTEMPTS = 100
# A protocol has two letters or more, unlike a Windows drive. fsspec chains protocols with `::`.
_URL = re.compile(r"([A-Za-z][\w+.-]+::)*[A-Za-z][\w+.-]+://|(file|local):/")
# What `pathlib.Path` leaves of a URL.
_COLLAPSED_URL = re.compile(r"[A-Za-z][\w+.-]+:(?=[/\\])")


class LocalFiles:
    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def is_file(self, path: str) -> bool:
        return os.path.isfile(path)

    def size(self, path: str) -> int:
        return os.path.getsize(path)

    def open(self, path: str) -> BinaryIO:
        return open(path, "rb")

    def get(self, path: str) -> bytes | None:
        try:
            return Path(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            # A bad sector is damage like any other, and writing the file again mends it.
            return b""

    def children(self, path: str) -> list[str]:
        try:
            return os.listdir(path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files_under(self, path: str) -> list[str]:
        return [
            Path(folder, name).relative_to(path).as_posix()
            for folder, _, names in os.walk(path)
            for name in names
        ]

    def put(self, path: str, content: bytes, replace: bool, drafts: str | None) -> None:
        target = Path(path)
        if drafts is None:
            target.parent.mkdir(parents=True, exist_ok=True)
        draft = draft_in(Path(drafts or target.parent))
        try:
            draft.write_bytes(content)
            flush_to_disk(draft)
            target.parent.mkdir(parents=True, exist_ok=True)
            if replace:
                move(draft, target)
            else:
                _link_unless_taken(draft, target)
            flush_to_disk(target.parent)
        finally:
            discard(draft)

    def remove(self, path: str) -> None:
        if os.path.islink(path) or not os.path.isdir(path):
            Path(path).unlink(missing_ok=True)
            return
        for _ in range(_REMOVAL_ATTEMPTS):
            shutil.rmtree(path, ignore_errors=True)
            if not os.path.lexists(path):
                return
        # Once more, for the reason.
        shutil.rmtree(path)

    def missing_bucket(self, path: str) -> str | None:
        return None


def _link_unless_taken(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except FileExistsError:
        pass
    except OSError:
        # Some mounted file systems have no hard links.
        if not target.exists():
            draft.replace(target)


class RemoteFiles:
    """fsspec's `rm` and `cat` expand patterns, so only its one-file methods are used."""

    def __init__(self, fs: "AbstractFileSystem") -> None:
        self.fs = fs

    @contextlib.contextmanager
    def _request(self) -> Iterator[None]:
        # Other machines write here too, so a remembered listing is worthless.
        self.fs.invalidate_cache()
        try:
            yield
        except (OSError, Warning):
            raise
        except Exception as error:
            # Each cloud's client has errors of its own, as for missing credentials.
            raise OSError(f"{type(error).__name__}: {error}") from error

    def exists(self, path: str) -> bool:
        with self._request():
            return self._kind(path) is not None

    def is_file(self, path: str) -> bool:
        with self._request():
            return self._kind(path) == "file"

    def size(self, path: str) -> int:
        with self._request():
            return int(self.fs.size(path))

    def open(self, path: str) -> BinaryIO:
        with self._request():
            return self.fs.open(path, "rb")

    def _kind(self, path: str) -> str | None:
        # Not fsspec's `exists`, which may answer "no" to any failure.
        try:
            return self.fs.info(path)["type"]
        except FileNotFoundError:
            return None

    def get(self, path: str) -> bytes | None:
        with self._request():
            try:
                return self.fs.cat_file(path)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def children(self, path: str) -> list[str]:
        with self._request():
            try:
                return _relative(self.fs.ls(path, detail=False), path)
            except FileNotFoundError:
                return []

    def files_under(self, path: str) -> list[str]:
        with self._request():
            return _relative(self.fs.find(path), path)

    def put(self, path: str, content: bytes, replace: bool, drafts: str | None) -> None:
        write = self.fs.pipe_file if replace else self._create
        with self._request():
            try:
                write(path, content)
            except FileNotFoundError:
                # Only real folders are made. On an object store, `makedirs` would make the bucket.
                if self.missing_bucket(path):
                    raise
                self.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
                write(path, content)

    def _create(self, path: str, content: bytes) -> None:
        if self._kind(path) is not None:
            return
        try:
            # A conditional write, so that of two at once only one succeeds.
            self.fs.pipe_file(path, content, mode="create")
        except FileExistsError:
            pass
        except (OSError, TypeError, ValueError, NotImplementedError):
            # Not every server and driver has conditional writes.
            if self._kind(path) is None:
                self.fs.pipe_file(path, content)

    def remove(self, path: str) -> None:
        def remove_file(name: str) -> None:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm_file(name)

        with self._request():
            found = self.fs.find(path, withdirs=True, detail=True)
            inside = {k: v for k, v in found.items() if f"{k}/".startswith(f"{path}/")}
            files = [name for name, each in inside.items() if each["type"] != "directory"]
            with concurrent.futures.ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
                list(pool.map(remove_file, files))
            if path.startswith("/"):
                for folder in sorted(inside.keys() - set(files), reverse=True):
                    with contextlib.suppress(OSError):
                        self.fs.rmdir(folder)

    def missing_bucket(self, path: str) -> str | None:
        """On an object store, paths have no leading slash and begin with the bucket."""
        bucket = path.partition("/")[0]
        if not bucket or "://" in path:
            return None
        with self._request():
            try:
                if self._kind(bucket) is None:
                    # gcsfs denies an empty bucket to one who may see its objects but not its
                    # settings. Only a listing tells that from a missing one.
                    self.fs.ls(bucket)
            except FileNotFoundError:
                return bucket
            except OSError as error:
                # One may be allowed a part of a bucket only. gcsfs says so in a plain OSError.
                if not isinstance(error, PermissionError) and "Forbidden" not in str(error):
                    raise
        return None


def _relative(names: list[str], folder: str) -> list[str]:
    """Return the names relative to a folder, less an object store's marker for the folder."""
    prefix = posixpath.join(folder, "")
    inside = (name.removeprefix(prefix).rstrip("/") for name in names if name.startswith(prefix))
    return [name for name in inside if name]


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def local_path(text: str) -> Path:
    """Return the path with `~` expanded. Refuse a URL, which would become a folder like `s3:`."""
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

    def __init__(self, where: object, options: Mapping[str, object] | None = None) -> None:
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
        return path.rstrip("/") or fs.root_marker

    def __reduce__(self) -> tuple[object, ...]:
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

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse a store, or any of these folders in it, whose name this system does not allow."""
        if self.is_local:
            check_name(os.path.basename(self.path), "Choose another path.")
            for name in names:
                check_name(name, "A store needs a folder of that name: rename it, or use netCDF.")

    def exists(self, key: str = "") -> bool:
        return self.files.exists(self._full(key))

    def is_file(self) -> bool:
        return self.files.is_file(self.path)

    def size(self) -> int:
        """Return the size of the file here, or 0 if there is none."""
        return self.files.size(self.path) if self.is_file() else 0

    def get(self, key: str) -> bytes | None:
        return self.files.get(self._full(key))

    def children(self, key: str = "") -> list[str]:
        return [name for name in self.files.children(self._full(key)) if not name.endswith(PARTIAL)]

    def keys_under(self, key: str) -> list[str]:
        """Return the keys below `key`, relative to it."""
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
        """Remove a key and all below it. A link is removed, never followed."""
        self.files.remove(self._full(key))
