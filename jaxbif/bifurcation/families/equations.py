"""The equations that define a cycle and each of its bifurcations, and Newton's method for them.

Residuals and Jacobians are in units of the family's weights.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.family import Family, Floats, eigenvalues

_ITERATIONS = 12
_SAME_POINT = 1e-6
_ROUNDING = 2e-15
_LIMITS = ("it leaves the range", "it leaves the domain")
AT_BORDER = "it meets a switching line"


class Equations:
    """f(x) = x, for the family's iterate f. Subclasses add a condition on the multipliers."""

    def __init__(self, family: Family, longest_step: float = 0.04) -> None:
        self.family, self.longest_step = family, longest_step
        # Why a path ends when each entry of `margins` turns negative.
        self.limits = [_LIMITS[0]] * 2 * len(family.names) + [_LIMITS[1]] * 2 * family.size
        self.limits += [AT_BORDER] * family.borders

    def __call__(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return self._cycle(u, weights, *self.family.first(u))

    def _cycle(
        self, u: Floats, weights: Floats, image: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats]:
        size = self.family.size
        residual = self.family.gap(image, u[:size]) / weights[:size]
        return residual, jacobian * weights / weights[:size, None] - np.eye(size, len(u))

    def expansion(self, u: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """f(x) − x with its Jacobian and its Hessian."""
        image, jacobian, hessian = self.family.second(u)
        hessian = hessian * weights * weights[:, None] / weights[: len(image), None, None]
        return *self._cycle(u, weights, image, jacobian), hessian

    def margins(self, u: Floats) -> Floats:
        """The distances to the limits of the path, negative beyond them."""
        family, params = self.family, u[self.family.size :]
        width, orbit = family.high - family.low, family.orbit(u)
        return np.concatenate(
            [
                (params - family.low) / width,
                (family.high - params) / width,
                (orbit.min(axis=0) - family.floor) / family.scale,
                (family.ceiling - orbit.max(axis=0)) / family.scale,
                family.clearances(u),
            ]
        )

    def clipped(self, u: Floats) -> Floats:
        """`u` without the rounding error that puts it just off a limit or off zero."""
        family = self.family
        low, high = np.append(family.floor, family.low), np.append(family.ceiling, family.high)
        near = 1e-12 * family.weights(u)
        u = np.where(np.abs(u) < 0.01 * near, 0, u)
        return np.where(u < low + near, low, np.where(u > high - near, high, u))

    def _spreads(self, u: Floats) -> Floats:
        """How far the state moves in each number of steps that divides the period."""
        family = self.family
        divisors = [steps for steps in range(1, family.period) if family.period % steps == 0]
        orbit = family.orbit(u)
        return family.gap(orbit[divisors], orbit[0]) / family.weights(u)[: family.size]

    def allows(self, u: Floats, following: Floats, step: float) -> bool:
        """Whether a step may be taken. A cycle may not pass through one of a lower period."""
        if self.family.period == 1:
            return True
        before, after = self._spreads(u), self._spreads(following)
        # An angle's spread also changes sign at half a turn, which is no concern.
        reverses = ((before * after).sum(axis=1) <= 0) & (np.abs(after - before).max(axis=1) < 0.5)
        return not reverses.any() and not self._vanishes(after, _SAME_POINT)

    def is_shorter(self, u: Floats, tolerance: float = _SAME_POINT) -> bool:
        """Whether the cycle through `u` has a lower period than the family."""
        return self.family.period > 1 and self._vanishes(self._spreads(u), tolerance)

    def _vanishes(self, spreads: Floats, tolerance: float) -> bool:
        # Deep in a cascade the two halves of a cycle lie about period⁻³ apart at their closest.
        tolerance *= min(1, (8 / self.family.period) ** 2)
        return bool((np.abs(spreads).max(axis=1) < tolerance).any())

    def natural_end(self, u: Floats) -> str | None:
        """Why the curve itself ends at `u`, where no step succeeds; None if that is not known."""
        return "it shrinks onto a cycle of lower period" if self.is_shorter(u, 0.02) else None


class RealMultiplier(Equations):
    """A multiplier is 1 or −1: the least singular value of A − λI vanishes."""

    def __init__(self, family: Family, multiplier: float) -> None:
        super().__init__(family)
        self.multiplier = multiplier

    def __call__(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residual, jacobian, hessian = self.expansion(u, weights)
        size = len(residual)
        shifted = jacobian[:, :size] + (1 - self.multiplier) * np.eye(size)
        left, values, right = np.linalg.svd(_finite(shifted))
        gradient = np.einsum("i,ijk,j->k", left[:, -1], hessian[:, :size], right[-1])
        return np.append(residual, values[-1]), np.vstack([jacobian, gradient])

    def natural_end(self, u: Floats) -> str | None:
        gradient = self(u, self.family.weights(u))[1][-1]
        if self.family.period > 1 and np.abs(gradient[: self.family.size]).max() < 1e-5:
            return "the tongue becomes too thin to resolve"
        return super().natural_end(u)


class UnitPair(Equations):
    """Two multipliers have the product 1. They are complex within the last two margins."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self.limits += ["it ends at a 1:1 resonance", "it ends at a 1:2 resonance"]

    def __call__(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residual, jacobian, hessian = self.expansion(u, weights)
        size = len(residual)
        matrix = _finite(jacobian[:, :size] + np.eye(size))
        one, other = unit_pair(eigenvalues(matrix))
        total, product = (one + other).real, (one * other).real
        # The pair's plane stays well defined where its two eigenvectors merge.
        left, _, right = np.linalg.svd(matrix @ matrix - total * matrix + product * np.eye(size))
        plane = right[-2:].T
        dual = np.linalg.solve(left[:, -2:].T @ plane, left[:, -2:].T)
        adjugate = total * np.eye(2) - dual @ matrix @ plane
        gradient = np.einsum("ji,ijk->k", plane @ adjugate @ dual, hessian[:, :size])
        return np.append(residual, product - 1), np.vstack([jacobian, gradient])

    def cosine(self, u: Floats) -> float:
        """cos θ, for the multipliers exp(±iθ)."""
        return float(unit_pair(self.family.multipliers(u)).sum().real / 2)

    def margins(self, u: Floats) -> Floats:
        cosine = self.cosine(u)
        return np.append(super().margins(u), [1 - cosine, 1 + cosine])


class Crossing(Equations):
    """Two branches cross: the Jacobian by state and parameters together loses rank.

    This is Moore's system (1980) with the left null vector eliminated. It has more equations than
    unknowns, and a solution only where the structure of the map makes branches cross.
    """

    def __call__(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residual, jacobian, hessian = self.expansion(u, weights)
        left, _, right = np.linalg.svd(_finite(jacobian))
        null, normal = right[len(residual) - 1 :], left[:, -1]
        return (
            np.concatenate([residual, null @ (normal @ jacobian)]),
            np.vstack([jacobian, null @ np.tensordot(normal, hessian, 1)]),
        )

    def holds(self, u: Floats) -> bool:
        """Whether the branches do meet at `u`, and not just pass close by."""
        residual, jacobian = Equations.__call__(self, u, self.family.weights(u))
        bound = 1e-13 * self.family.period * (1 + np.abs(jacobian).max())
        return bool(np.abs(residual).max() <= bound)

    def allows(self, u: Floats, following: Floats, step: float) -> bool:
        return super().allows(u, following, step) and self.holds(following)

    def directions(self, u: Floats) -> Floats:
        """For one parameter, the tangents of the two branches as rows, the stiller state first."""
        weights = self.family.weights(u)
        _, jacobian, hessian = self.expansion(u, weights)
        if not np.isfinite(hessian).all():
            return np.empty((0, len(u)))
        left, _, right = np.linalg.svd(jacobian)
        null = right[-2:]
        (low, high), axes = np.linalg.eigh(null @ np.tensordot(left[:, -1], hessian, 1) @ null.T)
        if not low < 0 < high:
            return np.empty((0, len(u)))
        mixtures = np.sqrt([high, -low]) * np.array([[1, 1], [1, -1]]) / math.sqrt(high - low)
        tangents = mixtures @ axes.T @ null
        return tangents[np.argsort(-np.abs(tangents[:, -1]))] * weights


def equations_for(kind: str, family: Family) -> Equations:
    if kind == "neimark_sacker":
        return UnitPair(family)
    if kind in ("transcritical", "pitchfork"):
        return Crossing(family)
    return RealMultiplier(family, 1.0 if kind == "fold" else -1.0)


def unit_pair(multipliers: Floats) -> Floats:
    """The two multipliers whose product is nearest 1."""
    misses = np.abs(np.outer(multipliers, multipliers) - 1)
    np.fill_diagonal(misses, np.inf)
    return multipliers[list(divmod(int(misses.argmin()), len(multipliers)))]


def _finite(matrix: Floats) -> Floats:
    # LAPACK may hang, or print, when it is given infinities.
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    return matrix


class Solution(NamedTuple):
    u: Floats
    jacobian: Floats


def solve(equations: Equations, guess: Floats, normal: Floats | None = None) -> Solution | None:
    """Newton's method, in the plane through `guess` with this normal or else by shortest steps."""
    family = equations.family
    u, weights, previous = guess, family.weights(guess), math.inf
    # Rounding a parameter moves it by this much of its weight, which matters in a narrow range.
    tolerance = max(1e-10, 1e-15 * np.abs(guess / weights).max())
    try:
        for _ in range(_ITERATIONS):
            residual, jacobian = equations(u, weights)
            if normal is None:
                rank = min(len(residual), len(u) - len(family.names) + 1)
                step = _shortest_step(_finite(jacobian), _finite(residual), rank)
            else:
                matrix = _finite(np.vstack([jacobian, normal]))
                right = _finite(np.append(residual, 0))
                is_square = len(matrix) == len(u)
                step = (
                    np.linalg.solve(matrix, right)
                    if is_square
                    else np.linalg.lstsq(matrix, right)[0]
                )
            length = np.abs(step).max()
            if not length < min(2, 2 * previous + 1e-7):
                return None
            if length > _ROUNDING:
                u = u - step * weights
                # An absent species must stay exactly absent: a root of −1e-20 is NaN.
                u[(guess == 0) & (np.abs(u) < 1e-14 * weights)] = 0
            if length < tolerance or previous / 2 < length < 1e-7:
                left_over = np.abs(residual - jacobian @ step).max()
                return Solution(u, jacobian) if left_over < 1e-9 else None
            previous = length
    except np.linalg.LinAlgError:
        pass
    return None


def _shortest_step(jacobian: Floats, residual: Floats, rank: int) -> Floats:
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    components = left[:, :rank].T @ residual
    return right[:rank].T @ np.where(components == 0, 0, components / values[:rank])
