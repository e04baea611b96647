"""What a quantity is, and how it observes an orbit.

The driver brings an orbit to where a measurement begins, and hands a `Quantity` a `Run`. Most
quantities pass an `OrbitObserver` to `Run.observe`, which shows it every step. Those that need
tangent vectors carry them along the run themselves.
"""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbif.dynamics.attractor import Attractor
from jaxbif.dynamics.kernel import Variable
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.orbit import Orbit, follow, unchanged
from jaxbif.dynamics.system import System
from jaxbif.models.definition import Definition, State
from jaxbif.numerics.loops import Count, Loop, birkhoff_weight, step_share
from jaxbif.numerics.selection import choose

Sums = TypeVar("Sums")
Outcome = TypeVar("Outcome", covariant=True)

# A measurement is cut into this many equal parts, whose scatter gives an exponent's error.
PARTS = 16
# This is an accelerator's stride by default. Its multiples need no code for a remainder.
_USUAL_STRIDE = 8


class Counts(NamedTuple):
    """How an orbit's steps are spent, in the order of the fields.

    Attributes:
        discarded: The steps of the transient that need no tangent.
        align: Its last steps, which turn tangents into the directions of fastest growth.
        lead: The steps that are measured before the equal parts.
        part: The steps in each of the `PARTS` equal parts.
        seed: That of the noise, as a uint32, or None if there is none that all cells share.
    """

    discarded: Count
    align: Count
    lead: Count
    part: Count
    seed: ArrayLike | None = None

    @classmethod
    def of(cls, transient: int, steps: int, align: int, seed: ArrayLike | None = None) -> "Counts":
        """Divide `transient + steps` iterations so that about `align` of them align tangents."""
        align = align and min(transient, align + transient % _USUAL_STRIDE)
        part = steps // PARTS
        part -= part % _USUAL_STRIDE if part >= _USUAL_STRIDE else 0
        return cls(transient - align, align, steps - PARTS * part, part, seed)

    @property
    def transient(self) -> "Counts":
        """The discarded steps alone, so that their program does not depend on the others."""
        return self._replace(align=0, lead=0, part=0)

    @property
    def averaged(self) -> Count:
        return self.lead + PARTS * self.part

    @property
    def measured(self) -> Count:
        return self.align + self.averaged


class Step(NamedTuple):
    """One step of an orbit, as an observer sees it.

    Attributes:
        system: The map at this step.
        point: Where the step begins, in working coordinates.
        lifted: Where it ends, before the angles are wrapped.
        weight: Its weight in an average. The weights of all the observed steps sum to 1.
    """

    system: System
    point: State
    lifted: State
    weight: Array

    @property
    def end(self) -> tuple[System, State]:
        """The map at the next step, and the point at which that begins."""
        clock = self.system.clock
        return self.system.at(clock and clock.advanced()), self.system.wrap(self.lifted)


class OrbitObserver(Protocol[Sums, Outcome]):
    """Something that is accumulated step by step. Its sums are any pytree of arrays."""

    def init(self, system: System, point: State) -> Sums:
        """Return the sums before the first step, which begins at `point`."""

    def update(self, sums: Sums, step: Step) -> Sums:
        """Return the sums with one more step in them."""

    def result(self, sums: Sums, system: System) -> Outcome:
        """Return what the sums come to after the last step."""


class Run(NamedTuple):
    """A stretch of orbit that is to be measured.

    Attributes:
        orbit: Where it begins. The steps that `counts` discards have been taken.
        one_sided: Whether derivatives are to be taken on the tangent's side of a switching line.
        attractor: The one that the orbit is on, or None if it has only had a fixed transient.
        earlier: The results of an earlier, incomplete measurement of the cell, or else NaN.
    """

    system: System
    loop: Loop
    orbit: Orbit
    counts: Counts
    one_sided: bool
    attractor: Attractor | None
    earlier: Mapping[str, Array]

    def observe(self, observer: OrbitObserver[Sums, Outcome]) -> tuple[Orbit, Outcome]:
        """Show an observer the run's steps, and return the orbit's end and the observer's result.

        Of a cycle it sees one turn. On an attractor that is neither a cycle nor chaotic, the steps
        have the weights of a weighted Birkhoff average; otherwise they have equal ones.
        """
        system, attractor, count = self.system, self.attractor, self.counts.measured
        seen = (
            count if attractor is None else jnp.where(attractor.is_cycle, attractor.period, count)
        )
        equal_weight, pace = step_share(seen, system.dtype), step_share(count, system.dtype)
        # Smooth weights only add noise to an average over a chaotic orbit.
        is_smooth = attractor and ~attractor.is_cycle & ~attractor.has(Regime.CHAOTIC)

        def step(now: System, point: State, carry: tuple[Array, Sums]) -> tuple[State, tuple]:
            (done, sums), lifted, weight = carry, now.lift(point), equal_weight
            if is_smooth is not None:
                position = (done.astype(system.dtype) + 0.5) * pace
                weight = jnp.where(is_smooth, birkhoff_weight(position), 1) * weight
            moved = now.wrap(lifted), observer.update(sums, Step(now, point, lifted, weight))
            point, sums = moved if attractor is None else choose(done < seen, moved, (point, sums))
            return point, (done + 1, sums)

        first = (jnp.int32(0), observer.init(system.at(self.orbit.clock), self.orbit.point))
        end = follow(system, self.loop, self.orbit, count, step, first, unchanged, None)
        return end.orbit, observer.result(end.per_step[1], system)


class Measured(NamedTuple):
    """What a measurement gives, and any reason to take it again with more care.

    Attributes:
        end: Where the orbit ended.
        results: An array for each of the quantity's variables.
        overflowed: A tangent left the range of floats, so shorter strides might do better.
        false_cycle: The orbit repeated exactly although its tangent grew.
    """

    end: Orbit
    results: Mapping[str, Array]
    overflowed: Array
    false_cycle: Array

    @classmethod
    def observed(cls, end: Orbit, results: Mapping[str, Array]) -> "Measured":
        """Return the results of an observer, which are NaN if the orbit has failed."""
        no = jnp.asarray(False)
        return cls(end, jax.tree.map(lambda x: jnp.where(end.alive, x, jnp.nan), results), no, no)


@dataclasses.dataclass(frozen=True)
class Quantity:
    """Something that is measured along an orbit. Its `repr` identifies its compiled programs."""

    # How many times `measure` goes through a run's steps on an attractor.
    passes: ClassVar[int] = 1
    # Whether it takes derivatives, and so must be measured again on a switching line.
    uses_tangents: ClassVar[bool] = False

    def variables(self, definition: Definition) -> Mapping[str, Variable]:
        """Return its results, which are floats, with their shapes."""
        raise NotImplementedError

    def measure(self, run: Run) -> Measured:
        raise NotImplementedError

    def alignment_steps(self, definition: Definition) -> int:
        """Return how many steps its tangents need before their growth is counted."""
        return 0

    def applies_to(self, definition: Definition, attractor: Attractor) -> Array:
        """Return whether it has a meaning on this attractor. Where it has none, it is NaN."""
        return jnp.asarray(True)

    def uses_multipliers(self, definition: Definition) -> bool:
        """Return whether `from_multipliers` takes the place of `measure` on a cycle."""
        return False

    def from_multipliers(self, run: Run) -> tuple[Mapping[str, Array], Array]:
        """Return its results on a cycle, and whether `measure` is needed to complete them."""
        raise NotImplementedError
