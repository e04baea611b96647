"""Two factors side by side are a product, unless they could be read in another way."""

import re

from jaxbif.notation.formulas import syntax
from jaxbif.notation.formulas.ambiguities import end_of_term, readings_of_power, refusal
from jaxbif.notation.formulas.cursor import Cursor
from jaxbif.notation.formulas.syntax import BRACKETS, Indexed, Name
from jaxbif.notation.formulas.tokens import CLOSING, Token

_EQUATION_NUMBER = re.compile(r"\(\d+(?:\.\d+)*[a-z]\)")
_FRACTION_OF_NUMBERS = re.compile(r"\\[dt]?frac[\s{]*\d+[\s{}]*\d")
_SIGNED_EXPONENT = re.compile(r"(.*)([eE])([^\d]\d+)")
# The names that people give to functions rather than to quantities.
_FUNCTION_NAMES = ("f", "g", "h", "F", "G", "H")


def check(cursor: Cursor, denominator: Token | None) -> None:
    """At the second factor. `denominator` is the first token of the other, if that follows a /."""
    for refused in (_number, _notation_of_numbers, _function, _layout, _exponent):
        if message := refused(cursor):
            cursor.report(cursor.ahead, message)
            return
    if denominator:
        cursor.report(cursor.ahead, _denominator(cursor, denominator))
    _note_gamma(cursor)


def _is_tight(left: Token, right: Token) -> bool:
    return left.end >= right.start


def _holds_one_token(cursor: Cursor, kind: str) -> bool:
    is_enclosed = cursor.ahead.is_symbol(*BRACKETS) and cursor.peek(2).is_symbol(*CLOSING)
    return is_enclosed and cursor.peek(1).kind == kind


def _number(cursor: Cursor) -> str | None:
    """A number after a factor is a lost exponent, a component, or the number of the equation."""
    left, right = cursor.peek(-1), cursor.ahead
    if right.kind == "number":
        # 2^x is a factor like any other.
        if left.kind != "number" and cursor.peek(1).is_symbol("^") and right.text != "10e0":
            return None
        missing = (
            "An operator is missing. For a product, write "
            f"{cursor.typed(left)}*{cursor.typed(right)}."
        )
        if left.kind == "number":
            return f"{missing} Write one number without spaces, and put commas between several."
        return f"{missing} For a power, write {cursor.typed(left)}^{cursor.typed(right)}."
    is_label = not _is_tight(left, right) and cursor.peek(4).kind == "end"
    if (_holds_one_token(cursor, "number") and not cursor.peek(3).is_power) or (
        is_label and _EQUATION_NUMBER.match(cursor.text.text, right.start)
    ):
        return (
            "This may be an equation's number, a component or a step, and not a factor. Remove "
            "it, give the component a name of its own, or put * before it."
        )
    return None


def _notation_of_numbers(cursor: Cursor) -> str | None:
    """1e - 3, Fortran's 1d-3, 2e-3x and 2½."""
    left, right, typed = cursor.peek(-1), cursor.ahead, cursor.typed
    if left.kind != "number" or cursor.peek(-2).is_power:
        return None
    is_followed = cursor.peek(1).is_symbol("+", "-") and cursor.peek(2).kind == "number"
    is_tight = _is_tight(left, right) and (right.text in "eE" or _is_tight(right, cursor.peek(1)))
    if right.kind == "name" and right.text in ("e", "E", "d", "D") and is_followed and is_tight:
        sign, power = cursor.peek(1).text, typed(cursor.peek(2))
        as_product = f"{typed(left)}*{right.text} {sign} {power}"
        return refusal(typed(left, cursor.peek(2)), f"{typed(left)}e{sign}{power}", as_product)
    if (parts := _SIGNED_EXPONENT.fullmatch(typed(left))) and parts[2] in cursor.scope.names:
        digits, letter, power = parts.groups()
        rest = typed(right)
        return refusal(
            typed(left, right), f"{typed(left)}*{rest}", f"{digits}*{letter} {power}*{rest}"
        )
    if _FRACTION_OF_NUMBERS.match(cursor.text.text, right.start):
        return "This may be a mixed number or a product. Put + or * before the fraction."
    return None


def _function(cursor: Cursor) -> str | None:
    """A declared name before a bracket, where it looks like a function."""
    left = cursor.peek(-1)
    if type(left.node) is not Name or not cursor.ahead.is_symbol(*BRACKETS):
        return None
    name = cursor.typed(left)
    if name.lower() in (*syntax.FUNCTIONS, *syntax.RECIPROCALS) and name.lower() != "gamma":
        return (
            f"{name} is not a function here. For a product, write {name}*(...). "
            f"To use the function, rename your {name}."
        )
    if left.node.name in cursor.scope.definitions and _is_tight(left, cursor.ahead):
        is_list = cursor.peek(1).kind == "name" and cursor.peek(2).is_symbol(",")
        if is_list or _holds_one_token(cursor, "name") or name in _FUNCTION_NAMES:
            return (
                f"A definition takes no arguments. For its value write just {name}, and for a "
                f"product write {name}*(...)."
            )
    return None


def _layout(cursor: Cursor) -> str | None:
    left, right = cursor.peek(-1), cursor.ahead
    if "quad" in cursor.text.text[left.end : right.start]:
        return r"What follows \quad is not taken for a factor. Remove it, or put * before it."
    is_between_bars = left.is_symbol("|") and not right.is_symbol("|")
    if is_between_bars and cursor.peek(1).is_symbol("|") and cursor.peek(2).is_symbol("+", "-"):
        return "These bars pair up in two ways. Write abs(...)."
    return None


def _exponent(cursor: Cursor) -> str | None:
    """After an exponent with no brackets. x^2 y is plain, and e^r(1 - x) is not."""
    exponent, right, distance = cursor.peek(-1), cursor.ahead, -2
    while cursor.peek(distance).is_symbol("+", "-"):
        distance -= 1
    base = cursor.peek(distance - 1)
    if exponent.kind not in ("name", "number") or not cursor.peek(distance).is_symbol("^"):
        return None
    is_latex = isinstance(base.node, Indexed) or cursor.is_latex
    is_apart = not _is_tight(exponent, right)
    if exponent.kind == "number":
        is_plain = is_apart or is_latex or right.kind == "symbol"
    else:
        is_plain = distance == -2 and (is_apart or (is_latex and right.kind == "symbol"))
    if is_plain and base.kind != "euler":
        return None
    last = end_of_term(cursor.tokens, cursor.position)
    return refusal(*readings_of_power(cursor, cursor.position + distance, exponent, last))


def _denominator(cursor: Cursor, start: Token) -> str:
    left = cursor.peek(-1)
    near = cursor.typed(start, left)
    last = end_of_term(cursor.tokens, cursor.position)
    far = cursor.typed(cursor.ahead, last)
    message = refusal(f"…/{cursor.typed(start, last)}", f"…/{near}*{far}", f"…/({near}*{far})")
    if left.text == "gamma" and cursor.ahead.is_symbol(*BRACKETS):
        message += " This model has its own gamma; the gamma function is Gamma(...)."
    return message


def _note_gamma(cursor: Cursor) -> None:
    """Fractional models have Γ(1 + α), and epidemic ones a rate gamma."""
    left = cursor.peek(-1)
    if cursor.typed(left) != "gamma":
        return
    inside = "".join(cursor.typed(cursor.peek(distance)) for distance in range(5))
    if re.fullmatch(r"\((1\+\D+|\D+\+1)\)", inside):
        cursor.note(
            left,
            f"This model has its own gamma, so gamma{inside} is read as a product. Write "
            f"gamma*{inside} for that, or Gamma{inside} for the gamma function.",
        )
