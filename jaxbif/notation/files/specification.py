"""What a model file says, checked and parsed, before any of it meets JAX."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

from jaxbif.errors import InvalidValueError
from jaxbif.formulas import dependencies
from jaxbif.formulas.ambiguities import note_stray_pi
from jaxbif.formulas.evaluation import check_constants
from jaxbif.formulas.findings import Findings, Place, PlacedError, Scalar, Source
from jaxbif.formulas.syntax import Formula
from jaxbif.notation.files import state_space
from jaxbif.notation.files.declarations import Declarations
from jaxbif.notation.files.decoding import clean_source
from jaxbif.notation.files.document import read_document
from jaxbif.notation.files.indices import as_recurrence
from jaxbif.notation.files.layout import FileSections, as_scalar, read_layout
from jaxbif.notation.files.state_space import Interval, Point
from jaxbif.notation.files.stepping import DeclaredForcing, Method, read_forcing, read_method

_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """With a `method`, the equations are derivatives.

    `definitions` are in an order in which they can be worked out, and include any new values, such
    as x', that are used. `delayed` gives, for each state that a delay adds, the one it follows.
    `observable` also has the definitions that are not used, some of which may have no value, and
    `definition_names` are in the order of the file.
    """

    source: Source
    name: str
    description: str
    keys: list[Scalar]
    start: dict[str, float]
    first_step: int
    delayed: dict[str, str]
    params: dict[str, float]
    definitions: dict[str, Formula]
    observable: dict[str, Formula]
    definition_names: list[str]
    equations: dict[str, Formula]
    method: Method | None
    forcing: DeclaredForcing
    equilibria: dict[str, Point]
    domain: dict[str, Interval]
    box: dict[str, Interval]
    angles: dict[str, float]
    growth: list[str] | None
    setting_places: dict[str, Place]
    notes: list[str]

    def known_names(self) -> list[str]:
        """Return all the names that the equations and definitions may use."""
        time = [self.forcing.time] if self.forcing.time else []
        return [*self.start, *self.params, *self.definitions, *time, *self.forcing.noise]

    def __reduce__(self) -> tuple[object, ...]:
        return read_specification, tuple(self.source)


def read_specification(text: str, label: str) -> Specification:
    """Return what the text says, or raise one error that lists all its faults."""
    source, findings = clean_source(text, label), Findings()
    try:
        specification = _read(source, findings)
    except PlacedError as error:
        raise findings.refusal_after(error) from None
    findings.raise_errors()
    return specification


def _read(source: Source, findings: Findings) -> Specification:
    """Raises a PlacedError only for a fault that leaves the rest of the file without a meaning."""
    layout = read_layout(read_document(source, findings), findings)
    section = _section_of_equations(layout, source.label, findings)
    declared = Declarations(layout, section, findings)
    params = {name: declared.value_of(declared.names[name]) for name in declared.parameters}
    typed = declared.formulas({name: declared.names[name].value for name in declared.definitions})
    equations = declared.formulas({x: entry.value for x, (_, entry) in declared.equations.items()})
    in_order = dependencies.in_order(typed)
    angles = state_space.read_angles(layout, declared)
    recurrence = as_recurrence(declared, equations, typed, angles, is_ode=section == "ode")
    dependencies.expanded_size(recurrence.equations.values(), recurrence.definitions)
    used = dependencies.names_needed(recurrence.equations.values(), recurrence.definitions)
    definitions = {name: each for name, each in recurrence.definitions.items() if name in used}
    check_constants(definitions | {f"{x}'": f for x, f in recurrence.equations.items()}, findings)
    note_stray_pi(equations, in_order, angles, findings)
    method = None
    with findings.collecting():
        method = read_method(layout, declared, params, used)
    equilibria = state_space.read_equilibria(layout, declared, in_order)
    return Specification(
        source=source,
        name=_text(layout, "name", findings),
        description=_text(layout, "description", findings),
        keys=[each.key for each in declared.names.values()] + [x.key for x in equilibria.values()],
        start=recurrence.start,
        first_step=recurrence.first_step,
        delayed=recurrence.delayed,
        params=params,
        definitions=definitions,
        observable=recurrence.observable,
        definition_names=list(typed),
        equations=recurrence.equations,
        method=method,
        forcing=read_forcing(layout, declared),
        equilibria=equilibria,
        domain=_with_delayed(state_space.read_domain(layout, declared), recurrence.delayed),
        box=_with_delayed(state_space.read_box(layout, declared), recurrence.delayed),
        angles=_with_delayed(angles, recurrence.delayed),
        growth=state_space.read_growth(layout, declared),
        setting_places={name: entry.key.place for name, entry in layout.settings.items()},
        notes=findings.notes,
    )


def _section_of_equations(layout: FileSections, label: str, findings: Findings) -> str:
    given = [section for section in ("equations", "ode") if section in layout.sections]
    if not (given and layout.entries("state")):
        # A section that could not be read is the likely cause.
        findings.raise_errors()
    if not layout.entries("state"):
        raise InvalidValueError(
            f"{label} has no state. Add the section [state], with a line such as `x = 0.25` "
            "for each variable and its start value."
        )
    if not given:
        raise InvalidValueError(
            f"{label} has no equations. Add the section [equations], with a line "
            f'`{layout.entries("state")[0].key.text} = "..."` for the next value of each state.'
        )
    if len(given) > 1:
        header = layout.sections["ode"].key
        raise header.place.error("Give [equations] for a map or [ode] to discretise, not both.")
    return given[0]


def _text(layout: FileSections, setting: str, findings: Findings) -> str:
    with findings.collecting():
        if entry := layout.settings.get(setting):
            return " ".join(as_scalar(entry.value, "text").text.split())
    return ""


def _with_delayed(values: Mapping[str, _T], delayed: Mapping[str, str]) -> dict[str, _T]:
    """A state's earlier values have its bounds and its modulus."""
    return {**values, **{name: values[x] for name, x in delayed.items() if x in values}}
