"""The attractor that the regime kernel has found, as the kernels that follow it read it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.dynamics.kernel import Cell, Kernel, Results
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.orbit import Orbit, stepped
from jaxbif.dynamics.system import System, entries_of, system_of
from jaxbif.models.definition import Definition, State
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.selection import anywhere, is_any, joined

# The results of the regime kernel that make up an `Attractor`.
NEEDS = ("regime", "period", "mle", "mle_error", "extinct", "point", "dither", "on_corner")


class Attractor(NamedTuple):
    """Where a cell's orbit has settled.

    Attributes:
        regime, period: The orbit's label, and its period or 0.
        exponent, error: The largest Lyapunov exponent and its standard error.
        extinct: Whether each state has died out.
        point: A point on the attractor, in working coordinates. It is NaN if the orbit has failed.
        dither: The seed of the dither that an orbit needs to stay on it, or 0.
        on_corner: Whether it is a cycle on a switching line, which has no Jacobian.
    """

    regime: Array
    period: Array
    exponent: Array
    error: Array
    extinct: tuple[Array, ...]
    point: State
    dither: Array
    on_corner: Array

    @classmethod
    def of(cls, definition: Definition, given: Results) -> "Attractor":
        regime, period, mle, error, extinct, point, *flags = (given[name] for name in NEEDS)
        extinct, point = entries_of(definition, extinct), entries_of(definition, point)
        return cls(regime.astype(jnp.int32), period, mle, error, extinct, point, *flags)

    @property
    def is_cycle(self) -> Array:
        return self.period > 0

    @property
    def has_failed(self) -> Array:
        return anywhere([jnp.isnan(self.point[0])])

    def has(self, *regimes: Regime) -> Array:
        return is_any(self.regime, *regimes)

    def system(self, definition: Definition, cell: Cell) -> System:
        """Return the map on the invariant subspace without the species that have died out."""
        return system_of(definition, cell, self.extinct)

    def orbit(self, system: System) -> Orbit:
        """Return an orbit of that map on the attractor."""
        point = tuple(
            jnp.where(gone, 0, x) if index in system.units else x
            for index, (gone, x) in enumerate(zip(self.extinct, self.point, strict=True))
        )
        return Orbit(point, ~self.has_failed, self.dither)


@dataclasses.dataclass(frozen=True)
class AtFirstPhase(Kernel[None]):
    """Move a periodically forced attractor's `point` on to the first step of a period.

    That is the phase of a start, and the one at which samples begin.
    """

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: None) -> Results:
        attractor = Attractor.of(self.definition, given)
        system = attractor.system(self.definition, cell)

        def is_there(orbit: Orbit) -> Array:
            return ~orbit.alive | (system.split_phase(orbit.point)[1] == 0)

        period = self.definition.phases or 1
        end = loop.until(is_there, lambda x: stepped(system, x), attractor.orbit(system), period)
        return {"point": jnp.where(end.alive, joined(end.point), jnp.nan)}
