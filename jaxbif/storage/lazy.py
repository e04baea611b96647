"""Dataset variables whose values come from a back end of our own when they are used."""

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


def read_through(atlas: xr.Dataset, name: str, array: BackendArray) -> None:
    """Replace a variable's values. As with xarray's own back ends, they are kept once read."""
    lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(array))  # type: ignore[arg-type]
    old = atlas.variables[name]
    atlas[name] = xr.Variable(old.dims, indexing.MemoryCachedArray(lazy), old.attrs)
