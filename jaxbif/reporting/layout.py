"""Fitting tables, equations and pictures to the width of a screen and of a printed page.

The page has no script, so widths are estimated here. They are in ems of a wide font, DejaVu Sans.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from jaxbif.reporting.figures import FULL_WIDTH
from jaxbif.reporting.phrases import Part, Typesetter
from jaxbif.reporting.sections import CaptionedTable, RenderedFigure
from jaxbif.reporting.table_formats import is_numeric
from jaxbif.storage.tables.columns import fold_columns

# A digit or a symbol, a letter, a bold letter, and the space around a cell.
_CHARACTER, _LETTER, _BOLD, _PADDING = 0.64, 0.6, 0.68, 1.0
# What the printed page holds in type of 7 points.
_WIDEST_TABLE = FULL_WIDTH * 72 / 7
# A longer word may be broken anywhere.
_LONGEST_WORD = 24
# A table of more rows than this may go on over the end of a page.
_MOST_ROWS_KEPT = 6
_OWNER_TITLES = ("fixed point", "period")


class TablePart(NamedTuple):
    """Some columns of a table, and their least width."""

    titles: list[Part]
    are_numeric: list[bool]
    rows: list[tuple[Part, ...]]
    ems: float

    @property
    def is_short(self) -> bool:
        return len(self.rows) <= _MOST_ROWS_KEPT


def has_long_word(text: str) -> bool:
    return any(len(each) > _LONGEST_WORD for each in text.split())


def table_parts(table: CaptionedTable, setter: Typesetter) -> Iterator[TablePart]:
    """Divide a table that is too wide into parts, each of which repeats whose the rows are."""

    def longest_word(text: str) -> int:
        return min(max(map(len, text.split()), default=0), _LONGEST_WORD)

    titles, columns = table.header, table.columns()
    are_numeric = list(map(is_numeric, columns))
    widths = []
    for at, title in enumerate(map(setter.plain, titles)):
        texts = map(setter.plain, columns[at])
        longest = max(map(len if are_numeric[at] else longest_word, texts), default=0)
        cells = longest * (_CHARACTER if are_numeric[at] else _LETTER)
        widths.append(_PADDING + max(_BOLD * longest_word(title), cells))
    repeated = 2 if titles[1] in _OWNER_TITLES else 1
    for group in fold_columns(widths, repeated, _WIDEST_TABLE):
        yield TablePart(
            [titles[at] for at in group],
            [are_numeric[at] for at in group],
            list(zip(*(columns[at] for at in group), strict=True)),
            sum(widths[at] for at in group),
        )


def equation_ems(mathml: str) -> float:
    def width(element: ElementTree.Element) -> float:
        parts = [width(each) for each in element]
        if element.tag in ("mfrac", "mtable"):
            return max(parts) + 0.4
        if element.tag in ("msub", "msup", "msubsup"):
            return parts[0] + 0.75 * max(parts[1:])
        spacing = {"mo": 0.1, "mtd": 0.8, "msqrt": 1, "mspace": 1}.get(element.tag, 0)
        letters = (element.text or "").strip("\u2061\u2062")
        return sum(parts) + spacing + _CHARACTER * len(letters)

    return width(ElementTree.fromstring(mathml))


def equation_style(mathml: str) -> str:
    """Return the style of the box around an equation, by which the page scales it to fit."""
    return f"overflow-x: auto; --ems: {equation_ems(mathml):.1f}"


def figure_rows(pictures: Sequence[RenderedFigure]) -> list[list[RenderedFigure]]:
    """Return the pictures in rows that fit the printed page, at the size they were drawn for."""
    groups = fold_columns([each.inches[0] for each in pictures], 0, FULL_WIDTH)
    return [[pictures[at] for at in group] for group in groups]
