import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxbif as jb
from tests.helpers import names
from tests.maps import loops


def duffing_ode(x, v, *, t, f=0.3, d=0.2, w=1.0):
    return v, x - x**3 - d * v + f * np.cos(w * t)


DECLARED = {"period": lambda w: 2 * np.pi / w, "time": "t", "start": (0.1, 0.25)}
duffing = jb.discretize.stroboscopic(duffing_ode, **DECLARED)


def test_a_step_is_the_flow_over_one_period(x64):
    def error(substeps):
        model = jb.discretize.stroboscopic(duffing_ode, substeps=substeps, **DECLARED)
        return np.abs(model.with_params(w=1.2).step((0.1, 0.25)) - exact).max()

    def field(t, state):
        return duffing_ode(*state, t=t, w=1.2)

    exact = solve_ivp(field, (0, 2 * np.pi / 1.2), (0.1, 0.25), rtol=1e-12, atol=1e-12).y[:, -1]
    coarse, fine = error(64), error(128)
    assert fine < 1e-6
    # The method is of fourth order.
    assert coarse / fine > 15


@pytest.mark.parametrize("tuning", [None, loops.ACCELERATOR])
def test_the_exponents_sum_to_the_damping_over_a_period(tuning):
    options = {"compute": "spectrum", "adaptive": False, "transient": 64, "steps": 256}
    spectra = jb.scan(duffing, {"f": [0.1, 0.3]}, tuning=tuning, **options).lyapunov_spectrum
    np.testing.assert_allclose(spectra.sum("mode"), -0.2 * 2 * np.pi, atol=1e-3)
    assert (spectra[:, 0] > 0).values.tolist() == [False, True]


def test_duffing_is_chaotic_where_guckenheimer_and_holmes_show_it():
    atlas = jb.scan(duffing.with_params(d=0.25), {"f": [0.1, 0.4]}, compute="regime")
    assert names(atlas.regime) == ["fixed_point", "chaotic"]


def test_too_few_substeps_warn():
    with pytest.warns(jb.JaxbifWarning, match="twice its 8 substeps"):
        jb.discretize.stroboscopic(duffing_ode, substeps=8, **DECLARED)
    with pytest.warns(jb.JaxbifWarning, match=r"w = 0\.1"):
        jb.scan(duffing, {"w": [0.1, 1]}, compute="mle", adaptive=False, steps=16, transient=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": 6.28}, "does not repeat in t"),
        ({"period": -1}, "positive number"),
        ({"period": lambda w: -w}, "not positive"),
        ({"period": lambda omega: omega}, "Unknown parameter in period"),
        ({"substeps": 0}, "whole number"),
        ({"time": None}, "'t' has no value"),
        ({"noise": {"f": "normal"}}, "neither noise"),
    ],
)
def test_mistakes_name_their_fix(changes, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.discretize.stroboscopic(duffing_ode, **{**DECLARED, **changes})


def test_a_scan_may_not_change_a_fixed_period():
    model = jb.discretize.stroboscopic(duffing_ode, **{**DECLARED, "period": 2 * np.pi})
    for call in (
        lambda: jb.scan(model, {"w": [1, 1.3, 2]}),
        lambda: jb.bifurcations(model, "w", (1, 2)),
        lambda: model.with_params(w=1.3),
    ):
        with pytest.raises(jb.InvalidValueError, match=r"does not repeat .* w = 1\."):
            call()


def test_a_parametric_oscillator_flips_at_the_edge_of_its_tongue():
    @jb.discretize.stroboscopic(period=np.pi, time="t", start=(0.1, 0))
    def mathieu(x, v, *, t, q=0.1):
        return v, -0.2 * v - (1 - 2 * q * np.cos(2 * t)) * np.sin(x)

    def margin(q):
        def field(t, y):
            return np.r_[y[2:], -0.2 * y[2:] - (1 - 2 * q * np.cos(2 * t)) * y[:2]]

        end = solve_ivp(field, (0, np.pi), (1, 0, 0, 1), rtol=1e-11, atol=1e-12).y[:, -1]
        return np.linalg.det(end.reshape(2, 2) + np.eye(2))

    edge = brentq(margin, 0.1, 0.3)
    atlas = jb.scan(mathieu.with_equilibria({"rest": (0, 0)}), {"q": [edge]}, compute="stability")
    assert atlas.multiplier_real[0, 0, 0] == pytest.approx(-1, abs=1e-6)


def test_euler_is_given_the_time_and_not_the_index(x64):
    model = jb.discretize.euler(lambda x, *, t: np.cos(t) - x, h=0.25, time="t", start=1.0)
    expected = loops.orbit(lambda x, n: x + 0.25 * (np.cos(0.25 * n) - x), 1.0, 20)[1:]
    np.testing.assert_allclose(jb.orbit(model, 20).value[:, 0], expected)
