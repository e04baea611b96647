"""The programs of a scan, traced for the accelerator layout but not run."""

import dataclasses

import jax
import numpy as np

import jaxbif as jb
from jaxbif.engine.catalogue import Catalogue
from jaxbif.engine.scan import job_for
from jaxbif.kernels.multistability import no_portraits

HOLLING = jb.models.holling_refuge
PLANE = {"h": np.linspace(0.5, 6, 1024), "K": np.linspace(15, 220, 1024)}
STARTS = {"x": np.linspace(1, 40, 1024), "y": np.linspace(1, 20, 1024)}
FIXED = {"adaptive": False}


@jb.model(start=(0.1, 0.2, 0.3, 0.4))
def four_states(x, y, z, w, *, h=1.76, K=0.1):
    return h - z * z - K * w, x, y, z


# Every `compute` group in both modes, and the options that bring kernels of their own.
SCANS = {
    "stability": (HOLLING, PLANE, {"compute": "stability"}),
    "stability, searched": (HOLLING.with_equilibria(None), PLANE, {"compute": "stability"}),
    "mle, fixed": (HOLLING, PLANE, {"compute": "mle", **FIXED}),
    "regime, fixed": (HOLLING, PLANE, {"compute": "regime", **FIXED}),
    "spectrum and statistics, fixed": (
        HOLLING,
        PLANE,
        {"compute": ["spectrum", "statistics"], **FIXED},
    ),
    "adaptive": (
        HOLLING,
        PLANE,
        {"compute": ["mle", "regime", "spectrum", "rotation", "statistics", "samples"]},
    ),
    "starts and sweep": (HOLLING, PLANE, {"compute": "regime", "starts": 2, "sweep": "h:up"}),
    "basins": (HOLLING, STARTS, {"compute": "basins"}),
    "four states": (
        four_states.with_equilibria({"far": lambda h: (np.nan,) * 4}),
        PLANE,
        {"compute": ["stability", "spectrum"], **FIXED},
    ),
}


def traced_programs(model, axes, options, device=None, dtype="float64", skip=()):
    """For each distinct kernel, its name and its traced program. Use them in the same precision."""
    job = job_for(model, axes, dtype=dtype, tuning={"layout": "accelerator"}, **options)
    if "basins" in job.settings.compute:
        known = jax.tree.map(np.asarray, no_portraits(4, len(model.start), dtype))
        job = dataclasses.replace(job, catalogue=Catalogue(known, 0))
    else:
        job = job.surveyed(jax.devices()[0])
    executor = job.executor(jax.devices()[0])
    values = {name: each[:1] for name, each in job.grid.axes.items()}
    results, outputs = job.inputs(values), {}
    for call in executor.calls(job.stages, values, results):
        key = (call.kernel, tuple(call.given))
        if key not in outputs:
            traced = jax.jit(call.function()).trace(*call.shapes(device))
            outputs[key] = traced.out_info
            if type(call.kernel).__name__ not in skip:
                yield type(call.kernel).__name__, traced
        results.update(outputs[key])
