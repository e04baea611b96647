"""How a grid is cut into tiles, which are the units of work and a store's chunks."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# For each axis, a slice or else a list of positions.
Tile = tuple[Any, ...]
# For each axis, the position of each cell along it.
Positions = tuple[np.ndarray, ...]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """A grid of `shape` cut into numbered boxes of `tile`. Those at the far edges are smaller."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def of(cls, shape: Sequence[int], cells: int, whole: int | None = None) -> "Tiling":
        """Near-square tiles of at most `cells` cells, though the axis `whole` is never cut."""
        tile = list(shape)
        cuttable = [axis for axis in range(len(shape)) if axis != whole]
        while math.prod(tile) > cells and any(tile[axis] > 1 for axis in cuttable):
            longest = max(cuttable, key=tile.__getitem__)
            tile[longest] = -(-tile[longest] // 2)
        return cls(tuple(shape), tuple(tile))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def place(self, index: int) -> tuple[int, ...]:
        return tuple(int(each) for each in np.unravel_index(index, self.counts))

    def __getitem__(self, index: int) -> Tile:
        triples = zip(self.place(index), self.tile, self.shape, strict=True)
        return tuple(slice(at * side, min((at + 1) * side, size)) for at, side, size in triples)

    def cells(self, indices: Sequence[int] | np.ndarray) -> int:
        """How many cells these tiles hold."""
        places = np.unravel_index(np.asarray(indices, np.int64), self.counts)
        triples = zip(places, self.tile, self.shape, strict=True)
        sides = [np.minimum(side, size - at * side) for at, side, size in triples]
        return int(np.prod(sides, axis=0).sum())


class Stripes(Tiling):
    """Tiles that take turns along the first axis, so that each has a fair sample of the work."""

    @classmethod
    def shared(cls, shape: Sequence[int], cells: int, workers: int) -> "Stripes | None":
        """As few as give each worker as many, or None if that cannot be done in `cells` cells."""
        rows = cells // math.prod(shape[1:])
        if not rows or shape[0] < 8 * workers:
            return None
        count = workers * math.ceil(shape[0] / (rows * workers))
        return cls(tuple(shape), (math.ceil(shape[0] / count), *shape[1:]))

    def __getitem__(self, index: int) -> Tile:
        return slice(index, self.shape[0], len(self)), *(slice(0, size) for size in self.shape[1:])

    def cells(self, indices: Sequence[int] | np.ndarray) -> int:
        return sum(math.prod(shape_of(self[index])) for index in indices)


@dataclasses.dataclass(frozen=True, eq=False)
class Reordered(Tiling):
    """Tiles that take the positions along the last axis in another `order`."""

    order: np.ndarray

    def __getitem__(self, index: int) -> Tile:
        *others, last = super().__getitem__(index)
        return *others, self.order[last]


def shape_of(tile: Tile) -> tuple[int, ...]:
    return tuple(
        len(range(x.start, x.stop, x.step or 1) if isinstance(x, slice) else x) for x in tile
    )


def positions_in(tiles: Sequence[Tile]) -> Positions:
    """The cells of these tiles, one tile after another, each in C order."""
    parts = [
        np.meshgrid(
            *(np.arange(side.start, side.stop, side.step) for side in tile),
            indexing="ij",
            copy=False,
        )
        for tile in tiles
    ]
    return tuple(np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
