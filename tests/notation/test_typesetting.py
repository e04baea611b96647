"""Typeset equations are read back, as a person would read them, and compared with the map."""

import math
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbif as jb
from jaxbif.formulas.evaluation import evaluate
from jaxbif.formulas.findings import Findings, Place, Scalar, Source
from jaxbif.formulas.parser import parse
from jaxbif.formulas.scope import Scope
from jaxbif.formulas.syntax import Call, Formula, Name, Number, Product, Sum
from jaxbif.notation import load_model, parse_model, typeset
from jaxbif.notation.display.markup import Notation
from jaxbif.notation.display.typesetting import as_text as as_plain

EXAMPLES = Path(__file__).parents[2] / "examples"
NOWHERE = Place(Source("", "test"), 0)
LAYOUTS = {"mfrac": "(({})/({}))", "msup": "{}^({})", "msub": "{}_{}", "msqrt": "sqrt({})"}


def as_text(element):
    """The MathML as a formula, with no brackets but those that are shown or that layout implies."""
    parts = [as_text(child) for child in element]
    if element.tag in LAYOUTS:
        return LAYOUTS[element.tag].format(*parts)
    if parts[:1] == ["|"]:
        return f"abs({parts[1]})"
    return (element.text or "").replace("\u2061", "").replace("⋅", "*") + "".join(parts)


def read(text, values):
    return evaluate(parse(Scalar(text, NOWHERE), Scope(values), Findings()), values)


def step_as_typeset(model):
    values = {**model.params, **dict(zip(model.state_names, model.start, strict=True))}
    lines = [as_text(ElementTree.fromstring(each.mathml)) for each in typeset(model)]
    for name, _, formula in (line.partition("=") for line in lines if "=" in line):
        values[name] = read(formula, values)
    return [read(line.partition("↦")[2].split("(mod")[0], values) for line in lines if "↦" in line]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [*dir(jb.models), "refuge_food.toml", "kicked_rotor.toml"])
def test_typeset_equations_give_the_models_step(name):
    model = load_model(EXAMPLES / name) if "." in name else getattr(jb.models, name)
    np.testing.assert_allclose(step_as_typeset(model), model.step(model.start), rtol=1e-12)


def compound(parts):
    def chain(first, later):
        rest = st.lists(st.tuples(st.sampled_from(later), parts), max_size=3)
        return st.builds(lambda a, b: (a, *b), st.tuples(st.sampled_from(first), parts), rest)

    # Positive, so that it can be a divisor.
    positive = parts.map(lambda part: Sum((("+", Call("abs", (part,))), ("+", Number(2.0)))))
    return st.one_of(
        chain("+-", "+-").map(Sum),
        chain("*", "*").map(Product),
        st.builds(
            lambda a, b, c, sign: Product((("*", a), ("/", b), (sign, c))),
            *(parts, positive, positive, st.sampled_from("*/")),
        ),
        parts.map(lambda part: Call("power", (part, Number(2.0)))),
        parts.map(lambda part: Call("tanh", (part,))),
    )


VALUES = {"x": 0.7, "beta": -1.3, "rate": 0.4}
LEAVES = st.sampled_from([*map(Name, VALUES), *map(Number, [2.0, -0.5, 2.5e-7, 1e-5, math.tau])])


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.recursive(LEAVES, compound, max_leaves=8))
def test_any_tree_reads_back_to_its_value(tree):
    written = Notation(VALUES).write(tree)
    expected = evaluate(Formula(tree, NOWHERE), VALUES)
    text = as_text(ElementTree.fromstring(written.mathml))
    assert read(text, VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert read(written.latex, VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert read(as_plain(tree), VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert written.latex.count(r"\left(") == written.mathml.count("<mo>(</mo>")


def latex(model):
    return [each.latex.replace(r"\left", "").replace(r"\right", "") for each in typeset(model)]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("((x)) + (gamma*x)", r"x + \gamma \, x"),
        ("x - (K_max - 1)", r"x - ( K_{\mathit{max}} - 1 )"),
        ("-x^2 + (-x)^2", "- x^{2} + ( - x )^{2}"),
        ("(1 + x)/(2*gamma)*x", r"\frac{1 + x}{2 \, \gamma} \, x"),
        ("2*(1/3)*x*4", r"2 \cdot \frac{1}{3} \, x \cdot 4"),
        ("log10(x) + e^x", r"\log_{10}( x ) + \exp( x )"),
    ],
)
def test_latex(formula, expected):
    text = f"[state]\nx = 1\n[parameters]\ngamma = 1\nK_max = 1\n[equations]\nx = {formula}"
    assert latex(parse_model(text)) == [r"x \mapsto " + expected]


@pytest.mark.parametrize(
    ("method", "image"), [("euler", "x + h \\, {}"), ("semi_discrete", r"\frac{{h}}{{x}} \, {} )")]
)
def test_an_ode_shows_its_derivative_its_scheme_and_its_definitions(method, image):
    text = f"[state]\nx = 1\n[helpers]\ng = 1 - x\n[ode]\nx = g*x\nmethod = {method}\nstep = 0.1"
    slope = r"\frac{\mathrm{d} x}{\mathrm{d} t}"
    derivative, scheme, definition = latex(parse_model(text))
    assert (derivative, definition) == (slope + r" = g \, x", "g = 1 - x")
    assert scheme.endswith(image.format(slope))


def test_conditions_and_angles():
    model = jb.Model(lambda x: jnp.where(x < 0.5, 2 * x, 3), start=0.1, angles={"x": math.tau})
    (line,) = latex(model)
    assert r"2 \, x & \text{if } x < 0.5 \\ 3 & \text{otherwise}" in line
    assert line.endswith(r"\pmod{2 \, \pi}")
    assert "x<0.5" in "".join(ElementTree.fromstring(typeset(model)[0].mathml).itertext())


def test_new_values_junctions_and_the_gamma_function():
    model = parse_model(
        "[state]\nx = 1\ny = 1\n[equations]\nx' = gamma(x)\n"
        "y' = x'^2 if 0 < y <= 1 and not (x < 0 or x > 9) else 0"
    )
    first, second = latex(model)
    assert first == r"x \mapsto \Gamma( x )"
    assert (
        r"( {x}' )^{2} & \text{if } ( 0 < y \land y \leq 1 ) \land \lnot ( x < 0 \lor x > 9 )"
        in second
    )
    assert all(ElementTree.fromstring(each.mathml).tag == "math" for each in typeset(model))


def test_names_stay_text_and_stay_distinct():
    names = ["<b>&$\\x", "gamma", "γ", "x1", "x_1"]
    model = jb.Model(
        lambda x, **params: sum(params.values(), x), start=1, params=dict.fromkeys(names, 1)
    )
    ((mathml, text),) = typeset(model)
    shown = [each.text for each in ElementTree.fromstring(mathml).iter() if each.tag == "mtext"]
    assert shown == ["<b>&$\\x", "gamma", "x1", "x_1"]
    assert r"\text{\textless{}b\textgreater{}\&\$\textbackslash{}x} + \text{gamma} + \gamma" in text


@pytest.mark.usefixtures("x64")
def test_repeated_parts_are_named_so_that_output_stays_small():
    def iterated(x, *, u1=2.9):
        for _ in range(60):
            x = u1 * x * (1 - x)
        return x

    lines = latex(jb.Model(iterated, start=0.3))
    assert sum(map(len, lines)) < 10_000
    assert not any(line.startswith("u_{1} =") for line in lines)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: jnp.sum(jnp.arange(3.0) * x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x),
        lambda x: jax.lax.div(x.astype(jnp.int32), jnp.int32(2)),
        lambda x: jnp.abs(jax.lax.complex(x, x) + 1j),
    ],
)
def test_a_rule_that_is_not_real_scalar_arithmetic_gives_no_lines(rule):
    assert typeset(jb.Model(rule, start=1.0)) == []
