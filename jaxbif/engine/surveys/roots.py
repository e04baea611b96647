"""Find a map's fixed points on a coarse subgrid of a scan, from many seeds and from each other."""

from typing import NamedTuple

import numpy as np

from jaxbif.dynamics.kernel import Stage
from jaxbif.engine.executor import Arrays, Executor
from jaxbif.engine.surveys.subgrid import Subgrid
from jaxbif.models.definition import shortest_difference
from jaxbif.models.model import Model, definition_of
from jaxbif.models.structure.conserved import Conserved
from jaxbif.numerics.root_search import is_same_root, scattered_seeds, with_some_zeros
from jaxbif.quantities.stability import RootSurvey, same_root

# Newton's method runs from at least this many starts at each node of the subgrid.
_STARTS_PER_NODE = 32
# A small grid has few neighbours to learn from, so its nodes share at least this many starts.
_LEAST_STARTS = 4096
# More singular roots than this at one node are a continuum, not a bifurcation.
_MOST_SINGULAR = 3
# The most roots that are kept at one node.
MOST_ROOTS = 64


class SurveyedRoots(NamedTuple):
    """Fixed points at the nodes of a subgrid, one in each row.

    Attributes:
        node: The flat index of the node.
        point: The fixed point.
        slopes: Its derivative by each value that is scanned, of shape (roots, values, states).
        inside: Whether it is in the domain.
        isolated: Whether it is a simple root, with no multiplier 1.
        blur: The relative distance within which another root may be a copy of it.
        sharp: Whether it is far enough from a multiple root for its slopes to be trusted.
    """

    node: np.ndarray
    point: np.ndarray
    slopes: np.ndarray
    inside: np.ndarray
    isolated: np.ndarray
    blur: np.ndarray
    sharp: np.ndarray

    def take(self, chosen: np.ndarray) -> "SurveyedRoots":
        """Return the roots that a mask or an array of indices selects."""
        # `take` is several times faster than an index, above all one that is a mask.
        indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return SurveyedRoots(*(each.take(indices, axis=0) for each in self))


def most_nodes(model: Model) -> int:
    """Return the size of the subgrid. It is less for a larger map, whose Newton steps cost more."""
    size = len(model.state_names)
    return 2304 if size <= 3 else 256 if size <= 8 else 64


def levels_at(model: Model, conserved: Conserved, values: Arrays) -> Arrays:
    """Return the conserved quantities of the cells at these values, as the kernels take them."""
    if not conserved:
        return {}
    count = max(map(len, values.values()))
    pairs = zip(model.state_names, model.start, strict=True)
    starts = [np.broadcast_to(values.get(name, x), count) for name, x in pairs]
    return {"levels": np.stack(conserved.levels(starts), axis=-1)}


def typical_sizes(model: Model) -> np.ndarray:
    """Return each state's modulus, or else its size at the start, or else the width of its box."""
    definition = definition_of(model)
    triples = zip(model.start, definition.box, definition.moduli, strict=True)
    return np.array(
        [modulus or abs(x) or (box[1] - box[0] if box else 1.0) for x, box, modulus in triples]
    )


def scattered_starts(model: Model, scales: np.ndarray, count: int, decades: float) -> np.ndarray:
    """Return seeds in the box, up to `decades` from `scales`, and with some states at 0."""
    definition, random = definition_of(model), np.random.default_rng(0)
    bounds = definition.box, definition.domain, definition.moduli
    return with_some_zeros(random, scattered_seeds(random, count, scales, decades, *bounds))


def predicted(roots: SurveyedRoots, shift: np.ndarray) -> np.ndarray:
    """Return where each root goes, to first order, when the values of the axes move by `shift`."""
    return roots.point + (roots.slopes * shift[..., None]).sum(axis=-2)


class FixedPointSurvey:
    """The fixed points at every node of a subgrid. Creating a survey runs it.

    Newton's method first runs from scattered starts at each node. Each new root then seeds the
    neighbouring nodes, until no more are found.

    Attributes:
        roots: Every fixed point that was found.
        continuum: Whether some node has many fixed points that are not isolated.
        overflowed: Whether some node has as many roots as can be kept.
    """

    def __init__(self, executor: Executor, nodes: Subgrid, conserved: Conserved) -> None:
        self._conserved = conserved
        self._executor, self._model, self.nodes = executor, executor.model, nodes
        self._scales = typical_sizes(self._model)
        count, size = nodes.size, len(self._scales)
        self._known = np.full((count, MOST_ROOTS, size), np.nan)
        self._blurs = np.zeros((count, MOST_ROOTS))
        self._filled = np.zeros(count, int)

        each = max(_STARTS_PER_NODE, _LEAST_STARTS // count)
        guesses = scattered_starts(self._model, self._scales, count * each, decades=4)
        guesses[::each], guesses[1::each] = self._model.start, 0
        found = self._solve(np.repeat(np.arange(count), each), guesses)
        singular = self._new_roots(found.take(~found.isolated), keep=False)
        crowded = np.bincount(singular.node, minlength=count) > _MOST_SINGULAR
        self.continuum = bool(crowded.any())

        batches = [self._new_roots(found.take(found.isolated))]
        while len(batches[-1].node):
            batches.append(self._continue_to_neighbours(batches[-1]))
        batches.append(self._new_roots(singular.take(~crowded[singular.node])))
        self.roots = SurveyedRoots(*map(np.concatenate, zip(*batches, strict=True)))
        self.overflowed = bool((self._filled == MOST_ROOTS).any())

    def _continue_to_neighbours(self, roots: SurveyedRoots) -> SurveyedRoots:
        """Return the new roots that these roots lead to at the neighbouring nodes."""
        nodes, guesses = [], []
        for has, others in self.nodes.neighbours(roots.node):
            source = roots.take(has)
            nodes += [others, others]
            shift = self.nodes.values(others) - self.nodes.values(source.node)
            guesses += [predicted(source, shift), source.point]
        targets = np.concatenate(nodes)
        room = self._filled[targets] < MOST_ROOTS
        if not room.any():
            return roots.take(np.zeros(0, int))
        found = self._solve(targets[room], np.concatenate(guesses)[room])
        return self._new_roots(found.take(found.isolated))

    def _solve(self, nodes: np.ndarray, guesses: np.ndarray) -> SurveyedRoots:
        """Return the roots that the traced Newton method finds from a guess at each node."""
        model, conserved, names = self._model, self._conserved, self.nodes.names

        def rates(axis: str) -> list[float]:
            starts = [float(axis == each) for each in model.state_names]
            return [*(float(axis == each) for each in model.params), *conserved.levels(starts)]

        values = dict(zip(names, self.nodes.values(nodes).T, strict=True))
        given = {"guess": guesses, **levels_at(model, conserved, values)}
        settings = (self._scales, np.array([rates(name) for name in names]))
        results = self._executor.run(
            [Stage(RootSurvey(definition_of(model), conserved), settings, tuple(given))],
            values,
            ["root", "slopes", "inside", "isolated", "blur", "found"],
            lambda cells: {name: each[cells] for name, each in given.items()},
        )
        slopes = np.nan_to_num(results["slopes"].astype(float), posinf=0, neginf=0)
        slopes[~results["isolated"]] = 0
        point, blur = results["root"].astype(float), results["blur"]
        sharp = blur <= blur.dtype.type(same_root(float(np.finfo(blur.dtype).eps)))
        inside, isolated = results["inside"], results["isolated"]
        roots = SurveyedRoots(nodes, point, slopes, inside, isolated, blur, sharp)
        return roots.take(results["found"])

    def _new_roots(self, roots: SurveyedRoots, keep: bool = True) -> SurveyedRoots:
        """Return the roots that are not known yet, each once. With `keep`, they become known."""
        known, blurs, filled = self._known, self._blurs, self._filled
        if not keep:
            known, blurs, filled = known.copy(), blurs.copy(), filled.copy()
        # Where room runs out, the roots in the domain and near the start come first.
        remoteness = np.abs(np.arcsinh(roots.point / self._scales)).sum(axis=1)
        waiting, taken = np.lexsort((remoteness, ~roots.inside)), [np.zeros(0, int)]
        earlier, moduli = np.arange(filled.max()), definition_of(self._model).moduli_array
        # Each pass takes the first waiting root at every node. After the first pass, the others
        # need only be compared with the root that was taken last.
        while len(waiting):
            node, point = roots.node[waiting], roots.point.take(waiting, axis=0)[:, None]
            places = earlier if len(taken) == 1 else filled[node, None] - 1
            rivals = node[:, None] * MOST_ROOTS + places
            gaps = shortest_difference(point, known.reshape(blurs.size, -1).take(rivals, 0), moduli)
            tolerance = np.minimum(roots.blur[waiting, None], blurs.take(rivals))[..., None]
            is_known = is_same_root(gaps, tolerance * (np.abs(point) + self._scales)).any(axis=1)
            waiting = waiting[~is_known & (filled[node] < MOST_ROOTS)]
            nodes, first = np.unique(roots.node[waiting], return_index=True)
            known[nodes, filled[nodes]] = roots.point[waiting[first]]
            blurs[nodes, filled[nodes]] = roots.blur[waiting[first]]
            filled[nodes] += 1
            taken.append(waiting[first])
        return roots.take(np.concatenate(taken))
