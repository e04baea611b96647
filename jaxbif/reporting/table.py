"""A table of results, and how it reads on a page, as CSV and as LaTeX."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxbif.notation.display.markup import LATEX_ESCAPES, symbol

# Text, a number, or None where there is no value.
Cell = Any

_DIGITS = 9
_COMPLEX_DIGITS = 6
_NO_VALUE = "–"
# After the end of a row, brackets and a star would be read as its options.
_LATEX = LATEX_ESCAPES | {character: f"{{{character}}}" for character in "[]*"}


class Table(NamedTuple):
    name: str
    caption: str
    header: list[str]
    rows: list[list[Cell]]

    def is_numeric(self, column: int) -> bool:
        return not any(isinstance(row[column], str) for row in self.rows)

    def as_csv(self) -> bytes:
        """With every digit. A complex column becomes two."""
        columns = [part for index in range(len(self.header)) for part in self._csv_columns(index)]
        buffer = io.StringIO()
        csv.writer(buffer).writerows(zip(*columns, strict=True))
        text = buffer.getvalue()
        # Without the mark, a spreadsheet reads Greek letters in the local code page.
        return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")

    def _csv_columns(self, index: int) -> Iterator[list[str]]:
        title, cells = self.header[index], [row[index] for row in self.rows]
        if not any(isinstance(cell, complex) for cell in cells):
            yield [_csv_cell(each) for each in (title, *cells)]
            return
        for part in ("real", "imag"):
            numbers = [None if _is_missing(cell) else getattr(cell, part) for cell in cells]
            yield [_csv_cell(each) for each in (f"{title} {part}", *numbers)]

    def as_latex(self) -> bytes:
        """A `tabular` that needs no package."""
        sides = "".join("r" if self.is_numeric(i) else "l" for i in range(len(self.header)))
        header, *rows = (
            " & ".join(map(_latex_cell, row)) + r" \\" for row in (self.header, *self.rows)
        )
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""]).encode("utf-8", "replace")


def spell(cell: Cell) -> str:
    """A cell as the page shows it."""
    if isinstance(cell, str):
        return cell
    if _is_missing(cell):
        return _NO_VALUE
    return _digits(cell).replace("-", "−").replace("inf", "∞")


def _is_missing(cell: Cell) -> bool:
    return cell is None or math.isnan(abs(cell))


def _digits(number: complex) -> str:
    if not isinstance(number, complex):
        return f"{number + 0:.{_DIGITS}g}"
    real = f"{number.real + 0:.{_COMPLEX_DIGITS}g}"
    sign = "+" if number.imag > 0 else "-"
    return f"{real} {sign} {abs(number.imag):.{_COMPLEX_DIGITS}g}i" if number.imag else real


def _csv_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        # A spreadsheet would run these as formulas.
        return f"'{cell}" if re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell
    return "" if _is_missing(cell) else str(cell + 0)


def _latex_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return "".join(map(_latex_character, cell))
    if _is_missing(cell):
        return "--"
    digits = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", _digits(cell))
    return "$" + digits.replace("inf", r"\infty") + "$"


def _latex_character(character: str) -> str:
    if not character.isprintable():
        return " "
    if unicodedata.name(character, "").startswith("GREEK"):
        return f"${symbol(character).latex}$"
    return _LATEX.get(character, character)
