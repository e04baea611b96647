"""Scans with a purpose of their own: orbit diagrams and basins."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxbif.engine.scan import scan
from jaxbif.models.model import Model


def orbit_diagram(model: Model, name: str, values: Any, **options: Any) -> xr.Dataset:
    """States on the attractor, with its exponent and regime, at each value of one parameter.

    The variable `samples` has the dimensions (`name`, sample, state). `options` are those of
    `scan`: `samples` sets how many states are kept, and `sweep="up"` or `"down"` follows the
    attractor from one value to the next.

    >>> diagram = jb.orbit_diagram(jb.models.logistic, "r", [2.5], samples=2)
    >>> diagram.samples.values.round(12).ravel().tolist()
    [0.6, 0.6]
    """
    return scan(model, {name: values}, **{"compute": ("regime", "samples"), **options})


def basins(model: Model, axes: Mapping[str, Any], **options: Any) -> xr.Dataset:
    """A grid of starts, each labelled in `basin` with the number of the attractor that it reaches.

    Along the dimension `attractor` lies a table: `attractor_regime`, `attractor_period`,
    `attractor_mle`, `attractor_state` and `basin_fraction`. `options` are those of `scan`.

    >>> wells = jb.Model(lambda x: x + 0.5 * (x - x**3), start=0.5)
    >>> jb.basins(wells, {"x": [-0.3, 0.2, 0.4, 1.2]}).basin_fraction.values.tolist()
    [0.75, 0.25]
    """
    return scan(model, axes, **{"compute": "basins", **options})
