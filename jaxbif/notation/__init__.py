"""Model files: a map's equations as data. docs/model-files.md describes the format.

`files` reads a file into a specification, with `jaxbif.formulas` for each formula in it. `building`
makes the Model, and `display` writes its equations out. No part of a file is ever run as Python.
"""

import importlib
from typing import TYPE_CHECKING

from jaxbif.formulas.names import resolve_name

if TYPE_CHECKING:
    from jaxbif.notation.building import load_model, parse_model
    from jaxbif.notation.display.typesetting import Equation, as_plain_text, typeset

# These need JAX, which a picture of a stored atlas should not wait for to typeset its labels.
_HOMES = {
    **dict.fromkeys(("load_model", "parse_model"), "building"),
    **dict.fromkeys(("Equation", "as_plain_text", "typeset"), "display.typesetting"),
}

__all__ = ["Equation", "as_plain_text", "load_model", "parse_model", "resolve_name", "typeset"]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
