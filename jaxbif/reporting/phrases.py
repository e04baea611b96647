"""Text with names and numbers in it, which is set for the page and for LaTeX once all is known.

How many digits a threshold needs depends on the others in the report, so nothing is rounded sooner.
"""

import html
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from jaxbif.notation.display.digits import Number, Rounding
from jaxbif.notation.display.markup import Notation, Piece, latex_text
from jaxbif.notation.display.passages import Math
from jaxbif.plot.style import words

# A value that the user gave is not a result, and gets this many digits whatever the results get.
_GIVEN_DIGITS = 10
_EXPONENT = re.compile(r"e\+?(-?)0*(\d+)")


class Name(NamedTuple):
    """The name of a state or a parameter, to be typeset as in the equations."""

    text: str


Part = str | Name | Number | Math


class Phrase(str):
    """Plain text, as a file for programs has it, and the `parts` from which it is typeset."""

    parts: tuple[Part, ...]

    def __new__(cls, parts: Iterable[Part], plain: str | None = None) -> Self:
        flat = tuple(x for each in parts for x in parts_of(each))
        self = super().__new__(cls, "".join(map(_plain, flat)) if plain is None else plain)
        self.parts = flat
        return self


def parts_of(text: Part) -> tuple[Part, ...]:
    return text.parts if isinstance(text, Phrase) else (text,)


def _plain(part: Part) -> str:
    if isinstance(part, Number):
        return _with_signs(Rounding(_GIVEN_DIGITS).spell(part))
    return part if isinstance(part, str) else part.text


def _with_signs(number: str) -> str:
    return number.replace("-", "−").replace("inf", "∞")


def phrase(template: str, *fillings: Part) -> Phrase:
    """Return the template with a filling in place of each {}. It must hold no user's text."""
    texts = template.split("{}")
    pairs = zip(texts, (*fillings, ""), strict=True)
    return Phrase(itertools.chain.from_iterable(pairs))


def joined(items: Iterable[Part], separator: str = ", ") -> Phrase:
    return Phrase([part for each in items for part in (separator, each)][1:])


def given(value: float, series: str | None = None) -> Number:
    """Return a value that the user chose, such as the end of a range."""
    return Number(float(value), series, least_digits=_GIVEN_DIGITS)


def in_words(name: str) -> str:
    """Return a fixed point's name as figures show it, with spaces for underscores."""
    return words(name) if name.isidentifier() else name


def fixed_point_name(name: str) -> Phrase:
    return Phrase([in_words(name)], name)


class Typesetter:
    """Sets the phrases of one report.

    Args:
        names: The model's states and parameters, no two of which may look the same.
        digits: The significant digits of a result that needs no more.
        texts: All that the report will show, so that its thresholds can be told apart.
    """

    def __init__(self, names: Iterable[str], digits: int, texts: Iterable[Part] = ()) -> None:
        parts = [part for each in texts for part in parts_of(each)]
        self._symbols = Notation({*names, *(x.text for x in parts if isinstance(x, Name))}).symbols
        numbers = (each for each in parts if isinstance(each, Number))
        self._rounding = Rounding(digits, numbers, keeps_zeros=True)

    def plain(self, text: Part) -> str:
        """Return the text without markup, for estimates of its width."""
        return "".join(
            _EXPONENT.sub(r" × 10\2", self._rounding.spell(x))
            if isinstance(x, Number)
            else _plain(x)
            for x in parts_of(text)
        )

    def html(self, text: Part) -> str:
        return "".join(map(self._html, self._resolved(text)))

    def latex(self, text: Part) -> str:
        """Return LaTeX that needs no package."""
        return "".join(map(self._latex, self._resolved(text)))

    def _resolved(self, text: Part) -> Iterator[str | Number | Piece]:
        for part in parts_of(text):
            if isinstance(part, Name):
                piece = self._symbols[part.text]
                # What is no symbol stays text, as it does in the figures.
                yield part.text if r"\text" in piece.latex else piece
            else:
                yield part.piece if isinstance(part, Math) else part

    def _html(self, part: str | Number | Piece) -> str:
        if isinstance(part, Number):
            spelled = _EXPONENT.sub(r" × 10<sup>\1\2</sup>", self._rounding.spell(part))
            return _with_signs(spelled).replace(" × ", "\N{NO-BREAK SPACE}×\N{NO-BREAK SPACE}")
        return html.escape(part) if isinstance(part, str) else f"<math>{part.mathml}</math>"

    def _latex(self, part: str | Number | Piece) -> str:
        if isinstance(part, Number):
            spelled = _EXPONENT.sub(r" \\times 10^{\1\2}", self._rounding.spell(part))
            return "$" + spelled.replace("inf", r"\infty") + "$"
        return latex_text(part) if isinstance(part, str) else f"${part.latex}$"
