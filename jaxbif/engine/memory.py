"""An atlas that is assembled in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.engine.contents import bytes_per_cell, contents
from jaxbif.engine.devices import available_memory
from jaxbif.engine.executor import Arrays
from jaxbif.engine.grid import Tiling
from jaxbif.engine.job import Job
from jaxbif.errors import InvalidValueError


def check_fits(job: Job) -> None:
    needed, available = job.grid.size * bytes_per_cell(job), available_memory()
    if needed > 0.8 * available:
        raise InvalidValueError(
            f"The grid is too large for memory: {job.grid.size:,} cells need "
            f"{needed / 1e9:,.1f} GB and {available / 1e9:,.1f} GB are free. Stream it to disk "
            "with store='atlas.zarr' (`-o atlas.zarr`), or use fewer values."
        )


class MemoryAtlas:
    def __init__(self, job: Job, tiling: Tiling) -> None:
        check_fits(job)
        self._contents, self.tiling = contents(job), tiling
        tiled = {name: each for name, each in self._contents.items() if each.values is None}
        self._arrays = {name: np.empty(each.shape, each.dtype) for name, each in tiled.items()}

    def write(self, index: int, results: Arrays) -> None:
        for name, array in self._arrays.items():
            array[self.tiling[index]] = results[name]

    def dataset(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        variables = {
            name: (each.dims, self._arrays.get(name, each.values), each.attrs)
            for name, each in self._contents.items()
        }
        return xr.Dataset(variables, attrs=dict(attrs))
