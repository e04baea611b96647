"""The mean, least and greatest value of each state on the attractor, and samples of it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels import orbits
from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.kernel import Batch, Cell, Variable
from jaxbif.kernels.loop import Count
from jaxbif.kernels.matrices import choose
from jaxbif.kernels.orbits import Orbit
from jaxbif.kernels.settled import Lengths, Settled, Walk, study
from jaxbif.models.definition import Definition, State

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
    parts = jnp.split(jnp.stack(numbers, axis=-1), 3, axis=-1)
    return dict(zip(STATISTICS_VARIABLES, parts, strict=True))


@dataclasses.dataclass(frozen=True)
class Statistics:
    """Exact on a cycle, and 0 for a species that dies out."""

    definition: Definition
    variables = STATISTICS_VARIABLES

    def run(self, batch: Batch, lengths: Lengths, given: Mapping[str, Any]) -> dict[str, Any]:
        def measure(walk: Walk, settled: Settled) -> State:
            parts = summarise(walk, settled.start(walk.dynamics), walk.dynamics.state)
            pairs = (pair for part in parts for pair in zip(settled.extinct, part, strict=True))
            return tuple(jnp.where(gone, 0 * x, x) for gone, x in pairs)

        settled, size = Settled.of(given), 3 * self.definition.size
        return _named(
            study(self.definition, batch, settled, lengths, jnp.asarray(True), measure, size)
        )


@dataclasses.dataclass(frozen=True)
class FixedStatistics:
    """Over the `steps` iterations that follow the transient."""

    definition: Definition
    variables = STATISTICS_VARIABLES

    def run(self, batch: Batch, counts: tuple[Count, Count], given: Mapping[str, Any]) -> dict:
        def measure(cell: Cell) -> dict[str, Array]:
            dynamics = Dynamics(self.definition, cell)
            orbit = orbits.drift(dynamics, batch.loop, orbits.begin(dynamics), counts[0])
            walk = Walk(dynamics, batch.loop, counts[1], jnp.int32(counts[1]), jnp.asarray(False))
            return _named(sum(summarise(walk, orbit, dynamics.state), ()))

        return batch.map(measure)


@dataclasses.dataclass(frozen=True)
class Samples:
    """Successive states on the attractor."""

    definition: Definition
    count: int
    variables = {"samples": Variable("states on the attractor", ("sample", "state"))}

    def run(self, batch: Batch, settings: None, given: Mapping[str, Any]) -> dict[str, Any]:
        def sample(cell: Cell, settled: Settled) -> Array:
            face = settled.face(self.definition, cell)
            first = settled.start(face)

            def step(carry: tuple[Orbit, Array], _: None) -> tuple[tuple[Orbit, Array], Array]:
                orbit, phase = carry
                state = jnp.where(orbit.alive, jnp.stack(face.state(orbit.point)), jnp.nan)
                # Begun again at each lap, so that rounding cannot shake it off a repelling cycle.
                phase = jnp.where(phase + 1 == settled.period, 0, phase + 1)
                following = choose(phase == 0, first.point, face.step(orbit.point))
                moved = orbits.checked(face, orbit, following, jnp.zeros_like(following[0]))
                return (
                    choose(settled.on_cycle, Orbit(following, first.alive), moved),
                    phase,
                ), state

            return lax.scan(step, (first, jnp.int32(0)), length=self.count)[1]

        return {"samples": batch.map(sample, Settled.of(given))}
