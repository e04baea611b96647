"""Split a formula into numbers, names and symbols, however they were typed or pasted."""

import math
import re
import unicodedata
from typing import Literal, NamedTuple

from jaxbif.notation.names import GREEK, name_length, normal_name
from jaxbif.notation.places import Scalar


class Token(NamedTuple):
    """`text` is the plain spelling of the characters from `start` to `end`."""

    kind: Literal["number", "name", "symbol", "superscript", "end"]
    text: str
    start: int
    end: int

    def typed(self, formula: Scalar) -> str:
        return formula.text[self.start : self.end]


RAISED_DOTS = tuple("·⋅∙•")
_MINUS = "-−–—‐‑‒﹣－"
_SPELLINGS = {
    "+": ["+", "＋"],
    "-": [*_MINUS],
    "*": [".*", *RAISED_DOTS, *"*×∗✕＊\u2062"],
    "/": ["./", *"/÷∕⁄／"],
    "^": ["**", ".^", *"^ˆ＾"],
    "<=": ["<=", "≤", "⩽"],
    ">=": [">=", "≥", "⩾"],
    "!=": ["!=", "~=", "≠"],
    "(": ["(", "（"],
    ")": [")", "）"],
    **{symbol: [symbol] for symbol in ("==", *"<>[]{},√")},
}
_SYMBOLS = {typed: symbol for symbol, spellings in _SPELLINGS.items() for typed in spellings}
# Word puts U+2061 after a function's name, and MATLAB continues a line with three dots.
_SPACE = re.compile(r"(?:[\s\u200b\u200e\u200f\u2060\u2061\ufeff]|\.\.\.(?=[ \t]*\n)|;\s*\Z)+")
_DIGITS = r"\d+(?:_\d+)*"
_NUMBER = re.compile(
    rf"(?P<digits>{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})"
    rf"(?:(?:[eE]|\*\^)(?P<sign>[{_MINUS}+]?)(?P<exponent>\d+))?"
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_MATHEMATICA_LETTER = re.compile(r"\\\[(Capital|Curly)?(\w+)\]")
_PRIME = (
    "Every equation uses the states before the step. To use a new value, name its formula "
    "under [definitions]."
)
_HINTS = {
    "%": "Start a comment with #, write a remainder as mod(a, b), and a percentage as 0.05.",
    "#": "Put a comment after the closing quote.",
    "|": "Write an absolute value as abs(x).",
    "=": "Give only the right-hand side.",
    "\\": "Write LaTeX commands plainly: beta for \\beta, (a)/(b) for \\frac{a}{b}.",
    "?": "If it stands for a Greek letter, type that again and save the file as UTF-8.",
    ".": "Write a product with *, a number with one decimal point, and exp rather than np.exp.",
    "&": "For two conditions, put one where(...) inside another.",
    ":": "Give one value here, and the range to scan when you run the scan.",
    '"': "Put one pair of quotes around the whole formula.",
    "'": _PRIME,
    "’": _PRIME,
    "′": _PRIME,
}


def tokenize(formula: Scalar) -> list[Token]:
    tokens: list[Token] = []
    index = 0
    while index < len(formula.text):
        if space := _SPACE.match(formula.text, index):
            index = space.end()
        else:
            tokens.append(_token_at(formula, index))
            index = tokens[-1].end
    return [*tokens, Token("end", "", index, index)]


def _token_at(formula: Scalar, start: int) -> Token:
    text = formula.text
    if match := _NUMBER.match(text, start):
        sign = "" if match["sign"] in (None, "", "+") else "-"
        plain = f"{match['digits']}e{sign}{match['exponent'] or 0}"
        if math.isinf(float(plain)) or (float(plain) == 0 and float(match["digits"]) != 0):
            raise formula.at(start).error("This number is beyond the range 1e-308 to 1e308.")
        return Token("number", plain, start, match.end())
    if match := _SUPERSCRIPT.match(text, start):
        return Token("superscript", normal_name(match[0]).replace("−", "-"), start, match.end())
    if length := name_length(text, start):
        return Token("name", normal_name(text[start : start + length]), start, start + length)
    if match := _MATHEMATICA_LETTER.match(text, start):
        word = match[2] if match[1] == "Capital" else match[2].lower()
        if word in GREEK:
            return Token("name", GREEK[word], start, match.end())
    if text[start] == "∞":
        return Token("name", "inf", start, start + 1)
    for typed in (text[start : start + 2], text[start]):
        if typed in _SYMBOLS:
            return Token("symbol", _SYMBOLS[typed], start, start + len(typed))
    raise formula.at(start).error(_explain(text[start]))


def _explain(character: str) -> str:
    form = unicodedata.decomposition(character)
    if form.startswith("<super>"):
        hint = "Write a power with ^, as in x^(n + 1)."
    elif form.startswith("<fraction>"):
        hint = "Write a fraction with /, as in (1/2)."
    else:
        hint = _HINTS.get(character, "Use numbers, names, brackets and + - * / ^.")
    label = "" if character.isascii() else f" ({unicodedata.name(character, 'unnamed').lower()})"
    return f"{character!r}{label} cannot be part of a formula. {hint}"
