"""Recover formulas from a traced rule, so that a model written in Python can be typeset."""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxbif.formulas.syntax import (
    FUNCTIONS,
    Call,
    Name,
    Node,
    Number,
    Product,
    Sum,
    negated,
    walk,
)
from jaxbif.models.program import Operation, Program
from jaxbif.notation.display.markup import symbol

# JAX's primitives by NumPy's names. Where both have a name, it means the same function.
_CALLS = FUNCTIONS | {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
# Sizes count the nodes of a tree. A part is named once it is this large and repeated, ...
_REPEATED_SIZE = 7
# ... or too long for a line, which also keeps every tree shallow.
_LINE_SIZE = 100
_MAX_OPERATIONS = 20_000


class Recovered(NamedTuple):
    results: list[Node]
    definitions: dict[str, Node]


def recover(program: Program, names: Sequence[str], others: Sequence[str] = ()) -> Recovered | None:
    """Return a tree for each output, in arguments with these `names`, or None if that fails.

    A part that is given a name gets none of the `others`.
    """
    kinds = {_kind(jax.typeof(value)) for value in program.constants.values()}
    if len(program.operations) > _MAX_OPERATIONS or kinds - set("fib"):
        return None
    trees: dict[int, Node] = {slot: Name(name) for slot, name in enumerate(names)}
    trees |= {slot: Number(float(value)) for slot, value in program.constants.items()}
    uses = collections.Counter(slot for each in program.operations for slot in each.inputs)
    uses.update(program.outputs)
    taken = set(map(symbol, (*names, *others)))
    spare = (f"u_{index}" for index in itertools.count(1) if symbol(f"u_{index}") not in taken)
    definitions: dict[str, Node] = {}
    for operation in program.operations:
        tree = _tree(operation, [trees[slot] for slot in operation.inputs])
        if tree is None:
            return None
        slot = operation.outputs[0]
        size = sum(1 for _ in walk(tree))
        large = size >= (_REPEATED_SIZE if uses[slot] > 1 else _LINE_SIZE)
        if large and _kind(operation.equation.outvars[0].aval) == "f":
            name = next(spare)
            definitions[name], tree = tree, Name(name)
        trees[slot] = tree
    return Recovered([trees[slot] for slot in program.outputs], definitions)


def _kind(array_type: object) -> str:
    """Return NumPy's letter for the type of a scalar, or "?" for anything else."""
    is_scalar = getattr(array_type, "shape", None) == ()
    return getattr(getattr(array_type, "dtype", None), "kind", "?") if is_scalar else "?"


def _tree(operation: Operation, inputs: list[Node]) -> Node | None:
    equation = operation.equation
    given = "".join(_kind(each.aval) for each in equation.invars)
    made = "".join(_kind(each.aval) for each in equation.outvars)
    first = inputs[0] if inputs else Number(0.0)
    # Only real arithmetic reads as it is written: on integers, a division rounds.
    match operation.name, given, made:
        case ("convert_element_type" | "copy", "f" | "i", "f"):
            return first
        case ("convert_element_type", "b", "f"):
            return _choice(first, Number(1.0), Number(0.0))
        case ("select_n", "bff", "f") | ("select_n", "bii", "i"):
            return _choice(first, inputs[2], inputs[1])
        case ("add" | "sub", "ff", "f"):
            terms = first.terms if isinstance(first, Sum) else (("+", first),)
            return Sum((*terms, ("+" if operation.name == "add" else "-", inputs[1])))
        case ("mul" | "div", "ff", "f"):
            return _product(first, "*" if operation.name == "mul" else "/", inputs[1])
        case ("neg", "f", "f"):
            return negated(first)
        case ("integer_pow" | "square", "f", "f"):
            return Call("power", (first, Number(float(equation.params.get("y", 2)))))
        case (name, "f" | "ff", "f" | "b") if name in _CALLS:
            return Call(_CALLS[name], tuple(inputs))
    return None


def _choice(condition: Node, chosen: Node, otherwise: Node) -> Node:
    if isinstance(condition, Number):
        return chosen if condition.value else otherwise
    return Call("where", (condition, chosen, otherwise))


def _product(left: Node, operator: str, right: Node) -> Node:
    """Return `left` times or over `right`, with a leading minus sign moved out in front."""
    match left:
        case Sum((("-", positive),)):
            return negated(_product(positive, operator, right))
        case Number(value) if value < 0:
            return negated(_product(Number(-value), operator, right))
        case Product(factors):
            return Product((*factors, (operator, right)))
    return Product((("*", left), (operator, right)))
