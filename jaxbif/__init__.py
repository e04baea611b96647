"""jaxbif: stability, Lyapunov and period atlases of discrete-time maps, in JAX.

The names in `__all__` are the public interface. They load on first use, so that importing the
package, and `jaxbif --help`, wait for neither JAX nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbif.errors import (
    InvalidTypeError,
    InvalidValueError,
    JaxbifError,
    JaxbifWarning,
    unknown_name,
)
from jaxbif.version import __version__

if TYPE_CHECKING:
    from jaxbif import discretize, models, plot
    from jaxbif.kernels.labels import Status
    from jaxbif.kernels.pure import fixed_point, mle, multipliers, orbit
    from jaxbif.models.model import Model, model

# Where each lazy name lives. None marks a submodule.
_HOMES = {
    "Model": "models.model",
    "Status": "kernels.labels",
    "discretize": None,
    "fixed_point": "kernels.pure",
    "mle": "kernels.pure",
    "model": "models.model",
    "models": None,
    "multipliers": "kernels.pure",
    "orbit": "kernels.pure",
    "plot": None,
}

__all__ = [
    "InvalidTypeError",
    "InvalidValueError",
    "JaxbifError",
    "JaxbifWarning",
    "Model",
    "Status",
    "__version__",
    "discretize",
    "fixed_point",
    "mle",
    "model",
    "models",
    "multipliers",
    "orbit",
    "plot",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(str(unknown_name("name in jaxbif:", name, __all__)))
    home = _HOMES[name]
    module = importlib.import_module(f"jaxbif.{home or name}")
    globals()[name] = module if home is None else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
