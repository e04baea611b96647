"""The panel that shows the smaller alignment index."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxbif.plot.painting import paint_numbers
from jaxbif.plot.view import View

# Chaotic orbits fall hundreds of decades below this, which would leave no room for the others.
_LOWEST = 1e-16


def paint_sali(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    """On a logarithmic scale that is always the same, so that pictures compare."""
    values = np.maximum(view.read(name, **inner).astype(float), _LOWEST)
    paint_numbers(ax, view, values, "SALI, cut off at $10^{-16}$")
    if len(view.axes) == 1:
        ax.set_ylim(_LOWEST / 10, 10)
        ax.set(yscale="log", yticks=np.geomspace(_LOWEST, 1, 5))
    else:
        ax.collections[-1].set_norm(LogNorm(_LOWEST, math.sqrt(2)))
    return "Smaller alignment index"
