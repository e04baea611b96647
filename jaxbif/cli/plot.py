"""`jaxbif plot`: draw a saved atlas. `jaxbif scan --plot` draws the same picture."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError, unknown_name

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from jaxbif.bifurcation.results import Curves
    from jaxbif.plot.view import AtlasView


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
    **options: Any,
) -> "np.ndarray":
    """Draw an atlas, and return the axes. `shown` is from `--show`, and `variables` from `-v`.

    The `options` are those of `jb.plot.atlas`.
    """
    import jaxbif as jb
    from jaxbif.plot.view import AtlasView

    if not shown:
        return jb.plot.atlas(atlas, variables or None, window=window, **options)
    is_diagram = not variables and "samples" in atlas and len(AtlasView(atlas, window).axes) == 1
    kinds = [x for x in variables or _STATISTICS if x in atlas and "state" in atlas[x].dims]
    if not is_diagram and not kinds:
        raise InvalidValueError(NOTHING_TO_SHOW)
    states = atlas["state"].values.tolist()
    definitions = json.loads(atlas.attrs.get("definitions", "[]"))
    names = arguments.read_shown(shown, states, definitions) or []
    if "state" in options:
        raise InvalidValueError("--show and state= both choose the states. Keep one.")
    if is_diagram:
        return jb.plot.orbit_diagram(atlas, states=names, window=window)
    states, panels = [name for name in names if name in states], []
    for each in variables or kinds:
        panels += [each] * bool(states or each not in kinds)
        panels += [f"{each}_{name}" for name in names if name in definitions and each in kinds]
    return jb.plot.atlas(
        atlas.sel(state=states) if states else atlas, panels, window=window, **options
    )


def _read_labels(atlas: "xr.Dataset", items: Sequence[str]) -> dict[str, Any]:
    """Read words such as `equilibrium=interior` and `mode=0`, and return the label of each."""
    from jaxbif.notation import resolve_name

    which = {}
    for dim, text in arguments.named(items, list(map(str, atlas.dims)), "state=x").items():
        labels = {str(each): each for each in atlas[dim].values.tolist()}
        if (name := resolve_name(text, list(labels))) not in labels:
            raise unknown_name(dim, text, labels)
        which[dim] = labels[name]
    return which


def _find_curves(view: "AtlasView", model_spec: str | None) -> "Curves":
    """Find the bifurcation curves of the atlas's model in the plane that the view shows."""
    import jaxbif as jb

    if not model_spec and view.atlas.attrs.get("model_kind") == "python":
        raise InvalidValueError(
            "--curves needs the model. It was written in Python, and code in an atlas is never "
            "run, so add --model FILE.py:NAME."
        )
    model = jb.model_of(view.atlas, arguments.read_model(model_spec) if model_spec else None)
    model = arguments.with_elements(model, [*view.dims, *view.fixed])
    if len(view.dims) != 2 or not set(view.dims) <= set(model.params):
        raise InvalidValueError(
            f"--curves needs a grid of two parameters, not of {' and '.join(view.dims)}."
        )
    model = model.with_params(**{k: x for k, x in view.fixed.items() if k in model.params})
    model = model.with_start(**{k: x for k, x in view.fixed.items() if k in model.state_names})
    ends = [(float(values[0]), float(values[-1])) for values in view.values]
    return jb.bifurcation_curves(model, dict(zip(view.axes, ends, strict=True)))


@click.command("plot")
@click.argument("path", metavar="ATLAS")
@click.argument("crops", nargs=-1, metavar="[NAME=LOW:HIGH | NAME=VALUE]...")
@click.option("-o", "--output", metavar="PICTURE", help="PNG, PDF or SVG. [default: ATLAS.png]")
@click.option("-v", "--variable", "variables", multiple=True, help="Show this. May be repeated.")
@arguments.show_option
@click.option(
    "--against", metavar="NAMES", help="The axes, or a table's columns; horizontal first."
)
@click.option("--curves", "with_curves", is_flag=True, help="Find and draw the bifurcation curves.")
@click.option("--model", "model_spec", metavar="FILE.py:NAME", help="A Python model, for --curves.")
@click.option("--dpi", type=click.IntRange(20, 1200), default=150, show_default=True)
def command(
    path: str,
    crops: tuple[str, ...],
    output: str | None,
    variables: tuple[str, ...],
    shown: tuple[str, ...],
    against: str | None,
    with_curves: bool,
    model_spec: str | None,
    dpi: int,
) -> None:
    """Draw a saved atlas, of any size. A range crops an axis, and a value fixes it.

    A word such as equilibrium=interior, state=x or mode=0 draws only that one.

    \b
    Example:
      jaxbif plot atlas.zarr h=2:4 -v mle -o zoom.png
    """
    import jaxbif as jb
    from jaxbif.notation import resolve_name
    from jaxbif.plot.view import AtlasView, axis_names
    from jaxbif.storage.provenance import columns_in

    if model_spec and not with_curves:
        raise InvalidValueError("--model is for --curves, which finds that model's curves.")
    output = output or f"{Path(path.rstrip('/')).stem}.png"
    arguments.prepare_picture(output)
    with jb.open_atlas(path) as atlas:
        known = [*map(str, atlas.dims), *columns_in(atlas.attrs)]
        inner = set(atlas.dims) - set(axis_names(atlas))
        labels = [each for each in crops if each.partition("=")[0].strip() in inner]
        window = arguments.read_window(known, [each for each in crops if each not in labels])
        options = _read_labels(atlas, labels)
        columns = against and [resolve_name(name.strip(), known) for name in against.split(",")]
        echo_ranges(window)
        # A user's variable may have a comma in its name.
        names = [x for each in variables for x in ([each] if each in atlas else each.split(","))]
        options["against"] = columns or None
        if with_curves:
            options["curves"] = _find_curves(AtlasView(atlas, window, columns or None), model_spec)
        arguments.save_picture(draw_atlas(atlas, shown, names, window, **options), output, dpi)
