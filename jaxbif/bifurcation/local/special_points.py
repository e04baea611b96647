"""The normal form at a point of codimension two, its error, and whether its theory applies."""

import cmath
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import CycleEquations, nearest_to_circle
from jaxbif.bifurcation.families.family import Family, eigenvalues, off_diagonal
from jaxbif.bifurcation.families.pieces import ON_LINE, SmoothPiece
from jaxbif.bifurcation.local import centre_manifold
from jaxbif.bifurcation.local.centre_manifold import CriticalSpace, Reduction, Term
from jaxbif.bifurcation.local.normal_forms import CRITICAL, ON_COEFFICIENT, probe_length
from jaxbif.bifurcation.local.unfoldings import (
    ANY_ANGLES,
    KINDS,
    DegenerateError,
    Kind,
    Terms,
    best_value,
)
from jaxbif.bifurcation.results import spell_instability
from jaxbif.models.structure.switches import slopes_jump

# Rounding changes a result by this share of the numbers that it was computed from.
_ROUNDING = 1e-13
_NOT_SMOOTH = "the map is not smooth enough there, or is too nearly singular, for a normal form"


class Unfolding(NamedTuple):
    """The fields of a `SpecialPoint` that come from its normal form."""

    coefficients: dict[str, float | complex]
    implication: str
    degenerate: bool


class _Analysis(NamedTuple):
    """What is computed at the point itself, and again at points beside it.

    Attributes:
        jacobian: The derivative of f(x) − x by the state and the parameters.
        conditions: The same derivative of the two conditions on the critical multipliers.
        others: The multipliers that are not critical.
        distance: About how far the point is from one with exactly these multipliers.
    """

    space: CriticalSpace
    reduction: Reduction
    jacobian: np.ndarray
    conditions: np.ndarray
    others: np.ndarray
    distance: float


def unfolding_at(family: Family, u: np.ndarray, name: str) -> Unfolding:
    """Return the coefficients of the point of kind `name` at `u`, and what they imply."""
    kind = KINDS[name]
    # These stay NaN if there is no normal form.
    coefficients = kind.coefficients(_unknown_terms(kind))
    outside = np.empty(0)
    try:
        if not family.is_smooth_at(u, 1):
            raise DegenerateError(_NOT_SMOOTH)
        here = _analyse(family, u, kind)
        outside = here.others[np.abs(here.others) > 1]
        analyses = [here, *(_analyse(*each, kind) for each in _probes(family, u, here.distance))]
        coefficients = kind.coefficients(_terms(analyses))
        if name not in ON_COEFFICIENT:
            _check_parameters(analyses)
        sentences, is_degenerate = kind.implication(coefficients, family.steps), False
    except DegenerateError as reason:
        sentences, is_degenerate = f"The generic theory does not apply: {reason}.", True
    if len(outside):
        sentences += f" {spell_instability(family.steps, outside)}" + (
            ", so nothing that is born here attracts."
            if is_degenerate
            else ". So this holds only within the centre manifold, and no orbit here attracts."
        )
    values = {key: best_value(each) for key, each in coefficients.items()}
    return Unfolding(values, sentences, is_degenerate)


def _with_conjugates(multipliers: Mapping[str, complex]) -> dict[str, complex]:
    """Return the multipliers by variable, with each complex one followed by its conjugate."""
    both = {}
    for variable, value in multipliers.items():
        both[variable] = value
        if value.imag:
            both[variable.upper()] = value.conjugate()
    return both


def _resonant_terms(kind: Kind) -> list[Term]:
    return centre_manifold.resonant_terms(_with_conjugates(kind.multipliers), kind.order)


def _unknown_terms(kind: Kind) -> Terms:
    linear = [(variable, variable) for variable in kind.multipliers]
    return dict.fromkeys(linear + _resonant_terms(kind), np.array([complex(np.nan, np.nan)]))


def _critical_multipliers(kind: Kind, found: np.ndarray) -> tuple[dict[str, complex], np.ndarray]:
    """Return the critical multipliers by variable, exactly on the unit circle, and the others."""
    free = [variable for variable, value in kind.multipliers.items() if value in ANY_ANGLES]
    nearest = nearest_to_circle(found, len(free))
    on_circle = sorted(nearest / np.abs(nearest), key=cmath.phase)
    critical = _with_conjugates(kind.multipliers | dict(zip(free, on_circle, strict=False)))
    for value in critical.values():
        found = np.delete(found, np.argmin(np.abs(found - value)))
    if (np.abs(np.abs(found) - 1) < CRITICAL).any():
        raise DegenerateError("another multiplier is on the unit circle too")
    resonant = centre_manifold.resonant_terms(critical, kind.order)
    if len(nearest) < len(free) or resonant != _resonant_terms(kind):
        raise DegenerateError("the critical multipliers are in a further resonance")
    return critical, found


def _analyse(family: Family, u: np.ndarray, kind: Kind) -> _Analysis:
    size, weights = family.size, family.weights(u)
    residual, jacobian, hessian = CycleEquations(family).expansion(u, weights)
    matrix = jacobian[:, :size] + np.eye(size)
    if not (np.isfinite(jacobian).all() and np.isfinite(hessian).all()):
        raise DegenerateError(_NOT_SMOOTH)
    critical, others = _critical_multipliers(kind, eigenvalues(matrix))
    try:
        space = centre_manifold.critical_space(matrix, weights[:size], critical, others)
    except np.linalg.LinAlgError:
        raise DegenerateError("the critical multipliers cannot be told from the others") from None
    # The derivative of the block J by the state and the parameters.
    slopes = space.basis.T @ np.tensordot(space.dual, hessian[:, :size], 1)
    if centre_manifold.is_jordan_block(critical):
        if abs(space.block[0, 1]) < CRITICAL:
            raise DegenerateError("the double multiplier has two eigenvectors")
        conditions = np.array([slopes.trace(), slopes[1, 0]]).real
    else:
        rates = (slopes.diagonal() / space.block.diagonal()).T
        rates = rates[[variable.islower() for variable in critical]]
        # These are of the two moduli, or of the modulus and the angle of a single pair.
        conditions = np.vstack([rates.real, rates.imag])[:2]
    reduction = centre_manifold.reduce_to_normal_form(family, u, space, _resonant_terms(kind))
    if not all(np.isfinite(each).all() for each in reduction.expansions):
        raise DegenerateError(_NOT_SMOOTH)
    miss = np.abs(space.dual @ matrix @ space.basis - space.block).max()
    distance = max(
        miss / (1 + np.abs(slopes).max()), np.abs(residual).max() / (1 + np.abs(matrix).max())
    )
    return _Analysis(space, reduction, jacobian, conditions, others, distance)


def _probes(family: Family, u: np.ndarray, distance: float) -> Iterator[tuple[Family, np.ndarray]]:
    """Yield two points within the error of `u`. On a switching line, they take its two sides."""
    length, direction = max(probe_length(family), distance), off_diagonal(len(u))
    for side, heading in ((1, direction), (-1, -direction[::-1])):
        piece = family
        if isinstance(family, SmoothPiece) and family.switch_distances(u).min() < ON_LINE:
            piece = family.piece_taken_at(family.states_at_every_step(u), u, side)
        # A state on the edge of the domain stays within it, since the rule may be undefined beyond.
        moved = u + length * heading * family.weights(u)
        moved[: family.size] = family.clip_to_domain(moved[: family.size])
        yield piece, moved


def _with_rounding(values: list[complex] | list[float], size: complex) -> np.ndarray:
    """Return the values as an estimate, whose spread is at least the rounding error of `size`."""
    return np.array(values) + _ROUNDING * size * np.array([0, 1, -1])


def _terms(analyses: list[_Analysis]) -> Terms:
    """Return an estimate of each term of the normal form."""
    reductions = [each.reduction for each in analyses]
    derivatives = ([each.space.matrix, *each.reduction.expansions] for each in analyses)
    for here, *beside in zip(*derivatives, strict=True):
        if slopes_jump(np.abs(np.subtract(beside, here)).max(), np.abs(here).max()):
            raise DegenerateError(_NOT_SMOOTH)
    terms = {
        (variable, variable): np.array([each.space.block[at, at] for each in analyses])
        for at, variable in enumerate(analyses[0].space.variables)
    }
    for number, (term, size) in enumerate(reductions[0].sizes.items(), 1):
        # The errors get unrelated phases, so that they do not cancel in a formula.
        values = [each.coefficients[term] for each in reductions]
        terms[term] = _with_rounding(values, size * cmath.exp(1j * number))
    return terms


def _check_parameters(analyses: list[_Analysis]) -> None:
    """Raise unless the parameters move the multipliers as they do at a generic point."""

    def loses_rank(matrices: list[np.ndarray]) -> bool:
        return not best_value(_with_rounding([np.linalg.svdvals(x)[-1] for x in matrices], 1))

    if loses_rank([each.jacobian for each in analyses]):
        raise DegenerateError(
            "the multiplier 1 belongs to a crossing of branches, as on a transcritical or "
            "pitchfork curve, and not to a fold"
        )
    if loses_rank([np.vstack([each.jacobian, each.conditions]) for each in analyses]):
        raise DegenerateError("the two parameters do not move the multipliers independently")
