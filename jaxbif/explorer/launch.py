"""`jb.explore`: check the request, start the server, and show its page."""

import atexit
import contextlib
import html
import importlib.util
import os
import sys
import threading
import webbrowser
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxbif.errors import InvalidValueError, JaxbifError, whole_number

if TYPE_CHECKING:
    from jaxbif.explorer.request import Request
    from jaxbif.models.model import Model

# The main thread wakes this often, so that it handles Ctrl-C whichever thread received it.
_POLL_SECONDS = 0.1


class MissingExtraError(JaxbifError, ImportError):
    """The explorer's dependencies are not installed."""


class Explorer:
    """A running explorer. A notebook shows it; elsewhere, open `url`."""

    def __init__(self, request: "Request", port: int = 0) -> None:
        port = whole_number("port", port, 0, 65535)
        # The first scan compiles while the server is imported and the browser starts.
        self._warming = request.warm_up()
        from jaxbif.explorer.server import Server

        try:
            self._server = Server(request, port)
        except BaseException:
            self._warming.cancel()
            raise
        self.url = self._server.url
        atexit.register(self.stop)

    def open_in_browser(self) -> None:
        # A browser's command may not return until it is closed.
        threading.Thread(target=_open, args=(self.url,), daemon=True).start()

    def wait(self) -> None:
        """Until another thread calls `stop`, or Ctrl-C."""
        while not self._server.stopped.wait(_POLL_SECONDS):
            pass

    def stop(self) -> None:
        """End the server and its computations."""
        atexit.unregister(self.stop)
        self._warming.cancel()
        self._server.stop([self._warming])

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<Explorer at {self.url}>"

    def _repr_html_(self) -> str:
        url = html.escape(self.url)
        return (
            f'<iframe src="{url}" title="jaxbif explorer" '
            'style="width: 100%; height: 720px; border: 1px solid #ddd"></iframe>'
            f'<a href="{url}" target="_blank" rel="noreferrer">Open in a tab of its own</a>'
        )


def explore(
    model_or_atlas: Any = None,
    window: Mapping[str, Sequence[float]] | None = None,
    *,
    model: "Model | None" = None,
    size: int | None = None,
    port: int = 0,
    browser: bool | None = None,
    block: bool | None = None,
    **settings: Any,
) -> Explorer:
    """Pan, zoom and click an atlas, and edit its equations, in a notebook or a browser.

    Args:
        model_or_atlas: A model, an atlas, or the path of an atlas. Only by its path is a store
            followed while it is being written. With None, a gallery of examples opens.
        window: `(low, high)` for the horizontal axis and the vertical one, by name.
        model: The model of an atlas, if it was written in Python.
        size: The most cells along a side of the picture. By default, one for each pixel.
        port: On 127.0.0.1. By default a free one.
        browser: Whether to open a browser. By default, unless this is a notebook.
        block: Whether to serve until Ctrl-C before returning. By default, only in a script.
        settings: `transient`, `steps`, `adaptive`, `max_steps`, `max_period`, `dtype` and `seed`,
            as in `scan`.

    Returns:
        The explorer, with its `url` and the method `stop`.
    """
    check_installed()
    from jaxbif.explorer.request import Request

    if model_or_atlas is None and (window or model):
        raise InvalidValueError("A window or `model` needs a model or an atlas to explore.")
    explorer = Explorer(Request.read(model_or_atlas, window, model, size, settings), port)
    in_notebook = _in_notebook()
    if not in_notebook:
        print(f"The explorer is at {explorer.url}", flush=True)
    if not in_notebook if browser is None else browser:
        explorer.open_in_browser()
    is_interactive = in_notebook or hasattr(sys, "ps1") or sys.flags.inspect
    if not is_interactive if block is None else block:
        with explorer, contextlib.suppress(KeyboardInterrupt):
            explorer.wait()
    return explorer


def check_installed() -> None:
    if importlib.util.find_spec("bokeh") is None:
        raise MissingExtraError(
            "The explorer needs jaxbif's extra `explore`. In a clone, run: "
            'pip install ".[explore]"'
        )


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _open(url: str) -> None:
    with contextlib.suppress(webbrowser.Error):
        # Without a display, Python would start a text browser in the user's terminal.
        is_textual = type(webbrowser.get()) in (webbrowser.GenericBrowser, webbrowser.Elinks)
        if not is_textual or "BROWSER" in os.environ:
            webbrowser.open(url)
