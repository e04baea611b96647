"""`bifurcations` and `branches`: the analysis along one parameter."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxbif.bifurcation import continuation
from jaxbif.bifurcation.cycles import classify
from jaxbif.bifurcation.families.arguments import read_family, read_parameter
from jaxbif.bifurcation.families.equations import BRANCH_POINT_KINDS
from jaxbif.bifurcation.families.family import double_precision
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.describe import describe_bifurcation, describe_collision
from jaxbif.bifurcation.paths import datasets
from jaxbif.bifurcation.paths.sweep import Branch, Sweep, sweep
from jaxbif.bifurcation.results import Bifurcation, Branches, Found, level_set_notes
from jaxbif.concrete import INSTEAD_OF_SEARCH, needs_concrete_values
from jaxbif.errors import warn
from jaxbif.models.model import Model

if TYPE_CHECKING:
    import xarray as xr


@needs_concrete_values(INSTEAD_OF_SEARCH)
def bifurcations(
    model: Model, parameter: str, bounds: Sequence[float], period: int = 1
) -> Found[Bifurcation]:
    """Find every bifurcation of the fixed points, or of the cycles of one period, along a range.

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
        A list of `Bifurcation`s in order of the parameter, which is empty if there is none. Its
        `notes` say what could not be followed.

    >>> [flip] = jb.bifurcations(jb.models.logistic, "r", (2, 4))
    >>> flip.kind, flip.criticality, round(flip.params["r"], 12)
    ('flip', 'supercritical', 3.0)
    """
    with double_precision():
        result = sweep(read_family(model, {read_parameter(model, parameter): bounds}, period))
        found = [each for each, _ in list_bifurcations(result)]
    warn_caller(result.warnings)
    return Found(found, result.warnings + result.remarks, result.equations.family.level_set)


@needs_concrete_values(INSTEAD_OF_SEARCH)
def branches(model: Model, parameter: str, bounds: Sequence[float], period: int = 1) -> Branches:
    """Follow the branches of fixed points or cycles along one parameter, as `bifurcations` does.

    Args:
        model: The map. Its other parameters keep their values.
        parameter: The name of the parameter to vary.
        bounds: Its range, ends included.
        period: The minimal period of the cycles.

    Returns:
        A `Branches`. Its `branches` are datasets with the states, multipliers and stability along
        each branch, its `bifurcations` are in order of the parameter, and its `notes` say what
        could not be followed.

    >>> result = jb.branches(jb.models.logistic, "r", (2, 4))
    >>> sorted(set(result.branches[1].stability.values.tolist()))
    ['nonhyperbolic', 'sink', 'source']
    """
    with double_precision():
        family = read_family(model, {read_parameter(model, parameter): bounds}, period)
        datasets.check_names(family)
        result = sweep(family)
        followed = [_dataset(branch) for branch in result.branches]
        found = [each for each, _ in list_bifurcations(result)]
    warn_caller(result.warnings)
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


def warn_caller(notes: Iterable[str]) -> None:
    """Issue each distinct note as a warning, at the line that called the public function."""
    for note in dict.fromkeys(notes):
        warn(note)


def list_bifurcations(result: Sweep) -> list[tuple[Bifurcation, np.ndarray]]:
    """Return each bifurcation of a sweep once, with its point `u`, in order of the parameter."""
    found: list[tuple[Bifurcation, np.ndarray]] = []
    for branch in result.branches:
        family = branch.equations.family
        for kind, node, _ in branch.critical:
            if any(each.kind == kind and family.is_same_cycle(node.u, u) for each, u in found):
                continue
            # A range may well start at the step size h = 0, where nothing of interest happens.
            if result.equations.margins(node.u)[:2].min() > 1e-6 or not family.is_identity(node.u):
                found.append((describe_bifurcation(family, node.u, kind, node.tangent), node.u))
    collisions = [
        each for branch in result.branches for each in branch.collisions if each.is_genuine
    ]
    # Both branches that meet there give the collision, and so may a crossing on the line.
    collisions.sort(key=lambda each: not each.contact.is_exact)
    for collision in collisions:
        piece, point, _, is_exact = collision.contact
        if not any(
            each.kind in (borders.KIND, *BRANCH_POINT_KINDS)
            and piece.is_same_cycle(point, u, 1e-8 if is_exact else 1e-3)
            for each, u in found
        ):
            found.append((describe_collision(collision), point))
    return sorted(found, key=lambda pair: (pair[0].value, *pair[0].state))


def _dataset(branch: Branch) -> "xr.Dataset | None":
    """Return the branch as a dataset, or None if no point of it is within its limits."""
    equations, family = branch.equations, branch.equations.family
    critical = [(each.after, each.node) for each in branch.critical]
    nodes = continuation.with_nodes_inserted(equations, branch.path.nodes, critical)
    points = np.array([node.u for node in continuation.within_limits(equations, nodes)])
    if not len(points):
        return None
    ends = branch.path.ends
    if points[0, -1] > points[-1, -1]:
        points, ends = points[::-1], (ends[1], ends[0])
    multipliers = np.array([family.multipliers(u) for u in points])
    stability = ["undefined" if branch.is_on_line else classify(each) for each in multipliers]
    return datasets.path_dataset(family, points, multipliers, ends, {"stability": stability})
