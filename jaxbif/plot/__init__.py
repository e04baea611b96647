"""Pictures of results. Each function takes a result and returns matplotlib axes."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbif.errors import unknown_name

if TYPE_CHECKING:
    from jaxbif.plot.atlases import atlas, panel
    from jaxbif.plot.bifurcations import branches, curves, multipliers
    from jaxbif.plot.control import stable_gains

_HOMES = {
    "atlas": "atlases",
    "branches": "bifurcations",
    "curves": "bifurcations",
    "multipliers": "bifurcations",
    "panel": "atlases",
    "stable_gains": "control",
}

__all__ = [
    "atlas",
    "branches",
    "curves",
    "multipliers",
    "panel",
    "stable_gains",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(str(unknown_name("plot", name, __all__)))
    return getattr(importlib.import_module(f"jaxbif.plot.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
