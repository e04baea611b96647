"""The part of an atlas that a picture shows, read in bounded memory."""

import json
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.storage.provenance import tables_in

# A longer axis is sampled, never averaged: a mean of labels is no label.
MOST_CELLS = 1536
_MOST_CELLS_ON_A_LINE = 8192
_ROWS_AT_A_TIME = 128
# More dots than this would only cover one another.
_MOST_DOTS = 30_000
_INNER_DIMS = ("equilibrium", "state", "mode", "attractor", "sample")
# The variables of jaxbif's own quantities that have a value for each cell, or for each state in it.
_BUILT_IN = {
    *("mle", "mle_error", "regime", "period", "extinct", "steps_taken", "kaplan_yorke", "sali"),
    *("rotation_number", "mean", "minimum", "maximum"),
    *("attractor_count", "escaped_share", "unstable_share", "unresolved_share", "basin"),
}

# For any axis, the `(low, high)` to crop it to, or the one value to fix it at.
Window = Mapping[str, float | Sequence[float]]
# The axes of a grid or up to two columns of a table, the horizontal one first, or None to choose.
Against = str | Sequence[str] | None
# A third axis by its name, or with the values to show.
Slices = str | Mapping[str, Sequence[float]]


class AtlasView:
    """One or two axes of an atlas, ascending, cropped to `window` and sampled if they are long.

    The rows of a table are drawn in their order if they form a path. Otherwise they are dots in the
    plane of two columns, or over one. `against` names those columns, or a grid's axes in order.

    Attributes:
        axes: The names on the picture's axes.
        dims: The dimensions that the picture spans. These are the axes, unless it has dots.
        values: For each of `axes`, its values in order, or else its value at each dot.
        fixed: The one value of each other axis, and of its columns if it is a table.
    """

    def __init__(
        self, atlas: xr.Dataset, window: Window | None = None, against: Against = None
    ) -> None:
        _check_is_atlas(atlas)
        window, names = dict(window or {}), axis_names(atlas)
        tables = {k: v for k, v in tables_in(atlas.attrs).items() if k in names}
        columns = [name for each in tables.values() for name in each]
        for name in list(window):
            if name not in (*names, *columns):
                raise unknown_name("axis", name, [*names, *columns])
            if name not in names:
                values = atlas[name].values
                is_kept = np.isin(values, values[_cropped(name, values, window.pop(name))])
                atlas = atlas.isel({atlas[name].dims[0]: np.flatnonzero(is_kept)})
        chosen = {name: _cropped(name, atlas[name].values, window.get(name)) for name in names}
        self.dims = [name for name in names if len(chosen[name]) > 1] or names[:1]
        if not 1 <= len(self.dims) <= 2:
            raise InvalidValueError(
                f"A picture shows one or two axes, and this atlas has {len(self.dims)}: "
                f"{', '.join(self.dims)}. Fix the others at a value, as in window={{'name': 0.5}} "
                "(`name=0.5` on the command line), or draw `slices` along one."
            )
        self.atlas = atlas.isel({k: chosen[k][0] for k in names if k not in self.dims})
        scalars = (name for name, each in self.atlas.coords.items() if each.ndim == 0)
        self.fixed = {str(x): self.atlas[x].item() for x in scalars if x not in _INNER_DIMS}
        against = [against] if isinstance(against, str) else against
        if against and (len(self.dims) == 2 or self.dims[0] not in tables):
            self.dims, against = _in_order(self.dims, against, columns), None
        self.axes = _columns_of_dots(self.atlas, self.dims, tables, against)
        self.has_dots = bool(self.axes)
        if self.has_dots:
            (dim,) = self.dims
            rows = np.flatnonzero(np.isin(atlas[dim].values, atlas[dim].values[chosen[dim]]))
            self._chosen = {dim: rows[:: math.ceil(len(rows) / _MOST_DOTS)]}
            self.values = [atlas[name].values[self._chosen[dim]] for name in self.axes]
            return
        most = MOST_CELLS if len(self.dims) == 2 else _MOST_CELLS_ON_A_LINE
        self._chosen, self.values = {}, []
        for dim in self.dims:
            # A path is drawn over a column that rises or falls along it, and not its row numbers.
            is_numbered = dim in tables and atlas[dim].dtype.kind == "i"
            steady = (x for x in tables.get(dim, ()) if _is_monotonic(atlas[x].values))
            self.axes.append(next(steady, dim) if is_numbered else dim)
            values = atlas[self.axes[-1]].values
            self._chosen[dim] = _sampled(values, chosen[dim][values[chosen[dim]].argsort()], most)
            self.values.append(values[self._chosen[dim]])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what `read` gives for a variable with one value in each cell."""
        return tuple(map(len, self._chosen.values()))

    @property
    def cells(self) -> xr.Dataset:
        """The part of the atlas that is shown. A store's is not yet read."""
        return self.atlas.isel({dim: np.sort(each) for dim, each in self._chosen.items()})

    def read(self, name: str, **inner: int) -> np.ndarray:
        """Read a variable over `dims`. `inner` picks by position along its other dimensions."""
        variable = self.atlas[name].variable.isel(inner, missing_dims="ignore")
        # Stores read ascending positions best, so the order of the picture is restored after.
        ascending = {axis: np.sort(positions) for axis, positions in self._chosen.items()}
        first = self.dims[0]
        rows = _ROWS_AT_A_TIME if len(self.dims) == 2 else _MOST_CELLS_ON_A_LINE
        bands = []
        for start in range(0, len(ascending[first]), rows):
            band = variable.isel({**ascending, first: ascending[first][start : start + rows]})
            bands.append(band.load().transpose(*self.dims, ...).values)
        orders = [np.searchsorted(ascending[axis], self._chosen[axis]) for axis in self.dims]
        return np.concatenate(bands)[np.ix_(*orders)]  # type: ignore[no-any-return]


def sliced_views(
    atlas: xr.Dataset, slices: Slices, window: Window | None, against: Against, most: int
) -> tuple[str, list[AtlasView]]:
    """Return the name of a third axis, and a view at each of its values in `slices`.

    If those are not listed, a long axis is sampled at `most` of them.
    """
    _check_is_atlas(atlas)
    pairs = list(slices.items()) if isinstance(slices, Mapping) else [(slices, None)]
    if len(pairs) != 1 or not isinstance(pairs[0][0], str):
        raise InvalidValueError(
            f"`slices` takes one axis, as in 'm' or {{'m': [0.1, 0.2]}}, not {slices!r:.60}."
        )
    [(name, wanted)], window = pairs, dict(window or {})
    if name not in axis_names(atlas):
        raise unknown_name("axis", name, axis_names(atlas))
    values = atlas[name].values
    if wanted is None:
        positions = _sampled(values, _cropped(name, values, window.get(name)), most).tolist()
    elif name in window:
        raise InvalidValueError(f"{name} has values both in `slices` and in the window. Keep one.")
    else:
        positions = [_cropped(name, values, each)[0] for each in np.ravel(wanted).tolist()]
        if not positions or len(set(positions)) < len(positions):
            raise InvalidValueError(
                f"The slices must be at different values of {name}, but the atlas's nearest to "
                f"{wanted} are {values[positions].tolist()}."
            )
    views = [AtlasView(atlas, window | {name: values[at]}, against) for at in positions]
    if name in views[0].dims:
        raise InvalidValueError(f"Slices along {name} need another axis with several values.")
    return name, views


def _check_is_atlas(atlas: object) -> None:
    if not isinstance(atlas, xr.Dataset):
        raise InvalidTypeError(f"Expected what `jb.scan` returns, not {type(atlas).__name__}.")


def _in_order(dims: Sequence[str], against: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return the axes of a grid in the order that `against` gives them."""
    if sorted(against) == sorted(dims):
        return list(against)
    if set(against) & set(columns):
        raise InvalidValueError(
            "`against` names columns of a table, which must be the picture's only axis. Fix any "
            "other at a value, as in window={'name': 0.5} (`name=0.5` on the command line)."
        )
    raise InvalidValueError(
        f"`against` must name each axis of the picture once ({', '.join(dims)}), the horizontal "
        f"one first, not {', '.join(map(str, against))}."
    )


def _columns_of_dots(
    atlas: xr.Dataset, dims: Sequence[str], tables: Mapping[str, list[str]], against: Against
) -> list[str]:
    """Return the columns that give each row of a table a dot, or none if it is to have no dots."""
    known = tables.get(dims[0], []) if len(dims) == 1 else []
    if against is None:
        is_path = dims[0] in known or all(_is_gradual(atlas[name].values) for name in known)
        return [] if is_path else [name for name in known if np.ptp(atlas[name].values)][:2]
    names = list(against)
    for name in names:
        if name not in known:
            raise unknown_name(f"column of {dims[0]}:", name, known)
    if len(names) > 2:
        raise InvalidValueError(f"`against` takes one or two columns, not {len(names)}.")
    return names


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is_gradual(values: np.ndarray) -> bool:
    """Return whether a column could belong to a path. A sample jumps across its range."""
    return _is_monotonic(values) or bool(np.abs(np.diff(values)).max() <= np.ptp(values) / 2)


def user_variables(atlas: xr.Dataset) -> list[str]:
    """Return the names of the variables that a user has added to an atlas.

    These have a `long_name`, and a number for each cell or for each state in each cell.
    """
    definitions, axes = json.loads(atlas.attrs.get("definitions", "[]")), set(axis_names(atlas))
    kinds = ("mean", "minimum", "maximum", "mean_error", "standard_deviation")
    statistics = {f"{kind}_{x}" for kind in kinds for x in definitions}
    statistics |= {*kinds} if "statistics" in atlas.attrs.get("compute", "") else set()
    statistics -= {*json.loads(atlas.attrs.get("observers", "[]"))}
    return [
        str(name)
        for name, variable in atlas.data_vars.items()
        if name not in _BUILT_IN | statistics
        and "long_name" in variable.attrs
        and variable.dtype.kind in "biuf"
        and set(variable.dims) - {"state"} == axes
    ]


def axis_names(atlas: xr.Dataset) -> list[str]:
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
