"""What a name is, and which spellings are the same name."""

import re
import unicodedata
from collections.abc import Callable, Iterable

_SMALL_LETTERS = dict(
    zip(
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi "
            "rho sigma tau upsilon phi chi psi omega",
        ),
        "αβγδεζηθικλμνξοπρστυφχψω",
        strict=True,
    )
)
GREEK = _SMALL_LETTERS | {word.title(): letter.upper() for word, letter in _SMALL_LETTERS.items()}
GREEK_WORDS = {letter: word for word, letter in GREEK.items()}


def name_length(text: str, start: int = 0) -> int:
    """How many characters from `start` make a name: a letter, then letters, digits or `_`."""
    end = start
    while end < len(text) and _belongs_in_name(text[end], first=end == start):
        end += 1
    return end - start


def _belongs_in_name(character: str, first: bool) -> bool:
    # Python's own rule will not do: it takes x·y and xⁿ for single names.
    form = unicodedata.decomposition(character)
    category = unicodedata.category(character)
    if form.startswith("<super>"):
        return False
    if form.startswith("<sub>"):
        return not first and character.isalnum()
    letter = character == "_" or category in ("Lu", "Ll", "Lo")
    return letter or (not first and category in ("Nd", "Mn", "Mc"))


def normal_name(name: str) -> str:
    """One form for look-alikes: µ and μ, ϕ and φ, x₁ and x1. Python treats keywords likewise."""
    return unicodedata.normalize("NFKC", name)


def spelled_out(name: str) -> str:
    return "".join(GREEK_WORDS.get(character, character) for character in normal_name(name))


def _without_underscore(name: str) -> str:
    """a_1 as a1. Before a letter the underscore stays, since ax may be a product."""
    return re.sub(r"(?<=[^\d_])_(?=\d)", "", spelled_out(name))


class Spellings:
    """Finds which of some known names a spelling means. Letter case always counts."""

    _FORMS: tuple[Callable[[str], str], ...] = (str, normal_name, spelled_out, _without_underscore)

    def __init__(self, known: Iterable[str]) -> None:
        self._by_form: list[dict[str, set[str]]] = [{} for _ in self._FORMS]
        for name in known:
            for form, names in zip(self._FORMS, self._by_form, strict=True):
                names.setdefault(form(name), set()).add(name)

    def find(self, spelling: str) -> str | None:
        """None if it matches no name, or several equally well."""
        for form, names in zip(self._FORMS, self._by_form, strict=True):
            if len(matches := names.get(form(spelling), ())) == 1:
                return next(iter(matches))
        return None


def resolve_name(name: str, known: Iterable[str]) -> str:
    """The one of `known` that `name` means: `γ` and `gamma` are the same unless both are known.

    So are `c_{pa}`, as a model file may have it, and `c_pa`. Letter case always counts. A name that
    matches none, or several, is returned as it is.

    >>> resolve_name("γ", ["gamma", "K"])
    'gamma'
    """
    spellings = Spellings(known)
    return spellings.find(name) or spellings.find(re.sub(r"[\\{}]", "", name)) or name
