import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbif as jb

CORNERS = np.array([[-2.0, 0.0], [2.0, 4.0], [0.0, 0.0]])
TRIANGLE = jb.control.StableGains(("$p$", "q"), CORNERS, {"$p$": 0.1, "q": 1.0}, np.zeros(2))


def test_the_triangle_its_edges_and_the_gains():
    ax = jb.plot.stable_gains(TRIANGLE, ax=Figure().add_subplot())
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_array_equal(ax.patches[0].get_xy()[:3], CORNERS)
    labels = [text.get_text() for text in ax.get_legend().get_texts()][1:]
    lines = dict(zip(labels, ax.lines, strict=True))
    np.testing.assert_array_equal(lines["a multiplier −1"].get_xydata(), CORNERS[1:])
    np.testing.assert_array_equal(lines["the model's gains"].get_xydata(), [[0.1, 1]])
    assert ax.get_xlabel() == r"\$p\$"


def test_over_a_scan_it_keeps_the_orientation_and_hides_nothing():
    ax = Figure().add_subplot(xlabel="q", ylabel=r"\$p\$")
    ax.pcolormesh([0, 1, 2], [-1, 0, 1], np.eye(2))
    jb.plot.stable_gains(TRIANGLE, ax=ax)
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[1, 0.1]])
    assert (len(ax.patches), ax.get_xlim()) == (0, (0, 2))


def test_a_model_is_not_a_triangle():
    with pytest.raises(jb.JaxbifError, match=r"jb\.control\.stable_gains"):
        jb.plot.stable_gains(jb.models.henon)
