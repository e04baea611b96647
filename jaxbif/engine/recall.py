"""Computing an atlas again, or a part of it more finely, from its attributes alone."""

import dataclasses
import inspect
import json
from collections.abc import Container, Mapping
from typing import Any

import xarray as xr

from jaxbif.concrete import INSTEAD_OF_SCAN, needs_concrete_values
from jaxbif.engine.grid import SEED, Axes, names_in
from jaxbif.engine.options import settings_in_attributes
from jaxbif.engine.placement import Placement
from jaxbif.engine.refinement import BUDGET_FACTOR, Refinement
from jaxbif.engine.scan import job_for, scan
from jaxbif.engine.settings import LARGEST_BUDGET
from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models.catalog import built_in
from jaxbif.models.model import Model, with_observables
from jaxbif.storage import provenance, rules


def model_of(atlas: xr.Dataset, model: Model | None = None) -> Model:
    """Return the model that made an atlas, with the parameters, start and domain that it had.

    A built-in model or a model file is rebuilt from the atlas's attributes. Python code in an
    atlas is never run, so a model that was written in Python has to be passed in.

    Args:
        atlas: A dataset from `scan` or `open_atlas`.
        model: The model, if it was written in Python. It is given the atlas's ties and values.

    Returns:
        The model. A parameter or start that was an axis keeps the model's own value.

    >>> atlas = jb.scan(jb.models.henon.with_params(b=0.25), {"a": [0.2]}, compute="mle")
    >>> jb.model_of(atlas).params["b"]
    0.25
    """
    if not isinstance(atlas, xr.Dataset):
        raise InvalidTypeError(f"Expected a Dataset from `jb.open_atlas`, not {atlas!r}.")
    attrs = atlas.attrs
    provenance.check_format(attrs, "The dataset")
    if model is None and attrs["model_kind"] == "built-in":
        model = built_in(attrs["model"])
    elif model is None and attrs["model_kind"] == "file":
        from jaxbif.notation import parse_model

        model = parse_model(attrs["model_source"], name=attrs["model"])
    elif model is None:
        raise InvalidValueError(
            f"The model {attrs['model']!r} was written in Python, and code in a file is never "
            "run. Pass the model itself; the attribute model_source shows its rule."
        )
    model = rules.with_recorded_ties(model, attrs)
    if not json.loads(attrs["equilibria"]):
        model = model.with_equilibria(None)
    model = model.with_domain(json.loads(attrs["domain"])).with_box(json.loads(attrs["box"]))
    return model.with_params(**json.loads(attrs["parameters"])).with_start(
        **json.loads(attrs["start"])
    )


def recorded_settings(
    atlas: xr.Dataset, changes: Mapping[str, Any], axes: Axes | None = None
) -> dict[str, Any]:
    """Return the settings that an atlas records, with `changes` in place of those they name.

    The seed is left out if the new `axes` scan it.
    """
    attrs, recorded = atlas.attrs, settings_in_attributes(atlas.attrs)
    own = [name for key in ("parameters", "start", "axes") for name in json.loads(attrs[key])]
    if SEED in names_in(axes or {}) and SEED not in (*own, *provenance.columns_in(attrs)):
        recorded.pop(SEED, None)
    if changes.keys() & {"transient", "steps", "adaptive"}:
        # The recorded limit may be too small for the new counts.
        recorded.pop("max_steps", None)
    return {**recorded, **changes}


def check_observers_are_given(atlas: xr.Dataset, changes: Mapping[str, Any]) -> None:
    """Refuse to repeat a scan without the code of its observers and events, unless `changes` do."""
    events = provenance.events_in(atlas.attrs)
    if None in events.values() and "events" not in changes:
        listed = ", ".join(
            f"{k!r}: {'function' if x is None else repr(x)}" for k, x in events.items()
        )
        raise InvalidValueError(
            "The atlas has an event from a function, whose code it does not hold. Pass that again, "
            f"as in events={{{listed}}} (`--event NAME=file.py:name`), or events={{}} for none."
        )
    if "observers" in atlas.attrs and "compute" not in changes:
        listed = ", ".join([*map(repr, json.loads(atlas.attrs["compute"])), "observer"])
        raise InvalidValueError(
            f"The atlas has {', '.join(json.loads(atlas.attrs['observers']))} from an observer, "
            f"whose code it does not hold. Pass that again, as in compute=[{listed}] "
            "(`--compute` with file.py:name), or name only what you want."
        )


def recorded_axes(atlas: xr.Dataset, without: Container[str] = ()) -> dict[str, Any]:
    """Return each axis as `scan` takes it, less the names in `without`.

    An axis that was selected away keeps its one value.
    """
    tables, axes = provenance.tables_in(atlas.attrs), {}
    for axis in json.loads(atlas.attrs["axes"]):
        names = [name for name in tables.get(axis, [axis]) if name not in without]
        if names:
            columns = {name: atlas[name].values.reshape(-1) for name in (axis, *names)}
            axes[axis] = columns if axis in tables else columns[axis]
    return axes


@needs_concrete_values(INSTEAD_OF_SCAN)
def rescan(
    atlas: xr.Dataset,
    axes: Axes | None = None,
    *,
    model: Model | None = None,
    only_unresolved: bool = False,
    **changes: Any,
) -> xr.Dataset:
    """Run the scan that made an atlas again, with other axes or settings if they are given.

    Args:
        atlas: A dataset from `scan` or `open_atlas`.
        axes: New values for some of the axes, or further axes. The others keep their values.
        model: The atlas's model, if it was written in Python.
        only_unresolved: Whether to compute only the cells that are `unresolved`, and copy the
            others. Give a larger `max_steps` or `max_period`; by default `max_steps` becomes 8
            times as large.
        **changes: Arguments of `scan`, which replace those that the atlas records. An atlas does
            not hold the code of an observer, or of an event's function, so `compute` or `events`
            has to name that again.

    Returns:
        A new atlas. The earlier one is left as it is.

    >>> atlas = jb.scan(jb.models.logistic, {"r": [3.2, 3.5]}, compute="regime")
    >>> jb.rescan(atlas, {"r": [3.55, 3.566]}).period.values.tolist()
    [8, 16]
    """
    model = model_of(atlas, model)
    check_observers_are_given(atlas, changes)
    if only_unresolved:
        return _rescan_unresolved(atlas, model, axes, changes)
    settings = recorded_settings(atlas, changes, axes)
    return scan(model, {**recorded_axes(atlas), **(axes or {})}, **settings)


def _rescan_unresolved(
    atlas: xr.Dataset, model: Model, axes: Axes | None, changes: dict[str, Any]
) -> xr.Dataset:
    """Compute the atlas's unresolved cells again with larger limits, and copy the others."""
    placement_names = inspect.signature(Placement.read).parameters
    where = {name: value for name, value in changes.items() if name in placement_names}
    changes = {name: value for name, value in changes.items() if name not in placement_names}
    changed = [
        *(["the axes"] if axes else []),
        *(x for x in changes if x not in ("tuning", "compute", "events")),
    ]
    refinement = Refinement.read(atlas, changed)
    if where.get("overwrite"):
        raise InvalidValueError(
            "only_unresolved reads the earlier atlas as it goes, so it overwrites nothing. "
            "Choose a new store."
        )
    if not changed:
        changes["max_steps"] = min(BUDGET_FACTOR * int(atlas.attrs["max_steps"]), LARGEST_BUDGET)
    follows = {"statistics", "samples"} & {*json.loads(atlas.attrs["compute"])}
    if follows and "definitions" not in atlas.attrs:
        # The atlas does not follow the model's definitions, so the copied cells have no values
        # for them.
        model = with_observables(model, None)
    job = job_for(model, recorded_axes(atlas), **recorded_settings(atlas, changes))
    wanted = job.attributes("", "")
    fixed = ("compute", "observers_hash", "events", "events_hash", "definitions_hash")
    if any(wanted.get(name) != atlas.attrs.get(name) for name in fixed):
        raise InvalidValueError(
            "With only_unresolved, compute cannot change, nor can an observer's code, the events "
            "or the definitions: the other cells keep their values."
        )
    return Placement.read(**where).run(dataclasses.replace(job, refinement=refinement))
