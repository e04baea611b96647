"""The author's choices: the order of the axes, scales, slices, animations and printed sizes."""

import io
import itertools
import re
import weakref

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from PIL import Image

import jaxbif as jb
from jaxbif.plot.view import AtlasView
from tests.plot.drawing import cells_of, key_of, legend_of, made, pixels_of

AXES = {"a": np.arange(12.0), "b": np.arange(9.0), "m": [0.1, 0.2, 0.3]}
A, B, M = np.indices((12, 9, 3))
CUBE = xr.merge(
    [
        made((A - 3.0) * (M + 1) / 10, "mle", **AXES),
        made(1 + A + M, "period", **AXES),
        made(np.where(B < 4 * M, 4, 2), **AXES),
        made(1.0 * (A + B + M), "height", **AXES),
    ]
)
PLANE = CUBE.isel(m=0)


def panel(atlas, name, **options):
    return jb.plot.panel(atlas, name, ax=Figure().add_subplot(), **options)


def test_against_swaps_the_axes_of_a_grid():
    ax = panel(PLANE, "mle", against=("b", "a"))
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("$b$", (-0.5, 8.5), (-0.5, 11.5))
    np.testing.assert_array_equal(ax.collections[0].get_array(), PLANE.mle)


def test_a_given_figure_gets_the_same_pixels():
    own, new = (jb.plot.atlas(PLANE, "period", figure=x)[0] for x in (Figure((1, 1)), None))
    np.testing.assert_array_equal(pixels_of(own.figure), pixels_of(new.figure))
    with pytest.raises(jb.JaxbifError, match="must be empty"):
        jb.plot.atlas(PLANE, figure=own.figure)


def test_the_scale_is_matplotlibs():
    ax = panel(PLANE, "height", cmap="magma", vmin=4, vmax=10)
    expected = matplotlib.colormaps["magma"]((PLANE.height.values - 4) / 6)
    assert cells_of(ax).tolist() == [[to_hex(x).upper() for x in row] for row in expected]
    assert ax.collections[0].colorbar.extend == "both"
    assert panel(PLANE.isel(b=0), "height", vmin=4, vmax=10).get_ylim() == (4, 10)


@pytest.mark.parametrize(
    ("shift", "limits"),
    [
        (0, {}),
        (5, {}),
        (-5, {}),
        (0, {"vmin": 0}),
        (0, {"vmax": 0}),
        (0, {"vmin": -9, "vmax": 0.01}),
    ],
)
def test_an_exponents_bar_shows_zero_in_white(shift, limits):
    mesh = panel(PLANE + shift, "mle", **limits).collections[0]
    assert "0" in [each.get_text() for each in mesh.colorbar.ax.get_yticklabels()]
    assert min(mesh.to_rgba(0.0)) > 0.95
    assert {name: getattr(mesh.norm, name) for name in limits} == limits


def test_gray_gives_only_greys_and_keeps_them_apart():
    for name in ("period", "regime", "height"):
        atlas = CUBE.isel(m=1).assign(height=PLANE.height.where(PLANE.a > 0))
        colours = cells_of(panel(atlas, name, cmap="gray"))
        assert not np.ptp(to_rgba_array(colours.ravel())[:, :3], axis=1).any()
        assert len(np.unique(colours)) == len(np.unique(atlas[name]))


@pytest.mark.parametrize(
    ("atlas", "name", "options", "message"),
    [
        (PLANE, "regime", {"vmin": 0}, "vmin has no effect on regime"),
        (PLANE, "mle", {"periods": [1]}, "periods has no effect on mle"),
        (PLANE.isel(b=0), "mle", {"cmap": "gray"}, "not to a line"),
        (PLANE, "mle", {"cmap": "virdis"}, "Did you mean 'viridis'"),
        (PLANE, "period", {"cmap": "Set2"}, "8 colours, too few for the 12"),
        (PLANE, "mle", {"vmin": 1, "vmax": 1}, "less than vmax"),
        (PLANE, "mle", {"vmax": np.nan}, "finite number"),
        (PLANE, "height", {"vmin": 99}, "Give vmax too"),
        (PLANE, "period", {"periods": [0, 1.5]}, "whole numbers"),
        (PLANE, "period", {"periods": range(1, 30)}, "At most 24"),
        (PLANE, "mle", {"against": ("b", "b")}, "each axis of the picture once"),
        (PLANE, "mle", {"state": "x"}, "dimension of mle"),
        (PLANE, "mle", {"curves": "all"}, "bifurcation_curves"),
        (CUBE, "mle", {"slices": "n"}, "axis"),
        (CUBE, "mle", {"slices": {"m": [0.1, 0.11]}}, "different values"),
        (CUBE, "mle", {"slices": {"m": [7]}}, "runs from 0.1 to 0.3"),
        (CUBE, "mle", {"slices": "m", "curves": [None]}, "needs 3 results"),
        (CUBE.isel(a=0, b=0), "mle", {"slices": "m"}, "need another axis"),
    ],
)
def test_what_cannot_apply_is_refused(atlas, name, options, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.plot.atlas(atlas, name, figure=Figure(), **options)


@pytest.mark.parametrize("dim", ["periods", "cmap", "vmin", "vmax", "curves"])
def test_a_dimension_keeps_the_name_of_an_option(dim):
    atlas = CUBE[["height"]].rename(m=dim).assign_coords({dim: [0, 1, 2]})
    atlas.attrs = {"axes": '["a", "b"]', "observers": '["height"]'}
    for at in (0, 2):
        shown = panel(atlas, "height", **{dim: at}).collections[0].get_array()
        np.testing.assert_array_equal(shown.T, CUBE.height[..., at])


def test_slices_share_their_scale_and_legend():
    axes = jb.plot.atlas(CUBE, ["height", "period"], slices={"m": [0.3, 0.1]}, figure=Figure())
    assert [ax.get_title() for ax in axes] == ["$m$ = 0.3", "$m$ = 0.1"] * 2
    assert {ax.collections[0].get_clim() for ax in axes[:2]} == {(0, 21)}
    assert sum(ax.collections[0].colorbar is not None for ax in axes) == 1
    [strip] = [ax for ax in axes[0].figure.axes if ax.get_legend()]
    key = key_of(strip)
    for ax, at in zip(axes[2:], (2, 0), strict=True):
        assert list(cells_of(ax)[:, 0]) == [
            key[f"period {k}"] for k in CUBE.period.values[:, 0, at]
        ]
    lines = jb.plot.atlas(CUBE, "mle", slices="m", window={"b": 0}, figure=Figure())
    [(low, high)] = {ax.get_ylim() for ax in lines}
    assert low < CUBE.mle.min() < CUBE.mle.max() < high


def test_an_animation_has_one_legend_and_holds_one_slice_at_a_time(tmp_path, monkeypatch):
    held, most, read = [], [], AtlasView.read

    def noted(*given, **inner):
        held.append(weakref.ref(values := read(*given, **inner)))
        most.append(sum(each() is not None for each in held))
        return values

    monkeypatch.setattr(AtlasView, "read", noted)
    with jb.plot.printed(127):
        film = jb.plot.animation(CUBE, "regime", slices="m", figure=(figure := Figure()))
    assert legend_of(figure.axes[0]) == ["periodic", "chaotic"], "the first frame has no chaos"
    film.save(tmp_path / "a.gif", writer="pillow", dpi=40)
    assert max(most) == 1
    assert (figure.get_suptitle(), figure.get_figwidth()) == ("$m$ = 0.3", 5)
    with Image.open(tmp_path / "a.gif") as gif:
        areas = []
        for frame in range(gif.n_frames):
            gif.seek(frame)
            areas.append(
                (np.abs(np.array(gif.convert("RGB"), int) - (213, 94, 0)) < 9).all(2).sum()
            )
    assert np.divide(areas, areas[-1]) == pytest.approx([0, 0.5, 1], abs=0.03)


@pytest.mark.parametrize(
    ("width", "millimetres", "draw"),
    [
        ("single", 86, lambda: jb.plot.panel(PLANE, "period")),
        ("single", 86, lambda: jb.plot.atlas(CUBE, ["period", "mle"], slices="m")[0]),
        ("single", 86, lambda: jb.plot.multipliers([3.2, -1.9, 0.1])),
        ("double", 178, lambda: jb.plot.atlas(PLANE)[0]),
        (120, 120, lambda: jb.plot.atlas(PLANE.isel(b=0), ["period", "mle"])[0]),
    ],
)
def test_a_printed_figure_has_its_width_and_nothing_collides(width, millimetres, draw):
    with jb.plot.printed(width):
        figure, file = draw().figure, io.BytesIO()
        figure.savefig(file, format="pdf", dpi=30)
        pixels_of(figure)
    points = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", file.getvalue())[1])
    assert points / 72 * 25.4 == pytest.approx(millimetres)
    assert b"/Type3" not in file.getvalue()
    texts = [x for x in figure.findobj(Text) if x.get_text() and x.get_visible()]
    assert all(7 <= each.get_fontsize() <= 9 for each in texts)
    assert matplotlib.rcParams["font.size"] == 10

    shown = [ax for ax in figure.axes if ax.axison]
    parts = [*figure.findobj(Legend), *(ax.title for ax in figure.axes if ax.get_title())]
    boxes = [each.get_window_extent() for each in parts] + [ax.bbox for ax in shown]
    axes = [x for ax in shown for each in (ax, *ax.child_axes) for x in (each.xaxis, each.yaxis)]
    boxes += [box for axis in axes if (box := axis.get_tightbbox()) is not None]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    # The numbers of a panel's two axes come near each other at its corner.
    assert not any(x.padded(-2).overlaps(y.padded(-2)) for x, y in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("width", ["triple", 3.4, None, np.nan])
def test_a_width_that_is_none_is_refused(width):
    with pytest.raises(jb.JaxbifError, match="millimetres"), jb.plot.printed(width):
        pass
