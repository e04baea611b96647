"""Parameters that are arrays, and traced values that a rule closes over."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.numerics.eigenvalues import eigenvalues

pytestmark = pytest.mark.usefixtures("x64")

W0, B0, H0 = np.array([[0.5, 0.2], [0.1, 0.3]]), np.array([0.1, 0.2]), np.array([0.3, 0.1])


def affine(h, *, W=W0, b=B0, gain=1.0):
    return gain * W @ h + b


@pytest.fixture(scope="module")
def planar():
    return jb.Model(affine, start=H0)


def random_map(size):
    random = np.random.default_rng(size)
    W, b = random.normal(size=(size, size)) * 0.6 / size**0.5, random.normal(size=size)
    return jb.Model(affine, start=np.ones(size), params={"W": W, "b": b}), W, b


def log_moduli(W):
    """Return ln|λ| of each eigenvalue, largest first, and its gradient by W."""
    roots, right = np.linalg.eig(W)
    slopes = np.einsum("ki,jk->kij", np.linalg.inv(right), right) / roots[:, None, None]
    order = np.argsort(-np.abs(roots))
    return np.log(np.abs(roots))[order], slopes.real[order]


def test_an_array_is_one_leaf_that_can_be_changed_whole_or_by_element(planar):
    assert [np.shape(each) for each in jax.tree.leaves(planar)] == [(2, 2), (2,), (), (), ()]
    changed = planar.with_params(W_0_1=7, W=np.eye(2), b=0, **{"W[1, 0]": 5})
    assert changed.params["W"].tolist() == [[1, 7], [5, 1]]
    assert changed.step([1, 1]).tolist() == [8, 6]
    assert "W of shape (2, 2)" in repr(planar)


def test_the_model_keeps_its_own_copy_of_an_array(planar):
    W = np.eye(2)
    model = planar.with_params(W=W)
    W[0, 0] = 9
    assert model.params["W"][0, 0] == 1


def test_a_trace_in_float32_does_not_round_the_arrays_of_a_later_one(planar):
    with jax.enable_x64(False):
        single = jax.make_jaxpr(lambda: planar.step([0.0, 0.0]))()
    assert single.out_avals[0].dtype == np.float32
    assert jax.jit(lambda: planar.step([0.0, 0.0]))().tolist() == B0.tolist()


@pytest.mark.parametrize("size", [2, 64])
def test_a_fixed_point_has_the_gradient_of_its_closed_form(size):
    model, W, b = random_map(size)
    inverse = np.linalg.inv(np.eye(size) - W)
    total, slopes = jax.value_and_grad(lambda each: jb.fixed_point(each).value.sum())(model)
    assert total == pytest.approx((inverse @ b).sum())
    np.testing.assert_allclose(slopes.params["b"], inverse.sum(axis=0))
    np.testing.assert_allclose(slopes.params["W"], np.outer(inverse.sum(axis=0), inverse @ b))


def test_the_exponent_of_a_linear_map_has_the_gradient_of_its_spectral_radius():
    model, W, _ = random_map(5)
    logs, slopes = log_moduli(W)
    value, slope = jax.jit(jax.value_and_grad(lambda W: jb.mle(model.with_params(W=W)).value))(W)
    assert value == pytest.approx(logs[0], abs=1e-3)
    np.testing.assert_allclose(slope, slopes[0], atol=1e-10)


def test_a_stack_of_matrices_gives_the_orbits_and_gradients_of_a_plain_loop():
    def layer(h, *, W=W0):
        return jnp.tanh(W @ h)

    def by_loop(W):
        return layer(layer(layer(H0, W=W), W=W), W=W).sum()

    model, stack = jb.Model(layer, start=H0), jnp.stack([W0, 3 * W0, -W0.T])
    found = jax.vmap(jax.grad(lambda W: jb.orbit(model.with_params(W=W), 3).value[-1].sum()))(stack)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(jax.grad(by_loop)))(stack))


def test_an_array_for_a_rule_of_scalars_is_still_a_batch():
    rates = np.array([2.5, 2.8])
    model = jb.Model(lambda x, *, r=rates: r * x * (1 - x), start=0.5)
    axes = jax.tree.unflatten(jax.tree.structure(model), [0, None])
    images = jax.vmap(lambda each: each.step(0.5), [axes])(model)
    np.testing.assert_allclose(images[:, 0], rates / 4)


def test_the_growth_form_and_the_angles_are_found():
    def competition(x, *, r=B0, A=W0):
        return x * np.exp(r - A @ x)

    def circles(x, *, w=B0):
        return (x + w + np.sin(2 * np.pi * x[::-1]) / 9) % 1

    assert jb.Model(competition, start=H0).growth == ("x_0", "x_1")
    assert list(jb.Model(circles, start=H0).angles) == ["x_0", "x_1"]


def test_an_equilibrium_may_name_an_array_and_is_checked():
    def halving(h, *, b=B0):
        return h / 2 + b

    assert jb.Model(halving, start=H0, equilibria={"rest": lambda b: 2 * b}).equilibrium_names
    with pytest.raises(jb.InvalidValueError, match="not a fixed point"):
        jb.Model(halving, start=H0, equilibria={"rest": lambda b: b})


def test_a_table_of_seasons_has_a_gradient():
    def seasonal(x, *, n, u=B0):
        return x / 2 + u[n % 2]

    model = jb.Model(seasonal, start=0.0, time="n", forcing_period=2)
    slopes = jax.grad(lambda each: jb.fixed_point(each).value[0])(model)
    np.testing.assert_allclose(slopes.params["u"], [2 / 3, 4 / 3])


@pytest.mark.parametrize("layout", ["cpu", "cuda", "accelerator"])
def test_an_element_is_an_axis_and_an_observer_sees_its_array(planar, layout):
    seen = jb.Observer(
        init=lambda h: 0.0,
        update=lambda last, h, W: (W @ h)[0],
        result=lambda last: {"drive": last},
    )
    values, tuning = [-0.4, 0.6], {} if layout == "cpu" else {"layout": layout}
    atlas = jb.scan(planar, {"W_0_1": values}, compute=seen, adaptive=False, tuning=tuning)
    matrices = [np.array([[0.5, value], [0.1, 0.3]]) for value in values]
    wanted = [(W @ np.linalg.solve(np.eye(2) - W, B0))[0] for W in matrices]
    np.testing.assert_allclose(atlas.drive, wanted)


def test_an_atlas_records_its_arrays(planar, tmp_path):
    axes, other = {"draw": {"W[0,0]": [0.5, 0.9], "gain": [1, 0.5]}}, planar.with_params(W_1_1=0.6)
    options = {"compute": "mle", "adaptive": False, "store": tmp_path / "atlas.zarr"}
    atlas = jb.scan(planar, axes, **options)
    wanted = [log_moduli(each)[0][0] for each in (W0, np.array([[0.9, 0.2], [0.1, 0.3]]) / 2)]
    np.testing.assert_allclose(atlas.mle, wanted, atol=1e-4)
    assert json.loads(atlas.attrs["parameters"]) == {"W": W0.tolist(), "b": B0.tolist()}
    np.testing.assert_array_equal(jb.rescan(atlas, model=other).mle, atlas.mle)
    with pytest.raises(jb.InvalidValueError, match=r"W \(.*0\.3\]\] there, .*0\.6\]\] now"):
        jb.scan(other, axes, **options)


def test_an_element_has_a_bifurcation_where_the_determinant_says():
    model = jb.Model(lambda h, *, W=W0: jnp.tanh(W @ h), start=H0).with_equilibria({"rest": (0, 0)})
    [found] = jb.bifurcations(model, "W_0_0", (0.5, 1.2))
    assert (found.kind, found.value) == ("pitchfork", pytest.approx(1 - 0.02 / 0.7))


def test_a_tie_keeps_the_arrays(planar):
    tied = planar.tie(gain="2*k", k=1.0)
    np.testing.assert_allclose(tied.with_params(W_0_0=1).step([1, 0]), B0 + np.array([2, 0.2]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.with_params(W=np.ones(3)), r"W has the shape \(2, 2\), not \(3,\)"),
        (lambda m: m.with_params(W_2_0=1), "no element W_2_0"),
        (lambda m: jb.scan(m, {"W": [1.0]}), "Vary one element, such as W_0_0"),
        (lambda m: jb.scan(m, {"b_0": [1.0], "b[0]": [1.0]}), "the same element"),
        (lambda m: jb.orbit(m.with_params(b=np.ones((5, 2)))), "Use `jax.vmap`"),
        (lambda m: jax.jit(lambda b: jb.fixed_points(m.with_params(b=b)))(B0), "under jit"),
        (lambda m: jb.Model(affine, start=H0, params={"b": np.ones(3)}), "shapes"),
        (lambda m: m.tie(gain="2*b"), "b is an array"),
    ],
)
def test_mistakes_name_their_fix(planar, mistake, message):
    with pytest.raises(jb.JaxbifError, match=message):
        mistake(planar)


def test_the_exponents_have_a_gradient_by_a_closed_over_number():
    def exponent(r):
        return jb.lyapunov_spectrum(jb.Model(lambda x: r * x * (1 - x), start=0.6)).value[0]

    # The fixed point's exponent is ln(r − 2).
    assert jax.jit(jax.grad(exponent))(2.5) == pytest.approx(2)


def test_closed_over_weights_have_a_gradient_and_do_not_leak():
    def rest(weights):
        model = jb.Model(lambda h: weights["W"] @ h + weights["b"], start=H0)
        return jb.fixed_point(model).value.sum()

    inverse, stacks = np.linalg.inv(np.eye(2) - W0), {"W": W0[None], "b": B0[None]}
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(rest)))(stacks)
    np.testing.assert_allclose(slopes["W"][0], np.outer(inverse.sum(axis=0), inverse @ B0))
    np.testing.assert_allclose(slopes["b"][0], inverse.sum(axis=0))


def test_a_model_that_is_made_again_from_other_tracers_shares_its_programs():
    structures = []

    def make(r):
        made = jb.Model(lambda x: r * x * (1 - x), start=0.6, equilibria={"p": lambda: 1 - 1 / r})
        structures.append(jax.tree.structure(made))
        return r

    jax.grad(make)(2.5), jax.grad(make)(2.6)
    assert structures[0] == structures[1]


def test_a_rule_may_close_over_keys_indices_masks_and_complex_numbers():
    def both(key, order, mask, z):
        def rule(h):
            return jnp.where(mask, h[order], z.imag) + jax.random.uniform(key, (2,))

        return jb.Model(rule, start=H0).step(H0), rule(jnp.asarray(H0))

    given = (jax.random.key(2**31 + 1), jnp.array([1, 0]), jnp.array([True, False]), 1 + 2j)
    np.testing.assert_allclose(*jax.jit(both)(*given))


def test_a_gradient_that_a_custom_derivative_would_lose_is_refused():
    def image(r):
        scaled = jax.custom_jvp(lambda x: r * x)
        scaled.defjvps(lambda change, *_: r * change)
        return jb.Model(lambda x: scaled(x), start=1.0).step(1.0)[0]

    with pytest.raises(jb.InvalidTypeError, match="Pass it to the function as an argument"):
        jax.jit(jax.grad(image))(2.0)


def test_the_spectral_radius_of_triangular_matrices_has_a_gradient():
    # About one in twenty has an exactly zero pivot in the inverse iteration.
    matrices = np.triu(np.random.default_rng(0).normal(size=(200, 6, 6)))
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: jnp.log(eigenvalues(a).moduli[0]))))(matrices)
    np.testing.assert_allclose(slopes, [log_moduli(a)[1][0] for a in matrices], 1e-6, 1e-9)
