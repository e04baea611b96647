"""Tie a map's parameters: replace some by formulas of the others, or of new ones."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, warn
from jaxbif.formulas import dependencies
from jaxbif.formulas.evaluation import check_constants, evaluate
from jaxbif.formulas.findings import Findings, Place, Scalar, Source
from jaxbif.formulas.names import resolve_name
from jaxbif.formulas.parser import parse
from jaxbif.formulas.scope import TieScope
from jaxbif.formulas.syntax import Formula, names_in
from jaxbif.models.checks.values import check_values
from jaxbif.models.declarations import read_value
from jaxbif.models.definition import Definition
from jaxbif.models.reparametrise import Reparametrisation, reparametrised


@dataclasses.dataclass(frozen=True)
class _Ties:
    """All the ties of a map, as the function that gives the value of each tied name.

    Attributes:
        texts: Each tied name with its formula as it was typed.
        formulas: The same formulas, each after those that it uses.
    """

    texts: tuple[tuple[str, str], ...]
    formulas: Mapping[str, Formula] = dataclasses.field(compare=False)

    def __call__(self, params: Mapping[str, Array]) -> dict[str, Array]:
        known, dtype = dict(params), jnp.result_type(float, *params.values())
        for name, formula in self.formulas.items():
            # A constant becomes an array too, so that ties made in several calls are computed
            # just as those of one call are, which is how an atlas's model is rebuilt.
            known[name] = jnp.asarray(evaluate(formula, known, jnp), dtype)
        return known


def tie(
    definition: Definition, params: Mapping[str, object], given: Mapping[str, object]
) -> tuple[Definition, dict[str, object]]:
    """Return the definition and the parameters' values after `Model.tie(**given)`."""
    earlier = _ties_in(definition)
    texts, values = _read_arguments(definition, params, given)
    formulas = _read_formulas(texts, values, _changing_names(definition))
    used = {name for formula in formulas.values() for name in names_in(formula.tree)}
    for name in (*texts, *values):
        if name not in (*params, *earlier.formulas, *used):
            unknown = unknown_name("parameter", name, params)
            raise InvalidValueError(f"{unknown} A new name has to be used by a formula.")
    for name, formula in earlier.formulas.items():
        if formulas[name].tree != formula.tree:
            raise formula.place.error("A new name would change how this is read. Choose another.")
    if texts != dict(earlier.texts):
        definition = _tied(definition, tuple(values), _Ties(tuple(texts.items()), formulas))
    return definition, values


def _read_arguments(
    definition: Definition, params: Mapping[str, object], given: Mapping[str, object]
) -> tuple[dict[str, str], dict[str, object]]:
    """Return the formula of each tied name, old or new, and the value of each parameter."""
    texts, values, changing = ties_of(definition), dict(params), _changing_names(definition)
    seen = set()
    for spelling, value in given.items():
        name = resolve_name(spelling, [*values, *texts, *changing])
        if name in changing:
            raise InvalidValueError(
                f"{name} is {changing[name]} of {definition.name}. Only a parameter can be tied, "
                "and a new one needs a name of its own."
            )
        if name in seen:
            raise InvalidValueError(f"{name} is given twice, once as {spelling}.")
        seen.add(name)
        if name in texts and not (isinstance(value, str) and value.strip() == texts[name]):
            raise InvalidValueError(
                f"{name} is already tied to {texts[name]}. Begin from the model without that tie."
            )
        if isinstance(value, str):
            texts[name] = value.strip()
            values.pop(name, None)
        elif callable(value):
            raise InvalidTypeError(
                f'Tie {name} to a formula in quotes, as in beta="R0*gamma", not to a function.'
            )
        else:
            values[name] = read_value(f"The parameter {name}", value)
    return texts, values


def _changing_names(definition: Definition) -> dict[str, str]:
    """Return what each name is that changes along an orbit."""
    rule = definition.rule
    return {
        **dict.fromkeys((*rule.layout.names, *rule.state_names), "a state"),
        **dict.fromkeys(definition.observable_names, "a definition"),
        **{
            name: "the time" if name == rule.forcing.time else "noise"
            for name in rule.forcing.names
        },
    }


def _read_formulas(
    texts: Mapping[str, str], params: Collection[str], changing: Mapping[str, str]
) -> dict[str, Formula]:
    """Return the formulas, each after those that it uses, or raise an error with all faults."""
    # The changing names are in the scope so that none is read as a product of parameters.
    scope, findings = TieScope([*params, *texts, *changing], varying=changing), Findings()
    formulas = {}
    for name, text in texts.items():
        with findings.collecting():
            place = Place(Source(text, f"The tie of {name}"), 0)
            formulas[name] = parse(Scalar(text, place), scope, findings)
            _check_names(name, formulas[name], changing)
    findings.raise_errors()
    ordered = dependencies.in_order(formulas)
    dependencies.expanded_size(ordered.values(), ordered)
    check_constants(ordered, findings)
    findings.raise_errors()
    for note in findings.notes:
        warn(note)
    return ordered


def _check_names(tied: str, formula: Formula, changing: Mapping[str, str]) -> None:
    for name in names_in(formula.tree):
        if name in changing:
            raise formula.place.error(
                f"A tie may use only parameters, and {name} is {changing[name]}. To make {tied} "
                "change along an orbit, write that into the rule."
            )
        if name == tied:
            raise formula.place.error(
                f"{tied} is tied to itself. In the formula, write a new parameter in the place of "
                f"{tied}, and give that a value."
            )


# The same ties give the same definition, so that they cause no new compilation.
@functools.lru_cache(maxsize=64)
def _tied(beneath: Definition, names: tuple[str, ...], ties: _Ties) -> Definition:
    definition = reparametrised(beneath, names, ties)
    if first := beneath.rule.first_cell:
        # Where the model's values are traced, it is checked at those that the map was made with,
        # and at 1 for each new parameter.
        known = dict(zip(first.names, first.params[0], strict=True))
        cell = first._replace(names=names, params=(tuple(known.get(k, 1.0) for k in names),))
        check_values(definition, cell)
        definition.rule.first_cell = cell
    return definition


def _ties_in(definition: Definition) -> _Ties:
    while isinstance(change := definition.rule.function, Reparametrisation):
        if isinstance(change.old_params, _Ties):
            return change.old_params
        definition = change.beneath
    return _Ties((), {})


def ties_of(definition: Definition) -> dict[str, str]:
    """Return the formula of each tied name, as it was typed."""
    return dict(_ties_in(definition).texts)


def formulas_of(definition: Definition) -> dict[str, Formula]:
    """Return the formula of each tied name, as it was read."""
    ties = _ties_in(definition)
    return {name: ties.formulas[name] for name, _ in ties.texts}


def untied(definition: Definition) -> Definition:
    """Return the definition that the first tie was made on, or this one if it has no ties."""
    while isinstance(change := definition.rule.function, Reparametrisation) and ties_of(definition):
        definition = change.beneath
    return definition


def new_parameters(definition: Definition, params: Mapping[str, Any]) -> dict[str, float]:
    """Return those of the model's `params` that its ties have brought in."""
    used = {name for each in formulas_of(definition).values() for name in names_in(each.tree)}
    own = untied(definition).rule.param_names
    return {name: float(x) for name, x in params.items() if name in used and name not in own}
