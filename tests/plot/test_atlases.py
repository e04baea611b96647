import numpy as np
import pytest

import jaxbif as jb
from jaxbif.plot import style, view
from tests.helpers import window
from tests.plot.drawing import colour_at, legend_of, made


def test_the_default_figure():
    axes = jb.plot.atlas(jb.scan(jb.models.henon, window("henon", 30, 21)))
    assert [each.get_title() for each in axes] == [
        *("Stability: plus", "Stability: minus", "Largest Lyapunov exponent", "Regime", "Period")
    ]
    assert {(each.get_xlabel(), each.get_ylabel()) for each in axes} == {("$a$", "$b$")}
    assert legend_of(axes[3])[:2] == ["fixed point", "periodic"]
    assert colour_at(axes[3], 0.1, 0) == style.REGIME["fixed_point"]


def test_uneven_and_unordered_axes_put_each_cell_in_its_place():
    atlas = made(np.array([[4, 2], [1, 1], [3, 6]], np.int8), a=[10.0, 0, 1], b=[5.0, -5])
    ax = jb.plot.panel(atlas)
    for point, label in [
        ((0.3, 4), "fixed_point"),
        ((5, 1), "quasiperiodic"),
        ((5, -1), "diverged"),
        ((6, 1), "chaotic"),
    ]:
        assert colour_at(ax, *point) == style.REGIME[label]
    assert (
        jb.plot.panel(
            made(np.ones((9, 2), np.int8), a=np.geomspace(1, 1e4, 9), b=[0, 1])
        ).get_xscale()
        == "log"
    )


def test_the_exponents_scale_is_centred_on_zero():
    atlas = made(np.array([[-np.inf, -3], [0, 0.1], [np.nan, -1]]), "mle", a=[0, 1, 2], b=[0, 1])
    ax = jb.plot.panel(atlas, "mle")
    assert ax.collections[0].norm(0) == 0.5
    assert colour_at(ax, 2, 0) == style.NO_VALUE
    assert colour_at(ax, 0, 0) == colour_at(ax, 0, 1), "−inf is the deepest blue, not a gap"


def test_a_huge_store_is_sampled_in_bands_and_can_be_cropped(tmp_path, monkeypatch):
    monkeypatch.setattr(view, "MOST_CELLS", 200)
    stripes = np.where(np.indices((3000, 2000)).sum(axis=0) % 2, 1, 4).astype(np.int8)
    atlas = made(stripes, a=np.linspace(1, 0, 3000), b=np.linspace(0, 1, 2000))
    atlas.assign_attrs(jaxbif_format=1).to_zarr(tmp_path / "a.zarr", consolidated=False)
    stored = jb.open_atlas(tmp_path / "a.zarr")
    ax = jb.plot.panel(stored)
    assert ax.collections[0].get_array().shape == (200, 200)
    assert legend_of(ax) == ["fixed point", "chaotic"], "no mean of the two labels"
    assert not stored.regime.variable._in_memory
    cropped = view.AtlasView(stored, {"a": (0.5, 0.51), "b": (0, 0.01)})
    expected = atlas.regime.sortby("a").sel(a=slice(0.5, 0.51), b=slice(0, 0.01))
    np.testing.assert_array_equal(cropped.read("regime"), expected)


def test_more_or_fewer_axes():
    atlas = made(np.ones((2, 3, 4), np.int8), a=[0, 1], b=[0, 1, 2], c=[0, 1, 2, 3])
    with pytest.raises(jb.JaxbifError, match="Fix the others"):
        jb.plot.atlas(atlas)
    assert jb.plot.atlas(atlas, window={"b": 1.1})[0].get_ylabel() == "$c$"
    assert jb.plot.atlas(atlas.isel(a=[0], b=0))[0].get_xlabel() == "$c$"
    assert legend_of(jb.plot.atlas(atlas.isel(a=[0], b=[0], c=[0]))[0]) == ["fixed point"]
    with pytest.raises(jb.JaxbifError, match="runs from 0 to 2"):
        jb.plot.atlas(atlas, window={"b": (5, 6)})
    with pytest.raises(jb.JaxbifError, match="Did you mean 'regime'"):
        jb.plot.atlas(atlas.isel(a=0), "regimes")


def test_names_stay_text():
    atlas = made(np.ones((2, 2), np.int8), **{r"$\oops{$": [0, 1], "b": [0, 1]})
    (ax,) = jb.plot.atlas(atlas.assign_attrs(model="$^$"))
    assert colour_at(ax, 0, 0) == style.REGIME["fixed_point"]


def test_tongues_are_labelled_where_they_lie():
    omega = np.linspace(0, 1, 101)
    turns = np.where(np.abs(omega - 1 / 3) < 0.05, 1 / 3, omega * np.pi / 3.2)[:, None] * np.ones(
        20
    )
    ax = jb.plot.tongues(made(turns, "rotation_number", omega=omega, K=np.linspace(0, 1, 20)))
    places = {each.get_text(): each.get_position()[0] for each in ax.texts}
    assert places.keys() == {"0/1", "1/3"}
    assert places["1/3"] == pytest.approx(1 / 3, abs=0.05)


def test_orbit_diagram_with_its_bifurcations():
    diagram = jb.orbit_diagram(jb.models.logistic, "r", np.linspace(2.5, 3.4, 10), samples=4)
    top, bottom = jb.plot.orbit_diagram(
        diagram, jb.bifurcations(jb.models.logistic, "r", (2.5, 3.4))
    )
    assert top.lines[0].get_xydata()[0] == pytest.approx([2.5, 0.6])
    assert bottom.lines[0].get_xydata()[0] == pytest.approx([2.5, np.log(0.5)])
    assert [(each.get_text(), each.xy[0]) for each in top.texts] == [("flip", pytest.approx(3))]
    assert jb.plot.phase_portrait(diagram.isel(r=[0])).get_ylabel() == "next $x$"


def test_portraits_and_time_series():
    orbit = jb.orbit(jb.models.henon, steps=20)
    ax = jb.plot.phase_portrait(orbit, ["prey", "predator"], states=(1, 0))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), orbit.value[:, ::-1])
    assert ax.get_xlabel() == r"$\mathit{predator}$"
    np.testing.assert_array_equal(
        jb.plot.time_series(orbit)[1].lines[0].get_ydata(), orbit.value[:, 1]
    )
    with pytest.raises(jb.JaxbifError, match="names"):
        jb.plot.time_series(orbit, ["x"])
