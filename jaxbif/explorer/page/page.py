"""The explorer's page on the server: it shows each state that the browser asks for."""

import dataclasses
import functools
import itertools
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from bokeh import events
from bokeh.core.properties import String
from bokeh.document import Document
from bokeh.model import DataModel
from bokeh.models import CustomJS

from jaxbif.backends.backend import Stop
from jaxbif.errors import InvalidValueError
from jaxbif.explorer import exports, layers
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.page.details import Details
from jaxbif.explorer.page.form import form_of
from jaxbif.explorer.page.overlay import Overlay
from jaxbif.explorer.page.plane import Frame, Plane
from jaxbif.explorer.page.session import Link, Session
from jaxbif.explorer.pictures import Picture, pictures
from jaxbif.explorer.states import Scene, StateReader
from jaxbif.explorer.subject import Subject
from jaxbif.explorer.views import FEWEST_CELLS, Shape, View, spell
from jaxbif.plot.style import words
from jaxbif.storage.netcdf import netcdf_bytes

# While a slider is dragged, each coarse picture gets this long before the next replaces it.
_LEAST_INTERVAL = 0.25
# Events that arrive within this time, such as a new width and a new height, count as one.
_SAME_MOMENT = 0.01
# Finished pictures that are kept, so that going back to a layer or a view is instant.
_KEPT_PICTURES = 3
# A click is rounded to this share of its axis, which is a fraction of a pixel.
_CLICK_RESOLUTION = 1 / 200


class Channel(DataModel):
    """The JSON texts that pass between `view.js` and the page. Each has its request's number.

    The browser writes a `request`. The page answers with the `form` that the controls show, and
    then keeps its `report` on the picture up to date.
    """

    request, form, report = String(), String(), String()


class _Wanted(NamedTuple):
    """All that the picture depends on."""

    subject: Subject
    view: View
    layer: Layer
    equilibrium: str | None


class Page(Session):
    """`size` is the most cells along a side. `gallery` is the address of the way back."""

    def __init__(
        self,
        document: Document,
        link: Link,
        subject: Subject,
        view: View,
        size: int,
        gallery: str | None = None,
    ) -> None:
        super().__init__(document, f"{subject.name} · jaxbif", "page.html")
        downloads = link("/view.SUFFIX", page=document.session_context.id)
        document.template_variables.update(gallery=gallery, downloads=downloads)
        # Bokeh would restore the server's state. The browser's is newer, so view.js reconnects.
        document.config.update(reconnect_session=False, notify_connection_status=False)
        self._reader, self._size = StateReader(subject, view), size
        # Those of the latest request that was answered, and of the latest that has come.
        self._number = self._asked = 0
        self._scene: Scene | None = None
        self._pixels: Shape | None = None
        # What the picture is to be, and the latest frame or failure of that very picture.
        self._wanted: _Wanted | None = None
        self._frame: Frame | None = None
        self._failure, self._share, self._began, self._is_due = "", 0.0, 0.0, False
        self._finished: list[tuple[tuple[str, ...], Picture]] = []
        self._reading = self.new_worker(self._refuse)
        self._painter = self.new_worker(lambda message: self._fail(self._painted, message))
        self._painted: _Wanted | None = None
        self._plane, self._channel = Plane(), Channel(name="channel")
        self._details = Details(self, self._plane.mark)
        self._overlay = Overlay(self, self._plane, self._report)
        self._connect()
        # Last, since a document learns which events a model wants only as the model is added.
        self.add(
            map=self._plane.plot,
            legend=self._plane.legend,
            readout=self._plane.readout,
            summary=self._details.summary,
            details=self._details.charts,
        )

    def exporter(self, suffix: str, number: str) -> Callable[[], bytes]:
        """Return a function that makes a file of request `number`'s picture, in any thread."""
        if self._frame is None or not self._is_finished or number != str(self._number):
            raise InvalidValueError("That picture is not finished, or is no longer shown.")
        if suffix == "nc":
            return functools.partial(netcdf_bytes, self._frame.picture.dataset)
        return functools.partial(exports.as_png, self._export(self._frame))

    def _connect(self) -> None:
        def script(call: str) -> CustomJS:
            return CustomJS(code=f"explorer.{call}")

        plot, channel = self._plane.plot, self._channel
        # A document holds only the models that its roots refer to.
        plot.tags = [channel]
        channel.on_change("request", lambda attr, old, new: self._on_request(**json.loads(new)))
        channel.js_on_change("form", script("takeForm(cb_obj.form)"))
        channel.js_on_change("report", script("takeReport(cb_obj.report)"))
        self.document.js_on_event(events.DocumentReady, script("connect()"))
        self.document.js_on_event(events.ConnectionLost, script("reconnect()"))
        for limits, end in itertools.product((plot.x_range, plot.y_range), ("start", "end")):
            limits.js_on_change(end, script("zoom()"))
        plot.js_on_event(events.Reset, script("goHome()"))
        # To Bokeh, a quick second click is no tap.
        for click in (events.Tap, events.DoubleTap):
            plot.js_on_event(click, script("choose(cb_obj)"))
        for side in ("inner_width", "inner_height"):
            plot.on_change(side, lambda attr, old, new: self._on_resize())

    def _on_request(self, number: int, state: dict[str, Any]) -> None:
        last, self._asked = self._scene, number

        def read(stop: Stop) -> None:
            self.post(stop, self._go_to, number, self._reader.read(state, last), "click" in state)

        self._reading.submit(read)

    def _refuse(self, message: str) -> None:
        """Answer a request that has failed in an unforeseen way. The browser keeps its text."""
        self._number, self._scene, self._wanted = self._asked, None, None
        self._fail(None, message)

    def _on_resize(self) -> None:
        plot = self._plane.plot
        try:
            sides = plot.inner_width, plot.inner_height
        except ValueError:
            # The browser has sent only one of them so far.
            return
        across, up = (min(self._size, max(FEWEST_CELLS, each)) for each in sides)
        self._pixels = (across, up)
        self._follow()

    def _go_to(self, number: int, scene: Scene, is_click: bool) -> None:
        if is_click and scene.state.cell:
            cell = self._cell_under(scene.state.cell, scene.view)
            scene = scene._replace(state=dataclasses.replace(scene.state, cell=cell))
        self._number, self._scene = number, scene
        form = form_of(scene, self._reader.user_layers)
        self._channel.form = json.dumps({"number": number, **form})
        self._plane.label(scene.view)
        self._details.follow(scene)
        self._follow()

    def _cell_under(self, point: dict[str, float], view: View) -> dict[str, float]:
        """Return the cell that the pointer showed, unless that is only part of a coarse picture."""
        picture = self._frame and self._frame.picture
        is_exact = picture and picture.is_final and picture.view.is_same_plane(view)
        if picture and is_exact and (cell := picture.cell_at(*point.values())) is not None:
            return {name: float(cell[name]) for name in view.axes}
        widths = {name: high - low for name, (low, high) in view.window.items()}
        return {k: float(spell(at, widths[k] * _CLICK_RESOLUTION)) for k, at in point.items()}

    def _follow(self) -> None:
        """Begin the picture and the curves of the scene, unless they are under way already."""
        if self._scene is None or self._pixels is None:
            return
        state, subject, view, layer, *_ = self._scene
        view, is_of_point = dataclasses.replace(view, pixels=self._pixels), layer.is_of_fixed_point
        if state.curves and is_of_point and subject.stored:
            # Only its place tells which curves are a fixed point's own.
            layer = layer._replace(tells=(*layer.tells, "fixed_point"))
        wanted = _Wanted(subject, view, layer, state.equilibrium if is_of_point else None)
        if wanted != self._wanted:
            self._wanted, self._frame, self._failure, self._share = wanted, None, "", 0
            if not self._is_due:
                self._is_due = True
                delay = max(_SAME_MOMENT, self._began + _LEAST_INTERVAL - time.monotonic())
                self.document.add_timeout_callback(self._paint, round(1000 * delay))
        self._overlay.follow(subject, view, state.curves, self._frame)
        self._report()

    def _paint(self) -> None:
        self._is_due, self._began = False, time.monotonic()
        if (wanted := self._wanted) is None:
            return
        subject, view, layer, chosen = self._painted = wanted
        known = [
            picture
            for compute, picture in self._finished
            if (picture.subject, picture.view, compute) == (subject, view, layer.compute)
        ]

        def paint(stop: Stop) -> None:
            def progress(share: float) -> None:
                self.post(stop, self._show_progress, share)

            for picture in known[-1:] or pictures(subject, view, layer, stop, progress):
                equilibrium = layers.equilibrium_to_show(picture.dataset, layer, chosen)
                painting = layers.paint(picture.dataset, layer, equilibrium)
                self.post(stop, self._show, wanted, Frame(picture, layer, equilibrium, painting))

        self._painter.submit(paint)

    def _show_progress(self, share: float) -> None:
        self._share = share
        self._report()

    def _show(self, wanted: _Wanted, frame: Frame) -> None:
        """While a slider moves, the map shows pictures that are out of date. None is ever done."""
        self._plane.show(frame)
        picture = frame.picture
        if picture.is_final and not picture.is_stored:
            others = [each for each in self._finished if each[1] is not picture]
            self._finished = [*others, (frame.layer.compute, picture)][-_KEPT_PICTURES:]
        if wanted == self._wanted:
            self._frame, self._share = frame, 0
            self._follow()

    def _fail(self, wanted: _Wanted | None, message: str) -> None:
        if wanted == self._wanted:
            self._frame, self._failure = None, message
            self._report()

    @property
    def _is_finished(self) -> bool:
        return bool(self._frame and self._frame.picture.is_final and not self._overlay.is_busy)

    def _export(self, frame: Frame) -> exports.Export:
        return exports.Export(*frame[:3], self._overlay.curves, frame.painting.periods)

    def _report(self) -> None:
        frame, is_finished = self._frame, self._is_finished
        notes = [(self._failure, True), self._overlay.note]
        notes += [(each, False) for each in frame.picture.notes] if frame else []
        report = {
            "number": self._number,
            "status": self._status(),
            "progress": None if is_finished or self._failure else self._share,
            "notes": [each for each in notes if each[0]],
            "command": exports.as_command(self._export(frame)) if frame and is_finished else "",
        }
        if frame and frame.equilibrium is not None:
            names = frame.picture.dataset["equilibrium"].values.tolist()
            report |= {"equilibria": names, "equilibrium": frame.equilibrium}
        self._channel.report = json.dumps(report)

    def _status(self) -> str:
        if self._failure:
            kept = " The map shows the last good picture." if self._plane.frame else ""
            return f"This view could not be made.{kept}"
        if self._frame is None:
            return "Working…"
        picture, _, equilibrium, _ = self._frame
        cells = f"{picture.shape[0]} × {picture.shape[1]} cells"
        cells += "" if equilibrium is None else f" for {words(equilibrium)}"
        how = "read from the atlas" if picture.is_stored else f"computed in {picture.subject.dtype}"
        if not picture.is_final:
            return f"{cells}, {how}. Refining…"
        if self._overlay.is_busy:
            return f"{cells}, {how}. Finding the curves…"
        if self._scene and self._scene.fault:
            return "The text has an error. This is the last good picture."
        return f"{cells}, {how}. Done."
