"""A GPU is checked before it is trusted, and a scan goes on through XLA if it fails.

The GPU's arena runs here on a CPU, with a stand-in for NVIDIA's driver.
"""

import ctypes
import functools
import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from benchmarks.every_kernel import ring
from jaxbif.backends import programs, tuning
from jaxbif.backends.backend import Stop
from jaxbif.backends.choice import is_sooner_on_host, schedule_for
from jaxbif.backends.cuda import batch, driver, gpu, ptx
from jaxbif.backends.cuda.arena import PAGE
from jaxbif.backends.cuda.emulator import EmulatedArena
from jaxbif.backends.tuning import Choice, Schedule, Tuning
from jaxbif.engine import self_check
from jaxbif.explorer import scanning
from jaxbif.models.model import definition_of
from jaxbif.numerics.loops import ROLLED
from tests.backends.cuda.simulated_driver import INVALID_PTX, SimulatedDriver

DIAGONAL = jb.Model(lambda x, *, a=0.5, b=1.0: a * b * x, start=1.0)
AXES = {"a": np.linspace(0.1, 1, 30), "b": np.linspace(1, 2, 20)}
# XLA compiles short strides soonest.
OPTIONS = {"compute": "mle", "adaptive": False, "transient": 0, "steps": 16}
OPTIONS["tuning"] = {"layout": "cuda", "unroll": 2}


def assert_right(atlas, backend):
    assert atlas.backend == backend
    np.testing.assert_allclose(atlas.mle, np.log(atlas.a * atlas.b), atol=1e-12)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (batch, self_check):
        monkeypatch.setattr(module, "arena_for", lambda _: gpu.GpuArena)
    monkeypatch.setattr(tuning, "memory_of", lambda _: 2**23)
    monkeypatch.setenv("JAXBIF_CACHE", "off")
    monkeypatch.setattr(driver, "gpu_at", functools.cache(driver.Gpu))
    self_check.forget()
    yield
    programs.forget()
    self_check.forget()


@pytest.fixture
def device(monkeypatch, as_on_a_gpu):
    monkeypatch.setattr(driver, "library", functools.cache(SimulatedDriver))
    monkeypatch.setattr(ptx, "emit", lambda module: EmulatedArena.compile(module, None).hex())
    return driver.library()


def test_through_the_driver_it_gives_the_cpus_atlas_and_keeps_no_memory(device):
    axes = {"a": np.linspace(0, 1.5, 20), "b": np.linspace(-0.3, 0.3, 15)}
    found = jb.scan(jb.models.henon, axes, max_steps=20_000, tuning={"layout": "cuda"})
    assert (found.backend, device.memory) == ("cuda", {})
    xr.testing.assert_equal(found, jb.scan(jb.models.henon, axes, max_steps=20_000))


def test_copies_of_any_length_leave_their_neighbours_alone(device):
    schedule = Schedule(Choice("cuda"), 256, ROLLED, memory=2**25)
    arena, random = (
        gpu.GpuArena(jax.devices()[0], schedule, "float32", Stop()),
        np.random.default_rng(0),
    )
    sizes = (1, 65 * PAGE + 3, PAGE, 3, 4 * gpu.PIECE + 5, gpu.PIECE)
    contents = [random.integers(0, 256, size, np.uint8) for size in sizes]
    sent = list(map(arena.send, contents))
    # The second array's pages are used again, between two arrays that are there already.
    sent[1] = None
    sent[1] = arena.send(contents[1])
    for array, content in zip(sent, contents, strict=True):
        np.testing.assert_array_equal(arena.receive(array), content)


@pytest.mark.parametrize("store", [None, "a.zarr"])
def test_without_the_driver_it_goes_on_with_one_warning(as_on_a_gpu, monkeypatch, tmp_path, store):
    monkeypatch.setattr(driver, "library", driver.library.__wrapped__)
    monkeypatch.setattr(ctypes, "CDLL", lambda _, load=ctypes.CDLL: load(tmp_path / "none.so"))
    with pytest.warns(jb.JaxbifWarning, match=r"driver could not be loaded.*jit\(vmap") as caught:
        atlas = jb.scan(DIAGONAL, AXES, store=store and tmp_path / store, tile=100, **OPTIONS)
    assert [each.filename for each in caught] == [__file__]
    assert_right(atlas, "xla")
    if store:
        assert xr.open_zarr(tmp_path / store).backend == "xla"


def test_results_that_differ_in_the_last_bit_are_not_trusted(device):
    def spoil(name, arena):
        if name.endswith("finish"):
            numbers = arena.reshape(-1).view(np.float64)
            numbers[np.isclose(numbers, np.log(0.1))] *= 1 + 2.0**-52

    device.after = spoil
    with pytest.warns(jb.JaxbifWarning, match="other values of mle than the CPU") as caught:
        atlas = jb.scan(DIAGONAL, AXES, **OPTIONS)
    assert len(caught) == 1
    assert_right(atlas, "xla")
    atlas, notes = scanning.scan(DIAGONAL, AXES, Stop(), **OPTIONS)
    assert notes == [str(caught[0].message)]
    assert_right(atlas, "xla")


def test_a_driver_that_refuses_a_kernel_in_mid_scan(device):
    assert_right(jb.scan(DIAGONAL, AXES, **OPTIONS), "cuda")
    launches = []

    def refuse_the_second_pool(name, arena):
        launches.append(name)
        return INVALID_PTX if name == "Exponent_init" and launches.count(name) > 1 else 0

    device.after, small = refuse_the_second_pool, {"tuning": OPTIONS["tuning"] | {"batch": 256}}
    with pytest.warns(
        jb.JaxbifWarning, match="cuLaunchKernel gave CUDA_ERROR_INVALID_PTX"
    ) as caught:
        atlas = jb.scan(DIAGONAL, AXES, tile=150, **OPTIONS | small)
    assert [each.filename for each in caught] == [__file__]
    assert_right(atlas, "cuda, xla")


def test_a_full_device_gets_a_smaller_arena(device):
    device.largest = 2**22
    assert_right(jb.scan(DIAGONAL, AXES, **OPTIONS), "cuda")
    assert device.refused == {2**23}


def test_arguments_that_are_longer_than_a_page(device, monkeypatch):
    monkeypatch.setattr(gpu, "PAGE", 8)
    assert_right(jb.scan(DIAGONAL, AXES, **OPTIONS), "cuda")


def with_fft(x, *, a=0.5):
    return a * x + jax.numpy.fft.fft(jax.numpy.stack([0 * x, 0 * x])).real[0]


@pytest.mark.parametrize(
    ("platform", "capability", "model", "layout", "backend", "obstacle"),
    [
        ("gpu", "7.5", DIAGONAL, None, "cuda", None),
        ("gpu", "12.0", DIAGONAL, None, "cuda", None),
        ("gpu", "9.0", DIAGONAL, "accelerator", "xla", None),
        ("gpu", "7.0", DIAGONAL, None, "xla", None),
        ("gpu", "gfx942", DIAGONAL, None, "xla", None),
        ("tpu", None, DIAGONAL, "cuda", "xla", "needs an NVIDIA GPU"),
        ("gpu", "9.0", ring, None, "xla", None),
        ("gpu", "9.0", ring, "cuda", "xla", "at most 32 states"),
        ("gpu", "9.0", jb.Model(with_fft, start=1.0), None, "xla", "uses `fft`"),
    ],
)
def test_the_back_end_for_each_device(platform, capability, model, layout, backend, obstacle):
    stats = functools.partial(dict, bytes_limit=12 << 30)
    device = types.SimpleNamespace(
        platform=platform, compute_capability=capability, memory_stats=stats
    )
    schedule = schedule_for(
        definition_of(model), device, "float32", 16, 10**9, Tuning(layout=layout)
    )
    unrolled = backend == "xla" and model is not ring
    assert (schedule.choice.backend, schedule.loop.unrolled) == (backend, unrolled)
    assert obstacle in schedule.choice.obstacle if obstacle else schedule.choice.obstacle is None
    assert schedule.memory <= 3 << 30


@pytest.mark.parametrize(
    ("platform", "model", "cells", "layout", "expected"),
    [
        ("gpu", ring, 100, None, True),
        ("gpu", ring, 10**9, None, False),
        ("gpu", ring, 100, "accelerator", False),
        ("gpu", DIAGONAL, 100, None, False),
        ("tpu", ring, 100, None, False),
    ],
)
def test_a_small_scan_of_a_lattice_stays_on_the_host(platform, model, cells, layout, expected):
    device, chosen = types.SimpleNamespace(platform=platform), Tuning(layout=layout)
    assert is_sooner_on_host(definition_of(model), device, cells, chosen) == expected
