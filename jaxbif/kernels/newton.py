"""Newton's method for the fixed points of a map."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels import floats
from jaxbif.kernels.matrices import every, largest, solve, value_and_jacobian
from jaxbif.models.definition import State

# Below this share of its typical size, a coordinate is measured against that size, not itself.
_FLOOR = 1e-3
# Far enough out, rounding makes any slow drift look like rest.
_FARTHEST = 1e10


class Root(NamedTuple):
    point: State
    found: Array


class _Search(NamedTuple):
    point: State
    change: State
    done: Array
    taken: Array


def find_root(gap: Callable[[State], State], guess: State, scales: State, limit: int) -> Root:
    """Solve `gap(point) = 0`, where `gap` is f(x) − x. `scales` are typical sizes of the states.

    Full steps are taken, since they reach more roots than damped ones. A step into a region where
    the map is undefined is halved until it is out again.
    """
    eps = floats.epsilon(guess[0])

    def within(values: State, point: State, tolerance: float, floor: float = _FLOOR) -> Array:
        triples = zip(values, point, scales, strict=True)
        return every(jnp.abs(v) <= tolerance * (jnp.abs(x) + floor * s) for v, x, s in triples)

    def improve(search: _Search) -> _Search:
        residual, jacobian = value_and_jacobian(gap, search.point)
        newton = solve(-jacobian, residual)
        defined = jnp.isfinite(largest(residual))
        usable = defined & jnp.isfinite(largest(newton))
        small = within(newton, search.point, eps**0.6)
        # At a multiple root the step never gets small, but the residual reaches rounding.
        at_rest = within(residual, search.point, 2 * eps, 0.0) & ~small
        change = tuple(
            jnp.where(at_rest, 0, jnp.where(usable, new, old / 2))
            for new, old in zip(newton, search.change, strict=True)
        )
        point = tuple(
            jnp.where(usable, x + dx, x - dx) for x, dx in zip(search.point, change, strict=True)
        )
        hopeless = ~usable & (search.taken == 0) & ~at_rest
        count = jnp.where(hopeless, limit, search.taken + 1)
        return _Search(point, change, small | at_rest, count)

    start = _Search(guess, tuple(map(jnp.zeros_like, guess)), jnp.asarray(False), jnp.int32(0))
    search = lax.while_loop(lambda each: ~each.done & (each.taken < limit), improve, start)

    def is_root(point: State) -> Array:
        # A small step alone proves nothing beside a pole, where the Jacobian is huge.
        return within(gap(point), point, eps**0.5)

    # A root on a boundary must be on it exactly, or rounding decides whether it is in the domain.
    pairs = list(zip(search.point, scales, strict=True))
    snapped = tuple(jnp.where(jnp.abs(x) <= eps**0.6 * _FLOOR * s, 0, x) for x, s in pairs)
    finite = every(jnp.abs(x) <= _FARTHEST * s for x, s in pairs)
    return Root(snapped, search.done & finite & is_root(snapped))
