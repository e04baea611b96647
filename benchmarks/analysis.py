"""How long the analysis takes: the first call, which compiles, and a second at other values.

Usage: python -m benchmarks.analysis [NAME ...]
Target: one parameter of a built-in in a few seconds, compile time included.
"""

import argparse
import time

import jaxbif as jb
from jaxbif.models.catalog import CATALOG


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(CATALOG))
    print("| model | `fixed_points` | `bifurcations` | again | `bifurcation_curves` | again |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in parser.parse_args().names:
        model, window = getattr(jb.models, name), CATALOG[name].window
        narrower = {key: (low, high - (high - low) / 50) for key, (low, high) in window.items()}
        first = next(iter(window))
        times = [seconds(jb.fixed_points, model)]
        times += [
            seconds(jb.bifurcations, model, first, each[first]) for each in (window, narrower)
        ]
        if len(window) == 2:
            times += [seconds(jb.bifurcation_curves, model, each) for each in (window, narrower)]
        cells = [f"{each:.1f} s" for each in times] + [""] * (5 - len(times))
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
