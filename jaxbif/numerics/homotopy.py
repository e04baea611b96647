"""Following a root while its equations change, by prediction and Newton's method, under `jit`.

The unknowns are taken to be of size 1 or less at first. Lengths are relative to that, or to their
own sizes once those are larger.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.numerics import newton
from jaxbif.numerics.floats import epsilon
from jaxbif.numerics.selection import choose

# Newton's method may move a prediction this far. Farther off there may be another root.
_LARGEST_CORRECTION = 0.02
# Each of its steps must be at most this share of the last, as it is only near a simple root.
_CONTRACTION = 0.25
# The way is given up after so many steps, or at a step that is this share of it.
_MOST_STEPS, _SHORTEST_STEP = 1000, 2.0**-20
# An unknown that was 0 stays so if it is within this many roundings of it.
_ROUNDINGS = 16


class _Way(NamedTuple):
    """The latest root, how fast it moved, the share of the way that remains, and the next step."""

    root: Array
    velocity: Array
    remaining: Array
    step: Array
    attempts: Array


def follow_root(function: Callable[[Array, Array], Array], guess: Array) -> tuple[Array, Array]:
    """Return a root of `function(x, 0)`, and whether it was reached from `guess`.

    The guess is about a root of `function(x, 1)`, and the second argument falls from 1 to 0.
    Whatever residual the guess has is taken away on the same way.
    """
    one = jnp.ones((), guess.dtype)
    offset = function(guess, one)

    def goes_on(way: _Way) -> Array:
        return (way.remaining > 0) & (way.step > _SHORTEST_STEP) & (way.attempts < _MOST_STEPS)

    def attempt(way: _Way) -> _Way:
        remaining = jnp.maximum(way.remaining - way.step, 0)
        step = way.remaining - remaining
        root, is_found = _corrected(
            lambda x: function(x, remaining) - remaining * offset, way.root + step * way.velocity
        )
        onward = _Way(root, (root - way.root) / step, remaining, 2 * step, way.attempts + 1)
        return choose(is_found, onward, way._replace(step=step / 4, attempts=way.attempts + 1))

    way = lax.while_loop(goes_on, attempt, _Way(guess, 0 * guess, one, one, jnp.int32(0)))
    return way.root, way.remaining == 0


def _corrected(function: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """Return where Newton's method stops contracting, and whether that is a root."""
    eps, sizes, no = epsilon(guess), jnp.maximum(jnp.abs(guess), 1), jnp.asarray(False)

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point, before, _, _ = carry
        jacobian, residual = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
        solver = newton.step(newton.init((point,)), (residual,), jacobian, no)
        (following,) = solver.trial
        length = jnp.where(solver.usable, jnp.abs((following - point) / sizes).max(), jnp.nan)
        # An absent species must stay exactly absent: the square root of −1e-20 is NaN.
        following = jnp.where((point == 0) & (jnp.abs(following) < _ROUNDINGS * eps), 0, following)
        contracts = length <= _CONTRACTION * before
        # A short step alone proves nothing where the Jacobian is huge, as for a long cycle.
        is_small = jnp.abs(residual).max() <= eps ** (1 / 3) * sizes.max()
        is_root = is_small & (length <= eps ** (1 / 2))
        return jnp.where(contracts, following, point), length, is_root, contracts & (length > eps)

    longest = jnp.asarray(_LARGEST_CORRECTION / _CONTRACTION, guess.dtype)
    first = (guess, longest, no, ~no)
    point, _, is_root, _ = lax.while_loop(lambda carry: carry[-1], improve, first)
    return point, is_root
