"""Parse a formula against the list of allowed operations.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} atom ["^" {"+" | "-"} atom | superscript]
    atom    = number | name | function "(" arguments ")" | "(" sum ")"

Whatever MATLAB, Mathematica and a printed page would not all read alike is refused.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence

from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.notation.findings import Findings
from jaxbif.notation.formulas import syntax
from jaxbif.notation.formulas.ambiguities import check_readings
from jaxbif.notation.formulas.syntax import Call, Formula, Name, Node, Number, Product, Sum, negated
from jaxbif.notation.formulas.tokens import Token, tokenize
from jaxbif.notation.limits import MAX_NESTING
from jaxbif.notation.names import resolve_name
from jaxbif.notation.places import Scalar

_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_EULER = ("e", "E")
_PI = ("pi", "Pi", "PI", "π")
_CONDITION = "A comparison belongs first in where(condition, a, b), as in where(x < 1, a, b)."
_TIME_INDEX = re.compile(r"\s*[(\[{]\s*[nkti]\s*(?:[-+−]\s*\d+\s*)?[)\]}]")


def parse(
    text: Scalar, names: Collection[str], findings: Findings, constant: bool = False
) -> Formula:
    """The formula in `text`. It may use the declared `names`, unless it has to be `constant`."""
    parser = _Parser(text, names, constant)
    check_readings(text, parser.tokens, names, findings)
    tree = parser.sum()
    if parser.ahead.kind != "end":
        raise parser.unexpected()
    return Formula(tree, text.place)


class _Parser:
    def __init__(self, text: Scalar, names: Collection[str], constant: bool) -> None:
        self.text = text
        self.names = names
        self.constant = constant
        self.tokens = tokenize(text)
        self.position = 0
        self.depth = 0
        self.resolved: dict[str, str] = {}

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> str:
        if self.ahead.kind != "symbol" or self.ahead.text not in symbols:
            return ""
        self.position += 1
        return self.tokens[self.position - 1].text

    def at_power(self) -> bool:
        return self.ahead.text == "^" or self.ahead.kind == "superscript"

    def typed(self, token: Token) -> str:
        return self.text.text[token.start : token.end]

    def error(self, token: Token, message: str) -> InvalidValueError:
        return self.text.at(token.start).error(message)

    def sum(self) -> Node:
        terms = [("-" if self.minus() else "+", self.product())]
        while sign := self.take("+", "-"):
            terms.append((sign, self.product()))
        return terms[0][1] if len(terms) == 1 and terms[0][0] == "+" else Sum(tuple(terms))

    def product(self) -> Node:
        factors = [("*", self.signed())]
        while operator := self.take("*", "/"):
            factors.append((operator, self.signed()))
        return factors[0][1] if len(factors) == 1 else Product(tuple(factors))

    def minus(self) -> bool:
        """Read any leading signs, and say whether they come to a minus."""
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return negative

    def signed(self) -> Node:
        negative = self.minus()
        node = self.power()
        return negated(node) if negative else node

    def power(self) -> Node:
        first = self.ahead
        euler = first.kind == "name" and first.text in _EULER
        if euler and first.text not in self.names:
            self.position += 1
            if self.at_power():
                return Call("exp", (self.exponent(),))
            self.position -= 1
        base = self.atom()
        if not self.at_power():
            return base
        exponent = self.exponent()
        if euler and not isinstance(exponent, Number):
            raise self.error(
                first,
                f"This model has its own {first.text}, so {first.text}^... is ambiguous. Write "
                f"exp(...) for the exponential, or ({first.text})^... for a power of yours.",
            )
        return Call("power", (base, exponent))

    def exponent(self) -> Node:
        node: Node
        if self.take("^"):
            negative = self.minus()
            node = self.atom()
        else:
            negative = self.ahead.text.startswith("-")
            node = Number(abs(float(self.ahead.text)))
            self.position += 1
        if self.at_power():
            raise self.error(
                self.ahead,
                "a^b^c is ambiguous: MATLAB reads (a^b)^c and Mathematica a^(b^c). Add brackets.",
            )
        return negated(node) if negative else node

    def atom(self) -> Node:
        token = self.ahead
        if token.kind == "number":
            self.position += 1
            return Number(float(token.text))
        if token.kind == "name":
            self.position += 1
            return self.call(token) if self.ahead.text in _BRACKETS else self.name(token)
        if token.text in _BRACKETS:
            self.open()
            node = self.sum()
            self.close(token)
            return node
        if self.take("√"):
            if self.ahead.text not in _BRACKETS:
                raise self.error(token, "Put brackets around what the root covers: √(x).")
            return Call("sqrt", (self.atom(),))
        found = "the formula ends" if token.kind == "end" else f"found {self.typed(token)!r}"
        raise self.error(token, f"Expected a number, a name or a bracket, but {found}.")

    def open(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(
                self.ahead,
                f"Brackets nest at most {MAX_NESTING} deep. Name a part under [definitions].",
            )
        self.position += 1

    def close(self, opening: Token) -> None:
        closing = _BRACKETS[opening.text]
        if self.take(closing):
            self.depth -= 1
        elif self.ahead.kind == "end" or self.ahead.text in _BRACKETS.values():
            raise self.error(opening, f"This bracket is not closed. Add the {closing} it needs.")
        else:
            raise self.unexpected()

    def declared(self, token: Token) -> str | None:
        if token.text not in self.resolved:
            self.resolved[token.text] = resolve_name(token.text, self.names)
        name = self.resolved[token.text]
        return name if name in self.names else None

    def name(self, token: Token) -> Node:
        text = token.text
        if text in _PI and text not in self.names:
            if (own := resolve_name("pi", self.names)) in self.names:
                raise self.error(
                    token,
                    f"This model has its own {own}, so {text} is ambiguous. "
                    f"Write {own} for yours, or acos(-1) for the constant.",
                )
            return syntax.Pi(math.pi, self.text.at(token.start))
        if name := self.declared(token):
            if self.constant:
                raise self.error(
                    token,
                    f"This value must be a number, so it cannot use {name}. "
                    "Put a quantity that follows from others under [definitions].",
                )
            return Name(name)
        # In an equation, a lone e is more likely a parameter that was left out than 2.718.
        if self.constant and text in _EULER:
            return Number(math.e)
        if self.constant and text.lower() in ("inf", "infinity"):
            return Number(math.inf)
        if text.lower() == "nan":
            return Number(math.nan)
        raise self.error(token, self.explain_unknown(text))

    def explain_unknown(self, text: str) -> str:
        if text.lower() in syntax.FUNCTIONS:
            return f"{text} is a function. Write {text}(x), and {text}(x)^2 for its square."
        if self.constant:
            return f"Expected a number such as 0.25, 1/3 or 2*pi, not {text!r}."
        unknown = f"Unknown name {text!r}."
        if text in _EULER:
            return f"{unknown} Add it to [parameters], or write exp(1) for Euler's number."
        if (indexed := re.fullmatch("(.+?)(_[nkt]?|[nt])", text)) and indexed[1] in self.names:
            return f"{unknown} If it is {indexed[1]} at this step, write just {indexed[1]}."
        if len(text) <= 8 and all(letter in self.names for letter in text):
            return f"{unknown} For a product, write {'*'.join(text)}."
        if len(text) == 1 and not text.isascii():
            unknown += f" It is the {unicodedata.name(text, 'letter').lower()}."
        nearest = str(unknown_name("name", text, self.names)).removeprefix(
            f"Unknown name {text!r}."
        )
        return f"{unknown}{nearest} Or add it to [parameters]."

    def call(self, token: Token) -> Node:
        function = syntax.FUNCTIONS.get(token.text.lower())
        if function is None or self.declared(token):
            raise self.not_a_function(token)
        opening, start = self.ahead, self.position
        self.open()
        arguments = [self.condition() if function == "where" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.close(opening)
        self.check_count(token, function, len(arguments), range(start, self.position))
        return Call(function, tuple(arguments))

    def not_a_function(self, token: Token) -> InvalidValueError:
        name = self.typed(token)
        if not self.declared(token) and token.text not in (*_PI, *_EULER):
            if len(name) == 1 or name.endswith("_"):
                return self.error(token, self.explain_unknown(token.text))
            return self.error(token, str(unknown_name("function", name, sorted(syntax.FUNCTIONS))))
        message = f"{name} is not a function here. For a product, write {name}*(...)."
        if _TIME_INDEX.match(self.text.text, token.end):
            message += (
                f" For its value at this step, write just {name}; an earlier value needs a state "
                "of its own."
            )
        elif token.text.lower() in syntax.FUNCTIONS:
            message += f" To use the function, rename your {name}."
        return self.error(self.ahead, message)

    def condition(self) -> Node:
        left = self.sum()
        comparison = self.take(*syntax.COMPARISONS)
        if not comparison:
            raise self.error(self.ahead, _CONDITION)
        right = self.sum()
        if self.ahead.text in syntax.COMPARISONS:
            raise self.error(self.ahead, "For two conditions, put one where(...) inside another.")
        return Call(syntax.COMPARISONS[comparison], (left, right))

    def check_count(self, token: Token, function: str, count: int, span: Sequence[int]) -> None:
        variadic = function in syntax.VARIADIC
        wanted = 2 if variadic else syntax.ARGUMENT_COUNTS.get(function, 1)
        if count > wanted:
            for position in span:
                if error := self.decimal_comma(position):
                    raise error
        if count == wanted or (variadic and count > wanted):
            return
        if function == "log":
            raise self.error(
                token, f"{token.text} is the natural logarithm. For base b, write log(x)/log(b)."
            )
        more = " or more" if variadic else ""
        raise self.error(token, f"{token.text} takes {wanted}{more} argument(s), not {count}.")

    def decimal_comma(self, position: int) -> InvalidValueError | None:
        comma = self.tokens[position]
        if comma.text != ",":
            return None
        before, after = self.tokens[position - 1], self.tokens[position + 1]
        if before.kind != "number" or after.kind != "number" or after.start != before.end + 1:
            return None
        whole, rest = self.typed(before), self.typed(after)
        return self.error(
            comma,
            f"The comma in {whole},{rest} is ambiguous. Write decimals with a point, as in "
            f"{whole}.{rest}, and thousands with no separator. Between values, add a space.",
        )

    def unexpected(self) -> InvalidValueError:
        """The error for what follows a complete formula."""
        token, before = self.ahead, self.tokens[self.position - 1]
        if token.text == ",":
            return self.decimal_comma(self.position) or self.error(
                token, "Expected one value, but found a comma. Put each entry on its own line."
            )
        if token.text in syntax.COMPARISONS:
            return self.error(token, _CONDITION)
        if token.text in _BRACKETS.values():
            return self.error(token, "This bracket closes nothing. Remove it, or add its partner.")
        left, right = self.typed(before), self.typed(token)
        message = f"An operator is missing. For a product, write {left}*{right}."
        if before.kind == "number" and token.text in _EULER:
            message += f" For a power of ten, leave no spaces: {left}e-3."
        elif before.kind == token.kind == "number":
            message += " Write one number without spaces, and put commas between several."
        elif any(each.text in ("/", "^") for each in self.tokens[: self.position][-2:]):
            message += " Put brackets around a whole denominator or exponent."
        return self.error(token, message)
