"""`jaxbif explore`: serve the explorer to a browser."""

from collections.abc import Sequence
from typing import Any

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import echo_ranges
from jaxbif.engine.options import COUNTS
from jaxbif.errors import InvalidValueError


@click.command("explore")
@click.argument("spec", metavar="[MODEL]", required=False)
@click.argument("range_specs", nargs=-1, metavar="[NAME=LOW:HIGH]...")
@arguments.set_option
@arguments.tie_option
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@click.option("--port", type=int, default=0, help="On 127.0.0.1. [default: a free one]")
@click.option("--model", "model_spec", metavar="FILE.py:NAME", help="An atlas's Python model.")
@click.option("--size", type=int, help="The most cells along a side. [default: one for each pixel]")
@arguments.setting_options(*COUNTS, "dtype", "seed")
def command(
    spec: str | None,
    range_specs: Sequence[str],
    assignments: Sequence[str],
    ties: Sequence[str],
    no_browser: bool,
    port: int,
    model_spec: str | None,
    size: int | None,
    **settings: Any,
) -> None:
    """Pan, zoom and click an atlas of MODEL in a browser, and edit its equations.

    MODEL is a built-in's name, model.toml, file.py:name, or a stored atlas of any size. Without
    it, a gallery of examples opens. The command prints the page's address, then serves it until
    Ctrl-C.

    \b
    Examples:
      jaxbif explore model.toml r=0.5:3 a=0.5:5
      jaxbif explore atlas.zarr --no-browser --port 8050
    """
    import dataclasses

    from jaxbif.explorer.launch import Explorer, check_installed

    check_installed()
    from jaxbif.explorer.subject import ExplorerRequest
    from jaxbif.explorer.views import check_number
    from jaxbif.models.model import Model

    is_atlas = spec is not None and arguments.is_atlas(spec)
    if model_spec and not is_atlas:
        raise InvalidValueError("--model is for an atlas, as in atlas.zarr --model file.py:name.")
    if spec is None and assignments:
        raise InvalidValueError("--set needs a model.")
    if ties and (spec is None or is_atlas):
        raise InvalidValueError("--tie needs a model. An atlas keeps the ties that it records.")
    source: Model | str | None = spec
    if spec and not is_atlas:
        source = arguments.read_model(spec, assignments, ties, range_specs)
    model = arguments.read_model(model_spec) if model_spec else None
    request = ExplorerRequest.read(
        source, None, model, size, settings, model_spec if is_atlas else spec
    )
    if (subject := request.subject) is not None:
        known = list(subject.values)
        view = subject.first_view(arguments.read_ranges(known, range_specs))
        # A stored atlas keeps its own values, so that the page can tell when it applies.
        texts = arguments.named(assignments, known, "m=0.1") if is_atlas else {}
        changes = {k: check_number(k, arguments.read_number(v, k)) for k, v in texts.items()}
        view = dataclasses.replace(view, values={**view.values, **changes})
        request = dataclasses.replace(request, view=view)
        echo_ranges(view.window)
    explorer = Explorer(request, port)
    click.echo(explorer.url)
    click.echo("Open this address in a browser. Ctrl-C stops the explorer.", err=True)
    if not no_browser:
        explorer.open_in_browser()
    explorer.wait()
