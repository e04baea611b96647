"""The derivatives of Lyapunov exponents by the parameters and the start, for `jax.grad`.

A plain average over N steps errs by an end term h(φ)/N, where φ is the last phase of the orbit on
an invariant circle, or of the tangent at a focus. A change of parameter moves φ in proportion to N,
so the derivative of that term never decays. Here the multipliers of a cycle are differentiated
instead, and on any other orbit a weighted Birkhoff average, which has no end term.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics.kernel import Cell
from jaxbif.dynamics.observer import Counts
from jaxbif.dynamics.orbit import Orbit, discard, follow, stepped
from jaxbif.dynamics.system import RARE, System, entries_of, generic_frame, system_of
from jaxbif.models.definition import Definition, State
from jaxbif.numerics import floats
from jaxbif.numerics.eigenvalues import Eigenvalues, eigenvalues
from jaxbif.numerics.frames import Frame, Frames, Map, PlanarFrames, SquareFrames, ThinFrames
from jaxbif.numerics.loops import Loop, Stride, birkhoff_weight
from jaxbif.numerics.matrices import (
    SPELLED_OUT,
    Rows,
    as_matrix,
    identity_rows,
    inverse_of,
    push_rows,
)
from jaxbif.numerics.selection import everywhere, joined, steadily_falling

# Fixed counts allow `grad`, and a stride of 1 is safe at any rate of growth.
_LOOP = Loop(stride=1, unrolled=True)
# Cycles are looked for up to this period, in steps.
_LONGEST_CYCLE = 1024
# Two exponents are equal if their directions' growth over the whole average differs by fewer
# e-folds than this. The turning of a focus's tangent accounts for less.
_LEAST_SEPARATION = 8.0
# A direction that grows or shrinks by fewer e-folds than this is neutral. At a fold or a flip,
# where the approach is slowest, a tangent shrinks by at least 1.
_NEUTRAL_GROWTH = 0.5
# An orbit is back if it is within the machine epsilon to this power of where it began.
_RETURN_POWER = 2 / 3

# Whether each species in growth-rate form dies out, by the index of its state.
_Dying = Mapping[int, Array]


def exponent_slopes(
    definition: Definition, counts: Counts, modes: int, cell: Cell, change: Cell
) -> Array:
    """Return the derivatives of the first `modes` exponents along a `change` of the cell."""
    total, is_aperiodic = int(counts.discarded + counts.measured), definition.forcing.is_aperiodic
    # A short average borrows from the transient, unless the steps differ from each other.
    window = int(counts.averaged) if is_aperiodic else max(int(counts.averaged), total // 2)
    discarded = min(int(counts.discarded), (total - window) // 2)

    def measure(cell: Cell) -> tuple[Array, tuple[Orbit, _Dying]]:
        system = system_of(definition, cell)
        orbit = discard(system, _LOOP, Orbit.at_start(system).with_clock(0, counts.seed), discarded)
        dying = _dying_species(system, lax.stop_gradient(orbit), total - discarded)
        # One more direction shows whether the last that is wanted has a partner.
        frames = _frames(system, min(modes + 1, definition.size))
        end, averages = _averages(system, dying, orbit, frames, total - discarded - window, window)
        return averages, (end, dying)

    averages, slopes, (end, dying) = jax.jvp(measure, (cell,), (change,), has_aux=True)
    # At a focus only the area of the two directions grows steadily. No weights even out the growth
    # of each if the tangent turns slowly, or by nearly a simple fraction of a turn.
    equal = jnp.abs(averages[:, None] - averages[None, :]) * window < _LEAST_SEPARATION
    equal |= np.eye(len(averages), dtype=bool)
    slopes = jnp.where(equal, slopes[None, :], 0).sum(axis=1) / equal.sum(
        axis=1, dtype=slopes.dtype
    )
    if is_aperiodic or definition.is_lattice:
        return slopes[:modes]
    exact, is_known, is_closed = _slopes_of_cycle(definition, dying, end, cell, change)
    # Along an invariant circle the exponent stays 0. What the average has there is an error of
    # resonance, which it took from the next direction.
    on_circle = (jnp.abs(averages[0]) * window < _NEUTRAL_GROWTH) & ~is_closed & ~equal[0, 1:].any()
    error, places = jnp.where(on_circle, slopes[0], 0), np.arange(len(slopes))
    slopes += jnp.where(places == 1, error, 0) - jnp.where(places == 0, error, 0)
    return jnp.where(is_known[:modes], exact[:modes], slopes[:modes])


def _dying_species(system: System, orbit: Orbit, count: int) -> _Dying:
    """Return which species are absent, or have peaks that fall steadily over the next steps."""
    if not system.units:
        return {}

    def record(point: State, _: None, peaks: Array, stride: Stride) -> tuple[None, Array]:
        in_quarter = (stride.done // -(-count // 4) == np.arange(4, dtype=np.int32))[:, None]
        return None, jnp.where(in_quarter, jnp.maximum(peaks, joined(point)), peaks)

    def step(now: System, point: State, _: None) -> tuple[State, None]:
        return now.step(point), None

    lowest = jnp.full((4, system.definition.size), -jnp.inf, system.dtype)
    peaks = follow(system, _LOOP, orbit, count, step, None, record, lowest).per_stride
    return {
        index: steadily_falling(peaks[:, index]) | (peaks[-1, index] == -jnp.inf) | (unit == 0)
        for index, unit in system.units.items()
    }


def _near(system: System, dying: _Dying, point: State) -> tuple[Map, State]:
    """Return a function and a point at which its Jacobian is that of the step from `point`.

    In logarithms a dying species has the exponent 0, so its component is measured as a density
    instead. Once it is too rare to matter, that unit stops shrinking, and so cannot underflow.
    """
    inward, outward = [system.zero + 1] * len(point), [system.zero + 1] * len(point)
    following, rare = system.step(point), system.rare(point)
    for index, dies in dying.items():
        level = jnp.where(dies, jnp.where(rare[index], RARE, point[index]), 0)
        is_gone = following[index] == -jnp.inf
        growth = jnp.where(is_gone, -jnp.inf, following[index] - point[index])
        inward[index], outward[index] = jnp.exp(-level), jnp.exp(level + jnp.where(dies, growth, 0))

    def image(offset: State) -> State:
        moved = tuple(map(jnp.add, point, map(jnp.multiply, inward, offset)))
        return tuple(map(jnp.multiply, outward, system.step(moved)))

    return image, tuple(map(jnp.zeros_like, point))


def _frames(system: System, count: int) -> Frames:
    size, like = system.definition.size, system.cell.start
    if size > SPELLED_OUT:
        return ThinFrames(generic_frame(count, size, system.dtype))
    return PlanarFrames(like) if size == 2 else SquareFrames(like)


def _averages(
    system: System, dying: _Dying, orbit: Orbit, frames: Frames[Frame], align: int, window: int
) -> tuple[Orbit, Array]:
    """Return the orbit's end, and each direction's mean growth in the `window` after `align`."""
    definition = system.definition

    def step(now: System, point: State, frame: Frame) -> tuple[State, Frame]:
        image, origin = _near(now, dying, point)

        def on_vector(offset: State) -> State:
            return (joined(image(entries_of(definition, offset[0]))),)

        pushed = (
            (on_vector, (joined(origin),)) if isinstance(frames, ThinFrames) else (image, origin)
        )
        return now.step(point), frames.push(*pushed, frame)[1]

    def collect(_: State, frame: Frame, total: Array, stride: Stride) -> tuple[Frame, Array]:
        frame, logs = frames.collect(frame)
        position = ((stride.done - align).astype(system.dtype) + 0.5) / window
        # Other weights would give an average over other noise, or other times, than the value's.
        weight = 1 if definition.forcing.is_aperiodic else _weight(position)
        return frame, total + jnp.where(position > 0, weight * joined(logs), 0)

    nothing = jnp.zeros_like(joined(frames.collect(frames.start)[1]))
    end = follow(system, _LOOP, orbit, align + window, step, frames.start, collect, nothing)
    return end.orbit, end.per_stride / window


def _weight(position: Array) -> Array:
    """Return the square of the usual weight, scaled to the mean 1.

    A derivative loses one power of N from the average's rate, and this raises it from 4 to 7.
    """
    return birkhoff_weight(position) ** 2 * (12012 / 140**2)


class _Turn(NamedTuple):
    """An orbit, its steps so far, and the product of its Jacobians as `rows * 2**log2_scale`."""

    orbit: Orbit
    steps: Array
    rows: Rows
    log2_scale: Array
    is_closed: Array


def _one_turn(system: System, gone: _Dying, start: Orbit) -> _Turn:
    """Follow an orbit until it is back at its start, apart from the species that are `gone`."""
    tolerance = floats.epsilon(system.zero) ** _RETURN_POWER
    reach = [
        tolerance * (jnp.abs(x) + jnp.where(typical == 0, 1, jnp.abs(typical)))
        for x, typical in zip(start.point, system.start, strict=True)
    ]

    def step(turn: _Turn) -> _Turn:
        rows = push_rows(*_near(system.at(turn.orbit.clock), gone, turn.orbit.point), turn.rows)[1]
        power = floats.binary_exponent(jnp.abs(as_matrix(rows)).max())
        rows = jax.tree.map(lambda each: each * floats.power_of_two(-power, system.dtype), rows)
        orbit, steps = stepped(system, turn.orbit), turn.steps + 1
        is_back = everywhere(
            (jnp.abs(gap) <= reach[index]) | gone.get(index, False)
            for index, gap in enumerate(system.difference(orbit.point, start.point))
        )
        in_phase = steps % (system.definition.forcing.period or 1) == 0
        return _Turn(orbit, steps, rows, turn.log2_scale + power, is_back & in_phase)

    unscaled, no = floats.no_exponent(system.zero), jnp.asarray(False)
    first = _Turn(start, jnp.int32(0), identity_rows(start.point), unscaled, no)
    return _LOOP.until(lambda turn: turn.is_closed, step, first, _LONGEST_CYCLE)


def _slopes_of_cycle(
    definition: Definition, dying: _Dying, end: Orbit, cell: Cell, change: Cell
) -> tuple[Array, Array, Array]:
    """Return the derivatives of a cycle's exponents, which are known, and whether `end` is on one.

    The cycle moves as the implicit function theorem says, so a chaotic transient does no harm. Only
    a stable cycle's are known, and not those of a multiple multiplier or of one lost in rounding.
    """
    rare = system_of(definition, cell).rare(end.point)
    gone = {index: dies & rare[index] for index, dies in dying.items()}

    def round_cycle(cell: Cell, point: Array) -> tuple[tuple[Array, Array], _Turn]:
        turn = _one_turn(
            system_of(definition, cell), gone, end._replace(point=entries_of(definition, point))
        )
        image = [jnp.where(gone.get(i, False), 0, x) for i, x in enumerate(turn.orbit.point)]
        return (joined(image), as_matrix(turn.rows)), turn

    def log_moduli(matrix: Array) -> tuple[Array, Eigenvalues]:
        values = eigenvalues(matrix)
        return floats.log_magnitude(values.moduli), values

    (image, matrix), linear, turn = jax.linearize(
        round_cycle, cell, joined(end.point), has_aux=True
    )
    gradients, values = jax.jacrev(log_moduli, has_aux=True)(matrix)
    moduli, roots, eps = values.moduli, lax.complex(*values), floats.epsilon(matrix)
    scale = jnp.exp2(turn.log2_scale.astype(matrix.dtype))
    # A circle can close by chance, but then its multiplier is nearly 1.
    is_stable = turn.is_closed & (moduli[0] * scale < 1 - eps ** (_RETURN_POWER / 2))
    resolution = eps**0.5 * moduli[0]
    is_simple = (jnp.abs(roots[:, None] - roots[None, :]) <= resolution).sum(axis=1) == 1
    is_known = is_stable & is_simple & (moduli > resolution) & jnp.isfinite(gradients).all((1, 2))

    # Through the inverse, so that the result is plainly linear in the change, as `grad` needs.
    units = jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = inverse_of(jnp.where(is_stable, units - matrix * scale, units))
    motion = (inverse * linear(change, jnp.zeros_like(image))[0][None, :]).sum(axis=1)
    terms = jnp.where(is_known[:, None, None], gradients, 0) * linear(change, motion)[1][None]
    return terms.sum(axis=(1, 2)) / turn.steps.astype(matrix.dtype), is_known, turn.is_closed
