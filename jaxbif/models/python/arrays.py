"""NumPy's functions and arrays, for traced values."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbif.models.arrays.layout import MOST_SEPARATE

# These only move elements. NumPy does that for any objects, with its own rules for views.
_MOVING_NAMES = """append array asanyarray asarray atleast_1d atleast_2d broadcast_to column_stack
    concatenate copy copyto delete diagonal dstack expand_dims fill_diagonal flip hstack insert
    moveaxis ndim put ravel repeat reshape roll shape size split squeeze stack swapaxes tile
    transpose vstack"""
_MOVING = set(_MOVING_NAMES.split())
# Those that a lattice leaves to JAX, so that it stays one array. The others give one to assign to.
_MOVING_WHOLE = _MOVING - {"array", "copy", "copyto", "fill_diagonal", "put"}
# A function may go on to store traced values in what these return.
_BLANK_LIKE = {"empty_like", "ones_like", "zeros_like"}
_BLANK = {"array", "copy", "empty", "eye", "full", "full_like", "identity", "ones", "zeros"}
_OWN_METHODS = {"copy", "diagonal", "flatten", "ravel", "reshape", "squeeze", "transpose", "tolist"}


class Elements(np.lib.mixins.NDArrayOperatorsMixin):
    """A NumPy array whose elements may be traced. Unlike one of JAX, it can be assigned to."""

    def __init__(self, objects: np.ndarray) -> None:
        self.objects = objects

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.objects.tolist(), dtype).reshape(self.objects.shape)

    def __array_ufunc__(self, *arguments: Any, **options: Any) -> Any:
        return array_ufunc(self, *arguments, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call(function, *args, **kwargs)

    def __len__(self) -> int:
        return len(self.objects)

    def __iter__(self) -> Iterator[Any]:
        return map(_wrapped, self.objects)

    def __bool__(self) -> bool:
        return bool(self.objects)

    def __getitem__(self, key: Any) -> Any:
        key = _with_known_masks(key)
        if is_traced(key):
            return _wrapped(_objects(for_jax(self)[key]))
        return _wrapped(self.objects[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        value = _objects(value)
        if _is_mask(key) and key.shape == self.shape and value.ndim == 0:
            self.objects[...] = _each(np.where, jnp.where, (key, value, self))
        else:
            key = _with_known_masks(key)
            # With an ellipsis the target is always an array, even for one element.
            key = key if isinstance(key, tuple) else (key,)
            whole = key if any(each is ... for each in key) else (*key, ...)
            self.objects[whole] = value

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "T"):
            return _wrapped(getattr(self.objects, name))
        if name in _OWN_METHODS:
            return lambda *args, **kwargs: _wrapped(getattr(self.objects, name)(*args, **kwargs))
        if name in ("dtype", "real", "imag"):
            return assignable(getattr(for_jax(self), name))
        # As a method, `sort` works in place, which the function does not.
        if name.startswith("_") or name == "sort" or not hasattr(np.ndarray, name):
            raise AttributeError(f"An array of traced values has no attribute {name!r}.")
        return functools.partial(call, getattr(np, name), self)


def is_traced(value: Any) -> bool:
    """Whether it is a tracer, or holds one."""
    if isinstance(value, Elements):
        return any(isinstance(each, jax.core.Tracer) for each in value.objects.flat)
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def _has_large_array(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_large_array, value))
    return isinstance(value, jax.core.Tracer) and value.size > MOST_SEPARATE


def for_jax(value: Any) -> Any:
    """With an array that JAX takes in place of each `Elements`."""
    if isinstance(value, Elements):
        return jnp.array(value.objects.tolist()) if is_traced(value) else np.asarray(value)
    return type(value)(map(for_jax, value)) if type(value) in (list, tuple) else value


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A function of NumPy, or a ufunc of SciPy, on arguments that may be traced."""
    name, given = function.__name__, (*args, *kwargs.values())
    if isinstance(function, np.ufunc):
        return array_ufunc(None, function, "__call__", *args, **kwargs)
    if name in _MOVING_WHOLE and _has_large_array(given) and not _has_elements(given):
        return getattr(jnp, name)(*args, **kwargs)
    if name in _MOVING and (is_traced(given) or _has_elements(given)):
        return _moved(function, args, kwargs)
    if name in _BLANK_LIKE and is_traced(given):
        args = (np.zeros(_objects(args[0]).shape), *args[1:])
    elif is_traced(given):
        return _by_jax(_counterpart(function), args, kwargs)
    if _has_elements(kwargs.get("out")):
        raise TypeError(f"numpy.{name} cannot write to `out` here. Use the value that it returns.")
    result = function(*for_jax(args), **{key: for_jax(each) for key, each in kwargs.items()})
    storable = name in _BLANK | _BLANK_LIKE or _has_elements(given)
    is_real = isinstance(result, np.ndarray) and result.dtype.kind in "fc" and result.ndim
    return Elements(result.astype(object)) if storable and is_real else result


def array_ufunc(_: Any, ufunc: np.ufunc, method: str, /, *args: Any, **kwargs: Any) -> Any:
    out = kwargs.pop("out", None)
    if method == "outer":
        first, second = map(_objects, args)
        method, args = "__call__", (Elements(first[(..., *[None] * second.ndim)]), args[1])
    by_element = method == "__call__" and ufunc.nout == 1 and not (ufunc.signature or kwargs)
    if by_element and (_has_elements(args) or any(type(x) in (list, tuple) for x in args)):
        result = _wrapped(_each(ufunc, lambda *xs: _counterpart(ufunc)(*xs), args))
    elif method == "at":
        raise TypeError(f"numpy.{ufunc.__name__}.at cannot be traced. Assign to the elements.")
    elif is_traced(args):
        result = _by_jax(getattr(_counterpart(ufunc), method), args, kwargs)
    else:
        result = getattr(ufunc, method)(*for_jax(args), **kwargs)
        result = assignable(result) if _has_elements(args) else result
    if out is None:
        return result
    (target,) = out if isinstance(out, tuple) else (out,)
    target[...] = result
    return target


def _counterpart(function: Any) -> Any:
    """JAX's function of the same name."""
    name, module = function.__name__, getattr(function, "__module__", None) or ""
    if getattr(np, name, None) is function:
        library: Any = jnp
    elif module.startswith(("numpy.linalg", "numpy.fft")):
        library = getattr(jnp, module.split(".")[1])
    elif isinstance(function, np.ufunc):
        from jax.scipy import special as library
    else:
        library = None
    if not hasattr(library, name):
        raise TypeError(f"JAX has no counterpart of {name}. Write it with simpler functions.")
    return getattr(library, name)


def _by_jax(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    def argument(value: Any) -> Any:
        value = for_jax(value)
        if type(value) not in (list, tuple) or any(map(callable, value)):
            return value
        # NumPy takes a list for an array. A tuple of whole numbers is a shape or some axes.
        counts = isinstance(value, tuple) and all(type(each) is int for each in value)
        return value if counts else jnp.array(value)

    result = function(*map(argument, args), **{key: argument(x) for key, x in kwargs.items()})
    # Code that works on arrays of JAX goes on getting them.
    of_jax = any(isinstance(each, jax.Array) and each.ndim for each in args)
    return result if (of_jax and not _has_elements(args)) else jax.tree.map(assignable, result)


def _moved(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    name = function.__name__
    joins = name == "concatenate" or name.endswith("stack")
    first = [_objects(each) for each in args[0]] if joins else _objects(args[0])
    others = [_objects(x) if is_traced(x) or _has_elements(x) else x for x in args[1:]]
    dtype = kwargs.pop("dtype", None)
    if name.endswith("array") and others:
        dtype = others.pop(0)
    result = _wrapped(function(first, *others, **kwargs))
    return result if dtype is None or np.dtype(dtype).kind in "fO" else result.astype(dtype)


def _each(plain: Callable[..., Any], traced: Callable[..., Any], args: Any) -> np.ndarray:
    """Element by element, so that the rule stays scalar arithmetic."""
    columns = np.broadcast_arrays(*map(_objects, args))
    result = np.empty(columns[0].shape, object)
    for index in np.ndindex(result.shape):
        values = [column[index] for column in columns]
        result[index] = traced(*values) if is_traced(values) else np.asarray(plain(*values))[()]
    return result


def _objects(value: Any) -> np.ndarray:
    """An array of scalars, as objects. That of an `Elements` is its own, not a copy."""
    if isinstance(value, Elements):
        return value.objects
    if not is_traced(value):
        return np.asarray(for_jax(value)).astype(object)
    if isinstance(value, jax.Array) and value.ndim == 0:
        result = np.empty((), object)
        result[()] = value
        return result
    return np.stack([_objects(each) for each in value])


def _wrapped(value: Any) -> Any:
    if isinstance(value, list):
        return [_wrapped(each) for each in value]
    if isinstance(value, np.ndarray):
        return Elements(value) if value.ndim else value[()]
    return value


def assignable(value: Any) -> Any:
    """An array as one that can be assigned to. A scalar stays as it is."""
    return (
        Elements(_objects(value))
        if isinstance(value, jax.Array | np.ndarray) and value.ndim
        else value
    )


def _has_elements(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_elements, value))
    return isinstance(value, Elements)


def _is_mask(key: Any) -> bool:
    return isinstance(key, Elements) and all(
        np.dtype(getattr(each, "dtype", type(each))).kind == "b" for each in key.objects.flat
    )


def _with_known_masks(key: Any) -> Any:
    """A traced mask is asked element by element, as `if` would ask it."""
    if isinstance(key, tuple):
        return tuple(map(_with_known_masks, key))
    if _is_mask(key):
        return np.reshape(list(map(operator.truth, key.objects.flat)), key.shape)
    return for_jax(key)
