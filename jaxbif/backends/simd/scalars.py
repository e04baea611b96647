"""JAX's elementwise primitives on single numbers, with XLA's meaning at the edges."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import lax

from jaxbif.backends.simd.functions import exponential, gamma, trigonometric
from jaxbif.backends.simd.functions.arithmetic import remainder
from jaxbif.backends.simd.values import (
    BOOL,
    Unsupported,
    Value,
    at_least,
    at_most,
    convert,
    floor,
    fma,
    intrinsic,
    rint,
    select,
    sqrt,
)

# Lets LLVM fuse a product and a sum into one rounding, as XLA does.
_FUSED = " contract"


def _is_product(value: Value) -> bool:
    return " = fmul " in getattr(value.source, "text", "")


def add(a: Value, b: Value) -> Value:
    return a | b if a.dtype == BOOL else a.plus(b, _FUSED)


def multiply(a: Value, b: Value) -> Value:
    return a & b if a.dtype == BOOL else a.times(b, _FUSED)


def _subtract(a: Value, b: Value) -> Value:
    # Fused, x·x − y·y would not be 0 where x = y, and an orbit would leave the diagonal.
    return a.minus(b, "" if _is_product(a) and _is_product(b) else _FUSED)


def _extreme(bounded: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """NaN if either is."""
    a, b = (b, a) if a.constant is not None else (a, b)
    return select(b.differs(b), b, bounded(a, b)) if b.is_float else bounded(a, b)


maximum = functools.partial(_extreme, at_least)
minimum = functools.partial(_extreme, at_most)


def _quotient_and_rest(a: Value, b: Value) -> tuple[Value, Value]:
    """Of integers, toward 0. The cases that would trap the processor have XLA's values."""
    signed = a.dtype.kind == "i"
    traps = b.equals(0) | (b.equals(-1) if signed else b.equals(0))
    quotient = a.binary(
        "sdiv" if signed else "udiv", select(traps, 1, b), lambda x, y: (x - np.fmod(x, y)) // y
    )
    quotient = select(b.equals(0), ~a.like(0), select(traps, -a, quotient))
    return quotient, a - quotient * b


def _shifted(shift: Callable[[Value, Value], Value], a: Value, count: Value) -> Value:
    fits = count.bits < 8 * a.dtype.itemsize
    return select(fits, shift(a.bits, count.bits), 0).view(a.dtype)


def _shifted_with_sign(a: Value, count: Value) -> Value:
    signed = f"i{a.dtype.itemsize}"
    count = at_most(count.bits, 8 * a.dtype.itemsize - 1)
    return (a.view(signed) >> count.view(signed)).view(a.dtype)


def _integer_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    result = x.like(1)
    while exponent:
        result = multiply(result, x) if exponent & 1 else result
        x, exponent = multiply(x, x), exponent >> 1
    return result


def _chosen(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    result = cases[0]
    for index, case in enumerate(cases[1:], start=1):
        result = select(which >= index, case, result)
    return result


_PLAIN: dict[str, Callable[..., Value]] = {
    "add": add,
    "add_any": add,
    "sub": _subtract,
    "mul": multiply,
    "div": lambda a, b: a / b if a.is_float else _quotient_and_rest(a, b)[0],
    "rem": lambda a, b: remainder(a, b) if a.is_float else _quotient_and_rest(a, b)[1],
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": lambda x: select(x > 0, 1, select(x < 0, ~x.like(0) if not x.is_float else -1, x)),
    "eq": Value.equals,
    "ne": Value.differs,
    **{name: getattr(operator, name) for name in ("neg", "abs", "lt", "le", "gt", "ge", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": functools.partial(_shifted, operator.lshift),
    "shift_right_logical": functools.partial(_shifted, operator.rshift),
    "shift_right_arithmetic": _shifted_with_sign,
    "select_n": _chosen,
    "is_finite": lambda x: abs(x) < np.inf,
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "square": lambda x: multiply(x, x),
    "one_minus_square": lambda x: fma(-x, x, 1),
    "fma": fma,
    "fmuladd": fma,
    "pow": lambda x, y: exponential.power(x, convert(y, x.dtype)),
    "exp2": lambda x: exponential.power(x.like(2), x),
    "logistic": lambda x: 1 / (exponential.exp(-x) + 1),
    **{
        name: getattr(module, name)
        for module, names in (
            (exponential, "exp expm1 log log1p log2 cbrt sinh cosh tanh asinh acosh atanh"),
            (trigonometric, "sin cos tan asin acos atan atan2"),
            (gamma, "lgamma digamma"),
        )
        for name in names.split()
    },
}


def is_elementwise(name: str) -> bool:
    return name in (*_PLAIN, "convert_element_type", "bitcast_convert_type", "integer_pow", "round")


def elementwise(name: str, params: Mapping[str, Any], dtype: np.dtype) -> Callable | None:
    """The primitive as a function of numbers that gives `dtype`, or None if it is not one."""
    match name:
        case "convert_element_type":
            return lambda x: convert(x, dtype)
        case "bitcast_convert_type":
            return lambda x: _reinterpreted(x, dtype)
        case "integer_pow":
            return lambda x: _integer_power(x, params["y"])
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return rint
        case "round":
            return lambda x: intrinsic("round", None, x)
    return _PLAIN.get(name)


def _reinterpreted(x: Value, dtype: np.dtype) -> Value:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported("bitcast_convert_type between widths")
    return x.view(dtype)
