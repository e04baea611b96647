"""Coefficients against the size of simulated orbits, iterated here in plain Python.

At a distance δ past the point, a flip's 2-cycle is x* ± ξq with ξ² = δ·transversality/coefficient.
A Neimark-Sacker circle is x* + 2·Re(zq) with |z|² = −δ·transversality/coefficient, so its mean
squared radius is 2|z|². Both hold to first order in δ, which two distances remove.
"""

import math

import numpy as np
import pytest

import jaxbif as jb
from tests.bifurcation.maps import henon3, henon3_rule, only, rotation


def holling(x, y, *, a, c, K, alpha, beta, gamma, m, h):
    eaten = beta * (1 - m) * x / (1 + a * (1 - m) * x) * y
    return x + h * (alpha * x * (1 - x / K) - eaten), y + h * (c * eaten - gamma * y)


def refuge_food(x, y, *, alpha, beta, gamma, delta, xi, c):
    saturation = 1 + alpha * xi + x
    return (
        x * math.exp(1 - x / gamma - (1 - c) * y / saturation),
        y * math.exp(beta * ((1 - c) * x + xi) / saturation - delta),
    )


def logistic(x, *, r):
    return (r * x * (1 - x),)


def simulated_coefficient(rule, found, growth):
    """From the orbit where the critical multiplier has the modulus 1 + growth."""
    params = {**found.params, found.parameter: found.value + growth / found.transversality}
    state, orbit = (found.state * (1 + 1e-3 * np.arange(1, len(found.state) + 1))).tolist(), []
    for _ in range(round(20 / growth)):
        for _ in range(found.period):
            state = rule(*state, **params)
        orbit.append(state)
    tail = np.array(orbit[-4000:])
    window = np.hanning(len(tail))
    offsets = tail - np.average(tail, axis=0, weights=window)
    square = np.average((offsets**2).sum(axis=1), weights=window)
    return growth / square if found.kind == "flip" else -2 * growth / square


@pytest.mark.parametrize(
    ("model", "rule", "changes", "arguments", "kind"),
    [
        ("holling_refuge", holling, {}, ("h", (2, 3)), "flip"),
        ("holling_refuge", holling, {"K": 200}, ("h", (3, 5)), "neimark_sacker"),
        ("refuge_food", refuge_food, {}, ("gamma", (3, 4)), "neimark_sacker"),
        ("logistic", logistic, {}, ("r", (3.8, 3.9), 3), "flip"),
        (henon3, henon3_rule, {"b": 0.2}, ("a", (0, 1)), "flip"),
        (henon3, henon3_rule, {"b": 0.85}, ("a", (0, 0.3)), "neimark_sacker"),
    ],
)
def test_amplitude(model, rule, changes, arguments, kind):
    model = getattr(jb.models, model) if isinstance(model, str) else model
    found = only(jb.bifurcations(model.with_params(**changes), *arguments), kind)
    assert (found.criticality, found.attracting) == ("supercritical", True)
    near, far = (simulated_coefficient(rule, found, growth) for growth in (2e-4, 4e-4))
    assert 2 * near - far == pytest.approx(found.coefficient, rel=1e-3)


@pytest.mark.parametrize(("b", "side"), [(-0.7, "above"), (0.7, "below")])
def test_the_normal_form_itself(b, side):
    [found] = jb.bifurcations(rotation.with_params(b=b), "a", (-0.1, 0.1))
    assert (found.coefficient, found.transversality) == pytest.approx((2 * b, 1), rel=1e-12)
    assert found.side == side
