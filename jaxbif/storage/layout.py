"""The layout of an atlas's variables before they have values, and filling it in memory."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxbif.storage.provenance import columns_in, naming_backends
from jaxbif.storage.tiling import Tiling

Arrays = dict[str, np.ndarray]


class StoredVariable(NamedTuple):
    """A variable. `values` is None for one that is filled in tile by tile."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, object]
    values: np.ndarray | None = None

    @property
    def blank(self) -> float | np.generic | None:
        """What a cell that is not yet computed reads as."""
        if self.dtype.kind == "O":
            return None
        return np.nan if self.dtype.kind == "f" else self.dtype.type(0)

    @property
    def is_blank(self) -> bool:
        values = np.asarray(self.values)
        return bool((np.isnan(values) if self.dtype.kind == "f" else values == self.blank).all())


Layout = dict[str, StoredVariable]


class MemoryAtlas:
    def __init__(self, layout: Layout, tiling: Tiling) -> None:
        self._layout, self.tiling = layout, tiling
        tiled = {name: each for name, each in self._layout.items() if each.values is None}
        self._arrays = {name: np.empty(each.shape, each.dtype) for name, each in tiled.items()}
        self._backends: set[str] = set()

    def record_backend(self, name: str) -> None:
        self._backends.add(name)

    def write(self, index: int, results: Arrays) -> None:
        tile = self.tiling[index]
        for name, array in self._arrays.items():
            if isinstance(tile[-1], slice) or not array.size:
                array[tile] = results[name]
            else:
                values = np.ascontiguousarray(results[name], array.dtype)
                _by_cell(array, len(tile))[tile] = _by_cell(values, len(tile))

    def dataset(self, attrs: Mapping[str, object]) -> xr.Dataset:
        variables = {
            name: (each.dims, self._arrays.get(name, each.values), each.attrs)
            for name, each in self._layout.items()
        }
        atlas = xr.Dataset(variables, attrs={**attrs, **naming_backends(self._backends)})
        atlas = atlas.set_coords(columns_in(attrs))
        for name in atlas.coords:
            # CF gives coordinates no fill value, and xarray would write one.
            atlas.variables[name].encoding["_FillValue"] = None
        return atlas


def type_flags(atlas: xr.Dataset) -> None:
    """CF wants `flag_values` in the type of their variable, and Zarr's JSON forgets the type."""
    for variable in atlas.variables.values():
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.asarray(
                variable.attrs["flag_values"], variable.dtype
            )


def _by_cell(array: np.ndarray, axes: int) -> np.ndarray:
    """Return a view with all of a cell's values as one item, which NumPy scatters much faster."""
    rows = array.reshape(*array.shape[:axes], -1)
    return rows.view(f"V{rows.shape[-1] * rows.itemsize}")[..., 0]
