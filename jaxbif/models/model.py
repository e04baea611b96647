"""`Model`: a map together with the values of its parameters and its start."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.models import declarations, ties
from jaxbif.models.arrays.layout import Layout
from jaxbif.models.arrays.parameters import unshared
from jaxbif.models.checks.cells import Row, Varied
from jaxbif.models.checks.model import USUAL_STEPS, ModelChecks
from jaxbif.models.closures import CAPTURED, without_tracers
from jaxbif.models.definition import UNBOUNDED, Definition, Interval, Observables, Params, State
from jaxbif.models.forcing.inputs import Clock, read_forcing, read_seed
from jaxbif.models.lowering import lowered
from jaxbif.models.python import is_tracer
from jaxbif.models.rule import Rule
from jaxbif.models.state_functions import Formulas, read_definitions
from jaxbif.models.structure.angles import with_angles_over, with_detected_angles

# A point gives a value for each state, or for each of the rule's arguments, in order or by name.
Point = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
# Bounds give a pair (low, high) for some states by name, or for each state in order.
Bounds = Mapping[str, Sequence[float | None]] | Sequence[Sequence[float | None] | None]
# Each equilibrium is a point, or a function that takes some of the parameters and returns one.
Equilibria = Mapping[str, Point | Callable[..., object]]


@jax.tree_util.register_pytree_node_class
class Model:
    """A discrete-time map, with the values of its parameters and its start.

    A model is immutable. It is a JAX pytree whose leaves are those values, so it can be passed
    through `jit`, `vmap` and `grad`. The decorator `jb.model` is the usual way to make one.

    Args:
        rule: The map. Its positional arguments are the state and its keyword-only arguments are
            the parameters. It returns the next state, and may use `jax.numpy`, NumPy or `math`.
        start: The state that orbits start from, in order or by name. An argument whose start is
            complex or an array has that form too, and each real number in it is a state.
        name: The name in results and figures. It defaults to the rule's name.
        params: Values that replace or supply the rule's defaults. A parameter whose value is an
            array keeps that shape, and its elements have names such as `W_0_1`.
        equilibria: Fixed points in closed form, by name. Each is a point, or a function of any
            of the parameters that gives NaN or a point outside the domain where it does not exist.
        domain: `"nonnegative"`, or `(low, high)` by state name, with None for no bound.
        box: `(low, high)` by state name: where to look for fixed points and attractors.
        angles: The modulus, or the range `(low, high)`, of each state that is an angle. jaxbif
            wraps these itself. It also finds the angles that the rule wraps.
        growth: The states to iterate in logarithms. By default, those whose equation reads
            `x * exp(...)`. Name others of the form `x * (something positive)`, or pass False.
        time: The keyword argument that is given the index of the step, an integer from 0.
        forcing_period: The number of steps after which the rule repeats in `time`.
        noise: "normal" or "uniform", by the keyword argument that is given a fresh draw at each
            step. A pair such as `("normal", 64)` gives an array of independent draws.
        definitions: Numbers to follow along an orbit as the states are, by name. Each is a formula
            such as `"x + y"`, or a function that takes the states by position and any parameters,
            time, noise or other definitions by name.
        description: A line about the model. It defaults to the first paragraph of the rule's
            docstring.
        text: The model file that this was read from. An atlas stores it.

    >>> def logistic(x, *, r=3.2):
    ...     return r * x * (1 - x)
    >>> jb.Model(logistic, start=0.2, domain={"x": (0, 1)})
    <Model logistic: start x=0.2; parameters r=3.2>
    """

    __slots__ = ("_definition", "_params", "_start")
    _definition: Definition
    # The leaves are numbers, arrays or tracers, but JAX may put any object in the place of one.
    _params: tuple[Any, ...]
    _start: tuple[Any, ...]

    def __init__(
        self,
        rule: Callable[..., object],
        *,
        start: Point | None = None,
        name: str | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        equilibria: Equilibria | None = None,
        domain: str | Bounds | None = None,
        box: Bounds | None = None,
        angles: Mapping[str, float | Interval] | None = None,
        growth: bool | str | Sequence[str] | None = None,
        time: str | None = None,
        forcing_period: int | None = None,
        noise: Mapping[str, str | tuple[str, int | Sequence[int]]] | None = None,
        definitions: Formulas | None = None,
        description: str | None = None,
        text: str = "",
    ) -> None:
        if start is None:
            raise InvalidTypeError("A model needs a start, as in `@jb.model(start=(0.1, 0.1))`.")
        forcing = read_forcing(time, forcing_period, noise)
        layout, values = declarations.read_arguments(rule, start, params or {}, forcing)
        state_names, start_values = layout.state_names, declarations.read_start(start, layout)
        arrays = declarations.read_array_params(rule, layout, values, forcing)
        traced = Rule(rule, layout, tuple(values), forcing, arrays)
        leaves = declarations.updated_params(traced, list(values.values()), values)
        moduli, origins = declarations.read_angles(layout.spread(angles), state_names)
        if description is None:
            docstring = inspect.getdoc(rule) if inspect.isfunction(rule) else None
            description = " ".join((docstring or "").split("\n\n")[0].split())
        with jax.enable_x64(True):
            definition = Definition(
                name=str(name or getattr(rule, "__name__", "model")),
                rule=traced,
                domain=declarations.read_domain(layout.spread(domain), state_names),
                box=declarations.read_box(layout.spread(box), state_names),
                moduli=moduli,
                origins=origins,
                growth=(),
                description=description,
                text=text,
            )
            ModelChecks.of(definition, leaves, start_values).keep_first_values()
            traced.as_written(jnp.float64)
            definition = dataclasses.replace(
                definition,
                growth=declarations.read_growth(growth, traced, moduli),
                equilibria=declarations.read_equilibria(equilibria, traced),
                observables=read_definitions(definitions, definition),
            )
            definition, captured = without_tracers(definition)
            leaves += captured
            ModelChecks.of(definition, leaves, start_values).check_first_values()
            self._fill(with_detected_angles(definition, leaves, start_values), leaves, start_values)
            checks_of(self).check_forcing({})
            checks_of(self).check_equilibria()

    def _fill(
        self, definition: Definition, params: Sequence[object], start: Sequence[object]
    ) -> None:
        object.__setattr__(self, "_definition", definition)
        object.__setattr__(self, "_params", tuple(params))
        object.__setattr__(self, "_start", tuple(start))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable. Use with_params or with_start for a new one.")

    def __reduce__(self) -> tuple[object, ...]:
        return assemble, (self._definition, self._params, self._start)

    def tree_flatten(self) -> tuple[tuple[object, ...], Definition]:
        """Return the leaves and the fixed part of the model. JAX calls this."""
        return (*self._params, *self._start), self._definition

    @classmethod
    def tree_unflatten(cls, definition: Definition, leaves: Sequence[object]) -> "Model":
        """Return the model with this fixed part and these leaves. JAX calls this."""
        count = len(definition.rule.param_names)
        return assemble(definition, leaves[:count], leaves[count:])

    @property
    def name(self) -> str:
        """The name of the model in results and figures.

        >>> jb.models.henon.name
        'henon'
        """
        return self._definition.name

    @property
    def description(self) -> str:
        """A line about the model, or "" if there is none.

        >>> jb.models.logistic.description
        'The logistic map.'
        """
        return self._definition.description

    @property
    def text(self) -> str:
        """The text of the model file that this was read from, or "" for a model in Python.

        It does not hold the model's `ties`.

        >>> jb.models.logistic.text
        ''
        """
        return self._definition.text

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in order. An array has one for each of its elements.

        >>> jb.models.henon.state_names
        ('x', 'y')
        >>> jb.Model(lambda u: u / 2, start=[1.0, 2.0]).state_names
        ('u_0', 'u_1')
        """
        return self._definition.rule.state_names

    @property
    def definition_names(self) -> tuple[str, ...]:
        """The names of the definitions, which a scan follows as it follows the states.

        Of a model file's, they are those that change along an orbit.

        >>> jb.models.henon.definition_names
        ()
        """
        return self._definition.observable_names

    @property
    def params(self) -> Mapping[str, Any]:
        """The value of each parameter by name, as a read-only mapping.

        >>> dict(jb.models.henon.params)
        {'a': 1.4, 'b': 0.3}
        """
        names = self._definition.rule.param_names
        return MappingProxyType(dict(zip(names, self._params, strict=True)))

    @property
    def ties(self) -> dict[str, str]:
        """The formula of each name that `tie` has replaced.

        >>> jb.models.henon.tie(b="a/4").ties
        {'b': 'a/4'}
        """
        return ties.ties_of(self._definition)

    @property
    def start(self) -> tuple[Any, ...]:
        """The state that orbits start from, in the order of `state_names`.

        >>> jb.models.henon.start
        (0.1, 0.1)
        """
        return self._start

    @property
    def equilibrium_names(self) -> tuple[str, ...]:
        """The names of the fixed points that are declared in closed form.

        >>> jb.models.logistic.equilibrium_names
        ('origin', 'interior')
        """
        return tuple(each.name for each in self._definition.equilibria)

    @property
    def domain(self) -> dict[str, Interval]:
        """The bounds (low, high) of each state that has any. Beyond them, an orbit is infeasible.

        >>> jb.models.ricker.domain
        {'x': (0.0, inf)}
        """
        pairs = zip(self.state_names, self._definition.domain, strict=True)
        return {name: bounds for name, bounds in pairs if bounds != UNBOUNDED}

    @property
    def angles(self) -> dict[str, Interval]:
        """The range (low, high) of each angle, whether it was declared or found in the rule.

        >>> jb.Model(lambda x: (x + 0.3) % 1, start=0.1).angles
        {'x': (0.0, 1.0)}
        """
        rows = zip(self.state_names, self._definition.origins, self._definition.moduli, strict=True)
        return {name: (origin, origin + modulus) for name, origin, modulus in rows if modulus}

    @property
    def growth(self) -> tuple[str, ...]:
        """The names of the states that are iterated in logarithms.

        >>> jb.models.gompertz.growth
        ('x', 'y')
        """
        return tuple(self.state_names[index] for index in self._definition.growth)

    @property
    def time(self) -> str | None:
        """The name of the index of the step, or None if the rule does not take it.

        >>> jb.Model(lambda x, *, n: x / 2 + n % 2, start=0.0, time="n").time
        'n'
        """
        return self._definition.forcing.time

    @property
    def forcing_period(self) -> int | None:
        """The number of steps after which the rule repeats, or None if that is not declared.

        >>> forced = jb.Model(lambda x, *, n: x / 2 + n % 2, start=0.0, time="n", forcing_period=2)
        >>> forced.forcing_period
        2
        """
        return self._definition.forcing.period

    @property
    def noise(self) -> dict[str, str | tuple[str, tuple[int, ...]]]:
        """The distribution of each source of noise, paired with its shape if it is an array.

        >>> jb.Model(lambda x, *, xi: x / 2 + xi, start=0.0, noise={"xi": "normal"}).noise
        {'xi': 'normal'}
        """
        sources = self._definition.forcing.noise
        return {name: (kind, shape) if shape else kind for name, kind, shape in sources}

    @property
    def _layout(self) -> Layout:
        return self._definition.rule.layout

    def with_params(self, /, **values: ArrayLike) -> "Model":
        """Return the same map with other parameter values. This causes no new compilation.

        Args:
            **values: The new value of each parameter that is to change. A value may be traced.
                An array may be given whole, by elements such as `W_0_1`, or as one number.

        Returns:
            A new model. This one is unchanged.

        >>> jb.models.henon.with_params(a=1.2)
        <Model henon: start x=0.1, y=0.1; parameters a=1.2, b=0.3>
        """
        for name in values:
            if name in (*self.state_names, *self._layout.names):
                raise InvalidValueError(f"{name!r} is a state, not a parameter. Use with_start.")
        params = declarations.updated_params(self._definition.rule, self._params, values)
        result = assemble(self._definition, params, self._start)
        checks_of(result).check_forcing({})
        return result

    def tie(self, /, **given: str | ArrayLike) -> "Model":
        """Return the same map with some parameters replaced by formulas of others, or of new ones.

        The growth form, the angles, the equilibria and all other declarations are kept.

        Args:
            **given: A string is a formula, written as in a model file, that replaces the
                parameter. A number, which may be traced, is the value of a new parameter that a
                formula uses, or of one that is kept.

        Returns:
            A new model. Its parameters are those that are not tied, and then the new ones.

        >>> jb.models.henon.tie(b="ratio*a", ratio=0.2)
        <Model henon: start x=0.1, y=0.1; parameters a=1.4, ratio=0.2; ties b=ratio*a>
        """
        definition, params = ties.tie(self._definition, self.params, given)
        result = assemble(definition, list(params.values()), self._start)
        checks_of(result).check_forcing({})
        return result

    def with_start(self, /, **values: ArrayLike | Sequence[ArrayLike]) -> "Model":
        """Return the same map with another start.

        Args:
            **values: The new start of each state that is to change. An array may be given whole, by
                its elements, or as one number that fills it.

        Returns:
            A new model. This one is unchanged.

        >>> jb.models.henon.with_start(y=0.2).start
        (0.1, 0.2)
        """
        changes = declarations.by_state_name(values, self._layout)
        current = dict(zip(self.state_names, self._start, strict=True))
        for name, value in changes.items():
            if name not in current:
                raise unknown_name("state", name, current)
            current[name] = declarations.read_value(f"The state {name}", value)
        return assemble(self._definition, self._params, list(current.values()))

    def with_domain(self, domain: str | Bounds | None) -> "Model":
        """Return the same map on another domain.

        Args:
            domain: `"nonnegative"`, or `(low, high)` by state name, with None for no bound. If it
                is None, no orbit is infeasible.

        Returns:
            A new model, whose domain replaces the whole of this one's.

        >>> jb.models.henon.with_domain({"x": (-2, None)}).domain
        {'x': (-2.0, inf)}
        """
        bounds = declarations.read_domain(self._layout.spread(domain), self.state_names)
        return self._with_definition(domain=bounds)

    def with_box(self, box: Bounds | None) -> "Model":
        """Return the same map with another box in which to look for fixed points and attractors.

        Args:
            box: A finite `(low, high)` by state name, or None for no box.

        Returns:
            A new model, whose box replaces the whole of this one's.

        >>> jb.models.henon.with_box({"x": (-3, 3), "y": (-1, 1)})
        <Model henon: start x=0.1, y=0.1; parameters a=1.4, b=0.3>
        """
        return self._with_definition(
            box=declarations.read_box(self._layout.spread(box), self.state_names)
        )

    def with_equilibria(self, equilibria: Equilibria | None) -> "Model":
        """Return the same map with other fixed points in closed form.

        Args:
            equilibria: Each fixed point by name, as a point or a function of any of the parameters.
                If it is None, the fixed points are searched for.

        Returns:
            A new model with these equilibria and no others. Each is checked against the rule.

        >>> jb.models.logistic.with_equilibria({"positive": lambda r: 1 - 1 / r}).equilibrium_names
        ('positive',)
        """
        given = declarations.read_equilibria(equilibria, self._definition.rule)
        definition, captured = without_tracers(self._with_definition(equilibria=given)._definition)
        result = assemble(definition, (*self._params, *captured), self._start)
        checks_of(result).check_equilibria()
        return result

    def _with_definition(self, **changes: Any) -> "Model":
        return assemble(dataclasses.replace(self._definition, **changes), self._params, self._start)

    def step(self, state: Point, index: ArrayLike = 0, seed: ArrayLike = 0) -> Array:
        """Apply the map once. This works under `jit`, `vmap` and `grad`.

        Args:
            state: The point to map, in order or by name.
            index: For a forced map, the index of the step, from 0.
            seed: For a map with noise, the seed that sets the draws at that step.

        Returns:
            The image of the point, with shape (states,) and with its angles wrapped.

        >>> print(jb.models.logistic.with_params(r=3).step(0.5))
        [0.75]
        """
        definition, params, point = unpack(self, state)
        if not is_tracer(index):
            index = whole_number("index", index, 0, 2**31 - 1)
        check_rule(assemble(definition, params, point), {}, steps=0, differentiated=None)
        clock = Clock.at(index, seed_of(seed)) if definition.forcing.names else None
        return jnp.stack(definition.advance(point, params, clock))

    def __repr__(self) -> str:
        values = dict(zip(self.state_names, self._start, strict=True))
        start = ", ".join(
            f"{name} of shape {kind.shape}"
            if kind.shape
            else ", ".join(f"{part}={values[part]}" for part in self._layout.parts[name])
            for name, kind in zip(self._layout.names, self._layout.kinds, strict=True)
        )
        arrays = self._definition.rule.array_params
        params = ", ".join(
            f"{k} of shape {arrays[k].shape}" if k in arrays else f"{k}={v}"
            for k, v in self.params.items()
        )
        tied = ", ".join(f"{name}={formula}" for name, formula in self.ties.items())
        tied = tied and f"; ties {tied}"
        return f"<Model {self.name}: start {start}; parameters {params or 'none'}{tied}>"


Decorator = Callable[[Callable[..., object]], Model]


@overload
def model(rule: Callable[..., object], /, **declared: Any) -> Model: ...
@overload
def model(rule: None = None, /, **declared: Any) -> Decorator: ...
def model(rule: Callable[..., object] | None = None, /, **declared: Any) -> Model | Decorator:
    """Make a `Model` from a function, usually as a decorator.

    Args:
        rule: The map. Its positional arguments are the state and its keyword-only arguments are
            the parameters. It returns the next state. Leave it out to get a decorator.
        **declared: The keyword arguments of `Model`. Only `start` is required.

    Returns:
        The model or, without `rule`, a decorator that makes it.

    >>> @jb.model(start=(0.1, 0.1))
    ... def henon(x, y, *, a=1.4, b=0.3):
    ...     return 1 - a * x**2 + y, b * x
    >>> henon.with_params(a=1.2)
    <Model henon: start x=0.1, y=0.1; parameters a=1.2, b=0.3>
    """
    known = [name for name in inspect.signature(Model).parameters if name != "rule"]
    for name in declared:
        if name not in known:
            raise unknown_name("declaration", name, known)
    return functools.partial(Model, **declared) if rule is None else Model(rule, **declared)


def assemble(definition: Definition, params: Sequence[object], start: Sequence[object]) -> Model:
    """Return a model from its parts. Nothing is checked, since JAX passes placeholders here."""
    result = object.__new__(Model)
    result._fill(definition, params, start)
    return result


def with_observables(model: Model, observables: Observables | None) -> Model:
    """Return the model with these observables in place of its own."""
    return model._with_definition(observables=observables)


def definition_of(model: object) -> Definition:
    """Return the definition of `model`, or raise an error that says how to get a `Model`."""
    if not isinstance(model, Model):
        raise InvalidTypeError(
            f"Expected a Model, not {model!r}. Use one from `jb.models`, or decorate your "
            "function with `@jb.model(start=...)`."
        )
    return model._definition


def with_scalar_params(model: Model, varied: Iterable[object] = ()) -> Model:
    """Return the model as a scan or an analysis takes it, with scalar parameters only.

    Each element of an array that is among the `varied` names becomes a parameter, and the rest of
    each array a constant. Any other model is returned as it is.
    """
    definition = definition_of(model)
    if not definition.rule.array_params:
        return model
    definition, params = lowered(definition, model.params, varied)
    return assemble(definition, list(params.values()), model.start)


def definition_over(model: Model, varied: Varied) -> Definition:
    """Return the definition for a scan or an analysis in which only the `varied` names change.

    With the other values held fixed, more of the states that the rule wraps may be angles.
    """
    ranges = {name: (float(np.min(each)), float(np.max(each))) for name, each in varied.items()}
    params, start = ([float(x) for x in each] for each in (model._params, model.start))
    checks_of(model).check_forcing(varied)
    return with_angles_over(definition_of(model), params, start, ranges)


def check_rule(
    model: Model,
    varied: Varied,
    *,
    starts: Sequence[Row] | None = None,
    steps: int = USUAL_STEPS,
    differentiated: Sequence[str] | None = (),
    is_single: bool = False,
) -> None:
    """Raise an error if the map that would run is not the one that was written.

    If the model's values are traced, it is checked at those that it was made with. So it is for its
    array parameters, since each new array would make a new rule to check.

    Args:
        model: The map, with the values that are not varied.
        varied: The parameters and starts that are.
        starts: Further starts that each cell has.
        steps: The most steps that an orbit takes.
        differentiated: The parameters by which it is differentiated, beside the state. If this is
            None, no derivative is taken at all.
        is_single: Whether it is run in float32.
    """
    checks_of(model).check_rule(varied, starts, steps, differentiated, is_single)


def checks_of(model: Model) -> ModelChecks:
    return ModelChecks(definition_of(model), model.params, model.start)


def seed_of(seed: ArrayLike) -> ArrayLike:
    """Return the seed as a checked uint32, or as it is if it is traced."""
    return seed if is_tracer(seed) else np.uint32(read_seed(seed))


def unpack(model: Model, point: Any = None) -> tuple[Definition, Params, State]:
    """Return the definition, the parameters and `point` (or the start) in one float type.

    That type is the widest among the values that are given, within JAX's present precision. As
    with constants, the values that the rule has closed over have no say in it.
    """
    definition = definition_of(model)
    if point is None:
        state = model.start
    elif isinstance(point, Mapping):
        state = model.with_start(**point).start
    elif not definition.rule.layout.is_scalar:
        state = declarations.read_start(point, definition.rule.layout)
    else:
        state = tuple(point) if isinstance(point, list | tuple) else tuple(jnp.atleast_1d(point))
    if len(state) != definition.size:
        raise InvalidValueError(
            f"The point has {len(state)} value(s), but {model.name} has the states "
            f"{', '.join(model.state_names)}."
        )
    names = (*model.params, *model.state_names)
    given = (*map(unshared, model._params), *state)
    leaves = dict(zip(names, map(jnp.asarray, given), strict=True))
    for name, kind in zip(names, definition.rule.kinds_of(names), strict=True):
        if (shape := leaves[name].shape) not in ((), kind.shape):
            raise InvalidValueError(
                f"{name} has shape {shape}, but this works on one value at a time. Use `jax.vmap` "
                f"or `jb.scan` for many. The rule takes {name} with the shape {kind.shape}."
            )
        if kind.shape != shape:
            leaves[name] = jnp.broadcast_to(leaves[name], kind.shape)
    own = [leaf for name, leaf in leaves.items() if not name.startswith(CAPTURED)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *(x for x in own if jnp.issubdtype(x.dtype, jnp.floating)))
    values = tuple(leaf.astype(dtype) for leaf in leaves.values())
    return definition, values[: len(model._params)], values[len(model._params) :]
