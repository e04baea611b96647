"""`jaxbif models`: the built-in models, or the equations of one."""

import click

from jaxbif.cli import arguments
from jaxbif.cli.echo import as_assignments


@click.command("models")
@click.argument("model", required=False)
@arguments.tie_option
def command(model: str | None, ties: tuple[str, ...]) -> None:
    """List the built-in models, or describe one MODEL with its equations as understood.

    \b
    Examples:
      jaxbif models
      jaxbif models model.toml
    """
    from jaxbif.models.catalog import CATALOG
    from jaxbif.notation import as_plain_text

    if ties and model is None:
        raise click.UsageError("--tie needs a model.")
    for spec in CATALOG if model is None else [model]:
        each = arguments.read_model(spec, ties=ties)
        lines = {
            "start": [f"{k}={v:g}" for k, v in zip(each.state_names, each.start, strict=True)],
            "parameters": as_assignments(each.params, 6),
            "ties": [f"{name}={text}" for name, text in each.ties.items()],
            "time": [each.time] if each.time else [],
            "repeats after": [f"{each.forcing_period} steps"] if each.forcing_period else [],
            "noise": [f"{name}~{distribution}" for name, distribution in each.noise.items()],
            "equilibria": each.equilibrium_names or ["(searched for)"],
            "in logarithms": each.growth,
        }
        if spec in CATALOG and not ties:
            lines["good atlas"] = [f"{k}={a:g}:{b:g}" for k, (a, b) in CATALOG[spec].window.items()]
        click.echo(f"{each.name}  {each.description}".rstrip())
        for title, items in lines.items():
            if items:
                click.echo(f"    {title:<14}{' '.join(items)}")
        for position, line in enumerate(as_plain_text(each) if model else ()):
            click.echo(f"    {'' if position else 'equations':<14}{line}")
