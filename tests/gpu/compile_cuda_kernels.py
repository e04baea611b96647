"""Assemble the CUDA back end's kernels with ptxas, as the driver of each card would."""

import re

import pytest

import jaxbif as jb
from benchmarks.cases import PUBLISHED
from benchmarks.cuda_programs import ARCHITECTURES, assembled, programs_of, surveyed_job
from benchmarks.every_kernel import CUDA_SCANS
from benchmarks.reference import axes_of
from jaxbif.backends.cuda.convention import BLOCK

MOST_REGISTERS = 96
# Polishing a cycle multiplies Jacobians. For more states, these alone fill a thread's registers.
MOST_STATES_IN_REGISTERS = 5
STEPPING = ("Transient", "Measurement", "Exponent_discard", "Exponent_measure")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", CUDA_SCANS)
def test_every_kernel_assembles_for_every_card_and_fits_its_call(name, dtype):
    scan = CUDA_SCANS[name]
    job = surveyed_job(scan.model, scan.axes(4, 4), dtype=dtype, **scan.options)
    for kernel in programs_of(job):
        # The driver cannot check that it is given the addresses of the arguments and the arena.
        [parameters] = re.findall(rf"\.entry {kernel.name}\((.*?)\)", kernel.code, re.S)
        assert [each.split()[:2] for each in parameters.split(",")] == [[".param", ".u64"]] * 2
        # Each operation must round as it does on the CPU.
        assert not re.search(r"\.approx|\.full|\.extern|\b(add|sub|mul)(\.ftz)?\.f", kernel.code)
        shared = re.findall(r"\.shared .*\[(\d+)\]", kernel.code.partition("ld.param")[0])
        used = re.findall(r"\.shared\.\w+\s.*\[%\w+\+(\d+)\]", kernel.code)
        assert max(map(int, used), default=0) <= sum(map(int, shared)) - 8 * BLOCK * bool(used)
        for card in ARCHITECTURES.values():
            built = assembled(kernel.code, card)
            if len(scan.model.state_names) <= MOST_STATES_IN_REGISTERS:
                assert not built.spilled_bytes, (kernel.name, card)
            elif kernel.name in STEPPING:
                assert not built.stepping_loops()[0].memory_accesses, (kernel.name, card)


@pytest.mark.parametrize("name", ["gompertz", "henon", "holling_refuge"])
@pytest.mark.parametrize("options", [{"compute": "regime"}, {"compute": "mle", "adaptive": False}])
def test_a_planar_map_steps_in_few_registers_and_without_memory(name, options):
    job = surveyed_job(getattr(jb.models, name), axes_of(PUBLISHED[name], 4), **options)
    for kernel in programs_of(job):
        for card in ARCHITECTURES.values():
            built = assembled(kernel.code, card)
            assert built.registers <= MOST_REGISTERS, (kernel.name, card)
            if kernel.name in STEPPING:
                steps, strides = built.stepping_loops()
                assert (steps.arithmetic > 0, strides.memory_accesses) == (True, 0), kernel.name
