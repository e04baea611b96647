import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxbif as jb

pytestmark = pytest.mark.usefixtures("x64")
M = jb.models


@pytest.mark.parametrize(
    ("model", "expected", "tolerance"),
    [
        # Sprott, Chaos and Time-Series Analysis.
        (M.henon, 0.41922, 3e-3),
        (M.lozi, 0.47023, 3e-3),
        (M.circle, 0.353863, 6e-3),
        (M.logistic.with_params(r=4), math.log(2), 1e-4),
        (M.logistic.with_params(r=2).with_start(x=0.5), -math.inf, 0),
        (M.logistic.with_params(r=3.2), math.log(4 + 2 * 3.2 - 3.2**2) / 2, 1e-12),
        (M.ricker.with_params(a=0.5), math.log(0.5), 1e-10),
        (M.gompertz.with_params(c=8), 0.071, 3e-3),
        (M.gompertz.with_params(c=3.3), 0, 2e-5),
        (M.refuge_food.with_params(gamma=11, beta=1.9), 0.005, 1.5e-3),
        (M.refuge_food.with_params(gamma=9, beta=1.5), 0.008, 1.5e-3),
        (M.fear_refuge.with_params(h=5.55937).with_domain(None), 0.407, 6e-3),
        # The predator dies out, more slowly than the prey settles, and then more quickly.
        (M.gompertz.with_params(c=0.9), -0.1, 1e-10),
        (M.gompertz.with_params(c=0.2), math.log(0.7), 1e-10),
        # It is absent, but would invade.
        (M.gompertz.with_params(c=1.5).with_start(y=0), 0.5, 1e-10),
    ],
)
def test_exponents(model, expected, tolerance):
    result = jb.mle(model, steps=400_000)
    assert result.status == jb.Status.OK
    assert result.value == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("steps", [1, 15, 16, 131])
def test_the_exponent_averages_exactly_the_steps_asked_for(steps):
    states = np.asarray(jb.orbit(M.logistic, steps=steps, transient=6).value[:, 0])
    expected = np.log(np.abs(3.7 * (1 - 2 * states))).mean()
    assert jb.mle(M.logistic, steps=steps, transient=7).value == pytest.approx(expected, abs=1e-9)


def test_the_first_failure_is_reported():
    model = jb.Model(
        lambda x, *, a=1.0, b=0.0: a * x + 0 * jnp.sqrt(x + b), start=1, domain=[(-5, None)]
    )

    def statuses(a, b):
        changed = model.with_params(a=a, b=b)
        return jb.orbit(changed, steps=400).status, jb.mle(changed, steps=400, transient=0)

    found, exponents = jax.jit(jax.vmap(statuses))(
        jnp.array([0.5, 3, -1, -2]), jnp.array([9.0, 0, 0, 9])
    )
    expected = [jb.Status.OK, jb.Status.DIVERGED, jb.Status.UNDEFINED, jb.Status.INFEASIBLE]
    assert found.tolist() == exponents.status.tolist() == expected
    assert np.isnan(exponents.value).tolist() == [False, True, True, True]
    assert "with_domain" in jb.Status.INFEASIBLE.message


def test_precision_is_the_callers():
    assert jb.mle(M.henon, steps=32, transient=0).value.dtype == jnp.float64
    assert jb.orbit(M.gompertz.with_params(c=jnp.float32(2)), steps=2).value.dtype == jnp.float32
    with jax.enable_x64(False):
        result = jb.fixed_point(M.gompertz, (0.3, 0.3))
        assert result.value.dtype == jnp.float32
        np.testing.assert_allclose(result.value, [1 / 2.8, 0.3 * math.log(2.8)], rtol=1e-5)


def test_published_fixed_points_and_multipliers():
    model = M.holling_refuge.with_params(K=200, h=4.04123549702)
    point = jb.fixed_point(model, (20, 20))
    np.testing.assert_allclose(point.value, [21.0437710438, 18.8295695451], rtol=1e-10)
    pair = 0.719426680308 + 0.694568392357j * np.array([1, -1])
    np.testing.assert_allclose(jb.multipliers(model, point.value).value, pair, rtol=1e-10)
    # Badly scaled: x is 20,000 times y.
    model = M.fear_refuge.with_params(h=4.05937004863)
    point = jb.fixed_point(model, model.start).value
    np.testing.assert_allclose(point, [24.6913580247, 0.00124207499426], rtol=1e-10)
    np.testing.assert_allclose(jb.multipliers(model, point).value, [-1, 0.995534160837], rtol=1e-10)


def test_cycles_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def two_cycle(r):
        model = M.logistic.with_params(r=r)
        point = jb.fixed_point(model, 0.88, period=2).value
        return point[0], jb.multipliers(model, point, period=2).value[0]

    r = np.linspace(3.2, 3.6, 5)
    points, multipliers = two_cycle(r)
    np.testing.assert_allclose(points, (r + 1 + np.sqrt((r - 3) * (r + 1))) / (2 * r), rtol=1e-13)
    np.testing.assert_allclose(multipliers, 4 + 2 * r - r**2, atol=1e-12)


def test_no_fixed_point_is_a_status():
    result = jb.fixed_point(M.henon.with_params(a=-1), (0.3, 0.1))
    assert result.status == jb.Status.NOT_CONVERGED
    assert np.isnan(result.value).all()


@jb.model(start=(0.3, 0.3, 0.3))
def delayed(x, y, z, *, r=1.4):
    return r * x * (1 - z), x, y


@jb.model(start=0.3, noise={"w": "normal"})
def noisy(x, *, w, r=2.6):
    return r * x * (1 - x) + 0.01 * w


def radius(model, guess):
    return jnp.abs(jb.multipliers(model, jb.fixed_point(model, guess).value).value[0])


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda p: jb.orbit(M.gompertz.with_params(c=2 * p).with_start(x=p), steps=9).value, 1),
        # A short run is differentiated as it is, and so is an average over noise.
        (lambda p: jb.lyapunov_spectrum(M.henon.with_start(x=0.1 * p), 12, 0).value, 1),
        (lambda p: jb.mle(noisy.with_params(r=2.6 * p), steps=256, transient=200).value, 1),
        (lambda p: jb.fixed_point(M.gompertz.with_params(c=3 * p), (0.3, 0.3)).value, 2),
        (lambda p: radius(M.holling_refuge.with_params(K=200 * p), (20, 20)), 1),
        (lambda p: radius(delayed.with_params(r=1.4 * p), delayed.start), 1),
    ],
)
def test_gradients_match_finite_differences(function, order):
    check_grads(
        jax.jit(function), (jnp.float64(1),), order, ["rev"], eps=1e-6, atol=1e-7, rtol=1e-6
    )


def slopes(function, values, derivative=jax.jacfwd):
    return jax.jit(jax.vmap(derivative(function)))(values)


def log_moduli(matrix):
    return -jnp.sort(-jnp.log(jnp.abs(jnp.linalg.eigvals(jnp.array(matrix)))))


def test_the_gradient_of_an_exponent_from_extinction_through_a_node_and_a_focus_to_a_circle():
    # The predator dies out below c = 1. The node turns into a focus at 1.0779, and that into a
    # circle at e. At 2.6 the orbit is still spiralling in when it ends.
    dying, node = np.array([0.2, 0.63, 0.65, 0.9, 0.99]), np.array([1.03, 1.07, 1.07788])
    focus, circle = np.linspace(1.0779, 2.6, 200), np.linspace(2.8, 3.15, 50)
    root = np.sqrt(0.09 - 1.2 * np.log(node))
    expected = [
        dying > 1 + math.log(0.7),
        -0.6 / (node * root * (1.7 + root)),
        0.15 / (focus * (0.7 + 0.3 * np.log(focus))),
        0 * circle,
    ]
    c = np.concatenate([dying, node, focus, circle])
    found = slopes(lambda c: jb.mle(M.gompertz.with_params(c=c)).value, c, jax.grad)
    np.testing.assert_allclose(found, np.concatenate(expected), rtol=1e-5, atol=1e-9)


def test_both_exponents_at_a_resonant_focus_and_on_a_circle():
    @jb.model(start=(0.1, 0.1))
    def sheared_normal_form(u, y, *, a=0.1, turn=0.8):
        x = u - 2 * y
        square = x * x + y * y
        z = (1 + a - square) * jnp.exp(1j * (turn + a + square)) * (x + 1j * y)
        return z.real + 2 * z.imag, z.imag

    def exponents(a_and_turn):
        a, turn = a_and_turn
        return jb.lyapunov_spectrum(sheared_normal_form.with_params(a=a, turn=turn), 1001).value

    turns = np.pi * np.array([1e-4, 0.2718, 1 / 3, 0.499, 0.5])
    foci = [(a, turn - a) for a in (-0.3, -0.008) for turn in turns]
    circles = [(a, turn + 1e-3 - 2 * a) for a in (0.05, 0.3) for turn in turns[1:3]]
    expected = [[1 / (1 + a)] * 2 for a, _ in foci] + [[0, -2 / (1 - 2 * a)] for a, _ in circles]
    found = slopes(exponents, np.array(foci + circles))
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-5)
    np.testing.assert_allclose(found[..., 1], 0, atol=1e-5)


def test_the_gradient_on_a_cycle_in_float32_after_a_chaotic_transient():
    def exponent(r, x):
        return jb.mle(M.logistic.with_params(r=r).with_start(x=x), transient=3000).value

    def by_plain_loop(r):
        x = jax.lax.fori_loop(0, 5000, lambda _, x: r * x * (1 - x), 0.5)
        xs = jax.lax.scan(lambda x, _: (r * x * (1 - x), x), x, length=60)[1]
        return jnp.log(jnp.abs(r * (1 - 2 * xs))).mean()

    # These have the periods 1, 2, 3 and 5. The last orbit escapes, and must not spoil the sum.
    r, starts = np.array([2.5, 3.2, 3.83, 3.906, 5]), np.linspace(0.05, 0.45, 20)
    over_both = jax.vmap(jax.vmap(exponent, (None, 0)), (0, None))
    by_r, by_start = jax.jit(jax.grad(lambda *both: jnp.nansum(over_both(*both)), (0, 1)))(
        jnp.float32(r), jnp.float32(starts)
    )
    expected = slopes(by_plain_loop, np.float32(r[:-1]).astype(float))
    np.testing.assert_allclose(by_r / len(starts), [*expected, 0], rtol=0.01)
    np.testing.assert_array_equal(by_start, 0)


def test_the_gradient_of_three_exponents_on_a_forced_cycle():
    def matrix(a, n):
        return [[a * (1 - 2 * n), -0.5, 0.1], [1, 0, 0], [0.2 * n, a, 0.3]]

    def rule(*x, n, a=0.5):
        return jnp.array(matrix(a, n % 2)) @ jnp.stack(x) + n % 2

    model, a = (
        jb.Model(rule, start=(1, 1, 1), time="n", forcing_period=2),
        np.linspace(-0.4, 0.4, 40),
    )
    found = slopes(lambda a: jb.lyapunov_spectrum(model.with_params(a=a), 301, 300).value, a)
    exact = slopes(lambda a: log_moduli(jnp.array(matrix(a, 1)) @ jnp.array(matrix(a, 0))) / 2, a)
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_the_gradient_of_a_model_is_a_model():
    gradient = jax.grad(lambda model: jb.fixed_point(model).value[0])(M.logistic.with_start(x=0.7))
    assert gradient.params["r"] == pytest.approx(1 / 3.7**2)
    assert gradient.start[0] == 0


def test_henon_spectrum_and_dimension():
    spectrum = jb.lyapunov_spectrum(M.henon, steps=1_000_000).value
    np.testing.assert_allclose(spectrum, [0.41922, -1.62319], atol=1.5e-3)
    assert jb.kaplan_yorke(spectrum) == pytest.approx(1.25827, abs=1e-3)


@jb.model(start=(0.1, 0.2, 0.3))
def folded_towel(x, y, z, *, a=1.76, b=0.1):
    return a - y * y - b * z, x, y


@pytest.mark.parametrize("b", [0.1, -1e-3, 1e-8])
def test_exponents_sum_to_the_contraction(b):
    total = jb.lyapunov_spectrum(M.henon.with_params(b=b)).value.sum()
    assert total == pytest.approx(math.log(abs(b)), abs=1e-11)
    spectrum = jb.lyapunov_spectrum(folded_towel.with_params(b=b)).value
    assert spectrum.sum() == pytest.approx(math.log(abs(b)), abs=1e-7)
    assert (spectrum[1] > 0.1) == (b == 0.1), "only the first is hyperchaotic"


def test_a_singular_jacobian():
    spectrum = jb.lyapunov_spectrum(M.henon.with_params(a=0.5, b=0)).value
    np.testing.assert_allclose(spectrum, [math.log(math.sqrt(3) - 1), -math.inf])
    spectrum = jb.lyapunov_spectrum(folded_towel.with_params(a=0.5, b=0)).value
    np.testing.assert_allclose(spectrum[:2], math.log(math.sqrt(3) - 1) / 2, rtol=1e-9)
    assert spectrum[2] < -30


def test_a_linear_map_has_its_exact_exponents():
    rates = np.array([1.5, -0.9, 0.5, 1e-4])
    basis = np.random.default_rng(0).normal(size=(4, 4))
    matrix = basis @ np.diag(rates) @ np.linalg.inv(basis)
    model = jb.Model(lambda *x: matrix @ jnp.stack(x), start=np.zeros(4))
    np.testing.assert_allclose(jb.lyapunov_spectrum(model).value, np.log(np.abs(rates)), atol=1e-9)


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        ([-0.1, -1], 0),
        ([0, -1], 1),
        ([0.3, 0.1, -0.8], 2.5),
        ([0.5, -0.1], 2),
        ([0.5, -math.inf], 1),
    ],
)
def test_kaplan_yorke(spectrum, expected):
    assert jb.kaplan_yorke(spectrum) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: jb.mle(M.henon, steps=0), "steps must be"),
        (lambda: jb.orbit(M.henon, transient=-1), "transient must be"),
        (lambda: jb.orbit(lambda x: x), "@jb.model"),
        (lambda: jb.fixed_point(M.henon, (1, 2, 3)), "states x, y"),
        (lambda: jb.multipliers(M.henon, (1, 2), period=0), "period"),
        (lambda: jb.mle(M.henon.with_params(a=[1, 2])), "vmap"),
        (lambda: jax.jit(lambda n: jb.orbit(M.henon, steps=n))(3), "static"),
    ],
)
def test_bad_input(call, advice):
    with pytest.raises(jb.JaxbifError, match=advice):
        call()
