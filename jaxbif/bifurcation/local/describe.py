"""Turn a point with a critical multiplier into a `Bifurcation`."""

import math

import numpy as np

from jaxbif.bifurcation.families.equations import (
    BRANCH_POINT_KINDS,
    BranchPointEquations,
    equations_for,
    solve,
)
from jaxbif.bifurcation.families.family import Family
from jaxbif.bifurcation.local import borders, normal_forms
from jaxbif.bifurcation.local.normal_forms import CRITICAL, QUADRATIC_KINDS, CriticalMode
from jaxbif.bifurcation.results import Bifurcation

# Newton's method may move a located point this far, in units of the weights.
_POLISH = 1e-4
# A new orbit is tried at this size, where terms of second order are negligible.
_AMPLITUDE = 1e-7
# A singular value below this is 0 but for rounding.
_RANK_LOST = 1e-11


def refined_bifurcation(family: Family, u: np.ndarray, kind: str) -> np.ndarray | None:
    """Return the nearby solution of the equations that define `kind`, or None if there is none."""
    equations = equations_for(kind, family)
    solution = solve(equations, u)
    if solution is None or np.abs((solution.u - u) / family.weights(u)).max() > _POLISH:
        return None
    if isinstance(equations, BranchPointEquations) and not equations.is_branch_point(solution.u):
        return None
    return solution.u


def identify_bifurcation(
    family: Family, u: np.ndarray, multiplier: complex
) -> tuple[str, np.ndarray] | None:
    """Return the kind and the exact point of the bifurcation at which `multiplier` is critical.

    Return None if the multiplier is not on the unit circle after all, because it jumped across.
    """
    if abs(multiplier.imag) > CRITICAL and abs(abs(multiplier.real) - 1) > CRITICAL**2:
        kind = "neimark_sacker"
    else:
        kind = "flip" if multiplier.real < 0 else "fold"
    exact = refined_bifurcation(family, u, "transcritical") if kind == "fold" else None
    if exact is not None or (kind == "fold" and _loses_rank(family, u)):
        u = u if exact is None else exact
        quadratic = normal_forms.coefficient(CriticalMode(family, u, "transcritical"))
        kind = "pitchfork" if abs(quadratic.value) <= quadratic.error else "transcritical"
        kind = "fold" if _is_double_fold(family, u) else kind
    elif (exact := refined_bifurcation(family, u, kind)) is not None:
        u = exact
    miss = abs(abs(CriticalMode(family, u, kind).multiplier) - 1)
    return (kind, u) if miss < CRITICAL else None


def _loses_rank(family: Family, u: np.ndarray) -> bool:
    """Return whether `u` is a branch point, in a case too degenerate for Newton's method."""
    jacobian = CriticalMode(family, u, "fold").jacobian
    if not np.isfinite(jacobian).all():
        return False
    return bool(np.linalg.svd(jacobian, compute_uv=False)[-1] < _RANK_LOST)


def _is_double_fold(family: Family, u: np.ndarray) -> bool:
    """Return whether A − I loses rank twice, and the derivative by the parameter restores one.

    Branches then meet without passing through, as at every fold of a holomorphic map.
    """
    jacobian = CriticalMode(family, u, "fold").jacobian
    if family.size < 2 or not np.isfinite(jacobian).all():
        return False
    own, whole = (np.linalg.svdvals(x)[-2] for x in (jacobian[:, : family.size], jacobian))
    return bool(own < CRITICAL and whole > math.sqrt(CRITICAL))


def describe_bifurcation(
    family: Family, u: np.ndarray, kind: str, tangent: np.ndarray
) -> Bifurcation:
    """Return the bifurcation of a one-parameter family at `u`, on the branch with this tangent."""
    mode = CriticalMode(family, u, kind)
    found = normal_forms.coefficient(mode)
    criticality, reason = normal_forms.criticality_and_reason(mode, found)
    degeneracy = mode.degeneracy() or ""
    value = found.value if found.is_smooth and "resonance" not in degeneracy else math.nan
    speed = _transversality(mode, tangent) if "double" not in degeneracy else math.nan
    if kind != "fold" and reason is None and not abs(speed) * mode.weights[-1] > _least_speed(mode):
        criticality, reason = "degenerate", "the multiplier crosses the unit circle at zero speed"
    side = None
    if reason is None:
        is_above = (value * speed > 0) == (kind == "flip")
        side = "both" if kind == "transcritical" else "above" if is_above else "below"
    orbit = family.clip_to_domain(family.orbit(u))
    in_papers = _as_in_papers(mode, value, speed)
    return Bifurcation(
        kind=kind,
        parameter=family.names[0],
        params=family.params(u),
        state=orbit[0],
        multipliers=mode.multipliers[: family.dimension],
        coefficient=value,
        transversality=speed,
        criticality=criticality,
        reason=reason,
        side=side,
        attracting=bool((np.abs(mode.others) < 1).all()),
        period=family.steps,
        orbit=family.at_every_step(orbit, u),
        state_names=family.definition.rule.state_names,
        # With a multiplier 1, a degenerate point may have new cycles on one side only.
        outside_domain=not (reason and kind == "pitchfork") and _new_orbit_leaves_domain(mode),
        level_set=family.level_set,
        L=in_papers["L"],
        l1=in_papers["l1"],
        l2=in_papers["l2"],
    )


def describe_collision(collision: borders.BorderCollision) -> Bifurcation:
    """Return a border collision of a one-parameter family as a `Bifurcation`."""
    piece, u = collision.contact[:2]
    own, across = (each[: piece.dimension] for each in collision.multipliers)
    side = {1.0: "above", -1.0: "below"}.get(collision.admissible_side)
    if collision.scenario == "persistence":
        own, across, side = (*((across, own) if side == "above" else (own, across)), "both")
    elif collision.scenario == "nonsmooth_fold" and not abs(own[0]) <= abs(across[0]):
        own, across = (across, own) if np.isfinite(across).all() else (own, across)
    orbit = piece.clip_to_domain(piece.states_at_every_step(u))
    return Bifurcation(
        kind=borders.KIND,
        parameter=piece.names[0],
        params=piece.params(u),
        state=orbit[0],
        multipliers=own,
        coefficient=math.nan,
        transversality=math.nan,
        criticality=None,
        reason=None,
        side=side,
        attracting=collision.is_attracting,
        period=piece.steps,
        orbit=orbit,
        state_names=piece.definition.rule.state_names,
        L=None,
        l1=None,
        l2=None,
        multipliers_across=across,
        scenario=collision.scenario,
        level_set=piece.level_set,
    )


def _new_orbit_leaves_domain(mode: CriticalMode) -> bool:
    """Return whether the cycle is on the domain's edge, and the new orbit crosses that edge."""
    family, u, size = mode.family, mode.u, mode.family.size
    if mode.kind in QUADRATIC_KINDS or not np.isfinite(mode.right).all():
        return False

    def clearance(point: np.ndarray) -> np.ndarray:
        orbit = family.at_every_step(family.orbit(point), point)
        return (
            np.minimum(orbit - family.domain_low, family.domain_high - orbit) / mode.weights[:size]
        )

    on_edge = clearance(u) < _AMPLITUDE**2
    if not on_edge.any():
        return False
    swings = np.array([mode.right.real, mode.right.imag]) * _AMPLITUDE * mode.weights[:size]
    points = (u + np.append(swing, 0) for swing in (*swings, *-swings))
    return any((clearance(point)[on_edge] < -1e-4 * _AMPLITUDE).any() for point in points)


def _least_speed(mode: CriticalMode) -> float:
    """Return the least d|λ|/dμ, per weight of the parameter, that can be told from zero."""
    return 1e-9 * min(1, mode.weights[-1] / max(abs(mode.u[-1]), 1e-300))


def _transversality(mode: CriticalMode, tangent: np.ndarray) -> float:
    """Return d|λ|/dμ along the branch, or ⟨p, ∂f/∂μ⟩ at a fold."""
    size = mode.family.size
    if mode.kind == "fold":
        return float(mode.p @ mode.jacobian[:, size] / mode.weights[size])
    if mode.kind in BRANCH_POINT_KINDS:
        directions = BranchPointEquations(mode.family).branch_tangents(mode.u)
        return mode.modulus_slope(directions[0] if len(directions) else tangent)
    try:
        motion = np.linalg.solve(mode.jacobian[:, :size], -mode.jacobian[:, size])
    except np.linalg.LinAlgError:
        return mode.modulus_slope(tangent)
    return mode.modulus_slope(np.append(motion, 1) * mode.weights)


def _as_in_papers(mode: CriticalMode, value: float, speed: float) -> dict[str, float | None]:
    """Return L, l1 and l2, the coefficients in the bases that papers on planar maps use."""
    quantities: dict[str, float | None] = {"L": None, "l1": None, "l2": None}
    weights = mode.weights[: mode.family.size]
    if mode.kind == "neimark_sacker" and mode.family.size == 2:
        a11, a12 = mode.matrix[0] * weights[0] / weights
        quantities["L"] = float(value * (a12**2 + abs(mode.multiplier - a11) ** 2) / 4)
    if mode.kind == "flip":
        quantities["l1"] = -2 * speed
        if abs(mode.right[-1]) > 1e-12:
            quantities["l2"] = float(2 * value / (mode.q[-1] * weights[-1]) ** 2)
    return quantities
