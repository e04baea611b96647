"""Look up what a periodic rule computes from the time alone, such as a seasonal sine."""

import dataclasses
import functools

import numpy as np
from jax import Array, lax

from jaxbif.models.evaluation import ELEMENTWISE, evaluate
from jaxbif.models.forcing.inputs import Forcing
from jaxbif.models.program import Program, trace

# These functions take longer than a lookup.
_COSTLY = {"sin", "cos", "tan", "exp", "log", "pow", "tanh", "cosh", "sinh", "erf"}


@functools.lru_cache(maxsize=256)
def tabulated(program: Program, forcing: Forcing) -> Program:
    """Return a program that looks up the costly functions of the time in tables.

    It equals `program` for an index within the period. The last arguments of both are the inputs of
    the `forcing`.
    """
    if not forcing.period:
        return program
    time = len(program.arguments) - len(forcing.names)
    known, tabulable = {*program.constants, time}, []
    for operation in program.operations:
        is_known = operation.name in ELEMENTWISE and known.issuperset(operation.inputs)
        if is_known and not operation.output_types[0].shape:
            tabulable.append(operation)
            known.update(operation.outputs)
    # A constant gets no table, since the search for angles must still see a modulus as a constant.
    from_time = known & program.depending_on([time])
    if not any(each.name in _COSTLY and each.outputs[0] in from_time for each in tabulable):
        return program
    others = [each for each in program.operations if not from_time.intersection(each.outputs)]
    read = {*program.outputs, *(slot for each in others for slot in each.inputs)}
    slots = tuple(sorted(from_time & read - {time}))
    arguments: list[np.ndarray] = [np.zeros(each.shape) for each in program.arguments]
    arguments[time] = np.arange(forcing.period)
    part = dataclasses.replace(program, operations=tuple(tabulable), outputs=slots)
    tables = dict(zip(slots, evaluate(part, *arguments), strict=True))

    def with_tables(*arguments: Array) -> list[Array]:
        index = arguments[time].astype(np.int32)
        found = {
            slot: lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)
            for slot, table in tables.items()
        }
        return Program(program.constants | found, tuple(others), program.outputs)(*arguments)

    return trace(with_tables, 0, program.arguments[0].dtype, program.arguments)
