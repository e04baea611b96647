"""The attributes of an atlas: how it was made, and whether another job would make the same."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.version import __version__

if TYPE_CHECKING:
    # JAX is imported only where a job is described, so that opening an atlas does not wait for it.
    from jaxbif.models.model import Model

# Version 3 adds ties, which an earlier release would drop when it rebuilds the model. So only the
# atlas of a tied model has it, and that release refuses those alone.
FORMAT, _FORMAT_WITHOUT_TIES = 3, 2
CONVENTIONS = "CF-1.11"
# 128 bits, so that two grids never share a hash by chance.
_DIGITS = 32
# An atlas has these attributes only if its scan used the setting.
_OPTIONAL_SETTINGS = {
    *("samples", "starts", "track", "max_attractors", "sweep", "seed", "modes", "forcing"),
    *("earlier_budgets", "observers", "tables", "ties", "events"),
}
# Attributes that may differ between two runs of one job.
_INCIDENTAL = {
    *("device", "platform", "jax_version", "jaxbif_version", "tile_shape", "unfinished_cells"),
    *("model", "model_kind", "model_source", "rule_hash", "rule_probes", "rule_derivative_probes"),
    *("jaxbif_format", "Conventions", "releases", "backend", "new_parameters"),
}


def attributes(
    model: "Model",
    axes: Mapping[str, np.ndarray],
    settings: Mapping[str, Any],
    platform: str,
    device: str,
    tables: Mapping[str, Mapping[str, np.ndarray]] = MappingProxyType({}),
) -> dict[str, Any]:
    """Strings and numbers only, as netCDF requires. Mappings and lists are JSON."""
    from jaxbif.models.lowering import held_arrays
    from jaxbif.models.model import definition_of
    from jaxbif.storage import rules

    definition = definition_of(model)
    names, columns = model.state_names, {k: v for x in tables.values() for k, v in x.items()}
    scanned = {*axes, *columns}
    tabled = {
        "tables": _json({axis: list(table) for axis, table in tables.items()}),
        "tables_hash": hash_of(columns.values()),
    }

    def by_state(values: Any) -> str:
        pairs = zip(names, values, strict=True)
        return _json({name: value for name, value in pairs if value is not None})

    def fixed(values: Mapping[str, Any]) -> str:
        return _json({name: x for name, x in values.items() if name not in scanned})

    bounds = {k: [x if np.isfinite(x) else None for x in v] for k, v in model.domain.items()}
    settings = {k: v for k, v in settings.items() if v is not None}
    forcing = {"time": model.time, "forcing_period": model.forcing_period, "noise": model.noise}
    forcing = {name: each for name, each in forcing.items() if each}
    observed = {}
    if definition.observables and {"statistics", "samples"} & set(settings["compute"]):
        observed["definitions"] = _json(definition.observables.names)
        observed["definitions_hash"] = definition.observables.digest
    return {
        "jaxbif_format": FORMAT if model.ties else _FORMAT_WITHOUT_TIES,
        "Conventions": CONVENTIONS,
        "model": model.name,
        "axes": _json(list(axes)),
        "axes_hash": hash_of(axes.values()),
        **(tabled if tables else {}),
        "parameters": fixed({**model.params, **held_arrays(definition.rule)}),
        "start": fixed(dict(zip(names, model.start, strict=True))),
        "domain": _json(bounds),
        "box": by_state(definition.box),
        "angles": by_state(definition.moduli),
        "growth": _json(model.growth),
        "equilibria": _json(model.equilibrium_names),
        **({"forcing": _json(forcing)} if forcing else {}),
        **{name: _plain(value) for name, value in settings.items()},
        **observed,
        **rules.record(model),
        **versions(),
        "platform": platform,
        "device": device,
    }


def tables_in(attrs: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the names of the columns of each axis that is a table."""
    return json.loads(attrs.get("tables", "{}"))  # type: ignore[no-any-return]


def events_in(attrs: Mapping[str, Any]) -> dict[str, str | None]:
    """Return each event's condition, or None if it was a function."""
    return json.loads(attrs.get("events", "{}"))  # type: ignore[no-any-return]


def scans_the_seed(attrs: Mapping[str, Any]) -> bool:
    """Return whether the seed of an atlas's noise is scanned. If not, it is a recorded setting."""
    return "noise" in json.loads(attrs.get("forcing", "{}")) and "seed" not in attrs


def columns_in(attrs: Mapping[str, Any]) -> list[str]:
    """Return the names of the columns of all the tables."""
    return [name for names in tables_in(attrs).values() for name in names]


def naming_backends(names: Iterable[str]) -> dict[str, str]:
    """The attribute for the back ends that computed an atlas, if any are known."""
    listed = ", ".join(sorted(names))
    return {"backend": listed} if listed else {}


def versions() -> dict[str, str]:
    import jax

    return {"jaxbif_version": __version__, "jax_version": jax.__version__}


def hash_of(axes: Iterable[np.ndarray]) -> str:
    parts = (hashlib.sha256(np.ascontiguousarray(each, "<f8").data).digest() for each in axes)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:_DIGITS]


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """In words, why the job with the attributes `wanted` would not give the `stored` atlas."""
    from jaxbif.storage.rules import same_rule

    found = [] if same_rule(stored, wanted) else ["the model's rule or equilibria"]
    for name in dict.fromkeys([*wanted, *stored]):
        old, new = stored.get(name), wanted.get(name)
        if name in _INCIDENTAL or old == new:
            continue
        if name in ("definitions", "definitions_hash"):
            # An atlas from before they were followed has none, though its file is the same.
            is_other = (old and new) or stored["model_source"] != wanted["model_source"]
            if name == "definitions_hash" and is_other:
                found.append("the model's definitions")
        elif name == "observers_hash":
            found += ["the observers' code"] * (stored.get("observers") == wanted.get("observers"))
        elif name == "events_hash":
            found += ["the events' code"] * (stored.get("events") == wanted.get("events"))
        elif name == "axes_hash":
            found.append("the values on the axes")
        elif name == "tables_hash":
            found.append("the values in the tables")
        elif name in ("parameters", "start") and old and new:
            old, new = json.loads(old), json.loads(new)
            changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
            found += [
                f"{key} ({old.get(key)!s:.80} there, {new.get(key)!s:.80} now)" for key in changed
            ]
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
