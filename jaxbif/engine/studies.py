"""Scans with a purpose of their own: orbit diagrams, basins, and an exponent's convergence."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxbif.backends.devices import host_device
from jaxbif.concrete import needs_concrete_values
from jaxbif.engine.scan import scan
from jaxbif.models.model import Model, definition_of
from jaxbif.quantities.pure import read_counts


@needs_concrete_values("use `jax.vmap` of `jb.orbit`")
def orbit_diagram(model: Model, name: str, values: ArrayLike, **options: Any) -> xr.Dataset:
    """Sample the attractor, and find its exponent and regime, at each value of one parameter.

    Args:
        model: The map, with the values of its other parameters and its start.
        name: The parameter to vary.
        values: The values to give it.
        **options: Arguments of `scan`. `samples` sets how many states are kept, and `sweep="up"`
            or `"down"` follows the attractor from one value to the next.

    Returns:
        An atlas whose variable `samples` has the dimensions (`name`, sample, state).
        `jb.plot.orbit_diagram` draws it.

    >>> diagram = jb.orbit_diagram(jb.models.logistic, "r", [2.5], samples=2)
    >>> diagram.samples.values.round(12).ravel().tolist()
    [0.6, 0.6]
    """
    return scan(model, {name: values}, **{"compute": ("regime", "samples"), **options})


@needs_concrete_values("use `jax.vmap` of `jb.orbit` or `jb.regime` over the starts")
def basins(model: Model, axes: Mapping[str, ArrayLike], **options: Any) -> xr.Dataset:
    """Find which attractor each start in a grid reaches.

    Args:
        model: The map, with the values of its parameters.
        axes: The names of one to four states, each with the values at which orbits start.
        **options: Arguments of `scan`, such as `max_attractors`.

    Returns:
        An atlas whose variable `basin` holds the number of each start's attractor, or a negative
        code if it escapes, stays on a set that repels or is undecided. The variables
        `attractor_regime`, `attractor_period`, `attractor_mle`, `attractor_state` and
        `basin_fraction` describe the attractors, along the dimension `attractor`.
        `basin_entropy` and `boundary_basin_entropy` say how finely the basins are mixed, in boxes
        of 5 starts a side.

    >>> wells = jb.Model(lambda x: x + 0.5 * (x - x**3), start=0.5)
    >>> jb.basins(wells, {"x": [-0.3, 0.2, 0.4, 1.2]}).basin_fraction.values.tolist()
    [0.75, 0.25]
    """
    return scan(model, axes, **{"compute": "basins", **options})


# The standard error compares 16 parts of the orbit, and each needs two steps.
_FEWEST_STEPS = 32
# This gives a smooth curve, and all the runs together take only 6 times as long as the longest.
_POINTS_PER_DOUBLING = 4
_VARIABLES = ["lyapunov_spectrum", "lyapunov_spectrum_error"]


@needs_concrete_values("use `jb.lyapunov_spectrum`")
def convergence(
    model: Model,
    steps: int = 100_000,
    transient: int = 1000,
    *,
    modes: int | None = None,
    dtype: DTypeLike = "float64",
    seed: int = 0,
) -> xr.Dataset:
    """Return the Lyapunov exponents of the model's orbit over ever more steps, with their errors.

    Args:
        model: The map, with its parameters and start.
        steps: The most iterations to average over.
        transient: The number of iterations to discard first.
        modes: How many of the largest exponents to give; all by default.
        dtype: "float64" or "float32".
        seed: The seed of the model's noise, if it has any.

    Returns:
        `lyapunov_spectrum` and `lyapunov_spectrum_error` along `step` and `mode`. The values at a
        step are those of a scan with that many `steps` and `adaptive=False`. They are NaN from
        where the orbit has failed.

    >>> running = jb.convergence(jb.models.logistic.with_params(r=4), steps=10_000)
    >>> print(f"{running.lyapunov_spectrum[-1, 0]:.3f} at step {running.step[-1]:d}")
    0.693 at step 10000
    """
    transient, steps = read_counts(transient, steps)
    halvings = np.arange(0, np.log2(max(steps / _FEWEST_STEPS, 1)) + 1e-9, 1 / _POINTS_PER_DOUBLING)
    lengths = np.unique(np.round(steps / 2**halvings).astype(int))
    name = definition_of(model).rule.state_names[0]
    run = functools.partial(
        scan,
        model,
        {name: [model.start[0]]},
        compute="spectrum",
        adaptive=False,
        transient=transient,
        modes=modes,
        dtype=dtype,
        seed=seed,
        devices=host_device(),
        progress=False,
    )
    runs = [run(steps=length) for length in lengths]
    stacked = xr.concat([each[_VARIABLES].squeeze(name, drop=True) for each in runs], "step")
    stacked.attrs = {
        key: runs[-1].attrs[key] for key in ("model", "parameters", "transient", "dtype")
    }
    return stacked.assign_coords(step=lengths)
