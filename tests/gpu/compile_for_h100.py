"""Compile XLA's back end with its real GPU compiler, which needs no GPU. See `make gpu-check`."""

import re

import numpy as np
import pytest

import jaxbif as jb
from benchmarks import device_programs
from benchmarks.every_kernel import FIXED
from jaxbif.backends.programs import tracing_context
from jaxbif.backends.xla import compiling
from tests.programs import REGIME_PARTS, SCANS, programs_of

UNROLL = 8
GRID_WIDE = 2**12


@pytest.fixture(scope="module")
def h100():
    return device_programs.h100()


def compiled(program, device):
    result = program.compiled(device)
    assert re.findall(r'custom_call_target="([^"]+)"', result.text) == [], program.name
    host_or_library = r" (infeed|outfeed|send|recv|sort|cholesky|triangular-solve)\("
    assert not re.search(host_or_library, result.text), program.name
    return result


@pytest.mark.parametrize("scan", SCANS)
def test_no_solver_call_or_host_callback(h100, scan):
    programs = programs_of(*SCANS[scan], skip=REGIME_PARTS if scan != "adaptive" else ())
    results = {each.name: compiled(each, h100) for each in programs}
    assert any("fusion(" in each.text for each in results.values())
    if scan == "adaptive":
        assert not [name for name, each in results.items() if each.totals()["open_loops"]]
        for name in ("Transient_step", "Measurement_step"):
            loops = results[name].innermost_loops(GRID_WIDE)
            assert [(trips, kernels) for trips, kernels, _ in loops] == [(128 // UNROLL, 1)]
            # The only other launch of a stride is that of the loop's counter.
            assert [kernels for _, kernels, _ in results[name].innermost_loops(1)] == [2]


def test_this_xla_knows_the_options_that_shorten_compiling(h100):
    program = programs_of(*SCANS["stability"])[0]
    with tracing_context(program.dtype):
        assert "fusion(" in program.lowered(h100).compile(compiling.GPU_OPTIONS).as_text()


def test_an_xla_that_does_not_compiles_without_them(h100, monkeypatch):
    monkeypatch.setitem(compiling.GPU_OPTIONS, "xla_gpu_no_such_option", True)
    assert "fusion(" in programs_of(*SCANS["stability"])[0].compiled(h100).text


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["holling_refuge", "refuge_food", "henon"])
def test_one_kernel_takes_eight_steps(h100, name, dtype):
    model = getattr(jb.models, name)
    axes = {each: np.linspace(0.1, 1, 1024) for each in list(model.params)[-2:]}
    # So that the transient's loop and the exponent's can be told by their trips.
    options = {"compute": "mle", "transient": 128 + UNROLL * 101, "steps": 16 * UNROLL * 23}
    kernels = {
        trips: count
        for program in programs_of(model, axes, options | FIXED, dtype)
        if program.name.endswith(("discard", "measure"))
        for trips, count, _ in compiled(program, h100).innermost_loops(GRID_WIDE)
    }
    assert (kernels[101], kernels[23]) == (1, 1)
