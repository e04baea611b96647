"""An atlas that exists already, of which a view reads only the cells under its pixels."""

import json
import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from jaxbif.backends.backend import Stop
from jaxbif.errors import InvalidValueError
from jaxbif.explorer.views import Shape, View, nearest
from jaxbif.models.definition import Interval
from jaxbif.plot.view import edges
from jaxbif.storage import provenance
from jaxbif.storage.files import open_quietly
from jaxbif.storage.location import Location

# This bounds the memory of a read, and the wait before it can be stopped.
_ROWS_AT_A_TIME = 64
# A stored cell that is wider than this many pixels looks like a block.
_WIDEST_CELL = 2


class Stored:
    """An existing atlas. Only with a `path` can it see tiles that are written later."""

    def __init__(self, atlas: xr.Dataset, path: str | None = None) -> None:
        provenance.check_format(atlas.attrs, "The dataset")
        names = json.loads(atlas.attrs["axes"])
        if provenance.tables_in(atlas.attrs) or provenance.scans_the_seed(atlas.attrs):
            raise InvalidValueError(
                "The explorer shows planes of parameters and starts, but an axis of this atlas is "
                "a table or the seed. Draw it with `jb.plot.atlas` (`jaxbif plot`)."
            )
        # `atlas.sel(r=2)` leaves r as a scalar.
        self._atlas = atlas.expand_dims([k for k in names if k not in atlas.dims])
        self.path = path
        found = {k: np.unique(self._atlas[k].values, return_index=True) for k in names}
        self.axes: dict[str, np.ndarray] = {k: values for k, (values, _) in found.items()}
        self._positions = {k: positions for k, (_, positions) in found.items()}
        self.fixed: dict[str, float] = {
            **{k: x for k, x in json.loads(atlas.attrs["parameters"]).items() if not np.ndim(x)},
            **json.loads(atlas.attrs["start"]),
        }

    @classmethod
    def open(cls, path: str) -> "Stored":
        return cls(open_quietly(Location(path)), path)

    @property
    def atlas(self) -> xr.Dataset:
        return self._atlas

    @property
    def pending(self) -> int:
        return int(self._atlas.attrs.get("unfinished_cells", 0))

    @property
    def ranges(self) -> dict[str, Interval]:
        return {k: (float(v[0]), float(v[-1])) for k, v in self.axes.items() if len(v) > 1}

    def refresh(self) -> None:
        """Take in the tiles that have been written since."""
        if self.path is None or not self.pending:
            return
        atlas = open_quietly(Location(self.path))
        if not provenance.differences(self._atlas.attrs, atlas.attrs):
            self._atlas = atlas

    def holds(self, view: View, variable: str) -> bool:
        """Whether the view lies in a plane of the atlas, and shows some of it."""
        if variable not in self._atlas or not set(view.axes) <= set(self.ranges):
            return False
        in_plane = all(
            value in self.axes[name] if name in self.axes else value == self.fixed.get(name)
            for name, value in view.fixed.items()
        )
        pairs = zip(view.window.values(), self.extent(view), strict=True)
        return in_plane and all(low < last and first < high for (low, high), (first, last) in pairs)

    def extent(self, view: View) -> list[Interval]:
        """Return the outer edges of the cells along the view's axes."""
        return [(float(each[0]), float(each[-1])) for each in map(self._edges, view.axes)]

    def covers(self, view: View) -> bool:
        pairs = zip(view.window.values(), self.extent(view), strict=True)
        return all(first <= low and high <= last for (low, high), (first, last) in pairs)

    def cells_in(self, view: View) -> Shape:
        across, up = (
            int(np.ptp(nearest(self.axes[name], np.array(limits)))) + 1
            for name, limits in view.window.items()
        )
        return across, up

    def resolves(self, view: View) -> bool:
        """Whether its cells are fine enough. Those of a small atlas are, until one zooms in."""
        rows = zip(view.axes, self.cells_in(view), view.pixels, strict=True)
        return all(
            count >= min(len(self.axes[name]), pixels / _WIDEST_CELL)
            for name, count, pixels in rows
        )

    def read(
        self,
        view: View,
        shape: Shape,
        variables: Sequence[str],
        stop: Stop,
        progress: Callable[[float], None] = lambda _: None,
    ) -> xr.Dataset:
        """Read the cells under a grid of this shape, as an atlas over the view's axes."""
        held = {k: float(view.values[k]) for k in self.axes if k not in view.window}
        plane = self._atlas[list(variables)].isel(
            {k: self._positions[k][nearest(self.axes[k], v)] for k, v in held.items()}, drop=True
        )
        # Files are read best in the order in which they were written.
        chosen = {k: np.sort(self._under(k, points)) for k, points in view.grid(shape).items()}
        first = next(name for name in self.axes if name in view.window)
        count = math.ceil(len(chosen[first]) / _ROWS_AT_A_TIME)
        bands = []
        for rows in np.array_split(chosen[first], count):
            stop.check()
            bands.append(plane.isel({**chosen, first: rows}).load())
            progress(len(bands) / count)
        part = xr.concat(bands, first).sortby(list(view.axes)).transpose(*view.axes, ...)
        return self._with_attributes(part, view, held)

    def _edges(self, name: str) -> np.ndarray:
        return edges(self.axes[name])

    def _under(self, name: str, points: np.ndarray) -> np.ndarray:
        places = np.unique(nearest(self.axes[name], points))
        if len(places) == 1:
            # A picture needs two cells along each axis.
            places = np.array([0, 1]) + min(places[0], len(self.axes[name]) - 2)
        return self._positions[name][places]  # type: ignore[no-any-return]

    def _with_attributes(self, part: xr.Dataset, view: View, held: dict[str, float]) -> xr.Dataset:
        """Give `part` the attributes that a scan of just its cells would have."""
        attrs = {k: v for k, v in part.attrs.items() if k not in ("tile_shape", "unfinished_cells")}
        attrs["axes"] = json.dumps(view.axes, ensure_ascii=False)
        attrs["axes_hash"] = provenance.hash_of(part[name].values for name in view.axes)
        states = self._atlas["state"].values.tolist() if "state" in self._atlas.coords else []
        for name, value in held.items():
            group = "start" if name in states else "parameters"
            attrs[group] = json.dumps(json.loads(attrs[group]) | {name: value}, ensure_ascii=False)
        part.attrs = attrs
        return part
