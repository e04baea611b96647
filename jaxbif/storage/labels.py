"""Labels in words."""

import numpy as np
import xarray as xr

from jaxbif.concrete import needs_concrete_values
from jaxbif.errors import InvalidTypeError, InvalidValueError

_FLAG_ATTRIBUTES = ("flag_values", "flag_meanings")


@needs_concrete_values("compare the codes with `jb.Regime`")
def labels(codes: xr.DataArray) -> xr.DataArray:
    """Return a variable of labels in words, where an atlas holds their integer codes.

    Args:
        codes: A variable of labels, such as `atlas.regime`, `atlas.stability` or `atlas.basin`.

    Returns:
        Strings with the same dimensions and coordinates. A cell that `where` has masked is "".

    >>> atlas = jb.scan(jb.models.logistic, {"r": [2.8, 3.2, 3.9]})
    >>> jb.labels(atlas.regime).values.tolist()
    ['fixed_point', 'periodic', 'chaotic']
    """
    if not isinstance(codes, xr.DataArray):
        raise InvalidTypeError(
            f"Expected a variable of an atlas, such as `atlas.regime`, not {type(codes).__name__}."
        )
    if not has_labels(codes):
        raise InvalidValueError(
            f"{codes.name or 'This variable'} holds no labels: it lacks the attributes "
            "flag_values and flag_meanings. Pass one such as `atlas.regime` or `atlas.stability`."
        )
    words, positions = words_of(codes)
    attrs = {name: each for name, each in codes.attrs.items() if name not in _FLAG_ATTRIBUTES}
    return xr.DataArray(np.array(words)[positions], codes.coords, codes.dims, codes.name, attrs)


def has_labels(variable: xr.DataArray | xr.Variable) -> bool:
    return all(name in variable.attrs for name in _FLAG_ATTRIBUTES)


def words_of(codes: xr.DataArray | xr.Variable) -> tuple[list[str], np.ndarray]:
    """Return all the labels that the variable can have, and each cell's position among them."""
    words, values = [*codes.attrs["flag_meanings"].split(), ""], codes.values
    positions = np.full(values.shape, len(words) - 1, np.int16)
    for position, code in enumerate(np.atleast_1d(codes.attrs["flag_values"])):
        positions[values == code] = position
    strays = values[(positions == len(words) - 1) & ~np.isnan(values)]
    if strays.size:
        raise InvalidValueError(
            f"{strays[0]:g} is not the code of a label. Labels cannot be averaged or interpolated."
        )
    return words, positions
