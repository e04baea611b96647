"""Exporting a picture as a PNG, as a netCDF atlas, or as the command that repeats it."""

import functools
import io
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from jaxbif import plot
from jaxbif.bifurcation.results import Curves
from jaxbif.engine import reproduce
from jaxbif.explorer import layers
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.pictures import Picture
from jaxbif.explorer.subject import Subject
from jaxbif.storage.files import save_atlas

# A folder of its own, so that pasting the command cannot overwrite the user's model file.
_FOLDER = "explored"
_MODEL, _ATLAS, _PICTURE = (f"{_FOLDER}/{name}" for name in ("model.toml", "view.nc", "view.png"))
_INCHES, _DOTS_PER_INCH = (8.0, 5.6), 200


def as_png(picture: Picture, layer: Layer, equilibrium: str | None, curves: Curves | None) -> bytes:
    with layers.drawing, io.BytesIO() as file:
        figure = Figure(figsize=_INCHES, layout="constrained")
        ax = layers.draw(picture.dataset, layer, equilibrium, figure)
        if curves is not None:
            plot.curves(curves, ax=ax)
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
        return file.getvalue()


def as_netcdf(picture: Picture) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "view.nc")
        save_atlas(picture.dataset, path)
        return path.read_bytes()


def as_command(picture: Picture, layer: Layer) -> str:
    """Return a shell's commands if they can name the model or atlas, and otherwise Python code."""
    if picture.is_stored:
        return _plot_command(picture, layer)
    subject, view = picture.subject, picture.view
    if (model := _model_argument(subject)) is None:
        return _scan_call(picture, layer)
    pairs = zip(view.window.items(), picture.shape, strict=True)
    axes = [reproduce.range_argument(name, *limits, count) for (name, limits), count in pairs]
    flags = reproduce.as_flags({**subject.settings, "compute": ",".join(layer.compute)})
    scan = model.script("scan", axes, view.fixed, [*flags, "--overwrite", "-o", _ATLAS])
    draw = reproduce.command("plot", _ATLAS, "-v", layer.variable, "-o", _PICTURE)
    return f"{scan}\n{draw}"


def _plot_command(picture: Picture, layer: Layer) -> str:
    stored, view = picture.subject.stored, picture.view
    assert stored is not None
    held = {name: view.values[name] for name in stored.ranges if name not in view.window}
    # The cells' own values, since a deep zoom may hold the centre of none.
    ends = zip(view.axes, picture.axes, strict=True)
    window = {name: (float(values[0]), float(values[-1])) for name, values in ends}
    if stored.path is None:
        atlas = "atlas" if layer.state is None else f"atlas.sel(state={[layer.state]!r})"
        return f"jb.plot.atlas({atlas}, {layer.variable!r}, window={window | held!r})"
    words = [reproduce.range_argument(name, *limits) for name, limits in window.items()]
    words += [reproduce.range_argument(name, value) for name, value in held.items()]
    words += [] if layer.state is None else ["--show", layer.state]
    return reproduce.command("plot", stored.path, *words, "-v", layer.variable, "-o", _PICTURE)


def _scan_call(picture: Picture, layer: Layer) -> str:
    subject, view = picture.subject, picture.view
    assert subject.model is not None
    pairs = zip(view.window.items(), picture.shape, strict=True)
    axes = ", ".join(f"{k!r}: np.linspace({low!r}, {high!r}, {n})" for (k, (low, high)), n in pairs)
    settings = reproduce.as_keywords({"compute": layer.compute, **subject.settings})
    return (
        f"changed = {reproduce.model_with_values(subject.model, view.fixed)}\n"
        f"view = jb.scan(changed, {{{axes}}}{settings})\n"
        f"jb.plot.atlas(view, {layer.variable!r})"
    )


# Every picture needs it, and it parses the model file.
@functools.lru_cache(maxsize=4)
def _model_argument(subject: Subject) -> reproduce.ModelArgument | None:
    assert subject.model is not None
    if (named := reproduce.ModelArgument.of(subject.model, _MODEL)) or subject.spec is None:
        return named
    return reproduce.ModelArgument.as_given(subject.model, subject.spec)
