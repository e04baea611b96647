"""Text with two readings is refused, or gets a note. Text with one reading gets neither."""

import math

import pytest

from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.notation import parse_model

pytestmark = pytest.mark.usefixtures("x64")

X, A, P = 0.7, 0.3, 2.0


def step(formula, more=""):
    text = f"[state]\nx = {X}\n[parameters]\na = {A}\nP = {P}\n{more}\n[equations]\nx = {formula}"
    return float(parse_model(text).step([X])[0])


@pytest.mark.parametrize(
    ("formula", "first", "second"),
    [
        ("2·5*x", "2.5", "2*5"),
        ("0⋅35*x", "0.35", "0*35"),
        ("0 · 35*x", "0.35", "0*35"),
        ("x^1∙5", "1.5", "1*5"),
        ("2·5e-3*x", "2.5e-3", "2*5e-3"),
        ("1·2×10^-3*x", "1.2", "1*2"),
        ("2.5×10−3*x", "10^-3", "10 - 3"),
        ("x + 4 * 10-12", "10^-12", "10 - 12"),
        ("10−3", "10^-3", "10 - 3"),
        ("x*e^-a*P", "(e^-a)*P", "e^(-a*P)"),
        ("1 - E**−x/(1 + P) + 1", "(E^−x)/(1 + P)", "E^(−x/(1 + P))"),
        ("sin(e^-2*x)", "(e^-2)*x", "e^(-2*x)"),
    ],
)
def test_refused_with_both_readings(formula, first, second):
    with pytest.raises(InvalidValueError) as caught:
        step(formula)
    assert f"two readings: {first} and {second}." in str(caught.value)


@pytest.mark.parametrize("more", ["r = 2·5", "[box]\nx = [0, 2·5]", "[equilibria]\np = 0·5"])
def test_a_raised_point_is_refused_in_every_section(more):
    with pytest.raises(InvalidValueError, match="two readings"):
        step("x", more)


@pytest.mark.parametrize(
    ("formula", "more", "expected", "note"),
    [
        ("x + π - a*x", "", X + math.pi - A * X, "3.14159"),
        ("(1 - pi)*x", "", (1 - math.pi) * X, "3.14159"),
        ("x + b", "[definitions]\nb = π*P", X + math.pi * P, "3.14159"),
        ("π*x*(1 + cos(a))", "", math.pi * X * (1 + math.cos(A)), "3.14159"),
        ("2 · 5*x", "", 10 * X, "as the product"),
        ("x*e^a*(1 - x)", "", X * math.exp(A) * (1 - X), r"e\^\(a\*\(1 - x\)\)"),
        ("(1 + x)^-a*P", "", (1 + X) ** -A * P, r"\^\(-a\*P\)"),
        ("x^1/2", "", X / 2, r"x\^\(1/2\)"),
        ("x^2/3", "", X**2 / 3, r"x\^\(2/3\)"),
    ],
)
def test_read_with_a_note(formula, more, expected, note):
    with pytest.warns(JaxbifWarning, match=note):
        assert step(formula, more) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "more", "expected"),
    [
        ("2·10^-3*x + 1.5·2·x + 2·x", "", 5.002 * X),
        ("10-3*x + x*10-3 + 2*10 - 3", "", 24 + 7 * X),
        ("P*e^-x + e^(-a)*P", "", P * math.exp(-X) + P * math.exp(-A)),
        ("x^-1*P - x^3/3 + x^a*P", "", P / X - X**3 / 3 + X**A * P),
        ("x + a - sin(2*π*x)/(2*π)", "", X + A - math.sin(math.tau * X) / math.tau),
        ("2/pi*atan(x) + 1/sqrt(pi)", "", 2 / math.pi * math.atan(X) + math.pi**-0.5),
        ("x*cos(w)", "[definitions]\nw = 2*pi*a", X * math.cos(math.tau * A)),
        ("x + 2*pi*a", "[angles]\nx = 2*pi", X + math.tau * A),
        ("x + π", "π = 5", X + 5),
        ("x*w", "w = 2*pi", X * math.tau),
    ],
)
def test_read_without_a_note(formula, more, expected):
    assert step(formula, more) == pytest.approx(expected)
