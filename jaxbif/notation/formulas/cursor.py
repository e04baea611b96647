"""A position among the tokens of a formula, and the errors that need no more than that."""

import re
from collections.abc import Collection, Sequence

from jaxbif.notation.findings import Findings
from jaxbif.notation.formulas.scope import Scope
from jaxbif.notation.formulas.syntax import BRACKETS, FENCES, Name
from jaxbif.notation.formulas.tokens import CLOSING, OPENING, Token
from jaxbif.notation.limits import MAX_NESTING
from jaxbif.notation.places import PlacedError, Scalar

_CLOSED_BY = {
    **BRACKETS,
    **{opening: closing for opening, (closing, _) in FENCES.items()},
    "cases": "end of cases",
}
_SHOWN = {")|": r"\right|", "end of cases": r"\end{cases}"}
_STRAYS = {
    "=": "Give only the right-hand side, one equation on a line. To compare, write ==.",
    "'": "A prime follows a state, and means its new value.",
    "row": "Put each equation on its own line.",
    "else": "This else has no if. Write `a if x < 1 else b`.",
    "then": "This then has no if. Write `a if x < 1 else b`.",
    "not": "Write `not` before a condition, and != for unequal.",
}


class Cursor:
    def __init__(
        self, text: Scalar, tokens: Sequence[Token], scope: Scope, findings: Findings
    ) -> None:
        self.text = text
        self.tokens = tokens
        self.scope = scope
        self.findings = findings
        self.is_latex = bool(re.search(r"\\|[_^]\{", text.text))
        self.position = 0
        self.opened: list[Token] = []

    def peek(self, distance: int) -> Token:
        """Before the first token and after the last is the end."""
        position = self.position + distance
        return self.tokens[position if 0 <= position < len(self.tokens) else -1]

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def advance(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def take(self, *symbols: str) -> str:
        return self.advance().text if self.ahead.is_symbol(*symbols) else ""

    def at_factor(self) -> bool:
        """Whether a factor begins here, with no operator before it."""
        token = self.ahead
        if token.is_symbol("|"):
            return not (self.inside("|") or self.at_double_bar())
        if token.is_symbol("(", "[") and self.peek(1).is_symbol("mod"):
            return False
        is_operand = token.kind in ("number", "name", "function", "euler")
        return is_operand or token.is_symbol(*OPENING, "√", "frac")

    def at_double_bar(self) -> bool:
        return self.ahead.is_symbol("|") and self.peek(1).is_symbol("|")

    def inside(self, opening: str) -> bool:
        return bool(self.opened) and self.opened[-1].text == opening

    def is_one_of(self, token: Token, names: Collection[str | None]) -> bool:
        return isinstance(token.node, Name) and token.node.name in names

    def typed(self, first: Token, last: Token | None = None) -> str:
        return self.text.text[first.start : (last or first).end]

    def error(self, token: Token, message: str) -> PlacedError:
        return self.text.at(token.start).error(message)

    def report(self, token: Token, message: str) -> None:
        """Record an error that leaves the rest of the formula readable."""
        self.findings.add(self.error(token, message))

    def note(self, token: Token, message: str) -> None:
        self.findings.note(self.text.at(token.start), message)

    def open(self) -> Token:
        if len(self.opened) == MAX_NESTING:
            raise self.error(
                self.ahead,
                f"Brackets nest at most {MAX_NESTING} deep. Name a part under [definitions].",
            )
        self.opened.append(self.advance())
        return self.opened[-1]

    def close(self) -> None:
        opening = self.opened.pop()
        closing = _CLOSED_BY[opening.text]
        if self.take(closing):
            return
        if self.ahead.kind == "end" or self.ahead.is_symbol(*CLOSING):
            needed = _SHOWN.get(closing, closing)
            raise self.error(opening, f"This bracket is not closed. Add the {needed} it needs.")
        raise self.unexpected()

    def decimal_comma(self, position: int) -> PlacedError | None:
        comma = self.tokens[position]
        if not comma.is_symbol(","):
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

    def unexpected(self) -> PlacedError:
        """The error for what follows a complete formula."""
        token = self.ahead
        if token.is_symbol(","):
            return self.decimal_comma(self.position) or self.error(
                token, "Expected one value, but found a comma. Put each entry on its own line."
            )
        if token.is_symbol(*CLOSING):
            return self.error(token, "This bracket closes nothing. Remove it, or add its partner.")
        if token.is_symbol(*_STRAYS):
            return self.error(token, _STRAYS[token.text])
        return self.error(token, f"Expected an operator, but {self.found()}.")

    def found(self) -> str:
        is_end = self.ahead.kind == "end"
        return "the formula ends" if is_end else f"found {self.typed(self.ahead)!r}"
