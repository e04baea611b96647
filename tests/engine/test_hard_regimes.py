"""Long cycles, weak and diffusing chaos, slow sinks, and taking up what is left undecided."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from jaxbif.backends import counts
from tests.helpers import names

LOGISTIC = jb.models.logistic
# The end of the cascade and Feigenbaum's δ, with the superstable 128-cycle's distance from it.
END, DELTA, GAP_OF_128 = 3.569945671870945, 4.669201609, 3.2207e-5


def superstable(period):
    return END - GAP_OF_128 / DELTA ** math.log2(period / 128)


def test_long_cycles_are_found_by_default():
    periods = [128, 256, 1024, 4096]
    axes = {"r": [superstable(each) for each in periods]}
    atlas = jb.scan(LOGISTIC, axes, compute=["regime", "statistics", "spectrum"])
    assert atlas.period.values.tolist() == periods
    np.testing.assert_allclose(atlas.lyapunov_spectrum[:, 0], atlas.mle, rtol=1e-6)
    x, r = 0.5, axes["r"][1]
    orbit = [x := r * x * (1 - x) for _ in range(256 * 400)][-256:]
    assert atlas["mean"].values[1, 0] == pytest.approx(np.mean(orbit), abs=1e-12)
    limited = jb.scan(LOGISTIC, axes, compute="regime", max_period=256)
    assert limited.period.values.tolist() == [128, 256, 0, 0]
    assert names(limited.regime)[2] == "unresolved"


def test_chaos_that_diffuses_without_bound():
    def standard(q, p, *, K=10.0):
        return q + p + K * jnp.sin(q), p + K * jnp.sin(q)

    atlas = jb.scan(jb.Model(standard, start=(0.5, 0.2)), {"K": [10.0, 30.0]}, compute="regime")
    assert names(atlas.regime) == ["chaotic"] * 2
    # Chirikov's estimate.
    np.testing.assert_allclose(atlas.mle, np.log(atlas.K / 2), atol=0.03)


def test_slow_growth_without_bound_is_no_chaos():
    model = jb.Model(lambda x, *, a=1.0: a * x + jnp.sin(x) / 1e9, start=1.0)
    atlas = jb.scan(model, {"a": 1 + np.geomspace(1e-5, 1e-3, 20)}, compute="regime")
    assert set(names(atlas.regime)) <= {"diverged", "unresolved"}


def test_weak_chaos_in_narrow_bands():
    tent = jb.Model(lambda x, *, s=1.5: s * jnp.minimum(x, 1 - x), start=0.3)
    atlas = jb.scan(tent, {"s": [1.005, 1.01, 1.02, 1.05]}, compute="regime")
    assert names(atlas.regime) == ["chaotic"] * 4
    np.testing.assert_allclose(atlas.mle, np.log(atlas.s), rtol=1e-9)


def test_a_slow_sink_is_told_from_a_slow_source():
    atlas = jb.scan(LOGISTIC, {"r": [1 - 1e-5, 1 + 1e-5, 3 - 1e-5, 3 + 1e-5]}, compute="regime")
    assert atlas.period.values.tolist() == [1, 1, 1, 2]
    np.testing.assert_allclose(atlas.mle, [-1e-5, -1e-5, -1e-5, -2e-5], rtol=1e-3)


@pytest.mark.parametrize("max_steps", [3072, 16_000, 40_000, None])
def test_steps_taken_stay_within_the_budget(max_steps):
    axes = {"r": np.linspace(2.5, 4.01, 3000)}
    atlas = jb.scan(LOGISTIC, axes, compute="regime", max_steps=max_steps)
    assert atlas.steps_taken[0] == 128
    assert atlas.steps_taken.max() <= atlas.attrs["max_steps"]
    assert (atlas.steps_taken[atlas.regime == 4] > 15_000).all()


@pytest.mark.parametrize("streamed", [False, True])
def test_only_the_unresolved_cells_are_taken_up(tmp_path, streamed):
    axes = {"r": np.linspace(2.9, 3.99, 60), "x": [0.2, 0.3]}
    store = {"store": tmp_path / "a.zarr", "tile": 16} if streamed else {}
    first = jb.scan(LOGISTIC, axes, max_steps=4000, **store)
    open_cells = (first.regime == 9).compute()
    assert 10 < open_cells.sum() < 60
    store = {"store": tmp_path / "b.zarr"} if streamed else {}
    with counts.counting() as counted:
        second = jb.rescan(first, only_unresolved=True, max_steps=130_048, **store)
    whole = jb.scan(LOGISTIC, axes)
    xr.testing.assert_equal(second.where(~open_cells), first.where(~open_cells))
    xr.testing.assert_equal(second.where(open_cells), whole.where(open_cells))
    assert counted.useful_steps < 1.05 * whole.steps_taken.where(open_cells).sum()
    assert second.attrs["earlier_budgets"] == '[{"max_steps": 4000, "max_period": 4096}]'
    assert jb.rescan(first, only_unresolved=True).attrs["max_steps"] == 32_000


@pytest.mark.parametrize(
    ("made", "asked", "advice"),
    [
        ({"compute": "mle"}, {}, "needs the regimes"),
        ({"sweep": "up"}, {}, "sweep"),
        ({}, {"steps": 5000}, "steps cannot change"),
        ({}, {"axes": {"r": [3.3]}}, "axes cannot change"),
        ({}, {"store": "never.zarr", "overwrite": True}, "overwrites nothing"),
    ],
)
def test_what_would_mix_two_scans_is_refused(made, asked, advice):
    atlas = jb.scan(LOGISTIC, {"r": [3.2]}, **{"compute": "regime"} | made)
    with pytest.raises(jb.JaxbifError, match=advice):
        jb.rescan(atlas, only_unresolved=True, **asked)


def test_an_orbit_that_creeps_from_one_cycle_to_the_next_is_on_no_curve():
    axes = {"a": [1.1772694781987134], "b": [0.2954967834167262]}
    atlas = jb.scan(jb.models.henon, axes, compute="regime")
    assert names(atlas.regime) == [["unresolved"]]
    assert jb.rescan(atlas, only_unresolved=True).period.item() == 36
    # Just past the flips that give the periods 64 and 128. The logistic map has no curve at all.
    flips = np.array([[3.569691609801397], [3.569891259378120]])
    r = flips + (END - flips) * np.geomspace(1e-3, 2e-2, 20)
    atlas = jb.scan(LOGISTIC, {"r": r.ravel(), "x": np.linspace(0.05, 0.49, 40)}, compute="regime")
    assert set(np.ravel(names(atlas.regime))) == {"periodic", "unresolved"}


def test_a_strange_nonchaotic_attractor_is_called_quasiperiodic():
    def forced(x, u, *, s=3.0):
        return s * jnp.tanh(x) * jnp.cos(2 * jnp.pi * u), u + (math.sqrt(5) - 1) / 2

    x, u, logs = 0.5, 0.1, []
    for _ in range(100_000):
        logs.append(math.log(abs(3 * math.cos(math.tau * u)) / math.cosh(x) ** 2))
        x, u = 3 * math.tanh(x) * math.cos(math.tau * u), (u + (math.sqrt(5) - 1) / 2) % 1
    model = jb.Model(forced, start=(0.5, 0.1), angles={"u": 1})
    atlas = jb.scan(model, {"s": [3.0]}, compute=["regime", "spectrum"])
    assert names(atlas.regime) == ["quasiperiodic"]
    np.testing.assert_allclose(atlas.lyapunov_spectrum[0], [0, np.mean(logs)], atol=0.01)
