"""Formulas that the grammar reads in one way, and their writer may have meant in another.

One is refused where the other reading is as likely, and gets a note where it is only possible.
Factors with no operator between them have their own checks, in `juxtaposition`.
"""

import re
from collections.abc import Sequence

from jaxbif.notation.formulas import syntax
from jaxbif.notation.formulas.cursor import Cursor
from jaxbif.notation.formulas.meanings import PERCENT_HINT
from jaxbif.notation.formulas.syntax import Node, Pi, Product
from jaxbif.notation.formulas.tokens import CLOSING, OPENING, RAISED_DOTS, Token

_WHOLE_NUMBER = re.compile(r"\d+")
_DECIMALS = re.compile(r"\d+(?:[eE].+)?")
_FLATTENED_POWER = re.compile(r"10\S\d{1,2}")
_INVERSE = re.compile("a(sin|cos|tan)h?$")
_LABEL = re.compile(r"\([\d.]+\)")
# Powers that are often fractions. x^2/2 and x^3/3 are as often meant as they are read.
_USUAL_FRACTIONS = {(2, 3), (3, 2), (3, 4), (4, 3)}
# A message quotes no more of a long product than this many tokens.
_QUOTED_TOKENS = 24


def two_readings(typed: str, first: str, second: str) -> str:
    return f"{typed} has two readings: {first} and {second}."


def refusal(typed: str, first: str, second: str) -> str:
    return f"{two_readings(typed, first, second)} Write the one that you mean."


def end_of_term(tokens: Sequence[Token], position: int) -> Token:
    """The last token of the product that runs on from `position`."""
    depth = int(tokens[position].is_symbol(*OPENING))
    for token in tokens[position + 1 : position + _QUOTED_TOKENS]:
        depth += token.is_symbol(*OPENING) - token.is_symbol(*CLOSING)
        goes_on = token.kind != "symbol" or token.is_symbol(*OPENING, *CLOSING, "frac", *"*/^")
        goes_on = goes_on or tokens[position].is_symbol(*"*/^")
        if token.kind == "end" or depth < 0 or (depth == 0 and not goes_on):
            break
        position += 1
    return tokens[position]


def check_readings(cursor: Cursor, constant: bool) -> None:
    """The checks that need only the tokens."""
    tokens = cursor.tokens
    may_be_a_factor = "a" in cursor.scope.names and "*" not in cursor.text.text
    for position, token in enumerate(tokens):
        if may_be_a_factor and token.kind == "function" and _INVERSE.match(cursor.typed(token)):
            name = token.text[1:]
            advice = f"Write arc{name} for that, or a*{name} for the product."
            cursor.note(token, f"a{name} is read as the inverse of {name}. {advice}")
        elif not position:
            continue
        elif token.is_symbol("*") and cursor.typed(token) in RAISED_DOTS:
            _raised_dot(cursor, tokens[position - 1 : position + 3])
        elif token.is_symbol("-"):
            _lost_exponent(cursor, position)
        elif token.is_symbol("^"):
            _reach_of_exponent(cursor, position)
        elif token.is_symbol("%"):
            following = tokens[position + 1 : position + 4]
            # As MATLAB's comment, `% (1)` numbers an equation and `% x` names its state.
            is_label = bool(_LABEL.fullmatch(cursor.typed(following[0], following[-1])))
            is_label = is_label or cursor.is_one_of(following[0], cursor.scope.states)
            if constant or is_label or following[0].kind == "end":
                raise cursor.error(token, PERCENT_HINT)


def _raised_dot(cursor: Cursor, tokens: Sequence[Token]) -> None:
    """British and medical journals print 2.5 as 2·5."""
    before, dot, after, *rest = tokens
    whole, decimals = cursor.typed(before), cursor.typed(after)
    if not (_WHOLE_NUMBER.fullmatch(whole) and _DECIMALS.fullmatch(decimals)):
        return
    if decimals == "10" and rest[0].is_power:
        return
    readings = cursor.typed(before, after), f"{whole}.{decimals}", f"{whole}*{decimals}"
    is_spaced = before.end < dot.start and dot.end < after.start
    if is_spaced and whole != "0" and not decimals.startswith("0"):
        cursor.note(dot, f"{two_readings(*readings)} It is read as the product.")
    else:
        cursor.report(dot, refusal(*readings))


def _lost_exponent(cursor: Cursor, minus: int) -> None:
    """Copied out of a PDF, 2×10⁻³ arrives as 2×10−3."""
    tokens = cursor.tokens
    ten, power = tokens[minus - 1], tokens[minus + 1]
    if not _FLATTENED_POWER.fullmatch(cursor.typed(ten, power)):
        return
    has_mantissa = minus > 2 and tokens[minus - 2].is_symbol("*")
    has_mantissa = has_mantissa and tokens[minus - 3].kind == "number"
    is_all = minus == 1 and tokens[minus + 2].kind == "end"
    if has_mantissa or is_all:
        readings = f"10^-{cursor.typed(power)}", f"10 - {cursor.typed(power)}"
        cursor.report(tokens[minus], refusal(cursor.typed(ten, power), *readings))


def _reach_of_exponent(cursor: Cursor, caret: int) -> None:
    """Typed on one line, e^-a*P has lost what showed where its exponent ends."""
    tokens, position = cursor.tokens, caret + 1
    while tokens[position].is_symbol("+", "-"):
        position += 1
    base, exponent, is_signed = tokens[caret - 1], tokens[position], position > caret + 1
    if exponent.kind not in ("name", "number") or not tokens[position + 1].is_symbol("*", "/"):
        return
    is_exponential = base.kind == "euler"
    is_fraction = _is_fraction(*tokens[position : position + 3])
    if not (is_exponential or is_fraction or (is_signed and exponent.kind == "name")):
        return
    last = tokens[position + 2] if is_fraction else end_of_term(tokens, position + 1)
    readings = readings_of_power(cursor, caret, exponent, last)
    if is_exponential and is_signed:
        cursor.report(tokens[caret], refusal(*readings))
    else:
        advice = "It is read as the first. Brackets say which you mean."
        cursor.note(tokens[caret], f"{two_readings(*readings)} {advice}")


def readings_of_power(
    cursor: Cursor, caret: int, exponent: Token, last: Token
) -> tuple[str, str, str]:
    """A power as typed, then with the `exponent` alone, then with all up to `last` raised."""
    base = cursor.tokens[caret - 1]
    shown = "(...)" if base.kind == "symbol" else cursor.typed(base)
    near = cursor.typed(cursor.tokens[caret + 1], exponent)
    far = cursor.text.text[exponent.end : last.end]
    return f"{shown}^{near}{far}", f"({shown}^{near}){far}", f"{shown}^({near}{far})"


def _is_fraction(top: Token, operator: Token, bottom: Token) -> bool:
    if (top.kind, operator.text, bottom.kind) != ("number", "/", "number"):
        return False
    return float(top.text) == 1 or (float(top.text), float(bottom.text)) in _USUAL_FRACTIONS


def check_reach_of_function(cursor: Cursor, function: Token, argument: Token) -> None:
    """After the argument of sin x, which has no brackets. Only another function may follow."""
    has_operator = cursor.ahead.is_symbol("*", "/", "%")
    is_next_function = cursor.peek(has_operator).kind == "function"
    if not (has_operator or cursor.at_factor()) or (is_next_function and function.text != "√"):
        return
    name, near = cursor.typed(function), cursor.typed(argument, cursor.peek(-1))
    last = end_of_term(cursor.tokens, cursor.position)
    far = cursor.text.text[cursor.peek(-1).end : last.end]
    readings = cursor.typed(function, last), f"{name}({near}){far}", f"{name}({near}{far})"
    raise cursor.error(function, refusal(*readings))


def check_chain(cursor: Cursor, signs: Sequence[Token], middles: Sequence[Node]) -> None:
    """0 < x <= 1 is two conditions. No other run of comparisons has one reading."""
    is_ordered = {sign.text[0] for sign in signs} in ({"<"}, {">"})
    # A middle term is used twice, so one chain inside another would double at each level.
    is_nested = any(syntax.is_condition(node) for each in middles for node in syntax.walk(each))
    if is_nested or not is_ordered:
        raise cursor.error(signs[1], "Join these two conditions with `and` or `or`.")


def check_modulus(cursor: Cursor, word: Token, modulus: Node, is_bracketed: bool) -> None:
    """After the modulus of `a mod b`. It may be a multiple of π, as in mod 2*pi."""
    goes_on = cursor.ahead.is_symbol("+", "-", "*", "/", "mod") or cursor.at_factor()
    if isinstance(modulus, Product) and not (is_bracketed or cursor.peek(-1).is_symbol(*CLOSING)):
        goes_on = goes_on or not any(isinstance(each, Pi) for each in syntax.children(modulus))
    if goes_on:
        raise cursor.error(word, "It is not plain what this mod covers. Write mod(a, b).")


def check_percent(cursor: Cursor, sign: Token, before_term: Token) -> None:
    """After the modulus of `a % b`. Python binds % as tightly as *, and print does not."""
    if cursor.ahead.is_symbol("*", "/") or cursor.at_factor():
        raise cursor.error(sign, "It is not plain where this modulus ends. Put it in brackets.")
    if before_term.is_symbol("+", "-"):
        raise cursor.error(sign, refusal("a + b % c", "(a + b) % c", "a + (b % c)"))
