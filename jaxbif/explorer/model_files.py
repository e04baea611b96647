"""The text that the page's editor holds, and what an edit of it does."""

import contextlib
import dataclasses
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxbif.engine.reproduce import new_parameters, own_text, spell_exactly, values_of
from jaxbif.errors import JaxbifError
from jaxbif.explorer.subject import Subject
from jaxbif.explorer.views import View
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model, definition_of
from jaxbif.models.ties import untied
from jaxbif.notation import as_plain_text, parse_model
from jaxbif.notation.building import FileRule
from jaxbif.notation.files.layout import SECTIONS, meaning
from jaxbif.notation.files.specification import read_specification

_LABEL = "The model"
# A model file cannot hold ties, so the editor has them in comments that only the explorer reads.
_TIED = "# Tied in the explorer, as by --tie:"
_TIE = re.compile(rf"^{_TIED}([^=\n]*)=?(.*)\n?", re.M)
# The name of a map that has been typed over another, unless its text gives one.
OWN_NAME = "my_map"
_HEADING = re.compile(r"\s*\[([^\].=]+)[^\]=]*\]\s*(?:#.*)?")
_DESCRIPTION = re.compile(r"""(?:description|title)\s*=\s*(?:"[^"]+"|'[^']+')\s*(?:#.*)?""")
_SET_ASIDE = (
    "The equations have changed, so [equilibria] is left out and the fixed points are searched "
    "for. Edit that section to use it again."
)
_NOT_DECLARED = "This text declares no equilibria, so the fixed points are now searched for."


class ModelFile(NamedTuple):
    name: str
    text: str

    @classmethod
    def of(cls, subject: Subject) -> "ModelFile":
        return cls(subject.name, as_typed(text_of(subject.model)) if subject.model else "")


def as_typed(text: str) -> str:
    """Return a file's text as a browser's editor would give it back."""
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff"))


def text_of(model: Model) -> str:
    """Return the model's file, or one written from its rule, or "" if no file can express it.

    A file that is written here has the ties as definitions. The model's own file lists them in
    comments, from which they are read again.
    """
    if text := own_text(model):
        ties = model.ties | {k: spell_exactly(x) for k, x in new_parameters(model).items()}
        tied = (" ".join(f"{name} = {formula}".split()) for name, formula in ties.items())
        return "".join(f"{_TIED} {each}\n" for each in tied) + _TIE.sub("", text)
    rule = definition_of(model).rule
    # A file's states are real scalars, and its angles all begin at 0.
    if not rule.layout.is_scalar or any(low for low, _ in model.angles.values()):
        return ""
    formulas = dict(line.split(" = ", 1) for line in as_plain_text(model))
    if not formulas:
        return ""
    values, states = values_of(model), model.state_names
    equations = {name: formulas.pop(f"{name}'") for name in states}
    boxes = zip(states, definition_of(model).box, strict=True)
    tables = {
        "state": {name: spell_exactly(values[name]) for name in states},
        "parameters": {name: spell_exactly(values[name]) for name in model.params},
        "noise": {name: _quoted(kind) for name, kind in model.noise.items()},
        "definitions": {name: _quoted(text) for name, text in formulas.items()},
        "equations": {name: _quoted(text) for name, text in equations.items()},
        "domain": _intervals(model.domain),
        "box": _intervals({name: box for name, box in boxes if box}),
        "angles": {name: spell_exactly(high) for name, (_, high) in model.angles.items()},
    }
    settings = {
        "description": model.description,
        "time": model.time,
        "forcing_period": model.forcing_period,
    }
    lines = [f"{name} = {_quoted(value)}" for name, value in settings.items() if value]
    blocks = ["\n".join(lines)] if lines else []
    blocks += [
        "\n".join([f"[{title}]", *(f"{_key(name)} = {text}" for name, text in rows.items())])
        for title, rows in tables.items()
        if rows
    ]
    return "\n\n".join(blocks) + "\n"


def opened(file: ModelFile, settings: Mapping[str, object]) -> tuple[Subject, list[str]]:
    """Return the subject of a model file, and the notes on the file."""
    model, notes = _parsed(file.text, file.name)
    subject = Subject(model, settings, {})
    subject.first_view()
    return subject, notes


def edited(subject: Subject, text: str, is_example: bool = False) -> tuple[Subject, list[str]]:
    """Return the subject with this text for its file and no stored atlas, and the notes on it.

    Declared equilibria that new equations have made false are left out. An example with any new
    equation, and another map altogether, also shed the old name and description.
    """
    original = ModelFile.of(subject).text
    declared = _contents(text, "equilibria")
    is_inherited = bool(declared) and declared == _contents(original, "equilibria")
    described = set(filter(_DESCRIPTION.fullmatch, original.split("\n")))

    def read(keeps_name: bool, keeps_equilibria: bool) -> tuple[Subject, list[str]]:
        sets_aside = is_inherited and not keeps_equilibria

        def kept(section: str | None, line: str) -> str:
            is_shed = line in described and not keeps_name
            is_stale = line and sets_aside and section == "equilibria"
            return f"# {line}" if is_shed or is_stale else line

        lines = itertools.starmap(kept, _sectioned(text))
        model, notes = _parsed("\n".join(lines), subject.name if keeps_name else OWN_NAME)
        result = dataclasses.replace(subject, model=model, stored=None, spec=None)
        if is_another_map(subject, result):
            result = dataclasses.replace(result, ranges={})
        elif subject.model and subject.model.equilibrium_names and not declared:
            notes.insert(0, _NOT_DECLARED)
        result.first_view()
        return result, [_SET_ASIDE] * sets_aside + notes

    if _equations(text) == _equations(original):
        return read(keeps_name=True, keeps_equilibria=True)
    if not is_example:
        try:
            result, notes = read(keeps_name=True, keeps_equilibria=True)
        except JaxbifError:
            if not is_inherited:
                raise
            result, notes = read(keeps_name=True, keeps_equilibria=False)
        if not is_another_map(subject, result):
            return result, notes
    return read(keeps_name=False, keeps_equilibria=False)


def is_another_map(old: Subject, new: Subject) -> bool:
    """Return whether an edit has replaced the map, so that the old view means nothing for it.

    It has if a state is gone, or if every equation and some parameter's name have changed. A map of
    one state may gain parameters, since any edit changes all of its equations.
    """
    if old is new or old.model is None or new.model is None:
        return old is not new
    if not set(old.model.state_names) <= set(new.model.state_names):
        return True
    before, after = (set(untied(definition_of(x)).rule.param_names) for x in (old.model, new.model))
    is_renamed = before != after if len(old.model.state_names) > 1 else not before <= after
    return is_renamed and not _equations(text_of(old.model)) & _equations(text_of(new.model))


def _parsed(text: str, name: str) -> tuple[Model, list[str]]:
    specification = read_specification(text, _LABEL)
    notes = [note.removeprefix(f"{_LABEL}, ") for note in specification.notes]
    model = parse_model(text, specification.name or name)
    ties: dict[str, str | float] = {k.strip(): x.strip() for k, x in _TIE.findall(text)}
    for key in ties.keys() - set(model.params):
        with contextlib.suppress(ValueError):
            ties[key] = float(ties[key])
    return model.tie(**ties) if ties else model, notes


def _sectioned(text: str) -> Iterator[tuple[str | None, str]]:
    """Yield each line after the name of its section. Unlike the parser, this takes any text."""
    section = None
    for line in text.split("\n"):
        if heading := _HEADING.fullmatch(line):
            section = meaning(heading[1].strip(), SECTIONS)
        yield section, line


def _contents(text: str, *sections: str) -> set[str]:
    """Return the lines of these sections, without headings, comments and spaces."""
    lines = (x for name, x in _sectioned(text) if name in sections and not _HEADING.fullmatch(x))
    return {re.sub(r"#.*|\s", "", each) for each in lines} - {""}


def _equations(text: str) -> set[str]:
    return _contents(text, "equations", "ode", "definitions")


def carried_over(view: View, old: Subject, new: Subject) -> View:
    """Return the same view of an edited model. A slider moves only if the edit set its value."""
    before, after = as_written(old), as_written(new)
    unedited = {k: x for k, x in view.values.items() if before.get(k) == after.get(k, math.nan)}
    values = {name: unedited.get(name, value) for name, value in new.values.items()}
    kept = {name: limits for name, limits in view.window.items() if name in values}
    window = new.first_view(kept).window
    if list(kept) == [view.axes[1]]:
        window = dict(reversed(list(window.items())))
    return View(window, values, view.pixels)


def lines_named_in(message: str) -> list[int]:
    return [int(each) for each in re.findall(r"^(?:.*?, )?line (\d+), column \d+:", message, re.M)]


def without_label(message: str) -> str:
    return re.sub(rf"^{_LABEL}, line", "line", message, flags=re.M)


def as_written(subject: Subject) -> dict[str, float]:
    """Return the values in the model's file, which `--set` may have changed since."""
    if subject.model is None:
        return {}
    rule, values = untied(definition_of(subject.model)).rule.function, values_of(subject.model)
    if isinstance(rule, FileRule):
        return {**values, **rule.specification.params, **rule.specification.start}
    return values


def _intervals(intervals: Mapping[str, Interval]) -> dict[str, str]:
    return {name: f"[{', '.join(map(spell_exactly, ends))}]" for name, ends in intervals.items()}


def _quoted(text: object) -> str:
    return json.dumps(text, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"\w+", name, re.ASCII) else _quoted(name)
