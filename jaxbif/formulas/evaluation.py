"""Give a formula its value. Constant parts are worked out at once, in float64."""

import collections
import functools
import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from jaxbif.formulas.findings import Findings
from jaxbif.formulas.syntax import (
    COMPARISONS,
    CONDITIONS,
    VARIADIC,
    Call,
    Formula,
    Name,
    Node,
    Number,
    Product,
    Sum,
)

if TYPE_CHECKING:
    import jax

_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_LARGEST_INTEGER_POWER = 1024
_EXACT_ON_INTEGERS = ("add", "subtract", "mod", *COMPARISONS.values())
# Leaves an int32 room for the index itself.
_LARGEST_INTEGER_OPERAND = 2**26
_SPECIAL = ("gamma", "erf")
# Not a Python float, and so never taken for a constant.
_ANY_NUMBER = np.float64("nan")


class StepIndex(NamedTuple):
    """A traced integer. It stays one as long as it can, since float32 counts only to 2^24."""

    value: "jax.Array"
    float_type: np.dtype


# A Python float is a constant. Whatever depends on a state or a parameter is of another type.
Real: TypeAlias = "float | np.ndarray | jax.Array"
Operand: TypeAlias = "Real | StepIndex"


def as_real(value: Operand) -> Real:
    """Return the value, converted to floating point if it is a step index."""
    return value.value.astype(value.float_type) if isinstance(value, StepIndex) else value


def evaluate(formula: Formula, values: Mapping[str, Operand], library: ModuleType = np) -> Operand:
    """Return the value, computed by NumPy or `jax.numpy`. A constant is a Python float."""

    def apply(function: str, *arguments: Operand) -> Operand:
        if function == "divide" and _is_constant(arguments[1]) and arguments[1] == 0:
            raise formula.place.error("This formula divides by zero.")
        constants = [each for each in arguments if _is_constant(each)]
        if len(constants) == len(arguments):
            return _constant(formula, function, constants)
        if index := _index_among_integers(function, arguments):
            result = getattr(library, function)(index.value, int(constants[0]))
            return result if function in CONDITIONS else index._replace(value=result)
        reals = list(map(as_real, arguments))
        if function == "power" and _is_small_integer(exponent := reals[1]):
            # An int makes this a few multiplications, with a derivative at every base.
            return reals[0] ** int(exponent)
        if function.startswith("logical_"):
            reals = [bool(each) if _is_constant(each) else each for each in reals]
        return _function(library, function)(*reals)

    def root(radicand: Operand, degree: Operand) -> Operand:
        """A negative number has a real root where the degree is odd."""
        is_odd = apply("equal", apply("mod", degree, 2.0), 1.0)
        exponent = apply("divide", 1.0, degree)
        if _is_constant(is_odd) and not is_odd:
            return apply("power", radicand, exponent)
        sign = apply("where", apply("logical_and", is_odd, apply("less", radicand, 0.0)), -1.0, 1.0)
        return apply("multiply", sign, apply("power", apply("multiply", sign, radicand), exponent))

    def value(node: Node) -> Operand:
        match node:
            case Number(number):
                return number
            case Name(name):
                return values[name]
            case Sum(parts) | Product(parts):
                result = value(parts[0][1])
                if parts[0][0] == "-":
                    result = apply("negative", result)
                for operator, part in parts[1:]:
                    result = apply(_OPERATORS[operator], result, value(part))
                return result
            case Call("root", arguments):
                return root(*map(value, arguments))
            case Call(function, arguments) if function in VARIADIC:
                return functools.reduce(functools.partial(apply, function), map(value, arguments))
            case Call(function, arguments):
                return apply(function, *map(value, arguments))

    return value(formula.tree)


def evaluate_constant(formula: Formula) -> float:
    """Return the value of a formula that uses no name."""
    return float(as_real(evaluate(formula, {})))


def evaluate_all(
    formulas: Mapping[str, Formula], values: Mapping[str, Operand], library: ModuleType
) -> dict[str, Operand]:
    """Return `values` and those of `formulas`, each of which may use the ones before it."""
    known = dict(values)
    for name, formula in formulas.items():
        known[name] = evaluate(formula, known, library)
    return known


def check_constants(formulas: Mapping[str, Formula], findings: Findings) -> None:
    """Report constant parts with no value, such as 1/0. A formula may use the ones before it."""
    values: dict[str, Operand] = collections.defaultdict(lambda: _ANY_NUMBER)
    for name, formula in formulas.items():
        with findings.collecting(), np.errstate(all="ignore"):
            values[name] = evaluate(formula, values)


def _index_among_integers(function: str, arguments: Sequence[Operand]) -> StepIndex | None:
    """Return the index in n + 1, n mod 12 or n < 100, which integers give exactly."""
    if function in _EXACT_ON_INTEGERS and isinstance(arguments[0], StepIndex):
        other = arguments[1]
        if _is_constant(other) and other.is_integer() and 0 < other <= _LARGEST_INTEGER_OPERAND:
            return arguments[0]
    return None


def _function(library: ModuleType, name: str) -> Callable[..., Real]:
    if name not in _SPECIAL:
        return getattr(library, name)
    # Imported only when needed, since that takes longer than reading a file.
    package = "scipy.special" if library is np else "jax.scipy.special"
    return getattr(importlib.import_module(package), name)


def _is_constant(value: Operand) -> TypeGuard[float]:
    return type(value) is float


def _is_small_integer(value: Operand) -> TypeGuard[float]:
    return _is_constant(value) and value.is_integer() and abs(value) <= _LARGEST_INTEGER_POWER


def _constant(formula: Formula, function: str, arguments: Sequence[float]) -> float:
    try:
        with np.errstate(all="raise", under="ignore"):
            return float(getattr(math if function in _SPECIAL else np, function)(*arguments))
    except (ArithmeticError, ValueError) as error:
        is_large = isinstance(error, OverflowError) or "overflow" in str(error)
        problem = "is beyond 1e308" if is_large else "is not a real number"
        shown = ", ".join(f"{each:g}" for each in arguments)
        raise formula.place.error(f"In this formula, {function}({shown}) {problem}.") from None
