"""How a cell finds the node of a survey that is near it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.dynamics.kernel import Cell
from jaxbif.numerics.kd_tree import KdTree, Table, row_of
from jaxbif.numerics.selection import joined


class NodeFinder(NamedTuple):
    """The nodes of a subgrid, as a kernel sees them.

    Attributes:
        places: For each axis, where its columns are among a cell's parameters and starts.
        trees: For each axis, a tree that gives its term of a node's flat index.
    """

    places: tuple[Table, ...]
    trees: tuple[KdTree, ...]

    def locate(self, cell: Cell) -> tuple[Array, list[Array]]:
        """Return the flat index of the cell's node, and the cell's own value of each column."""
        own, node, values = joined(jax.tree.leaves(cell)), jnp.int32(0), []
        for places, tree in zip(self.places, self.trees, strict=True):
            here = [row_of(own, place) for place in places]
            node += tree.find(here)
            values += here
        return node, values
