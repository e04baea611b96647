"""Random expressions, printed in each notation and read back, against the `math` module.

The printers here share nothing with jaxbif's. Now and then one uses a form that the manual lists
as having two readings. Only then may the formula be refused, or be read otherwise with a warning.
"""

import collections
import math
import operator
import random
from typing import NamedTuple

import numpy as np
import pytest

from jaxbif.errors import InvalidValueError
from jaxbif.formulas.evaluation import evaluate
from jaxbif.notation.files.specification import read_specification

FORMULAS = 400
VALUES = {"x": 0.37, "y": -1.3, "x_lag1": 0.61, "a": -0.7, "K": 2.9, "omega": 1.9, "alpha_1": 0.45}
HEAD = r"""[state]
x = 1
y = 1
[parameters]
a = 1
K = 1
\omega = 1
\alpha_1 = 1
[equations]
y_{n+1} = x_{n-1}
x_{n+1} = """
CONSTANTS = {"2": 2, "3": 3, "12": 12, "0.25": 0.25, "1.5": 1.5, "pi": math.pi}
SMOOTH = ("sin", "cos", "tanh", "atan", "exp", "log", "log10", "sqrt")
# Values outside this range, or this near a jump, would make rounding errors matter.
SMALLEST, LARGEST = 1e-4, 1e4


def away_from_whole(value):
    if abs(value - round(value)) < SMALLEST:
        raise ValueError
    return value


def real_root(value, degree):
    return -((-value) ** (1 / degree)) if value < 0 and degree % 2 else math.pow(value, 1 / degree)


OPERATIONS = {
    **{name: getattr(math, name) for name in SMOOTH},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"neg": operator.neg, "abs": abs, "max": max, "^": math.pow, "root": real_root},
    "positive": lambda value: max(value, 0),
    "floor": lambda value: math.floor(away_from_whole(value)),
    "mod": lambda a, b: a - b * math.floor(away_from_whole(a / b)),
    "if": lambda left, right, a, b: a if away_from_whole(left - right) < 0 else b,
}
ARITIES = {**dict.fromkeys([*"+-*/^", "max", "mod"], 2), "if": 4}


def random_tree(generator, kinds, depth):
    """A name, a constant, ("e", digits, exponent) for 2.5e-3, or an operation and its operands."""
    if depth == 0 or generator.random() < 0.15:
        if generator.random() < 0.08:
            return "e", generator.choice(["2.5", "4"]), generator.choice([-3, -1, 2])
        return generator.choice([*VALUES, *VALUES, *CONSTANTS])
    kind = generator.choice(kinds)
    if kind == "root" or (kind == "^" and generator.random() < 0.6):
        return kind, random_tree(generator, kinds, depth - 1), generator.choice("23" * 2 + "457")
    return kind, *(random_tree(generator, kinds, depth - 1) for _ in range(ARITIES.get(kind, 1)))


def value_of(tree):
    if isinstance(tree, str):
        return {**VALUES, **CONSTANTS}.get(tree) or int(tree)
    if tree[0] == "e":
        return float(tree[1]) * 10 ** tree[2]
    value = OPERATIONS[tree[0]](*map(value_of, tree[1:]))
    if not (SMALLEST < abs(value) < LARGEST or tree[0] in ("floor", "positive")):
        raise ValueError
    return value


CHOICE, SUM, QUOTIENT, PRODUCT, POWER, ATOM = range(6)


class Text(NamedTuple):
    text: str
    binding: int = ATOM


class Python:
    """Each method prints one kind of node. The other notations change what they must."""

    kinds = (*OPERATIONS, *"++--******//^", "abs", "abs", "abs", "root")
    brackets = ("({})",)
    times, over, raised, minus = ("*",), ("/",), ("**",), ("-",)
    prefixes = ("", "np.", "math.")
    names = {"x": ["x", "x[n]"], "x_lag1": ["x[n-1]", "x[n - 1]"], "pi": ["pi", "np.pi"]}
    functions = {"atan": ["atan", "arctan"], "max": ["max", "maximum"], "if": ["where"]}

    def __init__(self, generator):
        self.generator = generator
        self.is_doubtful = False

    def pick(self, *options):
        return self.generator.choice(options)

    def sometimes(self, chance=0.5):
        return self.generator.random() < chance

    def dares(self):
        """Whether to use a form with two readings here."""
        dares = self.sometimes(0.2)
        self.is_doubtful |= dares
        return dares

    def spaced(self, *signs):
        return self.pick("{}", " {} ").format(self.pick(*signs))

    def write(self, tree, least=CHOICE):
        if isinstance(tree, str):
            piece = Text(self.pick(*self.names.get(tree, [tree])))
        else:
            signs = {"+": "plus", "-": "less", "*": "product", "/": "quotient", "^": "power"}
            name = {**signs, "if": "choice", "e": "number"}.get(tree[0], tree[0])
            method = getattr(self, name, None)
            piece = method(*tree[1:]) if method else self.call(*tree)
        is_needless = least > CHOICE and not isinstance(tree, str) and self.sometimes(0.1)
        return self.enclosed(piece.text) if piece.binding < least or is_needless else piece

    def text(self, tree, least=CHOICE):
        return self.write(tree, least).text

    def enclosed(self, text):
        return Text(self.pick(*self.brackets).format(self.pick("{}", "{}", " {} ").format(text)))

    def function(self, name):
        return self.pick(*self.prefixes) + self.pick(*self.functions.get(name, [name]))

    def called(self, name, *texts):
        return Text(self.function(name) + self.enclosed(", ".join(texts)).text)

    def call(self, name, *trees):
        return self.called(name, *map(self.text, trees))

    def number(self, digits, exponent):
        if self.dares():
            return Text(digits + self.pick(" e{:+}", " E {:+}", "e {:+}").format(exponent))
        return Text(digits + self.pick("e{}", "E{:+03}").format(exponent))

    def plus(self, left, right):
        return Text(self.text(left, SUM) + self.spaced("+") + self.text(right, QUOTIENT), SUM)

    def less(self, left, right):
        first, second = self.text(left, SUM), self.text(right, QUOTIENT)
        # Without spaces, these are x_{n-1} and 10^-3 as a PDF gives them.
        is_apart = second[0].isdigit() and first.endswith(("n", "10"))
        sign = " - " if is_apart else self.spaced(*self.minus)
        return Text(first + sign + second, SUM)

    def neg(self, tree):
        return Text(self.pick(*self.minus) + self.text(tree, QUOTIENT), SUM)

    def product(self, left, right):
        first, second = self.write(left, QUOTIENT), self.write(right, PRODUCT)
        return Text(first.text + self.spaced(*self.times) + second.text, QUOTIENT)

    def quotient(self, top, bottom):
        sign = self.spaced(*self.over)
        return Text(self.text(top, QUOTIENT) + sign + self.text(bottom, POWER), QUOTIENT)

    def power(self, base, exponent):
        sign = self.spaced(*self.raised)
        return Text(self.text(base, ATOM) + sign + self.text(exponent, ATOM), POWER)

    def root(self, tree, degree):
        if degree == "3":
            return self.call("cbrt", tree)
        return self.write(("*", ("sign", tree), ("^", ("abs", tree), ("/", "1", degree))))

    def positive(self, tree):
        return self.call("max", tree, "0")

    def condition(self, left, right, less=("<", "<="), greater=(">", ">=")):
        if self.sometimes():
            return self.text(left, SUM) + self.spaced(*less) + self.text(right, SUM)
        return self.text(right, SUM) + self.spaced(*greater) + self.text(left, SUM)

    def where(self, left, right, a, b):
        return self.called("if", self.condition(left, right), self.text(a), self.text(b))

    def choice(self, left, right, a, b):
        if self.sometimes():
            return self.where(left, right, a, b)
        condition = self.condition(left, right)
        return Text(f"{self.text(a, SUM)} if {condition} else {self.text(b)}", CHOICE)

    def mod(self, a, b):
        return self.call("mod", a, b)


class Matlab(Python):
    times, over, raised, prefixes = ("*", ".*"), ("/", "./"), ("^", ".^"), ("",)
    names = {"x": ["x", "x(n)"], "y": ["y", "y(n)"], "x_lag1": ["x(n-1)"], "alpha_1": ["alpha1"]}

    def choice(self, left, right, a, b):
        holds = f"({self.text(left, SUM)} < {self.text(right, SUM)})"
        return Text(f"{holds}*{self.text(a, POWER)} + (1 - {holds})*{self.text(b, POWER)}", SUM)


class Xppaut(Matlab):
    times, over, raised = ("*",), ("/",), ("^", "**")
    functions = {"log": ["ln", "log", "LN"]}

    def choice(self, left, right, a, b):
        text = f"if({self.condition(left, right)})then({self.text(a)})else({self.text(b)})"
        return Text(text, ATOM if self.dares() else CHOICE)


class Juxtaposing(Python):
    """What notations share that have products with no sign."""

    raised, prefixes, gaps = ("^",), ("",), (" ",)

    def product(self, left, right):
        first, second = self.write(left, PRODUCT), self.write(right, PRODUCT)
        # A number comes first in a product, and (2) after a factor numbers an equation.
        is_number = second.text.removeprefix("\\left").lstrip("([{\\-−– ")[0].isdigit()
        if is_number or self.sometimes(0.3):
            return Text(f"{first.text} {self.pick(*self.times)} {second.text}", QUOTIENT)
        return Text(first.text + self.gap(first.text, second.text) + second.text, PRODUCT)

    def gap(self, first, second):
        return "" if first[-1] in ")]" and self.sometimes() else self.pick(*self.gaps)

    def power(self, base, exponent):
        return Text(f"{self.text(base, ATOM)}^{self.enclosed(self.text(exponent)).text}", POWER)


class Mathematica(Juxtaposing):
    names = {
        **{"x": ["x", "x[n]"], "x_lag1": ["x[n - 1]"], "pi": ["Pi", r"\[Pi]"]},
        **{"omega": [r"\[Omega]"], "alpha_1": ["alpha1"]},
    }
    functions = {"atan": ["ArcTan"]}

    def called(self, name, *texts):
        return Text(f"{self.functions.get(name, [name.title()])[0]}[{', '.join(texts)}]")

    def number(self, digits, exponent):
        return Text(f"{digits}*^{exponent}")

    def exp(self, tree):
        return Text(f"E^({self.text(tree)})", POWER) if self.sometimes() else self.call("exp", tree)

    def choice(self, *trees):
        return self.where(*trees)


class Unicode(Juxtaposing):
    brackets = ("({})", "({})", "[{}]")
    times, over, minus = ("×", "*"), ("/", "÷"), ("−", "–", "-")
    gaps = (" ", "\u2009", "\u00a0")
    names = {
        **{"x": ["x", "xₙ", "𝑥"], "y": ["y", "yₙ"], "x_lag1": ["xₙ₋₁"], "pi": ["π"]},
        **{"omega": ["ω"], "alpha_1": ["α₁", "α1"]},
    }
    functions = {"log": ["ln"], "log10": ["log₁₀"], "atan": ["arctan"], "sqrt": ["√"]}
    superscripts = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

    def number(self, digits, exponent):
        if self.dares():
            flat = self.pick("{}×10{}", "{} × 10{}", "{} × 10 {}").format(digits, exponent)
            return Text(flat.replace("-", self.pick("−", "− ")), POWER)
        raised = str(exponent).translate(self.superscripts)
        return Text(digits + self.spaced("×", "·") + f"10{raised}", self.binding_of_number())

    def binding_of_number(self):
        """A reader takes 2×10³ for one number, also after a slash."""
        return POWER if self.dares() else QUOTIENT

    def power(self, base, exponent):
        if isinstance(exponent, str) and exponent.isdigit():
            return Text(self.text(base, ATOM) + exponent.translate(self.superscripts), POWER)
        return super().power(base, exponent)

    def quotient(self, top, bottom):
        if bottom[0] == "*" and self.dares():
            below = f"{self.text(bottom[1], POWER)} {self.text(bottom[2], POWER)}"
            return Text(f"{self.text(top, QUOTIENT)}/{below}", SUM)
        return super().quotient(top, bottom)

    def abs(self, tree):
        # Bare bars are plain if they are alone in their brackets.
        return Text(f"|{self.text(tree)}|") if self.dares() else self.enclosed(self.barred(tree))

    def barred(self, tree):
        inside = self.text(tree, SUM)
        return f"|{self.enclosed(inside).text if '|' in inside else inside}|"

    def floor(self, tree):
        return Text(f"⌊{self.text(tree)}⌋")

    def positive(self, tree):
        if self.dares():
            return Text(self.text(tree, ATOM) + self.pick("^+", "^{+}", "_+", "⁺") + " ", POWER)
        return super().positive(tree)

    def mod(self, a, b):
        modulus = self.text(b, ATOM)
        text = self.pick("{} mod {}", "{} (mod {})").format(self.text(a, SUM), modulus)
        return Text(text, CHOICE)

    def choice(self, left, right, a, b):
        condition = self.condition(left, right, "<≤", ">≥")
        return Text(f"if {condition} then {self.text(a, SUM)} else {self.text(b, SUM)}", CHOICE)


class Latex(Unicode):
    brackets = ("({})", r"\left({}\right)", r"\bigl[{}\bigr]", r"\left( {{{}}} \right)")
    times, over, minus, gaps = (r"\cdot", r"\times"), ("/",), ("-",), (" ", r"\,", r"\; ")
    names = {
        "x": ["x_n", "x_{n}", "x _{n}", "{x}_{n}", r"x\left( n \right)"],
        "y": ["y_n", "y _n", "{y_{n}}"],
        "x_lag1": ["x_{n-1}", "x_{n - 1}", "{x} _{n-1}", r"x\left( {n - 1} \right)"],
        "pi": [r"\pi "],
        "omega": [r"\omega ", r"{\omega }"],
        "alpha_1": [r"\alpha_1 ", r"\alpha _{1}", r"\alpha _1 ", r"{\alpha }_{1}"],
    }
    functions = {
        **{name: [rf"\{name}", rf"\{name} "] for name in ("sin", "cos", "tanh", "exp", "max")},
        **{"log": [r"\ln", r"\log"], "log10": [r"\log_{10}", r"\log _{10}"]},
        "atan": [r"\arctan", r"\operatorname{atan}"],
    }

    def enclosed(self, text):
        return Text(self.pick(*self.brackets).format(text))

    def called(self, name, *texts):
        return Text(self.function(name) + self.pick(*self.brackets[:3]).format(", ".join(texts)))

    def call(self, name, *trees):
        tree, function = trees[0], self.function(name)
        if len(trees) > 1 or self.sometimes(0.4):
            return super().call(name, *trees)
        if isinstance(tree, str):
            return Text(function + self.pick(" {}", "{{{}}}").format(self.text(tree)), SUM)
        # Braces are not printed, so these are the function of the whole product or power.
        is_simple = all(isinstance(each, str) for each in tree)
        if tree[0] == "*" and is_simple and self.dares():
            return Text(f"{function}{{{self.text(tree[1])}}}{self.text(tree[2])}", SUM)
        if tree[0] == "^" and is_simple and self.dares():
            return Text(f"{function}{{{self.text(tree[1])}}}^{{{self.text(tree[2])}}}", SUM)
        return Text(f"{function}{{{self.enclosed(self.text(tree)).text}}}")

    def product(self, left, right):
        if right[0] == "^" and self.dares():
            factors = f"{self.text(left, POWER)} {self.text(right[1], ATOM)}"
            return Text(f"{{{factors}}}^{{{self.text(right[2])}}}", PRODUCT)
        return super().product(left, right)

    def plus(self, left, right):
        if left[0] == "*" and self.dares():
            rest = f"{self.text(left[2], POWER)} + {self.text(right, QUOTIENT)}"
            return Text(rf"{self.text(left[1], POWER)}\,{{{rest}}}", SUM)
        return super().plus(left, right)

    def number(self, digits, exponent):
        ten = self.pick(r"\times10^{{{}}}", r" \cdot {{10}}^{{{}}}").format(exponent)
        return Text(digits + ten, self.binding_of_number())

    def quotient(self, top, bottom):
        if self.sometimes(0.3):
            return super().quotient(top, bottom)
        command = self.pick(r"\frac", r"\dfrac", r"\frac ")
        # After a number, a fraction of numbers would be a mixed number.
        is_factor = not self.text(top).lstrip("{")[0].isdigit()
        text = f"{command}{{{self.text(top)}}}{{{self.text(bottom)}}}"
        return Text(text, POWER if is_factor else QUOTIENT)

    def power(self, base, exponent):
        return Text(self.text(base, ATOM) + f"{self.spaced('^')}{{{self.text(exponent)}}}", POWER)

    def exp(self, tree):
        if self.sometimes():
            return self.call("exp", tree)
        base = self.pick("e", r"\mathrm{e}", r"{\mathrm {e}}", "{e}")
        return Text(f"{base}^{{{self.text(tree)}}}", POWER)

    def sqrt(self, tree):
        return Text(rf"\sqrt{{{self.text(tree)}}}", POWER)

    def root(self, tree, degree):
        return Text(rf"\sqrt[{degree}]{{{self.text(tree)}}}", POWER)

    def abs(self, tree):
        if self.sometimes():
            return super().abs(tree)
        return Text(self.pick(r"\left|{}\right|", r"\lvert {}\rvert ").format(self.text(tree)))

    def floor(self, tree):
        return Text(rf"\lfloor {self.text(tree)}\rfloor ")

    def mod(self, a, b):
        form = self.pick(r"{} \bmod {}", r"{} \pmod{{{}}}", r"{}\;(\mathrm{{mod}}\ {})")
        return Text(form.format(self.text(a, SUM), self.text(b, ATOM)), CHOICE)

    def choice(self, left, right, a, b):
        condition = self.condition(left, right, ("<", r"\le "), (">", r"\geq "))
        word = self.pick("", r"\text{if } ")
        rows = rf"{self.text(a, SUM)} & {word}{condition} \\ {self.text(b, SUM)} & \text{{else}}"
        return Text(rf"\begin{{cases}} {rows} \end{{cases}}", POWER)


class Bars(Unicode):
    """Absolute values, inside and beside one another, with nothing to tell their bars apart."""

    kinds = (*"+-**", "neg", "abs", "abs", "abs")
    gaps = ("", " ")
    count = 0

    def gap(self, first, second):
        return self.pick(*self.gaps) if "|" in (first[-1], second[0]) else " "

    def abs(self, tree):
        self.count += 1
        self.is_doubtful |= self.count > 1
        return Text(f"|{self.text(tree)}|")


def read_back(notation, seed):
    """How the formula of this seed was taken: "read", "warned" or "refused"."""
    generator = random.Random(seed)
    while True:
        tree = random_tree(generator, notation.kinds, generator.randint(1, 4))
        try:
            expected = value_of(tree)
            break
        except (ValueError, ArithmeticError):
            continue
    printer = notation(generator)
    text = printer.text(tree)
    try:
        # Without quotes, a formula that is all in square brackets would be a list.
        specification = read_specification(HEAD + (f"'{text}'" if text[0] == "[" else text), "m")
    except InvalidValueError as error:
        assert printer.is_doubtful, f"{text}\n{error}"  # noqa: PT017
        return "refused"
    values = {name: np.float64(value) for name, value in VALUES.items()}
    with np.errstate(all="ignore"):
        value = evaluate(specification.equations["x"], values)
    if value == pytest.approx(expected, rel=1e-7, abs=1e-9):
        return "read"
    assert printer.is_doubtful, text
    assert any("two readings" in note for note in specification.notes), text
    return "warned"


@pytest.mark.parametrize("notation", [Python, Matlab, Xppaut, Mathematica, Unicode, Latex, Bars])
def test_a_printed_expression_has_its_value_or_is_refused(notation):
    outcomes = collections.Counter(read_back(notation, seed) for seed in range(FORMULAS))
    assert outcomes["read"] > 0.8 * FORMULAS
