"""An arena in the host's memory, whose kernels are built for the CPU and run a thread at a time.

The IR, the arguments and the schedule are those of a GPU. What a GPU would not forgive is made to
show: new memory holds garbage, and a write beside an array is an error.
"""

import ctypes
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxbif.backends import llvm
from jaxbif.backends.backend import Stop
from jaxbif.backends.cuda.arena import GUARD, PAGE, Arena, CompiledKernel, CudaError
from jaxbif.backends.cuda.code import KernelModule
from jaxbif.backends.cuda.convention import BLOCK, WARP
from jaxbif.backends.cuda.registers import MOST_SHARED_BYTES
from jaxbif.backends.llvm import driver, target
from jaxbif.backends.tuning import Schedule
from jaxbif.numerics.loops import rounded_up

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine

# Read as a float it is huge, as an integer far out of range, and as a truth value true.
_GARBAGE = 0x7B
# In bytes. To fill gigabytes of new memory in one go would hold up Ctrl-C for seconds.
_FILLED_AT_ONCE = 2**25
_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_LAUNCH = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _INTEGER, _POINTER, _POINTER, _INTEGER)


def _built_for_host(module: KernelModule) -> str:
    """Return a kernel's IR rewritten for the CPU, with a function that launches its threads.

    The kernel gets two more parameters, for a GPU's special registers and its shared memory. The
    clock gains a nanosecond each time it is read, so that a scan always takes the same launches. It
    leaps ahead once the scan is told to stop, as the clock of a slow card would.
    """
    text = re.sub(r"declare \w+ @llvm\.nvvm\..*|@shared = .*| addrspace\(3\)", "", module.text)
    text = text.replace("@shared", "%shared.memory")
    text = re.sub(r"@llvm\.nvvm\.read\.ptx\.sreg\.([\w.]+)\(\)", r"@\1(ptr %registers)", text)
    text = re.sub(
        r"define ptx_kernel (.*)\) #0", r"define \1, ptr %registers, ptr %shared.memory) #0", text
    )
    host = target.host()
    return f"""{text}
{driver.SWAP_MODE[host.architecture]}
define internal i32 @tid.x(ptr %registers) #0 {{
  %thread = load i32, ptr %registers
  %in.block = urem i32 %thread, {BLOCK}
  ret i32 %in.block
}}
define internal i32 @ctaid.x(ptr %registers) #0 {{
  %thread = load i32, ptr %registers
  %block = udiv i32 %thread, {BLOCK}
  ret i32 %block
}}
define internal i64 @globaltimer(ptr %registers) #0 {{
  %clock = getelementptr i64, ptr %registers, i64 1
  %before = load i64, ptr %clock
  %stop.place = getelementptr i64, ptr %registers, i64 2
  %stop = load ptr, ptr %stop.place
  %flag = load volatile i8, ptr %stop
  %stopped = icmp ne i8 %flag, 0
  %gain = select i1 %stopped, i64 {2**29}, i64 1
  %now = add i64 %before, %gain
  store i64 %now, ptr %clock
  ret i64 %now
}}
define {host.calling_convention} void @launch(
    ptr %arguments, ptr %arena, i64 %threads, ptr %stop, ptr %times, i64 %own.mode) #0 {{
entry:
  %mode = call i64 @swap_mode(i64 %own.mode)
  %registers = alloca [3 x i64]
  %shared = alloca [{MOST_SHARED_BYTES} x i8], align 8
  %clock = getelementptr i64, ptr %registers, i64 1
  store i64 0, ptr %clock
  %stop.place = getelementptr i64, ptr %registers, i64 2
  store ptr %stop, ptr %stop.place
  br label %work
work:
  %thread = phi i64 [0, %entry], [%next, %work]
  %low = trunc i64 %thread to i32
  store i32 %low, ptr %registers
  call void @{module.name}(ptr %arguments, ptr %arena, ptr %registers, ptr %shared)
  %time = load i64, ptr %clock
  %time.place = getelementptr i64, ptr %times, i64 %thread
  store i64 %time, ptr %time.place
  %next = add i64 %thread, 1
  %flag = load volatile i8, ptr %stop
  %going = icmp eq i8 %flag, 0
  %left = icmp ult i64 %next, %threads
  %more = and i1 %going, %left
  br i1 %more, label %work, label %done
done:
  call i64 @swap_mode(i64 %mode)
  ret void
}}"""


class _Linked(NamedTuple):
    """A kernel's launching function, and the engine that keeps its machine code in memory."""

    engine: "ExecutionEngine"
    launch: Callable[[int, int, int, int, int, int], None]


class EmulatedArena(Arena[_Linked]):
    """An arena on the CPU, which also counts the work that a GPU would have done.

    `turns` counts the turns that threads took in long loops. `warp_turns` counts those that their
    warps would have taken on a GPU, where a thread waits for the slowest of its warp.
    """

    keeps_subnormals = False

    def __init__(self, device: jax.Device, schedule: Schedule, dtype: str, stop: Stop) -> None:
        super().__init__(device, schedule, dtype, stop)
        # The system gives it memory only where it is touched.
        self._bytes = np.empty(self.size, np.uint8)
        self._bytes[:PAGE] = 0
        # For the offset of each array, the offsets of the guards before and after it.
        self._guards: dict[int, tuple[int, int]] = {}

    @staticmethod
    def target(device: jax.Device) -> str:
        return llvm.identity()

    @staticmethod
    def compile(module: KernelModule, device: jax.Device) -> bytes:
        return target.host().emit(_built_for_host(module))

    @staticmethod
    def load(code: bytes) -> _Linked:
        engine = target.host().link([code])
        return _Linked(engine, _LAUNCH(engine.get_function_address("launch")))

    def _reserved(self, offset: int, length: int) -> None:
        reserved = self._bytes[offset - GUARD : offset + length + GUARD]
        for start in range(0, len(reserved), _FILLED_AT_ONCE):
            self.stop.check()
            reserved[start : start + _FILLED_AT_ONCE] = _GARBAGE
        self._guards[offset] = (offset - GUARD, offset + length)

    def _run(self, kernel: CompiledKernel[_Linked], arguments: np.ndarray, count: int) -> None:
        guard = np.full(GUARD, _GARBAGE, np.uint8)
        sent = np.concatenate([guard, arguments, guard])
        given = sent.copy()
        times = np.zeros(rounded_up(count, BLOCK), np.int64)
        keeps_subnormals = self.keeps_subnormals and self.dtype == "float64"
        kernel.code.launch(
            given[GUARD:].ctypes.data,
            self._bytes.ctypes.data,
            len(times),
            self.stop.flag.ctypes.data,
            times.ctypes.data,
            driver.floating_point_mode(target.host(), keeps_subnormals),
        )
        self.stop.check()
        guards = np.add.outer(np.array(list(self._guards.values()), np.int64), np.arange(GUARD))
        if (self._bytes[guards] != _GARBAGE).any() or (given != sent).any():
            raise CudaError(f"the kernel {kernel.name} wrote outside its arrays")
        # A thread reads the clock once as it starts, and once in each turn.
        turns = np.maximum(np.diff(times, prepend=0) - 1, 0)
        self.turns += int(turns.sum())
        self.warp_turns += WARP * int(turns.reshape(-1, WARP).max(axis=1).sum())

    def _read(self, offset: int, into: np.ndarray) -> None:
        into[:] = self._bytes[offset : offset + len(into)]

    def _write(self, offset: int, content: np.ndarray) -> None:
        self._bytes[offset : offset + len(content)] = content
