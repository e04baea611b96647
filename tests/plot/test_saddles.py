import functools
import math

import numpy as np
import pytest
from matplotlib import pyplot

import jaxbif as jb


@jb.model(start=(0.1, 0.1), angles={"theta": math.tau})
def standard(theta, p, *, K=1.5):
    return theta + p + K * np.sin(theta), p + K * np.sin(theta)


@functools.cache
def tangle():
    return jb.manifolds(standard, (0, 0), length=4)


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_no_line_crosses_the_picture_where_an_angle_wraps():
    ax = jb.plot.manifolds(tangle(), window={"theta": (0, math.tau)})
    assert ax.get_xlabel() == r"$\theta$"
    for line in ax.lines[:4]:
        assert np.nanmax(np.abs(np.diff(line.get_xydata(), axis=0))) < 0.1
    assert np.isin(tangle().intersections.theta, drawn(ax, "intersections")[:, 0]).all()
    ax.figure.canvas.draw()


def test_a_saddle_at_the_end_of_an_angle_is_drawn_in_the_middle():
    assert jb.plot.manifolds(tangle()).get_xlim() == (-math.pi, math.pi)
    inside = jb.manifolds(standard.with_params(K=-1.5), (math.pi, 0), length=0.5)
    assert jb.plot.manifolds(inside).get_xlim() == (0, math.tau)


def test_a_window_may_straddle_the_ends_of_an_angle():
    ax = jb.plot.manifolds(tangle(), window={"theta": (-1, 1)}, intersections=False)
    assert np.isclose(drawn(ax, "unstable manifold")[:, 0], -0.5, atol=0.05).any()
    assert "intersections" not in ax.get_legend_handles_labels()[1]


def test_over_another_picture_it_keeps_its_limits_and_its_order_of_states():
    ax = pyplot.subplots()[1]
    ax.plot([0, 1], [0, 1])
    ax.set(xlabel="p", ylabel="theta", xlim=(-2, 2), ylim=(1, 5))
    jb.plot.manifolds(tangle(), ax=ax)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel()) == ((-2, 2), (1, 5), "p")
    np.testing.assert_array_equal(drawn(ax, "intersections")[:, 0], tangle().intersections.p)


def test_far_excursions_are_left_out():
    found = jb.manifolds(jb.models.henon, "plus", length=4)
    assert max(each.y.max() for each in found.stable) > 100
    assert jb.plot.manifolds(found).get_ylim()[1] < 2


def test_bad_arguments():
    with pytest.raises(jb.JaxbifError, match="Expected the result of"):
        jb.plot.manifolds(standard)
    with pytest.raises(jb.JaxbifError, match="Unknown state 'x'"):
        jb.plot.manifolds(tangle(), window={"x": (0, 1)})
