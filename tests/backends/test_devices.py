import json
import subprocess
import sys
import types

import pytest

from jaxbif.backends import devices
from jaxbif.backends.tuning import Schedule, Tuning


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "4096"}),
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "4096", "slurm/job/step/memory.max": "max"},
        ),
        ("4:memory:/slurm/job\n3:cpu:/", {"memory/slurm/job/memory.limit_in_bytes": "4096"}),
    ],
)
def test_a_memory_limit_is_found_at_any_level(tmp_path, membership, files):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **named}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = devices._control_group_limits("memory.max", "memory.limit_in_bytes", root=tmp_path)
    assert found == [[4096]]


@pytest.mark.parametrize(("gigabytes", "capacity"), [(60, 2**22), (12, 2**20), (1, 2**17)])
def test_a_pool_fits_the_memory_that_jax_has_reserved(gigabytes, capacity):
    gpu = types.SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes << 30}
    )
    assert Schedule.choose("accelerator", gpu, "float64", 16, 10**9, Tuning()).capacity == capacity


FOUR_DEVICES = """
import collections, json, threading, jax, numpy as np, jaxbif as jb
from jaxbif.backends import programs
from jaxbif.backends.xla import batch, serializing
from jaxbif.backends.xla.pool import Pool

seen, call, over_cells = collections.defaultdict(list), Pool.call, batch.over_cells
def calling(self, program, *arguments):
    if self.device not in seen["devices"]:
        seen["devices"].append(self.device)
        together.wait()
    results = call(self, program, *arguments)
    assert all(each.devices() == {self.device} for each in jax.tree.leaves(results))
    return results
def tracing(*arguments):
    seen["traced"].append(1)
    return over_cells(*arguments)
def compiling(event, *_, **__):
    if event.endswith("backend_compile_duration"):
        seen["compiled"].append(1)
Pool.call, batch.over_cells = calling, tracing
jax.monitoring.register_event_duration_secs_listener(compiling)

# A table, which newer releases of JAX pass to a program as a hidden argument.
table = np.arange(64.0)
def rule(x, *, a=0.5):
    return a * x + 0 * jax.numpy.asarray(table, x.dtype)[x.astype("int32")]
model, a = jb.Model(rule, start=1.0, equilibria={"origin": 0.0}), np.linspace(0.1, 0.9, 1024)
options = dict(compute="stability", tile=256, tuning={"layout": "accelerator", "batch": 256})

def scan(devices):
    global together
    together = threading.Barrier(len(devices), timeout=200)
    programs.forget()
    seen.clear()
    atlas = jb.scan(model, {"a": a}, devices=devices, progress=False, **options)
    np.testing.assert_allclose(atlas.spectral_radius[:, 0], a)
    print(json.dumps([len(seen[name]) for name in ("devices", "traced", "compiled")]))

scan([0, 1, 2, 3])
scan([3, 1])
serializing.PORTABLE = ()
scan([0, 1, 2, 3])
"""


def test_several_devices_share_one_trace_and_one_executable(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=4")
    monkeypatch.setenv("JAXBIF_CACHE_DIR", str(tmp_path))
    lines = subprocess.check_output([sys.executable, "-c", FOUR_DEVICES], text=True).splitlines()
    first, from_disk, as_on_a_tpu = map(json.loads, lines)
    assert (first, from_disk, as_on_a_tpu) == ([4, 1, 1], [2, 0, 0], [4, 1, 4])
