"""What the commands share to print a table, and to write one as `-o x.csv` or `-o x.mat`."""

import dataclasses
import math
import re
import shutil
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar

import click

from jaxbif.cli import arguments
from jaxbif.errors import InvalidValueError
from jaxbif.notation.display.digits import MOST_DIGITS, Number, Rounding, as_multiplier
from jaxbif.storage.location import local_path

if TYPE_CHECKING:
    from jaxbif.storage.tables.columns import Cell, Table

SUFFIXES = (".csv", ".mat")
# What a printed atlas leaves to the files, by the first words of the variables' names.
_DETAILS = (
    *("steps_taken", "extinct", "spectral_radius", "fixed_point", "multiplier_", "samples"),
    *("lyapunov_spectrum_error", "attractor_state", "attractor_mle", "attractor_share"),
    *("basin_entropy", "boundary_basin_entropy"),
)
# Of a variable with more columns than this, as a lattice has, the first ones are printed.
_MOST_PRINTED_COLUMNS = 8
PRINTED_DIGITS = 6
# Cells that lie close together on an axis must still be told apart.
_AXIS_DIGITS = 12
_ERROR_DIGITS = 2
# Spaces between columns.
_GAP = 2
# In a user's names, these would break a row or drive the terminal.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")

_Command = TypeVar("_Command", bound=Callable[..., object])

output_option = click.option("-o", "--output", metavar="FILE", help="A table: x.csv or x.mat.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace a file that exists.")


def digits_option(default: int) -> Callable[[_Command], _Command]:
    return click.option(
        "--digits",
        type=click.IntRange(1, MOST_DIGITS),
        default=default,
        show_default=True,
        help="Significant digits in the tables for people. A number that needs more gets them.",
    )


def is_table(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def check_path(path: str, overwrite: bool, suffixes: Sequence[str] = SUFFIXES) -> None:
    """Refuse, before any work, a file that could not be written or would replace another."""
    arguments.check_output(path, suffixes)
    target = local_path(path)
    if target.exists() and target.stat().st_size and not overwrite:
        raise InvalidValueError(f"{path} exists. Choose another path, or add --overwrite.")


def save(table: "Table", path: str) -> None:
    from jaxbif.storage.tables import save_table, spreadsheet

    with arguments.saving():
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


def _main_columns(table: "Table") -> tuple["Table", dict[Hashable, int]]:
    """Return what a terminal has room for, and the full size of each dimension that was cut."""
    has_main = any(
        k not in table.scanned and not k.startswith(_DETAILS) for k, _ in table.variables
    )
    variables = []
    cut: dict[Hashable, int] = {}
    for name, variable in table.variables:
        further = [dim for dim in variable.dims if dim not in table.grid]
        is_slots = "attractor" in further and variable.ndim > 1
        if name in table.scanned or not ((has_main and name.startswith(_DETAILS)) or is_slots):
            first = {dim: slice(_MOST_PRINTED_COLUMNS) for dim in further if dim != "attractor"}
            variables.append((name, variable.isel(first)))
            cut |= {k: n for k, n in variable.sizes.items() if k in first and n > first[k].stop}
    return dataclasses.replace(table, variables=variables), cut


def echo_extremes(table: "Table") -> None:
    """Print the least and greatest value of each main quantity, for a table too long to print."""
    import numpy as np

    table = _main_columns(table)[0]
    for column in table.columns():
        name = table.variables[column.variable][0]
        if name in table.scanned or name == "mle_error" or name.startswith(_DETAILS):
            continue
        for title, values in zip(column.titles, table.read(column)[0].T, strict=True):
            known = values[~np.isnan(values)]
            span = f"from {known.min():.4g} to {known.max():.4g}" if known.size else "no value"
            click.echo(f"{title}: {span}")


def echo_main_columns(table: "Table", digits: int = PRINTED_DIGITS) -> None:
    table, cut = _main_columns(table)
    echo(table, digits)
    for dim, size in cut.items():
        click.echo(
            f"Note: of {size:,} along {dim}, the first {_MOST_PRINTED_COLUMNS} are shown. "
            "-o table.csv has all.",
            err=True,
        )


def echo(table: "Table", digits: int = PRINTED_DIGITS) -> None:
    """Print the table of an atlas, in blocks if it is wider than the terminal."""
    import numpy as np

    from jaxbif.storage.provenance import events_in
    from jaxbif.storage.tables.columns import Table

    shown: list[tuple[str, np.ndarray]] = []
    # An event's step is printed with all its digits.
    firsts = {f"first_{name}" for name in events_in(table.attrs)}
    for column in table.columns():
        values, words = table.read(column)
        if words is not None:
            values = np.array(words, object)[values]
        elif column.name in table.grid:
            values = np.array([[f"{x + 0:.{_AXIS_DIGITS}g}"] for x in values[:, 0]], object)
        elif column.name in firsts:
            values = np.array([[f"{x:.0f}" if x == x else ""] for x in values[:, 0]], object)
        elif column.name == "mle_error":
            values = np.array([[float(f"{x:.{_ERROR_DIGITS}g}")] for x in values[:, 0]])
        elif column.name.startswith(("spectral_radius", "multiplier_real")):
            spell = Rounding(digits).spell
            texts = [[spell(as_multiplier(x)) if x == x else "" for x in row] for row in values]
            values = np.array(texts, object)
        elif column.name in ("period", "attractor_period"):
            values = np.where(values == 0, "", values.astype(str))
        shown += zip(column.titles, values.T, strict=True)
    # A file or a pipe gets each row on one line, for the program that reads it.
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    click.echo(as_text(Table.of_columns(shown, {}), digits, len(table.grid), room))


def as_text(table: "Table", digits: int = 10, repeated: int = 0, room: float = math.inf) -> str:
    """Return the table in aligned columns for a terminal. A dash stands for no value.

    Columns that do not fit into `room` characters go on in a block below, which begins with the
    first `repeated` columns again.
    """
    from jaxbif.storage.tables.columns import fold_columns, is_missing

    def spell(cell: "Cell") -> str:
        if is_missing(cell):
            return "-"
        return f"{cell + 0:.{digits}g}" if isinstance(cell, float) else str(cell)

    columns = []
    for title, cells in zip(*table.cells(), strict=True):
        texts = [_CONTROL.sub(" ", text) for text in (title, *map(spell, cells))]
        width = max(map(len, texts)) + _GAP
        columns.append([text.ljust(width) for text in texts])
    groups = fold_columns([len(each[0]) for each in columns], repeated, room + _GAP)
    blocks = (zip(*(columns[at] for at in group), strict=True) for group in groups)
    return "\n\n".join("\n".join("".join(row).rstrip() for row in rows) for rows in blocks)


def aligned(
    header: Sequence[str],
    rows: "Sequence[Sequence[Cell | Number]]",
    digits: int,
    rounding: Rounding | None = None,
) -> str:
    """Return `as_text` of the table with these titles and rows. `rounding` spells any `Number`."""
    from jaxbif.storage.tables.columns import Table

    spell = (rounding or Rounding(digits)).spell
    cells = [[spell(x) if isinstance(x, Number) else x for x in row] for row in rows]
    return as_text(Table.of_rows(header, cells), digits)
