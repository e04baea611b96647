"""What a model file says of its state space: bounds, angles, growth rates and equilibria."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxbif.formulas import dependencies
from jaxbif.formulas.evaluation import check_constants
from jaxbif.formulas.findings import AlreadyReportedError, Scalar
from jaxbif.formulas.limits import MAX_EQUILIBRIA
from jaxbif.formulas.syntax import Formula
from jaxbif.notation.files.declarations import Declarations
from jaxbif.notation.files.document import Entry, TomlTable, Unreadable, Value, as_items
from jaxbif.notation.files.indices import without_indices
from jaxbif.notation.files.layout import (
    FileSections,
    add_once,
    as_scalar,
    choice,
    meaning,
    misplaced_hint,
)

Interval = tuple[float, float]
_NONNEGATIVE = {"nonnegative": (">=0", "≥0")}
_ENDS = {"low": ("min", "lower", "from"), "high": ("max", "upper", "to")}
_SWITCH = {"true": ("yes", "all"), "false": ("no", "none")}


class Point(NamedTuple):
    """An equilibrium: a formula for each state and for each definition they use, in order."""

    formulas: dict[str, Formula]
    key: Scalar


def read_equilibria(
    layout: FileSections, declared: Declarations, definitions: Mapping[str, Formula]
) -> dict[str, Point]:
    """`definitions` are in order, and as they were typed."""
    findings = declared.findings
    entries: dict[str, Entry] = {}
    for entry in layout.entries("equilibria"):
        with findings.collecting():
            add_once(entries, entry.key.text, entry)
    definitions = {name: without_indices(each) for name, each in definitions.items()}
    points, size = {}, 0
    declared.limited(list(entries.values()), "equilibria", MAX_EQUILIBRIA)
    for name, entry in entries.items():
        with findings.collecting():
            own = _coordinates(entry, declared)
            needed = dependencies.names_needed(own.values(), definitions)
            if forced := needed.intersection([declared.time, *declared.noise]):
                raise entry.key.place.error(f"An equilibrium cannot depend on {min(forced)}.")
            formulas = own | {h: formula for h, formula in definitions.items() if h in needed}
            points[name] = Point(dependencies.in_order(formulas), entry.key)
        if name in points:
            size = dependencies.expanded_size(own.values(), points[name].formulas, size)
            check_constants(points[name].formulas, findings)
    return points


def _coordinates(entry: Entry, declared: Declarations) -> dict[str, Formula]:
    (key, value), states, faults = entry, declared.states, declared.findings.faults
    if isinstance(value, TomlTable):
        parts = [each.value for each in value.entries]
        values = list(declared.by_state(value.entries).values())
    else:
        parts = values = as_items(value)
    if declared.findings.faults > faults or any(isinstance(each, Unreadable) for each in parts):
        raise AlreadyReportedError
    if len(values) != len(states):
        raise key.place.error(
            f"The equilibrium {key.text!r} has {len(values)} value(s). Give one for each of "
            f"{', '.join(states)}, as in `origin = [{', '.join('0' * len(states))}]`, "
            f"with a point in any decimal.{misplaced_hint(key)}"
        )
    formulas = declared.formulas(dict(zip(states, values, strict=True)))
    return {state: without_indices(formula) for state, formula in formulas.items()}


def read_domain(layout: FileSections, declared: Declarations) -> dict[str, Interval]:
    whole = layout.sections.get("domain")
    if not (whole and isinstance(whole.value, Scalar)):
        return _intervals(layout.entries("domain"), declared, finite=False)
    with declared.findings.collecting():
        choice(whole.value, "domain", _NONNEGATIVE)
    return dict.fromkeys(declared.states, (0.0, math.inf))


def read_box(layout: FileSections, declared: Declarations) -> dict[str, Interval]:
    return _intervals(layout.entries("box"), declared, finite=True)


def _intervals(entries: list[Entry], declared: Declarations, finite: bool) -> dict[str, Interval]:
    intervals = {}
    for state, value in declared.by_state(entries).items():
        with declared.findings.collecting():
            intervals[state] = _interval(value, declared, finite)
    return intervals


def _interval(value: Value, declared: Declarations, finite: bool) -> Interval:
    ends: dict[str, Value]
    if isinstance(value, TomlTable):
        entries: dict[str, Entry] = {}
        for entry in value.entries:
            add_once(entries, choice(entry.key, "bound", _ENDS), entry)
        ends = {end: entry.value for end, entry in entries.items()}
    elif isinstance(value, Scalar) and meaning(value.text, _NONNEGATIVE) and not finite:
        return 0.0, math.inf
    else:
        items = as_items(value)
        ends = dict(zip(_ENDS, items, strict=True)) if len(items) == 2 else {}
    if len(ends) < (2 if finite else 1):
        example = "[0, 2.5]" if finite else '[0, 2.5], [0, inf] or "nonnegative"'
        raise value.place.error(f"Expected a low and a high bound, as in {example}.")
    low = declared.number(ends["low"], finite) if "low" in ends else -math.inf
    high = declared.number(ends["high"], finite) if "high" in ends else math.inf
    if low >= high:
        raise value.place.error(f"The low bound, {low:g}, must be below the high one, {high:g}.")
    return low, high


def read_angles(layout: FileSections, declared: Declarations) -> dict[str, float]:
    moduli = {}
    for state, value in declared.by_state(layout.entries("angles")).items():
        with declared.findings.collecting():
            if (modulus := declared.number(value)) <= 0:
                raise value.place.error(
                    'An angle\'s modulus must be positive, such as 1 or "2*pi".'
                )
            moduli[state] = modulus
    return moduli


def read_growth(layout: FileSections, declared: Declarations) -> list[str] | None:
    """The states to iterate in logarithms. None leaves that to the model."""
    if "growth" not in layout.settings:
        return None
    value = layout.settings["growth"].value
    if isinstance(value, Scalar) and value.text not in declared.states:
        switch = meaning(value.text, _SWITCH)
        if switch:
            return declared.states if switch == "true" else []
    states = []
    for item in as_items(value):
        with declared.findings.collecting():
            states.append(declared.state(as_scalar(item, "a state's name")))
    return states
