import numpy as np
import pytest

from jaxbif.numerics import floats

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 700), (np.float32, 80)])
def test_scaling_by_the_binary_exponent_is_exact(dtype, reach):
    values = np.exp(np.random.default_rng(0).uniform(-reach, reach, 2000)).astype(dtype)
    mantissas, exponents = np.frexp(values)
    found = floats.binary_exponent(values)
    np.testing.assert_array_equal(found, exponents - 1)
    np.testing.assert_array_equal(values * floats.power_of_two(-found, dtype), 2 * mantissas)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_special_values(dtype):
    values = np.array([-1, 0, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(floats.log_magnitude(values), [0, -np.inf, np.inf, np.nan])
    assert np.isfinite(floats.power_of_two(-floats.binary_exponent(values), dtype)).all()
