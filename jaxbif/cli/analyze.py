import contextlib
import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError, JaxbifWarning

if TYPE_CHECKING:
    import xarray as xr

    from jaxbif.bifurcation.cycles import FixedPoint
    from jaxbif.bifurcation.results import Branches, Curves


@click.command("analyze")
@click.argument("spec", metavar="MODEL")
@click.argument("ranges", nargs=-1, metavar="[NAME=LOW:HIGH]...")
@arguments.set_option
@click.option("--period", default=1, show_default=True, help="The minimal period of the cycles.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every digit.")
@click.option("--plot", "picture", metavar="FILE", help="Also draw the result.")
def command(
    spec: str,
    ranges: Sequence[str],
    assignments: Sequence[str],
    period: int,
    as_json: bool,
    picture: str | None,
) -> None:
    """Find bifurcations along one range, or their curves in two. With none, the fixed points.

    \b
    Examples:
      jaxbif analyze holling_refuge h=2:3
      jaxbif analyze gompertz c=0.5:5 r=0.05:4.5 --json
    """
    if len(ranges) > 2:
        raise InvalidValueError(
            f"Give at most two ranges, not {len(ranges)}. Use --set for the rest."
        )
    if picture:
        arguments.prepare_picture(picture)
    import jaxbif as jb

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
    echo_ranges(window)
    notes = [str(each.message) for each in raised] + list(getattr(result, "notes", ()))
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {note}", err=True)
    if as_json:
        fixed = {name: value for name, value in model.params.items() if name not in window}
        document = {"model": model.name, "params": fixed, "window": window, "period": period}
        document["period"] = max(period, model.forcing_period or 1)
        document |= {**_contents(result, len(window)), "notes": list(dict.fromkeys(notes))}
        click.echo(json.dumps(_plain(document), indent=1, allow_nan=False))
    else:
        click.echo((_fixed_point_table, _bifurcation_table, _curve_tables)[len(window)](result))
    if picture:
        axes = (jb.plot.multipliers, jb.plot.branches, jb.plot.curves)[len(window)](result)
        # Standard output must hold nothing but the JSON.
        with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
            arguments.save_picture(axes, picture)


def _contents(result: Any, dimensions: int) -> dict[str, Any]:
    if dimensions == 0:
        return {"fixed_points": result}
    if dimensions == 1:
        return {"bifurcations": result.bifurcations}
    return {"curves": [_curve_record(curve) for curve in result.curves], "points": result.points}


def _curve_record(curve: "xr.Dataset") -> dict[str, Any]:
    values = {name: each.values for name, each in curve.data_vars.items() if name != "orbit"}
    return {name: curve.attrs[name] for name in ("kind", "first_end", "last_end")} | {
        "values": values
    }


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


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def text(cell: Any) -> str:
        if cell is None or (isinstance(cell, float) and math.isnan(cell)):
            return "-"
        return f"{cell + 0:.10g}" if isinstance(cell, float) else str(cell)

    lines = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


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
    return _table(["name", *points[0].state_names, "stability", "multipliers"], rows)


def _bifurcation_table(result: "Branches") -> str:
    [(name, (low, high))] = result.window.items()
    if not result.bifurcations:
        count = len(result.branches)
        return f"No bifurcation for {name} from {low:g} to {high:g}, on {count} branch(es)."
    header = ["kind", name, *result.state_names, "coefficient", "transversality", "criticality"]
    rows = [
        [
            each.kind,
            each.value,
            *each.state,
            each.coefficient,
            each.transversality,
            each.criticality,
        ]
        for each in result.bifurcations
    ]
    return "\n".join([_table(header, rows), "", *map(str, result.bifurcations)])


def _curve_tables(result: "Curves") -> str:
    if not result.curves:
        return "No bifurcation curve in the window."
    names = list(result.window)

    def end(curve: "xr.Dataset", index: int) -> str:
        return "(" + ", ".join(f"{curve[name].values[index]:.7g}" for name in names) + ")"

    def criticality(curve: "xr.Dataset") -> str | None:
        found = set(curve["criticality"].values.tolist())
        # Every special point is degenerate, which says nothing of the curve as a whole.
        return ", ".join(sorted(found - {"degenerate"} or found)) or None

    rows = [
        [curve.attrs["kind"], end(curve, 0), end(curve, -1), criticality(curve)]
        for curve in result.curves
    ]
    tables = [_table(["curve", f"from ({', '.join(names)})", "to", "criticality"], rows)]
    if result.points:
        header = ["point", *names, *result.points[0].state_names]
        points = [[p.kind, *(p.params[name] for name in names), *p.state] for p in result.points]
        tables.append(_table(header, points))
    return "\n\n".join(tables)
