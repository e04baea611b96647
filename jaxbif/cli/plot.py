"""`jaxbif plot`: draw a saved atlas. `jaxbif scan --plot` draws the same picture."""

import json
import re
from collections.abc import Callable, Sequence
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
    from jaxbif.plot.view import AtlasView, Slices


_FRAMES_A_SECOND = 5
_STATISTICS = ("mean", "minimum", "maximum")
NOTHING_TO_SHOW = (
    "--show chooses among the states and definitions of an orbit diagram, or of the statistics. "
    "Use --compute regime,samples along one axis, or --compute statistics."
)


def draw_atlas(
    atlas: "xr.Dataset", shown: Sequence[str], variables: Sequence[str] = (), **options: Any
) -> "np.ndarray":
    """Draw an atlas, and return the axes. `shown` is from `--show`, and `variables` from `-v`.

    The `options` are those of `jb.plot.atlas`.
    """
    import jaxbif as jb
    from jaxbif.plot.view import AtlasView

    window = options.get("window")
    may_be_diagram = shown and not variables and "samples" in atlas and "slices" not in options
    if not may_be_diagram or len(AtlasView(atlas, window).axes) != 1:
        return jb.plot.atlas(*_shown_part(atlas, shown, variables), **options)
    if others := [name for name in options if name not in ("window", "against")]:
        raise InvalidValueError(f"{others[0]} does not apply to an orbit diagram with --show.")
    return jb.plot.orbit_diagram(atlas, states=_shown_names(atlas, shown), window=window)


def _shown_names(atlas: "xr.Dataset", shown: Sequence[str]) -> list[str]:
    definitions = json.loads(atlas.attrs.get("definitions", "[]"))
    return arguments.read_shown(shown, atlas["state"].values.tolist(), definitions) or []


def _shown_part(
    atlas: "xr.Dataset", shown: Sequence[str], variables: Sequence[str]
) -> tuple["xr.Dataset", Sequence[str] | None]:
    """Return the atlas with only the states in `--show`, and the variables to draw of it."""
    if not shown:
        return atlas, variables or None
    kinds = [x for x in variables or _STATISTICS if x in atlas and "state" in atlas[x].dims]
    if not kinds:
        raise InvalidValueError(NOTHING_TO_SHOW)
    names = _shown_names(atlas, shown)
    states, panels = [name for name in names if name in atlas["state"].values.tolist()], []
    for each in variables or kinds:
        panels += [each] * bool(states or each not in kinds)
        panels += [f"{each}_{name}" for name in names if name not in states and each in kinds]
    return atlas.sel(state=states) if states else atlas, panels


def _read_periods(text: str) -> list[int]:
    """Read a list such as `1,2,9-12`."""
    periods: list[int] = []
    for item in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,7})(?:[-–:](\d{1,7}))?\s*", item)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InvalidValueError(f"Write --periods as in 1,2,9-12, not {text}.")
        periods += range(int(match[1]), int(match[2] or match[1]) + 1)
    return periods


def _read_slices(text: str, known: Sequence[str]) -> "Slices":
    """Read `m`, for all of an axis's values, or `m=0.1,0.2`."""
    from jaxbif.notation import resolve_name

    name, equals, values = text.partition("=")
    name = resolve_name(name.strip(), known)
    return {name: [arguments.read_number(x, name) for x in values.split(",")]} if equals else name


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


def _read_options(
    atlas: "xr.Dataset", crops: Sequence[str], texts: dict[str, str]
) -> dict[str, Any]:
    """Return the arguments of `jb.plot.atlas` for the command's words, and its flags' `texts`."""
    from jaxbif.notation import resolve_name
    from jaxbif.plot.view import axis_names
    from jaxbif.storage.provenance import columns_in

    known = [*map(str, atlas.dims), *columns_in(atlas.attrs)]
    inner = set(atlas.dims) - set(axis_names(atlas))
    labels = [each for each in crops if each.partition("=")[0].strip() in inner]
    readers: dict[str, Callable[[str], Any]] = {
        "against": lambda text: [resolve_name(name.strip(), known) for name in text.split(",")],
        "slices": lambda text: _read_slices(text, known),
        "periods": _read_periods,
        "cmap": str,
        "vmin": lambda text: arguments.read_number(text, "--vmin"),
        "vmax": lambda text: arguments.read_number(text, "--vmax"),
    }
    return {
        "window": arguments.read_window(known, [each for each in crops if each not in labels]),
        **{name: readers[name](text) for name, text in texts.items()},
        **_read_labels(atlas, labels),
    }


def _find_curves(view: "AtlasView", model_spec: str | None) -> "Curves":
    """Find the bifurcation curves of the atlas's model in the plane that the view shows."""
    import jaxbif as jb
    from jaxbif.engine.recall import recorded_axes
    from jaxbif.engine.reproduce import with_values
    from jaxbif.engine.scan import job_for
    from jaxbif.storage.rules import same_rule

    if not model_spec and view.atlas.attrs.get("model_kind") == "python":
        raise InvalidValueError(
            "--curves needs the model. It was written in Python, and code in an atlas is never "
            "run, so add --model FILE.py:NAME."
        )
    model = jb.model_of(view.atlas, arguments.read_model(model_spec) if model_spec else None)
    model = arguments.with_elements(model, [*view.dims, *view.fixed])
    if model_spec and not same_rule(
        view.atlas.attrs, job_for(model, recorded_axes(view.atlas)).attributes("", "")
    ):
        raise InvalidValueError(f"The atlas was not made by {model_spec}: its rule differs.")
    if len(view.dims) != 2 or not set(view.dims) <= set(model.params):
        raise InvalidValueError(
            f"--curves needs a grid of two parameters, not of {' and '.join(view.dims)}."
        )
    own = (*model.params, *model.state_names)
    model = with_values(model, {name: x for name, x in view.fixed.items() if name in own})
    ends = [(float(values[0]), float(values[-1])) for values in view.values]
    return jb.bifurcation_curves(model, dict(zip(view.axes, ends, strict=True)))


@click.command("plot")
@click.argument("path", metavar="ATLAS")
@click.argument("crops", nargs=-1, metavar="[NAME=LOW:HIGH | NAME=VALUE]...")
@click.option(
    "-o", "--output", metavar="PICTURE", help="PNG, PDF, SVG or GIF. [default: ATLAS.png]"
)
@click.option("-v", "--variable", "variables", multiple=True, help="Show this. May be repeated.")
@arguments.show_option
@click.option(
    "--against", metavar="NAMES", help="The axes, or a table's columns; horizontal first."
)
@click.option("--slices", metavar="NAME[=VALUES]", help="A third axis: side by side, or in a GIF.")
@click.option("--linear", is_flag=True, help="Draw no axis logarithmically.")
@click.option("--curves", "with_curves", is_flag=True, help="Find and draw the bifurcation curves.")
@click.option("--model", "model_spec", metavar="FILE.py:NAME", help="A Python model, for --curves.")
@click.option("--periods", metavar="LIST", help="The periods to colour, as in 1,2,9-12.")
@click.option("--cmap", metavar="NAME", help="A colour map of matplotlib's, such as gray.")
@click.option("--vmin", metavar="NUMBER", help="The lower end of the scale.")
@click.option("--vmax", metavar="NUMBER", help="The upper end of the scale.")
@arguments.width_option
@click.option(
    "--dpi", type=click.IntRange(20, 1200), help="[default: 150; 600 with --width; 100 for a GIF]"
)
@click.option(
    "--fps",
    type=click.IntRange(1, 50),
    help=f"A GIF's frames a second. [default: {_FRAMES_A_SECOND}]",
)
def command(
    path: str,
    crops: tuple[str, ...],
    output: str | None,
    variables: tuple[str, ...],
    shown: tuple[str, ...],
    linear: bool,
    with_curves: bool,
    model_spec: str | None,
    width: str | None,
    dpi: int | None,
    fps: int | None,
    **texts: str | None,
) -> None:
    """Draw a saved atlas, of any size. A range crops an axis, and a value fixes it.

    A word such as equilibrium=interior, state=x or mode=0 draws only that one.

    \b
    Examples:
      jaxbif plot atlas.zarr h=2:4 -v mle -o zoom.png
      jaxbif plot atlas.zarr -v period --curves --width single -o figure.pdf
      jaxbif plot cube.zarr -v regime --slices m -o film.gif
    """
    import jaxbif as jb

    output = output or f"{Path(path.rstrip('/')).stem}.png"
    is_film = output.lower().endswith(".gif")
    if model_spec and not with_curves:
        raise InvalidValueError("--model is for --curves, which finds that model's curves.")
    if is_film and not texts["slices"]:
        raise InvalidValueError("A GIF needs the axis that moves, as in --slices m.")
    if linear and is_film:
        raise InvalidValueError("--linear is for a still picture, not for a GIF.")
    if fps and not is_film:
        raise InvalidValueError("--fps is for an animation, as in --slices m -o film.gif.")
    arguments.prepare_picture(output, width, (*arguments.PICTURES, ".gif"))
    with jb.open_atlas(path) as atlas:
        options = _read_options(atlas, crops, {k: x for k, x in texts.items() if x is not None})
        options |= {"linear": True} if linear else {}
        if shown and "state" in options:
            raise InvalidValueError("--show and state= both choose the states. Keep one.")
        echo_ranges(options["window"])
        # A user's variable may have a comma in its name.
        names = [x for each in variables for x in ([each] if each in atlas else each.split(","))]
        if with_curves:
            from jaxbif.plot.plans import views_for

            _, views = views_for(
                atlas, options["window"], options.get("against"), options.get("slices"), is_film
            )
            options["curves"] = [_find_curves(view, model_spec) for view in views]
        if is_film:
            film = jb.plot.animation(*_shown_part(atlas, shown, names), **options)
            arguments.save_animation(film, output, dpi, fps or _FRAMES_A_SECOND)
        else:
            arguments.save_picture(draw_atlas(atlas, shown, names, **options), output, dpi)
