"""Tell a user's code from a library's, and read which names it uses."""

import dis
import functools
import itertools
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

_LIBRARIES = {"jax", "jaxlib", "jaxbif", "numpy", "scipy"}
_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF"}


def package_of(thing: Any) -> str:
    """The top package that defines a function, a class, an instance's class, or a module."""
    name = thing.__name__ if isinstance(thing, type(sys)) else getattr(thing, "__module__", None)
    return str(name or "").partition(".")[0]


def is_users(thing: Any, home: str) -> bool:
    """Whether it belongs to `home`, the rule's package, or to one that is not installed."""
    package = package_of(thing)
    if package in _LIBRARIES:
        return False
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "site-packages" in path or "dist-packages" in path
    return package not in sys.stdlib_module_names and (package == home or not installed)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


@functools.lru_cache(maxsize=256)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals, attributes and imports that it names, with those of functions inside it."""
    return tuple(dict.fromkeys(name for each in _with_inner(code) for name in each.co_names))


def imports_in(code: CodeType) -> set[str]:
    steps = (step for each in _with_inner(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname == "IMPORT_NAME"}


def only_appended_to(code: CodeType) -> set[str]:
    """The outer variables that appear only as `name.append`."""
    appended: set[str] = set()
    read: set[str] = set()
    for each in _with_inner(code):
        for step, following in itertools.pairwise(dis.get_instructions(each)):
            if step.opname in _LOADS:
                attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                (appended if attribute and following.argval == "append" else read).add(step.argval)
    return appended - read
