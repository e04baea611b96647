"""What a default scan asks of a GPU, by counting: python -m benchmarks.accelerator [SIDE ...].

The scan runs on the CPU with the accelerator's schedule. Its programs are then compiled for an
H100, which needs the environment of `make gpu-check`, and their kernels are counted. It takes some
minutes for each atlas.

Targets at 2048²: 70% of lane-steps useful; at most 1.5 times the launches of 1024²; a few waits in
a round; one kernel for eight steps.
"""

import argparse
import concurrent.futures
import time

import numpy as np

import jaxbif as jb
from benchmarks import device_programs
from benchmarks.cases import PUBLISHED
from benchmarks.reference import axes_of
from benchmarks.timing import table
from benchmarks.waits import readme_model
from jaxbif.backends import counts
from jaxbif.backends.devices import usable_cores
from jaxbif.backends.programs import tracing_context

MAPS = ("gompertz", "henon", "holling_refuge")
OPTIONS = {"tuning": {"layout": "accelerator"}, "progress": False}
STRIDE = 8


def compiled_side_by_side(programs, device):
    """As the engine does: one thread traces while the others compile."""

    def compile(lowered, dtype):
        with tracing_context(dtype):
            return device_programs.Compiled(lowered.compile().as_text())

    with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
        futures = [pool.submit(compile, each.lowered(device), each.dtype) for each in programs]
        return [each.result() for each in futures]


def atlas_row(name, side, device):
    with (
        device_programs.recording() as programs,
        device_programs.long_loops_by_simd(),
        counts.counting() as counted,
    ):
        jb.scan(
            getattr(jb.models, name), axes_of(PUBLISHED[name], side), compute="regime", **OPTIONS
        )
    programs = [each for each in programs if each.calls]
    pairs = list(zip(programs, compiled_side_by_side(programs, device), strict=True))
    totals = [(each.calls, compiled.totals()) for each, compiled in pairs]
    traffic = {}
    for program, compiled in pairs:
        for _, _, moved in compiled.innermost_loops(1) if program.role[0] == "step" else ():
            traffic.setdefault(program.name, moved / program.role[1] / STRIDE)
    return [
        f"{name}, {side}²",
        f"{counted.useful_share:.0%}",
        counted.rounds,
        f"{counted.programs:,}",
        f"{sum(calls * each['launches'] for calls, each in totals):,}",
        counted.waits + sum(calls * each["open_loops"] for calls, each in totals),
        counted.bytes_moved / side**2,
        traffic["Transient_step"],
        traffic["Measurement_step"],
    ]


def compile_time(side, device):
    axes = {"r": np.linspace(0.5, 3, side), "a": np.linspace(0.5, 5, side)}
    with device_programs.recording() as programs, device_programs.long_loops_by_simd():
        jb.scan(jb.parse_model(readme_model()), axes, **OPTIONS)
    began = time.perf_counter()
    compiled_side_by_side(programs, device)
    return [f"{side}²", len(programs), time.perf_counter() - began]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sides", nargs="*", type=int, default=[1024, 2048], metavar="SIDE")
    parser.add_argument("--maps", nargs="*", default=MAPS, choices=MAPS)
    arguments, device = parser.parse_args(), device_programs.h100()
    header = [
        "",
        "useful lane-steps",
        "rounds",
        "programs run",
        "launches",
        "waits",
        "bytes to and from the host, a cell",
    ]
    header += ["bytes a cell-step, transient", "with a tangent"]
    rows = (atlas_row(name, side, device) for name in arguments.maps for side in arguments.sides)
    table("A default regime scan on the accelerator's schedule", header, rows)
    header = ["cells", "programs", "seconds"]
    row = compile_time(min(arguments.sides), device)
    table("Tracing and compiling the README model's default scan for an H100", header, [row])


if __name__ == "__main__":
    main()
