"""What a job's dataset holds: names, shapes, types and attributes."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxbif.engine.job import Job
from jaxbif.kernels import multistability
from jaxbif.kernels.kernel import Variable

FRACTION = "basin_fraction"


class Entry(NamedTuple):
    """A variable. `values` is None for one that is filled in tile by tile."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    values: np.ndarray | None = None

    @property
    def blank(self) -> Any:
        """What a cell that is not yet computed reads as."""
        return (
            np.nan
            if self.dtype.kind == "f"
            else None
            if self.dtype.kind == "O"
            else self.dtype.type(0)
        )


def contents(job: Job) -> dict[str, Entry]:
    """The coordinates, the table of attractors if there is one, and the variables over the grid."""
    coordinates = {**job.grid.axes, **job.coordinates}

    def entry(variable: Variable, axes: tuple[str, ...], values: Any = None) -> Entry:
        dims = (*axes, *variable.dims)
        shape = tuple(len(coordinates[dim]) for dim in dims)
        dtype = variable.dtype(job.settings.dtype)
        values = None if values is None else np.broadcast_to(values, shape).astype(dtype)
        return Entry(dims, shape, dtype, _attributes(job, variable), values)

    result = {k: Entry((k,), v.shape, v.dtype, {}, v) for k, v in coordinates.items()}
    if job.catalogue:
        for name, values in multistability.describe(job.catalogue.listed).items():
            result[name] = entry(multistability.ATTRACTOR_VARIABLES[name], (), values)
        result[FRACTION] = entry(
            Variable("share of the grid in its basin", ("attractor",)), (), np.nan
        )
    return result | {
        name: entry(each, tuple(job.grid.axes)) for name, each in job.variables.items()
    }


def bytes_per_cell(job: Job) -> int:
    tiled = (each for each in contents(job).values() if each.values is None)
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in tiled) // job.grid.size


def _attributes(job: Job, variable: Variable) -> dict[str, Any]:
    """Labels follow the CF conventions."""
    if isinstance(variable.kind, str):
        return {"long_name": variable.long_name}
    labels = {int(label): label.name.lower() for label in variable.kind}
    if variable.kind is multistability.Basin:
        labels |= {int(each): f"attractor_{each}" for each in job.coordinates["attractor"]}
    return {
        "long_name": variable.long_name,
        "flag_values": np.array(list(labels), np.int8),
        "flag_meanings": " ".join(labels.values()),
    }
