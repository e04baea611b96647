"""The results of an analysis as one table."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.bifurcation.results import Branches, Curves
from jaxbif.models.model import Model
from jaxbif.storage.provenance import versions
from jaxbif.storage.tables.columns import Table

# A column is a title and whether the user chose it, since a state may be named `kind` or `L`.
Key = tuple[str, bool]
Row = dict[Key, Any]

# Fields of a result that the table gives in another form, or that are the same in every row.
_LEFT_OUT = ("params", "parameter", "parameters", "state", "state_names", "orbit")


def analysis_table(result: Any, model: Model) -> Table:
    """A row for each fixed point or cycle, each bifurcation, or each point of a curve.

    The points of codimension two follow the curves, as rows with the curve number 0.
    """
    parts = result if isinstance(result, list | tuple) else [result]
    window = dict(getattr(parts[0], "window", {})) if parts else {}
    if parts and isinstance(parts[0], Curves):
        curves = [curve for part in parts for curve in part.curves]
        rows = [
            row for at, each in enumerate(curves) for row in _along(each, at + 1, model, window)
        ]
        points = [point for part in parts for point in part.points]
        rows += [{("curve", False): 0} | _row(point, window) for point in points]
        first = ["curve", "kind", "period"]
    elif parts and isinstance(parts[0], Branches):
        rows = [_row(each, window) for part in parts for each in part.bifurcations]
        first = ["kind", "period"]
    else:
        rows, first = [_row(point, window) for point in parts], ["name", "stability", "period"]
    always = [(k, False) for k in first] + [(k, True) for k in (*window, *model.state_names)]
    keys = dict.fromkeys([*always, *(key for row in rows for key in row)])
    own = {*window, *model.state_names}
    variables = [
        (name if is_users or name not in own else f"{name}_", _stacked(values))
        for name, is_users in keys
        for values in [[row.get((name, is_users)) for row in rows]]
        if (name, is_users) in always or any(each is not None for each in values)
    ]
    notes = (note for part in (result, *parts) for note in getattr(part, "notes", ()))
    attrs = {
        "model": model.name,
        "parameters": json.dumps({k: float(v) for k, v in model.params.items() if k not in window}),
        "window": json.dumps(window),
        "notes": json.dumps(list(dict.fromkeys(notes))),
        **versions(),
    }
    return Table({"row": len(rows)}, variables, attrs)


def _row(point: Any, window: Mapping[str, Any]) -> Row:
    """Of a `FixedPoint`, a `Bifurcation` or a `SpecialPoint`."""
    row: Row = {(name, True): point.params[name] for name in window}
    row |= {(k, True): x for k, x in zip(point.state_names, point.state, strict=True)}
    for field in dataclasses.fields(point):
        name, value = field.name, getattr(point, field.name)
        if name in _LEFT_OUT or value is None:
            continue
        if "multipliers" in name:
            stem = name.replace("multipliers", "multiplier")
            row |= {
                (f"{stem}_real", False): np.real(value),
                (f"{stem}_imag", False): np.imag(value),
            }
        elif isinstance(value, tuple) and all(isinstance(each, str) for each in value):
            row[name, False] = " ".join(value)
        else:
            row[name, False] = value
    return row | _cycle(getattr(point, "orbit", ()), point.state_names)


def _along(
    curve: xr.Dataset, number: int, model: Model, window: Mapping[str, Any]
) -> Iterator[Row]:
    own = {*window, *model.state_names}
    shared = {"curve": number, "kind": curve.attrs["kind"], "period": curve.attrs["period"]}
    arrays = {str(name): each.values for name, each in curve.data_vars.items()}
    orbits = arrays.pop("orbit")
    for at, orbit in enumerate(orbits):
        row: Row = {(name, False): value for name, value in shared.items()}
        row |= {(name, name in own): values[at] for name, values in arrays.items()}
        yield row | _cycle(orbit, model.state_names)


def _cycle(orbit: Any, names: Sequence[str]) -> Row:
    """Each state at each step of a cycle. A fixed point has no more to give."""
    if len(orbit) < 2:
        return {}
    return {(f"orbit_{name}", False): orbit[:, at] for at, name in enumerate(names)}


def _stacked(values: list[Any]) -> xr.DataArray:
    """What a row lacks is NaN, or empty text."""
    given = [each for each in values if each is not None]
    if any(isinstance(each, str) for each in given):
        return xr.DataArray(np.array([str(each or "") for each in values], object), dims="row")
    if any(np.ndim(each) for each in given):
        padded = np.full((len(values), max(map(np.size, given))), np.nan)
        for row, each in zip(padded, values, strict=True):
            row[: np.size(each)] = np.nan if each is None else np.ravel(each)
        return xr.DataArray(padded, dims=("row", "number"))
    numbers = np.array(given) if len(given) == len(values) else np.array(values, float)
    return xr.DataArray(numbers, dims="row")
