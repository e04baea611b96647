"""`math`, `cmath` and Python's own functions of numbers, for traced values."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbif.models.python.arrays import for_jax, is_traced

_SAME_NAME = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh degrees exp exp2
    expm1 fabs floor fmod isfinite isinf isnan log10 log1p log2 modf pow radians sin sinh sqrt tan
    tanh trunc"""


def _special(name: str) -> Callable[..., Any]:
    def function(x: Any) -> Any:
        from jax.scipy import special

        return getattr(special, name)(x)

    return function


def _hypot(*sides: Any) -> Any:
    return functools.reduce(jnp.hypot, sides[1:], abs(sides[0]))


_MATH: dict[str, Callable[..., Any]] = {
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


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A function of `math` or `cmath`, on arguments that may be traced."""
    name = function.__name__
    if name in _TAKE_SEQUENCES:
        args = tuple(map(list, args))
    if not is_traced(args):
        return function(*args, **kwargs)
    if name not in _MATH:
        raise TypeError(f"JAX has no counterpart of {name}. Write it with simpler functions.")
    if function.__module__ == "cmath" and name != "rect":
        args = tuple(each + 0j for each in args)
    return _MATH[name](*args, **kwargs)


def _extreme(plain: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def function(*args: Any, **kwargs: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else list(args)
        scalars = all(isinstance(x, int | float) or getattr(x, "ndim", 1) == 0 for x in items)
        if not args or kwargs or not scalars or not is_traced(items):
            return plain(items, **kwargs)
        # Python keeps the earlier one at a tie or a NaN, which `jnp.maximum` does not.
        return functools.reduce(lambda best, x: jnp.where(beats(x, best), x, best), items)

    return function


class Conversion:
    """Stands in for a type such as `float`, in a call, in `isinstance` and as a dtype."""

    def __init__(self, kind: type, traced: Callable[..., Any]) -> None:
        self.kind, self._traced = kind, traced
        self.dtype = jnp.dtype(kind)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        args = for_jax(args)
        return self._traced(*args) if is_traced(args) else self.kind(*args, **kwargs)

    def __instancecheck__(self, value: Any) -> bool:
        if isinstance(value, jax.core.Tracer):
            return value.ndim == 0 and value.dtype.kind == self.dtype.kind
        return isinstance(value, self.kind)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.kind, name)


def as_float(x: Any) -> Any:
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


BUILTINS = {
    **vars(builtins),
    "max": _extreme(max, lambda x, best: x > best),
    "min": _extreme(min, lambda x, best: x < best),
    "float": Conversion(float, as_float),
    # A whole number stays a float, since one of Python has no bounds.
    "int": Conversion(int, lambda x: jnp.trunc(as_float(x))),
    "round": lambda x, *digits: jnp.round(x, *digits) if is_traced(x) else round(x, *digits),
    "complex": Conversion(complex, lambda real, imag=0.0: real + 1j * imag),
}
