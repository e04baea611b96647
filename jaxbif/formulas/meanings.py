"""What each word of a formula means: a name, a value at some step, a function or an operator.

A declared name always wins. A word that is none of these may be several run together, as in
`rx_n` or `Ksin`, and is split if there is exactly one way to do so.
"""

import math
import re
from collections.abc import Sequence

from jaxbif.formulas import syntax
from jaxbif.formulas.findings import Findings, Scalar
from jaxbif.formulas.limits import MAX_RUN_OF_NAMES
from jaxbif.formulas.names import GREEK, normal_name
from jaxbif.formulas.scope import NEW_VALUE, OTHER_FUNCTIONS, Scope
from jaxbif.formulas.syntax import BRACKETS, EULER, PI, Indexed, Name, Node, Number
from jaxbif.formulas.tokens import CLOSING, OPENING, PACKAGES, Token

_KEYWORDS = {
    **{word: word for word in ("mod", "and", "or", "not", "if", "then", "else")},
    **{"modulo": "mod", "for": "if", "when": "if", "otherwise": "else"},
}
_GAMMA_FUNCTION = ("gamma", "Gamma", "GAMMA", "Γ", r"\Gamma")
_FROM_LIBRARIES = ("e", "pi", "tau", "gamma")
_LOWERED = dict(zip("nktijm", "ₙₖₜᵢⱼₘ", strict=True))
# Stands in for a word that has been reported, so that the rest of the formula is still checked.
_PLACEHOLDER = Number(math.nan)
# In tokens, with every part of (n - 1) in braces as equation editors set it.
_LONGEST_INDEX = 16
UNKNOWN_FUNCTION = ""
PERCENT_HINT = "Start a comment with #, write a remainder as mod(a, b), and a percentage as 0.05."


def with_meanings(
    text: Scalar, tokens: Sequence[Token], scope: Scope, findings: Findings, constant: bool
) -> list[Token]:
    """The tokens with no words left. A `constant` formula may use no declared name."""
    return _Reader(text, tokens, scope, findings, constant).read()


def _lists(tokens: Sequence[Token]) -> set[int]:
    """Where the brackets open that hold a comma, as a function's do."""
    opened, found = [], set()
    for position, token in enumerate(tokens):
        if token.is_symbol(*OPENING):
            opened.append(position)
        elif opened and token.is_symbol(*CLOSING):
            opened.pop()
        elif opened and token.is_symbol(","):
            found.add(opened[-1])
    return found


def _whole_number(token: Token) -> int | None:
    is_whole = token.kind == "number" and re.fullmatch(r"\d{1,4}e0", token.text)
    return int(token.text[:-2]) if is_whole else None


class _Reader:
    def __init__(
        self,
        text: Scalar,
        tokens: Sequence[Token],
        scope: Scope,
        findings: Findings,
        constant: bool,
    ) -> None:
        self.text = text
        self.tokens = tokens
        self.scope = scope
        self.findings = findings
        self.constant = constant
        self.lists = _lists(tokens)
        self.position = 0
        self.result: list[Token] = []

    def peek(self, distance: int = 0) -> Token:
        return self.tokens[min(self.position + distance, len(self.tokens) - 1)]

    def report(self, token: Token, message: str) -> None:
        self.findings.add(self.text.at(token.start).error(message))

    def read(self) -> list[Token]:
        while self.position < len(self.tokens):
            token = self.peek()
            self.position += 1
            if token.is_symbol("%") and self.at_prose():
                raise self.text.at(token.start).error(PERCENT_HINT)
            if self.at_euler_in_braces(token):
                token = self.peek()._replace(kind="euler")
                self.position += 2
            if token.kind != "word":
                self.result.append(token)
                continue
            token = self.with_delta(token)
            self.result += [self.meaning(token)] if self.is_whole(token) else self.split(token)
            if isinstance(node := self.result[-1].node, Name) and not isinstance(node, Indexed):
                self.result[-1] = self.with_index(self.result[-1], node.name)
        return self.result

    def at_prose(self) -> bool:
        word = self.peek()
        return word.kind == "word" and not (self.scope.find(word.text) or word.text in PI)

    def at_euler_in_braces(self, token: Token) -> bool:
        """Equation editors write {e}^{x}."""
        is_enclosed = token.is_symbol("{") and self.peek(1).is_symbol("}")
        is_euler = self.peek().text == "e" and "e" not in self.scope.names
        return is_enclosed and is_euler and self.peek(2).is_power

    def with_delta(self, token: Token) -> Token:
        r"""LaTeX needs a space in the name \Delta t."""
        following = self.peek()
        joined = f"Δ{following.text}"
        if token.text != "Delta" or following.kind != "word" or not self.scope.find(joined):
            return token
        self.position += 1
        return following._replace(text=joined, start=token.start)

    def is_whole(self, token: Token) -> bool:
        """Whether the word means something as it stands, or cannot be split."""
        assert token.word
        word = token.text
        if self.constant:
            return True
        return token.word.offset is None and bool(
            self.scope.find(word)
            or word in (*PI, *EULER, *GREEK)
            or word.lower() in (*_KEYWORDS, "nan")
            or self.function(token)
            or self.new_value(word)
            or (word.lower() in OTHER_FUNCTIONS and self.peek().is_symbol(*BRACKETS))
        )

    def function(self, token: Token) -> str | None:
        word = re.sub(r"^log_", "log", token.text.lower())
        if word in ("gamma", "γ"):
            is_called = self.peek().is_symbol(*BRACKETS)
            return "gamma" if is_called and token.typed(self.text) in _GAMMA_FUNCTION else None
        return word if word in syntax.FUNCTIONS or word in syntax.RECIPROCALS else None

    def new_value(self, word: str) -> str | None:
        match = NEW_VALUE.fullmatch(word)
        name = match and self.scope.find(match[1])
        return name if name in self.scope.states else None

    def meaning(self, token: Token) -> Token:
        word, scope = token.text, self.scope
        if word in EULER and self.peek().is_power:
            is_upright = token.typed(self.text) != word and "rm" in token.typed(self.text)
            if word not in scope.names or is_upright:
                return token._replace(kind="euler")
        if word in PI and word not in scope.names:
            own = scope.find("pi")
            if not own:
                return self.named(token, syntax.Pi(math.pi, self.text.at(token.start)))
            if token.typed(self.text) != r"\pi":
                self.report(
                    token,
                    f"This model has its own {own}, so {word} is ambiguous. "
                    f"Write {own} for yours, or acos(-1) for the constant.",
                )
                return self.named(token, _PLACEHOLDER)
        if name := scope.find(word):
            return self.declared(token, name)
        if self.is_keyword(token):
            return token._replace(kind="symbol", text=_KEYWORDS[word.lower()])
        if function := self.function(token):
            return token._replace(kind="function", text=function)
        if word.lower() == "nan":
            return self.named(token, Number(math.nan))
        if not self.constant:
            name = self.new_value(word)
            return self.indexed(token, name, None) if name else self.unknown(token)
        # In an equation, a lone e is more likely a parameter that was left out than 2.718.
        if word in EULER or word.lower() in ("inf", "infinity"):
            return self.named(token, Number(math.e if word in EULER else math.inf))
        if re.fullmatch(r"[eEdD]\d*", word) and self.result and self.result[-1].kind == "number":
            raise self.text.at(token.start).error(
                "Write a number with no spaces, and its exponent with e, as in 2.5e-3."
            )
        raise self.text.at(token.start).error(
            f"Expected a number such as 0.25, 1/3 or 2*pi, not {word!r}."
        )

    def is_keyword(self, token: Token) -> bool:
        """`mod` and `if` are also functions, and then have a list of arguments."""
        word = token.text.lower()
        if word == "mod" and self.peek().is_symbol(*BRACKETS):
            return self.position not in self.lists and bool(self.result)
        return word in _KEYWORDS and not (word == "if" and self.position in self.lists)

    def named(self, token: Token, node: Node) -> Token:
        return token._replace(kind="name", node=node)

    def indexed(self, token: Token, name: str, offset: int | None) -> Token:
        return self.named(token, Indexed(name, offset, self.text.at(token.start)))

    def declared(self, token: Token, name: str) -> Token:
        if self.constant:
            raise self.text.at(token.start).error(
                f"This value must be a number, so it cannot use {name}. "
                "Put a quantity that follows from others under [definitions]."
            )
        if self.text.text.endswith(PACKAGES, 0, token.start) and token.text in _FROM_LIBRARIES:
            self.report(
                token,
                f"This model has its own {name}, which a library's would be taken for. Write "
                "Gamma(...), exp(1) or acos(-1) for the library's, or rename yours.",
            )
        found = self.scope.subscripted(name) if self.scope.indices else None
        if found and found.name in self.scope.states and not found.is_run_on:
            self.findings.note(
                self.text.at(token.start),
                f"{name} is read as the {name} that the file declares, not as the state "
                f"{found.name} at this step. Another name for it gives no note.",
            )
        return self.named(token, Name(name))

    def unknown(self, token: Token, message: str = "") -> Token:
        is_called = self.peek().is_symbol(*BRACKETS)
        if token.text not in self.scope.reported:
            self.scope.reported.add(token.text)
            self.report(token, message or self.scope.explain_unknown(token.text, is_called))
        self.findings.faults += 1
        if index := self.bracketed_index():
            self.position += index[2]
        elif is_called and self.peek(1).is_symbol(*CLOSING):
            self.position += 2
        elif is_called:
            return token._replace(kind="function", text=UNKNOWN_FUNCTION)
        return self.named(token, _PLACEHOLDER)

    def split(self, token: Token) -> list[Token]:
        is_over_dt = any(self.peek(distance).text == "dt" for distance in range(3))
        if is_over_dt and token.text[0] == "d" and token.text[1:] in self.scope.states:
            message = f"For a derivative on the right side of [ode], write {token.text[1:]}'."
            return [self.unknown(token, message)]
        found = self.scope.subscripted(token.text)
        whole = found and not found.is_run_on and self.part(token, 0, len(token.text))
        ways = [[whole]] if whole else self.ways_to_split(token)
        if len(ways) > 1:
            first, second = ("*".join(part.text for part in way) for way in ways)
            message = f"{token.text} has two readings: {first} and {second}."
            return [self.unknown(token, f"{message} Write the one that you mean.")]
        # A doubled letter is more often a slip than a square.
        if not ways or len({part.text for part in ways[0]}) < len(ways[0]):
            return [self.unknown(token)]
        parts = ways[0]
        if len(parts) > 1 and "*" in self.text.text:
            self.findings.note(
                self.text.at(token.start),
                f"{token.text} is read as {'*'.join(part.text for part in parts)}. "
                f"If it is a name of its own, {self.scope.to_declare}.",
            )
        self.check_lost_braces(token, parts[-1])
        return parts

    def ways_to_split(self, token: Token) -> list[list[Token]]:
        """At most two, which is enough to know whether there is only one."""
        assert token.word
        size = len(token.text)
        cuts = [0, *(token.word.cuts if size <= MAX_RUN_OF_NAMES else ()), size]
        ways: dict[int, list[list[Token]]] = {size: [[]]}
        for start in reversed(cuts[:-1]):
            found = [
                [part, *rest]
                for end, rests in ways.items()
                if rests and (part := self.part(token, start, end))
                for rest in rests
            ]
            ways[start] = found[:2]
        return ways[0]

    def part(self, whole: Token, start: int, end: int) -> Token | None:
        """The characters from `start` to `end` of a word, if they mean something."""
        assert whole.word
        scope, word, typed = self.scope, whole.text[start:end], whole.typed(self.text)
        is_last = end == len(whole.text)
        offset = whole.word.offset if is_last else None
        token = whole._replace(
            text=word,
            start=whole.start + start * typed.startswith(whole.text[:start]),
            end=whole.start + end if not is_last and typed.startswith(word, start) else whole.end,
        )
        # In xₙ the n is an index, whatever else it names.
        is_lowered = word[-1] in _LOWERED and _LOWERED[word[-1]] in typed
        if offset is None and not (is_lowered and len(word) == 1):
            if name := scope.find(word):
                return self.named(token, Name(name))
            if word in ("pi", "π") and not scope.find("pi"):
                return self.named(token, syntax.Pi(math.pi, self.text.at(token.start)))
            if word == "e" and is_last and self.peek().is_power:
                return token._replace(kind="euler")
            # log2x is as likely to be log(2x).
            is_doubtful = word == "log2" and word in typed and not is_last
            if word in syntax.FUNCTIONS and word not in ("gamma", *_KEYWORDS) and not is_doubtful:
                return token._replace(kind="function")
        found = scope.subscripted(word)
        is_marked = found and (not found.is_run_on or is_lowered or word[-1] in scope.indices)
        if found and is_marked and found.name in scope.varying:
            return self.indexed(token, found.name, offset or 0)
        return None

    def check_lost_braces(self, whole: Token, last: Token) -> None:
        """Copied from a page, x_{n-1} comes out as xn-1."""
        typed, sign, number = whole.typed(self.text), self.peek(), self.peek(1)
        is_tight = whole.end == sign.start and sign.end == number.start
        if not (isinstance(last.node, Indexed) and last.node.name in self.scope.states):
            return
        if not (is_tight and sign.is_symbol("+", "-") and _whole_number(number)):
            return
        letter, name = whole.text[-1], last.node.name
        is_unmarked = normal_name(typed[-1]) == letter and typed[-1] not in _LOWERED.values()
        if is_unmarked and not (self.scope.has_braces and typed[-2] == "_"):
            shift = f"{sign.text}{number.typed(self.text)}"
            self.report(
                last,
                f"{last.text}{shift} has two readings: {name}_{{{letter}{shift}}} and "
                f"{name}_{letter} {shift[0]} {shift[1:]}. Write the one that you mean.",
            )

    def in_brackets(self) -> tuple[list[Token], int]:
        """The first tokens in the bracket that comes next, and how many tokens reach its end.

        Inner brackets are left out, as in x({n - 1}) and x[[n]]. The count is 0 for a long one.
        """
        inside: list[Token] = []
        depth = 0
        for distance in range(_LONGEST_INDEX if self.peek().is_symbol(*BRACKETS) else 0):
            token = self.peek(distance)
            depth += token.is_symbol(*BRACKETS) - token.is_symbol(*BRACKETS.values())
            if depth == 0:
                is_closed = token.text == BRACKETS[self.peek().text]
                return inside, (distance + 1) * is_closed
            is_leading = not inside and token.text == self.peek().text == "["
            if distance and not (token.is_symbol("{", "}", "]") or is_leading):
                inside.append(token)
        return inside, 0

    def bracketed_index(self) -> tuple[str, int, int] | None:
        """The letter, the offset and the number of tokens of an index such as (n - 1)."""
        match self.in_brackets():
            case [letter], size if size and self.is_index_letter(letter):
                return letter.text, 0, size
            case [letter, sign, number], size if size and self.is_index_letter(letter):
                offset = _whole_number(number)
                if sign.is_symbol("+", "-") and offset is not None:
                    return letter.text, offset if sign.text == "+" else -offset, size
        return None

    def is_index_letter(self, token: Token) -> bool:
        return token.kind == "word" and self.scope.is_index(token.text)

    def with_index(self, token: Token, name: str) -> Token:
        """The name with any prime or bracketed index that follows it."""
        scope = self.scope
        if self.peek().is_symbol("'") and name in scope.states:
            self.position += 1
            return self.indexed(token._replace(end=self.peek(-1).end), name, None)
        index = self.bracketed_index()
        if index is None:
            if name in scope.varying and self.at_other_index():
                raise self.text.at(self.peek().start).error(
                    f"An index is a letter with a whole offset, as in {name}(n - 2), so a delay "
                    f"cannot be a parameter. For a product, write {name}*(...)."
                )
            return token
        letter, offset, size = index
        is_declared = scope.is_parameter_or_state(letter)
        if name == scope.time or (is_declared and name not in scope.varying):
            return token
        self.position += size
        token = token._replace(end=self.peek(-1).end)
        if name not in scope.varying:
            self.report(token, scope.explain_constant(name))
        elif is_declared and (offset or letter not in scope.indices):
            inside = f"{letter}{offset:+}" if offset else letter
            self.report(
                token,
                f"This model has its own {letter}, so {token.typed(self.text)} has two readings: "
                f"{name}_{{{inside}}} and {name}*({inside}). Write the one that you mean.",
            )
        return self.indexed(token, name, offset)

    def at_other_index(self) -> bool:
        """At something like (n - d) or (-1 + n), which would otherwise pass for a factor."""
        inside, size = self.in_brackets()
        unsigned = inside[1:] if inside and inside[0].is_symbol("-") else inside
        is_second = size and len(unsigned) == 3 and unsigned[0].kind == "number"
        return any(
            self.is_index_letter(letter) and not self.scope.is_parameter_or_state(letter.text)
            for letter in (unsigned[2:] if is_second else inside[:1])
        )
