"""The standard deviations and the errors of means, against closed forms and plain loops."""

import math

import numpy as np
import pytest
from scipy import special

import jaxbif as jb
from tests.maps import loops

LOGISTIC = jb.models.logistic


def test_on_a_cycle_and_in_chaos():
    axes = {"r": [2.5, 3.2, 4, 4.5], "x": np.linspace(0.11, 0.41, 32)}
    atlas = jb.scan(LOGISTIC, axes, compute="statistics").squeeze("state")
    deviation, error = atlas.standard_deviation, atlas.mean_error
    np.testing.assert_allclose(deviation[:2, 0], [0, math.sqrt(4.2 * 0.2) / 6.4], atol=1e-14)
    assert (error[:2] == 0).all()
    assert np.isnan([deviation[3], error[3]]).all()
    # At r = 4 the states are uncorrelated, and have the variance 1/8.
    assert deviation[2].mean() == pytest.approx(math.sqrt(1 / 8), rel=0.01)
    assert error[2].mean() == pytest.approx(math.sqrt(1 / 8 / 4096), rel=0.1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_error_allows_for_the_correlation_of_an_autoregression(dtype):
    # The large mean would ruin a plain sum of squares in float32.
    model = jb.Model(
        lambda x, *, xi, a=0.5: 1e4 + a * (x - 1e4) + xi, start=1e4, noise={"xi": "normal"}
    )
    a, steps = np.array([-0.5, 0, 0.9]), 20000
    options = {"compute": "statistics", "steps": steps, "dtype": dtype}
    atlases = [jb.scan(model, {"a": a}, seed=seed, **options) for seed in range(24)]
    deviation, error = (
        np.mean([each[name][:, 0] for each in atlases], axis=0)
        for name in ("standard_deviation", "mean_error")
    )
    np.testing.assert_allclose(deviation, 1 / np.sqrt(1 - a * a), rtol=0.02)
    np.testing.assert_allclose(error, 1 / (1 - a) / math.sqrt(steps), rtol=0.12)


def test_on_an_invariant_circle_the_error_is_that_of_the_weighted_mean():
    turn = jb.Model(
        lambda x, *, w=0.3: (x + w) % 1, start=0.1, definitions={"f": "exp(cos(2 pi x))"}
    )
    atlas = jb.scan(turn, {"w": np.sqrt([2, 3, 5, 7, 11]) % 1}, compute="statistics")
    assert (abs(atlas.mean_f - special.i0(1)) <= atlas.mean_error_f).all()
    assert (atlas.mean_error_f < 1e-8).all()
    expected = math.sqrt(special.i0(2) - special.i0(1) ** 2)
    np.testing.assert_allclose(atlas.standard_deviation_f, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("steps", "tuning"),
    [(5, None), (203, None), (203, {"layout": "cuda"}), (203, loops.ACCELERATOR)],
)
def test_with_fixed_steps_the_deviation_is_that_of_a_plain_loop(steps, tuning):
    options = {"compute": "statistics", "adaptive": False, "transient": 0, "steps": steps}
    cell = jb.scan(LOGISTIC.with_start(x=0.01), {"r": [3.5]}, tuning=tuning, **options).squeeze()
    x = loops.orbit(lambda x, _: 3.5 * x * (1 - x), 0.01, steps)[1:]
    assert (cell["mean"], cell.standard_deviation) == pytest.approx((x.mean(), x.std()), rel=1e-12)
    assert np.isinf(cell.mean_error) == (steps < 16)


def test_a_name_of_the_users_keeps_its_meaning(tmp_path):
    model = jb.Model(
        lambda x, *, mean_error_N=1.0: mean_error_N + 0 * x,
        start=0.0,
        definitions={"error": "3x", "N": "x"},
    )
    names = ("standard_deviation", "standard_deviation_error")
    own = jb.Observer(lambda x: 0.0, lambda s, x: s, lambda s: dict.fromkeys(names, 7.0))
    options = {"compute": ["statistics", own], "adaptive": False}
    cell = jb.scan(model, {"mean_error_N": [2.0]}, **options).squeeze()
    assert (cell.mean_error, cell.mean_error_N, cell.standard_deviation_N) == (6, 2, 0)
    assert [cell[name] for name in names] == [7, 7]


def test_an_atlas_without_them_is_refined_with_none_for_its_kept_cells():
    atlas = jb.scan(LOGISTIC, {"r": [3.2, 4]}, compute=["regime", "statistics"])
    refined = jb.rescan(atlas.drop_vars("standard_deviation"), only_unresolved=True)
    assert refined.standard_deviation.isnull().all()
    assert refined["mean"].equals(atlas["mean"])
