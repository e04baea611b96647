import json
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from jaxbif.backends import cache, counts, programs
from jaxbif.backends.devices import usable_cores
from jaxbif.engine import runs
from jaxbif.engine.executor import Executor
from jaxbif.engine.scan import job_for
from jaxbif.storage.tiling import Stripes, Tiling
from tests.helpers import counting_compiles, names, window

HENON = jb.models.henon
PLANE = {"a": [0.2, 1.4], "b": [0.3]}
QUICK = {"compute": "mle", "adaptive": False}


def test_the_dataset():
    atlas = jb.scan(HENON.with_start(x=0), {"a": [0.2, 1.4, 1.0], "b": [0.3, 0.1]})
    assert {name: each.dims[2:] for name, each in atlas.items()} == {
        "fixed_point": ("equilibrium", "state"),
        "multiplier_real": ("equilibrium", "mode"),
        "multiplier_imag": ("equilibrium", "mode"),
        "spectral_radius": ("equilibrium",),
        "stability": ("equilibrium",),
        **dict.fromkeys(["mle", "mle_error", "regime", "period", "steps_taken"], ()),
        "extinct": ("state",),
    }
    assert (atlas.mle.dims, atlas.mle.dtype, atlas.regime.dtype) == (
        ("a", "b"),
        np.float64,
        np.int8,
    )
    assert (
        atlas.stability.flag_meanings == "pending absent not_found sink saddle source nonhyperbolic"
    )
    assert atlas.regime.flag_meanings == (
        "pending fixed_point periodic quasiperiodic chaotic unstable_orbit diverged undefined "
        "infeasible unresolved entrained"
    )
    assert json.loads(atlas.attrs["start"]) == {"x": 0, "y": 0.1}
    assert not jax.config.jax_enable_x64


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_plain_xarray_saves_it_and_its_attributes_compute_it_again(tmp_path):
    atlas = jb.scan(HENON.with_start(x=0), PLANE, steps=3000)
    atlas.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    atlas.to_zarr(tmp_path / "a.zarr")
    for name in ("a.nc", "a.zarr"):
        with jb.open_atlas(tmp_path / name) as opened:
            xr.testing.assert_identical(opened, atlas)
            xr.testing.assert_identical(jb.rescan(opened), atlas)
    assert names(jb.rescan(atlas, {"a": [3]}).regime) == [["diverged"]]


def test_a_model_file_is_kept_in_its_atlas_and_python_code_is_not_run():
    text = '[state]\nx = 0.2\n[parameters]\nr = 2\nk = 1\n[equations]\nx = "r*x + k"'
    atlas = jb.scan(jb.parse_model(text).with_params(k=3), {"r": [0.5]}, **QUICK)
    assert jb.model_of(atlas).params["k"] == 3
    assert jb.rescan(atlas, {"r": [0.25]}).mle.values == pytest.approx([np.log(0.25)])
    with pytest.raises(jb.JaxbifError, match="never run"):
        jb.rescan(atlas.assign_attrs(model_kind="python"))


@pytest.mark.parametrize(
    "axes",
    [
        {"a": [2], "b": range(1, 4)},
        {"b": np.linspace(0.9, 0.1, 131), "a": jnp.array([0.5, 0.25, 0.75])},
        {"a": np.geomspace(1e-3, 1, 257), "b": np.linspace(0.1, 1, 67)},
        {"a": [0.3, 0.3], "x": [0, 0, 0], "b": (0.5, 2), "y": [0]},
    ],
)
def test_any_axes_land_in_their_cells(axes):
    atlas = jb.scan(DIAGONAL, axes, **QUICK)
    expected = np.log(atlas.a * atlas.b).broadcast_like(atlas.mle)
    assert atlas.mle.dims == tuple(axes)
    np.testing.assert_allclose(atlas.mle, expected, atol=1e-12)


@jb.model(start=(0, 0))
def DIAGONAL(x, y, *, a=1.0, b=1.0):
    return a * b * x, a * b * y


@pytest.mark.parametrize("shape", [(1,), (1000, 3), (17, 1, 33, 5)])
def test_tiles_cover_each_cell_once(shape):
    tiling, covered = Tiling.of(shape, 50), np.zeros(shape, int)
    for index in range(len(tiling)):
        covered[tiling[index]] += 1
        assert covered[tiling[index]].size == tiling.cells([index]) <= 50
    assert (covered == 1).all()


@pytest.mark.parametrize("shape", [(24,), (1000, 3), (67, 1, 7, 5), (25, 50)])
def test_stripes_cover_each_cell_once(shape):
    tiling, covered = Stripes.shared(shape, 50, workers=3), np.zeros(shape, int)
    for index in range(len(tiling)):
        covered[tiling[index]] += 1
        assert 0 < covered[tiling[index]].size == tiling.cells([index]) <= 50
    assert (covered == 1).all()


def test_a_second_scan_with_other_values_or_axes_compiles_nothing():
    programs.forget()
    with cache.suspended():
        with counts.counting() as first:
            jb.scan(jb.models.lozi, {"a": [1.7], "b": [0.5]}, **QUICK)
        jb.scan(HENON, PLANE)
        with counts.counting() as second, counting_compiles() as through_xla:
            jb.scan(jb.models.lozi.with_start(x=1), window("lozi", 150, 120), steps=77, **QUICK)
            jb.scan(HENON.with_start(y=0), window("henon", 31, 7), transient=10, max_period=8)
            jb.scan(HENON, {"x": [0, 0.1]}, tuning={"unroll": 4})
    assert first.compiled
    assert not second.compiled
    assert not through_xla


def test_every_core_takes_tiles(monkeypatch):
    together, run, seen = threading.Barrier(usable_cores(), timeout=120), Executor.run, set()

    def meeting(*arguments):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            together.wait()
        return run(*arguments)

    monkeypatch.setattr(Executor, "run", meeting)
    jb.scan(HENON, window("henon", 256, 4 * usable_cores()), **QUICK)
    assert len(seen) == usable_cores()


@pytest.mark.parametrize(
    ("axes", "options", "advice"),
    [
        ({"A": [1]}, {}, "Did you mean 'a'"),
        ({"a": []}, {}, "empty"),
        ({"a": [1, np.nan]}, {}, "finite.*position 1"),
        ({"a": ["1"]}, {}, "real numbers"),
        ({"a": [1j]}, {}, "real numbers"),
        ({"a": 1.0}, {}, "with_params"),
        ({"a": np.ones((2, 2))}, {}, "one-dimensional"),
        ({"a": range(10**12)}, {}, "limit"),
        ({}, {}, "1 to 4"),
        ([("a", [1])], {}, "map names"),
        ({"a": np.ones(10**6), "b": np.ones(10**6)}, {}, "too large for memory.*store"),
        ({name: np.ones(10**4) for name in "abxy"}, {"store": "never.zarr"}, "limit"),
        (PLANE, {"steps": 0}, "steps"),
        (PLANE, {"steps": 1.5}, "whole number"),
        (PLANE, {"steps": 10**12}, "steps"),
        (PLANE, {"max_steps": 10}, "max_steps"),
        (PLANE, {"compute": ["regimes"]}, "Did you mean 'regime'"),
        (PLANE, {"compute": []}, "empty"),
        (PLANE, {"compute": "basins"}, "are starts"),
        (PLANE, {"dtype": "float16"}, "float32"),
        (PLANE, {"adaptive": "no"}, "True or False"),
        (PLANE, {"starts": [(1, 2, 3)]}, "3 value"),
        ({"x": [1]}, {"starts": 4}, "both set"),
        (PLANE, {"sweep": "a"}, "direction"),
        (PLANE, {"sweep": "c:up"}, "axis to sweep"),
        (PLANE, {"shard": "1/2"}, "need a store"),
        (PLANE, {"shard": "3/2", "store": "never.zarr"}, "shard's index"),
        (PLANE, {"devices": 99}, "number of devices"),
        (PLANE, {"client": "tcp://127.0.0.1:1"}, "Client"),
        (PLANE, {"tuning": {"unrol": 8}}, "'unroll'"),
        (PLANE, {"tuning": {"unroll": 3}}, "power of two"),
    ],
)
def test_bad_input_is_refused_before_any_work(axes, options, advice, monkeypatch):
    monkeypatch.setattr(Executor, "run", None)
    with pytest.raises(jb.JaxbifError, match=advice):
        jb.scan(HENON, axes, **options)


def test_a_rounded_constant_is_pointed_out():
    third = jnp.array(1 / 3)
    with (
        pytest.warns(jb.JaxbifWarning, match="float32 constant"),
        jax.numpy_dtype_promotion("standard"),
    ):
        job_for(jb.Model(lambda x, *, r=1.0: r * third * x, start=1), {"r": [1]})


def test_progress_goes_to_standard_error_and_only_when_wanted(capsys):
    jb.scan(HENON, PLANE, progress=False, **QUICK)
    assert capsys.readouterr() == ("", "")
    jb.scan(HENON, PLANE, progress=True, **QUICK)
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


def test_a_tpu_defaults_to_float32_and_says_so(monkeypatch):
    start = runs.Runner.__init__

    def on_a_tpu(self, *arguments):
        start(self, *arguments)
        self.platform = "tpu"

    monkeypatch.setattr(runs.Runner, "__init__", on_a_tpu)
    atlas = jb.scan(HENON, PLANE, **QUICK)
    assert (atlas.attrs["dtype"], atlas.mle.dtype) == ("float32", np.float32)
    assert jb.scan(HENON, PLANE, dtype="float64", **QUICK).mle.dtype == np.float64


@pytest.mark.parametrize("layout", ["cpu", "accelerator"])
# JAX raises the second in any call of a program but the first.
@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_device_memory_halves_the_batch(monkeypatch, layout, kind):
    axes = {"a": np.linspace(0.1, 1, 50), "b": np.linspace(1, 2, 40)}
    batch, tried = Executor.batch, []

    def small_device(self, values):
        tried.append(self.schedule.capacity)
        if self.schedule.capacity > room:
            raise kind("RESOURCE_EXHAUSTED: Out of memory while allocating")
        return batch(self, values)

    monkeypatch.setattr(Executor, "batch", small_device)
    room, options = 600, {"tuning": {"layout": layout}, "transient": 0, "steps": 8, **QUICK}
    atlas = jb.scan(DIAGONAL, axes, **options)
    np.testing.assert_allclose(atlas.mle, np.log(atlas.a * atlas.b), atol=1e-12)
    assert min(tried) == 512 < max(tried)
    room = 0
    with pytest.raises(jb.JaxbifError, match="ran out of memory"):
        jb.scan(DIAGONAL, axes, **options)


def _through_lapack(x, y, *, a=0.5):
    return jnp.linalg.solve(jnp.array([[1 / a, 0 * x], [0, 8]]), jnp.sort(jnp.stack([x, y + 9])))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda x, y, *, a=0.5, unused=1.0: (1.0, 2.0), -np.inf),
        (lambda x, y, *, a=0.5: (a * x, 0.0 * a), np.log(0.5)),
        (_through_lapack, np.log(0.5)),
    ],
)
def test_rules_with_unused_inputs_constant_outputs_and_solvers(rule, expected):
    atlas = jb.scan(jb.Model(rule, start=(1, 1)), {"a": [0.5]}, **QUICK)
    assert atlas.mle.values == pytest.approx([expected])


@pytest.mark.parametrize("layout", ["cpu", "cuda", "accelerator"])
def test_the_callers_debugging_settings_do_not_reach_a_scan(layout):
    options = {"transient": 64, "steps": 16, "tuning": {"layout": layout, "unroll": 2}, **QUICK}
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, True)
    try:
        atlas = jb.scan(HENON, {"a": [0.2, 3.0]}, **options)
    finally:
        for name in ("jax_debug_nans", "jax_debug_infs"):
            jax.config.update(name, False)
    assert np.isnan(atlas.mle.values).tolist() == [False, True]
