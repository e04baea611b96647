"""Keep the derivative of a steep function finite where an exponential inside it overflows.

In 1/(1 + exp(z)) the exponential overflows at z = 710, or at 89 in float32. The value is then 0, as
it should be, but the chain rule gives 0·∞. So an operation that flattens a huge operand takes no
derivative from it. No value is changed.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.models.program import Operation, Program

Apply = Callable[[Operation, list[Array]], list[Array]]

# An operand is huge from here on, in float64 and in float32. That leaves room for its derivatives.
_HUGE = {8: 1e270, 4: 1e30}
# These can overflow for operands of an ordinary size, as can a power from the given one on.
_GROWING, _HIGH_POWER = {"exp", "exp2", "expm1", "cosh", "sinh", "pow"}, 8
# These can flatten a huge operand: a quotient its denominator, and a power that is negative.
_FLATTENING = {
    *("div", "pow", "integer_pow", "rsqrt", "exp", "exp2", "expm1"),
    *("tanh", "atan", "logistic", "erf", "erfc", "min", "max", "clamp"),
}


def with_finite_slopes(program: Program, apply: Apply = Operation.apply) -> Apply:
    """Return a function that applies the program's operations by `apply`, with finite slopes."""
    flattened, overflowing = _steep_parts(program)

    def applied(operation: Operation, values: list[Array]) -> list[Array]:
        if operation.outputs[0] in overflowing:
            return [_exp(values[0])]
        if not (places := flattened.get(operation.outputs[0])):
            return apply(operation, values)
        values, huge = list(values), _HUGE[operation.output_types[0].dtype.itemsize]
        for at in places:
            is_flat = jnp.abs(values[at]) > huge
            # The result must be tiny too, which that of one huge number over another is not.
            if operation.name == "div":
                is_flat &= jnp.abs(values[0]) < huge**0.5
            elif operation.name == "pow" and at == 0:
                is_flat &= values[1] < -0.5
            values[at] = _without_slope(values[at], is_flat)
        return apply(operation, values)

    return applied if flattened else apply


def run_with_finite_slopes(program: Program, arguments: Sequence[Array]) -> list[Array]:
    """Return `program(*arguments)`, with derivatives that stay finite where it is steep."""
    flattened = _steep_parts(program)[0]

    def apply(operation: Operation, values: list[Array]) -> list[Array]:
        # JAX's own rule multiplies the two terms of exp(z)/(1 + exp(z)), which overflows early.
        if operation.name == "div" and operation.outputs[0] in flattened:
            return [_ratio(*map(jnp.asarray, values))]
        return operation.apply(values)

    return program.interpret(arguments, lambda value: value, with_finite_slopes(program, apply))


def _steep_parts(program: Program) -> tuple[dict[int, list[int]], set[int]]:
    # The cache must not keep a tracer that the program holds.
    return (_found_parts if program.is_closed else _found_parts.__wrapped__)(program)


@functools.lru_cache(maxsize=256)
def _found_parts(program: Program) -> tuple[dict[int, list[int]], set[int]]:
    """Return the operands that may be huge, by the result of the operation that flattens them.

    The second result has the exponentials that those operands are made from.
    """
    sources: dict[int, frozenset[int]] = {}
    flattened: dict[int, list[int]] = {}
    overflowing: set[int] = set()
    for operation in program.operations:
        name, result = operation.name, operation.output_types[0]
        if getattr(result.dtype, "kind", "") != "f" or result.dtype.itemsize not in _HUGE:
            continue
        power = operation.equation.params.get("y", 0)
        places = [at for at, slot in enumerate(operation.inputs) if slot in sources]
        if name == "div":
            places = [at for at in places if at == 1]
        flattens = name in _FLATTENING and power <= 0
        if (
            flattens
            and places
            and all(operation.input_types[x].shape == result.shape for x in places)
        ):
            flattened[operation.outputs[0]] = places
            overflowing.update(*(sources[operation.inputs[at]] for at in places))
        passed = operation.inputs[:1] if name == "div" else operation.inputs
        found = [sources[slot] for slot in passed if slot in sources]
        if found or name in _GROWING or power >= _HIGH_POWER:
            own = frozenset(operation.outputs if name == "exp" else ())
            sources.update(dict.fromkeys(operation.outputs, own.union(*found)))
    return flattened, overflowing - flattened.keys()


@jax.custom_jvp
def _without_slope(value: Array, where: Array) -> Array:
    return value


@_without_slope.defjvp
def _no_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _without_slope(*primals), jnp.where(primals[1], 0, tangents[0])


@jax.custom_jvp
def _exp(exponent: Array) -> Array:
    return lax.exp(exponent)


@_exp.defjvp
def _exp_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # `jax.grad` runs backwards, and so multiplies this factor by the 0 that comes from further on.
    value = _exp(*primals)
    return value, jnp.where(value == jnp.inf, jnp.finfo(value.dtype).max, value) * tangents[0]


@jax.custom_jvp
def _ratio(numerator: Array, denominator: Array) -> Array:
    return lax.div(numerator, denominator)


@_ratio.defjvp
def _ratio_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, reciprocal = _ratio(*primals), _ratio(jnp.ones_like(primals[1]), primals[1])
    return value, tangents[0] * reciprocal - value * (tangents[1] * reciprocal)
