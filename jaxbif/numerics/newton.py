"""Newton's method for kernels to trace. `host_newton.py` is the method in NumPy.

`init` and `step` are the solver, and `find_root` drives them to the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.numerics import floats
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.matrices import Rows, solve, value_and_jacobian
from jaxbif.numerics.selection import Vector, choose, everywhere, filled, max_norm

# Below this share of its typical size, a coordinate is measured against that size, not itself.
_FLOOR = 1e-3
# Beyond this many typical sizes, rounding makes any slow motion look like rest.
_FARTHEST = 1e10


class Newton(NamedTuple):
    """The state of Newton's method.

    Attributes:
        point: The last point at which the equation was defined.
        correction: The step to try from there.
        usable: Whether the latest trial gave a correction of its own.
        taken: The number of steps taken.
    """

    point: Vector
    correction: Vector
    usable: Array
    taken: Array

    @property
    def trial(self) -> Vector:
        """The point at which the equation is evaluated next."""
        return tuple(map(jnp.add, self.point, self.correction))


def init(guess: Vector) -> Newton:
    """Return the state whose first trial is `guess`."""
    return Newton(guess, tuple(map(jnp.zeros_like, guess)), jnp.asarray(True), jnp.int32(0))


def step(state: Newton, residual: Vector, jacobian: Array | Rows, solved: Array) -> Newton:
    """Take one step, given the residual and Jacobian at `state.trial` and whether it is a root.

    Full steps are taken, since they reach more roots than damped ones. A step into a region where
    the equation is undefined is halved until it is out again (Kelley 2003, chapter 1).
    """
    new = tuple(jnp.where(solved, 0, -each) for each in solve(jacobian, residual))
    usable = jnp.isfinite(max_norm((*residual, *new)))
    halved = tuple(each / 2 for each in state.correction)
    point, correction = choose(usable, (state.trial, new), (state.point, halved))
    return Newton(point, correction, usable, state.taken + 1)


class Root(NamedTuple):
    """The last point of Newton's method, and whether it is a root."""

    point: Vector
    found: Array


def find_root(
    function: Callable[[Vector], Vector], guess: Vector, scales: Vector, limit: int, loop: Loop
) -> Root:
    """Solve `function(point) = 0` in at most `limit` steps.

    The function has the units of its argument, as f(x) − x does. `scales` are typical sizes.
    """
    eps = floats.epsilon(guess[0])
    # Convergence is quadratic, so a step this small leaves an error below rounding.
    small_step = eps**0.6
    floors = tuple(_FLOOR * each for each in scales)

    def within(values: Vector, point: Vector, tolerance: float, least: tuple = floors) -> Array:
        triples = zip(values, point, least, strict=True)
        return everywhere(jnp.abs(v) <= tolerance * (jnp.abs(x) + s) for v, x, s in triples)

    def improve(carry: tuple[Newton, Array]) -> tuple[Newton, Array]:
        trial = carry[0].trial
        residual, jacobian = value_and_jacobian(function, trial)
        # At a multiple root the step never gets small, but the residual reaches rounding.
        state = step(
            carry[0], residual, jacobian, within(residual, trial, 2 * eps, (0,) * len(trial))
        )
        # There a step that grows although the residual is tiny is driven by rounding alone.
        grows = (carry[0].taken > 0) & (max_norm(state.correction) > max_norm(carry[0].correction))
        is_noise = grows & within(residual, trial, eps**0.75, (0,) * len(trial))
        state = state._replace(
            correction=tuple(jnp.where(is_noise, 0, x) for x in state.correction)
        )
        return state, state.usable & within(state.correction, trial, small_step)

    def is_over(carry: tuple[Newton, Array]) -> Array:
        state, converged = carry
        return converged | (~state.usable & (state.taken == 1))

    start = filled((init(guess), jnp.asarray(False)), guess[0])
    state, converged = loop.until(is_over, improve, start, limit)
    # A root on a boundary must be on it exactly, or rounding decides whether it is in the domain.
    pairs = list(zip(state.trial, scales, strict=True))
    point = tuple(jnp.where(jnp.abs(x) <= small_step * _FLOOR * s, 0, x) for x, s in pairs)
    finite = everywhere(jnp.abs(x) <= _FARTHEST * s for x, s in pairs)
    # A small step alone proves nothing beside a pole, where the Jacobian is huge.
    return Root(point, converged & finite & within(function(point), point, eps**0.5))
