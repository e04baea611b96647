"""Which panels a figure of an atlas gets. The arguments are checked before anything is drawn."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.plot import style
from jaxbif.plot.look import Look
from jaxbif.plot.overlay import check_curves
from jaxbif.plot.panels import choices_for
from jaxbif.plot.shares import is_line, is_tracked, share_panels
from jaxbif.plot.view import Against, AtlasView, Slices, Window, sliced_views, user_variables

if TYPE_CHECKING:
    from jaxbif.bifurcation.results import Curves

# The arguments that every drawing of an atlas takes, and what each one applies to.
OPTIONS = {
    "curves": "a grid of two parameters",
    "cmap": "panels of colours, not to a line",
    "vmin": "panels of numbers, not of classes",
    "vmax": "panels of numbers, not of classes",
    "periods": "the variables period and attractor_period",
}
# What `atlas` shows unless told otherwise, as far as the dataset has it.
_USUAL = (
    *("stability", "mle", "regime", "period", "lyapunov_spectrum", "kaplan_yorke"),
    *("sali", "rotation_number", "mean", "minimum", "maximum", "attractor_count", "basin"),
)
# Of more states or modes than the first number, `atlas` draws as many as the second.
_MANY, _FIRST_FEW = 8, 3
# Pillow holds all the frames of a GIF until it writes them.
_MOST_FRAMES = 200


class Panel(NamedTuple):
    """A variable, and its position along each of its dimensions other than the axes."""

    name: str
    inner: dict[str, int]
    look: Look


class Plan(NamedTuple):
    """The panels that each view gets. There are several views if there is a third `axis`."""

    axis: str | None
    views: list[AtlasView]
    curves: "Sequence[Curves | None]"
    panels: list[Panel]

    def caption(self, index: int) -> str:
        """Return the value of the third axis in a view, with enough digits to tell it apart."""
        if self.axis is None:
            return ""
        values = [view.fixed[self.axis] for view in self.views]
        digits = next(n for n in range(4, 18) if len({f"{x:.{n}g}" for x in values}) == len(values))
        value = values[index]
        text = (
            f"{value:.0f}" if value == round(value) and abs(value) < 1e10 else f"{value:.{digits}g}"
        )
        return f"{style.as_symbol(self.axis, self.views[0].axes)} = {text.replace('-', '−')}"


def views_for(
    dataset: xr.Dataset, window: Window | None, against: Against, slices: Slices | None
) -> tuple[str | None, list[AtlasView]]:
    """Return the name of the third axis and a view for each slice, or None and the one view."""
    if slices is None:
        return None, [AtlasView(dataset, window, against)]
    return sliced_views(dataset, slices, window, against, _MOST_FRAMES)


def plan_panels(
    axis: str | None,
    views: list[AtlasView],
    variables: str | Sequence[str] | None,
    options: Mapping[str, Any],
    which: Mapping[str, Any],
    is_single: bool = False,
) -> Plan:
    """Check the arguments of a public function, and return what it has to draw.

    `options` has a value or None for each of `OPTIONS`. If there `is_single` panel, `which` must
    leave no choice.
    """
    view = views[0]
    names = [variables] if isinstance(variables, str) else variables
    names = _usual_variables(view) if names is None else list(names)
    if not names:
        raise InvalidValueError("There is nothing to draw: name at least one variable.")
    dims = [dim for name in names for dim in _inner_sizes(view, name)]
    # A dimension that has the name of an option comes first.
    which = {**which, **{k: x for k, x in options.items() if k in dims and x is not None}}
    options = {name: None if name in dims else value for name, value in options.items()}
    chosen = _positions(view, which, dims, ", ".join(names))
    if is_single:
        places = [(name, _only_place(view, name, chosen)) for name in names]
    else:
        places = [(name, inner) for name in names for inner in _places(views, name, chosen)]
    look = Look.read(options["cmap"], options["vmin"], options["vmax"], options["periods"])
    for option in look.given:
        if not any(option in choices_for(view, *place) for place in places):
            raise InvalidValueError(
                f"{option} has no effect on {', '.join(names)}. It applies to {OPTIONS[option]}."
            )
    slices = views if axis else ()
    panels = [Panel(*place, dataclasses.replace(look, slices=slices)) for place in places]
    return Plan(axis, views, _curves_of_views(options["curves"], views), panels)


def _curves_of_views(curves: Any, views: list[AtlasView]) -> "Sequence[Curves | None]":
    if curves is None:
        return [None] * len(views)
    listed = curves if isinstance(curves, list | tuple) else [curves]
    if len(listed) != len(views):
        raise InvalidValueError(
            f"Each slice has curves of its own, so `curves` needs {len(views)} results of "
            f"`jb.bifurcation_curves`, not {len(listed)}."
        )
    for each, view in zip(listed, views, strict=True):
        check_curves(each, view)
    return listed


def _usual_variables(view: AtlasView) -> list[str]:
    names = [*(name for name in _USUAL if name in view.atlas), *user_variables(view.atlas)]
    names += ["attractor_share"] * is_tracked(view, "attractor_share")
    return names or list(map(str, view.atlas.data_vars))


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


def _only_place(view: AtlasView, name: str, chosen: dict[str, int]) -> dict[str, int]:
    """Return the position along a variable's other dimensions, which `chosen` must settle."""
    if is_tracked(view, name) and is_line(view) and not chosen:
        return {}
    sizes = _inner_sizes(view, name)
    for dim, size in sizes.items():
        if size > 1 and dim not in chosen:
            known = view.atlas[dim].values.tolist()
            raise InvalidValueError(f"Say which {dim} to show: one of {known}.")
    return dict.fromkeys(sizes, 0) | chosen


def _places(views: list[AtlasView], name: str, chosen: Mapping[str, int]) -> list[dict[str, int]]:
    """Return the positions along a variable's other dimensions that `atlas` gives a panel."""
    sizes = _inner_sizes(views[0], name)
    if is_tracked(views[0], name) and "attractor" not in chosen:
        return share_panels(views)
    always_whole = ("equilibrium", "attractor")
    sizes |= {k: _FIRST_FEW for k, size in sizes.items() if size > _MANY and k not in always_whole}
    places = ([chosen[dim]] if dim in chosen else range(size) for dim, size in sizes.items())
    return [dict(zip(sizes, place, strict=True)) for place in itertools.product(*places)]
