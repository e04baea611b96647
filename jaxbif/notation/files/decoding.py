"""From a file on disk to text, whichever way an editor saved it."""

import codecs
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.notation.limits import MAX_CHARACTERS
from jaxbif.notation.places import Place, Scalar, Source

# The UTF-32 marks come first, since one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_MAX_BYTES = 4 * (MAX_CHARACTERS + 1)
_DOCUMENTS = (b"{\\rtf", b"PK\x03\x04", b"%PDF-", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"MATLAB 5")
_SAVE_AGAIN = "Save it as plain text in UTF-8."


class Decoded(NamedTuple):
    text: str
    guessed: bool


def read_file(path: Path) -> Decoded:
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
    if data.startswith(_DOCUMENTS):
        raise InvalidValueError(f"{label} is a document or a data file, not text. {_SAVE_AGAIN}")
    if len(data) > _MAX_BYTES:
        raise _too_long(label)
    evident = _evident_encoding(data)
    for encoding in [evident] if evident else ["UTF-8", "Windows-1252"]:
        try:
            return Decoded(data.decode(encoding), guessed=encoding == "Windows-1252")
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
    raise InvalidValueError(
        f"{label}, line {line}: This is not {evident or 'UTF-8 or Windows-1252'} text. "
        + _SAVE_AGAIN
    )


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # A model file is mostly ASCII, which UTF-16 writes with every other byte zero.
    for start, encoding in ((1, "UTF-16-LE"), (0, "UTF-16-BE")):
        if data[start::2].count(0) > len(data) / 4:
            return encoding
    # UTF-8 with a stray byte is damaged, and would come out as nonsense in a code page.
    lenient = data.decode("UTF-8", "replace")
    sound = len(re.findall("[^\x00-\x7f\ufffd]", lenient))
    return "UTF-8" if sound > lenient.count("\ufffd") else None


def clean_source(text: str, label: str) -> Source:
    """The text with no byte-order mark and one kind of line end."""
    if len(text) > MAX_CHARACTERS:
        raise _too_long(label)
    # Control-Z is how DOS tools end a file.
    text = re.sub("\r{1,2}\n|[\r\x85\u2028\u2029]", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    source = Source(text, label)
    if binary := re.search("[\x00-\x08\x0e-\x1f\ud800-\udfff]", text):
        raise Place(source, binary.start()).error(f"{binary[0]!r} is not text. {_SAVE_AGAIN}")
    return source


def check_guessed_names(names: Iterable[Scalar]) -> None:
    """Refuse a name that suggests another code page: the Greek one's α is Windows-1252's á."""
    for name in names:
        if not re.search("[A-Za-zµ]", name.text) and not name.text.isascii():
            raise name.place.error(
                f"The file is not UTF-8, and in Windows-1252 this name reads {name.text!r}, "
                f"which may not be what you typed. {_SAVE_AGAIN}"
            )


def check_guessed_prose(text: str, label: str) -> None:
    """Warn of what looks like another script. It changes no number, so it is not refused."""
    if run := re.search("[^\x00-\x7f]{3,}", text):
        warnings.warn(
            f"{label} is not UTF-8, and in Windows-1252 its name or description has {run[0]!r}, "
            f"which may not be what you typed. {_SAVE_AGAIN}",
            JaxbifWarning,
            stacklevel=3,
        )


def _too_long(label: str) -> InvalidValueError:
    return InvalidValueError(
        f"{label} is too long: a model file has at most {MAX_CHARACTERS:,} characters. "
        "Write a larger model in Python, with `jb.model`."
    )
