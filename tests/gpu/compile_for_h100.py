"""Compile every kernel with XLA's real GPU compiler, which needs no GPU. See `make gpu-check`."""

import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import topologies

import jaxbif as jb
from tests.programs import FIXED, SCANS, traced_programs

pytestmark = pytest.mark.usefixtures("x64")
UNROLL = 8


@pytest.fixture(scope="module")
def h100():
    description = Path(__file__).with_name("h100.txtpb").read_text()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def computations(hlo):
    hlo = re.sub(r", metadata=\{[^}]*\}", "", hlo)
    return dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.S | re.M))


def stepping_loops(hlo):
    """For each innermost loop of known length: its trips, and the grid-wide kernels in its body."""
    bodies = computations(hlo)
    for text in bodies.values():
        for body, trips in re.findall(
            r' while\(.*body=%([\w.\-]+).*"known_trip_count":\{"n":"(\d+)"', text
        ):
            if " while(" not in bodies[body]:
                launches = re.findall(r"= (.*?) (?:fusion|copy|custom-call)\(", bodies[body])
                shapes = (re.findall(r"\[([\d,]+)\]", each) for each in launches)
                sizes = (
                    max((math.prod(map(int, s.split(","))) for s in each), default=1)
                    for each in shapes
                )
                yield int(trips), sum(size >= 2**16 for size in sizes)


def assert_stays_on_device(name, hlo):
    assert "fusion(" in hlo
    assert re.findall(r'custom_call_target="([^"]+)"', hlo) == [], name
    assert not re.search(r" (infeed|outfeed|send|recv|sort|cholesky|triangular-solve)\(", hlo), name


@pytest.mark.parametrize("scan", SCANS)
def test_no_solver_call_or_host_callback(h100, scan):
    skip = ("AdaptiveRegime",) if scan != "adaptive" else ()
    programs = list(traced_programs(*SCANS[scan], h100, skip=skip))
    assert programs
    for name, traced in programs:
        hlo = traced.lower().compile().as_text()
        assert_stays_on_device(name, hlo)
        if name == "AdaptiveRegime":
            # The transient and the window, each in runs of 128 steps.
            assert [
                kernels for trips, kernels in stepping_loops(hlo) if trips == 128 // UNROLL
            ] == [1, 1]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["holling_refuge", "refuge_food", "henon"])
def test_one_kernel_takes_eight_steps(h100, name, dtype):
    model = getattr(jb.models, name)
    axes = {each: np.linspace(0.1, 1, 1024) for each in list(model.params)[-2:]}
    # So that the transient's loop and the exponent's can be told by their trips.
    options = {
        "compute": "mle",
        "transient": 128 + UNROLL * 101,
        "steps": 16 * UNROLL * 23,
        **FIXED,
    }
    with jax.enable_x64(dtype == "float64"):
        ((_, traced),) = traced_programs(model, axes, options, h100, dtype)
        hlo = traced.lower().compile().as_text()
    assert_stays_on_device(name, hlo)
    kernels = dict(stepping_loops(hlo))
    assert (kernels[101], kernels[23]) == (1, 1)
