"""`jaxbif table`: a saved atlas as a table."""

from typing import TYPE_CHECKING

import click

from jaxbif.cli import arguments, tables
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError, unknown_name

if TYPE_CHECKING:
    import xarray as xr

# More than a terminal keeps.
_MOST_PRINTED = 10_000


@click.command("table")
@click.argument("path", metavar="ATLAS")
@click.argument("crops", nargs=-1, metavar="[NAME=LOW:HIGH | NAME=VALUE]...")
@tables.output_option
@click.option("-v", "--variable", "variables", multiple=True, help="Keep this. May be repeated.")
@tables.digits_option(tables.PRINTED_DIGITS)
@tables.overwrite_option
def command(
    path: str,
    crops: tuple[str, ...],
    output: str | None,
    variables: tuple[str, ...],
    digits: int,
    overwrite: bool,
) -> None:
    """Print a saved atlas as a table, or write one of any size, with a row for each cell.

    A range crops an axis or a table's column, and a value takes the nearest on it.

    \b
    Examples:
      jaxbif table atlas.zarr -o atlas.csv
      jaxbif table atlas.nc h=2:3 K=50 -v regime,mle
    """
    if output:
        tables.check_path(output, overwrite)
    import jaxbif as jb
    from jaxbif.storage.tables.columns import Table

    names = [name.strip() for each in variables for name in each.split(",")]
    with jb.open_atlas(path) as atlas:
        for name in names:
            if name not in atlas.data_vars:
                raise unknown_name("variable", name, map(str, atlas.data_vars))
        if names and "basin" in atlas:
            # The table of attractors is read through it.
            names += ["basin"] * any("attractor" in atlas[name].dims for name in names)
        table = Table.of_atlas(_cropped(atlas, crops), names or None)
        if output:
            tables.save(table, output)
        elif table.length > _MOST_PRINTED:
            raise InvalidValueError(
                f"{table.length:,} rows are too many to print. Crop the axes, or add -o table.csv."
            )
        elif names:
            tables.echo(table, digits)
        else:
            tables.echo_main_columns(table, digits)


def _cropped(atlas: "xr.Dataset", crops: tuple[str, ...]) -> "xr.Dataset":
    import json

    import numpy as np

    from jaxbif.storage.provenance import columns_in

    scanned = (*json.loads(atlas.attrs["axes"]), *columns_in(atlas.attrs))
    window = arguments.read_window(
        [x for x in scanned if x in atlas.coords and atlas[x].ndim], crops
    )
    echo_ranges(window)
    for name, ends in window.items():
        values = atlas[name].values
        # An even grid misses a round end by rounding.
        slack = 4 * np.spacing(np.abs(values).max())
        low, high = min(ends) - slack, max(ends) + slack
        kept = np.flatnonzero((values >= low) & (values <= high))
        if len(ends) == 1 and values.min() <= ends[0] <= values.max():
            kept = np.abs(values - ends[0]).argmin(keepdims=True)
        if not len(kept):
            raise InvalidValueError(
                f"No value of {name} lies there: the atlas runs from {values.min():g} "
                f"to {values.max():g}."
            )
        atlas = atlas.isel({atlas[name].dims[0]: kept})
    return atlas
