"""The page that opens when no model is given: a card for each example."""

import base64
import io
from collections.abc import Mapping
from typing import Any

from bokeh.document import Document
from bokeh.events import DocumentReady
from matplotlib.image import imsave

from jaxbif.backends.backend import Stop
from jaxbif.explorer import examples, layers, scanning
from jaxbif.explorer.page.parts import html, text, write
from jaxbif.explorer.page.session import Link, Session

_THUMBNAIL = (176, 104)
# A small picture does not show the few cells that a full budget would decide.
_QUICK = {"transient": 500, "steps": 500, "max_steps": 8000}
# By example and precision. They are the same for every tab.
_thumbnails: dict[tuple[str, str], str] = {}


class Gallery(Session):
    def __init__(self, document: Document, link: Link, settings: Mapping[str, Any]) -> None:
        super().__init__(document, "jaxbif explorer", "gallery.html")
        self._link, self._dtype = link, settings["dtype"]
        self._cards = {name: text("example") for name in examples.names()}
        for name in self._cards:
            self._show(name)
        self.add(**self._cards)
        worker = self.new_worker(lambda _: None)
        document.on_event(DocumentReady, lambda _: worker.submit(self._draw_thumbnails))

    def _show(self, name: str) -> None:
        if source := _thumbnails.get((name, self._dtype)):
            picture = html('<img class="thumbnail" alt="Its exponent" src="{}">', source)
        else:
            picture = html('<span class="thumbnail"></span>')
        card = '<a class="card" href="{}">{}<b>{}</b><p>{}</p></a>'
        address, description = self._link("/", example=name), examples.description(name)
        write(self._cards[name], html(card, address, picture, name, description))

    def _draw_thumbnails(self, stop: Stop) -> None:
        for name in self._cards:
            if (name, self._dtype) not in _thumbnails:
                _thumbnails[name, self._dtype] = _thumbnail(name, self._dtype, stop)
            self.post(stop, self._show, name)


def _thumbnail(name: str, dtype: str, stop: Stop) -> str:
    stop.check()
    subject, layer = examples.example(name, {**_QUICK, "dtype": dtype}), layers.LAYERS["Exponent"]
    grid = subject.first_view().grid(_THUMBNAIL)
    # These are the programs of the example's own page, which therefore opens sooner.
    atlas, _ = scanning.scan(
        subject.model_at({}), grid, stop, compute=layer.compute, **subject.settings
    )
    with io.BytesIO() as file:
        imsave(file, layers.paint(atlas, layer).rgba, format="png", origin="lower")
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
