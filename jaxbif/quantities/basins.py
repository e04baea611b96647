"""Sorting orbits by the attractor that they reach: many starts in one cell, or one start in each.

An orbit's attractor is described by a `Signature`. Two cycles are the same if one chosen point of
theirs is, and two other attractors are the same if samples of their points lie among each other.
"""

import dataclasses
import enum
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxbif.dynamics.attractor import Attractor
from jaxbif.dynamics.kernel import Cell, Kernel, Results, Variable
from jaxbif.dynamics.labels import FAILURES, Regime
from jaxbif.dynamics.orbit import Orbit, stepped
from jaxbif.dynamics.subspaces import Trend, transverse_trend
from jaxbif.dynamics.system import System
from jaxbif.models.definition import Definition, State, underflow_zone
from jaxbif.numerics import floats
from jaxbif.numerics.loops import Count, Loop
from jaxbif.numerics.selection import choose, every, first_of, in_order_of, is_any

ATTRACTOR_VARIABLES = {
    "attractor_regime": Variable("regime of the attractor", ("attractor",), Regime),
    "attractor_period": Variable("period of the attractor", ("attractor",), "int32"),
    "attractor_mle": Variable("largest Lyapunov exponent of the attractor", ("attractor",)),
    "attractor_state": Variable("a point on the attractor", ("attractor", "state")),
}
# In a sweep, a species that has died out is brought back at this share of its start.
RESEEDED = 1e-6
# So many points are sampled on an attractor: enough to tell neighbours apart, at a cost of their
# square.
CLOUD = 64
# Those points are at least this many steps apart, and fewer than 2⁴ more.
LEAST_GAP, _EXTRA_BITS = 53, 4
# The golden ratio's fraction of 2³², which scatters the integers that it multiplies.
_GOLDEN = np.uint32(0x9E3779B9)
# Of two samples of one attractor, half the points are nearer to the other sample than to their own.
# This smaller share is asked for.
_MINGLED = 0.1
# Points within the machine epsilon to this power are the same, since a cycle beside a bifurcation
# is known only to about its square root.
SAME_POWER = 0.4
# At a flip or a pitchfork itself, where the exponent is 0, it is known only to about the cube root.
_NEUTRAL_POWER, _SAME_IF_NEUTRAL_POWER = 0.5, 0.3


class Signature(NamedTuple):
    """An attractor in a form that does not depend on the start or the phase that reached it.

    Attributes:
        regime, period, exponent: What the regime kernel found. An empty slot has `PENDING`, and
            whatever repels across an invariant subspace has `UNSTABLE_ORBIT`.
        state: A point on it.
        signs: For each state in growth-rate form, its sign, or 0 if it has died out.
        cloud: Points on it, of shape (states, points), with those states as logarithms. For a
            cycle they are copies of one point, which is chosen by a fixed rule.
    """

    regime: Array
    period: Array
    exponent: Array
    state: Array
    signs: Array
    cloud: Array

    @classmethod
    def empty(cls, slots: int, size: int, dtype: DTypeLike) -> "Signature":
        """Return a list of `slots` signatures, along the first axis, with none filled in."""
        none, nan = jnp.zeros(slots, jnp.int32), jnp.full((slots, size), jnp.nan, dtype)
        return cls(none, none, nan[:, 0], nan, nan, jnp.zeros((slots, size, CLOUD), dtype))

    def has(self, *regimes: Regime) -> Array:
        return is_any(self.regime, *regimes)

    @property
    def attracts(self) -> Array:
        return self.has(Regime.FIXED_POINT, Regime.PERIODIC, Regime.QUASIPERIODIC, Regime.CHAOTIC)

    @property
    def escaped(self) -> Array:
        return self.has(*FAILURES)

    @property
    def repels(self) -> Array:
        return self.has(Regime.UNSTABLE_ORBIT)

    def as_variables(self) -> dict[str, Array]:
        values = (self.regime.astype("int8"), self.period, self.exponent, self.state)
        return dict(zip(ATTRACTOR_VARIABLES, values, strict=True))


@dataclasses.dataclass(frozen=True)
class Signatures(Kernel[tuple[Array, Count]]):
    """Give an orbit's signature. The settings are each state's typical size, and `max_period`."""

    def compute(
        self, cell: Cell, given: Results, loop: Loop, settings: tuple[Array, Count]
    ) -> Results:
        attractor = Attractor.of(self.definition, given)
        system = attractor.system(self.definition, cell)
        # Stepwise, so that an orbit that needs a dither has it.
        orbit, loop = attractor.orbit(system), loop.stepwise
        point = _chosen_point(system, loop, orbit.point, attractor.period, *settings)
        has_cloud = attractor.has(Regime.QUASIPERIODIC, Regime.CHAOTIC)

        def sample(carry: tuple[Array, Orbit, Array]) -> tuple[Array, Orbit, Array]:
            index, orbit, cloud = carry
            orbit = loop.until(
                lambda each: each[0] == 0,
                lambda each: (each[0] - 1, stepped(system, each[1])),
                (LEAST_GAP + extra_steps(index), orbit),
                LEAST_GAP + 2**_EXTRA_BITS,
            )[1]
            here, is_next = (
                _without_units(system, orbit.point),
                lax.iota(jnp.int32, CLOUD) == index,
            )
            return index + 1, orbit, jnp.where(is_next, jnp.stack(here)[:, None], cloud)

        cloud = jnp.repeat(jnp.stack(_without_units(system, point))[:, None], CLOUD, axis=1)
        first = (jnp.int32(1), orbit, cloud)
        _, end, cloud = loop.until(lambda _: ~has_cloud, sample, first, CLOUD - 1)
        # A cycle's multipliers have covered every direction already.
        across = transverse_trend(system, end, has_cloud & end.alive)
        regime = first_of(
            # An orbit that fails this late was on a long transient, not an attractor.
            (has_cloud & ~end.alive | (across == int(Trend.UNDECIDED)), Regime.UNRESOLVED),
            (across == int(Trend.GROWS), Regime.UNSTABLE_ORBIT),
            otherwise=attractor.regime,
        )
        signs = [jnp.sign(system.units.get(index, system.zero + 1)) for index in range(len(point))]
        pairs = zip(attractor.extinct, system.state(point), strict=True)
        state = jnp.stack([jnp.where(gone, 0, x) for gone, x in pairs])
        period, exponent = attractor.period, attractor.exponent
        return {"signature": Signature(regime, period, exponent, state, jnp.stack(signs), cloud)}


def extra_steps(index: Array) -> Array:
    """Return an erratic number of steps to add to the gap before a sampled point.

    At even gaps, the points would gather in a few spots wherever a gap is nearly whole turns.
    """
    scattered = (index * index).astype(jnp.uint32) * _GOLDEN
    return (scattered >> np.uint32(32 - _EXTRA_BITS)).astype(jnp.int32)


def _without_units(system: System, point: State) -> State:
    """Return coordinates that do not depend on the start: ln|x| for a species, or 0 if absent."""
    return tuple(
        jnp.where(system.units[i] == 0, 0, x + jnp.log(jnp.abs(system.units[i])))
        if i in system.units
        else x
        for i, x in enumerate(point)
    )


def _chosen_point(
    system: System, loop: Loop, point: State, period: Array, scales: Array, max_period: Count
) -> State:
    """Return the point of a cycle that lies farthest in a fixed generic direction."""
    direction, moduli = system.generic_direction(), system.definition.moduli

    def height(point: State) -> Array:
        terms = [
            x
            if i in system.units
            else jnp.cos(2 * jnp.pi * x / modulus + 1)
            if modulus
            else x / scales[i]
            for i, (x, modulus) in enumerate(
                zip(_without_units(system, point), moduli, strict=True)
            )
        ]
        total = functools.reduce(jnp.add, map(jnp.multiply, direction, terms), system.zero)
        # Under forcing, only a state at index 0 is one that an orbit could start from.
        return jnp.where(point[-1] == 0, total, -jnp.inf) if system.definition.phases else total

    def step(carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
        taken, following, best = carry[0] + 1, system.step(carry[1]), carry[2]
        return taken, following, choose(height(following) > height(best), following, best)

    start = (jnp.int32(1), point, point)
    return loop.until(lambda carry: carry[0] >= period, step, start, max_period)[2]


def _same_cycle(definition: Definition, one: Signature, other: Signature, scales: Array) -> Array:
    gaps = definition.difference(tuple(one.cloud[:, 0]), tuple(other.cloud[:, 0]))
    eps = floats.epsilon(scales)
    is_neutral = jnp.maximum(jnp.abs(one.exponent), jnp.abs(other.exponent)) < eps**_NEUTRAL_POWER
    tolerance = jnp.where(is_neutral, eps**_SAME_IF_NEUTRAL_POWER, eps**SAME_POWER).astype(
        scales.dtype
    )
    return every(
        jnp.abs(gap)
        <= tolerance * (jnp.abs(one.cloud[i, 0]) + (1 if i in definition.growth else scales[i]))
        for i, gap in enumerate(gaps)
    )


def _clouds_mingle(definition: Definition, one: Array, other: Array, scales: Array) -> Array:
    """Return whether two clouds lie among each other, which those of distinct attractors do not."""
    widths = one.max(axis=1) - one.min(axis=1) + floats.epsilon(scales) ** SAME_POWER * scales

    def distances(left: Array, right: Array) -> Array:
        gaps = definition.difference(tuple(left[:, :, None]), tuple(right[:, None, :]))
        return functools.reduce(
            jnp.add, ((x / width) ** 2 for x, width in zip(gaps, widths, strict=True))
        )

    def nearest_own(cloud: Array) -> Array:
        return jnp.where(jnp.eye(CLOUD, dtype=bool), jnp.inf, distances(cloud, cloud)).min(axis=1)

    across = distances(one, other)
    # It must hold both ways, since a small attractor can sit in a gap of a large one's sample.
    counts = [
        (across.min(axis=axis) <= nearest_own(cloud)).sum()
        for axis, cloud in ((1, one), (0, other))
    ]
    return jnp.minimum(*counts) >= int(_MINGLED * CLOUD)


def _slot_among(
    definition: Definition, signature: Signature, known: Signature, scales: Array
) -> Array:
    """Return the first slot of `known` that holds this attractor, or −1."""
    slots = jnp.arange(len(known.regime), dtype=jnp.int32)
    alike = known.attracts & signature.attracts & (known.period == signature.period)
    alike &= (known.signs == signature.signs).all(axis=1)
    same = alike & (signature.period > 0)
    same &= jax.vmap(lambda each: _same_cycle(definition, signature, each, scales))(known)

    def first(mask: Array) -> Array:
        return jnp.where(mask, slots, len(slots)).min()

    def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting = carry[0]
        turn = slots == first(waiting)
        cloud = jnp.where(turn[:, None, None], known.cloud, 0).sum(axis=0)
        return waiting & ~turn, turn & _clouds_mingle(definition, signature.cloud, cloud, scales)

    # Clouds are costly to compare, so only the cells that have any enter this loop.
    start = (alike & (signature.period == 0), same)
    _, same = lax.while_loop(lambda carry: carry[0].any() & ~carry[1].any(), compare, start)
    return jnp.where(same.any(), first(same), -1)


class Census(NamedTuple):
    """The attractors that a cell's starts have reached so far, and how many starts went where."""

    known: Signature
    reached: Array
    escaped: Array
    unstable: Array
    unresolved: Array

    def as_variables(self, listed: Signature, reached: Array) -> dict[str, Array]:
        """Return the variables of `Shares`, given the attractor in each slot and its starts.

        The starts of an attractor that is in no slot count as unresolved.
        """
        dtype = listed.exponent.dtype
        unresolved = self.unresolved + jnp.sum(self.reached - reached, dtype=jnp.int32)
        total = reached.sum(dtype=jnp.int32) + self.escaped + self.unstable + unresolved
        starts = {
            "attractor_share": reached,
            "escaped_share": self.escaped,
            "unstable_share": self.unstable,
            "unresolved_share": unresolved,
        }
        return {
            "attractor_count": jnp.sum(self.reached > 0, dtype=jnp.int32),
            **listed.as_variables(),
            **{name: count.astype(dtype) / total.astype(dtype) for name, count in starts.items()},
        }


@dataclasses.dataclass(frozen=True)
class CountStart(Kernel[Array]):
    """Add one start's signature to a cell's census. The settings are the states' typical sizes."""

    slots: int

    def compute(self, cell: Cell, given: Results, loop: Loop, scales: Array) -> Results:
        signature, census = given["signature"], given.get("census")
        if census is None:
            known = Signature.empty(self.slots, self.definition.size, scales.dtype)
            census = Census(known, known.period, *[jnp.int32(0)] * 3)
        slot = _slot_among(self.definition, signature, census.known, scales)
        is_new = signature.attracts & (slot < 0)
        slot = jnp.where(is_new, jnp.sum(census.reached > 0, dtype=jnp.int32), slot)
        here = jnp.arange(self.slots, dtype=jnp.int32) == slot
        known = jax.tree.map(
            lambda old, new: jnp.where((here & is_new).reshape(-1, *[1] * new.ndim), new, old),
            census.known,
            signature,
        )
        is_placed = here.any() | signature.escaped | signature.repels
        counted = Census(
            known,
            census.reached + here.astype(jnp.int32),
            census.escaped + signature.escaped.astype(jnp.int32),
            census.unstable + signature.repels.astype(jnp.int32),
            census.unresolved + (~is_placed).astype(jnp.int32),
        )
        return {"census": counted}


@dataclasses.dataclass(frozen=True)
class Shares(Kernel[None]):
    """Turn a cell's census into variables, with the attractor that has the largest share first."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        return {
            "attractor_count": Variable("number of attractors", kind="int32"),
            **ATTRACTOR_VARIABLES,
            "attractor_share": Variable(
                "share of the starts that reach the attractor", ("attractor",)
            ),
            "escaped_share": Variable("share of the starts that diverge or leave the domain"),
            "unstable_share": Variable("share of the starts that stay on a set that repels"),
            "unresolved_share": Variable("share of the starts that reach no known attractor"),
        }

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: None) -> Results:
        census = given["census"]
        listed = (census.known._replace(cloud=None), census.reached)
        return census.as_variables(*jax.tree.map(lambda x: in_order_of(census.reached, x), listed))


class Basin(enum.IntEnum):
    """The codes of `basin` beside 1, 2, … for the attractors."""

    UNSTABLE = -4
    UNLISTED = -3
    UNRESOLVED = -2
    ESCAPED = -1
    PENDING = 0


@dataclasses.dataclass(frozen=True)
class Basins(Kernel[tuple[Signature, Array]]):
    """Number a start by its attractor. The settings are the listed ones and the typical sizes."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        return {"basin": Variable("attractor that the start reaches", kind=Basin)}

    def compute(
        self, cell: Cell, given: Results, loop: Loop, settings: tuple[Signature, Array]
    ) -> Results:
        signature = given["signature"]
        slot = _slot_among(self.definition, signature, *settings)
        basin = first_of(
            (slot >= 0, slot + 1),
            (signature.attracts, Basin.UNLISTED),
            (signature.escaped, Basin.ESCAPED),
            (signature.repels, Basin.UNSTABLE),
            otherwise=Basin.UNRESOLVED,
        )
        return {"basin": basin.astype(jnp.int8)}


@dataclasses.dataclass(frozen=True)
class NextStart(Kernel[Array]):
    """Give the start of the next cell in a sweep, or NaN if the orbit has failed.

    The settings are the values with which states that have died out are brought back.
    """

    def compute(self, cell: Cell, given: Results, loop: Loop, seeds: Array) -> Results:
        attractor = Attractor.of(self.definition, given)
        system = attractor.system(self.definition, cell)
        state = system.state(attractor.orbit(system).point)
        # Without a nudge, an orbit would stay on a fixed point that has lost its stability.
        nudge, starts = floats.epsilon(seeds) ** SAME_POWER, []
        for index, (x, way) in enumerate(zip(state, system.generic_direction(), strict=True)):
            moved, (low, high) = x * (1 - nudge * way), self.definition.domain[index]
            moved = jnp.where((moved < low) | (moved > high), x, moved)
            gone = attractor.extinct[index] | (jnp.abs(x) < underflow_zone(x))
            starts.append(jnp.where(gone, seeds[index], moved))
        return {"next_start": jnp.where(attractor.has_failed, jnp.nan, jnp.stack(starts))}
