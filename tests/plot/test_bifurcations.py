import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbif as jb
from tests.bifurcation.maps import polynomial


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.add_subplot()
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def flip_curve():
    """The line a = 0, subcritical below the generalized flip at b = 0."""
    model = polynomial.with_params(c1=-1, a1=-1, b3=1).with_domain({"x": (-1, 1)})
    return jb.bifurcation_curves(model, {"a": (-0.1, 0.1), "b": (-0.3, 0.6)}, lines=2)


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, linestyle):
    return np.vstack([each.get_xydata() for each in ax.lines if each.get_linestyle() == linestyle])


def test_branches_are_solid_exactly_where_stable(ax):
    assert jb.plot.branches(jb.branches(jb.models.logistic, "r", (2, 4)), ax=ax) is ax
    r, x = drawn(ax, "-").T
    assert (r.min(), r.max()) == pytest.approx((2, 3))
    assert x == pytest.approx(1 - 1 / r)
    np.testing.assert_allclose(drawn(ax, "None"), [[3, 2 / 3]])
    assert (ax.get_xlabel(), ax.get_ylabel(), key(ax)) == ("$r$", "$x$", ["sink", "source", "flip"])


def test_every_point_of_a_cycle_is_drawn(ax):
    jb.plot.branches(jb.branches(jb.models.logistic, "r", (3.8, 3.9), period=3), ax=ax)
    assert len(drawn(ax, "None")) == 2 * 3


def test_a_branch_to_infinity_does_not_set_the_limits(ax):
    jb.plot.branches(jb.branches(jb.models.logistic, "r", (0, 2)), ax=ax)
    assert -50 < ax.get_ylim()[0] < 0 < ax.get_ylim()[1] < 50


def test_multipliers_of_fixed_points(ax):
    jb.plot.multipliers(jb.fixed_points(jb.models.logistic.with_params(r=2.5)), ax=ax)
    np.testing.assert_allclose(drawn(ax, "None"), [[2.5, 0], [-0.5, 0]])
    assert np.hypot(*drawn(ax, "-").T) == pytest.approx(1)
    assert key(ax) == ["unit circle", "origin: source", "interior: sink"]


def test_multipliers_as_an_array(ax):
    jb.plot.multipliers([0.3 + 0.4j, 0.3 - 0.4j], ax=ax)
    np.testing.assert_allclose(drawn(ax, "None"), [[0.3, 0.4], [0.3, -0.4]])


def test_the_subcritical_part_of_a_curve_is_dashed(ax, flip_curve):
    jb.plot.curves(flip_curve, ax=ax)
    dashed, solid = drawn(ax, "--")[:, 1], drawn(ax, "-")[:, 1]
    assert (dashed.min(), dashed.max(), solid.min(), solid.max()) == pytest.approx(
        (-0.3, 0, 0, 0.6)
    )
    assert key(ax) == ["flip", "subcritical", "generalized flip"]


def test_curves_follow_the_axes_they_are_laid_over(ax, flip_curve):
    ax.plot([0, 1], [0, 1], ".", label="beneath")
    ax.set(xlabel="b", ylabel="a", xlim=(-0.2, 0.2), ylim=(-1, 1))
    ax.legend()
    jb.plot.curves(flip_curve, ax=ax)
    assert drawn(ax, "--")[:, 0].min() == pytest.approx(-0.3)
    assert (ax.get_xlabel(), ax.get_xlim(), key(ax)) == ("$b$", (-0.2, 0.2), ["beneath"])


def test_the_wrong_result_is_refused(flip_curve):
    with pytest.raises(jb.JaxbifError, match=r"jb\.branches"):
        jb.plot.branches([])
    with pytest.raises(jb.JaxbifError, match="array of multipliers"):
        jb.plot.multipliers(flip_curve)
