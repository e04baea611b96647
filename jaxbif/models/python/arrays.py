"""Stand-ins for NumPy's functions and arrays that also take traced values.

On ordinary numbers they call NumPy itself. On traced values they call the function of the same name
in JAX. Small arrays are handled element by element, so that the rule stays scalar arithmetic.
"""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxbif.models.arrays.layout import MOST_SEPARATE

# These only move elements. NumPy does that for any objects, with its own rules for views.
_REARRANGING_NAMES = """append array asanyarray asarray atleast_1d atleast_2d broadcast_to
    column_stack concatenate copy copyto delete diagonal dstack expand_dims fill_diagonal flip
    hstack insert moveaxis ndim put ravel repeat reshape roll shape size split squeeze stack
    swapaxes tile transpose vstack"""
_REARRANGING = set(_REARRANGING_NAMES.split())
# JAX does these for a lattice, which then stays one array. The others must give an assignable one.
_REARRANGING_IN_JAX = _REARRANGING - {"array", "copy", "copyto", "fill_diagonal", "put"}
# The user's function may go on to store traced values in the arrays that these return.
_CREATING_LIKE = {"empty_like", "ones_like", "zeros_like"}
_CREATING = {"array", "copy", "empty", "eye", "full", "full_like", "identity", "ones", "zeros"}
# These methods of an array only move its elements, so they work on an array of objects.
_OWN_METHODS = {"copy", "diagonal", "flatten", "ravel", "reshape", "squeeze", "transpose", "tolist"}
# SciPy's own names for the functions that JAX knows by another.
_NAMES_IN_JAX = {"psi": "digamma"}
_ALL_ASSIGNABLE = contextvars.ContextVar("all_assignable", default=False)


@contextlib.contextmanager
def all_assignable() -> Iterator[None]:
    """Inside the block, every array that NumPy would give is an `AssignableArray`.

    Outside it, a large one stays an array of JAX, since its elements are slow to trace one by one.
    """
    token = _ALL_ASSIGNABLE.set(True)
    try:
        yield
    finally:
        _ALL_ASSIGNABLE.reset(token)


def as_numpy_gives(value: object) -> Any:
    """Return the result of an operator on a traced value as NumPy would have given it."""
    return assignable(value) if _ALL_ASSIGNABLE.get() else value


def _stays_whole(args: Sequence[Any]) -> bool:
    """Return whether these operands make a large array that has no traced elements of its own."""
    if _ALL_ASSIGNABLE.get() or any(isinstance(x, AssignableArray) and is_traced(x) for x in args):
        return False
    return is_traced(args) and any(getattr(each, "size", 1) > MOST_SEPARATE for each in args)


class AssignableArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A NumPy array whose elements may be traced. Unlike a JAX array, it can be assigned to."""

    def __init__(self, objects: np.ndarray) -> None:
        self.objects = objects

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.objects.tolist(), dtype).reshape(self.objects.shape)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, /, *args: object, **kwargs: object
    ) -> Any:
        return array_ufunc(self, ufunc, method, *args, **kwargs)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object],
        kwargs: Mapping[str, object],
    ) -> Any:
        return call(function, *args, **kwargs)

    def __len__(self) -> int:
        return len(self.objects)

    def __iter__(self) -> Iterator[object]:
        return map(_from_objects, self.objects)

    def __bool__(self) -> bool:
        return bool(self.objects)

    def __getitem__(self, key: object) -> Any:
        key = _with_known_masks(key)
        if is_traced(key):
            return _from_objects(_to_objects(to_jax(self)[key]))
        return _from_objects(self.objects[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        value = _to_objects(value)
        if _is_mask(key) and key.shape == self.shape and value.ndim == 0:
            self.objects[...] = _elementwise(np.where, jnp.where, (key, value, self))
        else:
            key = _with_known_masks(key)
            # With an ellipsis the target is always an array, even for one element.
            key = key if isinstance(key, tuple) else (key,)
            whole = key if any(each is ... for each in key) else (*key, ...)
            self.objects[whole] = value

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "T"):
            return _from_objects(getattr(self.objects, name))
        if name in _OWN_METHODS:
            return lambda *args, **kwargs: _from_objects(
                getattr(self.objects, name)(*args, **kwargs)
            )
        if name in ("dtype", "real", "imag"):
            return assignable(getattr(to_jax(self), name))
        # As a method, `sort` works in place, which the function does not.
        if name.startswith("_") or name == "sort" or not hasattr(np.ndarray, name):
            raise AttributeError(f"An array of traced values has no attribute {name!r}.")
        return functools.partial(call, getattr(np, name), self)


def is_traced(value: object) -> bool:
    """Return whether a value is a tracer, or is a sequence or an array that holds one."""
    if isinstance(value, AssignableArray):
        return any(isinstance(each, jax.core.Tracer) for each in value.objects.flat)
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def _has_large_array(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_large_array, value))
    return isinstance(value, jax.core.Tracer) and value.size > MOST_SEPARATE


def to_jax(value: Any) -> Any:
    """Return the value with each `AssignableArray` in it replaced by an array that JAX takes."""
    if isinstance(value, AssignableArray):
        return jnp.array(value.objects.tolist()) if is_traced(value) else np.asarray(value)
    return type(value)(map(to_jax, value)) if type(value) in (list, tuple) else value


def call(function: Callable[..., object], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function of NumPy, or a ufunc of SciPy, on arguments that may be traced."""
    name, given = function.__name__, (*args, *kwargs.values())
    if name in ("isscalar", "iterable") and isinstance(given[0], jax.core.Tracer):
        return (given[0].ndim == 0) == (name == "isscalar")
    if isinstance(function, np.ufunc):
        return array_ufunc(None, function, "__call__", *args, **kwargs)
    if name in _REARRANGING_IN_JAX and _has_large_array(given) and not _has_assignable(given):
        if name == "concatenate" or name.endswith("stack"):
            args = (list(map(jnp.asarray, args[0])), *args[1:])
        return getattr(jnp, name)(*args, **kwargs)
    if name in _REARRANGING and (is_traced(given) or _has_assignable(given)):
        return _rearranged(function, args, kwargs)
    if name in _CREATING_LIKE and is_traced(given):
        args = (np.zeros(_to_objects(args[0]).shape), *args[1:])
    elif is_traced(given):
        return _call_in_jax(_jax_counterpart(function), args, kwargs)
    if _has_assignable(kwargs.get("out")):
        raise TypeError(f"numpy.{name} cannot write to `out` here. Use the value that it returns.")
    result = function(*to_jax(args), **{key: to_jax(each) for key, each in kwargs.items()})
    storable = name in _CREATING | _CREATING_LIKE or _has_assignable(given)
    if storable and isinstance(result, np.ndarray) and result.dtype.kind in "fc" and result.ndim:
        return AssignableArray(result.astype(object))
    return result


def array_ufunc(_: object, ufunc: np.ufunc, method: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method of a ufunc on arguments that may be traced, as `__array_ufunc__` must."""
    out = kwargs.pop("out", None)
    if method == "outer":
        first, second = map(_to_objects, args)
        method, args = "__call__", (AssignableArray(first[(..., *[None] * second.ndim)]), args[1])
    by_element = method == "__call__" and ufunc.nout == 1 and not (ufunc.signature or kwargs)
    by_element &= out is not None or not _stays_whole(args)
    if by_element and (_has_assignable(args) or any(type(x) in (list, tuple) for x in args)):
        result = _from_objects(_elementwise(ufunc, lambda *xs: _jax_counterpart(ufunc)(*xs), args))
    elif method == "at":
        raise TypeError(f"numpy.{ufunc.__name__}.at cannot be traced. Assign to the elements.")
    elif is_traced(args):
        result = _call_in_jax(getattr(_jax_counterpart(ufunc), method), args, kwargs)
    else:
        result = getattr(ufunc, method)(*to_jax(args), **kwargs)
        result = assignable(result) if _has_assignable(args) else result
    if out is None:
        return result
    (target,) = out if isinstance(out, tuple) else (out,)
    target[...] = result
    return target


def _jax_counterpart(function: Callable[..., object]) -> Callable[..., jax.Array]:
    """Return JAX's function of the same name."""
    name = _NAMES_IN_JAX.get(function.__name__, function.__name__)
    module = getattr(function, "__module__", None) or ""
    if getattr(np, name, None) is function:
        library: ModuleType | None = jnp
    elif module.startswith(("numpy.linalg", "numpy.fft")):
        library = getattr(jnp, module.split(".")[1])
    elif isinstance(function, np.ufunc):
        from jax.scipy import special as library
    else:
        library = None
    if not hasattr(library, name):
        raise TypeError(f"JAX has no counterpart of {name}. Write it with simpler functions.")
    return getattr(library, name)


def _call_in_jax(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Call a function of JAX with arguments that were written for NumPy."""

    def argument(value: object) -> Any:
        value = to_jax(value)
        if type(value) not in (list, tuple) or any(map(callable, value)):
            return value
        # NumPy takes a list for an array. A tuple of whole numbers is a shape or some axes.
        counts = isinstance(value, tuple) and all(type(each) is int for each in value)
        return value if counts else jnp.array(value)

    keywords = {key: argument(x) for key, x in kwargs.items()}
    result = in_full_width(functools.partial(function, **keywords), *map(argument, args))
    # Code that works on arrays of JAX goes on getting them.
    of_jax = any(isinstance(each, jax.Array) and each.ndim for each in args)
    stays = of_jax and not _has_assignable(args) and not _ALL_ASSIGNABLE.get()
    return result if stays or _stays_whole(args) else jax.tree.map(assignable, result)


def in_full_width(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of JAX, and give its result the 64 bits that NumPy's would have.

    Even in double precision JAX counts in int32, and turns counts and truth values into float32.
    """
    result = function(*args)
    dtype, given = getattr(result, "dtype", None), [getattr(x, "dtype", None) for x in args]
    if dtype == np.float32 and dtype != jnp.result_type(float) and dtype not in given:
        return function(*(x.astype(float) if isinstance(x, jax.Array) else x for x in args))
    return result.astype(int) if dtype == np.int32 and dtype not in given else result


def _rearranged(
    function: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any]
) -> object:
    """Call a function of NumPy that only moves elements, on arrays of objects."""
    name = function.__name__
    joins = name == "concatenate" or name.endswith("stack")
    first = [_to_objects(each) for each in args[0]] if joins else _to_objects(args[0])
    others = [_to_objects(x) if is_traced(x) or _has_assignable(x) else x for x in args[1:]]
    dtype = kwargs.pop("dtype", None)
    if name.endswith("array") and others:
        dtype = others.pop(0)
    result = _from_objects(function(first, *others, **kwargs))
    return result if dtype is None or np.dtype(dtype).kind in "fO" else result.astype(dtype)


def _elementwise(
    plain: Callable[..., object], traced: Callable[..., object], args: Sequence[object]
) -> np.ndarray:
    """Apply `traced` to the elements that are traced, and `plain` to the others."""
    columns = np.broadcast_arrays(*map(_to_objects, args))
    result = np.empty(columns[0].shape, object)
    for index in np.ndindex(result.shape):
        values = [column[index] for column in columns]
        if is_traced(values):
            result[index] = in_full_width(traced, *values)
        else:
            result[index] = np.asarray(plain(*values))[()]
    return result


def _to_objects(value: Any) -> np.ndarray:
    """Return an array of scalars as objects. An `AssignableArray` gives its own, not a copy."""
    if isinstance(value, AssignableArray):
        return value.objects
    if not is_traced(value):
        return np.asarray(to_jax(value)).astype(object)
    if isinstance(value, jax.Array) and value.ndim == 0:
        result = np.empty((), object)
        # An element of an array is one of NumPy's numbers, even if it was one of Python's.
        result[()] = getattr(value, "as_numpy_number", value)
        return result
    return np.stack([_to_objects(each) for each in value])


def _from_objects(value: object) -> Any:
    if isinstance(value, list):
        return [_from_objects(each) for each in value]
    if isinstance(value, np.ndarray):
        return AssignableArray(value) if value.ndim else value[()]
    return value


def assignable(value: object) -> Any:
    """Return an array as one that can be assigned to. A scalar is returned as it is."""
    return (
        AssignableArray(_to_objects(value))
        if isinstance(value, jax.Array | np.ndarray) and value.ndim
        else value
    )


def _has_assignable(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_assignable, value))
    return isinstance(value, AssignableArray)


def _is_mask(key: object) -> TypeGuard[AssignableArray]:
    return isinstance(key, AssignableArray) and all(
        np.dtype(getattr(each, "dtype", type(each))).kind == "b" for each in key.objects.flat
    )


def _with_known_masks(key: object) -> Any:
    """Return an index with each traced mask made concrete, by testing its elements as `if` does."""
    if isinstance(key, tuple):
        return tuple(map(_with_known_masks, key))
    if _is_mask(key):
        return np.reshape(list(map(operator.truth, key.objects.flat)), key.shape)
    return to_jax(key)
