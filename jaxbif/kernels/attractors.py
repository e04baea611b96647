"""Telling whether two orbits have reached the same attractor."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels import floats, orbits
from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.kernel import Batch, Cell
from jaxbif.kernels.labels import Regime
from jaxbif.kernels.loop import Loop
from jaxbif.kernels.matrices import choose, every, some
from jaxbif.kernels.orbits import Orbit
from jaxbif.kernels.settled import Settled
from jaxbif.kernels.tangents import generic_direction
from jaxbif.models.definition import Definition, State

CLOUD = 64
# A prime, so that the cloud visits every band of a banded attractor.
_GAP = 61
# Of two samples of one attractor, half the points are nearer to the other sample than to their own.
_MINGLED = 0.1


class Portrait(NamedTuple):
    """An attractor in a form that does not depend on the start or the phase that reached it.

    Attributes:
        regime, period, exponent: Its verdict. `regime` is `PENDING` in an empty slot.
        state: A point on it.
        signs: For each state in growth-rate form, its sign, or 0 if it has died out.
        cloud: Points on it, of shape (states, CLOUD), with those states as logarithms. For a
            cycle, copies of one point that is chosen by a fixed rule.
    """

    regime: Array
    period: Array
    exponent: Array
    state: Array
    signs: Array
    cloud: Array

    def has(self, *regimes: Regime) -> Array:
        return some(self.regime == int(each) for each in regimes)

    @property
    def attracts(self) -> Array:
        return self.has(Regime.FIXED_POINT, Regime.PERIODIC, Regime.QUASIPERIODIC, Regime.CHAOTIC)

    @property
    def escaped(self) -> Array:
        return self.has(Regime.DIVERGED, Regime.UNDEFINED, Regime.INFEASIBLE)


def _located(face: Dynamics, point: State) -> State:
    return tuple(
        jnp.where(face.anchors[i] == 0, 0, x + jnp.log(jnp.abs(face.anchors[i])))
        if i in face.anchors
        else x
        for i, x in enumerate(point)
    )


def _foremost(face: Dynamics, point: State, period: Array, scales: Array) -> State:
    """The point of a cycle that lies farthest in a fixed generic direction."""
    direction = generic_direction(len(point), point[0])

    def height(point: State) -> Array:
        terms = [
            x
            if i in face.anchors
            else jnp.cos(2 * jnp.pi * x / modulus + 1)
            if modulus
            else x / scales[i]
            for i, (x, modulus) in enumerate(
                zip(_located(face, point), face.definition.moduli, strict=True)
            )
        ]
        return sum(map(jnp.multiply, direction, terms))  # type: ignore[return-value]

    def step(carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
        following = face.step(carry[1])
        return (
            carry[0] + 1,
            following,
            choose(height(following) > height(carry[2]), following, carry[2]),
        )

    return lax.while_loop(lambda carry: carry[0] < period, step, (jnp.int32(1), point, point))[2]


def _portray(face: Dynamics, loop: Loop, settled: Settled, scales: Array) -> Portrait:
    orbit = settled.start(face)
    point = _foremost(face, orbit.point, settled.period, scales)
    wanted = settled.has(Regime.QUASIPERIODIC) | settled.has(Regime.CHAOTIC)

    def sample(carry: tuple[Array, Orbit, Array]) -> tuple[Array, Orbit, Array]:
        index, orbit, cloud = carry
        orbit = orbits.drift(face, loop, orbit, _GAP)
        here = jnp.stack(_located(face, orbit.point))[:, None]
        return index + 1, orbit, jnp.where(jnp.arange(CLOUD, dtype=jnp.int32) == index, here, cloud)

    cloud = jnp.repeat(jnp.stack(_located(face, point))[:, None], CLOUD, axis=1)
    _, end, cloud = lax.while_loop(
        lambda x: wanted & (x[0] < CLOUD), sample, (jnp.int32(1), orbit, cloud)
    )
    # An orbit that fails this late was on a long transient, not an attractor.
    regime = jnp.where(wanted & ~end.alive, int(Regime.UNRESOLVED), settled.regime)
    signs = [
        jnp.sign(face.anchors[i]) if i in face.anchors else jnp.ones_like(x)
        for i, x in enumerate(point)
    ]
    state = [
        jnp.where(gone, 0, x) for gone, x in zip(settled.extinct, face.state(point), strict=True)
    ]
    return Portrait(
        regime, settled.period, settled.exponent, jnp.stack(state), jnp.stack(signs), cloud
    )


@dataclasses.dataclass(frozen=True)
class Portraits:
    """Its settings are the typical size of each state."""

    definition: Definition
    variables = {}  # type: ignore[var-annotated]

    def run(self, batch: Batch, scales: Array, given: Mapping[str, Any]) -> dict[str, Any]:
        def portray(cell: Cell, settled: Settled) -> Portrait:
            return _portray(settled.face(self.definition, cell), batch.loop, settled, scales)

        return {"portrait": batch.map(portray, Settled.of(given))}


def _same_cycle(definition: Definition, one: Portrait, other: Portrait, scales: Array) -> Array:
    gaps = definition.difference(tuple(one.cloud[:, 0]), tuple(other.cloud[:, 0]))
    tolerance = floats.epsilon(scales) ** 0.4
    return every(
        jnp.abs(gap)
        <= tolerance * (jnp.abs(one.cloud[i, 0]) + (1 if i in definition.growth else scales[i]))
        for i, gap in enumerate(gaps)
    )


def _mingled(definition: Definition, one: Array, other: Array, scales: Array) -> Array:
    """Whether two clouds lie among each other. Distinct attractors are disjoint, and do not."""
    widths = one.max(axis=1) - one.min(axis=1) + floats.epsilon(scales) ** 0.4 * scales

    def distances(left: Array, right: Array) -> Array:
        gaps = definition.difference(tuple(left[:, :, None]), tuple(right[:, None, :]))
        return sum((gap / width) ** 2 for gap, width in zip(gaps, widths, strict=True))  # type: ignore[return-value]

    def nearest_own(cloud: Array) -> Array:
        return jnp.where(jnp.eye(CLOUD, dtype=bool), jnp.inf, distances(cloud, cloud)).min(axis=1)

    across = distances(one, other)
    # Both ways: a small attractor can sit in a gap of a large one's sample.
    counts = [
        (across.min(axis=axis) <= nearest_own(cloud)).sum()
        for axis, cloud in ((1, one), (0, other))
    ]
    return jnp.minimum(*counts) >= int(_MINGLED * CLOUD)


def find_among(definition: Definition, portrait: Portrait, known: Portrait, scales: Array) -> Array:
    """The first slot of `known` that holds this attractor, or −1."""
    slots = jnp.arange(len(known.regime), dtype=jnp.int32)
    alike = known.attracts & portrait.attracts & (known.period == portrait.period)
    alike &= (known.signs == portrait.signs).all(axis=1)
    same = alike & (portrait.period > 0)
    same &= jax.vmap(lambda each: _same_cycle(definition, portrait, each, scales))(known)

    def first(mask: Array) -> Array:
        return jnp.where(mask, slots, len(slots)).min()

    def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting = carry[0]
        turn = slots == first(waiting)
        cloud = jnp.where(turn[:, None, None], known.cloud, 0).sum(axis=0)
        return waiting & ~turn, turn & _mingled(definition, portrait.cloud, cloud, scales)

    # Clouds are costly to compare, so only the cells that have any enter this loop.
    start = (alike & (portrait.period == 0), same)
    _, same = lax.while_loop(lambda carry: carry[0].any() & ~carry[1].any(), compare, start)
    return jnp.where(same.any(), first(same), -1)
