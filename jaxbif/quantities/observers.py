"""`jb.Observer`: a quantity of the user's, given as three plain functions.

They are traced as a model's rule is, once for each scan. The result is a `Quantity` whose sums are
a flat list of arrays, and the driver runs it as it runs the built-in averages.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef, keystr

from jaxbif.concrete import INSTEAD_OF_OBSERVER, require_concrete
from jaxbif.dynamics.kernel import Variable
from jaxbif.dynamics.observer import Measured, Quantity, Run, Step
from jaxbif.dynamics.system import System
from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models.arrays.layout import REAL, Kind
from jaxbif.models.definition import Definition, State, phase_index
from jaxbif.models.fingerprint import digest_of
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.lowering import kinds_by_name, values_by_name
from jaxbif.models.program import Program
from jaxbif.models.python import arrays
from jaxbif.models.python.tracing import TracedFunction
from jaxbif.models.state_functions import STEP_WEIGHT, as_arguments, names_offered, read_keywords


@dataclasses.dataclass(frozen=True, eq=False)
class Observer:
    """A quantity of your own, to put into the `compute` of a scan.

    It sees the states that "statistics" sees: one turn of a cycle, a long run on any other
    attractor, or with `adaptive=False` the `steps` that follow the transient. Its variables are NaN
    where the orbit fails. docs/observers.md has the details.

    The functions are written as a rule is, with NumPy, `math`, `if` or JAX. Each may also name
    parameters after its other arguments. `init` and `update` may name the model's time, noise and
    definitions too, and `update` may name `weight`, the step's weight in an average.

    Args:
        init: From the states by position, before the first step, to the first sums. Those are a
            number or an array, or a tuple, list or dict of them.
        update: From the sums and then the states after a step, to the next sums.
        result: From the last sums to a dict, with the name and value of each variable.

    >>> variance = jb.Observer(
    ...     init=lambda x: (0.0, 0.0, 0.0),
    ...     update=lambda sums, x: (sums[0] + 1, sums[1] + x, sums[2] + x * x),
    ...     result=lambda sums: {"variance": sums[2] / sums[0] - (sums[1] / sums[0]) ** 2},
    ... )
    >>> atlas = jb.scan(jb.models.logistic, {"r": [3.2]}, compute=["regime", variance])
    >>> print(f"{atlas.variance.item():.6f}")
    0.020508
    """

    # The sums are the user's own, so nothing is known of their type.
    init: Callable[..., Any]
    update: Callable[..., Any]
    result: Callable[..., Mapping[str, Any]]

    def __post_init__(self) -> None:
        for role, function in vars(self).items():
            if not callable(function):
                raise InvalidTypeError(
                    f"An observer's {role} must be a function, not {function!r}."
                )


class _Function(TracedFunction):
    """One of an observer's functions. Its program takes and returns flat lists of arrays.

    What it returns is learnt from its first trace: `shape` then has the nesting of that, and
    `results` the kind of each array in it.

    Args:
        role: "init", "update" or "result".
        function: The user's function.
        definition: The map that is observed.
        init: The traced `init`, whose results are the sums that this function takes first.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        definition: Definition,
        init: "_Function | None",
    ) -> None:
        self._role, self._init, layout = role, init, definition.rule.layout
        self.shape: PyTreeDef | None = None
        self.places: list[str] = []
        self.order: list[str] = []
        name = getattr(function, "__name__", "<lambda>")
        source = f"The observer's {role}" + ("" if name in (role, "<lambda>") else f", {name},")
        rule, defined = definition.rule, definition.observable_names
        offered = kinds_by_name(rule) if role == "result" else names_offered(rule, defined)
        if role == "update":
            offered.setdefault(STEP_WEIGHT, REAL)
        states = () if role == "result" else layout.names
        keywords = read_keywords(function, source, states, offered, takes_sums=init is not None)
        given = (*(init.results if init else ()), *(layout.kinds if states else ()))
        kinds = (*given, *(offered[each] for each in keywords))
        super().__init__(function, len(given), keywords, (), source, kinds)

    def _call(self, function: Callable[..., object], arguments: Sequence[object]) -> object:
        given = list(arguments[: self.positional])
        if self._init is not None:
            count = len(self._init.results)
            given[:count] = [self._init.nested(given[:count])]
        keywords = dict(zip(self.keywords, arguments[self.positional :], strict=True))
        returned = function(*given, **keywords)
        return None if returned is None else self._flattened(returned)

    def nested(self, values: Sequence[object]) -> Any:
        """Return the flat results of the program in the form in which the function gave them."""
        assert self.shape is not None
        return jax.tree.unflatten(self.shape, values)

    def _flattened(self, returned: object) -> tuple[object, ...]:
        if self._role == "result":
            if not isinstance(returned, Mapping) or not returned:
                raise InvalidTypeError(
                    f"{self.source} must return a dict with the name and value of each variable, "
                    'as in {"variance": ...}.'
                )
            if wrong := [x for x in returned if not (isinstance(x, str) and x.isidentifier())]:
                raise InvalidValueError(
                    f"{self.source} names a variable {wrong[0]!r}. Use letters, digits and "
                    "underscores, as in a Python name."
                )
            returned, self.order = dict(returned), list(returned)
        # A list and a tuple have the same places, so either may be returned for the other.
        leaves, shape = jax.tree.flatten_with_path(returned)
        places = [keystr(path) for path, _ in leaves]
        if self.shape is None:
            self.shape, self.places = shape, places
        model = self._init if self._init and self._role == "update" else self
        if places != model.places:
            other = "in another case it returns" if model is self else "init returns"
            raise InvalidValueError(
                f"{self.source} returns {_listing(places)}, but {other} {_listing(model.places)}. "
                "They must have the same form."
            )
        return tuple(value for _, value in leaves)

    def _checked(self, result: object, dtype: np.dtype) -> tuple[Array, ...]:
        if not isinstance(result, tuple) or not result:
            raise InvalidTypeError(f"{self.source} returns nothing. Add a `return` with a value.")
        values = list(map(self._as_array, result, self.places))
        if self._init and self._role == "update":
            self.results = self._init.results
        elif not self.results:
            self.results = tuple(
                Kind(x.shape, "complex" if jnp.iscomplexobj(x) and not self._init else "real")
                for x in values
            )
        for place, value, kind in zip(self.places, values, self.results, strict=True):
            returns = f"{self.source} returns{f', as {place},' if place else ''}"
            if value.shape != kind.shape:
                raise InvalidValueError(
                    f"{returns} an array of shape {value.shape} where the shape is {kind.shape} "
                    "at first. A sum must keep the shape that init gives it."
                )
            if jnp.iscomplexobj(value) and kind.numbers != "complex":
                fix = (
                    "Start it at 0j in init." if self._role == "update" else "Take its abs or real."
                )
                raise InvalidTypeError(f"{returns} a complex number where it must be real. {fix}")
        return tuple(
            x.astype(kind.dtype(dtype)) for x, kind in zip(values, self.results, strict=True)
        )

    def _as_array(self, value: object, place: str) -> Array:
        value = arrays.to_jax(value)
        if not isinstance(value, Array) and np.asarray(value).dtype.kind not in "biufc":
            raise InvalidTypeError(
                f"{self.source} returns {value!r:.60}{f' as {place}' if place else ''}, which is "
                "neither a number nor an array of numbers."
            )
        return jnp.asarray(value)


def _listing(places: Sequence[str]) -> str:
    return "one value" if places == [""] else f"the values {', '.join(places) or '()'}"


@dataclasses.dataclass(frozen=True)
class TracedObserver(Quantity):
    """An observer for one map in one precision. Two are equal if they compute the same.

    Attributes:
        digest: It covers the three programs with all their constants.
        is_opaque: Whether they call code that JAX cannot trace. The digest is then random.
    """

    digest: str
    is_opaque: bool
    source: tuple[Observer, Definition, str] = dataclasses.field(compare=False, repr=False)
    functions: tuple[_Function, ...] = dataclasses.field(compare=False, repr=False)
    declared: Mapping[str, Variable] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, observer: Observer, definition: Definition, dtype: str) -> "TracedObserver":
        """Trace an observer, or raise an error that names the function at fault."""
        init = _Function("init", observer.init, definition, None)
        init.program(dtype)
        update = _Function("update", observer.update, definition, init)
        result = _Function("result", observer.result, definition, init)
        functions = (init, update, result)
        programs = [each.program(dtype) for each in functions]
        require_concrete("An observer", [each.constants for each in programs], INSTEAD_OF_OBSERVER)
        values = result.nested([np.zeros(kind.shape) for kind in result.results])
        declared = {name: _variable(name, values[name], definition) for name in result.order}
        keywords = [each.keywords for each in functions]
        uses_definitions = set().union(*keywords) & set(definition.observable_names)
        formulas = definition.observables if uses_definitions else None
        with jax.enable_x64(dtype == "float64"):
            digest, is_opaque = digest_of(programs, keywords, result.places, declared, formulas)
        return cls(digest, is_opaque, (observer, definition, dtype), functions, declared)

    def __reduce__(
        self,
    ) -> tuple[Callable[..., "TracedObserver"], tuple[Observer, Definition, str]]:
        # The process that loads it traces the functions again.
        return self.of, self.source

    @property
    def programs(self) -> list[Program]:
        return [each.program(self.source[2]) for each in self.functions]

    @property
    def names(self) -> set[str]:
        """The names of its variables, and of the dimensions that they add to an atlas."""
        dims = {dim for each in self.declared.values() for dim in each.dims}
        return {*self.declared, *(dims - {"state"})}

    @property
    def size(self) -> int:
        """How many numbers its sums and its results have."""
        return sum(kind.size for each in self.functions[1:] for kind in each.results)

    def variables(self, definition: Definition) -> Mapping[str, Variable]:
        return self.declared

    def measure(self, run: Run) -> Measured:
        extinct = None if run.attractor is None else run.attractor.extinct
        return Measured.observed(*run.observe(_Observing(self, extinct)))


def _variable(name: str, value: Any, definition: Definition) -> Variable:
    """Declare a variable. A value for each state lies along `state`, and others along new dims."""
    try:
        shape = np.shape(value)
    except ValueError:
        shape = None
    if shape is None or 0 in shape or isinstance(value, Mapping) or value is None:
        raise InvalidTypeError(f"The observer's result for {name!r} must be a number or an array.")
    if shape == (definition.size,):
        return Variable(name, ("state",), shape=shape)
    suffixes = ["index"] if len(shape) == 1 else [f"index_{axis}" for axis in range(len(shape))]
    return Variable(name, tuple(f"{name}_{each}" for each in suffixes), shape=shape)


@dataclasses.dataclass(frozen=True)
class _Observing:
    """A user's observer on one run, in the form that `Run.observe` takes.

    It is shown 0 for the states that are `extinct` on the attractor, as "statistics" reports them.
    """

    observer: TracedObserver
    extinct: tuple[Array, ...] | None

    def init(self, system: System, point: State) -> list[Array]:
        return self._call(0, [], *self._arguments(system, point))

    def update(self, sums: list[Array], step: Step) -> list[Array]:
        states, named = self._arguments(*step.end)
        return self._call(1, sums, states, {STEP_WEIGHT: step.weight} | named)

    def result(self, sums: list[Array], system: System) -> dict[str, Array]:
        values = self._call(2, sums, [], _parameters(system))
        return {k: jnp.asarray(x) for k, x in self.observer.functions[2].nested(values).items()}

    def _call(
        self, index: int, sums: list[Array], states: Sequence[Array], named: Mapping[str, Array]
    ) -> list[Array]:
        keywords = (named[each] for each in self.observer.functions[index].keywords)
        return list(map(jnp.asarray, self.observer.programs[index](*sums, *states, *keywords)))

    def _arguments(self, system: System, point: State) -> tuple[list[Array], dict[str, Array]]:
        """Return the states as the rule takes them, and all that can be asked for by name."""
        definition, state, clock = self.observer.source[1], system.state(point), system.clock
        values = system.definition.observe(state, system.cell.params, clock)
        if self.extinct is not None:
            state = tuple(
                jnp.where(gone, 0, x) for gone, x in zip(self.extinct, state, strict=True)
            )
        if system.definition.phases:
            state, phase = system.split_phase(state)
            clock = Clock.at(phase_index(phase))
        named = _parameters(system) | dict(zip(definition.observable_names, values, strict=True))
        named |= zip(definition.forcing.names, definition.inputs(clock, system.dtype), strict=True)
        return as_arguments(definition.rule.layout, state), named


def _parameters(system: System) -> dict[str, Array]:
    return values_by_name(system.definition.rule, system.cell.params, system.dtype)
