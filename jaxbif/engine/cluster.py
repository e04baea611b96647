"""Running tiles on a dask.distributed cluster."""

import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbif.backends.devices import describe
from jaxbif.backends.tuning import Choice
from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.job import Job
from jaxbif.engine.threads import Finished, Sink, deliver
from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError
from jaxbif.models.fingerprint import fingerprint, is_opaque
from jaxbif.models.model import definition_of
from jaxbif.storage.store import StoredAtlas
from jaxbif.storage.tiling import Tiling
from jaxbif.version import __version__

_TASKS_PER_THREAD = 2
_loading = threading.Lock()
# A tile that a worker has stored, or one that it sends back with its index.
_Answer = Finished | tuple[int, Arrays]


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


class WorkerMismatchError(JaxbifError):
    """A worker would not compute what the client asked for."""


def _provenance(job: Job) -> dict[str, str]:
    """What must be the same on the client and on every worker."""
    definition, dtype = definition_of(job.model), job.settings.dtype
    rule = "opaque" if is_opaque(definition, dtype) else fingerprint(definition, dtype)
    return {"jaxbif": __version__, "jax": jax.__version__, "rule": rule}


def _check_provenance(job: Job, expected: dict[str, str]) -> None:
    """cloudpickle sends an imported function by name, so a worker runs its own copy of that."""
    found = _provenance(job)
    if found["jaxbif"] != expected["jaxbif"]:
        raise WorkerMismatchError(
            f"A worker has jaxbif {found['jaxbif']} and the client {expected['jaxbif']}. "
            "Install the same release on both."
        )
    if found["rule"] != expected["rule"]:
        advice = "Restart the workers with `client.restart()`, so that they import it afresh."
        if found["jax"] != expected["jax"]:
            advice = f"It has jax {found['jax']} and the client {expected['jax']}: install one."
        raise WorkerMismatchError(
            f"A worker's copy of {job.model.name}, or of a module that it uses, differs from the "
            f"client's. {advice}"
        )


class _Assignment:
    """A job as a worker holds it between tasks."""

    def __init__(self, payload: bytes) -> None:
        self.job: Job
        self.tiling: Tiling
        self.store: StoredAtlas | None
        self.job, self.tiling, self.store, self._share, expected, _ = pickle.loads(payload)
        _check_provenance(self.job, expected)
        self._devices = itertools.cycle(jax.local_devices())
        self._local = threading.local()

    @property
    def executor(self) -> Executor:
        if not hasattr(self._local, "executor"):
            self._local.executor = self.job.executor(next(self._devices), self._share)
        return self._local.executor  # type: ignore[no-any-return]


_assignments = functools.lru_cache(maxsize=2)(_Assignment)


def _assignment(payload: bytes) -> _Assignment:
    with _loading:
        return _assignments(payload)


def _tiles_per_pool(payload: bytes) -> int:
    assignment = _assignment(payload)
    return assignment.job.tiles_per_pool(assignment.executor, assignment.tiling)


def _run_tiles(payload: bytes, indices: list[int]) -> tuple[list[_Answer], Choice]:
    assignment = _assignment(payload)
    store = assignment.store
    # A task runs again if its worker died, and may have finished some tiles by then.
    done = [] if store is None else [index for index in indices if store.has(index)]
    left = [index for index in indices if index not in done]
    answers: list[_Answer] = [Finished(index, 0) for index in done]

    def hand_in(place: int, results: Arrays) -> None:
        index = left[place]
        answers.append((index, results) if store is None else deliver(store, index, results))

    if left:
        tiles = [assignment.tiling[index] for index in left]
        early = None if store is None else hand_in
        for each in assignment.job.compute(assignment.executor, tiles, early).items():
            hand_in(*each)
    return answers, assignment.executor.schedule.choice


def _payload(job: Job, tiling: Tiling, store: StoredAtlas | None, share: int) -> bytes:
    """What an `_Assignment` is made from."""
    import cloudpickle

    try:
        # cloudpickle sends the code of a rule that was defined in a script or a notebook.
        return cloudpickle.dumps((job, tiling, store, share, _provenance(job), uuid.uuid4()))  # type: ignore[no-any-return]
    except (TypeError, pickle.PicklingError) as error:
        raise InvalidValueError(f"The model cannot be sent to the workers: {error}") from error


def worker_choice(job: Job, client: Any) -> Choice:
    """The back end that one of the workers takes for a surveyed job."""
    payload = _payload(job, Tiling.of(job.grid.shape, job.grid.size), None, job.grid.size)
    return client.submit(_choice, payload, pure=False).result()  # type: ignore[no-any-return]


def _choice(payload: bytes) -> Choice:
    return _Assignment(payload).executor.schedule.choice


def run_on_cluster(
    job: Job,
    sink: Sink,
    indices: np.ndarray,
    client: Any,
    report: Callable[[Finished], None],
) -> None:
    """Workers write straight to a store. Without one, they send their tiles back."""
    from distributed import as_completed

    store = sink if isinstance(sink, StoredAtlas) else None
    workers = max(1, len(client.nthreads()))
    share = -(-sink.tiling.cells(indices) // workers)
    # A task, unlike scattered data, is made again if the worker that holds it dies.
    shared = client.submit(bytes, _payload(job, sink.tiling, store, share), pure=False)
    waiting, running = map(int, indices), as_completed(loop=client.loop)

    def top_up(size: int) -> None:
        room = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - running.count()
        for _ in range(room):
            if group := list(itertools.islice(waiting, size)):
                running.add(client.submit(_run_tiles, shared, group, pure=False))

    try:
        size = client.submit(_tiles_per_pool, shared, pure=False).result()
        size = min(size, -(-len(indices) // workers))
        top_up(size)
        for future in running:
            answers, choice = future.result()
            for each in answers:
                finished = each if isinstance(each, Finished) else deliver(sink, *each)
                report(finished._replace(choice=choice))
            future.release()
            top_up(size)
    finally:
        if client.status == "running":
            client.cancel([shared, *running.futures])
