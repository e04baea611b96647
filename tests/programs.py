"""The programs of a scan, traced for the accelerator layout but not run."""

import dataclasses

import jax
import numpy as np

import jaxbif as jb
from benchmarks.device_programs import prepared
from jaxbif.engine.scan import job_for
from jaxbif.engine.surveys.catalogue import Catalogue
from jaxbif.kernels.attractors.multistability import no_signatures

HOLLING = jb.models.holling_refuge
PLANE = {"h": np.linspace(0.5, 6, 1024), "K": np.linspace(15, 220, 1024)}
STARTS = {"x": np.linspace(1, 40, 1024), "y": np.linspace(1, 20, 1024)}
FIXED = {"adaptive": False}


@jb.model(start=(0.1, 0.2, 0.3, 0.4))
def four_states(x, y, z, w, *, h=1.76, K=0.1):
    return h - z * z - K * w, x, y, z


@jb.model(start=0.4, time="n", forcing_period=12)
def seasonal(x, *, n, h=1.0, K=0.1):
    return x * np.exp(h + K * np.sin(np.pi * n / 6) - x)


@jb.model(start=0.4, noise={"xi": "normal"})
def noisy(x, *, xi, h=1.0, K=0.1):
    return x * np.exp(h + K * xi - x)


@jb.model(start=np.linspace(0.1, 0.9, 40))
def ring(x, *, h=1.0, K=0.1):
    return h * x * (1 - x) + K * np.roll(x, 1)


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
    "sali": (HOLLING, STARTS, {"compute": "sali"}),
    "adaptive": (
        HOLLING,
        PLANE,
        {"compute": ["mle", "regime", "spectrum", "rotation", "statistics", "samples"]},
    ),
    "starts and sweep": (HOLLING, PLANE, {"compute": "regime", "starts": 2, "sweep": "h:up"}),
    "periodic forcing": (seasonal, PLANE, {"compute": "samples"}),
    "noise": (noisy, PLANE, {"compute": ["regime", "samples"]}),
    "lattice": (
        ring,
        PLANE,
        {"compute": ["spectrum", "sali", "statistics", "samples"], "modes": 2},
    ),
    "basins": (HOLLING, STARTS, {"compute": "basins"}),
    "four states": (
        four_states.with_equilibria({"far": lambda h: (np.nan,) * 4}),
        PLANE,
        {"compute": ["stability", "spectrum"], **FIXED},
    ),
}


REGIME_PARTS = ("AdaptiveRegime", "Transient", "Measurement", "Polish", "ReducePeriod")


def programs_of(model, axes, options, dtype="float64", skip=()):
    """Those whose names begin with none of `skip`."""
    job = job_for(model, axes, dtype=dtype, tuning={"layout": "accelerator"}, **options)
    if "basins" in job.settings.compute:
        with jax.enable_x64(True):
            known = jax.tree.map(np.asarray, no_signatures(4, len(model.start), dtype))
        job = dataclasses.replace(job, catalogue=Catalogue(known, 0))
    else:
        job = job.surveyed(jax.devices()[0])
    return [each for each in prepared(job) if not each.name.startswith(skip)]
