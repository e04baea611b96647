"""The names that a model's formulas may use, and what to say of a word that is none of them."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Collection
from typing import ClassVar, NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.formulas import syntax
from jaxbif.formulas.names import GREEK, GREEK_WORDS, Spellings
from jaxbif.formulas.words import LETTER

# The letters that are taken for the step where the left sides do not show which is meant.
USUAL_INDICES = ("n", "k", "t", "i")
NEW_VALUE = re.compile(r"(.+?)_?(?:next|new)")
_INDEXED = re.compile(rf"(.+?)(_?)({LETTER})")
_RANDOM = re.compile(r"randn?|random\w*|normal|normrnd|uniform|[rd]norm|runif|noise", re.IGNORECASE)
_TOWARDS_ZERO = "To round towards 0, write sign(x)*floor(abs(x))."
_REMAINDERS = (
    "Write mod(a, b) for the remainder with the sign of b, or sign(a)*mod(abs(a), abs(b)) for that "
    "with the sign of a, as MATLAB's rem and C's fmod give it."
)
_STEP = (
    "Write where(x >= 0, 1, 0) for a step that is 1 at 0, or (1 + sign(x))/2 for one that is 1/2."
)
_REAL_ROOT = r"Write \sqrt[n]{x} for the real root."
# Functions of other languages, many of which differ from one to the next, and what to write.
OTHER_FUNCTIONS = {
    "ran": 'For XPPAUT\'s ran(a), add the section [noise] with the line `xi = "uniform"`, and '
    "write a*xi here.",
    "round": "Write sign(x)*floor(abs(x) + 0.5) to round halves away from 0, as MATLAB does, or "
    "where(mod(x, 2) == 0.5, floor(x), floor(x + 0.5)) to round them to even, as Python and "
    "Mathematica do.",
    "flr": "Write floor(x).",
    **{f"ar{name}": f"Write arc{name}(x)." for name in ("sinh", "cosh", "tanh")},
    **dict.fromkeys(("gammaln", "lgamma", "loggamma"), "Write ln(Gamma(x))."),
    **dict.fromkeys(("fix", "trunc", "int", "integerpart"), _TOWARDS_ZERO),
    **dict.fromkeys(("frac", "fractionalpart"), "Write mod(x, 1), or sign(x)*mod(abs(x), 1)."),
    **dict.fromkeys(("rem", "fmod", "remainder"), _REMAINDERS),
    **dict.fromkeys(("heav", "heaviside", "heavisidetheta", "unitstep"), _STEP),
    **dict.fromkeys(("nthroot", "surd", "cuberoot"), _REAL_ROOT),
}


class Subscripted(NamedTuple):
    name: str
    # As in xn, with no mark between the name and its index.
    is_run_on: bool


@dataclasses.dataclass
class Scope:
    """`names` holds all declared names. Those in `varying` may take an index.

    `indices` are the letters that the left sides use for the step, and `has_braces` says whether
    they set it in braces, as LaTeX does.
    """

    names: Collection[str]
    states: Collection[str] = ()
    definitions: Collection[str] = ()
    varying: Collection[str] = ()
    indices: Collection[str] = ()
    has_braces: bool = False
    time: str | None = None
    # Unknown words are reported once, where they first appear.
    reported: set[str] = dataclasses.field(default_factory=set)
    # Messages end with this advice on a name that is not declared.
    to_declare: ClassVar[str] = "add it to [parameters]"

    @functools.cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.names)

    @property
    def usable_names(self) -> Collection[str]:
        return self.names

    def find(self, word: str) -> str | None:
        return self.spellings.find(word)

    def is_index(self, letter: str) -> bool:
        return letter in (self.indices or USUAL_INDICES) or letter == self.time

    def is_random(self, word: str) -> bool:
        return bool(_RANDOM.fullmatch(word))

    def is_parameter_or_state(self, letter: str) -> bool:
        return letter != self.time and self.find(letter) is not None

    def subscripted(self, word: str) -> Subscripted | None:
        """The declared name in `x_n` or `xn`."""
        match = _INDEXED.fullmatch(word)
        if match and self.is_index(match[3]) and (name := self.find(match[1])):
            return Subscripted(name, is_run_on=not match[2])
        return None

    def explain_unknown(self, word: str, is_called: bool) -> str:
        if self.is_random(word):
            return (
                f"A formula cannot draw a random number with {word}. Add the section [noise] with "
                'the line `xi = "normal"` or `xi = "uniform"`, and write xi here.'
            )
        if is_called and (advice := OTHER_FUNCTIONS.get(word.lower())):
            return f"A formula has no function {word}. {advice}"
        if is_called and len(word) > 1 and not ({*GREEK, *GREEK_WORDS} & {*word.split("_")}):
            functions = sorted([*syntax.FUNCTIONS, *syntax.RECIPROCALS])
            unknown = unknown_name("function", word, functions)
            return f"{unknown} Or, if {word} is a factor, {self.to_declare}."
        unknown_word = f"Unknown name {word!r}."
        if word in syntax.EULER:
            advice = self.to_declare.capitalize()
            return f"{unknown_word} {advice}, or write exp(1) for Euler's number."
        if self.is_index(word):
            return (
                f'{unknown_word} If it is the time, add `time = "{word}"` at the top of the file. '
                "If it is a constant, add it to [parameters]."
            )
        if found := self.subscripted(word):
            if found.name not in self.varying:
                return self.explain_constant(found.name)
            return f"{unknown_word} For {found.name} at this step, write {found.name}_{word[-1]}."
        if self.indices and (match := _INDEXED.fullmatch(word)) and match[2]:
            if self.find(match[1]) in self.varying:
                unknown_word += f" The left sides count steps by {', '.join(self.indices)}."
        elif len(word) == 1 and not word.isascii():
            unknown_word += f" It is the {unicodedata.name(word, 'letter').lower()}."
        nearest = str(unknown_name("name", word, self.usable_names)).partition(f"{word!r}.")[2]
        return f"{unknown_word}{nearest} Or {self.to_declare}."

    def explain_constant(self, name: str) -> str:
        return (
            f"{name} is a constant, so it takes no index. For a product, write {name}*(...). "
            f"If {name} changes from step to step, put it under [state] or [definitions]."
        )


class TieScope(Scope):
    """The scope of a tie, which is the same at every step, and so has no index and no noise."""

    to_declare = "give it a value, which makes it a new parameter"

    @property
    def usable_names(self) -> Collection[str]:
        return [name for name in self.names if name not in self.varying]

    def is_index(self, letter: str) -> bool:
        return False

    def is_random(self, word: str) -> bool:
        return False
