"""Parse a formula against the list of allowed operations. From the loosest to the tightest:

    choice      = disjunction ["if" disjunction "else" choice]
                | "if" disjunction "then" choice "else" choice
    disjunction = conjunction {"or" conjunction}
    conjunction = comparison {"and" comparison}
    comparison  = {"not"} remainder {("<" | "<=" | ...) remainder}
    remainder   = sum ["mod" product]
    sum         = product {("+" | "-") product}
    product     = signed {("*" | "/" | "%") signed | power}
    signed      = {"+" | "-"} power
    power       = atom ["^" {"+" | "-"} atom | superscript]
    atom        = number | name | function arguments | "(" choice ")" | fraction | cases

Whatever MATLAB, Mathematica and a printed page would not all read alike is refused.
"""

import itertools
import math
from collections.abc import Sequence

from jaxbif.formulas import ambiguities, grouping, numerals, syntax
from jaxbif.formulas.findings import AlreadyReportedError, Findings, Scalar
from jaxbif.formulas.limits import MAX_HEIGHT
from jaxbif.formulas.meanings import UNKNOWN_FUNCTION, with_meanings
from jaxbif.formulas.scope import Scope
from jaxbif.formulas.syntax import (
    BRACKETS,
    COMPARISONS,
    FENCES,
    Call,
    Formula,
    Node,
    Number,
    Product,
    Sum,
    is_condition,
    negated,
    quotient,
)
from jaxbif.formulas.tokens import Cursor, Token, tokenize

_CONDITION = "Expected a comparison, as in where(x < 1, a, b) or `a if x < 1 else b`."
_BARS = "It is not plain how these bars pair up. Write abs(...), or `or` between conditions."
_CIRCULAR = ("sin", "cos", "tan")


def parse(
    text: Scalar, scope: Scope, findings: Findings, constant: bool = False, condition: bool = False
) -> Formula:
    """The formula in `text`. It may use the names in `scope`, unless it has to be `constant`.

    With `condition` it must be one, and has the value 1 where it holds and 0 elsewhere.
    """
    faults = findings.faults
    tokens = with_meanings(text, tokenize(text), scope, findings, constant)
    parser = _Parser(text, tokens, scope, findings)
    numerals.check_numbers(parser, constant)
    ambiguities.check_readings(parser, constant)
    tree = parser.choice()
    if parser.ahead.kind != "end":
        raise parser.unexpected()
    grouping.check_fractional_part(parser, tree)
    if syntax.height(tree) > MAX_HEIGHT:
        raise text.place.error("This formula nests too deeply. Name a part under [definitions].")
    if condition and not is_condition(tree):
        raise text.place.error("This is a value, not a condition. Compare it, as in x < 1e-6.")
    if is_condition(tree) and not condition and tree is not parser.last_bracketed:
        raise text.place.error(
            "This is a condition, not a value. Write `a if condition else b`, or put it in "
            "brackets for 1 where it holds and 0 elsewhere."
        )
    if findings.faults > faults:
        raise AlreadyReportedError
    return Formula(_as_number(tree), text.place)


def _as_number(node: Node) -> Node:
    return Call("where", (node, Number(1.0), Number(0.0))) if is_condition(node) else node


def _call(function: str, *arguments: Node) -> Call:
    return Call(function, tuple(map(_as_number, arguments)))


def _product(factors: Sequence[tuple[str, Node]]) -> Node:
    if len(factors) == 1:
        return factors[0][1]
    return Product(tuple((operator, _as_number(factor)) for operator, factor in factors))


def _first_that_holds(branches: Sequence[tuple[Node, Node]], otherwise: Node) -> Node:
    for condition, value in reversed(branches):
        otherwise = Call("where", (condition, _as_number(value), _as_number(otherwise)))
    return otherwise


class _Parser(Cursor):
    def __init__(
        self, text: Scalar, tokens: Sequence[Token], scope: Scope, findings: Findings
    ) -> None:
        super().__init__(text, tokens, scope, findings)
        # The pairs of bars so far in the sum that is being read, but not inside its brackets.
        self.bars: list[grouping.Bars] = []

    def choice(self) -> Node:
        branches: list[tuple[Node, Node]] = []
        is_xppaut = False
        while True:
            if self.take("if"):
                condition = self.condition()
                is_xppaut = condition is self.last_bracketed
                self.expect("then")
                value = self.disjunction()
                is_xppaut = is_xppaut and value is self.last_bracketed
            else:
                start, value = self.ahead, self.disjunction()
                if is_xppaut:
                    ambiguities.check_end_of_choice(self, start, value)
                if self.at_comma_before_condition():
                    self.advance()
                if not self.take("if"):
                    return _first_that_holds(branches, value)
                condition = self.condition()
            self.expect("else")
            branches.append((condition, value))

    def at_comma_before_condition(self) -> bool:
        """As in `a, if x < 1 else b`. In max(a, if x < 1 then b else c) it parts two arguments."""
        if not (self.ahead.is_symbol(",") and self.peek(1).is_symbol("if")):
            return False
        words = (each for each in self.tokens[self.position :] if each.is_symbol("then", "else"))
        return next(words, self.ahead).text != "then"

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.error(
                self.ahead, f"Expected {word}, but {self.found()}. Write `a if x < 1 else b`."
            )

    def condition(self) -> Node:
        return self.checked(self.disjunction())

    def checked(self, condition: Node) -> Node:
        if not is_condition(condition):
            raise self.error(self.ahead, _CONDITION)
        return condition

    def disjunction(self) -> Node:
        parts = [self.conjunction()]
        while self.ahead.is_symbol("or") or (self.ahead.is_symbol("|") and not self.inside("|")):
            if self.ahead.is_symbol("|") and not is_condition(parts[-1]):
                raise self.error(self.ahead, _BARS)
            self.checked(parts[-1])
            self.position += 1 + self.at_double_bar()
            parts.append(self.checked(self.conjunction()))
        return parts[0] if len(parts) == 1 else Call("logical_or", tuple(parts))

    def conjunction(self) -> Node:
        parts = [self.comparison()]
        while self.ahead.is_symbol("and", "&"):
            self.checked(parts[-1])
            self.advance()
            parts.append(self.checked(self.comparison()))
        return parts[0] if len(parts) == 1 else Call("logical_and", tuple(parts))

    def comparison(self) -> Node:
        negations = 0
        while self.take("not"):
            negations += 1
        # Between cases, a single = can only compare.
        relations = (*COMPARISONS, "=") if self.inside("cases") else COMPARISONS
        node = self.remainder()
        signs, sides = [], [node]
        while self.ahead.is_symbol(*relations):
            signs.append(self.advance())
            sides.append(self.remainder())
        if len(signs) > 1:
            ambiguities.check_chain(self, signs, sides[1:-1])
        if signs:
            pairs = zip(signs, itertools.pairwise(sides), strict=True)
            links = [_call(COMPARISONS.get(sign.text, "equal"), *pair) for sign, pair in pairs]
            node = links[0] if len(links) == 1 else Call("logical_and", tuple(links))
        if negations:
            self.checked(node)
        return Call("logical_not", (node,)) if negations % 2 else node

    def remainder(self) -> Node:
        """As in print, mod covers the whole sum before it: x + w mod 1, or x + w (mod 1)."""
        node = self.sum()
        if self.ahead.is_symbol(",") and any(self.peek(each).is_symbol("mod") for each in (1, 2)):
            self.position += self.peek(1).is_symbol("mod", "(", "[")
        is_bracketed = self.ahead.is_symbol("(", "[") and self.peek(1).is_symbol("mod")
        if is_bracketed:
            self.open()
        if not self.ahead.is_symbol("mod"):
            return node
        word = self.advance()
        modulus = self.sum() if is_bracketed else self.product()
        if is_bracketed:
            self.close()
        ambiguities.check_modulus(self, word, modulus, is_bracketed)
        return _call("mod", node, modulus)

    def sum(self) -> Node:
        outer_bars = self.bars
        if not self.inside("|"):
            self.bars = []
        terms = [("-" if self.minus() else "+", self.product())]
        while sign := self.take("+", "-"):
            start = self.ahead
            terms.append((sign, self.product()))
            if sign == "-" and start.is_symbol("[", "{"):
                grouping.check_integer_part(self, start, terms)
        self.bars = outer_bars
        if len(terms) == 1 and terms[0][0] == "+":
            return terms[0][1]
        return Sum(tuple((sign, _as_number(term)) for sign, term in terms))

    def product(self) -> Node:
        before = self.peek(-1)
        start, factors = self.ahead, [("*", self.signed())]
        while True:
            operator, last = factors[-1]
            if self.ahead.is_symbol("*", "/"):
                if operator == "/" and self.ahead.text == "*":
                    ambiguities.check_product_after_slash(self, start)
                operator, start = self.advance().text, self.ahead
                factors.append((operator, self.signed()))
            elif self.ahead.is_symbol("%"):
                sign = self.advance()
                factors = [("*", _call("mod", _product(factors), self.signed()))]
                ambiguities.check_percent(self, sign, before)
            elif self.at_factor() and not (is_condition(last) and self.ahead.is_symbol("|")):
                ambiguities.check_juxtaposition(
                    self, denominator=start if operator == "/" else None
                )
                factors.append(("*", self.power(is_juxtaposed=True)))
            else:
                return _product(factors)

    def minus(self) -> bool:
        """Read any leading signs, and say whether they come to a minus."""
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return negative

    def signed(self) -> Node:
        negative = self.minus()
        node = self.power()
        return negated(_as_number(node)) if negative else node

    def power(self, is_juxtaposed: bool = False) -> Node:
        first, start = self.ahead, self.position
        if first.kind == "euler":
            self.advance()
            return _call("exp", self.exponent())
        base = self.atom()
        if self.typed(first) == "{":
            grouping.check_braces(self, start, base, is_juxtaposed)
        if not self.ahead.is_power:
            return base
        exponent = self.exponent()
        if first.kind == "name" and first.text in syntax.EULER and not isinstance(exponent, Number):
            self.report(
                first,
                f"This model has its own {first.text}, so {first.text}^... is ambiguous. Write "
                f"exp(...) for the exponential, or ({first.text})^... for a power of yours.",
            )
        return _call("power", base, exponent)

    def exponent(self) -> Node:
        node: Node
        if self.take("^"):
            negative = self.minus()
            if self.at_bare_function():
                raise self.error(self.ahead, "Put brackets around this exponent.")
            node = self.atom()
        else:
            superscript = self.advance().text
            negative, node = superscript.startswith("-"), Number(abs(float(superscript)))
        if self.ahead.is_power:
            raise self.error(
                self.ahead,
                "a^b^c is ambiguous: MATLAB reads (a^b)^c and Mathematica a^(b^c). Add brackets.",
            )
        return negated(_as_number(node)) if negative else node

    def at_bare_function(self) -> bool:
        is_function = self.ahead.kind == "function" or self.ahead.is_symbol("√")
        return is_function and not self.peek(1).is_symbol(*BRACKETS)

    def atom(self) -> Node:
        token = self.ahead
        if token.kind in ("number", "name"):
            self.advance()
            return token.node or Number(float(token.text))
        if token.kind == "function" or token.is_symbol("√"):
            return self.root() if self.typed(token) == r"\sqrt" else self.call()
        if token.is_symbol(*BRACKETS, *FENCES):
            return self.bracketed()
        if self.take("frac"):
            self.last_drawn = quotient(self.latex_argument(), self.latex_argument())
            return self.last_drawn
        if token.is_symbol("cases"):
            self.last_drawn = self.cases()
            return self.last_drawn
        if token.is_symbol("if"):
            raise self.error(token, "Put brackets around this choice, or write where(c, a, b).")
        if token.kind == "euler":
            raise self.error(self.peek(1), "Put brackets around this power.")
        raise self.error(token, f"Expected a number, a name or a bracket, but {self.found()}.")

    def bracketed(self) -> Node:
        start, earlier = self.position, len(self.bars)
        opening = self.open()
        node = self.last_bracketed = self.choice()
        self.close()
        if opening.text == "|":
            self.bars.append(grouping.Bars(start, self.position - 1))
            grouping.check_bars(self, self.bars[:earlier], self.bars[-1])
        if opening.text in FENCES:
            node = _call(FENCES[opening.text][1], node)
        if self.typed(opening) != "{":
            self.last_enclosed = node
        return node

    def latex_argument(self) -> Node:
        if not (self.ahead.is_symbol("{") or self.ahead.kind in ("number", "name")):
            raise self.error(self.ahead, r"Write a fraction as \frac{a}{b}.")
        return _as_number(self.atom())

    def root(self) -> Node:
        r"""\sqrt{x}, or \sqrt[3]{x}."""
        if not self.peek(1).is_symbol("["):
            return self.call()
        self.advance()
        degree = _as_number(self.atom())
        if not self.ahead.is_symbol("{"):
            raise self.error(self.ahead, r"Write a root as \sqrt[3]{x}.")
        radicand = self.atom()
        if degree == Number(3.0):
            self.last_drawn = _call("cbrt", radicand)
        elif isinstance(degree, Number) and degree.value % 2 != 1:
            self.last_drawn = _call("power", radicand, quotient(Number(1.0), degree))
        else:
            self.last_drawn = _call("root", radicand, degree)
        return self.last_drawn

    def cases(self) -> Node:
        """Where no row's condition holds, the value is NaN."""
        self.open()
        branches: list[tuple[Node, Node]] = []
        otherwise: Node | None = None
        while otherwise is None and not (branches and self.ahead.is_symbol("end of cases")):
            value = self.remainder()
            self.take(",")
            if not (self.take("&") or self.ahead.is_symbol("if", "else")):
                raise self.error(self.ahead, r"Write each case as `value & condition \\`.")
            if self.take("else"):
                otherwise = value
            else:
                self.take("if")
                branches.append((self.condition(), value))
            self.take(",")
            if not self.take("row"):
                break
        self.close()
        return _first_that_holds(branches, otherwise or Number(math.nan))

    def call(self) -> Node:
        token = self.advance()
        name = "sqrt" if token.is_symbol("√") else token.text
        function = syntax.RECIPROCALS.get(name) or syntax.FUNCTIONS.get(name, UNKNOWN_FUNCTION)
        power = self.power_of_function(token) if self.ahead.is_power else None
        # Messages quote the power with the name.
        token = token._replace(end=self.peek(-1).end)
        start, opening = self.position, self.ahead
        if opening.is_symbol(*BRACKETS):
            self.open()
            arguments = [self.condition() if function == "where" else _as_number(self.choice())]
            while self.take(","):
                arguments.append(_as_number(self.choice()))
            self.close()
            if len(arguments) == 1:
                grouping.check_argument(self, token, opening, arguments[0])
        elif function in (*syntax.VARIADIC, *syntax.ARGUMENT_COUNTS):
            raise self.error(token, f"{name} is a function. Put its arguments in brackets.")
        else:
            arguments = [_as_number(self.bare_argument(token, function))]
        if function != UNKNOWN_FUNCTION:
            self.check_count(token, function, len(arguments), range(start, self.position))
        node: Node = Call(function, tuple(arguments))
        if name in syntax.RECIPROCALS:
            node = quotient(Number(1.0), node)
        node = Call("power", (node, power)) if power else node
        is_open = self.typed(opening) == "{" and arguments[0] is not self.last_enclosed
        if self.typed(token) == r"\sqrt" or (opening.is_symbol(*BRACKETS) and not is_open):
            self.last_drawn = node
        return node

    def power_of_function(self, function: Token) -> Node:
        """The 2 of sin^2(x)."""
        name = self.typed(function)
        sign, digits, power = self.ahead, self.typed(self.peek(1)), self.exponent()
        is_run_on = sign.is_symbol("^") and not self.ahead.is_symbol(*BRACKETS)
        # LaTeX raises one character, so \sin^22x is the square of sin 2x.
        if is_run_on and digits.isdigit() and len(digits) > 1:
            readings = f"{name}^{digits[0]}({digits[1:]}x)", f"{name}^{{{digits}}}(x)"
            self.report(sign, ambiguities.refusal(f"{name}^{digits}x", *readings))
        if not (isinstance(power, Number) and power.value.is_integer()):
            raise self.error(
                sign,
                f"Here a power could mean the inverse of {name}. Write {name}(x)^a for a power, "
                "and an inverse by its name, as in asin(x).",
            )
        return power

    def bare_argument(self, function: Token, name: str) -> Node:
        """The argument of sin x or cos 2πt. It must be plain where it ends."""
        start = self.ahead
        if start.is_symbol(*FENCES):
            fenced = self.atom()
            grouping.check_fenced_argument(self, function, start)
            return fenced
        if self.ahead.kind not in ("name", "number") and not self.ahead.is_symbol("frac"):
            typed = self.typed(function)
            raise self.error(function, f"{typed} is a function. Write {typed}(x).")
        factors = [self.power()]
        while name in _CIRCULAR and self.ahead.kind == "name":
            is_time = self.is_one_of(self.ahead, [self.scope.time])
            if not (isinstance(factors[-1], Number) or is_time):
                break
            factors.append(self.power())
        ambiguities.check_reach_of_function(self, function, self.typed(start, self.peek(-1)))
        return syntax.product_of(*map(_as_number, factors))

    def check_count(self, token: Token, function: str, count: int, span: Sequence[int]) -> None:
        variadic = function in syntax.VARIADIC
        wanted = 2 if variadic else syntax.ARGUMENT_COUNTS.get(function, 1)
        if count > wanted:
            for position in span:
                if error := self.decimal_comma(position):
                    raise error
        if count == wanted or (variadic and count > wanted):
            return
        name = self.typed(token)
        if function == "log":
            message = f"{name} is the natural logarithm. For base b, write log(x)/log(b)."
        else:
            message = f"{name} takes {wanted}{' or more' * variadic} argument(s), not {count}."
        self.report(token, message)
