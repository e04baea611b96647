"""The name, default and flag of each setting of a scan. `Settings` checks their values.

`jb.scan`, `jb.rescan`, the commands, the explorer and the report all read this table. It is apart
from `Settings` because `jaxbif --help` shows it, and must import neither JAX nor NumPy.

A new setting takes a row here, a field and its check in `Settings`, and a keyword of `jb.scan`.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

# How many attractors are told apart by default: in each cell with `starts`, and in all for basins.
ATTRACTORS_FROM_STARTS, ATTRACTORS_IN_BASINS = 8, 32


class Option(NamedTuple):
    """One setting, as `jb.scan` and the command line offer it.

    Attributes:
        kind: The type in which an atlas records it: `int`, `bool`, `str`, or `list` for JSON.
        default: The default of `jb.scan`. None leaves the value to `Settings.read`.
        help: What `--help` says of its flag.
        shown_default: What `--help` gives as the default, where `default` is None.
        metavar: What `--help` writes for the flag's value.
        repeats: Whether the flag may be given several times.
        flag: Its flag, if that is not made from the setting's name.
    """

    kind: type
    default: int | None
    help: str
    shown_default: str | None = None
    metavar: str = "N"
    repeats: bool = False
    flag: str | None = None


OPTIONS = {
    "compute": Option(
        list,
        None,
        "Of stability, mle, regime, spectrum, sali, rotation, statistics, samples, basins; "
        "file.py:name for an observer; or none, for events alone.",
        "stability,regime",
        metavar="NAMES",
        repeats=True,
    ),
    "transient": Option(int, 1000, "Steps to discard."),
    "steps": Option(int, 2000, "Steps to average over."),
    "adaptive": Option(bool, True, "Spend steps where they are needed."),
    "max_steps": Option(int, None, "The most steps for an undecided cell.", "about 130000"),
    "max_period": Option(int, None, "The longest cycle to look for.", "4096"),
    "dtype": Option(
        str, None, "The precision.", "float64; float32 on a TPU", metavar="float64|float32"
    ),
    "samples": Option(int, 256, "States to keep for an orbit diagram."),
    "starts": Option(list, None, "Count the attractors that these reach.", metavar="N | X,Y;X,Y"),
    "track": Option(bool, False, "With --starts, keep each attractor in one slot."),
    "max_attractors": Option(
        int,
        None,
        "The most attractors to tell apart.",
        f"{ATTRACTORS_FROM_STARTS} with --starts, {ATTRACTORS_IN_BASINS} for basins",
    ),
    "sweep": Option(
        list, None, "Start each cell where the last one ended.", metavar="NAME:up|down"
    ),
    "seed": Option(int, 0, "The seed of the model's noise."),
    "modes": Option(int, None, "How many exponents of the spectrum to compute.", "all"),
    "events": Option(
        list,
        None,
        'Time a condition, as in "extinct=y<1e-6". May be repeated.',
        metavar="NAME=CONDITION",
        repeats=True,
        flag="--event",
    ),
}
DEFAULTS: dict[str, Any] = {name: option.default for name, option in OPTIONS.items()}
# The settings that say how long an orbit is followed. A report takes only these.
COUNTS = ("transient", "steps", "max_steps", "max_period")


def flag_of(name: str) -> str:
    """Return the command line's flag for a keyword, such as `--max-steps` for `max_steps`."""
    own = OPTIONS[name].flag if name in OPTIONS else None
    return own or f"--{name.replace('_', '-')}"


def settings_among(arguments: Mapping[str, object]) -> dict[str, object]:
    """Return the arguments that are settings, without those that say where a scan runs."""
    return {name: value for name, value in arguments.items() if name in OPTIONS}


def settings_in_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that an atlas's attributes record, as arguments for `jb.scan`."""
    return {
        name: json.loads(attrs[name]) if option.kind is list else option.kind(attrs[name])
        for name, option in OPTIONS.items()
        if name in attrs
    }
