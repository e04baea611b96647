"""Bokeh's server, in a thread of its own, behind a check of each request's token and origin."""

import asyncio
import os
import secrets
import socket
import threading
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlencode

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.connection import ServerConnection
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPMessageDelegate, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import OutputTransform, RequestHandler

from jaxbif.errors import InvalidValueError, JaxbifError
from jaxbif.explorer import examples
from jaxbif.explorer.page.gallery import Gallery
from jaxbif.explorer.page.page import Page
from jaxbif.explorer.page.session import Session
from jaxbif.explorer.subject import ExplorerRequest
from jaxbif.explorer.workers import Worker, explain

ADDRESS = "127.0.0.1"
# Each page computes and holds its own pictures.
MOST_PAGES = 8
# With any port, since an SSH tunnel may have another at its near end.
_HOSTS = (ADDRESS, "localhost", "[::1]")
# Bokeh's own scripts, which are the same for everyone.
_STATIC = "/static/"
_WRONG_TOKEN = (
    "The token is missing or wrong. Open the whole address that was printed. To return to a view "
    "from an earlier run, add to that address the part of this one from # on."
)
_LARGEST_MESSAGE = 2**22
# How long `stop` waits for a thread, which may be inside the compiler.
_GRACE_SECONDS = 2.0


class Server:
    def __init__(self, request: ExplorerRequest, port: int) -> None:
        try:
            self._socket = socket.create_server((ADDRESS, port))
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            raise InvalidValueError(
                f"Cannot listen on port {port}: {reason}. Choose another, or none."
            ) from None
        self._application = _Application(request)
        self._socket.setblocking(False)
        port = self._socket.getsockname()[1]
        self.url = f"http://{ADDRESS}:{port}/?token={self._application.token}"
        self.stopped = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="explorer-server", daemon=True)
        self._thread.start()

    def stop(self, workers: Sequence[Worker] = ()) -> None:
        """End the server, and wait for `workers`: a process must not end while kernels run."""
        sessions = list(self._application.sessions.values())
        if not self.stopped.is_set():
            self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join(_GRACE_SECONDS)
        for worker in (*workers, *(worker for each in sessions for worker in each.workers)):
            worker.cancel()
            worker.join(_GRACE_SECONDS)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            try:
                runner.run(self._serve())
            finally:
                self.stopped.set()

    async def _serve(self) -> None:
        http = HTTPServer(self._application, max_body_size=_LARGEST_MESSAGE)
        http.add_socket(self._socket)
        server = BaseServer(IOLoop.current(), self._application, http)
        server.start()
        await self._stopping.wait()
        for session in self._application.sessions.values():
            session.cancel()
        for websocket in list(self._application.sockets.values()):
            websocket.stream.close()
        server.stop()
        await http.close_all_connections()


class _Application(BokehTornado):
    def __init__(self, request: ExplorerRequest) -> None:
        self.token = secrets.token_hex(24)
        self.sessions: dict[str, Session] = {}
        self.sockets: dict[ServerConnection, Any] = {}
        self._request = request
        super().__init__(
            {"/": self._open},
            extra_patterns=[(r"/view\.(png|nc)", _Download)],
            # The pictures have few colours, and may have to pass through a tunnel.
            websocket_compression_level=1,
            websocket_max_message_size_bytes=_LARGEST_MESSAGE,
            include_headers=[],
            include_cookies=[],
        )
        self.add_transform(_NotStored)

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> HTTPMessageDelegate:
        if refusal := self._refusal(request):
            return self.get_handler_delegate(request, _Refusal, {"refusal": refusal})
        self.websocket_origins.add(request.host.lower())
        return super().find_handler(request, **options)

    def _refusal(self, request: HTTPServerRequest) -> tuple[int, str] | None:
        origin = request.headers.get("Origin")
        if request.host_name not in _HOSTS:
            return 403, f"The explorer answers only as {ADDRESS} or localhost."
        if origin is not None and origin.lower() != f"http://{request.host}".lower():
            return 403, "The explorer refuses requests from other origins."
        if request.path.startswith(_STATIC) or request.path == "/favicon.ico":
            return None
        token = request.query_arguments.get("token", [b""])[-1]
        if not secrets.compare_digest(token, self.token.encode()):
            return 403, _WRONG_TOKEN
        if request.path == "/" and len(self.sockets) >= MOST_PAGES:
            return 429, f"The explorer serves at most {MOST_PAGES} pages at once. Close one."
        example = _example_in(request.query_arguments)
        if example not in (None, examples.BLANK.name, *examples.names()):
            return 404, f"There is no example {example!r}."
        return None

    def _open(self, document: Document) -> None:
        context = document.session_context
        request, name = self._request, _example_in(context.request.arguments)

        def link(path: str, **arguments: str) -> str:
            return f"{path}?{urlencode({'token': self.token, **arguments})}"

        session: Session
        if request.subject and request.view:
            session = Page(document, link, request.subject, request.view, request.size)
        elif name is None:
            session = Gallery(document, link, request.settings)
        else:
            subject = examples.example(name, request.settings)
            session = Page(document, link, subject, subject.first_view(), request.size, link("/"))
        self.sessions[context.id] = session
        document.on_session_destroyed(lambda gone: self.sessions.pop(gone.id).cancel())

    def new_connection(
        self, protocol: object, handler: WSHandler, *arguments: object
    ) -> ServerConnection:
        connection = super().new_connection(protocol, handler, *arguments)
        self.sockets[connection] = handler.ws_connection
        return connection

    def client_lost(self, connection: ServerConnection) -> None:
        # Bokeh keeps a closed tab's session for a while, but its work should end now.
        if self.sockets.pop(connection, None) and connection.session.id in self.sessions:
            self.sessions[connection.session.id].cancel()
        super().client_lost(connection)

    def resources(self, absolute_url: str | None = None) -> Resources:
        """Serve Bokeh's scripts from here whatever the environment says, and only those used."""
        return Resources(
            "server",
            root_url="/",
            path_versioner=StaticHandler.append_version,
            components=["bokeh", "bokeh-widgets"],
            log_level="warn",
        )

    def log_request(self, handler: RequestHandler) -> None:
        """Log nothing, since Tornado would log the address with its token."""


def _example_in(arguments: Mapping[str, list[bytes]]) -> str | None:
    return arguments["example"][-1].decode(errors="replace") if "example" in arguments else None


class _NotStored(OutputTransform):
    """A page belongs to one session, so Back must ask for a new one and not show a stored copy."""

    def __init__(self, request: HTTPServerRequest) -> None:
        self._is_static = request.path.startswith(_STATIC)

    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        if not self._is_static:
            headers["Cache-Control"] = "no-store"
        return status_code, headers, chunk


class _Plain(RequestHandler):
    def refuse(self, status: int, text: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.finish(text + "\n")


class _Refusal(_Plain):
    def initialize(self, refusal: tuple[int, str]) -> None:
        self._refusal = refusal

    def prepare(self) -> None:
        self.refuse(*self._refusal)


class _Download(_Plain):
    application: _Application

    async def get(self, suffix: str) -> None:
        page = self.application.sessions.get(self.get_query_argument("page", ""))
        if not isinstance(page, Page):
            return self.refuse(404, "That page has been closed.")
        try:
            content = await asyncio.to_thread(
                page.exporter(suffix, self.get_query_argument("request", ""))
            )
        except Exception as error:
            return self.refuse(409 if isinstance(error, JaxbifError) else 500, explain(error))
        self.set_header("Content-Type", "image/png" if suffix == "png" else "application/x-netcdf")
        self.finish(content)
