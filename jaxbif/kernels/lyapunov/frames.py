"""A frame of tangent vectors, and how much each of its directions is stretched."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.models.definition import State
from jaxbif.numerics import floats
from jaxbif.numerics.matrices import SPELLED_OUT, Rows, generic_direction, push_rows
from jaxbif.numerics.selection import choose, largest

Step = Callable[[State], State]


class PlanarFrame:
    """One vector and the determinant. The second exponent is then exact under any contraction,
    and a step needs no orthogonalisation."""

    def __init__(self, like: State) -> None:
        self._fresh = generic_direction(2, like[0])
        self.start = (self._fresh, jnp.ones_like(like[0]))

    def leading(self, frame: Any) -> State:
        return frame[0]  # type: ignore[no-any-return]

    def push(self, step: Step, point: State, frame: Any) -> tuple[State, Any]:
        (u, v), area = frame
        one = jnp.ones_like(area)
        # One state at a time, so that the other's zero tangent is never multiplied out.
        following, (a, c) = jax.jvp(lambda x: step((x, point[1])), (point[0],), (one,))
        _, (b, d) = jax.jvp(lambda y: step((point[0], y)), (point[1],), (one,))
        return following, ((a * u + b * v, c * u + d * v), area * (a * d - b * c))

    def collect(self, frame: Any) -> tuple[Any, State]:
        """The frame made ready for another stride, and the logarithm of each stretch."""
        vector, area = frame
        inverse = 1 / lax.stop_gradient(largest(vector))
        u, v = (each * inverse for each in vector)
        length = jnp.sqrt(u * u + v * v)
        usable = (inverse > 0) & (inverse < jnp.inf)
        first = floats.log_magnitude(jnp.where(usable, length, 1) / inverse)
        second = jnp.where(first == -jnp.inf, first, floats.log_magnitude(area) - first)
        unit = choose(usable, (u * (1 / length), v * (1 / length)), self._fresh)
        return (unit, jnp.ones_like(area)), (first, second)


class OrthonormalFrame:
    """A QR factorisation at every step. Reflections and rotations keep the frame orthonormal even
    where the Jacobian is singular, which Gram-Schmidt does not."""

    def __init__(self, like: State) -> None:
        size = len(like)
        rows: Rows = tuple(generic_direction(size, like[0], 3 * row + 1) for row in range(size))
        if size > SPELLED_OUT:
            rows = tuple(map(jnp.stack, rows))
        self._fresh = _orthonormalised(rows)[0]
        self.start = (self._fresh, tuple(map(jnp.ones_like, like)))

    def leading(self, frame: Any) -> State:
        return tuple(row[0] for row in frame[0])

    def push(self, step: Step, point: State, frame: Any) -> tuple[State, Any]:
        following, rows = push_rows(step, point, frame[0])
        rows, stretches = _orthonormalised(rows)
        return following, (rows, tuple(map(jnp.multiply, frame[1], stretches)))

    def collect(self, frame: Any) -> tuple[Any, State]:
        rows, stretches = frame
        rows = choose(jnp.isfinite(largest(stretches)), rows, self._fresh)
        return (rows, self.start[1]), tuple(map(floats.log_magnitude, stretches))


def frame_for(like: State) -> PlanarFrame | OrthonormalFrame:
    return PlanarFrame(like) if len(like) == 2 else OrthonormalFrame(like)


def _orthonormalised(rows: Rows) -> tuple[Rows, State]:
    """Q and the diagonal of R. The first vector keeps its sign, which counts at a corner."""
    return _by_rotations(rows) if isinstance(rows[0], tuple) else _by_reflections(jnp.stack(rows))


def _by_rotations(rows: Rows) -> tuple[Rows, State]:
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


def _by_reflections(matrix: Array) -> tuple[Rows, State]:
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
    return tuple(work[:, size:].T * sign[None, :]), tuple(stretches)
