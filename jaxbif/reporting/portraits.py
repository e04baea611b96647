"""Choosing a typical place for each regime of an atlas, and following the orbit there."""

import dataclasses
import string
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import ndimage

from jaxbif.backends.host import over_rows
from jaxbif.kernels.kernel import Cell
from jaxbif.kernels.labels import Regime
from jaxbif.kernels.pure import orbit_of
from jaxbif.models.definition import Definition
from jaxbif.models.model import Model, definition_of

FAILURES = ("diverged", "undefined", "infeasible")
_MOST_PERIODS = 3
_FIRST_STEPS = 300
# Beyond this many times the size of the start, an escaping orbit would hide how it began.
_FAR = 1e3


class Place(NamedTuple):
    """A cell of the atlas. Its `letter` marks it there."""

    letter: str
    params: dict[str, float]


def typical_places(atlas: xr.Dataset) -> list[Place]:
    """For each regime, and each of the commonest periods, the cell farthest from any other."""
    lettered = zip(string.ascii_uppercase, _regions(atlas), strict=False)
    return [Place(letter, deepest(atlas["regime"], cells)) for letter, cells in lettered]


def deepest(grid: xr.DataArray, cells: np.ndarray) -> dict[str, float]:
    """The place among `cells` that is farthest from the rest of the grid, and from its edge."""
    depth = ndimage.distance_transform_edt(np.pad(cells, 1))[(slice(1, -1),) * cells.ndim]
    index = np.unravel_index(depth.argmax(), cells.shape)
    return {str(k): float(grid[k].values[i]) for k, i in zip(grid.dims, index, strict=True)}


def _regions(atlas: xr.Dataset) -> Iterator[np.ndarray]:
    regime, period = atlas["regime"].values, atlas["period"].values
    for code in np.unique(regime):
        cells = regime == code
        if code != Regime.PERIODIC:
            yield cells
            continue
        periods, counts = np.unique(period[cells], return_counts=True)
        for each in sorted(periods[np.argsort(-counts, kind="stable")[:_MOST_PERIODS]]):
            yield cells & (period == each)


@dataclasses.dataclass(frozen=True)
class _FirstSteps:
    definition: Definition

    def states(self, start: jax.Array, params: jax.Array) -> jax.Array:
        cell = Cell(tuple(params), tuple(start))
        return orbit_of(self.definition, cell, 0, _FIRST_STEPS, np.uint32(0)).value  # type: ignore[no-any-return]


def first_steps(model: Model, is_failing: bool) -> np.ndarray:
    """The start and the states after it. A failing orbit ends with its first state that is out."""
    start, params = np.array([model.start], float), np.array(list(model.params.values()), float)
    states = np.vstack([start, *over_rows(_FirstSteps(definition_of(model)).states, start, params)])
    if is_failing:
        low, high = np.transpose(definition_of(model).domain)
        is_far = np.abs(states) > _FAR * (1 + np.abs(model.start).max())
        out = np.flatnonzero(((states < low) | (states > high) | is_far).any(axis=1))
        states = states[: out[0] + 1] if out.size else states
    # Matplotlib cannot scale an axis to the largest floats.
    return states[np.logical_and.accumulate((np.abs(states) < 1e150).all(axis=1))]
