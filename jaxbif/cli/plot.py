"""`jaxbif plot`: draw a saved atlas. `jaxbif scan --plot` draws the same picture."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr


_STATISTICS = ("mean", "minimum", "maximum")
NOTHING_TO_SHOW = (
    "--show chooses among the states and definitions of an orbit diagram, or of the statistics. "
    "Use --compute regime,samples along one axis, or --compute statistics."
)


def draw_atlas(
    atlas: "xr.Dataset",
    shown: Sequence[str],
    variables: Sequence[str] = (),
    window: Mapping[str, Sequence[float]] | None = None,
    against: Sequence[str] | None = None,
) -> "np.ndarray":
    """Draw an atlas, and return the axes. `shown` is from `--show`, and `variables` from `-v`."""
    import jaxbif as jb
    from jaxbif.plot.view import AtlasView

    if not shown:
        return jb.plot.atlas(atlas, variables or None, window=window, against=against)
    is_diagram = not variables and "samples" in atlas and len(AtlasView(atlas, window).axes) == 1
    kinds = [x for x in variables or _STATISTICS if x in atlas and "state" in atlas[x].dims]
    if not is_diagram and not kinds:
        raise InvalidValueError(NOTHING_TO_SHOW)
    states = atlas["state"].values.tolist()
    definitions = json.loads(atlas.attrs.get("definitions", "[]"))
    names = arguments.read_shown(shown, states, definitions) or []
    if is_diagram:
        return jb.plot.orbit_diagram(atlas, states=names, window=window)
    states, panels = [name for name in names if name in states], []
    for each in variables or kinds:
        panels += [each] * bool(states or each not in kinds)
        panels += [f"{each}_{name}" for name in names if name in definitions and each in kinds]
    return jb.plot.atlas(
        atlas.sel(state=states) if states else atlas, panels, window=window, against=against
    )


@click.command("plot")
@click.argument("path", metavar="ATLAS")
@click.argument("crops", nargs=-1, metavar="[NAME=LOW:HIGH | NAME=VALUE]...")
@click.option("-o", "--output", metavar="PICTURE", help="PNG, PDF or SVG. [default: ATLAS.png]")
@click.option("-v", "--variable", "variables", multiple=True, help="Show this. May be repeated.")
@arguments.show_option
@click.option("--against", metavar="NAMES", help="Draw a table's rows over one or two columns.")
@click.option("--dpi", type=click.IntRange(20, 1200), default=150, show_default=True)
def command(
    path: str,
    crops: tuple[str, ...],
    output: str | None,
    variables: tuple[str, ...],
    shown: tuple[str, ...],
    against: str | None,
    dpi: int,
) -> None:
    """Draw a saved atlas, of any size. A range crops an axis, and a value fixes it.

    \b
    Example:
      jaxbif plot atlas.zarr h=2:4 -v mle -o zoom.png
    """
    import jaxbif as jb
    from jaxbif.notation import resolve_name
    from jaxbif.storage.provenance import columns_in

    output = output or f"{Path(path.rstrip('/')).stem}.png"
    arguments.prepare_picture(output)
    with jb.open_atlas(path) as atlas:
        known = [*map(str, atlas.dims), *columns_in(atlas.attrs)]
        window = arguments.read_window(known, crops)
        columns = against and [resolve_name(name.strip(), known) for name in against.split(",")]
        echo_ranges(window)
        # A user's variable may have a comma in its name.
        names = [x for each in variables for x in ([each] if each in atlas else each.split(","))]
        arguments.save_picture(
            draw_atlas(atlas, shown, names, window, columns or None), output, dpi
        )
