"""What a click shows: the cell's orbit, its fixed points, and the orbit diagram through it."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from bokeh.models import Column, ColumnDataSource, GlyphRenderer, PlainText, Range1d, Row, Span
from bokeh.plotting import figure
from markupsafe import Markup

from jaxbif.backends.backend import Stop
from jaxbif.engine.reproduce import spell_exactly
from jaxbif.explorer import cells
from jaxbif.explorer.cells import CellFixedPoint, Series
from jaxbif.explorer.page import parts
from jaxbif.explorer.page.parts import html, text, write
from jaxbif.explorer.page.session import Session
from jaxbif.explorer.states import Scene
from jaxbif.explorer.views import spell
from jaxbif.models.forcing.periodic import why_no_cycles
from jaxbif.models.model import definition_of
from jaxbif.plot import style

# The map's first picture goes before these, and a dragged slider does not start them at all.
_DELAY_SECONDS = 0.3
# The orbit diagram has about this many rows of pixels, and needs no two points on one.
_DIAGRAM_ROWS, _DIAGRAM_SAMPLES = 250, 128
_LISTED_NUMBERS = 4
_SOURCES = ("series", "failing", "approach", "attractor", "points", "multipliers", "diagram")
_SERIES_TITLE = "Time series from the start"
# An orbit that runs off would flatten the rest of its chart.
_LARGEST_SHOWN = 1e12
# A state that varies by less than this share is constant, and its rounding errors are not drawn.
_ROUNDING = 1e-9

# What one chart shows: sampled attractors, a time series, or the fixed points.
_Result = xr.Dataset | Series | list[CellFixedPoint]


class Details:
    """`mark` is told the chosen point, and the index of the axis that the diagram follows."""

    def __init__(self, session: Session, mark: Callable[..., None]) -> None:
        self._session, self._mark = session, mark
        self._worker = session.new_worker(self._fail)
        self._scene: Scene
        self._point: dict[str, float] = {}
        # Each result with what it was computed from, so that a zoom repeats only the diagram.
        self._results: dict[str, tuple[object, _Result]] = {}
        self.summary, self._table = text("summary"), text("fixed-points")
        self._table.styles = {"max-height": "132px", "overflow-y": "auto"}
        self._sources = {
            name: ColumnDataSource({"x": [], "y": [], "colour": []}, name=name) for name in _SOURCES
        }
        self._make_charts()
        self.charts = Column(
            self._series,
            Row(self._portrait, self._circle, sizing_mode="stretch_both"),
            self._table,
            self._diagram,
            spacing=4,
            sizing_mode="stretch_both",
            visible=False,
        )

    def follow(self, scene: Scene) -> None:
        point = scene.state.cell or {}
        delay = _DELAY_SECONDS if point == self._point else 0
        self._scene, self._point = scene, point
        self.charts.visible = bool(point) and scene.subject.model is not None
        if point:
            self._study(delay)
        else:
            self._worker.cancel()
            self._mark(None)

    def _make_charts(self) -> None:
        def chart(name: str, title: str, **options: object) -> figure:
            result = parts.chart(name, title=title, min_border=3, min_border_right=8, **options)
            result.title.update(text_font=parts.FONT, text_font_size="12px", standoff=3)
            result.title.update(text_color=parts.INK, text_font_style="normal")
            result.axis.axis_label_text_font_size = "12px"
            result.axis.major_label_text_font_size = "10px"
            for axis in result.axis:
                axis.ticker.desired_num_ticks = 3
            return result

        def dots(plot: figure, source: str, **looks: object) -> GlyphRenderer:
            looks = {"line_color": None, "fill_color": "colour", **looks}
            return plot.scatter("x", "y", source=self._sources[source], **looks)

        self._series = chart("series", _SERIES_TITLE)
        self._series.x_range.range_padding = 0.02
        self._series.line("x", "y", source=self._sources["series"], color=style.SKY)
        self._series.name = "series chart"
        # The state that fails, where that is not the one that is shown.
        self._series.line("x", "y", source=self._sources["failing"], color=style.VERMILION)
        dots(self._series, "failing", size=4, fill_color=style.VERMILION)
        dots(self._series, "series", size=3, fill_color=style.BLUE)
        self._portrait = chart("portrait", "Phase portrait")
        approach = dots(self._portrait, "approach", size=2.5, fill_color=style.NO_VALUE)
        attractor = dots(self._portrait, "attractor", fill_color=style.BLUE)
        self._attractor = attractor.glyph
        # A distant fixed point would squash the orbit.
        for limits in (self._portrait.x_range, self._portrait.y_range):
            limits.update(renderers=[approach, attractor], range_padding=0.2)
        dots(self._portrait, "points", size=9, marker="diamond", line_color="black")
        self._circle = chart("multipliers", "Multipliers up to 2", match_aspect=True)
        self._circle.update(sizing_mode="stretch_height", width=150)
        turn = np.exp(2j * np.pi * np.linspace(0, 1, 91))
        circle = self._circle.line(turn.real, turn.imag, color="#777777")
        # A large multiplier would shrink the unit circle to a dot. The table lists it.
        for limits in (self._circle.x_range, self._circle.y_range):
            limits.update(renderers=[circle], range_padding=1.1)
        dots(self._circle, "multipliers", size=9, marker="diamond", line_color="black")
        self._circle.xaxis.axis_label = "real part"
        self._diagram = chart("diagram", "Orbit diagram along the dashed line", x_range=Range1d())
        dots(self._diagram, "diagram", size=1.2, marker="square", fill_color="#1f2933b0")
        self._here = Span(dimension="height", line_color=style.VERMILION)
        self._diagram.add_layout(self._here)

    @property
    def _along(self) -> str:
        return self._scene.state.along or self._scene.view.axes[0]

    def _study(self, delay: float) -> None:
        subject, view, along = self._scene.subject, self._scene.view, self._along
        values = {**view.values, **self._point}
        self._mark(tuple(self._point[name] for name in view.axes), view.axes.index(along))
        line = (along, view.window[along])
        held = {name: value for name, value in values.items() if name != along}
        has_points = subject.model is None or not why_no_cycles(definition_of(subject.model))

        @functools.cache
        def attractor(stop: Stop) -> xr.Dataset:
            return cells.attractor(subject, values, stop)

        wanted: dict[str, tuple[object, Callable[[Stop], _Result]]] = {
            "attractor": (values, attractor),
            "series": (
                values,
                lambda stop: cells.time_series(subject, values, cells.fails_by(attractor(stop))),
            ),
            "diagram": (
                (held, line),
                functools.partial(cells.orbit_diagram, subject, values, *line),
            ),
            "points": (
                values,
                lambda stop: cells.fixed_points(subject, values, stop) if has_points else [],
            ),
        }
        stale = [k for k, (key, _) in wanted.items() if self._key_of(k) != (subject, key)]
        for name in stale:
            self._results.pop(name, None)
        self._draw(*wanted)

        def compute(stop: Stop) -> None:
            for name in stale:
                key, find = wanted[name]
                self._session.post(stop, self._take, name, (subject, key), find(stop))

        self._worker.submit(compute, delay)

    def _key_of(self, name: str) -> object:
        return self._results.get(name, (None, None))[0]

    def _result(self, name: str) -> _Result | None:
        return self._results.get(name, (None, None))[1]

    def _take(self, name: str, key: object, result: _Result) -> None:
        self._results[name] = (key, result)
        self._draw(name)

    def _fail(self, message: str) -> None:
        problem = html('<p class="problem">{}</p>', message)
        if "attractor" in self._results:
            write(self._table, problem)
        else:
            write(self.summary, self._place(), problem)

    def _place(self) -> Markup:
        exact = ", ".join(f"{k} = {spell_exactly(v)}" for k, v in self._point.items())
        sizes = {k: (high - low) / 1000 for k, (low, high) in self._scene.view.window.items()}
        short = ", ".join(f"{k} = {spell(v, sizes[k])}" for k, v in self._point.items())
        return html('<p title="{}"><b>{}</b></p>', exact, short)

    def _draw(self, *names: str) -> None:
        """Draw the charts of these results. One that is still being computed is left empty."""
        if self._scene.subject.model is None:
            return
        states = self._scene.subject.model.state_names
        shown = self._scene.state.shown or states[0]
        other = self._scene.state.against or states[min(1, len(states) - 1)]
        pair = states.index(shown), states.index(other)
        parts.label_axes(self._portrait, shown, other if shown != other else f"next {shown}")
        parts.label_axes(self._diagram, self._along, shown)
        self._here.location = self._point[self._along]
        drawers: dict[str, Callable[..., None]] = {
            "attractor": self._draw_attractor,
            "series": self._draw_series,
            "diagram": self._draw_diagram,
            "points": self._draw_points,
        }
        for name in names:
            drawers[name](self._result(name), pair)

    def _draw_attractor(self, cell: xr.Dataset | None, pair: tuple[int, int]) -> None:
        verdict = "Computing…" if cell is None else "; ".join(cells.in_words(cell))
        write(self.summary, self._place(), html("<p>{}</p>", verdict))
        points = np.empty((0, 2)) if cell is None else _projected(cell["samples"].values, pair)
        period = 0 if cell is None else int(cell["period"])
        self._attractor.size = 7 if period else 1.6
        self._put("attractor", *points[: period or None].T)

    def _draw_series(self, series: Series | None, pair: tuple[int, int]) -> None:
        model = self._scene.subject.model_at({})
        names, series = model.state_names, series or Series(np.empty((0, len(model.start))))
        steps, heights = series.first_step + np.arange(len(series.states)), series.states
        title, drawn = _SERIES_TITLE, [pair[0]]
        if series.failed is not None:
            drawn += [series.failed] * (series.failed != pair[0])
            title = f"{names[series.failed]}{' (red)' * (len(drawn) > 1)} {series.failure}"
            title += f" at step {steps[-1]:,}"
        elif isinstance(cell := self._result("attractor"), xr.Dataset) and cells.fails_by(cell):
            title += ", before it fails"
        label = ", ".join(names[each] for each in drawn)
        if series.escapes:
            # On a linear scale, the last step would flatten all the others.
            sizes = np.minimum(np.abs(heights), np.finfo(float).max)
            heights, label = np.log10(np.where(sizes > 0, sizes, np.nan)), f"log₁₀ |{label}|"
        self._series.title.text = PlainText(title)
        parts.label_axes(self._series, "step", label)
        self._put("series", steps, heights[:, pair[0]])
        self._put("failing", *((steps, heights[:, drawn[1]]) if drawn[1:] else np.empty((2, 0))))
        self._put("approach", *_projected(series.states, pair).T)

    def _draw_diagram(self, diagram: xr.Dataset | None, pair: tuple[int, int]) -> None:
        if diagram is None:
            return self._put("diagram", np.empty(0), np.empty(0))
        values = diagram[self._along].values
        heights = diagram["samples"].values[:, :_DIAGRAM_SAMPLES, pair[0]]
        columns, samples = np.nonzero(np.abs(heights) < _LARGEST_SHOWN)
        heights = heights[columns, samples]
        if len(heights):
            if np.ptp(heights) < _ROUNDING * np.abs(heights).max():
                heights = np.full_like(heights, np.median(heights))
            rows = np.rint((heights - heights.min()) / (np.ptp(heights) or 1) * _DIAGRAM_ROWS)
            kept = np.unique(columns * (_DIAGRAM_ROWS + 1) + rows, return_index=True)[1]
            columns, heights = columns[kept], heights[kept]
        self._diagram.x_range.update(start=values[0], end=values[-1])
        self._put("diagram", values[columns], heights)

    def _draw_points(self, points: list[CellFixedPoint] | None, pair: tuple[int, int]) -> None:
        found = [each for each in points or () if np.isfinite(each.state).all()]
        found = [each for each in found if each.stability != "absent"]
        colours = [style.STABILITY.get(each.stability, style.NO_VALUE) for each in found]
        x, y = (np.array([each.state[index] for each in found]) for index in pair)
        self._put("points", x, y, colours)
        multipliers = np.array([each.multipliers for each in found], complex)
        repeated = [colour for colour in colours for _ in found[0].multipliers]
        self._put("multipliers", multipliers.real.ravel(), multipliers.imag.ravel(), repeated)
        rows = [
            html(
                "<tr><td>{}</td><td>{}</td><td>({})</td><td>{}</td></tr>",
                style.words(each.name),
                parts.swatch(colour, style.words(each.stability)),
                _listed(each.state),
                _listed(each.multipliers[~(each.multipliers.imag < 0)]),
            )
            for each, colour in zip(found, colours, strict=True)
        ]
        model = self._scene.subject.model_at({})
        if rows:
            period = model.forcing_period or 1
            whose = f"These are of the map over one period of the forcing, {period} steps."
            remark = html('<p class="muted">{}</p>', whose) if period > 1 else ""
            header = (
                '<table><tr><th colspan="2">fixed point</th><th>at</th><th>multipliers</th></tr>'
            )
            write(self._table, remark, html(header), *rows, html("</table>"))
        else:
            none = "Looking for fixed points…" if points is None else "No fixed point was found."
            none = why_no_cycles(definition_of(model)) or none
            write(self._table, html('<p class="muted">{}</p>', none))

    def _put(
        self, name: str, x: np.ndarray, y: np.ndarray, colour: list[str] | None = None
    ) -> None:
        x, y = (np.where(np.abs(each) < _LARGEST_SHOWN, each, np.nan) for each in (x, y))
        self._sources[name].data = {"x": x, "y": y} | ({} if colour is None else {"colour": colour})


def _projected(orbit: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """Return two states against each other, or one against its own next value."""
    first, second = pair
    if first != second:
        return orbit[:, [first, second]]
    return np.column_stack([orbit[:-1, first], orbit[1:, first]])


def _listed(numbers: np.ndarray) -> Markup:
    texts = [
        f"{each.real + 0:.4g}" + (f" ± {each.imag:.4g}i" if each.imag else "")
        for each in numbers[:_LISTED_NUMBERS]
    ]
    texts += ["…"] * (len(numbers) > _LISTED_NUMBERS)
    return Markup(", ").join(html("<span>{}</span>", each) for each in texts)
