"""`jaxbif bench`: check, tune and time a device, or compare reports."""

import json

import click

from jaxbif.bench import reports
from jaxbif.cli import arguments
from jaxbif.errors import InvalidValueError, JaxbifError
from jaxbif.storage.drafts import replacing
from jaxbif.storage.location import local_path


@click.command("bench")
@click.argument("paths", nargs=-1, metavar="[REPORT.json]...")
@click.option("-o", "--output", metavar="FILE", help="Write the report, for `scan --tuning`.")
@click.option("--plot", "picture", metavar="PICTURE", help="Chart the throughput.")
@click.option(
    "--price",
    "prices",
    type=click.FloatRange(0, 1e9),
    multiple=True,
    help="The price of an hour, to show what an atlas costs. Give one for each report.",
)
@click.option(
    "--side", type=click.IntRange(1), default=16384, show_default=True, help="Of that atlas."
)
@click.option(
    "--seconds", type=click.FloatRange(0), default=60, show_default=True, help="Time to aim for."
)
@click.option("--devices", metavar="WHICH", help="cpu, gpu, tpu, a count, or indices as in 0,2.")
def command(
    paths: tuple[str, ...],
    output: str | None,
    picture: str | None,
    prices: tuple[float, ...],
    side: int,
    seconds: float,
    devices: str | None,
) -> None:
    """Check this device's answers, tune for it and time it; or compare earlier reports.

    \b
    Examples:
      jaxbif bench -o h100.json --price 2.50
      jaxbif bench laptop.json h100.json --plot speed.png
    """
    count = len(paths) or 1
    if len(prices) not in (0, 1, count):
        raise InvalidValueError(f"Give --price once, or once for each of the {count} reports.")
    if paths and output:
        raise InvalidValueError("-o writes a new report. Drop it, or drop the reports to compare.")
    if output:
        arguments.check_output(output, [".json"])
    if picture:
        arguments.prepare_picture(picture)
    found = {path: reports.read_report(path) for path in paths}
    if not paths:
        from jaxbif.bench.measure import Bench

        bench = Bench(
            arguments.read_devices(devices), seconds, lambda text: click.echo(text, err=True)
        )
        found = {output or "this machine": bench.run()}
    priced = list(prices if len(prices) == count else (prices or (None,)) * count)
    first = next(iter(found.values()))
    if output:
        with arguments.saving(), replacing(local_path(output)) as draft:
            draft.write_text(json.dumps(first, indent=1) + "\n", encoding="utf-8")
    click.echo(
        reports.summary(first, priced[0], side)
        if len(found) == 1
        else reports.comparison(found, priced[: len(found)], side)
    )
    if picture:
        arguments.save_picture(reports.chart(found), picture)
    if not paths and not reports.is_right(first):
        raise JaxbifError("This device gave wrong answers. Do not trust atlases made on it.")
