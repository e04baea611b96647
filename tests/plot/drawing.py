"""Small atlases made by hand, and what a drawn figure shows."""

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from jaxbif.dynamics.labels import Regime

LABELS = {
    "flag_values": list(Regime),
    "flag_meanings": " ".join(each.name.lower() for each in Regime),
}


def made(values, name="regime", **axes):
    return xr.Dataset({name: (list(axes), values, LABELS if name == "regime" else {})}, axes)


def pixels_of(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def colour_at(ax, x, y):
    """Of the rendered picture."""
    pixels = pixels_of(ax.figure)
    column, row = ax.transData.transform((x, y))
    return to_hex(pixels[len(pixels) - 1 - int(row), int(column)] / 255).upper()


def legend_of(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def key_of(ax):
    """The colour of each entry in the legend."""
    colours = (to_hex(each.get_facecolor()).upper() for each in ax.get_legend().legend_handles)
    return dict(zip(legend_of(ax), colours, strict=True))


def cells_of(ax):
    """The colour of each cell, with the horizontal axis first."""
    mesh = ax.collections[0]
    return np.array([[to_hex(x).upper() for x in row] for row in mesh.to_rgba(mesh.get_array())]).T
