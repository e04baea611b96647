"""Traced values that behave as Python's own numbers do, where those differ from JAX's.

A rule's scalar arguments are such values, and so is what operators and `math` make of them. What
NumPy or JAX makes of them follows the rules of those libraries, as it does in a plain loop.

- Truth values count as 0 and 1 in a sum, where JAX takes `+` for `or`.
- Powers and products of whole numbers do not overflow.
- Inside a `try`, a division by zero and the errors of `math` are raised, each on a path of its own.
"""

import contextlib
import contextvars
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.models.python.inspection import may_catch
from jaxbif.models.python.paths import PathTracer

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_DIVISIONS = ("truediv", "floordiv", "mod")
# These are done on floats once a whole number may be too large for an integer of fixed width.
_RING_OPERATIONS = ("add", "sub", "mul", "pow")
# Where these functions of `math` would give an infinity they raise a ValueError, not an overflow.
_WITH_POLES = ("log", "log2", "log10", "log1p", "atanh")


class _Options(NamedTuple):
    decides: bool
    raises: bool


_PLAIN = _Options(decides=False, raises=False)
_OPTIONS: contextvars.ContextVar[_Options | None] = contextvars.ContextVar("options", default=None)


@contextlib.contextmanager
def python_numbers(decides: bool, raises: bool) -> Iterator[None]:
    """Inside the block, `as_python` gives Python's numbers. The two options add paths.

    Args:
        decides: A comparison gives `True` or `False` itself.
        raises: Errors are raised where they could be caught.
    """
    token = _OPTIONS.set(_Options(decides, raises))
    try:
        yield
    finally:
        _OPTIONS.reset(token)


class TracedError(Exception):
    """Marks an error that was raised here for Python. If it is not caught, it does not count."""


class _ZeroDivisionError(TracedError, ZeroDivisionError):
    pass


class _OverflowError(TracedError, OverflowError):
    pass


class _ValueError(TracedError, ValueError):
    pass


class PythonNumber(PathTracer):
    """A traced `bool`, `int`, `float` or `complex`.

    Attributes:
        whole: For an `int` that is held as a float, the integer that `%` and `//` take instead.
    """

    __slots__ = ("whole",)

    def __init__(self, value: PathTracer, whole: Array | None = None) -> None:
        super().__init__(value._trace, value.inner)
        self.whole = whole

    @property
    def as_numpy_number(self) -> PathTracer:
        return PathTracer(self._trace, self.inner)

    def __neg__(self) -> Any:
        return as_python(-_counted(self))

    def __pos__(self) -> Any:
        return as_python(_counted(self))

    def __abs__(self) -> Any:
        return as_python(abs(_counted(self)))

    def __invert__(self) -> Any:
        if self.dtype == bool:
            raise TypeError("`~` does not negate Python's truth values. Write `not`.")
        return as_python(~self.as_numpy_number)


def as_python(value: Any, whole: Array | None = None) -> Any:
    """Return a traced scalar as a `PythonNumber`, and anything else as it is."""
    is_traced_scalar = isinstance(value, PathTracer) and not value.ndim
    return PythonNumber(value, whole) if is_traced_scalar and _OPTIONS.get() else value


def is_python(value: object) -> bool:
    """Return whether a value is one of Python's numbers, traced or not."""
    return type(value) in (PythonNumber, bool, int, float, complex)


def _is_truth(value: Any) -> bool:
    return type(value) is bool or (isinstance(value, PythonNumber) and value.dtype == bool)


def as_numpy(value: Any) -> Any:
    """Return a `PythonNumber` as one of NumPy's numbers, and anything else as it is."""
    return value.as_numpy_number if isinstance(value, PythonNumber) else value


def _counted(value: Any) -> Any:
    """Return a number for JAX's operators, with a truth value as 0 or 1."""
    if not _is_truth(value):
        return as_numpy(value)
    return as_numpy(value).astype(int) if isinstance(value, PythonNumber) else int(value)


def _integer(value: Any) -> Any:
    """Return the integer that a number stands for, or None if it is not an `int`."""
    if not isinstance(value, PythonNumber):
        return int(value) if isinstance(value, int) else None
    return _counted(value) if value.dtype.kind in "bi" else value.whole


def _may_overflow(name: str, left: Any, right: Any) -> bool:
    """Return whether an operation on two integers can outgrow a fixed width within a scan."""
    if name == "pow":
        return isinstance(left, Array) or abs(left) > 1
    return name == "mul" and isinstance(left, Array) and isinstance(right, Array)


def _operate(name: str, left: Any, right: Any) -> Any:
    """Apply a binary operator to two of Python's numbers, of which at least one is traced."""

    def apply(a: Any, b: Any) -> Any:
        return getattr(operator, f"__{name}__")(a, b)

    if name in _COMPARISONS:
        result = as_python(apply(as_numpy(left), as_numpy(right)))
        decides = isinstance(result, PythonNumber) and (_OPTIONS.get() or _PLAIN).decides
        return bool(result) if decides else result
    if name in ("mul", "and", "or", "xor") and _is_truth(left) and _is_truth(right):
        return as_python(apply(as_numpy(left), as_numpy(right)))
    a, b, integers = _counted(left), _counted(right), [_integer(left), _integer(right)]
    if name in _DIVISIONS:
        _raise_where(lambda: b == 0, _ZeroDivisionError)
    if name != "truediv" and all(each is not None for each in integers):
        is_wide = any(getattr(each, "whole", None) is not None for each in (left, right))
        if name not in _RING_OPERATIONS or not (is_wide or _may_overflow(name, *integers)):
            return as_python(apply(*integers))
        a, b = (x.astype(float) if isinstance(x, Array) else x for x in (a, b))
        # A negative power of an `int` is a float.
        is_whole = name != "pow" or isinstance(integers[1], Array) or integers[1] >= 0
        return as_python(apply(a, b), apply(*integers) if is_whole else None)
    result = apply(a, b)
    if name == "pow" and result.dtype.kind == "f":
        _raise_where(lambda: (a == 0) & (b < 0), _ZeroDivisionError)
        _raise_where(lambda: jnp.isinf(result), _OverflowError)
    return as_python(result)


def _operator(name: str, is_reflected: bool) -> Callable[..., object]:
    def method(self: PythonNumber, other: object) -> object:
        if not is_python(other):
            special = f"__r{name}__" if is_reflected else f"__{name}__"
            return getattr(self.as_numpy_number, special)(other)
        return _operate(name, other, self) if is_reflected else _operate(name, self, other)

    return method


for _name in (*_RING_OPERATIONS, *_DIVISIONS, "and", "or", "xor", *_COMPARISONS):
    setattr(PythonNumber, f"__{_name}__", _operator(_name, False))
    if _name not in _COMPARISONS:
        setattr(PythonNumber, f"__r{_name}__", _operator(_name, True))


def result_of_math(name: str, result: Any) -> Any:
    """Return the result of a function of `math`, and raise its errors if they may be caught."""
    if isinstance(result, Array) and result.dtype.kind == "f":
        _raise_where(lambda: jnp.isnan(result), _ValueError)
        infinite = _ValueError if name in _WITH_POLES else _OverflowError
        _raise_where(lambda: jnp.isinf(result), infinite)
    return as_python(result)


def _raise_where(condition: Callable[[], object], error: type[TracedError]) -> None:
    """Raise the error on the path where the condition holds, if the rule could catch it."""
    if not (_OPTIONS.get() or _PLAIN).raises:
        return
    frame = inspect.currentframe()
    # Only the copies of the user's functions have stand-ins among their built-ins.
    while frame and not (frame.f_builtins.get("float") is not float and may_catch(frame)):
        frame = frame.f_back
    if frame and isinstance(test := condition(), PathTracer) and test:
        raise error
