"""Join surveyed fixed points into branches, so that each keeps one slot across a grid."""

import collections
import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.grid import Grid
from jaxbif.engine.survey import (
    Nodes,
    Roots,
    Survey,
    gaps,
    predicted,
    scattered_starts,
    typical_sizes,
)
from jaxbif.errors import JaxbifWarning
from jaxbif.kernels.search import SearchSettings
from jaxbif.models.model import Model

MOST_SLOTS = 32
# The kernel's slots come in multiples of this, so that similar scans share a compiled program.
_SLOT_GROUP = 4
_STARTS_PER_CELL = 6
_FAR = 1e4
# Above the kernel's penalty for another face: a distant branch takes only roots that are left over.
_REMOTE = 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class Branches:
    """For each node and slot: the branch's nearest known root, and how remote that is."""

    names: tuple[str, ...]
    nodes: Nodes
    roots: Roots
    sources: np.ndarray
    remoteness: np.ndarray
    settings: SearchSettings

    @classmethod
    @np.errstate(all="ignore")
    def find(cls, executor: Executor, grid: Grid) -> "Branches":
        model = executor.model
        survey = Survey(executor, Nodes.of(grid, model))
        roots, nodes = survey.roots, survey.nodes
        scales = _scales(model, roots)
        members = _branches(model, nodes, roots, scales)
        if survey.continuum:
            _warn(f"{model.name} has fixed points that are not isolated. They are left out")
        if survey.overflowed or len(members) > MOST_SLOTS:
            _warn(f"{model.name} has many fixed points. At most {MOST_SLOTS} branches are kept")
        members = members[:MOST_SLOTS]
        members.sort(key=lambda each: _order(roots.point[each]))

        slots = max(1, math.ceil(len(members) / _SLOT_GROUP)) * _SLOT_GROUP
        # An extra root at the start serves the slots that are only padding.
        blank: tuple[Any, ...] = (
            np.zeros(1, int),
            [model.start],
            np.zeros((1, *roots.slopes.shape[1:])),
            [False],
            [False],
        )
        roots = Roots(*map(np.concatenate, zip(roots, blank, strict=True)))
        sources = np.full((math.prod(nodes.shape), slots), len(roots.node) - 1)
        remoteness = np.full(sources.shape, np.inf)
        # With no branch known, the first slot takes whatever a cell finds.
        remoteness[:, 0] = _REMOTE
        for slot, member in enumerate(members):
            sources[:, slot], remoteness[:, slot] = _nearest(nodes, roots, member)
        starts = scattered_starts(model, scales, _STARTS_PER_CELL, decades=2)
        # Beside a pole the prediction is useless, and the root is the outermost one.
        starts[:2] = np.outer([_FAR, -_FAR], scales)
        names = _names([roots.point[each] for each in members])
        return cls(names, nodes, roots, sources, remoteness, SearchSettings(scales, starts))

    @np.errstate(all="ignore")
    def inputs(self, values: Arrays) -> Arrays:
        """What `SearchedStability` is given for the cells at these values."""
        node = self.nodes.nearest(values)
        source, remoteness = self.roots.where(self.sources[node]), self.remoteness[node]
        here = np.stack([values[name] for name in self.nodes.axes], axis=-1)
        shift = here[:, None] - self.nodes.values(self.roots.node)[self.sources[node]]
        shift[remoteness >= _REMOTE] = 0
        return {"predictions": predicted(source, shift), "remoteness": remoteness}


def _warn(text: str) -> None:
    warnings.warn(
        f"{text}. Declare `equilibria` to choose them yourself.", JaxbifWarning, stacklevel=8
    )


def _scales(model: Model, roots: Roots) -> np.ndarray:
    scales = typical_sizes(model)
    for index, values in enumerate(np.abs(roots.point[roots.inside]).T):
        # The start may be far larger than any fixed point, and would then merge them.
        if (values > 1e-9 * scales[index]).any():
            scales[index] = min(scales[index], np.median(values[values > 1e-9 * scales[index]]))
    return scales


def _branches(model: Model, nodes: Nodes, roots: Roots, scales: np.ndarray) -> list[np.ndarray]:
    """The roots of each branch that enters the domain, the most widespread branch first.

    Roots at neighbouring nodes are joined, best match first, unless that would give a branch two
    roots at one node. That rule cuts a branch that folds back over itself.
    """
    # Roots that are all singular are a degenerate line of the grid, not a branch across it.
    telling = roots.inside & (roots.isolated | (math.prod(nodes.shape) == 1))
    group = list(range(len(roots.node)))
    covered = [1 << int(node) for node in roots.node]

    def leader(index: int) -> int:
        while group[index] != index:
            group[index] = index = group[group[index]]
        return index

    def join(first: int, second: int) -> bool:
        first, second = leader(first), leader(second)
        if covered[first] & covered[second]:
            return False
        group[second] = first
        covered[first] |= covered[second]
        return True

    def members() -> list[np.ndarray]:
        by_leader = collections.defaultdict(list)
        for index in range(len(group)):
            by_leader[leader(index)].append(index)
        found = [np.array(each) for each in by_leader.values() if telling[each].any()]
        return sorted(found, key=lambda each: -roots.inside[each].sum())

    for first, second in _matches(model, nodes, roots, scales):
        join(first, second)
    # Pieces on one face that never meet, such as the two sides of a pole, share a slot.
    kept: list[np.ndarray] = []
    for piece in members():
        same_face = (each for each in kept if _face(roots.point[each]) == _face(roots.point[piece]))
        if not any(join(each[0], piece[0]) for each in same_face):
            kept.append(piece)
    return members()


def _matches(model: Model, nodes: Nodes, roots: Roots, scales: np.ndarray) -> list[list[int]]:
    """Pairs of roots at neighbouring nodes, in order of how well each predicts the other."""
    if not len(roots.node):
        return []
    order = np.argsort(roots.node, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(roots.node[order], roots.node[order])
    at_node = np.full((math.prod(nodes.shape), ranks.max() + 1), -1)
    at_node[roots.node[order], ranks] = order
    pairs = np.concatenate(
        [
            np.stack(np.broadcast_arrays(has[:, None], at_node[others]), axis=-1).reshape(-1, 2)
            for has, others in nodes.neighbours(roots.node, (1,))
        ]
    )
    pairs = pairs[pairs[:, 1] >= 0]
    here, there = roots.where(pairs[:, 0]), roots.where(pairs[:, 1])
    shift = nodes.values(there.node) - nodes.values(here.node)
    misses = np.abs(gaps(model, predicted(here, shift), there.point))
    misses += np.abs(gaps(model, predicted(there, -shift), here.point))
    costs = (misses / (np.abs(here.point) + np.abs(there.point) + scales)).max(axis=1, initial=0)
    other_face = ((here.point == 0) != (there.point == 0)).any(axis=1)
    # Branches meet at a singular root, and a branch leaves a face only where its slope says so.
    costs += 0.1 * ~(here.isolated & there.isolated) + 0.05 * other_face
    plausible = ~other_face | (costs < 0.2)
    return pairs[plausible][np.argsort(costs[plausible], kind="stable")].tolist()  # type: ignore[no-any-return]


def _face(points: np.ndarray) -> tuple[bool, ...]:
    """Which states are nonzero on a branch."""
    return tuple(((points != 0).mean(axis=0) > 0.1).tolist())


def _order(points: np.ndarray) -> tuple:
    face = _face(points)
    return sum(face), [not each for each in face], np.median(points, axis=0).round(6).tolist()


def _names(branches: list[np.ndarray]) -> tuple[str, ...]:
    faces = [_face(points) for points in branches]
    kinds = ["interior" if all(face) else "boundary" if any(face) else "origin" for face in faces]
    names = [
        kind if kinds.count(kind) == 1 else f"{kind}_{kinds[: index + 1].count(kind)}"
        for index, kind in enumerate(kinds)
    ]
    return tuple(names) or ("interior",)


def _nearest(nodes: Nodes, roots: Roots, member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node, this branch's root at the nearest node that has one, and the penalty."""
    root_at = np.full(math.prod(nodes.shape), -1)
    root_at[roots.node[member]] = member
    missing = root_at.reshape(nodes.shape) < 0
    distance, places = ndimage.distance_transform_edt(missing, return_indices=True)
    source = root_at[np.ravel_multi_index(tuple(places), nodes.shape)].ravel()
    # A cell beside a fold belongs to a branch that its own node may just miss.
    return source, np.where(distance < 2, 0.01 * distance, _REMOTE + distance).ravel()
