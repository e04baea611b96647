"""What kernels share that study an attractor after the regime kernel has reached it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.kernel import Batch, Cell, T
from jaxbif.kernels.labels import Regime
from jaxbif.kernels.loop import Count, Loop, Stride
from jaxbif.kernels.matrices import choose
from jaxbif.kernels.orbits import Orbit, at_pause, concluded, narrowed
from jaxbif.kernels.tangents import bump
from jaxbif.models.definition import Definition, State

NEEDS = ("regime", "period", "mle", "extinct", "point")


class Settled(NamedTuple):
    """The regime kernel's verdict. `point` is in working coordinates, and NaN for a lost orbit."""

    regime: Array
    period: Array
    exponent: Array
    extinct: tuple[Array, ...]
    point: State

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settled":
        regime, period, exponent, extinct, point = (given[name] for name in NEEDS)
        return cls(regime.astype(jnp.int32), period, exponent, tuple(extinct.T), tuple(point.T))

    @property
    def on_cycle(self) -> Array:
        return self.period > 0

    @property
    def wandering(self) -> Array:
        return ~self.on_cycle & ~jnp.isnan(self.point[0])

    def has(self, regime: Regime) -> Array:
        return self.regime == int(regime)

    def face(self, definition: Definition, cell: Cell) -> Dynamics:
        """The map without the species that have died out."""
        return Dynamics(definition, cell, self.extinct)

    def start(self, face: Dynamics) -> Orbit:
        pairs = enumerate(zip(self.extinct, self.point, strict=True))
        point = tuple(jnp.where(gone, 0, x) if i in face.anchors else x for i, (gone, x) in pairs)
        return Orbit(point, ~jnp.isnan(self.point[0]))


class Lengths(NamedTuple):
    """Steps enough for any cycle, and steps to spend on any other attractor."""

    cycle: Any
    other: Any


class Walk(NamedTuple):
    """A run of `steps` steps along an attractor, of which the first `used` are observed."""

    dynamics: Dynamics
    loop: Loop
    steps: Count
    used: Array
    smooth: Array

    def fold(
        self, orbit: Orbit, observe: Callable[[T, State, State, Array], T], start: T
    ) -> tuple[Orbit, T]:
        """`observe(result, point, lifted image, weight)` at each step; the weights sum to 1.

        With `smooth` they are those of a weighted Birkhoff average, and otherwise equal.
        """
        dynamics, zero = self.dynamics, jnp.zeros_like(orbit.point[0])
        used = self.used.astype(zero.dtype)

        def step(inner: tuple[State, Array, Array, T]) -> tuple[State, Array, Array, T]:
            point, clearance, done, result = inner
            lifted = dynamics.lift(point)
            smooth = bump((done.astype(zero.dtype) + 0.5) / jnp.asarray(self.steps, zero.dtype))
            weight = jnp.where(self.smooth, smooth, 1) / used
            active = done < self.used
            result = choose(active, observe(result, point, lifted, weight), result)
            following = choose(active, dynamics.definition.wrap(lifted), point)
            return following, narrowed(dynamics, clearance, point), done + 1, result

        def pause(inner: tuple, orbit: Orbit, stride: Stride) -> tuple[tuple, Orbit]:
            return inner, at_pause(dynamics, orbit, stride.start[0], *inner[:2])

        inner, orbit = self.loop.run(
            self.steps, step, pause, (orbit.point, zero, jnp.int32(0), start), orbit
        )
        return concluded(orbit, inner[0]), inner[3]


def study(
    definition: Definition,
    batch: Batch,
    settled: Settled,
    lengths: Lengths,
    wanted: Array,
    measure: Callable[[Walk, Settled], State],
    size: int,
) -> State:
    """`size` numbers for each wanted cell, from a cycle's lap or a long walk; else NaN."""
    table = batch.table(lambda _, each: (each, (each.point[0] * jnp.nan,) * size), settled)

    def one_kind(index: Array, table: Any) -> Any:
        count = jnp.where(index == 0, lengths.cycle, lengths.other)

        def on_cell(cell: Cell, row: tuple[Settled, State]) -> tuple[Settled, State]:
            each = row[0]
            used = jnp.where(each.on_cycle, each.period, count)
            # Smooth weights only add noise to an average over a chaotic orbit.
            smooth = ~each.on_cycle & ~each.has(Regime.CHAOTIC)
            return each, measure(
                Walk(each.face(definition, cell), batch.loop, count, used, smooth), each
            )

        kind = jnp.where(index == 0, settled.on_cycle, settled.wandering)
        return batch.update(on_cell, table, wanted & kind)

    return lax.fori_loop(jnp.int32(0), jnp.int32(2), one_kind, table).read()[1]  # type: ignore[no-any-return]
