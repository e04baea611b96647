"""Successive states of an orbit, as an orbit diagram shows them."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.dynamics.attractor import Attractor
from jaxbif.dynamics.kernel import Cell, Kernel, Results, Variable
from jaxbif.dynamics.observer import Counts
from jaxbif.dynamics.orbit import Orbit, discard, stepped
from jaxbif.dynamics.system import system_of
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.selection import choose, joined


@dataclasses.dataclass(frozen=True)
class Samples(Kernel[Counts | None]):
    """Keep `count` states, and the values of the model's definitions at each.

    They begin at the point where the regime was decided. With `Counts` as its settings instead,
    the samples are the first states after the transient.

    It needs no driver, since every cell takes the same steps and none is measured twice. The
    samples are then written once, and are not copied from round to round.
    """

    count: int

    @property
    def variables(self) -> Mapping[str, Variable]:
        return {"samples": Variable("states on the attractor", ("sample", "state"))} | {
            f"samples_{name}": Variable(f"values of {name} on the attractor", ("sample",))
            for name in self.definition.observable_names
        }

    def compute(self, cell: Cell, given: Results, loop: Loop, counts: Counts | None) -> Results:
        if counts is None:
            attractor = Attractor.of(self.definition, given)
            system, period = attractor.system(self.definition, cell), attractor.period
            first = attractor.orbit(system)
        else:
            system, period = system_of(self.definition, cell), None
            start = Orbit.at_start(system).with_clock(0, counts.seed)
            first = stepped(system, discard(system, loop, start, counts.discarded))

        def sample(carry: tuple[Orbit, Array], _: None) -> tuple[tuple[Orbit, Array], Results]:
            orbit, taken = carry
            state = system.state(orbit.point)
            values = (joined(state), *self.definition.observe(state, cell.params, orbit.clock))
            known = (jnp.where(orbit.alive, each, jnp.nan) for each in values)
            following = stepped(system, orbit)
            if period is not None:
                # Each turn begins afresh, so that rounding cannot shake it off a repelling cycle.
                taken = jnp.where(taken + 1 == period, 0, taken + 1)
                following = choose(taken == 0, first, following)
            return (following, taken), dict(zip(self.variables, known, strict=True))

        return lax.scan(sample, (first, jnp.int32(0)), length=self.count)[1]
