"""The panels that show rotation numbers, counts of attractors, and basins."""

from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from jaxbif.plot import style
from jaxbif.plot.painting import labelled_cells, paint_classes, paint_numbers, paint_over
from jaxbif.plot.view import View

_MOST_TONGUE_LABELS = 18
_NOT_A_BASIN = {
    "escaped": "#E4E4E4",
    "unresolved": style.BLACK,
    "unlisted": "#A0A0A0",
    "pending": "#FFFFFF",
}


def paint_rotation(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    """Arnold tongues in full colour and labelled p/q; the quasiperiodic cells between them pale."""
    turns = view.read(name)
    if len(view.axes) == 1:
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


def paint_counts(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    counts = view.read(name)
    pending = np.isnan(view.read("escaped_share"))
    classes = {"none found": ((counts == 0) & ~pending, "#E4E4E4"), "pending": (pending, "#FFFFFF")}
    colours = (style.SKY, style.ORANGE, style.GREEN, style.PINK)
    classes |= {f"{n}": (counts == n, colour) for n, colour in enumerate(colours, start=1)}
    paint_classes(
        ax, view, {**classes, f"over {len(colours)}": (counts > len(colours), style.BLACK)}
    )
    return "Number of attractors"


def paint_basins(ax: Axes, view: View, name: str, inner: dict[str, int]) -> str:
    """Each basin in its colour, with a numbered point of its attractor where that is in view."""
    atlas, cells = view.atlas, labelled_cells(view, name, inner)
    regimes = atlas["attractor_regime"].attrs["flag_meanings"].split()
    colours = (style.SKY, style.ORANGE, style.GREEN, style.PINK, style.YELLOW, *style.DISTINCT[::2])
    classes = {}
    for number, colour in zip(atlas["attractor"].values, colours, strict=False):
        row = atlas.sel(attractor=number)
        period, share = int(row["attractor_period"]), float(row["basin_fraction"])
        kind = (
            f"period {period}" if period > 1 else style.words(regimes[int(row["attractor_regime"])])
        )
        label = f"{number}: {kind}" + (f", {share:.1%}" if np.isfinite(share) else "")
        classes[label] = (cells.pop(f"attractor_{number}"), colour)
        point = row["attractor_state"].sel(state=view.axes).values
        if len(point) == 2 and all(
            v[0] <= x <= v[-1] for x, v in zip(point, view.values, strict=True)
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
    classes |= {label: (cells.pop(label), colour) for label, colour in _NOT_A_BASIN.items()}
    if cells:
        classes["other attractors"] = (np.any(list(cells.values()), axis=0), "#6B6B6B")
    paint_classes(ax, view, classes)
    return "Basins of attraction"
