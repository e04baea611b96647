import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.models.structure.conserved import find_conserved
from tests.helpers import names


@jb.model(start=(99, 1), domain="nonnegative")
def sis(S, I, *, alpha=1.0, gamma=0.5, loss=0.0):  # noqa: E741
    """On a level set this is the logistic map with r = 1 + alpha − gamma."""
    N = S + I
    return S * (1 - alpha * I / N) + gamma * I, I * (1 - gamma - loss + alpha * S / N)


@jb.model(start=(8, 2, 0, 0), domain="nonnegative")
def enzyme(S, E, C, P, *, h=0.05, back=1.0):
    bound, made, returned = S * E - C, 2 * C, back * P
    return (
        S - h * (bound - returned),
        E - h * (bound - made),
        C + h * (bound - made),
        P + h * (made - returned),
    )


@jb.model(start=(1.0, 2.0))
def exchange(x, y, *, k=2.0, a=0.1):
    """It conserves x + k·y."""
    flow = a * (x - y * y)
    return x - k * flow, y + flow


def level_set(model, **varied):
    return find_conserved(model, varied).describe(model.state_names, model.start)


def test_fixed_points_on_the_level_set():
    endemic, free = found = jb.fixed_points(sis.with_start(S=199))
    np.testing.assert_allclose([endemic.state, free.state], [[100, 100], [200, 0]], rtol=1e-13)
    assert (endemic.stability, free.stability) == ("sink", "source")
    assert (*endemic.multipliers, *free.multipliers) == pytest.approx((0.5, 1.5))
    assert found.level_set == "S + I = 200"
    assert "on the level set S + I = 200" in str(endemic)


def test_bifurcations_on_the_level_set():
    result = jb.branches(sis, "alpha", (0.1, 3))
    crossing, flip = result.bifurcations
    assert (crossing.kind, flip.kind) == ("transcritical", "flip")
    assert (crossing.value, flip.value) == pytest.approx((0.5, 2.5), rel=1e-13)
    assert (*flip.state, *flip.multipliers) == pytest.approx((20, 80, -1))
    # The I equation has the quadratic term −alpha·I²/N, and I is 1/√2 of the unit vector q.
    assert (flip.criticality, flip.attracting) == ("supercritical", True)
    assert flip.coefficient == pytest.approx((2.5 / 100) ** 2 / 2)
    assert "S + I = 100" in str(flip)
    for branch in result.branches:
        np.testing.assert_allclose(branch["S"] + branch["I"], 100, rtol=1e-13)
        assert (branch.attrs["level_set"], branch.sizes["mode"]) == ("S + I = 100", 1)
    flips = jb.cascade(sis, "alpha", (1, 3.2), flips=2)
    assert flips[1].value == pytest.approx(0.5 + math.sqrt(6))


def test_curves_on_the_level_set():
    found = jb.bifurcation_curves(sis, {"alpha": (0.1, 3), "gamma": (0.2, 0.9)}, lines=2)
    assert [curve.attrs["kind"] for curve in found.curves] == ["transcritical", "flip"]
    for curve, excess in zip(found.curves, (0, 2), strict=True):
        np.testing.assert_allclose(curve["alpha"] - curve["gamma"], excess, atol=1e-10)
    assert "S + I = 100" in str(found)


def test_a_border_collision_on_the_level_set():
    @jb.model(start=(99, 1), domain="nonnegative")
    def treated(S, Y, *, alpha=1.0):
        moved = alpha * S * Y / (S + Y) - 0.3 * Y - 0.2 * min(Y, 20)
        return S - moved, Y + moved

    # With Y = 20, alpha·S/N = 0.5.
    [found] = jb.bifurcations(treated, "alpha", (0.622, 1))
    assert (found.kind, found.value) == ("border_collision", pytest.approx(0.625))
    assert (*found.multipliers, *found.multipliers_across) == pytest.approx((0.875, 1.075))


def test_two_conserved_combinations():
    [point] = jb.fixed_points(enzyme)
    assert point.level_set == "S + C + P = 8, E + C = 2"
    orbit = jb.orbit(enzyme, steps=1, transient=3000)
    np.testing.assert_allclose(point.state, np.asarray(orbit.value)[-1], rtol=1e-4)
    whole = np.asarray(jb.multipliers(enzyme, point.state).value)
    np.testing.assert_allclose([1, 1, *point.multipliers], whole, rtol=1e-5)
    atlas = jb.scan(enzyme, {"h": [0.05]}, compute="stability").squeeze()
    np.testing.assert_allclose(atlas.fixed_point, point.state, rtol=1e-10)
    np.testing.assert_allclose(atlas.multiplier_real[:2], point.multipliers.real, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"dtype": "float32", "tuning": {"layout": "accelerator"}}])
def test_a_scan_over_a_parameter_and_the_start(options):
    alpha, S = np.array([0.2, 0.7, 2.4, 2.7]), np.array([9, 99, 999])
    atlas = jb.scan(sis, {"alpha": alpha, "S": S}, compute="stability", **options)
    endemic, free = (atlas.sel(equilibrium=name) for name in ("interior", "boundary"))
    assert names(free.stability) == [["sink"] * 3] + [["source"] * 3] * 3
    assert names(endemic.stability)[1:] == [["sink"] * 3] * 2 + [["source"] * 3]
    expected = np.outer(1 - 0.5 / alpha[1:], S + 1)
    np.testing.assert_allclose(endemic.fixed_point.sel(state="I")[1:], expected, rtol=1e-4)
    np.testing.assert_allclose(endemic.spectral_radius[1:, 0], abs(1.5 - alpha[1:]), rtol=1e-4)
    assert atlas.multiplier_real.isel(mode=1).isnull().all()
    assert atlas.attrs["level_set"] == "S + I = its value at each start"


def test_a_declared_equilibrium_and_a_store(tmp_path):
    model = sis.with_equilibria({"free": (100, 0)})
    atlas = jb.scan(model, {"alpha": [0.2, 0.5, 1]}, compute="stability", store=tmp_path / "a.zarr")
    assert names(atlas.stability.compute()) == [["sink"], ["nonhyperbolic"], ["source"]]
    assert atlas.attrs["level_set"] == "S + I = 100"


def test_regimes_and_exponents_are_those_of_the_level_set_and_a_zero():
    alpha = np.array([0.8, 2.7, 3.335, 3.5 - 1e-9])
    atlas = jb.scan(sis.with_domain(None), {"alpha": alpha}, compute=("regime", "spectrum"))
    assert atlas.period.values.tolist() == [1, 2, 3, 0]
    assert names(atlas.regime)[-1] == "chaotic"
    np.testing.assert_allclose(atlas.mle, [0, 0, 0, math.log(2)], atol=0.02)
    np.testing.assert_allclose(atlas.lyapunov_spectrum[:2, 1], np.log([0.7, 0.4]), rtol=1e-6)


def test_weakly_attracting_cycles_keep_their_periods():
    # The logistic map's r is just short of its first two flips, and of that of its 3-cycle.
    alpha = np.array([2.993, 3.4448, 3.84138]) - 0.5
    atlas = jb.scan(sis.with_domain(None), {"alpha": alpha}, compute="regime")
    assert atlas.period.values.tolist() == [1, 2, 3]


def test_a_forced_model_with_a_state_in_logarithms():
    @jb.model(start=(90, 10), time="n", forcing_period=2)
    def seasonal(S, Y, *, n, r=0.5):
        growth = jnp.exp(r * (1 + n % 2) * (0.5 - Y / (S + Y)))
        return S + Y - Y * growth, Y * growth

    assert seasonal.growth == ("Y",)
    atlas = jb.scan(seasonal, {"r": [0.5, -0.01]}, compute="regime")
    assert (atlas.period[0], atlas.mle[0]) == (2, 0)
    assert atlas.extinct.values.tolist() == [[False, False], [False, True]]
    [cycle] = [each for each in jb.fixed_points(seasonal) if each.stability == "sink"]
    assert (*cycle.state, *cycle.multipliers) == pytest.approx((50, 50, 0.75 * 0.5))


@pytest.mark.parametrize("loss", [1e-3, 1e-9, 1e-12])
def test_a_nearly_conserved_sum_is_not_conserved(loss):
    assert level_set(sis.with_params(loss=loss)) is None


def test_a_sum_that_is_conserved_only_in_places_is_not_conserved():
    assert level_set(sis, loss=(0.0, 0.1)) is None
    assert level_set(sis, loss=np.array([0.0, 0.0, 0.0, 1e-6])) is None
    culled = jb.Model(lambda x, y: (0.9 * x, min(y + 0.1 * x, 50)), start=(1, 1))
    assert level_set(culled) is None
    assert level_set(jb.models.holling_refuge, h=(0.0, 1.0)) is None
    assert level_set(jb.models.holling_refuge.with_params(h=0)) is None


def test_a_coefficient_that_is_a_parameter():
    assert (
        level_set(exchange.with_params(k=math.pi), a=(0.0, 1.0))
        == "x + 3.141592654 y = 7.283185307"
    )
    with pytest.warns(jb.JaxbifWarning, match="not with the same coefficients"):
        assert level_set(exchange, k=(1.0, 3.0)) is None


def test_other_kinds_of_model():
    @jb.model(start=(1e9, 1e-6, 0.3), time="n", forcing_period=12)
    def seasonal(x, y, z, *, n):
        flow = 0.01 * x * z * (1 + jnp.cos(math.tau * n / 12) / 2)
        return x - flow, y - 1e-15 * flow, z / 2

    @jb.discretize.stroboscopic(period=1.0, start=(0.9, 0.1), time="t", substeps=16)
    def flow(s, i, *, t):
        net = (2 + jnp.cos(math.tau * t)) * s * i - i
        return -net, net

    ring = jb.Model(lambda x: x + 0.1 * (jnp.roll(x, 1) ** 2 - x**2), start=np.ones(3))
    assert level_set(seasonal).startswith("x - 1e+15 y = ")
    assert level_set(flow) == "s + i = 1"
    assert level_set(ring) == "x_0 + x_1 + x_2 = 3"


def test_a_cap_that_only_a_scans_starts_reach_ends_the_conservation():
    @jb.model(start=(9, 1), domain="nonnegative")
    def capped(S, I, *, beta=0.5, gamma=0.2):  # noqa: E741
        cases = beta * S * I / (S + I)
        return min(S - cases + gamma * I, 1e5), I + cases - gamma * I

    assert find_conserved(capped, {"S": np.array([9.0, 4999.0])})
    assert not find_conserved(capped, {"S": np.array([9.0, 499_999.0])})
    assert not find_conserved(capped, {}, [(9.0, 1.0), (499_999.0, 1.0)])
    # The cap is met only as the infected recover.
    assert not find_conserved(capped.with_params(beta=0.1), {"I": np.array([1.0, 499_999.0])})
