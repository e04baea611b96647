"""Make parameters of the traced values that a rule closes over.

A model that is made under `jit`, `vmap` or `grad` may read values of that transformation, such as
the weights of a network. A `Definition` is a static argument and a key of caches, so a tracer in it
would outlive its trace, and a custom derivative would take it for a constant with no gradient. So
each function that holds a tracer is replaced by its program, which takes the tracer as an argument.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.errors import InvalidTypeError, JaxbifError
from jaxbif.models.arrays.layout import Kind, Layout
from jaxbif.models.checks.values import users_rule
from jaxbif.models.definition import Definition, Equilibrium
from jaxbif.models.fingerprint import digest_of
from jaxbif.models.forcing.inputs import Forcing
from jaxbif.models.program import Operation, Program, trace
from jaxbif.models.python import is_tracer
from jaxbif.models.python.tracing import TracedFunction
from jaxbif.models.rule import Rule

# The name of each new parameter begins with this, as no name in Python can.
CAPTURED = "captured value "


def without_tracers(definition: Definition) -> tuple[Definition, list[Array]]:
    """Return a definition that holds no tracer, and the values of the parameters that it adds."""
    rule = definition.rule
    captures = _Captures(len(rule.param_names))

    def converted(equilibrium: Equilibrium) -> Equilibrium:
        if not (equilibrium.traced and equilibrium.traced.reaches_tracers):
            return equilibrium
        formula = captures.converted(equilibrium.traced)
        return Equilibrium(equilibrium.name, formula, formula.keywords)

    equilibria = tuple(map(converted, definition.equilibria))
    if captures.values or users_rule(rule)[0].traced.reaches_tracers or not _is_closed(rule):
        function = captures.converted(rule.traced)
        arrays = {k: Kind(x.shape) for k, x in captures.values.items() if x.shape}
        names, kinds = (*rule.param_names, *captures.values), (rule.array_params | arrays).items()
        rule = _shared_rule(function, rule.layout, names, rule.forcing, tuple(kinds))
    converted_definition = dataclasses.replace(definition, rule=rule, equilibria=equilibria)
    return converted_definition, list(captures.values.values())


def _is_closed(rule: Rule) -> bool:
    with jax.enable_x64(True):
        return rule.as_written(np.float64).is_closed


@functools.lru_cache(maxsize=64)
def _shared_rule(
    function: "_Converted",
    layout: Layout,
    names: tuple[str, ...],
    forcing: Forcing,
    arrays: tuple[tuple[str, Kind], ...],
) -> Rule:
    """Return one rule for equal functions, so that a model that is made again is not compiled."""
    return Rule(function, layout, names, forcing, dict(arrays))


@dataclasses.dataclass(frozen=True)
class _Converted:
    """A user's function as its program in each precision, or the reason why it has none there."""

    digest: str
    keywords: tuple[str, ...]
    programs: Mapping[np.dtype, Program | str] = dataclasses.field(compare=False, repr=False)

    def __call__(self, /, *state: Array, **values: Array) -> tuple[Array, ...]:
        arguments = (*state, *(values[name] for name in self.keywords))
        dtype = jnp.finfo(arguments[0].dtype if arguments else jnp.result_type(float)).dtype
        if isinstance(program := self.programs[dtype], str):
            raise InvalidTypeError(program)
        return tuple(program(*arguments))


class _Captures:
    """The tracers that a model's functions close over.

    Attributes:
        values: Each tracer in real numbers, by the name of its parameter.
    """

    def __init__(self, first_number: int) -> None:
        self.values: dict[str, Array] = {}
        self._first_number = first_number
        self._found: dict[int, tuple[str, Callable[[Array], Array]]] = {}

    def converted(self, traced: TracedFunction) -> _Converted:
        """Return the function with all the tracers that are known so far as further keywords."""
        programs: dict[np.dtype, Program | str] = {}
        for dtype in map(np.dtype, (np.float64, np.float32)):
            try:
                with jax.enable_x64(dtype == np.float64):
                    programs[dtype] = program = traced.program(dtype)
                self._capture(program)
            except JaxbifError as error:
                programs[dtype] = str(error)
        for dtype, each in programs.items():
            programs[dtype] = each if isinstance(each, str) else self._closed(each, dtype)
        closed = [each for each in programs.values() if isinstance(each, Program)]
        digest = digest_of(closed, [each.arguments for each in closed])[0]
        return _Converted(digest, (*traced.keywords, *self.values), programs)

    def _capture(self, program: Program) -> None:
        for slot, tracer in program.constants.items():
            if is_tracer(tracer) and id(tracer) not in self._found:
                name = f"{CAPTURED}{self._first_number + len(self.values)}"
                reals, restore = _as_reals(tracer)
                is_hidden = _is_hidden(program, slot)
                self.values[name] = _without_derivative(reals) if is_hidden else reals
                self._found[id(tracer)] = name, restore

    def _closed(self, program: Program, dtype: np.dtype) -> Program:
        """Return the program with the tracers as its last arguments."""
        count = len(program.arguments)

        def closed(*arguments: Array) -> Sequence[Array]:
            given, constants = dict(zip(self.values, arguments[count:], strict=True)), {}
            for slot, value in program.constants.items():
                if is_tracer(value):
                    name, restore = self._found[id(value)]
                    value = restore(given[name])
                constants[slot] = value
            return dataclasses.replace(program, constants=constants)(*arguments[:count])

        added = [jax.ShapeDtypeStruct(each.shape, dtype) for each in self.values.values()]
        with jax.enable_x64(True):
            return trace(closed, 0, dtype, (*program.arguments, *added))


def _is_hidden(program: Program, slot: int) -> bool:
    """Return whether a custom derivative closes over a value that may come from this slot."""
    reached = program.depending_on([slot])
    for operation in program.operations:
        if not reached.intersection(operation.inputs):
            continue
        bodies = Program({}, (operation,), ()).bodies()
        if reached.intersection(_closed_over(operation)) or any(
            not set(_closed_over(each)) <= body.constants.keys()
            for body in bodies
            for each in body.operations
        ):
            return True
    return False


def _closed_over(operation: Operation) -> tuple[int, ...]:
    """Return the operands of a call that its custom derivative takes for constants."""
    is_custom = operation.name in ("custom_jvp_call", "custom_vjp_call")
    return operation.inputs[: operation.equation.params.get("num_consts", 0)] if is_custom else ()


@jax.custom_jvp
def _without_derivative(value: Array) -> Array:
    return value


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InvalidTypeError(
        "The rule has a custom derivative that closes over a value that is being differentiated, "
        "so JAX would give that value the gradient 0. Pass it to the function as an argument."
    )


def _as_reals(value: Any) -> tuple[Array, Callable[[Array], Array]]:
    """Return a value of any type as real numbers, with the function that restores it from them."""
    dtype = value.dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        kind, (reals, restore) = jax.random.key_impl(value), _as_reals(jax.random.key_data(value))
        return reals, lambda x: jax.random.wrap_key_data(restore(x), impl=kind)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return jnp.stack([value.real, value.imag]), lambda x: lax.complex(*x).astype(dtype)
    if jnp.issubdtype(dtype, jnp.integer):
        # A float32 holds each byte of a whole number exactly, though not the number.
        reals = lax.bitcast_convert_type(value, np.uint8).astype(np.float32)
        return reals, lambda x: lax.bitcast_convert_type(x.astype(np.uint8), dtype)
    return value, lambda x: x.astype(dtype)
