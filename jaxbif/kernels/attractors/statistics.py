"""The mean, least and greatest value of each state on the attractor."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.kernels.attractors.settled import Settled
from jaxbif.kernels.attractors.walks import Study, Walk, WalkKernel
from jaxbif.kernels.kernel import Cell, Variable
from jaxbif.kernels.orbits.dynamics import Dynamics
from jaxbif.kernels.orbits.fixed_steps import FixedSteps, Measured
from jaxbif.kernels.orbits.following import Orbit
from jaxbif.models.definition import State
from jaxbif.numerics.loops import Count, Loop

STATISTICS_VARIABLES = {
    "mean": Variable("mean on the attractor", ("state",)),
    "minimum": Variable("minimum on the attractor", ("state",)),
    "maximum": Variable("maximum on the attractor", ("state",)),
}


def summarise(walk: Walk, orbit: Orbit, view: Callable[[State], State]) -> tuple[State, ...]:
    """The means, minima and maxima of `view(point)` after each step. NaN if the orbit fails."""

    def observe(
        seen: tuple[State, ...], _: State, lifted: State, weight: Array
    ) -> tuple[State, ...]:
        values = view(walk.dynamics.definition.wrap(lifted))
        # Sums of differences from a typical value keep float32 accurate over long walks.
        return (
            tuple(
                old + weight * (x - c) for old, x, c in zip(seen[0], values, typical, strict=True)
            ),
            tuple(jnp.where(x < old, x, old) for old, x in zip(seen[1], values, strict=True)),
            tuple(jnp.where(x > old, x, old) for old, x in zip(seen[2], values, strict=True)),
        )

    typical = view(orbit.point)
    start = tuple(tuple(jnp.full_like(x, each) for x in typical) for each in (0, jnp.inf, -jnp.inf))
    end, (shifts, lows, highs) = walk.fold(orbit, observe, start)
    means = tuple(map(jnp.clip, map(jnp.add, typical, shifts), lows, highs))
    return tuple(
        tuple(jnp.where(end.alive, x, jnp.nan) for x in each) for each in (means, lows, highs)
    )


def _named(numbers: State) -> dict[str, Array]:
    return dict(zip(STATISTICS_VARIABLES, jnp.split(jnp.stack(numbers), 3), strict=True))


@dataclasses.dataclass(frozen=True)
class Statistics(WalkKernel):
    """Exact on a cycle, and 0 for a species that dies out."""

    variables = STATISTICS_VARIABLES

    @property
    def size(self) -> int:
        return 3 * self.definition.size

    def measure(self, walk: Walk, settled: Settled) -> State:
        parts = summarise(walk, settled.start(walk.dynamics), walk.dynamics.state)
        pairs = (pair for part in parts for pair in zip(settled.extinct, part, strict=True))
        return tuple(jnp.where(gone, 0 * x, x) for gone, x in pairs)

    def finish(self, cell: Cell, state: Study) -> dict[str, Any]:
        return _named(state.numbers)


class StatisticsCounts(NamedTuple):
    discarded: Count
    measured: Count
    seed: Any = None


@dataclasses.dataclass(frozen=True)
class FixedStatistics(FixedSteps):
    """Over the `steps` iterations that follow the transient."""

    variables = STATISTICS_VARIABLES
    uses_tangent = False

    @property
    def size(self) -> int:
        return 3 * self.definition.size

    def measure(
        self, dynamics: Dynamics, loop: Loop, orbit: Orbit, counts: StatisticsCounts
    ) -> Measured:
        no = jnp.asarray(False)
        walk = Walk(dynamics, loop, counts.measured, jnp.int32(counts.measured), smooth=no)
        return Measured(orbit, sum(summarise(walk, orbit, dynamics.state), ()), no, no)

    def finish(self, cell: Cell, state: Any) -> dict[str, Any]:
        return _named(state.numbers)
