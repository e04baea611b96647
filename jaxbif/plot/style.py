"""Colours and small helpers that all plots share.

The colours are from the palettes of Okabe and Ito and of Paul Tol, which stay distinct under the
common forms of colour blindness. Greys are for cells that have no answer to show.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.notation.display.markup import Notation

BLUE, SKY, GREEN, YELLOW = "#0072B2", "#56B4E9", "#009E73", "#F0E442"
ORANGE, VERMILION, PINK, BLACK = "#E69F00", "#D55E00", "#CC79A7", "#000000"
NO_VALUE = "#BBBBBB"

STABILITY = {
    "sink": BLUE,
    "saddle": YELLOW,
    "source": VERMILION,
    "nonhyperbolic": BLACK,
    "absent": "#E4E4E4",
    "not_found": "#A0A0A0",
    "pending": "#FFFFFF",
}
REGIME = {
    "fixed_point": BLUE,
    "periodic": SKY,
    "quasiperiodic": YELLOW,
    "chaotic": VERMILION,
    "unstable_orbit": GREEN,
    "diverged": "#A0A0A0",
    "undefined": PINK,
    "infeasible": "#E4E4E4",
    "unresolved": BLACK,
    "entrained": "#44AA99",
    "pending": "#FFFFFF",
}
# For things that are only to be told apart.
DISTINCT = (
    *("#332288", "#88CCEE", "#117733", "#DDCC77", "#CC6677"),
    *("#44AA99", "#AA4499", "#999933", "#882255", "#EE7733"),
)
ATTRACTORS = (SKY, ORANGE, GREEN, PINK, YELLOW, *DISTINCT[::2])
NO_ATTRACTOR = {"escaped": "#E4E4E4", "unstable": VERMILION, "unresolved": BLACK}


def words(label: object) -> str:
    return str(label).replace("_", " ")


def as_text(text: object) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def from_text(label: str) -> str:
    """Return the text that `as_text` made this label from."""
    return label.replace(r"\$", "$")


def as_symbol(name: object, among: Iterable[object] = ()) -> str:
    r"""Return a state's or parameter's name as a label, typeset as in the equations.

    A name that is no symbol stays text, as does one that would look like another `among` them.

    >>> print(as_symbol("c_pa"), as_symbol("mu_a"), as_symbol("x1"), as_symbol("cost in $"))
    $c_{\mathit{pa}}$ $\mu_{a}$ $x_{1}$ cost in \$
    """
    latex = Notation({str(each) for each in (name, *among)}).symbols[str(name)].latex
    # Matplotlib knows few of LaTeX's escapes, and none of the user's text may reach its parser.
    return as_text(name) if r"\text" in latex else f"${latex}$"


def is_transposed(ax: Axes, across: str, up: str) -> bool:
    """Whether the axes show these two the other way round, as labelled by a plot or by the user."""
    pairs = ((ax.get_xlabel(), up), (ax.get_ylabel(), across))
    return all(label in (x, as_text(x), as_symbol(x, (across, up))) for label, x in pairs)


def new_figure(size: tuple[float, float], figure: Figure | None = None) -> Figure:
    """Return a figure of this size in inches: the empty one that is given, or one from pyplot."""
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(figure, Figure):
        raise InvalidTypeError(f"`figure` takes a matplotlib Figure, not {type(figure).__name__}.")
    if figure.axes:
        raise InvalidValueError("`figure` must be empty. To draw on its axes, pass them as `ax`.")
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained")
    return figure


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4), **options: Any) -> Axes:
    return new_figure(size).subplots(**options) if ax is None else ax


def hide_rounding(ax: Axes) -> None:
    """Widen the vertical axis of a constant, whose rounding errors would otherwise fill it."""
    low, high = ax.get_ylim()
    if high - low < 1e-8 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def colour_key(ax: Axes, colours: Mapping[str, str]) -> None:
    """Add a legend of coloured squares, beside the axes so that it hides nothing."""
    handles = [
        Patch(facecolor=colour, edgecolor="#555555", linewidth=0.5, label=as_text(label))
        for label, colour in colours.items()
    ]
    ax.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.1,
    )


# A hole is as bad as this many times the logarithm of the misfit in shape, so that a row of 3 is
# preferred to 2 + 1, and 3 + 2 to a column of 5.
_HOLE = 1.3


def columns_for(count: int, most: int, aspect: float) -> int:
    """Return a number of columns up to `most` that leaves few holes, with about `aspect` a row."""

    def misfit(columns: int) -> float:
        rows = math.ceil(count / columns)
        return _HOLE * (rows * columns - count) + abs(math.log(columns / rows / aspect))

    # A single column of panels that could stand side by side is never the better shape.
    return min(range(min(count, most, 2), min(count, most) + 1), key=misfit)
