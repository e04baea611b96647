"""What a name is, and which spellings are the same name."""

import re
import unicodedata
from collections.abc import Iterable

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


def resolve_name(name: str, known: Iterable[str]) -> str:
    """The one of `known` that `name` means: `γ` and `gamma` are the same unless both are known.

    Letter case always counts. A name that matches none, or several, is returned as it is.

    >>> resolve_name("γ", ["gamma", "K"])
    'gamma'
    """
    choices = list(known)
    if name in choices:
        return name
    for form in (normal_name, spelled_out):
        wanted = form(name)
        matches = [choice for choice in choices if form(choice) == wanted]
        if len(matches) == 1:
            return matches[0]
    return name
