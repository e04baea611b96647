"""From a file on disk to text, whichever way an editor saved it."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxbif.errors import InvalidValueError, warn
from jaxbif.formulas.findings import Place, Scalar, Source
from jaxbif.formulas.limits import MAX_CHARACTERS

# A short file gives too little evidence to tell code pages apart, and a wrong one would change the
# signs in its formulas. So only Unicode and the Western code page of Windows are considered.
_CODE_PAGE = "cp1252"
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _CODE_PAGE)
# DOS tools end a file with Control-Z.
_END_OF_FILE = "\x1a"
# A character takes at most four bytes, and so does a byte-order mark.
_MAX_BYTES = 4 * (MAX_CHARACTERS + 1)
# The first bytes of RTF, zipped documents, PDF, old Word files, HDF5 and MAT-files.
_DOCUMENTS = (b"{\\rtf", b"PK\x03\x04", b"%PDF-", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"MATLAB 5")
# How Windows-1252 shows a word in another script, and a Latin or Greek letter in UTF-8.
_GARBLED = re.compile("[^\x00-\x7f]{3,}|[ÂÃÎÏ][^\x00-\x7f]")
_SAVE_AGAIN = "Save it as plain text in UTF-8."


class Decoded(NamedTuple):
    """The text of a file. If it was in Windows-1252, `caveat` is a sentence that says so."""

    text: str
    caveat: str | None = None


def read_file(path: Path) -> Decoded:
    """Return the text of the model file at `path`."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        # Windows editors add the extension, and Explorer then hides it.
        twin = Path(f"{path}.txt")
        missing = isinstance(error, FileNotFoundError)
        hint = f" Did you mean {twin}?" if missing and twin.is_file() else ""
        raise InvalidValueError(f"Cannot read the model file {path}: {reason}.{hint}") from None
    return decode(data, str(path))


def decode(data: bytes, label: str) -> Decoded:
    """Return the text of a model file that has these bytes. `label` names it in messages."""
    # Imported late, since only a file on disk needs it.
    import chardet

    if data.startswith(_DOCUMENTS):
        raise InvalidValueError(f"{label} is a document or a data file, not text. {_SAVE_AGAIN}")
    if len(data) > _MAX_BYTES:
        raise _too_long(label)
    # chardet takes Control-Z for a sign of binary data, and overlooks bad bytes at the very end.
    sample = 2 * data.replace(_END_OF_FILE.encode(), b" ")
    encoding = chardet.detect(
        sample, max_bytes=2 * _MAX_BYTES, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding is None:
        raise InvalidValueError(f"{label} is not text. {_SAVE_AGAIN}")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        name = "UTF-8 or Windows-1252" if encoding == _CODE_PAGE else error.encoding.upper()
        place = _first_fault(data, encoding, label)
        raise InvalidValueError(
            f"{place}: This is not text, or not {name}. {_SAVE_AGAIN}"
        ) from None
    if encoding != _CODE_PAGE or data.isascii():
        return Decoded(text)
    place = _first_fault(data, "utf-8", label)
    return Decoded(
        text, f"{place}: This is not UTF-8, so the file was read as Windows-1252. {_SAVE_AGAIN}"
    )


def _first_fault(data: bytes, encoding: str, label: str) -> str:
    """Return the file's label with the first line that is not valid in `encoding`."""
    line = data.decode(encoding, "replace").partition("\ufffd")[0].count("\n") + 1
    return f"{label}, line {line}"


def clean_source(text: str, label: str) -> Source:
    """Return the text with no byte-order mark and one kind of line end."""
    if len(text) > MAX_CHARACTERS:
        raise _too_long(label)
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE)
    text = re.sub("\r{1,2}\n|[\r\x85\u2028\u2029]", "\n", text)
    source = Source(text, label)
    if binary := re.search("[\x00-\x08\x0e-\x1f\ud800-\udfff]", text):
        raise Place(source, binary.start()).error(f"{binary[0]!r} is not text. {_SAVE_AGAIN}")
    return source


def check_code_page_names(names: Iterable[Scalar]) -> None:
    """Refuse a name that suggests another code page: the Greek one's α is Windows-1252's á."""
    for name in names:
        if not re.search("[A-Za-zµ]", name.text) and not name.text.isascii():
            raise name.place.error(
                f"The file is not UTF-8, and in Windows-1252 this name reads {name.text!r}, "
                f"which may not be what you typed. {_SAVE_AGAIN}"
            )


def check_code_page_prose(text: str, label: str) -> None:
    """Warn of names and prose that look garbled. That changes no number, so it is not refused."""
    if run := _GARBLED.search(text):
        warn(
            f"{label} is not UTF-8, and in Windows-1252 a name or its description has {run[0]!r}, "
            f"which may not be what you typed. {_SAVE_AGAIN}"
        )


def _too_long(label: str) -> InvalidValueError:
    return InvalidValueError(
        f"{label} is too long: a model file has at most {MAX_CHARACTERS:,} characters. "
        "Write a larger model in Python, with `jb.model`."
    )
