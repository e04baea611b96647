"""Pictures of branches, multipliers, bifurcation curves and the triangle of stable gains."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType
from numpy.typing import ArrayLike

from jaxbif.bifurcation.cycles import FixedPoint
from jaxbif.bifurcation.families.family import spell_state
from jaxbif.bifurcation.results import (
    KIND_NAMES,
    Bifurcation,
    Branches,
    Curves,
    SpecialPoint,
    spell_cycle,
)
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.models.definition import shortest_difference
from jaxbif.plot import sizes, style
from jaxbif.plot.keys import add_key
from jaxbif.plot.style import KIND_COLOURS

if TYPE_CHECKING:
    from jaxbif.control.gains import StableGains
    from jaxbif.quantities.pure import Result

_MARKERS = {
    **dict(zip(KIND_COLOURS, "sXPDop", strict=True)),
    **{"R1": "v", "R2": "o", "R3": "^", "R4": "s", "cusp": "*"},
    **{"generalized_flip": "P", "chenciner": "X", "fold_flip": "D"},
    **{"fold_neimark_sacker": "<", "flip_neimark_sacker": ">", "double_neimark_sacker": "p"},
}
_BRANCH_LINES: dict[str, dict[str, Any]] = {
    "sink": {"color": style.BLUE, "linestyle": "-", "linewidth": 2},
    "saddle": {"color": style.ORANGE, "linestyle": "--"},
    "source": {"color": style.VERMILION, "linestyle": ":"},
    "nonhyperbolic": {"color": style.BLACK, "linestyle": "-."},
    "undefined": {"color": style.NO_VALUE, "linestyle": "-"},
}
_DASHES: dict[str, LineStyleType] = {"subcritical": "--", "degenerate": ":"}
_GAIN_EDGES = {
    "neimark_sacker": "product of multipliers 1",
    "flip": "a multiplier −1",
    "fold": "a multiplier +1",
}
# A white rim keeps dark lines and letters visible on any colour of an atlas.
RIM = [patheffects.withStroke(linewidth=3.4, foreground="white")]
# The widths in points of a curve on which an attractor changes, of any other, and of a cycle's.
_BOLD, _THIN, _FINE = 2.0, 1.0, 0.9
# The width of a curve with its rim, in units of its own. A black rim looks heavier than a white.
_RIM_WIDTHS = {"#FFFFFF": 1.75, style.BLACK: 1.55}
_GREY = "#777777"

_Label = TypeVar("_Label")
_Point = FixedPoint | Bifurcation | SpecialPoint


def branches(result: Branches, state: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the branches against the parameter, by stability, and mark their bifurcations.

    Args:
        result: The result of `jb.branches`.
        state: The name of the state to show. The default is the first.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> ax = jb.plot.branches(jb.branches(jb.models.logistic, "r", (2, 4)))
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['sink', 'source', 'flip']
    """
    _expect(result, Branches, "jb.branches")
    state = result.state_names[0] if state is None else state
    if state not in result.state_names:
        raise unknown_name("state", state, result.state_names)
    column = result.state_names.index(state)
    [(parameter, bounds)] = result.window.items()
    ax, key = style.new_axes(ax, (7.4, 4.4)), {}
    for branch in result.branches:
        values, states = branch[parameter].values, branch["orbit"].values[:, :, column]
        modulus = float(branch["modulus"][column])
        for label, part in _stretches(branch["stability"].values, "nonhyperbolic"):
            # A cycle is nonhyperbolic to rounding where it is born, over no visible distance.
            if label == "nonhyperbolic" and np.ptp(values[part]) < 1e-6 * np.ptp(bounds):
                continue
            for heights in states[part].T:
                points = _broken_at_wraps(values[part], heights, modulus)
                [key[label]] = ax.plot(*points, **_BRANCH_LINES[label])
    key = {label: key[label] for label in _BRANCH_LINES if label in key}
    for each in result.bifurcations:
        key[KIND_NAMES[each.kind]] = _mark(
            ax, each.kind, [each.value] * each.period, each.orbit[:, column]
        )
    ax.set_xlim(bounds)
    label_with(ax, parameter, state, result.state_names)
    _crop_escapes(ax, result, column)
    _add_legend(ax, key, f"No {spell_cycle(result.period)} was found")
    return ax


def multipliers(
    result: "_Point | Sequence[_Point] | Branches | Result | ArrayLike", *, ax: Axes | None = None
) -> Axes:
    """Draw multipliers in the complex plane, with the unit circle.

    Args:
        result: A fixed point, a bifurcation or a special point, or a list of them; the result of
            `jb.branches`, whose multipliers are traced up to size 2; or an array of multipliers.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> ax = jb.plot.multipliers([0.6 + 0.7j, 0.6 - 0.7j])
    >>> [entry.get_text() for entry in ax.get_legend().get_texts()]
    ['unit circle', 'multipliers']
    """
    groups = _multiplier_groups(result)
    ax, key = style.new_axes(ax, (7.4, 4.4)), {}
    angles = np.linspace(0, 2 * np.pi, 361)
    [key["unit circle"]] = ax.plot(np.cos(angles), np.sin(angles), color=_GREY, linewidth=1)
    if isinstance(result, Branches):
        for branch, colour in zip(result.branches, itertools.cycle(style.DISTINCT)):
            x, y = (branch[f"multiplier_{part}"].values for part in ("real", "imag"))
            near = np.hypot(x, y) < 2
            [key[f"branch {len(key)}"]] = ax.plot(x[near], y[near], ".", markersize=3, color=colour)
    looks = zip(itertools.cycle(style.DISTINCT[::-1]), itertools.cycle("os^Dv<>"))
    for (label, values), (colour, marker) in zip(groups, looks, strict=False):
        [key[label]] = ax.plot(
            values.real, values.imag, marker, color=colour, markeredgecolor=style.BLACK
        )
    ax.set(xlabel="real part of the multiplier", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    _add_legend(ax, key)
    if sizes.can_grow(figure := ax.figure.figure):
        # The limits follow the layout, and their numbers may then need more room than it has left.
        figure.draw_without_rendering()
    return ax


def curves(result: Curves, *, ax: Axes | None = None, cycles: Sequence[Curves] = ()) -> Axes:
    """Draw bifurcation curves in a parameter plane, and mark their special points.

    Subcritical parts are dashed, and degenerate ones dotted. A part is thin where the cycle is
    unstable on both sides, so that no attractor changes there.

    Args:
        result: The result of `jb.bifurcation_curves`.
        ax: The axes to draw on, such as a panel of an atlas, whose orientation and limits are
            kept. By default a new figure is made.
        cycles: Results for other periods in the same window, to draw as fine lines.

    Returns:
        The axes.

    >>> found = jb.bifurcation_curves(jb.models.gompertz, {"c": (2, 4), "r": (1, 2.5)})
    >>> ax = jb.plot.curves(found)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('$c$', '$r$')
    """
    _expect(result, Curves, "jb.bifurcation_curves")
    ax = style.new_axes(ax, (7.4, 4.4))
    if_empty = None if ax.has_data() else "No bifurcation curve was found"
    _add_legend(ax, draw_curves(ax, result, cycles), if_empty)
    return ax


def draw_curves(ax: Axes, result: Curves, cycles: Sequence[Curves] = ()) -> dict[str, Line2D]:
    """Draw what `curves` does, but return the entries of the legend in place of adding it."""
    key, (across, up) = {}, result.window
    if style.is_transposed(ax, across, up):
        across, up = up, across
    is_overlay = ax.has_data()
    limits = (ax.get_xlim(), ax.get_ylim()) if is_overlay else tuple(result.window.values())
    shown, scale = set(), sizes.line_scale()
    for other in cycles:
        _expect(other, Curves, "jb.bifurcation_curves")
        for curve in other.curves:
            kind = curve.attrs["kind"]
            key[KIND_NAMES[kind]] = Line2D([], [], **_stroke(kind, _BOLD))
            ax.plot(curve[across].values, curve[up].values, **_stroke(kind, _FINE))
    for curve in result.curves:
        kind, x, y = curve.attrs["kind"], curve[across].values, curve[up].values
        attracting = curve["attracting"].values
        key[KIND_NAMES[kind]] = Line2D([], [], **_stroke(kind, _BOLD))
        for criticality, part in _stretches(curve["criticality"].values, "degenerate"):
            steps = attracting[part][:-1] & attracting[part][1:]
            for attracts, piece in _runs(steps.tolist()):
                shown |= {criticality, "attracting" if attracts else "unstable"}
                ax.plot(
                    x[part][piece],
                    y[part][piece],
                    linestyle=_DASHES.get(criticality, "-"),
                    **_stroke(kind, _BOLD if attracts else _THIN),
                )
    for label, dashes in _DASHES.items():
        if label in shown:
            key[label] = Line2D([], [], color=_GREY, linestyle=dashes, linewidth=_BOLD * scale)
    if "unstable" in shown:
        key["unstable on both sides"] = Line2D([], [], color=_GREY, linewidth=_THIN * scale)
    if any(other.curves for other in cycles):
        key["of a cycle"] = Line2D([], [], color=_GREY, linewidth=_FINE * scale)
    for point in result.points:
        key[KIND_NAMES[point.kind]] = _mark(ax, point.kind, point.params[across], point.params[up])
    ax.set(xlim=limits[0], ylim=limits[1])
    label_with(ax, across, up)
    return key


def _stroke(kind: str, width: float) -> dict[str, Any]:
    """Return the properties of a curve's line, whose rim keeps it visible on any colour."""
    colour, width = KIND_COLOURS[kind], width * sizes.line_scale()
    rim = style.rim_colour(colour)
    effect = patheffects.withStroke(linewidth=width * _RIM_WIDTHS[rim], foreground=rim)
    # Snapped to pixels, a straight line would lie off the middle of its rim.
    return {"color": colour, "linewidth": width, "path_effects": [effect], "snap": False}


def stable_gains(result: "StableGains", *, ax: Axes | None = None) -> Axes:
    """Draw the triangle of stable gains, what happens on each edge, and the model's own gains.

    Args:
        result: The result of `jb.control.stable_gains`.
        ax: The axes to draw on, such as a scan of the gains, whose orientation and limits are
            kept. By default a new figure is made.

    Returns:
        The axes.

    >>> triangle = jb.control.stable_gains(jb.control.state_feedback(jb.models.henon))
    >>> jb.plot.stable_gains(triangle).get_legend().get_texts()[0].get_text()
    'stable gains'
    """
    # The other plots do not wait for this package.
    from jaxbif.control.gains import StableGains

    _expect(result, StableGains, "jb.control.stable_gains")
    ax, key = style.new_axes(ax, (7.4, 4.4)), {}
    labels = [style.as_symbol(name, result.names) for name in result.names]
    order = [1, 0] if style.is_transposed(ax, *result.names) else [0, 1]
    if ax.has_data():
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        ax.fill(*result.corners.T[order], color=style.SKY, alpha=0.35, linewidth=0)
        key["stable gains"] = Line2D([], [], color=style.SKY, alpha=0.35, linewidth=8)
    for kind, ends in result.edges.items():
        [key[_GAIN_EDGES[kind]]] = ax.plot(*ends.T[order], **_stroke(kind, _BOLD))
    own = [result.gains[result.names[index]] for index in order]
    [key["the model's gains"]] = ax.plot(*own, "o", color="white", markeredgecolor=style.BLACK)
    ax.set(xlabel=labels[order[0]], ylabel=labels[order[1]])
    _add_legend(ax, key)
    return ax


def label_with(ax: Axes, across: str, up: str, others: Sequence[str] = ()) -> None:
    among = (across, up, *others)
    ax.set(xlabel=style.as_symbol(across, among), ylabel=style.as_symbol(up, among))


def _expect(result: object, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise InvalidTypeError(f"Give the result of `{source}`, not a {type(result).__name__}.")


def _runs(labels: list[_Label]) -> Iterator[tuple[_Label, slice]]:
    """Given a label for each step of a line, yield each run's label and its points."""
    first = 0
    for label, run in itertools.groupby(labels):
        count = len(list(run))
        yield label, slice(first, first + count + 1)
        first += count


def _stretches(labels: np.ndarray, boundary: str) -> Iterator[tuple[str, slice]]:
    """Yield runs from a label for each point. A lone `boundary` point joins its neighbours."""
    return _runs([b if a == boundary else a for a, b in itertools.pairwise(labels.tolist())])


def _broken_at_wraps(x: np.ndarray, y: np.ndarray, modulus: float) -> tuple[np.ndarray, ...]:
    """Return the line with a gap wherever the angle `y` wraps round."""
    steps = shortest_difference(y[1:], y[:-1], modulus)
    wraps = 1 + np.flatnonzero(np.abs(steps) < np.abs(np.diff(y)))
    return np.insert(x, wraps, np.nan), np.insert(y, wraps, np.nan)


def _crop_escapes(ax: Axes, result: Branches, column: int) -> None:
    """Keep a branch that runs off to infinity from flattening the rest."""
    ends = [each.attrs[end] for each in result.branches for end in ("first_end", "last_end")]
    if not any("infinity" in end for end in ends):
        return
    [(parameter, (low, high))] = result.window.items()
    heights = [each.orbit[:, column] for each in result.bifurcations]
    for branch in result.branches:
        # The steps that cover much of the range are those at ordinary heights.
        is_wide = np.abs(np.diff(branch[parameter].values)) > (high - low) / 200
        heights.append(branch["orbit"].values[1:][is_wide, :, column].ravel())
    kept = np.concatenate(heights)
    if len(kept) and np.ptp(kept) > 0:
        ax.set_ylim(kept.min() - 0.15 * np.ptp(kept), kept.max() + 0.15 * np.ptp(kept))


def _mark(ax: Axes, kind: str, x: ArrayLike, y: ArrayLike) -> Line2D:
    size = (11 if kind == "cusp" else 7) * sizes.line_scale()
    return ax.plot(
        x, y, _MARKERS[kind], color="white", markeredgecolor=style.BLACK, markersize=size, zorder=4
    )[0]


def _multiplier_groups(result: object) -> list[tuple[str, np.ndarray]]:
    if isinstance(result, Branches):
        result = result.bifurcations
    items = [result] if isinstance(result, _Point) else result
    if isinstance(items, list | tuple) and all(isinstance(each, _Point) for each in items):
        return [(_title(each), each.multipliers) for each in items]
    try:
        values = np.asarray(getattr(result, "value", result), complex)
    except (TypeError, ValueError):
        raise InvalidTypeError(
            "Give fixed points, bifurcations, branches or an array of multipliers, not a "
            f"{type(result).__name__}."
        ) from None
    if not np.isfinite(values).any():
        raise InvalidValueError("There is no finite multiplier to draw.")
    return [("multipliers", values.ravel())]


def _title(each: _Point) -> str:
    if isinstance(each, FixedPoint):
        return f"{each.name or spell_state(each.state_names, each.state)}: {each.stability}"
    names = [each.parameter] if isinstance(each, Bifurcation) else each.parameters
    place = ", ".join(f"{name} = {each.params[name]:.6g}" for name in names)
    return f"{KIND_NAMES[each.kind]} at {place}"


def _add_legend(ax: Axes, key: dict[str, Line2D], if_empty: str | None = None) -> None:
    if not key and if_empty:
        ax.text(0.5, 0.5, if_empty, transform=ax.transAxes, ha="center")
    add_key(ax, {style.as_text(label): line for label, line in key.items()})
