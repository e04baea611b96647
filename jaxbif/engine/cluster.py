"""Running tiles on a dask.distributed cluster."""

import functools
import itertools
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxbif.backends.devices import describe
from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.job import Job
from jaxbif.engine.threads import Finished, Sink, deliver
from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.storage.store import StoredAtlas
from jaxbif.storage.tiling import Tiling

_TASKS_PER_THREAD = 2
_loading = threading.Lock()


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "cancel")):
        raise InvalidTypeError(
            f"client must be a dask.distributed.Client, not {client!r}. "
            "For an address, pass `distributed.Client(address)`."
        )


def worker_device(client: Any) -> tuple[str, str]:
    """The platform and the name of the devices that a worker has. Waits for the first worker."""
    return client.submit(_local_device, pure=False).result()  # type: ignore[no-any-return]


def _local_device() -> tuple[str, str]:
    devices = jax.local_devices()
    return devices[0].platform, describe(devices)


class _Assignment:
    """A job as a worker holds it between tasks, so that it compiles once."""

    def __init__(self, payload: bytes) -> None:
        self.job: Job
        self.tiling: Tiling
        self.store: StoredAtlas | None
        self.job, self.tiling, self.store, _ = pickle.loads(payload)
        self._devices = itertools.cycle(jax.local_devices())
        self._local = threading.local()

    @property
    def executor(self) -> Executor:
        if not hasattr(self._local, "executor"):
            self._local.executor = self.job.executor(next(self._devices))
        return self._local.executor  # type: ignore[no-any-return]


_assignment = functools.lru_cache(maxsize=2)(_Assignment)


def _run_tiles(payload: bytes, indices: list[int]) -> list[Finished] | list[tuple[int, Arrays]]:
    with _loading:
        assignment = _assignment(payload)
    store = assignment.store
    # A task runs again if its worker died, and may have finished some tiles by then.
    done = [] if store is None else [index for index in indices if store.has(index)]
    left = [index for index in indices if index not in done]
    tiles = [assignment.tiling[index] for index in left]
    computed = zip(
        left, assignment.job.compute(assignment.executor, tiles) if left else [], strict=True
    )
    if store is None:
        return list(computed)
    return [Finished(index, 0) for index in done] + [deliver(store, *each) for each in computed]


def run_on_cluster(
    job: Job,
    sink: Sink,
    indices: Iterable[int],
    client: Any,
    platform: str,
    report: Callable[[Finished], None],
) -> None:
    """Workers write straight to a store. Without one, they send their tiles back."""
    import cloudpickle
    from distributed import as_completed

    store = sink if isinstance(sink, StoredAtlas) else None
    try:
        # cloudpickle sends the code of a rule that was defined in a script or a notebook.
        payload = cloudpickle.dumps((job, sink.tiling, store, uuid.uuid4()))
    except (TypeError, pickle.PicklingError) as error:
        raise InvalidValueError(f"The model cannot be sent to the workers: {error}") from error
    # A task, unlike scattered data, is made again if the worker that holds it dies.
    shared = client.submit(bytes, payload, pure=False)
    size = 1 if platform == "cpu" else max(1, 2**20 // math.prod(sink.tiling.tile))
    waiting, running = iter(indices), as_completed(loop=client.loop)

    def top_up() -> None:
        room = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - running.count()
        for _ in range(room):
            if group := list(itertools.islice(waiting, size)):
                running.add(client.submit(_run_tiles, shared, group, pure=False))

    try:
        top_up()
        for future in running:
            for each in future.result():
                report(each if isinstance(each, Finished) else deliver(sink, *each))
            future.release()
            top_up()
    finally:
        if client.status == "running":
            client.cancel([shared, *running.futures])
