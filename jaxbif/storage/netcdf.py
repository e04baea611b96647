"""Encoding a dataset as a netCDF-4 file, whose chunks are compressed on all cores.

HDF5 compresses on one, and then takes thirty times as long as a GPU's scan.
"""

import concurrent.futures
import io
import zlib
from collections.abc import Hashable
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numcodecs import Fletcher32
from numpy.typing import ArrayLike
from xarray.backends import H5NetCDFStore

from jaxbif.storage.layout import type_flags
from jaxbif.storage.tiling import Tiling

_LEVEL = 1
# h5py applies them in this order, as `_filtered` does.
_FILTERS = {"shuffle": True, "zlib": True, "complevel": _LEVEL, "fletcher32": True}
# The most numbers in a chunk. With fewer, the threads would mostly wait for the interpreter's lock.
CHUNK = 2**15


class _DeferringWriter:
    """Takes the place of xarray's writer of arrays, and keeps the named ones back."""

    def __init__(self, names: set[Hashable]) -> None:
        self._names = names
        self.kept: dict[str, ArrayLike] = {}

    def add(self, source: ArrayLike, target: Any) -> None:
        if target.variable_name in self._names:
            self.kept[target.variable_name] = source
        else:
            target[...] = np.asarray(source)


def netcdf_bytes(atlas: xr.Dataset) -> bytes:
    atlas = atlas.drop_encoding()
    type_flags(atlas)
    # Only `to_netcdf` says clearly which name or attribute a netCDF file cannot hold.
    atlas.head(1).to_netcdf(engine="h5netcdf")
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in atlas.variables.items():
        # HDF5 filters neither scalars nor strings.
        encoding[name] = {**_FILTERS} if variable.ndim and variable.dtype.kind not in "OUT" else {}
        if encoding[name] and variable.size > CHUNK and name not in atlas.dims:
            encoding[name]["chunksizes"] = Tiling.of(variable.shape, CHUNK).tile
        if name in atlas.coords:
            # CF allows a coordinate no missing values.
            encoding[name]["_FillValue"] = None
    file = io.BytesIO()
    writer = _DeferringWriter({name for name, each in encoding.items() if "chunksizes" in each})
    with H5NetCDFStore.open(file, mode="w") as store:
        atlas.dump_to_store(store, writer=writer, encoding=encoding)
    with h5py.File(file, "r+") as opened, concurrent.futures.ThreadPoolExecutor() as pool:
        for name in list(writer.kept):
            _write_chunks(opened[name], np.asarray(writer.kept.pop(name)), pool)
    return file.getvalue()


def _write_chunks(
    variable: h5py.Dataset, values: np.ndarray, pool: concurrent.futures.Executor
) -> None:
    shape, dtype, boxes = variable.chunks, variable.dtype, list(variable.iter_chunks())

    def encoded(box: tuple[slice, ...]) -> bytes:
        # A chunk at the far edge is stored whole too.
        part, chunk = values[box], np.zeros(shape, dtype)
        chunk[tuple(map(slice, part.shape))] = part
        return _filtered(chunk)

    for box, content in zip(boxes, pool.map(encoded, boxes), strict=True):
        variable.id.write_direct_chunk(tuple(each.start for each in box), content)


def _filtered(chunk: np.ndarray) -> bytes:
    shuffled = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
    return bytes(Fletcher32().encode(zlib.compress(shuffled.data, _LEVEL)))
