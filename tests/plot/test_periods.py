import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure

import jaxbif as jb
from jaxbif.dynamics.labels import Regime
from tests.plot.drawing import cells_of, key_of, made, pixels_of


def drawn(atlas, **options):
    return jb.plot.panel(atlas, "period", ax=Figure().add_subplot(), **options)


def stripes(periods):
    return made(np.c_[periods, periods], "period", a=np.arange(len(periods)), b=[0, 1])


def test_the_largest_periods_have_their_own_colours_and_the_rest_share_one():
    periods = np.repeat(np.arange(1, 41), np.arange(1, 41))
    ax = drawn(stripes(periods))
    key = key_of(ax)
    assert list(key) == [*(f"period {k}" for k in range(27, 41)), "other periods"]
    assert len(set(key.values())) == len(key)
    assert list(cells_of(ax)[:, 0]) == [
        key.get(f"period {k}", key["other periods"]) for k in periods
    ]


@pytest.mark.parametrize(
    "options", [{}, {"periods": [9, 11, 40]}, {"periods": range(9, 13), "cmap": "gray"}]
)
def test_a_period_keeps_its_colour_in_another_window(options):
    atlas = stripes([1, 2, 9, 11, 12, 40])
    whole, part = (key_of(drawn(atlas, window={"a": x}, **options)) for x in [(0, 5), (3, 5)])
    assert part.items() < whole.items()


def test_cells_without_a_period_show_their_regime():
    regimes = np.array(
        [
            Regime[x]
            for x in (
                "CHAOTIC",
                "QUASIPERIODIC",
                "DIVERGED",
                "INFEASIBLE",
                "UNRESOLVED",
                "PENDING",
                "UNSTABLE_ORBIT",
            )
        ]
    )
    atlas = stripes([0] * 7).merge(made(np.c_[regimes, regimes], a=np.arange(7), b=[0, 1]))
    ax = drawn(atlas)
    names = {colour: label for label, colour in key_of(ax).items()}
    assert [names[each] for each in cells_of(ax)[:, 0]] == [
        *("chaotic", "quasiperiodic", "diverged or infeasible", "diverged or infeasible"),
        *("unresolved", "pending", "no period"),
    ]
    assert list(key_of(drawn(atlas[["period"]]))) == ["no period"]


@pytest.mark.parametrize(("inches", "least"), [(6, 5), (1.6, 1)])
def test_each_large_region_is_labelled_inside_itself(inches, least, monkeypatch):
    a, b = np.geomspace(1, 100, 200), np.linspace(0, 1, 160)
    x, y = np.meshgrid(np.linspace(0, 1, 200), b, indexing="ij")
    periods = np.ones(x.shape, int)
    # A ring, whose middle is another region of period 1; two discs of one period; and a hair.
    for period, across, up, radius in [
        (3, 0.3, 0.5, 0.25),
        (1, 0.3, 0.5, 0.12),
        (12, 0.8, 0.2, 0.08),
        (12, 0.8, 0.8, 0.08),
    ]:
        periods[np.hypot(x - across, y - up) < radius] = period
    periods[190, 60:100] = 7
    ax = drawn(made(periods, "period", a=a, b=b))
    assert sorted(each.get_text() for each in ax.texts) == ["1", "1", "12", "12", "3"]

    # The figure may be resized afterwards, so what counts is what reaches the page.
    written, draw_text = [], RendererAgg.draw_text

    def note(*given, mtext=None, **more):
        written.extend([mtext] * (mtext in ax.texts))
        draw_text(*given, mtext=mtext, **more)

    monkeypatch.setattr(RendererAgg, "draw_text", note)
    ax.figure.set_size_inches(inches, inches)
    pixels_of(ax.figure)
    assert len(written) >= least
    for label in written:
        (left, bottom), (right, top) = ax.transData.inverted().transform(label.get_window_extent())
        under = periods[np.ix_((left <= a) & (a <= right), (bottom <= b) & (b <= top))]
        assert set(under.ravel()) == {int(label.get_text())}
    for one, other in itertools.combinations(written, 2):
        assert not one.get_window_extent().overlaps(other.get_window_extent())


def test_along_one_axis_the_wide_stretches_are_labelled():
    r = np.linspace(0, 1, 500)
    ax = drawn(made(np.select([r < 0.6, r < 0.995], [1, 2], 4), "period", r=r))
    places = {each.get_text(): each.get_position()[0] for each in ax.texts}
    assert places == pytest.approx({"1": 0.3, "2": 0.8}, abs=0.01)
