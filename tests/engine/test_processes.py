"""Real processes: killed, signalled, with several devices, as shards and as Dask workers."""

import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxbif as jb
from jaxbif.engine import cluster

AXES = {"a": np.linspace(0, 1.5, 96), "b": np.linspace(-0.3, 0.3, 96)}
OPTIONS = {"compute": "mle", "adaptive": False, "steps": 6000, "tile": 36}
ARGUMENTS = "scan henon a=0:1.5:96 b=-0.3:0.3:96 --compute mle --no-adaptive --steps 6000 --tile 36"
TILES = 256
# A shell that starts this suite in the background has told its children to ignore Ctrl-C.
MAIN = "from signal import *; signal(SIGINT, default_int_handler); import jaxbif.__main__"


@pytest.fixture(scope="module")
def whole():
    return jb.scan(jb.models.henon, AXES, **OPTIONS)


def launch(store, *extra, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", MAIN, *ARGUMENTS.split(), "-o", store, *extra],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, **environment},
    )


def finished(store):
    """Each finished tile, with what shows whether its data is ever written again."""
    marks = (each.name for each in store.glob("progress/done/c/*") if each.name.isdigit())
    chunks = {
        int(each): store / "mle" / "c" / str(int(each) // 16) / str(int(each) % 16)
        for each in marks
    }
    return {index: (each.stat().st_ino, each.stat().st_mtime_ns) for index, each in chunks.items()}


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_killed_at_random_moments_it_resumes_on_other_devices(tmp_path, whole):
    store, rng, kept = tmp_path / "a.zarr", random.Random(0), {}
    # The first blow lands while the store is being made.
    for wanted in (None, 10, 100):
        with launch(store) as process:
            wait_until(lambda n=wanted: store.exists() if n is None else len(finished(store)) >= n)
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
        assert finished(store).items() >= kept.items()
        kept = finished(store)
    assert 100 <= len(kept) < TILES
    with pytest.warns(jb.JaxbifWarning, match="unfinished"):
        jb.open_atlas(store)
    with launch(store, JAX_NUM_CPU_DEVICES="3") as process:
        assert "complete" in process.communicate()[0]
    assert finished(store).items() >= kept.items()
    xr.testing.assert_equal(jb.open_atlas(store), whole)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_and_says_how_to_go_on(tmp_path, whole, number):
    store = tmp_path / "a.zarr"
    with launch(store) as process:
        wait_until(lambda: len(finished(store)) >= 5)
        process.send_signal(number)
        _, err = process.communicate()
    assert process.returncode == 128 + number
    assert "again to resume" in err
    assert "Traceback" not in err
    assert 5 <= len(finished(store)) < TILES
    xr.testing.assert_equal(jb.scan(jb.models.henon, AXES, store=store, **OPTIONS), whole)


def test_shards_in_separate_processes(tmp_path, whole):
    shards = [launch(tmp_path / "a.zarr", "--shard", f"{index}/3") for index in range(3)]
    for process in shards:
        _, err = process.communicate()
        assert process.returncode == 0, err
    xr.testing.assert_equal(jb.open_atlas(tmp_path / "a.zarr"), whole)


SEVERAL_DEVICES = """
import sys, threading, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import jaxbif as jb
from jaxbif.backends.xla.pool import Pool

used, call, together = set(), Pool.call, None
def noting(self, program, *arguments):
    if self.device.id not in used:
        used.add(self.device.id)
        together.wait()
    assert all(each.devices() == {self.device} for each in jax.tree.leaves(arguments))
    results = call(self, program, *arguments)
    assert all(each.devices() == {self.device} for each in jax.tree.leaves(results))
    return results
Pool.call = noting
axes = {"a": np.linspace(0, 1.5, 96), "b": np.linspace(-0.3, 0.3, 96)}
options = dict(compute="mle", adaptive=False, steps=32, transient=0, tile=36, progress=False)
expected = jb.scan(jb.models.henon, axes, **options)
options["tuning"] = {"layout": "accelerator", "unroll": 2, "batch": 1024}
for devices, count in (([1, 2], 2), (None, 3)):
    used.clear()
    together = threading.Barrier(count, timeout=200)
    atlas = jb.scan(jb.models.henon, axes, devices=devices, **options)
    np.testing.assert_allclose(atlas.mle, expected.mle, atol=1e-6)
    print(sorted(used))

from jaxbif.backends import counts
from jaxbif.backends.cuda.emulator import EmulatedArena

launch, options["tuning"] = EmulatedArena.launch, {"layout": "cuda", "batch": 1024}
def launching(self, *arguments):
    used.add(self.device.id)
    launch(self, *arguments)
EmulatedArena.launch = launching
jb.scan(jb.models.henon, axes, devices=1, **options)
used.clear()
with counts.counting() as counted:
    assert jb.scan(jb.models.henon, axes, **options).equals(expected)
print({1, 2} <= used, counted.compiled)
"""


def test_all_devices_are_used_unless_some_are_chosen():
    lines = subprocess.check_output([sys.executable, "-c", SEVERAL_DEVICES], text=True).splitlines()
    assert lines == ["[1, 2]", "[0, 1, 2]", "True 0"]


ENDLESS = """
from signal import *; signal(SIGINT, default_int_handler)
import jaxbif as jb
from jaxbif.backends import llvm
call = llvm.Bound.__call__
def announcing(*arguments):
    print("running", flush=True)
    call(*arguments)
options = dict(transient=250_000_000, steps=250_000_000, adaptive=False, progress=False, compute=%r)
jb.scan(jb.models.henon, {"x": [0.0]}, **options | dict(transient=8, steps=16))
llvm.Bound.__call__ = announcing
try:
    jb.scan(jb.models.henon, {"x": [0.0] * 4096}, **options)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize("compute", ["mle", "basins"])
def test_ctrl_c_ends_machine_code_that_would_run_for_an_hour(compute):
    command = [sys.executable, "-c", ENDLESS % compute]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=60)[0].endswith("interrupted\n")
        finally:
            process.kill()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        yield client


def test_sali_on_dask(client):
    starts, options = {"x": np.linspace(-0.5, 0.5, 40)}, {"compute": "sali", "steps": 50}
    found = jb.scan(jb.models.henon, starts, client=client, tile=16, **options)
    xr.testing.assert_equal(found, jb.scan(jb.models.henon, starts, **options))


@pytest.mark.parametrize("store", [None, "a.zarr"])
def test_the_cuda_back_end_on_dask(client, whole, tmp_path, store):
    placed = {"client": client, "store": store and tmp_path / store, "tuning": {"layout": "cuda"}}
    found = jb.scan(jb.models.henon, AXES, **OPTIONS | {"tile": 1000}, **placed)
    assert found.backend == "cuda"
    xr.testing.assert_equal(found, whole)


def test_a_dask_worker_is_killed_in_mid_run(tmp_path, whole, client, monkeypatch):
    store, victim = tmp_path / "a.zarr", next(iter(client.run(os.getpid).values()))
    submit, futures, in_flight, kept = client.submit, [], [], {}

    def counting(function, *arguments, **options):
        futures.append(submit(function, *arguments, **options))
        in_flight.append(sum(each.status == "pending" for each in futures))
        return futures[-1]

    def kill():
        wait_until(lambda: len(finished(store)) >= 20)
        kept.update(finished(store))
        os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr(client, "submit", counting)
    killer = threading.Thread(target=kill)
    killer.start()
    atlas = jb.scan(jb.models.henon, AXES, store=store, client=client, **OPTIONS)
    killer.join()
    xr.testing.assert_equal(atlas, whole)
    assert len(kept) < TILES
    assert finished(store).items() >= kept.items()
    assert max(in_flight) <= 2 * cluster._TASKS_PER_THREAD + 1


def test_a_model_defined_here_runs_on_the_workers(client):
    offset = 0.25

    @jb.model(start=0.0)
    def local(x, *, r=0.5):
        return r * x + offset

    atlas = jb.scan(local, {"r": np.linspace(-0.9, 0.9, 600)}, compute="stability", client=client)
    np.testing.assert_allclose(atlas.fixed_point.squeeze(), offset / (1 - atlas.r))


def test_an_observer_defined_here_runs_on_the_workers(client, tmp_path):
    power = 2
    moment = jb.Observer(
        lambda x: 0.0, lambda s, x, weight: s + weight * x**power, lambda s: {"moment": s}
    )
    r, placed = np.linspace(1.5, 2.9, 40), {"client": client, "store": tmp_path / "a.zarr"}
    atlas = jb.scan(jb.models.logistic, {"r": r}, compute=moment, tile=16, **placed)
    np.testing.assert_allclose(atlas.moment, (1 - 1 / r) ** 2)


def test_a_table_seeds_ties_and_events_run_on_the_workers(client):
    walk = jb.Model(
        lambda x, *, r=0.5, s=1.0, xi: r * x + s * xi, start=0.0, noise={"xi": "normal"}
    )
    axes = {"seed": range(20), "draw": {"r": [0.9, 0.2, 0.5], "x": [0, 1, -1]}}
    options = {"compute": [], "events": {"far": "abs(x) > 2"}, "transient": 0, "steps": 100}
    found = jb.scan(walk.tie(s="sqrt(1 - r^2)"), axes, client=client, tile=16, **options)
    xr.testing.assert_equal(found, jb.scan(walk.tie(s="sqrt(1 - r^2)"), axes, **options))
    assert len(np.unique(found.first_far)) > 10


def test_the_command_takes_a_scheduler(tmp_path, whole, client):
    with launch(tmp_path / "a.zarr", "--scheduler", client.scheduler.address) as process:
        _, err = process.communicate()
    assert process.returncode == 0, err
    xr.testing.assert_equal(jb.open_atlas(tmp_path / "a.zarr"), whole)


def test_a_worker_with_a_stale_copy_of_a_helper_is_refused(tmp_path, client, monkeypatch):
    helper = tmp_path / "stale_helper.py"
    helper.write_text("def slope(r):\n    return r\n")
    client.run(lambda folder=str(tmp_path): sys.path.append(folder))
    client.run(lambda: __import__("stale_helper") and None)
    helper.write_text("def slope(r):\n    return r * r\n")
    monkeypatch.syspath_prepend(tmp_path)
    import stale_helper

    model = jb.Model(lambda x, *, r=0.5: stale_helper.slope(r) * x, start=1.0)
    with pytest.raises(jb.JaxbifError, match="differs from the client's"):
        jb.scan(model, {"r": [0.5]}, compute="mle", adaptive=False, client=client)
    observer = jb.Observer(lambda x: 0.0, lambda s, x: stale_helper.slope(x), lambda s: {"v": s})
    with pytest.raises(jb.JaxbifError, match=r"or an observer, .* differs from the client's"):
        jb.scan(jb.models.logistic, {"r": [0.5]}, compute=observer, adaptive=False, client=client)
