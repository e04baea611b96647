"""Rendering figures in a second process while the analysis goes on.

Rendering is a quarter of a report's work, and most of it holds Python's lock, so a thread would
gain nothing.
"""

import concurrent.futures
import contextlib
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import IO, Self, cast

from matplotlib.figure import Figure

from jaxbif.reporting import encoding


class Renderer:
    """Whatever the process has not begun, or fails at, is rendered by the caller instead."""

    def __init__(self, formats: Sequence[encoding.Format], *, in_parallel: bool) -> None:
        self._formats, self._in_parallel = formats, in_parallel
        self._process: subprocess.Popen[bytes] | None = None
        self._sender = concurrent.futures.ThreadPoolExecutor(1, "jaxbif-renderer")

    def __enter__(self) -> Self:
        if self._in_parallel and sys.executable:
            # With -P the modules beside the program do not hide those of the standard library.
            command, pipe = [sys.executable, "-P", encoding.__file__], subprocess.PIPE
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
                )
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            self._sender.shutdown(cancel_futures=True)
            # Closing a pipe writes what is left in it, which nothing reads any more.
            with contextlib.suppress(OSError), self._process:
                pass
            self._process.wait()

    def start(self, figure: Figure) -> Callable[[], list[bytes]]:
        """Begin to render. Return a function that waits for the files and raises any warnings."""
        future = None
        if self._process is not None:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                request = pickle.dumps((figure, self._formats, encoding.late_settings()))
                future = self._sender.submit(self._ask, request)

        def finish() -> list[bytes]:
            if future is None or future.cancel() or future.exception():
                return encoding.files_of(figure, self._formats)
            files, texts = future.result()
            for text in texts:
                warnings.warn(text, stacklevel=1)
            return list(files)

        return finish

    def _ask(self, request: bytes) -> tuple[list[bytes], list[str]]:
        """Send a figure to the process, and return its files and the texts of its warnings."""
        process = cast(subprocess.Popen[bytes], self._process)
        requests = cast(IO[bytes], process.stdin)
        requests.write(request)
        requests.flush()
        return pickle.load(cast(IO[bytes], process.stdout))
