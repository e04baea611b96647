"""Which devices a scan runs on, with how many threads, and how much memory the host has."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxbif.errors import InvalidTypeError, InvalidValueError, whole_number

# While one thread waits for its batch, the other copies to and from the device.
_THREADS_PER_ACCELERATOR = 2


def read_devices(devices: Any) -> list[Any]:
    """From None (all), a platform's name, a count, a device, or a list of devices or indices."""
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=devices)
        except RuntimeError:
            raise InvalidValueError(
                f"JAX has no {devices!r} device here; it offers {describe(jax.local_devices())}. "
                "An accelerator needs the extra cuda12, cuda13 or tpu."
            ) from None
    local = jax.local_devices()
    if devices is None:
        return local
    if isinstance(devices, int):
        return local[: whole_number("The number of devices", devices, 1, len(local))]
    listed = [devices] if isinstance(devices, jax.Device) else devices
    if not isinstance(listed, Sequence) or not listed:
        raise InvalidTypeError(
            f"devices must be a list from `jax.devices()`, a count or a platform, not {devices!r}."
        )
    chosen = [
        each
        if isinstance(each, jax.Device)
        else local[whole_number("A device's index", each, 0, len(local) - 1)]
        for each in listed
    ]
    if len({each.platform for each in chosen}) > 1:
        raise InvalidValueError("The devices of one scan must be of one platform.")
    return list(dict.fromkeys(chosen))


def describe(devices: Sequence[Any]) -> str:
    kinds = ", ".join(sorted({each.device_kind for each in devices}))
    return kinds if len(devices) == 1 else f"{len(devices)} x {kinds}"


def seats(devices: Sequence[Any]) -> list[Any]:
    """The device of each worker thread. XLA runs one of these programs on one core."""
    if devices[0].platform != "cpu":
        return list(devices) * _THREADS_PER_ACCELERATOR
    return [devices[index % len(devices)] for index in range(max(usable_cores(), len(devices)))]


def usable_cores() -> int:
    """The cores that this process may use, under a batch system or in a container too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _container_limit("cpu.max")
    if len(quota) == 2:
        return max(1, min(cores or 1, math.ceil(quota[0] / quota[1])))
    return cores or 1


def available_memory() -> int:
    return min([psutil.virtual_memory().available, *_container_limit("memory.max")])


def _container_limit(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []
