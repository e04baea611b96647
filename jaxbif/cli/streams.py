"""Let output reach a stream that is not Unicode, such as a redirected one on Windows."""

import codecs
import io
import sys
import unicodedata
from typing import TextIO

_HANDLER = "jaxbif.spell"
_PLAIN = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("·⋅×", "*"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”", '"'),
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "→": "->", "∞": "inf"},
}


def spell_what_streams_cannot_encode() -> None:
    """Make standard output and standard error write `alpha` for α if they cannot encode it."""
    codecs.register_error(_HANDLER, _spell)
    sys.stdout, sys.stderr = _with_spelling(sys.stdout), _with_spelling(sys.stderr)


def _with_spelling(stream: TextIO) -> TextIO | codecs.StreamWriter:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors=_HANDLER)
    if codecs.lookup(stream.encoding).name != "ascii":
        return stream
    # Click would bypass an ASCII stream and send UTF-8 to its buffer. This writer exposes none.
    return codecs.getwriter("ascii")(stream.buffer, _HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Return the text to write in place of what could not be encoded, and where to go on."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    # Imported late, since most output needs no spelling.
    from jaxbif.formulas.names import spelled_out

    plain = "".join(_PLAIN.get(each, each) for each in spelled_out(character))
    if unicodedata.decomposition(character).startswith("<super>"):
        plain = f"^{plain}"
    return plain.encode("ascii", "backslashreplace").decode()
