"""Inspect a user's function: whose code it is, and what it can reach outside its arguments.

Two traces that agree do not prove that a function is pure. A counter may act only after 100 steps,
and a random choice may fall the same way twice. So the values that the function can reach are
recorded before and after a call, and compared.
"""

import collections
import contextlib
import dis
import functools
import io
import itertools
import pickle
import random
import sys
import zlib
from collections.abc import Iterator, Mapping
from types import BuiltinMethodType, CodeType, FrameType, FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "jaxbif", "numpy", "scipy"}
_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF"}
_TYPE_TESTS = {"isinstance", "type", "__class__", "hasattr", "isscalar", "iterable"}

# These bound the search, since the globals of a script can reach all of its data.
_MOST_OBJECTS, _MOST_ITEMS, _DEEPEST = 20_000, 256, 12
# JAX converts these types to 32 bits unless it is in double precision.
_WIDE = (np.float64, np.int64, np.complex128)
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)


def package_of(thing: object) -> str:
    """Return the top-level package that defines a module, function, class or instance."""
    name = thing.__name__ if isinstance(thing, type(sys)) else getattr(thing, "__module__", None)
    return str(name or "").partition(".")[0]


def is_users(thing: object, home: str) -> bool:
    """Return whether a thing is the user's own code, and not a library's.

    That is so if it belongs to `home`, the package of the rule, or to one that is not installed.
    """
    package = package_of(thing)
    if package in _LIBRARIES:
        return False
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "site-packages" in path or "dist-packages" in path
    return package not in sys.stdlib_module_names and (package == home or not installed)


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested_code(constant)


@functools.lru_cache(maxsize=256)
def names_in(code: CodeType) -> tuple[str, ...]:
    """Return the globals, attributes and imports that the code, or a function inside it, names."""
    return tuple(dict.fromkeys(name for each in _with_nested_code(code) for name in each.co_names))


def imports_in(code: CodeType) -> set[str]:
    """Return the modules that the code imports while it runs."""
    steps = (step for each in _with_nested_code(code) for step in _steps_of(each))
    return {step.argval for step in steps if step.opname == "IMPORT_NAME"}


def only_appended_to(code: CodeType) -> set[str]:
    """Return the outer variables that the code uses only as `name.append`."""
    appended: set[str] = set()
    read: set[str] = set()
    for each in _with_nested_code(code):
        for step, following in itertools.pairwise(_steps_of(each)):
            if step.opname in _LOADS:
                attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                (appended if attribute and following.argval == "append" else read).add(step.argval)
    return appended - read


class Constructs(NamedTuple):
    """The parts of Python in a function's code that bear on how it is traced and checked.

    Attributes:
        catches: It has an `except` or a `with`.
        tests_identity: It has `is True` or `is False`, or such a `case`.
        tests_types: It may ask what kind of object a value is.
        updates_in_place: It has an operator such as `+=`.
        inverts: It has `~`, which negates NumPy's truth values and not Python's.
        prints: It calls `print`.
        names_single: It names a type of single precision.
        names_tracers: It can reach a value of an enclosing `jit`, `vmap` or `grad`.
        uses_jax, uses_scipy: It names a module, a function or an array of that library.
    """

    catches: bool
    tests_identity: bool
    tests_types: bool
    updates_in_place: bool
    inverts: bool
    prints: bool
    names_single: bool
    names_tracers: bool
    uses_jax: bool
    uses_scipy: bool

    @classmethod
    def of(cls, function: object) -> "Constructs":
        """Return those of a function and of the user's functions that it can reach."""
        reached = ReachableValues(function)
        codes = reached.codes
        steps = [x for code in codes for each in _with_nested_code(code) for x in _steps_of(each)]
        operations = {step.opname for step in steps}
        names = {step.argval for step in steps if isinstance(step.argval, str)}
        return cls(
            catches="PUSH_EXC_INFO" in operations,
            tests_identity=any(
                isinstance(step.argval, bool) and following.opname == "IS_OP"
                for step, following in itertools.pairwise(steps)
            ),
            tests_types="MATCH_CLASS" in operations or bool(names & _TYPE_TESTS),
            updates_in_place=any(x.opname == "BINARY_OP" and x.argrepr[-1] == "=" for x in steps),
            inverts="UNARY_INVERT" in operations,
            prints="print" in names,
            names_single=bool(names & {"float32", "complex64"}),
            names_tracers=reached.has_tracers,
            uses_jax=bool(reached.libraries & {"jax", "jaxlib"}),
            uses_scipy="scipy" in reached.libraries,
        )


@functools.lru_cache(maxsize=256)
def _steps_of(code: CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(dis.get_instructions(code))


def may_catch(frame: FrameType) -> bool:
    """Return whether an exception that is raised now could be caught in this frame."""
    steps = _steps_of(frame.f_code)
    handlers = {step.offset for step in steps if step.opname == "PUSH_EXC_INFO"}
    return bool(handlers) and any(
        entry.start <= frame.f_lasti < entry.end
        for entry in dis.Bytecode(frame.f_code).exception_entries  # type: ignore[attr-defined]
    )


class ReachableValues:
    """A snapshot of what a function can reach outside its arguments, by the names that it uses.

    Attributes:
        values: A summary of each value, which differs after any change to the value.
        generators: The state of each random number generator.
        wide_arrays: The NumPy arrays whose type JAX narrows in single precision.
        codes: The code of each of the user's functions.
        libraries: The packages of the modules, functions and arrays that those name.
        has_tracers: Whether any of those arrays is traced.
    """

    def __init__(self, function: object) -> None:
        self.values: dict[tuple[str, int], object] = {}
        self.generators: dict[str, object] = {}
        self.wide_arrays: list[np.ndarray] = []
        self.codes: set[CodeType] = set()
        self.libraries: set[str] = set()
        self.has_tracers = False
        self._home = package_of(function)
        # This also keeps the objects alive, so that no other object can take the id of one.
        self._seen: dict[tuple[int, CodeType | None], object] = {}
        self._visit(function, "self", None, _DEEPEST)

    def changed_value(self, later: "ReachableValues") -> str | None:
        """Return the name of a value that differs in a later snapshot, or None."""
        names = (*self.values, *later.values)
        return next((k[0] for k in names if self.values.get(k) != later.values.get(k)), None)

    def changed_generator(self, later: "ReachableValues") -> str | None:
        """Return the name of a generator that was drawn from before a later snapshot, or None."""
        return next((k for k, v in self.generators.items() if later.generators.get(k) != v), None)

    def _record(self, name: str, summary: object) -> None:
        self.values[name, len(self.values)] = summary

    def _visit(self, thing: object, name: str, code: CodeType | None, depth: int) -> None:
        """Record a thing and what it holds. `code` belongs to the function that reaches it."""
        if isinstance(thing, _PLAIN):
            return self._record(name, hex(thing) if type(thing) is int else repr(thing))
        if not depth or len(self._seen) > _MOST_OBJECTS or (id(thing), code) in self._seen:
            return None
        self._seen[id(thing), code] = thing
        self.libraries |= {package_of(thing), package_of(type(thing))}
        if isinstance(thing, np.ufunc) and getattr(np, thing.__name__, None) is not thing:
            self.libraries.add("scipy")
        if isinstance(thing, FunctionType) and is_users(thing, self._home):
            return self._visit_function(thing, depth - 1)
        if (state := _random_state(thing)) is not None:
            self.generators[name] = state
        elif isinstance(thing, jax.Array):
            self._record(name, id(thing))
            self.has_tracers |= isinstance(thing, jax.core.Tracer)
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
        self.codes.add(code)
        reached = {name: outer[name] for name in names_in(code) if name in outer}
        reached |= {name: sys.modules.get(name) for name in sorted(imports_in(code))}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                reached[name] = cell.cell_contents
        logs = only_appended_to(code)
        for name, value in reached.items():
            if name in logs and isinstance(value, list):
                # A list that the rule only appends to is harmless, unless it collects states.
                self._record(name, sum(isinstance(x, jax.Array) for x in jax.tree.leaves(value)))
            else:
                self._visit(value, name, code, depth)
        own = (function.__defaults__, function.__kwdefaults__, vars(function))
        self._visit(own, function.__name__, code, depth)

    def _parts(
        self, thing: object, name: str, code: CodeType | None
    ) -> Iterator[tuple[str, object]]:
        """Yield the named parts of a container, module, class or instance that `code` could use."""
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
    name: str, attributes: Mapping[str, object], named: tuple[str, ...]
) -> Iterator[tuple[str, object]]:
    for key, value in list(attributes.items()):
        is_method = isinstance(value, FunctionType)
        if key == "__call__" or key in named or not (is_method or key.startswith("__")):
            yield f"{name}.{key}", value


def _random_state(thing: object) -> object:
    """Return the state of a random number generator, or None for anything else."""
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return thing.getstate()
    # By name, since NumPy imports its generators only when they are asked for.
    if package_of(type(thing)) == "numpy" and type(thing).__name__ in ("Generator", "RandomState"):
        return pickle.dumps(thing)
    return None
