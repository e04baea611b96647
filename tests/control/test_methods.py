import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from tests.bifurcation.maps import henon3, undeclared

CHAOTIC = jb.models.fear_refuge.with_params(h=5.55937)


@pytest.fixture(scope="module")
def controlled():
    return jb.control.state_feedback(CHAOTIC, sigma=-2)


def target_of(model):
    [point] = [each for each in jb.fixed_points(model) if each.name]
    return point


def settled(model, steps=5000):
    return np.asarray(jb.orbit(model, steps=1, transient=steps).value[0])


def test_the_law_is_the_papers(controlled, x64):
    assert list(controlled.params) == [*CHAOTIC.params, "sigma", "theta"]
    state = np.array([20.0, 0.003])
    push = -1.5 * (20 - 24.6913580247) + 40 * (0.003 - 0.00124207499426)
    expected = np.asarray(CHAOTIC.step(state)) - [push, 0]
    found = controlled.with_params(sigma=-1.5, theta=40).step(state)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(("h", "radius"), [(5.55937, 0.976795932784), (4.05937, 1.002230444)])
def test_the_papers_gains(controlled, h, radius):
    point = target_of(controlled.with_params(h=h))
    assert abs(point.multipliers[0]) == pytest.approx(radius, rel=1e-9)


def test_the_papers_gains_turn_chaos_into_a_fixed_point(controlled, x64):
    free = jb.mle(CHAOTIC.with_domain(None), steps=50_000, transient=5000)
    assert float(free.value) == pytest.approx(0.407, abs=0.01)
    assert settled(controlled) == pytest.approx([24.6913580247, 0.00124207499426], rel=1e-9)


def test_the_triangle(controlled):
    triangle = jb.control.stable_gains(controlled)
    corners = [(-2.745146936, -673.89316), (1.254853064, 160236.49884), (-0.745146936, -673.89316)]
    np.testing.assert_allclose(triangle.corners, corners, rtol=5e-9)
    assert (triangle.names, triangle.gains) == (("sigma", "theta"), {"sigma": -2, "theta": 0})
    assert triangle.contains(-2, 0)
    assert not jb.control.stable_gains(controlled.with_params(h=4.05937)).contains(-2, 0)


def test_the_scanned_region_is_the_triangle(controlled):
    sigma, theta = np.linspace(-3, 1.5, 61), np.linspace(-2e4, 1.7e5, 67)
    atlas = jb.scan(controlled, {"sigma": sigma, "theta": theta}, compute="stability")
    radius = atlas["spectral_radius"].sel(equilibrium="coexistence").transpose("sigma", "theta")
    inside = jb.control.stable_gains(controlled).contains(sigma[:, None], theta)
    assert inside.sum() > 500
    np.testing.assert_array_equal(radius < 1, inside)


def test_an_undeclared_target_is_followed_through_a_crossing():
    # The branch meets the prey-only point at m = 7/15, where Newton's method could change branch.
    model = jb.control.state_feedback(undeclared(CHAOTIC), sigma=-2)
    m = np.linspace(0, 0.9, 46)
    atlas = jb.scan(model, {"m": m}, compute="stability")
    found = atlas["fixed_point"].sel(equilibrium="target").transpose("m", "state").values
    x = 0.8 / (0.06 * (1 - m))
    G = 0.8 / (0.9 * x)
    linear = G + 0.02 * 9.99 * x
    y = (np.sqrt(linear**2 - 4 * G * 9.99 * (0.02 * x - 0.5)) - linear) / (2 * G * 9.99)
    np.testing.assert_allclose(found, np.column_stack([x, y]), rtol=1e-8)


def test_an_undeclared_target_has_exact_derivatives_and_ends_at_a_fold(x64):
    model = jb.control.state_feedback(jb.Model(lambda x, *, a=1.0: x + a - x * x, start=0.9), k_x=1)

    @jax.jit
    def target_with_derivatives(a):
        def target(a):
            return model.with_params(a=a).step([0.0])[0] - a

        return jnp.array([target(a), jax.jacfwd(target)(a), jax.jacfwd(jax.jacfwd(target))(a)])

    np.testing.assert_allclose(target_with_derivatives(4.0), [2, 1 / 4, -1 / 32], rtol=1e-12)
    assert math.isnan(target_with_derivatives(-0.5)[0])


@pytest.mark.parametrize("poles", [(0.5, -0.2), (0.3 + 0.4j, 0.3 - 0.4j)])
def test_pole_placement(controlled, poles):
    placed = controlled.with_params(**jb.control.place_poles(controlled, poles))
    assert target_of(placed).multipliers == pytest.approx(poles, abs=1e-10)


def test_pole_placement_in_three_dimensions():
    model = henon3.with_params(a=1.0).with_equilibria(
        {"upper": lambda a, b: ((b - 0.7 + jnp.sqrt((b - 0.7) ** 2 + 4 * a)) / 2,) * 3}
    )
    placed = jb.control.state_feedback(model, target="upper", on="z", poles=(0, 0, 0))
    # The last row of the Jacobian is (b, 0.3, −2z), and all of it must be cancelled.
    z = (-0.5 + math.sqrt(4.25)) / 2
    assert [placed.params[f"k_{name}"] for name in "xyz"] == pytest.approx([0.2, 0.3, -2 * z])
    with pytest.raises(jb.JaxbifError, match="only for two states"):
        jb.control.stable_gains(placed)


def test_ogy_waits_and_then_holds_the_henon_saddle(x64):
    model = jb.control.ogy(jb.models.henon, "a")
    [free] = [each for each in jb.fixed_points(jb.models.henon) if each.name == "plus"]
    assert settled(model) == pytest.approx(free.state, abs=1e-12)
    assert target_of(model).multipliers == pytest.approx([free.multipliers[1], 0], abs=1e-12)
    np.testing.assert_allclose(model.step([-0.5, 0.2]), jb.models.henon.step([-0.5, 0.2]))
    unlimited = jb.control.ogy(jb.models.henon, "a", limit=None, k_x=1)
    a = 1.4 - (-0.5 - free.state[0])
    assert float(unlimited.step([-0.5, 0.2])[0]) == pytest.approx(1 - a / 4 + 0.2)


def test_hybrid_control_delays_the_flip():
    model = jb.control.hybrid(jb.models.logistic, rho=0.5)
    assert model.equilibrium_names == jb.models.logistic.equilibrium_names
    [flip] = jb.bifurcations(model, "r", (2, 6))
    assert flip.value == pytest.approx(1 + 2 / 0.5, rel=1e-13)


def test_hybrid_control_of_an_angle_keeps_its_fixed_points(x64):
    model = jb.control.hybrid(jb.models.circle.with_params(omega=1), rho=0.3)
    assert float(model.step([0.5])[0]) == pytest.approx(0.5)


def test_an_uncontrollable_point_names_the_stuck_multiplier():
    prey_only = jb.control.state_feedback(jb.models.gompertz, target="prey_only")
    with pytest.raises(jb.JaxbifError, match=rf"not controllable through x.*{math.exp(1.8):.5f}"):
        jb.control.stable_gains(prey_only)
    # A step size does not move a fixed point, so it has no hold on one.
    with pytest.raises(jb.JaxbifError, match="not controllable through h"):
        jb.control.ogy(CHAOTIC, "h", target="coexistence")


def test_a_target_given_as_a_point():
    model = jb.control.state_feedback(jb.models.henon, target=(-1.1, -0.3), names=("p", "q"), p=1)
    assert (model.equilibrium_names, model.params["p"], model.params["q"]) == (("minus",), 1, 0)


def rule_that_pickles(x, *, r=3.8):
    return r * x * (1 - x)


def test_a_controlled_model_pickles():
    free = jb.Model(rule_that_pickles, start=0.2, equilibria={"origin": 0})
    model = jb.control.state_feedback(free, target="origin", k_x=0.5)
    assert float(pickle.loads(pickle.dumps(model)).step([0.5])[0]) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigmaa": 1}, "Did you mean 'sigma'"),
        ({"sigma": "1"}, "real number"),
        ({"on": "z"}, "Unknown state"),
        ({"target": "pluss"}, "Did you mean 'plus'"),
        ({"target": (9, 9)}, "no fixed point in the domain near"),
        ({"target": (1, 2, 3)}, "a value for each"),
        ({"names": ("a", "k")}, "already has a 'a'"),
        ({"names": ("k",)}, "one gain per state"),
        ({"period": 2}, "is a fixed point, but period=2"),
        ({"period": 0}, "period must be"),
        ({"target": (0.63, 0.19), "period": 2}, "no 2-cycle in the domain near"),
        ({"poles": (0,)}, "one per state"),
        ({"poles": (0.5j, 0.2)}, "conjugate pairs"),
        ({"poles": (0, 0), "sigma": 1}, "not both"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.JaxbifError, match=words):
        jb.control.state_feedback(jb.models.henon, **{"target": "plus", **options})


def test_bad_input_to_the_other_methods():
    with pytest.raises(jb.JaxbifError, match="Name the parameter"):
        jb.control.ogy(jb.models.henon)
    with pytest.raises(jb.JaxbifError, match="limit must be positive"):
        jb.control.ogy(jb.models.henon, "a", target="plus", limit=0, k_x=1)
    with pytest.raises(jb.JaxbifError, match="already has a 'r'"):
        jb.control.hybrid(jb.models.logistic, name="r")
    with pytest.raises(jb.JaxbifError, match="nothing to stabilise"):
        jb.control.state_feedback(jb.models.henon.with_params(a=-1))
