"""The CUDA back end's launches and machine code: python -m benchmarks.cuda [PART ...].

No part needs a GPU. `code` needs nvcc, and the environment of `make gpu-check`.

Targets, for atlases of 2048² cells:
    counts: at most 1,000 launches; 85% of the warps' lane-steps useful.
    code: at most 96 registers and no spills; no memory access in the stepping loops; at most 1.5
        times limit.cu's instructions a step.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jaxbif as jb
from benchmarks.cases import PUBLISHED
from benchmarks.cuda_programs import ARCHITECTURES, assembled, programs_of, surveyed_job
from benchmarks.reference import axes_of
from benchmarks.timing import table
from jaxbif.backends import counts

MAPS = ("gompertz", "henon", "holling_refuge")
CUDA = {"layout": "cuda"}


def _counted(name, side):
    """After a small scan, so that compiling and the check of the kernels are left out."""
    model, options = getattr(jb.models, name), {"compute": "regime", "progress": False}
    jb.scan(model, axes_of(PUBLISHED[name], 64), tuning=CUDA, **options)
    with counts.counting() as counted:
        atlas = jb.scan(model, axes_of(PUBLISHED[name], side), tuning=CUDA, **options)
    same = atlas.equals(jb.scan(model, axes_of(PUBLISHED[name], side), **options))
    useful, moved = f"{counted.useful_share:.1%}", counted.bytes_moved / side**2
    return [name, counted.rounds, counted.programs, counted.waits, useful, moved, same]


def launches(side):
    """The kernels run on one core, a thread at a time, so this takes some minutes."""
    header = ["", "rounds", "launches", "waits", "useful lane-steps", "bytes a cell"]
    header += ["equals the CPU's atlas"]
    table(f"Regimes of {side}² cells", header, (_counted(name, side) for name in MAPS))


def _limit_ptx(name, *flags):
    source = Path(__file__).with_name("limit.cu")
    command = ["nvcc", "-O3", "-ptx", "-arch=sm_90", f"-D{name}", "-DREAL=double", *flags, source]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "-o", "limit.ptx"], cwd=folder, check=True)
        text = Path(folder, "limit.ptx").read_text()
    # The toolkit may be newer than the assembler from a wheel.
    return "\n".join(".version 8.0" if x.startswith(".version") else x for x in text.splitlines())


def _per_step(ptx, rolled_ptx):
    """A turn of an unrolled loop takes as many steps as it has times the arithmetic."""
    turn = assembled(ptx).stepping_loops()[0]
    step = assembled(rolled_ptx, unrolls=False).stepping_loops()[0]
    return len(turn.instructions) / round(turn.arithmetic / step.arithmetic)


def _code_of(name):
    model, axes = getattr(jb.models, name), axes_of(PUBLISHED[name], 2)
    jobs = ({"compute": "regime"}, {"compute": "mle", "adaptive": False})
    found = {
        kernel.name: kernel.code
        for options in jobs
        for kernel in programs_of(surveyed_job(model, axes, **options))
    }
    all_built = [assembled(x, card) for x in found.values() for card in ARCHITECTURES.values()]
    stepping = ("Transient", "Measurement", "Exponent_discard", "Exponent_measure")
    accesses = sum(assembled(found[x]).stepping_loops()[1].memory_accesses for x in stepping)
    limit = _per_step(_limit_ptx(name), _limit_ptx(name, "-DONE_STEP_A_TURN"))
    own = [_per_step(found[x], found[x]) for x in ("Exponent_measure", "Measurement")]
    registers, spills = max(x.registers for x in all_built), sum(x.spilled_bytes for x in all_built)
    return [name, registers, spills, accesses, limit, *(f"{x:.3g} ({x / limit:.2f})" for x in own)]


def code(side):
    header = ["", "most registers", "bytes spilled", "memory accesses in a stride"]
    header += ["instructions a step: limit.cu", "the exponent", "a regime's window"]
    table("The kernels in float64", header, map(_code_of, MAPS))


PARTS = {"counts": launches, "code": code}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--side", type=int, default=2048)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.side)
