import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxbif as jb
from tests.helpers import names
from tests.maps import loops


@jb.model(start=0.5, time="n", forcing_period=2)
def markus(x, *, n, a=3.0, b=2.8):
    return jnp.where(n % 2 == 0, a, b) * x * (1 - x)


@jb.model(start=(0.5, 0.2), time="n", forcing_period=12, domain="nonnegative")
def seasonal(x, y, *, n, r=0.8, e=0.5, d=0.3):
    rate = r * (1 + e * np.sin(2 * np.pi * n / 12))
    return x * np.exp(rate - x - y), y * np.exp(x - d - y)


def markus_step(a, b=2.8):
    return lambda x, n: (b if n % 2 else a) * x * (1 - x)


def markus_exponent(a, b=2.8):
    def slope(x, n):
        return (b if n % 2 else a) * (1 - 2 * x)

    return loops.exponents(markus_step(a, b), slope, 0.5, 1000, 2400)[0]


def seasonal_step(state, n, d=0.3):
    x, y = state
    return state * np.exp([0.8 * (1 + 0.5 * np.sin(np.pi * n / 6)) - x - y, x - d - y])


def seasonal_jacobian(state, n, d=0.3):
    factors = seasonal_step(state, n, d) / state
    return np.diag(factors) + (state * factors)[:, None] * np.array([[-1, -1], [1, -1]])


@pytest.mark.parametrize("tuning", [None, loops.ACCELERATOR])
def test_periods_are_in_steps_and_exponents_per_step(tuning):
    values = [2.5, 3.2, 3.9]
    atlas = jb.scan(markus, {"a": values}, compute=("regime", "samples"), samples=8, tuning=tuning)
    np.testing.assert_allclose(atlas.mle, list(map(markus_exponent, values)), atol=1e-9)
    np.testing.assert_allclose(atlas.mle, [-0.949, -0.402, -0.173], atol=1e-3)
    assert names(atlas.regime) == ["periodic"] * 3
    assert atlas.state.values.tolist() == ["x"]
    for a, period, samples in zip(values, atlas.period.values, atlas.samples.values, strict=True):
        tail = loops.orbit(markus_step(a), 0.5, 2100)[2000:]
        assert period == next(p for p in range(2, 64, 2) if abs(tail[p] - tail[0]) < 1e-9)
        # They begin at index 0 of some period.
        gaps = [np.abs(tail[at : at + 8] - samples[:, 0]).max() for at in range(0, period, 2)]
        assert min(gaps) < 1e-9


def test_a_fixed_count_need_not_be_whole_periods(x64):
    counts = {"transient": 201, "steps": 333}
    options = {"compute": ("mle", "spectrum", "statistics"), "adaptive": False, **counts}
    cell = jb.scan(seasonal, {"r": [0.8]}, **options).isel(r=0)
    states = loops.orbit(seasonal_step, (0.5, 0.2), 534)[202:]
    np.testing.assert_allclose(jb.orbit(seasonal, **counts).value, states, rtol=1e-12)
    np.testing.assert_allclose(cell["mean"], states.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(cell["maximum"], states.max(axis=0), rtol=1e-12)
    expected = loops.exponents(seasonal_step, seasonal_jacobian, (0.5, 0.2), 201, 333)
    np.testing.assert_allclose(cell.lyapunov_spectrum, expected, atol=5e-3)
    assert jb.mle(seasonal, **counts).value == pytest.approx(float(cell.mle), abs=1e-9)


def test_a_seasonal_population_has_its_cycle_and_its_extinction():
    assert seasonal.growth == ("x", "y")
    compute = ("stability", "regime", "spectrum", "statistics")
    atlas = jb.scan(seasonal, {"d": [0.3, 1.0]}, compute=compute)
    assert atlas.period.values.tolist() == [12, 12]
    assert atlas.extinct.values.tolist() == [[False, False], [False, True]]
    # The predator's invasion rate is the prey's mean, r, less d.
    assert atlas.mle[1] == pytest.approx(0.8 - 1.0, abs=1e-9)
    year = loops.orbit(seasonal_step, (0.5, 0.2), 1211)[1200:]
    product = np.linalg.multi_dot([seasonal_jacobian(x, n) for n, x in enumerate(year)][::-1])
    moduli = np.sort(np.abs(np.linalg.eigvals(product)))[::-1]
    cell = atlas.isel(d=0)
    np.testing.assert_allclose(cell.lyapunov_spectrum, np.log(moduli) / 12, atol=1e-9)
    np.testing.assert_allclose(cell["mean"], year.mean(axis=0), rtol=1e-9)
    np.testing.assert_allclose(cell["minimum"], year.min(axis=0), rtol=1e-9)
    sink = cell.isel(equilibrium=names(cell.stability).index("sink"))
    np.testing.assert_allclose(sink.fixed_point, year[0], rtol=1e-9)
    assert sink.spectral_radius == pytest.approx(moduli[0], rel=1e-8)


def test_a_long_period_neither_underflows_nor_hides_a_failure():
    @jb.model(start=0.5, time="n", forcing_period=365, domain={"x": (0, None)})
    def daily(x, *, n, dip=0.0):
        return 0.01 * x + 1 - dip * (n % 365 == 100)

    atlas = jb.scan(daily, {"dip": [0.5, 2.0]}, compute="regime")
    assert names(atlas.regime) == ["periodic", "infeasible"]
    assert atlas.period[0] == 365
    assert atlas.mle[0] == pytest.approx(np.log(0.01))


def test_bifurcations_are_those_of_the_period_map(x64):
    def margin(a):
        x = brentq(lambda x: loops.orbit(markus_step(a), x, 2)[-1] - x, 0.01, 0.6, xtol=1e-14)
        return a * (1 - 2 * x) * 2.8 * (1 - 2 * markus_step(a)(x, 0)) + 1

    [flip] = jb.bifurcations(markus, "a", (3.0, 4.0))
    assert (flip.kind, flip.period) == ("flip", 2)
    assert flip.value == pytest.approx(brentq(margin, 3.3, 4.0, xtol=1e-13), abs=1e-8)
    np.testing.assert_allclose(flip.orbit, loops.orbit(markus_step(flip.value), flip.state, 1))
    assert "2-cycle" in str(flip)
    cascade = jb.cascade(markus.with_params(b=3.5), "a", (3.0, 4.0), flips=3)
    assert [each.period for each in cascade] == [2, 4, 8]

    point = jb.fixed_point(markus, 0.6).value
    assert point == pytest.approx(loops.orbit(markus_step(3.0), 0.5, 1000)[-1])
    assert jb.multipliers(markus, point, period=2).value.real == pytest.approx(margin(3.0) - 1)
    with pytest.raises(jb.InvalidValueError, match="multiple of 2, not 3"):
        jb.fixed_points(markus, period=3)


def test_the_rotation_number_is_per_step():
    def lift(x, n, w=0.2713):
        return x + w + 0.02 * np.sin(2 * np.pi * x) + 0.05 * np.cos(2 * np.pi * n / 3)

    def rule(x, *, n, w=0.2713):
        return lift(x, n, w) % 1

    model = jb.Model(rule, start=0.3, time="n", forcing_period=3)
    found = jb.scan(model, {"w": [0.2713]}, compute="rotation").rotation_number.item()
    assert found == pytest.approx((loops.orbit(lift, 0.3, 30000)[-1] - 0.3) / 30000, abs=1e-5)


def test_the_phase_tells_attractors_apart():
    """With a = b, the two points of the 2-cycle are met at even steps or at odd ones."""
    model, r = markus.with_params(a=3.2, b=3.2), 3.2
    cycle = (r + 1 + np.array([-1, 1]) * np.sqrt((r - 3) * (r + 1))) / (2 * r)
    found = jb.basins(model, {"x": np.linspace(0.05, 0.95, 40)})
    np.testing.assert_allclose(np.sort(found.attractor_state.values.ravel()), cycle)
    counted = jb.scan(model, {"a": [r]}, compute="regime", starts=[0.5, 0.8, 0.52])
    assert counted.attractor_count.item() == 2
    swept = jb.orbit_diagram(model.with_start(x=0.8), "a", [r] * 3, sweep="up", samples=1)
    np.testing.assert_allclose(swept.samples.values.ravel(), cycle[1])


def test_a_wrong_period_is_refused():
    def rule(x, *, n, T=12.0):
        return 0.5 * x + np.sin(2 * np.pi * n / T)

    with pytest.raises(jb.InvalidValueError, match="does not repeat after forcing_period=10"):
        jb.Model(rule, start=0.1, time="n", forcing_period=10)
    model = jb.Model(rule, start=0.1, time="n", forcing_period=12)
    assert model.with_params(T=4).params["T"] == 4
    with pytest.raises(jb.InvalidValueError, match="T = 5"):
        model.with_params(T=5)
    with pytest.raises(jb.InvalidValueError, match="does not repeat"):
        jb.scan(model, {"T": [4, 5, 6]})
    with pytest.raises(jb.InvalidValueError, match="forcing of period 12"):
        jb.scan(model, {"T": [4, 6]}, max_period=8)
    with pytest.raises(jb.InvalidValueError, match="Control needs an autonomous map"):
        jb.control.hybrid(model)


def test_it_is_stored_resumed_and_rescanned(tmp_path):
    axes, path = {"a": np.linspace(2.5, 3.9, 8)}, tmp_path / "markus.zarr"
    jb.scan(markus, axes, store=path, tile=4, shard=(0, 2), compute="regime")
    stored = jb.scan(
        cloudpickle.loads(cloudpickle.dumps(markus)), axes, store=path, compute="regime"
    )
    assert stored.attrs["forcing"] == '{"time": "n", "forcing_period": 2}'
    np.testing.assert_array_equal(jb.rescan(stored, model=markus).mle, stored.mle)
