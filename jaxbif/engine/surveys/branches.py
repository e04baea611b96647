"""Join surveyed fixed points into branches, so that each keeps one slot across a grid.

A slot is a position along the dimension `equilibrium` of a stability atlas.
"""

import dataclasses
import math

import numpy as np

from jaxbif.engine.executor import Executor
from jaxbif.engine.grid import Grid
from jaxbif.engine.surveys.joining import Branches, nearest_members
from jaxbif.engine.surveys.roots import (
    FixedPointSurvey,
    SurveyedRoots,
    most_nodes,
    predicted,
    scattered_starts,
    typical_sizes,
)
from jaxbif.engine.surveys.subgrid import Subgrid, in_rows
from jaxbif.models.definition import shortest_difference
from jaxbif.models.model import Model, definition_of
from jaxbif.models.structure.conserved import Conserved
from jaxbif.numerics.loops import rounded_up
from jaxbif.quantities.stability import SearchSettings, Surveyed

# The most branches that an atlas keeps.
MOST_SLOTS = 32
# The kernel's slots come in multiples of this, so that similar scans share a compiled program.
_SLOT_GROUP = 4
# Besides the predicted roots, each cell tries this many starts.
_STARTS_PER_CELL = 6
# If more values than this are scanned, the nodes are far apart and their predictions can fail. A
# cell then also starts from a typical point of each branch, in place of some of those starts.
_MOST_PREDICTED, _STARTS_BESIDE_TYPICAL = 2, 4
# Two of the starts are this many times the typical sizes.
_FAR = 1e4
# The penalty for a branch that is known only at distant nodes. It is above the kernel's penalty for
# another subspace, so that such a branch takes only roots that are left over.
_REMOTE = 4.0
# The cost of joining two roots is the relative error with which they predict each other. These are
# added if one is singular, and if they lie in different subspaces.
_SINGULAR_COST, _SUBSPACE_COST = 0.1, 0.05
# Roots in different subspaces are joined only at a cost below this.
_PLAUSIBLE_COST = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class BranchSlots:
    """The branches of fixed points across a grid.

    Attributes:
        names: The name of each slot.
        settings: What the kernel needs to fill the slots in each cell.
        remarks: What the user should know of the roots that were left out.
    """

    names: tuple[str, ...]
    settings: SearchSettings
    # What the user should know of the roots that were left out.
    remarks: tuple[str, ...]

    @classmethod
    @np.errstate(all="ignore")
    def find(cls, executor: Executor, grid: Grid, conserved: Conserved) -> "BranchSlots":
        """Survey the fixed points on a subgrid, and give each branch a slot."""
        model = executor.model
        # A start moves the fixed points only by choosing their level set.
        ignored = [name for at, name in enumerate(model.state_names) if not conserved.involves(at)]
        nodes = Subgrid.of(grid, most_nodes(model), ignored)
        survey = FixedPointSurvey(executor, nodes, conserved)
        roots = survey.roots
        scales = _scales(model, roots)
        members = _branches(model, nodes, roots, scales)
        remarks = []
        if survey.continuum:
            remarks.append(
                f"{model.name} has fixed points that are not isolated. They are left out"
            )
        if survey.overflowed or len(members) > MOST_SLOTS:
            remarks.append(
                f"{model.name} has many fixed points. At most {MOST_SLOTS} branches are kept"
            )
        members = members[:MOST_SLOTS]
        members.sort(key=lambda each: branch_order(roots.point[each]))

        slots = max(1, math.ceil(len(members) / _SLOT_GROUP)) * _SLOT_GROUP
        # An extra root at the start serves the slots that are only padding.
        blank = SurveyedRoots(
            node=np.zeros(1, int),
            point=np.array([model.start]),
            slopes=np.zeros((1, *roots.slopes.shape[1:])),
            inside=np.array([False]),
            isolated=np.array([False]),
            blur=np.zeros(1),
            sharp=np.array([False]),
        )
        roots = SurveyedRoots(*map(np.concatenate, zip(roots, blank, strict=True)))
        sources = np.full((nodes.size, slots), len(roots.node) - 1)
        remoteness = np.full(sources.shape, np.inf)
        # With no branch known, the first slot takes whatever a cell finds.
        remoteness[:, 0] = _REMOTE
        for slot, member in enumerate(members):
            sources[:, slot], remoteness[:, slot] = _nearest_roots(nodes, roots, member)
        starts = scattered_starts(model, scales, _STARTS_PER_CELL, decades=2)
        # Beside a pole the prediction is useless, and the root is the outermost one.
        starts[:2] = np.outer([_FAR, -_FAR], scales)
        names = branch_names([roots.point[each] for each in members])
        settings = SearchSettings(scales, starts, _tables(model, nodes, roots, sources, remoteness))
        if len(nodes.names) > _MOST_PREDICTED:
            typical = np.full((slots, len(scales)), np.nan)
            for slot, member in enumerate(members):
                typical[slot] = np.median(roots.point[member[roots.inside[member]]], axis=0)
            settings = settings._replace(starts=starts[:_STARTS_BESIDE_TYPICAL], typical=typical)
        return cls(names, settings, tuple(remarks))


def _tables(
    model: Model, nodes: Subgrid, roots: SurveyedRoots, sources: np.ndarray, remoteness: np.ndarray
) -> Surveyed:
    """Return the tables from which a cell predicts the root in each slot.

    `sources` holds the index in `roots` for each node and slot. The tables have one size whatever
    the grid's, so that one compiled program serves all grids.
    """
    known = roots.take(sources)
    # A remote root predicts nothing but its own place.
    slopes = np.where((remoteness < _REMOTE)[..., None, None], known.slopes, 0)
    tables = (known.point, slopes, nodes.values(roots.node)[sources], remoteness)
    rows = rounded_up(len(sources), most_nodes(model))
    return Surveyed(nodes.finder(model), *(np.resize(x, (rows, *x.shape[1:])) for x in tables))


def _scales(model: Model, roots: SurveyedRoots) -> np.ndarray:
    """Return the typical size of each state, lowered to that of the roots if they are smaller."""
    scales = typical_sizes(model)
    for index, values in enumerate(np.abs(roots.point[roots.inside]).T):
        # The start may be far larger than any fixed point, and would then merge them.
        if (values > 1e-9 * scales[index]).any():
            scales[index] = min(scales[index], np.median(values[values > 1e-9 * scales[index]]))
    return scales


def _branches(
    model: Model, nodes: Subgrid, roots: SurveyedRoots, scales: np.ndarray
) -> list[np.ndarray]:
    """Return the indices of the roots on each branch that enters the domain, the longest first.

    Roots at neighbouring nodes are joined, best match first.
    """
    # Roots that are all singular are a degenerate line of the grid, not a branch across it.
    is_evidence = roots.inside & (roots.isolated | (nodes.size == 1))
    branches = Branches(roots.node)

    def members() -> list[np.ndarray]:
        found = [each for each in branches.members() if is_evidence[each].any()]
        return sorted(found, key=lambda each: -roots.inside[each].sum())

    def join_all(pairs: np.ndarray) -> None:
        for first, second in zip(*pairs.T.tolist(), strict=True):
            branches.join(first, second)
        # Pieces in one subspace that never meet, such as the two sides of a pole, share a slot.
        kept: list[np.ndarray] = []
        for piece in members():
            alike = (
                each
                for each in kept
                if nonzero_states(roots.point[each]) == nonzero_states(roots.point[piece])
            )
            if not any(branches.join(each[0], piece[0]) for each in alike):
                kept.append(piece)

    pairs = _neighbour_pairs(model, nodes, roots, scales)
    if len(nodes.names) > len(nodes.axes):
        # A table's rows can be far apart. A false link outside the domain must not cut a branch.
        is_inside = roots.inside[pairs].all(axis=1)
        join_all(pairs[is_inside])
        pairs = pairs[~is_inside]
    join_all(pairs)
    return members()


def _neighbour_pairs(
    model: Model, nodes: Subgrid, roots: SurveyedRoots, scales: np.ndarray
) -> np.ndarray:
    """Return pairs of roots at neighbouring nodes, in order of how well each predicts the other.

    Where branches meet at a node, their one root cannot tell which goes on as which. So the roots
    on the two sides of such a node are paired too.
    """
    if not len(roots.node):
        return np.zeros((0, 2), int)
    at_node = in_rows(roots.node, np.arange(len(roots.node)), nodes.size)
    sharp = np.bincount(roots.node[roots.sharp], minlength=nodes.size)
    links = list(nodes.onward(roots.node))
    for axis, (has, middle) in enumerate(links.copy()):
        further, others = list(nodes.onward(middle))[axis]
        across = sharp[middle[further]] < np.maximum(sharp[roots.node[has[further]]], sharp[others])
        links.append((has[further[across]], others[across]))
    pairs = np.concatenate(
        [
            np.stack(np.broadcast_arrays(has[:, None], at_node[others]), axis=-1).reshape(-1, 2)
            for has, others in links
        ]
    )
    pairs = pairs[pairs[:, 1] >= 0]
    here, there = roots.take(pairs[:, 0]), roots.take(pairs[:, 1])
    shift = nodes.values(there.node) - nodes.values(here.node)
    moduli = definition_of(model).moduli_array
    misses = np.abs(shortest_difference(predicted(here, shift), there.point, moduli))
    misses += np.abs(shortest_difference(predicted(there, -shift), here.point, moduli))
    costs = (misses / (np.abs(here.point) + np.abs(there.point) + scales)).max(axis=1, initial=0)
    other_subspace = ((here.point == 0) != (there.point == 0)).any(axis=1)
    # Branches meet at a singular root, and a branch leaves a subspace only where its slope says so.
    costs += _SINGULAR_COST * ~(here.sharp & there.sharp) + _SUBSPACE_COST * other_subspace
    plausible = ~other_subspace | (costs < _PLAUSIBLE_COST)
    return pairs[plausible][np.argsort(costs[plausible], kind="stable")]  # type: ignore[no-any-return]


def nonzero_states(points: np.ndarray) -> tuple[bool, ...]:
    """Return which states are nonzero on a branch."""
    return tuple(((points != 0).mean(axis=0) > 0.1).tolist())


def branch_order(points: np.ndarray) -> tuple[int, list[bool], list[float]]:
    """Return the key that sorts branches: by which states are nonzero, and then by their values."""
    support = nonzero_states(points)
    return sum(support), [not each for each in support], np.median(points, axis=0).round(6).tolist()


def branch_names(branches: list[np.ndarray]) -> tuple[str, ...]:
    """Return a name for each branch: `origin`, `boundary` or `interior`, numbered if it repeats."""
    supports = [nonzero_states(points) for points in branches]
    kinds = [
        "interior" if all(support) else "boundary" if any(support) else "origin"
        for support in supports
    ]
    names = [
        kind if kinds.count(kind) == 1 else f"{kind}_{kinds[: index + 1].count(kind)}"
        for index, kind in enumerate(kinds)
    ]
    return tuple(names) or ("interior",)


def _nearest_roots(
    nodes: Subgrid, roots: SurveyedRoots, member: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each node, a branch's root at the nearest node that has one, and its penalty."""
    # A nearly multiple root is inexact and has no true slope, so a neighbour predicts better.
    present, sharp = roots.node[member], roots.sharp[member]
    beside = np.concatenate([others for _, others in nodes.neighbours(present[sharp])])
    member = member[sharp | ~np.isin(present, beside)]
    source, distance = nearest_members(nodes, member, roots.node[member])
    # A cell beside a fold belongs to a branch that its own node may just miss.
    return source, np.where(distance < 2, 0.01 * distance, _REMOTE + distance)
