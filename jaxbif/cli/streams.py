"""Let output reach a stream that is not Unicode, such as a redirected one on Windows."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "jaxbif.spell"
# Click takes a stream named ASCII for a mistake and sends it UTF-8, so ASCII gets another name.
_ASCII = "jaxbif_ascii"
_PLAIN = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("·⋅×", "*"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”", '"'),
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "→": "->", "∞": "inf"},
}


def spell_what_streams_cannot_encode() -> None:
    """From now on, α is written `alpha` where it would have raised an error."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            if is_ascii:
                codecs.register(_find_ascii)
            stream.reconfigure(encoding=_ASCII if is_ascii else None, errors=_HANDLER)


def _find_ascii(name: str) -> codecs.CodecInfo | None:
    if name != _ASCII:
        return None
    real = codecs.lookup("ascii")
    return codecs.CodecInfo(
        real.encode,
        real.decode,
        incrementalencoder=real.incrementalencoder,
        incrementaldecoder=real.incrementaldecoder,
        name=_ASCII,
    )


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    # Imported late, since the package brings JAX with it.
    from jaxbif.notation.names import spelled_out

    plain = "".join(_PLAIN.get(each, each) for each in spelled_out(character))
    if unicodedata.decomposition(character).startswith("<super>"):
        plain = f"^{plain}"
    return plain.encode("ascii", "backslashreplace").decode()
