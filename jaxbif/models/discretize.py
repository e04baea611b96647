"""Turn an ordinary differential equation into a map."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models import declarations, growth
from jaxbif.models.model import model
from jaxbif.models.rule import Rule, read_signature

__all__ = ["euler", "semi_discrete"]

_Scheme = Callable[[Rule, tuple[Array, ...], list[Array], Any], list[Array]]


def euler(
    ode: Callable[..., Any] | None = None, /, *, h: float = 0.1, step: str = "h", **declared: Any
) -> Any:
    """The Model x' = x + h·f(x) for the equation dx/dt = f(x).

    Args:
        ode: Written like a rule, but it returns the derivatives. Leave it out to get a decorator.
        h: The default step size.
        step: The name of the new parameter that holds the step size.
        **declared: The keyword arguments of `Model`, such as `start`.

    >>> @jb.discretize.euler(h=0.5, start=0.1)
    ... def verhulst(x, *, r=1.0):
    ...     return r * x * (1 - x)
    >>> dict(verhulst.params)
    {'r': 1.0, 'h': 0.5}
    """

    def scheme(field: Rule, state: tuple[Array, ...], params: list[Array], h: Any) -> list[Array]:
        slopes = field.program(state[0].dtype)(*state, *params)
        return [x + h * slope for x, slope in zip(state, slopes, strict=True)]

    return _discretize(ode, scheme, h, step, declared)


def semi_discrete(
    ode: Callable[..., Any] | None = None,
    /,
    *,
    h: float | None = None,
    step: str = "h",
    **declared: Any,
) -> Any:
    """The Model x' = x·exp(h·f(x)/x), which holds each per-capita rate constant over a step.

    The factor x is cancelled exactly where each term of f has it, so the map is defined at x = 0.
    The result is iterated in logarithms. The arguments are those of `euler`, except that without
    `h` the step is 1 and is not a parameter.

    >>> @jb.discretize.semi_discrete(start=0.1)
    ... def verhulst(x, *, r=1.0):
    ...     return r * x - r * x**2
    >>> verhulst.growth
    ('x',)
    """

    def scheme(field: Rule, state: tuple[Array, ...], params: list[Array], h: Any) -> list[Array]:
        program = field.program(state[0].dtype)
        cancelled = growth.per_capita(program, state, params)
        following = []
        for x, rate, slope in zip(state, cancelled, program(*state, *params), strict=True):
            rate = slope / x if rate is None else rate
            following.append(x * jnp.exp(rate if h is None else h * rate))
        return following

    return _discretize(ode, scheme, h, step, declared)


def _discretize(
    ode: Callable[..., Any] | None,
    scheme: _Scheme,
    h: float | None,
    step: str,
    declared: dict[str, Any],
) -> Any:
    if ode is None:
        return functools.partial(_discretize, scheme=scheme, h=h, step=step, declared=declared)
    if declared.get("start") is None:
        raise InvalidTypeError("A model needs a start, as in `euler(ode, start=(0.1, 0.1))`.")
    state_names, defaults = read_signature(ode, declared["start"])
    params = {**defaults, **(declared.get("params") or {})}
    if h is not None and step in (*state_names, *params):
        raise InvalidValueError(
            f"The equation already has a {step!r}. Name the step size otherwise, as in step='dt'."
        )
    field = Rule(ode, state_names, tuple(params))

    def rule(*state: Array, **values: Array) -> list[Array]:
        size = None if h is None else values[step]
        return scheme(field, state, [values[name] for name in field.param_names], size)

    rule.__name__ = getattr(ode, "__name__", "model")
    rule.__doc__ = inspect.getdoc(ode) if inspect.isfunction(ode) else None
    rule.written_as = ode  # type: ignore[attr-defined]
    start = declarations.read_start(declared["start"], state_names)
    given = {
        "start": dict(zip(state_names, start, strict=True)),
        "params": params if h is None else {**params, step: h},
    }
    return model(rule, **{**declared, **given})
