"""`jb.regime` against `jb.scan`, cell by cell, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from tests.quick_compiling import quickly


@jb.model(start=0.3, domain={"x": (-0.5, None)})
def with_failures(x, *, r=3.0, hole=1.0, lift=0.0):
    """The logistic map. It is undefined for a negative `hole`, and `lift` drives it off."""
    return r * x * (1 - x) + 0 * jnp.sqrt(hole) + lift * x**4


@jb.model(start=(0.9, 0.1))
def epidemic(S, I, *, beta=1.0, leak=0.0):  # noqa: E741
    """It conserves S + I unless `leak` is near 6, which no usual value of it shows."""
    change = beta * S * I - 0.5 * I
    return S - change - jnp.exp(20 * (leak - 6)) * (S - 0.2) / 2, I + change


@jb.model(start=0.1, noise={"xi": "normal"})
def noisy(x, *, xi, a=2.5):
    return a * (1 + 0.1 * xi) * x * (1 - x)


def test_every_failure_and_cycle_has_the_scans_label_in_single_precision():
    cells = {
        (2.5, 1, 0, 0.3): "FIXED_POINT",
        (3.5, 1, 0, 0.3): "PERIODIC",
        (3.835, 1, 0, 0.3): "PERIODIC",
        (3.9, 1, 0, 0.3): "CHAOTIC",
        # Rounding closes this orbit, so it takes a second attempt.
        (4.0, 1, 0, 0.3): "CHAOTIC",
        (4.0, 1, 0, 0.75): "UNSTABLE_ORBIT",
        (3.0, 1, 9, 0.9): "DIVERGED",
        (3.0, -1, 0, 0.3): "UNDEFINED",
        (4.5, 1, 0, 0.5): "INFEASIBLE",
    }
    rows = dict(zip(("r", "hole", "lift", "x"), np.array(list(cells)).T, strict=True))
    atlas = jb.scan(with_failures, {"row": rows}, compute="regime", dtype="float32")
    found = quickly(
        jax.vmap(lambda x, **row: jb.regime(with_failures.with_params(**row).with_start(x=x)))
    )(**rows)
    assert [jb.Regime(code).name for code in found.regime] == list(cells.values())
    assert found.regime.tolist() == atlas.regime.values.tolist()
    assert found.period.tolist() == atlas.period.values.tolist() == [1, 4, 3, 0, 0, 1, 0, 0, 0]
    assert found.mle.dtype == np.float32
    np.testing.assert_allclose(found.mle, atlas.mle, atol=0.03)
    np.testing.assert_allclose(np.take(found.mle, [0, 5]), np.log([0.5, 2]), rtol=1e-5)


def test_a_map_is_classified_on_its_level_set_unless_it_leaves_it(x64):
    def found_at(beta, leak):
        return jb.regime(epidemic.with_params(beta=beta, leak=leak), max_period=8)

    found = quickly(jax.vmap(found_at))(np.array([0.3, 1, 1]), np.array([0, 0, 6.0]))
    assert found.regime.tolist() == [jb.Regime.FIXED_POINT] * 2 + [jb.Regime.UNRESOLVED]
    assert found.period.tolist() == [1, 1, 0]
    assert found.mle[:2].tolist() == [0, 0]


def noisy_regime(a, seed=0):
    return jb.regime(noisy.with_params(a=a), adaptive=False, transient=100, steps=500, seed=seed)


def test_each_seed_has_its_own_exponent_and_the_regime_is_a_mask_under_grad():
    def loss(a, seed):
        found = noisy_regime(a, seed)
        is_stable = (found.regime == int(jb.Regime.ENTRAINED)) & (found.mle < 0)
        return jnp.where(is_stable, a**2, 0), (found.mle, jb.orbit(noisy, 600, seed=seed).value)

    seeds = np.array([1, 2**32 - 1], "uint32")
    slopes, (mle, orbits) = quickly(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))(2.5, seeds)
    assert slopes.tolist() == [5, 5]
    # The slope of a step is (1 − 2x)/(x(1 − x)) times its image, whatever its draw was.
    x, image = np.array(orbits[:, 99:-1, 0]), np.array(orbits[:, 100:, 0])
    exact = np.log(np.abs(image * (1 - 2 * x) / (x * (1 - x)))).mean(axis=1)
    np.testing.assert_allclose(mle, exact, rtol=1e-3)


def test_the_gradient_of_the_exponent_is_refused():
    with pytest.raises(jb.JaxbifError, match=r"`jb\.mle`"):
        jax.eval_shape(jax.grad(lambda a: noisy_regime(a).mle), 2.5)


def test_the_counts_are_checked_as_in_a_scan():
    with pytest.raises(jb.InvalidValueError, match="max_steps must be a whole number from 3000"):
        jb.regime(with_failures, max_steps=10)
