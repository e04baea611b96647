"""The values of an axis in the cells of some tiles, described without listing every cell."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

# A `Pattern` as a GPU reads it: where its cells and its values begin, and how the values repeat.
TILE_FIELDS = ("first_cell", "first_value", "length", "repeats")


class Pattern(NamedTuple):
    """An axis in one tile: `cells` cells cycle through the `values`, each `repeats` times."""

    values: np.ndarray
    repeats: int
    cells: int


@dataclasses.dataclass(frozen=True, eq=False)
class TiledAxis:
    """An axis's value in each of `cells`, which are counted through all the tiles in turn.

    It stands for an array. A GPU makes that from `tabulated`, and `np.asarray` makes it on the
    host.
    """

    tiles: Sequence[Pattern]
    cells: range

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, cells: slice) -> "TiledAxis":
        return TiledAxis(self.tiles, self.cells[cells])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        parts = []
        for start, (values, repeats, cells) in self._overlapping():
            first, end = max(-start, 0), min(cells, len(self) - start)
            if len(values) == cells:
                # Nothing repeats, as in the only axis of a scan.
                parts.append(np.ascontiguousarray(values[first:end], dtype))
                continue
            turn, skipped = divmod(first, repeats)
            turns = -(-end // repeats) - turn
            cycle = np.asarray(values, dtype)
            taken = np.tile(cycle, turns // len(cycle) + 2)[turn % len(cycle) :][:turns]
            repeated = np.broadcast_to(taken[:, None], (turns, repeats)).ravel()
            parts.append(repeated[skipped:][: end - first])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def tabulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the tiles' values end to end, and for each tile a row with its `TILE_FIELDS`."""
        starts, tiles = zip(*self._overlapping(), strict=True)
        lengths = np.array([len(each.values) for each in tiles])
        fields = (starts, np.cumsum(lengths) - lengths, lengths, [each.repeats for each in tiles])
        return np.concatenate([each.values for each in tiles]), np.array(fields, np.int32).T

    def _overlapping(self) -> Iterator[tuple[int, Pattern]]:
        """Yield each tile that has any of `cells`, with where it begins relative to the first."""
        start = -self.cells.start
        for tile in self.tiles:
            if -tile.cells < start < len(self):
                yield start, tile
            start += tile.cells
