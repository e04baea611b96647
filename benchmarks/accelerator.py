"""What XLA's back end asks of a GPU, by counting: python -m benchmarks.accelerator [SIDE ...].

The scan makes the calls of the accelerator's schedule. Its programs are then compiled for an H100,
which needs the environment of `make gpu-check`, and their kernels are counted. It takes about a
minute for each atlas.

Targets at 2048²: 70% of lane-steps useful; at most 1.5 times the launches of 1024²; a few waits in
a round; one kernel for eight steps.
"""

import argparse

import jaxbif as jb
from benchmarks import device_programs
from benchmarks.cases import PUBLISHED
from benchmarks.dry_run import dry_run
from benchmarks.reference import axes_of
from benchmarks.timing import table

MAPS = ("gompertz", "henon", "holling_refuge")
STRIDE = 8


def atlas_row(name, side, device):
    axes = axes_of(PUBLISHED[name], side)
    programs, counted = dry_run(getattr(jb.models, name), axes, compute="regime")
    pairs = [(each, each.compiled(device)) for each in programs if each.calls]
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


if __name__ == "__main__":
    main()
