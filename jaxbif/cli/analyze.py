"""`jaxbif analyze`: fixed points, their bifurcations along a range, or curves in two."""

import contextlib
import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

from jaxbif.cli import arguments, tables
from jaxbif.cli.echo import echo_ranges
from jaxbif.errors import InvalidValueError, JaxbifWarning

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from matplotlib.axes import Axes

    from jaxbif.bifurcation.naming import FixedPointNames
    from jaxbif.bifurcation.results import Bifurcation, Branches, Curves, SpecialPoint
    from jaxbif.cli.analysis_table import Analysis
    from jaxbif.models.model import Model

# The scans that find the commonest cycles and name the fixed points have this many cells along a
# side, or along a line.
_SIDE, _LINE = 256, 1024


class _Cycles(NamedTuple):
    """The scan of regimes, and the curves of its commonest cycles, one result for each period."""

    atlas: "xr.Dataset | None"
    curves: "list[Curves]"


@click.command("analyze")
@click.argument("spec", metavar="MODEL")
@click.argument("ranges", nargs=-1, metavar="[NAME=LOW:HIGH]...")
@arguments.set_option
@arguments.tie_option
@click.option("--period", default=1, show_default=True, help="The minimal period of the cycles.")
@click.option(
    "--cycles/--no-cycles",
    default=None,
    help="Add the bifurcations of the cycles that the start reaches most. [default: in two ranges]",
)
@tables.output_option
@tables.overwrite_option
@tables.digits_option(10)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every digit.")
@click.option("--plot", "picture", metavar="FILE", help="Also draw the result.")
@arguments.width_option
def command(
    spec: str,
    ranges: Sequence[str],
    assignments: Sequence[str],
    ties: Sequence[str],
    period: int,
    cycles: bool | None,
    output: str | None,
    overwrite: bool,
    digits: int,
    as_json: bool,
    picture: str | None,
    width: str | None,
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
    arguments.prepare_picture(picture, width)
    import jaxbif as jb
    from jaxbif.bifurcation.domain_advice import domain_advice
    from jaxbif.bifurcation.results import Branches, Curves, Found
    from jaxbif.cli.analysis_table import analysis_table, summary

    model = arguments.read_model(spec, assignments, ties, ranges)
    model = arguments.with_elements(model, ranges)
    window = arguments.read_ranges([*model.params, *model.state_names], ranges)
    result: Analysis
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", JaxbifWarning)
        if len(window) == 2:
            result = jb.bifurcation_curves(model, window, period)
        elif window:
            result = jb.branches(model, *next(iter(window.items())), period)
        else:
            result = jb.fixed_points(model, period)
        advice = domain_advice(model, window, _orbits(result))
        found = _Cycles(None, [])
        if isinstance(result, Curves) and (cycles or (cycles is None and period == 1)):
            found = _curves_of_cycles(model, result)
        elif isinstance(result, Branches) and cycles:
            result = _with_bifurcations_of_cycles(model, result)
    names = _names(model, result) if period in (1, model.forcing_period) else None
    # Programs get the fixed points in the order of `jb.fixed_points`, and people in the atlases'.
    shown: Analysis = result
    if names and isinstance(result, Found):
        result = Found(names.named(result), result.notes, result.level_set)
        shown = names.in_order(result)
    echo_ranges(window)
    notes = [str(each.message) for each in raised]
    notes += [note for each in (result, *found.curves) for note in getattr(each, "notes", ())]
    notes += advice
    for note in dict.fromkeys(notes):
        click.echo(f"Note: {note}", err=True)
    if as_json:
        fixed = {name: value for name, value in model.params.items() if name not in window}
        document = {"model": model.name, "params": fixed, "window": window, "period": period}
        document |= {"ties": model.ties} if model.ties else {}
        document["period"] = max(period, model.forcing_period or 1)
        document |= {**_contents(result, names), "notes": list(dict.fromkeys(notes))}
        if len(window) == 2:
            document["cycle_curves"] = [
                _curve_record(x) for each in found.curves for x in each.curves
            ]
        click.echo(json.dumps(_plain(document), indent=1, allow_nan=False))
    else:
        click.echo(summary(shown, found.curves, names, digits))
    # Standard output must hold nothing but the JSON.
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if output:
            tables.save(analysis_table(result, model, found.curves, names), output)
        if picture:
            arguments.save_picture(_drawn(shown, found), picture)


def _with_bifurcations_of_cycles(model: "Model", result: "Branches") -> "Branches":
    """Add the bifurcations of the commonest cycles to those of the fixed points."""
    from jaxbif.bifurcation.atlas_cycles import cycle_bifurcations

    found, notes = cycle_bifurcations(model, result.window, _scan(model, result.window, "regime"))
    joined = sorted([*result.bifurcations, *found], key=lambda each: each.value)
    return dataclasses.replace(result, bifurcations=joined, notes=(*result.notes, *notes))


def _curves_of_cycles(model: "Model", result: "Curves") -> _Cycles:
    from jaxbif.bifurcation.atlas_cycles import cycle_curves

    atlas = _scan(model, result.window, "regime")
    return _Cycles(atlas, cycle_curves(model, result.window, atlas))


def _names(model: "Model", result: "Analysis") -> "FixedPointNames":
    """Return the names that a report or an atlas of the same window gives the fixed points."""
    from jaxbif.bifurcation.naming import FixedPointNames
    from jaxbif.bifurcation.results import Branches, Curves
    from jaxbif.models.model import definition_of

    if not isinstance(result, Branches | Curves) or definition_of(model).is_lattice:
        return FixedPointNames(model)
    if not (result.curves if isinstance(result, Curves) else result.bifurcations):
        return FixedPointNames(model)
    with warnings.catch_warnings():
        # They would be about an atlas that is not shown.
        warnings.simplefilter("ignore", JaxbifWarning)
        return FixedPointNames(model, _scan(model, result.window, "stability"), result.window)


def _scan(model: "Model", window: Mapping[str, tuple[float, float]], compute: str) -> "xr.Dataset":
    import numpy as np

    from jaxbif.engine.scan import scan

    cells = _SIDE if len(window) == 2 else _LINE
    axes = {name: np.linspace(low, high, cells) for name, (low, high) in window.items()}
    return scan(model, axes, compute=compute)


def _orbits(result: "Analysis") -> "list[np.ndarray]":
    from jaxbif.bifurcation.results import Branches, Curves

    if isinstance(result, Branches | Curves):
        pieces = result.curves if isinstance(result, Curves) else result.branches
        return [each["orbit"].values for each in pieces]
    return [each.orbit for each in result]


def _drawn(result: "Analysis", cycles: _Cycles) -> "Axes":
    from jaxbif import plot
    from jaxbif.bifurcation.results import Branches, Curves

    if not isinstance(result, Curves):
        return plot.branches(result) if isinstance(result, Branches) else plot.multipliers(result)
    if cycles.atlas is None or not any(each.curves for each in cycles.curves):
        return plot.curves(result)
    from jaxbif.bifurcation.ownership import attracting
    from jaxbif.plot.sizes import is_one_column, new_figure

    size, grid = ((7, 9), (2, 1)) if is_one_column() else ((14, 5), (1, 2))
    left, right = new_figure(size).subplots(*grid)
    plot.curves(result, ax=left).set_title("Fixed points", fontsize="medium")
    plot.panel(cycles.atlas, "period", ax=right)
    return plot.curves(attracting(result), ax=right, cycles=cycles.curves)


def _contents(result: "Analysis", names: "FixedPointNames | None") -> dict[str, object]:
    from jaxbif.bifurcation.results import Branches, Curves
    from jaxbif.cli.analysis_table import owners

    def record(each: "Bifurcation | SpecialPoint | xr.Dataset") -> dict[str, object]:
        fields = vars(each) if dataclasses.is_dataclass(each) else _curve_record(each)
        return {**fields, "fixed_points": owners(each, names)}

    if isinstance(result, Curves):
        return {"curves": [*map(record, result.curves)], "points": [*map(record, result.points)]}
    if isinstance(result, Branches):
        return {"bifurcations": list(map(record, result.bifurcations))}
    return {"fixed_points": result}


def _curve_record(curve: "xr.Dataset") -> dict[str, object]:
    values = {name: each.values for name, each in curve.data_vars.items() if name != "orbit"}
    described = {name: curve.attrs[name] for name in ("kind", "period", "first_end", "last_end")}
    return described | {"values": values}


def _plain(value: object) -> object:
    """Return what JSON can hold. A complex number becomes [real, imaginary], and NaN null."""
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
