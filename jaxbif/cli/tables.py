"""What the commands share to print a table, and to write one as `-o x.csv` or `-o x.mat`."""

import dataclasses
import math
import shutil
import sys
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
# What a printed atlas leaves to the files, by the first words of the variables' names.
_DETAILS = (
    *("steps_taken", "extinct", "spectral_radius", "fixed_point", "multiplier_", "samples"),
    *("lyapunov_spectrum_error", "attractor_state", "attractor_mle", "attractor_share"),
)
# Of a variable with more columns than this, as a lattice has, the first ones are printed.
_MOST_PRINTED_COLUMNS = 8
_PRINTED_DIGITS = 6
_GAP = "  "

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


def _main_columns(table: "Table") -> tuple["Table", dict[Any, int]]:
    """As much of an atlas as a terminal has room for, and the full size of what was cut short."""
    has_main = any(k not in table.grid and not k.startswith(_DETAILS) for k, _ in table.variables)
    variables = []
    cut: dict[Any, int] = {}
    for name, variable in table.variables:
        further = [dim for dim in variable.dims if dim not in table.grid]
        is_slots = "attractor" in further and variable.ndim > 1
        if name in table.grid or not ((has_main and name.startswith(_DETAILS)) or is_slots):
            first = {dim: slice(_MOST_PRINTED_COLUMNS) for dim in further if dim != "attractor"}
            variables.append((name, variable.isel(first)))
            cut |= {k: n for k, n in variable.sizes.items() if k in first and n > first[k].stop}
    return dataclasses.replace(table, variables=variables), cut


def echo_extremes(table: "Table") -> None:
    """The least and the greatest value of each main quantity, for a table too long to print."""
    import numpy as np

    table = _main_columns(table)[0]
    for column in table.columns():
        name = table.variables[column.variable][0]
        if name in table.grid or name == "mle_error" or name.startswith(_DETAILS):
            continue
        for title, values in zip(column.titles, table.read(column)[0].T, strict=True):
            known = values[~np.isnan(values)]
            span = f"from {known.min():.4g} to {known.max():.4g}" if known.size else "no value"
            click.echo(f"{title}: {span}")


def echo_main_columns(table: "Table") -> None:
    table, cut = _main_columns(table)
    echo(table)
    for dim, size in cut.items():
        click.echo(
            f"Note: of {size:,} along {dim}, the first {_MOST_PRINTED_COLUMNS} are shown. "
            "-o table.csv has all.",
            err=True,
        )


def echo(table: "Table") -> None:
    import numpy as np

    titles, cells = [], []
    for column in table.columns():
        values, words = table.read(column)
        if words is not None:
            values = np.array(words, object)[values]
        elif column.name in table.grid:
            # Cells that lie close together must still be told apart.
            values = np.array([[f"{value + 0:.12g}"] for value in values[:, 0]], object)
        elif column.name == "mle_error":
            values = np.array([[float(f"{value:.2g}")] for value in values[:, 0]])
        elif column.name in ("period", "attractor_period"):
            values = np.where(values == 0, "", values.astype(str))
        titles += column.titles
        cells += values.T.tolist()

    def block(chosen: Sequence[int]) -> str:
        rows = zip(*(cells[at] for at in chosen), strict=True)
        return aligned([titles[at] for at in chosen], list(rows), _PRINTED_DIGITS)

    widths = [max(map(len, block([at]).splitlines())) for at in range(len(titles))]
    # A file or a pipe gets each row on one line, for the program that reads it.
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    click.echo("\n\n".join(map(block, _blocks(widths, len(table.grid), room))))


def _blocks(widths: Sequence[int], axes: int, room: float) -> list[list[int]]:
    """The columns, in groups that fit on a line. Each begins with the first `axes` of them."""
    blocks = [list(range(axes))]
    for at in range(axes, len(widths)):
        used = sum(widths[each] + len(_GAP) for each in blocks[-1])
        if used + widths[at] > room and len(blocks[-1]) > axes:
            blocks.append(list(range(axes)))
        blocks[-1].append(at)
    return blocks


def aligned(header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 10) -> str:
    """Columns of text for a terminal. A dash stands for no value."""

    def text(cell: Any) -> str:
        if cell is None or cell == "" or (isinstance(cell, float) and math.isnan(cell)):
            return "-"
        return f"{cell + 0:.{digits}g}" if isinstance(cell, float) else str(cell)

    lines = [[text(cell) for cell in row] for row in rows]
    lines.insert(0, list(header))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(_GAP.join(map(str.ljust, line, widths)).rstrip() for line in lines)
