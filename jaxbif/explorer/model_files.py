"""The text that the page's editor holds, and what an edit of it does."""

import dataclasses
import json
import math
import re
from collections.abc import Mapping

from jaxbif.engine.reproduce import new_parameters, own_text, spell_exactly, values_of
from jaxbif.explorer.subject import Subject
from jaxbif.explorer.views import View
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model, definition_of
from jaxbif.models.ties import untied
from jaxbif.notation import as_plain_text, parse_model
from jaxbif.notation.building import FileRule
from jaxbif.notation.files.specification import read_specification

_LABEL = "The model"


def text_of(model: Model) -> str:
    """Return the model's file, or one written from its rule, or "" if no file can express it.

    A file that is written here has the ties as definitions. The model's own file lists them in a
    comment, and `edited` applies them.
    """
    if text := own_text(model):
        tied = (" ".join(f"{name} = {formula}".split()) for name, formula in model.ties.items())
        return "".join(f"# Tied, whatever this file says: {each}\n" for each in tied) + text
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


def edited(subject: Subject, text: str) -> tuple[Subject, list[str]]:
    """Return the subject with this model file and no stored atlas, and the notes on the file."""
    specification = read_specification(text, _LABEL)
    model = parse_model(text, specification.name or subject.name)
    if subject.model and own_text(subject.model):
        new = {k: x for k, x in new_parameters(subject.model).items() if k not in model.params}
        model = model.tie(**subject.model.ties, **new)
    result = dataclasses.replace(subject, model=model, stored=None, spec=None)
    result.first_view()
    return result, [note.removeprefix(f"{_LABEL}, ") for note in specification.notes]


def carried_over(view: View, old: Subject, new: Subject) -> View:
    """Return the same view of an edited model. A slider moves only if the edit set its value."""
    before, after = _as_written(old), _as_written(new)
    values = {
        name: view.values[name] if before.get(name) == after.get(name, math.nan) else value
        for name, value in new.values.items()
    }
    kept = {name: limits for name, limits in view.window.items() if name in values}
    window = new.first_view(kept).window
    if list(kept) == [view.axes[1]]:
        window = dict(reversed(list(window.items())))
    return View(window, values, view.pixels)


def lines_named_in(message: str) -> list[int]:
    return [int(each) for each in re.findall(r"^(?:.*?, )?line (\d+), column \d+:", message, re.M)]


def without_label(message: str) -> str:
    return re.sub(rf"^{_LABEL}, line", "line", message, flags=re.M)


def _as_written(subject: Subject) -> dict[str, float]:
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
