"""A table as an axis, beside a grid of as many cells."""

import functools

import numpy as np

import jaxbif as jb
from benchmarks.cases import PUBLISHED
from benchmarks.reference import axes_of
from benchmarks.timing import alternately, in_fresh_process, table

SIDE = 1000
# Each further column of a wide table lies within this share of the model's own value.
SPREAD = 0.01
# The model, whether its fixed points are searched for, and the table's columns.
CASES = {
    "holling_refuge, 2 columns": ("holling_refuge", False, 2),
    "holling_refuge, 6 columns": ("holling_refuge", False, 6),
    "holling_refuge, 6 columns, searched": ("holling_refuge", True, 6),
    "gompertz, 5 columns": ("gompertz", False, 5),
    "gompertz, 5 columns, searched": ("gompertz", True, 5),
}


def scan_of(title, is_table, side=SIDE):
    """A default scan of the model's plane: as a grid, or as a random sample with more columns."""
    name, is_searched, columns = CASES[title]
    model, axes = getattr(jb.models, name), axes_of(PUBLISHED[name], side)
    if is_table:
        ranges = {k: (x[0], x[-1]) for k, x in axes.items()}
        others = [(k, x) for k, x in model.params.items() if k not in axes][: columns - len(axes)]
        ranges |= {k: (x - SPREAD * x, x + SPREAD * x) for k, x in others}
        random = np.random.default_rng(0)
        axes = {"draw": {k: random.uniform(*ends, side**2) for k, ends in ranges.items()}}
    model = model.with_equilibria(None) if is_searched else model
    return functools.partial(jb.scan, model, axes, progress=False)


def run(title, is_table):
    scan_of(title, is_table)()


def tables():
    """Target: at most 1.2 times the time, and the memory beyond the table itself."""
    rows = []
    for title, (_, _, columns) in CASES.items():
        for is_table in (False, True):
            scan_of(title, is_table, side=64)()
        seconds = alternately({each: scan_of(title, each) for each in (False, True)}, patience=12)
        grid, sample = (in_fresh_process(__name__, "run", title, each)[1] for each in (False, True))
        beyond = sample - columns * SIDE**2 * 8 / 1e6
        times = seconds[False], seconds[True], seconds[True] / seconds[False]
        rows.append([title, *times, grid, beyond, beyond / grid])
    header = ["", "grid, s", "table, s", "ratio", "grid, MB", "beyond the table, MB", "ratio"]
    table(f"Default scans of {SIDE**2:,} cells", header, rows)
