"""Pictures of orbits: diagrams along a parameter, phase portraits and time series."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.plot import style
from jaxbif.plot.painting import label_axes
from jaxbif.plot.view import View

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PINK, style.ORANGE)
_MOST_STATES = 3
# More panels than this, one above another, are too low to read.
_MOST_SERIES = 8
# Marks closer than this share of the axis get no label of their own.
_LABEL_SPACING = 0.025


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, size: float) -> None:
    """As one rasterised line without its line, which draws a million points in a moment."""
    ax.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True)


def orbit_diagram(
    diagram: xr.Dataset | Sequence[xr.Dataset],
    bifurcations: Iterable[Any] = (),
    *,
    states: str | Sequence[str] | None = None,
    window: Mapping[str, Any] | None = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """The attractor against a parameter, a panel for each state, over the exponent.

    Args:
        diagram: From `jb.orbit_diagram`. Several, such as an upward and a downward sweep, are
            drawn over each other.
        bifurcations: From `jb.bifurcations`, to be marked.
        states: Which to show; by default the first three.
        window: As in `atlas`.
        ax: Axes for those panels and the exponent's.

    Returns:
        The axes, from the top down.
    """
    diagrams: Any = diagram if isinstance(diagram, list | tuple) else [diagram]
    views = [View(each, window) for each in diagrams]
    first = views[0]
    if any("samples" not in view.atlas or len(view.axes) != 1 for view in views):
        raise InvalidValueError(
            "An orbit diagram needs `samples` along one axis: use jb.orbit_diagram."
        )
    known = first.atlas["state"].values.tolist()
    chosen = (
        known[:_MOST_STATES]
        if states is None
        else [states]
        if isinstance(states, str)
        else list(states)
    )
    for name in chosen:
        if name not in known:
            raise unknown_name("state", name, known)
    axes = _stacked(ax, [2] * len(chosen) + [1] * ("mle" in first.atlas))

    for view, colour in zip(views, _COLOURS * len(views), strict=False):
        for panel, name in zip(axes, chosen, strict=False):
            samples = view.read("samples", state=known.index(name))
            along = np.broadcast_to(view.values[0][:, None], samples.shape)
            size = float(np.clip(500 / len(samples), 0.6, 4))
            _dots(panel, along.ravel(), samples.ravel(), colour, size)
            panel.set_ylabel(style.as_text(name))
        if "mle" in view.atlas:
            axes[-1].plot(view.values[0], view.read("mle"), color=colour, linewidth=0.8)
    if "mle" in first.atlas:
        _frame_exponent(axes[-1], np.concatenate([view.read("mle") for view in views]))
    if len(views) > 1:
        labels = [
            _sweep_of(view.atlas) or f"diagram {index + 1}" for index, view in enumerate(views)
        ]
        handles = [Line2D([], [], color=c, marker="o", ls="") for c in _COLOURS[: len(views)]]
        axes[0].legend(handles, labels, loc="upper left", fontsize="small")
    for panel in axes:
        style.hide_rounding(panel)
    label_axes(axes[-1], first)
    if len(first.values[0]) > 1:
        axes[-1].set_xlim(first.values[0][0], first.values[0][-1])
    _mark(axes, first, bifurcations)
    return axes


def _sweep_of(atlas: xr.Dataset) -> str:
    return next(
        (f"sweep {way}" for way in ("up", "down") if f'"{way}"]' in atlas.attrs.get("sweep", "")),
        "",
    )


def _stacked(ax: Sequence[Axes] | None, heights: list[int]) -> np.ndarray:
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(8.5, 0.9 + 1.25 * sum(heights)), layout="constrained")
        ax = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)  # type: ignore[assignment]
    axes = np.array(ax, object).reshape(-1)
    if len(axes) != len(heights):
        raise InvalidValueError(f"That takes {len(heights)} axes, not {len(axes)}.")
    return axes


def _frame_exponent(ax: Axes, exponents: np.ndarray) -> None:
    ax.axhline(0, color="#777777", linewidth=0.6)
    ax.set_ylabel("exponent")
    finite = exponents[np.isfinite(exponents)]
    if finite.size > 100:
        # The dips at superstable points have no bottom.
        low, high = min(np.percentile(finite, 2), 0), max(finite.max(), 0)
        ax.set_ylim(low - 0.1 * (high - low) - 1e-9, high + 0.1 * (high - low) + 1e-9)


def _mark(axes: np.ndarray, view: View, bifurcations: Iterable[Any]) -> None:
    name, values = view.axes[0], view.values[0]
    marks = sorted((float(each.params[name]), str(each.kind)) for each in bifurcations)
    labelled = -np.inf
    for value, kind in (each for each in marks if values[0] <= each[0] <= values[-1]):
        for ax in axes:
            ax.axvline(value, color="#555555", linewidth=0.6, linestyle=":")
        if value - labelled >= _LABEL_SPACING * (values[-1] - values[0]):
            labelled = value
            text = "Neimark–Sacker" if kind == "neimark_sacker" else style.words(kind)
            axes[0].annotate(
                text, (value, 1), (0, 3), ("data", "axes fraction"), "offset points",
                rotation=90, ha="center", va="bottom", fontsize="small",
            )  # fmt: skip


def _states(orbit: Any, names: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    """The orbit as an array of shape (steps, states), and a label for each state."""
    if isinstance(orbit, xr.Dataset) and "samples" in orbit:
        orbit, names = (
            orbit["samples"].transpose(..., "sample", "state"),
            names or list(orbit["state"].values),
        )
        orbit = (
            orbit.values.reshape(orbit.shape[-2:])
            if orbit.size == np.prod(orbit.shape[-2:])
            else orbit
        )
    values = np.asarray(getattr(orbit, "value", orbit), float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise InvalidValueError(
            f"Expected one orbit, of shape (steps, states), not {values.shape}."
        )
    size = values.shape[1]
    names = names or ("xyz"[:size] if size <= 3 else [f"x{index}" for index in range(size)])
    if len(names) != size:
        raise InvalidValueError(f"The orbit has {size} states, but there are {len(names)} names.")
    return values, [style.as_text(name) for name in names]


def phase_portrait(
    orbit: Any,
    names: Sequence[str] | None = None,
    *,
    states: tuple[int, int] = (0, 1),
    fixed_points: Iterable[Any] = (),
    colour: str = style.BLUE,
    ax: Axes | None = None,
) -> Axes:
    """Two states against each other; for a map of one state, each value against the one before.

    `orbit` is the result of `jb.orbit`, an array, or one cell of an orbit diagram. `fixed_points`,
    from `jb.fixed_points`, are marked: filled if they attract.
    """
    values, labels = _states(orbit, names)
    if len(labels) == 1:
        values, labels = np.hstack([values[:-1], values[1:]]), [labels[0], f"next {labels[0]}"]
    if len(states) != 2 or not all(0 <= each < len(labels) for each in states):
        raise InvalidValueError(f"states must be two positions below {len(labels)}, not {states}.")
    ax = style.new_axes(ax, (5.2, 4.4))
    # Rounded, so that a cycle counts as its few points and gets large dots.
    distinct = len(np.unique(values[-4096:].astype(np.float32), axis=0))
    _dots(
        ax,
        values[:, states[0]],
        values[:, states[1]],
        colour,
        float(np.clip(40 / np.sqrt(distinct), 0.8, 6)),
    )
    for point in fixed_points:
        state = np.resize(np.asarray(point.state), len(labels))[list(states)]
        fill = style.BLACK if point.stability == "sink" else "white"
        ax.plot(*state, "D", markersize=5, markerfacecolor=fill, markeredgecolor=style.BLACK)
    ax.set(xlabel=labels[states[0]], ylabel=labels[states[1]])
    return ax


def _space_time(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    [panel], (steps, size) = axes, values.shape
    extent = (0.5, steps + 0.5, -0.5, size - 0.5)
    image = panel.imshow(
        values.T, aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    panel.figure.colorbar(image, ax=panel)
    panel.set(xlabel="step", ylabel="state")
    return axes


def time_series(
    orbit: Any, names: Sequence[str] | None = None, *, ax: Sequence[Axes] | None = None
) -> np.ndarray:
    """Each state against the step, in a panel of its own, since their sizes can differ widely.

    More than 8 states make one space-time diagram, unless `ax` has a panel for each.
    """
    values, labels = _states(orbit, names)
    if len(labels) > _MOST_SERIES and np.size(np.array(ax, object)) == 1:
        return _space_time(values, _stacked(ax, [3]))
    axes = _stacked(ax, [1] * len(labels))
    steps = np.arange(1, len(values) + 1)
    for panel, series, label in zip(axes, values.T, labels, strict=True):
        if len(values) <= 500:
            panel.plot(steps, series, ".-", color=style.BLUE, linewidth=0.6, markersize=3)
        else:
            _dots(panel, steps, series, style.BLUE, 1.0)
        panel.set_ylabel(label)
    axes[-1].set_xlabel("step")
    return axes
