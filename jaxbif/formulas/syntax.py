"""The tree of a formula, and the operations that may appear in one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from jaxbif.formulas.findings import Place


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Pi(Number):
    """The constant π, and where it was typed."""

    place: Place = field(compare=False)


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Indexed(Name):
    """A value at step n + `offset`, as in x(n - 1). An offset of None is the new value, x'."""

    offset: int | None
    place: Place = field(compare=False)


@dataclass(frozen=True)
class Sum:
    """Terms, each after "+" or "-". Flat, so that a long formula is not a deep tree."""

    terms: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Product:
    """Factors from left to right, each after "*" or "/". The first is after "*"."""

    factors: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Call:
    """A function, a comparison or a power, by the name that NumPy and JAX share.

    They have no "root", which takes a radicand and a degree.
    """

    function: str
    arguments: tuple["Node", ...]


Node: TypeAlias = Number | Name | Sum | Product | Call


class Formula(NamedTuple):
    tree: Node
    place: Place


BRACKETS = {"(": ")", "[": "]", "{": "}"}
# Brackets that are functions: the closing one and the function. "|(" is a bar known to open.
FENCES = {"|": ("|", "abs"), "|(": (")|", "abs"), "⌊": ("⌋", "floor"), "⌈": ("⌉", "ceil")}
EULER = ("e", "E")
PI = ("pi", "Pi", "PI", "π")
# The functions that a file may call, by their spelling in lower case.
FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: "arc" + name
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    **{name: name for name in ("abs", "sign", "floor", "ceil", "mod", "power", "where")},
    **{name: name for name in ("minimum", "maximum", "gamma", "erf")},
    "ln": "log",
    "sgn": "sign",
    "ceiling": "ceil",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    "if": "where",
    "ifelse": "where",
}
# Functions that are read as one over another.
RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "coth": "tanh"}
# Any other function takes one argument. These take two or more.
VARIADIC = ("minimum", "maximum", "logical_and", "logical_or")
ARGUMENT_COUNTS = {"arctan2": 2, "mod": 2, "power": 2, "where": 3}
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
CONDITIONS = (*COMPARISONS.values(), "logical_and", "logical_or", "logical_not")


def is_condition(node: Node) -> bool:
    return isinstance(node, Call) and node.function in CONDITIONS


def product_of(*factors: Node) -> Node:
    return factors[0] if len(factors) == 1 else Product(tuple(("*", each) for each in factors))


def quotient(top: Node, bottom: Node) -> Product:
    return Product((("*", top), ("/", bottom)))


def negated(node: Node) -> Sum:
    return Sum((("-", node),))


def children(node: Node) -> list[Node]:
    match node:
        case Sum(parts) | Product(parts):
            return [part for _, part in parts]
        case Call(_, arguments):
            return list(arguments)
    return []


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, in reading order."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += reversed(children(node))


def height(node: Node) -> int:
    level, count = [node], 0
    while level:
        level, count = [child for each in level for child in children(each)], count + 1
    return count


def with_names(node: Node, replacement: Callable[[Name], Node]) -> Node:
    """The tree with each name replaced."""
    match node:
        case Name():
            return replacement(node)
        case Sum(parts) | Product(parts):
            return type(node)(tuple((sign, with_names(part, replacement)) for sign, part in parts))
        case Call(function, arguments):
            return Call(function, tuple(with_names(each, replacement) for each in arguments))
    return node


def names_in(node: Node) -> list[str]:
    return [each.name for each in walk(node) if isinstance(each, Name)]
