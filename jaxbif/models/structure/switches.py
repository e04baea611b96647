"""Find the switching lines of a piecewise smooth map, and test whether a point lies on one.

A switch is a comparison, or an `abs`, `sign`, `min`, `max` or `clip`. Its switching function h is
the difference of what it compares, and its side is the sign of h. If the side of every switch is
held fixed, the rule is one smooth formula, which continues past the switching lines h = 0 (di
Bernardo and others 2008).

A `floor`, `ceil`, `round` or `mod` has two switching lines, one at each end of the interval (n, n +
1) in which its operand lies. The side of both is recorded as n + ½, and their switching functions
are given the sign of that number.
"""

import dataclasses
import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.models.definition import Definition, Params, State, underflow_zone, wrapped
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.program import UNDIFFERENTIATED, Operation, Program, flattened
from jaxbif.models.steep import with_finite_slopes
from jaxbif.models.structure.angles.wraps import unwrapped
from jaxbif.models.structure.primitives import (
    CHOICES,
    COMPARISONS,
    NONSMOOTH,
    REDUCTIONS,
    ROUNDINGS,
    is_real,
    is_switch,
)
from jaxbif.numerics import floats
from jaxbif.numerics.matrices import generic_direction
from jaxbif.numerics.selection import largest

# A point is moved off a switching line by this many rounding errors, which is more than an orbit
# that rests on the line wanders.
_SIDE_STEP = 64
# Slopes on the two sides of a point differ if they do by this share. Those of a smooth map differ
# by about the side step, which is 1e-5 in float32.
_SLOPE_JUMP = 1e-3

_Magnitude = TypeVar("_Magnitude", Array, np.ndarray)


@functools.lru_cache(maxsize=256)
def is_piecewise(definition: Definition) -> bool:
    """Return whether the rule may have switching lines. The wrapping of an angle does not count."""
    with jax.enable_x64(True):
        if definition.is_lattice:
            program = definition.rule.on_vector(np.float64)
        else:
            program = unwrapped(definition.rule.program(np.float64), definition.moduli)
    parts = (program, *program.bodies(keep_unused=True))
    return any(each.name in NONSMOOTH | CHOICES for part in parts for each in part.operations)


def side_step(size: Array, sign: float = 1.0) -> Array:
    """Return the distance that takes a point of this size off a switching line, times `sign`."""
    return sign * _SIDE_STEP * (floats.epsilon(size) * size + underflow_zone(size))


def either_side(point: State) -> tuple[State, State]:
    """Return two points next to this one, on opposite sides of any switching line through it."""
    size = largest(point)
    reach = side_step(size)
    steps = [reach * each for each in generic_direction(len(point), size)]
    return tuple(map(jnp.add, point, steps)), tuple(map(jnp.subtract, point, steps))


def slopes_jump(change: _Magnitude, size: _Magnitude) -> _Magnitude:
    """Return whether slopes differ too much between two neighbouring points for a smooth map.

    `change` is the largest difference between the slopes at the two points, and `size` is the
    largest slope. They may be JAX or NumPy arrays. If either is NaN, the result is False.
    """
    # The second test keeps a critical point, whose slopes are tiny and opposite, from counting.
    return (change > _SLOPE_JUMP * size) & (change > _SLOPE_JUMP)


def sides_differ(ahead: State, behind: State) -> Array:
    """Return whether a switching line lies between two neighbouring points.

    `ahead` and `behind` list the same derivatives, taken at the two points. If the map is undefined
    at one of the points, the result is False.
    """
    return slopes_jump(largest(map(jnp.subtract, ahead, behind)), largest((*ahead, *behind)))


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """The switches of a rule, with which it can be evaluated on a chosen side of each.

    Attributes:
        definition: The map.
        program: Its rule, with the angles left unwrapped.
        operations: The first output slot of each operation that is a switch.
    """

    definition: Definition
    program: Program
    operations: frozenset[int]

    @functools.cached_property
    def count(self) -> int:
        """The number of switching functions. An operation on an array has one for each element."""

        def functions(*arguments: Array) -> Array:
            size, arity = self.definition.size, self.definition.rule.arity
            return self.step(arguments[:size], arguments[size:arity], Clock.at(0), None)[1]

        with jax.enable_x64(True):
            scalars = [jax.ShapeDtypeStruct((), np.float64)] * self.definition.rule.arity
            return int(jax.eval_shape(functions, *scalars).size)

    def step(
        self, state: State, params: Params, clock: Clock, sides: Array | None
    ) -> tuple[State, Array, Array]:
        """Return the image of a state, the switching functions there, and the sides taken.

        Each switch is held on the side that `sides` gives it. Where that is 0, or if `sides` is
        None, the state decides the side, as it does in the rule itself.
        """
        definition, held = self.definition, _HeldSides(sides)
        state = tuple(
            held.angle(value, modulus, origin) if modulus else value
            for value, modulus, origin in zip(
                state, definition.moduli, definition.origins, strict=True
            )
        )

        def apply(operation: Operation, values: list[Array]) -> list[Array]:
            if operation.outputs[0] not in self.operations:
                return operation.apply(values)
            if operation.name in ROUNDINGS:
                return [held.rounded(operation.name, *values)]
            if operation.name == "ne":
                # `mod` asks whether its remainder is not 0, which holds off the switching lines.
                return [jnp.ones_like(operation.apply(values)[0])]
            if body := _rectifier_body(operation):
                return body.interpret(values, lambda value: value, held.apply)
            return held.apply(operation, values)

        arguments = (*state, *params, *definition.inputs(clock, state[0].dtype))
        image = self.program.interpret(
            arguments, lambda value: value, with_finite_slopes(self.program, apply)
        )
        return (
            definition.wrap(tuple(map(jnp.asarray, image))),
            jnp.concatenate(held.functions),
            jnp.concatenate(held.taken),
        )


@functools.lru_cache(maxsize=256)
def find_switches(
    definition: Definition, varied: tuple[int, ...], dtype: str = "float64"
) -> Switches | None:
    """Return the switches that depend on the state or on the `varied` parameters, or None.

    Switches inside a loop are not found. In a map with angles, `floor` and `mod` are taken to wrap
    those angles, and are not switches.
    """
    with jax.enable_x64(dtype == "float64"):
        program = unwrapped(definition.rule.program(dtype), definition.moduli)
    size = definition.size
    moving = program.depending_on([*range(size), *(size + index for index in varied)])
    has_angles = any(definition.moduli)
    remainders: set[int] = set()
    found = set()
    for operation in program.operations:
        if not moving.intersection(operation.inputs):
            continue
        if operation.name == "rem":
            remainders.update(operation.outputs)
        # `mod` compares its remainder with 0. That belongs to the rounding, and is no new switch.
        is_test = operation.name in (*COMPARISONS, "ne")
        if operation.name in ROUNDINGS or (is_test and remainders.intersection(operation.inputs)):
            switches = not has_angles and is_real(operation)
        else:
            switches = is_switch(operation) or bool(_rectifier_body(operation))
        if switches:
            found.add(operation.outputs[0])
    return Switches(definition, program, frozenset(found)) if found else None


@functools.lru_cache(maxsize=256)
def hides_switches(definition: Definition) -> bool:
    """Return whether the rule has a switch that `find_switches` cannot find.

    That is a sort, or a switch inside a loop or a branch. A stroboscopic map has none, since a flow
    stays differentiable where its vector field has a corner.
    """
    if definition.rule.flow:
        return False
    with jax.enable_x64(True):
        program = definition.rule.program(np.float64)
    inner = [each for body in program.bodies({"scan", "cond"}) for each in body.operations]
    has_sort = any(each.name == "sort" for each in (*program.operations, *inner))
    return has_sort or any(map(is_switch, inner))


def _rectifier_body(operation: Operation) -> Program | None:
    """Return the body of a function like `jax.nn.relu`, whose custom derivative hides a switch."""
    if operation.name != "custom_jvp_call":
        return None
    body = flattened(operation.equation.params["call_jaxpr"], UNDIFFERENTIATED)
    names = {each.name for each in body.operations} - {"convert_element_type", "broadcast_in_dim"}
    return body if names and names <= {"max", "min"} else None


class _HeldSides:
    """Evaluates the switches of one step on the given sides, and records their functions."""

    def __init__(self, sides: Array | None) -> None:
        self._sides, self._used = sides, 0
        self.functions: list[Array] = []
        self.taken: list[Array] = []

    def is_positive(self, function: Array, at_zero: bool = True) -> Array:
        """Record a switching function, and return whether its switch is on the positive side."""
        natural = jnp.where(function >= 0 if at_zero else function > 0, 1.0, -1.0)
        self.functions.append(function.ravel())
        return self._next_side(natural.astype(function.dtype)) > 0

    def _next_side(self, natural: Array) -> Array:
        """Return the side of the next switch. `natural` is the one that the state is on."""
        if self._sides is not None:
            given = self._sides[self._used : self._used + natural.size].reshape(natural.shape)
            natural = jnp.where(given == 0, natural, given)
        self._used += natural.size
        self.taken.append(natural.ravel())
        return natural

    def rounded(self, name: str, value: Array, divisor: Array | None = None) -> Array:
        """Return the result of one of the `ROUNDINGS`. Only `rem` has a divisor."""
        operand = jnp.asarray(value + ROUNDINGS[name] if divisor is None else value / divisor)
        side = self._next_side(self._next_side(jnp.floor(operand) + 0.5))
        whole = side - 0.5
        for distance in (operand - whole, whole + 1 - operand):
            self.functions.append((jnp.sign(side) * distance).ravel())
        # The quotient of `rem` is rounded towards 0.
        return whole if divisor is None else value - divisor * jnp.trunc(side)

    def angle(self, value: Array, modulus: float, origin: float) -> Array:
        """Wrap an angle, and record the ends of its range as a switching line.

        A rule may differ at those two ends. The two sides are the halves of the circle, and each
        half is wrapped into a range whose ends are far from it.
        """
        is_first_half = self.is_positive(jnp.sin(math.tau * (value - origin) / modulus))
        return jnp.where(
            is_first_half,
            wrapped(value, modulus, origin - modulus / 4),
            wrapped(value, modulus, origin + modulus / 4),
        )

    def apply(self, operation: Operation, values: list[Array]) -> list[Array]:
        if not is_switch(operation):
            return operation.apply(values)
        shape = operation.output_types[0].shape
        if operation.name not in REDUCTIONS:
            operands = (jnp.broadcast_to(each, shape) for each in values)
            return [self._switch(operation.name, *operands)]
        axes = tuple(operation.equation.params["axes"])
        rows = jnp.moveaxis(values[0], axes, range(len(axes))).reshape(-1, *shape)
        pairwise = functools.partial(self._switch, REDUCTIONS[operation.name])
        return [functools.reduce(pairwise, list(rows))]

    def _switch(self, name: str, first: Array, *others: Array) -> Array:
        if name == "clamp":
            return self._switch("min", self._switch("max", others[0], first), others[1])
        if name in ("abs", "sign"):
            size = first if name == "abs" else jnp.ones_like(first)
            return jnp.where(self.is_positive(first), size, -size)
        [second] = others
        is_larger = self.is_positive(first - second, at_zero=name not in ("gt", "le"))
        if name in COMPARISONS:
            return is_larger if COMPARISONS[name] > 0 else ~is_larger
        return jnp.where(is_larger if name == "max" else ~is_larger, first, second)
