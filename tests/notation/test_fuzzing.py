"""Whatever the text, reading it ends, with a specification or with errors that have a place."""

import random
import re
from pathlib import Path

import pytest

from jaxbif.errors import InvalidValueError
from jaxbif.formulas.limits import MAX_NESTING
from jaxbif.formulas.syntax import names_in
from jaxbif.notation.display.markup import Notation
from jaxbif.notation.display.typesetting import as_text
from jaxbif.notation.files.specification import read_specification

ROOT = Path(__file__).parents[2]
FILES = [
    *(path.read_text("utf-8") for path in sorted(ROOT.glob("examples/*.toml"))),
    *re.findall(r"```toml\n(.*?)```", (ROOT / "docs/model-files.md").read_text("utf-8"), re.S),
]
HEAD = "[state]\nx = 1\ny = 1\n[parameters]\na = 2\n\\mu_l = 1\n[helpers]\ng_n = x\n[map]\ny' = x\n"
EQUATION = HEAD + "x_{n+1} = "
FRAGMENTS = [
    *"xyagne129.,;+-*/^_()[]{}<>=|&%'\"$#~²ₙ√π⌊⌋·\\ \n",
    *re.split(
        ";",
        r"x_n;x_{n-1};y';y(n+1);g(n-2);_{;^{;(n;₊₁;1e;exp(;sin ;max(;where(;gamma(; mod ;(mod; if ;"
        r" else ; then ; and ; or ; not ;np.;x<1;\mu_l;\mu;\Delta ;\frac;\sqrt;\left;\right;\cdot;"
        r"\text{;\mathrm{e};\bar;\log_;\pmod;\quad;\begin{cases};\end{cases};\\;[ode];[box];x(-1)",
    ),
]


def check(text):
    """The specification, or None. One that is given must be whole, and ready to display."""
    try:
        specification = read_specification(text, "m.toml")
    except InvalidValueError as error:
        message = str(error)
    else:
        assert list(specification.equations) == list(specification.start)
        known = specification.known_names()
        for formula in (*specification.equations.values(), *specification.definitions.values()):
            assert set(names_in(formula.tree)) <= set(known)
            assert as_text(formula.tree)
            assert Notation(known).write(formula.tree).latex
        return specification
    assert message.startswith("m.toml")
    return None


def random_formula(generator):
    return EQUATION + "".join(generator.choices(FRAGMENTS, k=generator.randint(1, 9)))


def damaged_file(generator):
    text = generator.choice(FILES)
    for _ in range(generator.randint(1, 3)):
        start = generator.randrange(len(text) + 1)
        inserted = "".join(generator.choices(FRAGMENTS, k=generator.randrange(3)))
        text = text[:start] + inserted + text[start + generator.choice([0, 1, 1, 8]) :]
    return text


@pytest.mark.parametrize(("make", "count"), [(random_formula, 1500), (damaged_file, 500)])
def test_random_text(make, count):
    generator = random.Random(14)
    accepted = sum(check(make(generator)) is not None for _ in range(count))
    assert 0.02 * count < accepted < 0.9 * count


def filled(unit, before=EQUATION, after="x"):
    """With the unit more often than Python can recurse."""
    return before + unit * 2000 + after


def nested(opening, closing, depth=MAX_NESTING):
    return EQUATION + opening * depth + "x" + closing * depth


SHIFTS = "".join(f"u{i + 1}_n = u{i}_n + u{i}_{{n-1}}\n" for i in range(120))
# Each would take very long, or overflow the stack, if some step were exponential or recursive.
LARGE = {
    "product": (filled("x "), True),
    "one word": (filled("xa"), False),
    "unknown words": (filled("q + "), False),
    "choices": (filled("x if x < 1 else "), False),
    "negations": (filled("not ", EQUATION + "x if ", "x < 1 else a"), True),
    "remainders": (filled("% a ", EQUATION + "x ", ""), False),
    "roots": (filled("√"), False),
    "fractions": (filled(r"\frac"), False),
    "subscripts": (filled("^{a}_", EQUATION + "x"), False),
    "open braces": (filled("x_{"), False),
    "open cases": (filled(r"\begin{cases}"), False),
    "bars": (filled("|"), False),
    "pairs of bars": (filled("|x|a"), True),
    "spaced subscripts": (filled(" _a", EQUATION + "x"), False),
    "rows": (filled(r"\\ "), False),
    "odd roots": (nested(r"\sqrt[5]{", "}"), True),
    "long offset": (filled("9", EQUATION + "x_{n-", "}"), False),
    "long key": (filled("x_1", HEAD, " = x"), False),
    "long start": (filled("1", "[state]\nx", " = 1\n[map]\nx = 1"), False),
    "broken lines": (filled('a = "\n', HEAD), False),
    "chains": (nested("(0 < ", " < 1)"), False),
    "brackets": (nested("1 - a/-sin(", ")^2"), True),
    "every level": (
        nested("(a if x > 0 or not x > 0 and 0 < -a/-(x)^-", " % 2 else a)", 31),
        False,
    ),
    "shifted definitions": (f"{EQUATION}u120_n\n".replace("g_n = x", f"u0 = x\n{SHIFTS}"), False),
}


@pytest.mark.parametrize("name", LARGE)
def test_long_and_deep_text(name):
    text, is_valid = LARGE[name]
    assert (check(text) is not None) == is_valid
