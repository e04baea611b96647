"""Refusing traced values where the work is done on the host, and so needs plain numbers.

JAX is used only if it has been imported. Otherwise there is no tracer, and drawing a stored atlas
should not wait for it.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

from jaxbif.errors import InvalidValueError

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

# What to do instead, for the functions that share their advice.
INSTEAD_OF_SCAN = "use `jax.vmap` of `jb.regime` or `jb.mle`"
INSTEAD_OF_OBSERVER = "compute it from the states that `jb.orbit` gives"
INSTEAD_OF_SEARCH = "find a bifurcation beforehand, and follow it with `jb.bifurcation_point`"
INSTEAD_OF_PLOT = "return the arrays, and plot them afterwards"
INSTEAD_OF_DESIGN = "make the controlled model beforehand, and set its gains with `with_params`"


def require_concrete(what: str, value: object, instead: str) -> None:
    """Refuse a `value` that holds a tracer. The message names `what` it is and the way out."""
    if _holds_tracer(value):
        raise InvalidValueError(
            f"{what} needs concrete values, so it cannot be traced under jit, vmap or grad. "
            f"There, {instead}."
        )


def needs_concrete_values(
    instead: str,
) -> Callable[[Callable[Arguments, Outcome]], Callable[Arguments, Outcome]]:
    """Return a decorator that refuses traced arguments, and says what to do `instead`.

    With plain arguments the function runs at once, even while its caller is being traced. Its
    result is then a constant of that trace.
    """

    def decorator(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def checked(*given: Arguments.args, **by_name: Arguments.kwargs) -> Outcome:
            if (jax := sys.modules.get("jax")) is None:
                return function(*given, **by_name)
            for name, value in (*zip(names, given, strict=False), *by_name.items()):
                require_concrete(f"The argument `{name}` of `{function.__name__}`", value, instead)
            with jax.core.eval_context():
                return function(*given, **by_name)

        return checked

    return decorator


def _holds_tracer(value: object) -> bool:
    import jax

    # JAX would sort the keys of a dict, which fails if they are of different types.
    leaves = jax.tree.leaves(value, is_leaf=lambda each: isinstance(each, Mapping))
    return any(
        _holds_tracer(list(each.values()))
        if isinstance(each, Mapping)
        else isinstance(each, jax.core.Tracer)
        for each in leaves
    )
