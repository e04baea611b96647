import json
import math
from typing import TYPE_CHECKING

import click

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
    "sweep",
)


@click.command("info")
@click.argument("path", metavar="ATLAS")
def command(path: str) -> None:
    """Show what an atlas holds, how it was made and how much of it is done.

    \b
    Example:
      jaxbif info atlas.zarr
    """
    from jaxbif.storage.files import open_quietly
    from jaxbif.storage.location import Location

    with open_quietly(Location(path)) as atlas:
        for title, text in _facts(atlas):
            click.echo(f"{title:<12}{text}")


def progress_of(atlas: "xr.Dataset") -> str:
    total = math.prod(atlas.sizes.get(name, 1) for name in json.loads(atlas.attrs["axes"]))
    left = atlas.attrs.get("unfinished_cells", 0)
    # Rounded down, so that only a finished atlas reads 100%.
    share = f"{1000 * (total - left) // total / 10:g}%"
    return f"{total - left:,} of {total:,} cells ({share}), {'unfinished' if left else 'complete'}"


def _facts(atlas: "xr.Dataset") -> list[tuple[str, str]]:
    attrs = atlas.attrs

    def pairs(name: str) -> str:
        return " ".join(f"{key}={value:.12g}" for key, value in json.loads(attrs[name]).items())

    axes = [atlas[name].values.reshape(-1) for name in json.loads(attrs["axes"])]
    spans = [
        f"{name}: {len(values):,} values from {values[0]:g} to {values[-1]:g}"
        for name, values in zip(json.loads(attrs["axes"]), axes, strict=True)
    ]
    variables = [f"{name} ({', '.join(map(str, each.dims))})" for name, each in atlas.items()]
    return [
        ("model", f"{attrs['model']} ({attrs['model_kind']})"),
        ("parameters", pairs("parameters")),
        ("start", pairs("start")),
        *(("" if index else "axes", each) for index, each in enumerate(spans)),
        *(("" if index else "variables", each) for index, each in enumerate(variables)),
        ("settings", " ".join(f"{name}={attrs[name]}" for name in _SETTINGS if name in attrs)),
        (
            "made with",
            f"jaxbif {attrs['jaxbif_version']}, jax {attrs['jax_version']}, on {attrs['device']}",
        ),
        ("format", f"version {attrs['jaxbif_format']}"),
        ("done", progress_of(atlas)),
    ]
