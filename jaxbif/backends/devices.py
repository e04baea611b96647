"""Which devices a scan runs on, with how many threads, and how much memory the host has."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxbif.errors import InvalidTypeError, InvalidValueError, whole_number

# While one thread waits for its batch, the other copies to and from the device.
_THREADS_PER_ACCELERATOR = 2
# A device that does not report its memory is assumed to have what JAX takes of a small cloud GPU.
_ASSUMED_DEVICE_MEMORY = 12 * 2**30


def read_devices(devices: object) -> list[jax.Device]:
    """Return the devices that the argument `devices` of `scan` names.

    It is None for all, a platform's name, a count, a device, or a list of devices or indices.
    """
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


def host_device() -> jax.Device | None:
    """Return the CPU, unless JAX was told to leave it out. One orbit is far slower on a GPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def describe(devices: Sequence[jax.Device]) -> str:
    kinds = ", ".join(sorted({each.device_kind for each in devices}))
    return kinds if len(devices) == 1 else f"{len(devices)} x {kinds}"


def worker_devices(devices: Sequence[jax.Device]) -> list[jax.Device]:
    """Return the device of each worker thread. On a CPU each thread keeps one core busy."""
    if devices[0].platform != "cpu":
        return list(devices) * _THREADS_PER_ACCELERATOR
    return [devices[index % len(devices)] for index in range(max(usable_cores(), len(devices)))]


def memory_of(device: jax.Device) -> int:
    """Return the bytes that one worker's batch may take. Half is left for XLA's temporaries."""
    if device.platform == "cpu":
        return available_memory() // 2
    # JAX reserves its share of a GPU at the start, so free memory says nothing.
    limit = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
    return int(limit) // (2 * _THREADS_PER_ACCELERATOR)


def usable_cores() -> int:
    """Return how many cores this process may use, under a batch system or in a container too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for quota in _control_group_limits("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
        if len(quota) == 2:
            cores = min(cores or 1, math.ceil(quota[0] / quota[1]))
    return max(1, cores or 1)


def available_memory() -> int:
    """Return the host's free memory in bytes, or a container's or job's limit if that is less."""
    limits = [each[0] for each in _control_group_limits("memory.max", "memory.limit_in_bytes")]
    # A scan in memory must run on a bare GPU machine, where it then goes without this limit.
    with contextlib.suppress(ImportError):
        import psutil

        limits.append(psutil.virtual_memory().available)
    return min(limits, default=sys.maxsize)


@functools.cache
def _control_group_limits(name: str, *old_names: str, root: Path = Path("/")) -> list[list[int]]:
    """Return the limits on this process's control group and on each group above it.

    A container sets them at the top, and SLURM on the job. Version 2 of Linux's control groups has
    one file `name`; version 1 has a tree for each controller, and the files `old_names`.
    """
    controller, limits = name.split(".")[0], []
    for line in _words(root / "proc/self/cgroup") or ["0::/"]:
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers and controller not in controllers.split(","):
            continue
        top, place = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
        for folder in (place, *place.parents):
            files = old_names if controllers else (name,)
            words = [word for each in files for word in _words(top / folder / each)]
            # No limit is written as "max" or −1.
            if words and all(map(str.isdigit, words)):
                limits.append(list(map(int, words)))
    return limits


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
