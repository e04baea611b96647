"""Formulas that the grammar reads in one way, and their writer may have meant in another.

One is refused where the other reading is the likelier, and gets a note where it is only possible.
"""

import re
from collections.abc import Collection, Sequence

from jaxbif.notation.findings import Findings
from jaxbif.notation.formulas.syntax import BRACKETS, EULER
from jaxbif.notation.formulas.tokens import RAISED_DOTS, Token
from jaxbif.notation.places import Scalar

_WHOLE_NUMBER = re.compile(r"\d+")
_DECIMALS = re.compile(r"\d+(?:[eE].+)?")
# Powers that are often fractions. x^2/2 and x^3/3 are as often meant as they are read.
_USUAL_FRACTIONS = {(2, 3), (3, 2), (3, 4), (4, 3)}


def check_readings(
    text: Scalar, tokens: Sequence[Token], names: Collection[str], findings: Findings
) -> None:
    for position, token in enumerate(tokens):
        if position and token.text == "*" and token.typed(text) in RAISED_DOTS:
            _raised_dot(text, tokens[position - 1 : position + 3], findings)
        elif position and token.text == "^":
            _reach_of_exponent(text, tokens, position, names, findings)


def _raised_dot(text: Scalar, tokens: Sequence[Token], findings: Findings) -> None:
    """British and medical journals print 2.5 as 2·5."""
    before, dot, after, *rest = tokens
    whole, decimals = before.typed(text), after.typed(text)
    if not (_WHOLE_NUMBER.fullmatch(whole) and _DECIMALS.fullmatch(decimals)):
        return
    if decimals == "10" and (rest[0].text == "^" or rest[0].kind == "superscript"):
        return
    typed = text.text[before.start : after.end]
    message = f"{typed} has two readings: {whole}.{decimals} and {whole}*{decimals}."
    is_spaced = before.end < dot.start and dot.end < after.start
    if is_spaced and whole != "0" and not decimals.startswith("0"):
        findings.note(text.at(dot.start), f"{message} It is read as the product.")
    else:
        findings.add(text.at(dot.start).error(f"{message} Write the one that you mean."))


def _reach_of_exponent(
    text: Scalar, tokens: Sequence[Token], caret: int, names: Collection[str], findings: Findings
) -> None:
    """Typed on one line, e^-a*P has lost what showed where its exponent ends."""
    position = caret + 1
    while tokens[position].text in ("+", "-"):
        position += 1
    base, exponent, is_signed = tokens[caret - 1], tokens[position], position > caret + 1
    if exponent.kind not in ("name", "number") or tokens[position + 1].text not in ("*", "/"):
        return
    is_exponential = base.text in EULER and base.text not in names
    is_fraction = _is_fraction(*tokens[position : position + 3])
    if not (is_exponential or is_fraction or (is_signed and exponent.kind == "name")):
        return
    last = tokens[position + 2] if is_fraction else end_of_term(tokens, position + 1)
    shown = base.typed(text) if base.kind in ("name", "number") else "(...)"
    near = text.text[tokens[caret + 1].start : exponent.end]
    far = text.text[exponent.end : last.end]
    message = (
        f"{shown}^{near}{far} has two readings: ({shown}^{near}){far} and {shown}^({near}{far})."
    )
    place = text.at(tokens[caret].start)
    if is_exponential and is_signed:
        findings.add(place.error(f"{message} Write the one that you mean."))
    else:
        findings.note(place, f"{message} It is read as the first. Brackets say which you mean.")


def _is_fraction(top: Token, operator: Token, bottom: Token) -> bool:
    if (top.kind, operator.text, bottom.kind) != ("number", "/", "number"):
        return False
    return float(top.text) == 1 or (float(top.text), float(bottom.text)) in _USUAL_FRACTIONS


def end_of_term(tokens: Sequence[Token], position: int) -> Token:
    """The last token of the product that runs on from `position`."""
    depth = 0
    while (token := tokens[position + 1]).kind != "end":
        depth += (token.text in BRACKETS) - (token.text in BRACKETS.values())
        is_operand = token.kind != "symbol" or token.text in (*BRACKETS, *BRACKETS.values())
        goes_on = is_operand or token.text in "*/^" or tokens[position].text in "*/^"
        if depth < 0 or (depth == 0 and not goes_on):
            break
        position += 1
    return tokens[position]
