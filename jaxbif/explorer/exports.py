"""Exporting a finished picture as a PNG, or as the command that repeats it.

The PNG, the command and the Python code are all made from the same arguments of `jb.plot.atlas`.
"""

import functools
import io
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxbif import plot
from jaxbif.bifurcation.results import Curves
from jaxbif.engine import reproduce
from jaxbif.engine.reproduce import Unquoted
from jaxbif.explorer import layers
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.pictures import Picture
from jaxbif.explorer.subject import Subject
from jaxbif.notation.files.specification import read_specification
from jaxbif.plot.view import is_geometric

_MODEL, _ATLAS, _PICTURE = (
    Unquoted(f'"$folder/{name}"') for name in ("model.toml", "view.nc", "view.png")
)
_DOTS_PER_INCH = 200


class Export(NamedTuple):
    """What is on the screen. `periods` are those that have colours of their own there."""

    picture: Picture
    layer: Layer
    equilibrium: str | None = None
    curves: Curves | None = None
    periods: Sequence[int] = ()

    @property
    def which(self) -> dict[str, str]:
        return self.layer.which_for(self.equilibrium)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `jb.plot.atlas` that crop a stored atlas to the picture."""
        picture, stored = self.picture, self.picture.subject.stored
        if not (stored and picture.is_stored):
            return {}
        view = picture.view
        held = {name: view.values[name] for name in stored.ranges if name not in view.window}
        options: dict[str, Any] = {"window": picture.window | held}
        if view.axes != tuple(name for name in stored.axes if name in view.window):
            options["against"] = view.axes
        if any(map(is_geometric, [*picture.axes, *(stored.axes[name] for name in view.axes)])):
            options["linear"] = True
        # A figure samples more cells than the screen, and might then choose other periods.
        return options | ({"periods": list(self.periods)} if self.periods else {})


def as_png(export: Export) -> bytes:
    picture, stored = export.picture, export.picture.subject.stored
    atlas = stored.atlas if stored and picture.is_stored else picture.dataset
    options: dict[str, Any] = export.options | export.which
    with layers.drawing, io.BytesIO() as file:
        figure = Figure()
        plot.atlas(atlas, export.layer.variable, curves=export.curves, figure=figure, **options)
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
        return file.getvalue()


def as_command(export: Export) -> str:
    """Return a shell's commands if they can name the model or atlas, and otherwise Python code."""
    picture, subject = export.picture, export.picture.subject
    # An atlas holds no Python code, so its curves need that model to be named.
    needs_model = export.curves is not None and picture.dataset.attrs["model_kind"] == "python"
    lines = [reproduce.new_folder("explored", subject.name)]
    source = subject.stored and subject.stored.path
    if not picture.is_stored and (model := _model_argument(subject)):
        pairs = zip(picture.window.items(), picture.shape, strict=True)
        axes = [reproduce.range_argument(k, *limits, count) for (k, limits), count in pairs]
        flags = reproduce.as_flags({**subject.settings, "compute": ",".join(export.layer.compute)})
        lines.append(model.script("scan", axes, picture.view.fixed, [*flags, "-o", _ATLAS]))
        source = _ATLAS
    elif not (picture.is_stored and source):
        return _as_python(export)
    if needs_model and subject.spec is None:
        return _as_python(export)
    options = export.options
    ranges = ((k, x if isinstance(x, tuple) else [x]) for k, x in options.get("window", {}).items())
    words = [reproduce.range_argument(k, *numbers) for k, numbers in ranges]
    words += [*(f"{k}={label}" for k, label in export.which.items()), "-v", export.layer.variable]
    for flag in sorted(options.keys() & {"against", "periods"}):
        words += [f"--{flag}", ",".join(map(str, options[flag]))]
    words += ["--linear"] * ("linear" in options)
    words += ["--curves"] * (export.curves is not None)
    words += ["--model", str(subject.spec)] * needs_model
    words += ["--dpi", str(_DOTS_PER_INCH), "-o", _PICTURE]
    return "\n".join([*lines, reproduce.command("plot", source, *words)])


def _as_python(export: Export) -> str:
    """Return code that takes the variable `model`, and `atlas` for one that has no path."""
    picture, subject, lines = export.picture, export.picture.subject, []
    if subject.model and (export.curves is not None or not picture.is_stored):
        lines.append(f"changed = {reproduce.model_with_values(subject.model, picture.view.fixed)}")
    if picture.is_stored:
        path = subject.stored and subject.stored.path
        source = f"jb.open_atlas({path!r})" if path else "atlas"
    else:
        pairs = zip(picture.window.items(), picture.shape, strict=True)
        axes = ", ".join(f"{k!r}: np.linspace({x[0]!r}, {x[1]!r}, {n})" for (k, x), n in pairs)
        settings = reproduce.as_keywords({"compute": export.layer.compute, **subject.settings})
        lines.append(f"view = jb.scan(changed, {{{axes}}}{settings})")
        source = "view"
    keywords = reproduce.as_keywords(export.options | export.which)
    if export.curves is not None:
        keywords += f", curves=jb.bifurcation_curves(changed, {picture.window!r})"
    return "\n".join([*lines, f"jb.plot.atlas({source}, {export.layer.variable!r}{keywords})"])


# Every picture needs it, and it parses the model file.
@functools.lru_cache(maxsize=4)
def _model_argument(subject: Subject) -> reproduce.ModelArgument | None:
    assert subject.model is not None
    named = reproduce.ModelArgument.of(subject.model, _MODEL)
    if named is None:
        return (
            None
            if subject.spec is None
            else reproduce.ModelArgument.as_given(subject.model, subject.spec)
        )
    if named.text and subject.name != "model" and not read_specification(named.text, "").name:
        # A file without a name would take that of its path, in the atlas and in the title.
        line = f"name = {json.dumps(subject.name, ensure_ascii=False)}\n"
        return named._replace(text=line + named.text)
    return named
