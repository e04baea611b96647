"""Running tiles on this machine's devices, each taking the next as it comes free."""

import concurrent.futures
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxbif.backends.backend import Stop, Stopped
from jaxbif.backends.devices import usable_cores
from jaxbif.backends.tuning import Choice
from jaxbif.engine.executor import Arrays
from jaxbif.engine.job import Job
from jaxbif.storage.memory import MemoryAtlas
from jaxbif.storage.tiling import Tiling

# How long a stop waits for the tiles that are being written.
_GRACE_SECONDS = 2.0
# The main thread wakes this often, so that it handles a signal whichever thread received it.
_POLL_SECONDS = 0.1
# More threads than this would only wait for each other, since a part of each write is Python's.
_MOST_WRITERS = 16

T = TypeVar("T")


class Sink(Protocol):
    """Where finished tiles go. `write` may be called from several threads."""

    tiling: Tiling

    def write(self, index: int, results: Arrays) -> None: ...

    def record_backend(self, name: str) -> None:
        """That back end has computed some of the tiles."""


class Finished(NamedTuple):
    """A tile that is safely in the sink, and how many of its cells lost a fixed point.

    `choice` names the back end that computed it, where that is known.
    """

    tile: int
    unplaced: int
    choice: Choice | None = None


def deliver(sink: Sink, index: int, results: Arrays) -> Finished:
    sink.write(index, results)
    return Finished(index, int(results["unplaced"].sum()) if "unplaced" in results else 0)


def interruptibly(work: Callable[[Stop], T], tick: Callable[[], None]) -> T:
    """`work` in a thread of its own. In the main thread, machine code would hold up Ctrl-C."""
    stop, pool = Stop(), concurrent.futures.ThreadPoolExecutor(1, "jaxbif")
    try:
        future = pool.submit(work, stop)
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            tick()
        return future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)


def run_on_devices(
    job: Job,
    sink: Sink,
    indices: Sequence[int] | np.ndarray,
    devices: Sequence[Any],
    report: Callable[[Finished], None],
    tick: Callable[[], None],
) -> None:
    """One thread computes for each entry of `devices`, and others write what it has computed.

    `report` and `tick` are called in this thread: for each tile, and now and then.
    """
    waiting, turn, stop = map(int, indices), threading.Lock(), Stop()
    share = -(-sink.tiling.cells(indices) // max(1, len(set(devices))))
    events: queue.SimpleQueue[Finished | BaseException | None] = queue.SimpleQueue()

    def pools(size: int) -> Iterator[list[int]]:
        while not stop.is_set():
            with turn:
                pool = list(itertools.islice(waiting, size))
            if not pool:
                return
            yield pool

    def write(index: int, results: Arrays, choice: Choice) -> None:
        try:
            events.put(deliver(sink, index, results)._replace(choice=choice))
        except BaseException as error:
            events.put(error)

    def work(device: Any) -> None:
        try:
            executor = job.executor(device, share, stop)
            fair = -(-len(indices) // len(set(devices)))
            # A pool's tiles all finish at once, and a GPU leaves the host's cores free for them.
            writers = min(usable_cores(), _MOST_WRITERS) if executor.schedule.is_pooled else 1
            with concurrent.futures.ThreadPoolExecutor(writers) as writer:
                writing: list[concurrent.futures.Future] = []
                for pool in pools(min(fair, job.tiles_per_pool(executor, sink.tiling))):

                    def hand_in(place: int, results: Arrays, pool: list[int] = pool) -> Any:
                        return writer.submit(write, pool[place], results, executor.schedule.choice)

                    early = None if isinstance(sink, MemoryAtlas) else hand_in
                    computed = job.compute(executor, [sink.tiling[index] for index in pool], early)
                    if early is None and len(computed) == 1:
                        # A copy of what is still in this core's cache is not worth handing over.
                        write(pool[0], computed.pop(0), executor.schedule.choice)
                    # Waiting for the last pool's writes keeps memory flat when the disk is slow.
                    concurrent.futures.wait(writing)
                    writing = [hand_in(place, computed.pop(place)) for place in list(computed)]
        except Stopped:
            pass
        except BaseException as error:
            events.put(error)
        finally:
            events.put(None)

    workers = [threading.Thread(target=work, args=(each,), name="jaxbif") for each in devices]
    try:
        for worker in workers:
            worker.start()
        running = len(workers)
        while running:
            tick()
            try:
                event = events.get(timeout=_POLL_SECONDS)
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
