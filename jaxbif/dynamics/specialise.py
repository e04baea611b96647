"""Rewriting a traced rule into the form that runs inside a loop."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxbif.models.program import Operation, Program
from jaxbif.models.python import is_tracer
from jaxbif.models.steep import with_finite_slopes
from jaxbif.models.structure.primitives import is_rounding


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return numerator * (1 / denominator)


@_quotient.defjvp
def _quotient_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # One division serves the value and the slope, where JAX's own rule takes three.
    reciprocal = 1 / primals[1]
    value = primals[0] * reciprocal
    return value, (tangents[0] - value * tangents[1]) * reciprocal


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    return lax.pow(base, exponent)


def _power_slope(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # One power serves the value and the slope, where JAX's own rule takes two.
    (base, exponent), value = primals, _power(*primals)
    nonzero, change = jnp.where(base == 0, 1, base), jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        steep = jnp.where((exponent < 1) & (exponent != 0), exponent * jnp.inf, 0)
        at_zero = lax.stop_gradient(jnp.where(exponent == 1, 1, steep))
        change += tangents[0] * jnp.where(base == 0, at_zero, exponent * value / nonzero)
    if not isinstance(tangents[1], SymbolicZero):
        change += tangents[1] * (value * jnp.log(nonzero))
    return value, change


_power.defjvp(_power_slope, symbolic_zeros=True)


def specialised(
    program: Program, varying: int, fixed: Sequence[Array]
) -> Callable[..., list[Array]]:
    """`program` as a function of its first `varying` arguments, and of any `inputs` that follow
    the `fixed` ones. All else is done in advance."""
    known = {**program.constants, **dict(enumerate(fixed, start=varying))}
    exponents = {op.outputs[0]: op.inputs[0] for op in program.operations if op.name == "exp"}
    reciprocals = {}
    remaining, quotients = [], set()
    # What comes from whole numbers, or is rounded to them, is divided exactly: 49 * (1 / 49) < 1.
    rounds = any(map(is_rounding, program.operations))
    counted: set[int] = set()
    for operation in program.operations:
        if all(slot in known for slot in operation.inputs):
            results = operation.apply([known[slot] for slot in operation.inputs])
            known.update(zip(operation.outputs, results, strict=True))
            continue
        types = [each.aval.dtype for each in operation.equation.invars]  # type: ignore[attr-defined]
        if is_counted := all(
            slot in counted or slot in known or jnp.issubdtype(dtype, jnp.integer)
            for slot, dtype in zip(operation.inputs, types, strict=True)
        ):
            counted.update(operation.outputs)
        divides = operation.name == "div" and jnp.issubdtype(types[0], jnp.floating)
        if divides and not (is_counted or rounds):
            quotients.add(operation.outputs[0])
            if operation.inputs[1] in known:
                reciprocals[operation.inputs[1]] = 1 / jnp.asarray(known[operation.inputs[1]])
        remaining.append(operation)

    def cancels(operation: Operation) -> bool:
        """Whether it is 1 − exp(z) or exp(z) − 1."""
        others = [program.constants.get(slot) for slot in operation.inputs if slot not in exponents]
        literal = len(others) == 1 and others[0] is not None and not is_tracer(others[0])
        return operation.name == "sub" and literal and np.array_equal(np.asarray(others[0]), 1)

    def apply(operation: Operation, values: list[Array]) -> list[Array]:
        if operation.name == "pow" and _are_alike(operation):
            return [_power(*map(jnp.asarray, values))]
        if operation.outputs[0] not in quotients:
            return operation.apply(values)
        if operation.inputs[1] in reciprocals:
            return [values[0] * reciprocals[operation.inputs[1]]]
        return [_quotient(jnp.asarray(values[0]), values[1])]

    careful = with_finite_slopes(program, apply)

    def run(*arguments: Array, inputs: Sequence[Array] = ()) -> list[Array]:
        slots = {**known, **dict(enumerate(arguments))}
        slots.update(enumerate(inputs, start=varying + len(fixed)))
        for operation in remaining:
            if cancels(operation):
                # As written, 1 − exp(−y) has no digits left once a population y is below 1e-16.
                first, second = operation.inputs
                results = [
                    jnp.expm1(slots[exponents[first]])
                    if first in exponents
                    else -jnp.expm1(slots[exponents[second]])
                ]
            else:
                results = careful(operation, [slots[slot] for slot in operation.inputs])
            slots.update(zip(operation.outputs, results, strict=True))
        return [slots[slot] for slot in program.outputs]

    return run


def _are_alike(operation: Operation) -> bool:
    """Whether both operands are real, and of one shape and type."""
    first, second = (each.aval for each in operation.equation.invars)
    kinds = [(each.shape, each.dtype) for each in (first, second)]  # type: ignore[attr-defined]
    return kinds[0] == kinds[1] and jnp.issubdtype(kinds[0][1], jnp.floating)
