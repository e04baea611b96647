"""Every program of the accelerator's schedule lowers for a GPU and for a TPU."""

import re

import jax
import pytest

from tests.programs import REGIME_PARTS, SCANS, programs_of


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_every_quantity_lowers_without_a_solver_or_a_callback(scan, platform, dtype):
    programs = programs_of(*SCANS[scan], dtype, skip=REGIME_PARTS if scan != "adaptive" else ())
    assert programs
    for program in programs:
        text = program.lowered(jax.devices()[0], platform).as_text()
        assert not re.search("custom_call|callback|stablehlo.sort|dot_general", text), program.name
        assert dtype == "float64" or "f64" not in text, program.name
