"""The panels of an atlas."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.plot import attractors, style
from jaxbif.plot.grids import columns_for
from jaxbif.plot.orbits import orbit_diagram
from jaxbif.plot.painting import label_axes, labelled_cells, paint_classes, paint_numbers
from jaxbif.plot.view import View

# What `atlas` shows unless told otherwise, as far as the dataset has it.
_USUAL = (
    *("stability", "mle", "regime", "period", "lyapunov_spectrum", "kaplan_yorke"),
    *("rotation_number", "mean", "minimum", "maximum", "attractor_count", "basin"),
)
_CENTRES = {"mle": 0.0, "lyapunov_spectrum": 0.0, "spectral_radius": 1.0}
# Of more states or modes than the first number, `atlas` draws as many as the second.
_MANY, _FIRST_FEW = 8, 3
# A grid of panels should fit a screen.
_COLUMNS_PER_ROW = 1.4
_LONG_PERIODS = ((9, 16), (17, math.inf))


def atlas(
    dataset: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    window: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A figure with a panel for each variable, and for each equilibrium, state or mode of it.

    Of more than 8 states or modes it has the first 3. `panel` draws any other.

    Args:
        dataset: From `jb.scan` or `jb.open_atlas`. A huge store is sampled, not loaded.
        variables: Which to show. By default the main ones of each quantity computed.
        window: By axis, `(low, high)` to crop it or one value to fix it.
        ax: The axes to draw on, one for each panel. By default a new figure is made.

    Returns:
        A flat array of the panels' axes.
    """
    view = View(dataset, window)
    if variables is None and "samples" in dataset and len(view.axes) == 1:
        return orbit_diagram(dataset, window=window, ax=ax)
    if variables is None:
        variables = [name for name in _USUAL if name in dataset] or list(
            map(str, dataset.data_vars)
        )
    names = [variables] if isinstance(variables, str) else list(variables)
    panels = [(name, inner) for name in names for inner in _slices(view, name)]
    if not panels:
        raise InvalidValueError("There is nothing to draw: name at least one variable.")
    axes = _new_panels(view, len(panels)) if ax is None else np.array(ax, object).reshape(-1)
    if len(axes) != len(panels):
        raise InvalidValueError(
            f"That takes {len(panels)} axes, not {len(axes)}. Draw one with `jb.plot.panel`."
        )
    for each, (name, inner) in zip(axes, panels, strict=True):
        _draw(each, view, name, inner)
    return axes


def panel(
    dataset: xr.Dataset,
    variable: str = "regime",
    *,
    window: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    **which: Any,
) -> Axes:
    """One panel. `which` picks along its other dimensions, as in `equilibrium="coexistence"`."""
    view = View(dataset, window)
    choices = _slices(view, variable)
    for dim, wanted in which.items():
        if dim not in choices[0]:
            raise unknown_name(f"dimension of {variable}:", dim, choices[0])
        known = dataset[dim].values.tolist()
        if wanted not in known:
            raise unknown_name(dim, wanted, map(str, known))
        choices = [each for each in choices if each[dim] == known.index(wanted)]
    if len(choices) > 1:
        dim = next(dim for dim in choices[0] if dim not in which)
        raise InvalidValueError(f"Say which {dim} to show: one of {dataset[dim].values.tolist()}.")
    ax = style.new_axes(ax)
    _draw(ax, view, variable, choices[0])
    return ax


def tongues(dataset: xr.Dataset, **options: Any) -> Axes:
    """The rotation number, with each Arnold tongue labelled p/q. `options` are those of `panel`."""
    return panel(dataset, "rotation_number", **options)


def basins(dataset: xr.Dataset, **options: Any) -> Axes:
    """The result of `jb.basins`. `options` are those of `panel`."""
    return panel(dataset, "basin", **options)


def _slices(view: View, name: str) -> list[dict[str, int]]:
    """The positions along a variable's other dimensions that each make one panel."""
    if name not in view.atlas.data_vars:
        raise unknown_name("variable", name, map(str, view.atlas.data_vars))
    if not set(view.axes) <= set(view.atlas[name].dims) or "sample" in view.atlas[name].dims:
        raise InvalidValueError(f"{name} is not one value for each cell, so it makes no panel.")
    sizes = {str(dim): n for dim, n in view.atlas[name].sizes.items() if dim not in view.axes}
    sizes |= {dim: _FIRST_FEW for dim in ("state", "mode") if sizes.get(dim, 0) > _MANY}
    return [dict(zip(sizes, place, strict=True)) for place in np.ndindex(*sizes.values())]


def _new_panels(view: View, count: int) -> np.ndarray:
    from matplotlib import pyplot

    flat = len(view.axes) == 1
    columns = 1 if flat else columns_for(count, 4 if count < 10 else 5, _COLUMNS_PER_ROW)
    rows = math.ceil(count / columns)
    size = (8.5, 0.6 + 2.0 * rows) if flat else (5.4 * columns, 0.3 + 3.9 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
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


def _draw(ax: Axes, view: View, name: str, inner: dict[str, int]) -> None:
    painter = _PAINTERS.get(name) or _paint_plain
    title = painter(ax, view, name, inner)
    details = ", ".join(_detail(view, dim, position) for dim, position in inner.items())
    ax.set_title(": ".join(filter(None, [style.as_text(title), details])), fontsize="medium")
    label_axes(ax, view)


def _detail(view: View, dim: str, position: int) -> str:
    labels = view.atlas[dim].values.tolist()
    if isinstance(labels[position], int):
        return f"{dim} {labels[position]}"
    if dim == "state":
        return style.as_symbol(labels[position], labels)
    return style.as_text(style.words(labels[position]))


def _paint_labels(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    colours = style.STABILITY if name == "stability" else style.REGIME
    cells = labelled_cells(view, name, inner)
    paint_classes(ax, view, {style.words(k): (cells[k], colour) for k, colour in colours.items()})
    return style.words(name).capitalize()


def _paint_periods(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    periods = view.read(name, **inner)
    ranges = [*((each, each) for each in range(1, 9)), *_LONG_PERIODS]
    classes = {}
    for (low, high), colour in zip(ranges, style.DISTINCT, strict=True):
        label = (
            f"{low}"
            if low == high
            else f"{low} to {high}"
            if high < math.inf
            else f"over {low - 1}"
        )
        classes[f"period {label}"] = ((periods >= low) & (periods <= high), colour)
    classes["no period"] = (periods == 0, "#E4E4E4")
    if "regime" in view.atlas:
        pending = labelled_cells(view, "regime", {})["pending"]
        classes["no period"] = ((periods == 0) & ~pending, "#E4E4E4")
        classes["pending"] = (pending, style.REGIME["pending"])
    paint_classes(ax, view, classes)
    return "Period"


def _paint_plain(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    values = view.read(name, **inner)
    title = view.atlas[name].attrs.get("long_name", name).partition(",")[0]
    if values.dtype == bool:
        paint_classes(ax, view, {"yes": (values, style.VERMILION), "no": (~values, "#E4E4E4")})
    else:
        label = "exponent per step" if _CENTRES.get(name) == 0 else style.words(name)
        paint_numbers(ax, view, values.astype(float), label, _CENTRES.get(name))
    return f"{title[0].upper()}{title[1:]}"


_PAINTERS: dict[str, Callable[[Axes, View, str, dict[str, int]], str]] = {
    "stability": _paint_labels,
    "regime": _paint_labels,
    "period": _paint_periods,
    "attractor_regime": _paint_labels,
    "attractor_period": _paint_periods,
    "rotation_number": attractors.paint_rotation,
    "attractor_count": attractors.paint_counts,
    "basin": attractors.paint_basins,
}
