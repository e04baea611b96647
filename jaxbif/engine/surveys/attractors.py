"""Find the attractors at the nodes of a subgrid, and test whether one turns into another."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbif.dynamics.kernel import Stage
from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.surveys.roots import typical_sizes
from jaxbif.engine.surveys.subgrid import Subgrid, in_rows
from jaxbif.models.model import definition_of
from jaxbif.quantities.basins import SAME_POWER
from jaxbif.quantities.tracking import Outline, Outlines, Separation, Separations

Tree = TypeVar("Tree")

# A gap below this share of the spread of all attractors is no jump.
NEAR = 0.02
# Beside a bifurcation an attractor moves like a square root, so its gap falls below `NEAR` only in
# an interval of `NEAR` squared. This many bisections reach that with some to spare.
_BISECTIONS = 14
# An interval is cut here, since its very middle is often a round number and a bifurcation.
_CUT = 0.4703
# A path that needs more intervals than this at once is erratic, not a motion.
_MOST_INTERVALS = 256
# An attractor between two nodes is a third one's if it is this much nearer to that one. The margin
# keeps a tie, as between the twins of a pitchfork, from counting.
_NEARER = 0.9


class Attractors(NamedTuple):
    """Attractors, one in each row.

    Attributes:
        values: The scanned values at which it was found.
        state: A point on it.
        outline: A sample of its points.
    """

    values: np.ndarray
    state: np.ndarray
    outline: Outline


def rows_of(tables: Tree, chosen: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda each: each[chosen], tables)  # type: ignore[no-any-return]


def _stacked(*tables: Tree) -> Tree:
    return jax.tree.map(lambda *each: np.concatenate(each), *tables)  # type: ignore[no-any-return]


class AttractorSurvey:
    """The attractors at every node of a subgrid. Creating a survey runs it.

    Args:
        executor: It runs the kernels.
        nodes: Where to look.
        counting: The stages that give the `census` of a cell's starts.
        following: The stages that give the `signature` of the attractor that one start reaches.

    Attributes:
        found: The attractors, by node and then by their place in the state space.
        node, reached: The node of each, and how many starts reach it.
        at_node: For each node, the indices of its attractors, filled up with −1.
        scales: The typical size of each state.
        spreads: How far all the outlines together reach along each state.
    """

    def __init__(
        self, executor: Executor, nodes: Subgrid, counting: list[Stage], following: list[Stage]
    ) -> None:
        self._executor, self.nodes, self._following = executor, nodes, following
        self._definition, self.scales = definition_of(executor.model), typical_sizes(executor.model)
        values = nodes.values(np.arange(nodes.size))
        census = executor.run(counting, self._by_name(values), ["census"])["census"]
        known, reached, *_ = census
        node, slot = np.nonzero(reached)
        found = self._outlined(values[node], jax.tree.map(lambda x: x[node, slot], known))
        order = np.lexsort((-found.state[:, 0], node))
        self.found, self.node = rows_of(found, order), node[order]
        self.reached = reached[node, slot][order]
        self.at_node = in_rows(self.node, np.arange(len(node)), nodes.size)

        points, moduli = found.outline.points, self._definition.moduli_array
        extents = points.max((0, 2), initial=-np.inf) - points.min((0, 2), initial=np.inf)
        # Where a state stands still, its rounding errors must not pass for jumps.
        least = float(np.finfo(executor.dtype).eps) ** SAME_POWER / NEAR
        self.spreads = np.where(moduli, moduli, np.fmax(extents, least))

    def _by_name(self, values: np.ndarray) -> Arrays:
        return dict(zip(self.nodes.names, values.T, strict=True))

    def _run(self, stage: Stage, values: np.ndarray, given: object, wanted: str) -> Any:
        """Return the result of a stage that needs one input, at these rows of scanned values."""
        return self._executor.run(
            [stage],
            self._by_name(values),
            [wanted],
            lambda cells: dict.fromkeys(stage.needs, rows_of(given, cells)),  # type: ignore[arg-type]
        )[wanted]

    def _outlined(self, values: np.ndarray, signatures: Any) -> Attractors:
        if not len(values):
            return Attractors(
                values, signatures.state, Outline(signatures.cloud, signatures.period)
            )
        stage = Stage(Outlines(self._definition), self.scales, ("signature",))
        return Attractors(values, signatures.state, self._run(stage, values, signatures, "outline"))

    def separation(self, one: Attractors, other: Attractors) -> Separation:
        """Return the separation of the attractors in each row."""
        if not len(one.values):
            return Separation(*np.zeros((3, 0)))
        stage = Stage(Separations(self._definition), self.spreads, ("outlines",))
        return Separation(*self._run(stage, one.values, (one.outline, other.outline), "separation"))

    def distances(self, attractors: Attractors, others: np.ndarray) -> np.ndarray:
        """Return the distance from each attractor to the found ones in its row of `others`.

        It is infinite where that has −1.
        """
        (rows, places), result = np.nonzero(others >= 0), np.full(others.shape, np.inf)
        compared = (rows_of(attractors, rows), rows_of(self.found, others[rows, places]))
        result[rows, places] = self.separation(*compared).distance
        return result

    @functools.cached_property
    def isolation(self) -> np.ndarray:
        """The distance from each attractor to the nearest other one at its node."""
        others = self.at_node[self.node]
        others[others == np.arange(len(others))[:, None]] = -1
        return self.distances(self.found, others).min(axis=1)  # type: ignore[no-any-return]

    def ends_of(self, pairs: np.ndarray) -> tuple[Attractors, Attractors]:
        """Return the first and the second attractor of each pair of indices."""
        return rows_of(self.found, pairs[:, 0]), rows_of(self.found, pairs[:, 1])

    def is_gradual(self, pairs: np.ndarray, are_close: np.ndarray) -> np.ndarray:
        """Return, for each pair, whether the first attractor turns into the second with no jump.

        The line between their nodes is bisected wherever the attractors at an interval's ends have
        a gap. The gaps of a motion shrink, however fast it is, and that of a jump does not.

        Only where the nodes `are_close` may an attractor suddenly grow or shrink, as at the edge of
        a periodic window. From afar, that would join any two cycles by way of the chaos between.
        """
        (left, right), owner = self.ends_of(pairs), np.arange(len(pairs))
        is_broken = np.zeros(len(pairs), bool)
        for depth in range(_BISECTIONS + 1):
            _, gap, mismatch = self.separation(left, right)
            is_wide = ~(np.where(are_close[owner], gap, mismatch) <= NEAR)
            most = _MOST_INTERVALS if depth < _BISECTIONS else 0
            is_broken |= np.bincount(owner[is_wide], minlength=len(pairs)) > most
            left, right, owner = rows_of((left, right, owner), is_wide & ~is_broken[owner])
            if not len(owner):
                break
            middle = self._between(left, right)
            is_broken[owner[~self._is_on_the_way(middle, pairs[owner])]] = True
            halves = _stacked((left, middle, owner), (middle, right, owner))
            left, right, owner = rows_of(halves, ~is_broken[halves[2]])
        return ~is_broken

    def _between(self, left: Attractors, right: Attractors) -> Attractors:
        """Return the attractor within each interval: the more central of those its ends lead to.

        One end alone would not do. An orbit from an absent species, or from the symmetric point of
        a pitchfork, stays there after it has stopped attracting.
        """
        values = np.tile(left.values + _CUT * (right.values - left.values), (2, 1))
        states = np.concatenate([left.state, right.state]).T
        cells = self._by_name(values) | dict(
            zip(self._executor.model.state_names, states, strict=True)
        )
        signatures = self._executor.run(self._following, cells, ["signature"])["signature"]
        both, count = self._outlined(values, signatures), len(left.values)
        back, on = (self.separation(both, _stacked(end, end)).distance for end in (left, right))
        farther = np.nan_to_num(np.maximum(back, on), nan=np.inf).reshape(2, count)
        return rows_of(both, farther.argmin(axis=0) * count + np.arange(count))

    def _is_on_the_way(self, middle: Attractors, pairs: np.ndarray) -> np.ndarray:
        """Return whether each attractor exists, and is no third one of the nodes of its pair.

        Otherwise two small attractors beside a large chaotic one would be joined by way of it.
        """
        others = self.at_node[self.node[pairs]].reshape(len(pairs), -1)
        distances = self.distances(middle, others)
        is_own = (others == pairs[:, :1]) | (others == pairs[:, 1:])
        own, third = (np.where(x, distances, np.inf).min(axis=1) for x in (is_own, ~is_own))
        return np.isfinite(middle.state).all(axis=1) & (third >= _NEARER * own)  # type: ignore[no-any-return]
