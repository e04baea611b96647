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

from jaxbif.concrete import INSTEAD_OF_SCAN, needs_concrete_values
from jaxbif.errors import InvalidValueError, JaxbifError, whole_number

if TYPE_CHECKING:
    from jaxbif.explorer.subject import ExplorerRequest, Source
    from jaxbif.models.model import Model

# The main thread wakes this often, so that it handles Ctrl-C whichever thread received it.
_POLL_SECONDS = 0.1


class MissingExtraError(JaxbifError, ImportError):
    """The explorer's dependencies are not installed."""


class Explorer:
    """A running explorer, which stops at the end of a `with` block. A notebook shows its page.

    Attributes:
        url: The address of the page, with the token that it needs.
    """

    def __init__(self, request: "ExplorerRequest", port: int = 0) -> None:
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
        """Open the page in the user's browser, without waiting for it."""
        # A browser's command may not return until it is closed.
        threading.Thread(target=_open, args=(self.url,), daemon=True).start()

    def wait(self) -> None:
        """Serve until another thread calls `stop`, or until Ctrl-C.

        >>> import threading
        >>> explorer = jb.explore(jb.models.henon, browser=False, block=False)  # doctest: +ELLIPSIS
        The explorer is at http://127.0.0.1:...
        >>> threading.Timer(0.1, explorer.stop).start()
        >>> explorer.wait()
        """
        while not self._server.stopped.wait(_POLL_SECONDS):
            pass

    def stop(self) -> None:
        """End the server and its computations.

        >>> explorer = jb.explore(jb.models.henon, browser=False, block=False)  # doctest: +ELLIPSIS
        The explorer is at http://127.0.0.1:...
        >>> explorer.stop()
        """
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


@needs_concrete_values(INSTEAD_OF_SCAN)
def explore(
    model_or_atlas: "Source | None" = None,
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
        model_or_atlas: A model, an atlas, or the path of an atlas. A store that is still being
            written is followed only if its path is given. With None, a gallery of examples opens.
        window: `(low, high)` for the horizontal axis and the vertical one, by name.
        model: The model of an atlas, if it was written in Python.
        size: The most cells along a side of the picture. By default, one for each pixel.
        port: The port on 127.0.0.1 to serve at. By default, a free one is chosen.
        browser: Whether to open a browser. By default one opens, except from a notebook.
        block: Whether to serve until Ctrl-C before returning. By default only a script does.
        **settings: `transient`, `steps`, `adaptive`, `max_steps`, `max_period`, `dtype` and
            `seed`, as in `scan`.

    Returns:
        The explorer, with its `url` and the method `stop`.

    >>> explorer = jb.explore(jb.models.henon, browser=False, block=False)  # doctest: +ELLIPSIS
    The explorer is at http://127.0.0.1:...
    >>> explorer.stop()
    """
    check_installed()
    from jaxbif.explorer.subject import ExplorerRequest

    if model_or_atlas is None and (window or model):
        raise InvalidValueError("A window or `model` needs a model or an atlas to explore.")
    explorer = Explorer(ExplorerRequest.read(model_or_atlas, window, model, size, settings), port)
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
