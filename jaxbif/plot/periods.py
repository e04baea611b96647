"""The isoperiodic diagram: which periods get a colour, and which colour each one gets."""

import collections
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxbif.dynamics.labels import FAILURES, Regime
from jaxbif.plot import style
from jaxbif.plot.labels import label_regions
from jaxbif.plot.look import Look
from jaxbif.plot.painting import Classes, paint_classes
from jaxbif.plot.view import AtlasView

# A longer legend would not fit beside its panel.
_MOST_PERIODS = 14
# A period with no more than this share of the cells is too hard to find to be worth an entry.
_LEAST_SHARE = 5e-4
# A period beyond the palette first tries the colours of these rare ones. Their number is prime, so
# that a period and its doubles try different colours.
_SPARE = (*range(18, 25), *range(14, 18))
# Two colours that differ by this much in lightness, out of 100, can be told apart in grey.
_CLEAR_CONTRAST = 12


class _Cells(NamedTuple):
    periods: np.ndarray
    regimes: np.ndarray | None


def period_colours(periods: Iterable[int]) -> dict[int, str]:
    """Return a different colour for each period, in ascending order. They depend on nothing else.

    A period within the palette always has the same. A longer one takes the first that is free, in
    an order of its own, and if it can, one that stands out in grey from its likely neighbours.
    """
    periods = sorted(periods)
    colours = {each: style.PERIODS[each - 1] for each in periods if each <= len(style.PERIODS)}
    for period in periods[len(colours) :]:
        turn = period % len(_SPARE)
        order = [*_SPARE[turn:], *_SPARE[:turn], *range(min(_SPARE) - 1, 0, -1)]
        free = [x for each in order if (x := style.PERIODS[each - 1]) not in colours.values()]
        near = [style.lightness(x) for k, x in colours.items() if period in (k + 1, 2 * k)]
        clear = (
            x for x in free if all(abs(style.lightness(x) - y) >= _CLEAR_CONTRAST for y in near)
        )
        colours[period] = next(clear, free[0])
    return colours


def paint_periods(ax: Axes, view: AtlasView, name: str, inner: dict[str, int], look: Look) -> str:
    """Colour each period that matters, and write it in its large regions. Return the title."""
    regime = name.replace("period", "regime")

    def read(view: AtlasView) -> _Cells:
        regimes = view.read(regime, **inner) if regime in view.atlas else None
        return _Cells(view.read(name, **inner), regimes)

    cells = read(view)
    surveys = look.survey("periods", cells, read, _census)
    areas = sum((counts for counts, _ in surveys), collections.Counter[int]())
    colours = period_colours(look.periods or _most_common(areas))
    failures = [each for each in FAILURES if any(each in found for _, found in surveys)]
    # A slot for an attractor that a cell does not have holds the code of `pending`.
    blank = "pending" if name == "period" else "no such attractor"

    def classify(each: AtlasView) -> Classes:
        return _classes(cells if each is view else read(each), colours, failures, blank)

    # With the periods named, no colour may depend on which of them the window holds.
    codes = paint_classes(ax, view, look, classify, is_fixed=look.periods is not None)
    label_regions(ax, view, codes, dict(enumerate(map(str, colours))))
    return "Period"


def _census(cells: _Cells) -> tuple[collections.Counter[int], list[Regime]]:
    """Return the number of cells of each period, and the failures that occur."""
    # A dataset that was masked or padded has NaN in place of some periods.
    counts = np.bincount(np.fmax(cells.periods, 0).astype(np.intp).ravel())
    areas = collections.Counter({int(x): int(counts[x]) for x in np.flatnonzero(counts)})
    return areas, [each for each in FAILURES if np.any(cells.regimes == each.value)]


def _most_common(areas: collections.Counter[int]) -> list[int]:
    least = _LEAST_SHARE * areas.total()
    large = [period for period, area in areas.items() if period and area > least]
    return sorted(large, key=lambda period: (-areas[period], period))[:_MOST_PERIODS]


def _classes(
    cells: _Cells, colours: Mapping[int, str], failures: list[Regime], blank: str
) -> Classes:
    """Sort the cells into classes, of which the coloured periods come first."""
    periods, regimes = cells
    classes = {f"period {each}": (periods == each, colour) for each, colour in colours.items()}
    coloured = np.any([mask for mask, _ in classes.values()], axis=0)
    classes["other periods"] = ((periods > 0) & ~coloured, style.OTHER_PERIODS)
    left = periods == 0
    if regimes is not None:
        escape = " or ".join(each.name.lower() for each in failures) or "diverged"
        for label, members, colour in [
            ("quasiperiodic", [Regime.QUASIPERIODIC], style.NO_PERIOD["quasiperiodic"]),
            ("chaotic", [Regime.CHAOTIC], style.NO_PERIOD["chaotic"]),
            ("entrained", [Regime.ENTRAINED], style.REGIME["entrained"]),
            (escape, FAILURES, style.NO_PERIOD["escaped"]),
            ("unresolved", [Regime.UNRESOLVED], style.NO_PERIOD["unresolved"]),
            (blank, [Regime.PENDING], style.REGIME["pending"]),
        ]:
            mask = left & np.any([regimes == each.value for each in members], axis=0)
            classes[label], left = (mask, colour), left & ~mask
    return classes | {"no period": (left, "#E4E4E4")}
