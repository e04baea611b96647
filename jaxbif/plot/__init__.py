"""Pictures of results. Nearly every function takes a result and returns matplotlib axes."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbif.errors import unknown_name

if TYPE_CHECKING:
    from jaxbif.plot.atlases import animation, atlas, basins, panel, tongues
    from jaxbif.plot.bifurcations import branches, curves, multipliers, stable_gains
    from jaxbif.plot.exponents import convergence
    from jaxbif.plot.orbits import orbit_diagram, phase_portrait, time_series
    from jaxbif.plot.saddles import manifolds
    from jaxbif.plot.sizes import printed

_HOMES = {
    "animation": "atlases",
    "atlas": "atlases",
    "basins": "atlases",
    "branches": "bifurcations",
    "convergence": "exponents",
    "curves": "bifurcations",
    "manifolds": "saddles",
    "multipliers": "bifurcations",
    "orbit_diagram": "orbits",
    "panel": "atlases",
    "phase_portrait": "orbits",
    "printed": "sizes",
    "stable_gains": "bifurcations",
    "time_series": "orbits",
    "tongues": "atlases",
}

__all__ = [
    "animation",
    "atlas",
    "basins",
    "branches",
    "convergence",
    "curves",
    "manifolds",
    "multipliers",
    "orbit_diagram",
    "panel",
    "phase_portrait",
    "printed",
    "stable_gains",
    "time_series",
    "tongues",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(str(unknown_name("plot", name, __all__)))
    return getattr(importlib.import_module(f"jaxbif.plot.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
