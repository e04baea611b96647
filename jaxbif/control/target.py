"""The fixed point or cycle that a control holds, as a traceable function of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.models.definition import Definition, Equilibrium, Params, State
from jaxbif.numerics.matrices import solve, value_and_jacobian
from jaxbif.numerics.selection import choose

# Newton steps in all, and in one stride.
_MOST_ITERATIONS, _MOST_CORRECTIONS = 2000, 5
# As shares of the way from the parameters at which the control was built.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 1e-7, 1.0
# A prediction may miss by this share of the distance that the point moves.
_MISS = 0.1


def iterate(definition: Definition, state: State, params: Params, steps: int) -> State:
    if steps == 1:
        return definition.advance(state, params)
    return lax.fori_loop(0, steps, lambda _, x: definition.advance(x, params), state)  # type: ignore[no-any-return]


class _Progress(NamedTuple):
    """`point` is on the branch at the share `done` of the way. `trial` is a `stride` further on."""

    point: Array
    tangent: Array
    done: Array
    stride: Array
    trial: Array
    corrections: Array
    iterations: Array


@dataclasses.dataclass(frozen=True)
class Target:
    """A declared equilibrium, or else the point continued from `state` at `params`.

    With a `period` above 1 it is the point of the cycle at which the control acts.
    """

    definition: Definition
    equilibrium: Equilibrium | None
    state: tuple[float, ...]
    params: tuple[float, ...]
    scale: tuple[float, ...]
    period: int = 1

    @property
    def as_equilibria(self) -> dict[str, "Target"]:
        """What the controlled model declares. A cycle is no equilibrium."""
        name = self.equilibrium.name if self.equilibrium else "target"
        return {name: self} if self.period == 1 else {}

    def __call__(self, **values: Array) -> State:
        """The target at these parameter values; NaN where it does not exist."""
        dtype = jnp.result_type(*values.values())
        params = tuple(values[name] for name in self.definition.rule.param_names)
        if self.equilibrium is not None:
            return self.definition.equilibrium_state(self.equilibrium, params, dtype)
        point = self._continued(lax.stop_gradient(params), dtype)
        # Each of these steps makes one more derivative by the parameters exact, and analysis needs
        # two. That spares differentiating the loop.
        matrix = self._linearized(point, lax.stop_gradient(params))[1]
        for _ in range(2):
            step = jnp.stack(solve(matrix, self._gap(tuple(point), params)))
            point -= jnp.where(jnp.isfinite(step), step, 0)
        return self.definition.wrap(tuple(point))

    def offsets(self, state: State, values: dict[str, Array]) -> State:
        """`state − target`. For a cycle, 0 where another of its points is nearer."""
        point = self(**values)
        offsets = self.definition.difference(state, point)
        if self.period == 1:
            return offsets
        params = tuple(values[name] for name in self.definition.rule.param_names)

        def step(current: State, _: None) -> tuple[State, State]:
            following = self.definition.advance(current, params)
            return following, following

        def square(gaps: State) -> Array:
            return sum((gap / size) ** 2 for gap, size in zip(gaps, self.scale, strict=True))  # type: ignore[return-value]

        others = lax.scan(step, point, length=self.period - 1)[1]
        is_off = square(self.definition.difference(state, others)).min() < square(offsets)
        return tuple(jnp.where(is_off, 0, each) for each in offsets)

    def _gap(self, state: State, params: Params) -> State:
        image = iterate(self.definition, state, params, self.period)
        return self.definition.difference(image, state)

    def _linearized(self, point: Array, params: Params) -> tuple[State, Array]:
        return value_and_jacobian(lambda state: self._gap(state, params), tuple(point))

    def _continued(self, params: Params, dtype: Any) -> Array:
        """Follow the point along the straight line to `params`, by prediction and correction.

        Newton's method from the old point alone could land on another fixed point. Here a stride
        counts only if the tangent predicted it well, and is halved otherwise. A scan runs this
        again and again along each orbit, so a turn of the loop is one Newton step, a stride ends
        as soon as it is decided, and there is no turn at all if only the gains have changed.
        """
        base = tuple(jnp.asarray(value, dtype) for value in self.params)
        change = tuple(new - old for new, old in zip(params, base, strict=True))
        scale = jnp.asarray(self.scale, dtype)
        tolerance = float(jnp.finfo(dtype).eps) ** 0.5

        def newton(point: Array, at: Array) -> tuple[Array, Array]:
            """The Newton step, and the tangent of the branch."""
            there = tuple(old + at * each for old, each in zip(base, change, strict=True))
            gap, matrix = self._linearized(point, there)
            push = jax.jvp(lambda each: self._gap(tuple(point), each), (there,), (change,))[1]
            step = jnp.where((jnp.stack(gap) == 0).all(), 0, jnp.stack(solve(matrix, gap)))
            return step, -jnp.stack(solve(matrix, push))

        def turn(old: _Progress) -> _Progress:
            # The first turn has no stride, and only finds the tangent.
            is_first, at = old.iterations == 0, jnp.minimum(old.done + old.stride, 1)
            step, slope = newton(old.trial, at)
            moved, length = jnp.where(is_first, old.trial, old.trial - step), at - old.done
            slope = jnp.where(jnp.isfinite(slope).all(), slope, old.tangent)
            travel, miss, bend, last = (
                jnp.abs(each / jnp.maximum(jnp.abs(old.point), scale)).max()
                for each in (
                    moved - old.point,
                    moved - old.point - length * old.tangent,
                    (slope - old.tangent) * length,
                    step,
                )
            )
            allowed = _MISS * travel + tolerance
            is_close = (miss <= allowed) & (travel < 1)
            holds = (is_close & (bend / 2 <= allowed) & (last < tolerance)) | is_first
            corrects = is_close & (last >= tolerance) & (old.corrections + 1 < _MOST_CORRECTIONS)
            corrects &= ~is_first

            point, tangent, done = choose(holds, (moved, slope, at), old[:3])
            longer = jnp.where(is_first, _LONGEST_STRIDE, 1.5 * length)
            stride = jnp.where(holds, longer, jnp.where(corrects, old.stride, length / 2))
            predicted = point + (jnp.minimum(done + stride, 1) - done) * tangent
            trial, corrections = choose(corrects, (moved, old.corrections + 1), (predicted, count))
            return _Progress(point, tangent, done, stride, trial, corrections, old.iterations + 1)

        def goes_on(now: _Progress) -> Array:
            can_move = (now.stride > _SHORTEST_STRIDE) | (now.iterations == 0)
            return (now.done < 1) & (now.iterations < _MOST_ITERATIONS) & can_move

        origin, zero, count = jnp.asarray(self.state, dtype), jnp.zeros((), dtype), jnp.int32(0)
        is_there = (jnp.array(change, dtype) == 0).all().astype(dtype)
        first = _Progress(origin, jnp.zeros_like(origin), is_there, zero, origin, count, count)
        end = lax.while_loop(goes_on, turn, first)
        return jnp.where(end.done >= 1, end.point, jnp.nan)
