"""What surrounds a running scan: its progress bar, and stopping it by signal."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from jaxbif.backends.programs import compile_clock

_QUIET_SECONDS = 2.0


class Terminated(SystemExit):
    """SIGTERM arrived during a scan."""


class ProgressBar:
    """On standard error. By default it appears once the work turns out to be long.

    While the scan waits for a compiler it says so, and that time does not enter the rate.
    """

    def __init__(self, progress: bool | None, total: int) -> None:
        self._bar: Any = None
        if progress is not None and not progress:
            return
        try:
            from tqdm import tqdm
        except ImportError:
            # A scan in memory must run on a bare GPU machine.
            return
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar = tqdm(
            total=total,
            unit=" cells",
            unit_scale=True,
            disable=False,
            delay=0 if progress else _QUIET_SECONDS,
            # A log file gets a line now and then, not ten a second.
            mininterval=0.1 if watched else 10,
            miniters=0,
            # Tiles finish in bursts, so the rate is the mean since the start.
            smoothing=0,
        )
        self._compiling = compile_clock.seconds

    def begin(self, done: int, total: int) -> None:
        """The tiles are about to be computed; `done` cells are there already."""
        self.tick()
        if self._bar is not None:
            self._bar.initial, self._bar.n, self._bar.total = done, done, total

    def tick(self, cells: int = 0) -> None:
        if self._bar is None:
            return
        bar, before = self._bar, self._compiling
        self._compiling = compile_clock.seconds
        # The bar's clock starts that much later, but the bar appears when it would have.
        bar.start_t += self._compiling - before
        bar.delay -= self._compiling - before
        label = "compiling" if compile_clock.is_running else "computing"
        bar.set_description_str(label, refresh=False)
        bar.update(cells)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextlib.contextmanager
def resumable(where: str) -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, and add to either how to go on."""
    advice = f"The finished tiles are kept in {where}. Run the same scan again to resume."

    def terminate(*_: Any) -> None:
        raise Terminated(128 + signal.SIGTERM)

    # A handler that the program has set is left alone, and only the main thread may set one.
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        stop.add_note(advice)
        if ours and isinstance(stop, Terminated):
            # Python prints nothing for a SystemExit.
            print(f"Stopped. {advice}", file=sys.stderr)
        raise
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
