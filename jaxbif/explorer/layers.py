"""The layers of the map, and their colours.

Each is drawn by `jb.plot` on axes that are never shown. The colours and legends are then read off
those axes, so they cannot differ from the static plots.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from jaxbif import plot
from jaxbif.bifurcation.results import Curves

# Matplotlib shares caches between figures.
drawing = threading.RLock()
_STOPS_IN_A_SCALE = 33


class Layer(NamedTuple):
    """`needs` are the variables that its colours depend on, and `tells` those put in words."""

    variable: str
    compute: tuple[str, ...]
    needs: tuple[str, ...]
    tells: tuple[str, ...]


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


class Stroke(NamedTuple):
    """A line, or with a `marker` a point, in matplotlib's terms."""

    points: np.ndarray
    colour: str
    width: float
    dashes: str
    marker: str | None


def draw(dataset: xr.Dataset, layer: Layer, equilibrium: str | None, figure: Figure) -> Axes:
    which: dict[str, Any] = {"equilibrium": equilibrium} if layer.variable == "stability" else {}
    return plot.panel(dataset, layer.variable, ax=figure.add_subplot(), **which)


def paint(dataset: xr.Dataset, layer: Layer, equilibrium: str | None = None) -> Painting:
    with drawing:
        ax: Any = draw(dataset, layer, equilibrium, Figure())
        mesh, *veils = ax.collections
        rgba = mesh.to_rgba(mesh.get_array(), bytes=True)
        for veil in veils:
            over = veil.to_rgba(veil.get_array(), bytes=True)
            share = over[..., 3:] / np.float32(255)
            rgba[..., :3] = np.rint(share * over[..., :3] + (1 - share) * rgba[..., :3])
        painting = Painting(
            rgba,
            {label: to_hex(patch.get_facecolor()) for label, patch in _legend(ax).items()},
            mesh.colorbar and _scale(mesh),
            [(*map(float, each.get_position()), each.get_text()) for each in ax.texts],  # type: ignore[misc]
        )
        # A figure refers to itself, so its large arrays would wait for the garbage collector.
        for each in (mesh, *veils):
            vars(each).clear()
        return painting


def strokes(curves: Curves) -> tuple[list[Stroke], dict[str, Stroke]]:
    """The lines and points of `jb.plot.curves`, and its legend."""
    with drawing:
        ax = plot.curves(curves, ax=Figure().add_subplot())
        return list(map(_stroke, ax.lines)), {k: _stroke(v) for k, v in _legend(ax).items()}


def _stroke(line: Any) -> Stroke:
    marker = None if line.get_marker() == "None" else line.get_marker()
    colour = to_hex(line.get_color())
    return Stroke(line.get_xydata(), colour, line.get_linewidth(), line.get_linestyle(), marker)


def _legend(ax: Axes) -> dict[str, Any]:
    legend = ax.get_legend()
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True) if legend else ()
    return {text.get_text(): handle for text, handle in pairs}


def _scale(mesh: Any) -> Scale:
    bar = mesh.colorbar
    values = bar.get_ticks()
    texts = bar.formatter.format_ticks(values)
    if bar.formatter.get_offset():
        texts = [f"{value:.10g}" for value in values]
    ticks = zip(mesh.norm(values).tolist(), texts, strict=True)
    return Scale(
        bar.ax.get_ylabel().replace("\n", "; "),
        [to_hex(each) for each in mesh.cmap(np.linspace(0, 1, _STOPS_IN_A_SCALE))],
        [(place, text) for place, text in ticks if -1e-9 <= place <= 1 + 1e-9],
    )
