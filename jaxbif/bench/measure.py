"""One run of the benchmark, as a report that JSON can hold."""

import dataclasses
import functools
import math
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxbif.backends import cache, counts, programs
from jaxbif.backends.choice import layout_on
from jaxbif.backends.devices import describe, read_devices, usable_cores
from jaxbif.backends.tuning import Tuning
from jaxbif.bench import checks
from jaxbif.bench.reports import REPORT_FORMAT
from jaxbif.engine.scan import scan
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.version import __version__

_MODELS = ("holling_refuge", "refuge_food", "henon")
_WORK = {"exponent": {"compute": "mle", "adaptive": False}, "atlas": {}}
# A setting must beat the default by this much, or noise would choose it.
_WORTHWHILE = 0.95
# For each layout, the default settings and the others to try. An accelerator's batch is its pool,
# which is best as large as its memory allows.
_TRIALS: dict[str, tuple[dict[str, int], dict[str, tuple[int, ...]]]] = {
    "cpu": ({"batch": 2**15, "unroll": 32}, {"unroll": (16, 64), "batch": (2**13, 2**17)}),
    "cuda": ({"unroll": 32}, {"unroll": (16, 64)}),
    "accelerator": ({"unroll": 8}, {"unroll": (16,)}),
}


@dataclasses.dataclass
class Bench:
    """`seconds` is the time to aim for. Compiling cannot be cut short, so it may take longer."""

    devices: Any
    seconds: float
    say: Callable[[str], None]
    tuning: dict[str, int] = dataclasses.field(default_factory=dict)

    def run(self) -> dict[str, Any]:
        # Otherwise the time spent compiling would mean nothing.
        with cache.suspended():
            programs.forget()
            return self._report()

    def _report(self) -> dict[str, Any]:
        began = time.perf_counter()
        local = read_devices(self.devices)
        on_cpu = local[0].platform == "cpu"
        dtypes = ("float32",) if local[0].platform == "tpu" else ("float64", "float32")
        # An accelerator needs about a million cells to be kept busy.
        sides = (128, 256) if on_cpu else (1024, 2048)
        trials = self._tune(dtypes[0], sides[-1], layout_on(local[0], Tuning()))
        results, checked = [], []
        for dtype in dtypes:
            for name in _MODELS:
                self.say(f"Timing {name} in {dtype}")
                results += [self._timed(name, dtype, side, "exponent") for side in sides]
            checked += [(dtype, each) for each in checks.reference_checks(self._scan, dtype)]
        # The first result reuses the program that its tuning trial compiled.
        chosen = next(each for each in trials if each.items() >= self.tuning.items())
        results[0]["compile_seconds"] += chosen["compile_seconds"]
        self.say("Timing the adaptive default scan")
        results += [self._timed("henon", dtypes[0], side, "atlas") for side in sides]
        checked += [(dtypes[0], each) for each in checks.atlas_checks(self._scan, dtypes[0])]
        return {
            "jaxbif_bench": REPORT_FORMAT,
            "hardware": {
                "platform": local[0].platform,
                "devices": describe(local),
                "processor": _processor(),
                "cores": usable_cores(),
                "system": platform.platform(terse=True),
            },
            "versions": {
                "jaxbif": __version__,
                "jax": jax.__version__,
                "jaxlib": jaxlib.__version__,
                "python": platform.python_version(),
            },
            "checks": [_plain(dtype, each) for dtype, each in checked],
            "tuning": self.tuning,
            "tuning_trials": trials,
            "results": results,
            "seconds": time.perf_counter() - began,
        }

    def _scan(self, model: Any, axes: Any, **options: Any) -> Any:
        return scan(
            model, axes, devices=self.devices, progress=False, **{"tuning": self.tuning, **options}
        )

    def _tune(self, dtype: str, side: int, layout: str) -> list[dict[str, Any]]:
        """One setting at a time, from the default, while the first third of the time lasts."""
        self.tuning, others = _TRIALS[layout]
        deadline = time.perf_counter() + self.seconds / 3
        trials: list[dict[str, Any]] = []

        def trial(tuning: dict[str, int]) -> float:
            self.say("Trying " + " ".join(f"{name}={value}" for name, value in tuning.items()))
            timed = self._timed(_MODELS[0], dtype, side, "exponent", tuning=tuning)
            trials.append({**tuning, **{key: timed[key] for key in ("compile_seconds", "seconds")}})
            return timed["seconds"]  # type: ignore[no-any-return]

        best = trial(self.tuning)
        for name, value in ((name, each) for name, values in others.items() for each in values):
            if time.perf_counter() > deadline:
                break
            candidate = {**self.tuning, name: value}
            if (seconds := trial(candidate)) < _WORTHWHILE * best:
                best, self.tuning = seconds, candidate
        return trials

    def _timed(self, name: str, dtype: str, side: int, work: str, **options: Any) -> dict[str, Any]:
        axes = {key: np.linspace(*ends, side) for key, ends in CATALOG[name].window.items()}
        run = functools.partial(
            self._scan, built_in(name), axes, dtype=dtype, **_WORK[work], **options
        )
        compiled_before = programs.compile_clock.seconds
        with counts.counting() as counted:
            backend = run().attrs["backend"]
        compile_seconds = programs.compile_clock.seconds - compiled_before
        times: list[float] = []
        while not times or (sum(times) < self.seconds / 100 and len(times) < 9):
            began = time.perf_counter()
            run()
            times.append(time.perf_counter() - began)
        seconds = float(np.median(times))
        return {
            "work": work,
            "model": name,
            "dtype": dtype,
            "side": side,
            "backend": backend,
            "compile_seconds": compile_seconds,
            "seconds": seconds,
            "cells_per_second": side * side / seconds,
            "counts": dataclasses.asdict(counted),
        }


def _plain(dtype: str, check: checks.Check) -> dict[str, Any]:
    # JSON has no NaN.
    found = check.found if math.isfinite(check.found) else None
    return {**check._asdict(), "found": found, "dtype": dtype, "passed": check.passed}


def _processor() -> str:
    try:
        names = re.findall(r"(?m)^model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    except OSError:
        names = []
    return names[0] if names else platform.processor() or platform.machine()
