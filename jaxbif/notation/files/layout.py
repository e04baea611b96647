"""The sections and settings of a model file, and the spellings that each goes by."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.formulas.findings import AlreadyReportedError, Findings, Scalar
from jaxbif.formulas.names import normal_name
from jaxbif.notation.files.document import Entry, TomlTable, Unreadable, Value

Aliases = Mapping[str, tuple[str, ...]]

SECTIONS: Aliases = {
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
    "noise": ("noises",),
}
SETTINGS: Aliases = {
    "name": (),
    "description": ("title",),
    "growth": (),
    "method": ("discretization", "discretisation", "discretize", "discretise", "scheme"),
    "step": ("step size", "time step", "h", "dt"),
    "time": (),
    "forcing_period": (),
    "period": (),
    "substeps": (),
}
METHODS: Aliases = {
    "euler": ("forward euler", "explicit euler", "euler forward"),
    "semi_discrete": ("semi discretization", "semi discretisation", "piecewise constant"),
    "stroboscopic": ("stroboscopic map",),
}
ODE_SETTINGS = ("method", "step", "period", "substeps")
# Sections that only hold settings, for those who would not leave them loose at the top.
_GROUPS: Aliases = {"model": ("settings", "options"), "discretization": SETTINGS["method"]}
# How like a known name, from 0 to 1, a misspelt one must be to be read as that.
_A_SLIP = 0.75
_LIKE_A_SETTING = re.compile(r"[A-Za-z]{3}[A-Za-z_ -]*")


class FileSections(NamedTuple):
    sections: dict[str, Entry]
    settings: dict[str, Entry]

    def entries(self, section: str) -> list[Entry]:
        entry = self.sections.get(section)
        return entry.value.entries if entry and isinstance(entry.value, TomlTable) else []


def squeezed(word: str) -> str:
    return re.sub(r"[\s_\-‐–]", "", normal_name(word)).casefold()


def meaning(word: str, spellings: Aliases) -> str | None:
    """The usual spelling of `word`, whatever its letter case, spaces and hyphens."""
    for usual, others in spellings.items():
        if squeezed(word) in map(squeezed, (usual, *others)):
            return usual
    return None


def choice(word: Scalar, kind: str, spellings: Aliases) -> str:
    if usual := meaning(word.text, spellings):
        return usual
    raise word.place.error(str(unknown_name(kind, word.text, spellings)))


def method_named(value: Value) -> str | None:
    return meaning(value.text, METHODS) if isinstance(value, Scalar) else None


def as_scalar(value: Value, wanted: str) -> Scalar:
    if isinstance(value, Unreadable):
        raise AlreadyReportedError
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


def read_layout(document: TomlTable, findings: Findings) -> FileSections:
    _check_has_sections(document)
    layout = FileSections({}, {})
    for entry in document.entries:
        key, value = entry
        if isinstance(value, TomlTable) and not meaning(key.text, {**SECTIONS, **_GROUPS}):
            entry = Entry(_nearest_section(key, findings), value)
        is_group = isinstance(value, TomlTable) and meaning(entry.key.text, _GROUPS)
        for each in value.entries if is_group and isinstance(value, TomlTable) else [entry]:
            with findings.collecting():
                _add(layout, each)
    return layout


def _check_has_sections(document: TomlTable) -> None:
    """Equations that are pasted alone would each be reported as an unknown setting."""
    loose = [key for key, _ in document.entries if not meaning(key.text, {**SETTINGS, **SECTIONS})]
    if loose and not any(isinstance(value, TomlTable) for _, value in document.entries):
        raise loose[0].place.error(
            "This model has no sections. Put the line [equations] above its equations. Then add "
            "[state], with a start value such as `x = 0.25` for each variable, and [parameters], "
            "with a value such as `r = 3.7` for each parameter."
        )


def _nearest_section(key: Scalar, findings: Findings) -> Scalar:
    """Report a misspelt section, and read on under the name that was probably meant."""
    known = [*SECTIONS, *_GROUPS]
    error = key.place.error(str(unknown_name("section", key.text, known)))
    nearest = difflib.get_close_matches(squeezed(key.text), known, n=1, cutoff=_A_SLIP)
    if not nearest:
        raise error
    findings.add(error)
    return key._replace(text=nearest[0])


def _add(layout: FileSections, entry: Entry) -> None:
    key, value = entry
    if isinstance(value, Unreadable):
        if setting := meaning(key.text, SETTINGS):
            layout.settings.setdefault(setting, entry)
    elif section := meaning(key.text, SECTIONS):
        earlier = layout.sections.get(section)
        if not isinstance(value, TomlTable) and not (
            section == "domain" and isinstance(value, Scalar)
        ):
            raise key.place.error(
                f"Write {key.text} as a section: [{key.text}], then a line `name = value` for each."
            )
        if earlier and isinstance(value, TomlTable):
            layout.entries(section).extend(value.entries)
        # [Equilibria.a] and [equilibria.b] are parts of one section.
        if not (earlier and section == "equilibria"):
            add_once(layout.sections, section, entry)
    elif setting := meaning(key.text, SETTINGS):
        add_once(layout.settings, setting, entry)
    elif not _LIKE_A_SETTING.fullmatch(key.text):
        raise key.place.error(
            f"{key.text} is in no section. Put an equation below [equations], a start value below "
            "[state] and a parameter below [parameters]."
        )
    else:
        raise key.place.error(
            f"{unknown_name('setting', key.text, [*SETTINGS, 'domain'])} A state, a parameter or "
            "an equation goes below its section's name, such as [parameters]."
        )


def lift_ode_settings(layout: FileSections, states: Collection[str]) -> None:
    """Move the method and its settings from among the equations of [ode] to the others."""
    entries = layout.entries("ode")
    for entry in list(entries):
        setting = meaning(entry.key.text, SETTINGS)
        is_equation = entry.key.text in states or entry.key.text.removeprefix("d") in states
        if setting in (*ODE_SETTINGS, "time") and not is_equation:
            add_once(layout.settings, setting, entry)
            entries.remove(entry)


def misplaced_hint(key: Scalar) -> str:
    """What to add to an error about an entry that looks like a setting."""
    if len(key.text) > 2 and meaning(key.text, {**SETTINGS, "domain": ()}):
        return f" The setting {key.text} belongs at the top of the file, above every section."
    return ""
