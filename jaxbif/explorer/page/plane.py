"""The map of the parameter plane, with its legend and the words for the cell under the pointer."""

import math
from typing import NamedTuple

import numpy as np
from bokeh import events
from bokeh.models import ColumnDataSource, Range1d, Span, WheelZoomTool
from markupsafe import Markup

from jaxbif.explorer import cells
from jaxbif.explorer.layers import Layer, Painting, Scale, Stroke
from jaxbif.explorer.page import parts
from jaxbif.explorer.page.parts import html, write
from jaxbif.explorer.pictures import Picture
from jaxbif.explorer.views import LARGEST_NUMBER, View, narrowest, spell
from jaxbif.plot import style

_HINT = html('<span class="muted">Drag to pan, scroll to zoom, and click a cell.</span>')
_SAMPLE = '<hr style="border-top: {}; box-shadow: 0 0 0 0.7px {}">'
_DASHES = {"-": "solid", "--": "dashed", ":": "dotted"}
# Matplotlib's markers, in Bokeh's words and as characters.
_MARKERS = {
    "o": ("circle", "○"),
    "s": ("square", "□"),
    "v": ("inverted_triangle", "▽"),
    "^": ("triangle", "△"),
    "*": ("star", "☆"),
    "D": ("diamond", "◇"),
    "P": ("plus", "✚"),
    "X": ("circle_x", "⊗"),
}
# The width of a digit in a tick's label, with its share of the gap to the next label.
_PIXELS_PER_DIGIT = 16
_MOST_TICKS = 5
# In widths of its line.
_RIM_WIDTH = 1.8


class Frame(NamedTuple):
    """A picture, coloured for one layer."""

    picture: Picture
    layer: Layer
    equilibrium: str | None
    painting: Painting


class Plane:
    def __init__(self) -> None:
        self.frame: Frame | None = None
        # After a pan or a zoom the old frame stays on top of the new ones that are coarser.
        self._kept: Frame | None = None
        self._curve_key: dict[str, Stroke] = {}
        self.legend, self.readout = parts.text("legend"), parts.text("readout")
        wheel = WheelZoomTool(speed=1 / 400, maintain_focus=False)
        self.plot = plot = parts.chart(
            "map",
            tools=["pan", "box_zoom", wheel, "zoom_in", "zoom_out", "reset"],
            toolbar_location="right",
            active_scroll=wheel,
            reset_policy="event_only",
            x_range=Range1d(max_interval=LARGEST_NUMBER),
            y_range=Range1d(max_interval=LARGEST_NUMBER),
            min_border_left=44,
            min_border_top=6,
        )
        plot.toolbar.logo = None
        plot.axis.axis_label_text_font_size = "14px"
        # Long labels would otherwise narrow the picture, which would then be computed again.
        plot.yaxis.major_label_orientation = "parallel"
        self._images = [_source("image", "x", "y", "dw", "dh") for _ in range(2)]
        self._images[0].name = "image"
        for source in self._images:
            plot.image_rgba("image", "x", "y", "dw", "dh", source=source)
        self._lines = _source("xs", "ys", "colour", "width", "rim_colour", "rim", "dashes")
        self._lines.name = "curves"
        plot.multi_line("xs", "ys", source=self._lines, color="rim_colour", line_width="rim")
        plot.multi_line(
            "xs", "ys", source=self._lines, color="colour", line_width="width", line_dash="dashes"
        )
        self._points, self._labels = _source("x", "y", "marker"), _source("x", "y", "text")
        ringed = {"fill_color": "white", "line_color": "black"}
        plot.scatter("x", "y", marker="marker", source=self._points, size=10, **ringed)
        plot.text(
            *("x", "y", "text"),
            source=self._labels,
            anchor="center",
            padding=2,
            text_font_size="11px",
            text_color="black",
            background_fill_color="#ffffffd9",
        )
        # Black on white, so that it shows on any colour.
        self._cut = [Span(line_color="white"), Span(line_color="black", line_dash="dashed")]
        plot.center += self._cut
        self._mark = _source("x", "y")
        for colour, width in (("black", 4), ("white", 2)):
            plot.scatter(
                "x", "y", source=self._mark, size=12, fill_color=None, line_color=colour
            ).glyph.line_width = width
        self._pointer: tuple[float | None, float | None] = (None, None)
        plot.on_event(events.MouseMove, lambda event: self._hover(event.x, event.y))
        plot.on_event(events.MouseLeave, lambda _: self._hover(None, None))
        write(self.readout, _HINT)

    def label(self, view: View) -> None:
        """Name the axes and space their ticks. The browser itself moves them to the window."""
        plot = self.plot
        parts.label_axes(plot, *view.axes)
        ranges, axes = (plot.x_range, plot.y_range), (plot.xaxis[0], plot.yaxis[0])
        rows = zip(ranges, axes, view.window.values(), strict=True)
        for (shown, axis, (low, high)), pixels in zip(rows, (640, 480), strict=True):
            shown.min_interval = narrowest((low, high))
            digits = 3 + math.log10(max(abs(low), abs(high)) / (high - low))
            axis.ticker.desired_num_ticks = int(np.clip(pixels / _PIXELS_PER_DIGIT / digits, 2, 6))

    def show(self, frame: Frame) -> None:
        candidates = (each for each in (self._kept, self.frame) if each and _is_finer(each, frame))
        kept = min(candidates, key=lambda each: each.picture.cell_area, default=None)
        self._images[0].data = _image(frame)
        if kept is not self._kept:
            self._images[1].data = _image(kept)
        self.frame, self._kept = frame, kept
        self._labels.data = _columns(self._labels, frame.painting.labels)
        self._write_legend()
        self._hover(*self._pointer)

    def show_curves(self, strokes: list[Stroke], key: dict[str, Stroke]) -> None:
        lines = [
            (*each.points.T.copy(), each.colour, each.width, *_rim(each), _dashes(each))
            for each in strokes
            if each.marker is None
        ]
        points = [(*each.points[0], _marker(each)[0]) for each in strokes if each.marker]
        self._lines.data = _columns(self._lines, lines)
        self._points.data = _columns(self._points, points)
        self._curve_key = key
        self._write_legend()

    def mark(self, point: tuple[float, float] | None, along: int = 0) -> None:
        """Mark the chosen cell, and the line through it along the axis with this index."""
        self._mark.data = _columns(self._mark, [point] if point else [])
        for line in self._cut:
            line.update(dimension=("width", "height")[along], location=point and point[1 - along])

    def _hover(self, x: float | None, y: float | None) -> None:
        self._pointer = (x, y)
        for frame in filter(None, (self._kept, self.frame)):
            picture = frame.picture
            if x is not None and y is not None and (cell := picture.cell_at(x, y)) is not None:
                place = ", ".join(
                    f"{name} = {spell(float(cell[name]), np.diff(values).min())}"
                    for name, values in zip(picture.view.axes, picture.axes, strict=True)
                )
                phrases = cells.in_words(cell, frame.equilibrium, frame.layer)
                return write(self.readout, html("<b>{}</b>: {}", place, "; ".join(phrases)))
        write(self.readout, _HINT)

    def _write_legend(self) -> None:
        entries: list[Markup] = []
        if self.frame:
            key = (self._kept.painting.key if self._kept else {}) | self.frame.painting.key
            # Only the first period has the word, so that the curves' entries still fit.
            numbers = {f"period {each}": str(each) for each in self.frame.painting.periods[1:]}
            entries += [parts.swatch(x, numbers.get(label, label)) for label, x in key.items()]
            entries += [_colour_bar(self.frame.painting.scale)] if self.frame.painting.scale else []
        for label, stroke in self._curve_key.items():
            line = f"{stroke.width:g}px {_dashes(stroke)} {stroke.colour}"
            sign = html("<b>{}</b>", _marker(stroke)[1])
            sign = sign if stroke.marker else html(_SAMPLE, line, _rim(stroke)[0])
            entries.append(html('<span class="entry">{}{}</span>', sign, label))
        write(self.legend, *entries)


def _is_finer(old: Frame, new: Frame) -> bool:
    """Return whether `old` shows the same thing more finely, so that it may stay in view."""
    return (
        not new.picture.is_final
        and old.picture.subject is new.picture.subject
        and old.picture.view.is_same_plane(new.picture.view)
        and (old.layer, old.equilibrium) == (new.layer, new.equilibrium)
        and old.picture.cell_area < new.picture.cell_area
    )


def _source(*columns: str) -> ColumnDataSource:
    return ColumnDataSource({name: [] for name in columns})


def _columns(source: ColumnDataSource, rows: list) -> dict[str, list[object]]:
    return {name: [row[index] for row in rows] for index, name in enumerate(source.data)}


def _image(frame: Frame | None) -> dict[str, list[object]]:
    if frame is None:
        return {name: [] for name in ("image", "x", "y", "dw", "dh")}
    (left, right), (bottom, top) = frame.picture.extent
    image = frame.picture.evenly_spaced(parts.packed(frame.painting.rgba))
    return {
        "image": [image],
        "x": [left],
        "y": [bottom],
        "dw": [right - left],
        "dh": [top - bottom],
    }


def _rim(stroke: Stroke) -> tuple[str, float]:
    return style.rim_colour(stroke.colour), _RIM_WIDTH * stroke.width


def _dashes(stroke: Stroke) -> str:
    return _DASHES.get(stroke.dashes, "solid")


def _marker(stroke: Stroke) -> tuple[str, str]:
    return _MARKERS.get(stroke.marker or "", _MARKERS["o"])


def _colour_bar(scale: Scale) -> Markup:
    # Ticks are thinned out from the middle of the bar, where an exponent's has its 0.
    every = math.ceil(len(scale.ticks) / _MOST_TICKS) or 1
    middle = int(np.argmin([abs(place - 0.5) for place, _ in scale.ticks] or [0]))
    shown = scale.ticks[middle % every :: every]
    ticks = (html('<span style="left: {:.1%}">{}</span>', *tick) for tick in shown)
    return html(
        '<span class="scale" style="background: linear-gradient(to right, {})">{}</span>'
        '<span class="entry">{}</span>',
        ", ".join(scale.colours),
        Markup().join(ticks),
        scale.label,
    )
