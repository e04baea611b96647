"""How each variable of an atlas is drawn.

A painter draws one variable on the axes and returns the panel's title. Its argument `inner` gives
the position along each of the variable's dimensions other than the axes. A variable that has no
painter of its own in `_PAINTERS` gets a line or a colour map.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, SymLogNorm
from matplotlib.ticker import StrMethodFormatter, SymmetricalLogLocator
from scipy import ndimage

from jaxbif.plot import style
from jaxbif.plot.painting import (
    label_axes,
    labelled_cells,
    paint_classes,
    paint_numbers,
    paint_over,
)
from jaxbif.plot.shares import is_tracked, paint_shares
from jaxbif.plot.view import AtlasView, edges, user_variables
from jaxbif.storage.provenance import events_in

# The value at which the colours of these variables change from blue to red.
_CENTRES = {"mle": 0.0, "lyapunov_spectrum": 0.0, "spectral_radius": 1.0}
_LONG_PERIODS = ((9, 16), (17, math.inf))
# Chaotic orbits fall hundreds of decades below this, which would leave no room for the others.
_LOWEST_SALI = 1e-16
_MOST_TONGUE_LABELS = 18
# Times that span more than this factor get a logarithmic scale.
_WIDE_SPAN = 10
_NOT_A_BASIN = {**style.NO_ATTRACTOR, "unlisted": "#A0A0A0", "pending": "#FFFFFF"}


def draw_panel(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> None:
    """Draw one variable, with its title and the labels of the axes."""
    events = events_in(view.atlas.attrs)
    painters = _PAINTERS | {f"first_{each}": _paint_times for each in events}
    painter = paint_shares if is_tracked(view, name) else painters.get(name, _paint_plain)
    title = painter(ax, view, name, inner)
    details = ", ".join(_detail(view, dim, position) for dim, position in inner.items())
    ax.set_title(": ".join(filter(None, [style.as_text(title), details])), fontsize="medium")
    label_axes(ax, view)


def _detail(view: AtlasView, dim: str, position: int) -> str:
    """Return the words for a position along a dimension such as `state`, for a title."""
    labels = view.atlas[dim].values.tolist()
    if isinstance(labels[position], int):
        return f"{dim} {labels[position]}"
    if dim == "state":
        return style.as_symbol(labels[position], labels)
    return style.as_text(style.words(labels[position]))


def _paint_labels(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    colours = style.STABILITY if name == "stability" else style.REGIME
    cells = labelled_cells(view, name, inner)
    paint_classes(ax, view, {style.words(k): (cells[k], colour) for k, colour in colours.items()})
    return style.words(name).capitalize()


def _paint_periods(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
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


def _paint_plain(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    values = view.read(name, **inner)
    title = str(view.atlas[name].attrs.get("long_name") or name)
    if values.dtype == bool:
        paint_classes(ax, view, {"yes": (values, style.VERMILION), "no": (~values, "#E4E4E4")})
    else:
        label = "exponent per step" if _CENTRES.get(name) == 0 else style.as_text(style.words(name))
        paint_numbers(ax, view, values.astype(float), label, _CENTRES.get(name))
    if name in user_variables(view.atlas):
        # It may begin with a symbol, whose case matters.
        return title
    return title[0].upper() + title[1:].partition(",")[0]


def _paint_sali(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    """Draw SALI on a logarithmic scale that is always the same, so that pictures compare."""
    values = np.maximum(view.read(name, **inner).astype(float), _LOWEST_SALI)
    paint_numbers(ax, view, values, "SALI, cut off at $10^{-16}$")
    if len(view.axes) == 1:
        ax.set_ylim(_LOWEST_SALI / 10, 10)
        ax.set(yscale="log", yticks=np.geomspace(_LOWEST_SALI, 1, 5))
    else:
        ax.collections[-1].set_norm(LogNorm(_LOWEST_SALI, math.sqrt(2)))
    return "Smaller alignment index"


def _paint_times(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    """Draw an event's first step, and in grey the cells in which it never happens."""
    steps, attrs = view.read(name).astype(float), view.atlas.attrs
    known, never = steps[~np.isnan(steps)], np.isnan(steps)
    meaning = f"never in {attrs['transient'] + attrs['steps']:,} steps"
    meaning += ", or pending" * bool(attrs.get("unfinished_cells"))
    is_wide = bool(known.size) and known.max() > _WIDE_SPAN * max(known.min(), 1)
    paint_numbers(ax, view, steps, "step")
    if len(view.axes) == 1:
        scale = ax.yaxis
        if is_wide:
            # This scale is linear from 0 to 1, so that it has room for an event at the start.
            ax.set_yscale("symlog", linthresh=1)
            ax.set_ylim(0.8 * known.min(), 1.5 * known.max())
        if never.any():
            at, height = view.values[0], ax.get_xaxis_transform()
            if view.has_dots:
                ax.vlines(at[never], 0.96, 1, color=style.NO_VALUE, transform=height)
            else:
                ends, cells = np.repeat(edges(at), 2)[1:-1], np.repeat(1.0 * never, 2)
                ax.fill_between(ends, 0, cells, color=style.NO_VALUE, lw=0, transform=height)
            style.colour_key(ax, {meaning: style.NO_VALUE})
    else:
        mesh = ax.collections[-1]
        assert mesh.colorbar is not None
        if is_wide:
            mesh.set_norm(SymLogNorm(1, vmin=known.min(), vmax=known.max()))
        mesh.colorbar.set_label("step" + f"\ngrey: {meaning}" * bool(never.any()))
        scale = mesh.colorbar.ax.yaxis
    if is_wide:
        scale.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 3)))
        scale.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return str(view.atlas[name].attrs["long_name"])


def _paint_rotation(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    """Draw the Arnold tongues in full colour and labelled p/q, and the other cells pale."""
    turns = view.read(name)
    if len(view.dims) == 1:
        paint_numbers(ax, view, turns, "turns per step")
        return "Rotation number"
    longest = int(view.atlas.attrs.get("max_period", 64))
    values, counts = np.unique(turns[np.isfinite(turns)], return_counts=True)
    # A locked cell holds a ratio exactly, so a tongue shows as one value that repeats.
    ratios = {
        value: Fraction(float(value)).limit_denominator(longest) for value in values[counts > 1]
    }
    tongues = {
        k: ratio for k, ratio in ratios.items() if abs(k - float(ratio)) <= 4 * np.spacing(k)
    }
    locked = np.isin(turns, list(tongues))
    paint_numbers(ax, view, turns, "turns per step (pale: not locked)")
    paint_over(ax, view, np.isfinite(turns) & ~locked, "#FFFFFF99")

    placed: list[np.ndarray] = []
    sizes = dict(zip(values, counts, strict=True))
    for value in sorted(tongues, key=lambda each: -sizes[each])[:_MOST_TONGUE_LABELS]:
        depth = ndimage.distance_transform_edt(np.pad(turns == value, 1))[1:-1, 1:-1]
        place = np.unravel_index(depth.argmax(), depth.shape)
        position = np.clip(np.array(place) / depth.shape, 0.04, 0.96)
        if all((np.abs(position - other) > (0.08, 0.055)).any() for other in placed):
            placed.append(position)
            at = [
                axis[int(each * len(axis))]
                for axis, each in zip(view.values, position, strict=True)
            ]
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
            text = f"{tongues[value].numerator}/{tongues[value].denominator}"
            ax.text(at[0], at[1], text, ha="center", va="center", fontsize="small", bbox=box)
    return "Rotation number and Arnold tongues"


def _paint_counts(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    counts = view.read(name)
    pending = np.isnan(view.read("escaped_share"))
    classes = {"none found": ((counts == 0) & ~pending, "#E4E4E4"), "pending": (pending, "#FFFFFF")}
    colours = (style.SKY, style.ORANGE, style.GREEN, style.PINK)
    classes |= {f"{n}": (counts == n, colour) for n, colour in enumerate(colours, start=1)}
    paint_classes(
        ax, view, {**classes, f"over {len(colours)}": (counts > len(colours), style.BLACK)}
    )
    return "Number of attractors"


def _paint_basins(ax: Axes, view: AtlasView, name: str, inner: dict[str, int]) -> str:
    """Draw each basin in its colour, and number a point of its attractor if that is in view."""
    atlas, cells = view.atlas, labelled_cells(view, name, inner)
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
        point = row["attractor_state"].reindex(state=view.axes).values
        if len(point) == 2 and all(
            v.min() <= x <= v.max() for x, v in zip(point, view.values, strict=True)
        ):
            box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
            ax.text(
                point[0],
                point[1],
                f"{number}",
                ha="center",
                va="center",
                fontsize="small",
                bbox=box,
            )
    # An earlier release's atlas has fewer labels.
    classes |= {k: (cells.pop(k), colour) for k, colour in _NOT_A_BASIN.items() if k in cells}
    if cells:
        classes["other attractors"] = (np.any(list(cells.values()), axis=0), "#6B6B6B")
    paint_classes(ax, view, classes)
    return "Basins of attraction"


_PAINTERS: dict[str, Callable[[Axes, AtlasView, str, dict[str, int]], str]] = {
    "stability": _paint_labels,
    "regime": _paint_labels,
    "period": _paint_periods,
    "attractor_regime": _paint_labels,
    "attractor_period": _paint_periods,
    "sali": _paint_sali,
    "rotation_number": _paint_rotation,
    "attractor_count": _paint_counts,
    "basin": _paint_basins,
}
