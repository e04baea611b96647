"""Regimes and periods at default settings, against 200,000 plain steps a cell in C++.

Usage: python -m benchmarks.accuracy [--side 48] [--details] [NAME ...]
Targets in float64: at most 0.2% of cells wrong, and at most 1% unresolved.
The long runs are kept in build/benchmarks, so only the first use waits for them.
"""

import argparse
import collections
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxbif as jb
from benchmarks import reference
from benchmarks.cases import FORCED_AND_LATTICES, OTHERS, PUBLISHED, SYMMETRIC

CASES = PUBLISHED | OTHERS
MOST_WRONG, MOST_UNRESOLVED = 0.002, 0.01
# For each kind of forcing, the name of the rule's argument and how a model declares it.
FORCING_ARGUMENTS = {None: [], "time": ["n"], "noise": ["xi"]}
DECLARATIONS = {None: {}, "time": {"time": "n"}, "noise": {"noise": {"xi": "normal"}}}


def model_for(case):
    """Return the built-in, or the map as a user would write it, with a start and any forcing."""
    if case.built_in:
        return getattr(jb.models, case.built_in)

    def rule(*state, **params):
        values = [params[name] for name in (*case.window, *FORCING_ARGUMENTS[case.forcing])]
        if case.ring:
            (x,) = state
            return case.rule(jnp, jnp.roll(x, 1), x, jnp.roll(x, -1), *values)
        if case.padding:
            *own, followers = state
            memories = np.linspace(0.1, 0.5, case.padding)
            return *case.rule(jnp, *own, *values), memories * followers + (1 - memories) * own[0]
        if not case.logs:
            return case.rule(jnp, *state, *values)
        # At u = 0 a rule in logarithms gives the growth rates, if its exp gives the populations.
        populations = iter(state)
        namespace = argparse.Namespace(exp=lambda _: next(populations), sin=jnp.sin)
        rates = case.rule(namespace, *[0] * len(state), *values)
        return [x * jnp.exp(rate) for x, rate in zip(state, rates, strict=True)]

    start = {"x": np.array(case.start)} if case.ring else case.start
    if case.padding:
        start = (*start, np.full(case.padding, start[0]))
    return jb.Model(
        rule,
        start=start,
        params={name: low for name, (low, _) in case.window.items()},
        forcing_period=case.forcing_period,
        **DECLARATIONS[case.forcing],
    )


def names_of(atlas):
    return np.array(atlas.regime.attrs["flag_meanings"].split())[atlas.regime.values]


class Score(NamedTuple):
    """Shares of the cells that the reference does not dispute."""

    wrong: float
    unresolved: float
    coverage: str
    confusions: dict


def score(case, truth, dtype):
    axes = reference.axes_of(case, len(truth.regime))
    atlas = jb.scan(model_for(case), axes, compute="regime", dtype=dtype, progress=False)
    regime, counted = names_of(atlas), ~truth.disputed
    unresolved = (regime == "unresolved") & counted
    wrong = ~reference.is_right(truth, regime, atlas.period.values) & ~unresolved & counted
    chaotic = (regime == "chaotic") & (truth.regime == "chaotic") & counted
    covered = (np.abs(atlas.mle.values - truth.exponent) <= 2 * atlas.mle_error.values)[chaotic]
    pairs = zip(truth.regime[wrong | unresolved], regime[wrong | unresolved], strict=True)
    return Score(
        wrong.sum() / counted.sum(),
        unresolved.sum() / counted.sum(),
        f"{covered.mean():.0%} of {chaotic.sum()}" if chaotic.sum() >= 20 else "",
        dict(collections.Counter(f"{a} as {b}" for a, b in pairs)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--side", type=int, default=48, help="Cells a side; half on a ring.")
    parser.add_argument("--details", action="store_true", help="List what was taken for what.")
    options = parser.parse_args()
    header = ["map", "cells left out", "wrong", "unresolved", "exponent within 2 errors"]
    header += ["float32: wrong", "unresolved"]
    print("|", " | ".join(header), "|\n" + "| --- " * len(header) + "|")
    missed = False
    cases = CASES | SYMMETRIC | FORCED_AND_LATTICES
    for name in options.names or cases:
        case = cases[name]
        truth = reference.long_run(case, options.side // 2 if case.ring else options.side)
        double, single = (score(case, truth, each) for each in ("float64", "float32"))
        print(
            f"| {name} | {truth.disputed.sum()} | {double.wrong:.2%} | {double.unresolved:.2%} "
            f"| {double.coverage} | {single.wrong:.2%} | {single.unresolved:.2%} |",
            flush=True,
        )
        missed |= double.wrong > MOST_WRONG or double.unresolved > MOST_UNRESOLVED
        if options.details:
            print("    float64:", double.confusions, "\n    float32:", single.confusions)
    raise SystemExit(int(missed))


if __name__ == "__main__":
    main()
