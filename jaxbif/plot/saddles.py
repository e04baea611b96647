"""The stable and unstable manifolds of a saddle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxbif.bifurcation.families.arguments import read_range
from jaxbif.concrete import INSTEAD_OF_PLOT, needs_concrete_values
from jaxbif.errors import InvalidTypeError, unknown_name
from jaxbif.invariant_manifolds.tangle import Manifolds
from jaxbif.models.definition import Interval, shortest_difference
from jaxbif.plot import style
from jaxbif.plot.keys import add_key

_COLOURS = {"stable": style.BLUE, "unstable": style.VERMILION}
# The picture shows a branch as far as this from the saddle, in units of the states' sizes. It shows
# the whole of an unstable branch that stays within the second number, and of any with these ends.
_NEAR, _BOUNDED = 1.0, 10.0
_FINITE = ("converged", "closed")
_MARGIN = 0.06
# A saddle within this share of a turn from the ends of an angle's range is drawn in the middle.
_AT_THE_END = 0.1
# Of more intersections than this, the dots shrink, so that they do not hide the curves.
_FEW = 40


@needs_concrete_values(INSTEAD_OF_PLOT)
def manifolds(
    result: Manifolds,
    *,
    window: Mapping[str, Sequence[float]] | None = None,
    intersections: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the stable manifold in blue and the unstable one in red, and mark the saddle.

    Args:
        result: The result of `jb.manifolds`.
        window: For either state, the `(low, high)` to show. By default far excursions are cut off.
        intersections: Whether to mark the points where the two manifolds cross.
        ax: The axes to draw on. If they hold a picture already, such as basins, they keep its
            limits. By default a new figure is made.

    Returns:
        The axes.

    >>> ax = jb.plot.manifolds(jb.manifolds(jb.models.henon, "plus"))
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['stable manifold', 'unstable manifold', 'intersections', 'saddle']
    """
    if not isinstance(result, Manifolds):
        raise InvalidTypeError(f"Expected the result of `jb.manifolds`, not {result!r:.60}.")
    if not isinstance(window, Mapping | None):
        raise InvalidTypeError(f"window must map states to (low, high), not be {window!r:.60}.")
    names, limits = list(result.state_names), _limits(result)
    is_overlay = ax is not None and ax.has_data()
    if ax is not None and is_overlay:
        if ax.get_xlabel() in (names[1], style.as_symbol(names[1], names)):
            names.reverse()
        limits = dict(zip(names, (ax.get_xlim(), ax.get_ylim()), strict=True))
    for name, bounds in (window or {}).items():
        if name not in names:
            raise unknown_name("state", name, names)
        limits[name] = read_range(name, bounds)
    ax = style.new_axes(ax, (7.2, 4.8))
    copies = _copies(result, names, limits)
    for kind, colour in _COLOURS.items():
        for index, branch in enumerate(getattr(result, kind)):
            line = _repeated(_broken_at_wraps(branch, names, result.angles), copies)
            label = None if index else f"{kind} manifold"
            ax.plot(*line.T, color=colour, linewidth=0.8, label=label)
    if intersections and (count := result.intersections.sizes["point"]):
        dots = _repeated(_rows(result.intersections, names), copies)
        size = float(np.clip(3.5 * np.sqrt(_FEW / count), 1.2, 3.5))
        marks: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "label": "intersections"}
        ax.plot(*dots.T, "o", color=style.BLACK, **marks)
    orbit = result.orbit[:, [result.state_names.index(name) for name in names]]
    marks = {"markerfacecolor": "white", "markeredgecolor": style.BLACK, "label": "saddle"}
    ax.plot(*_repeated(orbit, copies).T, "D", markersize=5, **marks)
    ax.set(xlim=limits[names[0]], ylim=limits[names[1]])
    if not is_overlay:
        ax.set(xlabel=style.as_symbol(names[0], names), ylabel=style.as_symbol(names[1], names))
    if not is_overlay or ax.get_legend() is None:
        handles, labels = ax.get_legend_handles_labels()
        add_key(ax, dict(zip(labels, handles, strict=True)))
    return ax


def _rows(points: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    return np.stack([points[name].values for name in names], axis=1)


def _limits(result: Manifolds) -> dict[str, Interval]:
    """Return what to show: a whole turn of an angle, or else the saddle's surroundings."""
    names, shown = result.state_names, [result.orbit]
    is_plain = np.array([name not in result.angles for name in names])
    for branch in (*result.unstable, *result.stable):
        rows = _rows(branch, names)
        distances = np.abs((rows - rows[0]) / result.sizes * is_plain).max(axis=1)
        is_whole = branch.attrs["kind"] == "unstable" and distances.max() <= _BOUNDED
        is_whole |= branch.attrs["end"] in _FINITE
        shown.append(rows if is_whole else rows[distances <= _NEAR])
    low, high = np.vstack(shown).min(axis=0), np.vstack(shown).max(axis=0)
    margins = _MARGIN * np.where(high > low, high - low, result.sizes)
    ranges = zip(low - margins, high + margins, strict=True)
    limits = dict(zip(names, ranges, strict=True))
    for name, (first, last) in result.angles.items():
        shares = (result.orbit[:, names.index(name)] - first) / (last - first)
        # The ends of the range would cut the tangle in pieces just where it is densest.
        is_cut = _clearance(shares) < min(_AT_THE_END, _clearance((shares + 0.5) % 1))
        shift = (last - first) / 2 * is_cut
        limits[name] = (first - shift, last - shift)
    return limits


def _clearance(shares: np.ndarray) -> float:
    """Return the least distance of these shares of a turn from its ends."""
    return float(np.minimum(shares, 1 - shares).min())


def _broken_at_wraps(
    branch: xr.Dataset, names: list[str], angles: Mapping[str, Interval]
) -> np.ndarray:
    """Return the points of a line that runs off one edge where an angle wraps, and in again."""
    rows = _rows(branch, names)
    moduli = np.array([np.ptp(angles.get(name, (0, 0))) for name in names])
    steps = shortest_difference(rows[1:], rows[:-1], moduli)
    at = np.flatnonzero((np.abs(steps) < np.abs(np.diff(rows, axis=0))).any(axis=1))
    bridges = [rows[at] + steps[at], np.full((len(at), 2), np.nan), rows[at + 1] - steps[at]]
    return np.insert(rows, np.repeat(at + 1, 3), np.stack(bridges, axis=1).reshape(-1, 2), axis=0)


def _copies(result: Manifolds, names: list[str], limits: Mapping[str, Interval]) -> np.ndarray:
    """Return the shifts by whole turns that fill the limits."""
    shifts = []
    for name in names:
        if name not in result.angles:
            shifts.append(np.zeros(1))
            continue
        origin, modulus = result.angles[name][0], np.ptp(result.angles[name])
        low, high = (np.sort(limits[name]) - origin) / modulus
        shifts.append(modulus * np.arange(np.floor(low), np.floor(high) + 1))
    return np.stack(np.meshgrid(*shifts), axis=-1).reshape(-1, 2)


def _repeated(rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return a copy of the points for each shift, with NaN between so that no line joins them."""
    if len(shifts) == 1:
        return rows + shifts[0]  # type: ignore[no-any-return]
    return (np.vstack([rows, [np.nan, np.nan]]) + shifts[:, None]).reshape(-1, 2)
