"""What the key of an equation, or of a start value, says: which state, and at which step."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxbif.notation.formulas import latex
from jaxbif.notation.formulas.scope import NEW_VALUE
from jaxbif.notation.formulas.words import LETTER, MINUS, OFFSET, plain_name, read_offset, read_word
from jaxbif.notation.names import normal_name

_PRIME = r"['’′]|\^\{?\\prime\}?"
_BRACKETED = re.compile(rf"[(\[{{]({LETTER})({OFFSET})?[)\]}}]")
_MISMATCHED = re.compile(rf"_[(\[{{]({LETTER}{OFFSET})[)\]}}]$")
_SUBSCRIPTED = re.compile(rf"(.+?)_?({LETTER})")
# With no offset to show that it is an index, any other letter is taken for a part of the name.
_LONE_INDICES = "nktijm"
_DERIVATIVES = [
    re.compile(r"d(.+?)(?:\(t\))?(?:/?dt)?"),
    re.compile(rf"(.+?)(?:{_PRIME}|_?dot)?(?:\(t\))?"),
    re.compile(r"\\[dt]?frac\{d(.+?)(?:\(t\))?\}\{dt\}"),
]
_UPRIGHT_D = re.compile(rf"{latex.FONT}\{{d\}}|\{{\\rm d\}}")
_STEP = rf"[{MINUS}]?[0-9]{{1,4}}"
_AT_A_STEP = [
    re.compile(rf"(.+)[(\[]({_STEP})[)\]]"),
    re.compile(rf"(.+?)_[(\[{{]({_STEP})[)\]}}]"),
    re.compile(rf"(.+?)_?({_STEP}|₋?[₀-₉]{{1,4}})"),
    # The start of x1 may be x10, and that of x_1 may be x_{1,0}.
    re.compile(r"(.+)([0-9])"),
    re.compile(rf"(.+),({_STEP})(?=\}})\}}"),
]


class LeftSide(NamedTuple):
    """`x_{n+1}` has the index `letter` n and the `offset` 1. For `x` and `x'` there is no index."""

    name: str
    letter: str | None = None
    offset: int = 1


def without_layout(key: str) -> str:
    """The key without what LaTeX puts around an equation, and without spaces."""
    key = latex.LAYOUT.sub(" ", key).strip().strip("& ")
    if key.startswith("{") and key.endswith("}") and not read_word(key, 0):
        key = key[1:-1]
    # A space that ends a command has to stay.
    return re.sub(r"(\\[A-Za-z]+ )(?=[A-Za-z])|\s", lambda match: match[1] or "", key)


def next_values(key: str) -> Iterator[LeftSide]:
    """What the left side of a map's equation could mean, the most literal first."""
    text = without_layout(key)
    # A slip such as x_{n+1) still has one reading.
    word = read_word(_MISMATCHED.sub(r"_{\1}", text), 0)
    if not word:
        return
    rest = text[word.end :]
    if word.offset is None and re.fullmatch(f"|{_PRIME}", rest):
        yield LeftSide(word.text)
        if not rest and (match := NEW_VALUE.fullmatch(word.text)):
            yield LeftSide(match[1])
    if word.offset is None and (match := _BRACKETED.fullmatch(rest)):
        yield LeftSide(word.text, normal_name(match[1]), read_offset(match[2]))
    # Copied from a page, x_{n+1} comes out as xn+1.
    has_lost_braces = word.offset is None and re.fullmatch(OFFSET, rest) and key.endswith(rest)
    if (not rest or has_lost_braces) and (match := _SUBSCRIPTED.fullmatch(word.text)):
        offset = read_offset(rest) if rest else word.offset or 0
        if offset or match[2] in _LONE_INDICES:
            # A lowered letter needs no underscore, so that of lambda_ₙ is a part of the name.
            name = word.text[:-1] if re.search("_[ₙₜ]", text) else match[1]
            yield LeftSide(name, match[2], offset)


def derivatives(key: str) -> Iterator[LeftSide]:
    """What the left side of a differential equation could mean, the most literal first."""
    text = without_layout(_UPRIGHT_D.sub("d", key))
    matches = filter(None, (pattern.fullmatch(text) for pattern in _DERIVATIVES))
    for name in filter(None, map(plain_name, [text, *(match[1] for match in matches)])):
        yield LeftSide(name)
        if name.endswith("_dot"):
            yield LeftSide(name.removesuffix("_dot"))


def numbered(key: str) -> Iterator[tuple[str, int]]:
    """The name and the step that a start such as `x(0)`, `x_0` or `x_{-1}` could mean."""
    text = without_layout(key)
    for match in filter(None, (pattern.fullmatch(text) for pattern in _AT_A_STEP)):
        if name := plain_name(match[1] + "}" * (match[1].count("{") > match[1].count("}"))):
            yield name, read_offset(match[2])
