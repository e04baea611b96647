"""What a model file says, checked and parsed, before any of it meets JAX."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxbif.errors import InvalidValueError, unknown_name
from jaxbif.models.model import MAX_STATES
from jaxbif.notation.files.decoding import clean_source
from jaxbif.notation.files.document import Entry, Table, Value, as_items, read_document
from jaxbif.notation.files.layout import (
    Layout,
    add_once,
    as_scalar,
    choice,
    lift_ode_settings,
    meaning,
    misplaced_hint,
    read_layout,
)
from jaxbif.notation.files.omissions import note_stray_pi
from jaxbif.notation.findings import Findings
from jaxbif.notation.formulas import dependencies
from jaxbif.notation.formulas.evaluation import evaluate
from jaxbif.notation.formulas.parser import parse
from jaxbif.notation.formulas.syntax import Formula
from jaxbif.notation.limits import MAX_DEFINITIONS, MAX_EQUILIBRIA, MAX_PARAMETERS
from jaxbif.notation.names import name_length, normal_name, resolve_name
from jaxbif.notation.places import Place, Scalar, Source

_METHODS = {
    "euler": ("forward euler", "explicit euler", "euler forward"),
    "semi_discrete": ("semi discretization", "semi discretisation", "piecewise constant"),
}
_NONNEGATIVE = {"nonnegative": (">=0", "≥0")}
_ENDS = {"low": ("min", "lower", "from"), "high": ("max", "upper", "to")}
_SWITCH = {"true": ("yes", "all"), "false": ("no", "none")}
_USUAL_STEPS = ("h", "dt")
_TIME_ZERO = re.compile(r"(?<=.)(?:\(0\)|\[0\])$")
_RANGE = re.compile(r"\s*(\d+(?:\.\d*)?|\.\d+)[-–—](\d+(?:\.\d*)?|\.\d+)\s*")
# The left-hand sides that name a state, once spaces are removed.
_LEFT_SIDES = {
    "equations": re.compile(r"(.+?)(?:['’′]|_?[(\[{][nkti]\+1[)\]}]|[ₙₜ]₊₁|_?next|_?new)"),
    "ode": re.compile(r"d(.+?)(?:/?dt)?|(.+?)(?:['’′]|_?dot)"),
}


class _Names(dict[str, Entry]):
    """The declared names, and what has been found in the formulas that use them."""

    def __init__(self) -> None:
        self.findings = Findings()


class Point(NamedTuple):
    """An equilibrium: a formula for each state and for each definition they use, in order."""

    formulas: dict[str, Formula]
    key: Scalar


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """With a `method`, the equations are derivatives and `step` names the step size, if any."""

    source: Source
    name: str
    description: str
    keys: list[Scalar]
    start: dict[str, float]
    params: dict[str, float]
    definitions: dict[str, Formula]
    equations: dict[str, Formula]
    method: str | None
    step: str | None
    equilibria: dict[str, Point]
    domain: dict[str, tuple[float, float]]
    box: dict[str, tuple[float, float]]
    angles: dict[str, float]
    growth: bool | list[str] | None
    growth_place: Place | None
    notes: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return read_specification, tuple(self.source)


def read_specification(text: str, label: str) -> Specification:
    source = clean_source(text, label)
    layout = read_layout(read_document(source))
    if not layout.entries("state"):
        raise InvalidValueError(
            f"{label} has no state. Add the section [state], with a line such as `x = 0.25` "
            "for each variable and its start value."
        )
    names = _Names()
    starts = [_without_time_zero(entry) for entry in layout.entries("state")]
    states = _declare(starts, names, "states", MAX_STATES)
    parameters = _declare(layout.entries("parameters"), names, "parameters", MAX_PARAMETERS)
    helpers = _declare(layout.entries("definitions"), names, "definitions", MAX_DEFINITIONS)
    lift_ode_settings(layout, states)

    start = {name: _declared_value(names[name], names) for name in states}
    params = {name: _declared_value(names[name], names) for name in parameters}
    definitions = dependencies.in_order({h: _formula(names[h].value, names) for h in helpers})
    equations = _equations(layout, states, names, label)
    dependencies.expanded_size(equations.values(), definitions)
    used = dependencies.names_needed(equations.values(), definitions)
    method = _method(layout)
    step = _step(layout, method, params, names, used) if method else None
    equilibria = _equilibria(layout, states, definitions, names)
    growth = layout.settings.get("growth")
    angles = _by_state(layout.entries("angles"), states)
    note_stray_pi(equations, definitions, angles, names.findings)
    specification = Specification(
        source=source,
        name=_text(layout, "name"),
        description=_text(layout, "description"),
        keys=[each.key for each in names.values()] + [each.key for each in equilibria.values()],
        start=start,
        params=params,
        definitions={name: each for name, each in definitions.items() if name in used},
        equations=equations,
        method=method,
        step=step,
        equilibria=equilibria,
        domain=_domain(layout, states, names),
        box={
            state: _interval(value, names, finite=True)
            for state, value in _by_state(layout.entries("box"), states).items()
        },
        angles={state: _modulus(value, names) for state, value in angles.items()},
        growth=_growth(growth.value, states) if growth else None,
        growth_place=growth.key.place if growth else None,
        notes=names.findings.notes,
    )
    names.findings.raise_errors()
    return specification


def _check_count(entries: list[Entry], kind: str, most: int) -> None:
    if len(entries) > most:
        raise entries[most].key.place.error(f"A model file has at most {most:,} {kind}.")


def _without_time_zero(entry: Entry) -> Entry:
    return Entry(Scalar(_TIME_ZERO.sub("", entry.key.text), entry.key.place), entry.value)


def _declare(entries: list[Entry], names: dict[str, Entry], kind: str, most: int) -> list[str]:
    """Add the keys of `entries` to `names`, and return them."""
    _check_count(entries, kind, most)
    for entry in entries:
        key = entry.key
        if (length := name_length(key.text)) < len(key.text):
            hint = " Leave out the brackets and what is in them." if "(" in key.text else ""
            raise key.at(length).error(
                f"{key.text!r} is not a name: a letter, then letters, digits or _.{hint}"
            )
        add_once(names, normal_name(key.text), entry)
    return [normal_name(entry.key.text) for entry in entries]


def _text(layout: Layout, setting: str) -> str:
    entry = layout.settings.get(setting)
    return " ".join(as_scalar(entry.value, "text").text.split()) if entry else ""


def _formula(value: Value, names: _Names) -> Formula:
    return parse(as_scalar(value, "a formula in quotes"), names, names.findings)


def _number(value: Value, names: _Names, finite: bool = True) -> float:
    typed = as_scalar(value, "one number")
    if (ends := _RANGE.fullmatch(typed.text)) and float(ends[1]) < float(ends[2]):
        raise value.place.error(
            "This looks like a range. Give one value here, and the range when you run the scan. "
            "For a difference, put spaces around the minus sign."
        )
    number = evaluate(parse(typed, names, names.findings, constant=True), {})
    if math.isnan(number) or (finite and math.isinf(number)):
        raise value.place.error(f"Expected a finite number, not {number}.")
    return number


def _declared_value(entry: Entry, names: _Names) -> float:
    try:
        return _number(entry.value, names)
    except InvalidValueError:
        is_word = isinstance(entry.value, Scalar) and not re.search(r"\d", entry.value.text)
        if is_word and (hint := misplaced_hint(entry.key)):
            raise entry.value.place.error(f"Expected a number.{hint}") from None
        raise


def _state(key: Scalar, states: Sequence[str], left_side: re.Pattern[str] | None = None) -> str:
    """The state that `key` names, alone or as the `left_side` of an equation."""
    spellings = [key.text]
    if left_side and (match := left_side.fullmatch("".join(key.text.split()))):
        spellings += filter(None, match.groups())
    for spelling in spellings:
        if (name := resolve_name(spelling, states)) in states:
            return name
    hint = misplaced_hint(key)
    if not hint and left_side:
        derivative = key.text.endswith("dt") and left_side is not _LEFT_SIDES["ode"]
        hint = (
            " A differential equation goes under [ode]."
            if derivative
            else " Add a new state to [state], or move a helper formula to [definitions]."
        )
    raise key.place.error(f"{unknown_name('state', key.text, states)}{hint}")


def _by_state(
    entries: list[Entry], states: Sequence[str], left_side: re.Pattern[str] | None = None
) -> dict[str, Value]:
    found: dict[str, Entry] = {}
    for entry in entries:
        add_once(found, _state(entry.key, states, left_side), entry)
    return {state: found[state].value for state in states if state in found}


def _equations(
    layout: Layout, states: Sequence[str], names: _Names, label: str
) -> dict[str, Formula]:
    given = [section for section in _LEFT_SIDES if section in layout.sections]
    if not given:
        raise InvalidValueError(
            f"{label} has no equations. Add the section [equations], with a line "
            f'`{states[0]} = "..."` for the next value of each state.'
        )
    header = layout.sections[given[-1]].key
    if len(given) > 1:
        raise header.place.error("Give [equations] for a map or [ode] to discretise, not both.")
    values = _by_state(layout.entries(given[0]), states, _LEFT_SIDES[given[0]])
    for state in states:
        if state not in values:
            raise header.place.error(
                f'The state {state} has no equation. Add `{state} = "..."` to this section, '
                f"or move {state} to [parameters]."
            )
    return {state: _formula(value, names) for state, value in values.items()}


def _method(layout: Layout) -> str | None:
    if "ode" not in layout.sections:
        if stray := layout.settings.get("method") or layout.settings.get("step"):
            raise stray.key.place.error(
                f"{stray.key.text} is a setting of differential equations. If the equations "
                "give derivatives, name their section [ode]. A parameter goes under [parameters]."
            )
        return None
    if "method" not in layout.settings:
        raise layout.sections["ode"].key.place.error(
            'Say how to discretise this: add `method = "euler"` or `method = "semi_discrete"`.'
        )
    return choice(as_scalar(layout.settings["method"].value, "a name"), "method", _METHODS)


def _step(
    layout: Layout, method: str, params: dict[str, float], names: _Names, used: set[str]
) -> str | None:
    """The parameter that is the step size. One given as a number is added to `params`."""
    fix = 'Add a parameter such as `dt = 0.1`, and write `step = "dt"` beside the method.'
    if "step" not in layout.settings:
        # An h that the equations use is a handling time or a harvest, not the step.
        spare = [name for name in _USUAL_STEPS if name in params and name not in used]
        if len(spare) > 1 or (not spare and method == "euler"):
            raise layout.settings["method"].key.place.error(f"Say what the step size is. {fix}")
        return spare[0] if spare else None
    key, value = layout.settings["step"]
    text = as_scalar(value, "a number or a parameter's name").text.strip()
    if (name := resolve_name(text, params)) in params:
        if name in used:
            raise value.place.error(f"The equations use {name}, so it cannot be the step. {fix}")
        return name
    if name_length(text) == len(text):
        raise value.place.error(f"{unknown_name('parameter', text, params)} {fix}")
    name = key.text if key.text in _USUAL_STEPS else "h"
    if name in names:
        raise key.place.error(f"The step would be named {name}, but the model has one. {fix}")
    params[name] = _number(value, names)
    return name


def _equilibria(
    layout: Layout, states: Sequence[str], definitions: dict[str, Formula], names: _Names
) -> dict[str, Point]:
    entries: dict[str, Entry] = {}
    for entry in layout.entries("equilibria"):
        add_once(entries, entry.key.text, entry)
    _check_count(list(entries.values()), "equilibria", MAX_EQUILIBRIA)
    points, size = {}, 0
    for name, (key, value) in entries.items():
        if isinstance(value, Table):
            values = list(_by_state(value.entries, states).values())
        else:
            values = as_items(value)
        if len(values) != len(states):
            raise key.place.error(
                f"The equilibrium {name!r} has {len(values)} value(s). Give one for each of "
                f"{', '.join(states)}, as in `origin = [{', '.join('0' * len(states))}]`, "
                f"with a point in any decimal.{misplaced_hint(key)}"
            )
        own = {state: _formula(each, names) for state, each in zip(states, values, strict=True)}
        needed = dependencies.names_needed(own.values(), definitions)
        formulas = dependencies.in_order(
            own | {h: f for h, f in definitions.items() if h in needed}
        )
        size = dependencies.expanded_size(own.values(), formulas, size)
        points[name] = Point(formulas, key)
    return points


def _domain(layout: Layout, states: Sequence[str], names: _Names) -> dict[str, tuple[float, float]]:
    whole = layout.sections.get("domain")
    if whole and isinstance(whole.value, Scalar):
        choice(whole.value, "domain", _NONNEGATIVE)
        return dict.fromkeys(states, (0.0, math.inf))
    values = _by_state(layout.entries("domain"), states)
    return {state: _interval(value, names, finite=False) for state, value in values.items()}


def _interval(value: Value, names: _Names, finite: bool) -> tuple[float, float]:
    ends: dict[str, Value]
    if isinstance(value, Table):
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
    low = _number(ends["low"], names, finite) if "low" in ends else -math.inf
    high = _number(ends["high"], names, finite) if "high" in ends else math.inf
    if low >= high:
        raise value.place.error(f"The low bound, {low:g}, must be below the high one, {high:g}.")
    return low, high


def _modulus(value: Value, names: _Names) -> float:
    modulus = _number(value, names)
    if modulus <= 0:
        raise value.place.error('An angle\'s modulus must be positive, such as 1 or "2*pi".')
    return modulus


def _growth(value: Value, states: Sequence[str]) -> bool | list[str]:
    if isinstance(value, Scalar) and value.text not in states:
        switch = meaning(value.text, _SWITCH)
        if switch:
            return switch == "true"
    return [_state(as_scalar(item, "a state's name"), states) for item in as_items(value)]
