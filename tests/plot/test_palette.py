"""The distances that docs/figures.md states, measured without the package's own colour code."""

import itertools

import pytest

from jaxbif.plot import style
from jaxbif.plot.periods import period_colours
from tests.plot.vision import distance, grey_distance, lab

PERIODS = period_colours(range(1, 25))
PLAIN = style.NO_PERIOD


def pairs(last):
    return list(itertools.combinations([PERIODS[k] for k in range(1, last + 1)], 2))


@pytest.mark.parametrize(
    ("colours", "normal", "any_sight", "grey"),
    [
        ([(PERIODS[k], PERIODS[m]) for k in PERIODS for m in (k + 1, 2 * k) if m < 25], 35, 22, 15),
        (
            [(x, PLAIN[k]) for x in PERIODS.values() for k in ("chaotic", "quasiperiodic")],
            29,
            20,
            11,
        ),
        (pairs(12), 31, 14, 0),
        (pairs(24), 17, 8, 0),
        ([(x, PLAIN["escaped"]) for x in PERIODS.values()], 22, 14, 0),
        ([(PERIODS[k], PLAIN["escaped"]) for k in (1, 2, 4)], 22, 14, 10),
        ([(x, style.OTHER_PERIODS) for x in PERIODS.values()], 22, 12, 0),
        (list(itertools.combinations([*PLAIN.values(), style.OTHER_PERIODS], 2)), 20, 12, 12),
        (list(itertools.combinations(style.KIND_COLOURS.values(), 2)), 35, 25, 17),
        ([(PERIODS[1], x) for x in style.KIND_COLOURS.values()], 35, 15, 0),
    ],
)
def test_colours_that_meet_differ_for_every_sight(colours, normal, any_sight, grey):
    assert min(distance(*each, ["normal"]) for each in colours) >= normal
    assert min(distance(*each) for each in colours) >= any_sight
    assert min(grey_distance(*each) for each in colours) >= grey


def test_a_curve_or_its_rim_stands_out_from_every_lightness():
    for colour, level in itertools.product(style.KIND_COLOURS.values(), range(0, 21)):
        ground = str(level / 20)
        assert max(grey_distance(x, ground) for x in (colour, style.rim_colour(colour))) >= 28


def test_lightness_is_that_of_cielab():
    # The published values for the primaries of sRGB.
    assert lab(["#FF0000", "#0000FF"]).ravel() == pytest.approx(
        [53.24, 80.09, 67.20, 32.30, 79.19, -107.86], abs=0.05
    )
    for colour in ("#010101", *style.PERIODS):
        assert style.lightness(colour) == pytest.approx(lab([colour])[0, 0], abs=0.01)


@pytest.mark.parametrize("first", [1, 3, 5, 7])
def test_long_periods_of_a_cascade_differ_in_grey_from_their_halves(first):
    colours = list(period_colours(first * 2**k for k in range(8)).values())
    assert len(set(colours)) == 8
    assert min(itertools.starmap(grey_distance, itertools.pairwise(colours))) >= 12
