"""Figures of an atlas: which panels it gets, and where they stand. `panels.py` draws each."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbif.concrete import INSTEAD_OF_PLOT, needs_concrete_values
from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.plot import style
from jaxbif.plot.orbits import draw_diagram
from jaxbif.plot.overlay import check_curves, draw_curves
from jaxbif.plot.panels import draw_panel
from jaxbif.plot.shares import is_line, is_tracked, share_panels
from jaxbif.plot.style import columns_for
from jaxbif.plot.view import Against, AtlasView, Window, user_variables

if TYPE_CHECKING:
    from jaxbif.bifurcation.results import Curves

# What `atlas` shows unless told otherwise, as far as the dataset has it.
_USUAL = (
    *("stability", "mle", "regime", "period", "lyapunov_spectrum", "kaplan_yorke"),
    *("sali", "rotation_number", "mean", "minimum", "maximum", "attractor_count", "basin"),
)
# Of more states or modes than the first number, `atlas` draws as many as the second.
_MANY, _FIRST_FEW = 8, 3
# A grid of panels should fit a screen.
_COLUMNS_PER_ROW = 1.4


@needs_concrete_values(INSTEAD_OF_PLOT)
def atlas(
    dataset: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    window: Window | None = None,
    against: Against = None,
    curves: "Curves | None" = None,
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
        curves: The result of `jb.bifurcation_curves`, to draw on top. The panel of an equilibrium
            gets only its own, if the dataset has `fixed_point` to tell them by.
        ax: The axes to draw on, one for each panel. By default a new figure is made.
        figure: An empty figure to use in place of a new one from pyplot. It is given its size.
        **which: The only equilibrium, state or mode to draw, as in `panel`.

    Returns:
        A flat array of the panels' axes.

    >>> atlas = jb.scan(jb.models.logistic, {"r": np.linspace(3, 4, 20)}, compute="regime")
    >>> [ax.get_title() for ax in jb.plot.atlas(atlas)]
    ['Largest Lyapunov exponent', 'Regime', 'Period']
    """
    view = AtlasView(dataset, window, against)
    if ax is not None and figure is not None:
        raise InvalidValueError("Give `ax` or `figure`, not both.")
    if curves is not None:
        check_curves(curves, view)
    if variables is None and "samples" in dataset and is_line(view) and set(which) <= {"state"}:
        states = [str(each) for each in which.values()] or None
        return draw_diagram(dataset, (), states, window, ax, figure)
    if variables is None:
        variables = [*(name for name in _USUAL if name in dataset), *user_variables(dataset)]
        variables += ["attractor_share"] * is_tracked(view, "attractor_share")
        variables = variables or list(map(str, dataset.data_vars))
    names = [variables] if isinstance(variables, str) else list(variables)
    dims = [dim for name in names for dim in _inner_sizes(view, name)]
    chosen = _positions(view, which, dims, ", ".join(names))
    panels = [(name, inner) for name in names for inner in _first_slices(view, name, chosen)]
    if not panels:
        raise InvalidValueError("There is nothing to draw: name at least one variable.")
    axes = np.array(_new_panels(view, len(panels), figure) if ax is None else ax, object).ravel()
    if len(axes) != len(panels):
        raise InvalidValueError(
            f"That takes {len(panels)} axes, not {len(axes)}. Draw one with `jb.plot.panel`."
        )
    for each, (name, inner) in zip(axes, panels, strict=True):
        draw_panel(each, view, name, inner)
        if curves is not None:
            draw_curves(each, view, curves, inner)
    return axes


@needs_concrete_values(INSTEAD_OF_PLOT)
def panel(
    dataset: xr.Dataset,
    variable: str = "regime",
    *,
    window: Window | None = None,
    against: Against = None,
    curves: "Curves | None" = None,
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
        ax: The axes to draw on. By default a new figure is made.
        **which: A place along each further dimension of the variable, as in
            `equilibrium="coexistence"`, `state="x"` or `mode=0`.

    Returns:
        The axes.

    >>> atlas = jb.scan(jb.models.henon, {"a": [0.2, 0.5, 1.0], "b": [0.1, 0.3]})
    >>> jb.plot.panel(atlas, "stability", equilibrium="plus").get_title()
    'Stability: plus'
    """
    view = AtlasView(dataset, window, against)
    sizes = _inner_sizes(view, variable)
    if curves is not None and "curves" in sizes:
        which, curves = {**which, "curves": curves}, None  # type: ignore[dict-item]
    if curves is not None:
        check_curves(curves, view)
    if is_tracked(view, variable) and is_line(view) and not which:
        sizes = {}
    inner = dict.fromkeys(sizes, 0) | _positions(view, which, list(sizes), variable)
    for dim, size in sizes.items():
        if size > 1 and dim not in which:
            known = dataset[dim].values.tolist()
            raise InvalidValueError(f"Say which {dim} to show: one of {known}.")
    ax = style.new_axes(ax)
    draw_panel(ax, view, variable, inner)
    if curves is not None:
        draw_curves(ax, view, curves, inner)
    return ax


def tongues(dataset: xr.Dataset, **options: Any) -> Axes:
    """Draw the rotation number. Over two axes, the largest Arnold tongues are labelled p/q.

    Args:
        dataset: The result of `jb.scan` with "rotation" in `compute`.
        **options: `window`, `against` and `ax`, as in `panel`.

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
        **options: `window`, `against` and `ax`, as in `panel`.

    Returns:
        The axes.

    >>> wells = jb.Model(lambda x: x + 0.5 * (x - x**3), start=0.5)
    >>> ax = jb.plot.basins(jb.basins(wells, {"x": [-0.3, 0.2, 0.4, 1.2]}))
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['1: fixed point, 75.0%', '2: fixed point, 25.0%']
    """
    return panel(dataset, "basin", **options)


def _inner_sizes(view: AtlasView, name: str) -> dict[str, int]:
    """Return the sizes of a variable's dimensions other than the axes, if it makes panels."""
    if name not in view.atlas.data_vars:
        raise unknown_name("variable", name, map(str, view.atlas.data_vars))
    if not set(view.dims) <= set(view.atlas[name].dims) or "sample" in view.atlas[name].dims:
        raise InvalidValueError(f"{name} is not one value for each cell, so it makes no panel.")
    return {str(dim): n for dim, n in view.atlas[name].sizes.items() if dim not in view.dims}


def _positions(
    view: AtlasView, which: Mapping[str, object], dims: Sequence[str], owner: str
) -> dict[str, int]:
    """Return the position of each label in `which`. `dims` are those of the variables `owner`."""
    positions = {}
    for dim, wanted in which.items():
        if dim not in dims:
            raise unknown_name(f"dimension of {owner}:", dim, dict.fromkeys(dims))
        known = view.atlas[dim].values.tolist()
        if wanted not in known:
            raise unknown_name(dim, wanted, map(str, known))
        positions[dim] = known.index(wanted)
    return positions


def _first_slices(view: AtlasView, name: str, chosen: Mapping[str, int]) -> list[dict[str, int]]:
    """Return the positions along a variable's other dimensions that `atlas` gives a panel."""
    sizes = _inner_sizes(view, name)
    if is_tracked(view, name) and "attractor" not in chosen:
        return share_panels(view)
    always_whole = ("equilibrium", "attractor")
    sizes |= {k: _FIRST_FEW for k, size in sizes.items() if size > _MANY and k not in always_whole}
    places = ([chosen[dim]] if dim in chosen else range(size) for dim, size in sizes.items())
    return [dict(zip(sizes, place, strict=True)) for place in itertools.product(*places)]


def _new_panels(view: AtlasView, count: int, figure: Figure | None) -> np.ndarray:
    flat = len(view.axes) == 1
    columns = 1 if flat else columns_for(count, 4 if count < 10 else 5, _COLUMNS_PER_ROW)
    rows = math.ceil(count / columns)
    size = (8.5, 0.6 + 2.0 * rows) if flat else (5.4 * columns, 0.3 + 3.9 * rows)
    figure = style.new_figure(size, figure)
    figure.suptitle(style.as_text(view.atlas.attrs.get("model", "")))
    # Each panel spans two cells of the grid, so that a shorter last row can stand in the middle.
    holes = rows * columns - count
    span = 2 if holes else 1
    grid, panels = figure.add_gridspec(rows, span * columns), []
    for index in range(count):
        row, column = divmod(index, columns)
        left = span * column + (holes if row == rows - 1 else 0)
        panels.append(figure.add_subplot(grid[row, left : left + span]))
    return np.array(panels, object)
