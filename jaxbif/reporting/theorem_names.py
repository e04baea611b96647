"""Giving the fixed points of the theorems the names and the order that the atlases have."""

from typing import TYPE_CHECKING

import numpy as np

from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.reporting.phrases import in_words

if TYPE_CHECKING:
    from jaxbif.theorems.findings import Findings, PointFindings

# A formula is compared with a fixed point of the atlas in this many cells.
_CELLS = 16
# They agree to this share of the point's size. A double root has only half its digits.
_AGREEMENT = 1e-3


def rename(findings: "Findings", names: FixedPointNames) -> None:
    """Name each point after the atlas's fixed points that it is. Any other keeps its symbol."""
    owners = {each: [each.name] if each.is_declared else [] for each in findings.points}
    if not findings.model.equilibrium_names:
        free = set(names.names)
        # A point with no closed form stands for all in its subspace that no formula gives.
        for point in sorted(findings.points, key=lambda each: bool(each.solution.unsolved)):
            alike = names.with_nonzero([each != 0 for each in point.solution.coordinates])
            owners[point] = [x for x in alike if x in free and _is_point(point, names, x)]
            free -= set(owners[point])
    for point, own in owners.items():
        if own:
            point.name, point.is_declared = " or ".join(map(in_words, own)), True
    findings.points.sort(key=lambda each: names.position(next(iter(owners[each]), None)))


def _is_point(point: "PointFindings", names: FixedPointNames, name: str) -> bool:
    """Return whether a point's formula, if it has one, gives the atlas's fixed point `name`."""
    if point.solution.unsolved:
        return True
    engine, (params, states) = point.whole.engine, names.samples(name)
    cells = np.linspace(0, len(states) - 1, _CELLS).astype(int)
    rows = np.column_stack(
        [
            params[each.name][cells]
            if each.name in params
            else np.full(_CELLS, float(names.model.params[each.name]))
            for each in engine.rule.params
        ]
    )
    values = engine.values(rows, (), point.solution.definitions)
    formula = np.column_stack([values[each][0] for each in point.solution.coordinates])
    gaps = np.abs(engine.family.difference(formula, states[cells]))
    return bool((gaps <= _AGREEMENT * np.abs(states[cells]).max(axis=1, keepdims=True)).all())
