import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbif as jb
from tests.helpers import names
from tests.maps import loops

GOLDEN = (5**0.5 - 1) / 2


@jb.model(start=0.3, noise={"xi": "normal"})
def noisy(x, *, xi, r=3.2, sigma=0.01):
    return r * x * (1 - x) + sigma * xi


@jb.model(start=0.3, time="n")
def quasi(x, *, n, r=3.0, e=0.05):
    return r * (1 + e * np.cos(2 * np.pi * GOLDEN * n)) * x * (1 - x)


def draws(count, seed=0):
    copy = jb.Model(lambda x, *, xi: xi, start=0.0, noise={"xi": "normal"})
    return np.asarray(jb.orbit(copy, count, seed=seed).value)[:, 0]


@pytest.mark.parametrize("tuning", [None, loops.ACCELERATOR])
def test_a_noisy_map_matches_a_plain_loop(tuning, x64):
    compute = ("regime", "statistics", "samples")
    atlas = jb.scan(noisy, {"r": [2.8, 3.2]}, compute=compute, samples=5, seed=7, tuning=tuning)
    assert names(atlas.regime) == ["entrained"] * 2
    np.testing.assert_allclose(atlas.mle, [-0.233, -0.842], atol=0.05)
    xi = draws(3000, seed=7)
    for r in atlas.r.values:
        x = loops.orbit(lambda x, n, r=r: r * x * (1 - x) + 0.01 * xi[n], 0.3, 3000)
        cell = atlas.sel(r=r)
        assert cell.mle == pytest.approx(np.log(np.abs(r - 2 * r * x[1000:-1])).mean(), abs=1e-9)
        assert cell["mean"].item() == pytest.approx(x[1001:].mean(), abs=1e-12)
        np.testing.assert_allclose(cell.samples[:, 0], x[1001:1006], atol=1e-12)


def test_sources_are_independent_and_have_their_distributions(x64):
    noise = {"a": "normal", "b": "uniform", "c": ("normal", 2)}
    model = jb.Model(lambda *x, a, b, c: (a, b, c[0], c[1]), start=(0,) * 4, noise=noise)
    found, other = (np.asarray(jb.orbit(model, 20000, seed=seed).value) for seed in (0, 1))
    for column, law in zip(found.T, ("norm", "uniform", "norm", "norm"), strict=True):
        assert stats.kstest(column, law).pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([found[1:], found[:-1], other[1:]]).T)
    assert np.abs(correlations - np.eye(12)).max() < 4 / 20000**0.5
    np.testing.assert_allclose(model.step((0,) * 4, index=17, seed=1), other[17])
    with jax.enable_x64(False):
        single = np.asarray(jb.orbit(model, 100).value, float)
    np.testing.assert_allclose(single, found[:100], atol=1e-5)
    options = {"compute": "samples", "samples": 100, "transient": 0, "dtype": "float32"}
    np.testing.assert_allclose(jb.scan(model, {"x0": [0]}, **options).samples[0], single, atol=1e-5)


def test_a_result_depends_on_the_seed_alone(tmp_path):
    axes, path = {"r": np.linspace(2.8, 3.9, 12)}, tmp_path / "noisy.zarr"
    model = noisy.with_params(sigma=0.001)
    whole = jb.scan(model, axes, seed=5)
    assert {"entrained", "chaotic"} <= set(names(whole.regime))
    jb.scan(model, axes, seed=5, store=path, tile=5, shard=(1, 2))
    stored = jb.scan(model, axes, seed=5, store=path)
    np.testing.assert_array_equal(stored.mle, whole.mle)
    np.testing.assert_array_equal(jb.rescan(stored, model=noisy).mle, whole.mle)
    assert (jb.rescan(stored, model=noisy, seed=6).mle != whole.mle).all()
    with pytest.raises(jb.InvalidValueError, match=r"seed \(5 there, 6 now\)"):
        jb.scan(model, axes, seed=6, store=path)


def test_quasiperiodic_forcing(x64):
    atlas = jb.scan(quasi, {"r": [0.5, 2.7, 3.75, 4.5]}, compute=("regime", "spectrum"))
    assert names(atlas.regime) == ["entrained", "entrained", "chaotic", "diverged"]
    assert atlas.extinct.values.ravel().tolist() == [True, False, False, False]
    rates = 2.7 * (1 + 0.05 * np.cos(2 * np.pi * GOLDEN * np.arange(3000)))
    x = loops.orbit(lambda x, n: rates[n] * x * (1 - x), 0.3, 3000)[:-1]
    expected = np.log(np.abs(rates * (1 - 2 * x)))[1000:].mean()
    assert atlas.mle[1] == pytest.approx(expected, abs=1e-9)
    assert atlas.lyapunov_spectrum[1, 0] == pytest.approx(expected, abs=1e-9)
    assert jb.mle(quasi.with_params(r=2.7)).value == pytest.approx(expected, abs=1e-9)
    resting = jb.scan(quasi.with_start(x=0), {"r": [2.7]})
    assert names(resting.regime) == ["unstable_orbit"]


def test_slow_cells_get_more_steps_and_an_escape_is_not_chaos():
    linear = jb.Model(lambda x, *, xi, a=1.0: a * x + xi, start=1.0, noise={"xi": "normal"})
    atlas = jb.scan(linear, {"a": [0.999, 1.0, 1.02]})
    assert names(atlas.regime) == ["entrained", "unresolved", "diverged"]
    assert atlas.mle[0] == pytest.approx(np.log(0.999))


def test_a_failure_is_retraced_with_its_own_forcing():
    @jb.model(start=1.0, time="n", domain={"x": (0, None)})
    def shock(x, *, n, kind=0.0):
        return jnp.where(n == 1507, jnp.sqrt(kind) - 1, 0.5 * x + 1)

    atlas = jb.scan(shock, {"kind": [-1, 0, 4]})
    assert names(atlas.regime) == ["undefined", "infeasible", "entrained"]


def test_the_index_is_exact_in_float32():
    model = jb.Model(lambda x, y, *, n: (n % 7, np.floor(n / 49) % 2), start=(0, 0), time="n")
    first = 2**24 + 1
    options = {"compute": "samples", "samples": 7, "dtype": "float32", "transient": first}
    found = jb.scan(model, {"x": [0]}, **options).samples.values[0, :, 0]
    assert found.tolist() == [n % 7 for n in range(first, first + 7)]
    found = jb.scan(model, {"x": [0]}, compute="samples", samples=99, transient=0).samples.values
    assert found[0, :, 1].tolist() == [n // 49 % 2 for n in range(99)]


def test_a_forced_circle_map_has_a_rotation_number():
    @jb.model(start=0.1, time="n")
    def circle(x, *, n, omega=0.3):
        return (x + omega + 0.1 * np.sin(2 * np.pi * x) + 0.2 * np.cos(GOLDEN * n)) % 1

    def lift(x, n):
        return x + 0.3 + 0.1 * np.sin(2 * np.pi * x) + 0.2 * np.cos(GOLDEN * n)

    assert circle.angles == {"x": (0, 1)}
    x = loops.orbit(lift, 0.1, 3000)
    found = jb.scan(circle, {"omega": [0.3]}, compute="rotation").rotation_number.item()
    assert found == pytest.approx((x[3000] - x[1000]) / 2000, abs=1e-9)


@pytest.mark.parametrize(("model", "reason"), [(noisy, "has noise"), (quasi, "forcing_period")])
def test_what_needs_autonomy_is_refused(model, reason):
    for call in (
        lambda: jb.scan(model, {"r": [3]}, compute="stability"),
        lambda: jb.scan(model, {"r": [3]}, starts=4),
        lambda: jb.scan(model, {"r": [3]}, sweep="up"),
        lambda: jb.basins(model, {"x": [0.1]}),
        lambda: jb.fixed_point(model),
        lambda: jb.multipliers(model, 0.1),
        lambda: jb.fixed_points(model),
        lambda: jb.bifurcations(model, "r", (2, 4)),
        lambda: model.with_equilibria({"zero": 0}),
    ):
        with pytest.raises(jb.InvalidValueError, match=reason):
            call()


@pytest.mark.parametrize(
    ("rule", "declared", "message"),
    [
        (lambda x, *, r=1: x, {"time": "n"}, "must take it after a `\\*`"),
        (lambda x, *, n: x, {}, "declare it as `time` or `noise`"),
        (lambda x, *, n: x, {"forcing_period": 2}, "needs the name of the step index"),
        (lambda x, *, n: x, {"time": "n", "forcing_period": 2.5}, "whole number"),
        (lambda x, *, n: x, {"time": "n", "params": {"n": 1}}, "takes no value"),
        (lambda x, *, n: x, {"time": "n", "noise": {"n": "normal"}}, "names both"),
        (lambda x, *, xi: x, {"noise": "xi"}, "must map names"),
        (lambda x, *, xi: x, {"noise": {"xi": "gaussian"}}, "Choose from: normal, uniform"),
        (lambda x, *, xi: x, {"noise": {"xi": 0.1}}, "Scale it in the rule"),
        (lambda x: x + np.random.default_rng().normal(), {}, "noise="),
    ],
)
def test_mistakes_name_their_fix(rule, declared, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.Model(rule, start=0.1, **declared)
