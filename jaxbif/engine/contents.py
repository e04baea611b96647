"""What a job's dataset holds: names, shapes, types and attributes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.backends.devices import available_memory
from jaxbif.dynamics.kernel import Variable
from jaxbif.engine.job import Job
from jaxbif.errors import InvalidValueError
from jaxbif.quantities import basins
from jaxbif.storage.layout import Layout, StoredVariable

FRACTION = "basin_fraction"
# An atlas may take this share of the free memory. The batches and the caller need the rest.
_MEMORY_SHARE = 0.8


def contents(job: Job) -> Layout:
    """Return the coordinates, any table of attractors, and the variables over the grid."""
    coordinates = {**job.grid.axes, **job.coordinates}

    def entry(
        variable: Variable, axes: tuple[str, ...], values: ArrayLike | None = None
    ) -> StoredVariable:
        dims = (*axes, *variable.dims)
        shape = tuple(len(coordinates[dim]) for dim in dims)
        dtype = variable.dtype(job.settings.dtype)
        values = None if values is None else np.broadcast_to(values, shape).astype(dtype)
        return StoredVariable(dims, shape, dtype, _attributes(job, variable), values)

    result = {k: StoredVariable((k,), v.shape, v.dtype, {}, v) for k, v in coordinates.items()}
    for axis, table in job.grid.tables.items():
        result |= {k: StoredVariable((axis,), v.shape, v.dtype, {}, v) for k, v in table.items()}
    if job.catalogue:
        for name, values in job.catalogue.listed.as_variables().items():
            # The phase of a forcing is no state of the user's.
            values = values[:, : len(job.model.start)] if values.ndim == 2 else values
            result[name] = entry(basins.ATTRACTOR_VARIABLES[name], (), values)
        result[FRACTION] = entry(
            Variable("share of the grid in its basin", ("attractor",)), (), np.nan
        )
    return result | {
        name: entry(each, tuple(job.grid.axes)) for name, each in job.variables.items()
    }


def bytes_per_cell(job: Job) -> int:
    tiled = (each for each in contents(job).values() if each.values is None)
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in tiled) // job.grid.size


def _attributes(job: Job, variable: Variable) -> dict[str, object]:
    """Return a variable's attributes. Those of labels follow the CF conventions."""
    if isinstance(variable.kind, str):
        return {"long_name": variable.long_name}
    labels = {int(label): label.name.lower() for label in variable.kind}
    if variable.kind is basins.Basin:
        labels |= {int(each): f"attractor_{each}" for each in job.coordinates["attractor"]}
    return {
        "long_name": variable.long_name,
        "flag_values": np.array(list(labels), np.int8),
        "flag_meanings": " ".join(labels.values()),
    }


def check_fits(job: Job) -> None:
    """Refuse a grid whose atlas would not fit in memory."""
    needed, available = job.grid.size * bytes_per_cell(job), available_memory()
    if needed > _MEMORY_SHARE * available:
        raise InvalidValueError(
            f"The grid is too large for memory: {job.grid.size:,} cells need "
            f"{needed / 1e9:,.1f} GB and {available / 1e9:,.1f} GB are free. Stream it to disk "
            "with store='atlas.zarr' (`-o atlas.zarr`), or use fewer values."
        )
