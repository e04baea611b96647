"""The figures of a report. None is known to pyplot, so a caller's own are left alone."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from jaxbif import plot
from jaxbif.bifurcation.cycles import FixedPoint
from jaxbif.bifurcation.results import Bifurcation, Branches, Curves
from jaxbif.dynamics.labels import Stability
from jaxbif.plot import keys, sizes, style
from jaxbif.plot.bifurcations import RIM, label_with
from jaxbif.reporting.portraits import MarkedPoint

MOST_STATES = 4
# The widths in inches of a figure across the printed page, and of one of two or three in a row.
FULL_WIDTH, _HALF_WIDTH, _THIRD_WIDTH = 7.0, 3.4, 2.25
# The inches of a row in a legend.
_LEGEND_ROW = 0.14
_GREY = "#999999"


def _new_figure(width: float, height: float) -> tuple[Figure, Axes]:
    # A figure that `sizes` has prepared grows by the height of a legend below it.
    figure = sizes.new_figure((width, height), Figure())
    figure.set_size_inches(width, height)
    return figure, figure.add_subplot()


def multipliers(points: Sequence[FixedPoint]) -> Figure:
    figure, ax = _new_figure(FULL_WIDTH, max(2.0, 0.6 + _LEGEND_ROW * len(points)))
    plot.multipliers(points, ax=ax)
    return figure


def panel(
    atlas: xr.Dataset,
    variable: str,
    curves: Curves | None,
    places: Sequence[MarkedPoint] = (),
    cycles: Sequence[Curves] = (),
    **which: Any,
) -> Figure:
    """Draw one variable over two parameters under the curves, or as a strip along one."""
    axes = [str(name) for name in atlas[variable].dims if name not in which]
    if len(axes) == 1:
        figure, ax = _new_figure(FULL_WIDTH, 1.6 if variable == "mle" else 1.0)
    elif variable == "period":
        figure, ax = _new_figure(FULL_WIDTH, 5.0)
    else:
        figure, ax = _new_figure(_HALF_WIDTH, 2.2)
    height = figure.get_figheight()
    plot.panel(atlas, variable, ax=ax, **which)
    if curves is not None and (curves.curves or cycles):
        plot.curves(curves, ax=ax, cycles=cycles)
    _move_legends_below(figure, ax, height)
    _letter_places(ax, axes, places)
    return figure


def _letter_places(ax: Axes, names: Sequence[str], places: Sequence[MarkedPoint]) -> None:
    """Mark each place. A letter that would touch another or the frame is moved, with a line."""
    if not places:
        return
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    # A letter's size, as a share of the axes.
    extent = np.array([0.06, 0.06] if len(names) == 2 else [0.025, 0.35])
    offsets = sorted(itertools.product(range(-3, 4), repeat=2), key=np.linalg.norm)  # type: ignore[arg-type]
    cells = np.array([[*(params[name] for name in names), 0.5][:2] for _, params in places])
    taken = list((cells - low) / (high - low))
    for index, place in enumerate(places):
        others = np.reshape(taken[:index] + taken[index + 1 :], (-1, 2))
        free = (
            spot
            for spot in taken[index] + 1.2 * extent * offsets
            if (np.abs(spot - 0.5) < 0.5 - extent / 2).all()
            and (np.abs(others - spot) > extent).any(axis=1).all()
        )
        spot = next(free, taken[index])
        line = {"arrowstyle": "-", "shrinkA": 0, "shrinkB": 0, "path_effects": RIM}
        ax.annotate(
            place.letter, cells[index], spot, "data", "axes fraction",
            arrowprops=line if (spot != taken[index]).any() else None,
            ha="center", va="center", weight="bold", path_effects=RIM, zorder=5,
        )  # fmt: skip
        taken.append(spot)


def _move_legends_below(figure: Figure, ax: Axes, height: float) -> None:
    """Join the legends into one below the axes, where it neither hides nor narrows them.

    `height` is that of the figure without any legend.
    """
    key: dict[str, Artist] = {}
    legends = [each for each in ax.get_children() if isinstance(each, Legend)]
    for legend in sorted(legends, key=lambda each: each is not ax.get_legend()):
        pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
        key |= {text.get_text(): handle for text, handle in pairs if handle is not None}
        legend.remove()
    figure.set_figheight(height)
    keys.add_key_to_figure(figure, key)


def curves(result: Curves) -> Figure:
    figure, ax = _new_figure(FULL_WIDTH, 3.0)
    plot.curves(result, ax=ax)
    return figure


def branches(result: Branches, state: str) -> Figure:
    figure, ax = _new_figure(_HALF_WIDTH, 1.9)
    height = figure.get_figheight()
    plot.branches(result, state, ax=ax)
    style.hide_rounding(ax)
    _move_legends_below(figure, ax, height)
    return figure


def orbit_diagram(diagram: xr.Dataset, marks: Sequence[Bifurcation]) -> Figure:
    states = diagram["state"].values.tolist()[:MOST_STATES]
    heights = [1.1 if len(states) > 1 else 2.0] * len(states) + [0.7]
    figure = Figure((FULL_WIDTH, 0.5 + 0.6 * bool(marks) + sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    plot.orbit_diagram(diagram, marks, states=states, ax=axes)
    if not np.nanmax(np.abs(diagram["mle"].values), initial=0):
        # As in a map that conserves something. The axis would be as high as a rounding error.
        axes[-1].set_ylim(-1, 1)
    figure.align_ylabels()
    return figure


def portrait(
    title: str,
    names: Sequence[str],
    attractor: np.ndarray | None,
    approach: np.ndarray | None,
    fixed: xr.Dataset | None,
) -> Figure:
    """Draw the attractor, the first steps towards it, and the fixed points that lie in view."""
    figure, ax = _new_figure(_THIRD_WIDTH, 2.0)
    key = {}
    if approach is not None:
        path = _plane(approach)
        [key["first steps"]] = ax.plot(*path, ".-", color=_GREY, linewidth=0.3, markersize=3)
        [key["start"]] = ax.plot(*path[:, :1], "x", color=style.BLACK)
    if attractor is not None:
        plot.phase_portrait(attractor, names, ax=ax)
        key["long run"] = Line2D([], [], color=style.BLUE, marker="o", linestyle="")
    if fixed is not None:
        key |= _mark_fixed_points(ax, fixed)
    label_with(ax, names[0], names[:2][-1], names)
    if len(names) == 1:
        ax.set_ylabel(f"next {ax.get_ylabel()}")
    ax.set_title(style.as_text(title), fontsize="medium", pad=10)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(scilimits=(-3, 4))
    keys.add_key_to_figure(figure, key)
    return figure


def _plane(states: np.ndarray) -> np.ndarray:
    """Return the two coordinates that `plot.phase_portrait` shows."""
    return states.T[:2] if states.shape[1] > 1 else np.hstack([states[:-1], states[1:]]).T


def _mark_fixed_points(ax: Axes, cell: xr.Dataset) -> dict[str, Line2D]:
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    key = {}
    for state, code in zip(cell["fixed_point"].values, cell["stability"].values, strict=True):
        point = np.resize(state, 2)
        if code >= Stability.SINK and ((low <= point) & (point <= high)).all():
            label = Stability(code).name.lower()
            # Open and large, so that an attractor on the point still shows.
            [key[label]] = ax.plot(
                *point,
                {"sink": "o", "saddle": "D", "source": "s"}.get(label, "p"),
                markersize=8,
                markerfacecolor="none",
                markeredgecolor=style.BLACK,
            )
    return key
