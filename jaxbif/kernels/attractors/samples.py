"""Successive states on the attractor, as an orbit diagram shows them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels.attractors.settled import Settled
from jaxbif.kernels.kernel import Cell, Given, Kernel, Variable
from jaxbif.kernels.orbits.following import Orbit, discard
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.selection import choose

_ONE_STEP = Loop(stride=1, unrolled=True)


@dataclasses.dataclass(frozen=True)
class Samples(Kernel):
    count: int
    variables = {"samples": Variable("states on the attractor", ("sample", "state"))}

    def compute(self, cell: Cell, given: Given, loop: Loop, settings: None) -> dict[str, Any]:
        settled = Settled.of(given)
        subspace = settled.subspace(self.definition, cell)
        first = settled.start(subspace)

        def step(carry: tuple[Orbit, Array], _: None) -> tuple[tuple[Orbit, Array], Array]:
            orbit, phase = carry
            state = jnp.where(orbit.alive, jnp.stack(subspace.state(orbit.point)), jnp.nan)
            # Begun again at each turn, so that rounding cannot shake it off a repelling cycle.
            phase = jnp.where(phase + 1 == settled.period, 0, phase + 1)
            return (choose(phase == 0, first, discard(subspace, _ONE_STEP, orbit, 1)), phase), state

        return {"samples": lax.scan(step, (first, jnp.int32(0)), length=self.count)[1]}
