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
