import math
import pickle
import statistics

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.models.catalog import CATALOG

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("rule", "start", "advice"),
    [
        (lambda x, y: (x,), (1, 1), "1 value.* for 2 state"),
        (lambda x: (x, x), 1, "2 value.* for 1 state"),
        (lambda x: None, 1, "return"),
        (lambda x: jax.lax.fori_loop(0, 2, lambda _, z: z if z > 0 else -z, x), 1, "where"),
        (lambda x: np.vectorize(abs)(x), 1, "jnp.exp.*numpy.exp"),
        (lambda x: statistics.fmean([x, 1]), 1, "jnp.exp.*math.exp"),
        (lambda x: math.factorial(x), 1, "no counterpart of factorial"),
        (lambda x: np.exp(x) * missing, 1, "NameError.*missing"),  # noqa: F821
        (lambda u, p: (1 - p[0] * u[0] ** 2 + u[1], p[1] * u[0]), (1, 1), r"def f\(u, p\)"),
        (lambda u, p: [p * x for x in u], (1, 1), r"def f\(u, p\)"),
        (lambda u, p: (p["a"] * u, u), (1, 1), r"def f\(u, p\)"),
        (lambda u, p: (p.a * u, u), (1, 1), r"def f\(u, p\)"),
        (lambda u, p: u, (1, 1, 1), r"def f\(u, p\)"),
        (lambda u, p=(1.4, 0.3): u, (1, 1), r"def f\(u, p\)"),
        (lambda x, *, n=2: sum(x for _ in range(n)), 1, "count"),
        (lambda x: x ^ 2, 1, r"x\*\*2"),
        (lambda x: jnp.sqrt(x.astype(complex)), 1, "real and imaginary"),
        (lambda x, r=3.0: r * x, 1, r"`\*` before"),
        (lambda x, r: r * x, 1, r"`\*` before"),
        (lambda x, *, r: r * x, 1, "no value"),
        (lambda x, *, r="3": x, 1, "real number"),
        (lambda x: x, math.nan, "finite"),
        (lambda x: x, None, "needs a start"),
    ],
)
def test_a_faulty_rule_is_told_its_fix(rule, start, advice):
    with pytest.raises(jb.JaxbifError, match=advice) as caught:
        jb.Model(rule, start=start)
    assert isinstance(caught.value, ValueError | TypeError)


@pytest.mark.parametrize(
    ("declared", "advice"),
    [
        ({"domian": None}, "'domain'"),
        ({"domain": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"domain": {"x": (1, 0)}}, "low < high"),
        ({"box": {"x": (0, None)}}, "finite"),
        ({"angles": {"x": -1}}, "positive"),
        ({"growth": "x"}, "something positive"),
        ({"equilibria": {"rest": lambda r: r}}, "not a fixed point"),
        ({"equilibria": {"rest": lambda R: R}}, "Did you mean 'r'"),
        ({"equilibria": {"rest": lambda r: np.sqrt(r)}}, "not a fixed point"),
        ({"equilibria": {"rest": (1, 2)}}, "2 value"),
    ],
)
def test_a_faulty_declaration_is_refused(declared, advice):
    with pytest.raises(jb.JaxbifError, match=advice):
        jb.model(start=1.0, **declared)(lambda x, *, r=0.25: r * x + 1)


def test_changes_make_a_new_model():
    model = jb.models.holling_refuge
    other = model.with_params(K=200).with_start(y=20).with_domain(None)
    assert (other.params["K"], other.start, other.domain) == (200, (21, 20), {})
    assert (model.params["K"], model.start, model.domain["x"]) == (50, (21, 12), (0, math.inf))
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.params["K"] = 1
    with pytest.raises(ValueError, match="Did you mean 'K'"):
        model.with_params(k=1)
    with pytest.raises(ValueError, match="with_start"):
        model.with_params(x=1)


def test_new_values_neither_trace_nor_compile_again():
    calls = []

    @jb.model(start=(0.1, 0.1))
    def henon(x, y, *, a=1.4, b=0.3):
        calls.append("rule")
        return 1 - a * x**2 + y, b * x

    @jax.jit
    def step(model):
        calls.append("jit")
        return model.step(model.start)

    calls.clear()
    assert jax.tree.leaves(henon) == [1.4, 0.3, 0.1, 0.1]
    step(henon)
    np.testing.assert_allclose(step(henon.with_params(a=1).with_start(x=2)), [-2.9, 0.6])
    jb.mle(henon, steps=16, transient=0)
    assert calls == ["jit"]


def test_sixteen_states_written_with_arrays():
    @jb.model(start=np.linspace(0.1, 0.9, 16))
    def ring(*x, coupling=0.1):
        x = jnp.stack(x)
        return (1 - coupling) * x + coupling * jnp.roll(x, 1)

    assert ring.state_names[::15] == ("x0", "x15")
    start = np.array(ring.start)
    np.testing.assert_allclose(ring.step(start), 0.9 * start + 0.1 * np.roll(start, 1))


def test_a_model_can_be_sent_to_another_process():
    model = pickle.loads(cloudpickle.dumps(jb.models.gompertz.with_params(c=4)))
    np.testing.assert_allclose(model.step((1, 1)), [math.exp(-1), math.exp(3)])


def printed(name, x, y, p):
    """The equations as the papers give them."""
    if name == "refuge_food":
        D = 1 + p["alpha"] * p["xi"] + x
        food = p["beta"] * ((1 - p["c"]) * x + p["xi"]) / D
        return x * np.exp(1 - x / p["gamma"] - (1 - p["c"]) * y / D), y * np.exp(food - p["delta"])
    if name == "gompertz":
        prey = p["r"] * np.log(p["k"] / x) - p["a"] * y
        return x * np.exp(prey), y * np.exp(p["a"] * p["c"] * x - p["d"])
    if name == "sqrt_fear":
        prey = p["r"] * x * (1 - x) / (1 + p["K"] * y) - y * np.sqrt(x)
        return x + p["h"] * prey, y + p["h"] * (-p["alpha"] * y + p["beta"] * np.sqrt(x) * y)
    g = p["beta"] * (1 - p["m"]) * x / (1 + p["a"] * (1 - p["m"]) * x)
    if name == "fear_refuge":
        prey, death = p["alpha"] * x / (1 + p["K"] * y) - p["b"] * x**2, p["r"]
    else:
        prey, death = p["alpha"] * x * (1 - x / p["K"]), p["gamma"]
    return x + p["h"] * (prey - g * y), y + p["h"] * (-death * y + p["c"] * g * y)


@pytest.mark.parametrize("name", list(CATALOG)[:5])
def test_predator_prey_models_are_the_printed_maps(name):
    rng, model = np.random.default_rng(0), getattr(jb.models, name)
    for _ in range(5):
        params = {key: rng.uniform(0.1, 0.9) for key in model.params}
        x, y = rng.uniform(0.1, 2, 2)
        found = jax.jit(jb.Model.step)(model.with_params(**params), (x, y))
        np.testing.assert_allclose(found, printed(name, x, y, params), rtol=1e-13)


@pytest.mark.parametrize("name", CATALOG)
def test_every_built_in_orbit_is_its_rule_repeated(name):
    """The tuned step, in logarithms where it applies, against the rule as written."""
    model = getattr(jb.models, name)
    states = [np.array(model.start)]
    for _ in range(6):
        states.append(jax.jit(jb.Model.step)(model, states[-1]))
    result = jb.orbit(model, steps=4, transient=2)
    np.testing.assert_allclose(result.value, states[3:], rtol=1e-12)
    assert result.status == jb.Status.OK
    assert model.name == name
    assert name in dir(jb.models)


@pytest.mark.parametrize(
    ("rule", "growth"),
    [
        (lambda x, y: (x * jnp.exp(1 - x), jnp.exp(x) * y), ("x", "y")),
        (lambda x, y: (x * jnp.exp(-y) * jnp.exp(1 - x), y / jnp.exp(x)), ("x", "y")),
        (lambda x, y: (x * jnp.exp(1 - y), x * (1 - jnp.exp(-y))), ("x",)),
        (lambda x, y: (x * jnp.exp(1 - y) + 0.1, x * y * jnp.exp(-y)), ()),
        (lambda x, y: (-x * jnp.exp(-y), x * jnp.exp(-y)), ()),
    ],
)
def test_growth_form_is_found_only_where_it_is_certain(rule, growth):
    model = jb.Model(rule, start=(-0.5, 0.7))
    assert model.growth == growth
    expected = rule(*rule(-0.5, 0.7))
    np.testing.assert_allclose(jb.orbit(model, steps=2).value[1], expected, rtol=1e-14)


@pytest.mark.parametrize(
    "logarithm",
    [
        lambda x: -jnp.log(2 / x) + math.log(2),
        lambda x: jnp.log(x**2) / 2,
        lambda x: 2 * jnp.log(jnp.sqrt(x)),
        lambda x: jnp.log(x**1.5) / 1.5,
        lambda x: jnp.log10(x) * math.log(10),
    ],
)
def test_a_logarithm_of_an_underflowed_population_is_exact(logarithm):
    # ln x goes to −3000 and is then halved by each step.
    model = jb.Model(lambda x, y: (x * jnp.exp(-logarithm(x) / 2 - y), 0.0), start=(1, 3000))
    assert np.log(jb.orbit(model, steps=11).value[-1, 0]) == pytest.approx(-3000 / 2**10, rel=1e-12)


def test_discretisers():
    def lotka(x, y, *, a=0.5):
        return x - x * y - a * x**2, x * y - y

    euler = jb.discretize.euler(lotka, h=0.1, start=(2, 3))
    np.testing.assert_allclose(euler.step((2, 3)), [2 + 0.1 * -6, 3 + 0.1 * 3])
    semi = jb.discretize.semi_discrete(lotka, start=(2, 3))
    assert (semi.growth, list(semi.params)) == (("x", "y"), ["a"])
    np.testing.assert_allclose(semi.step((2, 3)), [2 * math.exp(-3), 3 * math.exp(1)])
    np.testing.assert_allclose(semi.step((0, 3)), [0, 3 * math.exp(-1)])
    stepped = jb.discretize.semi_discrete(h=0.5, step="dt", start=4)(lambda x: 1 - x)
    np.testing.assert_allclose(stepped.with_params(dt=2).step(4), [4 * math.exp(-1.5)])
    with pytest.raises(ValueError, match="already has"):
        jb.discretize.euler(lotka, step="a", start=(2, 3))
    np.testing.assert_allclose(
        jb.discretize.euler(lambda x: np.sin(x), start=1).step(1), [1 + math.sin(1) / 10]
    )
