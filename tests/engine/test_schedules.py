"""The accelerator's layout: run on the CPU against the CPU's own, and lowered for both kinds."""

import re

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from tests.helpers import window
from tests.programs import SCANS, traced_programs

# XLA's CPU compiler is slow on long unrolled strides; the logic is the same for short ones.
WIDE = {"layout": "accelerator", "unroll": 2}


def test_both_schedules_give_the_same_fixed_step_results():
    options = {"compute": ["stability", "mle", "spectrum", "statistics"], "adaptive": False}
    options |= {"transient": 13, "steps": 37}
    axes = window("gompertz", 23, 19) | {"r": np.linspace(0.05, 1, 19)}
    narrow = jb.scan(jb.models.gompertz, axes, **options)
    wide = jb.scan(jb.models.gompertz, axes, tuning=WIDE, **options)
    same = ["kaplan_yorke"]
    xr.testing.assert_allclose(wide.drop_vars(same), narrow.drop_vars(same), rtol=1e-6, atol=1e-9)


def test_both_schedules_give_the_same_regimes():
    axes = {"a": np.linspace(0, 1.6, 40), "b": np.linspace(-0.3, 0.3, 30)}
    narrow = jb.scan(jb.models.henon, axes, compute="regime", max_steps=20_000)
    wide = jb.scan(jb.models.henon, axes, compute="regime", max_steps=20_000, tuning=WIDE)
    same = (narrow.regime == wide.regime) & (narrow.period == wide.period)
    assert same.mean() > 0.99
    cycles = (same & (narrow.period > 0) & (narrow.mle > -5)).values
    np.testing.assert_allclose(wide.mle.values[cycles], narrow.mle.values[cycles], atol=1e-9)
    chaos = (same & (narrow.regime == 4)).values
    assert (
        (np.abs(wide.mle - narrow.mle) < 4 * np.hypot(wide.mle_error, narrow.mle_error))
        .values[chaos]
        .all()
    )


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_every_group_lowers_without_a_solver_or_a_callback(scan, platform, dtype):
    skip = ("AdaptiveRegime",) if scan != "adaptive" else ()
    with jax.enable_x64(dtype == "float64"):
        programs = list(traced_programs(*SCANS[scan], dtype=dtype, skip=skip))
        assert programs
        for name, traced in programs:
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            assert not re.search("custom_call|callback|stablehlo.sort|dot_general", text), name
            assert dtype == "float64" or "f64" not in text, name
