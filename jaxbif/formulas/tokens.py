"""Split a formula into numbers, words and symbols, however they were typed or pasted.

A `Cursor` steps through these tokens for the parser, and words the errors that need only them.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from jaxbif.formulas import latex
from jaxbif.formulas.findings import Findings, PlacedError, Scalar
from jaxbif.formulas.limits import MAX_NESTING
from jaxbif.formulas.names import normal_name
from jaxbif.formulas.scope import Scope
from jaxbif.formulas.syntax import BRACKETS, FENCES, FUNCTIONS, RECIPROCALS, Name, Node
from jaxbif.formulas.words import MINUS, Word, read_word

_CLOSED_BY = {
    **BRACKETS,
    **{opening: closing for opening, (closing, _) in FENCES.items()},
    "cases": "end of cases",
}
_SHOWN = {")|": r"\right|", "end of cases": r"\end{cases}"}
_STRAYS = {
    "=": "Give only the right-hand side, one equation on a line. To compare, write ==.",
    "'": "A prime follows a state, and means its new value.",
    "row": "Put each equation on its own line.",
    "else": "This else has no if. Write `a if x < 1 else b`.",
    "then": "This then has no if. Write `a if x < 1 else b`.",
    "not": "Write `not` before a condition, and != for unequal.",
}


class Token(NamedTuple):
    """`text` is the plain spelling of the characters from `start` to `end`.

    `meanings` turns each word into symbols, functions, and names with their `node`. The kind
    "euler" is the base of e^x.
    """

    kind: Literal["number", "word", "name", "function", "euler", "symbol", "superscript", "end"]
    text: str
    start: int
    end: int
    word: Word | None = None
    node: Node | None = None

    def typed(self, formula: Scalar) -> str:
        return formula.text[self.start : self.end]

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols

    @property
    def is_power(self) -> bool:
        return self.kind == "superscript" or self.is_symbol("^")


RAISED_DOTS = (*"·⋅∙•", r"\cdot")
INVISIBLE_TIMES = "\u2062"
OPENING = (*BRACKETS, "|(", "⌊", "⌈", "cases")
CLOSING = (*BRACKETS.values(), ")|", "⌋", "⌉", "end of cases")
_SPELLINGS = {
    "+": ["+", "＋"],
    "-": [*MINUS],
    "*": [".*", *RAISED_DOTS, INVISIBLE_TIMES, *"*×∗✕＊"],
    "/": ["./", *"/÷∕⁄／"],
    "^": ["**", ".^", *"^ˆ＾"],
    "<=": ["<=", "≤", "⩽"],
    ">=": [">=", "≥", "⩾"],
    "!=": ["!=", "~=", "≠"],
    "(": ["(", "（"],
    ")": [")", "）"],
    "'": [*"'’′"],
    "and": ["&&", "∧"],
    "or": ["∨"],
    "not": ["¬"],
    **{symbol: [symbol] for symbol in ("==", *"<>=[]{},√%&|⌊⌋⌈⌉")},
}
_SYMBOLS = {typed: symbol for symbol, spellings in _SPELLINGS.items() for typed in spellings}
# Word puts U+2061 after a function's name, and MATLAB continues a line with three dots.
_SPACE = re.compile(r"(?:[\s\u200b\u200e\u200f\u2060\u2061\ufeff]|\.\.\.(?=[ \t]*\n)|;\s*\Z)+")
# In LaTeX a tie is a space. Before a bracket, it may be NumPy's "not".
_TIE = re.compile(r"~(?!=|\s*[(\[](?!\W{0,3}[a-z]{0,12}\W{0,3}mod))")
# The full stop of the sentence that the formula ends, or of a row of cases.
_FULL_STOP = re.compile(r"[.;](?=[\s$]*(?:\Z|\\(?:\\|\]|\)|end|label|tag|nonumber|notag)))")
PACKAGES = ("np.", "numpy.", "jnp.", "math.", "Math.")
_PACKAGE = re.compile(rf"(?:{'|'.join(map(re.escape, PACKAGES))})(?=[a-z])")
_DIGITS = r"\d+(?:_\d+)*"
_NUMBER = re.compile(
    rf"(?P<digits>{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})"
    rf"(?:(?:[eE]|\*\^)(?P<sign>[+{MINUS}]?)(?P<exponent>\d+))?"
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOGARITHM = re.compile(r"\\log\s*_\s*(?:\{\s*(2|10|e)\s*\}|(2|10|e))")
_PHRASE_IN_A_FONT = re.compile(rf"{latex.FONT}\s*\{{([^{{}}]*)\}}")
_RANDOM = re.compile(r"random\.\w+")
SIGN_HINT = (
    "A raised or lowered sign has several meanings. Write max(u, 0) for the positive part of u, "
    "max(-u, 0) or min(u, 0) for its negative part, and u^(-a) for a power."
)
STAR_HINT = "A star cannot be part of a name. Give the value a name such as x_star."
_MARKS = {
    re.compile(rf"[_^]\s*\{{\s*[+{MINUS}]\s*\}}|_\s*[+{MINUS}]|[⁺₊₋]|⁻(?!\w)"): SIGN_HINT,
    re.compile(r"\^[\s{]*(?:[*∗]|\\ast|\\star)"): STAR_HINT,
}
_SUBSCRIPT_HINT = (
    "A subscript is a label, as in c_{el}, or a step with a whole offset, as in x_{n-2}."
)
_HINTS = {
    "∛": "Write cbrt(x).",
    "#": "Put a comment after the closing quote.",
    "?": "If it stands for a Greek letter, type that again and save the file as UTF-8. "
    "For a choice, write `a if x < 1 else b`.",
    ".": "Write a product with *, and a number with one decimal point.",
    ":": "Give one value here, and the range to scan when you run the scan.",
    "!": "Write `not` before a condition, and gamma(x + 1) for a factorial.",
    "~": "Write `not` before a condition.",
    '"': "Put one pair of quotes around the whole formula.",
}


def tokenize(formula: Scalar) -> list[Token]:
    """The tokens, without any punctuation after the formula, and then one of the kind "end"."""
    text = formula.text
    ignored = [_SPACE, latex.LAYOUT, _FULL_STOP, _PACKAGE, *[_TIE] * ("\\" in text)]
    tokens: list[Token] = []
    # Text that an earlier token has accounted for: where it ends, by where it starts.
    already_read: dict[int, int] = {}
    index = 0
    while index < len(text):
        if index in already_read:
            index = already_read[index]
        elif phrase := _phrase_at(text, index):
            tokens.append(phrase)
            index = phrase.end
        elif blank := next(filter(None, (each.match(text, index) for each in ignored)), None):
            index = blank.end()
        elif (font := _PHRASE_IN_A_FONT.match(text, index)) and not read_word(text, index):
            already_read[font.end(1)] = font.end()
            index = font.start(1)
        else:
            tokens.append(token := _token_at(formula, index, _takes_one_character(tokens)))
            if token.word and (subscript := token.word.subscript):
                already_read[subscript.start] = subscript.stop
            index = token.end
    while len(tokens) > 1 and tokens[-1].is_symbol(",", "row"):
        tokens.pop()
    return [*tokens, Token("end", "", index, index)]


def _phrase_at(text: str, start: int) -> Token | None:
    for symbol, pattern in latex.PHRASES.items():
        if match := pattern.match(text, start):
            return Token("symbol", symbol, start, match.end())
    return None


def _takes_one_character(tokens: list[Token]) -> bool:
    r"""Whether an argument of \frac comes next: \frac12 is a half."""
    last = [each.text if each.kind == "symbol" else None for each in tokens[-2:]]
    return last[-1:] == ["frac"] or last == ["frac", None]


def _token_at(formula: Scalar, start: int, one_character: bool) -> Token:
    text = formula.text
    if match := _NUMBER.match(text, start, start + 1 if one_character else len(text)):
        sign = "" if match["sign"] in (None, "", "+") else "-"
        plain = f"{match['digits']}e{sign}{match['exponent'] or 0}"
        if math.isinf(float(plain)) or (float(plain) == 0 and float(match["digits"]) != 0):
            raise formula.at(start).error("This number is beyond the range 1e-308 to 1e308.")
        return Token("number", plain, start, match.end())
    if match := _SUPERSCRIPT.match(text, start):
        return Token("superscript", normal_name(match[0]).replace("−", "-"), start, match.end())
    for mark, hint in _MARKS.items():
        if mark.match(text, start):
            raise formula.at(start).error(hint)
    if match := _RANDOM.match(text, start):
        return Token("word", "random", start, match.end(), Word("random", match.end()))
    if word := read_word(text, start):
        if "_{" in text[word.end - 1 : word.end + 2]:
            hints = (hint for mark, hint in _MARKS.items() if mark.match(text, word.end))
            raise formula.at(word.end).error(next(hints, _SUBSCRIPT_HINT))
        return Token("word", word.text, start, word.end, word)
    if text[start] == "∞":
        return Token("word", "inf", start, start + 1, Word("inf", start + 1))
    if text[start] == "\\":
        return _command_at(formula, start)
    for typed in (text[start : start + 2], text[start]):
        if typed in _SYMBOLS:
            return Token("symbol", _SYMBOLS[typed], start, start + len(typed))
    raise formula.at(start).error(_explain(text[start]))


def _command_at(formula: Scalar, start: int) -> Token:
    if match := _LOGARITHM.match(formula.text, start):
        return Token("function", f"log{match[1] or match[2]}".rstrip("e"), start, match.end())
    if match := latex.COMMAND.match(formula.text, start):
        if match[1] in latex.SYMBOLS:
            return Token("symbol", latex.SYMBOLS[match[1]], start, match.end())
        if match[1] in FUNCTIONS or match[1] in RECIPROCALS:
            return Token("function", match[1], start, match.end())
        if match[1] == "over":
            raise formula.at(start).error(r"Write {a \over b} as \frac{a}{b}.")
        if match[1] == "infty":
            return Token("word", "inf", start, match.end(), Word("inf", match.end()))
    command = match[0] if match else "\\"
    raise formula.at(start).error(
        f"{command} is not LaTeX that a formula may use. Write it plainly, with numbers, names, "
        "functions, brackets and + - * / ^."
    )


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


class Cursor:
    def __init__(
        self, text: Scalar, tokens: Sequence[Token], scope: Scope, findings: Findings
    ) -> None:
        self.text = text
        self.tokens = tokens
        self.scope = scope
        self.findings = findings
        self.is_latex = bool(re.search(r"\\|[_^]\{", text.text))
        self.position = 0
        self.opened: list[Token] = []
        # The latest nodes that were read: in any brackets, in brackets that a page would show, and
        # as a fraction, a root or a call, whose shape shows where it ends.
        self.last_bracketed: Node | None = None
        self.last_enclosed: Node | None = None
        self.last_drawn: Node | None = None

    def peek(self, distance: int) -> Token:
        """Before the first token and after the last is the end."""
        position = self.position + distance
        return self.tokens[position if 0 <= position < len(self.tokens) else -1]

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def advance(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def take(self, *symbols: str) -> str:
        return self.advance().text if self.ahead.is_symbol(*symbols) else ""

    def at_factor(self) -> bool:
        """Whether a factor begins here, with no operator before it."""
        token = self.ahead
        if token.is_symbol("|"):
            return not (self.inside("|") or self.at_double_bar())
        if token.is_symbol("(", "[") and self.peek(1).is_symbol("mod"):
            return False
        is_operand = token.kind in ("number", "name", "function", "euler")
        return is_operand or token.is_symbol(*OPENING, "√", "frac")

    def at_double_bar(self) -> bool:
        return self.ahead.is_symbol("|") and self.peek(1).is_symbol("|")

    def inside(self, opening: str) -> bool:
        return bool(self.opened) and self.opened[-1].text == opening

    def is_one_of(self, token: Token, names: Collection[str | None]) -> bool:
        return isinstance(token.node, Name) and token.node.name in names

    def is_printed_times(self, token: Token) -> bool:
        """Whether this is a product's sign from a page, such as ×, and not from a program."""
        return token.is_symbol("*") and self.typed(token) not in ("*", ".*", "∗", "＊")

    def typed(self, first: Token, last: Token | None = None) -> str:
        return self.text.text[first.start : (last or first).end]

    def error(self, token: Token, message: str) -> PlacedError:
        return self.text.at(token.start).error(message)

    def report(self, token: Token, message: str) -> None:
        """Record an error that leaves the rest of the formula readable."""
        self.findings.add(self.error(token, message))

    def note(self, token: Token, message: str) -> None:
        self.findings.note(self.text.at(token.start), message)

    def open(self) -> Token:
        if len(self.opened) == MAX_NESTING:
            raise self.error(
                self.ahead,
                f"Brackets nest at most {MAX_NESTING} deep. Name a part under [definitions].",
            )
        self.opened.append(self.advance())
        return self.opened[-1]

    def close(self) -> None:
        opening = self.opened.pop()
        closing = _CLOSED_BY[opening.text]
        if self.take(closing):
            return
        if self.ahead.kind == "end" or self.ahead.is_symbol(*CLOSING):
            needed = _SHOWN.get(closing, closing)
            raise self.error(opening, f"This bracket is not closed. Add the {needed} it needs.")
        raise self.unexpected()

    def decimal_comma(self, position: int) -> PlacedError | None:
        comma = self.tokens[position]
        if not comma.is_symbol(","):
            return None
        before, after = self.tokens[position - 1], self.tokens[position + 1]
        if before.kind != "number" or after.kind != "number" or after.start != before.end + 1:
            return None
        whole, rest = self.typed(before), self.typed(after)
        return self.error(
            comma,
            f"The comma in {whole},{rest} is ambiguous. Write decimals with a point, as in "
            f"{whole}.{rest}, and thousands with no separator. Between values, add a space.",
        )

    def unexpected(self) -> PlacedError:
        """The error for what follows a complete formula."""
        token = self.ahead
        if token.is_symbol(","):
            return self.decimal_comma(self.position) or self.error(
                token, "Expected one value, but found a comma. Put each entry on its own line."
            )
        if token.is_symbol(*CLOSING):
            return self.error(token, "This bracket closes nothing. Remove it, or add its partner.")
        if token.is_symbol(*_STRAYS):
            return self.error(token, _STRAYS[token.text])
        return self.error(token, f"Expected an operator, but {self.found()}.")

    def found(self) -> str:
        is_end = self.ahead.kind == "end"
        return "the formula ends" if is_end else f"found {self.typed(self.ahead)!r}"
