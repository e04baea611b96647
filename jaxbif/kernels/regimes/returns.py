"""Looking for a cycle by an orbit's closest return (Auerbach and others 1987)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels.orbits.dynamics import Dynamics
from jaxbif.kernels.regimes import thresholds
from jaxbif.models.definition import State, underflow_zone
from jaxbif.numerics import floats
from jaxbif.numerics.loops import Count
from jaxbif.numerics.selection import choose, every, largest


class Return(NamedTuple):
    """An orbit's closest return to where it is.

    Attributes:
        period, distance: After how many steps, and how near.
        exact: It repeats bit for bit, so it will stay there.
        resting: It repeats to rounding, even in the coordinates that are nearly 0.
        vanishing: The species, by index, that are nearer to 0 than to repeating.
    """

    period: Array
    distance: Array
    exact: Array
    resting: Array
    vanishing: dict[int, Array]

    @classmethod
    def none(cls, dynamics: Dynamics) -> "Return":
        no, far = jnp.asarray(False), jnp.full_like(dynamics.cell.start[0], jnp.inf)
        return cls(jnp.int32(0), far, no, no, dict.fromkeys(dynamics.anchors, no))

    def without_vanishing(self, values: State) -> State:
        return tuple(
            jnp.where(self.vanishing[index], 0, each) if index in self.vanishing else each
            for index, each in enumerate(values)
        )


def same_point(like: Array) -> float:
    return floats.epsilon(like) ** thresholds.SAME_POINT_POWER  # type: ignore[no-any-return]


def distance_weights(dynamics: Dynamics, point: State, sizes: State) -> State:
    """What makes a difference in each working coordinate a relative one."""
    tiny, weights = underflow_zone(point[0]), []
    for index, (value, modulus) in enumerate(zip(point, dynamics.definition.moduli, strict=True)):
        if index in dynamics.anchors or modulus is not None:
            weights.append(jnp.full_like(value, 1 / (modulus or 1)))
        else:
            weights.append(1 / largest([value, thresholds.DISTANCE_FLOOR * sizes[index] + tiny]))
    return tuple(weights)


def distance_between(dynamics: Dynamics, point: State, other: State, weights: State) -> Array:
    return largest(map(jnp.multiply, dynamics.definition.difference(point, other), weights))


def distances_from_zero(dynamics: Dynamics, point: State, sizes: State) -> dict[int, Array]:
    """For each species in growth-rate form, as a relative distance."""
    state = dynamics.state(point)
    return {
        i: jnp.where(
            anchor == 0, 0, jnp.abs(state[i]) * (1 / (thresholds.DISTANCE_FLOOR * sizes[i]))
        )
        for i, anchor in dynamics.anchors.items()
    }


def closest_return(dynamics: Dynamics, point: State, sizes: State, max_period: Count) -> Return:
    """Look `max_period` steps ahead. `sizes` holds the largest magnitude each state has had."""
    weights, same = distance_weights(dynamics, point, sizes), same_point(point[0])

    def look(_: Array, carry: tuple[Array, State, dict, Return]) -> tuple:
        period, previous, peaks, best = carry
        current = dynamics.step(previous)
        shares = distances_from_zero(dynamics, previous, sizes)
        peaks = {index: jnp.maximum(peaks[index], share) for index, share in shares.items()}
        distances, repeats, rests, vanishing = [], [], [], {}
        for index, signed in enumerate(dynamics.definition.difference(current, point)):
            gap = jnp.abs(signed)
            distance, repeat = gap * weights[index], gap == 0
            if index in peaks:
                absent, vanishing[index] = dynamics.anchors[index] == 0, ~(distance < peaks[index])
                distance = jnp.where(vanishing[index], peaks[index], distance)
                repeat = (repeat & ~vanishing[index]) | absent
                rests.append((gap <= same) | absent)
            else:
                rests.append(gap <= same * jnp.abs(point[index]))
            distances.append(distance)
            repeats.append(repeat)
        distance = largest(distances)
        better = (thresholds.CLEARLY_CLOSER * distance < best.distance) & (best.distance > same)
        best = choose(better, Return(period, distance, best.exact, best.resting, vanishing), best)
        exact, resting = best.exact | every(repeats), best.resting | every(rests)
        return period + 1, current, peaks, best._replace(exact=exact, resting=resting)

    peaks = dict.fromkeys(dynamics.anchors, jnp.zeros_like(point[0]))
    start = (jnp.int32(1), point, peaks, Return.none(dynamics))
    lowest = 0 if isinstance(max_period, int) else jnp.int32(0)
    return lax.fori_loop(lowest, max_period, look, start)[3]  # type: ignore[no-any-return]
