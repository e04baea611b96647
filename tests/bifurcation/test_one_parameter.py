import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import jaxbif as jb
from tests.bifurcation.maps import (
    generalized_henon,
    holling_sums,
    only,
    polynomial,
    rescaled_holling,
)


def along_a(bounds=(-0.5, 0.7), **coefficients):
    return jb.bifurcations(polynomial.with_params(**coefficients), "a", bounds)


@pytest.mark.parametrize(("c2", "side"), [(-0.5, "above"), (0.5, "below")])
def test_fold(c2, side):
    [found] = along_a(c1=1, a0=1, c2=c2)
    assert (found.kind, found.criticality, found.side) == ("fold", None, side)
    assert (found.value, found.state[0]) == pytest.approx((0, 0), abs=1e-15)
    assert (found.coefficient, found.transversality) == pytest.approx((c2, 1))


@pytest.mark.parametrize(
    ("c3", "criticality", "side"), [(-2, "supercritical", "above"), (2, "subcritical", "below")]
)
def test_pitchfork(c3, criticality, side):
    [found] = along_a(c1=1, a1=1, c3=c3)
    assert (found.kind, found.criticality, found.side) == ("pitchfork", criticality, side)
    assert (found.value, found.coefficient, found.transversality) == pytest.approx((0, c3, 1))


def test_a_barely_broken_pitchfork_is_a_fold():
    [found] = along_a(c0=1e-9, c1=1, a1=1, c3=-1)
    assert (found.kind, found.value) == ("fold", pytest.approx(3 * (1e-9 / 2) ** (2 / 3)))


def test_a_small_closed_branch_between_the_samples():
    # x' = x + 1e-6 − (x − 2)² − (a − 0.337)²
    model = polynomial.with_params(c0=1e-6 - 4 - 0.337**2, c1=5, c2=-1, a0=0.674, ab=-1)
    result = jb.branches(model, "a", (-1, 1))
    assert [each.value for each in result.bifurcations] == pytest.approx([0.336, 0.338], abs=1e-11)
    [branch] = result.branches
    assert branch.attrs["last_end"] == "it closes on itself"


def test_a_multiplier_that_leaves_the_circle_and_returns_within_a_step():
    # The multiplier is −1 − 1e-7 + (a − 0.3)².
    found = along_a((0, 1), c1=-1 - 1e-7 + 0.09, a1=-0.6, aa=1, c3=1e-3)
    flips = [each.value for each in found if each.kind == "flip"]
    assert flips == pytest.approx([0.3 - math.sqrt(1e-7), 0.3 + math.sqrt(1e-7)], abs=1e-11)


def test_a_zero_coefficient_is_degenerate():
    [found] = along_a((-0.1, 0.1), c1=-1, a1=-1, c2=1, c3=-1)
    assert (found.kind, found.criticality, found.side) == ("flip", "degenerate", None)


@pytest.mark.parametrize("seed", range(10))
def test_random_polynomials_against_their_critical_points(seed):
    # For x' = a + p(x), a fixed point has a = x − p(x), and its multiplier is p'(x).
    p = Polynomial(np.random.default_rng(seed).normal(size=6))
    expected = sorted(
        (x.real - p(x.real), kind)
        for kind, multiplier in (("fold", 1), ("flip", -1))
        for x in (p.deriv() - multiplier).roots()
        if x.imag == 0 and abs(x.real - p(x.real)) < 5
    )
    found = along_a((-5, 5), a0=1, **{f"c{n}": each for n, each in enumerate(p.coef)})
    assert [each.kind for each in found] == [kind for _, kind in expected]
    assert [each.value for each in found] == pytest.approx([a for a, _ in expected], abs=1e-12)


def test_a_neutral_saddle_is_no_bifurcation():
    # The determinant is b − R·x. It passes 1 at x = 2, where the trace is −5.
    result = jb.branches(generalized_henon.with_params(b=0), "a", (7, 9))
    products = [branch["multiplier_real"].prod("mode") for branch in result.branches]
    assert any(each.min() < 1 < each.max() for each in products)
    assert result.bifurcations == []


@pytest.mark.parametrize("start", [(2e8, 1e-8), (1.0, 1.0)])
def test_badly_scaled_states_with_nothing_declared(start):
    model = rescaled_holling.with_start(u=start[0], v=start[1])
    crossing, flip, circle = jb.bifurcations(model, "K", (10, 300))
    assert (crossing.kind, flip.kind, circle.kind) == ("transcritical", "flip", "neimark_sacker")
    assert crossing.value == pytest.approx(21.0437710438, rel=1e-11)
    first, second = holling_sums(flip.value)
    assert 4 - 2 * first * 2.5 + second * 2.5**2 == pytest.approx(0, abs=1e-12)
    first, second = holling_sums(circle.value)
    assert first / second == pytest.approx(2.5, rel=1e-12)
    assert flip.criticality == circle.criticality == "supercritical"


@pytest.mark.parametrize("bounds", [(3, 4), (2, 3), (4, 2), (3 - 1e-7, 3 + 1e-7), (1.5, 1e4)])
def test_any_range_that_holds_the_flip(bounds):
    [found] = jb.bifurcations(jb.models.logistic, "r", bounds)
    assert found.value == pytest.approx(3, rel=1e-14)


def test_no_bifurcation_is_an_empty_list():
    assert jb.bifurcations(jb.models.logistic, "r", (1.5, 2.999999)) == []
    assert jb.bifurcations(jb.models.logistic, "r", (2, 3.4), period=2) == []


def test_every_window_of_period_eight():
    # Of the 30 cycles at r = 4, two are born in flips of 4-cycles and the rest in pairs.
    kinds = [each.kind for each in jb.bifurcations(jb.models.logistic, "r", (3, 4), period=8)]
    assert (kinds.count("fold"), kinds.count("flip"), len(kinds)) == (14, 16, 30)


def test_narrow_tongues_are_found_with_both_edges():
    found = jb.bifurcations(jb.models.circle.with_params(K=0.5), "omega", (0, 1), period=5)
    assert [(each.kind, each.side) for each in found] == [("fold", "above"), ("fold", "below")] * 4
    values = np.array([each.value for each in found])
    assert values + values[::-1] == pytest.approx(1, abs=1e-13)
    for turns, omega in enumerate(values.reshape(4, 2).mean(axis=1), start=1):
        x = 0.0
        for _ in range(20_000):
            x += omega - 0.5 * math.sin(math.tau * x) / math.tau
        assert x / 20_000 == pytest.approx(turns / 5, abs=2e-5)


def test_branches_change_stability_at_their_bifurcations():
    result = jb.branches(jb.models.gompertz, "c", (0.5, 5))
    [branch] = [each for each in result.branches if each["y"].max() > 0]
    c, stability = branch["c"].values, branch["stability"].values
    assert (c[0], c[-1]) == pytest.approx((1, 5), abs=1e-11)
    np.testing.assert_allclose(branch["y"], 0.3 * np.log(c), atol=1e-11)
    assert set(stability[(c > 1 + 1e-9) & (c < math.e - 1e-9)]) == {"sink"}
    assert set(stability[c > math.e + 1e-9]) == {"source"}
    assert stability[np.abs(c - math.e).argmin()] == "nonhyperbolic"
    assert branch.attrs["first_end"] == "it leaves the domain"
    assert result.notes == ()


@jb.model(start=0.3)
def piecewise(x, *, a=1.0, left=0.5, right=-1.5, edge=9.0):
    return a + jnp.where(x < 0, left, right) * x + 0 * jnp.sqrt(edge - a)


def test_a_border_collision_is_not_called_a_flip():
    [found] = jb.bifurcations(piecewise, "a", (-1, 2))
    assert (found.kind, found.value) == ("border_collision", 0)


def test_a_branch_that_stops_says_where_and_why():
    with pytest.warns(jb.JaxbifWarning, match=r"stops at a = 1\.5, x = 0\.6.*not finite"):
        result = jb.branches(piecewise.with_params(edge=1.5), "a", (1, 2))
    assert "not finite" in result.branches[0].attrs["last_end"]
    assert len(result.notes) == 1


def test_a_piecewise_linear_flip_is_degenerate():
    [found] = jb.bifurcations(jb.models.lozi, "a", (0, 2))
    assert (found.kind, found.value) == ("flip", pytest.approx(0.5))
    assert found.criticality == "degenerate"
    doubled = jb.bifurcations(jb.models.lozi, "a", (0, 2), period=2)
    # The 2-cycle is born at full size, as the outermost of a segment of 2-cycles.
    assert [(each.kind, each.scenario) for each in doubled] == [
        ("border_collision", "degenerate"),
        ("flip", None),
    ]
    assert [each.value for each in doubled] == pytest.approx([0.5, 1.5])


def test_fixed_points_that_form_no_branch_warn():
    with pytest.warns(jb.JaxbifWarning, match="form no branch"):
        assert along_a(c1=1) == []


def test_two_multipliers_that_cross_together_are_degenerate():
    def ring(*x, r=3.0):
        grown = [r * each * (1 - each) for each in x]
        return [0.9 * grown[i] + 0.05 * (grown[i - 1] + grown[(i + 1) % 5]) for i in range(5)]

    model = jb.Model(ring, start=[0.6] * 5, domain=[(0.5, 1)] * 5)
    found = [each for each in jb.bifurcations(model, "r", (2.5, 3.3)) if np.ptp(each.state) < 1e-9]
    expected = 2 + 1 / (0.9 + 0.1 * np.cos(math.tau * np.arange(3) / 5))
    assert [each.value for each in found] == pytest.approx(expected, rel=1e-12)
    assert [each.criticality for each in found] == ["supercritical", "degenerate", "degenerate"]


def test_cascade_of_a_planar_map():
    # With R = 0 this is Hénon's map, whose first two flips are known in closed form.
    found = jb.cascade(generalized_henon.with_params(R=0, b=-0.3), "a", (0, 1.4))
    assert [each.value for each in found[:2]] == pytest.approx([0.3675, 0.9125], rel=1e-13)
    assert found.ratios[-1] == pytest.approx(4.669, abs=0.02)


def test_cascade_says_why_it_ends():
    assert "leaves the range" in jb.cascade(jb.models.logistic, "r", (2, 3.5)).end
    assert len(jb.cascade(jb.models.logistic, "r", (2, 3.5))) == 2
    assert "subcritical" in jb.cascade(jb.models.fear_refuge, "h", (3.5, 6)).end
    empty = jb.cascade(jb.models.logistic, "r", (1.5, 2.5))
    assert (empty, empty.accumulation) == ([], None)


def test_cascade_runs_from_the_first_bound_in_either_direction():
    upward = jb.cascade(jb.models.logistic, "r", (4, -2), flips=3)
    downward = jb.cascade(jb.models.logistic, "r", (-2, 4), flips=3)
    # The map at r is conjugate to that at 2 − r.
    assert [2 - each.value for each in downward] == pytest.approx([each.value for each in upward])
    assert only(downward[:1], "flip").side == "below"


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (("rr", (2, 3)), ValueError, "Did you mean 'r'"),
        (("x", (2, 3)), ValueError, "is a state"),
        ((["r"], (2, 3)), TypeError, "with a string"),
        (("r", 3), TypeError, "pair of numbers"),
        (("r", "23"), TypeError, "pair of numbers"),
        (("r", np.linspace(2, 3, 9)), TypeError, "pair of numbers"),
        (("r", (2, 2)), ValueError, "no width"),
        (("r", (2, math.inf)), ValueError, "finite"),
        (("r", (math.nan, 2)), ValueError, "finite"),
        (("r", (2, 3), 0), ValueError, "period"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words) as caught:
        jb.bifurcations(jb.models.logistic, *arguments)
    assert isinstance(caught.value, jb.JaxbifError)


def test_a_plain_function_is_refused():
    with pytest.raises(jb.JaxbifError, match=r"jb\.model"):
        jb.bifurcations(lambda x, *, r=1: r * x, "r", (0, 1))
