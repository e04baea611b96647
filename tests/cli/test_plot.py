import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxbif as jb
from jaxbif.cli import arguments


@jb.model(start=0.3)
def in_python(x, *, a=2.0, b=1.0, c=0.0):
    """The logistic map with r = ab + c: the origin bifurcates at r = 1, the other also at 3."""
    return (a * b + c) * x * (1 - x)


@jb.model(start=0.3)
def another(x, *, a=2.0, b=1.0, c=0.0):
    return (a * b - c) * x * (1 - x)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    axes = {"a": np.linspace(2.2, 3.4, 13), "b": np.linspace(0.9, 1.1, 9), "c": [0.0, 0.2]}
    atlas = jb.scan(in_python, axes, compute="stability")
    atlas["period"] = (1 + (atlas.a * atlas.b + atlas.c > 3)).astype(int)
    jb.save_atlas(atlas, path := tmp_path_factory.mktemp("plot") / "cube.nc")
    return path


@pytest.fixture
def drawn(monkeypatch):
    """The axes that a command would save."""
    axes = []
    monkeypatch.setattr(arguments, "save_picture", lambda each, *_: axes.extend(each))
    return axes


def test_the_command_and_a_given_figure_have_the_same_pixels(jaxbif, cube):
    line = f"plot {cube} c=0.2 -v period --against b,a --periods 2-4,9 --cmap gray --dpi 50"
    assert jaxbif(line)[0] == 0
    options = {"against": ("b", "a"), "periods": [2, 3, 4, 9], "cmap": "gray"}
    with jb.open_atlas(cube) as atlas:
        jb.plot.atlas(atlas, "period", window={"c": 0.2}, figure=(figure := Figure()), **options)
    figure.savefig(file := io.BytesIO(), dpi=50)
    with Image.open(file) as expected, Image.open("cube.png") as saved:
        np.testing.assert_array_equal(saved, expected)


def test_each_slice_and_fixed_point_gets_its_own_curves(jaxbif, cube, drawn):
    line = f"plot {cube} a=2.6:3.4 -v stability --slices c --against b,a --curves"
    assert jaxbif(f"{line} --model {__file__}:in_python")[0] == 0
    with_curves = [ax for ax in drawn if ax.lines]
    assert (len(drawn), len(with_curves)) == (4, 2), "the origin does not bifurcate here"
    for ax, c in zip(with_curves, (0, 0.2), strict=True):
        b, a = np.vstack([each.get_xydata() for each in ax.lines]).T
        assert a * b + c == pytest.approx(3)
        assert a.min() > 2.6 - 1e-9
    assert [x.get_text() for x in drawn[0].figure.legends[0].get_texts()] == ["flip"]


def test_a_word_chooses_one_fixed_point(jaxbif, cube, drawn):
    with jb.open_atlas(cube) as atlas:
        last = atlas["equilibrium"].values[-1]
    assert (
        jaxbif(f"plot {cube} c=0 equilibrium={last} -v spectral_radius --vmin 0 --vmax 3/2")[0] == 0
    )
    [ax] = drawn
    assert ax.get_title().endswith(str(last).replace("_", " "))
    assert ax.collections[0].get_clim() == (0, 1.5)


@pytest.mark.parametrize(
    "command",
    ["orbit henon", "analyze henon a=0:1.2 b=0:0.3", "manifolds henon --at 0.63,0.19 y=-0.6:0.6"],
)
def test_other_commands_draw_one_column_too(jaxbif, command):
    assert jaxbif(f"{command} --plot a.png --width single")[0] == 0
    with Image.open("a.png") as column:
        assert column.width == int(86 / 25.4 * 600)
        # Nothing is cut off at the sides.
        assert (np.asarray(column)[:, [0, -1]] == 255).all()


def test_a_film_and_a_column(jaxbif, cube):
    assert jaxbif(f"plot {cube} -v period --slices c=0,0.2 -o a.gif --fps 2 --dpi 30")[0] == 0
    assert jaxbif(f"plot {cube} c=0 -v period --width single --dpi 127")[0] == 0
    with Image.open("a.gif") as film, Image.open("cube.png") as column:
        assert (film.n_frames, film.info["duration"], column.width) == (2, 500, 86 * 5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("c=0 --curves", "--model FILE.py:NAME"),
        (f"c=0 b=1 --curves --model {__file__}:in_python", "grid of two parameters"),
        (f"c=0 --curves --model {__file__}:another", "its rule differs"),
        ("c=0 --model a.py:f", "--model is for --curves"),
        ("c=0 equilibrium=none", "equilibrium"),
        ("c=0 --periods 4-2", "as in 1,2,9-12"),
        ("c=0 -v period --vmin 0", "no effect on period"),
        ("c=0 -o a.gif", "--slices"),
        ("c=0 --fps 3", "--fps is for an animation"),
        ("c=0 --width wide", "'single', 'double'"),
        ("c=0 --slices c=0.2", "Keep one"),
    ],
)
def test_bad_input_is_refused(jaxbif, cube, words, message):
    code, _, error = jaxbif(f"plot {cube} {words}")
    assert code == 2
    assert message in error
