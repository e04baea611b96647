"""Equations as plain text, with every operator written. A model file would read them back."""

import math
from collections.abc import Sequence

from jaxbif.notation.display.markup import Binding
from jaxbif.notation.formulas.syntax import COMPARISONS, Call, Name, Node, Number, Product, Sum

_RELATIONS = {function: sign for sign, function in COMPARISONS.items()}
_JUNCTIONS = {"logical_and": "and", "logical_or": "or"}
_FUNCTION_WORDS = {"log": "ln", "minimum": "min", "maximum": "max", "gamma": "Gamma"}


def as_text(node: Node) -> str:
    return _written(node)[0]


def number_text(value: float) -> str:
    multiples = {math.pi: "pi", math.tau: "2*pi"}
    return multiples.get(value) or repr(value).removesuffix(".0")


def _written(node: Node) -> tuple[str, Binding]:
    match node:
        case Number(value):
            text = number_text(value)
            return text, Binding.SUM if text[0] == "-" or "*" in text else Binding.ATOM
        case Name(name):
            return name, Binding.ATOM
        case Sum(terms):
            text = "".join([f" {sign} {_at_least(Binding.PRODUCT, term)}" for sign, term in terms])
            return "-" * (terms[0][0] == "-") + text[3:], Binding.SUM
        case Product(factors):
            text = "".join([sign + _at_least(Binding.POWER, factor) for sign, factor in factors])
            return text[1:], Binding.PRODUCT
        case Call(function, arguments):
            return _call(function, arguments)


def _call(function: str, arguments: Sequence[Node]) -> tuple[str, Binding]:
    if function == "power":
        return "^".join([_at_least(Binding.ATOM, each) for each in arguments]), Binding.POWER
    if function == "logical_not":
        return f"not ({_written(arguments[0])[0]})", Binding.SUM
    if function in _JUNCTIONS:
        parts = [_at_least(Binding.SUM, each) for each in arguments]
        return f" {_JUNCTIONS[function]} ".join(parts), Binding.JUNCTION
    texts = [_written(each)[0] for each in arguments]
    if function in _RELATIONS:
        return f" {_RELATIONS[function]} ".join(texts), Binding.SUM
    return f"{_FUNCTION_WORDS.get(function, function)}({', '.join(texts)})", Binding.ATOM


def _at_least(binding: Binding, node: Node) -> str:
    text, own = _written(node)
    return text if own >= binding else f"({text})"
