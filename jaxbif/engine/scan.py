"""`jb.scan`: check the request, choose where it runs and where it goes, and run it."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxbif.concrete import INSTEAD_OF_SCAN, needs_concrete_values
from jaxbif.engine.grid import Axes
from jaxbif.engine.job import Job
from jaxbif.engine.options import DEFAULTS, settings_among
from jaxbif.engine.placement import Placement
from jaxbif.engine.runs import former_max_period
from jaxbif.engine.settings import default_dtype
from jaxbif.models.model import Model
from jaxbif.models.state_functions import Formulas
from jaxbif.quantities.observers import Observer

if TYPE_CHECKING:
    from distributed import Client


@needs_concrete_values(INSTEAD_OF_SCAN)
def scan(
    model: Model,
    axes: Axes,
    *,
    compute: str | Observer | Sequence[str | Observer] | None = None,
    transient: int = DEFAULTS["transient"],
    steps: int = DEFAULTS["steps"],
    adaptive: bool = DEFAULTS["adaptive"],
    max_steps: int | None = None,
    max_period: int | None = None,
    dtype: DTypeLike | None = None,
    samples: int = DEFAULTS["samples"],
    starts: ArrayLike | None = None,
    track: bool = DEFAULTS["track"],
    max_attractors: int | None = None,
    sweep: str | tuple[str, str] | Mapping[str, str] | None = None,
    seed: int = DEFAULTS["seed"],
    modes: int | None = None,
    events: Formulas | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    shard: str | tuple[int, int] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
    client: "Client | None" = None,
    devices: str | int | jax.Device | Sequence[jax.Device | int] | None = None,
    tuning: str | os.PathLike[str] | Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Iterate a map in every cell of a grid, and return the results as an atlas.

    Args:
        model: The map. It supplies the parameters and the start that are not scanned.
        axes: One to four names, each with its values in any spacing or order. A parameter's name
            scans that parameter, a state's name scans its start, and "seed" scans the seed of the
            noise. An axis of any other name is a table, which is a mapping or a data frame with a
            column for each of several such names.
        compute: Any of "stability", "mle", "regime", "spectrum", "sali", "rotation",
            "statistics", "samples" and "basins", and any `Observer` of your own. The default is
            "stability" and "regime". It is only "regime" under noise, under forcing with no period,
            and for a lattice. With `events`, it may be empty.
        transient: The number of iterations to discard.
        steps: The number of iterations to average over.
        adaptive: Whether to finish a cell as soon as it is shown to be on a cycle, and give the
            undecided ones more iterations. If False, each cell gets exactly `transient + steps`
            iterations and its plain finite-time exponent.
        max_steps: The most iterations for an undecided cell; about 130,000 by default.
        max_period: The longest cycle to look for; 4096 by default.
        dtype: "float64" or "float32". The default is float64, but float32 on a TPU.
        samples: How many states "samples" keeps in each cell.
        starts: Points, or a number of them to take from the model's box. Each cell then also
            gets the attractors that they reach.
        track: Whether each of those attractors keeps one slot from cell to cell. Otherwise every
            cell lists its own by their shares.
        max_attractors: The most attractors to tell apart; by default 8 with `starts` and 32 for
            "basins".
        sweep: An axis and a direction, as in "h:up" or "h:down". Along that axis, each cell
            starts where the orbit of the last one ended.
        seed: The seed of the model's noise. Unless it is an axis, all cells get the same draws.
        modes: How many of the largest exponents "spectrum" gives; all by default.
        events: Conditions by name, each a formula such as "y < 1e-6" or a function of the state.
            `first_NAME` is the first step at which one holds, and `rate_NAME` is how often it sets
            in after the transient. docs/events.md has the details.
        store: A path or fsspec URL for a Zarr store. Tiles are written as they finish, the
            same call resumes it, and the result is read lazily.
        overwrite: Whether to replace an atlas that is already at `store`.
        shard: `(i, n)` or "i/n", to compute only one of n shares of the store's tiles.
        tile: The most cells in a tile, which is the unit of work and a store's chunk.
        storage_options: The options with which fsspec opens `store`, such as credentials.
        client: A `dask.distributed.Client` whose workers do the computing.
        devices: JAX devices or their indices, a number of them, or a platform. The default is
            all, but the CPU for a lattice's scan that is too small to gain from a GPU.
        tuning: The file that `jaxbif bench` wrote, or a dict with `batch`, `unroll` or `layout`.
            docs/gpu.md describes the layouts.
        progress: Whether to show a progress bar. By default, work longer than two seconds has one.

    Returns:
        A dataset over the axes. docs/dataset.md lists its variables and labels.

    >>> atlas = jb.scan(jb.models.logistic, {"r": [2.8, 3.2, 3.5, 3.835]})
    >>> atlas.period.values.tolist()
    [1, 2, 4, 3]
    >>> atlas = jb.scan(jb.models.logistic, {"r": [0.5, 2.0]}, events={"extinct": "x < 1e-6"})
    >>> atlas.first_extinct.values.tolist()
    [18.0, nan]
    """
    settings = settings_among(locals())
    placement = Placement.read(
        store, overwrite, shard, tile, storage_options, client, devices, progress
    )
    if dtype is None:
        settings["dtype"] = default_dtype(placement.runner.platform)
    if max_period is None and placement.location is not None and not overwrite:
        settings["max_period"] = former_max_period(placement.location)
    return placement.run(Job.read(model, axes, tuning, **settings))


def job_for(model: Model, axes: Axes, **arguments: object) -> Job:
    """Return the job that `scan` would run with these arguments, in float64 by default."""
    return Job.read(model, axes, arguments.get("tuning"), **settings_among(arguments))
