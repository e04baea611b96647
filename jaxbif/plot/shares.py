"""Drawing the share of the starts that each attractor takes, in a scan with `track=True`."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes

from jaxbif.dynamics.labels import Regime
from jaxbif.plot import style
from jaxbif.plot.look import Look
from jaxbif.plot.painting import Numbers, paint_numbers
from jaxbif.plot.view import AtlasView, edges

# A legend names an attractor's kinds in turn if there are at most this many, or else its commonest.
_MOST_KINDS = 3


def is_tracked(view: AtlasView, name: str) -> bool:
    """Return whether a variable holds the shares of attractors that keep their slots."""
    is_share = name == "attractor_share" and name in view.atlas
    return is_share and "attractor" in view.atlas[name].dims and "track" in view.atlas.attrs


def is_line(view: AtlasView) -> bool:
    """Return whether the cells follow one another along one axis, so that bands can be stacked."""
    return len(view.axes) == 1 and not view.has_dots


def share_panels(views: Sequence[AtlasView]) -> list[dict[str, int]]:
    """Return the slot of each panel. Along one axis, a single panel shows them all."""
    if is_line(views[0]):
        return [{}]
    slots = sorted({slot for view in views for slot in _used_slots(view)})
    return [{"attractor": slot} for slot in slots or [0]]


def paint_shares(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Draw the share of one slot, or of all if `inner` names none, and return the title."""
    if not inner:
        _stack_shares(ax, view, look)
        return "Share of each attractor"
    shares = Numbers(view, look, lambda each: each.read(name, **inner).astype(float))
    # One scale for all the slots, so that their panels compare.
    paint_numbers(ax, shares, "share of the starts", usual=(0, 1))
    if look.slices:
        # The attractor in a slot may be of another kind in each slice.
        return "Share"
    return _kinds(view, inner["attractor"]).capitalize() or "Share"


def _used_slots(view: AtlasView) -> list[int]:
    """Return the positions along `attractor` that have a share in some cell of the view."""
    slots = range(view.atlas.sizes["attractor"])
    return [slot for slot in slots if (view.read("attractor_share", attractor=slot) > 0).any()]


def _bands(view: AtlasView) -> dict[str, tuple[np.ndarray, str]]:
    """Return the share and colour of each attractor, and then of the starts that reach none."""
    bands = {}
    for slot in _used_slots(view):
        number = int(view.atlas["attractor"][slot])
        colour = style.ATTRACTORS[(number - 1) % len(style.ATTRACTORS)]
        share = view.read("attractor_share", attractor=slot)
        bands[": ".join(filter(None, [str(number), _kinds(view, slot)]))] = (share, colour)
    for label, colour in reversed(style.NO_ATTRACTOR.items()):
        if f"{label}_share" in view.atlas and ((share := view.read(f"{label}_share")) > 0).any():
            bands[label] = (share, colour)
    return bands


def _stack_shares(ax: Axes, view: AtlasView, look: Look) -> None:
    bands = _bands(view)
    surveys = look.survey("bands", bands, _bands, lambda x: {k: c for k, (_, c) in x.items()})
    colours = look.recoloured({label: x for each in surveys for label, x in each.items()})
    borders, below = edges(view.values[0]), np.zeros(len(view.values[0]))
    for label, (share, _) in bands.items():
        above = below + np.nan_to_num(share)
        ax.stairs(above, borders, baseline=below, fill=True, color=colours[label], linewidth=0)
        below = above
    ax.set(xlim=borders[[0, -1]], ylim=(0, 1), ylabel="share of the starts")
    look.key = dict(reversed(colours.items()))


def _kinds(view: AtlasView, slot: int) -> str:
    """Return what a slot's attractor is across the view, such as "fixed point → period 2"."""
    if not {"attractor_regime", "attractor_period"} <= set(view.atlas):
        return ""
    regimes, periods = (view.read(f"attractor_{x}", attractor=slot) for x in ("regime", "period"))
    # A cycle goes by its period, and anything else by the negative of its regime.
    codes = np.where(periods > 1, periods, -regimes.astype(int))[regimes != Regime.PENDING]

    def named(code: int) -> str:
        return f"period {code}" if code > 0 else style.words(Regime(-code).name.lower())

    if is_line(view) and len(in_turn := [x for x, _ in groupby(codes)]) <= _MOST_KINDS:
        return " → ".join(map(named, in_turn))
    kinds, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_KINDS]
    shown = kinds[sorted(commonest, key=firsts.__getitem__)]
    return ", ".join([*map(named, shown), *["…"] * (len(kinds) > len(shown))])
