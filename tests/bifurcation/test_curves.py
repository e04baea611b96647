import functools
import math

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.cli.analysis_table import summary
from jaxbif.reporting import tables
from tests.bifurcation.maps import (
    generalized_henon,
    holling_sums,
    kopel,
    only,
    polynomial,
    rotation,
)

GOMPERTZ = {"c": (0.5, 5), "r": (0.05, 4.5)}
HOLLING = {"h": (0.5, 6), "K": (15, 220)}
SQUARE = {"a": (-0.5, 0.4), "b": (-0.3, 0.6)}


@functools.cache
def curves_of(name):
    window = {"gompertz": GOMPERTZ, "holling_refuge": HOLLING}[name]
    return jb.bifurcation_curves(getattr(jb.models, name), window)


def of_kind(result, kind):
    return [curve for curve in result.curves if curve.attrs["kind"] == kind]


def span(values):
    return float(values.min()), float(values.max())


def places(result):
    return {point.kind: [point.params[name] for name in result.window] for point in result.points}


def of_polynomial(window=SQUARE, **coefficients):
    return jb.bifurcation_curves(polynomial.with_params(**coefficients), window, lines=3)


def test_gompertz_closed_forms():
    result = curves_of("gompertz")
    [crossing], [circle] = of_kind(result, "transcritical"), of_kind(result, "neimark_sacker")
    prey_only, flip = sorted(of_kind(result, "flip"), key=lambda curve: float(curve["y"].max()))
    assert len(result.curves) == 4
    np.testing.assert_allclose(crossing["c"], 1, rtol=1e-10)
    np.testing.assert_allclose(circle["c"], math.e, rtol=1e-10)
    np.testing.assert_allclose(flip["c"], np.exp(2 - 4 / flip["r"]), rtol=1e-10)
    np.testing.assert_allclose(prey_only["r"], 2, rtol=1e-10)
    assert span(crossing["r"]) == (0.05, 4.5)
    assert span(circle["r"]) == pytest.approx((0.05, 4))
    assert span(flip["r"]) == pytest.approx((2, 4.5))
    assert span(prey_only["c"]) == (0.5, 5)
    assert set(prey_only["criticality"].values) == {"degenerate"}
    assert result.notes == ()


def test_gompertz_special_points():
    result = curves_of("gompertz")
    expected = {"fold_flip": [1, 2], "R4": [math.e, 2], "R3": [math.e, 3], "R2": [math.e, 4]}
    assert len(result.points) == 4
    assert places(result) == {kind: pytest.approx(at, rel=1e-10) for kind, at in expected.items()}
    assert only(result.points, "R2").curves == ("neimark_sacker", "flip")
    assert only(result.points, "R3").state == pytest.approx([1 / math.e, 3])


def test_the_coefficient_along_a_curve_is_that_of_one_parameter():
    [circle] = of_kind(curves_of("gompertz"), "neimark_sacker")
    for index in (7, 40):
        there = circle.isel(point=index)
        model = jb.models.gompertz.with_params(r=float(there["r"]))
        found = only(jb.bifurcations(model, "c", (2.5, 3)), "neimark_sacker")
        assert float(there["coefficient"]) == pytest.approx(found.coefficient, rel=1e-8)
        assert there["criticality"] == found.criticality


def test_holling_closed_forms():
    result = curves_of("holling_refuge")
    [crossing], [circle] = of_kind(result, "transcritical"), of_kind(result, "neimark_sacker")
    prey_only, flip = sorted(of_kind(result, "flip"), key=lambda curve: float(curve["y"].max()))
    assert len(result.curves) == 4
    np.testing.assert_allclose(crossing["K"], 21.0437710438, rtol=1e-10)
    np.testing.assert_allclose(prey_only["h"], 1, rtol=1e-10)
    first, second = holling_sums(circle["K"])
    np.testing.assert_allclose(circle["h"], first / second, rtol=1e-10)
    first, second = holling_sums(flip["K"])
    np.testing.assert_allclose(flip["h"], 4 / (first + np.sqrt(first**2 - 4 * second)), rtol=1e-10)
    assert (span(crossing["h"]), span(prey_only["K"])) == ((0.5, 6), (15, 220))
    assert span(flip["h"]) == pytest.approx((1, 6))
    assert (circle["h"].max(), circle["K"].max()) == (6, 220)


@pytest.mark.parametrize("name", ["gompertz", "holling_refuge"])
def test_curves_are_the_edges_of_the_scanned_regions(name):
    result, count = curves_of(name), 80
    axes = {key: np.linspace(*bounds, count) for key, bounds in result.window.items()}
    atlas = jb.scan(getattr(jb.models, name), axes, compute="stability")
    labels = atlas["stability"].transpose(*axes, "equilibrium").values
    edges = np.vstack(
        [
            np.argwhere((np.diff(labels, axis=axis) != 0).any(axis=2)) + np.eye(2)[axis] / 2
            for axis in (0, 1)
        ]
    )

    def in_cells(curve):
        dense = np.linspace(0, curve.sizes["point"] - 1, 600)
        along = [np.interp(curve[key], values, np.arange(count)) for key, values in axes.items()]
        return np.column_stack([np.interp(dense, np.arange(len(each)), each) for each in along])

    points = np.vstack([in_cells(curve) for curve in result.curves])
    distances = np.abs(edges[:, None] - points).max(axis=2)
    assert distances.min(axis=1).max() < 0.6
    assert distances.min(axis=0).max() < 1


def test_every_resonance_and_a_fold_flip():
    # At the fixed point (x, x) the determinant is b + x/2 and the trace −5x/2.
    def at(trace, determinant):
        x = -0.4 * trace
        b = determinant - x / 2
        return pytest.approx([(1 + b) * x + 1.5 * x * x, b], abs=1e-10)

    result = jb.bifurcation_curves(generalized_henon, {"a": (-2, 6), "b": (-2, 3)}, lines=3)
    assert [curve.attrs["kind"] for curve in result.curves] == ["neimark_sacker", "fold", "flip"]
    assert len(result.points) == 5
    assert places(result) == {
        "R1": at(2, 1),
        "R2": at(-2, 1),
        "R3": at(-1, 1),
        "R4": at(0, 1),
        "fold_flip": at(0, -1),
    }
    ends = {result.curves[0].attrs[end] for end in ("first_end", "last_end")}
    assert ends == {"it ends at a 1:1 resonance", "it ends at a 1:2 resonance"}


def test_cusp():
    result = of_polynomial(c1=1, a0=1, b1=1, c3=-1)
    [fold] = of_kind(result, "fold")
    np.testing.assert_allclose(27 * fold["a"] ** 2, 4 * fold["b"] ** 3, atol=1e-10)
    np.testing.assert_allclose(fold["coefficient"], -3 * fold["x"], atol=1e-10)
    assert places(result) == {"cusp": pytest.approx([0, 0], abs=1e-10)}


def test_generalized_flip():
    # On a = 0 the coefficient is b + c₂².
    result = of_polynomial({"a": (-0.01, 0.01), "b": (-0.3, 0.6)}, c1=-1, a1=-1, c2=0.4, b3=1)
    [flip] = [curve for curve in of_kind(result, "flip") if not curve["x"].any()]
    assert places(result) == {"generalized_flip": pytest.approx([0, -0.16], abs=1e-10)}
    b, criticality = flip["b"].values, flip["criticality"].values
    assert set(criticality[b < -0.16001]) == {"subcritical"}
    assert set(criticality[b > -0.15999]) == {"supercritical"}
    assert criticality[np.abs(b + 0.16).argmin()] == "degenerate"


def test_chenciner():
    result = jb.bifurcation_curves(rotation, SQUARE, lines=2)
    [circle] = result.curves
    np.testing.assert_allclose(circle["coefficient"], 2 * circle["b"], atol=1e-10)
    assert places(result) == {"chenciner": pytest.approx([0, 0], abs=1e-10)}


def test_a_fold_that_touches_a_transcritical_curve_has_no_cusp():
    result = of_polynomial(c1=1, a1=1, b2=1, c3=-1)
    crossing, fold = result.curves
    assert (crossing.attrs["kind"], fold.attrs["kind"]) == ("transcritical", "fold")
    np.testing.assert_allclose(fold["a"], -(fold["b"] ** 2) / 4, atol=1e-10)
    assert result.points == []


def test_pitchfork_curve():
    [curve] = of_polynomial(c1=1, a1=1, b1=0.5, c3=-1).curves
    assert curve.attrs["kind"] == "pitchfork"
    np.testing.assert_allclose(curve["a"], -0.5 * curve["b"], atol=1e-10)


def test_a_closed_curve_that_no_line_crosses():
    # The multiplier is −1.0001 + (a − 0.2)² + (b − 0.3)².
    [curve] = of_polynomial(c1=-1.0001 + 0.13, a1=-0.4, b1=-0.6, aa=1, bb=1).curves
    np.testing.assert_allclose(np.hypot(curve["a"] - 0.2, curve["b"] - 0.3), 0.01, rtol=1e-8)
    assert curve.attrs["last_end"] == "it closes on itself"


def test_no_curve():
    result = of_polynomial(a0=1, b1=1)
    assert (result.curves, result.points) == ([], [])


def test_delayed_logistic():
    window = {"r": (0.8, 2.3), "eps": (-0.1, 1.2)}
    result = jb.bifurcation_curves(jb.models.delayed_logistic, window, lines=2)
    [circle] = of_kind(result, "neimark_sacker")
    np.testing.assert_allclose(circle["eps"], 2 / circle["r"] - 1, atol=1e-10)
    assert places(result) == {"R4": pytest.approx([1, 1])}


def test_the_main_arnold_tongue():
    result = jb.bifurcation_curves(jb.models.circle, {"omega": (-0.5, 0.5), "K": (0, 1)}, lines=2)
    assert sorted(np.sign(curve["omega"].mean()) for curve in result.curves) == [-1, 1]
    for curve in result.curves:
        np.testing.assert_allclose(abs(curve["omega"]), curve["K"] / math.tau, atol=1e-10)
        assert span(curve["K"]) == pytest.approx((0, 1))
    assert result.points == []


def test_the_half_tongue_against_its_series():
    result = jb.bifurcation_curves(jb.models.circle, {"omega": (0, 1), "K": (0, 1)}, 2, lines=2)
    assert [curve.attrs["kind"] for curve in result.curves] == ["fold", "fold"]
    assert result.points == []
    for curve in result.curves:
        K = curve["K"].values
        miss = np.abs(curve["omega"].values - 0.5) - K**2 / (8 * math.pi)
        assert (np.abs(miss) <= 0.01 * K**4 + 1e-12).all()


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ({"c": (1, 2)}, "two parameters"),
        (["c", "r"], "must be a dict"),
        ({"c": (1, 2), "x": (0, 1)}, "is a state"),
        ({"c": (1, 2), "r": 1}, "pair of numbers"),
    ],
)
def test_bad_window(window, words):
    with pytest.raises(jb.JaxbifError, match=words):
        jb.bifurcation_curves(jb.models.gompertz, window)


def test_a_name_that_the_result_needs():
    model = jb.Model(lambda x, *, a=1.0, phase=0.0: a * x + phase, start=0.0)
    with pytest.raises(jb.JaxbifError, match="Rename"):
        jb.bifurcation_curves(model, {"a": (0, 1), "phase": (0, 1)})


@jb.model(start=(0.1, 0.1))
def turning(x, y, *, a=0.0, b=0.0, forced=1.0):
    """A normal form along the direction at the angle b."""
    u, v = np.cos(b) * x + np.sin(b) * y, np.cos(b) * y - np.sin(b) * x
    u, v = u + a * (forced + (1 - forced) * u) - (1 + b / 3) * u * u, v / 2
    return np.cos(b) * u - np.sin(b) * v, np.sin(b) * u + np.cos(b) * v


@pytest.mark.parametrize(("kind", "forced"), [("fold", 1.0), ("transcritical", 0.0)])
def test_a_quadratic_coefficient_keeps_its_sign_while_the_eigenvector_turns(kind, forced):
    result = jb.bifurcation_curves(
        turning.with_params(forced=forced), {"a": (-0.1, 0.12), "b": (0, 3)}, lines=2
    )
    [curve] = result.curves
    assert curve.attrs["kind"] == kind
    np.testing.assert_allclose(curve["coefficient"], -(1 + curve["b"] / 3), rtol=1e-7)
    extremes = tables.curves(result, FixedPointNames(turning)).table.variables[-2:]
    np.testing.assert_allclose([x.item() for _, x in extremes], [1, 2], rtol=1e-7)


def test_mirror_images_have_a_curve_each_and_rows_that_differ():
    result = jb.bifurcation_curves(kopel, {"mu": (3.4, 4), "rho": (0.6, 0.8)}, lines=2)
    one, other = of_kind(result, "neimark_sacker")
    assert ((one.x - one.y).values * (other.x - other.y).values[0] < 0).all()
    rows = [x for x in summary(result, []).splitlines() if "neimark_sacker" in x]
    assert len(set(rows)) == 2
    table = tables.curves(result, FixedPointNames(kopel)).table
    assert [title for title, _ in table.variables[-2:]] == ["first x", "first y"]
