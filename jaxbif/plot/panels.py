"""How each variable of an atlas is drawn.

A painter draws one variable on the axes and returns the panel's title. Its argument `inner` gives
the position along each of the variable's dimensions other than the axes, and it leaves the legend
or colour bar in `look`. A variable that has no painter of its own gets a line or a colour map.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import StrMethodFormatter, SymmetricalLogLocator

from jaxbif.errors import InvalidValueError
from jaxbif.plot import style
from jaxbif.plot.labels import label_regions
from jaxbif.plot.look import Look
from jaxbif.plot.painting import (
    Classes,
    Numbers,
    label_axes,
    labelled_cells,
    paint_classes,
    paint_line,
    paint_numbers,
    paint_over,
)
from jaxbif.plot.periods import paint_periods
from jaxbif.plot.shares import is_tracked, paint_shares
from jaxbif.plot.view import AtlasView, edges, user_variables
from jaxbif.storage.provenance import events_in

_Painter = Callable[[Axes, AtlasView, str, dict[str, int], Look], str]

# The value at which the colours of these variables change from blue to red.
_CENTRES = {"mle": 0.0, "lyapunov_spectrum": 0.0, "spectral_radius": 1.0}
# Chaotic orbits fall hundreds of decades below this, which would leave no room for the others.
_LOWEST_SALI = 1e-16
_MOST_TONGUES = 18
# Times that span more than this factor get a logarithmic scale.
_WIDE_SPAN = 10
_NOT_A_BASIN = {**style.NO_ATTRACTOR, "unlisted": "#A0A0A0", "pending": "#FFFFFF"}


def paint_panel(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw one variable and the labels of the axes, and return the title."""
    events = events_in(view.atlas.attrs)
    painters = _CLASS_PAINTERS | _NUMBER_PAINTERS | {f"first_{x}": _paint_times for x in events}
    painter = paint_shares if is_tracked(view, name) else painters.get(name, _paint_plain)
    title = painter(ax, view, name, inner, look)
    label_axes(ax, view)
    details = ", ".join(_detail(view, dim, position) for dim, position in inner.items())
    return ": ".join(filter(None, [style.as_text(title), details]))


def choices_for(view: AtlasView, name: str, inner: dict[str, int]) -> set[str]:
    """Return the names of the author's choices in `Look` that apply to a panel."""
    if _CLASS_PAINTERS.get(name) is paint_periods:
        return {"cmap", "periods"}
    is_stack = is_tracked(view, name) and not inner
    if name in _CLASS_PAINTERS or view.atlas[name].dtype == bool or is_stack:
        return {"cmap"}
    return {"cmap", "vmin", "vmax"} if len(view.axes) == 2 else {"vmin", "vmax"}


def _detail(view: AtlasView, dim: str, position: int) -> str:
    """Return the words for a position along a dimension such as `state`, for a title."""
    labels = view.atlas[dim].values.tolist()
    if isinstance(labels[position], int):
        return f"{dim} {labels[position]}"
    if dim == "state":
        return style.as_symbol(labels[position], labels)
    return style.as_text(style.words(labels[position]))


def _paint_labels(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    colours = style.STABILITY if name == "stability" else style.REGIME

    def classify(view: AtlasView) -> Classes:
        cells = labelled_cells(view, name, inner)
        return {style.words(label): (cells[label], colour) for label, colour in colours.items()}

    paint_classes(ax, view, look, classify)
    return style.words(name).capitalize()


def _paint_plain(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    def classify(view: AtlasView) -> Classes:
        holds = view.read(name, **inner)
        return {"yes": (holds, style.VERMILION), "no": (~holds, "#E4E4E4")}

    title, centre = str(view.atlas[name].attrs.get("long_name") or name), _CENTRES.get(name)
    if view.atlas[name].dtype == bool:
        paint_classes(ax, view, look, classify)
    else:
        label = "exponent per step" if centre == 0 else style.as_text(style.words(name))
        numbers = Numbers(view, look, lambda each: each.read(name, **inner).astype(float), centre)
        paint_numbers(ax, numbers, label)
    if name in user_variables(view.atlas):
        # It may begin with a symbol, whose case matters.
        return title
    return title[0].upper() + title[1:].partition(",")[0]


def _paint_sali(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw SALI on a logarithmic scale that is always the same, so that pictures compare."""
    if any(each is not None and each <= 0 for each in (look.vmin, look.vmax)):
        raise InvalidValueError("SALI has a logarithmic scale, so vmin and vmax must be above 0.")
    lowest = look.vmin or _LOWEST_SALI
    label = f"SALI, cut off at $10^{{{math.log10(lowest):.3g}}}$"
    numbers = Numbers(view, look, lambda x: np.maximum(x.read(name, **inner).astype(float), lowest))
    if len(view.axes) == 1:
        paint_line(ax, numbers, label, (_LOWEST_SALI / 10, 10))
        ax.set_yscale("log")
        if look.vmin is None and look.vmax is None:
            ax.set_yticks(np.geomspace(_LOWEST_SALI, 1, 5))
    else:
        paint_numbers(ax, numbers, label, usual=(_LOWEST_SALI, math.sqrt(2)), scale=LogNorm)
    return "Smaller alignment index"


def _paint_times(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw an event's first step, and in grey the cells in which it never happens."""
    steps, attrs = Numbers(view, look, lambda each: each.read(name).astype(float)), view.atlas.attrs
    meaning = f"never in {attrs['transient'] + attrs['steps']:,} steps"
    meaning += ", or pending" * bool(attrs.get("unfinished_cells"))
    first, last = steps.ends or (0, 0)
    is_wide = last > _WIDE_SPAN * max(first, 1)
    if len(view.axes) == 2:
        scale = functools.partial(SymLogNorm, 1) if is_wide else Normalize
        ticks = _tick_by_decades if is_wide else None
        paint_numbers(ax, steps, "step", scale=scale, gap=meaning, set_ticks=ticks)
        return str(view.atlas[name].attrs["long_name"])
    paint_line(ax, steps, "step", (0.8 * first, 1.5 * last) if is_wide else None)
    if is_wide:
        # This scale is linear from 0 to 1, so that it has room for an event at the start.
        ax.set_yscale("symlog", linthresh=1)
        _tick_by_decades(ax.yaxis)
    if steps.has_gaps:
        at, height, never = view.values[0], ax.get_xaxis_transform(), np.isnan(steps.values)
        if view.has_dots:
            ax.vlines(at[never], 0.96, 1, color=style.NO_VALUE, transform=height)
        else:
            ends, cells = np.repeat(edges(at), 2)[1:-1], np.repeat(1.0 * never, 2)
            ax.fill_between(ends, 0, cells, color=style.NO_VALUE, lw=0, transform=height)
        look.key = {meaning: style.NO_VALUE}
    return str(view.atlas[name].attrs["long_name"])


def _tick_by_decades(axis: Axis) -> None:
    axis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 3)))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _paint_rotation(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw the Arnold tongues in full colour and labelled p/q, and the other cells pale."""
    numbers = Numbers(view, look, lambda each: each.read(name))
    if len(view.dims) == 1:
        paint_numbers(ax, numbers, "turns per step")
        return "Rotation number"
    turns, longest = numbers.values, int(view.atlas.attrs.get("max_period", 64))
    values, counts = np.unique(turns[np.isfinite(turns)], return_counts=True)
    # A locked cell holds a ratio exactly, so a tongue shows as one value that repeats.
    repeated = values[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts > 1)]]
    ratios = {value: Fraction(float(value)).limit_denominator(longest) for value in repeated}
    tongues = {
        k: ratio for k, ratio in ratios.items() if abs(k - float(ratio)) <= 4 * np.spacing(k)
    }
    paint_numbers(ax, numbers, "turns per step (pale: not locked)")
    paint_over(ax, view, np.isfinite(turns) & ~np.isin(turns, list(tongues)), "#FFFFFF99")
    codes, texts = np.full(turns.shape, -1, np.int8), {}
    for code, (value, ratio) in enumerate(list(tongues.items())[:_MOST_TONGUES]):
        codes[turns == value], texts[code] = code, f"{ratio.numerator}/{ratio.denominator}"
    # Most tongues are narrower than their label, and no legend names them.
    label_regions(ax, view, codes, texts, may_spill=True)
    return "Rotation number and Arnold tongues"


def _paint_counts(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    def classify(view: AtlasView) -> Classes:
        counts, pending = view.read(name), np.isnan(view.read("escaped_share"))
        colours = (style.SKY, style.ORANGE, style.GREEN, style.PINK)
        return {
            "none found": ((counts == 0) & ~pending, "#E4E4E4"),
            "pending": (pending, "#FFFFFF"),
            **{f"{n}": (counts == n, colour) for n, colour in enumerate(colours, start=1)},
            f"over {len(colours)}": (counts > len(colours), style.BLACK),
        }

    paint_classes(ax, view, look, classify)
    return "Number of attractors"


def _basin_classes(view: AtlasView) -> Classes:
    atlas, cells = view.atlas, labelled_cells(view, "basin", {})
    regimes = atlas["attractor_regime"].attrs["flag_meanings"].split()
    classes = {}
    for number, colour in zip(atlas["attractor"].values, style.ATTRACTORS, strict=False):
        row = atlas.sel(attractor=number)
        period, share = int(row["attractor_period"]), float(row["basin_fraction"])
        kind = (
            f"period {period}" if period > 1 else style.words(regimes[int(row["attractor_regime"])])
        )
        label = f"{number}: {kind}" + (f", {share:.1%}" if np.isfinite(share) else "")
        classes[label] = (cells.pop(f"attractor_{number}"), colour)
    # An earlier release's atlas has fewer labels.
    classes |= {k: (cells.pop(k), colour) for k, colour in _NOT_A_BASIN.items() if k in cells}
    if cells:
        classes["other attractors"] = (np.any(list(cells.values()), axis=0), "#6B6B6B")
    return classes


def _paint_basins(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw each basin in its colour, and number a point of its attractor if that is in view."""
    paint_classes(ax, view, look, _basin_classes)
    box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
    for number in view.atlas["attractor"].values[: len(style.ATTRACTORS)]:
        point = view.atlas["attractor_state"].sel(attractor=number).reindex(state=view.axes).values
        if len(point) == 2 and all(
            v.min() <= x <= v.max() for x, v in zip(point, view.values, strict=True)
        ):
            x, y = point
            ax.text(x, y, f"{number}", ha="center", va="center", fontsize="small", bbox=box)
    return "Basins of attraction"


_CLASS_PAINTERS: dict[str, _Painter] = {
    "stability": _paint_labels,
    "regime": _paint_labels,
    "period": paint_periods,
    "attractor_regime": _paint_labels,
    "attractor_period": paint_periods,
    "attractor_count": _paint_counts,
    "basin": _paint_basins,
}
_NUMBER_PAINTERS: dict[str, _Painter] = {"sali": _paint_sali, "rotation_number": _paint_rotation}
