"""Compiling a function of arrays with XLA, once for all the devices of a kind."""

import collections
import contextlib
import dataclasses
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun
from jax.stages import Compiled, Lowered

from jaxbif.backends import counts, llvm, programs
from jaxbif.backends.backend import UnusableProgram, is_out_of_memory
from jaxbif.backends.programs import CompiledProgram, PyTree, Spec, Traced, Work
from jaxbif.backends.xla import serializing

Executable = Callable[..., PyTree]
# It returns its results, and a pytree of `Spec` that becomes the program's `outputs`.
Function = Callable[..., tuple[PyTree, PyTree]]

# The class was deprecated in favour of the function after jax 0.10.
_sharding_on = getattr(jax.sharding, "make_single_device_sharding", None) or (
    jax.sharding.SingleDeviceSharding
)
# These halve the time to compile. The autotuner would compile each kernel twice to choose among
# ways to multiply and reduce large arrays, and the estimator schedules traffic between devices.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_analytical_sol_latency_estimator": False,
}
# Functions that repeat a trace for another device. Each lives as long as the program that made it.
_replays: weakref.WeakValueDictionary[Hashable, Function] = weakref.WeakValueDictionary()


class _Executables:
    """A program's executable on each device that has asked for it.

    `content` holds the bytes from which other devices load theirs, or is None if they must compile.
    """

    def __init__(self, content: bytes | None, replay: Function | None = None) -> None:
        self.content, self.replay = content, replay
        self.on: dict[jax.Device, Executable] = {}
        self.locks: dict[jax.Device, threading.Lock] = collections.defaultdict(threading.Lock)
        # The devices whose executable was loaded from bytes, and has yet to finish a call.
        self.untried: set[jax.Device] = set()

    def load(self, content: bytes, device: jax.Device) -> None:
        self.on[device] = serializing.load(content, device)
        self.untried.add(device)


@dataclasses.dataclass(frozen=True)
class XlaProgram:
    """A program on one device. `compile` makes it there, if it cannot be loaded."""

    shared: CompiledProgram[_Executables]
    device: jax.Device
    compile: Callable[[], Compiled]

    @property
    def outputs(self) -> PyTree:
        return self.shared.outputs

    def ready(self) -> Executable:
        """Return what can be run, after waiting for the compiler if need be."""
        known, device = self.shared.ready(), self.device
        with known.locks[device]:
            if device not in known.on and (content := known.content) is not None:
                with contextlib.suppress(Exception):
                    known.load(content, device)
            if device not in known.on:
                with programs.compile_clock.waiting():
                    known.on[device] = self.compile()
                counts.add(compiled=1)
            executable = known.on[device]
            return (
                functools.partial(self._try, executable) if device in known.untried else executable
            )

    def _try(self, executable: Executable, *arguments: PyTree) -> PyTree:
        """Call a loaded executable and wait for it. XLA loads some that it then cannot run."""
        known, device = self.shared.ready(), self.device
        if device not in known.untried and known.on.get(device) is executable:
            return executable(*arguments)
        # An earlier program's failure must not be taken for this one's.
        jax.block_until_ready(arguments)
        try:
            results = jax.block_until_ready(executable(*arguments))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            with known.locks[device]:
                known.content = None
                if device in known.untried:
                    known.untried.remove(device)
                    del known.on[device]
            self.shared.remove_from_disk()
            raise UnusableProgram from error
        known.untried.discard(device)
        return results


def find(
    work: Work,
    role: tuple,
    function: Function,
    arguments: tuple,
    donated: int | None,
    device: jax.Device,
    dtype: str,
) -> XlaProgram:
    """Return the program that runs `function` on a device.

    `role` tells it from other programs for the same `work`, and begins with a name. `arguments`
    holds a `Spec` for each array, and the one at the position `donated` is overwritten.
    """
    signature = (role, programs.described(arguments))

    def lower() -> tuple[Lowered, PyTree, Function | None]:
        key, name = (
            (programs.parts_of(work), str(signature), dtype),
            programs.name_of(work, role[0]),
        )
        replay = _replays.get(key)
        with programs.tracing_context(dtype):
            traced, outputs = traced_for(device, name, replay or function, arguments, donated)
            if replay is None and len(device.client.local_devices()) > 1:
                replay = _replays[key] = _replay_of(traced, outputs)
            return traced.lower(), outputs, replay

    def trace() -> Traced[_Executables]:
        lowered, outputs, replay = lower()
        return Traced(outputs, functools.partial(_compile, device, lowered, dtype, replay))

    def load(content: bytes) -> _Executables:
        known = _Executables(content)
        known.load(content, device)
        return known

    shared = programs.find(work, dtype, (_machine(device), *signature), trace, load)
    return XlaProgram(shared, device, lambda: compiled_for(device, lower()[0], dtype))


def _replay_of(traced: jax.stages.Traced, outputs: PyTree) -> Function:
    """Return a function with the same jaxpr. Unlike the original, it holds no pool's arrays."""
    evaluate, structure = jaxpr_as_fun(traced.jaxpr), jax.tree.structure(traced.out_info)
    return lambda *x: (jax.tree.unflatten(structure, evaluate(*jax.tree.leaves(x))), outputs)


def traced_for(
    device: jax.Device, name: str, function: Function, arguments: tuple, donated: int | None
) -> tuple[jax.stages.Traced, PyTree]:
    """Trace `function` for a device, and return that with the pytree of `Spec` that it gave."""
    remembered = []

    def run(*arrays: PyTree) -> PyTree:
        results, specs = function(*arrays)
        remembered.append(specs)
        return results

    run.__name__, sharding = name, _sharding_on(device)
    abstract = jax.tree.map(lambda x: x.abstract(sharding=sharding), arguments)
    # With unused arguments kept, each donated array is paired with the result in its own position.
    jitted = jax.jit(run, donate_argnums=donated, out_shardings=sharding, keep_unused=True)
    return jitted.trace(*abstract), remembered[0]


def specs_of(arrays: PyTree) -> PyTree:
    return jax.tree.map(Spec.of, arrays)


def compiled_for(device: jax.Device, lowered: Lowered, dtype: str) -> Compiled:
    with programs.tracing_context(dtype):
        if device.platform != "gpu":
            return lowered.compile()
        try:
            return lowered.compile(GPU_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            # XLA's options are no stable interface, and these only save time.
            if "compile option" not in str(error):
                raise
            return lowered.compile()


def _compile(
    device: jax.Device, lowered: Lowered, dtype: str, replay: Function | None
) -> tuple[_Executables, bytes | None]:
    compiled, content = serializing.with_bytes(lambda: compiled_for(device, lowered, dtype), device)
    known = _Executables(content, replay)
    known.on[device] = compiled
    return known, content


def _machine(device: jax.Device) -> tuple:
    """Return all that an executable depends on besides its function."""
    is_cpu = device.platform == "cpu"
    processor = llvm.identity() if is_cpu else getattr(device, "compute_capability", "")
    place = None if device.platform in serializing.PORTABLE else device.id
    described = (device.device_kind, place, device.client.platform_version, processor)
    return (*described, os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS"))
