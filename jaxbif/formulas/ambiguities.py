"""Formulas that the grammar reads in one way, and their writer may have meant in another.

One is refused where the other reading is as likely, and gets a note where it is only possible.
Most doubts arise where two factors stand side by side, with no operator between them.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from jaxbif.formulas import dependencies, syntax
from jaxbif.formulas.findings import Findings
from jaxbif.formulas.meanings import PERCENT_HINT
from jaxbif.formulas.syntax import (
    BRACKETS,
    Call,
    Formula,
    Indexed,
    Name,
    Node,
    Pi,
    Product,
    Sum,
    children,
    walk,
)
from jaxbif.formulas.tokens import (
    CLOSING,
    INVISIBLE_TIMES,
    OPENING,
    SIGN_HINT,
    STAR_HINT,
    Cursor,
    Token,
)

_INVERSE = re.compile("a(sin|cos|tan)h?$")
_LABEL = re.compile(r"\([\d.]+\)")
# Powers that are often fractions. x^2/2 and x^3/3 are as often meant as they are read.
_USUAL_FRACTIONS = {(2, 3), (3, 2), (3, 4), (4, 3)}
# A message quotes no more of a long product than this many tokens.
_QUOTED_TOKENS = 24
_EQUATION_NUMBER = re.compile(r"\(\d+(?:(?:\.\d+)*[a-z]|[-–]\d+)\)[\s.,$]*\Z")
_POWER_OF_TEN = re.compile(r"(?:10|\{\s*10\s*\})\s*[\^ˆ⁺⁻⁰¹²³⁴-⁹]")
# A square root is printed with no degree, so x²√y is plain.
_RAISED_DEGREE = re.compile("[³⁴-⁹]√")
_RAISED_LABEL = re.compile(r"\s*\{\s*(?:\\left)?\(\s*(\d+)\s*(?:\\right)?\)\s*\}")
_FRACTION_OF_NUMBERS = re.compile(r"\\[dt]?frac[\s{]*\d+[\s{}]*\d")
_SIGNED_EXPONENT = re.compile(r"(.*)([eE])([^\d]\d+)")
# The names that people give to functions rather than to quantities.
_FUNCTION_NAMES = ("f", "g", "h", "F", "G", "H")
_CIRCULAR = ("sin", "cos", "tan", "mod")
_READ_AS_THE_FIRST = "It is read as the first. Brackets say which you mean."
_INVERSE_CIRCULAR = ("arcsin", "arccos", "arctan", "arctan2")


def two_readings(typed: str, first: str, second: str) -> str:
    return f"{typed} has two readings: {first} and {second}."


def refusal(typed: str, first: str, second: str) -> str:
    return f"{two_readings(typed, first, second)} Write the one that you mean."


def end_of_term(tokens: Sequence[Token], position: int) -> Token:
    """The last token of the product that runs on from `position`."""
    depth = int(tokens[position].is_symbol(*OPENING))
    for token in tokens[position + 1 : position + _QUOTED_TOKENS]:
        depth += token.is_symbol(*OPENING) - token.is_symbol(*CLOSING)
        goes_on = token.kind != "symbol" or token.is_symbol(*OPENING, *CLOSING, "frac", *"*/^")
        goes_on = goes_on or tokens[position].is_symbol(*"*/^")
        if token.kind == "end" or depth < 0 or (depth == 0 and not goes_on):
            break
        position += 1
    return tokens[position]


def check_readings(cursor: Cursor, constant: bool) -> None:
    """The checks that need only the tokens."""
    tokens = cursor.tokens
    may_be_a_factor = "a" in cursor.scope.names and "*" not in cursor.text.text
    for position, token in enumerate(tokens):
        if may_be_a_factor and token.kind == "function" and _INVERSE.match(cursor.typed(token)):
            name = token.text[1:]
            advice = f"Write arc{name} for that, or a*{name} for the product."
            cursor.note(token, f"a{name} is read as the inverse of {name}. {advice}")
        elif not position:
            continue
        elif token.is_symbol("*"):
            _star_after_a_name(cursor, position)
        elif token.is_symbol("^"):
            _raised_sign(cursor, position)
            _label_or_power(cursor, position)
            _index_after_exponent(cursor, position)
            _reach_of_exponent(cursor, position)
        elif token.is_symbol("%"):
            following = tokens[position + 1 : position + 4]
            # As MATLAB's comment, `% (1)` numbers an equation and `% x` names its state.
            is_label = bool(_LABEL.fullmatch(cursor.typed(following[0], following[-1])))
            is_label = is_label or cursor.is_one_of(following[0], cursor.scope.states)
            if constant or is_label or following[0].kind == "end":
                raise cursor.error(token, PERCENT_HINT)


def _star_after_a_name(cursor: Cursor, star: int) -> None:
    """Copied from a page, x* - y is more likely an equilibrium less y than a product."""
    name, token, sign, following = (cursor.peek(star + distance) for distance in range(-1, 3))
    is_tight = name.kind == "name" and _is_tight(name, token) and cursor.typed(token) in "*∗"
    if is_tight and sign.is_symbol("+", "-") and token.end < sign.start < following.start - 1:
        advice = f"For a product, write {cursor.typed(name)}*({sign.text}...)."
        cursor.report(token, f"{STAR_HINT} {advice}")


def _raised_sign(cursor: Cursor, caret: int) -> None:
    """The + of (1 - x)^+ y is the whole superscript. It is not the sign of an exponent y."""
    base, sign, following = (cursor.peek(caret + distance) for distance in (-1, 1, 2))
    is_decay = sign.is_symbol("-") and base.kind == "number"
    if not sign.is_symbol("+", "-") or base.kind == "euler" or is_decay:
        return
    is_number = following.kind == "number" and (sign.text == "-" or _is_tight(sign, following))
    if is_number or cursor.typed(cursor.peek(caret)) in ("**", ".^"):
        return
    is_signed = following.is_symbol("+", "-") or following.kind == "end"
    if sign.text == "+" or is_signed or not _is_tight(sign, following):
        raise cursor.error(sign, SIGN_HINT)


def _label_or_power(cursor: Cursor, caret: int) -> None:
    """x^{(2)} numbers a component, an iterate or a derivative."""
    base, token = cursor.peek(caret - 1), cursor.peek(caret)
    label = _RAISED_LABEL.match(cursor.text.text, token.end)
    if label and base.kind in ("name", "function"):
        name = cursor.typed(base)
        cursor.report(
            token,
            f"A superscript in brackets may be a label. Write {name}^{label[1]} for a power, "
            "and give a component a name of its own.",
        )


def _index_after_exponent(cursor: Cursor, caret: int) -> None:
    """LaTeX gives the index in x^y_{n-1} to x."""
    base, exponent = cursor.peek(caret - 1), cursor.peek(caret + 1)
    may_have_an_index = type(base.node) is Name and cursor.is_one_of(base, cursor.scope.varying)
    power, mark, index = cursor.typed(exponent).partition("_{")
    if may_have_an_index and isinstance(exponent.node, Indexed) and exponent.node.offset and mark:
        name, subscript = cursor.typed(base), mark + index
        readings = f"{name}{subscript}^{{{power}}}", f"{name}^{{{power}{subscript}}}"
        cursor.report(exponent, refusal(cursor.typed(base, exponent), *readings))


def _reach_of_exponent(cursor: Cursor, caret: int) -> None:
    """Typed on one line, e^-a*P has lost what showed where its exponent ends."""
    tokens, position = cursor.tokens, caret + 1
    while tokens[position].is_symbol("+", "-"):
        position += 1
    base, exponent, is_signed = tokens[caret - 1], tokens[position], position > caret + 1
    if exponent.kind not in ("name", "number") or not tokens[position + 1].is_symbol("*", "/"):
        return
    is_exponential = base.kind == "euler"
    is_fraction = _is_fraction(*tokens[position : position + 3])
    if not (is_exponential or is_fraction or (is_signed and exponent.kind == "name")):
        return
    last = tokens[position + 2] if is_fraction else end_of_term(tokens, position + 1)
    readings = readings_of_power(cursor, caret, exponent, last)
    if is_exponential and is_signed:
        cursor.report(tokens[caret], refusal(*readings))
    else:
        cursor.note(tokens[caret], f"{two_readings(*readings)} {_READ_AS_THE_FIRST}")


def readings_of_power(
    cursor: Cursor, caret: int, exponent: Token, last: Token
) -> tuple[str, str, str]:
    """A power as typed, then with the `exponent` alone, then with all up to `last` raised."""
    base = cursor.tokens[caret - 1]
    shown = "(...)" if base.kind == "symbol" else cursor.typed(base)
    near = cursor.typed(cursor.tokens[caret + 1], exponent)
    far = cursor.text.text[exponent.end : last.end]
    return f"{shown}^{near}{far}", f"({shown}^{near}){far}", f"{shown}^({near}{far})"


def _is_fraction(top: Token, operator: Token, bottom: Token) -> bool:
    if (top.kind, operator.text, bottom.kind) != ("number", "/", "number"):
        return False
    return float(top.text) == 1 or (float(top.text), float(bottom.text)) in _USUAL_FRACTIONS


def check_reach_of_function(cursor: Cursor, function: Token, near: str) -> None:
    """After `near`, the argument of sin x, with no brackets. Only another function may follow."""
    if function.text == "√" and near == "1" and cursor.ahead.is_symbol("+", "-"):
        raise cursor.error(function, "This root has lost its bar. Write it as in √(1 - x).")
    has_operator = cursor.ahead.is_symbol("*", "/", "%")
    is_next_function = cursor.peek(has_operator).kind == "function"
    if not (has_operator or cursor.at_factor()) or (is_next_function and function.text != "√"):
        return
    name = cursor.typed(function)
    last = end_of_term(cursor.tokens, cursor.position)
    far = cursor.text.text[cursor.peek(-1).end : last.end]
    space = " " * (far[:1].isalnum() and near[-1:].isalpha() and "\\" in near)
    readings = cursor.typed(function, last), f"{name}({near}){far}", f"{name}({near}{space}{far})"
    raise cursor.error(function, refusal(*readings))


def check_chain(cursor: Cursor, signs: Sequence[Token], middles: Sequence[Node]) -> None:
    """0 < x <= 1 is two conditions. No other run of comparisons has one reading."""
    is_ordered = {sign.text[0] for sign in signs} in ({"<"}, {">"})
    # A middle term is used twice, so one chain inside another would double at each level.
    is_nested = any(syntax.is_condition(node) for each in middles for node in syntax.walk(each))
    if is_nested or not is_ordered:
        raise cursor.error(signs[1], "Join these two conditions with `and` or `or`.")


def check_modulus(cursor: Cursor, word: Token, modulus: Node, is_bracketed: bool) -> None:
    """After the modulus of `a mod b`. It may be a multiple of π, as in mod 2*pi."""
    goes_on = cursor.ahead.is_symbol("+", "-", "*", "/", "mod") or cursor.at_factor()
    if isinstance(modulus, Product) and not (is_bracketed or cursor.peek(-1).is_symbol(*CLOSING)):
        goes_on = goes_on or not any(isinstance(each, Pi) for each in syntax.children(modulus))
    if goes_on:
        raise cursor.error(word, "It is not plain what this mod covers. Write mod(a, b).")


def check_percent(cursor: Cursor, sign: Token, before_term: Token) -> None:
    """After the modulus of `a % b`. Python binds % as tightly as *, and print does not."""
    if cursor.ahead.is_symbol("*", "/") or cursor.at_factor():
        raise cursor.error(sign, "It is not plain where this modulus ends. Put it in brackets.")
    if before_term.is_symbol("+", "-"):
        raise cursor.error(sign, refusal("a + b % c", "(a + b) % c", "a + (b % c)"))


def check_product_after_slash(cursor: Cursor, denominator: Token) -> None:
    """At a * after a denominator. Programs go from left to right, and print need not."""
    left, times, right = cursor.peek(-1), cursor.ahead, cursor.peek(1)
    is_printed = cursor.is_printed_times(times)
    is_scale = left.kind == "number" and _POWER_OF_TEN.match(cursor.text.text, right.start)
    is_fraction = left.kind == cursor.peek(-3).kind == "number" and left == denominator
    if not (is_printed or is_scale):
        return
    readings = _readings_of_denominator(cursor, denominator, right)
    if is_printed and (is_scale or cursor.typed(times) == INVISIBLE_TIMES):
        cursor.report(times, refusal(*readings))
    elif is_scale or not is_fraction:
        cursor.note(times, f"{two_readings(*readings)} {_READ_AS_THE_FIRST}")


def check_end_of_choice(cursor: Cursor, start: Token, otherwise: Node) -> None:
    """After `if(c)then(a)else(b)`. XPPAUT ends it at the last bracket, and Pascal does not."""
    if start.is_symbol("(") and otherwise is not cursor.last_bracketed:
        readings = "(if(c)then(a)else(b)) + d", "if(c)then(a)else((b) + d)"
        cursor.report(start, refusal("if(c)then(a)else(b) + d", *readings))


def check_juxtaposition(cursor: Cursor, denominator: Token | None) -> None:
    """At the second factor. `denominator` is the first token of the other, if that follows a /."""
    for refused in (_number, _notation_of_numbers, _function, _layout, _exponent):
        if message := refused(cursor):
            cursor.report(cursor.ahead, message)
            return
    if denominator:
        cursor.report(cursor.ahead, _denominator(cursor, denominator))
    _note_gamma(cursor)


def _is_tight(left: Token, right: Token) -> bool:
    return left.end >= right.start


def _holds_a_name(cursor: Cursor) -> bool:
    is_enclosed = cursor.ahead.is_symbol(*BRACKETS) and cursor.peek(2).is_symbol(*CLOSING)
    return is_enclosed and cursor.peek(1).kind == "name"


def _holds_a_number(cursor: Cursor, may_be_signed: bool) -> bool:
    """At (1), Mathematica's [[1]] or (-1), unless it is the base of a power."""
    depth = 0
    while cursor.peek(depth).is_symbol(*BRACKETS):
        depth += 1
    number = depth + (may_be_signed and cursor.peek(depth).is_symbol("+", "-"))
    closing = [cursor.peek(number + 1 + each) for each in range(depth)]
    is_enclosed = bool(closing) and all(each.is_symbol(*CLOSING) for each in closing)
    is_raised = cursor.peek(number + depth + 1).is_power
    return is_enclosed and cursor.peek(number).kind == "number" and not is_raised


def _number(cursor: Cursor) -> str | None:
    """A number after a factor is a lost exponent, a component, or the number of the equation."""
    left, right = cursor.peek(-1), cursor.ahead
    if right.kind == "number":
        # 2^x is a factor like any other.
        if left.kind != "number" and cursor.peek(1).is_symbol("^") and right.text != "10e0":
            return None
        missing = (
            "An operator is missing. For a product, write "
            f"{cursor.typed(left)}*{cursor.typed(right)}."
        )
        if left.kind == "number":
            return f"{missing} Write one number without spaces, and put commas between several."
        return f"{missing} For a power, write {cursor.typed(left)}^{cursor.typed(right)}."
    is_label = not _is_tight(left, right) and _EQUATION_NUMBER.match(cursor.text.text, right.start)
    may_have_a_step = type(left.node) is Name and cursor.is_one_of(left, cursor.scope.varying)
    if is_label or _holds_a_number(cursor, may_have_a_step and _is_tight(left, right)):
        return (
            "This may be an equation's number, a component or a step, and not a factor. Remove "
            "it, give the component a name of its own, or put * before it."
        )
    return None


def _notation_of_numbers(cursor: Cursor) -> str | None:
    """2e-3x and 2½."""
    left, right, typed = cursor.peek(-1), cursor.ahead, cursor.typed
    if left.kind != "number" or cursor.peek(-2).is_power:
        return None
    if (parts := _SIGNED_EXPONENT.fullmatch(typed(left))) and parts[2] in cursor.scope.names:
        digits, letter, power = parts.groups()
        rest = typed(right)
        return refusal(
            typed(left, right), f"{typed(left)}*{rest}", f"{digits}*{letter} {power}*{rest}"
        )
    if _FRACTION_OF_NUMBERS.match(cursor.text.text, right.start):
        return "This may be a mixed number or a product. Put + or * before the fraction."
    return None


def _function(cursor: Cursor) -> str | None:
    """A declared name before a bracket, where it looks like a function."""
    left = cursor.peek(-1)
    if type(left.node) is not Name or not cursor.ahead.is_symbol(*BRACKETS):
        return None
    name = cursor.typed(left)
    if name.lower() in (*syntax.FUNCTIONS, *syntax.RECIPROCALS) and name.lower() != "gamma":
        return (
            f"{name} is not a function here. For a product, write {name}*(...). "
            f"To use the function, rename your {name}."
        )
    if left.node.name in cursor.scope.definitions and _is_tight(left, cursor.ahead):
        is_list = cursor.peek(1).kind == "name" and cursor.peek(2).is_symbol(",")
        if is_list or _holds_a_name(cursor) or name in _FUNCTION_NAMES:
            return (
                f"A definition takes no arguments. For its value write just {name}, and for a "
                f"product write {name}*(...)."
            )
    return None


def _layout(cursor: Cursor) -> str | None:
    left, right = cursor.peek(-1), cursor.ahead
    if "quad" in cursor.text.text[left.end : right.start]:
        return r"What follows \quad is not taken for a factor. Remove it, or put * before it."
    if _RAISED_DEGREE.fullmatch(cursor.typed(left, right)):
        readings = f"…^{left.text}*sqrt(x)", rf"…*\sqrt[{left.text}]{{x}}"
        return refusal(f"…{cursor.typed(left)}√x", *readings)
    return None


def _exponent(cursor: Cursor) -> str | None:
    """After an exponent with no brackets. x^2 y is plain, and e^r(1 - x) is not."""
    exponent, right, distance = cursor.peek(-1), cursor.ahead, -2
    while cursor.peek(distance).is_symbol("+", "-"):
        distance -= 1
    base = cursor.peek(distance - 1)
    if exponent.kind not in ("name", "number") or not cursor.peek(distance).is_symbol("^"):
        return None
    is_latex = isinstance(base.node, Indexed) or cursor.is_latex
    is_apart = not _is_tight(exponent, right)
    if exponent.kind == "number":
        is_plain = is_apart or is_latex or right.kind == "symbol"
    else:
        is_plain = distance == -2 and (is_apart or (is_latex and right.kind == "symbol"))
    if is_plain and base.kind != "euler":
        return None
    last = end_of_term(cursor.tokens, cursor.position)
    return refusal(*readings_of_power(cursor, cursor.position + distance, exponent, last))


def _readings_of_denominator(cursor: Cursor, start: Token, right: Token) -> tuple[str, str, str]:
    """A quotient as typed, then with the factors from `right` on above and below the line."""
    near = cursor.typed(start, cursor.peek(-1))
    last = end_of_term(cursor.tokens, cursor.position)
    far = cursor.typed(right, last)
    return f"…/{cursor.typed(start, last)}", f"…/{near}*{far}", f"…/({near}*{far})"


def _denominator(cursor: Cursor, start: Token) -> str:
    left = cursor.peek(-1)
    message = refusal(*_readings_of_denominator(cursor, start, cursor.ahead))
    if left.text == "gamma" and cursor.ahead.is_symbol(*BRACKETS):
        message += " This model has its own gamma; the gamma function is Gamma(...)."
    return message


def _note_gamma(cursor: Cursor) -> None:
    """Fractional models have Γ(1 + α), and epidemic ones a rate gamma."""
    left = cursor.peek(-1)
    if cursor.typed(left) != "gamma":
        return
    inside = "".join(cursor.typed(cursor.peek(distance)) for distance in range(5))
    if re.fullmatch(r"\((1\+\D+|\D+\+1)\)", inside):
        cursor.note(
            left,
            f"This model has its own gamma, so gamma{inside} is read as a product. Write "
            f"gamma*{inside} for that, or Gamma{inside} for the gamma function.",
        )


def note_stray_pi(
    equations: Mapping[str, Formula],
    definitions: Mapping[str, Formula],
    angles: Collection[str],
    findings: Findings,
) -> None:
    """Note a π that is probably a parameter which the file forgot to declare.

    Epidemic models call a recruitment rate π, and economic ones inflation or profit.
    """
    arguments = [
        Formula(node.arguments[0], formula.place)
        for formula in (*equations.values(), *definitions.values())
        for node in _outermost_circular(formula.tree)
    ]
    # A state inside a sine is an angle, declared or not, and so π belongs in its equation.
    angular = dependencies.names_needed(arguments, definitions) | set(angles)
    pending = [formula.tree for state, formula in equations.items() if state not in angular]
    unseen = dict(definitions)
    while pending:
        match node := pending.pop():
            case Pi(place=place):
                findings.note(
                    place,
                    "This π is read as 3.14159, outside any angle or trigonometric function. "
                    "If it is a rate, add it to [parameters]. If not, acos(-1) gives no note.",
                )
                return
            case Name(name) if name in unseen:
                pending.append(unseen.pop(name).tree)
            case Call(function) if function in (*_CIRCULAR, "sqrt"):
                pass
            case Sum() | Product() if _scales_an_angle(node):
                pass
            case _:
                pending += children(node)


def _outermost_circular(node: Node) -> Iterator[Call]:
    if isinstance(node, Call) and node.function in _CIRCULAR:
        yield node
    else:
        for child in children(node):
            yield from _outermost_circular(child)


def _scales_an_angle(node: Sum | Product) -> bool:
    """As in sin(2πx)/(2π) and π/2 - atan(x)."""
    if isinstance(node, Sum):
        return any(
            isinstance(each, Call) and each.function in _INVERSE_CIRCULAR for each in children(node)
        )
    calls = [each for each in children(node) if isinstance(each, Call)]
    return any(
        call.function in _INVERSE_CIRCULAR
        or (call.function in _CIRCULAR and any(isinstance(each, Pi) for each in walk(call)))
        for call in calls
    )
