"""The page that opens when no model is given: a card for each example."""

import base64
import io
import time
from collections.abc import Mapping
from typing import Any

from bokeh.document import Document
from bokeh.events import DocumentReady
from matplotlib.image import imsave

from jaxbif.backends.backend import Stop
from jaxbif.explorer import examples, layers, scanning
from jaxbif.explorer.page.parts import html, text, write
from jaxbif.explorer.page.session import Link, Session
from jaxbif.explorer.views import Shape

_ROUGH, _FINE = (44, 26), (176, 104)
# A small picture does not show the few cells that a full budget would decide.
_QUICK = {"transient": 500, "steps": 500, "max_steps": 8000}
# By example and precision. Each is a shape and a PNG, and the same for every tab.
_thumbnails: dict[tuple[str, str], tuple[Shape, str]] = {}
_NONE = ((0, 0), "")
_CARD = '<a class="card" href="{}">{}<b>{}</b><p>{}</p></a>'


class Gallery(Session):
    def __init__(self, document: Document, link: Link, settings: Mapping[str, Any]) -> None:
        super().__init__(document, "jaxbif explorer", "gallery.html")
        self._link, self._dtype = link, settings["dtype"]
        self._cards = {name: text("example") for name in examples.names()}
        for name in self._cards:
            self._show(name)
        blank, address = text("example"), link("/", example=examples.BLANK.name)
        plus = html('<span class="thumbnail blank">+</span>')
        write(blank, html(_CARD, address, plus, "A map of your own", "Write it from a blank file."))
        self.add(blank=blank, **self._cards)
        worker = self.new_worker(lambda _: None)
        document.on_event(DocumentReady, lambda _: worker.submit(self._draw_thumbnails))

    def _show(self, name: str) -> None:
        if source := _thumbnails.get((name, self._dtype), _NONE)[1]:
            picture = html('<img class="thumbnail" alt="Its exponent" src="{}">', source)
        else:
            picture = html('<span class="thumbnail"></span>')
        address, description = self._link("/", example=name), examples.description(name)
        write(self._cards[name], html(_CARD, address, picture, name, description))

    def _draw_thumbnails(self, stop: Stop) -> None:
        """Draw all roughly, then finely from the quickest on, so that a slow one delays none."""
        seconds = {}
        for name in self._cards:
            began = time.perf_counter()
            self._draw(name, _ROUGH, stop)
            seconds[name] = time.perf_counter() - began
        for name in sorted(seconds, key=seconds.__getitem__):
            self._draw(name, _FINE, stop)

    def _draw(self, name: str, shape: Shape, stop: Stop) -> None:
        if _thumbnails.get((name, self._dtype), _NONE)[0] < shape:
            _thumbnails[name, self._dtype] = shape, _thumbnail(name, self._dtype, shape, stop)
        self.post(stop, self._show, name)


def _thumbnail(name: str, dtype: str, shape: Shape, stop: Stop) -> str:
    stop.check()
    subject, layer = examples.example(name, {**_QUICK, "dtype": dtype}), layers.LAYERS["Exponent"]
    grid = subject.first_view().grid(shape)
    # These are the programs of the example's own page, which therefore opens sooner.
    atlas, _ = scanning.scan(
        subject.model_at({}), grid, stop, compute=layer.compute, **subject.settings
    )
    with io.BytesIO() as file:
        imsave(file, layers.paint(atlas, layer).rgba, format="png", origin="lower")
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
