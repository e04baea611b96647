"""One browser tab: its document, and the threads that work for it."""

import functools
from collections.abc import Callable
from pathlib import Path

from bokeh.core.templates import get_env
from bokeh.document import Document
from bokeh.models import LayoutDOM
from jinja2 import Template

from jaxbif.backends.backend import Stop
from jaxbif.explorer.workers import Worker

# A path and its arguments, to an address that has the token too.
Link = Callable[..., str]


class Session:
    def __init__(self, document: Document, title: str, template: str) -> None:
        self.document = document
        self.workers: list[Worker] = []
        document.title = title
        document.template = _template(template)
        document.template_variables["source_of"] = _source_of

    def add(self, **roots: LayoutDOM) -> None:
        """Add each part to the page, under the name by which the template places it."""
        for name, root in roots.items():
            root.name = name
            self.document.add_root(root)

    def new_worker(self, on_failure: Callable[[str], None]) -> Worker:
        self.workers.append(Worker(lambda stop, message: self.post(stop, on_failure, message)))
        return self.workers[-1]

    def post(self, stop: Stop, show: Callable[..., None], *arguments: object) -> None:
        """From a worker: call `show` in the server's thread, unless the task has been replaced."""
        if not stop.is_set():
            self.document.add_next_tick_callback(
                lambda: None if stop.is_set() else show(*arguments)
            )

    def cancel(self) -> None:
        for worker in self.workers:
            worker.cancel()


@functools.cache
def _template(name: str) -> Template:
    return get_env().from_string(_source_of(name))


def _source_of(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
