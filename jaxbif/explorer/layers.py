"""The layers of the map, and their colours.

Each is drawn by `jb.plot` on axes that are never shown. The colours and legends are then read off
those axes, so they cannot differ from the static plots.
"""

import re
import threading
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxbif import plot
from jaxbif.bifurcation.results import Curves
from jaxbif.dynamics.labels import Stability
from jaxbif.plot import style
from jaxbif.plot.view import user_variables

# Matplotlib shares caches between figures.
drawing = threading.RLock()
_STOPS_IN_A_SCALE = 33
# A region of sinks with a smaller share of the cells could be overlooked.
_VISIBLE_SHARE = 0.02


class Layer(NamedTuple):
    """One way to colour the map.

    Attributes:
        variable: The variable that it shows.
        compute: The quantities that a scan needs for it. It is empty for a user's variable.
        needs: The variables that its colours depend on.
        tells: The variables that are put in words for the cell under the pointer.
        state: Which state it shows, if a user's variable has a value for each.
    """

    variable: str
    compute: tuple[str, ...]
    needs: tuple[str, ...]
    tells: tuple[str, ...]
    state: str | None = None

    @property
    def is_stored_only(self) -> bool:
        """Whether it shows a user's variable, which the explorer has no code to compute."""
        return not self.compute

    @property
    def is_of_fixed_point(self) -> bool:
        return self.variable == "stability"

    @property
    def which(self) -> dict[str, str]:
        """Where it lies along the variable's dimensions other than the axes."""
        return {} if self.state is None else {"state": self.state}

    def which_for(self, equilibrium: str | None) -> dict[str, Any]:
        """Return `which`, with the fixed point that a layer of stability shows."""
        return self.which | ({} if equilibrium is None else {"equilibrium": equilibrium})

    @property
    def title(self) -> str:
        return self.variable if self.state is None else f"{self.variable} ({self.state})"


_ORBIT = ("regime", "period", "mle", "mle_error")
LAYERS = {
    "Regime": Layer("regime", ("regime",), ("regime",), _ORBIT),
    "Period": Layer("period", ("regime",), ("period", "regime"), _ORBIT),
    "Exponent": Layer("mle", ("regime",), ("mle",), _ORBIT),
    "Stability": Layer(
        "stability", ("stability",), ("stability",), ("stability", "spectral_radius")
    ),
    "Rotation": Layer(
        "rotation_number",
        ("regime", "rotation"),
        ("rotation_number",),
        ("rotation_number", *_ORBIT),
    ),
}


def user_layers(atlas: xr.Dataset) -> list[Layer]:
    """Return a layer for each of the user's variables in an atlas, and for each state of one."""
    return [
        Layer(name, (), (name,), (name, *_ORBIT), state)
        for name in user_variables(atlas)
        for state in (atlas["state"].values.tolist() if "state" in atlas[name].dims else [None])
    ]


class Scale(NamedTuple):
    """A colour bar. Each tick has its place, from 0 to 1, and its text."""

    label: str
    colours: list[str]
    ticks: list[tuple[float, str]]


class Painting(NamedTuple):
    """`rgba` has a row for each value of the vertical axis. `labels` are written on the map."""

    rgba: np.ndarray
    key: dict[str, str]
    scale: Scale | None
    labels: list[tuple[float, float, str]]

    @property
    def periods(self) -> list[int]:
        """Those that have a colour of their own."""
        return [int(x[1]) for label in self.key if (x := re.fullmatch(r"period (\d+)", label))]


class Stroke(NamedTuple):
    """A line, or with a `marker` a point, in matplotlib's terms."""

    points: np.ndarray
    colour: str
    width: float
    dashes: str
    marker: str | None


def equilibrium_to_show(dataset: xr.Dataset, layer: Layer, chosen: str | None) -> str | None:
    """Return the fixed point of a stability layer.

    By default it is the last that is a sink somewhere, since the last usually has all species.
    """
    if not layer.is_of_fixed_point:
        return None
    names = dataset["equilibrium"].values.tolist()
    if chosen in names:
        return chosen
    is_sink = dataset["stability"] == Stability.SINK
    shares = is_sink.mean([dim for dim in is_sink.dims if dim != "equilibrium"]).values
    return str(names[np.flatnonzero(shares >= min(_VISIBLE_SHARE, shares.max()))[-1]])


def draw(dataset: xr.Dataset, layer: Layer, equilibrium: str | None, figure: Figure) -> Axes:
    which = layer.which_for(equilibrium)
    return plot.panel(dataset, layer.variable, ax=figure.add_subplot(), **which)


def paint(dataset: xr.Dataset, layer: Layer, equilibrium: str | None = None) -> Painting:
    """Return the colours, legend and labels that `jb.plot.panel` gives this layer."""
    with drawing:
        ax = draw(dataset, layer, equilibrium, Figure())
        # Any further meshes are translucent, and lie over the first.
        meshes = list(ax.collections)
        rgba, *overlays = (
            each.to_rgba(np.ma.asarray(each.get_array()), bytes=True) for each in meshes
        )
        for over in overlays:
            share = over[..., 3:] / np.float32(255)
            rgba[..., :3] = np.rint(share * over[..., :3] + (1 - share) * rgba[..., :3])
        bar = meshes[0].colorbar
        painting = Painting(
            rgba,
            {label: to_hex(patch.get_facecolor()) for label, patch in _legend(ax).items()},
            None if bar is None else _scale(bar),
            [(*map(float, each.get_position()), each.get_text()) for each in ax.texts],  # type: ignore[misc]
        )
        # A figure refers to itself, so it waits for the garbage collector. The meshes hold its
        # large arrays, and are freed at once if neither the axes nor the colour bar has them.
        for mesh in meshes:
            mesh.remove()
        if bar is not None:
            bar.mappable = ScalarMappable()
        return painting


def strokes(curves: Curves) -> tuple[list[Stroke], dict[str, Stroke]]:
    """Return the lines and points of `jb.plot.curves`, and those of its legend by label."""
    with drawing:
        ax = plot.curves(curves, ax=Figure().add_subplot())
        return list(map(_stroke, ax.lines)), {k: _stroke(v) for k, v in _legend(ax).items()}


def _stroke(line: Line2D) -> Stroke:
    marker = None if line.get_marker() == "None" else str(line.get_marker())
    colour = to_hex(line.get_color())
    points, dashes = np.asarray(line.get_xydata()), str(line.get_linestyle())
    return Stroke(points, colour, line.get_linewidth(), dashes, marker)


def _legend(ax: Axes) -> dict[str, Any]:
    legend = ax.get_legend()
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True) if legend else ()
    return {text.get_text(): handle for text, handle in pairs}


def _scale(bar: Colorbar) -> Scale:
    values = bar.get_ticks().tolist()
    texts = bar.formatter.format_ticks(values)
    if bar.formatter.get_offset():
        texts = [f"{value:.10g}" for value in values]
    ticks = zip(np.asarray(bar.norm(values)).tolist(), texts, strict=True)
    return Scale(
        style.from_text(bar.ax.get_ylabel()).replace("\n", "; "),
        [to_hex(each) for each in bar.cmap(np.linspace(0, 1, _STOPS_IN_A_SCALE))],
        [(place, text) for place, text in ticks if -1e-9 <= place <= 1 + 1e-9],
    )
