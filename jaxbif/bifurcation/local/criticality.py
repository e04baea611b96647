"""The column of a table that says how a bifurcation happens.

A smooth one has a criticality. A border collision has none, so its scenario stands there.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxbif.bifurcation.local import borders

if TYPE_CHECKING:
    import xarray as xr


def criticality_title(kinds: Iterable[str]) -> str:
    return "criticality or scenario" if borders.KIND in kinds else "criticality"


def criticalities(curve: "xr.Dataset") -> list[str]:
    """At each point of a curve."""
    name = "scenario" if curve.attrs["kind"] == borders.KIND else "criticality"
    return list(curve[name].values.tolist())


def criticality_of(curve: "xr.Dataset") -> str:
    """Its special points are degenerate, and its ends may be: neither speaks for the curve."""
    along = criticalities(curve)
    found = set(along[1:-1] or along)
    return ", ".join(sorted(found - {"degenerate"} or found))
