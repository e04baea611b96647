"""Orbits that are confined to an invariant subspace, and whether what they do there attracts.

In such a subspace some states are fixed, mostly at 0, or equal to others up to their sign. An orbit
that starts there stays. So does one that only comes near, once rounding has closed the gap. Its
limit attracts only if the transverse Lyapunov exponent is negative (Ashwin, Buescu and Stewart
1996). That is measured with a tangent whose part along the subspace is taken out at every step.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.dynamics import corners, rounding
from jaxbif.dynamics.orbit import Orbit, follow, stepped, unchanged
from jaxbif.dynamics.system import COMPARED_SITES, System, entries_of
from jaxbif.models.definition import State
from jaxbif.models.structure.switches import is_piecewise
from jaxbif.numerics import floats
from jaxbif.numerics.loops import ROLLED, Loop
from jaxbif.numerics.selection import choose, first_of, joined

# A start may take this many steps to land in a subspace, as ½ → 1 → 0 does. Rounding needs more.
_LANDING_STEPS = 3
# The states that are 0 may take turns, as year classes do. They are the same again after a multiple
# of this many steps and of the number of states.
_TURNS = 12
# A tangent is followed in blocks of this many steps, whose scatter gives the error of its growth.
# The first block only aligns it. The most blocks resolve an exponent of about 0.01 under chaos.
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 64, 16, 256
# Every synchronised orbit is screened for what rounding has lost, so that run may be shorter.
_SCREENING_BLOCKS = 4
FEWEST_STEPS = _BLOCK * _SCREENING_BLOCKS
# The growth has a sign if it is this many errors from 0.
_SIGNIFICANCE = 4.0
# It is plain, and the run ends early, at this many errors and e-folds. A laminar phase gives fewer.
_PLAIN_SIGNIFICANCE, _PLAIN_GROWTH = 5.0, 64.0
# A direction is neutral if its length stays within this many e-folds for the whole run.
_NEUTRAL_SWING = 4.0
# It is so at once if the rate stays below this, which is also the least that the regime resolves.
_NEUTRAL_RATE = 1e-5


class Trend(enum.IntEnum):
    """What a tangent does in the long run. One that is `BOUNDED` shrinks or is neutral."""

    BOUNDED = 0
    GROWS = 1
    UNDECIDED = 2


class Subspace(NamedTuple):
    """For each state, whether it is 0, and the index of the first state that it equals in size."""

    zeros: Array
    leaders: Array

    @classmethod
    def through(cls, system: System, *points: State) -> "Subspace":
        """Return the smallest one that holds all the points. A forcing's phase has no part."""
        size = system.definition.size
        count = COMPARED_SITES if system.definition.is_lattice else size
        sizes = jnp.stack([_sizes(system, each) for each in points])
        indices = np.arange(size, dtype=np.int32)
        equal = (sizes[:, :, None] == sizes[:, None, :count]).all(axis=0)
        leaders = jnp.where(equal, indices[None, :count], indices[:, None]).min(axis=1)
        zeros = (sizes == 0).all(axis=0)
        return cls(zeros, jnp.where(zeros, indices, leaders))

    @classmethod
    def of_start(cls, system: System) -> "Subspace":
        """Return the one that the start truly lies in, with the `zeros` of one of its steps.

        The orbit is there before rounding can have mattered, and is still there when any zeros or
        equal values of a delay's history have passed.
        """

        def land(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            return system.step(carry[0]), carry[1] | rounding.step_underflows(system, carry[0])

        first = (system.start, jnp.asarray(False))
        early, underflowed = lax.fori_loop(jnp.int32(0), jnp.int32(_LANDING_STEPS), land, first)
        later = jnp.int32(math.lcm(_TURNS, _turning_states(system)))
        late = lax.fori_loop(jnp.int32(0), later, lambda _, x: system.step(x), early)
        zeros, leaders = cls.through(system, early, late)
        return cls(zeros & (~underflowed | _zeros(system, system.start)), leaders)

    @property
    def is_proper(self) -> Array:
        """Whether it is less than the whole space."""
        return (self.zeros | self._follows).any()

    @property
    def _follows(self) -> Array:
        return self.leaders != np.arange(len(self.leaders), dtype=np.int32)

    def tied(self, system: System, point: State, vector: Array) -> Array:
        """Return the tangent in which each state that equals its leader moves as that does."""
        values, sizes = joined(point), _sizes(system, point)
        follows = self._follows & (sizes == sizes[self.leaders]) & (sizes != 0)
        its_change = vector[self.leaders]
        signed = jnp.where(values == values[self.leaders], its_change, -its_change)
        return jnp.where(follows, signed, vector)


class Findings(NamedTuple):
    """The `Trend` of three tangents, for an orbit along which a generic one grows.

    Attributes:
        lost: One that leaves the orbit's subspace but stays in the start's. Rounding has wiped out
            the orbit's own part in this direction, which would have come back if the tangent grows.
        along: One in the start's subspace.
        across: One that leaves the orbit's subspace. It is followed unless `along` grows.
    """

    lost: Array
    along: Array
    across: Array


class _Probe(NamedTuple):
    """Which tangent to follow.

    Attributes:
        within: A subspace that it stays in, if there is one.
        leaves: Whether only its part across the orbit's own subspace is kept. An orbit that lies
            in none leaves it no such part.
        counts_zeros, counts_constants: Whether such states belong to the orbit's subspace, as equal
            ones do.
        screens: Whether the run may be short, and ends with the likelier sign if neither is sure.
    """

    within: Subspace | None = None
    leaves: Array | bool = True
    counts_zeros: Array | bool = True
    counts_constants: bool = False
    screens: Array | bool = False


def examine(system: System, orbit: Orbit, is_wanted: Array) -> Findings:
    """Return what tangents do from where an orbit has ended. Unless `is_wanted`, none is lost."""
    start = Subspace.of_start(system.at(Orbit.at_start(system).clock))
    whole = Subspace(jnp.zeros_like(start.zeros), lax.iota(jnp.int32, len(start.leaders)))

    def is_in_phase(orbit: Orbit) -> Array:
        return ~is_wanted | (_zeros(system, orbit.point) | ~start.zeros).all()

    orbit = ROLLED.until(is_in_phase, lambda x: stepped(system, x), orbit, _turning_states(system))

    # A loop over the fields of `Findings`, so that the three share their code.
    def measure(is_open: Array, field: Array) -> tuple[Array, Array]:
        is_lost, is_along, is_across = (field == index for index in range(3))
        probe = _Probe(
            within=choose(is_across, whole, start),
            leaves=~is_along,
            # Rounding has lost nothing where the rule itself sets a state to 0.
            counts_zeros=~is_lost | (not is_piecewise(system.definition)),
            screens=is_lost,
        )
        trend = _trend(system, orbit, probe, is_open)
        return is_open & start.is_proper & (is_lost | (trend != int(Trend.GROWS))), trend

    lost, along, across = lax.scan(measure, is_wanted, lax.iota(jnp.int32, 3))[1]
    along = first_of((start.is_proper, along), otherwise=Trend.GROWS)
    # A cycle's states can be equal by chance, in no invariant subspace, and `lost` then misleads.
    return Findings(jnp.where(along == int(Trend.BOUNDED), along, lost), along, across)


def transverse_trend(system: System, orbit: Orbit, is_wanted: Array) -> Array:
    """Return the `Trend` across any subspace that holds the orbit, even one where a state is 1."""
    return _trend(system, orbit, _Probe(counts_constants=True), is_wanted)


class _Growing(NamedTuple):
    """A tangent after some blocks. The sums are of its growth in each, in e-folds.

    `swing` is the largest magnitude that `total` has had.
    """

    orbit: Orbit
    vector: Array
    blocks: Array
    total: Array
    squares: Array
    swing: Array

    def is_significant(self, errors: float) -> Array:
        variance = (self.blocks * self.squares - self.total**2) / jnp.maximum(self.blocks - 1, 1)
        return self.total**2 > errors**2 * variance

    @property
    def is_still(self) -> Array:
        return self.swing < _NEUTRAL_RATE * _BLOCK * self.blocks


def _trend(system: System, orbit: Orbit, probe: _Probe, is_wanted: Array) -> Array:
    """Return the `Trend` of a tangent, which is `BOUNDED` unless it `is_wanted`."""
    within, leaves, counts_zeros, counts_constants, screens = probe
    fewest_blocks = jnp.where(screens, _SCREENING_BLOCKS, system.zero + _FEWEST_BLOCKS)
    own = Subspace.through(system, orbit.point)
    # Only a dither needs a stride of 1, which is several times slower.
    loop = Loop(first_of((orbit.is_dithered, 1), otherwise=_BLOCK), unrolled=False)

    def projected(point: State, vector: Array, is_constant: Array | bool) -> Array:
        if within is not None:
            vector = within.tied(system, point, vector)
        is_fixed = _zeros(system, point) & counts_zeros | is_constant
        return jnp.where(leaves & ~is_fixed, vector - own.tied(system, point, vector), vector)

    def step(now: System, point: State, carry: tuple[Array, Array]) -> tuple[State, tuple]:
        following, vector = _pushed(now, point, carry[0])
        is_constant = counts_constants and _sizes(system, following) == _sizes(system, point)
        vector = projected(following, vector, is_constant)
        usable, exponent, factor = floats.normalisation(jnp.abs(vector).sum())
        return following, (vector * factor, carry[1] + jnp.where(usable, exponent, 0))

    def block(now: _Growing) -> _Growing:
        first = (now.vector, floats.no_exponent(system.zero))
        end = follow(system, loop, now.orbit, jnp.int32(_BLOCK), step, first, unchanged, None)
        (vector, twos), is_aligning = end.per_step, now.blocks < 0
        ratio = jnp.abs(vector).sum() / jnp.abs(now.vector).sum()
        gain = twos.astype(system.dtype) * math.log(2) + jnp.log(ratio)
        gain = jnp.where(is_aligning & jnp.isfinite(gain), 0, gain)
        total = jnp.where(end.orbit.alive, now.total + gain, jnp.nan)
        sums = (total, now.squares + gain**2, jnp.maximum(now.swing, jnp.abs(total)))
        return _Growing(end.orbit, vector, now.blocks + 1, *sums)

    def is_done(now: _Growing) -> Array:
        is_plain = now.is_significant(_PLAIN_SIGNIFICANCE) & (jnp.abs(now.total) > _PLAIN_GROWTH)
        is_decided = (now.blocks >= fewest_blocks) & (is_plain | now.is_still)
        return ~is_wanted | ~jnp.isfinite(now.total) | is_decided

    vector, zero = joined(system.generic_direction()), system.zero
    vector = vector if within is None else jnp.where(within.zeros, 0, vector)
    first = _Growing(orbit, projected(orbit.point, vector, counts_constants), zero - 1, *[zero] * 3)
    is_wanted &= (first.vector != 0).any()
    last = ROLLED.until(is_done, block, first, _MOST_BLOCKS)
    is_likely = screens & (last.swing > _NEUTRAL_SWING)
    has_sign = jnp.isinf(last.total) | is_likely
    has_sign |= last.is_significant(_SIGNIFICANCE) & ~last.is_still
    return first_of(
        (has_sign & (last.total > 0), Trend.GROWS),
        (has_sign | (last.swing < _NEUTRAL_SWING), Trend.BOUNDED),
        otherwise=Trend.UNDECIDED,
    )


def _pushed(system: System, point: State, vector: Array) -> tuple[State, Array]:
    """Return the images of a point and a tangent. An absent species' part is a small density."""
    tangent = entries_of(system.definition, vector)
    following, pushed = map(list, jax.jvp(system.step, (point,), (tangent,)))
    if is_piecewise(system.definition):
        pushed = list(corners.one_sided_image(system, point, tangent))
    for index, unit in system.units.items():
        invading = jnp.where(tangent[index] == 0, 0, jnp.exp(following[index] - point[index]))
        pushed[index] = jnp.where(unit == 0, tangent[index] * invading, pushed[index])
        following[index] = jnp.where(unit == 0, 0, following[index])
    return tuple(following), joined(pushed)


def _zeros(system: System, point: State) -> Array:
    """Return which states are 0. A species in growth-rate form is so only if it is absent."""
    return _sizes(system, point) == 0


def _sizes(system: System, point: State) -> Array:
    """Return `System.sizes` in one array, with NaN for a forcing's phase, which equals nothing."""
    return joined([*system.sizes(point), *[system.zero + jnp.nan] * bool(system.definition.phases)])


def _turning_states(system: System) -> int:
    """Return the most steps after which the same states are 0 again."""
    sizes = system.sizes(system.cell.start)
    return _TURNS if system.definition.is_lattice else sum(each.size for each in sizes)
