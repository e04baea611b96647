"""What the commands share to print a table, and to write one as `-o x.csv` or `-o x.mat`.

A command that writes the results of an analysis takes `-o` and `--overwrite`, and calls:

    if output:
        tables.check_path(output, overwrite)  # before any work
    ...
    if output:
        tables.save_analysis(result, output, model)
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from jaxbif.cli import arguments
from jaxbif.errors import InvalidValueError
from jaxbif.storage.location import local_path

if TYPE_CHECKING:
    from jaxbif.models.model import Model
    from jaxbif.storage.tables.columns import Table

SUFFIXES = (".csv", ".mat")

output_option = click.option("-o", "--output", metavar="FILE", help="A table: x.csv or x.mat.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace a table that exists.")


def is_table(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def check_path(path: str, overwrite: bool) -> None:
    """Refuse, before any work, a table that could not be written or would replace a file."""
    arguments.check_output(path, SUFFIXES)
    target = local_path(path)
    if target.exists() and target.stat().st_size and not overwrite:
        raise InvalidValueError(f"{path} exists. Choose another path, or add --overwrite.")


def save(table: "Table", path: str) -> None:
    from jaxbif.storage.tables import save_table, spreadsheet

    save_table(table, local_path(path))
    click.echo(f"Wrote {path}: {table.length:,} row{'s' * (table.length != 1)}")
    width = sum(len(column.titles) for column in table.columns())
    is_large = table.length > spreadsheet.MOST_ROWS or width > spreadsheet.MOST_COLUMNS
    if is_large and path.lower().endswith(".csv"):
        click.echo(
            f"Note: a spreadsheet shows only the first {spreadsheet.MOST_ROWS:,} rows and "
            f"{spreadsheet.MOST_COLUMNS:,} columns.",
            err=True,
        )


def save_analysis(result: Any, path: str, model: "Model") -> None:
    """Write what `fixed_points`, `branches` or `bifurcation_curves` gave, and print "Wrote ...".

    A list of several `Branches` or `Curves`, as for several periods, makes one table. With
    `--json`, call it with standard output redirected, as for a picture.
    """
    from jaxbif.cli.analysis_table import analysis_table

    save(analysis_table(result, model), path)


def aligned(header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 10) -> str:
    """Columns of text for a terminal. A dash stands for no value."""

    def text(cell: Any) -> str:
        if cell is None or cell == "" or (isinstance(cell, float) and math.isnan(cell)):
            return "-"
        return f"{cell + 0:.{digits}g}" if isinstance(cell, float) else str(cell)

    lines = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
