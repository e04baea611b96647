"""Turn an ordinary differential equation into a map."""

from jaxbif.models.discretize import euler, semi_discrete
from jaxbif.models.stroboscopic import stroboscopic

__all__ = ["euler", "semi_discrete", "stroboscopic"]
