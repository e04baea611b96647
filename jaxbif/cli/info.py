"""`jaxbif info`: what an atlas holds, and whether it is sound."""

import contextlib
import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from jaxbif.cli.echo import as_assignments

if TYPE_CHECKING:
    import xarray as xr

_SETTINGS = (
    "dtype",
    "transient",
    "steps",
    "adaptive",
    "max_steps",
    "max_period",
    "starts",
    "track",
    "sweep",
    "events",
)


@click.command("info")
@click.argument("path", metavar="ATLAS")
@click.option("--verify", is_flag=True, help="Read every value, and list all that is damaged.")
def command(path: str, verify: bool) -> None:
    """Show what an atlas holds, how it was made and how much of it is done.

    The exit code is 1 if it is damaged. Without --verify, only missing files show.

    \b
    Example:
      jaxbif info atlas.zarr --verify
    """
    from jaxbif.errors import DamagedAtlasError
    from jaxbif.storage.files import find_damage, open_quietly, streamed_manifest
    from jaxbif.storage.location import Location

    location = Location(path)
    damage = find_damage(location, read_values=verify)
    streamed = streamed_manifest(location) is not None
    # A store with a damaged axis does not open, and the list below says why.
    with contextlib.suppress(*[DamagedAtlasError] if damage else []):
        with open_quietly(location) as atlas:
            _show(_facts(atlas))
        if not damage:
            _show([("done", progress_of(atlas)), ("verified", _verdict(atlas, verify, streamed))])
    if damage:
        _show(("" if index else "damaged", each) for index, each in enumerate(damage))
        remedy = "Run the same scan again to repair it" if streamed else "Compute it again"
        raise DamagedAtlasError(f"{path} is damaged. {remedy}.")


def _show(lines: Iterable[tuple[str, str]]) -> None:
    for title, text in lines:
        click.echo(f"{title:<12}{text}")


def _verdict(atlas: "xr.Dataset", verified: bool, streamed: bool) -> str:
    if not verified:
        return "no; --verify reads every value"
    if streamed and atlas.attrs["jaxbif_format"] > 1:
        return "every finished tile matches its checksums"
    if atlas.attrs["jaxbif_format"] == 1:
        return "every value can be read, but format 1 has no checksums"
    return "every value can be read, and matches its checksum if it has one"


def progress_of(atlas: "xr.Dataset") -> str:
    total = math.prod(atlas.sizes.get(name, 1) for name in json.loads(atlas.attrs["axes"]))
    left = atlas.attrs.get("unfinished_cells", 0)
    # Rounded down, so that only a finished atlas reads 100%.
    share = f"{1000 * (total - left) // total / 10:g}%"
    return f"{total - left:,} of {total:,} cells ({share}), {'unfinished' if left else 'complete'}"


def _facts(atlas: "xr.Dataset") -> list[tuple[str, str]]:
    from jaxbif.storage.provenance import tables_in

    attrs = atlas.attrs

    def pairs(name: str) -> str:
        return " ".join(as_assignments(json.loads(attrs[name]), 12))

    axes = [atlas[name].values.reshape(-1) for name in json.loads(attrs["axes"])]
    spans = [
        f"{name}: {len(values):,} values from {values[0]:g} to {values[-1]:g}"
        for name, values in zip(json.loads(attrs["axes"]), axes, strict=True)
    ]
    spans += [
        f"{name}: a column of {axis}, from {atlas[name].min():g} to {atlas[name].max():g}"
        for axis, names in tables_in(attrs).items()
        for name in names
        if name != axis
    ]
    variables = [f"{name} ({', '.join(map(str, each.dims))})" for name, each in atlas.items()]
    later = json.loads(attrs.get("releases", "[]"))[1:]
    return [
        ("model", f"{attrs['model']} ({attrs['model_kind']})"),
        *(("tie", f"{name}={text}") for name, text in json.loads(attrs.get("ties", "{}")).items()),
        ("parameters", pairs("parameters")),
        ("start", pairs("start")),
        *(("" if index else "axes", each) for index, each in enumerate(spans)),
        *(("" if index else "variables", each) for index, each in enumerate(variables)),
        ("settings", " ".join(f"{name}={attrs[name]}" for name in _SETTINGS if name in attrs)),
        (
            "made with",
            f"jaxbif {attrs['jaxbif_version']}, jax {attrs['jax_version']}, on {attrs['device']}",
        ),
        *([("back end", attrs["backend"])] if "backend" in attrs else []),
        *(("resumed by", f"jaxbif {each['jaxbif']}, jax {each['jax']}") for each in later),
        ("format", f"version {attrs['jaxbif_format']}"),
    ]
