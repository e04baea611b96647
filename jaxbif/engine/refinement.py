"""Computing again only the undecided cells of an earlier atlas, and keeping all its others."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.dynamics.labels import Regime
from jaxbif.engine.executor import Arrays
from jaxbif.errors import InvalidValueError
from jaxbif.storage.tiling import Tile, shape_of

# By default `max_steps` grows by this factor. That adds three windows, since each doubles it.
BUDGET_FACTOR = 8
_BUDGET_SETTINGS = ("max_steps", "max_period")


@dataclasses.dataclass(frozen=True, eq=False)
class Refinement:
    """An earlier atlas, whose `pending` and `unresolved` cells are to get a larger budget."""

    earlier: xr.Dataset

    @classmethod
    def read(cls, atlas: xr.Dataset, changed: Sequence[str]) -> "Refinement":
        """Check that the atlas can be refined, with new values for the settings in `changed`."""
        attrs = atlas.attrs
        if "regime" not in atlas or not attrs["adaptive"]:
            raise InvalidValueError("only_unresolved needs the regimes of an adaptive scan.")
        if list(atlas["regime"].dims) != json.loads(attrs["axes"]):
            raise InvalidValueError("only_unresolved needs all the atlas's axes, in their order.")
        if "basin" in atlas or attrs.keys() & {"starts", "sweep"}:
            raise InvalidValueError(
                "only_unresolved cannot be used with basins, starts or a sweep, where one orbit's "
                "result bears on others. Scan it all again with a larger max_steps."
            )
        if others := [name for name in changed if name not in _BUDGET_SETTINGS]:
            raise InvalidValueError(
                f"With only_unresolved, {others[0]} cannot change: the other cells keep their "
                "values. Only max_steps and max_period can."
            )
        return cls(atlas)

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute that lists the budgets of the earlier scans, earliest first."""
        attrs = self.earlier.attrs
        budgets = json.loads(attrs.get("earlier_budgets", "[]"))
        return {
            "earlier_budgets": json.dumps([*budgets, {k: int(attrs[k]) for k in _BUDGET_SETTINGS}])
        }

    def recompute_undecided(
        self,
        tiles: Sequence[Tile],
        blank: Mapping[str, np.ndarray],
        compute: Callable[[np.ndarray], Arrays],
    ) -> Arrays:
        """Return each variable in the tiles' cells, tile after tile, with the undecided redone.

        Args:
            tiles: The tiles to read from the earlier atlas.
            blank: For each variable, an array with the shape and type of one cell's value. It fills
                the kept cells of a variable that the earlier atlas lacks, unless NaN can.
            compute: It is given the positions of the undecided cells, and returns their results.
        """

        def column(name: str, empty: np.ndarray) -> np.ndarray:
            parts = [self._earlier_values(name, tile, empty) for tile in tiles]
            return np.concatenate([each.reshape(-1, *empty.shape) for each in parts])

        flat = {name: column(name, each) for name, each in blank.items()}
        cells = np.flatnonzero(np.isin(flat["regime"], (Regime.PENDING, Regime.UNRESOLVED)))
        for name, values in compute(cells).items() if len(cells) else ():
            flat[name][cells] = values[(slice(None), *map(slice, blank[name].shape))]
        return flat

    def _earlier_values(self, name: str, tile: Tile, empty: np.ndarray) -> np.ndarray:
        """Return a variable of the earlier atlas in one tile, or NaN or `empty` if it is new."""
        shape = shape_of(tile) + empty.shape
        if name not in self.earlier:
            return np.full(shape, np.nan if empty.dtype.kind == "f" else empty, empty.dtype)
        values = self.earlier[name].variable[tile].values
        if values.shape != shape:
            raise InvalidValueError(
                f"The atlas's {name} has another shape than a scan of its axes now gives, as when "
                "a part of it has been selected. Scan it all again instead."
            )
        return values
