import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from tests.helpers import names, window

M = jb.models


def regimes(model, axes, **options):
    return jb.scan(model, axes, compute="regime", **options)


def cell(model, axes, **options):
    found = regimes(model, {name: [value] for name, value in axes.items()}, **options).squeeze(
        list(axes)
    )
    return names(found.regime), int(found.period), float(found.mle), found


@pytest.mark.parametrize(
    ("model", "point", "regime", "exponent", "tolerance"),
    [
        (M.refuge_food, {"gamma": 11, "beta": 1.9}, "chaotic", 0.005, 0.002),
        (M.refuge_food, {"gamma": 9, "beta": 1.5}, "chaotic", 0.008, 0.002),
        (M.refuge_food, {"gamma": 8, "beta": 1.4}, "chaotic", 0.009, 0.002),
        (M.gompertz, {"c": 8, "r": 0.3}, "chaotic", 0.071, 0.008),
        (M.refuge_food, {"gamma": 3.5226, "beta": 0.2}, "fixed_point", -0.00103201277868, 1e-13),
        (M.refuge_food, {"gamma": 3.6246, "beta": 0.2}, "quasiperiodic", 0, 1e-5),
        (M.gompertz, {"c": 2.8, "r": 0.3}, "quasiperiodic", 0, 1e-5),
        (M.gompertz, {"c": 3.8, "r": 0.3}, "quasiperiodic", 0, 1e-5),
        (M.logistic, {"r": 4, "x": 0.5}, "unstable_orbit", math.log(4), 1e-14),
    ],
)
def test_where_a_plain_loop_goes_wrong(model, point, regime, exponent, tolerance):
    label, _, found, whole = cell(model, point)
    assert label == regime
    assert found == pytest.approx(exponent, abs=tolerance)
    assert not whole.extinct.any() or regime == "unstable_orbit"


@pytest.mark.parametrize(("dtype", "gap"), [("float64", 2e-4), ("float32", 2e-3)])
def test_minimal_periods_either_side_of_each_doubling(dtype, gap):
    flips = np.array([3, 1 + math.sqrt(6), 3.5440903596, 3.5644072661])
    r = [*(flips[:, None] + [-gap, gap]).ravel(), 1 + math.sqrt(8) + 1e-5, 3.74, 3.63]
    atlas = regimes(M.logistic, {"r": r, "x": [0.2]}, dtype=dtype).squeeze("x")
    assert atlas.period.values.tolist() == [1, 2, 2, 4, 4, 8, 8, 16, 3, 5, 6]
    exact = [math.log(r[0] - 2), math.log(4 + 2 * r[1] - r[1] ** 2) / 2]
    assert (np.abs(atlas.mle[:2] - exact) <= 2 * atlas.mle_error[:2]).all()
    assert (atlas.mle_error < (1e-9 if dtype == "float64" else 1e-3)).all()


def test_periods_beyond_the_limit_are_unresolved_until_it_is_raised():
    axes = {"r": [3.5698, 3.56992], "x": [0.2]}
    atlas = regimes(M.logistic, axes, max_period=64).squeeze("x")
    assert names(atlas.regime) == ["periodic", "unresolved"]
    assert atlas.period.values.tolist() == [64, 0]
    assert regimes(M.logistic, axes, max_period=300).period.values.ravel().tolist() == [64, 128]


def test_special_orbits_of_the_logistic_map():
    atlas = regimes(M.logistic, {"r": [2, 3, 4.2, 1 + math.sqrt(5), 3.9], "x": [0.5]}).squeeze("x")
    # At r = 3 the fixed point is neutral, and attracts like 1/√t.
    assert names(atlas.regime) == ["fixed_point", "fixed_point", "diverged", "periodic", "chaotic"]
    assert atlas.mle[0] == -math.inf
    assert np.isnan(atlas.mle[2])
    assert atlas.mle[3] < -15
    assert atlas.mle[4] == pytest.approx(0.496, abs=0.02)


def test_a_sink_is_not_claimed_by_an_orbit_outside_its_basin():
    # The origin attracts only |x| < 0.0316, and the orbit from 0.04 goes to a 2-cycle near ±0.05.
    model = jb.Model(lambda x: -x * (1 - 400 * (x * x - 1e-3) * (x * x - 2.5e-3)), start=0)
    atlas = regimes(model, {"x": [0.02, 0.04]})
    assert atlas.period.values.tolist() == [1, 2]


def test_each_failure_has_its_label_and_slow_ones_are_not_attractors():
    @jb.model(start=1.0, domain={"x": (-10, None)})
    def model(x, *, a=1.0, b=0.0, hole=-1e300):
        return a * x + b + jnp.where(x > hole, 0, jnp.nan)

    def label(a, b, hole=-1e300):
        return cell(model, {"a": a, "b": b, "hole": hole})[0]

    assert label(1.5, 0) == label(1.001, 0) == "diverged"
    assert label(1, -0.01) == label(-1.5, 0) == "infeasible"
    assert label(0.9, 0, 0.1) == "undefined"
    assert label(1, 1) == label(1.00001, 0) == label(1 - 1e-7, 0) == "unresolved"
    assert (label(1, 0), label(-1, 0)) == ("fixed_point", "periodic")


def test_extinction_and_its_exact_exponent():
    atlas = regimes(M.gompertz, {"c": [0.2, 0.99, 2, 8], "r": [0.3]}).squeeze("r")
    assert atlas.extinct.values.tolist() == [[False, True]] * 2 + [[False, False]] * 2
    np.testing.assert_allclose(atlas.mle[:2], [math.log(0.7), -0.01], rtol=1e-11)
    # On the predator-free line, in plain coordinates: a sink, a 2-cycle and chaos.
    atlas = regimes(M.fear_refuge, {"h": [3.9, 4.5, 5.4], "m": [0.55]}).squeeze("m")
    assert names(atlas.regime) == ["fixed_point", "periodic", "chaotic"]
    assert atlas.extinct.values.tolist() == [[False, True]] * 3


def test_a_rare_parasitoid_neither_stalls_nor_vanishes_by_cancellation():
    @jb.model(start=(0.5, 1e-30), domain="nonnegative")
    def host_parasitoid(x, y, *, a=1.0):
        return x * jnp.exp(1.5 * (1 - x) - a * y), x * (1 - jnp.exp(-a * y))

    atlas = regimes(host_parasitoid, {"a": [0.8, 0.9, 0.97, 1.3], "y": [1e-30, 0.2]})
    assert set(np.ravel(names(atlas.regime))) == {"fixed_point"}
    assert (atlas.extinct.sel(state="y") == (atlas.a < 1)).all()


def test_underflow_does_not_make_a_dying_species_negative():
    # Here x stays above 10, so each step multiplies y by a positive factor.
    atlas = regimes(M.fear_refuge, {"h": np.linspace(5.15, 5.3, 40), "m": [0.5, 0.52]})
    assert "infeasible" not in np.ravel(names(atlas.regime))


def test_chaos_beside_a_dying_species_has_the_survivors_exponent():
    model = jb.Model(
        lambda x, y, *, r=3.0: (x * jnp.exp(r * (1 - x) - y), y * jnp.exp(0.2 * x - 0.5)),
        start=(0.5, 0.5),
    )
    label, _, exponent, whole = cell(model, {"r": 3})
    alone = cell(M.ricker, {"a": math.exp(3)})[3]
    assert (label, whole.extinct.values.tolist()) == ("chaotic", [False, True])
    assert exponent == pytest.approx(
        float(alone.mle), abs=4 * float(whole.mle_error + alone.mle_error)
    )
    # Its 2-cycle contracts so fast that the dying species' rate of −0.3 is the exponent.
    plain = jb.scan(model, {"r": [1.2, 2.05]}, compute="mle", adaptive=False).mle.values
    np.testing.assert_allclose(plain, [-0.3, cell(model, {"r": 2.05})[2]], atol=1e-9)


@jb.model(start=(1, 0))
def SPIRAL(x, y, *, turns=0.1, rate=0.0, pull=0.0):
    """A rotation, seen through a shear. `pull` draws it to a circle, and `rate` to the origin."""
    u, v = x - 2 * y, 3 * y
    scale, angle = jnp.exp(rate + pull * (1 - u * u - v * v)), math.tau * turns
    u, v = u * jnp.cos(angle) - v * jnp.sin(angle), u * jnp.sin(angle) + v * jnp.cos(angle)
    return scale * (u + 2 * v / 3), scale * v / 3


def test_a_circle_is_accepted_early_even_where_it_beats_with_the_pauses():
    # From half a beat in the first window to four.
    beats = np.arange(1, 6)[:, None] / 32 + np.geomspace(0.5, 4, 20) / 2048
    axes = {"turns": beats.ravel(), "rate": [0], "pull": [0.1]}
    # The states' ranges are still seen only at pauses, which can put a verdict off.
    early = regimes(SPIRAL, axes, max_steps=1024 + 2048 + 4096)
    assert (np.array(names(early.regime)) == "quasiperiodic").mean() > 0.95
    atlas = regimes(SPIRAL, axes)
    assert set(np.ravel(names(atlas.regime))) == {"quasiperiodic"}
    assert np.abs(atlas.mle).max() < 1e-5


def test_one_window_settles_a_plain_circle_but_no_slow_spiral():
    rates = np.array([0, -1e-6, 1e-6, -1e-5, 1e-5, -1e-4])
    axes = {"turns": np.linspace(0.0513, 0.447, 50), "rate": rates, "pull": [0]}
    found = np.array(names(regimes(SPIRAL, axes, max_steps=1024 + 2048).regime))[..., 0]
    assert (found[:, 0] == "quasiperiodic").mean() > 0.5
    # These shrink or grow by a five-hundredth in the window, and only its halves give them away.
    assert (found[:, 1:3] == "unresolved").mean() > 0.8
    assert (found[:, 3:] == "unresolved").all()


def test_chaos_must_last_through_three_windows():
    """Just past r = 4, orbits leave through a gap at the rate √(r − 4)/π."""
    starts, excess = np.random.default_rng(0).uniform(0.1, 0.9, 4000), 2e-8
    atlas = regimes(M.logistic, {"r": [4 + excess], "x": starts})
    lasting = math.exp(-(1024 + 2048 + 6 * 4096 + 8192) * math.sqrt(excess) / math.pi)
    assert (np.array(names(atlas.regime)) == "chaotic").mean() == pytest.approx(lasting, abs=0.02)


def test_an_area_preserving_map():
    """This also fails if XLA updates the age of the tangent before a round has read it."""

    @jb.model(start=(3.0, 0.3), angles={"angle": math.tau, "p": math.tau})
    def standard(angle, p, *, K=0.5):
        return angle + p + K * jnp.sin(angle), p + K * jnp.sin(angle)

    atlas = regimes(standard, {"K": [0.3, 0.6, 10]})
    assert names(atlas.regime) == ["quasiperiodic", "quasiperiodic", "chaotic"]
    assert atlas.mle[2] == pytest.approx(math.log(10 / 2), abs=0.05)


@pytest.mark.parametrize("adaptive", [True, False])
def test_the_error_covers_the_true_exponent(adaptive):
    axes = {"x": np.linspace(-0.3, 0.3, 40), "y": np.linspace(-0.1, 0.1, 30)}
    atlas = jb.scan(M.henon, axes, compute="mle", adaptive=adaptive)
    scores = np.abs(atlas.mle - 0.41922) / atlas.mle_error
    assert 0.6 < (scores < 1).mean() < 0.85
    assert (scores < 2).mean() > 0.92


def plain_henon(a, b, steps):
    x, y, u, v, total = 0.1, 0.1, 1.0, 0.3, 0.0
    tail = []
    with np.errstate(all="ignore"):
        for step in range(steps):
            x, y, u, v = 1 - a * x * x + y, b * x, v - 2 * a * x * u, b * u
            length = np.hypot(u, v)
            u, v, total = u / length, v / length, total + np.log(length) * (step >= steps // 2)
            tail = [*tail[-64:], x]
        gaps = np.abs(np.array(tail[-2::-1]) - x) < 1e-9
    return (
        np.isfinite(x),
        np.where(gaps.any(axis=0), gaps.argmax(axis=0) + 1, 0),
        total / (steps // 2),
    )


@pytest.mark.parametrize(
    ("dtype", "adaptive"), [("float64", True), ("float32", True), ("float64", False)]
)
def test_henon_plane_against_a_long_plain_run(dtype, adaptive):
    axes = {"a": np.linspace(0.02, 1.6, 36), "b": np.linspace(-0.3, 0.3, 24)}
    bounded, periods, exponents = plain_henon(*np.meshgrid(*axes.values(), indexing="ij"), 30_000)
    atlas = regimes(M.henon, axes, dtype=dtype, adaptive=adaptive)
    expected = np.select(
        [~bounded, periods == 1, periods > 1], ["diverged", "fixed_point", "periodic"], "chaotic"
    )
    decided = np.array(names(atlas.regime)) != "unresolved"
    wrong = (names(atlas.regime) != expected) | (atlas.period.values != periods)
    assert (wrong & decided).mean() <= 0.01
    assert decided.mean() >= 0.97
    same_cycle = (periods > 0) & ~wrong
    np.testing.assert_allclose(atlas.mle.values[same_cycle], exponents[same_cycle], atol=5e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rates_too_extreme_for_a_stride(dtype):
    model = jb.Model(lambda x, *, a=1.0: a * x, start=0)
    rates = np.array([1e-30, 1e-3, 0.5, 1e3, 1e30])
    atlas = jb.scan(model, {"a": [*rates, 0]}, compute="mle", adaptive=False, dtype=dtype)
    np.testing.assert_allclose(atlas.mle, [*np.log(rates), -np.inf], rtol=1e-5)


def test_fixed_steps_give_the_plain_finite_time_exponent():
    r = np.linspace(2.6, 4, 30)
    for transient, steps in [(0, 1), (3, 17), (9, 20)]:
        x, total = 0.2, 0
        for step in range(transient + steps):
            x, total = (
                r * x * (1 - x),
                total + (step >= transient) * np.log(np.abs(r * (1 - 2 * x))),
            )
        atlas = jb.scan(
            M.logistic, {"r": r}, compute="mle", adaptive=False, transient=transient, steps=steps
        )
        np.testing.assert_allclose(atlas.mle, total / steps, atol=1e-6)


def test_a_larger_budget_resolves_more():
    axes = {"gamma": [3.534], "beta": [0.2]}
    assert names(regimes(M.refuge_food, axes, max_steps=10_000).regime) == [["unresolved"]]
    assert names(regimes(M.refuge_food, axes, max_steps=2_000_000).regime) == [["fixed_point"]]


def test_a_cell_does_not_depend_on_its_neighbours():
    axes = window("gompertz", 37, 29)
    axes["c"] = axes["c"] * 1.6
    whole = jb.scan(M.gompertz, axes)
    assert len(np.unique(whole.regime)) >= 5
    rows, columns = np.random.default_rng(0).permutation(37)[:11], [28, 3, 4, 17, 9]
    part = jb.scan(M.gompertz, {"c": axes["c"][rows], "r": axes["r"][columns]}, tile=7)
    assert part.equals(whole.isel(c=rows, r=columns))
