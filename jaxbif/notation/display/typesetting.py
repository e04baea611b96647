"""The equations of a model, for a web page and for a paper."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxbif.models.definition import Definition
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.building import FileRule
from jaxbif.notation.display import markup
from jaxbif.notation.display.markup import Binding, Notation, Piece, operator, row
from jaxbif.notation.display.recovery import recover
from jaxbif.notation.files.specification import Specification
from jaxbif.notation.formulas.syntax import Node


class Equation(NamedTuple):
    """One displayed line: a whole `<math>` element, and LaTeX for math mode with amsmath."""

    mathml: str
    latex: str


def typeset(model: Model) -> list[Equation]:
    """The lines that define `model`: any differential equations, the map, then named parts.

    Names are escaped, so both forms can go into a document as they are. The list is empty for a
    Python rule that is not scalar arithmetic, such as one with arrays or loops.
    """
    definition = definition_of(model)
    rule = definition.rule
    names = (*rule.state_names, *rule.param_names)
    # The rule decides, not `model.text`: a model made from another may still carry its text.
    if isinstance(rule.function, FileRule):
        return _from_file(definition, rule.function.specification)
    with jax.enable_x64(True):
        recovered = recover(rule.program(np.float64), names)
    if recovered is None:
        return []
    writer = Notation([*names, *recovered.definitions])
    images = [writer.write(tree) for tree in recovered.results]
    return _map_lines(definition, images, writer) + _named_lines(recovered.definitions, writer)


def _from_file(definition: Definition, specification: Specification) -> list[Equation]:
    writer = Notation([*specification.start, *specification.params, *specification.definitions])
    sides = [writer.write(formula.tree) for formula in specification.equations.values()]
    as_typed = sorted(specification.definitions.items(), key=lambda item: item[1].place.offset)
    named = _named_lines({name: formula.tree for name, formula in as_typed}, writer)
    if not specification.method:
        return _map_lines(definition, sides, writer) + named
    step = [writer.symbols[specification.step]] if specification.step else []
    derivatives, images = [], []
    for name, side in zip(specification.start, sides, strict=True):
        state = writer.symbols[name]
        slope = markup.fraction(_differential(state), _differential(markup.symbol("t")))
        derivatives.append(_line(slope, operator("="), side))
        if specification.method == "euler":
            change = markup.product([*step, slope])
            images.append(markup.signed_sum([("+", state), ("+", change)]))
        else:
            per_head = markup.fraction(step[0] if step else writer.number(1.0), state)
            growth = markup.applied("exp", [markup.product([per_head, slope])])
            images.append(markup.product([state, growth]))
    return derivatives + _map_lines(definition, images, writer) + named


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
