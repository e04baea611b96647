"""Formulas as papers print them and as other languages spell them, against plain Python."""

import math
from math import cos, exp, log, pi, sin, sqrt

import jax
import pytest

from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.notation import as_plain_text, parse_model

pytestmark = pytest.mark.usefixtures("x64")

x, y, r, a, K, alpha, mu_l, c_el, b1 = 0.3, 0.8, 2.5, 1.5, 7.0, 0.5, 0.2, 0.04, 1.1
HEAD = r"""[state]
x = 0.3
y = 0.8
[parameters]
r = 2.5
a = 1.5
K = 7
\alpha = 0.5
\mu_l = 0.2
c_{el} = 0.04
b_1 = 1.1
"""


def model_of(formula, more=""):
    return parse_model(f"{HEAD}{more}\n[equations]\ny_{{n+1}} = y_n\nx_{{n+1}} = {formula}")


def step(model):
    return float(jax.jit(model.step)(model.start)[0])


PRODUCTS = [
    ("r x (1 - x)", r * x * (1 - x)),
    ("2x + 3(1-x)(1-y)", 2 * x + 3 * (1 - x) * (1 - y)),
    ("rx(1-x) - axy", r * x * (1 - x) - a * x * y),
    ("rx_n(1-x_n) - ax_ny_n", r * x * (1 - x) - a * x * y),
    ("rxₙ(1 − xₙ) + b₁xₙyₙ²", r * x * (1 - x) + b1 * x * y**2),
    ("rx(n)(1 - x(n))", r * x * (1 - x)),
    ("1 - a(x_n)^2", 1 - a * x**2),
    ("x^2 y + x²y + x^2(1-x) + x^a y", 2 * x**2 * y + x**2 * (1 - x) + x**a * y),
    ("ax_n^2y_n + x^2_n + x^{2}_{n} y", (a + 1) * x**2 * y + x**2),
    ("a x/K + (1/2)x + x/(2K) - a 2^x", a * x / K + x / 2 + x / (2 * K) - a * 2**x),
    ("xe^{r(1-x)} + 2e^x + 2e-3x", x * exp(r * (1 - x)) + 2 * exp(x) + 0.002 * x),
    ("Ksin(2πx) + x exp(y)", K * sin(2 * pi * x) + x * exp(y)),
    ("[1 - a]x + {1 - a}[y]", (1 - a) * (x + y)),
    ("-2x^2 - -a y", -2 * x**2 + a * y),
]
LATEX = [
    (r"\frac{r x_n}{1 + x_n} y_n", r * x / (1 + x) * y),
    (r"\frac12 x + \dfrac{1}2 + \frac a{K} + \frac1x", x / 2 + 0.5 + a / K + 1 / x),
    (r"x_n \exp\left[r\left(1 - \frac{x_n}{K}\right)\right]", x * exp(r * (1 - x / K))),
    (r"\exp\Big\{-c_{\mathrm{el}} x\Big\} \cdot \mu_{l} \times 2", exp(-c_el * x) * mu_l * 2),
    (r"\mu_lx_n + c_\text{el}\,y_n\; \alpha\! x", mu_l * x + c_el * y * alpha * x),
    (r"\sqrt{x} + \sqrt[3]{-8} y + \sqrt[4]{x} + √y", sqrt(x) - 2 * y + x**0.25 + sqrt(y)),
    (r"K \sin x_n \cos y_n + \ln x", K * sin(x) * cos(y) + log(x)),
    (r"\frac{K}{2\pi}\sin 2\pi x_n", K / (2 * pi) * sin(2 * pi * x)),
    (r"\sin^2 x + \cos^{2}(y) + \cot x", sin(x) ** 2 + cos(y) ** 2 + cos(x) / sin(x)),
    (r"\log_{10} x + \log_2(y) + \operatorname{sgn}(-x)", math.log10(x) + math.log2(y) - 1),
    (r"1 - a\left|x - y\right| + \lfloor r \rfloor \lvert -x \rvert", 1 - a * (y - x) + 2 * x),
    ("1 - a|x - y| + |x||-y| + ||x| - 1|", 1 - a * (y - x) + x * y + 1 - x),
    (r"\max\{0, x\} + \mathrm{e}^{-x} + x^\alpha y", x + exp(-x) + x**alpha * y),
    (r"$\alpha x$,", alpha * x),
    (r"b _{1} x _n ^{2} + \mu _l y ^{2} _{n} + \log _{10} x", b1 * x**2 + mu_l * y**2 + log(x, 10)),
    (r"\sqrt[5]{x - 1} + \sqrt[K]{-y} + \sqrt[a]{y}", y ** (1 / a) - 0.7**0.2 - y ** (1 / K)),
    (r"\alpha x. \label{eq:prey} \\", alpha * x),
    (r'"\frac{\alpha}{K} \bigl(1 - x\bigr) \times \tanh x"', alpha / K * (1 - x) * math.tanh(x)),
    (r'"\\frac{\\alpha}{K}"', alpha / K),
    (r"\begin{cases} a x & x < 1/2 \\ a(1 - x) & x \geq 1/2 \end{cases}", a * x),
    (
        "\\begin{cases}\n x, & \\text{if } y \\le x, \\\\\n y, & \\text{for $y = x$}; \\\\\n"
        " K, & \\text{otherwise}.\n\\end{cases}",
        K,
    ),
    (r"{\begin{cases}r&\mathrm {for} ~~x<{\frac {1}{2}}\\a&\mathrm {for} ~~1\leq x\end{cases}}", r),
    (r"\left\{\begin{array}{ll} x & y < 0 \\ r & \mbox{else} \end{array}\right.", r),
]
WORDS = [
    ("K*x mod 1", K * x % 1),
    ("x + r mod 1", (x + r) % 1),
    ("-x mod 2*pi", -x % (2 * pi)),
    ("x + K (mod 2π)", (x + K) % (2 * pi)),
    (r"x + K \pmod{2\pi}", (x + K) % (2 * pi)),
    (r"x + r, \quad (\mathrm{mod}~1)", (x + r) % 1),
    (r"x + K \bmod r", (x + K) % r),
    ("(x + K) % (2*np.pi) + 2 mod(K, 2)", (x + K) % (2 * pi) + 2),
    ("a if x < 0.5 else r", a),
    ("a if x > 0.5 else r if y < 0.5 else K", K),
    ("if (x > 0.5) then a else r", r),
    ("a if x > 0 and y < 0.5 else r", r),
    ("a if x > 1 and y > 1 or y > x else r", a),
    ("a if not x > 1 and not (x < 0 or y < 0) else r", a),
    ("where((x > 0) & (y < 0) | (y > 0), a, r) + If[x > 0 && y < 0 || x < 0, a, r]", a + r),
    ("a if 0 < x <= y < 1 else r", a),
    ("a if 0 < y < x else r", r),
    ("a if 1 > 2 or x > 0 else r", a),
    ("a*(x > 0) + r(x > 1) + [y > 0]", a + 1),
    ("np.exp(x) + math.sin(y) + jnp.maximum(x, y)", exp(x) + sin(y) + y),
    ("x/gamma(1 + alpha) + Γ(3) + \\Gamma(x)", x / (sqrt(pi) / 2) + 2 + math.gamma(x)),
    ("erf(x) + gamma(-0.5)", math.erf(x) - 2 * sqrt(pi)),
]


@pytest.mark.parametrize(
    ("formula", "expected"), PRODUCTS + LATEX + WORDS, ids=lambda each: str(each)[:30]
)
def test_meaning_and_the_equations_as_understood(formula, expected):
    model = model_of(formula)
    assert step(model) == pytest.approx(expected, rel=1e-12)
    understood = as_plain_text(model)
    assert as_plain_text(parse_model(HEAD + "[map]\n" + "\n".join(understood))) == understood


@pytest.mark.parametrize(
    ("degree", "value", "slope"),
    [(5, -2, 1 / 80), (-1, -1 / 32, -1 / 1024), (4, math.nan, math.nan)],
)
def test_a_negative_number_has_a_root_where_the_degree_is_odd(degree, value, slope):
    model = model_of(r"\sqrt[p]{x}", f"p = {degree}")
    result = jax.value_and_grad(lambda x: model.step([x, y])[0])(-32.0)
    assert list(map(float, result)) == pytest.approx([value, slope], nan_ok=True)


@pytest.mark.parametrize(
    "system",
    [
        r"\begin{cases} x_{n+1} = a y_n \\ y_{n+1} = x_n \end{cases}",
        r"$$ \textstyle\begin{cases}x_{n+1} = a y_n, & \\[2pt] y_{n+1} = x_n. \end{cases} $$",
        r"{\displaystyle {\begin{cases}x_{n+1}=ay_{n}\\y_{n+1}=x_{n}.\end{cases}}}",
        r"\begin{aligned} x_{n+1}= & {} a y_n, \nonumber \\ y_{n+1}= & {} x_n \end{aligned}",
        r"\left\{ {\begin{array}{*{20}l} {x\left( {n + 1} \right) = ay\left( {n} \right)} \hfill \\"
        r" {y\left( {n + 1} \right) = x\left( n \right)} \\ \end{array} } \right.",
    ],
)
def test_a_system_on_one_line(system):
    assert as_plain_text(parse_model(f"{HEAD}[equations]\n{system}")) == ["x' = a*y", "y' = x"]


def test_cases_inside_cases_inside_a_system():
    inner = r"\begin{cases} a & y = 1 \\ r & y < 1 \end{cases}"
    piecewise = rf"\begin{{cases}} K & x = 0 \\ {inner} & x > 0 \end{{cases}}"
    system = rf"\begin{{cases}} x' = {piecewise} \\ y' = x \end{{cases}}"
    assert step(parse_model(f"{HEAD}[equations]\n{system}")) == r


@pytest.mark.parametrize("rest", ["", HEAD])
def test_equations_in_no_section(rest):
    with pytest.raises(InvalidValueError, match=r"line 1.*no section.*\[equations\].*\[state\]"):
        parse_model("x_{n+1} = 1 - a x_n^2 + y_n\ny_{n+1} = r x_n\n" + rest)


def test_where_no_case_holds_there_is_no_value():
    assert math.isnan(step(model_of(r"\begin{cases} x & x < 0 \\ y & x > 1 \end{cases}")))


@pytest.mark.parametrize(
    ("formula", "more", "advice"),
    [
        ("1/2x", "", "/2*x and …/(2*x)"),
        ("r/K(1 - x)", "", "/K*(1 - x) and …/(K*(1 - x))"),
        ("x/(1 + x)(1 + y)", "", "two readings"),
        ("1/ax", "", "/a*x and …/(a*x)"),
        (r"K/2\pi", "", "two readings"),
        ("x^2y", "", "(x^2)y and x^(2y)"),
        ("x^ay", "", "(x^a)y and x^(ay)"),
        ("e^r(1 - x)", "", "(e^r)(1 - x) and e^(r(1 - x))"),
        ("e^-a y", "", "(e^-a) y and e^(-a y)"),
        ("e^-x_n*y", "", "(e^-x_n)*y and e^(-x_n*y)"),
        ("sin x y", "", "sin(x) y and sin(x y)"),
        (r"\sin x/2", "", r"\sin(x)/2 and \sin(x/2)"),
        (r"\sin\frac{\pi}{2}x", "", "two readings"),
        ("√2x", "", "√(2)x and √(2x)"),
        ("log 10 x", "", "two readings"),
        ("sin^-1(x)", "", "asin"),
        ("x2", "", "Unknown name 'x2'"),
        ("xx", "", "Unknown name 'xx'"),
        ("(1 - x)2", "", "For a power"),
        ("1.5 x 10^-3", "", "operator is missing"),
        ("r x (1 - x)   (1)", "", "equation's number"),
        ("r x (1 - x)   (2.1a)", "", "equation's number"),
        ("r*x*(1 - x) % (1)", "", "comment with #"),
        ("r*x*(1 - x) % logistic growth", "", "comment with #"),
        ("f(y)", "[definitions]\nf(u) = r u", "no arguments"),
        ("r*x(1)", "", "component"),
        (r"r x \quad y", "", "quad"),
        (r"2\frac{1}{2}x", "", "mixed number"),
        ("1e - 3", "e = 2", "1e-3 and 1*e - 3"),
        ("2e-3x", "e = 2", "two readings"),
        ("1d-3*x", "d = 2", "1e-3 and 1*d - 3"),
        ("rax", "ra = 2", "two readings"),
        ("mu x", "m = 1\nu = 2", "Unknown name 'mu'"),
        ("c_{ela}", "", "Unknown name 'c_ela'"),
        ("γ(1 - x)", "", "Unknown name 'γ'"),
        (r"\gamma(1 - x)", "", "Unknown name 'gamma'"),
        ("x/gamma(1 + α)", "γ = 1", "Gamma(...)"),
        ("gamma(0)", "", "not a real number"),
        ("f(y)", "[definitions]\nf = r x", "no arguments"),
        ("|1 - a|x| + y|", "", "abs("),
        ("x mod 1 + a", "", "mod(a, b)"),
        ("x mod 1*a", "", "mod(a, b)"),
        ("x + r % 1", "", "(a + b) % c and a + (b % c)"),
        ("x % 2*pi", "", "brackets"),
        ("a if x else r", "", "comparison"),
        ("a if x > 0", "", "Expected else"),
        ("a if x < y > 0 else r", "", "`and`"),
        ("x > 0 and x < 0.5", "", "`a if condition else b`"),
        ("a*~(x > 0)", "", "`not`"),
        (r"\sum_i x", "", r"\sum is not"),
        ("x + 0.1*randn()", "", "[noise]"),
        ("x + np.random.normal(0, 1)", "", "[noise]"),
        ("x + cos(n)", "", 'time = "n"'),
    ],
)
def test_refusal_gives_the_readings_or_the_right_form(formula, more, advice):
    with pytest.raises(InvalidValueError) as caught:
        model_of(formula, more)
    assert advice in str(caught.value).splitlines()[0]
    assert "errors in all" not in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "more", "expected", "note"),
    [
        ("r*x - ay", "", r * x - a * y, r"ay is read as a\*y"),
        ("x gamma(1 + a)", "γ = 2", x * 2 * (1 + a), "Gamma"),
        ("y + asin(x)", "", y + math.asin(x), r"a\*sin"),
        ("x_n", "x_n = 4", 4, "that the file declares"),
    ],
)
def test_read_with_a_note(formula, more, expected, note):
    with pytest.warns(JaxbifWarning, match=note):
        assert step(model_of(formula, more)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "more", "expected"),
    [
        ("gamma(1 - x) + Gamma(3)", "gamma = 2", 2 * (1 - x) + 2),
        ("ax", "ax = 4", 4),
        ("mod*or + if", "mod = 2\nor = 3\nif = 4", 10),
        (r"\pi x + \mathrm{e}^x + e", "π = 2\ne = 3", 2 * x + exp(x) + 3),
        (r"\Delta t\,\bar{K}_1 \varepsilon", "\\Delta t = 2\n\\bar{K}_1 = 3\nε = 4", 24),
        (r"\mathcal{R}_0 K_{\max} a_{1,2}", "R0 = 2\nK_max = 3\n$a_{1,2}$ = 4", 24),
    ],
)
def test_declared_names_decide(formula, more, expected):
    assert step(model_of(formula, more)) == pytest.approx(expected)


def test_a_fractional_map_flips_where_the_gamma_function_puts_it():
    model = parse_model(
        "[state]\nx = 1\n[parameters]\nα = 0.5\nh = pi/4\n"
        "[equations]\nx = x + h^α/gamma(1 + α)*2*x*(1 - x)"
    )
    assert jax.grad(lambda x: model.step([x])[0])(1.0) == pytest.approx(-1, abs=1e-12)
