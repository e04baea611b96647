"""What an atlas records of its rule, and whether two records are of the same rule."""

import functools
import inspect
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.models import ties
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.definition import Definition
from jaxbif.models.evaluation import evaluate
from jaxbif.models.fingerprint import fingerprint, is_opaque
from jaxbif.models.model import Model, definition_of
from jaxbif.models.program import Program, trace

ATTRIBUTES = ("model_kind", "model_source", "rule_hash", "rule_probes", "rule_derivative_probes")
# Stored atlases are compared at these points, so the next four constants must never change.
_POINTS = 12
_GOLDEN_TURN = 0.618034
_MOST_VALUES = 96
_DIGITS = 12
# Far above the rounding that differs between releases and machines.
_SAME_VALUE = 1e-9


def record(model: Model) -> dict[str, str]:
    """Return the `ATTRIBUTES`, and any ties. NumPy evaluates the rule, so nothing is compiled."""
    definition = definition_of(model)
    # A host callback can change between scans, and only fresh probes would show that.
    find = _traced_record.__wrapped__ if is_opaque(definition) else _traced_record
    traced = find(definition, (*model.start, *model.params.values()))
    return dict(zip(ATTRIBUTES, (*_source(model), *traced), strict=True)) | _record_of_ties(model)


def _record_of_ties(model: Model) -> dict[str, str]:
    """Return the formulas, and the values of the new parameters even if they are axes."""
    definition = definition_of(model)
    if not (formulas := ties.ties_of(definition)):
        return {}
    new = ties.new_parameters(definition, model.params)
    return {
        # The order in which ties were given makes no other job.
        "ties": json.dumps(formulas, ensure_ascii=False, sort_keys=True),
        "new_parameters": json.dumps(new, ensure_ascii=False),
    }


def with_recorded_ties(model: Model, attrs: Mapping[str, Any]) -> Model:
    """Return the model with an atlas's ties. It may have some of them already, but no others."""
    formulas, new = (json.loads(attrs.get(name, "{}")) for name in ("ties", "new_parameters"))
    for name, text in ties.ties_of(definition_of(model)).items():
        if formulas.get(name) != text:
            there = f"ties it to {formulas[name]}" if name in formulas else "does not tie it"
            raise InvalidValueError(
                f"The model ties {name} to {text}, but the atlas {there}. Pass the model without "
                "ties, and it is given those of the atlas."
            )
    new = {name: value for name, value in new.items() if name not in model.params}
    return model.tie(**formulas, **new) if formulas else model


@functools.lru_cache(maxsize=64)
def _traced_record(definition: Definition, values: tuple[float, ...]) -> tuple[str, ...]:
    """Return the fingerprint, and the rule's values around these starts and parameters."""
    centre = np.array(values)
    turns = np.arange(1, _POINTS * len(centre) + 1).reshape(-1, _POINTS) * _GOLDEN_TURN % 1
    points = np.where(centre == 0, 0.1, centre)[:, None] * (0.5 + turns)
    digest = "" if is_opaque(definition) else fingerprint(definition)
    arguments = [*points, *definition.forcing.probes(_POINTS)]
    return digest, *(_probes(each, arguments) for each in _programs(definition))


def same_rule(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    if stored["rule_hash"] and wanted["rule_hash"]:
        if stored["rule_hash"] == wanted["rule_hash"]:
            return True
        if all(stored[k] == wanted[k] for k in ("jax_version", "jaxbif_version", "jaxbif_format")):
            return False
    # Another release may trace the same function differently, and a host callback is not traced at
    # all, so compare the text and the values. Format 1 has no derivatives.
    probed = [name for name in ("rule_probes", "rule_derivative_probes") if name in stored]
    return stored["model_source"] == wanted["model_source"] and all(
        _same_values(stored[name], wanted[name]) for name in probed
    )


def _same_values(stored: str, wanted: str) -> bool:
    old, new = (np.array(json.loads(each), float) for each in (stored, wanted))
    return old.shape == new.shape and np.allclose(old, new, _SAME_VALUE, 0, equal_nan=True)


def _source(model: Model) -> tuple[str, str]:
    """Return the kind and the source of the model beneath any ties."""
    rule = ties.untied(definition_of(model)).rule
    if model.text:
        return "file", model.text
    if model.name in CATALOG and definition_of(built_in(model.name)).rule is rule:
        return "built-in", ""
    try:
        return "python", inspect.getsource(getattr(rule.function, "written_as", rule.function))
    except (OSError, TypeError):
        return "python", ""


@functools.lru_cache(maxsize=64)
def _programs(definition: Definition) -> tuple[Program, Program | None]:
    """Trace the rule with its equilibria, and one directional derivative if JAX can take it."""
    size, arity = definition.size, definition.size + len(definition.rule.param_names)

    inputs = [kind.abstract(np.float64) for kind in definition.forcing.kinds]

    def lift(*arguments: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(map(jax.numpy.asarray, definition.rule.program(np.float64)(*arguments)))

    def values(*arguments: jax.Array) -> list[jax.Array]:
        params = arguments[size:arity]
        points = [
            definition.equilibrium_state(e, params, np.float64) for e in definition.equilibria
        ]
        return [*lift(*arguments), *(x for point in points for x in point)]

    def derivative(*arguments: jax.Array) -> tuple[jax.Array, ...]:
        state, others = arguments[:size], arguments[size:]
        # Along the state itself, which has the right scale in each component.
        return jax.jvp(lambda *x: lift(*x, *others), state, state)[1]

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        program = trace(values, arity, np.float64, inputs)
        try:
            return program, trace(derivative, arity, np.float64, inputs)
        except Exception:
            # Some scans need no derivative, and those that do report this themselves.
            return program, None


def _probes(program: Program | None, points: list[np.ndarray]) -> str:
    if program is None:
        return "[]"
    needed = -(-_MOST_VALUES // len(program.outputs))
    values = np.array(evaluate(program, *(x[:needed] for x in points))).T.ravel()[:_MOST_VALUES]
    return json.dumps([float(f"{x:.{_DIGITS}g}") if np.isfinite(x) else None for x in values])
