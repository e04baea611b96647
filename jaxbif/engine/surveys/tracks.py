"""Join surveyed attractors into branches, so that each keeps one slot across a grid.

A slot is a position along the dimension `attractor` of a scan with `starts` and `track=True`. This
is a global continuation in the sense of Datseris, Rossi and Wagemakers (2023).
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from jaxbif.engine.surveys.attractors import NEAR, AttractorSurvey, rows_of
from jaxbif.engine.surveys.joining import Branches, nearest_members
from jaxbif.engine.surveys.roots import most_nodes
from jaxbif.engine.surveys.subgrid import squared_distances
from jaxbif.models.model import Model
from jaxbif.numerics.loops import rounded_up
from jaxbif.quantities.tracking import Expected, TrackSettings

# The survey runs on one core, so it follows at most this many orbits: some tens of seconds' work.
_MOST_ORBITS = 2**18
# Bridges are sought among this many of the largest pieces, and from each to this many others.
_MOST_PIECES, _BRIDGES_PER_PIECE = 128, 3
# Distances are compared to this many decimals, so that rounding does not choose between twins.
_DECIMALS = 5
# Nodes are close if they are within this many steps of each other.
_NEIGHBOURHOOD = 2
# Before a fold, an attractor moves up to 1/(√2 − 1) times as far as between the last two nodes.
_REACH = 3
# The weight of a branch that ends near by. Merged twins then take the slot that goes on.
_ENDING = 2.0

Starts = tuple[tuple[float, ...], ...]


def surveyed_starts(starts: Starts, nodes: int) -> Starts:
    """Return the starts that a survey of so many nodes follows: all, or a sample of many."""
    chosen = np.random.RandomState(0).permutation(len(starts))[: _MOST_ORBITS // nodes]
    return tuple(starts[index] for index in np.sort(chosen))


@dataclasses.dataclass(frozen=True, eq=False)
class Tracks:
    """The branches of attractors across a grid.

    Attributes:
        count: How many slots the atlas has: one for each branch, and at least one.
        settings: What the kernel needs to fill the slots in each cell.
    """

    count: int
    settings: TrackSettings

    @classmethod
    def of(cls, survey: AttractorSurvey, model: Model, slots: int) -> "Tracks":
        """Give the branches that the most starts reach a slot each, in that order.

        Attractors at neighbouring nodes are joined first, best match first. Where two could go on
        as one, that waits its turn among the bridges between the pieces, so that twins which merge
        and part again keep their slots.
        """
        links = _neighbour_pairs(survey)
        tried = set(map(tuple, links.tolist()))
        links = links[survey.is_gradual(links, are_close=np.ones(len(links), bool))]
        is_contested, branches = _is_contested(survey, links), Branches(survey.node)
        _join(survey, branches, links[~is_contested])
        waiting = links[is_contested]
        while True:
            bridges = _bridges(survey, branches, tried)
            tried.update(map(tuple, bridges.tolist()))
            first, second = map(survey.nodes.positions, survey.node[bridges.T])
            are_close = np.linalg.norm(first - second, axis=1) <= _NEIGHBOURHOOD
            bridges = bridges[survey.is_gradual(bridges, are_close)]
            if not _join(survey, branches, np.concatenate([waiting, bridges])):
                break
            waiting = waiting[:0]
        members = _by_size(survey, branches)[:slots]
        # The tables have few sizes, so that one compiled program serves most grids.
        outlines, expected = jax.tree.map(
            lambda x: np.resize(x, (rounded_up(len(x) or 1, most_nodes(model)), *x.shape[1:])),
            (survey.found.outline, _expected(survey, members, links, slots)),
        )
        finder = survey.nodes.finder(model)
        settings = TrackSettings(survey.scales, survey.spreads, finder, outlines, expected)
        return cls(max(1, len(members)), settings)


def _distances(survey: AttractorSurvey, pairs: np.ndarray) -> np.ndarray:
    return np.round(survey.separation(*survey.ends_of(pairs)).distance, _DECIMALS)


def _join(survey: AttractorSurvey, branches: Branches, pairs: np.ndarray) -> int:
    """Join the pairs that can be joined, best match first, and return how many they were.

    A pair comes last if another attractor at one of its nodes would do about as well. That may be a
    second count of the same one, and a branch must not end at one copy and begin anew at the other.
    """
    distances = _distances(survey, pairs)
    is_ambiguous = survey.isolation[pairs].min(axis=1) < 2 * distances
    order = np.lexsort((*pairs.T, distances, is_ambiguous))
    return sum(branches.join(first, second) for first, second in pairs[order].tolist())


def _by_size(survey: AttractorSurvey, branches: Branches) -> list[np.ndarray]:
    return sorted(branches.members(), key=lambda each: -survey.reached[each].sum())


def _neighbour_pairs(survey: AttractorSurvey) -> np.ndarray:
    """Return each attractor with the one that is nearest to it at each neighbouring node."""
    has, others = map(np.concatenate, zip(*survey.nodes.neighbours(survey.node), strict=True))
    candidates = survey.at_node[others]
    distances = survey.distances(rows_of(survey.found, has), candidates).round(_DECIMALS)
    pairs = np.c_[has, candidates[np.arange(len(has)), distances.argmin(axis=1)]]
    return np.unique(np.sort(pairs[pairs[:, 1] >= 0], axis=1), axis=0)


def _is_contested(survey: AttractorSurvey, links: np.ndarray) -> np.ndarray:
    """Return which links have an end that is also linked to another attractor of the same node."""
    claims = links * survey.nodes.size + survey.node[links[:, ::-1]]
    _, which, counts = np.unique(claims.ravel(), return_inverse=True, return_counts=True)
    return (counts[which] > 1).reshape(-1, 2).any(axis=1)  # type: ignore[return-value]


def _bridges(
    survey: AttractorSurvey, branches: Branches, tried: set[tuple[int, int]]
) -> np.ndarray:
    """Return new pairs by which pieces of one branch may be joined, each at its closest nodes.

    A branch falls into pieces where a node is undecided, and where every start misses its basin.
    """
    pieces = _by_size(survey, branches)[:_MOST_PIECES]
    positions = [survey.nodes.positions(survey.node[each]) for each in pieces]
    pairs = np.full((len(pieces), len(pieces), 2), -1)
    for i, j in itertools.combinations(range(len(pieces)), 2):
        if branches.can_join(pieces[i][0], pieces[j][0]):
            squares = squared_distances(positions[i], positions[j])
            row, column = divmod(int(squares.argmin()), len(pieces[j]))
            first, second = sorted((pieces[i][row], pieces[j][column]))
            pairs[i, j] = -1 if (first, second) in tried else (first, second)
    is_new, distances = pairs[..., 0] >= 0, np.full(pairs.shape[:2], np.inf)
    distances[is_new] = _distances(survey, pairs[is_new])
    ranks = np.minimum(distances, distances.T).argsort(kind="stable").argsort()
    return pairs[is_new & (np.minimum(ranks, ranks.T) < _BRIDGES_PER_PIECE)]  # type: ignore[no-any-return]


def _expected(
    survey: AttractorSurvey, members: Sequence[np.ndarray], links: np.ndarray, slots: int
) -> Expected:
    """Return what each slot holds near each node."""
    nodes, slot_of = survey.nodes, np.full(len(survey.node), -1)
    for slot, member in enumerate(members):
        slot_of[member] = slot
    links, motion = links[slot_of[links[:, 0]] == slot_of[links[:, 1]]], np.zeros(len(slot_of))
    np.maximum.at(motion, links, survey.separation(*survey.ends_of(links)).gap[:, None])
    # An attractor that has got no slot must not take that of one which is absent from its node.
    is_crowded = np.isin(np.arange(nodes.size), survey.node[slot_of < 0])
    shape = (nodes.size, slots)
    row, reach, weight = np.zeros(shape, np.int32), np.full(shape, -1.0), np.ones(shape)
    for slot, member in enumerate(members):
        row[:, slot], distance = nearest_members(nodes, member, survey.node[member])
        is_near = (distance == 0) | (distance < _NEIGHBOURHOOD) & ~is_crowded
        reach[is_near, slot] = _REACH * (NEAR + motion[row[is_near, slot]])
        absent = np.flatnonzero(distance)
        beside = (others for _, others in nodes.neighbours(absent))
        weight[np.concatenate([absent, *beside]), slot] = _ENDING
    return Expected(row, reach, weight)
