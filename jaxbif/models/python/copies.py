"""Copy a function, and those that it calls, with libraries that take traced values.

Only the copies see the stand-ins. No module and no function of the user's is changed.
"""

import functools
from collections.abc import Callable
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from jaxbif.models.python import arrays, numbers
from jaxbif.models.python.code import is_users, names_in, package_of

_MODULES = {"math", "cmath", "numpy", "numpy.linalg", "numpy.fft", "scipy", "scipy.special"}


def traceable_copy(function: Callable[..., Any]) -> Callable[..., Any]:
    return _Copier(package_of(function)).stand_in(function)


class _Copier:
    def __init__(self, home: str) -> None:
        self._home = home
        self._copies: dict[FunctionType, FunctionType] = {}
        self._builtins = {**numbers.BUILTINS, "__import__": self._import}

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.stand_in(__import__(*args, **kwargs))

    def stand_in(self, thing: Any) -> Any:
        """What the copies see in place of `thing`."""
        if thing is np.float64:
            return numbers.Conversion(thing, numbers.as_float)
        if isinstance(thing, ModuleType):
            known = thing.__name__ in _MODULES or package_of(thing) == "jax"
            return _Module(thing, self) if known or is_users(thing, self._home) else thing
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
            return MethodType(self.stand_in(thing.__func__), _Instance(thing.__self__, self))
        package = package_of(thing)
        if isinstance(thing, BuiltinFunctionType) and package in ("math", "cmath"):
            return _Function(thing, numbers.call)
        if isinstance(thing, np.ufunc) or (package == "numpy" and hasattr(thing, "__name__")):
            return _Function(thing, arrays.call)
        if package == "jax":
            return _Function(thing, _call_jax)
        if isinstance(thing, FunctionType):
            return self._copy(thing) if is_users(thing, self._home) else thing
        return _Instance(thing, self) if is_users(type(thing), self._home) else thing

    def _copy(self, function: FunctionType) -> FunctionType:
        if function in self._copies:
            return self._copies[function]
        code, outer = function.__code__, function.__globals__
        inner = {"__builtins__": self._builtins, "__name__": outer.get("__name__")}
        inner["__package__"] = outer.get("__package__")
        cells = function.__closure__ or ()
        # A variable that holds data stays shared, so that a change to it is seen and refused.
        own = tuple(CellType() if _holds_code(cell) else cell for cell in cells)
        # Listed before it is filled in, since a function can reach itself.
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


class _Module:
    def __init__(self, thing: Any, copier: _Copier) -> None:
        vars(self).update(_thing=thing, _copier=copier)

    def __getattr__(self, name: str) -> Any:
        return self._copier.stand_in(getattr(self._thing, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._thing, name, value)


class _Instance(_Module):
    """An object of a user's class, whose methods are copied as they are called."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        method = self._thing if isinstance(self._thing, type) else self._thing.__call__
        return self._copier.stand_in(method)(*args, **kwargs)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # `super()` and `isinstance` ask for it.
        return self._thing.__class__


class _Function:
    def __init__(self, function: Any, call: Callable[..., Any]) -> None:
        self._function, self._call = function, call

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        kwargs = {name: _as_type(each) for name, each in kwargs.items()}
        return self._call(self._function, *map(_as_type, args), **kwargs)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._function, name)
        if isinstance(self._function, np.ufunc) and callable(attribute):
            return functools.partial(arrays.array_ufunc, None, self._function, name)
        return attribute


def _as_type(value: Any) -> Any:
    return value.kind if isinstance(value, numbers.Conversion) else value


def _call_jax(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*arrays.for_jax(args), **{k: arrays.for_jax(x) for k, x in kwargs.items()})
