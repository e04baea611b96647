"""The equations of a model, for a web page, for a paper and as plain text."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxbif.formulas.syntax import (
    COMPARISONS,
    Call,
    Formula,
    Name,
    Node,
    Number,
    Product,
    Sum,
    with_names,
)
from jaxbif.models import ties
from jaxbif.models.definition import Definition
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.building import FileRule
from jaxbif.notation.display import markup
from jaxbif.notation.display.markup import Binding, Notation, Piece, operator, row
from jaxbif.notation.display.recovery import Recovered, recover
from jaxbif.notation.files.indices import at_step
from jaxbif.notation.files.specification import Specification

_RELATIONS = {function: sign for sign, function in COMPARISONS.items()}
_JUNCTIONS = {"logical_and": "and", "logical_or": "or"}
_FUNCTION_WORDS = {"log": "ln", "minimum": "min", "maximum": "max", "gamma": "Gamma"}


class Equation(NamedTuple):
    """One displayed line: a whole `<math>` element, and LaTeX for math mode with amsmath."""

    mathml: str
    latex: str


def typeset(model: Model) -> list[Equation]:
    """The lines that define `model`: any differential equations, the map, named parts, then ties.

    Names are escaped, so both forms can go into a document as they are. The list is empty for a
    Python rule that is not scalar arithmetic, such as one with arrays or loops.
    """
    definition = definition_of(model)
    written, tied = _as_written(definition), _tied_parts(definition)
    if isinstance(written, Specification):
        writer = Notation({*written.known_names(), *_names(definition)})
        return _from_file(definition, written, writer) + _named_lines(tied, writer)
    if written is None:
        return []
    writer = Notation({*_names(definition), *written.definitions})
    images = [writer.write(tree) for tree in written.results]
    return _map_lines(definition, images, writer) + _named_lines(written.definitions | tied, writer)


def typeset_ties(model: Model) -> list[Equation]:
    """The model's ties alone. They can be typeset even if its rule cannot."""
    definition = definition_of(model)
    return _named_lines(_tied_parts(definition), Notation(_names(definition)))


def as_plain_text(model: Model) -> list[str]:
    """The same equations for a terminal, with every operator written. x' is the next value of x."""
    definition = definition_of(model)
    written, left_side, settings = _as_written(definition), "{}'", []
    if isinstance(written, Specification):
        sides = [formula.tree for formula in written.equations.values()]
        named = _named_parts(written)
        if method := written.method:
            left_side = f"d{{}}/d{written.forcing.time or 't'}"
            period = method.period and as_text(method.period.tree)
            given = {"step": method.step, "period": period, "substeps": method.substeps}
            settings = [f"{k} = {v}" for k, v in ({"method": method.name} | given).items() if v]
    elif written:
        sides, named = written
    else:
        return []
    trees = dict(zip(map(left_side.format, model.state_names), sides, strict=True))
    parts = [*trees.items(), *named.items(), *_tied_parts(definition).items()]
    return [f"{name} = {as_text(tree)}" for name, tree in parts] + settings


def _as_written(definition: Definition) -> Specification | Recovered | None:
    """The formulas of the map before any ties, from its file or from its trace, if it has any."""
    rule, names = ties.untied(definition).rule, _names(definition)
    # The rule decides, not `model.text`: a model made from another may still carry its text.
    if isinstance(rule.function, FileRule):
        return _with_own_definitions(rule.function.specification, names)
    arguments = (*rule.state_names, *rule.param_names, *rule.forcing.names)
    with jax.enable_x64(True):
        return None if rule.is_lattice else recover(rule.program(np.float64), arguments, names)


def _with_own_definitions(specification: Specification, taken: Sequence[str]) -> Specification:
    """Rename each definition whose name a tie has taken, since the two need not be equal."""
    renamed = {name: f"{name}_file" for name in specification.definitions if name in taken}

    def rename(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        return {
            renamed.get(name, name): formula._replace(
                tree=with_names(formula.tree, lambda x: Name(renamed.get(x.name, x.name)))
            )
            for name, formula in formulas.items()
        }

    definitions, equations = rename(specification.definitions), rename(specification.equations)
    return dataclasses.replace(specification, definitions=definitions, equations=equations)


def _names(definition: Definition) -> list[str]:
    rule = definition.rule
    return [*rule.state_names, *rule.param_names, *rule.forcing.names, *ties.ties_of(definition)]


def _tied_parts(definition: Definition) -> dict[str, Node]:
    return {name: formula.tree for name, formula in ties.formulas_of(definition).items()}


def _from_file(
    definition: Definition, specification: Specification, writer: Notation
) -> list[Equation]:
    sides = [writer.write(formula.tree) for formula in specification.equations.values()]
    named = _named_lines(_named_parts(specification), writer)
    if not specification.method:
        return _map_lines(definition, sides, writer) + named
    step = [writer.symbols[specification.method.step]] if specification.method.step else []
    time = markup.symbol(specification.forcing.time or "t")
    derivatives, images = [], []
    for name, side in zip(specification.start, sides, strict=True):
        state = writer.symbols[name]
        slope = markup.fraction(_differential(state), _differential(time))
        derivatives.append(_line(slope, operator("="), side))
        if period := specification.method.period:
            images.append(_after_a_period(state, slope, time, writer.write(period.tree)))
        elif specification.method.name == "euler":
            change = markup.product([*step, slope])
            images.append(markup.signed_sum([("+", state), ("+", change)]))
        else:
            per_head = markup.fraction(step[0] if step else writer.number(1.0), state)
            growth = markup.applied("exp", [markup.product([per_head, slope])])
            images.append(markup.product([state, growth]))
    return derivatives + _map_lines(definition, images, writer) + named


def _named_parts(specification: Specification) -> dict[str, Node]:
    """The definitions in the order of the file. A state's new value has its equation already."""
    new_values = {at_step(state, 1) for state in specification.start}
    as_typed = sorted(specification.definitions.items(), key=lambda item: item[1].place.offset)
    return {name: formula.tree for name, formula in as_typed if name not in new_values}


def _after_a_period(state: Piece, slope: Piece, time: Piece, period: Piece) -> Piece:
    sign = Piece(
        f"<msubsup><mo>∫</mo><mn>0</mn>{period.mathml}</msubsup>", rf"\int_{{0}}^{{{period.latex}}}"
    )
    integral = row([sign, markup.product([slope, _differential(time)])], Binding.PRODUCT)
    return markup.signed_sum([("+", state), ("+", integral)])


def _differential(variable: Piece) -> Piece:
    return row([markup.upright("d"), variable], Binding.PRODUCT)


def _map_lines(definition: Definition, images: Sequence[Piece], writer: Notation) -> list[Equation]:
    lines = []
    states = definition.rule.state_names
    for name, image, modulus in zip(states, images, definition.moduli, strict=True):
        pieces = [writer.symbols[name], operator("↦", r"\mapsto"), image]
        if modulus is not None:
            size = writer.number(modulus)
            word = '<mi>mod</mi><mspace width="0.3em"></mspace>'
            mathml = f"<mrow><mo>(</mo>{word}{size.mathml}<mo>)</mo></mrow>"
            pieces.append(
                Piece(f'<mspace width="1em"></mspace>{mathml}', rf"\pmod{{{size.latex}}}")
            )
        lines.append(_line(*pieces))
    return lines


def _named_lines(definitions: Mapping[str, Node], writer: Notation) -> list[Equation]:
    return [
        _line(writer.symbols[name], operator("="), writer.write(tree))
        for name, tree in definitions.items()
    ]


def _line(*pieces: Piece) -> Equation:
    whole = row(pieces, Binding.SUM)
    return Equation(f'<math display="block">{whole.mathml}</math>', whole.latex)


def as_text(node: Node) -> str:
    """Return a formula with every operator written, as a model file would read it back."""
    return _written(node)[0]


def number_text(value: float) -> str:
    multiples = {math.pi: "pi", math.tau: "2*pi"}
    return multiples.get(value) or repr(value).removesuffix(".0")


def _written(node: Node) -> tuple[str, Binding]:
    match node:
        case Number(value):
            text = number_text(value)
            return text, Binding.SUM if text[0] == "-" or "*" in text else Binding.ATOM
        case Name(name):
            return name, Binding.ATOM
        case Sum(terms):
            text = "".join([f" {sign} {_at_least(Binding.PRODUCT, term)}" for sign, term in terms])
            return "-" * (terms[0][0] == "-") + text[3:], Binding.SUM
        case Product(factors):
            text = "".join([sign + _at_least(Binding.POWER, factor) for sign, factor in factors])
            return text[1:], Binding.PRODUCT
        case Call(function, arguments):
            return _call(function, arguments)


def _call(function: str, arguments: Sequence[Node]) -> tuple[str, Binding]:
    if function == "power":
        return "^".join([_at_least(Binding.ATOM, each) for each in arguments]), Binding.POWER
    if function == "logical_not":
        return f"not ({_written(arguments[0])[0]})", Binding.SUM
    if function in _JUNCTIONS:
        parts = [_at_least(Binding.SUM, each) for each in arguments]
        return f" {_JUNCTIONS[function]} ".join(parts), Binding.JUNCTION
    texts = [_written(each)[0] for each in arguments]
    if function == "root":
        return rf"\sqrt[{texts[1]}]{{{texts[0]}}}", Binding.ATOM
    if function in _RELATIONS:
        return f" {_RELATIONS[function]} ".join(texts), Binding.SUM
    return f"{_FUNCTION_WORDS.get(function, function)}({', '.join(texts)})", Binding.ATOM


def _at_least(binding: Binding, node: Node) -> str:
    text, own = _written(node)
    return text if own >= binding else f"({text})"
