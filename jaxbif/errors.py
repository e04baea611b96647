"""The errors and warnings that jaxbif raises, and the checks that many arguments share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable


class JaxbifError(Exception):
    """The base class of the errors that jaxbif raises. The message names the cause and the fix.

    >>> try:
    ...     jb.models.logistic.with_params(R=3)
    ... except jb.JaxbifError as error:
    ...     print(error)
    Unknown parameter 'R'. Did you mean 'r'? Choose from: r.
    """


class InvalidValueError(JaxbifError, ValueError):
    """An argument has a value that cannot be used."""


class InvalidTypeError(JaxbifError, TypeError):
    """An argument is the wrong kind of thing, or a rule cannot be traced."""


class StoreError(JaxbifError, OSError):
    """An atlas could not be written or reached. What it holds stays valid."""


class DamagedAtlasError(StoreError):
    """Part of an atlas is missing, or is not what was written."""


class JaxbifWarning(UserWarning):
    """The warning that a result is usable, but has a limit that its reader should know.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jb.JaxbifWarning):
    ...     rough = jb.discretize.stroboscopic(lambda x: -3 * x, period=1, substeps=1, start=1.0)
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InvalidValueError:
    """Return the error for a misspelt name. Its message suggests the nearest known name."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listing = f" Choose from: {', '.join(choices)}." if choices else " There are none."
    return InvalidValueError(f"Unknown {kind} {name!r}.{hint}{listing}")


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return `value` as an int in [least, most]. Whole floats pass, since people write `1e5`."""
    if getattr(value, "shape", None) == ():
        try:
            value = value.item()  # type: ignore[attr-defined]
        except TypeError:
            raise InvalidTypeError(
                f"{name} sets the shape of the computation, so it needs a concrete value and not "
                "a traced one. Pass a plain integer, or mark it static under jit."
            ) from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidTypeError(f"{name} must be a whole number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number != int(number) or not least <= number <= most:
        raise InvalidValueError(
            f"{name} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(number)


def warn(text: str) -> None:
    """Warn at the line that called jaxbif, however many of its functions lie in between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxbif":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, JaxbifWarning, stacklevel=level)
