"""The largest exponent with fixed steps: jaxbif against C, Numba, plain JAX and two libraries."""

import functools
import os
import time

import numpy as np

from benchmarks import contenders
from benchmarks.cases import PUBLISHED
from benchmarks.contenders import CONTENDERS, DOUBLE_ONLY
from benchmarks.reference import axes_of
from benchmarks.timing import alternately, in_fresh_process, table

MAPS = ("holling_refuge", "refuge_food", "henon")
# jaxbif drops orbits that fail in the transient, and half of holling_refuge's good atlas does. The
# second window has none, so it compares the cost of a step alone.
WINDOWS = {name: (name, PUBLISHED[name]) for name in MAPS}
WINDOWS["holling_refuge, no failures"] = (
    "holling_refuge",
    PUBLISHED["holling_refuge"]._replace(window={"h": (0.5, 2.5), "K": (50, 140)}),
)
SIDE, TRANSIENT, STEPS = 256, 1000, 2000


def _thinned(axes, every):
    return {name: values[::every] for name, values in axes.items()}


def check_agreement(contender, found, atlas):
    """Finite-time exponents must match on cycles, and in the median on other attractors."""
    alive = ~atlas.extinct.any("state").values
    gaps = np.abs(found - atlas.mle.values)
    # At a superstable point the exponent depends on rounding.
    on_cycle = alive & (atlas.period.values > 0) & (atlas.mle.values > -2)
    wandering = alive & np.isin(atlas.regime.values, (3, 4))
    close = (gaps[on_cycle] < 0.01).mean()
    if close < 0.98 or (wandering.sum() > 20 and not np.nanmedian(gaps[wandering]) < 0.02):
        raise SystemExit(f"{contender} disagrees: only {close:.1%} of the cycles match.")


def warm(names=tuple(CONTENDERS), dtypes=("float64", "float32")):
    import jaxbif as jb

    for dtype in dtypes:
        rates = {}
        for work, (name, case) in WINDOWS.items():
            axes = axes_of(case, SIDE)
            atlas = jb.scan(getattr(jb.models, name), axes, compute="regime", progress=False)
            runs, cells = {}, {}
            for contender in names:
                make, every = CONTENDERS[contender]
                skipped = contender == "C, library exp" and not PUBLISHED[name].logs
                if skipped or (dtype == "float32" and contender in DOUBLE_ONLY):
                    continue
                runs[contender] = functools.partial(
                    make(name, dtype), _thinned(axes, every), TRANSIENT, STEPS
                )
                found = runs[contender]()
                check_agreement(
                    contender, found, atlas.isel(dict.fromkeys(axes, slice(None, None, every)))
                )
                cells[contender] = found.size
            for contender, seconds in alternately(runs, repeats=9).items():
                rates[contender, work] = cells[contender] * (TRANSIENT + STEPS) / seconds / 1e6

        def entry(contender, name, rates=rates):
            if (contender, name) not in rates:
                return ""
            rate = rates[contender, name]
            ratio = "" if contender == "jaxbif" else f" ({rates['jaxbif', name] / rate:.3g} ×)"
            return f"{rate:.{0 if rate > 10 else 1}f}{ratio}"

        rows = [[each, *(entry(each, work) for work in WINDOWS)] for each in names]
        title = (
            f"{dtype}, warm: millions of cell-steps a second (and jaxbif's speed relative to it)"
        )
        table(title, ["", *WINDOWS], [row for row in rows if any(row[1:])])


def first_call(contender, name):
    os.environ["JAXBIF_CACHE"] = "off"
    began = time.perf_counter()
    make, every = CONTENDERS[contender]
    make(name, "float64")(_thinned(axes_of(PUBLISHED[name], SIDE), every), TRANSIENT, STEPS)
    return time.perf_counter() - began


def cold():
    rows = []
    for contender in ("jaxbif", "Numba", "plain jit(vmap)", "lyapax", "pynamicalsys", "C limit"):
        results = [in_fresh_process(__name__, "first_call", contender, name) for name in MAPS]
        rows.append([contender, *(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in results)])
    table("float64, cold: imports, compiling and one run; peak memory", ["", *MAPS], rows)


def scaling():
    rows = []
    for name in MAPS:
        row = [name]
        for make in (contenders.jaxbif, contenders.c_limit):
            run, axes = make(name, "float64"), axes_of(PUBLISHED[name], SIDE)
            more = axes_of(PUBLISHED[name], round(SIDE * 10**0.5))
            run(axes, TRANSIENT, STEPS)
            seconds = alternately(
                {
                    "base": functools.partial(run, axes, TRANSIENT, STEPS),
                    "cells": functools.partial(run, more, TRANSIENT, STEPS),
                    "steps": functools.partial(run, axes, 10 * TRANSIENT, 10 * STEPS),
                }
            )
            row += [seconds["cells"] / seconds["base"], seconds["steps"] / seconds["base"]]
        rows.append(row)
    header = ["", "jaxbif, cells", "jaxbif, steps", "C, cells", "C, steps"]
    table("Ten times the cells or the steps: the factor in time", header, rows)


def spectrum():
    import jaxbif as jb

    rows = []
    for name in MAPS:
        axes, row = axes_of(PUBLISHED[name], SIDE), [name]
        for adaptive in (False, True):
            scan = functools.partial(
                jb.scan, getattr(jb.models, name), axes, adaptive=adaptive, progress=False
            )
            runs = {each: functools.partial(scan, compute=each) for each in ("mle", "spectrum")}
            for run in runs.values():
                run()
            seconds = alternately(runs, repeats=9)
            row.append(seconds["spectrum"] / seconds["mle"])
        rows.append(row)
    table("The spectrum's time over the largest exponent's", ["", "fixed steps", "adaptive"], rows)
