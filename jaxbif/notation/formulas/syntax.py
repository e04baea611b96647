"""The tree of a formula, and the operations that may appear in one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from jaxbif.notation.places import Place


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Pi(Number):
    """The constant π, and where it was typed."""

    place: Place


@dataclass(frozen=True)
class Name:
    name: str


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
    """A function, a comparison or a power, by the name that NumPy and JAX share."""

    function: str
    arguments: tuple["Node", ...]


Node: TypeAlias = Number | Name | Sum | Product | Call


class Formula(NamedTuple):
    tree: Node
    place: Place


BRACKETS = {"(": ")", "[": "]", "{": "}"}
EULER = ("e", "E")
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
    "ln": "log",
    "sgn": "sign",
    "ceiling": "ceil",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    "if": "where",
}
# Any other function takes one argument. These two take two or more.
VARIADIC = ("minimum", "maximum")
ARGUMENT_COUNTS = {"arctan2": 2, "mod": 2, "power": 2, "where": 3}
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}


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


def names_in(node: Node) -> list[str]:
    return [each.name for each in walk(node) if isinstance(each, Name)]
