"""Read the formulas that replace some of a model's parameters."""

from collections.abc import Collection, Mapping

from jaxbif.errors import warn
from jaxbif.formulas import dependencies
from jaxbif.formulas.evaluation import check_constants
from jaxbif.formulas.findings import Findings, Place, Scalar, Source
from jaxbif.formulas.parser import parse
from jaxbif.formulas.scope import TieScope
from jaxbif.formulas.syntax import Formula, names_in


def read_ties(
    texts: Mapping[str, str], params: Collection[str], changing: Mapping[str, str]
) -> dict[str, Formula]:
    """Return the formulas, each after those that it uses, or raise an error with all faults.

    Args:
        texts: The formula of each tied name.
        params: The names of the parameters that are left.
        changing: What each of the model's other names is, such as "a state".
    """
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
