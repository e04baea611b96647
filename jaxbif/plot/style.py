"""Colours and small helpers that all plots share.

The colours are from the palettes of Okabe and Ito and of Paul Tol, which stay distinct under the
common forms of colour blindness. Greys are for cells that have no answer to show.
"""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch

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


def words(label: object) -> str:
    return str(label).replace("_", " ")


def as_text(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4), **options: Any) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained", **options)[1]  # type: ignore[no-any-return]


def hide_rounding(ax: Axes) -> None:
    """A value that does not change would be magnified until its rounding errors fill the axes."""
    low, high = ax.get_ylim()
    if high - low < 1e-8 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def colour_key(ax: Axes, colours: Mapping[str, str]) -> None:
    """A legend of coloured squares, beside the axes so that it hides nothing."""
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
