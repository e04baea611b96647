"""The part of an atlas that a picture shows, read in bounded memory."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name

# A longer axis is sampled, never averaged: a mean of labels is no label.
MOST_CELLS = 1536
_MOST_CELLS_ON_A_LINE = 8192
_ROWS_AT_A_TIME = 128
_INNER_DIMS = ("equilibrium", "state", "mode", "attractor", "sample")
# The variables of jaxbif's own quantities that have a value for each cell, or for each state in it.
_BUILT_IN = {
    *("mle", "mle_error", "regime", "period", "extinct", "steps_taken", "kaplan_yorke", "sali"),
    *("rotation_number", "mean", "minimum", "maximum"),
    *("attractor_count", "escaped_share", "unstable_share", "unresolved_share", "basin"),
}

# For any axis, the `(low, high)` to crop it to, or the one value to fix it at.
Window = Mapping[str, float | Sequence[float]]


class AtlasView:
    """One or two axes of an atlas, ascending, cropped to `window` and sampled if they are long."""

    def __init__(self, atlas: xr.Dataset, window: Window | None = None) -> None:
        if not isinstance(atlas, xr.Dataset):
            raise InvalidTypeError(f"Expected what `jb.scan` returns, not {type(atlas).__name__}.")
        names = _axis_names(atlas)
        for name in window or {}:
            if name not in names:
                raise unknown_name("axis", name, names)
        chosen = {
            name: _cropped(name, atlas[name].values, (window or {}).get(name)) for name in names
        }
        self.axes = [name for name in names if len(chosen[name]) > 1] or names[:1]
        if not 1 <= len(self.axes) <= 2:
            raise InvalidValueError(
                f"A picture shows one or two axes, and this atlas has {len(self.axes)}: "
                f"{', '.join(self.axes)}. Fix the others at a value, as in window={{'name': 0.5}} "
                "(`name=0.5` on the command line)."
            )
        self.atlas = atlas.isel({k: chosen[k][0] for k in names if k not in self.axes})
        most = MOST_CELLS if len(self.axes) == 2 else _MOST_CELLS_ON_A_LINE
        self._chosen = {k: _sampled(atlas[k].values, chosen[k], most) for k in self.axes}
        self.values = [atlas[name].values[self._chosen[name]] for name in self.axes]

    def read(self, name: str, **inner: int) -> np.ndarray:
        """Read a variable over `axes`. `inner` picks by position along its other dimensions."""
        variable = self.atlas[name].variable.isel(inner, missing_dims="ignore")
        # Stores read ascending positions best, so the order of the picture is restored after.
        ascending = {axis: np.sort(positions) for axis, positions in self._chosen.items()}
        first = self.axes[0]
        rows = _ROWS_AT_A_TIME if len(self.axes) == 2 else _MOST_CELLS_ON_A_LINE
        bands = []
        for start in range(0, len(ascending[first]), rows):
            band = variable.isel({**ascending, first: ascending[first][start : start + rows]})
            bands.append(band.load().transpose(*self.axes, ...).values)
        orders = [np.searchsorted(ascending[axis], self._chosen[axis]) for axis in self.axes]
        return np.concatenate(bands)[np.ix_(*orders)]  # type: ignore[no-any-return]


def user_variables(atlas: xr.Dataset) -> list[str]:
    """Return the names of the variables that a user has added to an atlas.

    These have a `long_name`, and a number for each cell or for each state in each cell.
    """
    definitions, axes = json.loads(atlas.attrs.get("definitions", "[]")), set(_axis_names(atlas))
    statistics = {f"{kind}_{x}" for kind in ("mean", "minimum", "maximum") for x in definitions}
    return [
        str(name)
        for name, variable in atlas.data_vars.items()
        if name not in _BUILT_IN | statistics
        and "long_name" in variable.attrs
        and variable.dtype.kind in "biuf"
        and set(variable.dims) - {"state"} == axes
    ]


def _axis_names(atlas: xr.Dataset) -> list[str]:
    """Return the dimensions that were scanned, in the order of the scan."""
    declared = json.loads(atlas.attrs.get("axes", "[]"))
    names = [str(name) for name in dict.fromkeys([*declared, *atlas.dims])]
    # An observer's array has dimensions of its own.
    observed = (atlas[x] for x in json.loads(atlas.attrs.get("observers", "[]")) if x in atlas)
    inner = {*_INNER_DIMS, *(dim for each in observed for dim in each.dims if dim not in declared)}
    return [name for name in names if name in atlas.dims and name not in inner]


def _cropped(name: str, values: np.ndarray, bounds: float | Sequence[float] | None) -> np.ndarray:
    """Return the positions of the distinct values in `bounds`, or of the nearest to a number."""
    positions = np.unique(values, return_index=True)[1]
    if bounds is None:
        return positions
    try:
        numbers = np.sort(np.asarray(bounds, float).reshape(-1))
        low, high = numbers if len(numbers) != 1 else (numbers[0], numbers[0])
    except (TypeError, ValueError):
        raise InvalidValueError(f"The window of {name} must be (low, high) or a value.") from None
    if len(numbers) == 1 and values.min() <= low <= values.max():
        return positions[[np.abs(values[positions] - low).argmin()]]
    positions = positions[(values[positions] >= low) & (values[positions] <= high)]
    if not len(positions):
        raise InvalidValueError(
            f"No value of {name} lies in {bounds}: the atlas runs from {values.min():g} "
            f"to {values.max():g}."
        )
    return positions


def _sampled(values: np.ndarray, positions: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of the cells that lie under `most` evenly spaced pixels."""
    if len(positions) <= most:
        return positions
    along = np.log(values[positions]) if is_geometric(values[positions]) else values[positions]
    pixels = np.linspace(along[0], along[-1], most)
    return positions[np.unique(np.searchsorted((along[1:] + along[:-1]) / 2, pixels))]


def is_geometric(values: np.ndarray) -> bool:
    """Return whether ascending values belong on a logarithmic axis."""
    if len(values) < 5 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(steps.max() < 2.01 * steps.min())


def edges(values: np.ndarray) -> np.ndarray:
    """Return the boundaries of the cells, which lie halfway between ascending values."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) / 10 or 1)  # type: ignore[no-any-return]
    geometric = is_geometric(values)
    along = np.log(values) if geometric else values
    middles = (along[1:] + along[:-1]) / 2
    result = np.concatenate([[2 * along[0] - middles[0]], middles, [2 * along[-1] - middles[-1]]])
    return np.exp(result) if geometric else result
