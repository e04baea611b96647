"""`jb.scan`: check the request, choose where it runs and where it goes, and run it."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from jaxbif.engine.job import Job
from jaxbif.engine.placement import Placement
from jaxbif.engine.runs import former_max_period
from jaxbif.engine.settings import Settings
from jaxbif.models.model import Model


def scan(
    model: Model,
    axes: Mapping[str, Any],
    *,
    compute: str | Sequence[str] | None = None,
    transient: int = 1000,
    steps: int = 2000,
    adaptive: bool = True,
    max_steps: int | None = None,
    max_period: int | None = None,
    dtype: Any = None,
    samples: int = 256,
    starts: Any = None,
    max_attractors: int | None = None,
    sweep: Any = None,
    seed: int = 0,
    modes: int | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    shard: str | tuple[int, int] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
    client: Any = None,
    devices: Any = None,
    tuning: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a map over a grid and return its atlas.

    Args:
        model: The map, with the values of all that is not scanned.
        axes: One to four names, each with its values in any spacing or order. A state's name
            scans its start.
        compute: Any of "stability", "mle", "regime", "spectrum", "sali", "rotation",
            "statistics", "samples" and "basins". By default "stability" and "regime"; only "regime"
            under noise, under forcing with no period, and for a lattice.
        transient: Iterations to discard.
        steps: Iterations to average over.
        adaptive: Finish a cell as soon as it is shown to be on a cycle, and give the undecided
            ones more iterations. If False, each gets exactly `transient + steps` and its plain
            finite-time exponent.
        max_steps: The budget of an undecided cell; about 130,000 by default.
        max_period: The longest cycle to look for; 4096 by default.
        dtype: "float64" or "float32". The default is float64, but float32 on a TPU.
        samples: How many states "samples" keeps in each cell.
        starts: Points, or a number of them to take from the model's box. Each cell then also
            gets the attractors that they reach.
        max_attractors: The most attractors to tell apart: 8 with `starts` and 32 for "basins".
        sweep: "h:up" or "h:down": along that axis, start each cell where the last one ended.
        seed: That of the model's noise. Every cell is given the same draws.
        modes: How many of the largest exponents "spectrum" gives. All by default.
        store: A path or fsspec URL for a Zarr store. Tiles are written as they finish, the
            same call resumes it, and the result is read lazily.
        overwrite: Replace an atlas that is already at `store`.
        shard: `(i, n)` or "i/n": compute one of n shares of the store's tiles.
        tile: The most cells in a tile, which is the unit of work and a store's chunk.
        storage_options: For fsspec.
        client: A `dask.distributed.Client` whose workers do the computing.
        devices: JAX devices or their indices, a number of them, or a platform. All by default.
        tuning: The file that `jaxbif bench` wrote, or a dict with `batch`, `unroll` or `layout`.
            docs/gpu.md describes the layouts.
        progress: Show a bar always or never. By default, on work longer than two seconds.

    Returns:
        A dataset over the axes. docs/dataset.md lists its variables and labels.

    >>> atlas = jb.scan(jb.models.logistic, {"r": [2.8, 3.2, 3.5, 3.835]})
    >>> atlas.period.values.tolist()
    [1, 2, 4, 3]
    """
    placement = Placement.read(
        store, overwrite, shard, tile, storage_options, client, devices, progress
    )
    if dtype is None:
        # A TPU has no float64 hardware.
        dtype = "float32" if placement.runner.platform == "tpu" else "float64"
    if max_period is None and placement.location is not None and not overwrite:
        max_period = former_max_period(placement.location)
    job = Job.read(
        model,
        axes,
        tuning,
        compute=compute,
        transient=transient,
        steps=steps,
        adaptive=adaptive,
        max_steps=max_steps,
        max_period=max_period,
        dtype=dtype,
        samples=samples,
        starts=starts,
        max_attractors=max_attractors,
        sweep=sweep,
        seed=seed,
        modes=modes,
    )
    return placement.run(job)


def job_for(model: Model, axes: Any, **options: Any) -> Job:
    """The job that `scan` would run with these arguments, in float64 unless they say otherwise."""
    given = {**(scan.__kwdefaults__ or {}), "dtype": "float64", **options}
    settings = {field.name: given[field.name] for field in dataclasses.fields(Settings)}
    return Job.read(model, axes, given["tuning"], **settings)
