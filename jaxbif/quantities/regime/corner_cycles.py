"""Judging a cycle that lies on a switching line, where no one Jacobian describes it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.dynamics import corners
from jaxbif.dynamics.kernel import Cell, Iteration
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.system import system_of
from jaxbif.models.definition import State
from jaxbif.models.structure.switches import sides_differ
from jaxbif.numerics import floats
from jaxbif.numerics.loops import QUANTUM, Loop
from jaxbif.numerics.matrices import generic_direction
from jaxbif.numerics.selection import choose, first_of, largest
from jaxbif.quantities.regime import returns, thresholds
from jaxbif.quantities.regime.progress import Progress
from jaxbif.quantities.regime.returns import Return

# The tangent aligns for the first number of steps, and is then measured over two halves of the
# second. That gives the exponent to about 1e-3.
_ALIGNMENT, _HALF = QUANTUM, 2048
CORNER_STEPS = _ALIGNMENT + 2 * _HALF


class _Displaced(NamedTuple):
    """An orbit with a small displacement. Its `start` is on the cycle, or as near as it has come.

    Attributes:
        accepted: Newton's method accepted the cycle, which stands unless it has `touched` a line.
        phase: The steps since the last whole turn.
        growth: The displacement's growth in each half, in e-folds.
        strayed: The orbit left the cycle.
    """

    closest: Return
    accepted: Array
    start: State
    weights: State
    point: State
    tangent: State
    taken: Array
    phase: Array
    growth: tuple[Array, Array]
    touched: Array
    strayed: Array


@dataclasses.dataclass(frozen=True)
class CheckCorner(Iteration[Progress, _Displaced, None]):
    """Follow a small displacement through whichever side it falls on at each step.

    The cycle is stable if the displacement shrinks, and its rate is the exponent.
    """

    ends_early = True

    def begin(self, cell: Cell, state: Progress, settings: None) -> _Displaced:
        closest, accepted = state.closest, state.cycle.is_accepted
        point = choose(accepted, state.cycle.point, closest.without_vanishing(state.orbit.point))
        weights = returns.distance_weights(system_of(self.definition, cell), point, state.sizes)
        zero, none, no = jnp.zeros_like(point[0]), jnp.int32(0), jnp.asarray(False)
        tangent = closest.without_vanishing(generic_direction(len(point), zero))
        weights = closest.without_vanishing(weights)
        return _Displaced(
            closest, accepted, point, weights, point, tangent, none, none, (zero, zero), no, no
        )

    def step(
        self, cell: Cell, work: _Displaced, index: Array, loop: Loop, settings: None
    ) -> _Displaced:
        closest = work.closest
        system = system_of(self.definition, cell, closest.vanishing)
        ahead, behind = (
            closest.without_vanishing(
                corners.one_sided_image(system, work.point, work.tangent, sign)
            )
            for sign in (1.0, -1.0)
        )
        size = largest(ahead)
        fresh = closest.without_vanishing(generic_direction(len(ahead), size))
        in_half = (work.taken >= _ALIGNMENT, work.taken >= _ALIGNMENT + _HALF)
        growth = floats.log_magnitude(size)
        point, turned = system.step(work.point), work.phase + 1 == closest.period
        distance = returns.distance_between(system, point, work.start, work.weights)
        return work._replace(
            point=point,
            tangent=choose(size > 0, tuple(each / size for each in ahead), fresh),
            taken=work.taken + 1,
            phase=jnp.where(turned, 0, work.phase + 1),
            growth=(
                work.growth[0] + jnp.where(in_half[0] & ~in_half[1], growth, 0),
                work.growth[1] + jnp.where(in_half[1], growth, 0),
            ),
            touched=work.touched | sides_differ(ahead, behind),
            strayed=work.strayed | (turned & ~(distance < thresholds.NEAR)),
        )

    def is_done(self, work: _Displaced) -> Array:
        smooth = work.accepted & ~work.touched & (work.taken >= work.closest.period)
        return smooth | work.strayed | (work.taken >= CORNER_STEPS)

    def end(self, cell: Cell, state: Progress, work: _Displaced, settings: None) -> Progress:
        closest, (first, second) = state.closest, work.growth
        exponent = (first + second) / (2 * _HALF)
        # The tangent's length at the ends is uncertain by about an e-fold.
        error = jnp.where(exponent == -jnp.inf, 0, (jnp.abs(first - second) + 1) / (2 * _HALF))
        for index, gone in closest.vanishing.items():
            exponent = jnp.where(
                gone, jnp.maximum(exponent, work.point[index] / CORNER_STEPS), exponent
            )
        margin = thresholds.SIGNIFICANCE * error
        is_held = state.is_held_on_cycle(system_of(self.definition, cell))
        regime = first_of(
            (work.strayed, Regime.PENDING),
            (exponent < -margin, Regime.PERIODIC),
            (~closest.exact | ~is_held, Regime.PENDING),
            (exponent > margin, Regime.UNSTABLE_ORBIT),
            otherwise=Regime.PERIODIC,
        )
        on_corner = state.cycle._replace(
            regime=regime,
            exponent=exponent,
            error=error,
            point=closest.without_vanishing(work.point),
            tolerance=jnp.full_like(error, returns.rounding_distance(error)),
            distance=jnp.full_like(error, jnp.nan),
            on_corner=jnp.asarray(True),
        )
        cycle = choose(work.accepted & ~work.touched, state.cycle, on_corner)
        return state.with_cycle(cycle)
