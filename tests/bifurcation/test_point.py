"""`jb.bifurcation_point` against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.bifurcation.results import Bifurcation
from tests.quick_compiling import quickly

OK, OTHER_KIND = int(jb.Status.OK), int(jb.Status.OTHER_KIND)


def known(model, kind, parameter, value, orbit, multipliers, level_set=None):
    """A bifurcation from its closed form, which spares the test a search."""
    orbit = np.array(orbit, float)
    return Bifurcation(
        **dict.fromkeys(field.name for field in dataclasses.fields(Bifurcation))
        | {
            "kind": kind,
            "parameter": parameter,
            "params": {**model.params, parameter: value},
            "state": orbit[0],
            "orbit": orbit,
            "period": len(orbit),
            "multipliers": np.array(multipliers, complex),
            "state_names": model.state_names,
            "level_set": level_set,
        }
    )


def along(model, near, **columns):
    """The results for each row of the parameters, and the slopes of the value by each."""

    def value(row):
        found = jb.bifurcation_point(model.with_params(**row), near)
        return found.value, found

    rows = {name: jnp.array(each, float) for name, each in columns.items()}
    slopes, found = quickly(jax.vmap(jax.jacfwd(value, has_aux=True)))(rows)
    return jax.tree.map(np.asarray, (found, slopes))


def test_the_flip_of_the_henon_map_and_two_derivatives(x64):
    [flip] = jb.bifurcations(jb.models.henon, "a", (0, 0.5))

    def slope(b):
        def value(b):
            found = jb.bifurcation_point(jb.models.henon.with_params(b=b), flip)
            return found.value, found

        first, found = jax.grad(value, has_aux=True)(b)
        return first, (first, found)

    # The fixed point runs off to infinity at b = 1, so the last is not reached.
    b = np.array([-0.9, 0, 0.3, 0.9, 1.5])
    second, (first, found) = quickly(jax.vmap(jax.jacfwd(slope, has_aux=True)))(b)
    b[-1] = np.nan
    np.testing.assert_allclose(found.value, 0.75 * (1 - b) ** 2, rtol=1e-12)
    np.testing.assert_allclose(found.state[:, 0], 2 / (3 * (1 - b)), rtol=1e-12)
    np.testing.assert_allclose(first, -1.5 * (1 - b), rtol=1e-11)
    np.testing.assert_allclose(second, 1.5 + 0 * b, rtol=1e-10)
    assert found.status.tolist() == [OK] * 4 + [jb.Status.NOT_CONVERGED]


def test_a_neimark_sacker_point_ends_at_a_neutral_saddle_and_at_the_domain_in_single_precision():
    near = known(jb.models.gompertz, "neimark_sacker", "c", np.e, [[1 / np.e, 0.3]], [
        0.85 + 0.526782687643j, 0.85 - 0.526782687643j,
    ])  # fmt: skip
    model = jb.models.gompertz.with_domain({"x": (0.1, None)})
    found, slopes = along(model, near, d=[0.7, 2, 1, 0.3], r=[0.3, 3, 4.2, 0.3])
    d = np.array([0.7, 2, np.nan, np.nan])
    assert found.value.dtype == np.float32
    np.testing.assert_allclose(found.value, d * np.exp(1 / d), rtol=1e-5)
    np.testing.assert_allclose(slopes["d"], (1 - 1 / d) * np.exp(1 / d), rtol=1e-4)
    assert found.status.tolist() == [OK, OK, OTHER_KIND, jb.Status.INFEASIBLE]


def test_a_pitchfork_does_not_survive_an_imperfection_or_a_quadratic_term(x64):
    model = jb.Model(
        lambda x, *, r=1.0, s=1.0, e=0.0, q=0.0: e + r * s * x + q * x**2 - x**3, start=0.1
    )
    near = known(model, "pitchfork", "r", 1.0, [[0]], [1])
    found, slopes = along(model, near, s=[2, 2, 2], e=[0, 1e-6, 0], q=[0, 0, 0.01])
    assert found.status.tolist() == [OK, OTHER_KIND, OTHER_KIND]
    np.testing.assert_allclose([found.value[0], slopes["s"][0]], [0.5, -0.25], rtol=1e-12)


def test_a_forced_epidemic_invades_on_the_level_set_of_its_start(x64):
    @jb.model(start=(90, 10), domain="nonnegative", time="n", forcing_period=2)
    def epidemic(S, I, *, n, beta=0.01, e=0.0):  # noqa: E741
        # The rule has a corner just where the disease-free state is.
        infected = jnp.maximum(0, I * (0.5 + beta * (1 + e * (-1) ** n) * S))
        return S + I - infected, infected

    near = known(epidemic, "transcritical", "beta", 0.005, [[100, 0]] * 2, [1], "S + I = 100")

    def threshold(total, e):
        return jb.bifurcation_point(epidemic.with_params(e=e).with_start(S=total - 10), near).value

    value, slope = quickly(jax.value_and_grad(threshold))(250.0, 0.3)
    # Here (0.5 + βN)² − (eβN)² = 1.
    exact = np.roots([1 - 0.3**2, 1, -0.75]).max() / 250
    np.testing.assert_allclose([value, slope], [exact, -exact / 250], rtol=1e-11)


def test_the_edge_of_an_arnold_tongue_is_followed_across_the_ends_of_the_angle(x64):
    def circle(x, *, omega=0.0, K=0.5, shift=0.0):
        return x + omega - K / (4 * np.pi) * jnp.sin(4 * np.pi * (x - shift))

    model, half = jb.Model(circle, start=0.1, angles={"x": 1}), 0.5 / (4 * np.pi)
    near = known(model, "fold", "omega", 0.5 + half, [[0.125], [0.625]], [1])
    found, slopes = along(model, near, K=[0.9, 0.2], shift=[-0.3, 0])
    np.testing.assert_allclose(found.value, 0.5 + np.array([0.9, 0.2]) / (4 * np.pi), rtol=1e-12)
    np.testing.assert_allclose(found.state[:, 0], [0.825, 0.125], rtol=1e-12)
    np.testing.assert_allclose(slopes["K"], 1 / (4 * np.pi), rtol=1e-11)


def test_a_cycle_of_lower_period_is_of_another_kind(x64):
    near = known(jb.models.logistic, "flip", "r", 3.0, [[2 / 3]] * 3, [-1])
    found = quickly(lambda model: jb.bifurcation_point(model, near))(jb.models.logistic)
    assert jb.Status(found.status) is jb.Status.OTHER_KIND
    assert np.isnan([found.value, *found.state]).all()


def test_a_double_flip_of_a_ring_in_an_element_of_an_array(x64):
    def ring(u, *, w=np.array([3.0, -0.1])):  # noqa: B008
        grown = w[0] * u * (1 - u)
        return (1 - w[1]) * grown + w[1] * grown.mean()

    def exact(coupling):
        return 2 + 1 / (1 - coupling)

    model, r = jb.Model(ring, start=[0.5, 0.6, 0.7]), exact(-0.1)
    near = known(model, "flip", "w_0", r, [[1 - 1 / r] * 3], [-1, -1, 2 - r])
    found, slopes = along(model, near, w=[[0, -0.4]])
    np.testing.assert_allclose(found.value, exact(-0.4), rtol=1e-12)
    np.testing.assert_allclose(slopes["w"], [[0, jax.grad(exact)(-0.4)]], rtol=1e-10)


def test_what_cannot_be_followed_is_refused():
    henon = jb.models.henon
    fold = known(henon, "fold", "a", 0.0, [[1, 1]], [1, 1])
    for model, near, message in (
        (henon, [fold], "one item of the list"),
        (jb.models.logistic, fold, "other states or parameters"),
        (henon, dataclasses.replace(fold, kind="border_collision"), "jb.bifurcation_curves"),
        (henon, fold, "2 multipliers 1"),
        (henon, dataclasses.replace(fold, level_set="x + y = 2"), "does not conserve"),
    ):
        with pytest.raises(jb.JaxbifError, match=message):
            jb.bifurcation_point(model, near)
