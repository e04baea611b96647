"""Regimes and periods at default settings, against 200,000 plain steps a cell in C++.

Usage: python -m benchmarks.accuracy [--side 48] [--dtype float32] [NAME ...]
Targets: at most 1% of cells wrong, and at most 5% unresolved.
"""

import argparse
import collections

import jax.numpy as jnp
import numpy as np

import jaxbif as jb
from benchmarks import reference
from benchmarks.cases import OTHERS, PUBLISHED


def model_for(case):
    """The built-in, or the map as a user would write it, with nothing declared but a start."""
    if case.built_in:
        return getattr(jb.models, case.built_in)

    def rule(*state, **params):
        values = [params[name] for name in case.window]
        if not case.logs:
            return case.rule(jnp, *state, *values)
        # At u = 0 a rule in logarithms gives the growth rates, if its exp gives the populations.
        populations = iter(state)
        namespace = argparse.Namespace(exp=lambda _: next(populations))
        rates = case.rule(namespace, *[0] * len(state), *values)
        return [x * jnp.exp(rate) for x, rate in zip(state, rates, strict=True)]

    return jb.Model(rule, start=case.start, params={k: v[0] for k, v in case.window.items()})


def names_of(atlas):
    return np.array(atlas.regime.attrs["flag_meanings"].split())[atlas.regime.values]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--side", type=int, default=48)
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--details", action="store_true")
    options = parser.parse_args()
    cases = PUBLISHED | OTHERS
    print("| map | wrong | unresolved | exponent within 2 errors |\n| --- | --- | --- | --- |")
    missed = False
    for name in options.names or cases:
        case = cases[name]
        truth = reference.long_run(case, options.side)
        axes = reference.axes_of(case, options.side)
        atlas = jb.scan(
            model_for(case), axes, compute="regime", dtype=options.dtype, progress=False
        )
        regime = names_of(atlas)
        unresolved = regime == "unresolved"
        wrong = ~reference.is_right(truth, regime, atlas.period.values) & ~unresolved
        chaotic = (regime == "chaotic") & (truth.regime == "chaotic")
        covered = (
            np.abs(atlas.mle.values - truth.exponent)[chaotic]
            <= 2 * atlas.mle_error.values[chaotic]
        )
        coverage = f"{covered.mean():.0%} of {chaotic.sum()}" if chaotic.sum() >= 20 else ""
        print(f"| {name} | {wrong.mean():.2%} | {unresolved.mean():.2%} | {coverage} |", flush=True)
        missed |= wrong.mean() > 0.01 or unresolved.mean() > 0.05
        if options.details:
            pairs = zip(truth.regime[wrong | unresolved], regime[wrong | unresolved], strict=True)
            print("   ", dict(collections.Counter(f"{a} as {b}" for a, b in pairs)))
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
