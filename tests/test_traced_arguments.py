"""Under `jit`, `vmap` and `grad`, each public function works or says what to use instead."""

import inspect

import jax
import numpy as np
import pytest

import jaxbif as jb

henon = jb.models.henon
AXES, RANGES = {"b": [0.1, 0.2]}, {"a": (0, 1), "b": (0, 0.3)}


def at(a):
    return henon.with_params(a=a)


def decay(x, *, k=1.0):
    return -k * x


def closing_over(value):
    return jb.Model(lambda x, *, b=0.1: value * x + b, start=0.1)


# For each function, a call with one traced number, and what its error must name.
REFUSED = [
    (jb.scan, lambda f, v: f(at(v), AXES), "jb.regime"),
    (jb.scan, lambda f, v: f(henon, {"row": {"a": [v, 1.0]}}), "`axes`.*jb.mle"),
    (jb.scan, lambda f, v: f(henon, AXES, steps=v), "`steps`.*jax.vmap"),
    (jb.scan, lambda f, v: f(closing_over(v), AXES), "jb.regime"),
    (jb.rescan, lambda f, v: f(None, {"a": [v]}), "jb.regime"),
    (jb.basins, lambda f, v: f(at(v), {"x": [0.0]}), "jb.orbit"),
    (jb.orbit_diagram, lambda f, v: f(henon, "a", [v]), "jb.orbit"),
    (jb.convergence, lambda f, v: f(at(v)), "jb.lyapunov_spectrum"),
    (jb.report, lambda f, v: f(at(v), RANGES, "unwritten.html"), "jb.regime"),
    (jb.explore, lambda f, v: f(at(v), RANGES), "jb.regime"),
    (jb.labels, lambda f, v: f(v), "jb.Regime"),
    (jb.fixed_points, lambda f, v: f(at(v)), "jb.fixed_point`"),
    (jb.bifurcations, lambda f, v: f(at(v), "b", (0, 1)), "jb.bifurcation_point"),
    (jb.branches, lambda f, v: f(henon, "b", (0, v)), "`bounds`.*jb.bifurcation_point"),
    (jb.cascade, lambda f, v: f(at(v), "b", (0, 1)), "jb.bifurcation_point"),
    (jb.bifurcation_curves, lambda f, v: f(henon, RANGES | {"a": (0, v)}), "bifurcation_point"),
    (jb.theory, lambda f, v: f(at(v)), "sympy.lambdify"),
    (jb.manifolds, lambda f, v: f(henon, (v, 0.2)), "jb.fixed_point"),
    (jb.control.state_feedback, lambda f, v: f(at(v)), "with_params"),
    (jb.control.ogy, lambda f, v: f(henon, "a", limit=v), "with_params"),
    (jb.control.place_poles, lambda f, v: f(henon, [v, 0]), "jb.multipliers"),
    (jb.control.stable_gains, lambda f, v: f(at(v)), "jb.multipliers"),
    (jb.discretize.stroboscopic, lambda f, v: f(decay, period=v, start=1), "function"),
    (jb.model, lambda f, v: f(decay, start=1, angles={"x": v}), "plain numbers"),
    (jb.Model.with_domain, lambda f, v: f(henon, {"x": (0, v)}), "plain numbers"),
    (jb.Model.with_box, lambda f, v: f(henon, {"x": (0, v)}), "plain numbers"),
    (jb.Model.with_equilibria, lambda f, v: f(henon, {"origin": (v, v)}), "function"),
    *(
        (each, lambda f, v: f(v), "afterwards")
        for each in (jb.plot.phase_portrait, jb.plot.time_series, jb.plot.orbit_diagram)
    ),
    *(
        (each, lambda f, v: f(None, window={"a": (0, v)}), "afterwards")
        for each in (jb.plot.atlas, jb.plot.panel, jb.plot.manifolds, jb.plot.animation)
    ),
]
# These take traced models, and have tests of their own. So has `jb.kaplan_yorke`.
IN_JAX = {"orbit", "mle", "lyapunov_spectrum", "fixed_point", "multipliers", "regime"}
IN_JAX |= {"bifurcation_point", "kaplan_yorke"}
# These take files, texts and finished results, which hold no traced values.
NO_NUMBERS = {"load_model", "parse_model", "open_atlas", "save_atlas", "model_of"}
NO_NUMBERS |= {"curves_by_fixed_point"}


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda v: jax.vmap(f)(v[None])])
@pytest.mark.parametrize(("function", "call", "advice"), REFUSED)
def test_a_traced_argument_is_refused_with_the_way_out(function, call, advice, transform):
    with pytest.raises(jb.JaxbifError, match="needs concrete values") as refusal:
        transform(lambda value: call(function, value))(np.array(1.0))
    assert refusal.match(advice)


def test_no_public_function_is_forgotten():
    public = {name for name in jb.__all__ if inspect.isfunction(getattr(jb, name))}
    refusing = {getattr(jb, name) for name in public - IN_JAX - NO_NUMBERS}
    assert refusing <= {function for function, *_ in REFUSED}


@pytest.mark.parametrize("keyword", ["events", "compute", "definitions"])
def test_a_function_of_a_scan_cannot_close_over_a_tracer(keyword):
    def scanned(level):
        observer = jb.Observer(lambda x: 0.0, lambda s, x: s + level, lambda s: {"total": s})
        functions = {"events": {"high": lambda x: x > level}, "compute": observer}
        given = {name: each for name, each in functions.items() if name == keyword}
        definitions = {"scaled": lambda x: level * x} if keyword == "definitions" else None
        model = jb.Model(lambda x: x / 2, start=1.0, definitions=definitions)
        jb.scan(model, {"x": [1.0]}, **{"compute": "statistics"} | given)

    with pytest.raises(jb.JaxbifError, match=r"needs concrete values.*jb\.orbit"):
        jax.jit(scanned)(0.5)


def test_a_traced_count_is_refused():
    with pytest.raises(jb.JaxbifError, match=r"steps .* needs a concrete value.* static"):
        jax.jit(lambda steps: jb.regime(henon, steps=steps))(100)


def test_models_are_made_from_traced_values():
    def stepped(h):
        euler = jb.control.hybrid(jb.discretize.euler(decay, h=h, start=2.0), rho=h)
        return euler.with_domain("nonnegative").step(euler.start)[0]

    # The step is 2(1 − h²).
    assert jax.jit(jax.grad(stepped))(0.25) == -1


def test_a_concrete_model_is_analysed_while_its_caller_is_traced():
    @jax.jit
    def scaled(factor):
        model = jb.models.logistic.with_params(r=2)
        atlas = jb.scan(model, {"r": [2.0]}, compute="stability")
        return factor * jb.fixed_points(model)[1].state[0], factor * atlas.fixed_point.values.max()

    np.testing.assert_allclose(scaled(3.0), [1.5, 1.5])
