"""An atlas that is assembled in memory."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.engine.devices import available_memory
from jaxbif.engine.executor import Arrays
from jaxbif.engine.grid import Tiling
from jaxbif.engine.job import Job
from jaxbif.errors import InvalidValueError
from jaxbif.kernels.kernel import Variable


def label_attributes(labels: type[enum.IntEnum]) -> dict[str, Any]:
    """A set of labels by the CF conventions."""
    return {
        "flag_values": np.array(list(labels), np.int8),
        "flag_meanings": " ".join(label.name.lower() for label in labels),
    }


def variable_attributes(variable: Variable) -> dict[str, Any]:
    labels = {} if isinstance(variable.kind, str) else label_attributes(variable.kind)
    return {"long_name": variable.long_name, **labels}


def check_fits(job: Job) -> None:
    needed, available = job.grid.size * job.bytes_per_cell, available_memory()
    if needed > 0.8 * available:
        raise InvalidValueError(
            f"The grid is too large for memory: {job.grid.size:,} cells need {needed / 1e9:,.1f} GB "
            f"and {available / 1e9:,.1f} GB are free. Stream it to disk with store='atlas.zarr' "
            "(`-o atlas.zarr`), or use fewer values."
        )


class MemoryAtlas:
    def __init__(self, job: Job, tiling: Tiling) -> None:
        check_fits(job)
        self._job, self.tiling = job, tiling
        self._arrays = {
            name: np.empty(job.grid.shape + inner, dtype)
            for name, (inner, dtype) in job.layout().items()
        }

    def write(self, index: int, results: Arrays) -> None:
        for name, array in self._arrays.items():
            array[self.tiling[index]] = results[name]

    def dataset(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        axes = self._job.grid.axes
        variables = {
            name: ((*axes, *each.dims), self._arrays[name], variable_attributes(each))
            for name, each in self._job.variables.items()
        }
        return xr.Dataset(variables, {**axes, **self._job.coordinates}, dict(attrs))
