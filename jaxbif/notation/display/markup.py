"""Write a formula's tree as MathML and LaTeX, side by side so that the two cannot disagree."""

import collections
import enum
import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxbif.formulas.names import GREEK, GREEK_WORDS
from jaxbif.formulas.syntax import Call, Name, Node, Number, Product, Sum


class Binding(enum.IntEnum):
    """How tightly a piece holds together, which decides where it needs brackets."""

    JUNCTION = -1
    SUM = 0
    PRODUCT = 1
    FRACTION = 2
    POWER = 3
    ATOM = 4


class Piece(NamedTuple):
    """`mathml` is always a single element."""

    mathml: str
    latex: str
    binding: Binding = Binding.ATOM


# After the name of a state, this makes that of a fixed point's coordinate.
STAR = "∗"
_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    # After the end of a table's row, these would be read as its options.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "–": "--",
}
# LaTeX has no commands for the Greek letters that look like Latin ones.
_LATEX_LETTERS = {letter: "\\" + word for letter, word in GREEK_WORDS.items()} | {
    greek: rf"\mathrm{{{latin}}}"
    for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
}
_RELATIONS = {
    "less": ("<", "<"),
    "less_equal": ("≤", r"\leq"),
    "greater": (">", ">"),
    "greater_equal": ("≥", r"\geq"),
    "equal": ("=", "="),
    "not_equal": ("≠", r"\neq"),
}
_JUNCTIONS = {"logical_and": ("∧", r"\land"), "logical_or": ("∨", r"\lor")}
_FENCES = {
    "abs": ("|", "|", "|", "|"),
    "floor": ("⌊", "⌋", r"\lfloor", r"\rfloor"),
    "ceil": ("⌈", "⌉", r"\lceil", r"\rceil"),
}
_FUNCTION_WORDS = {"log": "ln", "sign": "sgn", "minimum": "min", "maximum": "max"}
_LATEX_FUNCTIONS = re.compile("exp|ln|min|max|(sin|cos|tan)h?|arc(sin|cos|tan)")
_THIN_SPACE = Piece('<mo lspace="0" rspace="0.17em">&#x2062;</mo>', r"\,")


def operator(character: str, latex: str | None = None) -> Piece:
    return Piece(f"<mo>{html.escape(character)}</mo>", latex or character)


def row(pieces: Sequence[Piece], binding: Binding) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    mathml = "".join(piece.mathml for piece in pieces)
    return Piece(f"<mrow>{mathml}</mrow>", " ".join(piece.latex for piece in pieces), binding)


def fraction(top: Piece, bottom: Piece) -> Piece:
    return Piece(
        f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>",
        rf"\frac{{{top.latex}}}{{{bottom.latex}}}",
        Binding.FRACTION,
    )


def bracketed(inner: Piece, fences: Sequence[str] = "()()") -> Piece:
    left, right, latex_left, latex_right = fences
    return Piece(
        f"<mrow><mo>{left}</mo>{inner.mathml}<mo>{right}</mo></mrow>",
        rf"\left{latex_left} {inner.latex} \right{latex_right}",
    )


def matrix(rows: Sequence[Sequence[Piece]]) -> Piece:
    cells = ("".join(f"<mtd>{each.mathml}</mtd>" for each in row) for row in rows)
    table = "".join(f"<mtr>{each}</mtr>" for each in cells)
    latex = r" \\ ".join(" & ".join(each.latex for each in row) for row in rows)
    return Piece(
        f"<mrow><mo>(</mo><mtable>{table}</mtable><mo>)</mo></mrow>",
        rf"\begin{{pmatrix}} {latex} \end{{pmatrix}}",
    )


def upright(word: str) -> Piece:
    """One of jaxbif's own words, never a user's."""
    return Piece(f'<mi mathvariant="normal">{word}</mi>', rf"\mathrm{{{word}}}")


def applied(function: str, arguments: Sequence[Piece]) -> Piece:
    word = _FUNCTION_WORDS.get(function, function)
    latex = "\\" + word if _LATEX_FUNCTIONS.fullmatch(word) else rf"\operatorname{{{word}}}"
    head = Piece(f"<mi>{word}</mi>", latex)
    if word == "gamma":
        head = symbol("Gamma")
    if word in ("log2", "log10"):
        head = _subscripted(Piece("<mi>log</mi>", r"\log"), _digits(word[3:]))
    listed = [piece for argument in arguments for piece in (operator(","), argument)][1:]
    inner = bracketed(row(listed, Binding.SUM))
    mathml = f"<mrow>{head.mathml}<mo>&#x2061;</mo>{inner.mathml}</mrow>"
    return Piece(mathml, head.latex + inner.latex, Binding.POWER)


def product(factors: Sequence[Piece]) -> Piece:
    if len(factors) == 1:
        return factors[0]
    pieces: list[Piece] = []
    for factor in factors:
        factor = _at_least(Binding.PRODUCT, factor)
        if pieces:
            pieces.append(operator("⋅", r"\cdot") if _blur(pieces[-1], factor) else _THIN_SPACE)
        pieces.append(factor)
    return row(pieces, Binding.PRODUCT)


def _blur(left: Piece, right: Piece) -> bool:
    """Whether two factors side by side would read as one number, mixed number or word."""
    return bool(
        right.latex[0].isdigit()
        or (left.latex[-1].isdigit() and right.latex.startswith(r"\frac"))
        or any(each.latex.startswith((r"\mathit", r"\text")) for each in (left, right))
    )


def _at_least(binding: Binding, piece: Piece) -> Piece:
    return piece if piece.binding >= binding else bracketed(piece)


def _digits(text: str) -> Piece:
    return Piece(f"<mn>{text}</mn>", text)


def _subscripted(base: Piece, index: Piece) -> Piece:
    return Piece(f"<msub>{base.mathml}{index.mathml}</msub>", f"{base.latex}_{{{index.latex}}}")


def _raised(base: Piece, exponent: Piece) -> Piece:
    base = _at_least(Binding.ATOM, base)
    mathml = f"<msup>{base.mathml}{exponent.mathml}</msup>"
    return Piece(mathml, f"{base.latex}^{{{exponent.latex}}}", Binding.POWER)


def latex_text(text: str) -> str:
    """Return any text as LaTeX that prints it, and needs no package."""
    return "".join(map(_latex_character, text))


def _latex_character(character: str) -> str:
    if not character.isprintable():
        return " "
    # LaTeX cannot read the variants of Greek letters, such as ϑ and ά, so they get the plain one.
    letter = unicodedata.normalize("NFKD", character)[0].replace("ς", "σ")
    if letter in _LATEX_LETTERS:
        return f"${_LATEX_LETTERS[letter]}$"
    return _LATEX_ESCAPES.get(character, character)


def _verbatim(name: str) -> Piece:
    return Piece(f"<mtext>{html.escape(name)}</mtext>", rf"\text{{{latex_text(name)}}}")


def _word(word: str) -> Piece:
    letter = GREEK.get(word, word)
    if letter in _LATEX_LETTERS:
        return Piece(f"<mi>{letter}</mi>", _LATEX_LETTERS[letter])
    if not (word.isascii() and word.isalnum()):
        return _verbatim(word)
    if word.isdigit():
        return _digits(word)
    return Piece(f"<mi>{word}</mi>", word if len(word) == 1 else rf"\mathit{{{word}}}")


def symbol(name: str) -> Piece:
    """A name as mathematics: `alpha1` and `K_max` have subscripts."""
    if name.endswith("'") and name[-2:-1] not in "'":
        base = symbol(name[:-1])
        mathml = f"<msup>{base.mathml}<mo>′</mo></msup>"
        return Piece(mathml, f"{{{base.latex}}}'", Binding.POWER)
    if name.endswith(STAR):
        base = symbol(name[:-1])
        mathml = f"<msup>{base.mathml}<mo>*</mo></msup>"
        return Piece(mathml, f"{{{base.latex}}}^{{*}}", Binding.POWER)
    match = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+)|([0-9]+))?", name)
    if not match:
        return _verbatim(name)
    index = match[2] or match[3]
    return _subscripted(_word(match[1]), _word(index)) if index else _word(match[1])


class Notation:
    """Writes trees over one model's names."""

    def __init__(self, names: Iterable[str]) -> None:
        symbols = {name: symbol(name) for name in names}
        uses = collections.Counter(piece.mathml for piece in symbols.values())
        # A model may have both gamma and γ, or x1 and x_1. They must not look the same.
        self.symbols = {
            name: piece if uses[piece.mathml] == 1 or name in GREEK_WORDS else _verbatim(name)
            for name, piece in symbols.items()
        }
        self.has_own_pi = symbol("pi").mathml in uses

    def write(self, node: Node) -> Piece:
        match node:
            case Number(value):
                return self.number(value)
            case Name(name):
                return self.symbols[name]
            case Sum(terms):
                return signed_sum([(sign, self.write(term)) for sign, term in terms])
            case Product(factors):
                return self.quotients(factors)
            case Call(function, arguments):
                return _call(function, [self.write(argument) for argument in arguments])

    def number(self, value: float) -> Piece:
        if value < 0:
            return signed_sum([("-", self.number(-value))])
        if math.isnan(value):
            return upright("NaN")
        if math.isinf(value):
            return Piece("<mi>∞</mi>", r"\infty")
        if value in (math.pi, math.tau) and not self.has_own_pi:
            return symbol("pi") if value == math.pi else product([_digits("2"), symbol("pi")])
        digits, _, exponent = repr(abs(value)).removesuffix(".0").partition("e")
        if not exponent:
            return _digits(digits)
        scale = _raised(_digits("10"), self.number(float(exponent)))
        return scale if digits == "1" else product([_digits(digits), scale])

    def quotients(self, factors: Sequence[tuple[str, Node]]) -> Piece:
        """a*b/c/d*e is ab over cd, then e."""
        finished: list[Piece] = []
        above: list[Piece] = []
        below: list[Piece] = []
        for sign, factor in factors:
            if sign == "*" and below:
                finished.append(fraction(product(above), product(below)))
                above, below = [], []
            (above if sign == "*" else below).append(self.write(factor))
        last = [fraction(product(above), product(below))] if below else above
        return product(finished + last)


def signed_sum(terms: Sequence[tuple[str, Piece]]) -> Piece:
    pieces: list[Piece] = []
    for sign, term in terms:
        if sign == "-":
            pieces += [operator("−", "-"), _at_least(Binding.PRODUCT, term)]
        elif pieces:
            pieces += [operator("+"), bracketed(term) if term.latex.startswith("-") else term]
        else:
            pieces.append(term)
    return row(pieces, Binding.SUM)


def _call(function: str, arguments: Sequence[Piece]) -> Piece:
    first = arguments[0]
    if function == "power":
        return _raised(*arguments)
    if function == "sqrt":
        return Piece(f"<msqrt>{first.mathml}</msqrt>", rf"\sqrt{{{first.latex}}}", Binding.POWER)
    if function == "root":
        degree = arguments[1]
        mathml = f"<mroot>{first.mathml}{degree.mathml}</mroot>"
        return Piece(mathml, rf"\sqrt[{{{degree.latex}}}]{{{first.latex}}}", Binding.POWER)
    if function in _FENCES:
        return bracketed(first, _FENCES[function])
    if function in _RELATIONS:
        return row([first, operator(*_RELATIONS[function]), arguments[1]], Binding.SUM)
    if function in _JUNCTIONS:
        parts = [_at_least(Binding.SUM, each) for each in arguments]
        listed = [piece for part in parts for piece in (operator(*_JUNCTIONS[function]), part)]
        return row(listed[1:], Binding.JUNCTION)
    if function == "logical_not":
        return row([operator("¬", r"\lnot"), bracketed(first)], Binding.SUM)
    if function == "where":
        return _cases(*arguments)
    return applied(function, arguments)


def _cases(condition: Piece, chosen: Piece, otherwise: Piece) -> Piece:
    return Piece(
        '<mrow><mo>{</mo><mtable columnalign="left">'
        f"<mtr><mtd>{chosen.mathml}</mtd><mtd><mtext>if&#xA0;</mtext>{condition.mathml}</mtd></mtr>"
        f"<mtr><mtd>{otherwise.mathml}</mtd><mtd><mtext>otherwise</mtext></mtd></mtr>"
        "</mtable><mo>}</mo></mrow>",
        rf"\left\{{ \begin{{array}}{{ll}} {chosen.latex} & \text{{if }} {condition.latex} \\ "
        rf"{otherwise.latex} & \text{{otherwise}} \end{{array}} \right\}}",
        Binding.FRACTION,
    )
