"""The charts and texts that Bokeh draws. Their text is escaped here and nowhere else."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from bokeh.models import Div, PlainText
from bokeh.plotting import figure
from markupsafe import Markup, escape

# Bokeh's widgets do not see the page's styles, so each is given these.
_STYLES = Path(__file__).with_name("widgets.css").read_text(encoding="utf-8")
INK, MUTED, RULE = "#1f2933", "#66727f", "#d5dae0"
FONT = "system-ui, sans-serif"

_Widget = TypeVar("_Widget")


def styled(kind: Callable[..., _Widget], classes: str, **options: object) -> _Widget:
    options.setdefault("margin", 0)
    return kind(css_classes=classes.split(), stylesheets=[_STYLES], **options)


def text(classes: str, content: str = "", **options: object) -> Div:
    options.setdefault("sizing_mode", "stretch_width")
    return styled(Div, classes, text=str(escape(content)), disable_math=True, **options)


def write(div: Div, *pieces: object) -> None:
    """Put the pieces in the element. Each is escaped unless it is `Markup`."""
    div.text = str(Markup().join(pieces))  # type: ignore[arg-type]


def html(template: str, *values: object) -> Markup:
    return Markup(template).format(*values)


def swatch(colour: str, label: str) -> Markup:
    return html('<span class="entry"><i style="background: {}"></i>{}</span>', colour, label)


def chart(classes: str, **options: object) -> figure:
    options = {"tools": "", "toolbar_location": None, "sizing_mode": "stretch_both", **options}
    result = figure(css_classes=classes.split(), outline_line_color=RULE, **options)
    result.stylesheets = [".bk-Canvas { outline: none; }"]
    result.grid.visible = False
    axes = result.axis
    axes.axis_line_color = axes.major_tick_line_color = MUTED
    axes.minor_tick_line_color = None
    axes.major_tick_in, axes.major_tick_out = 0, 4
    axes.axis_label_text_font = axes.major_label_text_font = FONT
    axes.axis_label_text_color, axes.major_label_text_color = INK, MUTED
    axes.axis_label_standoff = 2
    return result


def label_axes(plot: figure, across: str, up: str) -> None:
    """Label the axes with plain text, since Bokeh would read a string as TeX."""
    for axis, label in ((plot.xaxis[0], across), (plot.yaxis[0], up)):
        if getattr(axis.axis_label, "text", None) != label:
            axis.axis_label = PlainText(label)


def packed(rgba: np.ndarray) -> np.ndarray:
    """Return the image with one integer for each pixel, as Bokeh takes it."""
    return np.ascontiguousarray(rgba).view(np.uint32)[..., 0]
