"""Writing a local file whole: as a draft beside its place, which is then renamed.

Windows cannot replace a file that a program has open. The draft is then kept under another name.
"""

import contextlib
import errno
import itertools
import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxbif.errors import InvalidValueError, StoreError

# A file has this ending while it is being written.
PARTIAL = ".partial"
# A virus scanner, or a reader of a store, holds a file for a moment only. These are in seconds.
_PAUSES = (0.01, 0.05, 0.2)
# Windows takes these names for devices, in any folder and with any suffix.
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[1-9¹²³]) *(\..*)?", re.I)


class NotReplacedError(StoreError):
    """A file could not be replaced, and the result is in another one."""

    @classmethod
    def of(cls, target: object, cause: OSError, kept: object) -> "NotReplacedError":
        reason = str(cause.strerror or cause).rstrip(".")
        return cls(f"Cannot replace {target}: {reason}. The result is kept in {kept}.")


def is_device_name(name: str) -> bool:
    return _DEVICE.fullmatch(name) is not None


def check_name(name: str, advice: str) -> None:
    """Refuse a name that this system cannot give to a file or a folder."""
    if sys.platform == "win32" and is_device_name(name):
        raise InvalidValueError(f"Windows keeps the name {name!r} for a device. {advice}")


def check_replaceable(target: Path) -> None:
    """Refuse, before any work, a file that could not be put in place as things stand."""
    check_name(target.name, "Choose another path.")
    try:
        # This changes nothing, but Windows refuses it for a file that is open.
        os.rename(target, target)
    except PermissionError:
        raise StoreError(
            f"Cannot replace {target}. Close it in any program that has it open, or choose "
            "another path."
        ) from None
    except OSError:
        pass


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft to write. It takes the place of `path` only if all goes well."""
    check_name(path.name, "Choose another path.")
    # A link keeps pointing at the file.
    target = Path(os.path.realpath(path))
    draft = draft_in(target.parent)
    try:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            flush_to_disk(draft)
        except BaseException:
            discard(draft)
            raise
        replace_or_keep(draft, target)
        flush_to_disk(target.parent)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror or error}.") from error


def draft_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}{PARTIAL}"


def discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()


def move(draft: Path, target: Path) -> None:
    """Rename a draft, with a little patience if the target is in use."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def replace_or_keep(draft: Path, target: Path) -> None:
    """Put a finished draft in its place, or else raise an error that says where it is."""
    try:
        move(draft, target)
    except OSError as error:
        kept = Path(free_name(str(target), os.path.lexists))
        try:
            os.rename(draft, kept)
        except OSError:
            kept = draft
        raise NotReplacedError.of(target, error, kept) from error


def free_name(path: str, exists: Callable[[str], bool]) -> str:
    """For `atlas.nc`, return the first of `atlas-2.nc`, `atlas-3.nc` and so on that is free."""
    stem, suffix = os.path.splitext(path)
    names = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
    return next(itertools.filterfalse(exists, names))


def flush_to_disk(path: Path) -> None:
    # Windows can flush neither a folder nor a file that is open only for reading.
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
