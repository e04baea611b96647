import jax
import pytest

# A float64 constant that leaks into a float32 kernel is then an error, not a slowdown.
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
