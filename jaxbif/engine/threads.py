"""Running tiles on this machine's devices, each taking the next as it comes free."""

import concurrent.futures
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from jaxbif.engine.executor import Arrays, Stopped
from jaxbif.engine.job import Job
from jaxbif.storage.tiling import Tiling

# How long a stop waits for the tiles that are being written.
_GRACE_SECONDS = 2.0


class Sink(Protocol):
    """Where finished tiles go. `write` may be called from several threads."""

    tiling: Tiling

    def write(self, index: int, results: Arrays) -> None: ...


class Finished(NamedTuple):
    """A tile that is safely in the sink, and how many of its cells lost a fixed point."""

    tile: int
    unplaced: int


def deliver(sink: Sink, index: int, results: Arrays) -> Finished:
    sink.write(index, results)
    return Finished(index, int(results["unplaced"].sum()) if "unplaced" in results else 0)


def run_on_devices(
    job: Job,
    sink: Sink,
    indices: Iterable[int],
    seats: Sequence[Any],
    report: Callable[[Finished], None],
) -> None:
    """One thread computes for each seat, and another writes what it has just computed."""
    waiting, turn = iter(indices), threading.Lock()
    stop = threading.Event()
    events: queue.SimpleQueue[Finished | BaseException | None] = queue.SimpleQueue()

    def groups(size: int) -> Iterator[list[int]]:
        while not stop.is_set():
            with turn:
                group = list(itertools.islice(waiting, size))
            if not group:
                return
            yield group

    def write(group: list[int], computed: list[Arrays]) -> None:
        try:
            for index, results in zip(group, computed, strict=True):
                events.put(deliver(sink, index, results))
        except BaseException as error:
            events.put(error)

    def work(device: Any) -> None:
        try:
            executor = job.executor(device, stop)
            # An accelerator needs several tiles to fill a batch.
            wide = executor.schedule.loop.unrolled
            size = max(1, executor.schedule.capacity // math.prod(sink.tiling.tile)) if wide else 1
            with concurrent.futures.ThreadPoolExecutor(1) as writer:
                writing = None
                for group in groups(size):
                    computed = job.compute(executor, [sink.tiling[index] for index in group])
                    # Waiting for the last write keeps memory flat when the disk is slow.
                    if writing is not None:
                        writing.result()
                    writing = writer.submit(write, group, computed)
        except Stopped:
            pass
        except BaseException as error:
            events.put(error)
        finally:
            events.put(None)

    workers = [threading.Thread(target=work, args=(each,), name="jaxbif") for each in seats]
    try:
        for worker in workers:
            worker.start()
        running = len(workers)
        while running:
            try:
                # With a timeout, so that a signal is handled whichever thread receives it.
                event = events.get(timeout=0.2)
            except queue.Empty:
                continue
            if isinstance(event, BaseException):
                raise event
            if event is None:
                running -= 1
            else:
                report(event)
    finally:
        stop.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for worker in filter(threading.Thread.is_alive, workers):
            worker.join(max(0, deadline - time.monotonic()))
