"""Turning one of XLA's executables into bytes, and those into an executable on any like device."""

import io
import pickle
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jax.stages import Compiled

# Here an executable for one device runs on another of its kind. JAX's own cache shares them among
# GPUs too, but not among the chips of a TPU.
PORTABLE = ("cpu", "gpu")
_HIT_IN_JAXS_CACHE = "/jax/compilation_cache/cache_hits"
_this_thread = threading.local()


def _note_event(event: str, **_: object) -> None:
    if event == _HIT_IN_JAXS_CACHE:
        _this_thread.had_hit = True


jax.monitoring.register_event_listener(_note_event)


def with_bytes(
    compile: Callable[[], Compiled], device: jax.Device
) -> tuple[Compiled, bytes | None]:
    """Return what `compile` gives for a device, and its bytes if it can be stored."""
    _this_thread.had_hit = False
    compiled = compile()
    if _this_thread.had_hit:
        # An executable that XLA has loaded is written without its machine code, on a CPU at least.
        return compiled, None
    try:
        return compiled, pickle.dumps((device.id, *serialize_executable.serialize(compiled)))
    except Exception:
        # Some executables cannot be stored, such as those that call back to Python. JAX and
        # pickle have many kinds of error for that.
        return compiled, None


def load(content: bytes, device: jax.Device) -> Compiled:
    """Return the executable in these bytes on a device. After any error it must be compiled."""
    origin, executable, inputs, outputs = pickle.loads(content)
    if origin == device.id:
        return serialize_executable.deserialize_and_load(
            executable, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    # These are the steps of that function, which itself accepts only the device of origin.
    parts = _OnAnotherDevice(executable, device).load()
    # After jax 0.10 the parts begin with a version and end with the program's constants.
    unloaded, arguments, no_kwargs, constants = (*parts, []) if len(parts) == 3 else parts[1:]
    arguments = inputs.unflatten(arguments)
    return Compiled(unloaded.load(), constants, arguments, outputs, no_kwargs=no_kwargs)


class _OnAnotherDevice(pickle.Unpickler):
    """Reads what `serialize_executable` wrote, with `device` in place of the one that it names."""

    def __init__(self, content: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(content))
        self._device = device

    def persistent_load(self, pid: tuple) -> object:
        device = self._device
        if pid[0] == "exec":
            options = get_compile_options(1, 1, device_assignment=np.array([[device.id]]))
            return device.client.deserialize_executable(pid[1], [device], options)
        return {"device": device, "client": device.client}[pid[0]]
