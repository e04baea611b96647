"""The public functions that draw an atlas. `plans.py` chooses panels, `layouts.py` places them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from jaxbif.concrete import INSTEAD_OF_PLOT, needs_concrete_values
from jaxbif.errors import InvalidValueError
from jaxbif.plot import layouts, style
from jaxbif.plot.orbits import draw_diagram
from jaxbif.plot.plans import OPTIONS, plan_panels, views_for
from jaxbif.plot.shares import is_line
from jaxbif.plot.view import Against, Slices, Window

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

    from jaxbif.bifurcation.results import Curves


@needs_concrete_values(INSTEAD_OF_PLOT)
def atlas(
    dataset: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    window: Window | None = None,
    against: Against = None,
    slices: Slices | None = None,
    linear: bool = False,
    curves: "Curves | Sequence[Curves] | None" = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    periods: Sequence[int] | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    figure: Figure | None = None,
    **which: str | int,
) -> np.ndarray:
    """Draw a panel for each variable of an atlas, and for each equilibrium, state or mode of it.

    Of more than 8 states or modes, the first 3 are drawn; `panel` draws any other. An atlas with
    `samples` along one axis is drawn as an orbit diagram, unless `variables` are named.

    Args:
        dataset: The result of `jb.scan` or `jb.open_atlas`. A huge store is sampled, not loaded.
        variables: The names of the variables to show. The default is the main ones of each
            quantity, and those of your own that have a `long_name`.
        window: For any axis or column of a table, `(low, high)` to crop it or one value to fix it.
        against: The two axes of a grid, the horizontal one first. If the axis is a table, one or
            two of its columns, and each row is then a dot. By default a sample is drawn against
            its first two, and a path along its rows.
        slices: A third axis to show side by side, with one scale and legend for each variable:
            its name, or its name and values as in `{"m": [0.1, 0.2]}`.
        linear: Whether to draw an axis with geometric spacing linearly, not logarithmically.
        curves: The result of `jb.bifurcation_curves`, to draw on top, or a list with one for each
            slice. The panel of an equilibrium gets only its own.
        cmap: A colour map of matplotlib's, for the panels that have colours. See `panel`.
        vmin: The lower end of the scale, for the panels that show numbers.
        vmax: Its upper end.
        periods: The periods that get colours of their own.
        ax: The axes to draw on, one for each panel. By default a new figure is made.
        figure: An empty figure to use in place of a new one from pyplot. It is given its size.
        **which: The only equilibrium, state or mode to draw, as in `panel`.

    Returns:
        A flat array of the panels' axes.

    >>> atlas = jb.scan(jb.models.logistic, {"r": np.linspace(3, 4, 20)}, compute="regime")
    >>> [ax.get_title() for ax in jb.plot.atlas(atlas)]
    ['Largest Lyapunov exponent', 'Regime', 'Period']
    """
    if ax is not None and figure is not None:
        raise InvalidValueError("Give `ax` or `figure`, not both.")
    axis, views = views_for(dataset, window, against, slices)
    options = {"curves": curves, "cmap": cmap, "vmin": vmin, "vmax": vmax, "periods": periods}
    if variables is None and "samples" in dataset and is_line(views[0]) and axis is None:
        given = [name for name, value in options.items() if value is not None]
        if given := [*given, *(dim for dim in which if dim != "state")]:
            raise InvalidValueError(
                f"{given[0]} does not apply to an orbit diagram. Name a variable to draw instead."
            )
        states = [str(each) for each in which.values()] or None
        panels = draw_diagram(dataset, (), states, window, ax, figure)
    elif ax is not None:
        plan = plan_panels(axis, views, variables, options, which)
        panels = layouts.draw_on(plan, np.array(ax, object).ravel())
    else:
        draw = layouts.draw_slices if axis else layouts.draw_grid
        panels = draw(plan_panels(axis, views, variables, options, which), figure)
    for each in panels if linear else ():
        each.set(**dict.fromkeys(("xscale", "yscale")[: len(views[0].axes)], "linear"))
    return panels


@needs_concrete_values(INSTEAD_OF_PLOT)
def animation(
    dataset: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    slices: Slices,
    window: Window | None = None,
    against: Against = None,
    figure: Figure | None = None,
    **options: Any,
) -> "FuncAnimation":
    """Draw a frame for each value of a third axis. All frames have the same scales and legends.

    A store is read one frame at a time.

    Args:
        dataset: The result of `jb.scan` or `jb.open_atlas`.
        variables: The names of the variables to show, as in `atlas`.
        slices: The axis that moves: its name, or its name and values as in `{"m": [0.1, 0.2]}`.
            Unless they are given, at most 200 values are taken, at even distances.
        window: For any axis, `(low, high)` to crop it or one value to fix it.
        against: The axes of the picture, the horizontal one first.
        figure: An empty figure to use in place of a new one from pyplot.
        **options: `curves`, `cmap`, `vmin`, `vmax`, `periods`, and the only equilibrium, state or
            mode to draw, as in `atlas`.

    Returns:
        Matplotlib's animation, to show or to `save`.

    >>> atlas = jb.scan(jb.models.henon, {"a": [0.2, 0.5, 1.0], "b": [0.1, 0.3]}, compute="mle")
    >>> jb.plot.animation(atlas, "mle", slices="b").save("henon.gif", writer="pillow", fps=2)
    """
    if slices is None:
        raise InvalidValueError("An animation needs `slices`, the axis that moves.")
    axis, views = views_for(dataset, window, against, slices, is_film=True)
    choices = {name: options.pop(name, None) for name in OPTIONS}
    return layouts.animate(plan_panels(axis, views, variables, choices, options), figure)


@needs_concrete_values(INSTEAD_OF_PLOT)
def panel(
    dataset: xr.Dataset,
    variable: str = "regime",
    *,
    window: Window | None = None,
    against: Against = None,
    curves: "Curves | None" = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    periods: Sequence[int] | None = None,
    ax: Axes | None = None,
    **which: str | int,
) -> Axes:
    """Draw one variable of an atlas.

    Args:
        dataset: The result of `jb.scan` or `jb.open_atlas`.
        variable: The name of any variable that has a value for each cell.
        window: For any axis or column of a table, `(low, high)` to crop it or one value to fix it.
        against: The two axes of a grid, the horizontal one first. If the axis is a table, one or
            two of its columns, and each row is then a dot. By default a sample is drawn against
            its first two, and a path along its rows.
        curves: The result of `jb.bifurcation_curves`, to draw on top. The panel of an equilibrium
            gets only its own, if the dataset has `fixed_point` to tell them by.
        cmap: A colour map of matplotlib's, or its name. Classes, such as regimes, are spread
            along it. The middle of the map stays at an exponent of 0, if that is on the scale.
        vmin: The lower end of the scale of colours, or of the vertical axis of a line.
        vmax: Its upper end.
        periods: Up to 24 periods that get colours of their own, which are then the same in every
            window. By default these are the 14 with the largest areas.
        ax: The axes to draw on. By default a new figure is made.
        **which: A place along each further dimension of the variable, as in
            `equilibrium="coexistence"`, `state="x"` or `mode=0`.

    Returns:
        The axes.

    >>> atlas = jb.scan(jb.models.henon, {"a": [0.2, 0.5, 1.0], "b": [0.1, 0.3]})
    >>> jb.plot.panel(atlas, "stability", equilibrium="plus").get_title()
    'Stability: plus'
    """
    options = {"curves": curves, "cmap": cmap, "vmin": vmin, "vmax": vmax, "periods": periods}
    axis, views = views_for(dataset, window, against, None)
    plan = plan_panels(axis, views, variable, options, which, is_single=True)
    ax = style.new_axes(ax)
    layouts.draw_on(plan, np.array([ax], object))
    return ax


def tongues(dataset: xr.Dataset, **options: Any) -> Axes:
    """Draw the rotation number. Over two axes, the largest Arnold tongues are labelled p/q.

    Args:
        dataset: The result of `jb.scan` with "rotation" in `compute`.
        **options: Those of `panel`.

    Returns:
        The axes.

    >>> axes = {"omega": np.linspace(0, 1, 21), "K": [0.5, 0.9]}
    >>> atlas = jb.scan(jb.models.circle, axes, compute="rotation")
    >>> "1/2" in [label.get_text() for label in jb.plot.tongues(atlas).texts]
    True
    """
    return panel(dataset, "rotation_number", **options)


def basins(dataset: xr.Dataset, **options: Any) -> Axes:
    """Draw each basin of attraction in a colour of its own.

    Args:
        dataset: The result of `jb.basins`.
        **options: Those of `panel`.

    Returns:
        The axes.

    >>> wells = jb.Model(lambda x: x + 0.5 * (x - x**3), start=0.5)
    >>> ax = jb.plot.basins(jb.basins(wells, {"x": [-0.3, 0.2, 0.4, 1.2]}))
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['1: fixed point, 75.0%', '2: fixed point, 25.0%']
    """
    return panel(dataset, "basin", **options)
