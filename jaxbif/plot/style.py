"""Colours and small helpers that all plots share.

Most colours are from the palettes of Okabe and Ito and of Paul Tol, which stay distinct under the
common forms of colour blindness. Greys are for cells that have no answer to show.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from jaxbif.notation.display.markup import Notation
from jaxbif.plot.sizes import new_figure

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
# The colours of the periods from 1 up. They come from a numerical search for colours that lie far
# apart in CIELAB, for normal sight and for three kinds of colour blindness. Those that often touch
# (k and k + 1, k and 2k, any period and chaos) also differ in lightness. tests/plot/test_palette.py
# holds the distances.
PERIODS = (
    *("#0072B2", "#63104F", "#66C45C", "#CC6A00", "#002D87", "#B47869", "#00C3F0", "#005A1E"),
    *("#E178C3", "#B40F5A", "#7896FF", "#870000", "#966987", "#003C2D", "#78782D", "#E1A52D"),
    *("#5A5AD2", "#690F0F", "#785A00", "#69A55A", "#5A0F69", "#874B2D", "#4BA5F0", "#B42D96"),
)
OTHER_PERIODS = "#555555"
# Tori and chaos are tints of their colours in `REGIME`, and lighter than every period.
NO_PERIOD = {
    "quasiperiodic": "#FFFBD6",
    "chaotic": "#F6C9AE",
    "escaped": REGIME["diverged"],
    "unresolved": REGIME["unresolved"],
}
# Dashes and widths have other meanings, so the kinds of curve lie evenly from black to near white.
KIND_COLOURS = {
    "fold": BLACK,
    "transcritical": GREEN,
    "pitchfork": "#C8FFE0",
    "flip": "#FF9CE8",
    "neimark_sacker": "#B8002E",
    "border_collision": "#0A0AA8",
}


def lightness(colour: str) -> float:
    """Return CIELAB's L*, from 0 for black to 100 for white. It is what a grey print keeps."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    luminance = float(linear @ (0.2126, 0.7152, 0.0722))
    return 116 * math.cbrt(luminance) - 16 if luminance > 0.008856 else 903.3 * luminance


def rim_colour(colour: str) -> str:
    """Return the colour of a line's rim. On any background, the line or its rim stands out."""
    return "#FFFFFF" if lightness(colour) < 50 else BLACK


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


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4), **options: Any) -> Axes:
    return new_figure(size).subplots(**options) if ax is None else ax


def hide_rounding(ax: Axes) -> None:
    """Widen the vertical axis of a constant, whose rounding errors would otherwise fill it."""
    low, high = ax.get_ylim()
    if high - low < 1e-8 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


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
