"""The same map in terms of other parameters.

One function gives the old parameters from the new ones. It is put in front of all that takes them:
the rule's traced program, the equilibria, the observables and a stroboscopic map's flow.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxbif.models.checks.values import users_rule
from jaxbif.models.definition import Definition, Equilibrium, Observables, State
from jaxbif.models.evaluation import evaluate
from jaxbif.models.fingerprint import digest_of
from jaxbif.models.program import Program, trace
from jaxbif.models.python.plain import PlainFunction, Visit, as_argument
from jaxbif.models.python.tracing import TracedFunction
from jaxbif.models.rule import Flow, PlainStep, Rule

# It takes the new parameters by name, as traced scalars, and gives old ones by name. An old
# parameter that it leaves out is the new one of the same name.
OldParams = Callable[[Mapping[str, Array]], Mapping[str, ArrayLike]]


def reparametrised(
    definition: Definition, names: Sequence[str], old_params: OldParams
) -> Definition:
    """Return the definition of the same map with the scalar parameters `names`.

    It keeps every declaration. `assemble` makes a model of it, with a value for each name. Each
    call gives a definition with its own compiled programs, so a caller should keep the result.

    Args:
        definition: The map in terms of its old parameters, which may be arrays.
        names: The names of the new parameters, in order.
        old_params: It gives the old parameters from the new ones. JAX must be able to trace it,
            and Dask to pickle it.
    """
    change = Reparametrisation(definition, tuple(names), old_params)
    return dataclasses.replace(
        definition,
        rule=Rule(change, definition.rule.layout, change.names, definition.forcing),
        equilibria=tuple(_equilibrium(change, each) for each in definition.equilibria),
        observables=definition.observables and _observables(change, definition.observables),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Reparametrisation:
    """The rule of the map `beneath` as a function of the new parameters `names`."""

    beneath: Definition
    names: tuple[str, ...]
    old_params: OldParams

    @property
    def made_from(self) -> tuple[Rule, PlainStep]:
        return users_rule(self.beneath.rule)[0], self._plain_step

    @property
    def written_as(self) -> object:
        """The function whose source an atlas records."""
        function = self.beneath.rule.function
        return getattr(function, "written_as", function)

    @property
    def flow(self) -> Flow | None:
        flow = self.beneath.rule.flow
        return flow and flow.reparametrised(self.at_points)

    def __call__(self, /, *state: Array, **values: Array) -> State:
        rule, dtype = self.beneath.rule, jnp.finfo(state[0].dtype).dtype
        inputs = (values[name] for name in rule.forcing.names)
        return tuple(rule.as_written(dtype)(*state, *self.traced(values, dtype).values(), *inputs))

    def traced(self, values: Mapping[str, Array], dtype: DTypeLike) -> dict[str, Array]:
        """Return the old parameters in order, computed by JAX from the new ones among `values`."""
        rule, new = self.beneath.rule, {name: values[name] for name in self.names}
        with jax.numpy_dtype_promotion("standard"):
            known = {**new, **self.old_params(new)}
        return {name: jnp.asarray(known[name], dtype) for name in rule.param_names}

    def at_points(self, values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """Return the old parameters, computed by NumPy. The leading axes count the points."""
        found = evaluate(_program(self), *(values[name] for name in self.names))
        return dict(zip(self.beneath.rule.param_names, found, strict=True))

    def _plain_step(
        self, function: PlainFunction, state: list[Any], values: Mapping[str, Any]
    ) -> Sequence[Any] | None:
        """Return the next state, from calls of the user's function with the old parameters."""
        rule, step = users_rule(self.beneath.rule)
        given = {**values, **_at_one_point(self, tuple(values[name] for name in self.names))}
        if step:
            return step(function, state, given)
        return function(*state, *(given[name] for name in (*rule.param_names, *rule.forcing.names)))


@functools.lru_cache(maxsize=64)
def _program(change: Reparametrisation) -> Program:
    """Return the program from the new parameters to the old ones, in float64."""

    def old_params(*values: Array) -> list[Array]:
        new = dict(zip(change.names, values, strict=True))
        return list(change.traced(new, np.float64).values())

    with jax.enable_x64(True):
        return trace(old_params, len(change.names), np.float64)


@functools.lru_cache(maxsize=64)
def _at_one_point(change: Reparametrisation, values: tuple[float, ...]) -> dict[str, Any]:
    """Return the old parameters as ordinary numbers. A check asks for them at every step."""
    found = change.at_points(dict(zip(change.names, values, strict=True)))
    return {name: as_argument(value) for name, value in found.items()}


def _equilibrium(change: Reparametrisation, old: Equilibrium) -> Equilibrium:
    if not old.needs:
        return old
    traced = _TracedEquilibrium(change, old)
    return Equilibrium(old.name, traced.function, change.names, traced)


def as_declared(equilibrium: Equilibrium) -> Equilibrium:
    """Return an equilibrium in terms of the parameters that it was declared with."""
    while isinstance(equilibrium.traced, _TracedEquilibrium):
        equilibrium = equilibrium.traced.old
    return equilibrium


class _TracedEquilibrium(TracedFunction):
    """An equilibrium in the new parameters. It is checked by checking the user's own formula."""

    def __init__(self, change: Reparametrisation, old: Equilibrium) -> None:
        kinds = change.beneath.rule.layout.kinds
        super().__init__(self._point, 0, change.names, kinds, f"The equilibrium {old.name!r}")
        self._change, self.old = change, old

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._change, self.old)

    def _point(self, /, **values: Array) -> tuple[Array, ...]:
        beneath, dtype = self._change.beneath, jnp.result_type(float, *values.values())
        params = tuple(self._change.traced(values, dtype).values())
        scalars = beneath.equilibrium_state(self.old, params, dtype)
        return tuple(beneath.rule.layout.from_scalars(scalars))

    def check(self, visit: Visit) -> None:
        def with_new_params(function: PlainFunction) -> Any:
            def call(*values: float) -> object:
                params = _at_one_point(self._change, values)
                return function(*(params[name] for name in self.old.needs))

            return call

        if self.old.traced:
            self.old.traced.check(lambda function: visit(with_new_params(function)))


def _observables(change: Reparametrisation, old: Observables) -> Observables:
    # A parameter that only a definition uses leaves no mark on the rule's fingerprint.
    digest = digest_of([_program(change)], old.digest, change.names)[0]
    function = functools.partial(_observe, change, old.function)
    return dataclasses.replace(old, digest=digest, function=function)


def _observe(
    change: Reparametrisation,
    function: Callable[..., Sequence[ArrayLike]],
    state: Sequence[Array],
    values: Mapping[str, Array],
) -> Sequence[ArrayLike]:
    inputs = {name: value for name, value in values.items() if name not in change.names}
    return function(state, {**inputs, **change.traced(values, state[0].dtype)})
