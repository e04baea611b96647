"""The accelerator's schedule pays for open cells alone. Its counts do not vary between runs."""

import dataclasses
import weakref

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from benchmarks.dry_run import dry_run
from jaxbif.backends import counts
from jaxbif.backends.xla import XlaBatch, blocks
from jaxbif.backends.xla.pool import Pool
from jaxbif.engine import threads
from tests.helpers import window

LOGISTIC = jb.models.logistic
WIDE = {"layout": "accelerator", "unroll": 2}
OPTIONS = {"compute": "regime", "tuning": WIDE}


def counted_scan(cells, **options):
    with counts.counting() as counted:
        atlas = jb.scan(LOGISTIC, {"r": np.linspace(2.5, 3.99, cells)}, **OPTIONS | options)
    return atlas, counted


@pytest.fixture(scope="module")
def large():
    return counted_scan(2**15)


def test_most_lanes_are_busy_and_the_host_seldom_waits(large):
    _, counted = large
    assert counted.useful_share > 0.7
    assert counted.waits <= 3 * counted.rounds
    assert counted.waits < counted.programs / 50
    # The axis goes out, and the results come back: states never cross.
    assert counted.bytes_moved < 2**15 * (8 + 8 + 8 + 1 + 4 + 1 + 4) + 2**14


def test_four_times_the_cells_take_few_more_programs():
    small, large = (
        dry_run(jb.models.henon, window("henon", side, side), compute="regime")[1]
        for side in (256, 512)
    )
    assert large.useful_steps > 3.9 * small.useful_steps
    assert large.programs < 1.5 * small.programs
    assert large.useful_share > 0.7


def test_a_dry_run_counts_what_a_scan_does():
    axes = {"r": np.append(np.linspace(2.2, 2.8, 2**15 - 1), 3.5698)}
    with counts.counting() as real:
        jb.scan(LOGISTIC, axes, **OPTIONS)
    programs, dry = dry_run(LOGISTIC, axes, **OPTIONS)
    assert sum(each.calls for each in programs) == real.programs
    assert dataclasses.replace(dry, compiled=0) == dataclasses.replace(real, compiled=0)


def test_tiles_share_their_rounds_and_do_not_affect_each_other(large):
    whole, once = large
    tiled, counted = counted_scan(2**15, tile=512)
    xr.testing.assert_identical(tiled, whole)
    assert (counted.programs, counted.executed_steps) == (once.programs, once.executed_steps)
    few = whole.isel(r=slice(None, None, 41))
    xr.testing.assert_equal(jb.scan(LOGISTIC, {"r": few.r.values}, **OPTIONS), few)


@pytest.mark.parametrize("options", [{"max_steps": 8192}, {"adaptive": False, "max_period": 64}])
def test_a_pool_of_many_blocks_gives_each_cell_its_own_result(monkeypatch, options):
    monkeypatch.setattr(blocks, "_USUAL", 512)
    # Fixed points, 2-cycles and escapes, shuffled, in a pool that they do not fill.
    r = np.random.default_rng(0).permutation(np.r_[1.2:2.8:2500j, 3.1:3.4:900j, 4.5:5:37j])
    atlas = jb.scan(LOGISTIC, {"r": r}, **OPTIONS, **options)
    period = np.select([r < 3, r < 4], [1, 2], 0)
    exponent = np.where(r < 3, np.log(np.abs(2 - r)), np.log(np.abs(4 + 2 * r - r * r)) / 2)
    np.testing.assert_array_equal(atlas.period, period)
    np.testing.assert_allclose(atlas.mle, np.where(period > 0, exponent, np.nan), atol=1e-9)


def test_a_slow_cycle_keeps_no_other_cell_in_its_loop():
    """Fixed points are polished in a few steps, and the one 64-cycle among them in hundreds."""
    axes = {"r": np.append(np.linspace(2.2, 2.8, 2**15 - 1), 3.5698)}
    with counts.counting() as counted:
        atlas = jb.scan(LOGISTIC, axes, **OPTIONS)
    assert atlas.period.values.tolist() == [1] * (2**15 - 1) + [64]
    assert counted.executed_steps < 2 * 2**15 * (128 + 64)


def test_a_tile_without_slow_cells_is_stored_before_the_long_rounds(tmp_path, monkeypatch):
    deliver, progress = threads.deliver, {}

    def noting(sink, index, results):
        progress[index] = counted.programs
        return deliver(sink, index, results)

    monkeypatch.setattr(threads, "deliver", noting)
    # At the flip the orbit converges too slowly to be decided.
    axes = {"r": [2.5, 2.6, 3.0, 2.7]}
    with counts.counting() as counted:
        atlas = jb.scan(LOGISTIC, axes, store=tmp_path / "a.zarr", tile=2, **OPTIONS)
    assert progress[0] < progress[1]
    xr.testing.assert_equal(atlas, jb.scan(LOGISTIC, axes, **OPTIONS))


@pytest.mark.parametrize("capacity", [256, 2**12, 2**20, 2**22])
def test_blocks_fit_the_pool_and_are_few(capacity):
    sizes = blocks.sizes(capacity, capacity)
    assert blocks.usual_size(capacity) in sizes
    for count in np.unique(np.geomspace(1, capacity, 300).astype(int)):
        size = blocks.Sizing().choose("work", sizes, count, steps=128)
        assert capacity % size == 0
        assert blocks.covered(count, size) // size <= 18
        assert count >= 0.75 * blocks.covered(count, size) or size == sizes[-1]


@pytest.mark.parametrize("seed", range(20))
def test_sizes_are_kept_while_most_of_a_pools_lanes_are_busy(seed):
    random, sizing = np.random.default_rng(seed), blocks.Sizing()
    sizes, chosen = blocks.sizes(2**22, blocks.usual_size(2**22)), {}
    with counts.counting() as counted:
        for count in [2**22, *np.sort(2 ** random.uniform(10, 22, 30))[::-1].astype(int)]:
            steps = int(2 ** random.integers(7, 17))
            size = chosen[count] = sizing.choose("work", sizes, count, steps)
            sizing.count(count * steps, blocks.covered(count, size) * steps)
            assert counted.useful_share > 0.7
    # So short a round is not worth compiling for.
    assert sizing.choose("work", sizes, 1, steps=8) == min(chosen.values())


def test_a_cell_on_a_cpu_does_not_depend_on_its_neighbours():
    whole = jb.scan(jb.models.gompertz, window("gompertz", 37, 29), compute=["regime", "spectrum"])
    few = whole.isel(c=[30, 2, 17], r=[11, 3])
    axes = {name: few[name].values for name in ("c", "r")}
    xr.testing.assert_equal(jb.scan(jb.models.gompertz, axes, compute=["regime", "spectrum"]), few)


@pytest.mark.parametrize("step", ["call", "receive"])
@pytest.mark.parametrize(
    "error",
    [
        ValueError("RESOURCE_EXHAUSTED: Failed to allocate request for 2GiB"),
        jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_OUT_OF_MEMORY"),
        MemoryError(),
    ],
)
def test_a_full_device_halves_a_pool_after_freeing_it(monkeypatch, step, error):
    usual, of, pools = getattr(Pool, step), XlaBatch.of, []

    def on_a_small_device(self, *arguments):
        if self.capacity > 256:
            raise type(error)(*error.args)
        return usual(self, *arguments)

    def alone(*arguments):
        assert not any(each() for each in pools)
        pool = of(*arguments)
        pools.append(weakref.ref(pool))
        return pool

    monkeypatch.setattr(Pool, step, on_a_small_device)
    monkeypatch.setattr(XlaBatch, "of", alone)
    r, tuning = np.linspace(1.1, 2.9, 512), {"layout": "accelerator", "batch": 512}
    atlas = jb.scan(jb.models.logistic, {"r": r}, compute="stability", tile=512, tuning=tuning)
    np.testing.assert_allclose(atlas.spectral_radius, np.stack([r, abs(2 - r)], axis=1))
    assert len(pools) == 3
