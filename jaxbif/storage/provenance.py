"""The attributes of an atlas: how it was made, and whether another job would make the same."""

import functools
import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.definition import Definition
from jaxbif.models.model import Model, definition_of
from jaxbif.models.program import Program, trace
from jaxbif.version import __version__

FORMAT = 1
_PROBES = 12
# An atlas has these attributes only if its scan used the setting.
_OPTIONAL_SETTINGS = {"samples", "starts", "max_attractors", "sweep"}
# Attributes that may differ between two runs of one job.
_INCIDENTAL = {
    *("device", "platform", "jax_version", "jaxbif_version", "tile_shape", "unfinished_cells"),
    *("model", "model_kind", "model_source", "rule_hash", "rule_probes"),
}


def attributes(
    model: Model,
    axes: Mapping[str, np.ndarray],
    settings: Mapping[str, Any],
    platform: str,
    device: str,
) -> dict[str, Any]:
    """Strings and numbers only, as netCDF requires. Mappings and lists are JSON."""
    definition = definition_of(model)
    names = model.state_names
    kind, source = _source(model)

    def by_state(values: Any) -> str:
        pairs = zip(names, values, strict=True)
        return _json({name: value for name, value in pairs if value is not None})

    def fixed(values: Mapping[str, float]) -> str:
        return _json({name: x for name, x in values.items() if name not in axes})

    bounds = {k: [x if np.isfinite(x) else None for x in v] for k, v in model.domain.items()}
    settings = {k: v for k, v in settings.items() if v is not None}
    return {
        "jaxbif_format": FORMAT,
        "model": model.name,
        "model_kind": kind,
        "model_source": source,
        "axes": _json(list(axes)),
        "axes_hash": _digest(*(each.astype("<f8").tobytes() for each in axes.values())),
        "parameters": fixed(model.params),
        "start": fixed(dict(zip(names, model.start, strict=True))),
        "domain": _json(bounds),
        "box": by_state(definition.box),
        "angles": by_state(definition.moduli),
        "growth": _json(model.growth),
        "equilibria": _json(model.equilibrium_names),
        **{name: _plain(value) for name, value in settings.items()},
        **_fingerprint(model),
        "jaxbif_version": __version__,
        "jax_version": jax.__version__,
        "platform": platform,
        "device": device,
    }


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """In words, why the job with the attributes `wanted` would not give the `stored` atlas."""
    found = [] if _same_rule(stored, wanted) else ["the model's rule or equilibria"]
    for name in dict.fromkeys([*wanted, *stored]):
        old, new = stored.get(name), wanted.get(name)
        if name in _INCIDENTAL or old == new:
            continue
        if name == "axes_hash":
            found.append("the values on the axes")
        elif name in ("parameters", "start") and old and new:
            old, new = json.loads(old), json.loads(new)
            changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
            found += [f"{key} ({old.get(key)} there, {new.get(key)} now)" for key in changed]
        elif name in wanted or name in _OPTIONAL_SETTINGS:
            found.append(f"{name} ({old!s:.80} there, {new!s:.80} now)")
    return found


def check_format(attrs: Mapping[str, Any], where: str) -> None:
    version = attrs.get("jaxbif_format")
    if not isinstance(version, int | np.integer):
        raise InvalidValueError(
            f"{where} is not a jaxbif atlas: it has no jaxbif_format attribute."
        )
    if version > FORMAT:
        raise InvalidValueError(
            f"{where} has format version {version}, which is newer than this jaxbif reads "
            f"(up to {FORMAT}). Upgrade jaxbif to open it."
        )


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    return (
        _json(value)
        if isinstance(value, tuple)
        else int(value)
        if isinstance(value, bool)
        else value
    )


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[
        :32
    ]


def _source(model: Model) -> tuple[str, str]:
    rule = definition_of(model).rule
    if model.text:
        return "file", model.text
    if model.name in CATALOG and definition_of(built_in(model.name)).rule is rule:
        return "built-in", ""
    try:
        return "python", inspect.getsource(getattr(rule.function, "written_as", rule.function))
    except (OSError, TypeError):
        return "python", ""


def _same_rule(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    if stored["rule_hash"] == wanted["rule_hash"]:
        return True
    if all(stored[name] == wanted[name] for name in ("jax_version", "jaxbif_version")):
        return False
    # Another release may trace the same function differently, so compare its text and values.
    old, new = (np.array(json.loads(each["rule_probes"]), float) for each in (stored, wanted))
    same_values = old.shape == new.shape and np.allclose(old, new, 1e-9, 0, equal_nan=True)
    return bool(same_values and stored["model_source"] == wanted["model_source"])


@functools.lru_cache(maxsize=64)
def _traced(definition: Definition) -> tuple[str, Any]:
    """A hash of the operations in the rule and the equilibria, and a function that runs them."""
    size = definition.size

    def everything(*arguments: jax.Array) -> list[jax.Array]:
        state, params = arguments[:size], arguments[size:]
        points = [
            definition.equilibrium_state(e, params, np.float64) for e in definition.equilibria
        ]
        return [*definition.lift(state, params), *(x for point in points for x in point)]

    program = trace(everything, size + len(definition.rule.param_names), np.float64)
    return _hash_of(program, definition), jax.jit(jax.vmap(program))


def _hash_of(program: Program, definition: Definition) -> str:
    names = (definition.rule.state_names, definition.rule.param_names, program.outputs)
    steps = [(op.name, op.inputs, op.outputs, op.equation.params) for op in program.operations]
    constants = [
        repr(slot).encode() + np.asarray(x).tobytes() for slot, x in program.constants.items()
    ]
    # Nested functions print with their place in memory or on disk, which is not part of the rule.
    text = re.sub(r" at [^\s>]+", "", repr((names, steps)))
    return _digest(text.encode(), *constants)


def _fingerprint(model: Model) -> dict[str, str]:
    with jax.enable_x64(True):
        digest, evaluate = _traced(definition_of(model))
        centre = np.array([*model.start, *model.params.values()])
        turns = np.arange(1, _PROBES * len(centre) + 1).reshape(len(centre), _PROBES) * 0.618034 % 1
        probes = np.where(centre == 0, 0.1, centre)[:, None] * (0.5 + turns)
        values = np.asarray(evaluate(*probes)).T.ravel()
    rounded = [float(f"{x:.12g}") if np.isfinite(x) else None for x in values[:96]]
    return {"rule_hash": digest, "rule_probes": _json(rounded)}
