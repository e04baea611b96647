"""Find where test functions vanish along a path."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import Equations
from jaxbif.bifurcation.families.family import Floats
from jaxbif.bifurcation.paths.continuation import Node, between, locate

_REFINEMENTS = 12


class Reading(NamedTuple):
    """Test values, their rounding errors, and vectors whose signs the next reading must keep."""

    values: Floats
    errors: Floats
    frame: Floats | None = None


# It takes a node, and the reading at a neighbour if there is one.
Monitor = Callable[[Node, Reading | None], Reading]


def signed_distance(multipliers: Floats, target: float) -> float:
    """How near a multiplier is to `target`, with the sign of det(A − target·I)."""
    if not len(multipliers):
        return 1.0
    offsets = multipliers - target
    below = np.count_nonzero((offsets.imag == 0) & (offsets.real < 0))
    return float((-1) ** below * np.abs(offsets).min())


def survey(
    equations: Equations, nodes: list[Node], monitor: Monitor
) -> tuple[list[Node], list[Reading]]:
    """Read the tests at each node, adding nodes where a test might cross zero and come back."""
    nodes, readings = list(nodes), [monitor(nodes[0], None)]
    for node in nodes[1:]:
        readings.append(monitor(node, readings[-1]))
    budget = 4 * len(nodes) + 200
    for _ in range(_REFINEMENTS):
        doubtful = np.flatnonzero(_doubtful_steps(readings))
        budget -= len(doubtful)
        if not len(doubtful) or budget < 0:
            break
        for index in doubtful[::-1]:
            if middle := between(equations, nodes[index], nodes[index + 1], 0.5):
                nodes.insert(index + 1, middle)
                readings.insert(index + 1, monitor(middle, readings[index]))
    return nodes, readings


def _signs(readings: list[Reading]) -> tuple[Floats, Floats]:
    """The values, and their signs: 0 within rounding error of zero, and for NaN."""
    values = np.array([reading.values for reading in readings])
    errors = np.array([reading.errors for reading in readings])
    return values, np.where(np.abs(values) > errors, np.sign(values), 0)


def _doubtful_steps(readings: list[Reading]) -> Floats:
    values, signs = _signs(readings)
    size = np.abs(values)
    before, middle, after = size[:-2], size[1:-1], size[2:]
    one_sided = (signs[:-2] == signs[1:-1]) & (signs[1:-1] == signs[2:]) & (signs[2:] != 0)
    lowest = (middle <= before) & (middle <= after)
    dips = (one_sided & lowest & (1.5 * middle < np.maximum(before, after))).any(axis=1)
    doubtful = (np.isnan(values[:-1]) != np.isnan(values[1:])).any(axis=1)
    doubtful[:-1] |= dips
    doubtful[1:] |= dips
    return doubtful


def brackets(readings: list[Reading]) -> Iterator[tuple[int, int]]:
    """Each test that changes sign, with the number of the node after which it does."""
    values, signs = _signs(readings)
    for test in range(values.shape[1]):
        for first, last in itertools.pairwise(np.flatnonzero(signs[:, test]).tolist()):
            stretch = values[first + 1 : last + 1, test] * signs[first, test]
            if stretch[-1] < 0 and not np.isnan(stretch).any():
                yield test, first + int(np.argmax(stretch <= 0))


def zero_in(
    equations: Equations,
    nodes: list[Node],
    readings: list[Reading],
    monitor: Monitor,
    test: int,
    after: int,
) -> Node:
    """Where the test changes sign. The caller checks that it is a zero, not a pole or a jump."""

    def value(node: Node) -> float:
        return monitor(node, readings[after]).values[test]

    a, b = nodes[after : after + 2]
    return locate(equations, a, b, value) if value(a) * value(b) <= 0 else a
