"""Tie a map's parameters: replace some by formulas of the others, or of new ones."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.formulas.evaluation import evaluate
from jaxbif.formulas.names import resolve_name
from jaxbif.formulas.syntax import Formula, names_in
from jaxbif.models.checks.cells import Cells
from jaxbif.models.checks.values import check_values
from jaxbif.models.declarations import read_value
from jaxbif.models.definition import Definition
from jaxbif.models.python import is_concrete_scalar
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


# The same ties give the same definition, so that they cause no new compilation.
_tied = functools.lru_cache(maxsize=64)(reparametrised)


def tie(
    definition: Definition, params: Mapping[str, object], given: Mapping[str, object]
) -> tuple[Definition, dict[str, object]]:
    """Return the definition and the parameters' values after `Model.tie(**given)`."""
    # Most programs have no tie, and need not wait for the parser to be imported.
    from jaxbif.formulas.ties import read_ties

    earlier = _ties_in(definition)
    texts, values = _read_arguments(definition, params, given)
    formulas = read_ties(texts, values, _changing_names(definition))
    used = {name for formula in formulas.values() for name in names_in(formula.tree)}
    for name in (*texts, *values):
        if name not in (*params, *earlier.formulas, *used):
            unknown = unknown_name("parameter", name, params)
            raise InvalidValueError(f"{unknown} A new name has to be used by a formula.")
    for name, formula in earlier.formulas.items():
        if formulas[name].tree != formula.tree:
            raise formula.place.error("A new name would change how this is read. Choose another.")
    if texts == dict(earlier.texts):
        return definition, values
    tied = _tied(definition, tuple(values), _Ties(tuple(texts.items()), formulas))
    if definition.rule.first_cell and not tied.rule.first_cell:
        _check_first_cell(tied, definition.rule.first_cell, values)
    return tied, values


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


def _check_first_cell(definition: Definition, made: Cells, params: Mapping[str, Any]) -> None:
    """Check a newly tied map, and keep the cell for the checks that meet only traced values.

    A value that is traced even now is taken from the cell that the map was `made` with, or is 1.
    """
    known = dict(zip(made.names, made.params[0], strict=True))
    row = tuple(float(x) if is_concrete_scalar(x) else known.get(k, 1.0) for k, x in params.items())
    cell = made._replace(names=tuple(params), params=(row,))
    check_values(definition, cell)
    definition.rule.first_cell = cell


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
