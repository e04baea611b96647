"""Time, noise and stroboscopic maps in model files, against plain loops and closed forms."""

import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbif as jb
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.notation import as_plain_text, load_model, parse_model, typeset

pytestmark = pytest.mark.usefixtures("x64")

EXAMPLES = Path(__file__).parents[2] / "examples"
DRIVEN = "method = stroboscopic\n{}\n[state]\nx = 1\n[parameters]\nw = 2\n[ode]\nx' = -x + cos wt\n"


def model_of(settings, equations, state="x = 0"):
    return parse_model(
        f"{settings}\n[state]\n{state}\n[parameters]\na = 2\n[equations]\n{equations}"
    )


def orbit(model, steps, seed=0):
    points, step = [np.array(model.start)], jax.jit(model.step)
    for index in range(steps):
        points.append(step(points[-1], index, seed))
    return np.array(points[1:])[:, 0].tolist()


@pytest.mark.parametrize(
    ("state", "equation", "expected"),
    [
        ("x = 0", "x = n", [0, 1, 2]),
        ("x_0 = 0", "x_{n+1} = an + x_n", [0, 2, 6]),
        ("x_0 = 0", "x_n = n", [1, 2, 3]),
        ("x(1) = 0", "x(n+1) = n", [1, 2, 3]),
        ("x(0) = 0\nx(1) = 0", "x(n+2) = n + 0 x(n)", [0, 1, 2]),
        ("x = 0", "x(n+1) = g(n-1) g(n+1)\n[definitions]\ng = n", [-1, 0, 3]),
        ("x = 0", "x(n) = g(n)\n[definitions]\ng(n) = n^2", [1, 4, 9]),
        ("x = 0", "x' = a if n mod 2 == 0 else 1/n", [2, 1, 2]),
        ("x = 0", "x' = (-1)^n + (n >= 2) + (1 - n)/2", [1.5, -1, 1.5]),
    ],
)
def test_the_time_is_the_index_of_the_file(state, equation, expected):
    assert orbit(model_of('time = "n"', equation, state), 3) == expected


def test_the_index_is_exact_in_single_precision():
    model = model_of("time = n", "x = (n + 1) mod 2")
    steps = [model.step(jnp.zeros(1, jnp.float32), 2**25 + each) for each in range(4)]
    assert steps[0].dtype == jnp.float32
    assert np.ravel(steps).tolist() == [1, 0, 1, 0]


def test_a_seasonal_model_follows_a_plain_loop():
    model = pickle.loads(pickle.dumps(load_model(EXAMPLES / "seasonal_ricker.toml")))
    assert (model.time, model.forcing_period, model.growth) == ("t", 4, ("N",))
    values = [0.5]
    for t in range(9):
        rate = 1.8 * (1 + 0.3 * math.cos(math.pi * t / 2))
        values.append(values[-1] * math.exp(rate - values[-1]))
    np.testing.assert_allclose(orbit(model, 9), values[1:], rtol=1e-12)


def test_a_forced_file_is_scanned_and_scanned_again():
    model = parse_model(
        "time = n\nforcing_period = 2\n[state]\nx = 0.4\n[parameters]\na = 3\nb = 2.8\n"
        "[equations]\nx_{n+1} = (a if n mod 2 == 0 else b) x_n (1 - x_n)"
    )
    atlas = jb.scan(model, {"a": [2.5, 3.2]}, compute="mle")
    np.testing.assert_allclose(atlas.mle, [-0.949, -0.402], atol=2e-3)
    np.testing.assert_allclose(jb.rescan(atlas, {"a": [3.9, 3.2]}).mle[0], -0.173, atol=2e-3)


def test_noise_is_that_of_the_same_rule_in_python():
    @jb.model(start=0.3, noise={"xi": "normal"})
    def noisy(x, *, xi, r=3.2, sigma=0.01):
        return r * x * (1 - x) + sigma * xi

    model = load_model(EXAMPLES / "noisy_logistic.toml")
    np.testing.assert_allclose(orbit(model, 5, seed=7), orbit(noisy, 5, seed=7), rtol=1e-13)
    assert orbit(model, 5, seed=7) != orbit(model, 5, seed=8)


def test_sources_have_their_distributions_and_are_independent():
    model = parse_model(
        "[state]\nx = 0\ny = 0\n[noise]\nu_t = U(0, 1)\n\\epsilon = Gaussian\n"
        "[equations]\nx_t = u_t\ny_t = \\epsilon_t"
    )
    u, e = jax.lax.map(lambda index: model.step([0.0, 0.0], index), jnp.arange(20_000)).T
    found = [u.mean(), u.var(), e.mean(), e.var(), np.corrcoef(u, e)[0, 1]]
    np.testing.assert_allclose(found, [1 / 2, 1 / 12, 0, 1, 0], atol=0.03)


def test_the_time_of_an_euler_step_is_its_index_times_its_size():
    model = parse_model("[state]\nx = 0\n[ode]\nmethod = euler\nstep = 0.5\ntime = t\nx = t")
    assert orbit(model, 3) == [0, 0.25, 0.75]


def test_a_driven_linear_equation_has_its_closed_form():
    model = parse_model(DRIVEN.format("period = 2π/w\nsubsteps = 128"))
    assert model.time is None
    assert jb.fixed_point(model).value == pytest.approx([1 / 5], abs=1e-7)
    for w in (2, 3):
        rest = 1 / (1 + w**2)
        expected = rest + (1 - rest) * math.exp(-math.tau / w)
        assert model.with_params(w=w).step([1.0]) == pytest.approx([expected], abs=1e-7)
    assert as_plain_text(model) == [
        "dx/dt = -x + cos(w*t)",
        *("method = stroboscopic", "period = 2*pi/w", "substeps = 128"),
    ]
    assert r"x \mapsto x + \int_{0}^{\frac{2 \, \pi}{w}}" in typeset(model)[1].latex


def test_duffings_oscillator_follows_scipy():
    def slopes(t, state):
        x, v = state
        return v, x - x**3 - 0.2 * v + 0.3 * math.cos(t)

    expected = solve_ivp(slopes, (0, math.tau), (0.1, 0.25), rtol=1e-11, atol=1e-12).y[:, -1]
    model = pickle.loads(pickle.dumps(load_model(EXAMPLES / "duffing.toml")))
    np.testing.assert_allclose(model.step(model.start), expected, atol=1e-4)


def test_too_few_substeps_give_a_warning():
    with pytest.warns(JaxbifWarning, match="Raise substeps"):
        parse_model(DRIVEN.format("period = pi\nsubsteps = 2"))


def test_a_scan_checks_the_period_over_its_axes():
    with pytest.raises(InvalidValueError, match="does not repeat"):
        jb.scan(parse_model(DRIVEN.format("period = pi")), {"w": [2, 2.5]}, compute="mle")


MAP = "[state]\nx = 1\n[parameters]\na = 2\n[equations]\n"


@pytest.mark.parametrize(
    ("text", "line", "advice"),
    [
        (f"time = a\n{MAP}x = a", 1, "twice"),
        (f"time = 2n\n{MAP}x = a", 1, "not a name"),
        (f"forcing_period = 2\n{MAP}x = a", 1, 'time = "n"'),
        (f"time = n\nforcing_period = 2.5\n{MAP}x = n", 2, "whole number"),
        (f"time = n\nforcing_period = 1e9\n{MAP}x = n", 2, "whole number"),
        (f"time = n\nforcing_period = 2\n{MAP}x = cos(n)", 2, "does not repeat"),
        (f"time = n\nperiod = 2\n{MAP}x = n", 2, "`forcing_period`"),
        (f"time = n\n{MAP}x(n+1) = x(n - a)", 7, "cannot be a parameter"),
        (f"time = n\n{MAP}x(n+1) = x(1 + n)", 7, "whole offset"),
        (f"time = n\n{MAP}x(n+1) = a(n)", 7, "a is a constant"),
        (f"time = n\n{MAP}x = n\n[equilibria]\np = [n]", 9, "cannot depend on n"),
        (f"{MAP}x = u\n[noise]\nu = poisson", 8, "normal, uniform"),
        (f"{MAP}x_{{n+1}} = u_n + u_{{n-1}}\n[noise]\nu = normal", 6, "two steps"),
        (DRIVEN.format(""), 1, "Give the period"),
        (DRIVEN.format("period = 3"), 2, '"2*pi/omega"'),
        (DRIVEN.format("period = -pi"), 2, "positive"),
        (DRIVEN.format("period = x"), 2, "only parameters"),
        (DRIVEN.format("period = pi\nstep = 0.1"), 3, "`substeps`"),
        (DRIVEN.format("period = pi\n[noise]\nu = normal"), 3, "cannot have noise"),
        (DRIVEN.format("period = pi").replace("x = 1", "x(1) = 1"), 8, "t = 0"),
        (
            DRIVEN.format("period = pi\nstep = 1\ntime = t").replace("stroboscopic", "euler"),
            2,
            "strob",
        ),
    ],
    ids=lambda each: str(each)[:20],
)
def test_error_names_the_line_and_the_fix(text, line, advice):
    with pytest.raises(InvalidValueError, match=f"^m, line {line}, column ") as caught:
        parse_model(text, "m")
    assert advice in str(caught.value).splitlines()[0]
