"""Printing a thread's code so that it can pause in any long loop, and go on in the next launch.

A running kernel cannot be interrupted, and a GPU that drives a display kills one that takes two
seconds. So each long loop reads the GPU's clock once a turn. When the launch's time is up, the
thread saves its live values and the number of that loop, and returns. In the next launch it skips
all that comes before that loop, and loads the values instead:

    if (paused in this loop, or in one inside it)  load the live values
    else                                           run the code before the loop
    while (test and not late)  { body; late = clock > deadline }
    if (late)  { save the live values; return }

Unless it pauses, a thread touches no memory for this.
"""

import itertools
from collections.abc import Iterable, Mapping

from jaxbif.backends.cuda.convention import WARP, WORD, offset_in_control
from jaxbif.backends.cuda.sinking import NAME, flow_of
from jaxbif.backends.simd.ir.nodes import Node, Region, print_items

# Between launches a thread keeps the number of the loop that it paused in, or one of these.
_NOT_BEGUN, _FINISHED = 0, -1


def resumable(items: list[Node], types: Mapping[str, str], used: int) -> tuple[list[str], int]:
    """The lines of a thread's code, and the bytes of working memory that it needs.

    `types` gives the type of each value, and `used` the bytes that the items need themselves.
    """
    printer = _Printer(items, types, first_slot=used + WORD)
    printer.print_items(items, set())
    needed = used + WORD * (1 + len(printer.slots))
    ending = f"store i32 {_FINISHED}, ptr %position.place, align 4"
    return [_beginning(needed, used), *printer.lines, ending], needed


def _beginning(memory_bytes: int, position_offset: int) -> str:
    """Find the thread's memory and where it paused, and return unless there is work and time.

    The threads that start first note the time. They race for that, but their times hardly differ.
    """
    return f"""%warp = udiv i32 %thread, {WARP}
%lane = urem i32 %thread, {WARP}
%all.memory = getelementptr i8, ptr %arena, i64 %memory.word
%warp.memory = getelementptr [{WARP * memory_bytes} x i8], ptr %all.memory, i32 %warp
%memory = getelementptr [{WORD} x i8], ptr %warp.memory, i32 %lane
%position.place = getelementptr i8, ptr %memory, i64 {WARP * position_offset}
%is.resumed = icmp ne i32 %resumes.low, 0
br i1 %is.resumed, label %recall, label %timing
recall:
%recalled = load i32, ptr %position.place, align 4
%is.finished = icmp eq i32 %recalled, {_FINISHED}
br i1 %is.finished, label %done, label %timing
timing:
%position = phi i32 [{_NOT_BEGUN}, %found], [%recalled, %recall]
%stamp.place = getelementptr i8, ptr %arena, i64 {offset_in_control("stamp")}
%stamp = load volatile i64, ptr %stamp.place, align 8
%stamp.high = lshr i64 %stamp, 32
%stamp.time = trunc i64 %stamp to i32
{_clock("%now")}
%is.stamped = icmp eq i64 %stamp.high, %number.word
%began = select i1 %is.stamped, i32 %stamp.time, i32 %now
%deadline = add i32 %began, %nanoseconds.low
{_compared("%too.late", "%now")}
br i1 %is.stamped, label %checking, label %stamping
stamping:
%new.high = shl i64 %number.word, 32
%new.time = zext i32 %now to i64
%new.stamp = or i64 %new.high, %new.time
store volatile i64 %new.stamp, ptr %stamp.place, align 8
br label %checking
checking:
br i1 %too.late, label %put.off, label %work
put.off:
{_pause("put.off", "%position")}
work:"""


def _clock(name: str) -> str:
    """The lower half of the time in nanoseconds, which is enough to compare nearby times."""
    read = f"{name}.whole = call i64 @llvm.nvvm.read.ptx.sreg.globaltimer()"
    return f"{read}\n{name} = trunc i64 {name}.whole to i32"


def _compared(name: str, time: str) -> str:
    return f"{name}.by = sub i32 {time}, %deadline\n{name} = icmp sgt i32 {name}.by, 0"


def _pause(label: str, position: int | str) -> str:
    return f"""store i32 {position}, ptr %position.place, align 4
%{label}.flag = getelementptr i8, ptr %arena, i64 {offset_in_control("paused")}
store i32 %number.low, ptr %{label}.flag, align 4
br label %done"""


class _Printer:
    """The regions that can pause are numbered in the order in which they begin.

    A thread that has paused is therefore inside a region, or past it, if its position is at least
    that region's number.
    """

    def __init__(self, items: list[Node], types: Mapping[str, str], first_slot: int) -> None:
        self._types, self._first_slot = types, first_slot
        self._numbers: dict[Node, int] = {}
        self._unique = itertools.count()
        self._number_regions(items)
        self.slots: dict[str, int] = {}
        self.lines: list[str] = []
        self._block = "work"

    def _number_regions(self, items: list[Node]) -> None:
        for item in items:
            if _can_pause(item):
                assert isinstance(item, Region)
                self._numbers[item] = len(self._numbers) + 1
                self._number_regions(item.body)

    def print_items(self, items: list[Node], live: set[str], position: str = "%position") -> None:
        """`live` names the values that are needed after the items."""
        last = max((i for i, each in enumerate(items) if each in self._numbers), default=-1)
        before, rest = items[: max(last, 0)], items[last + 1 :]
        if last >= 0:
            region = items[last]
            assert isinstance(region, Region)
            (self._print_loop if region.is_loop else self._print_branch)(
                before, region, _live_before(rest, live), position
            )
        self._block = print_items(rest, self._block, self.lines)

    def _print_branch(
        self, before: list[Node], branch: Region, live: set[str], position: str
    ) -> None:
        self._run_or_restore(before, branch, _live_before([branch], live), position, {})
        label, skipped = f"branch{self._numbers[branch]}", self._block
        self._begin(label, f"br {branch.condition}, label %{label}, label %{label}.end")
        # A thread that resumes must take the branch again, so it needs the condition.
        inside = live - _phis(branch) | _results(branch) | _names([branch.condition.name])
        self.print_items(branch.body, inside, position)
        taken = self._block
        self._begin(f"{label}.end", f"br label %{label}.end")
        self.lines += (
            f"{phi.name} = phi {phi.type} [{first.name}, %{skipped}], [{last.name}, %{taken}]"
            for phi, first, last in branch.merged
        )

    def _print_loop(self, before: list[Node], loop: Region, live: set[str], position: str) -> None:
        number, test, phis = self._numbers[loop], loop.test or [], _phis(loop)
        label, inner = f"loop{number}", flow_of([*test, *loop.body])
        at_latch = _results(loop) | _names([loop.condition.name])
        invariant = (live | inner.needed | at_latch) - inner.defined - phis
        starts = {phi.name: first.name for phi, first, _ in loop.merged}
        self._run_or_restore(before, loop, invariant, position, starts)

        entry = self._block
        self._begin(label, f"br label %{label}")
        top = len(self.lines)
        self._block = print_items(test, label, self.lines)
        self.lines.append(f"%{label}.on = select i1 %{label}.late, i1 false, {loop.condition}")
        self._begin(f"{label}.body", f"br i1 %{label}.on, label %{label}.body, label %{label}.end")
        # A thread that resumes inside the body passes the test again, so it needs the test's inputs.
        retested = flow_of(test).needed | _names([loop.condition.name])
        self.print_items(loop.body, invariant | _results(loop) | retested, f"%{label}.position")
        self.lines += [_clock(f"%{label}.now"), _compared(f"%{label}.over", f"%{label}.now")]
        carried = [
            (f"%{label}.late", "i1", "false", f"%{label}.over" if loop.is_long else "false"),
            (f"%{label}.position", "i32", position, _NOT_BEGUN),
            *((phi.name, phi.type, f"{phi.name}.start", last.name) for phi, _, last in loop.merged),
        ]
        self.lines[top:top] = [
            f"{name} = phi {kind} [{first}, %{entry}], [{last}, %{self._block}]"
            for name, kind, first, last in carried
        ]
        self._begin(f"{label}.end", f"br label %{label}")

        pause = f"{label}.pause"
        self._begin(pause, f"br i1 %{label}.late, label %{pause}, label %{label}.after")
        for name in sorted(invariant | phis):
            self.lines.append(f"store {self._types[name]} {name}, ptr {self._slot(name)}")
        self._begin(f"{label}.after", _pause(pause, number))

    def _run_or_restore(
        self,
        before: list[Node],
        region: Region,
        live: set[str],
        position: str,
        starts: Mapping[str, str],
    ) -> None:
        """Run the items `before` a region, unless the thread resumes inside that region.

        Either way the `live` values are defined afterwards. So is `NAME.start` for each variable
        that the region carries, which on a first visit is the value that `starts` names.
        """
        number = self._numbers[region]
        label, restored = f"before{number}", sorted(flow_of(before).defined & live)
        self.lines.append(f"%{label}.skip = icmp sge i32 {position}, {number}")
        self._begin(label, f"br i1 %{label}.skip, label %restore{number}, label %{label}")
        top = len(self.lines)
        self.print_items(before, live | _names(starts.values()), position)
        computed = self._block

        # The plain names pass to the phi nodes, so that the code after them need not change.
        renamed = {name: f"{name}.{label}" for name in restored}
        self.lines[top:] = [
            NAME.sub(lambda found: renamed.get(found[0], found[0]), each)
            for each in self.lines[top:]
        ]
        merged = [(name, name, renamed[name]) for name in restored]
        merged += [(f"{name}.start", name, renamed.get(x, x)) for name, x in starts.items()]
        self._begin(f"restore{number}", f"br label %ready{number}")
        for _, name, _ in merged:
            self.lines.append(
                f"{name}.saved{number} = load {self._types[name]}, ptr {self._slot(name)}"
            )
        self._begin(f"ready{number}", f"br label %ready{number}")
        self.lines += (
            f"{result} = phi {self._types[name]} [{value}, %{computed}], "
            f"[{name}.saved{number}, %restore{number}]"
            for result, name, value in merged
        )

    def _slot(self, name: str) -> str:
        """Print the address at which a value is saved, and return its name."""
        offset = self.slots.setdefault(name, self._first_slot + WORD * len(self.slots))
        address = f"%slot{next(self._unique)}"
        self.lines.append(f"{address} = getelementptr i8, ptr %memory, i64 {WARP * offset}")
        return address

    def _begin(self, block: str, ending_of_last: str) -> None:
        self.lines += [ending_of_last, f"{block}:"]
        self._block = block


def _can_pause(item: Node) -> bool:
    """Counted loops go over the elements of an array, and never hold a long loop."""
    if not isinstance(item, Region) or item.is_counted:
        return False
    return item.is_long or any(map(_can_pause, item.body))


def _live_before(items: list[Node], live: set[str]) -> set[str]:
    flow = flow_of(items)
    return live - flow.defined | flow.needed


def _phis(region: Region) -> set[str]:
    return {phi.name for phi, _, _ in region.merged}


def _results(region: Region) -> set[str]:
    return _names(last.name for _, _, last in region.merged)


def _names(operands: Iterable[str]) -> set[str]:
    """Without the constants among them."""
    return set(filter(NAME.fullmatch, operands))
