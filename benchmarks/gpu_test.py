"""Check and time jaxbif on a machine with an NVIDIA GPU: `make gpu-test`.

Every kernel is compared with the CPU's, in both precisions. Then the default scan and the exponent
are timed beside jit(vmap), the host's cores and hand-written CUDA. Each part has a process of its
own, since a kernel that fails can spoil the GPU for the rest of its process.

It installs nothing, and needs only jax, numpy, scipy, xarray and llvmlite. limit.cu needs nvcc.
With `--on-host` it rehearses without a GPU, on small grids, and its times mean nothing.
"""

import argparse
import concurrent.futures
import json
import os
import statistics
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

from benchmarks.timing import table

# In seconds: for the whole run, which must end within eight minutes; for all the checks; and for
# one contender's timings.
TOTAL, CHECKING, TIMING = 450, 200, 100
MAPS = ("gompertz", "henon", "holling_refuge")
WORK = {"default scan": {}, "exponent": {"compute": "mle", "adaptive": False}}
# In the order of their importance, in case time runs out.
CONTENDERS = ("jaxbif", "limit.cu", "jit(vmap)", "the host's cores")
# How many times as fast as each contender jaxbif is meant to be.
TARGETS = {("limit.cu", "exponent"): 0.7, ("jit(vmap)", "default scan"): 5}
SIDE, SIDE_ON_CPU, SIDE_OF_REHEARSAL = 2048, 512, 12
TRANSIENT, STEPS = 1000, 2000
# A GPU keeps float64 subnormals, which changes about one cell in 5,000.
LEAST_SAME = 0.99
# Ctrl-C must be answered within this many seconds.
PATIENCE = 1.0
# The checks run side by side, and each takes this much of the GPU's memory with its CUDA context.
BYTES_PER_CHECK = 6 * 2**30
CUDA = {"layout": "cuda"}
RESULT = "result: "


def describe(on_host):
    import jax

    from benchmarks.every_kernel import CUDA_SCANS
    from jaxbif.backends.choice import runs_ptx
    from jaxbif.backends.devices import usable_cores

    device = jax.devices()[0]
    print(f"{device.device_kind}, {usable_cores()} cores, jax {jax.__version__}")
    if not (on_host or runs_ptx(device)):
        raise SystemExit(
            "JAX finds no NVIDIA GPU from the T4 on. Install jax[cuda12] or jax[cuda13], or "
            "rehearse without a GPU: make gpu-test GPU_TEST_ARGS=--on-host"
        )
    _report(list(CUDA_SCANS))
    memory = (device.memory_stats() or {}).get("bytes_limit", 0)
    _report(max(min(usable_cores() // 2, memory // BYTES_PER_CHECK), 2))


def check(on_host, name):
    import numpy as np

    import jaxbif as jb
    from benchmarks.every_kernel import CUDA_SCANS

    scan = CUDA_SCANS[name]
    axes = scan.axes(*(SIDE_OF_REHEARSAL,) * 2) if on_host else scan.axes(37, 29)
    for dtype in ("float64", "float32"):
        options = {"dtype": dtype, "progress": False, **scan.options}
        found = jb.scan(scan.model, axes, tuning=CUDA, **options)
        expected = jb.scan(scan.model, axes, devices="cpu", **options)
        differs = (found != expected) & ~(found.isnull() & expected.isnull())
        over_grid = (each for each in differs.values() if set(axes) <= set(each.dims))
        by_cell = [each.any(set(each.dims) - set(axes)) for each in over_grid]
        same = 1 - np.any(by_cell, axis=0).mean()
        print(f"{name}, {dtype}: {same:.2%} of the cells are the CPU's to the last bit")
        if (found.backend, expected.backend) != ("cuda", "cpu") or same < LEAST_SAME:
            raise SystemExit(f"The back ends were {found.backend} and {expected.backend}.")


def check_lattice(on_host):
    """XLA rounds otherwise than the CPU's back end, so the orbits here are not chaotic."""
    import numpy as np

    import jaxbif as jb
    from benchmarks.every_kernel import ring

    axes = {"r": np.linspace(2.3, 2.7, 9), "e": np.linspace(0, 0.1, 7)}
    options = {"progress": False, **WORK["exponent"]}
    found = jb.scan(ring, axes, tuning={"layout": "accelerator"}, **options)
    expected = jb.scan(ring, axes, **options)
    np.testing.assert_allclose(found.mle, expected.mle, atol=1e-3)
    print(f"A lattice agrees on {found.backend} and, by default, on {expected.backend}")
    if (found.backend, expected.backend) != ("xla", "cpu"):
        raise SystemExit("Those are not the expected back ends.")


def interrupt(on_host):
    """Stop a scan that would take hours, as Ctrl-C does."""
    import jax
    import numpy as np

    import jaxbif as jb
    from jaxbif.backends.backend import Stop, Stopped
    from jaxbif.engine.scan import job_for

    axes, stop = {"c": np.linspace(0.5, 5, 1024), "r": np.linspace(0.05, 1, 1024)}, Stop()
    options = {"transient": 0, "steps": 200_000_000, "tuning": CUDA, **WORK["exponent"]}
    job = job_for(jb.models.gompertz, axes, **options)
    executor, began = job.executor(jax.devices()[0], job.grid.size, stop), time.perf_counter()
    threading.Timer(delay := 2.0, stop.set).start()
    try:
        job.compute(executor, [(slice(0, 1024),) * 2])
    except Stopped:
        waited = time.perf_counter() - began - delay
        print(f"A running scan stopped after {waited:.2f} s")
        if on_host or waited < PATIENCE:
            return
    raise SystemExit("It was not stopped in time.")


def time_scans(on_host, contender):
    import jaxbif as jb
    from benchmarks import contenders
    from benchmarks.cases import PUBLISHED
    from benchmarks.exponents import check_agreement
    from benchmarks.reference import axes_of

    side = SIDE_OF_REHEARSAL if on_host else SIDE_ON_CPU if "host" in contender else SIDE
    placed = {
        "jaxbif": {"tuning": CUDA, "devices": 1},
        "jit(vmap)": {"tuning": {"layout": "accelerator"}, "devices": 1},
    }.get(contender, {"devices": "cpu"})
    for name in MAPS:
        model, axes = getattr(jb.models, name), axes_of(PUBLISHED[name], side)
        runs = {
            work: lambda x=options, m=model, a=axes: jb.scan(m, a, progress=False, **x, **placed)
            for work, options in WORK.items()
        }
        if contender == "limit.cu":
            limit, few = contenders.cuda_limit(name, "float64"), axes_of(PUBLISHED[name], 64)
            atlas = jb.scan(model, few, compute="regime", devices="cpu", progress=False)
            check_agreement(contender, limit(few, TRANSIENT, STEPS), atlas)
            runs = {"exponent": lambda run=limit, a=axes: run(a, TRANSIENT, STEPS)}
        for work, run in runs.items():
            first, *later = _seconds(run)
            warm = statistics.median(later)
            print(
                f"{contender}, {name}, {work}, {side}²: {first:.3g} s at first, then {warm:.3g} s"
            )
            _report([contender, name, work, side**2 / warm])


def _seconds(run):
    """A first run, and up to five more while they take less than a second together."""
    times = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 1):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return times


def _report(value):
    print(RESULT + json.dumps(value))


class Parts:
    """Runs this module's functions in processes of their own, and passes on what they print."""

    def __init__(self, on_host):
        self._on_host, self.began = on_host, time.monotonic()
        self.failures = []

    def run(self, function, *arguments, until):
        """What the function reported, by `until` seconds after the start."""
        title, results = " ".join([function.__name__, *arguments]), []
        call = json.dumps([function.__name__, self._on_host, *arguments])
        command = [sys.executable, "-u", "-m", "benchmarks.gpu_test", "--part", call]
        # The checks share the GPU, and first times should include compiling.
        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXBIF_CACHE": "off"}
        with subprocess.Popen(
            command,
            cwd=Path(__file__).parents[1],
            env=os.environ | settings | {"CUDA_CACHE_DISABLE": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            timer = threading.Timer(until - self.elapsed, process.kill)
            timer.start()
            for line in process.stdout:
                if line.startswith(RESULT):
                    results.append(json.loads(line.removeprefix(RESULT)))
                else:
                    print(f"[{self.elapsed:3.0f} s] {line}", end="", flush=True)
            timer.cancel()
        if process.returncode:
            self.failures.append(title + " (out of time)" * (self.elapsed >= until))
            print(f"FAILED: {self.failures[-1]}", flush=True)
        return results

    @property
    def elapsed(self):
        return time.monotonic() - self.began


def _compare(rates):
    def entry(contender, name, work):
        rate, own = rates.get((contender, name, work)), rates.get(("jaxbif", name, work))
        if rate is None or own is None or contender == "jaxbif":
            return "" if rate is None else rate / 1e6
        target = TARGETS.get((contender, work))
        return f"{rate / 1e6:.3g} ({own / rate:.3g} ×{f', target {target}' if target else ''})"

    rows = [[f"{x}, {y}", *(entry(each, x, y) for each in CONTENDERS)] for y in WORK for x in MAPS]
    table(
        "Millions of cells a second in float64 (and jaxbif's speed against it)",
        ["", *CONTENDERS],
        rows,
    )


def main(on_host, only):
    parts = Parts(on_host)
    if not (described := parts.run(describe, until=CHECKING)):
        return 1
    names, side_by_side = described
    with concurrent.futures.ThreadPoolExecutor(side_by_side) as pool:
        if only is None or "lattice" in only:
            pool.submit(parts.run, check_lattice, until=CHECKING)
        for name in names:
            if only is None or name in only:
                pool.submit(parts.run, check, name, until=CHECKING)
    parts.run(interrupt, until=parts.elapsed + 30)
    rates = {}
    for contender in CONTENDERS:
        if (only is None or contender in only) and not (on_host and contender == "limit.cu"):
            found = parts.run(time_scans, contender, until=min(parts.elapsed + TIMING, TOTAL))
            rates |= {tuple(key): rate for *key, rate in found}
    _compare(rates)
    if on_host:
        print("\nThis was a rehearsal on the host. Nothing ran on a GPU.")
    print(f"\nFailed: {'; '.join(parts.failures)}." if parts.failures else "\nAll passed.")
    return int(bool(parts.failures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--on-host", action="store_true", help="rehearse without a GPU")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these checks and contenders")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.part is None:
        raise SystemExit(main(given.on_host, given.only))
    # A scan that falls back on XLA says so in a warning, and that is a failure here.
    warnings.filterwarnings("error", ".*runs through XLA")
    part, *values = json.loads(given.part)
    globals()[part](*values)
