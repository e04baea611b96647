"""Rounding numbers for people, with more digits wherever fewer would say something false."""

import cmath
import collections
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

# With this many significant digits, every float64 is told from every other.
MOST_DIGITS = 17
# Computed values that differ by less than this share of their size are one value.
_SAME = 1e-9
# A modulus this near 1 is on the unit circle, to within rounding.
ON_CIRCLE = 1e-10
# Below this, a number keeps its whole part, since 2.2e+02 is no shorter than 218.
_LARGEST_PLAIN = 1e6


class Number(NamedTuple):
    """A number, and what rounding must leave true of it.

    Attributes:
        series: The name of a set of numbers, such as the thresholds of one parameter. Those that
            differ are printed differently.
        verdict: A reading of the number, such as `side_of_circle`, which rounding must not change.
        least_digits: It gets so many digits even if fewer were asked for.
        most_digits: It is known to no more digits than these.
    """

    value: float | complex
    series: str | None = None
    verdict: Callable[[complex], object] | None = None
    least_digits: int = 1
    most_digits: int = MOST_DIGITS


def side_of_circle(value: complex) -> int:
    """Return −1 inside the unit circle, 0 on it and 1 outside."""
    excess = abs(value) - 1
    return (excess > ON_CIRCLE) - (excess < -ON_CIRCLE)


def as_multiplier(value: complex, neutral: float = ON_CIRCLE) -> Number:
    """Return a multiplier that keeps its side of the circle, unless within `neutral` of it."""
    value = complex(value) if isinstance(value, complex) else float(value)
    return Number(value, verdict=side_of_circle if abs(abs(value) - 1) > neutral else None)


class Rounding:
    """Spells numbers with `digits` significant digits, or with as many more as they need.

    `numbers` are all those that a reader will see together. With `keeps_zeros`, 2.99999 is spelled
    3.000, and only a number that is 3 is spelled 3.
    """

    def __init__(
        self, digits: int, numbers: Iterable[Number] = (), *, keeps_zeros: bool = False
    ) -> None:
        self._digits, self._keeps_zeros = digits, keeps_zeros
        by_series = collections.defaultdict(set)
        for each in numbers:
            if each.series is not None and cmath.isfinite(each.value):
                by_series[each.series].add(each.value.real)
        self._needed = {
            (series, value): count
            for series, values in by_series.items()
            for value, count in _digits_apart(values, digits).items()
        }

    def spell(self, number: Number, plus: str = "+") -> str:
        """Return text such as "2.5e-07" or "0.5 - 2i". `plus` is "±" for a conjugate pair."""
        value, digits = number.value, self._digits_for(number)
        real = self._spell_real(value.real, digits)
        if not value.imag:
            return real
        sign = plus if value.imag > 0 else "-"
        return f"{real} {sign} {self._spell_real(abs(value.imag), digits)}i"

    def _digits_for(self, number: Number) -> int:
        value, verdict = number.value, number.verdict
        digits = max(
            min(self._digits, number.most_digits),
            number.least_digits,
            self._needed.get((number.series or "", value.real), 1),
        )
        while verdict and digits < MOST_DIGITS and cmath.isfinite(value):
            shown = complex(_rounded(value.real, digits), _rounded(value.imag, digits))
            if verdict(shown) == verdict(value):
                break
            digits += 1
        return digits

    def _spell_real(self, value: float, digits: int) -> str:
        digits = _with_whole_part(value, digits)
        if not self._keeps_zeros or _are_same(value, _rounded(value, digits)):
            return f"{value + 0:.{digits}g}"
        return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def _with_whole_part(value: float, digits: int) -> int:
    return max(digits, len(f"{abs(value):.0f}")) if abs(value) < _LARGEST_PLAIN else digits


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{_with_whole_part(value, digits)}g}")


def _are_same(one: float, other: float) -> bool:
    return cmath.isclose(one, other, rel_tol=_SAME)


def _digits_apart(values: Iterable[float], least: int) -> dict[float, int]:
    """Return for each value the digits with which all that differ are printed in their order."""
    groups: list[list[float]] = []
    for value in sorted(values):
        if not groups or not _are_same(value, groups[-1][-1]):
            groups.append([])
        groups[-1].append(value)
    digits = [least] * len(groups)

    def clash(below: int, above: int) -> bool:
        lower, upper = groups[below][-1], groups[above][0]
        return _rounded(lower, digits[below]) >= _rounded(upper, digits[above])

    # More digits for one pair can make a neighbouring pair alike.
    while pairs := [each for each in itertools.pairwise(range(len(groups))) if clash(*each)]:
        for below, above in pairs:
            more = min(digits[below], digits[above]) + 1
            digits[below], digits[above] = max(digits[below], more), max(digits[above], more)
    return {value: count for group, count in zip(groups, digits, strict=True) for value in group}
