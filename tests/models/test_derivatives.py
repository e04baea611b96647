"""A derivative that is false is noticed, and one that is merely steep is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbif as jb
from jaxbif.engine.scan import job_for

pytestmark = pytest.mark.usefixtures("x64")


def halved(g, bracket):
    low, high = bracket
    middle = (low + high) / 2
    return jnp.where(g(middle) > 0, low, middle), jnp.where(g(middle) > 0, middle, high)


def by_while(g, guess, width=1e-12):
    bracket = (guess * 0 - 10, guess * 0 + 10)
    return lax.while_loop(lambda b: b[1] - b[0] > width, lambda b: halved(g, b), bracket)[0]


def by_count(g, guess):
    return lax.fori_loop(0, 50, lambda _, b: halved(g, b), (guess * 0 - 10, guess * 0 + 10))[0]


def written_out(g, guess):
    bracket = (-10.0, 10.0)
    for _ in range(40):
        bracket = halved(g, bracket)
    return bracket[0]


def by_newton(g, guess):
    return lax.fori_loop(0, 30, lambda _, y: y - g(y) / jax.grad(g)(y), guess)


def as_root(g, guess):
    return lax.custom_root(g, guess, by_count, lambda linear, b: b / linear(1.0))


def cobweb(solve):
    """Return the map whose fixed point is p = 1, with the multiplier −s/4."""
    return jb.Model(lambda p, *, s=2.0: solve(lambda y: y**3 + y - 2 - s + s * p, p), start=1.1)


@pytest.mark.parametrize(
    "solve",
    [
        by_while,
        lambda g, guess: by_while(g, guess, 1e-5),
        by_count,
        written_out,
        lambda g, guess: lax.stop_gradient(by_newton(g, guess)),
    ],
)
def test_a_false_derivative_is_refused_where_it_is_needed(solve):
    model = cobweb(solve)
    for use in (
        lambda: jb.scan(model, {"s": [2.0, 5.0]}),
        lambda: jb.fixed_points(model),
        lambda: jb.mle(model),
        lambda: jax.jit(jb.fixed_point)(model),
    ):
        with pytest.raises(jb.JaxbifError, match=r"is 0, but differences give -0\.\d.*custom_root"):
            use()
    assert job_for(model, {"s": [2.0]}, compute="samples", adaptive=False)


def test_a_false_derivative_by_a_parameter_is_refused_by_continuation():
    model = jb.Model(lambda x, *, r=3.0: lax.stop_gradient(r) * x * (1 - x), start=0.3)
    assert job_for(model, {"r": [2.0, 3.5]})
    with pytest.raises(jb.JaxbifError, match="derivative of the new x by r is 0"):
        jb.bifurcations(model, "r", (2.0, 3.5))


@pytest.mark.parametrize("layout", [None, "cuda", "accelerator"])
def test_the_recommended_way_works_on_every_back_end(layout):
    s, tuning = np.array([2.0, 5.0]), layout and {"layout": layout}
    atlas = jb.scan(cobweb(as_root), {"s": s}, tuning=tuning)
    np.testing.assert_allclose(atlas.fixed_point.values.ravel(), 1)
    np.testing.assert_allclose(atlas.multiplier_real.values.ravel(), -s / 4)
    assert atlas.mle.values[0] == pytest.approx(np.log(0.5))


def test_a_loop_with_a_true_derivative_passes():
    assert jb.multipliers(cobweb(by_newton), 1.0).value[0] == pytest.approx(-0.5)
    assert job_for(
        jb.Model(lambda x, *, r=3.9: r * jax.nn.relu(x * (1 - x)), start=0.3), {"r": [3]}
    )


def test_fine_rounding_is_pointed_out_and_coarse_rounding_is_taken_as_meant():
    def rounded(digits):
        return jb.Model(lambda x, *, r=3.9: round(r * x * (1 - x), digits), start=0.3)

    with pytest.warns(jb.JaxbifWarning, match="rounds its values"):
        job_for(rounded(12), {"r": [3.9]})
    assert job_for(rounded(2), {"r": [3.9]})


STEEP = {
    "logistic": lambda z: 1 / (1 + jnp.exp(z)),
    "squared": lambda z: 3 * (1 + 2 * jnp.exp(z)) ** -2,
    "sech": lambda z: 1 / jnp.cosh(z),
    "Gompertz": lambda z: jnp.exp(-jnp.exp(z)),
    "Hill": lambda z: 1 / (1 + jnp.abs(z) ** 150.5),
    "ratio": lambda z: jnp.exp(z / 1.5) / (1 + jnp.exp(z / 1.5)) - 1,
}


@pytest.mark.parametrize(("dtype", "steepness"), [(np.float64, 400), (np.float32, 50)])
@pytest.mark.parametrize("step", STEEP.values(), ids=STEEP)
def test_a_steep_function_has_its_derivative(step, dtype, steepness):
    with jax.enable_x64(dtype == np.float64):
        model = jb.Model(lambda x: 1 + x / 2 + step(steepness * x), start=2.0)
        slopes = jax.jit(jax.vmap(jax.jacfwd(model.step)))(np.linspace(0.8, 2.5, 400, dtype=dtype))
    np.testing.assert_allclose(slopes, 0.5, atol=1e-4)


def test_a_steep_function_has_its_exponent_gradient_and_fixed_points():
    model = jb.Model(lambda x, *, a=0.5: 1 + a * x + 1 / (1 + np.exp(400 * x)), start=1.0)
    value, slope = jax.value_and_grad(lambda a: jb.mle(model.with_params(a=a)).value)(0.5)
    assert (value, slope) == pytest.approx((np.log(0.5), 2))

    def allee(x, *, r=3.9):
        return r * x * (1 - x) * (1 - 0.01 / (1 + np.exp(2000 * (x - 0.05))))

    model = jb.Model(allee, start=0.3)
    last = max(jb.fixed_points(model), key=lambda point: point.state[0])
    assert (last.state[0], last.multipliers[0]) == pytest.approx((1 - 1 / 3.9, -1.9))
    [flip] = [x for x in jb.bifurcations(model, "r", (2.5, 3.2)) if x.kind == "flip"]
    assert (flip.value, flip.criticality) == (pytest.approx(3), "supercritical")
