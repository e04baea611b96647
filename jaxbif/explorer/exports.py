"""A picture as files, and as the command that repeats it."""

import functools
import io
import shlex
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from jaxbif import plot
from jaxbif.bifurcation.results import Curves
from jaxbif.explorer import layers
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.model_files import own_text
from jaxbif.explorer.pictures import Picture
from jaxbif.explorer.subject import Subject, is_built_in, values_of
from jaxbif.explorer.views import spell_exactly
from jaxbif.models.catalog import built_in
from jaxbif.models.model import Model, definition_of
from jaxbif.notation import parse_model
from jaxbif.storage.files import save_atlas

# A folder of its own, so that pasting the command cannot overwrite the user's model file.
_FOLDER = "explored"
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
    """For a POSIX shell if a command can name the model or the atlas, and otherwise in Python."""
    if picture.is_stored:
        return _plot_command(picture, layer)
    subject, view = picture.subject, picture.view
    assert subject.model is not None
    original, text = _original(subject), own_text(subject.model)
    if original is None and subject.spec is None:
        return _scan_call(picture, layer)
    path = f"{_FOLDER}/model.toml"
    spec = subject.spec if original is None else path if text else subject.name
    words = ["jaxbif", "scan", _as_argument(str(spec))]
    for (name, limits), count in zip(view.window.items(), picture.shape, strict=True):
        words.append(f"{name}={':'.join(map(spell_exactly, limits))}:{count}")
    defaults = values_of(original) if original else {}
    for name, value in view.fixed.items():
        if value != defaults.get(name):
            words += ["--set", f"{name}={spell_exactly(value)}"]
    for name, value in subject.settings.items():
        if name != "adaptive":
            words += [f"--{name.replace('_', '-')}", str(value)]
        elif not value:
            words.append("--no-adaptive")
    words += ["--compute", ",".join(layer.compute), "--overwrite", "-o", f"{_FOLDER}/view.nc"]
    lines = [_here_document(path, text), ""] if spec == path else []
    draw = f"jaxbif plot {_FOLDER}/view.nc -v {layer.variable} -o {_FOLDER}/view.png"
    return "\n".join([*lines, shlex.join(words), draw])


def _plot_command(picture: Picture, layer: Layer) -> str:
    stored, view = picture.subject.stored, picture.view
    assert stored is not None
    held = {name: view.values[name] for name in stored.axes if name not in view.window}
    # The cells' own values, since a deep zoom may hold the centre of none.
    ends = zip(view.axes, picture.axes, strict=True)
    window = {name: (float(values[0]), float(values[-1])) for name, values in ends}
    if stored.path is None:
        return f"jb.plot.atlas(atlas, {layer.variable!r}, window={window | held!r})"
    words = ["jaxbif", "plot", _as_argument(stored.path)]
    words += [f"{name}={':'.join(map(spell_exactly, limits))}" for name, limits in window.items()]
    words += [f"{name}={spell_exactly(value)}" for name, value in held.items()]
    return shlex.join([*words, "-v", layer.variable, "-o", f"{_FOLDER}/view.png"])


def _scan_call(picture: Picture, layer: Layer) -> str:
    subject, view = picture.subject, picture.view
    assert subject.model is not None
    params = {k: v for k, v in view.fixed.items() if k in subject.model.params}
    start = {k: v for k, v in view.fixed.items() if k not in params}
    pairs = zip(view.window.items(), picture.shape, strict=True)
    axes = ", ".join(f"{k!r}: np.linspace({low!r}, {high!r}, {n})" for (k, (low, high)), n in pairs)
    settings = "".join(f", {name}={value!r}" for name, value in subject.settings.items())
    return (
        f"changed = model.with_params(**{params!r}).with_start(**{start!r})\n"
        f"view = jb.scan(changed, {{{axes}}}, compute={layer.compute!r}{settings})\n"
        f"jb.plot.atlas(view, {layer.variable!r})"
    )


@functools.lru_cache(maxsize=4)
def _original(subject: Subject) -> Model | None:
    """The built-in model or that of the file, if the subject's differs from it only in values."""
    model = subject.model
    assert model is not None
    if own_text(model):
        original = parse_model(model.text)
    elif is_built_in(model):
        original = built_in(model.name)
    else:
        return None

    def declared(each: Model) -> tuple:
        return each.domain, definition_of(each).box, each.equilibrium_names

    return original if declared(model) == declared(original) else None


def _as_argument(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path


def _here_document(path: str, text: str) -> str:
    end = "END"
    while end in text:
        end += "_"
    body = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n")
    return f"mkdir -p {_FOLDER}\ncat > {path} <<'{end}'\n{body}\n{end}"
