"""Critical normal-form coefficients by projection, in any dimension.

The formulas and the scaling, ‖q‖ = 1 and ⟨p, q⟩ = 1, are those of Kuznetsov's Elements of Applied
Bifurcation Theory and of MatContM. docs/bifurcations.md lists them.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import Equations, unit_pair
from jaxbif.bifurcation.families.family import Family, Floats, eigenvalues

# A double multiplier is computed only to the square root of the rounding error.
CRITICAL = 1e-6
_RESONANT = 1e-8
_PROBE = 1e-10


class Mode:
    """The critical multiplier at `u`, its eigenvectors and the derivatives of the map.

    All are in units of `weights`, except that q has length 1 in the units of the model.
    """

    def __init__(self, family: Family, u: Floats, kind: str) -> None:
        self.family, self.u, self.kind = family, u, kind
        size = family.size
        self.weights = family.weights(u)
        _, self.jacobian, self.hessian = Equations(family).expansion(u, self.weights)
        self.matrix = self.jacobian[:, :size] + np.eye(size)
        self.multipliers = eigenvalues(self.matrix)
        if kind == "neimark_sacker":
            pair = unit_pair(self.multipliers)
            critical = list(pair[np.argsort(-pair.imag)])
            self.multiplier = critical[0]
        else:
            target = -1 if kind == "flip" else 1
            critical = [self.multipliers[np.argmin(np.abs(self.multipliers - target))]]
            self.multiplier = critical[0].real
        self.others = self.multipliers
        for each in critical:
            self.others = np.delete(self.others, np.argmin(np.abs(self.others - each)))
        self.left = self.right = np.full(size, np.nan)
        if np.isfinite(self.matrix).all():
            left, _, right = np.linalg.svd(self.matrix - self.multiplier * np.eye(size))
            self.left, self.right = left[:, -1], right[-1].conj()
        unscaled = self.right * self.weights[:size]
        leading = unscaled[np.argmax(np.abs(unscaled) >= (1 - 1e-6) * np.abs(unscaled).max())]
        self.q = self.right * (np.abs(leading) / leading) / np.linalg.norm(unscaled)
        # The row that takes ⟨p, ·⟩.
        self.p = self.left.conj() / (self.left.conj() @ self.q)

    def bilinear(self, one: Floats, other: Floats) -> Floats:
        return self.hessian[:, : len(one), : len(other)] @ other @ one

    def _resolved(self, shift: complex, vector: Floats) -> Floats:
        """(shift·I − A)⁻¹ vector."""
        return np.linalg.solve(shift * np.eye(len(vector)) - self.matrix, vector)

    def terms(self) -> Floats:
        """The parts whose sum is the coefficient."""
        p, q, size = self.p, self.q, self.family.size
        square = self.bilinear(q, q)
        if self.kind in ("fold", "transcritical"):
            return p * square / 2
        cube = self.family.third(self.u, q * self.weights[:size]) / self.weights[:size]
        try:
            if self.kind == "neimark_sacker":
                mean = 2 * self.bilinear(q, self._resolved(1, self.bilinear(q, q.conj())))
                double = self.bilinear(q.conj(), self._resolved(self.multiplier**2, square))
                return (p * np.array([cube, mean, double]) / self.multiplier).ravel() / 2
            if self.kind == "flip":
                bend = self._resolved(1, square)
            else:
                # I − A is singular along q, which this term fills in.
                regular = np.eye(size) - self.matrix + np.outer(q, p)
                bend = np.linalg.solve(regular, square - (p @ square) * q)
        except np.linalg.LinAlgError:
            return np.array([np.nan])
        return (p * np.array([cube, 3 * self.bilinear(q, bend)])).ravel() / 6

    def drift(self, tangent: Floats) -> float:
        """d|λ|/dμ along the branch with this tangent, for the last parameter μ."""
        change = self.p @ self.bilinear(self.q, tangent / self.weights) / tangent[-1]
        return float((change * np.conj(self.multiplier)).real / abs(self.multiplier))

    def obstacle(self) -> str | None:
        """What in the multipliers keeps the normal form of this kind from applying."""
        if self.kind == "neimark_sacker":
            for order in (1, 2, 3, 4):
                if abs(self.multiplier**order - 1) < (CRITICAL if order < 3 else _RESONANT):
                    return f"it is at a strong resonance, 1:{order} (R{order})"
        elif (np.abs(self.others - self.multiplier) < CRITICAL).any():
            order = 2 if self.kind == "flip" else 1
            return (
                f"the multiplier {round(self.multiplier)} is double, as at the strong resonance "
                f"1:{order} (R{order})"
            )
        if (np.abs(np.abs(self.others) - 1) < _RESONANT).any():
            return "another multiplier is on the unit circle too"
        return None


class Coefficient(NamedTuple):
    """The value, and the size below which it cannot be told from zero."""

    value: float
    error: float
    is_smooth: bool


def coefficient(mode: Mode, *, thorough: bool = True) -> Coefficient:
    """The coefficient. Its error comes from its cancellation and from moving the point a little.

    Without `thorough`, the point is moved only if the value is small for the size of the state.
    """
    terms = mode.terms()
    value = float(terms.sum().real)
    error, is_smooth = 1e-11 * float(np.abs(terms).sum()), math.isfinite(value)
    is_smooth &= mode.family.is_smooth_at(mode.u, 2)
    order = 1 if mode.kind in ("fold", "transcritical") else 2
    if is_smooth and (thorough or abs(value) < 1e-7 * np.linalg.norm(mode.q) ** order):
        # Unequal entries, so that the probe leaves a diagonal on which a symmetric map is special.
        offset = _PROBE * mode.weights * np.linspace(1, 0.5, len(mode.u))
        # A long cycle's derivatives change over much shorter distances.
        offset *= min(1, (16 / mode.family.period) ** 2)
        for sign in (1, -1):
            moved = Mode(mode.family, mode.u + sign * offset, mode.kind)
            error = float(np.fmax(error, 10 * abs(moved.terms().sum().real - value)))
            for here, there in ((mode.matrix, moved.matrix), (mode.hessian, moved.hessian)):
                is_smooth &= not np.abs(there - here).max() > 1e-3 * (1 + np.abs(here).max())
    return Coefficient(value, error, is_smooth)


def judge(mode: Mode, found: Coefficient) -> tuple[str | None, str | None]:
    """The criticality, and the reason if it is `degenerate`."""
    reason = mode.obstacle()
    if reason is None and not found.is_smooth:
        reason = "the map is not smooth enough there to have a normal form"
    if reason is None and abs(found.value) <= found.error:
        reason = "the normal-form coefficient is zero"
    if reason is not None:
        return "degenerate", reason
    if mode.kind in ("fold", "transcritical"):
        return None, None
    is_super = (found.value > 0) == (mode.kind == "flip")
    return "supercritical" if is_super else "subcritical", None
