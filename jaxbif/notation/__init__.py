"""Model files: a map's equations as data. docs/model-files.md describes the format.

bytes -> `decoding` -> `document` -> `specification` (formulas by `tokens` and `parser`) ->
`building` (numbers by `evaluation`) -> Model. No part of a file is ever run as Python.
"""

from jaxbif.notation.building import load_model, parse_model
from jaxbif.notation.display.typesetting import Equation, typeset
from jaxbif.notation.names import resolve_name

__all__ = ["Equation", "load_model", "parse_model", "resolve_name", "typeset"]
