"""Drawing labels and numbers over the one or two axes of a view."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection, QuadMesh
from matplotlib.colors import Colormap, ListedColormap, Normalize, TwoSlopeNorm, to_rgb
from matplotlib.ticker import MaxNLocator

from jaxbif.errors import InvalidValueError
from jaxbif.plot import sizes, style
from jaxbif.plot.look import Look
from jaxbif.plot.view import AtlasView, edges, is_geometric

# The cells and the colour of each class, by its text in the legend. A cell is in at most one.
Classes = Mapping[str, tuple[np.ndarray, str]]

# A colour map that comes this near a colour, in each of red, green and blue, can be taken for it.
_SAME_COLOUR = 0.06
# The colours that may mean "no value", by their names, in order of preference.
_GAP_COLOURS = {"grey": style.NO_VALUE, "white": "#FFFFFF", "blue": style.SKY}
# Where white means "no value", a scale of greys stops at this one.
_LIGHTEST_GREY = 0.85
# In square points: the area that all dots cover together, and the least and greatest of one.
_DOTTED_AREA, _DOT_AREAS = 20_000, (1, 25)


def label_axes(ax: Axes, view: AtlasView) -> None:
    ax.set_xlabel(style.as_symbol(view.axes[0], view.axes))
    # The quartiles of a sample tell its scale as an axis's values do.
    scales = [np.quantile(x, np.linspace(0, 1, 5)) if view.has_dots else x for x in view.values]
    if is_geometric(scales[0]):
        ax.set_xscale("log")
    if len(view.axes) == 2:
        ax.set_ylabel(style.as_symbol(view.axes[1], view.axes))
        if is_geometric(scales[1]):
            ax.set_yscale("log")


def _mesh(ax: Axes, view: AtlasView, values: np.ndarray, **options: Any) -> Collection:
    if view.has_dots:
        # Over one column, the dots are spread out upwards so that they can be told apart.
        heights = view.values[1] if len(view.axes) == 2 else np.linspace(0, 1, len(values))
        return _dots(ax, view.values[0], heights, c=values, plotnonfinite=True, **options)
    across = edges(view.values[1]) if len(view.axes) == 2 else np.array([0, 1])
    cells = values.reshape(len(view.values[0]), -1).T
    # This is what `pcolormesh` makes, but that spends most of its time on finding the limits.
    corners = np.stack(np.meshgrid(edges(view.values[0]), across, copy=False), axis=-1)
    mesh = QuadMesh(corners, array=cells, antialiased=False, edgecolors="none", **options)
    mesh.set(rasterized=True, snap=True)
    ax.add_collection(mesh, autolim=False)
    extent = corners[[0, -1], [0, -1]]
    mesh.sticky_edges.x[:], mesh.sticky_edges.y[:] = extent.T.tolist()
    ax.update_datalim(extent)
    ax.autoscale_view()
    return mesh


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, **options: Any) -> Collection:
    area = float(np.clip(_DOTTED_AREA / len(x), *_DOT_AREAS)) * sizes.line_scale() ** 2
    return ax.scatter(x, y, area, linewidths=0, rasterized=True, **options)


def labelled_cells(view: AtlasView, name: str, inner: dict[str, int]) -> dict[str, np.ndarray]:
    """Return, for each of a variable's labels, which cells have it."""
    attrs, codes = view.atlas[name].attrs, view.read(name, **inner)
    pairs = zip(attrs["flag_meanings"].split(), attrs["flag_values"], strict=True)
    return {meaning: codes == code for meaning, code in pairs}


def paint_over(ax: Axes, view: AtlasView, cells: np.ndarray, colour: str) -> None:
    _mesh(ax, view, np.where(cells, 0, np.nan), cmap=ListedColormap([colour]), norm=Normalize(0, 1))


def paint_classes(
    ax: Axes,
    view: AtlasView,
    look: Look,
    classify: Callable[[AtlasView], Classes],
    is_fixed: bool = False,
) -> np.ndarray:
    """Colour the cells of each class, and return each cell's position among the classes.

    The legend lists the classes that have cells. Only those take colours from the author's colour
    map, unless the colours are to be `is_fixed` for all windows.
    """
    classes = classify(view)
    surveys = look.survey(
        "classes", classes, classify, lambda found: {k for k, (x, _) in found.items() if x.any()}
    )
    usual, present = {k: colour for k, (_, colour) in classes.items()}, set().union(*surveys)
    colours = usual | look.recoloured({k: x for k, x in usual.items() if is_fixed or k in present})
    codes = np.full(view.shape, len(classes), np.int16)
    for code, (cells, _) in enumerate(classes.values()):
        np.copyto(codes, code, where=cells)
    palette = ListedColormap([*colours.values(), "#FFFFFF"])
    _mesh(ax, view, codes, cmap=palette, norm=Normalize(-0.5, len(classes) + 0.5))
    look.key = {label: colour for label, colour in colours.items() if label in present}
    if len(view.axes) == 1:
        ax.set_yticks([])
    return codes


class Numbers:
    """The values of a panel, and the ends of the scale that it shares with any other slices.

    Attributes:
        ends: The least and greatest value, or None if there is no finite one. About a `centre`
            they leave out the farthest few, and lie on both sides of it.
        has_gaps: Whether any value is NaN.
    """

    def __init__(
        self,
        view: AtlasView,
        look: Look,
        read: Callable[[AtlasView], np.ndarray],
        centre: float | None = None,
    ) -> None:
        self.view, self.look, self.centre = view, look, centre
        self.values = read(view)
        surveys = look.survey("numbers", self.values, read, self._summary)
        self.has_gaps = any(has_gaps for _, has_gaps in surveys)
        ends = [each for own, _ in surveys for each in own]
        self.ends = (min(ends), max(ends)) if ends else None
        if centre is not None and len(view.axes) == 2:
            low, high = self.ends or (centre, centre)
            least = 0.02 * max(centre - low, high - centre) or 1
            self.ends = (min(low, centre - least), max(high, centre + least))

    def _summary(self, values: np.ndarray) -> tuple[list[float], bool]:
        finite = values[np.isfinite(values)]
        if self.centre is None or len(self.view.axes) == 1:
            ends = [finite.min(), finite.max()] if finite.size else []
        else:
            sides = ((finite[finite < self.centre], 2), (finite[finite > self.centre], 98))
            ends = [np.percentile(side, share) for side, share in sides if side.size]
        return list(map(float, ends)), bool(np.isnan(values).any())

    def limits(self, usual: tuple[float, float]) -> tuple[float, float]:
        """Return the author's `vmin` and `vmax`, with the `usual` for one that is not given."""
        vmin, vmax = self.look.vmin, self.look.vmax
        low, high = usual[0] if vmin is None else vmin, usual[1] if vmax is None else vmax
        if low < high:
            return low, high
        if vmin is None and vmax is None:
            return low, low + max(1, 1e-6 * abs(low))
        name, side, other = ("vmax", "below", "vmin") if vmin is None else ("vmin", "above", "vmax")
        raise InvalidValueError(
            f"{name} lies at or {side} the other end of the scale, which would run from {low:g} to "
            f"{high:g}. Give {other} too."
        )


def paint_line(
    ax: Axes, numbers: Numbers, label: str, usual: tuple[float, float] | None = None
) -> None:
    """Draw numbers over one axis. `usual` holds the vertical limits, if they are not automatic."""
    view, look, values = numbers.view, numbers.look, numbers.values
    if numbers.centre is not None:
        ax.axhline(numbers.centre, color=style.NO_VALUE, linewidth=0.8)
    marker = "o" if len(values) < 50 else None
    if view.has_dots:
        _dots(ax, view.values[0], values, color=style.BLUE)
    else:
        ax.plot(view.values[0], values, color=style.BLUE, lw=1, marker=marker, markersize=3)
    if look.slices and numbers.ends:
        ax.update_datalim(np.column_stack([view.values[0][[0, -1]], numbers.ends]))
        ax.autoscale_view()
    if usual or look.vmin is not None or look.vmax is not None:
        ax.set_ylim(numbers.limits(usual or ax.get_ylim()))
    ax.set_ylabel(label)


def paint_numbers(
    ax: Axes,
    numbers: Numbers,
    label: str,
    *,
    usual: tuple[float, float] | None = None,
    scale: Callable[..., Normalize] = Normalize,
    gap: str = "no value",
    set_ticks: Callable[[Axis], None] | None = None,
) -> None:
    """Draw a line, or a colour map that diverges from any centre.

    `usual` holds the ends of the `scale`, if they are not those of the numbers. `gap` says what NaN
    means, and `set_ticks` is given the axis of the colour bar.
    """
    view, look, centre = numbers.view, numbers.look, numbers.centre
    if len(view.axes) == 1:
        return paint_line(ax, numbers, label)
    ends = numbers.ends or (0, 1)
    low, high = numbers.limits(usual or ends)
    norm, colours = scale(vmin=low, vmax=high), matplotlib.colormaps["viridis"]
    if centre is not None:
        colours = matplotlib.colormaps["RdBu_r"]
        if low < centre < high:
            # Each side has its own scale, or strong contraction would wash out weak chaos.
            norm = TwoSlopeNorm(centre, low, high)
        else:
            blues, reds = np.array_split(colours(np.arange(colours.N)), 2)
            colours = ListedColormap(reds if low >= centre else blues)
    palette = look.cmap or colours
    if numbers.has_gaps:
        palette, gap_colour = _with_gap_colour(palette)
        label += f"\n{gap_colour}: {gap}"
    # Clipped, since matplotlib would draw an exponent of −inf as if it had no value.
    shown = np.clip(numbers.values, low - (high - low), high + (high - low))
    mesh = _mesh(ax, view, shown, cmap=palette, norm=norm)
    # An arrow at an end of the bar says that values may lie beyond it.
    below, above = (centre is not None or beyond for beyond in (ends[0] < low, ends[1] > high))
    extend = "neither" if not numbers.ends else [["neither", "max"], ["min", "both"]][below][above]
    if centre is not None and low <= centre <= high:
        set_ticks = functools.partial(_tick_about, _round_ticks(low, centre, high))
    look.add_bar = functools.partial(_add_bar, mesh, label, extend, set_ticks)
    return None


def _with_gap_colour(colours: Colormap) -> tuple[Colormap, str]:
    """Return the colour map with a colour for NaN that is not on its scale, and words for that."""
    if colours.get_bad()[3]:
        return colours, "colour off the scale"
    scale = colours(np.linspace(0, 1, colours.N))[:, :3]
    greys = scale[scale[:, 0] <= _LIGHTEST_GREY]
    if np.ptp(scale, axis=1).max() < _SAME_COLOUR and len(greys) > 1:
        return ListedColormap(greys).with_extremes(bad="white"), "white"
    distances = {k: np.abs(scale - to_rgb(x)).max(axis=1).min() for k, x in _GAP_COLOURS.items()}
    name = max(distances, key=lambda each: min(distances[each], _SAME_COLOUR))
    return colours.with_extremes(bad=_GAP_COLOURS[name]), name


def _add_bar(
    mesh: Collection,
    label: str,
    extend: str,
    set_ticks: Callable[[Axis], None] | None,
    panels: Sequence[Axes],
) -> None:
    place: dict[str, Any]
    if len(panels) == 1:
        # Inset, so that the bar hugs its panel as a legend does.
        place = {"cax": panels[0].inset_axes((1.03, 0, 0.045, 1))}
    else:
        place = {"ax": list(panels), "pad": 0.015, "aspect": 20}
    bar = panels[0].figure.colorbar(mesh, extend=extend, **place)
    bar.set_label(label, fontsize=matplotlib.rcParams["legend.fontsize"])
    if set_ticks:
        set_ticks(bar.ax.yaxis)


def _tick_about(ticks: list[float], axis: Axis) -> None:
    axis.set_ticks(ticks, labels=[f"{each:.12g}".replace("-", "−") for each in ticks])


def _round_ticks(low: float, centre: float, high: float) -> list[float]:
    """Return the centre, and a few round values on each side of it."""
    locator, ticks = MaxNLocator(4, steps=[1, 2, 5, 10]), [centre]
    for end in {low, high} - {centre}:
        reach = abs(end - centre)
        offsets = np.asarray(locator.tick_values(0, reach))
        ticks += list(
            centre
            + np.sign(end - centre) * offsets[(offsets > 0) & (offsets <= reach * (1 + 1e-9))]
        )
    # A tick that rounding has put beyond the bar would stretch it to infinity.
    return sorted(np.clip(ticks, low, high).tolist())
