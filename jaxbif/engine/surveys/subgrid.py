"""The nodes at which a scan is surveyed, and which of them are neighbours."""

import dataclasses
import math
from collections.abc import Collection, Iterator

import numpy as np

from jaxbif.engine.grid import Grid
from jaxbif.models.checks.cells import Columns
from jaxbif.models.model import Model
from jaxbif.numerics.kd_tree import KdTree
from jaxbif.quantities.nodes import NodeFinder

# A cell finds its node in this many bisections. So an axis has at most 512 nodes, or 2048 if it is
# a table of several columns.
_DEPTH, _TABLE_DEPTH = 9, 11
# The nodes of a long table are chosen among this many of its rows, which is 8 for each.
_SAMPLED_ROWS = 2**14
# A row of a table is linked to one more onward node than it has columns, but to at most this many.
_MOST_LINKS = 4

# Some nodes by their positions in a list, and a neighbour of each.
Links = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class _Axis:
    """The nodes along one axis, which are sorted if it has one column. No node is written as −1.

    Attributes:
        names: The axis's columns.
        values: A row for each node.
        tree: It finds the node for any values.
        positions: A row for each node, in units in which neighbours are about 1 apart.
        onward: For each node, the nearest of those after it. These links connect all the nodes.
        around: For each node, all that are linked with it.
    """

    names: tuple[str, ...]
    values: np.ndarray
    tree: KdTree
    positions: np.ndarray
    onward: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, columns: Columns, rows: np.ndarray, count: int) -> "_Axis":
        """Choose at most `count` nodes that are spread evenly among the distinct `rows`."""
        if len(columns) == 1:
            chosen = np.linspace(0, len(rows) - 1, min(count, 2**_DEPTH)).round().astype(int)
            (tree, values), links = KdTree.of(rows[chosen], _DEPTH, _DEPTH), 1
        else:
            splits = _TABLE_DEPTH if count == len(rows) else int(math.log2(count))
            tree, values = KdTree.of(rows, min(splits, _TABLE_DEPTH), _TABLE_DEPTH)
            links = min(len(columns) + 1, _MOST_LINKS)
        ranks = np.array([np.unique(each, return_inverse=True)[1] for each in values.T]).T
        positions = ranks * (ranks.max() / ranks.max(axis=0).clip(1))
        onward, spacing = _nearest_later(positions, links)
        return cls(tuple(columns), values, tree, positions / spacing, onward, _both_ways(onward))


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a matrix with a row for each of `points` and a column for each of `others`."""
    result = points @ (-2 * others.T)
    result += (points**2).sum(axis=1)[:, None]
    result += (others**2).sum(axis=1)
    return result.clip(0, out=result)  # type: ignore[no-any-return]


def _nearest_later(positions: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return the `count` nearest later points of each point, and the usual length of a link."""
    squares, every = squared_distances(positions, positions), np.arange(len(positions))
    squares[np.tri(len(positions), dtype=bool)] = np.inf
    links = np.empty((len(positions), count), int)
    for column in links.T:
        nearest = squares.argmin(axis=1)
        lengths = squares[every, nearest] ** 0.5
        column[:], squares[every, nearest] = np.where(lengths < np.inf, nearest, -1), np.inf
    return links, float(np.median(lengths)) if np.median(lengths) < np.inf else 1.0


def _both_ways(links: np.ndarray) -> np.ndarray:
    """Return, for each point, those that it is linked to or from, in order."""
    is_linked = np.zeros((len(links), len(links)), bool)
    is_linked[np.nonzero(links >= 0)[0], links[links >= 0]] = True
    points, others = np.nonzero(is_linked | is_linked.T)
    return in_rows(points, others, len(links))


def in_rows(rows: np.ndarray, entries: np.ndarray, count: int) -> np.ndarray:
    """Return a table of `count` rows with each entry in its row, filled up with −1."""
    order = np.argsort(rows, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    table = np.full((count, ranks.max(initial=0) + 1), -1)
    table[rows[order], ranks] = entries[order]
    return table


def _distinct_rows(columns: Columns) -> np.ndarray:
    first, *others = columns.values()
    if not others:
        return np.unique(first)[:, None]
    random = np.random.default_rng(0)
    chosen = random.choice(len(first), min(len(first), _SAMPLED_ROWS), replace=False)
    return np.unique(np.stack([each[chosen] for each in columns.values()], axis=1), axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Subgrid:
    """All combinations of a few places on each axis. A node is named by its flat index."""

    axes: tuple[_Axis, ...]

    @classmethod
    def of(cls, grid: Grid, budget: int, ignored: Collection[str] = ()) -> "Subgrid":
        """Return about `budget` nodes, spread over the grid. The `ignored` names do not matter."""
        tables = [
            {name: values for name, values in each.items() if name not in ignored}
            or {name: values[:1] for name, values in each.items()}
            for each in grid.columns
        ]
        rows, axes = list(map(_distinct_rows, tables)), {}
        left = sum(map(len, tables))
        for at in sorted(range(len(tables)), key=lambda at: len(rows[at])):
            count = min(len(rows[at]), max(2, round(budget ** (len(tables[at]) / left))))
            axes[at] = _Axis.of(tables[at], rows[at], count)
            budget, left = budget // len(axes[at].values), left - len(tables[at])
        return cls(tuple(axes[at] for at in range(len(tables))))

    @property
    def names(self) -> list[str]:
        """The columns of all the axes."""
        return [name for axis in self.axes for name in axis.names]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, nodes: np.ndarray) -> np.ndarray:
        """Return the value of each of `names` at these nodes, of shape (nodes, names)."""
        return np.concatenate([axis.values[at] for axis, at, _ in self._along_axes(nodes)], axis=-1)

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        """Return a row for each node, in units in which neighbours are about 1 apart."""
        return np.hstack([axis.positions[at] for axis, at, _ in self._along_axes(nodes)])

    def neighbours(self, nodes: np.ndarray) -> Iterator[Links]:
        """Yield, for each axis, the links from `nodes` to all their neighbours."""
        for axis, at, stride in self._along_axes(nodes):
            yield _links(nodes, at, axis.around[at], stride)

    def onward(self, nodes: np.ndarray) -> Iterator[Links]:
        """Yield, for each axis, the links from `nodes` to later ones. So each pair comes once."""
        for axis, at, stride in self._along_axes(nodes):
            yield _links(nodes, at, axis.onward[at], stride)

    def finder(self, model: Model) -> NodeFinder:
        """Return the tables by which a cell finds its node. Their sizes suit any such grid."""
        leaves = [*model.params, *model.state_names]
        places = (np.array(list(map(leaves.index, axis.names)), np.int32) for axis in self.axes)
        trees = (
            axis.tree._replace(leaves=axis.tree.leaves * math.prod(self.shape[at + 1 :]))
            for at, axis in enumerate(self.axes)
        )
        return NodeFinder(tuple(places), tuple(trees))

    def _along_axes(self, nodes: np.ndarray) -> Iterator[tuple[_Axis, np.ndarray, int]]:
        """Yield each axis, the nodes' places on it, and how far a step on it moves a flat index."""
        for index, places in enumerate(np.unravel_index(nodes, self.shape)):
            yield self.axes[index], places, math.prod(self.shape[index + 1 :])


def _links(nodes: np.ndarray, places: np.ndarray, linked: np.ndarray, stride: int) -> Links:
    has, which = np.nonzero(linked >= 0)
    return has, nodes[has] + (linked[has, which] - places[has]) * stride
