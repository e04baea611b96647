"""A report's tables as files: in LaTeX for people, and in CSV for programs."""

import io
from collections.abc import Sequence

import numpy as np

from jaxbif.notation.display.digits import Number
from jaxbif.reporting.phrases import Part, Typesetter
from jaxbif.reporting.sections import CaptionedTable
from jaxbif.storage.tables.columns import Table
from jaxbif.storage.tables.spreadsheet import write_csv

# In LaTeX a column with more characters than this in a cell is set as paragraphs, to fit the page.
_LONGEST_LINE = 60


def as_csv(table: Table) -> bytes:
    """Return the table as a CSV file, in which a complex column becomes two."""
    columns = []
    for title, variable in table.variables:
        values = variable.values
        if values.dtype.kind == "c":
            values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
            columns += [(f"{title} real", values.real), (f"{title} imag", values.imag)]
        else:
            columns.append((title, values))
    file = io.BytesIO()
    write_csv(Table.of_columns(columns, table.attrs), file, infinity="inf")
    return file.getvalue()


def as_latex(table: CaptionedTable, setter: Typesetter) -> bytes:
    """Return the table as a `tabular` that needs no package."""
    columns = table.columns()
    sides = "".join(_latex_column(cells, setter) for cells in columns)
    rows = (table.header, *zip(*columns, strict=True))
    header, *body = (" & ".join(map(setter.latex, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode("utf-8", "replace")


def is_numeric(cells: Sequence[Part]) -> bool:
    return any(isinstance(each, Number) for each in cells)


def _latex_column(cells: Sequence[Part], setter: Typesetter) -> str:
    if is_numeric(cells):
        return "r"
    longest = max(len(setter.plain(each)) for each in cells)
    return r"p{0.4\linewidth}" if longest > _LONGEST_LINE else "l"
