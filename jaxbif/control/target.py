"""The fixed point that a control holds, as a traceable function of the model's parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.bifurcation import search
from jaxbif.bifurcation.cycles import FixedPoint, find_cycles
from jaxbif.bifurcation.family import Family, Floats, spell_state
from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.models import declarations
from jaxbif.models.definition import Definition, Equilibrium, Params, State
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.model import Model, definition_of
from jaxbif.numerics.matrices import solve, value_and_jacobian

_MOST_ITERATIONS = 400
_LONGEST_STRIDE = 1.0


@dataclasses.dataclass(frozen=True)
class Target:
    """A declared equilibrium, or else the fixed point continued from `state` at `params`."""

    definition: Definition
    equilibrium: Equilibrium | None
    state: tuple[float, ...]
    params: tuple[float, ...]
    scale: tuple[float, ...]

    @property
    def name(self) -> str:
        return self.equilibrium.name if self.equilibrium else "target"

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
            state = tuple(point)
            gap = self.definition.difference(self.definition.advance(state, params), state)
            step = jnp.stack(solve(matrix, gap))
            point -= jnp.where(jnp.isfinite(step), step, 0)
        return self.definition.wrap(tuple(point))

    def _linearized(self, point: Array, params: Params) -> tuple[State, Array]:
        def gap(state: State) -> State:
            return self.definition.difference(self.definition.advance(state, params), state)

        return value_and_jacobian(gap, tuple(point))

    def _continued(self, params: Params, dtype: Any) -> Array:
        """Follow the fixed point along the straight line to `params`.

        Newton's method from the old point alone could land on another fixed point. Here a stride
        counts only if the tangent predicted it well, and is halved otherwise.
        """
        base = tuple(jnp.asarray(value, dtype) for value in self.params)
        change = tuple(new - old for new, old in zip(params, base, strict=True))
        scale = jnp.asarray(self.scale, dtype)
        tolerance = float(jnp.finfo(dtype).eps) ** 0.5

        def newton(point: Array, at: Array) -> tuple[Array, Array]:
            """The Newton step, and the tangent of the branch."""
            there = tuple(old + at * each for old, each in zip(base, change, strict=True))
            gap, matrix = self._linearized(point, there)
            push = jax.jvp(
                lambda each: self.definition.lift(tuple(point), each), (there,), (change,)
            )
            step = jnp.where((jnp.stack(gap) == 0).all(), 0, jnp.stack(solve(matrix, gap)))
            return step, -jnp.stack(solve(matrix, push[1]))

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            point, tangent, done, stride, count = carry
            at = jnp.minimum(done + stride, 1)
            weights = jnp.maximum(jnp.abs(point), scale)
            predicted = point + (at - done) * tangent

            def correct(_: Array, each: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                step, slope = newton(each[0], at)
                return each[0] - step, step, slope

            moved, step, slope = lax.fori_loop(0, 5, correct, (predicted, point, tangent))
            slope = jnp.where(jnp.isfinite(slope).all(), slope, tangent)
            travel, miss, bend, last = (
                jnp.abs(each / weights).max()
                for each in (
                    moved - point,
                    moved - predicted,
                    (slope - tangent) * (at - done),
                    step,
                )
            )
            # The first pass has no stride, and only finds the tangent.
            holds = (jnp.maximum(miss, bend / 2) <= 0.1 * travel + tolerance) & (last < tolerance)
            holds = (holds & (travel < 1)) | (count == 0)
            stride = jnp.where(holds, jnp.minimum(1.5 * stride, _LONGEST_STRIDE), stride / 2)
            return (
                jnp.where(holds, moved, point),
                jnp.where(holds, slope, tangent),
                jnp.where(holds, at, done),
                jnp.where(count == 0, _LONGEST_STRIDE, stride),
                count + 1,
            )

        def goes_on(carry: tuple[Array, ...]) -> Array:
            _, _, done, stride, count = carry
            return (done < 1) & (count < _MOST_ITERATIONS) & ((stride > 1e-7) | (count == 0))

        origin, zero = jnp.asarray(self.state, dtype), jnp.zeros((), dtype)
        first: tuple[Array, ...] = (
            origin,
            jnp.zeros_like(origin),
            zero,
            zero,
            jnp.zeros((), jnp.int32),
        )
        point, _, done, _, _ = lax.while_loop(goes_on, attempt, first)
        return jnp.where(done >= 1, point, jnp.nan)


def controllable(model: Model) -> Definition:
    """The definition of a model that can have a fixed point to be held at."""
    definition = definition_of(model)
    if definition.forcing.names:
        raise InvalidValueError(
            f"{model.name} depends on {' and '.join(definition.forcing.names)}, so it has no fixed "
            "point to be held at. Control needs an autonomous map, such as a stroboscopic one."
        )
    return period_map(definition)


def choose_target(model: Model, wanted: Any) -> Target:
    """The target that `wanted` names or lies near, or with None the likeliest one."""
    definition = controllable(model)
    family = Family(model, {}, 1)
    declared = search.Search(family, np.empty((1, 0))).declared[0]
    if isinstance(wanted, str):
        if wanted not in model.equilibrium_names:
            raise unknown_name("equilibrium", wanted, model.equilibrium_names)
        state = declared[model.equilibrium_names.index(wanted)]
        if not np.isfinite(state).all():
            raise InvalidValueError(
                f"The equilibrium {wanted!r} does not exist at the model's parameter values. "
                "Choose others with `with_params` first."
            )
    elif wanted is None:
        state = _likeliest(family)
    else:
        state = _near(family, wanted)
    scale = np.where((state != 0) & (family.moduli == 0), np.abs(state), family.scale)
    scale = np.maximum(scale, 1e-3 * family.scale)
    matches = np.all(np.abs(family.gap(declared, state)) <= 1e-8 * scale, axis=1)
    candidates = [each for each, is_it in zip(definition.equilibria, matches, strict=True) if is_it]
    if isinstance(wanted, str):
        candidates = [each for each in candidates if each.name == wanted]
    return Target(
        definition,
        candidates[0] if candidates else None,
        tuple(state.tolist()),
        tuple(family.params(state).values()),
        tuple(scale.tolist()),
    )


def _likeliest(family: Family) -> Floats:
    """Of the fixed points with the fewest states at zero, the one nearest the start."""
    points = [point for point in find_cycles(family)[0] if point.stability != "undefined"]
    if not points:
        raise InvalidValueError(
            f"No fixed point of {family.definition.name} was found in its domain, so there is "
            "nothing to stabilise. Change its parameters, or give a nearby point as `target`."
        )

    def rank(point: FixedPoint) -> tuple[int, float]:
        distance = np.linalg.norm(family.gap(point.state, family.start) / family.scale)
        return int(np.count_nonzero(point.state == 0)), float(distance)

    return min(points, key=rank).state


def _near(family: Family, wanted: Any) -> Floats:
    names = family.definition.rule.state_names
    if isinstance(wanted, FixedPoint):
        if wanted.period > 1:
            raise InvalidValueError(
                f"The target must be a fixed point, not a {wanted.period}-cycle."
            )
        wanted = wanted.state
    if not isinstance(wanted, Mapping) and np.size(wanted) != len(names):
        raise InvalidValueError(
            f"target must name an equilibrium or give a value for each of {', '.join(names)}; "
            f"got {wanted!r}."
        )
    guess = np.array(declarations.read_start(wanted, family.definition.rule.layout), float)
    roots = search.find(family, guess[None]).points
    if not len(roots) or np.abs(family.gap(roots[0], guess) / family.weights(guess)).max() > 0.5:
        raise InvalidValueError(
            f"There is no fixed point in the domain near the target {spell_state(names, guess)}. "
            "`jb.fixed_points(model)` lists them."
        )
    return roots[0]
