"""A function in LLVM IR as it is built: instructions, loops, branches and working memory.

An instruction that repeats an earlier one is not emitted, and those that no result needs are not
printed. LLVM then needs no optimisation pass of its own before it generates machine code.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxbif.backends.simd.values import BOOL, INDEX, TYPES, Unsupported, Value, spelled

T = TypeVar("T")
Values = list[Value]

# Of every buffer, in bytes: the widest vector.
ALIGNMENT = 64
_BYTE = np.dtype("uint8")


@dataclasses.dataclass(eq=False, slots=True)
class _Node:
    """Something to print only if it is `live`, in which case all that it `needs` is too."""

    needs: list[Any]
    live: bool = False


@dataclasses.dataclass(eq=False, slots=True)
class _Instruction(_Node):
    text: str = ""


@dataclasses.dataclass(eq=False, slots=True)
class _Region(_Node):
    """A loop, which has a `test`, or a branch. Each of `merged` is a phi node and its two inputs:
    from before the region, and from the end of its body."""

    test: list[_Node] | None = None
    condition: Any = None
    body: list[_Node] = dataclasses.field(default_factory=list)
    merged: list[tuple[Value, Value, Value]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, slots=True)
class Buffer(_Node):
    """A flat array at `offset` bytes from `base`. Where it `varies`, an element is a vector."""

    dtype: np.dtype = BOOL
    varies: bool = False
    base: str = "%memory"
    offset: int = 0


class Code:
    """The body of `void @cells(ptr %memory, ptr %stop)`, which serves `lanes` cells at once."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.memory_size = 0
        self._allocated = 0
        self._numbers = itertools.count()
        self._root = self._region = _Region([])
        self._items = self._root.body
        self._known: dict[Hashable, Any] = {}
        self._constants: dict[tuple, Value] = {}
        self._tables: dict[Hashable, Buffer] = {}
        self._globals: dict[str, None] = {}

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        key = (str(number), type(number), dtype)
        if key not in self._constants:
            with np.errstate(over="ignore"):
                typed = dtype.type(number)
            self._constants[key] = Value(self, spelled(typed), checked(dtype), False)
            self._constants[key].constant = typed
        return self._constants[key]

    def index(self, number: int) -> Value:
        return self.constant(number, INDEX)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for this key, if that is still in scope."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]  # type: ignore[no-any-return]

    def emit(self, text: str, dtype: np.dtype, varies: bool, *operands: Value) -> Value:
        """An instruction that depends on its operands alone."""
        key = (text, dtype)
        if key not in self._known:
            self._known[key] = self._add(text, dtype, varies, [each.source for each in operands])
        return self._known[key]  # type: ignore[no-any-return]

    def call(self, name: str, dtype: np.dtype, varies: bool, *operands: Value) -> Value:
        result = Value(self, "", dtype, varies).type
        self._globals[f"declare {result} @{name}({', '.join(x.type for x in operands)})"] = None
        return self.emit(
            f"call {result} @{name}({', '.join(map(str, operands))})", dtype, varies, *operands
        )

    def _add(self, text: str, dtype: np.dtype, varies: bool, needs: list[Any]) -> Value:
        value = Value(self, f"%v{next(self._numbers)}", dtype, varies)
        value.source = _Instruction([*needs, self._region], text=f"{value.name} = {text}")
        self._items.append(value.source)
        return value

    def allocate(self, dtype: np.dtype, size: int, varies: bool) -> Buffer:
        """Working memory, until the end of the loop or branch that is being built."""
        buffer = Buffer([], dtype=checked(dtype), varies=varies, offset=self._allocated)
        length = size * dtype.itemsize * (self.lanes if varies else 1)
        self._allocated += -(-length // ALIGNMENT) * ALIGNMENT
        self.memory_size = max(self.memory_size, self._allocated)
        return buffer

    def table(self, numbers: np.ndarray) -> Buffer:
        """Constants, as part of the program."""
        key = (numbers.dtype, numbers.tobytes())
        if key not in self._tables:
            name, content = f"@table{len(self._tables)}", "\\" + key[1].hex("\\")
            array = f'[{numbers.nbytes} x i8] c"{content}"'
            self._globals[f"{name} = private constant {array}, align {ALIGNMENT}"] = None
            self._tables[key] = Buffer([], dtype=checked(numbers.dtype), base=name)
        return self._tables[key]

    def _address(self, buffer: Buffer, index: Value) -> Value:
        stride = buffer.dtype.itemsize * (self.lanes if buffer.varies else 1)
        text = f"getelementptr i8, ptr {buffer.base}, i64 {buffer.offset}"
        start = self.emit(text, INDEX, False)
        text = f"getelementptr [{stride} x i8], ptr {start.name}, {index}"
        if index.varies and buffer.varies:
            lanes = ", ".join(f"i32 {each * buffer.dtype.itemsize}" for each in range(self.lanes))
            text += f", <{self.lanes} x i32> <{lanes}>"
        return self.emit(text, INDEX, index.varies, start, index)

    def load(self, buffer: Buffer, index: Value) -> Value:
        """`index` must be in range in every lane."""
        dtype = _BYTE if buffer.dtype == BOOL else buffer.dtype
        address, varies = self._address(buffer, index), buffer.varies or index.varies
        result = Value(self, "", dtype, varies).type
        if index.varies:
            lanes = self.lanes
            name = f"llvm.masked.gather.v{lanes}{'f' if dtype.kind == 'f' else 'i'}"
            name += f"{8 * dtype.itemsize}.v{lanes}p0"
            pointers, mask = f"<{lanes} x ptr>", f"<{lanes} x i1>"
            self._globals[f"declare {result} @{name}({pointers}, i32, {mask}, {result})"] = None
            text = f"call {result} @{name}({pointers} {address.name}, i32 {dtype.itemsize}, "
            text += f"{mask} splat (i1 1), {result} poison)"
        else:
            text = f"load {result}, ptr {address.name}, align {dtype.itemsize}"
        value = self._add(text, dtype, varies, [address.source, buffer])
        return value.differs(0) if buffer.dtype == BOOL else value

    def store(self, buffer: Buffer, index: Value, value: Value) -> None:
        assert not index.varies
        assert value.dtype == buffer.dtype
        value = value.broadcast(buffer.varies)
        value = value.cast("zext", _BYTE) if value.dtype == BOOL else value
        address = self._address(buffer, index)
        text = f"store {value}, ptr {address.name}, align {value.dtype.itemsize}"
        self._items.append(_Instruction([value.source, address.source, self._region], text=text))
        buffer.needs.append(self._items[-1])

    def is_stopped(self) -> Value:
        return self._add("load volatile i8, ptr %stop", _BYTE, False, []).differs(0)

    @contextlib.contextmanager
    def _inside(self, region: _Region) -> Iterator[None]:
        outer, items, known, allocated = (
            self._region,
            self._items,
            len(self._known),
            self._allocated,
        )
        region.needs.append(outer)
        items.append(region)
        self._region, self._items = region, region.body
        yield
        self._region, self._items, self._allocated = outer, items, allocated
        while len(self._known) > known:
            self._known.popitem()

    def _phi(self, region: _Region, dtype: np.dtype, varies: bool) -> Value:
        value = Value(self, f"%v{next(self._numbers)}", dtype, varies)
        value.source = _Node([region])
        return value

    def _merge(self, region: _Region, phis: Values, before: Values, after: Values) -> None:
        for phi, first, last in zip(phis, before, after, strict=True):
            last = last.broadcast(phi.varies)
            assert first.type == last.type == phi.type
            phi.source.needs += [first.source, last.source]
            region.merged.append((phi, first, last))

    def loop(
        self, start: Values, test: Callable[[Values], Value], body: Callable[[Values], Values]
    ) -> Values:
        """`while test(values): values = body(values)`. A value that will vary must start so."""
        region = _Region([], test=[])
        current = [self._phi(region, each.dtype, each.varies) for each in start]
        with self._inside(region):
            self._items = region.test  # type: ignore[assignment]
            region.condition = test(current)
            region.needs.append(region.condition.source)
            self._items = region.body
            self._merge(region, current, start, body(current))
        return current

    def repeat(self, count: int, start: Values, body: Callable[[Value, Values], Values]) -> Values:
        """`for index in range(count): values = body(index, values)`."""
        return self.loop(
            [self.index(0), *start],
            lambda values: values[0] < count,
            lambda values: [values[0] + 1, *body(values[0], values[1:])],
        )[1:]

    def when(self, condition: Value, body: Callable[[], Values], otherwise: Values) -> Values:
        """`body()` if `condition` holds in any lane, and else `otherwise`, of the same types."""
        taken = condition.any_lane()
        region = _Region([taken.source], condition=taken)
        merged = [self._phi(region, each.dtype, each.varies) for each in otherwise]
        with self._inside(region):
            self._merge(region, merged, otherwise, body())
        return merged

    def finished(self, results: Sequence[Buffer]) -> str:
        """The module that fills `results`. From now on, a buffer is `live` if it is in use."""
        waiting: list[Any] = list(results)
        while waiting:
            node = waiting.pop()
            if node is not None and not node.live:
                node.live = True
                waiting += node.needs
        lines = ["define void @cells(ptr noalias %memory, ptr %stop) #0 {", "entry:"]
        self._print(self._root.body, "entry", lines)
        return "\n".join([*self._globals, *lines, "ret void }"])

    def _print(self, items: list[_Node], block: str, lines: list[str]) -> str:
        """Print from inside `block`, and return the block that control is in afterwards."""
        for item in items:
            if not item.live:
                continue
            if isinstance(item, _Instruction):
                lines.append(item.text)
                continue
            assert isinstance(item, _Region)
            head, body, after = (f"b{next(self._numbers)}" for _ in range(3))
            if item.test is not None:
                lines += [f"br label %{head}", f"{head}:"]
                place = len(lines)
                self._print(item.test, head, lines)
            lines += [f"br {item.condition}, label %{body}, label %{after}", f"{body}:"]
            end = self._print(item.body, body, lines)
            lines += [f"br label %{after if item.test is None else head}", f"{after}:"]
            place = len(lines) if item.test is None else place
            lines[place:place] = [
                f"{phi.name} = phi {phi.type} [{first.name}, %{block}], [{last.name}, %{end}]"
                for phi, first, last in item.merged
                if phi.source.live
            ]
            block = after
        return block


def checked(dtype: Any) -> np.dtype:
    if dtype not in TYPES:
        raise Unsupported(f"the type {dtype}")
    return dtype  # type: ignore[no-any-return]
