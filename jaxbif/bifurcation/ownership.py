"""Which bifurcations belong in a picture: those of the fixed point or the orbit that it shows."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.bifurcation.results import Bifurcation, Curves
from jaxbif.errors import InvalidValueError
from jaxbif.models.definition import shortest_difference
from jaxbif.models.model import Model

# The cells on each side of a bifurcation that are compared with it.
_NEARBY_CELLS = 2
# A state may lie outside the range of a fixed point's values in those cells by this many times the
# range. Beside a fold the point moves as a square root, so the cells see only a part of its way.
_RANGE_MARGIN, _RANGE_MARGIN_AT_FOLD = 0.25, 3.0
# On curves of these kinds a fixed point meets no other, so each belongs to only one.
_UNSHARED = ("flip", "neimark_sacker")
# Where two fixed points cross they look alike for up to this many cells.
_CROSSING_CELLS = 3 * _NEARBY_CELLS
# A state that is computed twice agrees to no more than this share of its size.
_LEAST_ERROR = 1e-7
# An orbit takes part in a bifurcation if it comes this near, as a share of the diagram's height.
_NEAR = 0.15


def _moduli(atlas: xr.Dataset) -> np.ndarray:
    """Return the modulus of each state of an atlas that is an angle, and 0 for the others."""
    angles = json.loads(atlas.attrs.get("angles", "{}"))
    return np.array([angles.get(name, 0.0) for name in atlas["state"].values.tolist()])


def curves_by_fixed_point(found: Curves, atlas: xr.Dataset) -> dict[str, Curves]:
    """Sort bifurcation curves by the equilibrium of a stability atlas that bifurcates on them.

    A point of a curve belongs to the equilibria that have its state in the cells around it.

    Args:
        found: The result of `jb.bifurcation_curves`.
        atlas: A scan of "stability" over the same two parameters.

    Returns:
        For the name of each equilibrium in the atlas, a result like `found` that holds only its
        parts of the curves, and the special points on them.

    >>> found = jb.bifurcation_curves(jb.models.gompertz, {"c": (2, 4), "r": (1, 2.5)})
    >>> axes = {"c": np.linspace(2, 4, 30), "r": np.linspace(1, 2.5, 30)}
    >>> atlas = jb.scan(jb.models.gompertz, axes, compute="stability")
    >>> own = jb.curves_by_fixed_point(found, atlas)["coexistence"]
    >>> [curve.attrs["kind"] for curve in own.curves]
    ['neimark_sacker']
    """
    axes = list(found.window)
    dims = (*axes, "equilibrium", "state")
    if "fixed_point" not in atlas or set(atlas["fixed_point"].dims) != set(dims):
        raise InvalidValueError(
            f"Give an atlas with compute='stability' whose axes are {axes[0]} and {axes[1]}."
        )
    grid = FixedPointGrid(atlas, axes)
    kept = list(map(grid.along, found.curves))
    return {
        name: _curve_parts(found, [each[at] for each in kept]) for at, name in enumerate(grid.names)
    }


class FixedPointGrid:
    """The fixed points of a stability atlas, with which a state is compared to tell whose it is."""

    def __init__(self, atlas: xr.Dataset, axes: Sequence[str]) -> None:
        atlas = atlas[["fixed_point"]].sortby(list(axes))
        self.names: list[str] = atlas["equilibrium"].values.tolist()
        self.axes = {name: atlas[name].values for name in axes}
        self.states = atlas["fixed_point"].transpose(*axes, "equilibrium", "state").values
        self.moduli = _moduli(atlas)
        # The share of a state's size within which the atlas knows it.
        self.precision = max(_LEAST_ERROR, float(np.finfo(self.states.dtype).eps) ** 0.5)

    def along(self, curve: xr.Dataset) -> list[np.ndarray]:
        """Return, for each fixed point, at which points of a curve it bifurcates."""
        cells = self._cells(curve)
        matches = [
            self._spans(self._gaps(_around(cell), state), state, curve.attrs["kind"])
            for cell, state in zip(cells, curve["orbit"].values[:, 0], strict=True)
        ]
        nearest = _nearest_inside(cells, self.states.shape[:2])
        return _without_short_matches(np.take(matches, nearest, axis=0).T, cells)

    def on_curve(self, curve: xr.Dataset, meeting: int) -> list[int]:
        """Return the fixed points that bifurcate on a curve, at each point of which so many meet.

        They are those with the longest stretches, and any that take their place for a long way.
        """
        masks, cells = np.array(self.along(curve)), self._cells(curve)

        def length(mask: np.ndarray) -> int:
            return int(np.abs(np.diff(cells, axis=0))[mask[1:] & mask[:-1]].max(axis=1).sum())

        found: list[int] = []
        for each in sorted(np.flatnonzero(masks.any(axis=1)), key=lambda at: -length(masks[at])):
            is_vacant = masks[found].sum(axis=0) < meeting
            if len(found) < meeting or length(masks[each] & is_vacant) > _CROSSING_CELLS:
                found.append(int(each))
        return found

    def at(self, params: Mapping[str, float], state: np.ndarray, kind: str) -> list[int]:
        """Return the fixed points that may have a bifurcation of this kind here, nearest first."""
        cell = [int(np.searchsorted(x, params[name])) for name, x in self.axes.items()]
        # The point may lie on a cell, which then is on neither side.
        around = tuple(slice(each.start, each.stop + 1) for each in _around(cell))
        spans = self._spans(self._gaps(around, state), state, kind)
        # Only the cells on both sides count, and just one if the point is on it.
        beside = (
            slice(at if params[name] in values else max(at - 1, 0), at + 1)
            for at, (name, values) in zip(cell, self.axes.items(), strict=True)
        )
        gaps = self._gaps(tuple(beside), state)
        known = np.isfinite(gaps)
        with np.errstate(invalid="ignore"):
            distances = np.abs(np.where(known, gaps, 0).sum(axis=0) / known.sum(axis=0)).max(axis=1)
        return [int(each) for each in np.argsort(distances, kind="stable") if spans[each]]

    def _cells(self, curve: xr.Dataset) -> np.ndarray:
        return np.column_stack([np.searchsorted(x, curve[k].values) for k, x in self.axes.items()])

    def _gaps(self, cells: tuple[slice, ...], state: np.ndarray) -> np.ndarray:
        """Return each fixed point less the state, of shape (cells, fixed points, states)."""
        points = self.states[cells].reshape(-1, *self.states.shape[-2:])
        return np.asarray(shortest_difference(points, state, self.moduli))

    def _spans(self, gaps: np.ndarray, state: np.ndarray, kind: str) -> np.ndarray:
        """Return whether the state is within the range of each fixed point's values."""
        low, high = np.fmin.reduce(gaps), np.fmax.reduce(gaps)
        margin = _RANGE_MARGIN if kind in _UNSHARED else _RANGE_MARGIN_AT_FOLD
        room = margin * (high - low) + self.precision * np.abs(state).max() + 1e-12
        return np.all((low <= room) & (-room <= high), axis=1)


def _around(cell: Iterable[int]) -> tuple[slice, ...]:
    return tuple(slice(max(i - _NEARBY_CELLS, 0), i + _NEARBY_CELLS) for i in cell)


def _nearest_inside(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return, for each point of a curve, the index of the nearest point that lies on the atlas."""
    every, kept = np.arange(len(cells)), np.flatnonzero(((cells > 0) & (cells < shape)).all(axis=1))
    return kept[np.abs(every[:, None] - kept).argmin(axis=1)] if len(kept) else every


def _without_short_matches(matches: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
    """Drop each short stretch of a curve that lies within a longer one of another fixed point.

    `matches` has a row for each fixed point, which says at which points of the curve it matches.
    """
    runs = [(owner, run) for owner, row in enumerate(matches) for run in _true_stretches(row)]
    for owner, run in runs:
        is_short = np.ptp(cells[run], axis=0).max() <= _CROSSING_CELLS
        if is_short and any(
            x != run and x.start <= run.start and run.stop <= x.stop for _, x in runs
        ):
            matches[owner, run] = False
    return list(matches)


def _true_stretches(mask: np.ndarray) -> list[slice]:
    """Return a slice for each stretch of consecutive True values."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(itertools.starmap(slice, zip(changes[::2], changes[1::2], strict=True)))


def _curve_parts(found: Curves, masks: Sequence[np.ndarray]) -> Curves:
    """Return the stretches of each curve that its mask keeps, and the special points on them."""
    curves = [
        curve.isel(point=run)
        for curve, mask in zip(found.curves, masks, strict=True)
        for run in _true_stretches(mask)
        if run.stop - run.start > 1
    ]

    def passes(curve: xr.Dataset, params: dict[str, float]) -> bool:
        misses = [np.abs(curve[k].values - params[k]) / np.ptp(x) for k, x in found.window.items()]
        return bool(np.max(misses, axis=0).min() < 1e-5)

    points = [
        point
        for point in found.points
        if any(x.attrs["kind"] in point.curves and passes(x, dict(point.params)) for x in curves)
    ]
    return dataclasses.replace(found, curves=curves, points=points)


def attracting(found: Curves) -> Curves:
    """Return the stretches of the curves on which an attractor bifurcates."""
    return _curve_parts(found, [curve["attracting"].values for curve in found.curves])


def bifurcations_on_orbit(
    model: Model, bifurcations: Iterable[Bifurcation], diagram: xr.Dataset
) -> list[Bifurcation]:
    """Return the bifurcations whose cycle an orbit diagram shows just before them or just after."""

    def is_reached(each: Bifurcation) -> bool:
        samples = diagram["samples"].transpose(each.parameter, ..., "sample", "state").values
        samples = samples.reshape(len(samples), -1, samples.shape[-1])
        heights = np.fmax.reduce(samples, (0, 1)) - np.fmin.reduce(samples, (0, 1))
        # A state that stays at 0 has no height.
        heights = np.fmax(heights, 1e-3 * np.abs(model.start) + 1e-12)
        cell = np.searchsorted(diagram[each.parameter].values, each.value)
        around = samples[max(cell - _NEARBY_CELLS, 0) : cell + _NEARBY_CELLS, :, None]
        gaps = shortest_difference(around, each.orbit, _moduli(diagram))
        distances = (np.abs(gaps) / heights).max(axis=-1)
        # Both ways, or the points of a cycle that lies along the orbit would pass for it.
        farthest = np.maximum(distances.min(axis=2).max(axis=1), distances.min(axis=1).max(axis=1))
        return bool((farthest < _NEAR).any())

    return [each for each in bifurcations if each.attracting and is_reached(each)]
