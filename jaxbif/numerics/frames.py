"""Frames of tangent vectors, and how much a map stretches each of their directions.

The three kinds have the same methods. `push` takes a frame through one step. After each stride,
`collect` gives the logarithm of each direction's stretch, and starts the frame's record afresh.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.numerics import floats
from jaxbif.numerics.matrices import SPELLED_OUT, Rows, as_matrix, generic_direction, push_rows
from jaxbif.numerics.selection import Vector, choose, largest, max_norm

Map = Callable[[Vector], Vector]
Frame = TypeVar("Frame")


class Frames(Protocol[Frame]):
    start: Frame

    def leading(self, frame: Frame) -> Vector:
        """Return the frame's first vector."""

    def push(self, step: Map, point: Vector, frame: Frame) -> tuple[Vector, Frame]:
        """Return the image of the point, and that of the frame under the Jacobian there."""

    def collect(self, frame: Frame) -> tuple[Frame, Vector]:
        """Return the frame for the next stride, and the logarithms. The first one is a scalar."""


class PlanarFrames:
    """A frame is one vector and the determinant.

    The second exponent is then exact under any contraction, and no step needs to orthogonalise.
    """

    def __init__(self, like: Vector) -> None:
        self._fresh = generic_direction(2, like[0])
        self.start = (self._fresh, jnp.ones_like(like[0]))

    def leading(self, frame: tuple[Vector, Array]) -> Vector:
        return frame[0]

    def push(
        self, step: Map, point: Vector, frame: tuple[Vector, Array]
    ) -> tuple[Vector, tuple[Vector, Array]]:
        (u, v), area = frame
        one = jnp.ones_like(area)
        # One state at a time, so that the other's zero tangent is never multiplied out.
        following, (a, c) = jax.jvp(lambda x: step((x, point[1])), (point[0],), (one,))
        _, (b, d) = jax.jvp(lambda y: step((point[0], y)), (point[1],), (one,))
        return following, ((a * u + b * v, c * u + d * v), area * (a * d - b * c))

    def collect(self, frame: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], Vector]:
        vector, area = frame
        inverse = 1 / lax.stop_gradient(largest(vector))
        u, v = (each * inverse for each in vector)
        length = jnp.sqrt(u * u + v * v)
        usable = (inverse > 0) & (inverse < jnp.inf)
        first = floats.log_magnitude(jnp.where(usable, length, 1) / inverse)
        second = jnp.where(first == -jnp.inf, first, floats.log_magnitude(area) - first)
        unit: Vector = (u * (1 / length), v * (1 / length))
        return (choose(usable, unit, self._fresh), jnp.ones_like(area)), (first, second)


class SquareFrames:
    """A frame is a square matrix with the product of its stretches, and is factorised at each step.

    Reflections and rotations keep it orthonormal even where the Jacobian is singular, which
    Gram-Schmidt does not.
    """

    def __init__(self, like: Vector) -> None:
        size, zero = sum(each.size for each in like), jnp.zeros((), like[0].dtype)
        rows: Rows = tuple(generic_direction(size, zero, 3 * row + 1) for row in range(size))
        if size > SPELLED_OUT:
            rows = tuple(map(jnp.stack, rows))
        self._fresh, stretches = _orthonormalised((as_matrix(rows),) if like[0].ndim else rows)
        self.start = (self._fresh, tuple(map(jnp.ones_like, stretches)))

    def leading(self, frame: tuple[Rows, Vector]) -> Vector:
        return tuple(row[0] if isinstance(row, tuple) else row[..., 0] for row in frame[0])

    def push(
        self, step: Map, point: Vector, frame: tuple[Rows, Vector]
    ) -> tuple[Vector, tuple[Rows, Vector]]:
        following, rows = push_rows(step, point, frame[0])
        rows, stretches = _orthonormalised(rows)
        return following, (rows, tuple(map(jnp.multiply, frame[1], stretches)))

    def collect(self, frame: tuple[Rows, Vector]) -> tuple[tuple[Rows, Vector], Vector]:
        rows, stretches = frame
        rows = choose(jnp.isfinite(max_norm(stretches)), rows, self._fresh)
        return (rows, self.start[1]), tuple(map(floats.log_magnitude, stretches))


class ThinFrames:
    """A frame is a few rows of a long vector's length, with the logarithms of their stretches.

    The modified Gram-Schmidt method orthonormalises it at each step, and needs no square matrix.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self._fresh = rows
        self.start = (jnp.asarray(rows), jnp.zeros(len(rows), rows.dtype))

    def leading(self, frame: tuple[Array, Array]) -> Vector:
        return (frame[0][0],)

    def push(
        self, step: Map, point: Vector, frame: tuple[Array, Array]
    ) -> tuple[Vector, tuple[Array, Array]]:
        push = jax.vmap(lambda row: jax.jvp(step, (point,), ((row,),)), out_axes=(None, 0))
        following, (rows,) = push(frame[0])
        rows, logs = _by_gram_schmidt(rows, self._fresh)
        return following, (rows, frame[1] + logs)

    def collect(self, frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Vector]:
        rows, logs = frame
        return (rows, self.start[1]), (logs[0], logs[1:]) if len(logs) > 1 else (logs[0],)


def _orthonormalised(rows: Rows) -> tuple[Rows, Vector]:
    """Return Q and the diagonal of R. The first vector keeps its sign, as a corner needs."""
    if isinstance(rows[0], tuple):
        return _by_rotations(rows)
    frame, stretches = _by_reflections(as_matrix(rows))
    if rows[0].ndim == 2:
        return (frame,), (stretches[0], stretches[1:])
    return tuple(frame), tuple(stretches)


def _by_rotations(rows: Rows) -> tuple[Rows, Vector]:
    size = len(rows)
    # Each row of the matrix, followed by the same row of the identity, which becomes Q transposed.
    work = [
        [*row, *(jnp.full_like(row[0], i == j) for j in range(size))] for i, row in enumerate(rows)
    ]
    for column in range(size - 1):
        for below in range(column + 1, size):
            upper, lower = work[column], work[below]
            scale = lax.stop_gradient(largest([upper[column], lower[column]]))
            inverse = 1 / jnp.where(scale > 0, scale, 1)
            a, b = jnp.where(scale > 0, upper[column] * inverse, 1), lower[column] * inverse
            shrink = 1 / jnp.sqrt(a * a + b * b)
            cos, sin = a * shrink, b * shrink
            work[column] = [cos * p + sin * q for p, q in zip(upper, lower, strict=True)]
            work[below] = [cos * q - sin * p for p, q in zip(upper, lower, strict=True)]
    if size == 1:
        work = [[jnp.where(rows[0][0] < 0, -each, each) for each in work[0]]]
    frame = tuple(zip(*(row[size:] for row in work), strict=True))
    return frame, tuple(work[index][index] for index in range(size))


def _by_reflections(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    index = jnp.arange(size)

    def reflect(work: Array, column: Array) -> tuple[Array, Array]:
        vector = jnp.where(index >= column, lax.dynamic_index_in_dim(work, column, 1, False), 0)
        scale = lax.stop_gradient(jnp.abs(vector).max())
        vector = jnp.where(
            scale > 0,
            vector / jnp.where(scale > 0, scale, 1),
            (index == column).astype(scale.dtype),
        )
        length = jnp.sqrt(jnp.sum(vector * vector))
        normal = vector + jnp.where(index == column, jnp.where(vector < 0, -length, length), 0)
        along = jnp.sum(normal[:, None] * work, axis=0) * (2 / jnp.sum(normal * normal))
        return work - normal[:, None] * along[None, :], scale * length

    work = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    work, stretches = lax.scan(reflect, work, index)
    sign = jnp.where((index == 0) & (work[0, 0] < 0), -1, 1).astype(matrix.dtype)
    return work[:, size:].T * sign[None, :], stretches


def _by_gram_schmidt(frame: Array, fresh: np.ndarray) -> tuple[Array, Array]:
    """Return orthonormal rows and the logarithms of their stretches.

    A row that has vanished or is not finite is replaced by the same row of `fresh`.
    """
    rows = np.arange(len(frame), dtype=np.int32)

    def take(frame: Array, row: Array) -> tuple[Array, Array]:
        vector, spare = (lax.dynamic_index_in_dim(x, row, keepdims=False) for x in (frame, fresh))
        unit, log = _normalised(vector, spare)
        along = jnp.where((rows > row) & jnp.isfinite(log), jnp.sum(frame * unit, axis=1), 0)
        rest = frame - along[:, None] * unit
        return jnp.where((rows == row)[:, None], unit, rest), log

    return lax.scan(take, frame, jnp.asarray(rows))


def _normalised(vector: Array, spare: Array) -> tuple[Array, Array]:
    """Return the unit vector, or `spare` if there is none, and the logarithm of the length."""
    size = lax.stop_gradient(jnp.abs(vector).max())
    usable, exponent = (size > 0) & (size < jnp.inf), floats.binary_exponent(size)
    scaled = vector * floats.power_of_two(-exponent, size.dtype)
    length = jnp.sqrt(jnp.where(usable, jnp.sum(scaled * scaled), 1))
    log = exponent.astype(size.dtype) * math.log(2) + jnp.log(length)
    fault = jnp.where(size == 0, -jnp.inf, jnp.full_like(size, jnp.nan))
    return jnp.where(usable, scaled * (1 / length), spare), jnp.where(usable, log, fault)
