"""The results of `jaxbif analyze`: the full table for a file, and a summary for the terminal."""

import dataclasses
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.bifurcation.cycles import FixedPoint, neutral_width
from jaxbif.bifurcation.families.family import spell_state
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.bifurcation.results import (
    Bifurcation,
    Branches,
    Curves,
    SpecialPoint,
    criticality_of,
    criticality_title,
    look_alike,
    other_directions_column,
    spell_cycle,
    spell_multipliers,
    zero_states,
)
from jaxbif.cli.tables import aligned
from jaxbif.models.model import Model
from jaxbif.notation.display.digits import Number, Rounding
from jaxbif.storage.provenance import versions
from jaxbif.storage.tables.columns import Cell, Table, as_column

# What an analysis gives with no range, with one and with two.
Analysis = Sequence[FixedPoint] | Branches | Curves
# A column is a title and whether the user chose it, since a state may be named `kind` or `L`.
Key = tuple[str, bool]
Row = dict[Key, Cell | np.ndarray]

_Found = Bifurcation | SpecialPoint | xr.Dataset

_OWNER = ("fixed_point", False)
# Fields of a result that the table gives in another form, or that are the same in every row.
_LEFT_OUT = ("params", "parameter", "parameters", "state", "state_names", "orbit")


def analysis_table(
    result: Analysis,
    model: Model,
    cycles: Sequence[Curves] = (),
    names: FixedPointNames | None = None,
) -> Table:
    """Return a row for each fixed point or cycle, each bifurcation, or each point of a curve.

    The curves of `cycles` follow those of `result`. The points of codimension two come last, as
    rows with the curve number 0. With `names`, a last column says whose a fixed point's row is.
    """
    window = dict(result.window) if isinstance(result, Branches | Curves) else {}
    if isinstance(result, Curves):
        curves = [curve for part in (result, *cycles) for curve in part.curves]
        rows = [
            row | owner
            for at, each in enumerate(curves)
            for owner in [_owner(each, names)]
            for row in _along(each, at + 1, model, window)
        ]
        points = [point for part in (result, *cycles) for point in part.points]
        rows += [
            {("curve", False): 0, **_row_in(window, point), **_owner(point, names)}
            for point in points
        ]
        first = ["curve", "kind", "period"]
    elif isinstance(result, Branches):
        rows = [_row_in(window, each) | _owner(each, names) for each in result.bifurcations]
        first = ["kind", "period"]
    else:
        rows, first = [_row(point) for point in result], ["name", "stability", "period"]
    always = [(k, False) for k in first] + [(k, True) for k in (*window, *model.state_names)]
    found = dict.fromkeys([*always, *(key for row in rows for key in row)])
    keys = sorted(found, key=lambda each: each == _OWNER)
    own = {*window, *model.state_names}
    columns = [
        (name if is_users or name not in own else f"{name}_", as_column(values))
        for name, is_users in keys
        for values in [[row.get((name, is_users)) for row in rows]]
        if (name, is_users) in always or any(each is not None for each in values)
    ]
    notes = (note for part in (result, *cycles) for note in getattr(part, "notes", ()))
    attrs = {
        "model": model.name,
        **({"ties": json.dumps(model.ties)} if model.ties else {}),
        "parameters": json.dumps({k: float(v) for k, v in model.params.items() if k not in window}),
        "window": json.dumps(window),
        "notes": json.dumps(list(dict.fromkeys(notes))),
        **versions(),
    }
    return Table.of_columns(columns, attrs)


def owners(found: _Found, names: FixedPointNames | None) -> list[str]:
    """Return the names of the fixed points that bifurcate, and none for a cycle."""
    return names.of(found) if names and _period(found) == (names.model.forcing_period or 1) else []


def _period(found: _Found) -> int:
    return found.attrs["period"] if isinstance(found, xr.Dataset) else found.period


def _owner(found: _Found, names: FixedPointNames | None) -> Row:
    return {_OWNER: ", ".join(owners(found, names)) or None}


def _row_in(window: Collection[str], point: Bifurcation | SpecialPoint) -> Row:
    return {**{(name, True): point.params[name] for name in window}, **_row(point)}


def _row(point: FixedPoint | Bifurcation | SpecialPoint) -> Row:
    row: Row = {(k, True): x for k, x in zip(point.state_names, point.state, strict=True)}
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
        elif name == "coefficients":
            row |= _coefficients(value)
        elif isinstance(value, tuple) and all(isinstance(each, str) for each in value):
            row[name, False] = " ".join(value)
        else:
            row[name, False] = value
    return row | _cycle(getattr(point, "orbit", np.empty(0)), point.state_names)


def _coefficients(by_name: Mapping[str, float | complex]) -> Row:
    """Return a column for each coefficient of a special point, and two for a complex one."""
    row: Row = {}
    for name, value in by_name.items():
        parts = (
            {"_real": value.real, "_imag": value.imag} if np.iscomplexobj(value) else {"": value}
        )
        row |= {(f"coefficient_{name}{part}", False): x for part, x in parts.items()}
    return row


def _along(curve: xr.Dataset, number: int, model: Model, window: Collection[str]) -> Iterator[Row]:
    own = {*window, *model.state_names}
    shared = {"curve": number, "kind": curve.attrs["kind"], "period": curve.attrs["period"]}
    arrays = {str(name): each.values for name, each in curve.data_vars.items()}
    orbits = arrays.pop("orbit")
    for at, orbit in enumerate(orbits):
        row: Row = {(name, False): value for name, value in shared.items()}
        row |= {(name, name in own): values[at] for name, values in arrays.items()}
        yield row | _cycle(orbit, model.state_names)


def _cycle(orbit: np.ndarray, names: Sequence[str]) -> Row:
    """Return each state at each step of a cycle. A fixed point has no more to give."""
    if len(orbit) < 2:
        return {}
    return {(f"orbit_{name}", False): orbit[:, at] for at, name in enumerate(names)}


def summary(
    result: Analysis,
    cycles: Sequence[Curves],
    names: FixedPointNames | None = None,
    digits: int = 10,
) -> str:
    """Return the main columns of the result as text, or a sentence that nothing was found."""
    if isinstance(result, Branches):
        return _bifurcation_summary(result, names, digits)
    if not isinstance(result, Curves):
        nothing = "No fixed point or cycle of that period was found."
        return _fixed_points(result, digits) if result else nothing
    rounding = _telling_thresholds_apart(digits, result, *cycles)
    if not result.curves:
        texts = [f"No bifurcation curve of a {spell_cycle(result.period)} in the window."]
    else:
        texts = [_as_text(_curve_ends([result], names, rounding), digits, rounding)]
    if result.points:
        texts.append(_as_text(_special_points(result, names), digits, rounding))
    if any(each.curves for each in cycles):
        texts.append(_as_text(_curve_ends(cycles, None, rounding), digits, rounding))
    texts += ["\n".join(map(str, result.points))] if result.points else []
    return "\n\n".join(texts)


# A title, and the cell of each row under it.
_Column = tuple[str, Sequence[Cell | Number]]


def _as_text(columns: Iterable[_Column], digits: int, rounding: Rounding) -> str:
    header, cells = zip(*columns, strict=True)
    return aligned(header, list(zip(*cells, strict=True)), digits, rounding)


def _telling_thresholds_apart(digits: int, *results: Branches | Curves) -> Rounding:
    numbers = []
    for result in results:
        points = result.points if isinstance(result, Curves) else result.bifurcations
        for name, ends in result.window.items():
            values = [*ends, *(each.params[name] for each in points)]
            values += [
                x for each in getattr(result, "curves", ()) for x in each[name].values[[0, -1]]
            ]
            numbers += [Number(float(each), name) for each in values]
    return Rounding(digits, numbers)


def _fixed_points(points: Sequence[FixedPoint], digits: int) -> str:
    states = [
        (name, [Number(float(each.state[at]), name) for each in points])
        for at, name in enumerate(points[0].state_names)
    ]
    multipliers = (spell_multipliers(x.multipliers, digits, neutral_width(x)) for x in points)
    columns: list[_Column] = [
        ("name", [each.name for each in points]),
        *states,
        ("stability", [each.stability for each in points]),
        ("multipliers", [each.split(" ", 1)[1] for each in multipliers]),
    ]
    return _as_text(columns, digits, Rounding(digits, (x for _, cells in states for x in cells)))


def _whose(found: Sequence[_Found], names: FixedPointNames | None) -> Iterator[_Column]:
    """Yield the column of the fixed points' names if there are any, and of periods if any cycle."""
    cells = [", ".join(owners(each, names)) for each in found]
    if any(cells):
        yield "fixed_point", cells
    if not all(cells):
        yield "period", list(map(_period, found))


def _place(found: Sequence[Bifurcation | SpecialPoint], window: Iterable[str]) -> Iterator[_Column]:
    for name in window:
        yield name, [Number(each.params[name], name) for each in found]
    for at, name in enumerate(found[0].state_names):
        yield name, [each.state[at] for each in found]


def _other_directions(found: Sequence[_Found]) -> Iterator[_Column]:
    if cells := other_directions_column(found):
        yield "other_directions", cells


def _bifurcation_summary(result: Branches, names: FixedPointNames | None, digits: int) -> str:
    [(name, (low, high))], found = result.window.items(), result.bifurcations
    if not found:
        count = len(result.branches)
        return f"No bifurcation for {name} from {low:g} to {high:g}, on {count} branch(es)."
    columns: list[_Column] = [
        ("kind", [each.kind for each in found]),
        *_whose(found, names),
        *_place(found, result.window),
        ("coefficient", [each.coefficient for each in found]),
        ("transversality", [each.transversality for each in found]),
        (criticality_title(x.kind for x in found), [x.scenario or x.criticality for x in found]),
        *_other_directions(found),
    ]
    table = _as_text(columns, digits, _telling_thresholds_apart(digits, result))
    return "\n".join([table, "", *map(str, found)])


def _curve_ends(
    results: Sequence[Curves], names: FixedPointNames | None, rounding: Rounding
) -> Iterator[_Column]:
    window, curves = list(results[0].window), [x for each in results for x in each.curves]
    kinds = [each.attrs["kind"] for each in curves]
    yield "curve", kinds
    yield from _whose(curves, names)
    if names is None and any(zeros := list(map(zero_states, curves))):
        yield "subspace", [", ".join(f"{name} = 0" for name in each) for each in zeros]
    for title, end in ((f"from ({', '.join(window)})", 0), ("to", -1)):
        places = ([Number(float(x[k].values[end]), k) for k in window] for x in curves)
        yield title, [f"({', '.join(map(rounding.spell, each))})" for each in places]
    yield criticality_title(kinds), list(map(criticality_of, curves))
    yield from _other_directions(curves)
    if look_alike(curves, window):
        states = tuple(curves[0]["state"].values.tolist())
        yield "first state", [spell_state(states, each["orbit"].values[0, 0]) for each in curves]


def _special_points(result: Curves, names: FixedPointNames | None) -> list[_Column]:
    found = result.points
    return [
        ("point", [x.kind for x in found]),
        *_whose(found, names),
        *_place(found, result.window),
    ]
