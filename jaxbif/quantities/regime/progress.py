"""All that is known of one cell's regime, and what the cell needs next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.dynamics.attempts import Retry
from jaxbif.dynamics.kernel import DONE
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.orbit import Orbit
from jaxbif.dynamics.system import System
from jaxbif.dynamics.tangent import TangentOrbit
from jaxbif.models.definition import State
from jaxbif.numerics.loops import Count
from jaxbif.numerics.selection import first_of, is_any, largest
from jaxbif.quantities.regime import thresholds
from jaxbif.quantities.regime.returns import Return, ReturnSearch
from jaxbif.quantities.regime.rules import Evidence


class Task(enum.IntEnum):
    """What a cell needs next."""

    ITERATE = 1
    # It is to be iterated, and its latest window suggests chaos.
    CONFIRM_CHAOS = 2
    TEST_CYCLE = 3
    CHECK_CORNER = 4
    REDUCE_PERIOD = 5
    DIAGNOSE = 6
    START_AGAIN = 7
    SEEK_LONG_CYCLE = 8
    TEST_LONG_CYCLE = 9
    # With fixed steps: it has had its transient, or it is to begin again with a longer window.
    MEASURE = 10
    RUN_LONGER = 11


class Cycle(NamedTuple):
    """The outcome of a test for a cycle.

    Attributes:
        regime: It is `PENDING` unless the orbit is known to stay on the cycle.
        period, exponent, error: The cycle's period, its exponent and that exponent's error.
        point: A point on it, in working coordinates.
        extinct: For each entry of a point, whether it is 0 on the cycle.
        tolerance: Two of its points that are nearer than this are one.
        distance: How far the orbit is from it, or NaN if it is not known to attract.
        on_corner: It has no Jacobian, so its exponent is not that of a multiplier.
    """

    regime: Array
    period: Array
    exponent: Array
    error: Array
    point: State
    extinct: tuple[Array, ...]
    tolerance: Array
    distance: Array
    on_corner: Array

    @property
    def is_accepted(self) -> Array:
        return self.regime != int(Regime.PENDING)


class Progress(NamedTuple):
    """A cell so far.

    Attributes:
        task: A `Task`, or `DONE`.
        now: The orbit and its tangent.
        sizes: The largest magnitude that each state has been seen at.
        evidence: That of the latest window.
        streak: How many windows in a row have suggested the same regime.
        regime: The verdict of the windows, or the orbit's failure; `PENDING` until there is one.
        closest: The closest return in the latest search.
        has_rested: The orbit repeated to rounding in that search and in the one before.
        cycle: What the test for a cycle made of that. If it is accepted, it overrides `regime`.
        retry: Why the orbit is to be run again, if it is.
        wants_long_search: The latest window calls for a search for a long cycle.
        steps_taken: Those of the transient and the windows, in this attempt.
        budget_is_spent: There is no room for another window.
    """

    task: Array
    now: TangentOrbit
    sizes: State
    evidence: Evidence
    streak: Array
    regime: Array
    closest: Return
    has_rested: Array
    cycle: Cycle
    retry: Array
    wants_long_search: Array
    steps_taken: Array
    budget_is_spent: Array

    @classmethod
    def init(cls, system: System, orbit: Orbit) -> "Progress":
        nothing, none, no = Evidence.none(system), jnp.int32(0), jnp.asarray(False)
        nan = nothing.exponent
        return cls(
            task=jnp.int32(Task.ITERATE),
            now=TangentOrbit.along(system, orbit),
            sizes=tuple(map(jnp.abs, system.cell.start)),
            evidence=nothing,
            streak=none,
            regime=none,
            closest=Return.none(system)._replace(resting=~orbit.is_dithered),
            has_rested=no,
            cycle=Cycle(none, none, nan, nan, orbit.point, nothing.extinct, nan, nan, no),
            retry=none,
            wants_long_search=no,
            steps_taken=none,
            budget_is_spent=no,
        )

    @property
    def orbit(self) -> Orbit:
        return self.now.orbit

    def moved_to(self, system: System, now: TangentOrbit, steps: Count) -> "Progress":
        """Return the cell after `steps` steps that took its orbit to `now`."""
        sizes = tuple(map(largest, zip(self.sizes, system.state(now.orbit.point), strict=True)))
        return self._replace(now=now, sizes=sizes, steps_taken=self.steps_taken + steps)

    def with_closest_return(self, system: System, short_period: Count) -> "Progress":
        """Search for a return, and give the windows' verdict if enough of them agree."""
        orbit, suggests = self.orbit, self.evidence.suggests
        search = ReturnSearch.init(system, orbit.point, self.sizes)
        if isinstance(short_period, int):
            closest = search.continued(system, short_period).best
        else:
            # Outside XLA a branch is real, and spares the failed orbits their search.
            closest = lax.cond(
                orbit.alive,
                lambda x: search.continued(system, short_period).best,
                lambda x: x,
                search.best,
            )
        cell = self._replace(closest=closest, has_rested=closest.resting & self.closest.resting)
        chaotic = suggests == int(Regime.CHAOTIC)
        agreed = self.streak >= first_of(
            (chaotic, thresholds.CHAOTIC_STREAK), otherwise=thresholds.STREAK
        )
        # An orbit that rests on a cycle is not wandering, whatever its tangent does.
        trusted = agreed & ~(cell.rests & self.can_stay_on_repeller(system))
        trusted &= ~(self.creeps(closest) & (suggests == int(Regime.QUASIPERIODIC)))
        trusted &= is_any(self.retry, Retry.NONE, Retry.CONFINED)
        cell = cell._replace(regime=first_of((trusted, suggests), otherwise=0))
        task = first_of(
            (~orbit.alive, Task.DIAGNOSE),
            (closest.distance < thresholds.NEAR, Task.TEST_CYCLE),
            otherwise=cell.task_without_cycle,
        )
        return cell._replace(task=task)

    @property
    def rests(self) -> Array:
        """Whether the orbit stays on a cycle. A dithered one can pass an exact cycle by chance."""
        return self.has_rested | self.closest.exact & ~self.orbit.is_dithered

    def creeps(self, closest: Return) -> Array:
        """Return whether the orbit repeats so nearly that it cannot have traced out a curve."""
        steps = self.steps_taken.astype(closest.distance.dtype)
        return closest.distance * steps < thresholds.TRACED

    def can_stay_on_repeller(self, system: System) -> Array:
        """Return True if the orbit is not dithered, or lies in an invariant subspace.

        A dither drives an orbit off a repelling cycle, but keeps a state that is 0 so. Unless it
        is a parting one, it also keeps equal states equal.
        """
        orbit = self.orbit
        has_twins = system.has_twins(orbit.point) & ~orbit.is_parted
        return ~orbit.is_dithered | system.has_zero(orbit.point) | has_twins

    def is_held_on_cycle(self, system: System) -> Array:
        """Return whether the arithmetic keeps the orbit on its cycle even if that repels."""
        repeats = jnp.where(self.orbit.is_dithered, self.has_rested, self.closest.exact)
        return repeats & self.can_stay_on_repeller(system)

    @property
    def task_without_cycle(self) -> Array:
        """What the cell needs if it is on no cycle that is known so far."""
        # A confined orbit is examined only once it would be called chaotic.
        waits = (self.retry == int(Retry.CONFINED)) & (self.regime == int(Regime.PENDING))
        return first_of(
            ((self.retry != int(Retry.NONE)) & ~waits, Task.START_AGAIN),
            (self.wants_long_search, Task.SEEK_LONG_CYCLE),
            ((self.regime != int(Regime.PENDING)) | self.budget_is_spent, DONE),
            (self.evidence.suggests == int(Regime.CHAOTIC), Task.CONFIRM_CHAOS),
            otherwise=Task.ITERATE,
        )

    def with_cycle(self, cycle: Cycle) -> "Progress":
        """Return the cell with the outcome of a test for a cycle."""
        # An orbit that came near a stable cycle may yet fall onto it, so chaos is judged afresh.
        afresh = ~jnp.isnan(cycle.distance) & (self.evidence.suggests == int(Regime.CHAOTIC))
        regime, streak = (
            jnp.where(afresh & ~self.budget_is_spent, 0, x) for x in (self.regime, self.streak)
        )
        cell = self._replace(cycle=cycle, regime=regime, streak=streak)
        task = first_of((cycle.is_accepted, Task.REDUCE_PERIOD), otherwise=cell.task_without_cycle)
        return cell._replace(task=task)
