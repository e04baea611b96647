r"""Read a name with its subscript, typed plainly or in LaTeX: `c_{el}`, `\mu_l`, `x_{n+1}`."""

import re
from typing import NamedTuple

from jaxbif.formulas import latex
from jaxbif.formulas.names import GREEK, name_length, normal_name


class Word(NamedTuple):
    """`text` is the plain spelling. For `x_{n+1}` it is `x_n`, and the `offset` is 1.

    The word may be names run together, as `ax_n` is: `cuts` are where in `text` one could end.
    In `x^2_n` the word is in two parts, and `subscript` is where the second was typed.
    """

    text: str
    end: int
    cuts: range = range(0)
    offset: int | None = None
    subscript: range = range(0)


# The hyphen is last, where a character class takes it literally.
MINUS = "−–—‐‑‒﹣－-"
LETTER = r"[^\W\d_]"
# Four digits are more than any delay, and keep int() safe from a very long number.
OFFSET = rf"[+{MINUS}][0-9]{{1,4}}"
# Publishers' pages have spaces around _ and ^, which LaTeX ignores.
_GAP = r"[^\S\n]*"
_COMMAND = r"\\[A-Za-z]+"
_IN_A_FONT = re.compile(rf"{latex.FONT}\s*\{{\s*(\\?\w+)\s*\}}|\{{\\(?:rm|it|bf)\s+(\w+)\s*\}}")
# Equation editors put each letter in braces: {x}_{n}.
_IN_BRACES = re.compile(rf"(?<!\^)\{{\s*(\\?\w+)\s*\}}(?={_GAP}_)")
_ACCENTED = re.compile(
    rf"\\({'|'.join(latex.ACCENTS)})(?![a-z])\s*(?:\{{\s*(\\?\w+)\s*\}}|({_COMMAND}|{LETTER}))"
)
_MATHEMATICA_LETTER = re.compile(r"\\\[(Capital|Curly)?(\w+)\]")
_POWER_FIRST = re.compile(rf"{_GAP}\^{_GAP}(?:\d(?=_\D|[^\S\n]+_)|\{{[^{{}}]*\}}(?={_GAP}_))")
_SUBSCRIPT = re.compile(
    rf"{_GAP}_(?:{_GAP}\{{((?:[^{{}}]|\{{[^{{}}]*\}})*)\}}"
    rf"|({latex.FONT}\s*\{{\w+\}}|{_COMMAND}|(?<=\s_)[^\S\n]+[^\W_]\b)"
    rf"|[(\[](\s*{LETTER}\s*(?:[+{MINUS}]\s*\d+\s*)?)[)\]])"
)
_BEFORE_UNDERSCORE = re.compile(rf"{_GAP}(?=_)")
_STYLE = re.compile(rf"{latex.FONT}|\\(?:rm|it|[,;! ])(?![a-z])|[{{}}\s]")
_SUBSCRIPT_TEXT = re.compile(rf"(\w+(?:,\w+)*)|((?:\w+,)*{LETTER})({OFFSET})")
_UNICODE_OFFSET = re.compile("[₊₋][₀-₉]{1,4}")


def read_offset(text: str | None) -> int:
    """The number in "+1", "−2" or "₋₁". No text is 0."""
    return int(re.sub(f"[{MINUS}]", "-", normal_name(text or "0")))


def read_word(text: str, start: int) -> Word | None:
    """The word at `start`. It stops short of a subscript that is neither a label nor an index."""
    if length := name_length(text, start):
        plain = normal_name(text[start : start + length])
        word = Word(plain, start + length, range(1, len(plain)))
        if length > 1 and plain.endswith("_") and _SUBSCRIPT.match(text, word.end - 1):
            word = Word(plain[:-1], word.end - 1, range(1, len(plain) - 1))
        elif offset := _UNICODE_OFFSET.match(text, word.end):
            return word._replace(end=offset.end(), offset=read_offset(offset[0]))
    elif command := _command_word(text, start):
        word = command
    else:
        return None
    if text[start] != "_" and (power := _POWER_FIRST.match(text, word.end)):
        whole = _with_subscript(word._replace(end=power.end()), text)
        return whole._replace(end=word.end, subscript=range(power.end(), whole.end))
    return _with_subscript(word, text)


def plain_name(text: str) -> str | None:
    r"""The name that the whole of `text` spells: `mu_l` for `$\mu_{l}$`. None if it is no name."""
    text = re.sub(rf"^\\Delta +(?={LETTER}$)", "Δ", text.strip("$ "))
    word = read_word(text, 0)
    return word.text if word and word.end == len(text) and word.offset is None else None


def _command_word(text: str, start: int) -> Word | None:
    if match := _MATHEMATICA_LETTER.match(text, start):
        letter = GREEK.get(match[2] if match[1] == "Capital" else match[2].lower())
        return Word(letter, match.end()) if letter else None
    if match := _IN_A_FONT.match(text, start) or _IN_BRACES.match(text, start):
        name = _letter_or_name(match[1] or match[2])
    elif match := _ACCENTED.match(text, start):
        name = _letter_or_name(match[2] or match[3])
        name = name and f"{name}_{latex.ACCENTS[match[1]]}"
    elif match := latex.COMMAND.match(text, start):
        name = latex.LETTERS.get(match[1])
    return Word(name, match.end()) if match and name else None


def _letter_or_name(typed: str) -> str | None:
    if typed.startswith("\\"):
        return latex.LETTERS.get(typed[1:])
    return normal_name(typed) if name_length(typed) == len(typed) else None


def _with_subscript(word: Word, text: str) -> Word:
    if match := _SUBSCRIPT.match(text, word.end):
        inside = _STYLE.sub("", match[1] or match[2] or match[3] or "")
        inside = re.sub(_COMMAND, lambda each: latex.LETTERS.get(each[0][1:], each[0][1:]), inside)
        if not (parts := _SUBSCRIPT_TEXT.fullmatch(normal_name(inside))):
            return word
        label = (parts[1] or parts[2]).replace(",", "_")
        offset = read_offset(parts[3]) if parts[3] else None
        return Word(f"{word.text}_{label}", match.end(), word.cuts, offset)
    if (gap := _BEFORE_UNDERSCORE.match(text, word.end)) and word.text[0] != "_":
        # After a command or a space: the rest of \mu_l, or of \mu _lx_{n-1}.
        rest = read_word(text, gap.end())
        assert rest, "a name may begin with an underscore"
        size = len(word.text)
        cuts = range(word.cuts.start or size + 2, size + rest.cuts.stop)
        return rest._replace(text=word.text + rest.text, cuts=cuts)
    return word
