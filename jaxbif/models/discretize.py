"""Turn an ordinary differential equation into a map."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models import declarations
from jaxbif.models.arrays.layout import MOST_SEPARATE
from jaxbif.models.definition import State
from jaxbif.models.forcing.inputs import read_forcing
from jaxbif.models.model import Decorator, Model, model
from jaxbif.models.python.plain import PlainFunction, as_argument
from jaxbif.models.rule import PlainStep, Rule, read_signature
from jaxbif.models.steep import run_with_finite_slopes
from jaxbif.models.structure import growth

T = TypeVar("T")


class VectorField:
    """The right side f of a user's equation dx/dt = f(x, t).

    Attributes:
        rule: The traced function. It takes the time as a last parameter, which is a real number.
        params: The value of each of the user's parameters.
        time: The name of the time, or None in an autonomous equation.
    """

    def __init__(
        self, ode: Callable[..., object], time: object, declared: Mapping[str, Any]
    ) -> None:
        if (start := declared.get("start")) is None:
            raise InvalidTypeError("A model needs a start, as in `euler(ode, start=(0.1, 0.1))`.")
        forcing, given = read_forcing(time, None, declared.get("noise")), declared.get("params")
        layout, self.params = declarations.read_arguments(ode, start, given or {}, forcing)
        self.time = forcing.time
        names = (*self.params, *([self.time] if self.time else []))
        noise = forcing._replace(time=None)
        arrays = declarations.read_array_params(
            ode, layout, dict.fromkeys(names) | self.params, noise
        )
        self.rule = Rule(ode, layout, names, noise, arrays)

    def arguments(self, values: Mapping[str, T], t: T | None) -> list[T]:
        """Return the arguments that follow the state in the rule's programs."""
        names = (*self.rule.param_names, *self.rule.forcing.names)
        return [t if name == self.time and t is not None else values[name] for name in names]

    def derivatives(
        self, values: Mapping[str, Array], state: Sequence[Array], t: Array | None
    ) -> list[Array]:
        """Return dx/dt for each of the equation's positional arguments."""
        program = self.rule.as_written(jnp.finfo(state[0].dtype).dtype)
        return run_with_finite_slopes(program, (*state, *self.arguments(values, t)))

    def model(
        self,
        rule: Callable[..., object],
        plain_step: PlainStep,
        declared: Mapping[str, Any],
        **added: float,
    ) -> Model:
        """Return the model of a `rule(*state, **values)` that integrates the equation.

        The model has the equation's name and parameters, and also the `added` parameters.
        """
        ode, start = self.rule.function, declared["start"]
        rule.__name__ = getattr(ode, "__name__", "model")
        rule.__doc__ = inspect.getdoc(ode) if inspect.isfunction(ode) else None
        rule.written_as = ode  # type: ignore[attr-defined]
        rule.made_from = (self.rule, plain_step)  # type: ignore[attr-defined]
        names = read_signature(ode, start)[0]
        start = dict(zip(names, declarations.values_in_order(start, names), strict=True))
        return model(rule, **{**declared, "start": start, "params": {**self.params, **added}})


# A scheme takes the field, the state, the parameters and noise by name, the time and the step
# size. It returns the next state. The time is None in an autonomous equation.
_Scheme = Callable[
    [VectorField, State, Mapping[str, Array], Array | None, Array | None], Sequence[Array]
]


@overload
def euler(
    ode: Callable[..., object], /, *, h: float = ..., step: str = ..., **declared: Any
) -> Model: ...
@overload
def euler(
    ode: None = None, /, *, h: float = ..., step: str = ..., **declared: Any
) -> Decorator: ...


def euler(
    ode: Callable[..., object] | None = None, /, *, h: float = 0.1, step: str = "h", **declared: Any
) -> Model | Decorator:
    """Make the map x' = x + h·f(x) from the equation dx/dt = f(x), by Euler's method.

    Args:
        ode: The function f. It is written like a rule, but returns the derivatives. Leave it out to
            get a decorator.
        h: The default step size.
        step: The name of the new parameter that holds the step size.
        **declared: The keyword arguments of `Model`, such as `start`. The argument that `time`
            names is given t = n·h at step n, and noise is held constant over a step.

    Returns:
        The model or, without `ode`, a decorator that makes it.

    >>> @jb.discretize.euler(h=0.5, start=0.1)
    ... def verhulst(x, *, r=1.0):
    ...     return r * x * (1 - x)
    >>> dict(verhulst.params)
    {'r': 1.0, 'h': 0.5}
    """

    def scheme(
        field: VectorField,
        state: State,
        values: Mapping[str, Array],
        t: Array | None,
        h: Array | None,
    ) -> list[Array]:
        pairs = zip(state, field.derivatives(values, state, t), strict=True)
        return [x + jnp.asarray(h).astype(x.dtype) * derivative for x, derivative in pairs]

    make = functools.partial(
        _discrete_model, scheme, lambda x, change: x + change, h, step, declared
    )
    return make if ode is None else make(ode)


@overload
def semi_discrete(
    ode: Callable[..., object], /, *, h: float | None = ..., step: str = ..., **declared: Any
) -> Model: ...
@overload
def semi_discrete(
    ode: None = None, /, *, h: float | None = ..., step: str = ..., **declared: Any
) -> Decorator: ...


def semi_discrete(
    ode: Callable[..., object] | None = None,
    /,
    *,
    h: float | None = None,
    step: str = "h",
    **declared: Any,
) -> Model | Decorator:
    """Make the map x' = x·exp(h·f(x)/x) from the equation dx/dt = f(x).

    This holds each per-capita rate f(x)/x constant over a step. If each term of f has the factor x,
    it is cancelled in the formula, so that the map is defined at x = 0. The states are iterated in
    logarithms.

    Args:
        ode: The function f. It is written like a rule, but returns the derivatives. Leave it out to
            get a decorator.
        h: The default step size. If it is None, the step is 1 and is not a parameter.
        step: The name of the new parameter that holds the step size.
        **declared: The keyword arguments of `Model`, such as `start`. The argument that `time`
            names is given t = n·h at step n, and noise is held constant over a step.

    Returns:
        The model or, without `ode`, a decorator that makes it.

    >>> @jb.discretize.semi_discrete(start=0.1)
    ... def verhulst(x, *, r=1.0):
    ...     return r * x - r * x**2
    >>> verhulst.growth
    ('x',)
    """

    def scheme(
        field: VectorField,
        state: State,
        values: Mapping[str, Array],
        t: Array | None,
        h: Array | None,
    ) -> list[Array]:
        layout, others = field.rule.layout, field.arguments(values, t)
        if layout.is_lattice or any(kind.numbers == "complex" for kind in layout.kinds):
            raise InvalidValueError(
                f"semi_discrete takes at most {MOST_SEPARATE} real states in arrays. Write the map "
                "itself, as x * exp(h * rate)."
            )
        program, scalars = field.rule.program(state[0].dtype), layout.to_scalars(state)
        cancelled = growth.per_capita(program, scalars, others)
        following = []
        for x, rate, derivative in zip(scalars, cancelled, program(*scalars, *others), strict=True):
            rate = derivative / x if rate is None else rate
            following.append(x * jnp.exp(rate if h is None else h * rate))
        return layout.from_scalars(following)

    def moved(x: Any, change: Any) -> Any:
        return as_argument(np.asarray(x * np.exp(np.divide(change, x + (x == 0)))))

    make = functools.partial(_discrete_model, scheme, moved, h, step, declared)
    return make if ode is None else make(ode)


def _discrete_model(
    scheme: _Scheme,
    moved: Callable[[Any, Any], Any],
    h: float | None,
    step: str,
    declared: dict[str, Any],
    ode: Callable[..., object],
) -> Model:
    """Return the model of a scheme. On ordinary numbers, that takes x to `moved(x, h·f(x))`."""
    field = VectorField(ode, declared.get("time"), declared)
    taken = (*field.rule.state_names, *field.rule.param_names, *field.rule.forcing.names)
    if h is not None and step in taken:
        raise InvalidValueError(
            f"The equation already has a {step!r}. Name the step size otherwise, as in step='dt'."
        )

    def rule(*state: Array, **values: Array) -> tuple[Array, ...]:
        size, t = None if h is None else values[step], None
        if field.time:
            t = values[field.time].astype(jnp.finfo(state[0].dtype).dtype)
            t = t if size is None else t * size
        return tuple(scheme(field, state, values, t, size))

    # Definitions and events are given the equation's time too.
    rule.time_scale = (0, None if h is None else step)  # type: ignore[attr-defined]

    def plain_step(
        function: PlainFunction, state: list[Any], values: Mapping[str, Any]
    ) -> list[Any] | None:
        size = 1.0 if h is None else values[step]
        t = values[field.time] * size if field.time else None
        slopes = function(*state, *field.arguments(values, t))
        return slopes and [moved(x, size * k) for x, k in zip(state, slopes, strict=True)]

    return field.model(rule, plain_step, declared, **({} if h is None else {step: h}))
