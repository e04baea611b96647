"""Results get the names that an atlas gives the fixed points."""

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.bifurcation.results import other_directions

WINDOW = {"r": (1.5, 3.6), "a": (0.5, 4.5)}


@jb.model(start=(0.5, 0.1), domain="nonnegative")
def predation(x, y, *, r=2.5, a=2.2):
    """The boundary point (1 − 1/r, 0) flips at r = 3, and meets the interior one at x = 1/a."""
    return r * x * (1 - x) - x * y, a * x * y


@pytest.fixture(scope="module")
def atlas():
    axes = {k: np.union1d(np.linspace(*x, 48), [predation.params[k]]) for k, x in WINDOW.items()}
    return jb.scan(predation, axes, compute="stability")


@pytest.mark.parametrize("params", [{}, {"r": 5.0}])
def test_fixed_points_inside_the_atlas_and_outside(atlas, params):
    model = predation.with_params(**params)
    r, a = model.params.values()
    for names in (FixedPointNames(model, atlas, WINDOW), FixedPointNames(model)):
        points = names.in_order(names.named(jb.fixed_points(model)))
        assert [each.name for each in points] == atlas["equilibrium"].values.tolist()
        assert [each.state[0] for each in points] == pytest.approx([0, 1 - 1 / r, 1 / a])


def test_a_point_that_was_not_declared_is_not_given_another_s_name():
    model = predation.with_equilibria({"prey": lambda r: (1 - 1 / r, 0), "none": (0, 0)})
    names = FixedPointNames(model)
    points = names.in_order(names.named(jb.fixed_points(model)))
    assert [each.name for each in points] == ["prey", "none", "undeclared"]


def test_curves_and_special_points(atlas):
    names, found = (
        FixedPointNames(predation, atlas, WINDOW),
        jb.bifurcation_curves(predation, WINDOW),
    )
    rows = {(x.attrs["kind"], *names.of(x), other_directions(x)) for x in found.curves}
    assert rows == {
        ("flip", "boundary", "partly unstable"),
        ("flip", "interior", "stable"),
        ("neimark_sacker", "interior", "stable"),
        ("transcritical", "boundary", "interior", "partly unstable"),
    }
    [meeting] = [each for each in found.points if each.kind == "fold_flip"]
    assert names.of(meeting) == ["boundary", "interior"]
    assert "already unstable" not in meeting.implication
