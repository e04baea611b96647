import jax
import numpy as np
import pytest

from jaxbif.kernels import floats

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 700), (np.float32, 80)])
def test_exponential_and_logarithm_are_within_a_few_roundings(dtype, reach):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    powers = (rng.uniform(-reach, reach, 20000) * rng.choice([1, 1e-2, 1e-6], 20000)).astype(dtype)
    exact = np.exp(powers.astype(np.longdouble))
    found = np.asarray(jax.jit(floats.scaled_exp)(powers, dtype(1)))
    assert np.abs(found / exact - 1).max() < 3 * eps
    logarithms = np.asarray(jax.jit(floats.log_magnitude)(-found))
    np.testing.assert_allclose(logarithms, np.log(found.astype(np.longdouble)), rtol=4 * eps)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_special_values(dtype):
    powers = np.array([0, -1e4, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(floats.scaled_exp(powers, dtype(3)), [3, 0, 0, np.nan])
    values = np.array([1, 0, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(floats.log_magnitude(values), [0, -np.inf, np.inf, np.nan])
