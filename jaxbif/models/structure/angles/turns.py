"""Show from a rule's operations that it treats every turn of its angles alike.

Probes compare a few turns. They cannot see a threshold at x = 4.5 on a circle of length 1. But such
a threshold needs an operation that is given the angle itself, whole turns included, and is neither
linear nor periodic. If the rule has none, then what holds for some turns holds for all.
"""

import dataclasses
from collections.abc import Container, Sequence

import numpy as np

from jaxbif.models.evaluation import ELEMENTWISE, evaluate
from jaxbif.models.program import Operation, Program
from jaxbif.models.structure.primitives import COMPARISONS, NONSMOOTH, ROUNDINGS, is_switch

# These repeat, so their results hold no whole turns.
_PERIODIC = {"sin", "cos", "tan", "rem"}
# These hand whole turns on, at most multiplied by something.
_LINEAR = {"add", "sub", "neg", "mul", "div", "convert_element_type", "select_n", "copy"}
# A value is the same on two turns within this share of its size, or of 1.
_SAME = 1e-7


def treats_turns_alike(
    program: Program,
    angles: Sequence[int],
    point: Sequence[np.ndarray],
    turned: Sequence[np.ndarray],
) -> bool:
    """Return whether the angles' whole turns meet only linear and periodic operations.

    `point` has the program's arguments at some probes, and `turned` the same some turns away.
    """
    slots = tuple(sorted(program.depending_on(angles)))
    every = dataclasses.replace(program, outputs=slots)
    pairs = zip(slots, evaluate(every, *point), evaluate(every, *turned), strict=True)
    # A sum such as x − floor(x) holds no turns, though its terms do.
    changed = {slot for slot, a, b in pairs if not np.allclose(a, b, _SAME, _SAME, equal_nan=True)}
    rounded = {x for each in program.operations if each.name in ROUNDINGS for x in each.inputs}
    holding = set(angles)
    for operation in program.operations:
        given = holding.intersection(operation.inputs)
        if not given or operation.name in _PERIODIC:
            continue
        if operation.name == "abs" and given <= rounded:
            # JAX's `modf` asks whether this is infinite.
            holding.update(operation.outputs)
            rounded.update(operation.outputs)
        elif _is_nonlinear(operation, holding):
            # JAX rounds towards 0, and takes a remainder, by looking at the sign of the operand.
            if not (given <= rounded and _tests_sign(operation, program)):
                return False
        else:
            holding.update(changed.intersection(operation.outputs))
    return True


def _is_nonlinear(operation: Operation, holding: Container[int]) -> bool:
    name, holds = operation.name, [slot in holding for slot in operation.inputs]
    if name in ("mul", "div"):
        return holds[1] and (holds[0] or name == "div")
    # A complex exponential repeats, and the probes show whether it does so in this angle.
    if name in _LINEAR or name in ROUNDINGS or operation.output_types[0].dtype.kind == "c":
        return False
    bodies = Program({}, (operation,), ()).bodies()
    inner = (each for body in bodies for each in body.operations)
    return name in {*ELEMENTWISE, *NONSMOOTH} - {"real", "imag"} or any(map(is_switch, inner))


def _tests_sign(operation: Operation, program: Program) -> bool:
    if operation.name in ("sign", "eq", "ne", "is_finite"):
        return True
    bound = program.constants.get(operation.inputs[-1], 1)
    return operation.name in COMPARISONS and not np.any(bound)
