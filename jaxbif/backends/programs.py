"""Finding a program in memory or on disk, or else tracing it and compiling it in the background."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxbif.backends import cache, counts
from jaxbif.backends.devices import usable_cores
from jaxbif.errors import InvalidValueError
from jaxbif.models.definition import Definition
from jaxbif.models.fingerprint import fingerprint, is_opaque

DUMP = "JAXBIF_DUMP"
# So many programs are kept in memory, which is enough for a few dozen models.
_KEPT = 512
# A compiler's thread needs the interpreter's lock after each of its dozens of calls into LLVM. At
# Python's usual 5 ms, it would spend longer waiting for the tracing thread than compiling.
_SWITCH_SECONDS = 2e-4

# Any nesting of tuples, lists and dicts that `jax.tree` can flatten. No static type describes that.
PyTree = Any
# What a program computes: a kernel's bound method, an `Iteration`, or the name of a helper.
Work = Hashable
# What a back end can run: machine code, a GPU's kernel or one of XLA's executables.
Runnable = TypeVar("Runnable")


class Shaped(Protocol):
    """An array on any device, or a description of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


@dataclasses.dataclass(frozen=True)
class Spec:
    """The shape and type of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Shaped, dropped_axes: int = 0) -> "Spec":
        """Return the `Spec` of an array, without its first `dropped_axes` axes."""
        return cls(tuple(array.shape[dropped_axes:]), np.dtype(array.dtype))

    def abstract(self, sharding: jax.sharding.Sharding | None = None) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, sharding=sharding)


class Traced(NamedTuple, Generic[Runnable]):
    """A function that has been traced but not yet compiled.

    Attributes:
        outputs: A pytree with the `Spec` of each result.
        compile: The slow step. It returns what can be run, and its bytes if it can be stored.
    """

    outputs: PyTree
    compile: Callable[[], tuple[Runnable, bytes | None]]


class CompiledProgram(Generic[Runnable]):
    """A program that may still be compiling. Its `outputs`, a pytree of `Spec`, are known.

    Once it is compiled it is stored on disk under `key`, unless that is None.
    """

    def __init__(
        self, key: str | None, traced: Traced[Runnable], loaded: Runnable | None = None
    ) -> None:
        self.outputs, self._key = traced.outputs, key
        self._compile, self._loaded = traced.compile, loaded
        self._lock = threading.Lock()

    def ready(self) -> Runnable:
        """Return what can be run, after waiting for the compiler if need be."""
        if self._loaded is None:
            with compile_clock.waiting():
                return self._finish()
        return self._loaded

    def start(self) -> None:
        """Start compiling in another thread."""
        if self._loaded is None:
            # An error there is dropped: `ready` meets it again, in the thread that can report it.
            future = _compilers().submit(self._finish)
            _pending.add(future)
            future.add_done_callback(_pending.discard)

    def remove_from_disk(self) -> None:
        if self._key is not None:
            cache.remove(self._key)

    def _finish(self) -> Runnable:
        with self._lock:
            if self._loaded is None:
                loaded, content = self._compile()
                if self._key is not None and content is not None:
                    cache.write(self._key, pickle.dumps((self.outputs, content)))
                self._loaded, self._compile = loaded, lambda: (loaded, None)
            return self._loaded


class CompileClock:
    """Measures the time during which some thread has been held up by tracing or compiling."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiters, self._since, self._before = 0, 0.0, 0.0

    @property
    def is_running(self) -> bool:
        return self._waiters > 0

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._before + (time.perf_counter() - self._since if self._waiters else 0)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        with self._lock:
            self._since = self._since if self._waiters else time.perf_counter()
            self._waiters += 1
        try:
            yield
        finally:
            with self._lock:
                self._waiters -= 1
                self._before += 0 if self._waiters else time.perf_counter() - self._since


compile_clock = CompileClock()
_known: collections.OrderedDict[str, CompiledProgram] = collections.OrderedDict()
_pending: set[concurrent.futures.Future] = set()
# Tracing holds the interpreter's lock anyway, and the threads of a scan all want the same programs.
_tracing = threading.RLock()


@functools.cache
def _compilers() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(usable_cores(), "jaxbif-compiler")


def cancel_pending() -> None:
    """Cancel the compiling that has not begun. A program needed later is compiled then."""
    for future in list(_pending):
        future.cancel()


def forget() -> None:
    """Drop the programs in memory, so that this process behaves like a new one."""
    with _tracing:
        _known.clear()


def find(
    work: Work,
    dtype: str,
    details: object,
    trace: Callable[[], Traced[Runnable]],
    load: Callable[[bytes], Runnable],
) -> CompiledProgram[Runnable]:
    """Return the program for `work`, from memory, from disk, or else newly traced.

    Args:
        work: What the program computes.
        dtype: The precision in which it is traced.
        details: Anything whose text tells it from every other program for the same work.
        trace: It traces the program, and is called only if that is not found.
        load: It turns the stored bytes into what can be run.
    """
    name, is_storable = _identity(*parts_of(work), dtype)
    # A stored program has no IR left to show, so none is used while the IR is wanted.
    folder = os.environ.get(DUMP)
    key, is_storable = f"{name} {details} {folder}", is_storable and not folder
    if (program := _known.get(key)) is not None:
        with contextlib.suppress(KeyError):
            _known.move_to_end(key)
        return program
    with compile_clock.waiting(), _tracing:
        if (program := _known.get(key)) is None:
            program = _from_disk(key, load) if is_storable else None
            if program is None:
                with tracing_context(dtype), _sharing_the_interpreter():
                    program = CompiledProgram(key if is_storable else None, trace())
                counts.add(compiled=1)
                program.start()
            _known[key] = program
            if len(_known) > _KEPT:
                _known.popitem(last=False)
    return program


@contextlib.contextmanager
def _sharing_the_interpreter() -> Iterator[None]:
    """Let the compilers' threads run promptly while this one traces."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, _SWITCH_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(before)


def _from_disk(key: str, load: Callable[[bytes], Runnable]) -> CompiledProgram[Runnable] | None:
    entry = cache.read(key)
    if entry is None:
        return None
    try:
        outputs, content = pickle.loads(entry)
        loaded = load(content)
    except Exception:
        # A driver may refuse what it once wrote. The entry is then compiled and written again.
        return None
    return CompiledProgram(key, Traced(outputs, lambda: (loaded, None)), loaded)


def dump(name: str, text: str, ptx: Callable[[], str] | None = None) -> None:
    """Write a program's LLVM IR, and any PTX, into the folder that the environment names."""
    if not (folder := os.environ.get(DUMP)):
        return
    # Programs of one name differ by model and precision.
    stem = Path(folder).expanduser() / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        stem.with_suffix(".ll").write_text(text, encoding="utf-8")
        if ptx is not None:
            stem.with_suffix(".ptx").write_text(ptx(), encoding="utf-8")
    except OSError as error:
        raise InvalidValueError(f"Cannot write to {DUMP}={folder}: {error.strerror}.") from error


def described(specs: PyTree) -> tuple:
    """Return a pytree of `Spec` in a form whose text tells it from any other."""
    leaves, structure = jax.tree.flatten(specs)
    return structure, [(x.shape, x.dtype.char) for x in leaves]


def name_of(work: Work, role: str = "") -> str:
    """Return the name under which a profiler, or a dump of the IR, shows the program."""
    owner, method = parts_of(work)
    # The driver's kernels serve every quantity, so the quantity says more than they do.
    kind = "" if isinstance(owner, str) else type(getattr(owner, "quantity", owner)).__name__
    return "_".join(filter(None, (kind, method.strip("_"), role)))


def parts_of(work: Work) -> tuple[Any, str]:
    """Return a method's object and name, which compare by value as the method does not.

    Work that is not a method is returned itself, with an empty name.
    """
    return (work.__self__, work.__name__) if inspect.ismethod(work) else (work, "")


@functools.lru_cache(maxsize=_KEPT)
def _identity(owner: Hashable, method: str, dtype: str) -> tuple[str, bool]:
    """Return a text that identifies the work, and whether another process would give the same."""
    if not dataclasses.is_dataclass(owner):
        return f"{owner} {dtype}", True
    fields = {each.name: getattr(owner, each.name) for each in dataclasses.fields(owner)}
    definition: Definition = fields.pop("definition")
    # The fingerprint stands for the functions. Names and descriptions change no result.
    left_out = ("rule", "equilibria", "name", "description", "text", "found_angles")
    declared = {
        each.name: getattr(definition, each.name)
        for each in dataclasses.fields(definition)
        if each.name not in left_out
    }
    kind = f"{type(owner).__module__}.{type(owner).__qualname__}.{method}"
    text = f"{kind} {fields} {fingerprint(definition, dtype)} {declared} {dtype}"
    return text, not is_opaque(definition, dtype)


@contextlib.contextmanager
def tracing_context(dtype: str) -> Iterator[None]:
    """Apply, in this thread alone, the JAX settings under which kernels are traced and run."""
    with (
        jax.enable_x64(dtype == "float64"),
        # A user's rule may multiply matrices, which accelerators round coarsely by default.
        jax.default_matmul_precision("highest"),
        # Cells that diverge are results, not bugs.
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
    ):
        yield
