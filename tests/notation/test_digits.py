"""Rounding never makes a table say something false."""

import itertools

import numpy as np
import pytest

from jaxbif.notation.display.digits import Number, Rounding, as_multiplier


@pytest.mark.parametrize("digits", [1, 3, 5])
def test_thresholds_that_differ_are_printed_in_their_order(digits):
    random = np.random.default_rng(digits)
    for start in (-218.5, -1.0, 0.99999, 1.2345):
        values = start + np.cumsum(10 ** random.uniform(-6, 0, 40))
        numbers = [Number(each, "r") for each in values.tolist()]
        rounding = Rounding(digits, numbers, keeps_zeros=True)
        printed = [float(rounding.spell(each)) for each in numbers]
        assert all(a < b for a, b in itertools.pairwise(printed))
        np.testing.assert_allclose(printed, values, rtol=5 * 10.0**-digits)


def test_only_those_that_need_them_get_more_digits():
    numbers = [Number(x, "r") for x in (1 / 3, 3.5699431, 3.5699457, 2.5, 2.5 + 1e-13)]
    numbers.append(Number(3.5699444, "K"))
    rounding = Rounding(4, numbers)
    assert list(map(rounding.spell, numbers)) == [
        "0.3333",
        "3.56994",
        "3.56995",
        "2.5",
        "2.5",
        "3.57",
    ]


def test_a_multiplier_stays_on_its_side_of_the_circle():
    for angle, excess in itertools.product(np.linspace(0, np.pi, 13), (-3e-4, -4e-9, 4e-7, 2e-2)):
        text = Rounding(2).spell(as_multiplier((1 + excess) * np.exp(1j * angle)))
        assert (abs(complex(text.replace(" ", "").replace("i", "j"))) - 1) * excess > 0
    assert Rounding(3).spell(as_multiplier(1 + 1e-15)) == "1"
