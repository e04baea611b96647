import os
import sys

import jax
import matplotlib
import pytest

# A float64 constant that leaks into a float32 kernel is then an error, not a slowdown.
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("agg")


@pytest.fixture(scope="session", autouse=True)
def _shared_compile_cache(tmp_path_factory):
    """The subprocesses of one run share their compiled programs, and no other run's."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXBIF_CACHE_DIR", str(folder))
        patch.delenv("JAXBIF_CACHE", raising=False)
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
