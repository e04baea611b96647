"""Running a job's tiles on this machine, where each thread takes the next as it comes free."""

import concurrent.futures
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxbif.backends.backend import Stop, Stopped
from jaxbif.backends.devices import usable_cores
from jaxbif.backends.tuning import Choice
from jaxbif.engine.executor import Arrays
from jaxbif.engine.job import Job
from jaxbif.quantities.tracking import UNTRACKED
from jaxbif.storage.layout import MemoryAtlas
from jaxbif.storage.tiling import Tiling

# A scan that is stopped waits this long for the tiles that are being written.
_GRACE_SECONDS = 2.0
# The main thread wakes this often, so that it handles a signal whichever thread received it.
_POLL_SECONDS = 0.1
# More threads than this would only wait for each other, since a part of each write holds the GIL.
_MOST_WRITERS = 16

T = TypeVar("T")


class Sink(Protocol):
    """The atlas, in memory or in a store, that takes the finished tiles."""

    tiling: Tiling

    def write(self, index: int, results: Arrays) -> None:
        """Keep the results of the tile with this index. Several threads may call it at once."""

    def record_backend(self, name: str) -> None:
        """Record that the back end of this name has computed some of the tiles."""


class Finished(NamedTuple):
    """The report that a tile has been written to the sink.

    Attributes:
        tile: Its index in the tiling.
        unplaced: How many of its cells have more fixed points than the atlas has slots for.
        choice: The back end that computed it, where that is known.
        untracked: How many of its cells have an attractor that got no slot.
    """

    tile: int
    unplaced: int
    choice: Choice | None = None
    untracked: int = 0


def deliver(sink: Sink, index: int, results: Arrays) -> Finished:
    """Write a tile's results to the sink, and return the report of that."""
    sink.write(index, results)
    unplaced, untracked = (int(np.sum(results.get(x, 0))) for x in ("unplaced", UNTRACKED))
    return Finished(index, unplaced, untracked=untracked)


def interruptibly(work: Callable[[Stop], T], tick: Callable[[], None]) -> T:
    """Return `work(stop)`, computed in another thread while this one calls `tick` now and then.

    Python handles Ctrl-C only in the main thread, and not while that runs machine code. If this
    thread is interrupted, `stop` is set.
    """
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
    devices: Sequence[jax.Device],
    report: Callable[[Finished], None],
    tick: Callable[[], None],
) -> None:
    """Compute the tiles with these indices into `sink`, in a thread for each entry of `devices`.

    Each thread takes a pool of tiles at a time, and other threads write what it has computed. The
    calling thread calls `report` for each finished tile, and `tick` several times a second. An
    error in either of them, or in any thread, stops all the threads and is raised here.
    """
    waiting, queue_lock, stop = map(int, indices), threading.Lock(), Stop()
    cells_per_device = -(-sink.tiling.cells(indices) // max(1, len(set(devices))))
    # A thread sends each tile that it has finished, any error, and None when it ends.
    events: queue.SimpleQueue[Finished | BaseException | None] = queue.SimpleQueue()

    def pools(size: int) -> Iterator[list[int]]:
        while not stop.is_set():
            with queue_lock:
                pool = list(itertools.islice(waiting, size))
            if not pool:
                return
            yield pool

    def write(index: int, results: Arrays, choice: Choice) -> None:
        try:
            events.put(deliver(sink, index, results)._replace(choice=choice))
        except BaseException as error:
            events.put(error)

    def work(device: jax.Device) -> None:
        try:
            executor = job.executor(device, cells_per_device, stop)
            tiles_per_device = -(-len(indices) // len(set(devices)))
            # A pool's tiles all finish at once, and a GPU leaves the host's cores free for them.
            writers = min(usable_cores(), _MOST_WRITERS) if executor.schedule.is_pooled else 1
            with concurrent.futures.ThreadPoolExecutor(writers) as writer:
                writing: list[Future[None]] = []

                def start_writing(index: int, results: Arrays) -> Future[None]:
                    return writer.submit(write, index, results, executor.schedule.choice)

                for pool in pools(min(tiles_per_device, job.tiles_per_pool(executor, sink.tiling))):

                    def write_early(place: int, results: Arrays, pool: list[int] = pool) -> None:
                        start_writing(pool[place], results)

                    early = None if isinstance(sink, MemoryAtlas) else write_early
                    computed = job.compute(executor, [sink.tiling[index] for index in pool], early)
                    if early is None and len(computed) == 1:
                        # The tile is still in this core's cache, so this thread copies it soonest.
                        write(pool[0], computed.pop(0), executor.schedule.choice)
                    # Waiting for the last pool's writes keeps memory flat when the disk is slow.
                    concurrent.futures.wait(writing)
                    writing = [start_writing(pool[i], computed.pop(i)) for i in list(computed)]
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
