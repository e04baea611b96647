"""The models of the gallery: the example files, then the built-ins that have no file."""

import functools
from collections.abc import Mapping
from pathlib import Path

from jaxbif.errors import unknown_name
from jaxbif.explorer import model_files
from jaxbif.explorer.model_files import OWN_NAME, ModelFile
from jaxbif.explorer.subject import Subject
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model
from jaxbif.notation import load_model, resolve_name
from jaxbif.notation.files.decoding import read_file
from jaxbif.notation.files.specification import read_specification

# In a wheel, and in a clone.
_FOLDERS = (Path(__file__).parent / "example_files", Path(__file__).parents[2] / "examples")
# For the files that are not also built in.
_WINDOWS: dict[str, dict[str, Interval]] = {
    "duffing": {"f": (0.1, 0.5), "omega": (0.7, 1.5)},
    "flour_beetle": {"c_pa": (0, 1), "mu_a": (0.1, 1)},
    "host_parasitoid": {"r": (0.5, 4), "a": (0.02, 0.4)},
    "kicked_rotor": {"K": (0, 10), "γ": (0.02, 1)},
    "noisy_logistic": {"r": (2.8, 4), "sigma": (0, 0.02)},
    "seasonal_ricker": {"r": (1, 4), "a": (0, 1)},
}
# A map to write one's own over. It is valid, so that there is a picture from the start.
BLANK = ModelFile(
    OWN_NAME,
    """\
# Write your map here. The picture follows as you type.

[state]       # each state, and where it starts
x = 0.1
y = 0.1

[parameters]  # the first two are the axes
a = 1
b = 0.5

[equations]   # each state's next value
x = "a*x*(1 - x) - b*y"
y = "x"
""",
)


@functools.cache
def _files() -> dict[str, Path]:
    return {path.stem: path for folder in _FOLDERS for path in sorted(folder.glob("*.toml"))}


def names() -> list[str]:
    return list(dict.fromkeys([*_files(), *CATALOG]))


def description(name: str) -> str:
    """Return an example's description. No rule is traced, so the gallery opens at once."""
    if name not in _files():
        return built_in(name).description
    return read_specification(read_file(_files()[name]).text, name).description


def example(name: str, settings: Mapping[str, object]) -> Subject:
    if name == BLANK.name:
        return model_files.opened(BLANK, settings)[0]
    if name not in names():
        raise unknown_name("example", name, names())
    window = CATALOG[name].window if name in CATALOG else _WINDOWS.get(name, {})
    model = _model(name)
    ranges = {resolve_name(k, list(model.params)): v for k, v in window.items()}
    # A file may lack a parameter of its built-in namesake.
    return Subject(model, settings, {k: v for k, v in ranges.items() if k in model.params})


@functools.cache
def _model(name: str) -> Model:
    return load_model(_files()[name]) if name in _files() else built_in(name)
