"""What surrounds a running scan: its progress bar, and stopping it by signal."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


class Terminated(SystemExit):
    """SIGTERM arrived during a scan."""


def progress_bar(progress: bool | None, done: int, total: int) -> tqdm:
    """On standard error. By default it appears once the work turns out to be long."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(
        initial=done,
        total=total,
        unit=" cells",
        unit_scale=True,
        disable=progress is not None and not progress,
        delay=0 if progress else _QUIET_SECONDS,
        # A log file gets a line now and then, not ten a second.
        mininterval=0.1 if watched else 10,
    )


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
