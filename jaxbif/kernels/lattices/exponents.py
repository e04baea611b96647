"""The leading Lyapunov exponents of a lattice (Benettin and others 1980)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.kernels.lattices.dynamics import Lattice
from jaxbif.kernels.lyapunov.marks import PARTS
from jaxbif.kernels.lyapunov.spectrum import alignment_steps, errors_of
from jaxbif.kernels.lyapunov.tangents import bump
from jaxbif.kernels.lyapunov.windows import FixedCounts
from jaxbif.kernels.orbits.following import Orbit, follow
from jaxbif.models.definition import State
from jaxbif.numerics import floats
from jaxbif.numerics.loops import Count, Loop, Stride

# The sections of a window: the alignment, the lead, and parts that count from 0.
_SECTIONS = np.arange(-2, PARTS, dtype=np.int32)


def counts_of(transient: int, steps: int, size: int) -> FixedCounts:
    """A lattice's exponents lie close together, so its tangents take long to align."""
    align = min(transient, alignment_steps(size))
    return FixedCounts(transient - align, align, steps % PARTS, steps // PARTS)


def fresh_tangents(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A unit vector, or orthonormal rows, with no symmetry."""
    size, count = shape[-1], int(np.prod(shape[:-1]))
    # NumPy keeps the stream of this generator the same in all its versions.
    columns = np.random.RandomState(0).standard_normal((count, size)).T
    return np.linalg.qr(columns)[0].T.reshape(shape).astype(dtype)


class Growth(NamedTuple):
    """A measured window. For a frame of tangents, each rate has an entry for each of its rows.

    Attributes:
        exponent: The plain average of a tangent's growth; not finite if it overflowed or vanished.
        weighted: The weighted Birkhoff average.
        gains: The growth in each part, in e-folds.
        peaks: The state's largest magnitude in each half of the window.
    """

    orbit: Orbit
    tangents: Array
    exponent: Array
    weighted: Array
    gains: Array
    peaks: tuple[Array, Array]

    def error(self, counts: FixedCounts) -> Array:
        """Of a single tangent's exponent."""
        return errors_of(self.gains[:, None], self.exponent[None], counts)[0]


def measure(
    lattice: Lattice, loop: Loop, orbit: Orbit, tangents: Array, counts: FixedCounts
) -> Growth:
    """The window that follows the discarded steps, for one tangent or for a frame of rows."""
    dtype, is_frame = tangents.dtype, tangents.ndim == 2
    fresh, zero = fresh_tangents(tangents.shape, dtype), jnp.zeros(tangents.shape[:-1], dtype)
    # Within a stride the rows of a frame would all turn into the first.
    loop = loop.stepwise if is_frame else loop

    def step(now: Any, point: State, tangents: Array) -> tuple[State, Array]:
        def push(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(now.image, point, (tangent,))

        following, pushed = (jax.vmap(push, out_axes=(None, 0)) if is_frame else push)(tangents)
        return (following,), pushed

    def section(carry: tuple, length: Count, index: Array) -> tuple:
        orbit, tangents, gains, weighted, peaks = carry

        def renormalise(point: State, tangents: Array, sums: tuple, stride: Stride) -> tuple:
            tangents, logs = (_orthonormalised if is_frame else _normalised)(tangents, fresh)
            ends = stride.ends(index * counts.part, PARTS * counts.part, dtype)
            weight, peak = bump(jnp.add(*ends) / 2), jnp.maximum(sums[2], jnp.abs(point[0]).max())
            return tangents, (sums[0] + logs, sums[1] + weight * logs, peak)

        sums = (zero, zero, jnp.zeros((), dtype))
        end = follow(lattice, loop, orbit, length, step, tangents, renormalise, sums)
        gain, more, peak = end.outer
        gains = lax.dynamic_update_index_in_dim(gains, gain, index - _SECTIONS[0], 0)
        halves = ((index >= 0) & (index < PARTS // 2), index >= PARTS // 2)
        peaks = tuple(
            jnp.where(here, jnp.maximum(old, peak), old)
            for old, here in zip(peaks, halves, strict=True)
        )
        return end.orbit, end.inner, gains, weighted + jnp.where(index >= 0, more, 0), peaks

    gains = jnp.zeros((len(_SECTIONS), *zero.shape), dtype)
    start = (orbit, tangents, gains, zero, (jnp.zeros((), dtype),) * 2)
    orbit, tangents, gains, weighted, peaks = loop.sections(
        [counts.align, counts.lead], counts.part, PARTS, section, start
    )
    lead, parts = (jnp.asarray(x).astype(dtype) for x in (counts.lead, PARTS * counts.part))
    exponent = jnp.where(orbit.alive, gains[1:].sum(axis=0) / (lead + parts), jnp.nan)
    return Growth(orbit, tangents, exponent, weighted / parts, gains[2:], peaks)


def _normalised(vector: Array, fresh: Any) -> tuple[Array, Array]:
    """The unit vector, or `fresh` if there is none; and the logarithm of the length."""
    size = lax.stop_gradient(jnp.abs(vector).max())
    usable = (size > 0) & (size < jnp.inf)
    scaled = vector * floats.power_of_two(-floats.binary_exponent(size), size.dtype)
    length = jnp.sqrt(jnp.where(usable, jnp.sum(scaled * scaled), 1))
    level = floats.binary_exponent(size).astype(size.dtype) * np.log(2).item() + jnp.log(length)
    fault = jnp.where(size == 0, -jnp.inf, jnp.full_like(size, jnp.nan))
    return jnp.where(usable, scaled * (1 / length), fresh), jnp.where(usable, level, fault)


def _orthonormalised(frame: Array, fresh: Any) -> tuple[Array, Array]:
    """By the modified Gram-Schmidt method, which needs no matrix of the lattice's size squared."""
    rows = np.arange(len(frame), dtype=np.int32)

    def take(frame: Array, row: Any) -> tuple[Array, Array]:
        vector, spare = (lax.dynamic_index_in_dim(x, row, keepdims=False) for x in (frame, fresh))
        unit, level = _normalised(vector, spare)
        along = jnp.where((rows > row) & jnp.isfinite(level), jnp.sum(frame * unit, axis=1), 0)
        rest = frame - along[:, None] * unit
        return jnp.where((rows == row)[:, None], unit, rest), level

    return lax.scan(take, frame, rows)  # type: ignore[no-any-return]
