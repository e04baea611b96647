"""The processor and system to compile for, and the two uses of LLVM: emitting and linking code."""

import contextlib
import dataclasses
import functools
import platform
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

from jaxbif.backends.llvm.ir.values import Unsupported

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine, ModuleRef, TargetMachine

_ARCHITECTURES = {"x86_64": "x86_64", "amd64": "x86_64", "arm64": "aarch64", "aarch64": "aarch64"}


@functools.cache
def llvm_binding() -> ModuleType:
    """Return `llvmlite.binding`. It is imported on first use, since a TPU needs none of it."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@contextlib.contextmanager
def verified_module(text: str, triple: str, attributes: str) -> Iterator["ModuleRef"]:
    """Parse LLVM IR for a target, with `attributes` as its group #0, and verify it.

    On faulty IR the code generator would end the process, whereas this raises an error.
    """
    llvm = llvm_binding()
    text = f'target triple = "{triple}"\n{text}\nattributes #0 = {{{attributes}}}'
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()
        yield module


@dataclasses.dataclass(frozen=True)
class Target:
    """A machine to compile for. `system` is named as in `sys.platform`, the rest as in LLVM."""

    architecture: str
    system: str
    processor: str
    features: tuple[str, ...]

    @property
    def is_supported(self) -> bool:
        if self.architecture == "x86_64":
            return {"+avx2", "+fma"} <= set(self.features) and "-avx" not in self.features
        return self.architecture == "aarch64"

    @property
    def vector_bytes(self) -> int:
        if self.architecture == "aarch64":
            return 16
        return 64 if "+avx512f" in self.features else 32

    @property
    def has_mask_registers(self) -> bool:
        return "+avx512f" in self.features

    @property
    def triple(self) -> str:
        """LLVM's name for the architecture and the system.

        Windows gets ELF code too. LLVM's linker wants that format there, and code for a Windows
        triple calls `__chkstk`, which the linker cannot find.
        """
        if self.system == "darwin":
            return f"{self.architecture}-apple-macosx11.0"
        return f"{self.architecture}-unknown-linux-gnu"

    @property
    def calling_convention(self) -> str:
        """The convention of a function that Python calls."""
        return "win64cc" if (self.architecture, self.system) == ("x86_64", "win32") else "ccc"

    @property
    def attributes(self) -> str:
        """The attributes that every function gets."""
        # LLVM keeps to 256-bit vectors unless it is told that wider ones are welcome.
        common = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
        # Only with a frame pointer does LLVM align the stack for the vectors that it spills. A loop
        # that carries one across two cache lines can take three times as long.
        common += ' "frame-pointer"="all"'
        # Windows grows a stack one page at a time, and may write below the stack pointer.
        return common + ' noredzone "probe-stack"="inline-asm"' * (self.system == "win32")

    def _machine(self, optimises: bool = True) -> "TargetMachine":
        # A feature turns on those that it builds on, so the ones that the machine lacks go last.
        features = tuple(sorted(self.features, key=lambda each: each.startswith("-")))
        if self.architecture == "aarch64" and "+sve" not in features:
            # Linux on Apple's M4 may list sve2, which that has only in SME's streaming mode. A
            # processor's name implies SVE too, even in a virtual machine that has it turned off.
            features += ("-sve",)
        if (self.architecture, self.system) == ("aarch64", "win32"):
            features += ("+reserve-x18",)
        target = llvm_binding().Target.from_triple(self.triple)
        return target.create_target_machine(
            self.processor, ",".join(features), opt=int(optimises), reloc="pic", codemodel="small"
        )

    def emit(self, text: str, optimises: bool = True) -> bytes:
        """Return the object code for a module of LLVM IR. Other Python threads run meanwhile."""
        with (
            verified_module(text, self.triple, self.attributes) as module,
            self._machine(optimises) as machine,
        ):
            return machine.emit_object(module)

    def link(self, objects: Sequence[bytes]) -> "ExecutionEngine":
        """Return an engine that holds this object code in memory for as long as it lives."""
        llvm = llvm_binding()
        empty = llvm.parse_assembly(f'target triple = "{self.triple}"')
        # llvmlite's own memory manager keeps code and constants within reach of each other.
        engine = llvm.create_mcjit_compiler(empty, self._machine(), use_lmm=True)
        for each in objects:
            engine.add_object_file(llvm.ObjectFileRef.from_data(each))
        return engine

    def __str__(self) -> str:
        version = ".".join(map(str, llvm_binding().llvm_version_info))
        return (
            f"{self.triple} {self.system} {self.processor} {','.join(self.features)} LLVM {version}"
        )


@functools.cache
def host() -> Target:
    llvm = llvm_binding()
    try:
        features = tuple(llvm.get_host_cpu_features().flatten().split(","))
    except RuntimeError:  # Some ARM systems do not say. All of them have what is needed.
        features = ()
    architecture = llvm.get_process_triple().split("-")[0]
    architecture = _ARCHITECTURES.get(architecture, architecture)
    return Target(architecture, sys.platform, llvm.get_host_cpu_name(), features)


def supported_host() -> Target:
    if not host().is_supported:
        raise Unsupported(f"this processor ({platform.machine()}, {host().processor})")
    return host()


def is_available() -> bool:
    """Whether this is an x86-64 processor with AVX2 and FMA, or an ARM64 one."""
    try:
        return host().is_supported
    except (ImportError, OSError):  # llvmlite is missing, or cannot load its library.
        return False


def identity() -> str:
    """Return all that machine code depends on besides its source: system, processor and LLVM."""
    return str(host())
