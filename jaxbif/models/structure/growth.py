"""Derive the growth-rate form, x' = x·exp(g), from a rule as the user wrote it.

A population can dip far below the smallest float and recover, so such a state is iterated as its
logarithm. That needs g itself, with any `log(k / x)` inside it evaluated without forming x. One
pass over the program cancels the factor x, and a second keeps track of the exponents.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxbif.models.program import Operation, Program, trace


class _Factored(NamedTuple):
    """A value, with its quotient by each state that is a factor of it. None stands for 1."""

    value: Array
    quotients: dict[int, Array | None]


def per_capita(
    program: Program, state: Sequence[Array], params: Sequence[Array]
) -> list[Array | None]:
    """Return each output divided by its own state, or None where that state is not a factor.

    The factor is cancelled in the formula, so the quotient is defined where the state is 0.
    """
    arguments = [_Factored(value, {index: None}) for index, value in enumerate(state)]
    arguments += [_Factored(value, {}) for value in params]
    outputs = program.interpret(arguments, lambda value: _Factored(value, {}), _apply_to_quotients)
    return [
        _or_one(output.quotients[index], state[index]) if index in output.quotients else None
        for index, output in enumerate(outputs)
    ]


def _or_one(quotient: Array | None, like: Array) -> Array:
    return jnp.ones_like(like) if quotient is None else quotient


def _apply_to_quotients(operation: Operation, inputs: list[_Factored]) -> list[_Factored]:
    """Apply an operation, and work out which states are factors of its result."""
    values = [each.value for each in inputs]
    results = operation.apply(values)
    if len(results) != 1 or jnp.ndim(results[0]) != 0:
        return [_Factored(result, {}) for result in results]

    def with_quotients(index: int, *positions: int) -> Array:
        operands = list(values)
        for position in positions:
            operands[position] = _or_one(inputs[position].quotients[index], values[position])
        return operation.apply(operands)[0]

    quotients: dict[int, Array | None] = {}
    match operation.name:
        case "mul":
            for side in (1, 0):
                for index, quotient in inputs[side].quotients.items():
                    other = values[1 - side]
                    quotients[index] = other if quotient is None else with_quotients(index, side)
        case "div":
            for index, quotient in inputs[0].quotients.items():
                bare = quotient is None
                quotients[index] = (
                    jnp.asarray(values[1]) ** -1 if bare else with_quotients(index, 0)
                )
        # A conversion to a whole number or a truth value is not linear.
        case "neg" | "convert_element_type" if operation.output_types[0].dtype.kind in "fc":
            quotients = {index: with_quotients(index, 0) for index in inputs[0].quotients}
        case "add" | "sub":
            shared = inputs[0].quotients.keys() & inputs[1].quotients.keys()
            quotients = {index: with_quotients(index, 0, 1) for index in sorted(shared)}
        case "integer_pow" | "square" if (power := operation.equation.params.get("y", 2)) >= 1:
            for index, quotient in inputs[0].quotients.items():
                rest = values[0] ** (power - 1)
                quotients[index] = rest if quotient is None else quotient * rest
    return [_Factored(results[0], quotients)]


class _Exponential(NamedTuple):
    """A value written as `factor * exp(exponent)`. None stands for a factor 1 or an exponent 0."""

    value: Array
    factor: Array | None
    exponent: Array | None

    @classmethod
    def plain(cls, value: Array) -> "_Exponential":
        return cls(value, value, None)

    def logarithm(self) -> Array:
        if self.factor is None:
            assert self.exponent is not None
            return self.exponent
        logarithm = jnp.log(self.factor)
        return logarithm if self.exponent is None else logarithm + self.exponent


def _apply_to_exponents(operation: Operation, inputs: list[_Exponential]) -> list[_Exponential]:
    """Apply an operation, and keep the exponent of its result apart where that is possible."""
    results = operation.apply([each.value for each in inputs])
    # A complex exponent is not the logarithm of its exponential.
    if operation.name == "exp" and not jnp.iscomplexobj(results[0]):
        return [_Exponential(results[0], None, inputs[0].value)]
    if all(each.exponent is None for each in inputs) or any(jnp.ndim(each) for each in results):
        return [_Exponential.plain(result) for result in results]
    first = inputs[0]
    match operation.name:
        case "log":
            return [_Exponential.plain(first.logarithm())]
        case "mul" | "div":
            second = inputs[1]
            factor, exponent = first.factor, first.exponent
            if second.factor is not None:
                factor = operation.apply([_or_one(factor, second.factor), second.factor])[0]
            if second.exponent is not None:
                term = second.exponent if operation.name == "mul" else -second.exponent
                exponent = term if exponent is None else exponent + term
            return [_Exponential(results[0], factor, exponent)]
        case "integer_pow" | "square" | "sqrt" | "pow" if first.exponent is not None:
            others = [each.value for each in inputs[1:]]
            fixed = 0.5 if operation.name == "sqrt" else operation.equation.params.get("y", 2)
            power = jnp.asarray(others[0] if others else fixed).astype(first.exponent.dtype)
            factor = None if first.factor is None else operation.apply([first.factor, *others])[0]
            return [_Exponential(results[0], factor, power * first.exponent)]
    return [_Exponential.plain(result) for result in results]


class GrowthForms(NamedTuple):
    """The states that can be iterated in logarithms.

    Attributes:
        proportional: The indices of the states whose equation is x·(something).
        exponential: The indices of those whose equation is x·exp(something).
    """

    proportional: tuple[int, ...]
    exponential: tuple[int, ...]


def find_growth_forms(program: Program, size: int, dtype: DTypeLike) -> GrowthForms:
    """Return the growth forms of a rule whose first `size` arguments are the states."""
    proportional: list[int] = []
    exponential: list[int] = []

    def quotients(*arguments: Array) -> list[Array]:
        found = per_capita(program, arguments[:size], arguments[size:])
        proportional.extend(index for index, each in enumerate(found) if each is not None)
        return [each for each in found if each is not None]

    factored = trace(quotients, size, dtype, program.arguments[size:])

    def find_exponential(*arguments: Array) -> list[Array]:
        plain = [_Exponential.plain(each) for each in arguments]
        found = factored.interpret(plain, _Exponential.plain, _apply_to_exponents)
        exponential.extend(
            i for i, each in zip(proportional, found, strict=True) if each.factor is None
        )
        return []

    trace(find_exponential, size, dtype, program.arguments[size:])
    return GrowthForms(tuple(proportional), tuple(exponential))


def logarithmic_program(
    program: Program, growth: Sequence[int], size: int, dtype: DTypeLike
) -> Program:
    """Return the rule with the growth rate g in place of x' for each state in `growth`.

    Each such state is also given as x = a·exp(u). The program's arguments are the states, then the
    coordinate u of each growth state, then the scale a of each, then the parameters, and last the
    inputs of any forcing.
    """

    def quotients(*arguments: Array) -> list[Array]:
        found = per_capita(program, arguments[:size], arguments[size:])
        pairs = enumerate(zip(found, program(*arguments), strict=True))
        return [rate if i in growth and rate is not None else image for i, (rate, image) in pairs]

    factored = trace(quotients, size, dtype, program.arguments[size:])
    count = len(growth)

    def rates(*arguments: Array) -> list[Array]:
        state = [_Exponential.plain(value) for value in arguments[:size]]
        for position, index in enumerate(growth):
            coordinate, scale = arguments[size + position], arguments[size + count + position]
            state[index] = _Exponential(arguments[index], scale, coordinate)
        params = [_Exponential.plain(value) for value in arguments[size + 2 * count :]]
        outputs = factored.interpret(state + params, _Exponential.plain, _apply_to_exponents)
        return [each.logarithm() if i in growth else each.value for i, each in enumerate(outputs)]

    return trace(rates, size + 2 * count, dtype, program.arguments[size:])
