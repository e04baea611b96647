"""What limits a result, gathered so that the page can show it."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

_NO_GLYPH = "The figures' font lacks some letters of the model's names, which appear as boxes."


class Note(NamedTuple):
    """`is_failure` marks a part of the report that could not be made at all."""

    text: str
    is_failure: bool = False


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The texts of the warnings raised inside, listed once the block ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        finally:
            found = (str(each.message) for each in raised)
            texts += [_NO_GLYPH if text.startswith("Glyph ") else text for text in found]
