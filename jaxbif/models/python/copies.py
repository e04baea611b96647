"""Copy a function, and those that it calls, so that its libraries take traced values.

In the copy, NumPy, `math`, `cmath` and built-ins such as `max` and `float` are replaced by
stand-ins. Only the copies see them: no module and no function of the user's is changed.
"""

import builtins
import functools
import math
from collections.abc import Callable
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.models.python import arrays
from jaxbif.models.python.arrays import is_traced, to_jax
from jaxbif.models.python.inspection import is_users, names_in, package_of
from jaxbif.models.python.scalars import (
    PythonNumber,
    as_numpy,
    as_python,
    is_python,
    result_of_math,
)

# The functions of these modules, and of JAX's, are given stand-ins.
_MODULES = {"math", "cmath", "numpy", "numpy.linalg", "numpy.fft", "scipy", "scipy.special"}
# `jax.numpy` has these functions of `math` under the same names.
_SAME_NAME = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh degrees exp exp2
    expm1 fabs floor fmod isfinite isinf isnan log10 log1p log2 modf pow radians sin sinh sqrt tan
    tanh trunc"""


def traceable_copy(function: Callable[..., object]) -> Callable[..., object]:
    """Return a copy of the function in which NumPy and `math` take traced values."""
    return _Copier(package_of(function)).stand_in(function)


class _Copier:
    """Makes the copies and stand-ins for one rule, whose own package is `home`."""

    def __init__(self, home: str) -> None:
        self._home = home
        self._copies: dict[FunctionType, FunctionType] = {}
        self._builtins = {**_BUILTINS, "__import__": self._import}

    def _import(self, *args: Any, **kwargs: Any) -> object:
        return self.stand_in(__import__(*args, **kwargs))

    def stand_in(self, thing: Any) -> Any:
        """Return what the copies see in place of `thing`."""
        if thing is np.float64:
            return _TypeStandIn(thing, lambda x: _as_float(as_numpy(x)))
        if isinstance(thing, ModuleType):
            known = thing.__name__ in _MODULES or package_of(thing) == "jax"
            return _ModuleStandIn(thing, self) if known or is_users(thing, self._home) else thing
        if isinstance(thing, type) or not callable(thing):
            return thing
        if isinstance(thing, functools.partial):
            keywords = {name: self.stand_in(each) for name, each in thing.keywords.items()}
            return functools.partial(
                self.stand_in(thing.func), *map(self.stand_in, thing.args), **keywords
            )
        if isinstance(thing, MethodType):
            if not is_users(thing.__func__, self._home):
                return thing
            return MethodType(self.stand_in(thing.__func__), _InstanceStandIn(thing.__self__, self))
        package = package_of(thing)
        if isinstance(thing, BuiltinFunctionType) and package in ("math", "cmath"):
            return _FunctionStandIn(thing, _call_math)
        if isinstance(thing, np.ufunc) or (package == "numpy" and hasattr(thing, "__name__")):
            return _FunctionStandIn(thing, arrays.call)
        if package == "jax":
            return _FunctionStandIn(thing, _call_jax)
        if isinstance(thing, FunctionType):
            return self._copy(thing) if is_users(thing, self._home) else thing
        return _InstanceStandIn(thing, self) if is_users(type(thing), self._home) else thing

    def _copy(self, function: FunctionType) -> FunctionType:
        if function in self._copies:
            return self._copies[function]
        code, outer = function.__code__, function.__globals__
        inner = {"__builtins__": self._builtins, "__name__": outer.get("__name__")}
        inner["__package__"] = outer.get("__package__")
        cells = function.__closure__ or ()
        # A variable that holds data stays shared, so that a change to it is seen and refused.
        own = tuple(CellType() if _holds_code(cell) else cell for cell in cells)
        # The copy is listed before it is filled in, since a function can refer to itself.
        copy = self._copies[function] = FunctionType(code, inner, function.__name__, None, own)
        inner |= {name: self.stand_in(outer[name]) for name in names_in(code) if name in outer}
        for new, old in zip(own, cells, strict=True):
            if new is not old:
                new.cell_contents = self.stand_in(old.cell_contents)
        copy.__defaults__ = tuple(map(self.stand_in, function.__defaults__ or ()))
        copy.__kwdefaults__ = {
            k: self.stand_in(x) for k, x in (function.__kwdefaults__ or {}).items()
        }
        copy.__dict__ = function.__dict__
        return copy


def _holds_code(cell: CellType) -> bool:
    try:
        return callable(cell.cell_contents) or isinstance(cell.cell_contents, ModuleType)
    except ValueError:
        return False


class _ModuleStandIn:
    """Stands in for a module, and gives a stand-in for each of its attributes."""

    def __init__(self, thing: object, copier: _Copier) -> None:
        # Plain assignment would go to the module, through `__setattr__`.
        object.__setattr__(self, "_thing", thing)
        object.__setattr__(self, "_copier", copier)

    def __getattr__(self, name: str) -> Any:
        return self._copier.stand_in(getattr(self._thing, name))

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._thing, name, value)


class _InstanceStandIn(_ModuleStandIn):
    """Stands in for an object of a user's class, and copies its methods as they are called."""

    def __call__(self, *args: object, **kwargs: object) -> object:
        method = self._thing if isinstance(self._thing, type) else self._thing.__call__
        return self._copier.stand_in(method)(*args, **kwargs)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # `super()` and `isinstance` ask for it.
        return self._thing.__class__


class _FunctionStandIn:
    """Stands in for a library's function, which it hands to `call` with the arguments."""

    def __init__(self, function: Any, call: Callable[..., object]) -> None:
        self._function, self._call = function, call

    def __call__(self, *args: object, **kwargs: object) -> object:
        kwargs = {name: _original_type(each) for name, each in kwargs.items()}
        return self._call(self._function, *map(_original_type, args), **kwargs)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._function, name)
        if isinstance(self._function, np.ufunc) and callable(attribute):
            return functools.partial(arrays.array_ufunc, None, self._function, name)
        return attribute


def _original_type(value: object) -> object:
    return value.kind if isinstance(value, _TypeStandIn) else value


def _call_jax(function: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    """Call a function of JAX, which does not take an `AssignableArray`."""
    return function(*to_jax(args), **{k: to_jax(x) for k, x in kwargs.items()})


def _special(name: str) -> Callable[..., object]:
    def function(x: Array) -> Array:
        from jax.scipy import special

        return getattr(special, name)(x)

    return function


def _hypot(*sides: Array) -> Array:
    return functools.reduce(jnp.hypot, sides[1:], abs(sides[0]))


_MATH: dict[str, Callable[..., object]] = {
    **{name: getattr(jnp, name) for name in _SAME_NAME.split()},
    **{name: _special(name) for name in ("erf", "erfc", "gamma")},
    "lgamma": _special("gammaln"),
    "log": lambda x, base=None: jnp.log(x) if base is None else jnp.log(x) / jnp.log(base),
    "remainder": lambda x, y: x - y * jnp.round(x / y),
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "fsum": sum,
    "prod": math.prod,
    "phase": jnp.angle,
    "polar": lambda z: (abs(z), jnp.angle(z)),
    "rect": lambda r, phi: r * jnp.exp(1j * phi),
}
_TAKE_SEQUENCES = {"fsum", "prod"}


def _call_math(function: Callable[..., object], /, *args: Any, **kwargs: object) -> object:
    """Call a function of `math` or `cmath` on arguments that may be traced."""
    name = function.__name__
    if name in _TAKE_SEQUENCES:
        args = tuple(map(list, args))
    if not is_traced(args):
        return function(*args, **kwargs)
    if name not in _MATH:
        raise TypeError(f"JAX has no counterpart of {name}. Write it with simpler functions.")
    if function.__module__ == "cmath" and name != "rect":
        args = tuple(each + 0j for each in args)
    plain = map(as_numpy, args)
    return result_of_math(
        name, arrays.in_full_width(functools.partial(_MATH[name], **kwargs), *plain)
    )


def _traceable_extreme(
    plain: Callable[..., object], beats: Callable[[Array, Array], Array]
) -> Callable[..., object]:
    """Return Python's `max` or `min`, extended to traced scalars."""

    def function(*args: Any, **kwargs: object) -> object:
        items = list(args[0]) if len(args) == 1 else list(args)
        scalars = all(isinstance(x, int | float) or getattr(x, "ndim", 1) == 0 for x in items)
        if not args or kwargs or not scalars or not is_traced(items):
            return plain(items, **kwargs)
        # Python keeps the earlier one at a tie or a NaN, which `jnp.maximum` does not.
        best = functools.reduce(lambda best, x: jnp.where(beats(x, best), x, best), items)
        return as_python(best) if all(map(is_python, items)) else best

    return function


class _TypeStandIn:
    """Stands in for a type such as `float`, in a call, in `isinstance` and as a dtype."""

    def __init__(self, kind: type, traced: Callable[..., object]) -> None:
        self.kind, self._traced = kind, traced
        self.dtype = jnp.dtype(kind)

    def __call__(self, *args: object, **kwargs: object) -> object:
        args = to_jax(args)
        if not is_traced(args):
            return self.kind(*args, **kwargs)
        result = self._traced(*args)
        return result if issubclass(self.kind, np.generic) else as_python(result)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, self.kind)

    def __or__(self, other: Any) -> object:
        return self.kind | _original_type(other)  # type: ignore[operator]

    __ror__ = __or__

    def __getattr__(self, name: str) -> Any:
        return getattr(self.kind, name)


def _as_float(x: Array) -> Array:
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _is_instance(value: Any, kinds: Any) -> bool:
    """Return what `isinstance` gives for the ordinary number or array that a value stands for."""
    if isinstance(value, jax.core.Tracer | arrays.AssignableArray):
        if isinstance(value, kinds):
            return True
        example = np.zeros(value.shape, value.dtype)[()]
        value = example.item() if isinstance(value, PythonNumber) else example
    return isinstance(value, kinds)


def _round(x: Any, *digits: Any) -> object:
    if not is_traced(x):
        return round(x, *digits)
    return as_python(jnp.round(x, *digits)) if is_python(x) or not digits else jnp.round(x, *digits)


_BUILTINS = {
    **vars(builtins),
    "isinstance": _is_instance,
    "max": _traceable_extreme(max, lambda x, best: x > best),
    "min": _traceable_extreme(min, lambda x, best: x < best),
    "float": _TypeStandIn(float, _as_float),
    # The result stays a float, since JAX's integers overflow where Python's do not.
    "int": _TypeStandIn(int, lambda x: jnp.trunc(_as_float(x))),
    "round": _round,
    "complex": _TypeStandIn(complex, lambda real, imag=0.0: real + 1j * imag),
}
