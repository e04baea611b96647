"""`jaxbif orbit`: follow one orbit, and print, save or draw it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

from jaxbif.cli import arguments, tables
from jaxbif.engine.options import DEFAULTS
from jaxbif.errors import InvalidValueError, JaxbifError

if TYPE_CHECKING:
    import numpy as np

    from jaxbif.models.model import Model
    from jaxbif.storage.tables.columns import Table

# An orbit is held in memory, and this many values take 1 GB.
_MOST_VALUES = 2**27
# The summary of a lattice would otherwise fill the screen.
_MOST_LINES = 16
_DIGITS = 7


class _Orbit(NamedTuple):
    """A column for each state, then for each definition. `failure` says why it ends early."""

    values: "np.ndarray"
    names: tuple[str, ...]
    first_step: int
    failure: str | None


@click.command("orbit")
@click.argument("spec", metavar="MODEL")
@click.argument("values", nargs=-1, metavar="[NAME=VALUE]...")
@arguments.set_option
@arguments.tie_option
@click.option("--steps", type=float, default=1000, help="Steps to keep. [default: 1000]")
@click.option("--transient", type=float, default=0, help="Steps to discard first. [default: 0]")
@arguments.show_option
@tables.output_option
@click.option("--plot", "picture", metavar="PICTURE", help="Draw it as PNG, PDF or SVG.")
@arguments.width_option
@click.option("--seed", type=int, default=0, help="That of the model's noise. [default: 0]")
@click.option("--no-domain", is_flag=True, help="Let the orbit leave the model's domain.")
@tables.overwrite_option
def command(
    spec: str,
    values: tuple[str, ...],
    assignments: tuple[str, ...],
    ties: tuple[str, ...],
    steps: float,
    transient: float,
    shown: tuple[str, ...],
    output: str | None,
    picture: str | None,
    width: str | None,
    seed: int,
    no_domain: bool,
    overwrite: bool,
) -> None:
    """Follow one orbit of MODEL: its regime, its time series and its phase portrait.

    NAME=VALUE is short for --set NAME=VALUE. A model's definitions are followed like states.

    \b
    Examples:
      jaxbif orbit henon --set a=1.2 --plot orbit.png -o orbit.csv
      jaxbif orbit model.toml r=2.7 --transient 1000 --show N,I --plot orbit.pdf
    """
    if ranges := [each for each in values if ":" in each]:
        raise InvalidValueError(f"An orbit takes one value, not {ranges[0]}. Use `jaxbif scan`.")
    if output:
        tables.check_path(output, overwrite)
    arguments.prepare_picture(picture, width)
    model = arguments.with_elements(arguments.read_model(spec, (*values, *assignments), ties))
    model = model.with_domain(None) if no_domain else model
    chosen = arguments.read_shown(shown, model.state_names, model.definition_names)
    orbit = _follow(model, steps, transient, seed)
    _summarise(model, orbit, chosen, seed)
    if not len(orbit.values) and (output or picture):
        raise JaxbifError("No step is left to write. To see the orbit fail, use --transient 0.")
    if output:
        tables.save(_table(model, orbit, seed), output)
    if picture:
        from jaxbif.plot.orbits import overview

        axes = overview(orbit.values, model, chosen, orbit.first_step)
        arguments.save_picture(axes, picture)


def _follow(model: "Model", steps: float, transient: float, seed: int) -> _Orbit:
    """Return the orbit up to its first state that is outside the domain, too large or NaN."""
    import numpy as np

    import jaxbif as jb
    from jaxbif.bifurcation.families.family import double_precision
    from jaxbif.dynamics.system import escape_radius
    from jaxbif.models.model import definition_of
    from jaxbif.quantities.pure import read_counts

    transient, steps = read_counts(transient, steps)
    names = (*model.state_names, *model.definition_names)
    if steps * len(names) > _MOST_VALUES:
        raise InvalidValueError(
            f"An orbit of {model.name} keeps at most {_MOST_VALUES // len(names):,} steps. "
            "Discard the others with --transient."
        )
    with double_precision():
        found, status = jb.orbit(model, steps, transient, seed=seed, definitions=True)
        values = np.asarray(found)
        if not status:
            return _Orbit(values, names, transient + 1, None)
        # An orbit may come back into the domain, so its later rows do not show an early failure.
        is_early = transient and jb.orbit(model, 1, transient - 1, seed=seed).status
        states, radius = values[:, : len(model.start)], escape_radius(found)
    low, high = np.array(definition_of(model).domain).T
    is_sound = ((states >= low) & (states <= high) & (np.abs(states) < radius)).all(axis=1)
    kept = len(values) if is_sound.all() else int(is_sound.argmin()) + 1
    where = f"at step {transient + kept:,}"
    if is_early or not np.all((low <= model.start) & (model.start <= high)):
        kept, where = 0, "in the transient" if is_early else "at its start"
    how = {
        jb.Status.DIVERGED: "diverged {}: it runs off to infinity.",
        jb.Status.UNDEFINED: "is undefined {}: the map gives NaN.",
        jb.Status.INFEASIBLE: "is infeasible {}: outside the domain, which --no-domain lifts.",
    }[jb.Status(int(status))]
    return _Orbit(values[:kept], names, transient + 1, f"The orbit {how.format(where)}")


def _summarise(model: "Model", orbit: _Orbit, chosen: Sequence[str] | None, seed: int) -> None:
    import numpy as np

    click.echo(orbit.failure or _long_run(model, orbit.first_step - 1, seed))
    if not len(orbit.values):
        return
    names, rows = chosen or orbit.names, []
    for name in names[:_MOST_LINES]:
        series = orbit.values[:, orbit.names.index(name)]
        with np.errstate(all="ignore"):
            rows.append([name, series[-1], series.mean(), series.min(), series.max()])
    click.echo(f"Steps {orbit.first_step:,} to {orbit.first_step + len(orbit.values) - 1:,}:")
    click.echo(tables.aligned(["", "last", "mean", "minimum", "maximum"], rows, _DIGITS))
    if len(names) > _MOST_LINES:
        click.echo(f"and {len(names) - _MOST_LINES:,} more, which --show chooses from")


def _long_run(model: "Model", transient: int, seed: int) -> str:
    """Describe the regime as a scan labels this cell, which may take more steps than the orbit."""
    import jaxbif as jb
    from jaxbif.quantities.regime.kernels import REGIME_VARIABLES

    values = {**model.params, **dict(zip(model.state_names, model.start, strict=True))}
    name = min(values, key=lambda each: each in (*REGIME_VARIABLES, "state", "progress"))
    # An orbit may be shown from its start, but its regime needs at least a scan's transient.
    transient = max(transient, DEFAULTS["transient"])
    axis = {name: [values[name]]}
    cell = jb.scan(model, axis, compute="regime", transient=transient, seed=seed).isel({name: 0})
    parts = [jb.labels(cell["regime"]).item().replace("_", " ")]
    if (period := int(cell["period"])) > 1:
        parts.append(f"period {period}")
    if cell["mle"].notnull():
        exponent = _with_error(float(cell["mle"]), float(cell["mle_error"]))
        parts.append(f"largest Lyapunov exponent {exponent}")
    if extinct := cell["state"].values[cell["extinct"].values].tolist()[:_MOST_LINES]:
        parts.append(f"extinct: {' '.join(extinct)}")
    return f"In the long run: {', '.join(parts)}"


def _with_error(value: float, error: float) -> str:
    """Write a value to the second digit of its error, if that is large enough to show."""
    if not 10.0**-_DIGITS < error < math.inf:
        return f"{value:.{_DIGITS}g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _table(model: "Model", orbit: _Orbit, seed: int) -> "Table":
    import json

    import numpy as np
    import xarray as xr

    from jaxbif.storage.provenance import versions
    from jaxbif.storage.tables.columns import Table

    steps = orbit.first_step + np.arange(len(orbit.values))
    title = "step_" if "step" in orbit.names else "step"
    columns = [(title, steps), *zip(orbit.names, orbit.values.T, strict=True)]
    attrs = {
        "model": model.name,
        **({"ties": json.dumps(model.ties)} if model.ties else {}),
        "parameters": json.dumps(dict(model.params)),
        "start": json.dumps(dict(zip(model.state_names, model.start, strict=True))),
        **({"seed": seed} if model.noise else {}),
        **versions(),
    }
    variables = [(name, xr.DataArray(values, dims="row")) for name, values in columns]
    return Table({"row": len(steps)}, variables, attrs)
