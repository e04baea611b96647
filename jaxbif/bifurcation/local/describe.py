"""Turn a point with a critical multiplier into a `Bifurcation`."""

import math
from typing import Any

import numpy as np

from jaxbif.bifurcation.families.equations import Crossing, equations_for, solve
from jaxbif.bifurcation.families.family import Family, Floats
from jaxbif.bifurcation.local import borders, normal_forms
from jaxbif.bifurcation.local.normal_forms import CRITICAL, Mode
from jaxbif.bifurcation.results import Bifurcation

# Newton's method may move a located point this far, in units of the weights.
_POLISH = 1e-4
# A new orbit is tried at this size, where terms of second order are negligible.
_AMPLITUDE = 1e-7


def polished(family: Family, u: Floats, kind: str) -> Floats | None:
    """The nearby solution of the equations that define `kind`, if there is one."""
    equations = equations_for(kind, family)
    solution = solve(equations, u)
    if solution is None or np.abs((solution.u - u) / family.weights(u)).max() > _POLISH:
        return None
    if isinstance(equations, Crossing) and not equations.holds(solution.u):
        return None
    return solution.u


def identify(family: Family, u: Floats, multiplier: complex) -> tuple[str, Floats] | None:
    """The kind and the exact place of the bifurcation at which `multiplier` is critical.

    None if it is not on the unit circle after all: it jumped across.
    """
    if abs(multiplier.imag) > CRITICAL and abs(abs(multiplier.real) - 1) > CRITICAL**2:
        kind = "neimark_sacker"
    else:
        kind = "flip" if multiplier.real < 0 else "fold"
    exact = polished(family, u, "transcritical") if kind == "fold" else None
    if exact is not None or (kind == "fold" and _loses_rank(family, u)):
        u = u if exact is None else exact
        quadratic = normal_forms.coefficient(Mode(family, u, "transcritical"))
        kind = "pitchfork" if abs(quadratic.value) <= quadratic.error else "transcritical"
        kind = "fold" if _is_double_fold(family, u) else kind
    elif (exact := polished(family, u, kind)) is not None:
        u = exact
    miss = abs(abs(Mode(family, u, kind).multiplier) - 1)
    return (kind, u) if miss < CRITICAL else None


def _loses_rank(family: Family, u: Floats) -> bool:
    """Whether branches cross at `u`, for a crossing too degenerate for Newton's method."""
    jacobian = Mode(family, u, "fold").jacobian
    if not np.isfinite(jacobian).all():
        return False
    return bool(np.linalg.svd(jacobian, compute_uv=False)[-1] < 1e-11)


def _is_double_fold(family: Family, u: Floats) -> bool:
    """Whether A − I loses rank twice, and the parameter restores one.

    Branches then meet without passing through, as at every fold of a holomorphic map.
    """
    jacobian = Mode(family, u, "fold").jacobian
    if family.size < 2 or not np.isfinite(jacobian).all():
        return False
    own, whole = (np.linalg.svdvals(x)[-2] for x in (jacobian[:, : family.size], jacobian))
    return bool(own < CRITICAL and whole > math.sqrt(CRITICAL))


def describe(family: Family, u: Floats, kind: str, tangent: Floats) -> Bifurcation:
    """The bifurcation at `u`, on the branch with this tangent, of a one-parameter family."""
    mode = Mode(family, u, kind)
    found = normal_forms.coefficient(mode)
    criticality, reason = normal_forms.judge(mode, found)
    obstacle = mode.obstacle() or ""
    value = found.value if found.is_smooth and "resonance" not in obstacle else math.nan
    speed = _transversality(mode, tangent) if "double" not in obstacle else math.nan
    if kind != "fold" and reason is None and not abs(speed) * mode.weights[-1] > _stillness(mode):
        criticality, reason = "degenerate", "the multiplier crosses the unit circle at zero speed"
    side = None
    if reason is None:
        is_above = (value * speed > 0) == (kind == "flip")
        side = "both" if kind == "transcritical" else "above" if is_above else "below"
    orbit = np.clip(family.orbit(u), family.floor, family.ceiling) + 0.0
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
        outside_domain=not (reason and kind == "pitchfork") and _is_born_outside(mode),
        level_set=family.level_set,
        **_as_in_papers(mode, value, speed),
    )


def describe_collision(collision: borders.Collision) -> Bifurcation:
    """The border collision of a one-parameter family."""
    piece, u = collision.contact[:2]
    own, across = (each[: piece.dimension] for each in collision.multipliers)
    side = {1.0: "above", -1.0: "below"}.get(collision.sense)
    if collision.scenario == "persistence":
        own, across, side = (*((across, own) if side == "above" else (own, across)), "both")
    elif collision.scenario == "nonsmooth_fold" and not abs(own[0]) <= abs(across[0]):
        own, across = (across, own) if np.isfinite(across).all() else (own, across)
    orbit = np.clip(piece.at_every_step(u, u), piece.floor, piece.ceiling) + 0.0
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


def _is_born_outside(mode: Mode) -> bool:
    """Whether the cycle is on the edge of the domain, and the new orbit swings across that edge."""
    family, u, size = mode.family, mode.u, mode.family.size
    if mode.kind in ("fold", "transcritical") or not np.isfinite(mode.right).all():
        return False

    def clearance(point: Floats) -> Floats:
        orbit = family.at_every_step(family.orbit(point), point)
        return np.minimum(orbit - family.floor, family.ceiling - orbit) / mode.weights[:size]

    on_edge = clearance(u) < _AMPLITUDE**2
    if not on_edge.any():
        return False
    swings = np.array([mode.right.real, mode.right.imag]) * _AMPLITUDE * mode.weights[:size]
    points = (u + np.append(swing, 0) for swing in (*swings, *-swings))
    return any((clearance(point)[on_edge] < -1e-4 * _AMPLITUDE).any() for point in points)


def _stillness(mode: Mode) -> float:
    """The speed that cannot be told from zero, which locates a point only roughly."""
    return 1e-9 * min(1, mode.weights[-1] / max(abs(mode.u[-1]), 1e-300))


def _transversality(mode: Mode, tangent: Floats) -> float:
    size = mode.family.size
    if mode.kind == "fold":
        return float(mode.p @ mode.jacobian[:, size] / mode.weights[size])
    if mode.kind in ("transcritical", "pitchfork"):
        directions = Crossing(mode.family).directions(mode.u)
        return mode.drift(directions[0] if len(directions) else tangent)
    try:
        motion = np.linalg.solve(mode.jacobian[:, :size], -mode.jacobian[:, size])
    except np.linalg.LinAlgError:
        return mode.drift(tangent)
    return mode.drift(np.append(motion, 1) * mode.weights)


def _as_in_papers(mode: Mode, value: float, speed: float) -> dict[str, Any]:
    """L, l1 and l2, in the bases that papers on planar maps use."""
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
