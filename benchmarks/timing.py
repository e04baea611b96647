"""What the benchmarks share: alternating timings, fresh processes and Markdown tables."""

import itertools
import json
import resource
import statistics
import subprocess
import sys
import time


def alternately(runs, repeats=5, patience=4.0):
    """The median seconds of each of `runs`, taken in turn so that noise falls on all alike.

    One that has used up `patience` seconds sits out the later turns.
    """
    times = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            if sum(times[name]) < patience:
                # OpenMP threads spin for a moment after their work, at the next contender's cost.
                time.sleep(0.05)
                began = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def in_fresh_process(module, function, *arguments):
    """The seconds that `module.function(*arguments)` reports, and the process's peak megabytes."""
    command = [sys.executable, "-m", "benchmarks.timing", module, function, json.dumps(arguments)]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def _peak_megabytes():
    try:
        # Unlike getrusage, this does not count the parent's memory at the fork.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "|",
            " | ".join(
                f"{x:.3g}"
                if isinstance(x, float) and x < 100
                else f"{x:.0f}"
                if isinstance(x, float)
                else str(x)
                for x in row
            ),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    import importlib

    result = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps([result, _peak_megabytes()]))
