"""Model files: a map's equations as data. docs/model-files.md describes the format.

`files` reads a file into a specification, with `formulas` for each formula in it. `building` makes
the Model, and `display` writes its equations out. No part of a file is ever run as Python.
"""

from jaxbif.notation.building import load_model, parse_model
from jaxbif.notation.display.typesetting import Equation, as_plain_text, typeset
from jaxbif.notation.names import resolve_name

__all__ = ["Equation", "as_plain_text", "load_model", "parse_model", "resolve_name", "typeset"]
