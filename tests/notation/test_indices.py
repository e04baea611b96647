"""Indices on both sides, new values and delays, against plain loops."""

import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.models.model import definition_of, unpack
from jaxbif.notation import as_plain_text, load_model, parse_model, typeset

pytestmark = pytest.mark.usefixtures("x64")

EXAMPLES = Path(__file__).parents[2] / "examples"


def model_of(equations, state="x = 0.3", more=""):
    return parse_model(
        f"[state]\n{state}\n[parameters]\nr = 2.5\na = 1.5\n{more}\n[equations]\n{equations}"
    )


def orbit(model, steps):
    points, step = [np.array(model.start)], jax.jit(model.step)
    for _ in range(steps):
        points.append(np.asarray(step(points[-1])))
    return np.array(points[1:])


def test_the_flour_beetle_as_printed():
    model = load_model(EXAMPLES / "flour_beetle.toml")
    assert model.state_names == ("L", "P", "A")
    assert list(model.params) == ["b", "c_el", "c_ea", "c_pa", "mu_l", "mu_a"]
    np.testing.assert_allclose(model.step(model.start), [10.1192, 198.625, 4.0000], atol=5e-5)
    assert jb.mle(model, steps=50_000).value == pytest.approx(0.103, abs=0.005)


@pytest.mark.parametrize(
    ("state", "equation"),
    [
        ("x = 0.3", "x(n+1) = r.*x(n).*(1 - x(n));"),
        ("x(1) = 0.3;", "x(i + 1) = r*x(i)*(1 - x(i));  % logistic"),
        ("x[0] = 0.3", "x[t] = r * x[t-1] * (1 - x[t - 1])"),
        ("x_0 = 0.3", "x_{t+1} = r x_{t} (1 - x_t)"),
        ("x0 = 0.3", "x_n = r x_{n-1}(1 - x_{n−1})"),
        ("x₀ = 0.3", "xₙ = rxₙ₋₁(1 − xₙ₋₁)"),
        ("x_{0} = 0.3", "$x_{j+1} &= r x_j (1-x_j),$ \\\\"),
        ("x_n = 0.3", "x_(n+1) = r*x_(n)*(1 - x_n)"),
        ("x = 0.3", "xn+1 = rxn(1 - xn)"),
        ("x = 0.3", "x_n+1 = r*x_n*(1 - x_n)"),
        ("𝑥 = 0.3", "𝑥(𝑛+1) = 𝑟𝑥(𝑛)(1 − 𝑥_𝑛)"),
        ("x = 0.3", "x[n+1] == r x[n] (1 - x[n])"),
        ("x = 0.3", "x_{n+1) = r*x*(1 - x)"),
        ("x = 0.3", r"x_{n+1} &=& r x_n(1-x_n) \nonumber \\"),
        ("x = 0.3", r"& {x_{n + 1}} = r{x_n}\left( {1 - {x_n}} \right)"),
        ("x = 0.3", r"{{x}_{n+1}}={{e}^{0}}r{{x}_{n}}(1-{{x}_{n}})"),
        ("x = 0.3", r"{\displaystyle x_{n+1}={\frac {r}{1}}x_{n}(1-x_{n}),}"),
        ("x = 0.3", "x = r*x(n)*(1 - x_n)"),
        ("x = 0.3", "x_{n+1} = -r x_n (x_n-1)"),
        ("x = 0.3", "\\begin{align}\nx\\left(k+1\\right) &= r x(k)(1 - x(k))\n\\end{align}"),
    ],
)
def test_ways_to_index_the_logistic_map(state, equation):
    model = model_of(equation, state)
    assert model.state_names == ("x",)
    assert model.step(model.start) == pytest.approx([0.525])


def test_an_index_letter_may_also_be_a_parameter():
    model = model_of("x_{n+1} = r x_n/(1 + x(n)^n) + a(n - 1)", more="n = 3")
    assert model.step([0.3]) == pytest.approx([0.75 / 1.027 + 3])


def test_numbered_states_keep_their_names():
    model = model_of("x_0 = x_1\nx_1 = x_0*r", "x_0 = 1\nx_1 = 2")
    assert (model.state_names, model.step(model.start).tolist()) == (("x_0", "x_1"), [2, 2.5])
    model = model_of("x_{1,n+1} = x_{2,n}\nx_2(n+1) = r x_{1,n}", "x_{1,0} = 1\nx_2(0) = 2")
    assert (model.state_names, model.step(model.start).tolist()) == (("x_1", "x_2"), [2, 2.5])


@pytest.mark.parametrize(
    "equations",
    [
        "y_{n+1} = a*x_{n+1}*y\nx_{n+1} = r*x*(1 - x)",
        "x' = r x (1 - x)\ny' = a x' y",
        "x_new = r*x*(1 - x)\ny_new = a*x_new*y",
        "x(t) = r x(t-1) (1 - x(t-1))\ny(t) = a x(t) y(t-1)",
        "x(t+1) = r x(t) (1 - x(t))\ny(t) = a x(t) y(t-1)",
        "x' = r x (1 - x)\ny' = g y\n[definitions]\ng = a x'",
        "x_{t+1} = r x_t (1 - x_t)\ny_{t+1} = g_{t+1} y_t\n[definitions]\ng_t = a x_t",
    ],
)
def test_a_new_value_on_the_right(equations):
    model = model_of(equations, "x = 0.3\ny = 0.2")
    np.testing.assert_allclose(model.step(model.start), [0.525, 0.1575])
    assert len(typeset(model)) == len(as_plain_text(model))


def test_the_new_value_of_an_angle_is_wrapped():
    model = model_of("x' = x + r\ny' = a x'", "x = 0.3\ny = 0", "[angles]\nx = 1")
    np.testing.assert_allclose(model.step(model.start), [0.8, 1.2])


@pytest.mark.parametrize(
    ("state", "equation", "history"),
    [
        ("x = 0.3", "x(n+1) = a x(n) (1 - x(n-2))", [0.3, 0.3, 0.3]),
        ("x(0) = 0.3\nx(-1) = 0.2", "x' = a x (1 - x[n-2])", [0.2, 0.2, 0.3]),
        (
            "x_{-2} = 0.1\nx_{-1} = 0.2\nx_0 = 0.3",
            "x_n = a x_{n-1} (1 - x_{n-3})",
            [0.1, 0.2, 0.3],
        ),
        ("x1 = 0.1\nx2 = 0.2\nx3 = 0.3", "x(n+3) = a x(n+2) (1 - x(n))", [0.1, 0.2, 0.3]),
        ("x = 0.3", "x_{t+1} = a x_t g_{t-1}\n[definitions]\ng_t = 1 - x_{t-1}", [0.3, 0.3, 0.3]),
        ("x = 0.3", "x(t+1) = a x g(t-2)\n[definitions]\ng = u\nu = 1 - x", [0.3, 0.3, 0.3]),
    ],
)
def test_a_delay_adds_its_states(state, equation, history):
    model, values = model_of(equation, state), list(history)
    assert (model.state_names, model.start) == (("x", "x_lag1", "x_lag2"), (*history[::-1],))
    for _ in range(6):
        values.append(1.5 * values[-1] * (1 - values[-3]))
    np.testing.assert_allclose(orbit(model, 6)[:, 0], values[3:])


def test_delayed_states_follow_their_state():
    model = load_model(EXAMPLES / "delayed_logistic.toml")
    definition, params, _ = unpack(pickle.loads(pickle.dumps(model)))
    assert model.domain == dict.fromkeys(["x", "x_lag1"], (0, math.inf))
    assert definition_of(model).box == ((0, 1), (0, 1))
    point = definition.equilibrium_state(definition.equilibria[1], params, jnp.float64)
    np.testing.assert_allclose(point, [1 - 1 / 1.9] * 2)
    # At r = 2 the multipliers are the primitive sixth roots of unity.
    jacobian = jax.jacobian(model.with_params(r=2).step)(jnp.array([0.5, 0.5]))
    np.testing.assert_allclose(np.linalg.eigvals(jacobian) ** 3, [-1, -1], atol=1e-12)


def test_a_definition_that_is_not_used_adds_no_state():
    model = model_of("x(n+1) = r x\n[definitions]\ng = x(n-3)")
    assert model.state_names == ("x",)


@pytest.mark.parametrize(
    "left", ["dx/dt", "dx(t)/dt", "x'(t)", r"\dot{x}", r"\frac{\mathrm{d}x}{\mathrm{d}t}"]
)
def test_a_differential_equation_as_printed(left):
    text = f"method = euler\nstep = 0.1\n[state]\nx(0) = 0.5\n[ode]\n{left} = 2x(t)(1 - x(t))"
    model = parse_model(text)
    assert model.step(model.start) == pytest.approx([0.55])
    assert as_plain_text(model) == ["dx/dt = 2*x*(1 - x)", "method = euler", "step = h"]


@pytest.mark.parametrize(
    ("right", "advice"), [("x(t-1)", "cannot have a delay"), ("dx/dt", "write x'")]
)
def test_what_a_differential_equation_cannot_use(right, advice):
    text = "method = euler\n[state]\nx = 1\ny = 1\n[parameters]\nd = 1\ndt = 0.1\n[ode]\nx = 1\n"
    with pytest.raises(InvalidValueError, match=advice):
        parse_model(f"{text}y = {right}")


@pytest.mark.parametrize(
    ("equations", "state", "more", "advice"),
    [
        ("x = r x(n-1)", "x = 1", "", "x(n) or x(n+1)"),
        ("x(n) = r x", "x = 1", "", "x(n-1) for the step before"),
        ("x(n) = r x(n)", "x = 1", "", "Check the indices"),
        ("x' = y'\ny' = x'", "x = 1\ny = 1", "", "uses"),
        ("x(n+1) = x(n+2)", "x = 1", "", "later step"),
        ("x(n+1) = x(n - a)", "x = 1", "", "cannot be a parameter"),
        ("x(n+1) = x(n - 1.5)", "x = 1", "", "whole offset"),
        ("x_{n+1} = x_{n-a}", "x = 1", "", "whole offset"),
        ("x(n+1) = x(n - 128)", "x = 1", "", "at most 128"),
        ("x(n+1) = r(n) x(n)", "x = 1", "", "r is a constant"),
        ("x_{n+1} = r_n x_n", "x = 1", "", "r is a constant"),
        ("x_{n+1} = x_t", "x = 1", "", "count steps by n"),
        ("x(k+1) = x(k-1)", "x = 1", "k = 2", "x_{k-1} and x*(k-1)"),
        ("x_n+1 = r*x_n*(1 - x_n-1)", "x = 1", "", "x_{n-1} and x_n - 1"),
        ("xn+1 = r xn (1 - xn-1)", "x = 1", "", "x_{n-1} and x_n - 1"),
        ("𝑥𝑛+1 = 𝑟𝑥𝑛(1 − 𝑥𝑛−1)", "x = 1", "", "x_{n-1} and x_n - 1"),
        ("x(n+1) - x(n) = r", "x = 1", "", "one state alone"),
        ("xn+1 = xn", "x = 1", "n = 2", "two readings"),
        ("x(n+1) = x(n-1)", "x = 1", "x_lag1 = 2", "Rename"),
        ("x(n+1) = x(n)", "x(0) = 1\nx(-1) = 2", "", "do not reach back to x(-1)"),
        ("x(n+1) = x(n-1)", "x = 1\nx(-1) = 2", "", "twice"),
        ("x' = y\ny' = x", "x(0) = 1\ny(1) = 2", "", "Give x at that step"),
        ("x_{t+1} = g_t\n[definitions]\ng_t = g_{t-1} + x_t", "x = 1", "", "itself"),
        ("x(t+1) = g\ny(t) = g", "x = 1\ny = 1", "[definitions]\ng = x(t)", "different steps"),
    ],
)
def test_refusal(equations, state, more, advice):
    with pytest.raises(InvalidValueError) as caught:
        model_of(equations, state, more)
    assert advice in str(caught.value).splitlines()[0]
    assert "errors in all" not in str(caught.value)


def test_a_threshold_that_was_left_out_is_remarked_on():
    with pytest.warns(JaxbifWarning, match="If it is a constant"):
        model_of("x = r*x*(1 - x/x_t)")
