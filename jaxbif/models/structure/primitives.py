"""The JAX primitives that make a rule nonsmooth, by name. Every search of a rule reads these."""

from jaxbif.models.program import Operation

# Each comparison of a with b holds where a − b has this sign.
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# Each of these reductions repeats this operation on pairs of elements.
REDUCTIONS = {"reduce_max": "max", "reduce_min": "min"}
# These have a corner or a jump of their own.
NONSMOOTH = {*REDUCTIONS, "abs", "sign", "max", "min", "clamp"}
# These choose between formulas by the result of a comparison.
CHOICES = {"select_n", "cond"}
# Each rounding jumps where its operand plus this offset is a whole number. The operand of `rem` is
# the quotient of its two arguments.
ROUNDINGS = {"floor": 0.0, "ceil": 1.0, "round": 0.5, "rem": 0.0}
# A rule that wraps an angle has one of these, or a conversion to an integer.
WRAPPING = {*ROUNDINGS, "atan2", "select_n"}


def is_switch(operation: Operation) -> bool:
    """Return whether an operation compares real numbers, or has a corner in them."""
    return operation.name in {*COMPARISONS, *NONSMOOTH} and is_real(operation)


def is_rounding(operation: Operation) -> bool:
    """Return whether an operation takes a real number, or a quotient of two, to a whole number."""
    converts = operation.name == "convert_element_type"
    converts = converts and operation.output_types[0].dtype.kind in "iu"
    return (converts or operation.name in ROUNDINGS) and is_real(operation)


def is_real(operation: Operation) -> bool:
    return getattr(operation.input_types[0].dtype, "kind", "") == "f"
