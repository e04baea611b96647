"""The sections and settings of a model file, and the spellings that each goes by."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.notation.files.document import Entry, Table, Value
from jaxbif.notation.names import normal_name
from jaxbif.notation.places import Scalar

Spellings = Mapping[str, tuple[str, ...]]

SECTIONS: Spellings = {
    "state": (
        "states",
        "variables",
        "state variables",
        "start",
        "initial",
        "initial conditions",
        "initial values",
    ),
    "parameters": ("parameter", "params", "constants"),
    "definitions": ("definition", "helpers", "helper", "expressions", "auxiliary"),
    "equations": ("equation", "map"),
    "ode": ("odes", "derivatives", "differential equations"),
    "equilibria": ("equilibrium", "fixed points", "steady states"),
    "domain": ("bounds",),
    "box": ("search box", "search"),
    "angles": ("angle",),
}
SETTINGS: Spellings = {
    "name": (),
    "description": ("title",),
    "growth": (),
    "method": ("discretization", "discretisation", "discretize", "discretise", "scheme"),
    "step": ("step size", "time step", "h", "dt"),
}
# Sections that only hold settings, for those who would not leave them loose at the top.
_GROUPS: Spellings = {"model": ("settings", "options"), "discretization": SETTINGS["method"]}


class Layout(NamedTuple):
    sections: dict[str, Entry]
    settings: dict[str, Entry]

    def entries(self, section: str) -> list[Entry]:
        if section not in self.sections:
            return []
        key, value = self.sections[section]
        if not isinstance(value, Table):
            raise key.place.error(
                f"Write {key.text} as a section: [{key.text}], then a line `name = value` for each."
            )
        return value.entries


def squeezed(word: str) -> str:
    return re.sub(r"[\s_\-‐–]", "", normal_name(word)).casefold()


def meaning(word: str, spellings: Spellings) -> str | None:
    """The usual spelling of `word`, whatever its letter case, spaces and hyphens."""
    for usual, others in spellings.items():
        if squeezed(word) in map(squeezed, (usual, *others)):
            return usual
    return None


def choice(word: Scalar, kind: str, spellings: Spellings) -> str:
    if usual := meaning(word.text, spellings):
        return usual
    raise word.place.error(str(unknown_name(kind, word.text, spellings)))


def as_scalar(value: Value, wanted: str) -> Scalar:
    if not isinstance(value, Scalar):
        raise value.place.error(f"Expected {wanted}, not a list or a table.")
    return value


def add_once(entries: dict[str, Entry], name: str, entry: Entry) -> None:
    if name in entries:
        lines = sorted(each.key.place.line for each in (entries[name], entry))
        raise entry.key.place.error(
            f"{name} is given twice, on lines {lines[0]} and {lines[1]}. Remove or rename one."
        )
    entries[name] = entry


def read_layout(document: Table) -> Layout:
    layout = Layout({}, {})
    for entry in document.entries:
        if isinstance(entry.value, Table) and meaning(entry.key.text, _GROUPS):
            for inner in entry.value.entries:
                _add(layout, inner, in_group=True)
        else:
            _add(layout, entry, in_group=False)
    return layout


def _add(layout: Layout, entry: Entry, in_group: bool) -> None:
    key, value = entry
    if section := meaning(key.text, SECTIONS):
        earlier = layout.sections.get(section)
        if section == "equilibria" and earlier and isinstance(value, Table):
            # [Equilibria.a] and [equilibria.b] are parts of one section.
            layout.entries(section).extend(value.entries)
        else:
            add_once(layout.sections, section, entry)
    elif isinstance(value, Table) and not in_group:
        known = [*SECTIONS, *_GROUPS]
        raise key.place.error(str(unknown_name("section", key.text, known)))
    elif setting := meaning(key.text, SETTINGS):
        add_once(layout.settings, setting, entry)
    else:
        raise key.place.error(
            f"{unknown_name('setting', key.text, [*SETTINGS, 'domain'])} A state, a parameter or "
            "an equation goes below its section's name, such as [parameters]."
        )


def lift_ode_settings(layout: Layout, states: Collection[str]) -> None:
    """Move the method and the step from among the equations of [ode] to the settings."""
    entries = layout.entries("ode")
    for entry in list(entries):
        setting = meaning(entry.key.text, SETTINGS)
        is_equation = entry.key.text in states or entry.key.text.removeprefix("d") in states
        if setting in ("method", "step") and not is_equation:
            add_once(layout.settings, setting, entry)
            entries.remove(entry)


def misplaced_hint(key: Scalar) -> str:
    """What to add to an error about an entry that looks like a setting."""
    if len(key.text) > 2 and meaning(key.text, {**SETTINGS, "domain": ()}):
        return f" The setting {key.text} belongs at the top of the file, above every section."
    return ""
