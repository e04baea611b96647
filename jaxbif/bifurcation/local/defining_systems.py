"""The equations that define a bifurcation, in JAX, so that its point can be differentiated.

`families.equations` eliminates the critical eigenvectors by a singular value decomposition, which
has no second derivatives where they are needed. Here those vectors are unknowns too (Kuznetsov
2004), and the equations need only the map and its Jacobian.

The states and the parameter are in units of fixed weights.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.numerics.floats import epsilon

# There are at most this many roundings in the residual of a cycle.
_ROUNDINGS = 64
# It takes a point u, which is a state followed by the parameter, to fᵖ(x) − x.
Gap = Callable[[Array], Array]


class Unknowns(NamedTuple):
    """A point of a defining system.

    Attributes:
        u: The state followed by the parameter.
        basis: The critical vectors, in columns.
        extra: A square matrix with a row for each of them. Each system says what it is.
    """

    u: Array
    basis: Array
    extra: Array


@dataclasses.dataclass(frozen=True)
class CriticalSubspace:
    """A fold, flip or Neimark-Sacker point: AV = VΛ, where the determinant of Λ is 1 or −1.

    V spans the critical eigenspace of the Jacobian A, and Λ is `extra`. Unlike a complex
    eigenvector, it stays regular at a strong resonance.

    Attributes:
        kind: `fold`, `flip` or `neimark_sacker`.
        dimension: That of the eigenspace. A symmetry, as of a ring, can make a multiplier multiple.
    """

    kind: str
    dimension: int

    def guess(self, gap: Gap, u: Array, multiplier: Array) -> Unknowns:
        """Return the unknowns at `u`, where the critical `multiplier` has this real part."""
        matrix = jax.jacfwd(gap)(u)[:, :-1] + jnp.eye(len(u) - 1, dtype=u.dtype)
        basis = jnp.linalg.svd(self._polynomial(matrix, multiplier))[2][-self.dimension :].T
        return Unknowns(u, basis, basis.T @ matrix @ basis)

    def equations(self, gap: Gap, point: Unknowns) -> tuple[Array, ...]:
        """Return the residuals, apart from those that normalise the basis."""
        u, basis, block = point

        def push(vector: Array) -> tuple[Array, Array]:
            return jax.jvp(gap, (u,), (jnp.pad(vector, (0, 1)),))

        residual, pushed = jax.vmap(push, 1, (None, 1))(basis)
        determinant = (-1) ** self.dimension if self.kind == "flip" else 1
        return residual, pushed + basis - basis @ block, jnp.linalg.det(block) - determinant

    def is_of_kind(self, gap: Gap, point: Unknowns, tolerance: float) -> Array:
        """Return False at a neutral saddle, and where a multiple multiplier has split."""
        block = point.extra
        mean = jnp.trace(block) / self.dimension
        is_whole = jnp.abs(self._polynomial(block, mean)).max() <= tolerance * (block**2).sum()
        return is_whole & (jnp.abs(mean) <= 1) if self.kind == "neimark_sacker" else is_whole

    def _polynomial(self, matrix: Array, real_part: Array) -> Array:
        """Return the polynomial in `matrix` whose roots are the critical multipliers."""
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        if self.kind == "neimark_sacker":
            return matrix @ matrix - 2 * real_part * matrix + identity
        return matrix - real_part * identity


@dataclasses.dataclass(frozen=True)
class BranchPoint:
    """A transcritical or pitchfork point, at which the equations of a fold are singular.

    This is Moore's system (1980): fᵖ(x) − x + βp = 0, where p is a left null vector of the Jacobian
    by the state and the parameter together. The branches cross only if β, which is `extra`, is 0.
    """

    kind: str

    def guess(self, gap: Gap, u: Array, multiplier: Array) -> Unknowns:
        """Return the unknowns at `u`."""
        normal = jnp.linalg.svd(jax.jacfwd(gap)(u))[0][:, -1:]
        return Unknowns(u, normal, jnp.zeros((1, 1), u.dtype))

    def equations(self, gap: Gap, point: Unknowns) -> tuple[Array, ...]:
        """Return the residuals, apart from the one that normalises p."""
        u, normal, imperfection = point
        return gap(u) + (normal @ imperfection)[:, 0], normal.T @ jax.jacfwd(gap)(u)

    def is_of_kind(self, gap: Gap, point: Unknowns, tolerance: float) -> Array:
        """Return False if the branches miss each other, or a pitchfork has a quadratic term."""
        u, normal, imperfection = point
        jacobian = jax.jacfwd(gap)(u)
        # Branches miss each other by about the square root of β, so it must vanish to rounding.
        rounding = _ROUNDINGS * epsilon(u) * (1 + jnp.abs(jacobian).max())
        crosses = jnp.abs(imperfection[0, 0]) <= rounding
        if self.kind != "pitchfork":
            return crosses
        null = jnp.pad(jnp.linalg.svd(jacobian[:, :-1])[2][-1], (0, 1))
        slope = jax.jvp(lambda at: normal[:, 0] @ jax.jacfwd(gap)(at), (u,), (null,))[1]
        return crosses & (jnp.abs(slope @ null) <= tolerance * (1 + jnp.abs(slope).max()))


DefiningSystem = CriticalSubspace | BranchPoint


def normalisation(basis: Array, first: Array) -> Array:
    """Return what is 0 if `basis` is orthonormal, and turned from `first` no more than it must be.

    The two conditions are the symmetric and the antisymmetric part of the result.
    """
    overlap = first.T @ basis
    return basis.T @ basis - jnp.eye(len(overlap), dtype=basis.dtype) + overlap - overlap.T
