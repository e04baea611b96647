"""Formulas: what they mean, what is refused, and properties that hold for all of them."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbif.errors import InvalidValueError
from jaxbif.formulas.evaluation import evaluate
from jaxbif.formulas.findings import Findings, Place, Scalar, Source
from jaxbif.formulas.limits import MAX_NESTING
from jaxbif.formulas.parser import parse
from jaxbif.formulas.scope import Scope
from jaxbif.notation import resolve_name

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
VALUES = {"x": 3.0, "y": 0.5, "a": 2.0, "K": 7.0, "k": 11.0, "gamma": 0.25, "μ": 5.0, "x1": 9.0}


def value(text, values=VALUES):
    findings = Findings()
    with findings.collecting():
        formula = parse(Scalar(text, Place(Source(text, "test"), 0)), Scope(values), findings)
    findings.raise_errors()
    return evaluate(formula, values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("-x²", -9),
        ("(-x)^2", 9),
        ("a^-1*x", 1.5),
        ("x^1/2", 1.5),
        ("x**2 + x.^2", 18),
        ("a⁻² + a¹⁰", 1024.25),
        ("(2^3)^2 + 2^(3^2)", 576),
        ("1/2*x", 1.5),
        ("12/a/x", 2),
        ("x - a - 1", 0),
        ("x - -a", 5),
        ("a*-x^2", -18),
        ("x − a·y × 4 ÷ 2", 1),
        ("x·y", 1.5),
        ("2.*x./a", 3),
        ("1e-3 + 1E+1 + .5 + 1_000 + 2*^2 + 1e−1", 1210.601),
        ("K - k", -4),
        ("γ + \\[Gamma] + mu + µ", 10.5),
        ("x₁ + 𝑥", 12),
        ("e^(-x) + E^y + e^{a}", math.exp(-3) + math.exp(0.5) + math.exp(2)),
        ("a*e^-x", 2 * math.exp(-3)),
        ("-e^x", -math.exp(3)),
        ("ln(x) + log(x) + Log[x]", 3 * math.log(3)),
        ("log10(1000) + log₂(8)", 6),
        ("a*[1 - {x + 1}]", -6),
        ("√(x + 1) + cbrt(-8)", 0),
        ("cos(π) + Sin[Pi/2]^2 + atan2(1, 0)", math.pi / 2),
        ("mod(-1, x) + min(x, a, K) + max(0,5)", 9),
        ("where(x ≥ 3, 1, 2) + If[x < 3, 10, 20]", 21),
        ("x + ...\n\u00a0a\u200b;", 5),
        ("+".join(["x"] * 5000), 15000),
        ("(" * MAX_NESTING + "x" + ")" * MAX_NESTING, 3),
    ],
    ids=lambda each: str(each)[:30],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "column", "advice"),
    [
        ("1/2x", 4, "/(2*x)"),
        ("0,3*x", 2, "0.3"),
        ("exp(0,3)", 6, "0.3"),
        ("max(0,5, x)", 6, "0.5"),
        ("2^3^2", 4, "MATLAB"),
        ("9^9^9^9", 4, "MATLAB"),
        ("x²^3", 3, "MATLAB"),
        ("9^(9^(9^9))", 1, "beyond 1e308"),
        ("1e999", 1, "range"),
        ("1e-999", 1, "range"),
        ("e*x", 1, "exp(1)"),
        ("x/(1 - 1)", 1, "divides by zero"),
        ("(-8)^(1/3)", 1, "not a real number"),
        ("log(x, 2)", 1, "log(x)/log(b)"),
        ("sqr(x)", 1, "'sqrt'"),
        ("gama", 1, "'gamma'"),
        ("X", 1, "'x'"),
        ("х", 1, "cyrillic"),
        ("xⁿ", 2, "power with ^"),
        ("½*x", 1, "(1/2)"),
        ("a*(1 - x", 3, "not closed"),
        ("a*(1 - x]", 3, "not closed"),
        ("x)", 2, "closes nothing"),
        ("x +", 4, "ends"),
        ("", 1, "ends"),
        ("where(x, 1, 2)", 8, "comparison"),
        ("mod(x)", 1, "takes 2"),
        ("__import__(x)", 1, "Unknown"),
        ("x.real", 2, "cannot be part"),
        ("(" * 5000 + "x", MAX_NESTING + 1, "nest at most"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_refusal_names_the_place_and_the_fix(text, column, advice):
    with pytest.raises(InvalidValueError, match=f"line 1, column {column}:") as caught:
        value(text)
    assert advice in str(caught.value).splitlines()[0]


def test_declared_names_win_over_constants_and_keywords():
    values = {"e": 2.0, "E": 3.0, "I": 5.0, "lambda": 7.0, "pi": 11.0, "sign": 13.0}
    assert value("e*E*I*lambda*pi*sign", values) == 30030
    assert value("e^2 + (e)^E + 1e-1", values) == 12.1
    for ambiguous in ("e^I", "E^(-I)", "π", "sign(e)"):
        with pytest.raises(InvalidValueError, match=r"ambiguous|rename your"):
            value(ambiguous, values)


def test_a_model_with_both_spellings_keeps_them_apart():
    assert value("γ - gamma", {"γ": 5.0, "gamma": 1.0}) == 4


@pytest.mark.parametrize(
    ("name", "known", "expected"),
    [
        ("γ", ["gamma"], "gamma"),
        ("gamma", ["γ", "Γ"], "γ"),
        ("Gamma", ["γ", "Γ"], "Γ"),
        ("γ", ["gamma", "γ"], "γ"),
        ("gamma", ["γ", "gamma"], "gamma"),
        ("µ", ["mu", "μ"], "μ"),
        ("α₁", ["alpha1"], "alpha1"),
        ("k", ["K"], "k"),
        ("δ", ["gamma"], "δ"),
    ],
)
def test_resolve_name(name, known, expected):
    assert resolve_name(name, iter(known)) == expected


FRAGMENTS = st.sampled_from([*"xyae29.,+-*/^()[]<²√ ", "exp(", "max(", "where(", "1e", "**"])


@SEEDED
@given(st.lists(FRAGMENTS, max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_number_or_a_placed_error(text):
    try:
        outcome = value(text)
    except InvalidValueError as error:
        outcome = str(error)
    assert isinstance(outcome, float) or outcome.startswith("test, line ")
