"""The CUDA back end's programs for a scan, and what NVIDIA's assembler makes of them."""

import dataclasses
import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from jaxbif.backends import llvm_batch, programs
from jaxbif.backends.cuda import batch as cuda_batch
from jaxbif.backends.cuda import kernels, ptx
from jaxbif.backends.cuda.arena import Arena
from jaxbif.backends.tuning import Schedule, Tuning
from jaxbif.dynamics.kernel import RoundsKernel
from jaxbif.engine.executor import Executor
from jaxbif.engine.scan import job_for
from jaxbif.engine.stages import iterated

ARCHITECTURES = {"T4": "sm_75", "A100": "sm_80", "H100": "sm_90"}
_MEMORY = ("LDG", "STG", "LDL", "STL", "LD", "ST", "ATOMG", "RED")
_ARITHMETIC = ("DFMA", "DMUL", "DADD", "FFMA", "FMUL", "FADD")


def surveyed_job(model, axes, **options):
    return job_for(model, axes, tuning={"layout": "cuda"}, **options).surveyed(jax.devices()[0])


class _OnlyPtx(Arena):
    """It runs nothing, and its kernels' code is their PTX."""

    target = staticmethod(lambda device: ptx.identity())
    compile = staticmethod(lambda module, device: ptx.emit(module).encode())
    load = staticmethod(bytes.decode)


def programs_of(job):
    """All of a job's kernels, those of rare rounds too."""
    dtype, device = job.settings.dtype, jax.devices()[0]
    schedule = Schedule.choose("cuda", device, dtype, 1, job.grid.size, Tuning())
    executor = Executor(iterated(job.model), dtype, device, schedule)
    only_ptx = mock.patch.object(cuda_batch, "arena_for", return_value=_OnlyPtx)
    with programs.tracing_context(dtype), only_ptx:
        # With one value for each axis, nothing is sent to the device.
        batch = executor.batch({"": np.zeros(1)})
        if job.grid.has_seeds:
            batch = dataclasses.replace(
                batch, cells=batch.cells._replace(seed=batch.put((0.0, 0.0)))
            )
        known = llvm_batch.specs_of(job.inputs({k: v[:1] for k, v in job.grid.varied.items()}))
        known = jax.tree.map(lambda x: dataclasses.replace(x, dtype=np.dtype(dtype)), known)
        found = [batch.helper(kernels.spread_axis, dtype), *map(batch.helper, _COUNTING)]
        for kernel, settings, needs, _ in job.stages:
            given = {name: known[name] for name in needs}
            known |= batch.prepare(kernel, given, settings)
            if isinstance(kernel, RoundsKernel):
                init, rounds = (
                    batch.program(kernel.init, given, ()),
                    kernel.rounds(batch.loop, settings),
                )
                found += [init, *(batch.program_for(each, init.outputs) for each in rounds)]
                found.append(batch.program(kernel.finish, init.outputs, ()))
            else:
                found.append(
                    batch.program(kernel.compute, given, batch.shared(batch.loop, settings))
                )
    return [each.ready() for each in dict.fromkeys(found)]


_COUNTING = (kernels.tally, kernels.pack)


def tool(name):
    """One of NVIDIA's programs, from its wheel or else from the PATH."""
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations if wheels else ()
    found = [path for each in folders for path in Path(each).glob(f"*/bin/{name}")]
    if path := (found[0] if found else shutil.which(name)):
        return str(path)
    raise FileNotFoundError(f"NVIDIA's {name} is not installed. `make gpu-check` installs it.")


class Loop(NamedTuple):
    """The machine instructions in one turn of a loop, without their operands."""

    instructions: list[str]
    depth: int
    is_innermost: bool

    def count(self, kinds):
        return sum(each in kinds for each in self.instructions)

    @property
    def arithmetic(self):
        return self.count(_ARITHMETIC)

    @property
    def memory_accesses(self):
        return self.count(_MEMORY)


class Assembled(NamedTuple):
    registers: int
    spilled_bytes: int
    binary: bytes

    def loops(self):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel").write_bytes(self.binary)
            command = [tool("nvdisasm"), "-c", "kernel"]
            done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        instructions, labels, spans = [], {}, []
        for line in done.stdout.splitlines():
            if label := re.match(r"(\.L_x_\d+):", line):
                labels[label[1]] = len(instructions)
            elif found := re.match(r"\s*/\*\w+\*/\s*(?:@\S+\s+)?(\w+)(?:.*(\.L_x_\d+))?", line):
                instructions.append(found[1])
                if found[1] == "BRA" and found[2] in labels:
                    spans.append(range(labels[found[2]], len(instructions)))

        def holds(outer, inner):
            return outer != inner and outer.start <= inner.start and inner.stop <= outer.stop

        return [
            Loop(
                instructions[span.start : span.stop],
                sum(holds(each, span) for each in spans),
                not any(holds(span, each) for each in spans),
            )
            for span in spans
        ]

    def stepping_loops(self):
        """The loop over a stride's steps, and the loop over strides, in a kernel that has them."""
        loops = self.loops()
        inner = [x for x in loops if x.is_innermost and x.depth]
        steps = max(inner, key=lambda x: (x.depth, x.arithmetic))
        around = [x for x in loops if x.depth == steps.depth - 1 and not x.is_innermost]
        return steps, max(around, key=lambda x: x.arithmetic)


def assembled(ptx, architecture="sm_90", unrolls=True):
    """ptxas is the part of the driver that compiles PTX."""
    if not unrolls:
        ptx = ptx.replace(".address_size 64", '.address_size 64\n.pragma "nounroll";')
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [tool("ptxas"), "-v", f"-arch={architecture}", "kernel.ptx", "-o", "kernel"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        binary = Path(folder, "kernel").read_bytes()
    spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", done.stderr)))
    return Assembled(int(re.search(r"Used (\d+) registers", done.stderr)[1]), spills, binary)
