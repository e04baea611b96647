"""`jaxbif manifolds`: the stable and unstable manifolds of a planar saddle."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from jaxbif.cli import arguments, tables
from jaxbif.errors import InvalidValueError

if TYPE_CHECKING:
    from jaxbif.bifurcation.cycles import FixedPoint
    from jaxbif.invariant_manifolds.tangle import Manifolds
    from jaxbif.models.model import Model
    from jaxbif.storage.tables.columns import Table

# A long period can have hundreds of saddles.
_MOST_LISTED = 8


@click.command("manifolds")
@click.argument("spec", metavar="MODEL")
@click.argument("crops", nargs=-1, metavar="[STATE=LOW:HIGH]...")
@arguments.set_option
@arguments.tie_option
@click.option(
    "--at",
    "place",
    metavar="X,Y | NAME",
    help="A point near the saddle, or an equilibrium's name. [default: the only saddle]",
)
@click.option("--period", default=1, show_default=True, help="That of the saddle.")
@click.option("--length", type=float, help="Of each branch. [default: 10 / the cycle's points]")
@click.option("--tolerance", type=float, help="Of the lines between points. [default: 1e-5]")
@click.option("--escape", type=float, help="Where a branch is given up. [default: 1000]")
@click.option("--max-points", type=int, help="The most on a branch. [default: 50000]")
@tables.output_option
@click.option("--plot", "picture", metavar="PICTURE", help="Draw them as PNG, PDF or SVG.")
@arguments.width_option
@tables.overwrite_option
def command(
    spec: str,
    crops: tuple[str, ...],
    assignments: tuple[str, ...],
    ties: tuple[str, ...],
    place: str | None,
    period: int,
    output: str | None,
    picture: str | None,
    width: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Grow the stable and unstable manifolds of a planar saddle, and find their crossings.

    A range of a state crops the picture.

    \b
    Examples:
      jaxbif manifolds henon --at 0.63,0.19 y=-0.6:0.6 --plot tangle.png
      jaxbif manifolds henon --period 2 --set a=1.3 -o tangle.csv
    """
    if output:
        tables.check_path(output, overwrite)
    arguments.prepare_picture(picture, width)
    import jaxbif as jb
    from jaxbif.bifurcation.families.arguments import read_range
    from jaxbif.invariant_manifolds.tangle import check_states

    model = arguments.with_elements(arguments.read_model(spec, assignments, ties))
    check_states(model)
    if values := [each for each in crops if ":" not in each]:
        raise InvalidValueError(
            f"{values[0]} is not a range. Give a parameter with --set, and the saddle with --at."
        )
    ranges = arguments.read_ranges(model.state_names, crops)
    window = {name: read_range(name, ends) for name, ends in ranges.items()}
    point = _only_saddle(model, period) if place is None else _read_place(place, model)
    options = {name: value for name, value in options.items() if value is not None}
    result = jb.manifolds(model, point, period, **options)
    click.echo(str(result))
    if output:
        tables.save(_table(result, model), output)
    if picture:
        arguments.save_picture(jb.plot.manifolds(result, window=window), picture)


def _read_place(text: str, model: "Model") -> str | list[float]:
    if text.isidentifier():
        return text
    if len(numbers := text.split(",")) != len(model.state_names):
        raise InvalidValueError(
            f"--at takes {','.join(model.state_names)} as two numbers, or the name of an "
            f"equilibrium, not {text!r}."
        )
    return [arguments.read_number(each, "--at") for each in numbers]


def _only_saddle(model: "Model", period: int) -> "FixedPoint":
    import jaxbif as jb

    saddles = [each for each in jb.fixed_points(model, period) if each.stability == "saddle"]
    if not saddles:
        raise InvalidValueError(
            f"No saddle of period {period} was found at these values. If there is one, give a "
            "point near it with --at."
        )
    if len(saddles) > 1:
        choices = "; ".join(f"--at {_spelled(each.state)}" for each in saddles[:_MOST_LISTED])
        raise InvalidValueError(f"There are {len(saddles)} saddles. Choose one, as in: {choices}")
    return saddles[0]


def _spelled(state: Iterable[float]) -> str:
    return ",".join(f"{value + 0:.6g}" for value in state)


def _table(result: "Manifolds", model: "Model") -> "Table":
    """Return the points of each branch from the saddle outwards, then those where they meet."""
    import json

    import numpy as np

    from jaxbif.storage.provenance import versions
    from jaxbif.storage.tables.columns import Table

    parts = [
        (kind, branch.assign_coords({f"{kind}_branch": index}))
        for kind in ("unstable", "stable")
        for index, branch in enumerate(getattr(result, kind))
    ]
    parts += [("intersection", result.intersections), ("undecided", result.undecided)]
    counts = [part.sizes["point"] for _, part in parts]
    kinds = np.repeat(np.array([kind for kind, _ in parts], object), counts)
    columns = [("kind_" if "kind" in result.state_names else "kind", kinds)]
    for name in (
        "unstable_branch",
        "stable_branch",
        *result.state_names,
        "arclength",
        "crossing_angle",
    ):
        values = [part[name] if name in part.variables else np.nan for _, part in parts]
        columns.append((name, np.concatenate(list(map(np.broadcast_to, values, counts)))))
    attrs = {
        "model": model.name,
        "parameters": json.dumps(dict(model.params)),
        "summary": str(result),
        **versions(),
    }
    return Table.of_columns(columns, attrs)
