"""Numbers that lost their shape on the way from a page, and would pass for sums or products."""

import math
import re

from jaxbif.formulas.ambiguities import refusal, two_readings
from jaxbif.formulas.syntax import BRACKETS, EULER, Number
from jaxbif.formulas.tokens import CLOSING, RAISED_DOTS, Cursor, Token

_WHOLE_NUMBER = re.compile(r"\d+")
_DECIMALS = re.compile(r"\d+(?:[eE].+)?")
# What follows the 10 of 10⁻³, and what is left of 10³ and 10¹². 100 and 1000 are just numbers.
_EXPONENT = re.compile(r"\d{1,2}")
_FLAT_POWER_OF_TEN = re.compile(r"10([1-9]\d?)")
_TEN_AFTER_A_POINT = re.compile(r"(\d+)\.10")
_WITH_AN_EXPONENT = re.compile(r"(.+)([eE]\d+)")
_NEGATIVE_POWER = re.compile(r"⁻[⁰¹²³⁴-⁹]+|\^\s*(?:[-−]\d+(?![\d.])|[{(]\s*[-−]\s*\d+\s*[)}])")
# Fortran marks the exponent of a double with d.
_EXPONENT_MARKS = (*EULER, "d", "D")


def check_numbers(cursor: Cursor, constant: bool) -> None:
    """Call this before the cursor moves, so that its distances are positions."""
    for position, token in enumerate(cursor.tokens):
        if token.is_symbol("*"):
            _raised_dot(cursor, position)
            _lost_power(cursor, position)
        elif token.is_symbol("-"):
            _lost_negative_power(cursor, position)
        elif token.kind == "name" and token.text in _EXPONENT_MARKS:
            _detached_exponent(cursor, position)
        elif token.kind == "euler":
            _raised_exponent(cursor, position)
        elif token.kind == "number":
            _point_for_times(cursor, position)
            if not constant:
                _name_for_exponent(cursor, token)


def _is_between_spaces(cursor: Cursor, position: int) -> bool:
    before, token, after = (cursor.peek(position + distance) for distance in (-1, 0, 1))
    return before.end < token.start and token.end < after.start


def _raised_dot(cursor: Cursor, position: int) -> None:
    """British and medical journals print 2.5 as 2·5."""
    before, dot, after, following = (cursor.peek(position + each) for each in range(-1, 3))
    whole, decimals = cursor.typed(before), cursor.typed(after)
    if cursor.typed(dot) not in RAISED_DOTS or (decimals == "10" and following.is_power):
        return
    if not (_WHOLE_NUMBER.fullmatch(whole) and _DECIMALS.fullmatch(decimals)):
        return
    readings = cursor.typed(before, after), f"{whole}.{decimals}", f"{whole}*{decimals}"
    if _is_between_spaces(cursor, position) and whole != "0" and not decimals.startswith("0"):
        cursor.note(dot, f"{two_readings(*readings)} It is read as the product.")
    else:
        cursor.report(dot, refusal(*readings))


def _lost_power(cursor: Cursor, position: int) -> None:
    """Copied out of a PDF, 2×10³ arrives as 2×103."""
    mantissa, times, power = (cursor.peek(position + each) for each in (-1, 0, 1))
    match = _FLAT_POWER_OF_TEN.fullmatch(cursor.typed(power))
    if match and mantissa.kind == "number" and cursor.is_printed_times(times):
        digits = cursor.typed(mantissa)
        readings = f"{digits}*10^{match[1]}", f"{digits}*{match[0]}"
        cursor.report(power, refusal(cursor.typed(mantissa, power), *readings))


def _lost_negative_power(cursor: Cursor, position: int) -> None:
    """Likewise 2×10⁻³ arrives as 2×10−3, and from a web page as 2 × 10 − 3."""
    mantissa, times, ten, minus, power, following = (
        cursor.peek(position + each) for each in range(-3, 3)
    )
    if cursor.typed(ten) != "10" or not _EXPONENT.fullmatch(cursor.typed(power)):
        return
    has_mantissa = mantissa.kind == "number" and times.is_symbol("*")
    is_all = position == 1 and following.kind == "end"
    is_typed = cursor.typed(minus) == "-" and not cursor.is_printed_times(times)
    if (has_mantissa or is_all) and not (is_typed and _is_between_spaces(cursor, position)):
        readings = f"10^-{cursor.typed(power)}", f"10 - {cursor.typed(power)}"
        advice = "Write the one that you mean, with * for a product."
        cursor.report(minus, f"{two_readings(cursor.typed(ten, power), *readings)} {advice}")


def _detached_exponent(cursor: Cursor, position: int) -> None:
    r"""2.5 e-3, 2.5e - 3, 2.5{\text{e}}-3 and 1d-3, where the letter also has a value."""
    left, right = position - 1, position + 1
    while cursor.peek(left).is_symbol("{") and cursor.peek(right).is_symbol("}"):
        left, right = left - 1, right + 1
    has_operator = cursor.peek(left).is_symbol("*")
    before, mantissa = cursor.peek(left - has_operator - 1), cursor.peek(left - has_operator)
    is_bracketed = cursor.peek(right).is_symbol(*BRACKETS)
    is_bracketed = is_bracketed and cursor.peek(right + 3).is_symbol(*CLOSING)
    right += is_bracketed
    letter, sign, power = cursor.peek(position), cursor.peek(right), cursor.peek(right + 1)
    if mantissa.kind != "number" or before.is_symbol("^", "frac"):
        return
    if not (sign.is_symbol("+", "-") and power.kind == "number"):
        return
    is_spaced = _is_between_spaces(cursor, right)
    if is_bracketed:
        is_plain = has_operator or cursor.peek(right + 3).is_power
    elif letter.node == Number(math.e):
        is_plain = has_operator and is_spaced
    elif mantissa.end == letter.start:
        is_plain = letter.text not in EULER and letter.end < sign.start
    else:
        is_plain = has_operator or is_spaced or not _WHOLE_NUMBER.fullmatch(cursor.typed(power))
    if not is_plain:
        digits, exponent = cursor.typed(mantissa), cursor.typed(power)
        rest = f"*({sign.text}{exponent})" if is_bracketed else f" {sign.text} {exponent}"
        readings = f"{digits}e{sign.text}{exponent}", f"{digits}*{letter.text}{rest}"
        typed = cursor.typed(mantissa, cursor.peek(right + 1 + is_bracketed))
        cursor.report(letter, refusal(typed, *readings))


def _raised_exponent(cursor: Cursor, position: int) -> None:
    """Some papers print 2.5e-3 as 2.5e⁻³."""
    mantissa, letter = cursor.peek(position - 1), cursor.peek(position)
    power = _NEGATIVE_POWER.match(cursor.text.text, letter.end)
    if mantissa.kind == "number" and power:
        cursor.note(
            letter,
            f"{cursor.typed(mantissa, letter)}{power[0]} is read with Euler's number. Write "
            "exp(...) for that, and a power of ten as in 2.5e-3.",
        )


def _point_for_times(cursor: Cursor, position: int) -> None:
    """French and Russian papers print 2×10⁻³ as 2.10⁻³."""
    number, power = cursor.peek(position), cursor.peek(position + 1)
    match = _TEN_AFTER_A_POINT.fullmatch(cursor.typed(number))
    if match and power.is_power and cursor.typed(power) not in ("**", ".^"):
        readings = f"{match[1]}*10^a", f"{match[1]}.1^a"
        cursor.report(number, refusal(f"{match[0]}^a", *readings))


def _name_for_exponent(cursor: Cursor, number: Token) -> None:
    """2e1 in a model with its own e1, where products have no sign."""
    match = _WITH_AN_EXPONENT.fullmatch(cursor.typed(number))
    if match and match[1] != "1" and "*" not in cursor.text.text and cursor.scope.find(match[2]):
        readings = f"{match[1]}*10^{match[2][1:]}", f"{match[1]}*{match[2]}"
        cursor.report(number, refusal(match[0], *readings))
