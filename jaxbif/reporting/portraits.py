"""Choosing a typical place for each regime of an atlas, and following the orbit there."""

import dataclasses
import itertools
import math
import string
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import ndimage

from jaxbif.backends.host import over_rows
from jaxbif.dynamics.kernel import Cell
from jaxbif.dynamics.labels import Regime
from jaxbif.models.definition import Definition
from jaxbif.models.model import Model, definition_of
from jaxbif.quantities.pure import orbit_of

_MOST_PERIODS = 3
# Round values are tried with up to this many more digits than the window's width has, and this
# many of each length. They must keep this share of the greatest distance from other regions.
_MOST_DIGITS, _TRIES, _LEAST_DEPTH = 5, 2, 0.4
_FIRST_STEPS = 300
# Beyond this many times the size of the start, an escaping orbit would hide how it began.
_FAR = 1e3
# Matplotlib cannot scale an axis to the largest floats.
_LARGEST_DRAWN = 1e150


class MarkedPoint(NamedTuple):
    """A parameter point. Its `letter` marks it on the atlas."""

    letter: str
    params: dict[str, float]


def typical_places(
    atlas: xr.Dataset, scan_at: Callable[[dict[str, float]], xr.Dataset]
) -> list[MarkedPoint]:
    """Return round values deep inside the region of each regime, and of the commonest periods.

    A periodic window may lie between two cells, so each point is checked with `scan_at`. If no
    round point has the region's label, the cell deepest inside the region is taken.
    """
    places = []
    for letter, cells in zip(string.ascii_uppercase, _regions(atlas), strict=False):
        cell = deepest(atlas["regime"], cells)
        wanted = _labels(atlas.sel(cell))
        alike = (x for x in _round_places(atlas["regime"], cells) if _labels(scan_at(x)) == wanted)
        places.append(MarkedPoint(letter, next(alike, cell)))
    return places


def _labels(cell: xr.Dataset) -> tuple[int, int]:
    return cell["regime"].item(), cell["period"].item()


def _depths(cells: np.ndarray) -> np.ndarray:
    """Return how far each of `cells` is from the rest of the grid, and from its edge."""
    return ndimage.distance_transform_edt(np.pad(cells, 1))[(slice(1, -1),) * cells.ndim]  # type: ignore[no-any-return]


def deepest(grid: xr.DataArray, cells: np.ndarray) -> dict[str, float]:
    index = np.unravel_index(_depths(cells).argmax(), cells.shape)
    return {str(k): float(grid[k].values[i]) for k, i in zip(grid.dims, index, strict=True)}


def _round_places(grid: xr.DataArray, cells: np.ndarray) -> Iterator[dict[str, float]]:
    """Yield points of the region: those with the fewest digits first, and of these the deepest."""
    depths, axes = _depths(cells), [grid[name].values for name in grid.dims]
    tried = set()
    for digits in range(1, _MOST_DIGITS + 1):
        # For each axis, the cells that hold a round value, and that value.
        choices = []
        for values in axes:
            width = np.ptp(values)
            rounded = np.round(values, digits - math.ceil(math.log10(width)))
            holds = np.abs(rounded - values) <= width / (len(values) - 1) / 2
            holds &= (values.min() <= rounded) & (rounded <= values.max())
            choices.append((np.flatnonzero(holds), rounded[holds] + 0.0))
        there = depths[np.ix_(*(positions for positions, _ in choices))]
        for flat in itertools.islice(np.argsort(-there, axis=None, kind="stable"), _TRIES):
            index = np.unravel_index(flat, there.shape)
            point = tuple(float(x[i]) for (_, x), i in zip(choices, index, strict=True))
            if there[index] >= _LEAST_DEPTH * depths.max() and point not in tried:
                tried.add(point)
                yield dict(zip(map(str, grid.dims), point, strict=True))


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
    """Return the start and the states after it. A failing orbit ends where it first fails."""
    start, params = np.array([model.start], float), np.array(list(model.params.values()), float)
    states = np.vstack([start, *over_rows(_FirstSteps(definition_of(model)).states, start, params)])
    if is_failing:
        low, high = np.transpose(definition_of(model).domain)
        is_far = np.abs(states) > _FAR * (1 + np.abs(model.start).max())
        out = np.flatnonzero(((states < low) | (states > high) | is_far).any(axis=1))
        states = states[: out[0] + 1] if out.size else states
    return states[np.logical_and.accumulate((np.abs(states) < _LARGEST_DRAWN).all(axis=1))]
