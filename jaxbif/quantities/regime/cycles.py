"""The tests for a cycle: whether an orbit stays on the cycle that it nearly repeats.

An ordinary map's cycle is solved for by Newton's method, and its multipliers decide. A lattice has
no Jacobian to spare, so its orbit must itself have returned.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import corners
from jaxbif.dynamics.attempts import Retry
from jaxbif.dynamics.kernel import DONE, Cell, Iteration
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.monodromy import Monodromy, traces
from jaxbif.dynamics.system import System, system_of
from jaxbif.models.definition import State
from jaxbif.models.structure.switches import is_piecewise
from jaxbif.numerics import floats, newton
from jaxbif.numerics.eigenvalues import eigenvalues_by_entry
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.matrices import identity_rows
from jaxbif.numerics.selection import choose, first_of, largest
from jaxbif.quantities.regime import returns, thresholds
from jaxbif.quantities.regime.progress import Cycle, Progress, Task
from jaxbif.quantities.regime.returns import Return, ReturnSearch

# From a near return Newton's method needs three or four turns. Beside a double root each turn only
# halves the distance.
NEWTON_TURNS = 24
# It stops at a correction of this many roundings, or one that is not below this share of the last.
_CONVERGED, _PROGRESS = 4, 0.9
# There are this many roundings in one turn's residual, and in each step's share of a multiplier.
_RESIDUAL_ERROR, _MULTIPLIER_ERROR = 32, 16


class _Seeking(NamedTuple):
    search: ReturnSearch
    max_period: Array


@dataclasses.dataclass(frozen=True)
class SeekLongCycle(Iteration[Progress, _Seeking, Array]):
    """Look for the closest return up to `max_period` steps ahead, which is the setting."""

    ends_early = True

    def begin(self, cell: Cell, state: Progress, max_period: Array) -> _Seeking:
        system = system_of(self.definition, cell)
        return _Seeking(ReturnSearch.init(system, state.orbit.point, state.sizes), max_period)

    def step(self, cell: Cell, work: _Seeking, index: Array, loop: Loop, _: Array) -> _Seeking:
        return work._replace(search=work.search.continued(system_of(self.definition, cell), 1))

    def is_done(self, work: _Seeking) -> Array:
        return work.search.is_over | (work.search.taken >= work.max_period)

    def end(self, cell: Cell, state: Progress, work: _Seeking, max_period: Array) -> Progress:
        best = work.search.best
        # A short return has been tested already.
        is_new = (best.distance < thresholds.NEAR) & (best.period > thresholds.SHORT_PERIOD)
        closest = choose(is_new, best, state.closest)
        creeps = (state.regime == int(Regime.QUASIPERIODIC)) & state.creeps(best)
        regime, no = jnp.where(creeps, 0, state.regime), jnp.asarray(False)
        state = state._replace(closest=closest, regime=regime, wants_long_search=no)
        task = first_of((is_new, Task.TEST_LONG_CYCLE), otherwise=state.task_without_cycle)
        return state._replace(task=task)


class _Polishing(NamedTuple):
    """Newton's method on fᵖ(x) − x, a step of the map at a time.

    Attributes:
        closest: The return that is being polished.
        weights: Those of a relative distance.
        turn, taken: The turn that is under way, or the last one; and its steps so far.
        correction: The size of the latest one, which is left unapplied and so bounds the error.
        first_traces: Those of the monodromy matrix along the orbit itself.
    """

    closest: Return
    weights: State
    solver: newton.Newton
    turn: Monodromy
    taken: Array
    correction: Array
    first_traces: tuple[Array, Array]
    done: Array


@dataclasses.dataclass(frozen=True)
class Polish(Iteration[Progress, _Polishing, Array]):
    """Close the cycle by Newton's method, with the species that are dying out set to 0.

    The setting says whether a search for a longer cycle can follow.
    """

    ends_early = True

    def begin(self, cell: Cell, state: Progress, seeks_long: Array) -> _Polishing:
        system, closest, point = system_of(self.definition, cell), state.closest, state.orbit.point
        # A vanishing species starts at u = 0, so after a turn u is the log of its multiplier.
        guess = closest.without_vanishing(point)
        return _Polishing(
            closest,
            returns.distance_weights(system, point, state.sizes),
            newton.init(guess),
            Monodromy.at(guess, closest.vanishing),
            taken=jnp.int32(0),
            correction=system.zero + jnp.inf,
            first_traces=(system.zero, system.zero),
            done=jnp.asarray(False),
        )

    def step(
        self, cell: Cell, work: _Polishing, index: Array, loop: Loop, seeks_long: Array
    ) -> _Polishing:
        vanishing = work.closest.vanishing
        turn = work.turn.stepped(system_of(self.definition, cell, vanishing), vanishing)
        work = work._replace(turn=turn, taken=work.taken + 1)
        return lax.cond(work.taken >= work.closest.period, self._corrected, lambda x: x, work)  # type: ignore[no-any-return]

    def _corrected(self, work: _Polishing) -> _Polishing:
        """Take a Newton step after a whole turn, and begin the next turn if one is worth it."""
        closest, trial, jacobian = work.closest, work.solver.trial, work.turn.jacobian
        residual = closest.without_vanishing(self.definition.difference(work.turn.end, trial))
        slopes = jax.tree.map(jnp.subtract, jacobian, identity_rows(trial))
        solver = newton.step(work.solver, residual, slopes, solved=largest(residual) == 0)
        size = largest(map(jnp.multiply, solver.correction, work.weights))
        size = jnp.where(solver.usable, size, jnp.nan)
        first = choose(solver.taken == 1, traces(jacobian), work.first_traces)
        improving = (size > _CONVERGED * floats.epsilon(size)) & (
            size < _PROGRESS * work.correction
        )
        # A larger trace needs a multiplier well outside the unit circle, so nothing is caught.
        going = improving & (jnp.abs(first[0]) < len(trial) + 1) & (solver.taken < NEWTON_TURNS)
        turn = choose(going, Monodromy.at(solver.trial, closest.vanishing), work.turn)
        return _Polishing(closest, work.weights, solver, turn, jnp.int32(0), size, first, ~going)

    def is_done(self, work: _Polishing) -> Array:
        return work.done

    def end(self, cell: Cell, state: Progress, work: _Polishing, seeks_long: Array) -> Progress:
        cycle = _accept_cycle(system_of(self.definition, cell), state, work)
        # A near return along a curve has a multiplier 1. Without one, a longer cycle may be near.
        trace, of_square = work.first_traces
        misfit = jnp.abs(1 - trace + (trace * trace - of_square) / 2)
        doubts = (state.regime == int(Regime.QUASIPERIODIC)) & (misfit > thresholds.ALONG_CURVE)
        state = state._replace(wants_long_search=state.wants_long_search | doubts & seeks_long)
        tested = state.with_cycle(cycle)
        if not is_piecewise(self.definition):
            return tested
        # The Jacobian may have been that of one side of a switching line.
        has_returned = state.closest.distance <= returns.rounding_distance(cycle.error)
        suspect = (cycle.is_accepted | has_returned) & ~cycle.on_corner
        return tested._replace(task=first_of((suspect, Task.CHECK_CORNER), otherwise=tested.task))


def _accept_cycle(system: System, state: Progress, work: _Polishing) -> Cycle:
    """Decide from its multipliers whether the orbit stays on a polished cycle.

    1. The margin is 1 − spectral radius. The multipliers of the vanishing species count too.
    2. The cycle has caught the orbit if the orbit is near compared with the margin, and the
       linearisation holds that far. When the budget is spent, a steady approach is enough.
    3. The orbit stays if the margin is positive and it is caught or at rest, or if it is at rest
       on a neutral cycle. One that repeats exactly on a repelling cycle is an `unstable_orbit`.
    """
    closest, point, turn = state.closest, state.orbit.point, work.turn
    guess, eps = closest.without_vanishing(point), floats.epsilon(work.correction)
    steps, same = closest.period.astype(system.dtype), returns.rounding_distance(work.correction)

    real, imag = eigenvalues_by_entry(turn.matrix)
    growth = within_subspace = turn.log_of(jnp.hypot(real[0], imag[0]))
    distance = returns.distance_between(system, work.solver.point, guess, work.weights)
    for index, share in returns.distances_from_zero(system, point, state.sizes).items():
        gone = closest.vanishing[index]
        growth = jnp.where(gone, jnp.maximum(growth, turn.end[index]), growth)
        distance = jnp.where(gone, jnp.maximum(distance, share), distance)
    margin = 1 - jnp.exp(growth)
    error_bound = _RESIDUAL_ERROR * eps / jnp.abs(margin)

    nonlinearity = largest(map(jnp.subtract, traces(turn.jacobian), work.first_traces))
    converged = work.correction <= same + error_bound
    caught = converged & (distance <= thresholds.CAUGHT * margin)
    caught &= nonlinearity <= thresholds.NONLINEARITY * margin
    distance = jnp.where(converged & (margin > 0), distance, jnp.nan)
    shrunk, near = thresholds.APPROACH
    approaches = (distance < shrunk * state.cycle.distance) & (distance < near)
    caught |= state.budget_is_spent & approaches & (state.evidence.weighted < 0)
    # Newton's method may end a rounding error beyond a cycle on the edge of the domain. An orbit
    # that is drawn to a cycle farther out has yet to leave.
    root = system.clipped(work.solver.point)
    overshoot = returns.distance_between(system, work.solver.point, root, work.weights)
    caught &= overshoot <= same + error_bound
    at_rest = closest.exact | (closest.distance <= thresholds.AT_REST * eps * steps)
    neutral = jnp.abs(margin) <= eps**thresholds.NEUTRAL_POWER
    no_derivative = closest.exact & ~turn.is_finite
    stays = (margin > 0) & (caught | at_rest) | neutral & at_rest | no_derivative

    # Newton's method has nothing to add to an orbit at rest on a neutral cycle, and may fail there.
    trusted = converged & ~neutral & ~no_derivative
    # The multiplier is uncertain by about as much as the cycle's position is.
    uncertainty = _MULTIPLIER_ERROR * steps * (eps + jnp.where(trusted, work.correction, 0))
    factor = jnp.where(growth == within_subspace, 1 + jnp.exp(-growth), 1 + jnp.abs(growth))
    error = jnp.where(growth == -jnp.inf, 0, jnp.log1p(uncertainty * factor))
    position_error = jnp.where(neutral | no_derivative, 0, jnp.fmin(error_bound, thresholds.NEAR))
    return Cycle(
        regime=first_of(
            (stays, Regime.PERIODIC),
            (state.is_held_on_cycle(system) & (margin < 0), Regime.UNSTABLE_ORBIT),
            otherwise=Regime.PENDING,
        ),
        period=closest.period,
        exponent=jnp.where(no_derivative, jnp.nan, growth / steps),
        error=jnp.where(no_derivative, jnp.nan, error / steps),
        point=system.wrap(choose(trusted, root, guess)),
        extinct=state.cycle.extinct,
        tolerance=same + position_error,
        distance=distance,
        on_corner=no_derivative,
    )


def accept_return(system: System, loop: Loop, state: Progress, is_first: Array) -> Progress:
    """Decide without a Jacobian whether the orbit stays on the cycle that it has returned to.

    The latest window's exponent stands in for the multipliers. It is the cycle's own only if the
    orbit had converged before that window began, so a cycle is accepted at its second test. When
    the budget is spent, a steady approach is enough. `is_first` marks the orbit's first attempt.
    """
    closest, exponent, error = state.closest, state.evidence.exponent, state.evidence.error
    same, steps = returns.rounding_distance(exponent), closest.period.astype(system.dtype)
    eps, before, is_last = floats.epsilon(exponent), state.cycle.distance, state.budget_is_spent
    contracts = (exponent < -thresholds.SIGNIFICANCE * error) | (exponent == -jnp.inf)
    # The exponent is NaN for an orbit that underflow holds where it is repelled.
    repels = ~(exponent <= thresholds.SIGNIFICANCE * error)
    # A return can be near while the orbit still alternates about a cycle of half its period. All
    # its later returns add up to its distance from that cycle.
    distance = closest.distance / -jnp.expm1(exponent * steps)
    distance = jnp.where(contracts, distance, jnp.where(closest.resting, 0, jnp.nan + system.zero))
    rounding_error = jnp.where(contracts, _RESIDUAL_ERROR * eps / -jnp.expm1(exponent), 0)
    tolerance = same + jnp.fmin(rounding_error, thresholds.NEAR) + thresholds.SAME_WITHIN * distance
    has_returned, near = closest.distance <= same, eps**thresholds.RETURNED_POWER
    converged = has_returned & (distance <= near)
    approaches = (distance < thresholds.APPROACH[0] * before) & (tolerance < thresholds.NEAR)

    on_corner = converged & corners.meets_corner(system, loop, state.orbit.point)
    retry = first_of((on_corner & is_first, Retry.BAD_TANGENT), otherwise=state.retry)
    stays = converged & (before <= near) | is_last & (converged & (exponent <= 0) | approaches)
    # A repelling cycle is accepted before the next attempt, since there may be none.
    is_held = converged & ((before <= near) | (retry == int(Retry.FALSE_CYCLE)))
    regime = first_of(
        (retry == int(Retry.BAD_TANGENT), Regime.PENDING),
        (stays & ~repels, Regime.PERIODIC),
        (is_held & repels & state.is_held_on_cycle(system), Regime.UNSTABLE_ORBIT),
        otherwise=Regime.PENDING,
    )
    point, extinct = state.orbit.point, state.cycle.extinct
    cycle = Cycle(
        regime, closest.period, exponent, error, point, extinct, tolerance, distance, on_corner
    )
    # An orbit that has returned is not wandering. One that nearly has may be closing in too slowly
    # for a window to show it, so it is not taken for an invariant curve before the last window.
    is_open = has_returned | (state.regime == int(Regime.QUASIPERIODIC)) & ~is_last
    return state._replace(
        sizes=_sizes_after_turn(system, loop, state),
        retry=retry,
        regime=jnp.where(is_open, 0, state.regime),
        wants_long_search=state.wants_long_search & ~has_returned,
    ).with_cycle(cycle)


def _sizes_after_turn(system: System, loop: Loop, state: Progress) -> State:
    """Return the states' sizes with one more turn of the cycle seen.

    Rounds may all end at one phase of it, where a state is near 0. Its rounding errors would then
    look large, and with no Newton step to remove them they would double the period.
    """

    def step(carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
        point = system.step(carry[1])
        return carry[0] + 1, point, tuple(map(largest, zip(carry[2], point, strict=True)))

    period, first = state.closest.period, (jnp.int32(0), state.orbit.point, state.sizes)
    return loop.until(lambda carry: carry[0] >= period, step, first, period)[2]


class _Reducing(NamedTuple):
    """A turn round a cycle from `start`. `peaks` holds each state's largest magnitude so far."""

    closest: Return
    start: State
    weights: State
    tolerance: Array
    point: State
    peaks: State
    taken: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class ReducePeriod(Iteration[Progress, _Reducing, None]):
    """Find the least divisor of an accepted period that closes the cycle, and what is extinct."""

    ends_early = True

    def begin(self, cell: Cell, state: Progress, settings: None) -> _Reducing:
        closest, point, tolerance = state.closest, state.cycle.point, state.cycle.tolerance
        weights = returns.distance_weights(system_of(self.definition, cell), point, state.sizes)
        peaks, no = tuple(map(jnp.zeros_like, point)), jnp.asarray(False)
        weights = closest.without_vanishing(weights)
        return _Reducing(closest, point, weights, tolerance, point, peaks, jnp.int32(0), no)

    def step(
        self, cell: Cell, work: _Reducing, index: Array, loop: Loop, settings: None
    ) -> _Reducing:
        system, period = (
            system_of(self.definition, cell, work.closest.vanishing),
            work.closest.period,
        )
        peaks = tuple(map(largest, zip(work.peaks, system.state(work.point), strict=True)))
        point, taken = system.step(work.point), work.taken + 1
        near = returns.distance_between(system, point, work.start, work.weights) <= work.tolerance
        # In floats, since vector units do not divide integers.
        turns = period.astype(system.dtype) / taken.astype(system.dtype)
        divides = jnp.round(turns).astype(jnp.int32) * taken == period
        done = (near & divides) | (taken >= period)
        return work._replace(point=point, peaks=peaks, taken=taken, done=done)

    def is_done(self, work: _Reducing) -> Array:
        return work.done

    def end(self, cell: Cell, state: Progress, work: _Reducing, settings: None) -> Progress:
        floor = floats.epsilon(work.tolerance) ** thresholds.EXTINCT_POWER
        if self.definition.is_lattice:
            # No Newton step has taken its dying states the rest of the way to 0.
            floor = thresholds.DISTANCE_FLOOR * work.tolerance
        moduli = system_of(self.definition, cell).moduli
        extinct = tuple(
            state.closest.vanishing.get(index, (peak <= floor * size) & np.equal(modulus, 0))
            for index, (peak, size, modulus) in enumerate(
                zip(work.peaks, state.sizes, moduli, strict=True)
            )
        )
        repels = state.cycle.regime == int(Regime.UNSTABLE_ORBIT)
        regime = first_of(
            (~repels & (work.taken == 1), Regime.FIXED_POINT), otherwise=state.cycle.regime
        )
        # Rounding may have shifted all the bits out of the orbit, and left it on a repelling cycle.
        # If a dither has not freed it, rounding may have put it in a subspace.
        suspect = repels & ~state.orbit.is_parted & (self.definition.size > 1)
        retry = first_of(
            (repels & ~state.orbit.is_dithered, Retry.FALSE_CYCLE),
            (suspect, Retry.CONFINED),
            otherwise=Retry.NONE,
        )
        return state._replace(
            task=first_of((retry != int(Retry.NONE), Task.START_AGAIN), otherwise=DONE),
            retry=retry,
            cycle=state.cycle._replace(regime=regime, period=work.taken, extinct=extinct),
        )
