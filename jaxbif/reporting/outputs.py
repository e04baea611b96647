"""The files of a report: their names, the checks on their places, and writing them whole."""

import os
import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError
from jaxbif.formulas.names import GREEK_WORDS
from jaxbif.storage import drafts

_LONGEST_NAME = 60


def file_stem(text: str, taken: Collection[str] = ()) -> str:
    """Return a name that is safe on any file system, even one on which K and k are the same."""
    spelled = "".join(GREEK_WORDS.get(each, each) for each in unicodedata.normalize("NFKD", text))
    stem = "-".join(re.findall(r"[A-Za-z0-9_]+", spelled))[:_LONGEST_NAME] or "model"
    used = {each.lower() for each in taken}
    candidates = (stem, *(f"{stem}-{number}" for number in range(2, len(used) + 3)))
    return next(x for x in candidates if x.lower() not in used and not drafts.is_device_name(x))


def read_page_path(value: object) -> Path | None:
    path = _read_path("path", value)
    if path is None:
        return None
    if path.suffix.lower() not in (".html", ".htm"):
        raise InvalidValueError(f"A report is a web page, so {path} must end in .html.")
    if path.is_dir():
        raise InvalidValueError(f"{path} is a folder. Choose another path.")
    _check_folder(path.parent)
    drafts.check_replaceable(path)
    return path


def read_folder(name: str, value: object, page: Path | None) -> Path | None:
    folder = _read_path(name, value)
    if folder is None:
        return None
    if page is not None and folder.resolve().is_relative_to(page.resolve()):
        raise InvalidValueError(f"{page} is the page itself. Give {name} a folder of their own.")
    _check_folder(folder)
    return folder


def _read_path(name: str, value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InvalidTypeError(f"{name} must be a path, not {value!r}.")
    return Path(os.path.expanduser(value))


def _check_folder(folder: Path) -> None:
    """Check a folder without making it, so that a refused request leaves nothing behind."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InvalidValueError(f"{nearest} is a file, not a folder. Choose another path.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InvalidValueError(f"The folder {nearest} cannot be written to. Choose another.")


def write_all(contents: Mapping[Path, bytes]) -> None:
    """Write the files. None is replaced until all have been written beside their places.

    One that cannot be replaced does not hold up the others.
    """
    written = {path: drafts.draft_in(path.parent) for path in contents}
    try:
        for path, draft in written.items():
            if path.is_dir():
                raise IsADirectoryError("it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(contents[path])
            drafts.flush_to_disk(draft)
    except BaseException as error:
        for draft in written.values():
            drafts.discard(draft)
        if isinstance(error, OSError):
            raise JaxbifError(f"Cannot write {path}: {error.strerror or error}.") from error
        raise
    failures = []
    for path, draft in written.items():
        try:
            drafts.replace_or_keep(draft, path)
        except drafts.NotReplacedError as error:
            failures.append(str(error))
    if failures:
        others = ["The other files are in place."] * (len(failures) < len(written))
        raise drafts.NotReplacedError(" ".join(failures + others))
