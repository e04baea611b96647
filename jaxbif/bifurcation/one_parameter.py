"""`bifurcations` and `branches`: the analysis along one parameter."""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxbif.bifurcation.cycles import classify
from jaxbif.bifurcation.families.arguments import read_family, read_parameter
from jaxbif.bifurcation.families.family import Floats, double_precision
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.describe import describe, describe_collision
from jaxbif.bifurcation.paths import continuation, datasets
from jaxbif.bifurcation.paths.sweep import CROSSINGS, Branch, Sweep, coincide, sweep
from jaxbif.bifurcation.results import Bifurcation, Branches, Found, level_set_notes
from jaxbif.errors import JaxbifWarning
from jaxbif.models.model import Model

if TYPE_CHECKING:
    import xarray as xr


def bifurcations(
    model: Model, parameter: str, bounds: Sequence[float], period: int = 1
) -> Found[Bifurcation]:
    """Every bifurcation of the fixed points, or of the cycles of minimal period `period`.

    Cycles are searched for across the range and each branch is followed by pseudo-arclength
    continuation, through folds and onto the branches that cross it. Where a multiplier meets the
    unit circle, Newton's method refines the point and autodiff gives its normal form. A branch
    of a piecewise map is followed one smooth piece at a time, and has a border collision where it
    meets a switching line. A branch that stops early raises a `JaxbifWarning` that says where.

    Args:
        model: The map. Its other parameters keep their values.
        parameter: The name of the parameter to vary.
        bounds: Its range, ends included.
        period: The minimal period of the cycles.

    Returns:
        A list in order of the parameter, empty if there is no bifurcation. Its `notes` are those
        of `branches`.

    >>> [flip] = jb.bifurcations(jb.models.logistic, "r", (2, 4))
    >>> flip.kind, flip.criticality, round(flip.params["r"], 12)
    ('flip', 'supercritical', 3.0)
    """
    with double_precision():
        result = sweep(read_family(model, {read_parameter(model, parameter): bounds}, period))
        found = [each for each, _ in listed(result)]
    warn(result.warnings)
    return Found(found, result.warnings + result.remarks, result.equations.family.level_set)


def branches(model: Model, parameter: str, bounds: Sequence[float], period: int = 1) -> Branches:
    """The branches that `bifurcations` follows, with their stability and their bifurcations.

    >>> result = jb.branches(jb.models.logistic, "r", (2, 4))
    >>> sorted(set(result.branches[1].stability.values.tolist()))
    ['nonhyperbolic', 'sink', 'source']
    """
    with double_precision():
        family = read_family(model, {read_parameter(model, parameter): bounds}, period)
        datasets.check_names(family)
        result = sweep(family)
        followed = [_dataset(branch) for branch in result.branches]
        found = [each for each, _ in listed(result)]
    warn(result.warnings)
    return Branches(
        branches=[each for each in followed if each is not None],
        bifurcations=found,
        window=datasets.window_of(family),
        period=family.steps,
        state_names=model.state_names,
        notes=tuple(
            dict.fromkeys(level_set_notes(family.level_set) + result.warnings + result.remarks)
        ),
        level_set=family.level_set,
    )


def warn(notes: Iterable[str]) -> None:
    """Warn at the line that called the public function."""
    for note in dict.fromkeys(notes):
        warnings.warn(note, JaxbifWarning, stacklevel=3)


def listed(result: Sweep) -> list[tuple[Bifurcation, Floats]]:
    """Each bifurcation once, with its point, in order of the parameter."""
    found: list[tuple[Bifurcation, Floats]] = []
    for branch in result.branches:
        family = branch.equations.family
        for kind, node, _ in branch.critical:
            if any(each.kind == kind and coincide(family, node.u, u) for each, u in found):
                continue
            # A range may well start at the step size h = 0, where nothing of interest happens.
            if result.equations.margins(node.u)[:2].min() > 1e-6 or not family.is_identity(node.u):
                found.append((describe(family, node.u, kind, node.tangent), node.u))
    collisions = [each for branch in result.branches for each in branch.collisions if each.is_real]
    # Both branches that meet there give the collision, and so may a crossing on the line.
    collisions.sort(key=lambda each: not each.contact.is_exact)
    for collision in collisions:
        piece, point, _, is_exact = collision.contact
        if not any(
            each.kind in (borders.KIND, *CROSSINGS)
            and coincide(piece, point, u, 1e-8 if is_exact else 1e-3)
            for each, u in found
        ):
            found.append((describe_collision(collision), point))
    return sorted(found, key=lambda pair: (pair[0].value, *pair[0].state))


def _dataset(branch: Branch) -> "xr.Dataset | None":
    equations, family = branch.equations, branch.equations.family
    critical = [(each.after, each.node) for each in branch.critical]
    nodes = continuation.merged(equations, branch.path.nodes, critical)
    points = np.array([node.u for node in continuation.trimmed(equations, nodes)])
    if not len(points):
        return None
    ends = branch.path.ends
    if points[0, -1] > points[-1, -1]:
        points, ends = points[::-1], (ends[1], ends[0])
    multipliers = np.array([family.multipliers(u) for u in points])
    stability = ["undefined" if branch.is_on_line else classify(each) for each in multipliers]
    return datasets.path_dataset(family, points, multipliers, ends, {"stability": stability})
