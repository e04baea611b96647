import types

import numpy as np
import pytest
from matplotlib import pyplot

import jaxbif as jb

ORBIT = np.random.default_rng(0).random((20, 4))


def test_three_states_are_drawn_in_three_dimensions():
    point = types.SimpleNamespace(state=np.array([1.0, 2.0, 3.0]), stability="sink")
    ax = jb.plot.phase_portrait(ORBIT[:, :3], ["L", "P", "mu_a"], fixed_points=[point])
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), ORBIT[:, :3].T)
    assert np.ravel(ax.lines[1].get_data_3d()).tolist() == [1, 2, 3]
    assert ax.get_zlabel() == r"$\mu_{a}$"
    ax.figure.canvas.draw()
    ax = jb.plot.phase_portrait(ORBIT, list("abcd"), states=("d", 0, "b"))
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), ORBIT[:, [3, 0, 1]].T)


def test_flat_axes_get_two_states():
    flat = pyplot.subplots()[1]
    jb.plot.phase_portrait(ORBIT[:, :3], ax=flat)
    np.testing.assert_array_equal(flat.lines[0].get_xydata(), ORBIT[:, :2])
    for states, advice in [((0, 1, 2), "3d"), ((0, 1, 2, 3), "one to three"), ((0, 4), "below 4")]:
        with pytest.raises(jb.InvalidValueError, match=advice):
            jb.plot.phase_portrait(ORBIT, states=states, ax=flat)
