"""Whole scans on the CUDA back end's code and schedule, built for the host."""

import re
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from benchmarks.cuda_programs import surveyed_job
from benchmarks.every_kernel import CUDA_SCANS
from jaxbif.backends import counts, tuning
from jaxbif.backends.backend import Stop, Stopped
from jaxbif.backends.cuda.emulator import EmulatedArena
from jaxbif.dynamics.kernel import Kernel, RoundsKernel
from jaxbif.engine import self_check
from jaxbif.engine.scan import job_for
from tests.helpers import names, window

CUDA = {"layout": "cuda"}
HENON = jb.models.henon


def assert_as_on_the_cpu(model, axes, tuning=CUDA, **options):
    found = jb.scan(model, axes, tuning=tuning, **options)
    options.pop("store", None)
    expected = jb.scan(model, axes, **options)
    assert (found.backend, expected.backend) == ("cuda", "cpu")
    xr.testing.assert_equal(found, expected)
    return found


@pytest.mark.parametrize("name", CUDA_SCANS)
def test_every_kernel_gives_the_cpus_bits_however_often_it_pauses(name, monkeypatch):
    # The host's clock gains a nanosecond a turn.
    monkeypatch.setattr(tuning, "LAUNCH_SECONDS", 997e-9)
    scan = CUDA_SCANS[name]
    assert_as_on_the_cpu(scan.model, scan.axes(9, 7), **scan.options)


@pytest.mark.parametrize("name", ["adaptive", "logarithms", "noise", "complex"])
def test_float32(name):
    scan = CUDA_SCANS[name]
    assert_as_on_the_cpu(scan.model, scan.axes(13, 11), dtype="float32", **scan.options)


def test_those_scans_use_every_kernel_but_the_lattices():
    def kinds(base):
        return {kind for each in base.__subclasses__() for kind in (each, *kinds(each))}

    stages = (
        job_for(scan.model, scan.axes(2, 2), **scan.options).stages for scan in CUDA_SCANS.values()
    )
    used = {base for each in stages for stage in each for base in type(stage.kernel).__mro__}
    unused = {
        x for x in (kinds(Kernel) | kinds(RoundsKernel)) - used if "lattice" not in x.__module__
    }
    # The surveys always run on the CPU. The scan "tracked" has its last kernel only after one.
    surveys = {"RootSurvey", "Outlines", "Separations"}
    assert {each.__name__ for each in unused} == {*surveys, "TrackedShares"}


def test_closed_forms_and_the_careful_attempts():
    # Fixed points, 2-cycles and escapes, shuffled, so that the open cells lie scattered.
    r = np.random.default_rng(0).permutation(np.r_[1.2:2.8:2500j, 3.1:3.4:900j, 4.5:5:37j])
    atlas = jb.scan(jb.models.logistic, {"r": r}, compute="regime", tuning=CUDA)
    period = np.select([r < 3, r < 4], [1, 2], 0)
    exponent = np.where(r < 3, np.log(np.abs(2 - r)), np.log(np.abs(4 + 2 * r - r * r)) / 2)
    np.testing.assert_array_equal(atlas.period, period)
    np.testing.assert_allclose(atlas.mle, np.where(period > 0, exponent, np.nan), atol=1e-9)
    full = jb.models.logistic.with_params(r=4)
    atlas = jb.scan(full, {"x": [0.3, 0.75]}, compute="regime", tuning=CUDA)
    assert names(atlas.regime) == ["chaotic", "unstable_orbit"]
    np.testing.assert_allclose(atlas.mle, np.log(2), atol=1e-3)


@pytest.mark.parametrize("name", ["gompertz", "holling_refuge"])
def test_a_gpus_subnormals_change_hardly_any_label(name, monkeypatch):
    model, axes = getattr(jb.models, name), window(name, 24, 24)
    monkeypatch.setattr(EmulatedArena, "keeps_subnormals", True)
    self_check.forget()
    found, expected = (jb.scan(model, axes, compute="regime", tuning=x) for x in (CUDA, None))
    assert found.backend == "cuda"
    assert ((found.regime != expected.regime) | (found.period != expected.period)).sum() <= 1


def test_one_program_serves_every_grid_and_step_count():
    searched = HENON.with_equilibria(None)
    jb.scan(searched, window("henon", 40, 30), tuning=CUDA)
    with counts.counting() as counted:
        jb.scan(searched, {"a": np.linspace(0.2, 1, 7), "b": [0.1, 0.3]}, steps=5000, tuning=CUDA)
        jb.scan(searched, {"x": [0, 0.1], "b": [0.1], "y": [0.1]}, compute="regime", tuning=CUDA)
    assert not counted.compiled


def test_a_pool_takes_few_launches_and_only_its_results_come_back():
    def counted_scan(side):
        with counts.counting() as counted:
            jb.scan(HENON, window("henon", side, side), compute="regime", tile=1000, tuning=CUDA)
        return counted

    _, small, large = map(counted_scan, (8, 128, 256))
    assert large.programs < min(1.5 * small.programs, 400)
    assert large.useful_share > 0.85
    # Two floats, a label, two counts and two flags a cell; the rest does not grow with the cells.
    assert large.bytes_moved < 256**2 * (2 * 8 + 1 + 2 * 4 + 2) + 2**17


@pytest.mark.parametrize("axes", [{"a": 700}, {"b": 5, "x": 3, "a": 7, "y": 4}])
def test_tiles_pools_and_stores(axes, tmp_path):
    axes = {name: np.linspace(0.05, 0.3, count) for name, count in axes.items()}
    options = {"compute": "regime", "tuning": CUDA | {"batch": 256}}
    for tile in (50, 600):
        assert_as_on_the_cpu(HENON, axes, tile=tile, **options)
        assert_as_on_the_cpu(HENON, axes, tile=tile, store=tmp_path / f"{tile}.zarr", **options)


def test_a_store_names_all_the_back_ends_that_wrote_it(tmp_path):
    options = {"compute": "regime", "store": tmp_path / "a.zarr", "tile": 16}
    axes = window("henon", 8, 8)
    assert jb.scan(HENON, axes, shard="1/2", tuning=CUDA, **options).backend == "cuda"
    resumed = jb.scan(HENON, axes, **options)
    assert resumed.backend == "cpu, cuda"
    xr.testing.assert_equal(resumed, jb.scan(HENON, axes, compute="regime"))


def test_only_the_unresolved_cells_are_taken_up_again():
    first = jb.scan(jb.models.logistic, {"r": [2.5, 2.9999, 3.9]}, compute="regime", max_steps=4000)
    again = [jb.rescan(first, only_unresolved=True, tuning=each) for each in (CUDA, None)]
    assert (again[0].regime != first.regime).any()
    xr.testing.assert_equal(*again)


def test_a_pool_too_large_for_its_arena_is_halved(monkeypatch):
    monkeypatch.setattr(tuning, "memory_of", lambda _: 2**22)
    axes = {"a": np.linspace(0, 0.3, 200), "b": np.linspace(0, 0.3, 200)}
    assert_as_on_the_cpu(HENON, axes, CUDA | {"batch": 2**16}, compute="regime")


@pytest.mark.parametrize("compute", ["mle", "regime", "statistics"])
def test_a_stop_ends_a_launch_that_would_run_for_hours(compute):
    counts = {"transient": 0, "steps": 250_000_000, "adaptive": compute == "regime"}
    job, stop = surveyed_job(HENON, {"x": [0.0] * 4096}, compute=compute, **counts), Stop()
    executor = job.executor(jax.devices()[0], job.grid.size, stop)
    threading.Timer(0.2, stop.set).start()
    with pytest.raises(Stopped):
        job.compute(executor, [(slice(0, 4096),)])


def test_the_ir_and_the_ptx_can_be_dumped(tmp_path, monkeypatch):
    scan = CUDA_SCANS["logarithms"]
    monkeypatch.setenv("JAXBIF_DUMP", str(tmp_path / "new"))
    jb.scan(
        scan.model, scan.axes(2, 2), compute="mle", adaptive=False, dtype="float32", tuning=CUDA
    )
    [measuring] = tmp_path.glob("new/Exponent_measure-*.ptx")
    assert "define ptx_kernel" in measuring.with_suffix(".ll").read_text()
    for text in map(Path.read_text, tmp_path.glob("new/*.ptx")):
        assert ".version 6.3\n.target sm_75" in text
        # The driver may fuse an operation that names no rounding, and must call no library.
        arithmetic = re.findall(r"\b(?:add|sub|mul|fma|div|rcp|sqrt)(\S*)\.f32", text)
        assert set(arithmetic) <= {".rn.ftz"}
        assert not re.search(r"\.approx|\.extern|\.local|\bcall\b", text)
    monkeypatch.setenv("JAXBIF_DUMP", str(measuring))
    with pytest.raises(jb.JaxbifError, match="Cannot write to JAXBIF_DUMP"):
        jb.scan(scan.model, scan.axes(2, 2), compute="stability")
