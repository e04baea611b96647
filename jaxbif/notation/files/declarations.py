"""The names that a model file declares, and the formulas and numbers that are written with them.

The key of an equation, or of a start value, says which state is meant and at which step.
"""

import collections
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.formulas import latex
from jaxbif.formulas.evaluation import evaluate_constant
from jaxbif.formulas.findings import AlreadyReportedError, Findings, Scalar
from jaxbif.formulas.limits import MAX_DEFINITIONS, MAX_NOISES, MAX_PARAMETERS, MAX_STATES
from jaxbif.formulas.names import Spellings, normal_name
from jaxbif.formulas.parser import parse
from jaxbif.formulas.scope import NEW_VALUE, USUAL_INDICES, Scope
from jaxbif.formulas.syntax import FUNCTIONS, Formula
from jaxbif.formulas.words import LETTER, MINUS, OFFSET, plain_name, read_offset, read_word
from jaxbif.notation.files.document import Entry, Unreadable, Value
from jaxbif.notation.files.layout import (
    FileSections,
    add_once,
    as_scalar,
    lift_ode_settings,
    method_named,
    misplaced_hint,
)

_PRIME = r"['’′]|\^\{?\\prime\}?"
_BRACKETED = re.compile(rf"[(\[{{]({LETTER})({OFFSET})?[)\]}}]")
_MISMATCHED = re.compile(rf"_[(\[{{]({LETTER}{OFFSET})[)\]}}]$")
_SUBSCRIPTED = re.compile(rf"(.+?)_?({LETTER})")
# With no offset to show that it is an index, any other letter is taken for a part of the name.
_LONE_INDICES = "nktijm"
_DERIVATIVES = [
    re.compile(r"d(.+?)(?:\(t\))?(?:/?dt)?"),
    re.compile(rf"(.+?)(?:{_PRIME}|_?dot)?(?:\(t\))?"),
    re.compile(r"\\[dt]?frac\{d(.+?)(?:\(t\))?\}\{dt\}"),
]
_UPRIGHT_D = re.compile(rf"{latex.FONT}\{{d\}}|\{{\\rm d\}}")
_STEP = rf"[{MINUS}]?[0-9]{{1,4}}"
_AT_A_STEP = [
    re.compile(rf"(.+)[(\[]({_STEP})[)\]]"),
    re.compile(rf"(.+?)_[(\[{{]({_STEP})[)\]}}]"),
    re.compile(rf"(.+?)_?({_STEP}|₋?[₀-₉]{{1,4}})"),
    # The start of x1 may be x10, and that of x_1 may be x_{1,0}.
    re.compile(r"(.+)([0-9])"),
    re.compile(rf"(.+),({_STEP})(?=\}})\}}"),
]
# Names with a meaning that a file need not declare. h and dt may be given to the step size.
_TAKEN = {*FUNCTIONS, "e", "pi", "π", "nan", "h", "dt"}
_NUMERIC = re.compile(r"\d|π|\b(?:pi|e)\b", re.IGNORECASE)
_RANGE = re.compile(r"\s*(\d+(?:\.\d*)?|\.\d+)[-–—](\d+(?:\.\d*)?|\.\d+)\s*")


class LeftSide(NamedTuple):
    """`x_{n+1}` has the index `letter` n and the `offset` 1. For `x` and `x'` there is no index."""

    name: str
    letter: str | None = None
    offset: int = 1


Readings = Callable[[str], Iterator[LeftSide]]


def _without_layout(key: str) -> str:
    """Return the key without what LaTeX puts around an equation, and without spaces."""
    key = latex.LAYOUT.sub(" ", key).strip().strip("& ")
    if key.startswith("{") and key.endswith("}") and not read_word(key, 0):
        key = key[1:-1]
    key = re.sub(r"\(\s*\{([^{}]*)\}\s*\)", r"(\1)", key)
    # A space that ends a command has to stay.
    return re.sub(r"(\\[A-Za-z]+ )(?=[A-Za-z])|\s", lambda match: match[1] or "", key)


def _next_values(key: str) -> Iterator[LeftSide]:
    """Yield what the left side of a map's equation could mean, the most literal first."""
    text = _without_layout(key)
    # A slip such as x_{n+1) still has one reading.
    word = read_word(_MISMATCHED.sub(r"_{\1}", text), 0)
    if not word:
        return
    rest = text[word.end :]
    if word.offset is None and re.fullmatch(f"|{_PRIME}", rest):
        yield LeftSide(word.text)
        if not rest and (match := NEW_VALUE.fullmatch(word.text)):
            yield LeftSide(match[1])
    if word.offset is None and (match := _BRACKETED.fullmatch(rest)):
        yield LeftSide(word.text, normal_name(match[1]), read_offset(match[2]))
    # Copied from a page, x_{n+1} comes out as xn+1.
    has_lost_braces = word.offset is None and re.fullmatch(OFFSET, rest) and key.endswith(rest)
    if (not rest or has_lost_braces) and (match := _SUBSCRIPTED.fullmatch(word.text)):
        offset = read_offset(rest) if rest else word.offset or 0
        if offset or match[2] in _LONE_INDICES:
            # A lowered letter needs no underscore, so that of lambda_ₙ is a part of the name.
            name = word.text[:-1] if re.search("_[ₙₜ]", text) else match[1]
            yield LeftSide(name, match[2], offset)


def _derivatives(key: str) -> Iterator[LeftSide]:
    """Yield what the left side of a differential equation could mean, the most literal first."""
    text = _without_layout(_UPRIGHT_D.sub("d", key))
    matches = filter(None, (pattern.fullmatch(text) for pattern in _DERIVATIVES))
    for name in filter(None, map(plain_name, [text, *(match[1] for match in matches)])):
        yield LeftSide(name)
        if name.endswith("_dot"):
            yield LeftSide(name.removesuffix("_dot"))


def _numbered(key: str) -> Iterator[tuple[str, int]]:
    """Yield each name and step that a start such as `x(0)`, `x_0` or `x_{-1}` could mean."""
    text = _without_layout(key)
    for match in filter(None, (pattern.fullmatch(text) for pattern in _AT_A_STEP)):
        if name := plain_name(match[1] + "}" * (match[1].count("{") > match[1].count("}"))):
            yield name, read_offset(match[2])


class Start(NamedTuple):
    """A line of [state]. `step` is the 0 of `x_0`, and None for a plain `x`."""

    step: int | None
    entry: Entry


class Declarations:
    """Reads the keys of a file. `equations` has the left side and the value for each state."""

    def __init__(self, layout: FileSections, section: str, findings: Findings) -> None:
        self.findings = findings
        self.names: dict[str, Entry] = {}
        self.starts: dict[str, list[Start]] = {}
        self.parameters: list[str] = []
        self.equations: dict[str, tuple[LeftSide, Entry]] = {}
        self._section = section
        self._readings: Readings = _derivatives if section == "ode" else _next_values
        self._declare_states(layout)
        self.states = list(self.starts)
        self._states = Spellings(self.states)
        for entry in self.limited(layout.entries("parameters"), "parameters", MAX_PARAMETERS):
            with findings.collecting():
                self.parameters.append(self.declare(entry))
        if section == "ode":
            lift_ode_settings(layout, self.states)
        self._match_equations(layout)
        # The left sides decide how an index reads everywhere else.
        indices = sorted({side.letter for side, _ in self.equations.values() if side.letter})
        self.time = self._declare_time(layout)
        indices = [self.time or "t"] if section == "ode" else indices
        self.noise = self._declare_sequences(layout, "noise", MAX_NOISES, indices)
        self.definitions = self._declare_sequences(layout, "definitions", MAX_DEFINITIONS, indices)
        self.scope = Scope(
            self.names,
            states=self.starts,
            definitions=self.definitions,
            varying={*self.states, *self.definitions, *self.noise},
            time=self.time,
            indices=indices,
            has_braces=any("_{" in entry.key.text for _, entry in self.equations.values()),
        )

    def declare(self, entry: Entry, name: str | None = None, is_definition: bool = False) -> str:
        key = entry.key
        name = name or plain_name(key.text)
        if name is None:
            word = read_word(key.text, 0)
            if word:
                # Formulas that use the name would only repeat this error.
                self.names.setdefault(word.text, entry)
            hint = " Leave out the brackets and what is in them." if "(" in key.text else ""
            hint += " A definition takes no arguments." * (bool(hint) and is_definition)
            raise key.at(word.end if word and word.offset is None else 0).error(
                f"{key.text!r} is not a name: a letter, then letters, digits or _.{hint}"
            )
        add_once(self.names, name, entry)
        return name

    def formulas(self, values: Mapping[str, Value]) -> dict[str, Formula]:
        """Those that have no error."""
        parsed = {}
        for name, value in values.items():
            with self.findings.collecting():
                text = as_scalar(value, "a formula in quotes")
                parsed[name] = parse(text, self.scope, self.findings)
        return parsed

    def number(self, value: Value, finite: bool = True) -> float:
        typed = as_scalar(value, "one number")
        if (ends := _RANGE.fullmatch(typed.text)) and float(ends[1]) < float(ends[2]):
            raise value.place.error(
                "This looks like a range. Give one value here, and the range when you run the "
                "scan. For a difference, put spaces around the minus sign."
            )
        number = evaluate_constant(parse(typed, self.scope, self.findings, constant=True))
        if math.isnan(number) or (finite and math.isinf(number)):
            raise value.place.error(f"Expected a finite number, not {number}.")
        return number

    def count(self, value: Value) -> int:
        number = self.number(value)
        if number < 1 or not number.is_integer():
            raise value.place.error(f"Expected a whole number of at least 1, not {number:g}.")
        return int(number)

    def value_of(self, entry: Entry) -> float:
        """The number that a parameter or a start is given. NaN once an error is recorded."""
        key, value = entry
        with self.findings.collecting():
            is_word = isinstance(value, Scalar) and not _NUMERIC.search(value.text)
            if is_word and (hint := misplaced_hint(key)):
                raise value.place.error(f"Expected a number.{hint}")
            return self.number(value)
        return math.nan

    def state(self, key: Scalar, hint: str = "") -> str:
        if name := self._states.find(plain_name(key.text) or key.text):
            return name
        unknown = unknown_name("state", key.text, self.states)
        raise key.place.error(f"{unknown}{misplaced_hint(key) or hint}")

    def by_state(self, entries: Iterable[Entry]) -> dict[str, Value]:
        found: dict[str, Entry] = {}
        for entry in entries:
            with self.findings.collecting():
                if not isinstance(entry.value, Unreadable):
                    add_once(found, self.state(entry.key), entry)
        return {state: found[state].value for state in self.states if state in found}

    def limited(self, entries: list[Entry], kind: str, most: int) -> list[Entry]:
        if len(entries) > most:
            raise entries[most].key.place.error(f"A model file has at most {most:,} {kind}.")
        return entries

    def _declare_states(self, layout: FileSections) -> None:
        keys = (entry.key.text for entry in layout.entries(self._section))
        advanced = Spellings(side.name for key in keys for side in self._readings(key))
        for entry in self.limited(layout.entries("state"), "states", MAX_STATES):
            with self.findings.collecting():
                name, step = _start_of(entry.key.text, advanced)
                steps = [start.step for start in self.starts.get(name or "", ())]
                if not (name and steps) or step is None or None in steps or step in steps:
                    name = self.declare(entry, name)
                self.starts.setdefault(name, []).append(Start(step, entry))

    def _match_equations(self, layout: FileSections) -> None:
        found: dict[str, Entry] = {}
        sides: dict[str, LeftSide] = {}
        faults = self.findings.faults
        for entry in layout.entries(self._section):
            with self.findings.collecting():
                side = self._left_side(entry)
                add_once(found, side.name, entry)
                sides[side.name] = side
        self.equations = {name: (sides[name], found[name]) for name in self.states if name in found}
        # A left side that was not understood may be the missing one.
        if self.findings.faults == faults:
            for state in [name for name in self.states if name not in found]:
                self.findings.add(
                    layout.sections[self._section].key.place.error(
                        f'The state {state} has no equation. Add `{state} = "..."` to this '
                        f"section, or move {state} to [parameters]."
                    )
                )

    def _left_side(self, entry: Entry) -> LeftSide:
        key = entry.key
        for side in self._readings(key.text):
            if name := self._states.find(side.name):
                return side._replace(name=name)
        if isinstance(entry.value, Unreadable):
            self.findings.faults += 1
            raise AlreadyReportedError
        hint = " Add a new state to [state], or move a helper formula to [definitions]."
        if self._section != "ode" and key.text.endswith(("dt", "dt}")):
            hint = " A differential equation goes under [ode]."
        elif not plain_name(key.text):
            hint = f" A left side is one state alone, as in x' or x(n+1).{hint}"
        return LeftSide(self.state(key, hint))

    def _declare_time(self, layout: FileSections) -> str | None:
        with self.findings.collecting():
            if entry := layout.settings.get("time"):
                return self.declare(Entry(as_scalar(entry.value, "a name"), entry.value))
            method = layout.settings.get("method")
            # A forced equation has a time, whether or not the file names it.
            if method and method_named(method.value) == "stroboscopic":
                return self.declare(method, "t")
        return None

    def _declare_sequences(
        self, layout: FileSections, section: str, most: int, indices: list[str]
    ) -> dict[str, int | None]:
        """Each name of a section, and the offset of its index if it has one, as N_t does."""
        entries = self.limited(layout.entries(section), f"names under [{section}]", most)
        offsets = {}
        readings = [list(_next_values(entry.key.text)) for entry in entries]
        uses = collections.Counter(name for each in readings for name in {x.name for x in each})
        taken = Spellings(self.names)
        for entry, sides in zip(entries, readings, strict=True):
            side = sides[-1] if sides else LeftSide("")
            if (whole := plain_name(entry.key.text)) is None:
                has_index = side.letter in (indices or USUAL_INDICES)
            else:
                # N_t is N at step t, unless the model has another N.
                is_free = uses[side.name] == 1 and not taken.find(side.name)
                is_free = is_free and side.name.lower() not in _TAKEN
                has_index = is_free and side.letter in indices and whole[-2:-1] == "_"
            with self.findings.collecting():
                name = self.declare(entry, side.name if has_index else None, is_definition=True)
                offsets[name] = side.offset if has_index else None
        return offsets


def _start_of(key: str, advanced: Spellings) -> tuple[str | None, int | None]:
    """The state and the step in a key of [state]. `x_0` is a name if it has an equation itself."""
    name = plain_name(key)
    if name and advanced.find(name):
        return name, None
    by_letter = [(side.name, side.offset) for side in _next_values(key) if side.letter]
    for stem, step in [*_numbered(key), *by_letter]:
        if advanced.find(stem):
            return stem, step
    return next(_numbered(key), (None, None)) if name is None else (name, None)
