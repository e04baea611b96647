"""What the author has chosen for a variable's panels, and what those of a third axis share."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_hex

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.plot import style
from jaxbif.plot.view import AtlasView

_Cells = TypeVar("_Cells")
_Summary = TypeVar("_Summary")
# A colour map with no more colours than this, such as "tab20", is a list and not a scale.
_LONGEST_LIST = 32


@dataclasses.dataclass
class Look:
    """The colours and scale of one variable. A painter leaves its legend or colour bar here.

    Attributes:
        slices: The views along a third axis, if there is one. They share a scale and a legend.
        key: The colour of each entry in the legend.
        add_bar: A function that adds the colour bar beside one panel, or beside a grid of them.
    """

    cmap: Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None
    periods: tuple[int, ...] | None = None
    slices: Sequence[AtlasView] = ()
    key: dict[str, str] = dataclasses.field(default_factory=dict, init=False)
    add_bar: Callable[[Sequence[Axes]], None] | None = dataclasses.field(default=None, init=False)
    _surveys: dict[str, list[Any]] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def read(cls, cmap: Any, vmin: Any, vmax: Any, periods: Any) -> "Look":
        """Check the arguments of a public function."""
        if isinstance(cmap, str):
            if cmap not in matplotlib.colormaps:
                raise unknown_name("colour map", cmap, matplotlib.colormaps)
            cmap = matplotlib.colormaps[cmap]
        if not isinstance(cmap, Colormap | None):
            raise InvalidTypeError(f"cmap must be a Colormap or its name, not {cmap!r:.60}.")
        vmin, vmax = _read_limit("vmin", vmin), _read_limit("vmax", vmax)
        if vmin is not None and vmax is not None and vmin >= vmax:
            raise InvalidValueError(f"vmin must be less than vmax, not {vmin:g} and {vmax:g}.")
        return cls(cmap, vmin, vmax, None if periods is None else _read_periods(periods))

    @property
    def given(self) -> list[str]:
        """The names of the choices that the author has made."""
        return [x for x in ("cmap", "vmin", "vmax", "periods") if getattr(self, x) is not None]

    def survey(
        self,
        topic: str,
        own: _Cells,
        read: Callable[[AtlasView], _Cells],
        summarise: Callable[[_Cells], _Summary],
    ) -> list[_Summary]:
        """Return a summary of what `read` gives for each slice, or without slices, of `own`.

        The slices are read once for each `topic`, and one at a time.
        """
        if topic not in self._surveys:
            every = map(read, self.slices) if self.slices else [own]
            self._surveys[topic] = list(map(summarise, every))
        return self._surveys[topic]

    def recoloured(self, colours: Mapping[str, str]) -> dict[str, str]:
        """Return the colours of classes, taken from the author's colour map if there is one.

        A list of colours is used in order. Along a scale, the classes are spread evenly in the
        order of their usual lightness, so that those which often touch stay far apart.
        """
        if self.cmap is None:
            return dict(colours)
        if len(colours) > self.cmap.N:
            raise InvalidValueError(
                f"cmap has {self.cmap.N} colours, too few for the {len(colours)} classes here."
            )
        if self.cmap.N <= _LONGEST_LIST:
            return {label: to_hex(self.cmap(index)) for index, label in enumerate(colours)}
        ordered = sorted(colours, key=lambda label: style.lightness(colours[label]))
        places = dict(zip(ordered, np.linspace(0, 1, len(ordered)), strict=True))
        return {label: to_hex(self.cmap(places[label])) for label in colours}


def _read_limit(name: str, value: Any) -> float | None:
    if value is None:
        return None
    # An array of no dimensions, as from `atlas.mle.max()`, is a number too.
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not math.isfinite(number):
        raise InvalidValueError(f"{name} must be a finite number, not {value!r:.60}.")
    return float(number)


def _read_periods(periods: Any) -> tuple[int, ...]:
    listed = set(periods) if isinstance(periods, set | frozenset) else np.ravel(periods).tolist()
    if not listed or not all(isinstance(x, numbers.Integral) and int(x) > 0 for x in listed):
        raise InvalidValueError(
            f"periods must be whole numbers from 1 up, such as [1, 2, 9], not {periods!r:.60}."
        )
    if len(set(listed)) > len(style.PERIODS):
        raise InvalidValueError(
            f"At most {len(style.PERIODS)} periods can have colours of their own, "
            f"not {len(set(listed))}."
        )
    return tuple(sorted(set(map(int, listed))))
