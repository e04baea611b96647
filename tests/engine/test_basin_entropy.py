"""The basin entropy, against closed forms and a plain loop."""

import collections
import math

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.engine import basin_totals
from jaxbif.storage.tiling import Tiling

# The basins of ±1 meet at x = 0, which is a repelling fixed point. Starts beyond √5 escape.
WELLS = jb.Model(lambda x, y: (x + 0.5 * (x - x**3), y / 2), start=(0.5, 0.5))
# The boundary cuts the second of four columns of boxes into 2 and 3.
AXES = {"x": np.linspace(-0.65, 1.25, 20), "y": np.linspace(0, 1, 10)}


def gibbs(*counts):
    return -sum(n / sum(counts) * math.log(n / sum(counts)) for n in counts)


def entropies(atlas):
    return [float(atlas.basin_entropy), float(atlas.boundary_basin_entropy)]


def test_a_straight_boundary():
    expected = pytest.approx([gibbs(2, 3) / 4, gibbs(2, 3)])
    assert entropies(jb.basins(WELLS, AXES)) == expected
    shuffled = np.random.default_rng(0).permutation(AXES["x"])
    assert entropies(jb.basins(WELLS, {"y": [0.3], "x": shuffled})) == expected
    assert entropies(jb.basins(WELLS, {"row": {"x": shuffled}})) == expected


def test_escape_is_a_basin_and_a_repelling_point_is_none():
    atlas = jb.basins(WELLS, {"x": [-1, 0, 0.5, 1, 9]})
    assert entropies(atlas) == pytest.approx([gibbs(1, 2, 1)] * 2)


def test_a_mean_over_no_boxes_is_nan():
    np.testing.assert_equal(entropies(jb.basins(WELLS, {"x": [0.5, 1]})), [0, np.nan])
    scattered = jb.basins(WELLS, {"draw": {"x": AXES["x"], "y": AXES["x"]}})
    assert np.isnan(entropies(scattered)).all()


def test_a_checkerboard():
    atlas = jb.basins(WELLS, AXES)
    atlas["basin"][:] = 1 + np.indices(atlas.basin.shape).sum(axis=0) % 2
    _, *found = basin_totals.basin_totals(atlas, Tiling.of(atlas.basin.shape, 50)).values()
    assert found == pytest.approx([gibbs(12, 13)] * 2)


def test_newtons_fractal_against_a_plain_loop(monkeypatch):
    monkeypatch.setattr(basin_totals, "_STARTS_AT_A_TIME", 200)

    def newton(x, y):
        squared = (x * x + y * y) ** 2
        return (2 * x + (x * x - y * y) / squared) / 3, (2 * y - 2 * x * y / squared) / 3

    xs, ys = np.linspace(-1.5, 1.4, 53), np.linspace(-1.3, 1.45, 41)
    boxes = collections.defaultdict(collections.Counter)
    for i, j in np.ndindex(50, 40):
        z = complex(xs[i], ys[j])
        for _ in range(100):
            z -= (z**3 - 1) / (3 * z**2)
        boxes[i // 5, j // 5][round(z.imag)] += 1
    each = np.array([gibbs(*box.values()) for box in boxes.values()])
    atlas = jb.basins(jb.Model(newton, start=(1, 1)), {"x": xs, "y": ys})
    assert entropies(atlas) == pytest.approx([each.mean(), each[each > 0].mean()])


def test_it_is_stored_resumed_rescanned_and_tabulated(tmp_path):
    whole, where = jb.basins(WELLS, AXES), {"store": tmp_path / "a.zarr", "tile": 21}
    assert np.isnan(entropies(jb.basins(WELLS, AXES, shard=(0, 2), **where))).all()
    for _ in range(2):
        assert entropies(jb.basins(WELLS, AXES, **where)) == entropies(whole)
    jb.save_atlas(whole, tmp_path / "a.nc")
    with jb.open_atlas(tmp_path / "a.nc") as atlas:
        assert entropies(atlas) == entropies(jb.rescan(atlas, model=WELLS)) == entropies(whole)
    jb.save_atlas(whole, tmp_path / "a.csv")
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True, encoding="utf-8-sig")
    np.testing.assert_allclose(table["boundary_basin_entropy"], gibbs(2, 3))
