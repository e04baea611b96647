"""Brackets that a printed page does not show, or shows with another meaning.

LaTeX prints no bare braces, so they must not change the value. Bars look the same at both ends.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxbif.formulas import latex
from jaxbif.formulas.ambiguities import check_reach_of_function, refusal, two_readings
from jaxbif.formulas.syntax import BRACKETS, FENCES, Name, Node, Number, Product, Sum
from jaxbif.formulas.tokens import CLOSING, Cursor, Token

# No one reads more pairs of bars than this as the inside of another. It keeps the check linear.
_PAIRS_IN_SIGHT = 16


class Bars(NamedTuple):
    """The positions of two bars that the parser has paired."""

    opening: int
    closing: int


def _is_sum(node: Node) -> bool:
    return isinstance(node, Sum) and len(node.terms) > 1


def _inside(cursor: Cursor, opening: Token, closing: Token) -> str:
    return latex.LAYOUT.sub(" ", cursor.text.text[opening.end : closing.start]).strip()


def check_braces(cursor: Cursor, start: int, node: Node, is_juxtaposed: bool) -> None:
    """After a group in braces, which opens at `start` and is no command's argument."""
    before, opening, first = (cursor.tokens[start + distance] for distance in (-1, 0, 1))
    inside = _inside(cursor, opening, cursor.peek(-1))
    if isinstance(node, Name) and node.name in cursor.scope.varying and _at_time(cursor):
        advice = f"Write {inside}(...) for an index, or {inside}*(...) for a product."
        cursor.report(opening, f"These braces part {inside} from its index. {advice}")
    is_raised = cursor.ahead.is_power
    is_whole = isinstance(node, Name | Number) or node is cursor.last_enclosed
    if (is_whole or node is cursor.last_drawn) and not first.is_symbol("+"):
        return
    if not (cursor.is_latex or (is_raised and cursor.scope.has_braces)):
        return
    is_factor = is_juxtaposed or before.is_symbol(*"-*/%")
    is_factor = is_factor or cursor.ahead.is_symbol(*"*/%") or cursor.at_factor()
    is_signed = is_juxtaposed and first.is_symbol("+", "-")
    is_divided = isinstance(node, Product) and any(sign == "/" for sign, _ in node.factors)
    is_divisor = is_divided and before.is_symbol("/")
    if is_raised or is_signed or is_divisor or (is_factor and _is_sum(node)):
        cursor.report(
            opening,
            "LaTeX does not print these braces, and the formula means something else without "
            f"them. Write ({inside}) in round brackets, or {inside} with none.",
        )


def _at_time(cursor: Cursor) -> bool:
    distance = 0
    while cursor.peek(distance).is_symbol(*BRACKETS):
        distance += 1
    return cursor.ahead.is_symbol("(", "[") and cursor.is_one_of(
        cursor.peek(distance), [cursor.scope.time]
    )


def check_argument(cursor: Cursor, function: Token, opening: Token, argument: Node) -> None:
    r"""After a function's one argument in brackets. \sin{2\pi}x is printed as sin 2πx."""
    name, inside = cursor.typed(function), _inside(cursor, opening, cursor.peek(-1))
    is_command = name.startswith("\\")
    if name == r"\sqrt":
        return
    is_fenced = cursor.peek(-2).is_symbol(*(closing for closing, _ in FENCES.values()))
    is_enclosed = argument is cursor.last_enclosed and not (is_fenced and cursor.ahead.is_power)
    if cursor.typed(opening) != "{" or not is_command or is_enclosed:
        if cursor.ahead.is_power and _is_sum(argument) and (is_command or name == "√"):
            readings = two_readings(*_readings_of_power(name, f"({inside})"))
            cursor.note(function, f"{readings} It is read as the first. Brackets say which.")
    elif _is_sum(argument):
        readings = two_readings(f"{name}{{{inside}}}", f"{name}({inside})", f"{name} {inside}")
        cursor.report(opening, f"{readings} LaTeX does not print braces, so use round brackets.")
    elif cursor.ahead.is_power:
        cursor.report(function, refusal(*_readings_of_power(name, f"{{{inside}}}", inside)))
    elif not cursor.ahead.is_symbol("*"):
        check_reach_of_function(cursor, function, inside)


def check_fenced_argument(cursor: Cursor, function: Token, opening: Token) -> None:
    """After the argument of ln|x|."""
    if cursor.ahead.is_power:
        fenced = cursor.typed(opening, cursor.peek(-1))
        cursor.report(function, refusal(*_readings_of_power(cursor.typed(function), fenced)))


def _readings_of_power(name: str, typed: str, plain: str = "") -> tuple[str, str, str]:
    argument = plain or typed
    called = f"{name}{argument}" if argument.startswith("(") else f"{name}({argument})"
    return f"{name}{typed}^...", f"({called})^...", f"{name}({argument}^...)"


def check_integer_part(cursor: Cursor, start: Token, terms: Sequence[tuple[str, Node]]) -> None:
    """After u - [u], which is 0 only if its brackets are ordinary ones."""
    last = terms[-1][1]
    inner = last.terms if isinstance(last, Sum) else (("+", last),)
    if last is cursor.last_bracketed and tuple(terms[-1 - len(inner) : -1]) == inner:
        cursor.report(
            start,
            "These brackets may mean an integer or a fractional part. Write floor(...) or "
            "mod(..., 1).",
        )


def check_fractional_part(cursor: Cursor, tree: Node) -> None:
    """After a whole formula. Curly brackets around all of it have no use as brackets."""
    opening = cursor.tokens[0]
    if not (opening.is_symbol("{") and tree is cursor.last_bracketed):
        return
    message = "These brackets may mean the fractional part. Write mod(..., 1), or remove them."
    if cursor.typed(opening) != "{":
        cursor.report(opening, message)
    elif not (cursor.is_latex or cursor.scope.has_braces):
        cursor.note(opening, message)


def check_bars(cursor: Cursor, earlier: list[Bars], last: Bars) -> None:
    """After a pair of bars. If it follows a factor, it may have taken a bar of an `earlier` pair.

    So |2|x - 1|-1| is a product and a difference, or one absolute value inside another.
    """
    tokens, earlier = cursor.tokens, earlier[-_PAIRS_IN_SIGHT:]
    before = tokens[last.opening - 1]
    is_after_bars = any(first.closing == last.opening - 1 for first in earlier)
    if before.kind == "symbol" and not (before.is_symbol(*CLOSING) or is_after_bars):
        return
    has_sign = tokens[last.opening + 1].is_symbol("+", "-")
    doubts = []
    for first in earlier:
        content, following = tokens[first.opening + 1 : first.closing], tokens[first.closing + 1]
        is_number = all(each.kind in ("number", "symbol") for each in content)
        if first.closing + 1 == last.opening or not _may_open(following):
            continue
        # No reader pairs the middle bars of a|x + 1| - b|x - 1|.
        is_before_a_sign = following.is_symbol("-")
        if is_before_a_sign and not (is_number or (has_sign and not is_after_bars)):
            continue
        bar = tokens[first.closing]
        is_spaced_as_closed = content[-1].end == bar.start and bar.end < following.start
        is_surely_closed = len(content) == 1 or is_spaced_as_closed
        is_likely = is_number or (has_sign and not is_before_a_sign) or not is_surely_closed
        doubts.append((is_likely, first))
    if not doubts:
        return
    is_likely, first = max(doubts)
    bars = [tokens[position] for position in (*first, *last)]
    left, middle, right = (_inside(cursor, *bars[index : index + 2]) for index in range(3))
    readings = (
        cursor.typed(bars[0], bars[3]),
        f"abs({left}) {middle} abs({right})",
        f"abs({left} abs({middle}) {right})",
    )
    if is_likely:
        cursor.report(bars[0], refusal(*readings))
    else:
        cursor.note(bars[0], f"{two_readings(*readings)} It is read as the first.")


def _may_open(following: Token) -> bool:
    return not (following.is_power or following.is_symbol(*CLOSING, *"+*/%"))
