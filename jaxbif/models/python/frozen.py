"""Cut a program loose from the objects that its function read, and compare two programs."""

import contextlib
import copy
import dataclasses
import gc
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxbif.models.program import Program, flattened, trace


def frozen(program: Program) -> Program:
    """With its own copy of every array, at any depth, and its custom derivatives traced."""
    if any(each.name == "custom_jvp_call" for part in _parts(program) for each in part.operations):
        # JAX traces a custom derivative when it is first needed, and then keeps it.
        with contextlib.suppress(Exception):
            jax.make_jaxpr(lambda *xs: jax.jvp(program, xs, xs))(*program.arguments)
    return dataclasses.replace(
        program,
        constants={slot: _copied(value) for slot, value in program.constants.items()},
        operations=tuple(x._replace(equation=_frozen(x.equation)) for x in program.operations),
    )


def _copied(value: Any) -> Any:
    return value if isinstance(value, jax.Array | jax.Ref | int | float) else copy.deepcopy(value)


def _frozen(equation: Any) -> Any:
    operands = [
        Literal(_copied(each.val), each.aval) if isinstance(each, Literal) else each
        for each in equation.invars
    ]
    params = {name: _frozen_parameter(value) for name, value in equation.params.items()}
    return equation.replace(invars=operands, params=params)


def _frozen_parameter(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_frozen_parameter, value))
    if not isinstance(value, ClosedJaxpr):
        return value
    jaxpr = value.jaxpr.replace(eqns=[_frozen(each) for each in value.jaxpr.eqns])
    return ClosedJaxpr(jaxpr, [_copied(each) for each in value.consts])


def release(arrays: Sequence[np.ndarray]) -> None:
    """See that JAX does not remember these 64-bit arrays in either precision.

    While any trace of a NumPy array is alive, JAX gives that trace's copy to every other, even in
    the other precision. A float64 rule would then get constants rounded to float32.
    """

    def remembered() -> bool:
        types = []
        for double in (True, False):
            with jax.enable_x64(double):
                types.append(_traced_types(arrays))
        return any(map(operator.eq, *types))

    if arrays and remembered():
        gc.collect()
        if remembered():
            # A jitted function holds one.
            jax.clear_caches()
            gc.collect()


def _traced_types(arrays: Sequence[np.ndarray]) -> list[np.dtype]:
    program = trace(lambda: list(map(jax.lax.optimization_barrier, arrays)), 0, float)
    return [program.constants[each.inputs[0]].dtype for each in program.operations]


def same_program(first: Program, second: Program) -> bool:
    """Whether two traces have the same operations and constants, at any depth."""
    return list(map(_summary, _parts(first))) == list(map(_summary, _parts(second)))


def _parts(program: Program) -> Iterator[Program]:
    """The program, and the bodies of its loops, branches and calls."""
    yield program
    for operation in program.operations:
        for value in operation.equation.params.values():
            for each in value if isinstance(value, tuple) else (value,):
                if isinstance(each, ClosedJaxpr):
                    yield from _parts(flattened(each, {"jit": "jaxpr"}))


def _summary(program: Program) -> Any:
    operations = [
        (each.name, each.inputs, [x for x in each.equation.params.values() if _is_plain(x)])
        for each in program.operations
    ]
    constants = {slot: _contents(value) for slot, value in program.constants.items()}
    return operations, constants, program.outputs


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) is tuple else isinstance(value, int | float)


def _contents(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return id(value)
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return None if is_key else np.asarray(value).tobytes()
