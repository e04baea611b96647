"""Bifurcation curves over a panel of an atlas. JAX is loaded already if there are any."""

from typing import TYPE_CHECKING

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.plot.view import AtlasView

if TYPE_CHECKING:
    from jaxbif.bifurcation.results import Curves


def curves_for_panel(curves: "Curves", atlas: xr.Dataset, equilibrium: str | None) -> "Curves":
    """Return the curves that belong on a panel: those of its `equilibrium`, if it shows one.

    `atlas` has the curves' two parameters as its axes. Without the variable `fixed_point` nothing
    tells whose a curve is, and `curves` itself is returned, as it is for any other panel.
    """
    from jaxbif.bifurcation.ownership import curves_by_fixed_point

    if equilibrium is None or "fixed_point" not in atlas:
        return curves
    return curves_by_fixed_point(curves, atlas)[equilibrium]


def check_curves(curves: "Curves", view: AtlasView) -> None:
    """Refuse anything but curves in the plane that the view shows."""
    from jaxbif.bifurcation.results import Curves

    if not isinstance(curves, Curves):
        raise InvalidTypeError(
            f"`curves` takes the result of `jb.bifurcation_curves`, not a {type(curves).__name__}."
        )
    if set(curves.window) != set(view.dims):
        raise InvalidValueError(
            f"The curves need a grid over {' and '.join(curves.window)}, but the picture spans "
            f"{' and '.join(view.dims)}."
        )


def overlay_curves(
    ax: Axes, view: AtlasView, curves: "Curves | None", inner: dict[str, int]
) -> dict[str, Line2D]:
    """Draw any curves over the panel at the positions `inner`, and return their legend."""
    if curves is None:
        return {}
    from jaxbif.plot.bifurcations import draw_curves

    if "equilibrium" in inner:
        name = str(view.atlas["equilibrium"].values[inner["equilibrium"]])
        curves = curves_for_panel(curves, view.cells, name)
    return draw_curves(ax, curves)
