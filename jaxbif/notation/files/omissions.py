"""Notice a built-in constant where a parameter of the same name was probably left out."""

from collections.abc import Collection, Iterator, Mapping

from jaxbif.notation.findings import Findings
from jaxbif.notation.formulas import dependencies
from jaxbif.notation.formulas.syntax import (
    Call,
    Formula,
    Name,
    Node,
    Pi,
    Product,
    Sum,
    children,
    walk,
)

_CIRCULAR = ("sin", "cos", "tan", "mod")
_INVERSE = ("arcsin", "arccos", "arctan", "arctan2")


def note_stray_pi(
    equations: Mapping[str, Formula],
    definitions: Mapping[str, Formula],
    angles: Collection[str],
    findings: Findings,
) -> None:
    """Epidemic models call a recruitment rate π, and economic ones inflation or profit."""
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
        return any(isinstance(each, Call) and each.function in _INVERSE for each in children(node))
    calls = [each for each in children(node) if isinstance(each, Call)]
    return any(
        call.function in _INVERSE
        or (call.function in _CIRCULAR and any(isinstance(each, Pi) for each in walk(call)))
        for call in calls
    )
