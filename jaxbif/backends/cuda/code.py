"""The code of one GPU thread as it is built: scalar values, real branches, and device memory."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxbif.backends.cuda import pausing
from jaxbif.backends.cuda.convention import BLOCK, WARP, WORD, Header, offset_in_control
from jaxbif.backends.cuda.registers import sink
from jaxbif.backends.llvm.ir.code import CodeBuilder, supported_dtype
from jaxbif.backends.llvm.ir.complex_values import real_type
from jaxbif.backends.llvm.ir.nodes import Buffer, print_items
from jaxbif.backends.llvm.ir.values import INDEX, Body, Test, Value, Values
from jaxbif.numerics.loops import rounded_up

SPECIAL_REGISTERS = {"tid.x": "i32", "ctaid.x": "i32", "globaltimer": "i64"}
_OFFSET = np.dtype("uint64")


@dataclasses.dataclass(frozen=True)
class KernelModule:
    """A kernel in LLVM IR, the length of its arguments, and the working memory of a thread."""

    name: str
    text: str = dataclasses.field(repr=False)
    argument_bytes: int
    memory_bytes: int


@dataclasses.dataclass(eq=False, slots=True)
class _InArena(Buffer):
    """An array whose offset in the arena is an argument. A thread sees it from its cell's row on.

    Where the offset is 0, it sees the argument `shared` instead.
    """

    start: Buffer = dataclasses.field(kw_only=True)
    row_bytes: int = 0
    shared: Buffer | None = None


class ThreadCode(CodeBuilder):
    """Builds the kernel of one thread. Its arguments lie in the order of their declaration."""

    def __init__(self) -> None:
        super().__init__(lanes=1, mask_bytes=None)
        self._argument_bytes = len(Header._fields) * WORD
        self._types: dict[str, str] = {}
        self.thread = Value(self, "%thread", INDEX, False)

    def argument(self, dtype: DTypeLike, size: int = 1) -> Buffer:
        """Declare `size` numbers that are passed with the launch."""
        dtype = supported_dtype(np.dtype(dtype))
        buffer = Buffer([], dtype=dtype, base="%arguments", offset=self._argument_bytes)
        self._argument_bytes += rounded_up(size * dtype.itemsize, WORD)
        return buffer

    def array(self, dtype: DTypeLike) -> Buffer:
        """Declare an array in the arena that all threads see whole."""
        return _InArena([], dtype=supported_dtype(np.dtype(dtype)), start=self.argument(_OFFSET))

    def column(self, dtype: np.dtype, size: int, may_be_shared: bool = False) -> Buffer:
        """Declare an array in the arena with `size` numbers for each cell.

        If it `may_be_shared`, the next argument holds the numbers that all cells then have.
        """
        return _InArena(
            [],
            dtype=supported_dtype(dtype),
            varies=True,
            start=self.argument(_OFFSET),
            row_bytes=size * dtype.itemsize,
            shared=self.argument(dtype, size) if may_be_shared else None,
        )

    def counters(self, field: str) -> Buffer:
        return Buffer([], dtype=INDEX, base="%arena", offset=offset_in_control(field))

    def allocate(self, dtype: np.dtype, size: int, varies: bool) -> Buffer:
        buffer = Buffer([], dtype=supported_dtype(dtype), varies=varies, offset=self._allocated)
        self._allocated += size * (2 if dtype.kind == "c" else 1) * WORD
        self.memory_size = max(self.memory_size, self._allocated)
        return buffer

    def _address(self, buffer: Buffer, index: Value) -> Value:
        """Return an element's address. It is made at each use, so that it holds no register."""
        base, offset, stride = buffer.base, buffer.offset, real_type(buffer.dtype).itemsize
        operands = []
        if isinstance(buffer, _InArena):
            operands = [self._row_of(buffer)]
            base = operands[0].name
        elif base == "%memory":
            # A warp's threads have their words side by side, so that one access serves them all.
            offset, stride = offset * WARP, WORD * WARP
        if index.constant is not None:
            offset += int(index.constant) * stride
        start = self._pointer(f"getelementptr i8, ptr {base}, i64 {offset}", *operands)
        if index.constant is not None:
            return start
        text = f"getelementptr [{stride} x i8], ptr {start.name}, {index}"
        return self._pointer(text, start, index)

    def _pointer(self, text: str, *operands: Value) -> Value:
        pointer = self._add(text, INDEX, False, [each.source for each in operands])
        self._types[pointer.name] = "ptr"
        return pointer

    def _row_of(self, buffer: _InArena) -> Value:
        offset, pointer = self._load(buffer.start, self.index(0)), self._pointer
        row = pointer(f"getelementptr i8, ptr %arena, {offset}", offset)
        if buffer.row_bytes:
            row = pointer(f"getelementptr [{buffer.row_bytes} x i8], ptr {row.name}, i32 %row", row)
        if buffer.shared is None:
            return row
        shared, is_shared = self._address(buffer.shared, self.index(0)), offset.equals(0)
        text = f"select {is_shared}, ptr {shared.name}, ptr {row.name}"
        return pointer(text, is_shared, shared, row)

    def add_atomically(self, buffer: Buffer, index: Value, amount: Value) -> Value:
        """Add to a number that other threads add to as well, and return what it was before."""
        address = self._address(buffer, index)
        text = f"atomicrmw add ptr {address.name}, {amount} monotonic"
        before = self._add(text, amount.dtype, False, [address.source, amount.source])
        self._record_write(buffer, before.source)
        return before

    def long_loop(self, start: Values, test: Test, body: Body, is_outer: bool) -> Values:
        """Add a loop that can pause. An outer one keeps its variables in memory, not registers."""
        if not is_outer:
            return self.loop(start, test, body, is_long=True)
        buffers, first = [self.allocate(x.dtype, 1, x.varies) for x in start], self.index(0)

        def loaded() -> Values:
            return [self.load(each, first) for each in buffers]

        def turn(_: Values) -> Values:
            before = loaded()
            for buffer, old, new in zip(buffers, before, body(before), strict=True):
                if new is not old:
                    self.store(buffer, first, new)
            return []

        for buffer, value in zip(buffers, start, strict=True):
            self.store(buffer, first, value)
        self.loop([], lambda _: test(loaded()), turn, is_long=True)
        return loaded()

    def _new_value(self, dtype: np.dtype, varies: bool) -> Value:
        value = super()._new_value(dtype, varies)
        self._types[value.name] = value.type
        return value

    def brief_kernel(self, name: str, results: Sequence[Buffer]) -> KernelModule:
        """Return a kernel that fills `results`, and ends too soon to need to watch the time."""
        lines: list[str] = []
        print_items(self._final_items(results), "inside", lines)
        return self._module(name, pausing.Printed(lines))

    def kernel_for_cells(self, name: str, results: Sequence[Buffer]) -> KernelModule:
        """Return a kernel whose threads each fill a cell's `results`, or pause if time is up."""
        printed = pausing.resumable(sink(self._final_items(results)), self._types, self.memory_size)
        return self._module(name, printed._replace(lines=[_FIND_ROW, *printed.lines]))

    def _module(self, name: str, printed: pausing.Printed) -> KernelModule:
        registers = (
            f"declare {kind} @llvm.nvvm.read.ptx.sreg.{register}()"
            for register, kind in SPECIAL_REGISTERS.items()
        )
        head = f"define ptx_kernel void @{name}(ptr %arguments, ptr %arena) #0 {{"
        header = (
            f"%{field}.place = getelementptr i64, ptr %arguments, i64 {position}\n"
            f"%{field}.word = load i64, ptr %{field}.place, align {WORD}\n"
            f"%{field}.low = trunc i64 %{field}.word to i32"
            for position, field in enumerate(Header._fields)
        )
        size = max(BLOCK * printed.shared_bytes, WORD)
        shared = f"@shared = internal addrspace(3) global [{size} x i8] undef, align {WORD}"
        body = ("entry:", *header, _FIND_THREAD, *printed.lines, "br label %done", "done:")
        text = "\n".join((*registers, shared, *self._globals, head, *body, "ret void }"))
        return KernelModule(name, text, self._argument_bytes, printed.memory_bytes)


_FIND_THREAD = f"""%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%in.block = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%block.start = mul i32 %block, {BLOCK}
%thread = add i32 %block.start, %in.block
%has.work = icmp ult i32 %thread, %threads.low
br i1 %has.work, label %inside, label %done
inside:"""

_FIND_ROW = """%place = add i32 %first.low, %thread
%is.listed = icmp ne i64 %rows.word, 0
br i1 %is.listed, label %look.up, label %found
look.up:
%list = getelementptr i8, ptr %arena, i64 %rows.word
%entry.of.list = getelementptr i32, ptr %list, i32 %place
%listed = load i32, ptr %entry.of.list, align 4
br label %found
found:
%row = phi i32 [%place, %inside], [%listed, %look.up]"""
