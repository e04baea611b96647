"""The trigonometric functions and their inverses."""

import functools
import math
from fractions import Fraction

import numpy as np

from jaxbif.backends.simd.functions.arithmetic import (
    economised,
    in_double,
    polynomial,
    two_product,
    two_sum,
)
from jaxbif.backends.simd.ir.values import (
    DOUBLE,
    INDEX,
    Value,
    at_least,
    at_most,
    convert,
    copysign,
    floor,
    fma,
    rint,
    select,
    sqrt,
)

# Adding this leaves a rounded whole number in the last bits.
_SHIFTER = 1.5 * 2.0**52
# Up to here, π/2 as a sum of three floats reduces an angle to full precision.
_MODERATE = 2.0**30
# 2/π is cut into digits of this many bits, of which an angle needs so many in a row.
_DIGIT_BITS, _DIGITS_NEEDED = 24, 9
_DIGITS = 1024 // _DIGIT_BITS + _DIGITS_NEEDED
_TAN_EIGHTH = math.sqrt(2) - 1


@functools.cache
def _half_pi() -> Fraction:
    """To more bits than the largest float needs, by Machin's formula."""
    one = 1 << (_DIGITS + 2) * _DIGIT_BITS

    def arccot(n: int) -> int:
        terms = range(int(math.log(one, n * n)) + 1)
        return sum((-1) ** k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in terms)

    return Fraction(8 * arccot(5) - 2 * arccot(239), one)


def _half_pi_parts() -> list[float]:
    parts: list[float] = []
    for _ in range(3):
        parts.append(float(_half_pi() - sum(map(Fraction, parts))))
    return parts


def _reduced(x: Value) -> list[Value]:
    """n + `_SHIFTER`, and r within π/4 of 0, such that x = n·π/2 + r modulo 2π."""
    shifted = fma(x, 2 / math.pi, _SHIFTER)
    rest = x
    for part in _half_pi_parts():
        rest = fma(_SHIFTER - shifted, part, rest)
    is_large = (abs(x) > _MODERATE) & (abs(x) < np.inf)

    def exactly() -> list[Value]:
        pairs = zip(_reduced_exactly(select(is_large, x, 1)), (shifted, rest), strict=True)
        return [select(is_large, *pair) for pair in pairs]

    return x.code.when(is_large, exactly, [shifted, rest])


def _reduced_exactly(x: Value) -> list[Value]:
    """The method of Payne and Hanek (1983): multiply by just those digits of 2/π that matter."""
    code, base = x.code, 1 << _DIGIT_BITS
    scaled = int(base**_DIGITS / _half_pi())
    digits = code.table(np.array([scaled // base**k % base for k in range(_DIGITS)][::-1], float))
    exponent = convert(convert(abs(x).bits >> 52, INDEX), DOUBLE) - 1023
    # The digits before this one add only multiples of four quarter turns.
    first = at_least(floor((exponent - 54) / _DIGIT_BITS), 0)
    scale = (fma(first, -_DIGIT_BITS, _SHIFTER + 1023).bits << 52).view(DOUBLE)

    def add_digit(index: Value, values: list[Value]) -> list[Value]:
        factor, quarters, high, low = values
        factor *= 1 / base
        for term in two_product(factor, code.load(digits, convert(first, INDEX) + index)):
            high, error = two_sum(high, fma(rint(term * 0.25), -4, term))
            quarters += rint(high)
            high, low = two_sum(high - rint(high), low + error)
        return [factor, quarters, high, low]

    zero = x.like(0).broadcast(x.varies)
    _, quarters, high, low = code.repeat(_DIGITS_NEEDED, [x * scale, zero, zero, zero], add_digit)
    head, tail, _ = _half_pi_parts()
    return [quarters + _SHIFTER, fma(high, head, fma(high, tail, low * head))]


def _sine_series(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def _cosine_series(k: int) -> Fraction:
    return Fraction((-1) ** k, math.factorial(2 * k + 4))


def _arctangent_series(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), 2 * k + 3)


def _quadrant(x: Value) -> tuple[Value, Value, Value]:
    """Bits that end in the number of quarter turns, and the sine and cosine of the rest."""
    shifted, rest = x.code.once(("quadrant", x.name), lambda: _reduced(x))
    square, reach = rest * rest, (math.pi / 4) ** 2 + 1e-6
    sine = fma(rest * square, polynomial(square, economised(_sine_series, reach, 6)), rest)
    series = polynomial(square, economised(_cosine_series, reach, 6))
    sine = select(x.equals(0), x, sine)  # −0 keeps its sign.
    return shifted.bits, sine, fma(square, fma(square, series, -0.5), 1)


def _is_odd(quarters: Value) -> Value:
    return (quarters << 63).view("int64") < 0


def _turned(quarters: Value, sine: Value, cosine: Value) -> Value:
    value = select(_is_odd(quarters), cosine, sine)
    return (value.bits ^ ((quarters & 2) << 62)).view(DOUBLE)


@in_double
def sin(x: Value) -> Value:
    return _turned(*_quadrant(x))


@in_double
def cos(x: Value) -> Value:
    quarters, sine, cosine = _quadrant(x)
    return _turned(quarters + 1, sine, cosine)


@in_double
def tan(x: Value) -> Value:
    quarters, sine, cosine = _quadrant(x)
    return select(_is_odd(quarters), -cosine, sine) / select(_is_odd(quarters), sine, cosine)


@in_double
def atan2(y: Value, x: Value) -> Value:
    """From the nearest multiple of π/4, the rest of the angle has a tangent below tan(π/8)."""
    rise, run = abs(y), abs(x)
    infinite = rise.equals(np.inf) & run.equals(np.inf)
    # Halved where their sum could overflow.
    scale = select(at_least(rise, run) > 2.0**1000, x.like(0.5), 1)
    rise, run = (select(infinite, 1, each * scale) for each in (rise, run))
    flat, steep = rise <= run * _TAN_EIGHTH, run < rise * _TAN_EIGHTH
    above = select(flat, rise, select(steep, -run, rise - run))
    below = select(flat, select(rise.equals(0), 1, run), select(steep, rise, rise + run))
    tangent, quarters = above / below, select(flat, 0, select(steep, x.like(1), 0.5))
    square = tangent * tangent
    series = polynomial(square, economised(_arctangent_series, _TAN_EIGHTH**2 + 1e-6, 11))
    rest = fma(tangent * square, series, tangent)
    leftward = x.view("int64") < 0
    quarters, rest = select(leftward, 2 - quarters, quarters), select(leftward, -rest, rest)
    head, tail, _ = _half_pi_parts()
    return copysign(fma(quarters, head, fma(quarters, tail, rest)), y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def _other_leg(x: Value) -> Value:
    return sqrt(fma(-x, x, 1))


@in_double
def asin(x: Value) -> Value:
    return atan2(x, _other_leg(x))


@in_double
def acos(x: Value) -> Value:
    return atan2(_other_leg(x), at_most(x, 1))
