"""`jaxbif report`: write a study of a map as one web page."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import click

from jaxbif.cli import arguments, tables
from jaxbif.cli.echo import echo_ranges
from jaxbif.engine.options import COUNTS
from jaxbif.errors import InvalidValueError


@click.command("report")
@click.argument("spec", metavar="MODEL")
@click.argument("range_specs", nargs=-1, metavar="[NAME=LOW:HIGH]...")
@arguments.set_option
@arguments.tie_option
@click.option("-o", "--output", "path", default="report.html", show_default=True, metavar="FILE")
@click.option("--size", default=256, show_default=True, help="Cells along a side of an atlas.")
@click.option("--figures", metavar="FOLDER", help="Also save each figure there.")
@click.option("--figure-format", metavar="pdf|svg|png", help="Of those figures. [default: pdf]")
@click.option("--tables", metavar="FOLDER", help="Also save each table there, as CSV and LaTeX.")
@tables.digits_option(5)
@arguments.setting_options(*COUNTS)
@click.option("--progress/--no-progress", default=None, help="[default: on long work]")
def command(
    spec: str,
    range_specs: Sequence[str],
    assignments: Sequence[str],
    ties: Sequence[str],
    progress: bool | None,
    **options: Any,
) -> None:
    """Write a study of MODEL over one or two ranges as one self-contained web page.

    MODEL is a built-in's name, model.toml or file.py:name. Without ranges, a built-in gets the
    window that `jaxbif models` shows. The line along each range passes through the model's value
    of the other parameter, which --set changes.

    \b
    Examples:
      jaxbif report holling_refuge h=0.5:6 K=15:220 -o report.html
      jaxbif report model.toml r=0.5:3 --figures figures --tables tables
    """
    if options["figure_format"] and not options["figures"]:
        raise InvalidValueError("--figure-format needs a folder, as in --figures figures.")
    options["figure_format"] = (options["figure_format"] or "pdf").lower()
    model = arguments.read_model(spec, assignments, ties, range_specs)
    model = arguments.with_elements(model, range_specs)
    from jaxbif.models.catalog import CATALOG
    from jaxbif.reporting.page import make_report
    from jaxbif.reporting.request import ReportRequest

    ranges = arguments.read_ranges([*model.params, *model.state_names], range_specs)
    if not ranges and spec in CATALOG:
        ranges = {
            name: ends for name, ends in CATALOG[spec].window.items() if name not in model.ties
        }
    if not ranges:
        raise InvalidValueError(
            f"Give one or two ranges, as in r=0:4. Choose from: {', '.join(model.params)}."
        )
    request = ReportRequest.read(model, ranges, options)
    echo_ranges(request.ranges)
    result = make_report(dataclasses.replace(request, spec=spec), progress)
    for note in result.notes:
        click.echo(f"Note: {note}", err=True)
    for failure in result.failures:
        click.echo(f"Warning: {failure}", err=True)
    for path in result.files:
        click.echo(f"Wrote {path}")
