"""Look up what a periodic rule computes from the time alone, such as a seasonal sine."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array, lax

from jaxbif.models.evaluation import ELEMENTWISE, evaluate
from jaxbif.models.forcing.inputs import Forcing
from jaxbif.models.program import Program, trace

# The functions that take longer than a lookup.
_COSTLY = {"sin", "cos", "tan", "exp", "log", "pow", "tanh", "cosh", "sinh", "erf"}


@functools.lru_cache(maxsize=256)
def tabulated(program: Program, forcing: Forcing) -> Program:
    """The same function of an index within the period. Its last arguments are the inputs."""
    if not forcing.period or not program.is_closed:
        return program
    time = len(program.arguments) - len(forcing.names)
    known, timed, foreseen = {*program.constants, time}, {time}, []
    for operation in program.operations:
        result: Any = operation.equation.outvars[0].aval
        is_known = operation.name in ELEMENTWISE and known.issuperset(operation.inputs)
        if is_known and not result.shape:
            foreseen.append(operation)
            known.update(operation.outputs)
            # A constant gets no table, since a modulus must still be seen to be one.
            timed.update(operation.outputs if timed.intersection(operation.inputs) else ())
    if not any(each.name in _COSTLY and each.outputs[0] in timed for each in foreseen):
        return program
    others = [each for each in program.operations if not timed.intersection(each.outputs)]
    read = {*program.outputs, *(slot for each in others for slot in each.inputs)}
    slots = tuple(sorted(timed & read - {time}))
    arguments: list[Any] = [np.zeros(each.shape) for each in program.arguments]
    arguments[time] = np.arange(forcing.period)
    part = dataclasses.replace(program, operations=tuple(foreseen), outputs=slots)
    tables = dict(zip(slots, evaluate(part, *arguments), strict=True))

    def with_tables(*arguments: Array) -> list[Array]:
        index = arguments[time].astype(np.int32)
        found = {
            slot: lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)
            for slot, table in tables.items()
        }
        return Program(program.constants | found, tuple(others), program.outputs)(*arguments)

    return trace(with_tables, 0, program.arguments[0].dtype, program.arguments)
