"""Fixed points, their bifurcations and normal forms, and continuation. On the host, in float64."""

from jaxbif.bifurcation.cycles import fixed_points
from jaxbif.bifurcation.doubling import cascade
from jaxbif.bifurcation.one_parameter import bifurcations, branches
from jaxbif.bifurcation.two_parameters import bifurcation_curves

__all__ = ["bifurcation_curves", "bifurcations", "branches", "cascade", "fixed_points"]
