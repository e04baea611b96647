"""Take stock of what a function can reach outside its arguments, to see if a call changes it.

Two traces that agree do not prove a function pure: a counter may act only after 100 steps, and a
random choice may fall the same way twice.
"""

import collections
import contextlib
import functools
import io
import itertools
import pickle
import random
import sys
import zlib
from collections.abc import Iterator, Mapping
from types import BuiltinMethodType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxbif.models.python.code import imports_in, is_users, names_in, only_appended_to, package_of

# Bounds on the search, since a script's globals can reach all of its data.
_MOST_OBJECTS, _MOST_ITEMS, _DEEPEST = 20_000, 256, 12
# JAX narrows these unless it is in double precision.
_WIDE = (np.float64, np.int64, np.complex128)
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)


class Surroundings:
    """The values that a function can reach now, each under the name by which it does so."""

    def __init__(self, function: Any) -> None:
        self.values: dict[tuple[str, int], Any] = {}
        self.generators: dict[str, Any] = {}
        self.wide_arrays: list[np.ndarray] = []
        self._home = package_of(function)
        # It also keeps the objects alive, so that no other can take one's id.
        self._seen: dict[tuple[int, CodeType | None], Any] = {}
        self._visit(function, "self", None, _DEEPEST)

    def changed_value(self, later: "Surroundings") -> str | None:
        names = (*self.values, *later.values)
        return next((k[0] for k in names if self.values.get(k) != later.values.get(k)), None)

    def changed_generator(self, later: "Surroundings") -> str | None:
        return next((k for k, v in self.generators.items() if later.generators.get(k) != v), None)

    def _record(self, name: str, summary: Any) -> None:
        self.values[name, len(self.values)] = summary

    def _visit(self, thing: Any, name: str, code: CodeType | None, depth: int) -> None:
        """`code` is that of the function which reaches it."""
        if isinstance(thing, _PLAIN):
            return self._record(name, hex(thing) if type(thing) is int else repr(thing))
        if not depth or len(self._seen) > _MOST_OBJECTS or (id(thing), code) in self._seen:
            return None
        self._seen[id(thing), code] = thing
        if isinstance(thing, FunctionType) and is_users(thing, self._home):
            return self._visit_function(thing, depth - 1)
        if (state := _random_state(thing)) is not None:
            self.generators[name] = state
        elif isinstance(thing, jax.Array):
            self._record(name, id(thing))
        elif isinstance(thing, np.ndarray):
            self._record(name, zlib.crc32(thing.tobytes()))
            if type(thing) is np.ndarray and thing.dtype in _WIDE:
                self.wide_arrays.append(thing)
        elif isinstance(thing, Iterator) and not isinstance(thing, io.IOBase):
            # Most iterators do not show how far they have got.
            advanced = code and {"next", "__next__", "send"} & set(names_in(code))
            self._record(name, object() if advanced else None)
        else:
            for label, part in self._parts(thing, name, code):
                self._visit(part, label, code, depth - 1)
        return None

    def _visit_function(self, function: FunctionType, depth: int) -> None:
        code, outer = function.__code__, function.__globals__
        reached = {name: outer[name] for name in names_in(code) if name in outer}
        reached |= {name: sys.modules.get(name) for name in sorted(imports_in(code))}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                reached[name] = cell.cell_contents
        logs = only_appended_to(code)
        for name, value in reached.items():
            if name in logs and isinstance(value, list):
                # A log that the rule never reads does no harm, unless it expects the orbit.
                self._record(name, sum(isinstance(x, jax.Array) for x in jax.tree.leaves(value)))
            else:
                self._visit(value, name, code, depth)
        own = (function.__defaults__, function.__kwdefaults__, vars(function))
        self._visit(own, function.__name__, code, depth)

    def _parts(self, thing: Any, name: str, code: CodeType | None) -> Iterator[tuple[str, Any]]:
        named = names_in(code) if code else ()
        if isinstance(thing, list | tuple | set | collections.deque | dict):
            items = list(thing.values() if isinstance(thing, dict) else thing)
            ends = (
                items
                if len(items) <= 2 * _MOST_ITEMS
                else items[:_MOST_ITEMS] + items[-_MOST_ITEMS:]
            )
            yield from zip(itertools.repeat(name), [len(items), *ends])
        elif isinstance(thing, functools.partial):
            yield from zip(itertools.repeat(name), (thing.func, thing.args, thing.keywords))
        elif isinstance(thing, ModuleType):
            if is_users(thing, self._home) or package_of(thing) in ("numpy", "random"):
                yield from ((f"{name}.{k}", vars(thing)[k]) for k in named if k in vars(thing))
        elif isinstance(thing, type):
            if is_users(thing, self._home):
                yield from _attributes(name, vars(thing), named)
        elif hasattr(type(thing), "__self__") or isinstance(thing, BuiltinMethodType):
            yield name, getattr(thing, "__func__", None)
            yield name.rpartition(".")[0] or name, getattr(thing, "__self__", None)
        elif isinstance(thing, SimpleNamespace) or is_users(type(thing), self._home):
            yield from ((name, kind) for kind in type(thing).__mro__)
            slots = {k: getattr(thing, k, None) for k in getattr(thing, "__slots__", ())}
            yield from _attributes(name, getattr(thing, "__dict__", slots), named)
        elif callable(thing):
            yield name, getattr(thing, "__wrapped__", None)


def _attributes(
    name: str, attributes: Mapping[str, Any], named: tuple[str, ...]
) -> Iterator[tuple[str, Any]]:
    for key, value in list(attributes.items()):
        is_method = isinstance(value, FunctionType)
        if key == "__call__" or key in named or not (is_method or key.startswith("__")):
            yield f"{name}.{key}", value


def _random_state(thing: Any) -> Any:
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return thing.getstate()
    # By name, since NumPy imports its generators only when they are asked for.
    if package_of(type(thing)) == "numpy" and type(thing).__name__ in ("Generator", "RandomState"):
        return pickle.dumps(thing)
    return None
