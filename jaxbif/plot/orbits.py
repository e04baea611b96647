"""Pictures of orbits: diagrams along a parameter, phase portraits and time series."""

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxbif.concrete import INSTEAD_OF_PLOT, needs_concrete_values
from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.plot import style
from jaxbif.plot.painting import label_axes
from jaxbif.plot.sizes import is_one_column, line_scale, new_figure
from jaxbif.plot.view import AtlasView, Window

if TYPE_CHECKING:
    # Drawing a stored orbit diagram does not wait for JAX.
    from jaxbif.bifurcation.cycles import FixedPoint
    from jaxbif.bifurcation.results import Bifurcation
    from jaxbif.models.model import Model
    from jaxbif.quantities.pure import Result

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PINK, style.ORANGE)
_EARLY = "#A8A8A8"
_LARGEST_DRAWN = 1e300
_MOST_STATES = 3
# More panels than this, one above another, are too low to read.
_MOST_SERIES = 8
# Marks closer than this share of the axis get no label of their own.
_LABEL_SPACING = 0.025

# States or definitions, by name or by position.
Chosen = str | int | Iterable[str | int]


def _dots(ax: Axes, coordinates: Iterable[np.ndarray], colour: str, size: float) -> None:
    """Draw dots as the markers of one rasterised line, which is quick even for a million."""
    size *= line_scale()
    ax.plot(*coordinates, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True)


@needs_concrete_values(INSTEAD_OF_PLOT)
def orbit_diagram(
    diagram: xr.Dataset | Sequence[xr.Dataset],
    bifurcations: Iterable["Bifurcation"] = (),
    *,
    states: str | Sequence[str] | None = None,
    window: Window | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the attractor against a parameter, in a panel for each state, above the exponent.

    Args:
        diagram: The result of `jb.orbit_diagram`. Several, such as an upward and a downward
            sweep, are drawn over each other.
        bifurcations: The result of `jb.bifurcations`, to be marked.
        states: The states, or the model's definitions, to show. The default is the first three
            states.
        window: For any axis, `(low, high)` to crop it or one value to fix it.
        ax: The axes for those panels and the exponent's. By default a new figure is made.

    Returns:
        The axes, from the top down.

    >>> diagram = jb.orbit_diagram(jb.models.logistic, "r", np.linspace(2.8, 4, 50), samples=32)
    >>> [ax.get_ylabel() for ax in jb.plot.orbit_diagram(diagram)]
    ['$x$', 'exponent']
    """
    return draw_diagram(diagram, bifurcations, states, window, ax)


def draw_diagram(
    diagram: xr.Dataset | Sequence[xr.Dataset],
    bifurcations: Iterable["Bifurcation"],
    states: str | Sequence[str] | None,
    window: Window | None,
    ax: Axes | Sequence[Axes] | np.ndarray | None,
    figure: Figure | None = None,
) -> np.ndarray:
    """Do the work of `orbit_diagram`. Without `ax`, the panels fill the empty `figure`."""
    diagrams = diagram if isinstance(diagram, Sequence) else [diagram]
    views = [AtlasView(each, window, against=()) for each in diagrams]
    first = views[0]
    if any("samples" not in view.atlas or len(view.dims) != 1 for view in views):
        raise InvalidValueError(
            "An orbit diagram needs `samples` along one axis: use jb.orbit_diagram."
        )
    known = first.atlas["state"].values.tolist()
    chosen = (
        known[:_MOST_STATES]
        if states is None
        else [states]
        if isinstance(states, str)
        else list(states)
    )
    for name in chosen:
        for view in views:
            if name not in (choices := [*known, *_definitions(view.atlas)]):
                raise unknown_name("state", name, choices)
    axes = _stacked(ax, [2] * len(chosen) + [1] * ("mle" in first.atlas), figure)

    for view, colour in zip(views, _COLOURS * len(views), strict=False):
        for panel, name in zip(axes, chosen, strict=False):
            is_state = name in known
            variable = "samples" if is_state else f"samples_{name}"
            samples = view.read(variable, **({"state": known.index(name)} if is_state else {}))
            along = np.broadcast_to(view.values[0][:, None], samples.shape)
            size = float(np.clip(500 / len(samples), 0.6, 4))
            _dots(panel, (along.ravel(), samples.ravel()), colour, size)
            panel.set_ylabel(style.as_symbol(name, chosen))
        if "mle" in view.atlas:
            axes[-1].plot(view.values[0], view.read("mle"), color=colour, linewidth=0.8)
    if "mle" in first.atlas:
        _frame_exponent(axes[-1], np.concatenate([view.read("mle") for view in views]))
    if len(views) > 1:
        labels = [
            _sweep_of(view.atlas) or f"diagram {index + 1}" for index, view in enumerate(views)
        ]
        handles = [Line2D([], [], color=c, marker="o", ls="") for c in _COLOURS[: len(views)]]
        axes[0].legend(handles, labels, loc="upper left")
    for panel in axes:
        style.hide_rounding(panel)
    label_axes(axes[-1], first)
    if len(first.values[0]) > 1:
        axes[-1].set_xlim(first.values[0][0], first.values[0][-1])
    _mark(axes, first, bifurcations)
    return axes


def _sweep_of(atlas: xr.Dataset) -> str:
    return next(
        (f"sweep {way}" for way in ("up", "down") if f'"{way}"]' in atlas.attrs.get("sweep", "")),
        "",
    )


def _stacked(
    ax: Axes | Sequence[Axes] | np.ndarray | None, heights: list[int], figure: Figure | None = None
) -> np.ndarray:
    if ax is None:
        figure = new_figure((8.5, 0.9 + 1.25 * sum(heights)), figure)
        ax = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)  # type: ignore[assignment]
    axes = np.array(ax, object).reshape(-1)
    if len(axes) != len(heights):
        raise InvalidValueError(f"That takes {len(heights)} axes, not {len(axes)}.")
    return axes


def _frame_exponent(ax: Axes, exponents: np.ndarray) -> None:
    ax.axhline(0, color="#777777", linewidth=0.6)
    ax.set_ylabel("exponent")
    finite = exponents[np.isfinite(exponents)]
    if finite.size > 100:
        # The dips at superstable points have no bottom.
        low, high = min(np.percentile(finite, 2), 0), max(finite.max(), 0)
        ax.set_ylim(low - 0.1 * (high - low) - 1e-9, high + 0.1 * (high - low) + 1e-9)


def _mark(axes: np.ndarray, view: AtlasView, bifurcations: Iterable["Bifurcation"]) -> None:
    name, values = view.axes[0], view.values[0]
    marks = sorted((float(each.params[name]), str(each.kind)) for each in bifurcations)
    labelled = -np.inf
    for value, kind in (each for each in marks if values[0] <= each[0] <= values[-1]):
        for ax in axes:
            ax.axvline(value, color="#555555", linewidth=0.6, linestyle=":")
        if value - labelled >= _LABEL_SPACING * (values[-1] - values[0]):
            labelled = value
            text = "Neimark–Sacker" if kind == "neimark_sacker" else style.words(kind)
            axes[0].annotate(
                text, (value, 1), (0, 3), ("data", "axes fraction"), "offset points",
                rotation=90, ha="center", va="bottom", fontsize="small",
            )  # fmt: skip


class _Series(NamedTuple):
    """An orbit with a column for each name. The first `size` are states, the rest definitions."""

    values: np.ndarray
    names: list[str]
    size: int

    def columns(self, chosen: Chosen) -> list[int]:
        """Return the columns with these names or positions."""
        chosen = [chosen] if isinstance(chosen, str | int) else list(chosen)
        for each in chosen:
            if isinstance(each, str) and each not in self.names:
                raise unknown_name("state", each, self.names)
            if not isinstance(each, str) and each not in range(len(self.names)):
                raise InvalidValueError(
                    f"states must be names, or positions below {len(self.names)}, not {chosen}."
                )
        return [self.names.index(each) if isinstance(each, str) else int(each) for each in chosen]

    def label(self, column: int) -> str:
        return style.as_symbol(self.names[column], self.names)


def _definitions(atlas: xr.Dataset) -> list[str]:
    """Return the names of the model's definitions that have samples in this atlas."""
    names = json.loads(atlas.attrs.get("definitions", "[]"))
    return [name for name in names if f"samples_{name}" in atlas]


def _series(
    orbit: "Result | xr.Dataset | ArrayLike", names: "Model | Sequence[str] | None"
) -> _Series:
    """Return an orbit's values with the name of each column, from any form that plots take."""
    if names is not None and hasattr(names, "state_names"):
        labels, size = list(names.state_names), len(names.state_names)
    else:
        labels, size = list(names or ()), None
    definitions = getattr(names, "definition_names", ())
    if isinstance(orbit, xr.Dataset) and "samples" in orbit:
        cell, size, definitions = orbit, orbit.sizes["state"], _definitions(orbit)
        labels = labels or cell["state"].values.tolist()
        orbit = cell["samples"].transpose(..., "sample", "state").values
        if orbit.size == np.prod(orbit.shape[-2:]):
            observed = [cell[f"samples_{name}"].values.ravel() for name in definitions]
            orbit = np.column_stack([orbit.reshape(orbit.shape[-2:]), *observed])
    values = np.asarray(getattr(orbit, "value", orbit), float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise InvalidValueError(
            f"Expected one orbit, of shape (steps, states), not {values.shape}."
        )
    width = values.shape[1]
    if len(labels) == size and width > size:
        labels += definitions
    labels = labels or (list("xyz"[:width]) if width <= 3 else [f"x{i}" for i in range(width)])
    if len(labels) != width:
        raise InvalidValueError(f"The orbit has {width} states, but there are {len(labels)} names.")
    return _Series(values, list(map(str, labels)), size or width)


@needs_concrete_values(INSTEAD_OF_PLOT)
def phase_portrait(
    orbit: "Result | xr.Dataset | ArrayLike",
    names: "Model | Sequence[str] | None" = None,
    *,
    states: Chosen | None = None,
    fixed_points: Iterable["FixedPoint"] = (),
    colour: str = style.BLUE,
    ax: Axes | None = None,
) -> Axes:
    """Draw two or three states against each other, or one state against its previous value.

    Args:
        orbit: The result of `jb.orbit`, an array, or one cell of an orbit diagram.
        names: The model, or the names of the orbit's columns.
        states: One to three states or definitions, by name or position. The default is the first
            two, but all of a map with three states, unless `ax` is flat.
        fixed_points: The result of `jb.fixed_points`, to be marked. Those that attract are filled.
        colour: The colour of the dots.
        ax: The axes to draw on; three states need `projection="3d"`. By default a new figure is
            made.

    Returns:
        The axes.

    >>> henon = jb.models.henon
    >>> ax = jb.plot.phase_portrait(jb.orbit(henon, steps=500), henon)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('$x$', '$y$')
    """
    series = _series(orbit, names)
    columns = _projection(series, states, ax)
    points, labels = series.values[:, columns], [series.label(each) for each in columns]
    if len(columns) == 1:
        points, labels = np.hstack([points[:-1], points[1:]]), [labels[0], f"next {labels[0]}"]
    is_solid = len(columns) == 3
    if ax is not None and is_solid != (ax.name == "3d"):
        raise InvalidValueError('Three states need axes with projection="3d", and fewer flat ones.')
    marks = list(fixed_points)
    if marks and max(columns) >= series.size:
        raise InvalidValueError("Fixed points are marked among states, not among definitions.")
    size = (5.6, 4.8) if is_solid else (5.2, 4.4)
    ax = style.new_axes(ax, size, subplot_kw={"projection": "3d"} if is_solid else None)
    # Rounded, so that a cycle counts as its few points and gets large dots.
    with np.errstate(over="ignore"):
        distinct = len(np.unique(points[-4096:].astype(np.float32), axis=0))
    _dots(ax, points.T, colour, float(np.clip(40 / np.sqrt(max(distinct, 1)), 0.8, 6)))
    for point in marks:
        state = np.resize(np.asarray(point.state)[columns], len(labels))
        fill = style.BLACK if point.stability == "sink" else "white"
        ax.plot(*state, "D", markersize=5, markerfacecolor=fill, markeredgecolor=style.BLACK)
    ax.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if is_solid:
        # Matplotlib's layout leaves no room for the third label, nor for many long numbers.
        ax.set_box_aspect(None, zoom=0.86)  # type: ignore[call-arg]
        ax.locator_params(nbins=4)
    return ax


def _projection(series: _Series, states: Chosen | None, ax: Axes | None) -> list[int]:
    if states is None:
        is_solid = series.size == 3 if ax is None else ax.name == "3d"
        return list(range(min(series.size, 3 if is_solid else 2)))
    if len(series.names) == 1 and not isinstance(states, str | int) and tuple(states) == (0, 1):
        # A value and the next.
        return [0]
    columns = series.columns(states)
    if not 1 <= len(columns) <= 3:
        raise InvalidValueError(f"A portrait shows one to three states, not {len(columns)}.")
    return columns


def _space_time(values: np.ndarray, first_step: int, axes: np.ndarray) -> np.ndarray:
    [panel], (steps, size) = axes, values.shape
    extent = (first_step - 0.5, first_step + steps - 0.5, -0.5, size - 0.5)
    image = panel.imshow(
        values.T, aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    panel.figure.colorbar(image, ax=panel)
    panel.set(xlabel="step", ylabel="state")
    return axes


@needs_concrete_values(INSTEAD_OF_PLOT)
def time_series(
    orbit: "Result | xr.Dataset | ArrayLike",
    names: "Model | Sequence[str] | None" = None,
    *,
    states: Chosen | None = None,
    first_step: int = 1,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw each state against the step, in a panel of its own, since their sizes may differ.

    More than 8 states make one space-time diagram, unless `ax` has a panel for each.

    Args:
        orbit: The result of `jb.orbit`, an array, or one cell of an orbit diagram.
        names: The model, or the names of the orbit's columns.
        states: The states or definitions to show, by name or position; by default the states.
        first_step: The number of the orbit's first row.
        ax: The axes for the panels. By default a new figure is made.

    Returns:
        The axes, from the top down.

    >>> henon = jb.models.henon
    >>> [ax.get_ylabel() for ax in jb.plot.time_series(jb.orbit(henon, steps=50), henon)]
    ['$x$', '$y$']
    """
    series = _series(orbit, names)
    columns = list(range(series.size)) if states is None else series.columns(states)
    if not columns:
        raise InvalidValueError("There is nothing to draw: name at least one state.")
    if len(columns) > _MOST_SERIES and np.size(np.array(ax, object)) == 1:
        return _space_time(series.values[:, columns], first_step, _stacked(ax, [3]))
    axes = _stacked(ax, [1] * len(columns))
    steps = first_step + np.arange(len(series.values))
    for panel, column in zip(axes, columns, strict=True):
        values = series.values[:, column]
        if len(values) <= 500:
            panel.plot(steps, values, ".-", color=style.BLUE, linewidth=0.6, markersize=3)
        else:
            _dots(panel, (steps, values), style.BLUE, 2.0 if len(values) <= 2000 else 1.0)
        panel.set_ylabel(series.label(column))
        style.hide_rounding(panel)
    axes[-1].set_xlabel("step")
    return axes


def overview(
    orbit: np.ndarray, model: "Model", states: Sequence[str] | None = None, first_step: int = 1
) -> np.ndarray:
    """Draw the time series beside the portrait, as `jaxbif orbit` draws them.

    The series are of `states`, or of the states and as many definitions as there is room for. The
    portrait is of the first of those. An orbit that begins at its start has its first half in
    grey there, so that the attractor stands out from the transient.
    """
    # Matplotlib cannot place ticks near the largest float, where a diverging orbit may end.
    orbit = np.where(np.abs(orbit) < _LARGEST_DRAWN, orbit, np.nan)
    series = _series(orbit, model)
    shown = states or series.names[: max(series.size, _MOST_SERIES)]
    count = len(shown) if len(shown) <= _MOST_SERIES else 1
    columns = _projection(series, states and states[: 3 if len(states) == 3 else 2], None)
    figure = new_figure((11, max(4.4, 0.8 + 1.05 * count)))
    left, right = figure.subfigures(1, 2, width_ratios=(6, 5), squeeze=False)[0]
    panels = left.subplots(count, sharex=True, squeeze=False).ravel()
    time_series(orbit, model, states=shown, first_step=first_step, ax=list(panels))
    left.align_ylabels()
    ax = right.add_subplot(projection="3d" if len(columns) == 3 else None)
    half = len(series.values) // 2 if first_step == 1 else 0
    if half:
        phase_portrait(series.values[: half + 1], model, states=columns, colour=_EARLY, ax=ax)
    phase_portrait(series.values[half:], model, states=columns, ax=ax)
    for axis in "xyz"[: max(2, len(columns))]:
        # As `style.hide_rounding` does, for a fixed point.
        low, high = getattr(ax, f"get_{axis}lim")()
        if high - low < 1e-8 * abs(high):
            ax.set(**{f"{axis}lim": (low - 0.05 * abs(low), high + 0.05 * abs(high))})
    if half:
        spans = {_EARLY: (1, half), style.BLUE: (half + 1, len(series.values))}
        handles = [Line2D([], [], color=each, marker="o", ms=4, ls="") for each in spans]
        labels = [f"steps {first:,} to {last:,}" for first, last in spans.values()]
        ncols = 1 if is_one_column() else 2
        right.legend(
            handles,
            labels,
            loc="outside upper center",
            ncols=ncols,
            frameon=False,
            fontsize="small",
        )
    return np.array([*panels, ax], object)
