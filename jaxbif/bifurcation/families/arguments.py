"""Check the arguments that the analysis functions share."""

import math
from collections.abc import Iterable, Mapping

from jaxbif.bifurcation.families.family import Family
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.models.definition import Interval
from jaxbif.models.forcing.periodic import read_turns
from jaxbif.models.model import Model, definition_of, with_scalar_params

# The longest cycle that is analysed.
MAX_PERIOD = 4096
# A range that is narrower than this share of its ends leaves no room for steps above rounding.
_NARROWEST = 1e-10


def read_parameter(model: Model, name: object) -> str:
    """Return `name` after checking that it is one of the model's parameters."""
    model = with_scalar_params(model, [name] if isinstance(name, str) else [])
    if not isinstance(name, str):
        raise InvalidTypeError(f"Name the parameter with a string, not {name!r}.")
    if name in model.state_names:
        raise InvalidValueError(
            f"{name!r} is a state, not a parameter. Choose from: {', '.join(model.params)}."
        )
    if name not in model.params:
        raise unknown_name("parameter", name, model.params)
    return name


def read_range(name: str, bounds: object) -> Interval:
    """Return the two ends of a user's range for the parameter `name`, the lower first."""
    try:
        if isinstance(bounds, str | bytes | Mapping) or not isinstance(bounds, Iterable):
            raise TypeError
        low, high = sorted(map(float, bounds))
    except (TypeError, ValueError):
        shown = repr(bounds) if len(repr(bounds)) < 60 else f"{repr(bounds)[:57]}..."
        raise InvalidTypeError(
            f"The range of {name} must be a pair of numbers (low, high), not {shown}."
        ) from None
    if not math.isfinite(high - low):
        raise InvalidValueError(f"The range of {name} must have finite ends, not {bounds!r}.")
    if high - low <= _NARROWEST * max(abs(low), abs(high)):
        raise InvalidValueError(
            f"The range of {name}, {bounds!r}, has no width to search. Give two different ends."
        )
    return low, high


def read_family(model: Model, window: Mapping[str, object], period: object) -> Family:
    """Return the family that a user's window and period describe, after checking them."""
    definition = definition_of(model)
    ranges = {read_parameter(model, name): read_range(name, window[name]) for name in window}
    return Family.of(model, ranges, read_turns(definition, period, MAX_PERIOD))
