"""The cost of one event against that of "statistics", in processor time."""

import functools

import numpy as np

import jaxbif as jb
from benchmarks.functions import least_seconds
from benchmarks.timing import table
from jaxbif.models.catalog import CATALOG

SIDE = 256
# The model, the ends of its axes and the event's condition.
PLANES = {
    "`henon`, mostly chaotic": ("henon", {"a": (1.3, 1.4), "b": (0.25, 0.3)}, "x > 1"),
    "`henon`, mostly periodic": ("henon", {"a": (0, 1), "b": (0, 0.3)}, "x > 1"),
    "`henon`, with escapes": ("henon", CATALOG["henon"].window, "abs(x) > 10"),
    "`holling_refuge`": ("holling_refuge", CATALOG["holling_refuge"].window, "y < 1e-6"),
    "`gompertz`": ("gompertz", CATALOG["gompertz"].window, "y < 1e-6"),
}


def events(side=SIDE):
    rows = []
    for title, (name, window, condition) in PLANES.items():
        axes, row = {key: np.linspace(*ends, side) for key, ends in window.items()}, [title]
        for adaptive in (True, False):
            model = getattr(jb.models, name)
            scan = functools.partial(jb.scan, model, axes, adaptive=adaptive, progress=False)
            runs = {
                "statistics": functools.partial(scan, compute="statistics"),
                "event": functools.partial(scan, compute=[], events={"event": condition}),
            }
            seconds = least_seconds(runs)
            row += [seconds["statistics"], seconds["event"] / seconds["statistics"]]
        rows.append(row)
    header = [
        "",
        "statistics, s",
        "event / statistics",
        "with fixed steps, s",
        "event / statistics",
    ]
    table(f'One event against "statistics", on {side} × {side} cells', header, rows)
