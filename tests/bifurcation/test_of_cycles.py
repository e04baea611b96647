"""The bifurcations of the cycles that an atlas shows, against closed forms."""

import math

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.bifurcation.atlas_cycles import cycle_bifurcations, cycle_curves
from tests.bifurcation.maps import kopel


def regimes(model, window, side):
    axes = {name: np.linspace(*ends, side) for name, ends in window.items()}
    return jb.scan(model, axes, compute="regime")


def curves_of(model, window, period, kind):
    [found] = [
        x for x in cycle_curves(model, window, regimes(model, window, 48)) if x.period == period
    ]
    return [curve for curve in found.curves if curve.attrs["kind"] == kind]


def test_the_second_doubling_of_the_henon_map():
    [flip] = curves_of(jb.models.henon, {"a": (0.6, 1.15), "b": (0.1, 0.3)}, 2, "flip")
    np.testing.assert_allclose(flip.a, (5 * flip.b**2 - 6 * flip.b + 5) / 4, atol=1e-9)
    assert (flip.b.values.min(), flip.b.values.max()) == pytest.approx((0.1, 0.3))


def test_both_edges_of_a_tongue():
    edges = curves_of(jb.models.circle, {"omega": (0.45, 0.55), "K": (0.2, 1)}, 2, "fold")
    assert sorted(float(np.sign(each.omega - 0.5).mean()) for each in edges) == [-1, 1]
    x = np.linspace(0, 1, 20_001)[:, None]
    for edge in edges:
        omega, K, image = edge.omega.values, edge.K.values, x
        for _ in range(2):
            image = image + omega - K / math.tau * np.sin(math.tau * image)
        # On an edge the second iterate touches the line x + 1, and does not cross it.
        excess = (image - x - 1) * np.sign(omega - 0.5)
        np.testing.assert_allclose(excess.min(axis=0), 0, atol=1e-7)


def test_the_cascade_and_the_window_of_the_logistic_map():
    model, window = jb.models.logistic, {"r": (3.1, 3.9)}
    found, _ = cycle_bifurcations(model, window, regimes(model, window, 512))
    values = {(each.period, each.kind): each.value for each in found}
    assert values[2, "flip"] == pytest.approx(1 + math.sqrt(6), abs=1e-9)
    assert values[4, "flip"] == pytest.approx(3.5440903596, abs=1e-9)
    assert values[3, "fold"] == pytest.approx(1 + math.sqrt(8), abs=1e-9)


def test_a_curve_that_is_found_from_both_sides_of_a_gap_is_listed_once():
    window = {"mu": (0.3, 5), "rho": (0.05, 2.2)}
    found = cycle_curves(kopel, window, regimes(kopel, window, 200))[0].curves
    # The 2-cycle on the diagonal is born at (3, 1), and loses its symmetry on a curve from there.
    [curve] = [x for x in found if x.attrs["kind"] == "pitchfork" and x.rho.max() < 1.001]
    assert curve.mu.min() == pytest.approx(3, abs=1e-3)
    assert curve.mu.max() > 4
