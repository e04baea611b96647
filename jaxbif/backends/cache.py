"""Compiled programs on disk, in the user's own cache folder.

The cache only saves time. A damaged entry, a full disk or a read-only home is passed over.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np

SWITCH, FOLDER = "JAXBIF_CACHE", "JAXBIF_CACHE_DIR"
# A planar model's default scan takes about 0.3 MB for a CPU, and 3 MB for a GPU.
MOST_BYTES = 2**28
_OFF = ("0", "off", "no", "false")
_SUFFIX, _PARTIAL = ".program", ".partial"
_DIGEST_BYTES = hashlib.sha256().digest_size

_suspensions: list[None] = []


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """Neither read nor write the cache, in any thread, until the block ends."""
    _suspensions.append(None)
    try:
        yield
    finally:
        _suspensions.pop()


def read(key: str) -> bytes | None:
    """Return what was stored under this key, or None if it is missing or damaged."""
    path = _path(key)
    if path is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if digest != _checksum(path, content):
        return None
    # The entries that were used least recently are dropped first.
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(key: str, content: bytes) -> None:
    """Store `content` under this key, and trim the cache to `MOST_BYTES`."""
    path = _path(key, create=True)
    if path is None:
        return
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(_PARTIAL, dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(path.parent)


def remove(key: str) -> None:
    if (path := _path(key)) is not None:
        with contextlib.suppress(OSError):
            path.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    """Hash the content with the file's name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(key: str, create: bool = False) -> Path | None:
    """Return the file for a key, or None if the cache is off or its folder cannot be trusted."""
    if _suspensions or os.environ.get(SWITCH, "").strip().lower() in _OFF:
        return None
    try:
        folder = _folder() / "programs"
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError, ImportError):
        return None
    # Entries are run as code, so nobody else may be able to write them.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder / (hashlib.sha256((_environment() + key).encode()).hexdigest() + _SUFFIX)


def _folder() -> Path:
    if chosen := os.environ.get(FOLDER):
        return Path(chosen).expanduser()
    # Whoever has moved JAX's own cache off the home folder wants this one there too.
    if (beside := os.environ.get("JAX_COMPILATION_CACHE_DIR")) and "://" not in beside:
        return Path(beside).expanduser() / "jaxbif"
    # Imported here, so that a machine without it only goes without the cache.
    import platformdirs

    return platformdirs.user_cache_path("jaxbif")


def _trim(folder: Path) -> None:
    """Delete the entries that were used least recently, until the rest fit in `MOST_BYTES`."""
    entries = []
    for each in os.scandir(folder):
        if each.name.endswith((_SUFFIX, _PARTIAL)):
            with contextlib.suppress(OSError):
                entries.append((each.stat().st_mtime, each.stat().st_size, each.path))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        Path(path).unlink(missing_ok=True)
        excess -= size


@functools.cache
def _environment() -> str:
    """Return the part of every key that covers jaxbif's source and the libraries' versions."""
    package, source = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    versions = (sys.version_info[:2], jax.__version__, jaxlib.__version__, np.__version__)
    return f"{source.hexdigest()} {versions}"
