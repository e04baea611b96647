"""Text with two readings is refused, or gets a note. Text with one reading gets neither."""

import math
import re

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
        ("2.5 × 10 − 3*x", "10^-3", "10 - 3"),
        ("2.5 × 103*x", "2.5*10^3", "2.5*103"),
        ("2.10^-3*x", "2*10^a", "2.1^a"),
        (r"\sin{2\pi}x", r"\sin(2\pi)x", r"\sin(2\pi x)"),
        (r"\tan^{2}{P}x", r"\tan^{2}(P)x", r"\tan^{2}(Px)"),
        (r"\exp{-a}/P", r"\exp(-a)/P", r"\exp(-a/P)"),
        (r"\sin{x}^2", r"(\sin(x))^...", r"\sin(x^...)"),
        (r"\ln|x|^2", r"(\ln(|x|))^...", r"\ln(|x|^...)"),
        (r"\ln{|x|}^2", r"(\ln(|x|))^...", r"\ln(|x|^...)"),
        (r"\exp{1 - x}", r"\exp(1 - x)", r"\exp 1 - x"),
        (r"\sin^22x", r"\sin^2(2x)", r"\sin^{22}(x)"),
        ("x^x_{n-1}", "x_{n-1}^{x}", "x^{x_{n-1}}"),
        ("|2|x-1|-1|", "abs(2) x-1 abs(-1)", "abs(2 abs(x-1) -1)"),
        ("|1-a|x|P|", "abs(1-a) x abs(P)", "abs(1-a abs(x) P)"),
        (r"\big|a|x|-1\big|", "abs(a) x abs(-1)", "abs(a abs(x) -1)"),
        (r"x/2\times10^{3}", "…/2*10^{3}", "…/(2*10^{3})"),
        ("x/2·10⁻³", "…/2*10⁻³", "…/(2*10⁻³)"),
        ("x/a\u2062P", "…/a*P", "…/(a*P)"),
        ("a³√x", "…^3*sqrt(x)", r"…*\sqrt[3]{x}"),
    ],
)
def test_refused_with_both_readings(formula, first, second):
    with pytest.raises(InvalidValueError) as caught:
        step(formula)
    assert f"two readings: {first} and {second}." in str(caught.value)


@pytest.mark.parametrize(
    "number",
    [
        *["2.5 e-3", "2.5 E-3", "2.5 e - 3", "2.5e− 3", "2.5*e-3", "2.5e(-3)"],
        *[r"2.5\,\mathrm{e}-3", r"2.5{\text{E}} - 3", "2.5E{-3}"],
    ],
)
def test_an_exponent_apart_from_its_number_is_refused(number):
    with pytest.raises(InvalidValueError, match=r"two readings: 2\.5e-3 and 2\.5\*[eE]"):
        step("x", f"r = {number}")


@pytest.mark.parametrize(
    ("formula", "more", "advice"),
    [
        *[
            (formula, "", "max(u, 0)")
            for formula in ("(1-x)^+ + a", "(1-x)^+x", "x^- P", "x^{+}", "[1-x]_+", "x_{+}", "x⁺")
        ],
        ("x^* - x", "", "x_star"),
        ("x* - a", "", "x_star"),
        ("x^{(2)}", "", "label"),
        ("2.5 e-3*x", "e = 2", "two readings"),
        ("2e1 x", "e1 = 2", "2*e1"),
        ("{ax}^{2}", "", "(ax)"),
        (r"\pi{1 - x}", "", "(1 - x)"),
        (r"\sin x - {a + x}", "", "(a + x)"),
        ("|1 - 2|x||", "", "abs("),
        ("x_n + a - [x_n + a]", "", "floor("),
        (r"\left\{ x + a \right\}", "", "fractional part"),
        ("√1 − x²", "", "√(1 - x)"),
        ("x[[1]]", "", "component"),
        ("x(-1)", "", "a step"),
        ("a x (1 - x)   (2-1)", "", "equation's number"),
        ("if(x < 1)then(a)else(P) + x", "", "two readings"),
        ("math.gamma(x)", "gamma = 2", "Gamma(...)"),
        ("np.e*x", "e = 2", "exp(1)"),
        ("artanh(x)", "r = 2", "arctanh(x)"),
        ("ran(1)", "", '`xi = "uniform"`'),
        (r"{a \over P}", "", r"\frac{a}{b}"),
    ],
)
def test_refused_with_advice(formula, more, advice):
    with pytest.raises(InvalidValueError) as caught:
        step(formula, more)
    assert advice in str(caught.value).splitlines()[0]


@pytest.mark.parametrize(
    ("call", "place", "function"),
    [
        ("round(x)", 0, lambda x: math.copysign(int(abs(x) + 0.5), x)),
        ("round(x)", 1, round),
        ("rem(x, 1)", 0, lambda x: x % -2),
        ("rem(x, 1)", 1, lambda x: math.fmod(x, -2)),
        ("fix(x)", 0, math.trunc),
    ],
)
def test_the_formula_advised_for_another_language_s_function_is_right(call, place, function):
    with pytest.raises(InvalidValueError) as caught:
        step(call)
    advised = re.findall(r"(?:[Ww]rite|or) (\w+\(.*?\))(?: to | for |\.$)", str(caught.value), re.M)
    formula = re.sub(r"\bb\b", "-2", re.sub(r"\ba\b", "x", advised[place]))
    model = parse_model(f"[state]\nx = 1\n[equations]\nx = {formula}")
    for x in (-2.5, -1.5, -0.7, 0.5, 1.5, 2.5, 3.2):
        assert model.step([x])[0] == pytest.approx(function(x))


@pytest.mark.parametrize("index", ["{x}(n)", "x[-1 + n]"])
def test_an_index_is_not_taken_for_a_factor_of_time(index):
    with pytest.raises(InvalidValueError, match=r"x\*\(\.\.\.\)"):
        parse_model(f"time = n\n[state]\nx = 1\n[equations]\nx(n+1) = {index}")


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
        (r"x/a\cdot P", "", X / A * P, r"/\(a\*P\)"),
        (r"\ln(1 + x)^2", "", math.log(1 + X) ** 2, "read as the first"),
        ("|x|a|P|", "", X * A * P, r"abs\(x abs\(a\) P\)"),
        ("x*r", "r = 2.5e^-3", X * 2.5 * math.exp(-3), "Euler"),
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
        ("x*w", "w = 2*e - 1/(e-1)", X * (2 * math.e - 1 / (math.e - 1))),
        ("2 E - 3 x + 2*E-1", "E = 5", 19 - 3 * X),
        ("a|x + 1| - P|x - 1| + |x||-a|", "", A * (X + 1) - P * (1 - X) + X * A),
        (r"\left|2|x - 1| - 1\right|", "", 0.4),
        (r"\sin{x}\cos{a} + \sin{\left(x\right)} P", "", math.sin(X) * (math.cos(A) + P)),
        (r"{\left(1 - x\right)}^{2} + {a x} + \sqrt{P}x", "", 0.09 + (A + P**0.5) * X),
        (r"1/2\cdot x + x/a*P + x^-a + x^+2", "", X / 2 + X / A * P + X**-A + X**2),
        ("max(a, if x < 1 then P else x)", "", P),
    ],
)
def test_read_without_a_note(formula, more, expected):
    assert step(formula, more) == pytest.approx(expected)
