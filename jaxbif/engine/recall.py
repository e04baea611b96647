"""Computing an atlas again, or a part of it more finely, from its attributes alone."""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxbif.engine.placement import Placement
from jaxbif.engine.refinement import BUDGET_FACTOR, Refinement
from jaxbif.engine.scan import job_for, scan
from jaxbif.engine.settings import LARGEST_BUDGET
from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models.catalog import built_in
from jaxbif.models.model import Model, with_observables
from jaxbif.storage import provenance


def model_of(atlas: xr.Dataset, model: Model | None = None) -> Model:
    """The model that made an atlas, with the parameters, start and domain that it had.

    A built-in model or a model file is rebuilt. Python code in an atlas is never run, so for a
    model written in Python pass that `model`.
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
    if not json.loads(attrs["equilibria"]):
        model = model.with_equilibria(None)
    model = model.with_domain(json.loads(attrs["domain"])).with_box(json.loads(attrs["box"]))
    return model.with_params(**json.loads(attrs["parameters"])).with_start(
        **json.loads(attrs["start"])
    )


def recorded_settings(atlas: xr.Dataset, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `scan` that an atlas records, with `changes` in their place."""
    attrs = atlas.attrs
    counts = ("transient", "steps", "max_period", "samples", "max_attractors", "seed", "modes")
    settings = {name: int(attrs[name]) for name in counts if name in attrs}
    recorded = {"adaptive": bool(attrs["adaptive"]), "dtype": attrs["dtype"], **settings}
    recorded |= {
        name: json.loads(attrs[name]) for name in ("compute", "starts", "sweep") if name in attrs
    }
    # The old budget may be too small for new counts.
    if not changes.keys() & {"transient", "steps", "adaptive"}:
        recorded["max_steps"] = int(attrs["max_steps"])
    return {**recorded, **changes}


def recorded_axes(atlas: xr.Dataset) -> dict[str, Any]:
    return {name: atlas[name].values.reshape(-1) for name in json.loads(atlas.attrs["axes"])}


def rescan(
    atlas: xr.Dataset,
    axes: Mapping[str, Any] | None = None,
    *,
    model: Model | None = None,
    only_unresolved: bool = False,
    **changes: Any,
) -> xr.Dataset:
    """Run the scan that made `atlas` again. `axes` and `changes` replace what they name.

    With `only_unresolved`, only the cells that are `unresolved` are computed, and the others are
    copied. Give a larger `max_steps` or `max_period`; by default `max_steps` is 8 times as large.

    >>> atlas = jb.scan(jb.models.logistic, {"r": [3.2, 3.5]}, compute="regime")
    >>> jb.rescan(atlas, {"r": [3.55, 3.566]}).period.values.tolist()
    [8, 16]
    """
    model = model_of(atlas, model)
    if only_unresolved:
        return _refined(atlas, model, axes, changes)
    return scan(
        model, {**recorded_axes(atlas), **(axes or {})}, **recorded_settings(atlas, changes)
    )


def _refined(atlas: xr.Dataset, model: Model, axes: Any, changes: dict[str, Any]) -> xr.Dataset:
    placing = inspect.signature(Placement.read).parameters
    where = {name: value for name, value in changes.items() if name in placing}
    changes = {name: value for name, value in changes.items() if name not in placing}
    changed = [*(["the axes"] if axes else []), *(name for name in changes if name != "tuning")]
    refinement = Refinement.read(atlas, changed)
    if where.get("overwrite"):
        raise InvalidValueError(
            "only_unresolved reads the earlier atlas as it goes, so it overwrites nothing. "
            "Choose a new store."
        )
    if not changed:
        changes["max_steps"] = min(BUDGET_FACTOR * int(atlas.attrs["max_steps"]), LARGEST_BUDGET)
    if "definitions" not in atlas.attrs:
        # It is older than they are, so the cells that are kept would have no values for them.
        model = with_observables(model, None)
    job = job_for(model, recorded_axes(atlas), **recorded_settings(atlas, changes))
    return Placement.read(**where).run(dataclasses.replace(job, refinement=refinement))
