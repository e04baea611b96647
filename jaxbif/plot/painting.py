"""Drawing labels and numbers over the one or two axes of a view."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from jaxbif.plot import style
from jaxbif.plot.view import AtlasView, edges, is_geometric

# In square points: the area that all dots cover together, and the least and greatest of one.
_DOTTED_AREA, _DOT_AREAS = 20_000, (1, 25)


def label_axes(ax: Axes, view: AtlasView) -> None:
    ax.set_xlabel(style.as_symbol(view.axes[0], view.axes))
    # The quartiles of a sample tell its scale as an axis's values do.
    scales = [np.quantile(x, np.linspace(0, 1, 5)) if view.has_dots else x for x in view.values]
    if is_geometric(scales[0]):
        ax.set_xscale("log")
    if len(view.axes) == 2:
        ax.set_ylabel(style.as_symbol(view.axes[1], view.axes))
        if is_geometric(scales[1]):
            ax.set_yscale("log")


def _mesh(ax: Axes, view: AtlasView, values: np.ndarray, **options: Any) -> Collection:
    if view.has_dots:
        # Over one column, the dots are spread out upwards so that they can be told apart.
        heights = view.values[1] if len(view.axes) == 2 else np.linspace(0, 1, len(values))
        return _dots(ax, view.values[0], heights, c=values, plotnonfinite=True, **options)
    across = edges(view.values[1]) if len(view.axes) == 2 else np.array([0, 1])
    cells = values.reshape(len(view.values[0]), -1).T
    return ax.pcolormesh(edges(view.values[0]), across, cells, rasterized=True, **options)


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, **options: Any) -> Collection:
    area = float(np.clip(_DOTTED_AREA / len(x), *_DOT_AREAS))
    return ax.scatter(x, y, area, linewidths=0, rasterized=True, **options)


def labelled_cells(view: AtlasView, name: str, inner: dict[str, int]) -> dict[str, np.ndarray]:
    """Return, for each of a variable's labels, which cells have it."""
    attrs, codes = view.atlas[name].attrs, view.read(name, **inner)
    pairs = zip(attrs["flag_meanings"].split(), attrs["flag_values"], strict=True)
    return {meaning: codes == code for meaning, code in pairs}


def paint_over(ax: Axes, view: AtlasView, cells: np.ndarray, colour: str) -> None:
    _mesh(ax, view, np.where(cells, 0, np.nan), cmap=ListedColormap([colour]))


def paint_classes(ax: Axes, view: AtlasView, classes: Mapping[str, tuple[np.ndarray, str]]) -> None:
    """Colour the cells of each class, and list it in the legend unless it is empty.

    `classes` maps the text of each entry to its cells and its colour.
    """
    present = {label: each for label, each in classes.items() if each[0].any()}
    codes = np.full(view.shape, len(present), np.int16)
    for code, (cells, _) in enumerate(present.values()):
        codes[cells] = code
    colours = {label: colour for label, (_, colour) in present.items()}
    palette = ListedColormap([*colours.values(), "#FFFFFF"])
    _mesh(ax, view, codes, cmap=palette, vmin=-0.5, vmax=len(present) + 0.5)
    style.colour_key(ax, colours)
    if len(view.axes) == 1:
        ax.set_yticks([])


def paint_numbers(
    ax: Axes, view: AtlasView, values: np.ndarray, label: str, centre: float | None = None
) -> None:
    """Draw a line, or a colour map that diverges from any `centre` and is grey for NaN."""
    if len(view.axes) == 1:
        if centre is not None:
            ax.axhline(centre, color=style.NO_VALUE, linewidth=0.8)
        marker = "o" if len(values) < 50 else None
        if view.has_dots:
            _dots(ax, view.values[0], values, color=style.BLUE)
        else:
            ax.plot(view.values[0], values, color=style.BLUE, lw=1, marker=marker, markersize=3)
        ax.set_ylabel(label)
        return
    finite = values[np.isfinite(values)]
    norm: Normalize
    if centre is None:
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        norm, colours = Normalize(low, high if high > low else low + 1), "viridis"
    else:
        # Each side has its own scale, or strong contraction would wash out weak chaos.
        reach = [np.percentile(side, 98) if side.size else 0 for side in _sides(finite, centre)]
        least = 0.02 * max(reach) or 1
        low, high = centre - max(reach[0], least), centre + max(reach[1], least)
        norm, colours = TwoSlopeNorm(centre, low, high), "RdBu_r"
    # Clipped, since matplotlib would draw an exponent of −inf as if it had no value.
    shown = np.clip(values, low - (high - low), high + (high - low))
    palette = matplotlib.colormaps[colours].with_extremes(bad=style.NO_VALUE)
    mesh = _mesh(ax, view, shown, cmap=palette, norm=norm)
    if np.isnan(values).any():
        label += "\ngrey: no value"
    # Inset, so that the bar hugs its panel as a legend does.
    side, extend = ax.inset_axes((1.03, 0, 0.045, 1)), "neither" if centre is None else "both"
    bar = ax.figure.colorbar(mesh, cax=side, label=label, extend=extend)
    if centre is not None:
        ticks = _round_ticks(low, centre, high)
        bar.set_ticks(ticks, labels=[f"{each:.12g}".replace("-", "−") for each in ticks])


def _round_ticks(low: float, centre: float, high: float) -> list[float]:
    """Return the centre, and a few round values on each side of it."""
    locator, ticks = MaxNLocator(4, steps=[1, 2, 5, 10]), [centre]
    for end in (low, high):
        reach = abs(end - centre)
        offsets = np.asarray(locator.tick_values(0, reach))
        ticks += list(centre + np.sign(end - centre) * offsets[(offsets > 0) & (offsets <= reach)])
    return sorted(ticks)


def _sides(values: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    return centre - values[values < centre], values[values > centre] - centre
