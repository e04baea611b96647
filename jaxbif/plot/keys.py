"""Legends, which stand outside the axes so that they hide nothing: beside them, or else below."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path
from matplotlib.transforms import offset_copy

from jaxbif.plot import sizes
from jaxbif.plot.sizes import POINTS_PER_INCH
from jaxbif.plot.style import as_text

# Each label with its sample. The labels are matplotlib's text, in which a user's is escaped.
Key = Mapping[str, Artist]

# These lengths are in units of the legend's font size.
_LINE, _SWATCH, _SAMPLE, _AFTER_SAMPLE, _BETWEEN_COLUMNS = 1.3, 1.1, 2.0, 0.5, 1.0
# These are in units of the usual font size: the room for an axis's numbers and label, for those
# and a title, and for a colour bar.
_BELOW_AXES, _LEFT_OF_AXES, _ABOVE_AND_BELOW, _COLOUR_BAR = 3.2, 4.5, 5.7, 6.5
# In print, a panel of fewer inches has no room for a legend beside it.
_NARROW = 4.7
# A legend of several columns goes below if it would take more than this share of the width.
_MOST_BESIDE = 0.3
_LOOK: dict[str, Any] = {
    "frameon": False,
    "borderaxespad": 0,
    "borderpad": 0.2,
    "labelspacing": 0.25,
    "handletextpad": _AFTER_SAMPLE,
    "columnspacing": _BETWEEN_COLUMNS,
}

# The points that legends take below each of these axes.
_taken_below: weakref.WeakKeyDictionary[Axes, float] = weakref.WeakKeyDictionary()


def swatches(colours: Mapping[str, str]) -> dict[str, Artist]:
    """Return a key with a square of each colour."""
    return {
        as_text(label): Patch(facecolor=colour, edgecolor="#555555", linewidth=0.5)
        for label, colour in colours.items()
    }


def add_key(ax: Axes, key: Key) -> None:
    """Add a legend to the axes, clear of any legend or colour bar that they have already."""
    if not key:
        return
    em, earlier = matplotlib.rcParams["font.size"], ax.get_legend()
    width, height = np.multiply(sizes.cell_size(ax), POINTS_PER_INCH)
    lines = int((height - _ABOVE_AND_BELOW * em) / (_LINE * _font().get_size()))
    columns = math.ceil(len(key) / max(lines, 1))
    has_bar = any(getattr(each, "colorbar", None) for each in (*ax.images, *ax.collections))
    is_narrow = sizes.printed_width() is not None and width < _NARROW * POINTS_PER_INCH
    if has_bar or is_narrow or ax in _taken_below:
        fits = False
    elif earlier is not None:
        fits = len(key) + len(earlier.get_texts()) < lines
    else:
        can_grow = sizes.can_grow(ax.figure.figure)
        fits = columns == 1 or not can_grow or _width(key, columns) < _MOST_BESIDE * width
    if fits:
        corner, anchor = ("upper left", 1) if earlier is None else ("lower left", 0)
        _attach(ax, key, loc=corner, bbox_to_anchor=(1.01, anchor), ncols=columns)
    else:
        # A legend is centred on the axes, which lie to the left of any other.
        beside = has_bar or (earlier is not None and ax not in _taken_below)
        room = width - (_LEFT_OF_AXES + _COLOUR_BAR * beside) * em
        _hang(ax, key, room, _BELOW_AXES * em)


def add_key_to_strip(strip: Axes, key: Key) -> None:
    """Hang a legend from axes that have no height, and span the figure below a grid of panels."""
    if key:
        margins = (_LEFT_OF_AXES + 1) * matplotlib.rcParams["font.size"]
        _hang(strip, key, sizes.cell_size(strip)[0] * POINTS_PER_INCH - margins, 0)


def add_key_to_figure(figure: Figure, key: Key) -> None:
    """Add a legend for all the panels, at the foot of the figure."""
    if key:
        room = figure.get_figwidth() * POINTS_PER_INCH - 2 * _font().get_size()
        columns, height = _flow(key, room)
        options = _LOOK | {"handlelength": _sample_length(key), "borderaxespad": 0.3}
        figure.legend(key.values(), key, loc="outside lower center", ncols=columns, **options)
        sizes.make_room(figure, "foot", height / POINTS_PER_INCH)


def _hang(ax: Axes, key: Key, room: float, gap: float) -> None:
    """Put a legend of at most `room` points across below the axes, and `gap` points from them."""
    (columns, height), taken = _flow(key, room), _taken_below.get(ax, 0)
    figure, spec = ax.figure.figure, ax.get_subplotspec()
    below = offset_copy(ax.transAxes, figure, y=-gap - taken, units="points")
    _attach(
        ax, key, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=columns
    )
    _taken_below[ax] = taken + height
    sizes.make_room(figure, spec and spec.rowspan.stop, (taken + height) / POINTS_PER_INCH)


def _attach(ax: Axes, key: Key, **options: Any) -> None:
    options |= _LOOK | {"handlelength": _sample_length(key)}
    if ax.get_legend() is None:
        ax.legend(key.values(), key, **options)
    else:
        # An artist that is clipped would be left out of the layout.
        ax.add_artist(Legend(ax, key.values(), key, **options)).set_clip_on(False)


def _flow(key: Key, room: float) -> tuple[int, float]:
    """Return the columns and the height in points of the lowest legend that fits across `room`."""
    for rows in range(1, len(key) + 1):
        columns = math.ceil(len(key) / rows)
        if _width(key, columns) <= room:
            break
    return columns, (rows * _LINE + 0.5) * _font().get_size()


def _width(key: Key, columns: int) -> float:
    """Return the width of a legend in points."""
    font, measure = _font(), text_to_path.get_text_width_height_descent
    # An unescaped dollar sign begins mathematics.
    texts = [measure(x, font, ismath="$" in x.replace(r"\$", ""))[0] for x in key]
    sample = (_sample_length(key) + _AFTER_SAMPLE + _BETWEEN_COLUMNS) * font.get_size()
    return float(sum(each.max() + sample for each in np.array_split(np.array(texts), columns)))


def _sample_length(key: Key) -> float:
    return _SWATCH if all(isinstance(each, Patch) for each in key.values()) else _SAMPLE


def _font() -> FontProperties:
    return FontProperties(size=matplotlib.rcParams["legend.fontsize"])
