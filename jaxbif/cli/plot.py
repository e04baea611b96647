from pathlib import Path

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import echo_ranges


@click.command("plot")
@click.argument("path", metavar="ATLAS")
@click.argument("crops", nargs=-1, metavar="[NAME=LOW:HIGH | NAME=VALUE]...")
@click.option("-o", "--output", metavar="PICTURE", help="PNG, PDF or SVG. [default: ATLAS.png]")
@click.option("-v", "--variable", "variables", multiple=True, help="Show this. May be repeated.")
@click.option("--dpi", type=click.IntRange(20, 1200), default=150, show_default=True)
def command(
    path: str, crops: tuple[str, ...], output: str | None, variables: tuple[str, ...], dpi: int
) -> None:
    """Draw a saved atlas, of any size. A range crops an axis, and a value fixes it.

    \b
    Example:
      jaxbif plot atlas.zarr h=2:4 -v mle -o zoom.png
    """
    import jaxbif as jb

    output = output or f"{Path(path.rstrip('/')).stem}.png"
    arguments.prepare_picture(output)
    with jb.open_atlas(path) as atlas:
        window = {
            name: [arguments.read_number(each, name) for each in text.split(":")]
            for name, text in arguments.named(crops, list(map(str, atlas.dims)), "h=2:4").items()
        }
        echo_ranges(window)
        names = [name for each in variables for name in each.split(",")]
        arguments.save_picture(jb.plot.atlas(atlas, names or None, window=window), output, dpi)
