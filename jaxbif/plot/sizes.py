"""The size of a new figure: one that suits a screen, or else the width of a journal's columns."""

import contextlib
import contextvars
import math
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbif.errors import InvalidTypeError, InvalidValueError

MM_PER_INCH, POINTS_PER_INCH = 25.4, 72
_COLUMNS_MM = {"single": 86.0, "double": 178.0}
# Below the first width a panel and its colour bar do not fit. The second is a poster's.
_WIDTHS_MM = (60, 1000)
# A narrow figure keeps this share of its height, since its text does not shrink with it.
_LEAST_HEIGHT = 0.62
# Matplotlib's "small" is 5/6 of the font's size, which makes it 7.1 points here.
_PRINT_STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    **dict.fromkeys(("axes.titlesize", "axes.labelsize", "figure.titlesize"), "medium"),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), "small"),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size", "axes.labelpad"), 2.5),
    "axes.titlepad": 4,
    "lines.linewidth": 1.0,
    "figure.constrained_layout.use": True,
    # Cropping to the ink would change the width.
    "savefig.bbox": "standard",
    "savefig.dpi": 600,
    # Publishers refuse matplotlib's usual Type 3 fonts.
    **dict.fromkeys(("pdf.fonttype", "ps.fonttype"), 42),
}
_USUAL_LINE_WIDTH = 1.5

_width: contextvars.ContextVar[float | None] = contextvars.ContextVar("width", default=None)
# For each figure that was sized here, the inches by which it has grown for each row of panels.
_grown: weakref.WeakKeyDictionary[Figure, dict[Hashable, float]] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def printed(width: str | float = "single") -> Iterator[None]:
    """Give the figures that are drawn and saved in a `with` block the size for a journal.

    They are exactly this wide, their text is of 7 to 8.5 points, their fonts are embedded as
    TrueType, and they are saved at 600 dots an inch. Figures from pyplot follow suit.

    Args:
        width: "single" for one column (86 mm), "double" for two (178 mm), or the millimetres.

    Returns:
        The context manager.

    >>> with jb.plot.printed("single"):
    ...     ax = jb.plot.multipliers([0.6 + 0.7j, 0.6 - 0.7j])
    ...     ax.figure.savefig("multipliers.pdf")
    >>> round(float(ax.figure.get_figwidth()) * 25.4)
    86
    """
    try:
        millimetres = float(_COLUMNS_MM.get(str(width), width))
    except (TypeError, ValueError):
        millimetres = 0
    if not _WIDTHS_MM[0] <= millimetres <= _WIDTHS_MM[1]:
        raise InvalidValueError(
            f"The width must be 'single', 'double', or from {_WIDTHS_MM[0]} to {_WIDTHS_MM[1]} "
            f"millimetres, not {width!r}."
        )
    inches = millimetres / MM_PER_INCH
    token = _width.set(inches)
    try:
        with matplotlib.rc_context(_PRINT_STYLE | {"figure.figsize": (inches, 0.75 * inches)}):
            yield
    finally:
        _width.reset(token)


def printed_width() -> float | None:
    """Return the inches that `printed` asks for, or None outside it."""
    return _width.get()


def is_one_column() -> bool:
    """Return whether `printed` leaves too little width for two panels with their legends."""
    return (printed_width() or math.inf) * MM_PER_INCH < sum(_COLUMNS_MM.values()) / 2


def line_scale() -> float:
    """Return the factor for bold lines and marks, which would cover too much of a small panel."""
    return float(matplotlib.rcParams["lines.linewidth"]) / _USUAL_LINE_WIDTH


def new_figure(size: tuple[float, float], figure: Figure | None = None) -> Figure:
    """Return the empty figure that is given, or one from pyplot, with this size in inches.

    Within `printed`, the size is scaled to its width.
    """
    if (width := printed_width()) is not None:
        size = (width, size[1] * min(1, max(width / size[0], _LEAST_HEIGHT)))
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    if not isinstance(figure, Figure):
        raise InvalidTypeError(f"`figure` takes a matplotlib Figure, not {type(figure).__name__}.")
    if figure.axes:
        raise InvalidValueError("`figure` must be empty. To draw on its axes, pass them as `ax`.")
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained")
    _grown[figure] = {}
    return figure


def can_grow(figure: Figure) -> bool:
    """Return whether the figure was sized here. One that a user has sized is left as it is."""
    return figure in _grown


def make_room(figure: Figure, row: Hashable, inches: float) -> None:
    """Make a figure taller, if it can grow, until it has this much more room below a row."""
    if can_grow(figure) and (more := inches - _grown[figure].get(row, 0)) > 0:
        figure.set_figheight(figure.get_figheight() + more)
        _grown[figure][row] = inches


def cell_size(ax: Axes) -> tuple[float, float]:
    """Return the inches that the axes and their labels have in the figure's grid."""
    width, height = np.divide(ax.figure.bbox.size, ax.figure.dpi)
    if (spec := ax.get_subplotspec()) is None:
        return width * ax.get_position().width, height * ax.get_position().height
    rows, columns = spec.get_gridspec().get_geometry()
    return width * len(spec.colspan) / columns, height * len(spec.rowspan) / rows
