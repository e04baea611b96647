import contextlib
import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from jaxbif.cli import arguments, tables
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError, JaxbifWarning

if TYPE_CHECKING:
    import xarray as xr

    from jaxbif.bifurcation.cycles import FixedPoint
    from jaxbif.bifurcation.results import Branches, Curves
    from jaxbif.models.model import Model

# The scan that finds the commonest cycles has this many cells along a side, or along a line.
_SIDE, _LINE = 256, 1024


class _Cycles(NamedTuple):
    """The scan of regimes, and the curves of its commonest cycles, one result for each period."""

    atlas: "xr.Dataset | None"
    curves: "list[Curves]"


@click.command("analyze")
@click.argument("spec", metavar="MODEL")
@click.argument("ranges", nargs=-1, metavar="[NAME=LOW:HIGH]...")
@arguments.set_option
@click.option("--period", default=1, show_default=True, help="The minimal period of the cycles.")
@click.option(
    "--cycles/--no-cycles",
    default=None,
    help="Add the bifurcations of the cycles that the start reaches most. [default: in two ranges]",
)
@tables.output_option
@tables.overwrite_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every digit.")
@click.option("--plot", "picture", metavar="FILE", help="Also draw the result.")
def command(
    spec: str,
    ranges: Sequence[str],
    assignments: Sequence[str],
    period: int,
    cycles: bool | None,
    output: str | None,
    overwrite: bool,
    as_json: bool,
    picture: str | None,
) -> None:
    """Find bifurcations along one range, or their curves in two. With none, the fixed points.

    \b
    Examples:
      jaxbif analyze holling_refuge h=2:3
      jaxbif analyze henon a=0:1.4 b=-0.3:0.3 -o curves.csv --plot curves.png
      jaxbif analyze gompertz c=0.5:5 r=0.05:4.5 --json
    """
    if len(ranges) > 2:
        raise InvalidValueError(
            f"Give at most two ranges, not {len(ranges)}. Use --set for the rest."
        )
    if cycles and (period != 1 or not ranges):
        raise InvalidValueError("--cycles needs a range, and chooses the periods: omit --period.")
    if output:
        tables.check_path(output, overwrite)
    if picture:
        arguments.prepare_picture(picture)
    import jaxbif as jb
    from jaxbif.bifurcation.signs import domain_advice

    model = arguments.read_model(spec, assignments)
    window = arguments.read_ranges([*model.params, *model.state_names], ranges)
    result: Any
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", JaxbifWarning)
        if len(window) == 2:
            result = jb.bifurcation_curves(model, window, period)
        elif window:
            result = jb.branches(model, *next(iter(window.items())), period)
        else:
            result = jb.fixed_points(model, period)
        advice = domain_advice(model, window, _states(result, len(window)))
        found = _Cycles(None, [])
        if cycles or (cycles is None and len(window) == 2 and period == 1):
            result, found = _with_cycles(model, result)
    echo_ranges(window)
    notes = [str(each.message) for each in raised]
    notes += [note for each in (result, *found.curves) for note in getattr(each, "notes", ())]
    notes += advice
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {note}", err=True)
    if as_json:
        fixed = {name: value for name, value in model.params.items() if name not in window}
        document = {"model": model.name, "params": fixed, "window": window, "period": period}
        document["period"] = max(period, model.forcing_period or 1)
        document |= {**_contents(result, len(window)), "notes": list(dict.fromkeys(notes))}
        if len(window) == 2:
            document["cycle_curves"] = [
                _curve_record(x) for each in found.curves for x in each.curves
            ]
        click.echo(json.dumps(_plain(document), indent=1, allow_nan=False))
    else:
        click.echo((_fixed_point_table, _bifurcation_table, _curve_tables)[len(window)](result))
        if any(each.curves for each in found.curves):
            click.echo(f"\n{_curve_table(found.curves, with_period=True)}")
    # Standard output must hold nothing but the JSON.
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if output:
            tables.save_analysis([result, *found.curves] if found.curves else result, output, model)
        if picture:
            arguments.save_picture(_drawn(result, found, len(window)), picture)


def _with_cycles(model: "Model", result: Any) -> tuple[Any, _Cycles]:
    """Along one range the cycles' bifurcations join those of the fixed points."""
    import numpy as np

    from jaxbif.bifurcation.of_cycles import cycle_bifurcations, cycle_curves
    from jaxbif.engine.scan import scan

    window = result.window
    cells = _SIDE if len(window) == 2 else _LINE
    axes = {name: np.linspace(low, high, cells) for name, (low, high) in window.items()}
    atlas = scan(model, axes, compute="regime")
    if len(window) == 2:
        return result, _Cycles(atlas, cycle_curves(model, window, atlas))
    found, notes = cycle_bifurcations(model, window, atlas)
    joined = sorted([*result.bifurcations, *found], key=lambda each: each.value)
    result = dataclasses.replace(result, bifurcations=joined, notes=(*result.notes, *notes))
    return result, _Cycles(None, [])


def _states(result: Any, dimensions: int) -> list[Any]:
    if dimensions == 0:
        return [each.orbit for each in result]
    return [
        each["orbit"].values for each in (result.curves if dimensions == 2 else result.branches)
    ]


def _drawn(result: Any, cycles: _Cycles, dimensions: int) -> Any:
    from jaxbif import plot

    if cycles.atlas is None or not any(each.curves for each in cycles.curves):
        return (plot.multipliers, plot.branches, plot.curves)[dimensions](result)
    from matplotlib import pyplot

    from jaxbif.bifurcation.ownership import attracting

    left, right = pyplot.subplots(1, 2, figsize=(14, 5), layout="constrained")[1]
    plot.curves(result, ax=left).set_title("Fixed points", fontsize="medium")
    plot.panel(cycles.atlas, "period", ax=right)
    return plot.curves(attracting(result), ax=right, cycles=cycles.curves)


def _contents(result: Any, dimensions: int) -> dict[str, Any]:
    if dimensions == 0:
        return {"fixed_points": result}
    if dimensions == 1:
        return {"bifurcations": result.bifurcations}
    return {"curves": [_curve_record(curve) for curve in result.curves], "points": result.points}


def _curve_record(curve: "xr.Dataset") -> dict[str, Any]:
    values = {name: each.values for name, each in curve.data_vars.items() if name != "orbit"}
    described = {name: curve.attrs[name] for name in ("kind", "period", "first_end", "last_end")}
    return described | {"values": values}


def _plain(value: Any) -> Any:
    """What JSON can hold: a complex number becomes [real, imaginary], and NaN becomes null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fixed_point_table(points: "list[FixedPoint]") -> str:
    from jaxbif.bifurcation.results import spell_multipliers

    if not points:
        return "No fixed point or cycle of that period was found."
    rows = [
        [
            each.name,
            *each.state,
            each.stability,
            spell_multipliers(each.multipliers).split(" ", 1)[1],
        ]
        for each in points
    ]
    return tables.aligned(["name", *points[0].state_names, "stability", "multipliers"], rows)


def _bifurcation_table(result: "Branches") -> str:
    from jaxbif.bifurcation.local.criticality import criticality_title

    [(name, (low, high))] = result.window.items()
    if not result.bifurcations:
        count = len(result.branches)
        return f"No bifurcation for {name} from {low:g} to {high:g}, on {count} branch(es)."
    last = criticality_title(each.kind for each in result.bifurcations)
    header = ["kind", name, *result.state_names, "coefficient", "transversality", last]
    rows = [
        [
            each.kind,
            each.value,
            *each.state,
            each.coefficient,
            each.transversality,
            each.scenario or each.criticality,
        ]
        for each in result.bifurcations
    ]
    if any(each.period != result.period for each in result.bifurcations):
        header.insert(1, "period")
        for row, each in zip(rows, result.bifurcations, strict=True):
            row.insert(1, each.period)
    return "\n".join([tables.aligned(header, rows), "", *map(str, result.bifurcations)])


def _curve_table(results: "Sequence[Curves]", *, with_period: bool) -> str:
    from jaxbif.bifurcation.local.criticality import criticality_of, criticality_title

    names, curves = list(results[0].window), [x for each in results for x in each.curves]
    last = criticality_title(curve.attrs["kind"] for curve in curves)
    table: list[list[Any]] = [["period", "curve", f"from ({', '.join(names)})", "to", last]]
    for curve in curves:
        ends = (", ".join(f"{curve[name].values[end]:.7g}" for name in names) for end in (0, -1))
        described = curve.attrs["period"], curve.attrs["kind"]
        table.append([*described, *(f"({each})" for each in ends), criticality_of(curve)])
    header, *rows = (row if with_period else row[1:] for row in table)
    return tables.aligned(header, rows)


def _curve_tables(result: "Curves") -> str:
    from jaxbif.bifurcation.results import spell_cycle

    if not result.curves:
        return f"No bifurcation curve of a {spell_cycle(result.period)} in the window."
    names = list(result.window)
    texts = [_curve_table([result], with_period=False)]
    if result.points:
        header = ["point", *names, *result.points[0].state_names]
        points = [[p.kind, *(p.params[name] for name in names), *p.state] for p in result.points]
        texts.append(tables.aligned(header, points))
    return "\n\n".join(texts)
