"""Reference values, computed at 40 digits from symbolic derivatives."""

import math

import numpy as np
import pytest

import jaxbif as jb
from tests.bifurcation.maps import only


def place(value):
    return pytest.approx(value, rel=1e-9)


def size(value):
    return pytest.approx(value, rel=1e-7)


def interior(results, kind):
    return only([each for each in results if each.state.all()], kind)


def test_refuge_food():
    found = only(jb.bifurcations(jb.models.refuge_food, "gamma", (0.5, 12)), "neimark_sacker")
    assert found.params["gamma"] == place(3.53459119497)
    assert found.state == place([1.33333333333, 2.07591933571])
    assert found.multipliers[0] == place(0.989323843416 + 0.145733773875j)
    assert found.multipliers[1] == found.multipliers[0].conjugate()
    assert found.coefficient == size(-0.135077887886)
    assert found.transversality == size(0.0856837824098)
    assert size(-0.00612417185648) == found.L
    assert (found.criticality, found.side) == ("supercritical", "above")


def test_refuge_food_with_food():
    model = jb.models.refuge_food.with_params(alpha=0.6, xi=0.1)
    found = only(jb.bifurcations(model, "gamma", (2, 5)), "neimark_sacker")
    assert found.value == place(3.09886792453)
    assert found.state == place([1.08, 1.99168464268])
    assert found.coefficient == size(-0.159028180771)


def test_fear_refuge_flips():
    prey_only, found = jb.bifurcations(jb.models.fear_refuge, "h", (3.5, 6.1))
    assert (prey_only.kind, prey_only.value) == ("flip", place(4))
    assert prey_only.state.tolist() == [place(25), 0]
    assert prey_only.l2 is None
    assert found.value == place(4.05937004863)
    assert found.state == place([24.6913580247, 0.00124207499426])
    assert found.multipliers == place([-1, 0.995534160837])
    assert found.coefficient == size(-0.00147999566179)
    assert found.transversality == size(0.492687283012)
    assert (found.kind, found.criticality, found.side) == ("flip", "subcritical", "below")


def test_fear_refuge_has_a_stable_2_cycle_only_without_predators():
    model = jb.models.fear_refuge.with_params(h=4.059)
    [cycle] = [each for each in jb.fixed_points(model, period=2) if each.stability == "sink"]
    assert not cycle.orbit[:, 1].any()
    assert [each.name for each in jb.fixed_points(model) if each.stability == "sink"] == [
        "coexistence"
    ]


def test_fear_refuge_neimark_sacker():
    model = jb.models.fear_refuge.with_params(
        alpha=0.8, K=4.94, b=0.01, beta=0.5, m=0.76, a=0.5, r=0.2, c=0.8
    )
    [found] = jb.bifurcations(model, "h", (0, 1))
    assert (found.kind, found.value) == ("neimark_sacker", place(0.108721301229))
    assert found.state == place([2.77777777778, 1.08692133117])
    assert found.coefficient == size(-2.98086553221e-5)


@pytest.mark.parametrize(
    ("K", "y", "modulus"),
    [(34.555, 0.4294895879, 0.999566460124), (12, 0.7527079515, 0.999685046308)],
)
def test_fear_refuge_sinks(K, y, modulus):
    model = jb.models.fear_refuge.with_params(
        h=0.1, alpha=0.82146, b=0.01, beta=0.9, m=0.89, a=0.5, r=0.1, c=0.9, K=K
    )
    [point] = [each for each in jb.fixed_points(model) if each.name == "coexistence"]
    assert point.state == place([1.196172249, y])
    assert np.abs(point.multipliers) == place([modulus, modulus])
    assert point.stability == "sink"


def test_gompertz_in_c():
    crossing, found = jb.bifurcations(jb.models.gompertz, "c", (0.5, 5))
    assert (crossing.kind, crossing.side, crossing.criticality) == ("transcritical", "both", None)
    assert crossing.value == pytest.approx(1, rel=1e-14)
    assert crossing.transversality == size(1)
    assert found.value == pytest.approx(math.e, rel=1e-14)
    assert found.state == place([0.367879441171, 0.3])
    assert found.multipliers[0] == place(0.85 + 0.526782687643j)
    assert found.coefficient == size(-0.172281004752)
    assert found.transversality == size(0.0551819161757)
    assert size(-0.01875) == found.L
    assert found.side == "above"


def test_gompertz_flip():
    found = only(jb.bifurcations(jb.models.gompertz.with_params(r=3), "c", (1.5, 2.5)), "flip")
    assert found.value == place(1.94773404105)
    assert found.state == place([0.513417119033, 2])
    assert found.coefficient == size(0.527594315116)


@pytest.mark.parametrize(("r", "name"), [(2, "R4"), (3, "R3"), (4, "R2")])
def test_gompertz_resonances_are_degenerate(r, name):
    [found] = jb.bifurcations(jb.models.gompertz.with_params(r=r), "c", (2.2, 3))
    assert found.value == place(math.e)
    assert (found.criticality, found.side) == ("degenerate", None)
    assert name in found.reason
    assert found.reason in str(found)
    assert math.isnan(found.coefficient)


def test_gompertz_prey_only_flip_is_degenerate():
    [found] = jb.bifurcations(jb.models.gompertz.with_params(c=0.5), "r", (1, 3))
    assert (found.kind, found.value, found.criticality) == ("flip", place(2), "degenerate")
    assert "coefficient is zero" in found.reason


def test_holling_refuge_flip():
    [found] = jb.bifurcations(jb.models.holling_refuge, "h", (2, 3))
    assert found.params == {**jb.models.holling_refuge.params, "h": place(2.60958849409)}
    assert found.state == place([21.0437710438, 12.1869650489])
    assert found.multipliers == place([-1, 0.924278835545])
    assert found.coefficient == size(0.00405868392819)
    assert found.transversality == size(0.766404360125)
    assert (found.l1, found.l2, found.L) == (size(-1.53280872025), size(38.5723512828), None)
    assert str(found) == (
        "At h = 2.609588494 the fixed point (x, y) = (21.0438, 12.187) has a supercritical flip "
        "bifurcation: a stable 2-cycle exists for larger h."
    )


def test_holling_refuge_neimark_sacker():
    model = jb.models.holling_refuge.with_params(K=200).with_start(x=20, y=20)
    found = interior(jb.bifurcations(model, "h", (0.5, 6)), "neimark_sacker")
    assert found.value == place(4.04123549702)
    assert found.state == place([21.0437710438, 18.8295695451])
    assert found.multipliers[0] == place(0.719426680308 + 0.694568392357j)
    assert found.coefficient == size(-0.000227854151587)
    assert found.transversality == size(0.0694276094276)
    assert size(-0.00375318419226) == found.L


def test_logistic_cycles():
    [flip] = jb.bifurcations(jb.models.logistic, "r", (2.5, 4), period=2)
    assert (flip.kind, flip.value) == ("flip", pytest.approx(1 + math.sqrt(6), rel=1e-14))
    fold, flip = jb.bifurcations(jb.models.logistic, "r", (2.5, 4), period=3)
    assert (fold.kind, fold.value) == ("fold", pytest.approx(1 + math.sqrt(8), rel=1e-14))
    assert (fold.side, fold.attracting, fold.orbit.shape) == ("above", True, (3, 1))
    assert flip.kind == "flip"


def test_logistic_cascade():
    found = jb.cascade(jb.models.logistic, "r", (2.5, 4), flips=11)
    values = [each.value for each in found]
    assert values[:4] == place([3, 1 + math.sqrt(6), 3.5440903596, 3.5644072661])
    assert [each.period for each in found] == [2**n for n in range(11)]
    assert found.ratios[-1] == pytest.approx(4.6692016, abs=1e-5)
    assert found.accumulation == pytest.approx(3.56994567187, abs=1e-10)


def test_ricker():
    found = only(jb.bifurcations(jb.models.ricker, "a", (1, 40)), "flip")
    assert (found.value, found.state[0]) == place((math.e**2, 2))
    assert found.coefficient == size(1 / 6)


def test_delayed_logistic():
    [found] = jb.bifurcations(jb.models.delayed_logistic, "r", (1.5, 2.3))
    assert (found.kind, found.value) == ("neimark_sacker", place(2))
    assert found.coefficient == size(-1)
