"""Joining what a survey has found at its nodes into branches across the grid."""

import collections

import numpy as np

from jaxbif.engine.surveys.subgrid import Subgrid, squared_distances


class Branches:
    """Fixed points or attractors in groups, of which none has two at one node.

    That rule cuts a branch that folds back over itself. At first each is a branch of its own.

    Args:
        nodes: The node of each fixed point or attractor. They are named by their places in it.
    """

    def __init__(self, nodes: np.ndarray) -> None:
        self._parents = list(range(len(nodes)))
        # A bit for each node of the branch.
        self._covered = [1 << int(node) for node in nodes]

    def _representative(self, index: int) -> int:
        parents = self._parents
        while parents[index] != index:
            parents[index] = index = parents[parents[index]]
        return index

    def can_join(self, first: int, second: int) -> bool:
        """Return whether the branches of these two have no node in common."""
        first, second = self._representative(first), self._representative(second)
        return not self._covered[first] & self._covered[second]

    def join(self, first: int, second: int) -> bool:
        """Make one branch of theirs if that can be done, and return whether it was."""
        first, second = self._representative(first), self._representative(second)
        if not self.can_join(first, second):
            return False
        self._parents[second] = first
        self._covered[first] |= self._covered[second]
        return True

    def members(self) -> list[np.ndarray]:
        """Return the members of each branch."""
        by_representative = collections.defaultdict(list)
        for index in range(len(self._parents)):
            by_representative[self._representative(index)].append(index)
        return [np.array(each) for each in by_representative.values()]


def nearest_members(
    nodes: Subgrid, member: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each node, the nearest of a branch's members, and how many nodes away that is.

    `present` holds the node of each member.
    """
    source, distance = np.empty(nodes.size, int), np.zeros(nodes.size)
    source[present] = member
    missing = np.setdiff1d(np.arange(nodes.size), present)
    squares = squared_distances(nodes.positions(missing), nodes.positions(present))
    source[missing], distance[missing] = member[squares.argmin(axis=1)], squares.min(axis=1) ** 0.5
    return source, distance
