"""Eigenvalues of a small real matrix, without LAPACK."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.numerics import floats
from jaxbif.numerics.matrices import Rows, as_matrix, eliminated
from jaxbif.numerics.selection import Vector, in_order_of, largest

# Two or three sweeps are usual; LAPACK gives up after 30.
_SWEEPS_PER_EIGENVALUE = 40
# Each pass takes about half the logarithm out of an imbalance, which a float holds 2¹¹ bits of.
_BALANCING_PASSES = 12


class Eigenvalues(NamedTuple):
    """The eigenvalues with the largest modulus first, or NaN if they could not be computed.

    Of a conjugate pair, the one with the positive imaginary part comes first.
    """

    real: Array
    imag: Array

    @property
    def moduli(self) -> Array:
        return jnp.hypot(self.real, self.imag)


def eigenvalues(matrix: Array) -> Eigenvalues:
    """Return the eigenvalues of a real square matrix.

    Up to 2 × 2 they have closed forms. A larger matrix is balanced (Parlett and Reinsch 1969),
    reduced to Hessenberg form, and swept by the double-shift QR iteration (Francis 1962).
    """
    if len(matrix) > 2:
        return _by_iteration(matrix)
    return Eigenvalues(*map(jnp.stack, eigenvalues_by_entry(tuple(map(tuple, matrix)))))


def eigenvalues_by_entry(rows: Rows) -> tuple[Vector, Vector]:
    """Return the real and the imaginary parts of the eigenvalues, each as a tuple of scalars."""
    if len(rows) == 1:
        return (rows[0][0],), (jnp.zeros_like(rows[0][0]),)
    if len(rows) == 2:
        first, second, imag = _pair(*rows[0], *rows[1])
        return (first, second), (imag, 0 - imag)
    real, imag = _by_iteration(as_matrix(rows))
    return tuple(real), tuple(imag)


def _pair(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array]:
    """Return the real parts, the larger first, and the imaginary part for [[a, b], [c, d]]."""
    # Only the product b·c matters, so the two need not share a scale.
    size = largest([a, d, jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c))])
    exponent = floats.binary_exponent(size)
    scale, inverse = (floats.power_of_two(each, size.dtype) for each in (exponent, -exponent))
    half_gap = (a - d) * inverse / 2
    coupling = (b * inverse) * (c * inverse)
    # Unlike trace² − 4·determinant, this does not cancel when the roots are close.
    discriminant = half_gap * half_gap + coupling
    is_double, is_real = discriminant == 0, discriminant >= 0
    root = jnp.where(is_double, 0, jnp.sqrt(jnp.where(is_double, 1, jnp.abs(discriminant))))
    # Each real root is a diagonal entry plus a shift, which is exact for a triangular matrix.
    spread = half_gap + jnp.where(half_gap >= 0, root, -root)
    shift = scale * coupling / jnp.where(spread == 0, 1, spread)
    near_a, near_d = a + shift, d - shift
    a_leads = (jnp.abs(near_a) > jnp.abs(near_d)) | ((near_a == -near_d) & (near_a > 0))
    mean = (a + d) / 2
    return (
        jnp.where(is_real, jnp.where(a_leads, near_a, near_d), mean + 0 * root),
        jnp.where(is_real, jnp.where(a_leads, near_d, near_a), mean + 0 * root),
        jnp.where(is_real, 0, scale * root),
    )


@jax.custom_jvp
def _by_iteration(matrix: Array) -> Eigenvalues:
    """Return the eigenvalues of a matrix larger than 2 × 2, by the QR iteration."""
    finite = jnp.isfinite(matrix).all()
    balanced = _balanced(jnp.where(finite, matrix, 0))
    scale = jnp.abs(balanced).max()
    scale = _power_of_two(jnp.where(scale > 0, scale, 1))
    schur, coupled = _schur_form(_hessenberg_form(balanced / scale))
    converged = finite & ~(coupled[1:] & coupled[:-1]).any()

    diagonal = _band(schur, 0)
    first, second, imag = _pair(diagonal[:-1], _band(schur, 1), _band(schur, -1), diagonal[1:])
    opens, closes = jnp.pad(coupled, (0, 1)), jnp.pad(coupled, (1, 0))

    def by_block(opening: Array, closing: Array, single: Array | int) -> Array:
        rest = jnp.where(closes, jnp.pad(closing, (1, 0)), single)
        return scale * jnp.where(opens, jnp.pad(opening, (0, 1)), rest)

    values = Eigenvalues(by_block(first, second, diagonal), by_block(imag, 0 - imag, 0))
    moduli = values.moduli
    return Eigenvalues(*(jnp.where(converged, in_order_of(moduli, x), jnp.nan) for x in values))


@_by_iteration.defjvp
def _perturbation(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigenvalues, Eigenvalues]:
    """Differentiate simple eigenvalues by dλ = lᵀ·dA·r / lᵀr, with l and r by inverse iteration."""
    (matrix,), (change,) = primals, tangents
    values = _by_iteration(matrix)
    roots = lax.complex(values.real, values.imag)
    full = matrix.astype(roots.dtype)
    # The offset keeps the shifted matrix regular, and is the pivot wherever rounding cancels it.
    eps, radius = jnp.finfo(matrix.dtype).eps, values.moduli[0]
    offset = (16 * eps * jnp.where(radius == 0, 1, radius)).astype(roots.dtype)

    def null_vector(shifted: Array) -> Array:
        vector = jnp.cos(jnp.arange(1, len(matrix) + 1, dtype=matrix.dtype)).astype(roots.dtype)
        for _ in range(2):
            vector = eliminated(shifted, vector[:, None], offset)[:, 0]
            vector = vector / jnp.abs(vector).max().astype(roots.dtype)
        return vector

    def gradient(root: Array) -> Array:
        shifted = full - (root + offset) * jnp.eye(len(matrix), dtype=roots.dtype)
        left, right = null_vector(shifted.T), null_vector(shifted)
        # A defective eigenvalue has no finite derivative. An infinite one would put NaN into the
        # gradient of every other, since `grad` multiplies it by 0.
        overlap = jnp.sum(left * right)
        return (
            left[:, None] * right[None, :] / jnp.where(jnp.abs(overlap) < eps**2, eps**2, overlap)
        )

    gradients = jax.vmap(gradient)(roots)
    parts = (jnp.sum(part * change, axis=(1, 2)) for part in (gradients.real, gradients.imag))
    return values, Eigenvalues(*parts)


def _band(matrix: Array, offset: int) -> Array:
    """Return the diagonal that lies `offset` places above the main one."""
    mask = jnp.eye(len(matrix), k=offset, dtype=bool)
    entries = jnp.where(mask, matrix, 0).sum(axis=1 if offset >= 0 else 0)
    return entries[: len(matrix) - abs(offset)]


def _power_of_two(value: Array) -> Array:
    """Return the power of two nearest to a positive value. Scaling by it does not round."""
    return floats.power_of_two(floats.binary_exponent(value * 2**0.5), value.dtype)


def _balanced(matrix: Array) -> Array:
    """Return a matrix with the same eigenvalues, whose rows and columns are of like size."""
    off_diagonal = ~jnp.eye(len(matrix), dtype=bool)

    def balance(_: Array, current: Array) -> Array:
        sizes = jnp.where(off_diagonal, jnp.abs(current), 0)
        columns, rows = sizes.sum(axis=0), sizes.sum(axis=1)
        # A state that feeds no other, or is fed by none, has its diagonal entry as an eigenvalue.
        linked = (columns > 0) & (rows > 0)
        kept = (linked[:, None] & linked[None, :]) | ~off_diagonal
        # The fourth root, since all states move at once and each link has two ends.
        ratio = jnp.sqrt(jnp.sqrt(rows)) / jnp.sqrt(jnp.sqrt(columns))
        factor = _power_of_two(jnp.where(linked, ratio, 1))
        return jnp.where(kept, current * (factor[None, :] / factor[:, None]), 0)

    return lax.fori_loop(0, _BALANCING_PASSES, balance, matrix)


def _reflected(matrix: Array, vector: Array, target: Array) -> Array:
    """Return P·matrix·P, where the Householder reflection P takes `vector` to the axis `target`."""
    scale = jnp.abs(vector).max()
    needed = jnp.where(target, 0, jnp.abs(vector)).max() > 0
    vector = vector / jnp.where(needed, scale, 1)
    length = jnp.sqrt(jnp.sum(vector * vector))
    normal = vector + jnp.where(target, jnp.where(vector < 0, -length, length), 0)
    weighted = normal * jnp.where(needed, 2 / jnp.sum(normal * normal), 0)
    matrix = matrix - weighted[:, None] * jnp.sum(normal[:, None] * matrix, axis=0)[None, :]
    return matrix - jnp.sum(matrix * normal[None, :], axis=1)[:, None] * weighted[None, :]


def _hessenberg_form(matrix: Array) -> Array:
    """Return a similar matrix that has only zeros below its first subdiagonal."""
    index = jnp.arange(len(matrix))

    def clear(column: Array, current: Array) -> Array:
        entries = lax.dynamic_index_in_dim(current, column, 1, keepdims=False)
        return _reflected(current, jnp.where(index > column, entries, 0), index == column + 1)

    return jnp.triu(lax.fori_loop(0, len(matrix) - 2, clear, matrix), -1)


def _schur_form(matrix: Array) -> tuple[Array, Array]:
    """Return the real Schur form, and which of its subdiagonal entries are not zero.

    The method is that of Golub and Van Loan (2013, section 7.5), with masks in
    place of the moving window so that every cell runs the same operations.
    """
    size = len(matrix)
    index = jnp.arange(size)
    eps = jnp.finfo(matrix.dtype).eps

    def deflated(current: Array) -> tuple[Array, Array]:
        # The matrix has been scaled to norm about 1, so this is a backward error of one rounding.
        coupled = jnp.abs(_band(current, -1)) > eps
        dropped = jnp.eye(size, k=-1, dtype=bool) & ~jnp.pad(coupled, (0, 1))[None, :]
        return jnp.where(dropped, 0, jnp.triu(current, -1)), coupled

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, coupled, count = carry
        return (coupled[1:] & coupled[:-1]).any() & (count < _SWEEPS_PER_EIGENVALUE * size)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, coupled, count = carry
        last = jnp.max(jnp.where(coupled[1:] & coupled[:-1], index[2:], 2))
        first = jnp.max(jnp.where(~coupled & (index[1:] <= last), index[1:], 0))
        diagonal, above, below = (_band(current, offset) for offset in (0, 1, -1))

        def at(band: Array, position: Array) -> Array:
            return jnp.where(index[: len(band)] == position, band, 0).sum()

        # The shifts are the eigenvalues of the window's last 2 × 2 block. Every tenth sweep takes
        # others, which breaks the cycles that symmetric matrices such as permutations fall into.
        kick = jnp.abs(at(below, last - 1)) + jnp.abs(at(below, last - 2))
        exceptional = count % 10 == 9
        p = jnp.where(exceptional, at(diagonal, last) + 0.75 * kick, at(diagonal, last - 1))
        q = jnp.where(exceptional, p, at(diagonal, last))
        coupling = at(above, last - 1) * at(below, last - 1)
        coupling = jnp.where(exceptional, -0.4375 * kick * kick, coupling)
        corner, link = at(diagonal, first), at(below, first)
        column = [
            (corner - p) * (corner - q) - coupling + at(above, first) * link,
            link * ((corner - p) + (at(diagonal, first + 1) - q)),
            link * at(below, first + 1),
        ]
        bulge = sum(jnp.where(index == first + k, column[k], 0) for k in range(3))

        def chase(row: Array, current: Array) -> Array:
            previous = lax.dynamic_index_in_dim(current, jnp.maximum(row - 1, 0), 1, keepdims=False)
            inside = (row >= first) & (index >= row) & (index <= jnp.minimum(row + 2, last))
            vector = jnp.where(inside, jnp.where(row == first, bulge, previous), 0)
            return _reflected(current, vector, index == row)

        return *deflated(lax.fori_loop(0, size - 1, chase, current)), count + 1

    schur, coupled, _ = lax.while_loop(unfinished, sweep, (*deflated(matrix), jnp.int32(0)))
    return schur, coupled
