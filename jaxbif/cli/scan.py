"""`jaxbif scan`: compute an atlas, and print, save or draw it."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from jaxbif.cli import arguments, tables
from jaxbif.cli.echo import echo_axes
from jaxbif.cli.info import progress_of
from jaxbif.cli.plot import NOTHING_TO_SHOW, draw_atlas
from jaxbif.engine.options import OPTIONS
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.storage.location import Location, is_url

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from distributed import Client

    from jaxbif.models.checks.cells import Columns
    from jaxbif.models.model import Model

_AxisValues = dict[str, "np.ndarray | Columns"]
# An axis that is given without a count has this many values.
_VALUES = 256
# A scan of at most this many cells is printed as a table.
_SMALL = 64
_SUFFIXES = (".nc", ".zarr", *tables.SUFFIXES)


@click.command("scan")
@click.argument("spec", metavar="MODEL")
@click.argument("axis_specs", nargs=-1, metavar="[NAME=FIRST:LAST:COUNT]...")
@arguments.set_option
@arguments.tie_option
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="x.nc, a table x.csv or x.mat, or x.zarr to stream and resume.",
)
@click.option("--plot", "picture", metavar="PICTURE", help="Draw it as PNG, PDF or SVG.")
@arguments.show_option
@arguments.width_option
@arguments.setting_options(*OPTIONS)
@click.option("--only-unresolved", is_flag=True, help="Redo only an atlas's unresolved cells.")
@click.option("--no-domain", is_flag=True, help="Let orbits leave the model's domain.")
@click.option("--overwrite", is_flag=True, help="Replace a table, or another job's atlas.")
@click.option("--shard", metavar="I/N", help="Compute one of N shares of a Zarr store.")
@click.option("--tile", type=int, metavar="CELLS", help="The most cells in a tile.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--devices", metavar="WHICH", help="cpu, gpu, tpu, a count, or indices as in 0,2.")
@click.option("--tuning", metavar="FILE", help="Use the settings that `jaxbif bench` found.")
@click.option("--progress/--no-progress", default=None, help="[default: on long work]")
def command(
    spec: str,
    axis_specs: tuple[str, ...],
    assignments: tuple[str, ...],
    ties: tuple[str, ...],
    output: str | None,
    picture: str | None,
    shown: tuple[str, ...],
    width: str | None,
    only_unresolved: bool,
    no_domain: bool,
    overwrite: bool,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Compute the atlas of MODEL over one to four axes.

    MODEL is a built-in's name, model.toml, file.py:name, or an atlas to compute again. An axis
    may also be FIRST:LAST:COUNT:log, a list such as 1,2,5, or a table as in draw=points.csv. The
    axis seed=0:99 gives a model with noise those 100 seeds. Without axes, a built-in gets the
    window that `jaxbif models` shows. A scan of up to 64 cells is printed as a table.

    \b
    Examples:
      jaxbif scan logistic r=2.8,3.2,3.5,3.9 -o table.csv
      jaxbif scan holling_refuge h=0.5:6:1024 K=15:220:1024 --set m=0.1 -o atlas.zarr
      jaxbif scan logistic r=2.5:4:2000 --compute regime,samples --plot diagram.png
      jaxbif scan atlas.zarr h=2:3:512 K=50:90:512 --plot zoom.png
    """
    import jaxbif as jb
    from jaxbif.engine.grid import names_in
    from jaxbif.storage.tables.columns import Table

    options["compute"] = arguments.read_compute(options["compute"])
    options["events"] = arguments.read_events(options["events"]) or None
    options["devices"] = arguments.read_devices(options["devices"])
    options["starts"] = _read_starts(options["starts"])
    options = {name: value for name, value in options.items() if value is not None and value != []}
    options |= {"compute": []} if options.get("compute") == ["none"] else {}
    model = arguments.read_model(spec, assignments, ties, axis_specs)
    model = model.with_domain(None) if no_domain else model
    axes = arguments.read_axes(model, axis_specs, _VALUES)
    assigned = {each.partition("=")[0].strip() for each in assignments}
    held = assigned | {each.partition("=")[0].strip() for each in ties}
    if not only_unresolved:
        axes, options = _fill_in_request(spec, axes, held, options)
    elif not arguments.is_atlas(spec) or axes or held or no_domain:
        raise InvalidValueError(
            "--only-unresolved takes an atlas as it is, with no axes or --set, and no --tie."
        )
    if both := sorted(assigned & set(names_in(axes))):
        raise InvalidValueError(f"{both[0]} is both an axis and in --set. Keep one.")
    arguments.prepare_picture(picture, width)
    if picture and _long_axes(axes) > 2:
        raise InvalidValueError("--plot shows at most two axes. Use -o, then `jaxbif plot`.")
    if shown:
        _check_shown(shown, picture, model, axes, options)
    is_table = output is not None and tables.is_table(output)
    streamed = output is not None and output.rstrip("/").lower().endswith(".zarr")
    if streamed:
        options |= {"store": output, "overwrite": overwrite}
    elif "shard" in options:
        raise InvalidValueError("--shard needs a Zarr store, as in -o atlas.zarr.")
    elif output is not None and is_table:
        tables.check_path(output, overwrite)
        if output.lower().endswith(".mat"):
            _check_fits_matlab(model, axes, options, spec if only_unresolved else None)
    elif output is not None:
        _check_netcdf_path(output)
        if not only_unresolved:
            _check_replaceable(output, overwrite, model, axes, options)
        elif Location(output).size() and not overwrite:
            raise InvalidValueError(f"{output} exists. Choose another path, or add --overwrite.")

    with _client(scheduler) as client:
        if only_unresolved:
            with jb.open_atlas(spec) as earlier:
                atlas = jb.rescan(earlier, only_unresolved=True, client=client, **options)
        else:
            echo_axes(axes)
            atlas = jb.scan(model, axes, client=client, **options)
    table = Table.of_atlas(atlas)
    if is_small := table.length <= _SMALL:
        tables.echo_main_columns(table)
    if not streamed and (not is_small or "basin" in atlas):
        _summarise(atlas)
    if output is not None and is_table:
        tables.save(table, output)
    elif output is not None:
        with arguments.saving():
            if not streamed:
                jb.save_atlas(atlas, output)
            click.echo(f"Wrote {output}: {progress_of(atlas)}")
    if picture:
        arguments.save_picture(draw_atlas(atlas, shown), picture)


def _fill_in_request(
    spec: str, axes: _AxisValues, assigned: set[str], options: dict[str, Any]
) -> tuple[_AxisValues, dict[str, Any]]:
    """Add the axes and settings of the atlas that is repeated, or a built-in's usual window."""
    import numpy as np

    import jaxbif as jb
    from jaxbif.engine import recall
    from jaxbif.models.catalog import CATALOG

    if arguments.is_atlas(spec):
        with jb.open_atlas(spec) as atlas:
            recall.check_observers_are_given(atlas, options)
            kept = recall.recorded_axes(atlas, without=assigned)
            return {**kept, **axes}, recall.recorded_settings(atlas, options, axes)
    if not axes and spec in CATALOG:
        window = CATALOG[spec].window
        axes = {k: np.linspace(*ends, _VALUES) for k, ends in window.items() if k not in assigned}
    if not axes:
        raise InvalidValueError(
            "Give at least one axis, as in r=0:4:512. For a single orbit, use `jaxbif orbit`."
        )
    return axes, options


def _long_axes(axes: _AxisValues) -> int:
    """Return how many of the axes have more than one value."""
    columns = (next(iter(x.values())) if isinstance(x, dict) else x for x in axes.values())
    return sum(len(each) > 1 for each in columns)


def _read_starts(text: str | None) -> int | list[list[float]] | None:
    """Read `--starts` as a number of points, or as points that semicolons separate."""
    if text is None:
        return None
    if text.isdecimal():
        return int(text)
    points = [point.split(",") for point in text.split(";") if point.strip()]
    return [[arguments.read_number(each, "--starts") for each in point] for point in points]


def _check_shown(
    shown: Sequence[str],
    picture: str | None,
    model: "Model",
    axes: _AxisValues,
    options: dict[str, Any],
) -> None:
    """Refuse `--show` before the scan if the picture would have no states to choose from."""
    arguments.read_shown(shown, model.state_names, model.definition_names)
    if not picture:
        raise InvalidValueError("--show chooses what --plot draws. Add --plot picture.png.")
    is_line = _long_axes(axes) <= 1
    compute = options.get("compute", ())
    if axes and "statistics" not in compute and not (is_line and "samples" in compute):
        raise InvalidValueError(NOTHING_TO_SHOW)


def _check_fits_matlab(
    model: "Model", axes: _AxisValues, options: dict[str, Any], refined: str | None
) -> None:
    """Refuse, before the scan, a table that is too large for a .mat file.

    `refined` is the path of the earlier atlas if only its unresolved cells are computed.
    """
    from jaxbif.engine.scan import job_for
    from jaxbif.storage.files import open_quietly
    from jaxbif.storage.tables.columns import Table
    from jaxbif.storage.tables.matlab import check_size, check_table

    if refined:
        with open_quietly(Location(refined)) as atlas:
            return check_table(Table.of_atlas(atlas))
    with warnings.catch_warnings():
        # The scan itself gives them.
        warnings.simplefilter("ignore", JaxbifWarning)
        job = job_for(model, axes, **options)
    numbered = [k for k in ("mode", "sample", "attractor") if k in job.coordinates]
    widths = [len(job.coordinates[k]) for k in numbered if "basin" not in job.variables]
    check_size(job.grid.size, max(widths, default=1))


def _check_netcdf_path(path: str) -> None:
    location = Location(path)
    if location.is_local:
        arguments.check_output(location.path if is_url(path) else path, _SUFFIXES)
    elif not path.lower().endswith(".nc"):
        raise InvalidValueError(f"{path} must end in one of .nc, .zarr.")
    location.check_bucket()


def _check_replaceable(
    path: str, overwrite: bool, model: "Model", axes: _AxisValues, options: dict[str, Any]
) -> None:
    """Refuse to replace a file without `--overwrite`, unless it holds the atlas of this job."""
    from jaxbif.engine.scan import job_for
    from jaxbif.storage.files import open_quietly
    from jaxbif.storage.provenance import differences

    location = Location(path)
    if overwrite or not location.size():
        return
    wanted = job_for(model, axes, **options).attributes("", "")
    try:
        with open_quietly(location) as atlas:
            found = differences(atlas.attrs, wanted)
    except InvalidValueError as error:
        raise InvalidValueError(f"{error} To replace {path}, add --overwrite.") from error
    if found:
        raise InvalidValueError(
            f"{path} holds the atlas of another job. What differs: {'; '.join(found)}. "
            "Choose another path, or add --overwrite."
        )


@contextlib.contextmanager
def _client(address: str | None) -> Iterator["Client | None"]:
    """Connect to the Dask scheduler at `address`, if one is given."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InvalidValueError("--scheduler needs Dask: install jaxbif's extra `dask`.") from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise InvalidValueError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


def _summarise(atlas: "xr.Dataset") -> None:
    """Print the share of each label or, if there are no labels, the range of each number.

    Each event gets a line of its own.
    """
    import numpy as np

    from jaxbif.storage.provenance import events_in
    from jaxbif.storage.tables.columns import Table

    labelled = {name: atlas[name] for name in ("regime", "basin") if name in atlas}
    if "stability" in atlas:
        labelled |= {k: atlas["stability"].sel(equilibrium=k) for k in atlas["equilibrium"].values}
    for title, labels in labelled.items():
        meanings = labels.attrs["flag_meanings"].split()
        pairs = zip(labels.attrs["flag_values"], meanings, strict=True)
        shares = [(np.mean(labels.values == code), name) for code, name in pairs]
        listed = ", ".join(f"{name} {100 * share:.3g}%" for share, name in shares if share)
        click.echo(f"{title}: {listed}")
    for name in ("basin_entropy", "boundary_basin_entropy"):
        if name in atlas:
            click.echo(f"{name}: {float(atlas[name]):.4g}")
    events = events_in(atlas.attrs)
    if not labelled:
        timed = [f"{kind}_{name}" for name in events for kind in ("first", "rate")]
        tables.echo_extremes(Table.of_atlas(atlas.drop_vars(timed)))
    for name in events:
        first, rate = atlas[f"first_{name}"], atlas[f"rate_{name}"]
        line = f"{name}: in {100 * float(first.notnull().mean()):.3g}% of the cells"
        if first.notnull().any():
            line += f", first at step {float(first.min()):.0f} to {float(first.max()):.0f}"
        if (rate > 0).any():
            line += f", with up to {float(rate.max()):.4g} onsets per step"
        click.echo(line)
