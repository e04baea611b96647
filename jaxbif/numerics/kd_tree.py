"""A k-d tree that is built with NumPy, and searched in a kernel with no branch and no loop."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A table is made with NumPy on the host, and is a JAX array in a kernel.
Table = np.ndarray | Array


def row_of(table: Table, index: Array) -> Array:
    """Return `table[index]` for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


class KdTree(NamedTuple):
    """A division of space into boxes, by halving it again and again.

    The root has the number 1, and the two halves of the box n are 2n and 2n + 1.

    Attributes:
        columns: For each box that is halved, the coordinate that is compared.
        borders: The value above which a point is in the second half, or inf if that is empty.
        leaves: For each of the smallest boxes, what `find` gives.
    """

    columns: Table
    borders: Table
    leaves: Table

    @classmethod
    def of(cls, points: np.ndarray, splits: int, depth: int) -> tuple["KdTree", np.ndarray]:
        """Return a tree whose leaves hold about equally many points, and a central point of each.

        A box is halved along the coordinate whose ranks vary most in it, so units and logarithmic
        spacing make no difference. `find` gives a position among the central points.

        Args:
            points: One point in each row.
            splits: How often a box is halved, at most.
            depth: The levels of the tree, which set the size of its tables.
        """
        values, inverses = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        ranks, counts = np.array(inverses), np.array(list(map(len, values)))
        midpoints = np.full((len(values), counts.max()), np.inf)
        for row, each in zip(midpoints, values, strict=True):
            row[: len(each) - 1] = (each[1:] + each[:-1]) / 2
        columns, borders = np.zeros(2**depth, np.int32), np.full(2**depth, np.inf)
        box, every = np.ones(len(points), int), np.arange(len(points))
        for level in range(splits + 1):
            sizes = np.bincount(box).clip(1)
            means = np.array([np.bincount(box, each) for each in ranks]) / sizes
            squares = ((ranks - means[:, box]) / counts[:, None]) ** 2
            if level == splits:
                break
            column = np.array([np.bincount(box, each) for each in squares]).argmax(axis=0)[box]
            cut = means[column, box].astype(int)
            is_above = ranks[column, every] > cut
            columns[box], borders[box[is_above]] = column, midpoints[column, cut][is_above]
            box = 2 * box + is_above
        order = np.lexsort((squares.sum(axis=0), box))
        filled, first = np.unique(box[order], return_index=True)
        leaves = np.zeros(2**depth, np.int32)
        leaves[(filled << (depth - splits)) - 2**depth] = np.arange(len(filled))
        return cls(columns, borders, leaves), points[order[first]]

    def find(self, point: Sequence[Array]) -> Array:
        """Return the entry of `leaves` for the box that holds a point."""
        box = jnp.int32(1)
        for _ in range(len(self.leaves).bit_length() - 1):
            value = point[0]
            for index, other in enumerate(point[1:], start=1):
                value = jnp.where(row_of(self.columns, box) == index, other, value)
            box = jnp.where(row_of(self.borders, box) < value, 2 * box + 1, 2 * box)
        return row_of(self.leaves, box - len(self.leaves))
