"""What a user may choose about how kernels are laid out, and what follows for a device."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax

from jaxbif.backends.devices import memory_of
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.numerics.loops import QUANTUM, Loop

LAYOUTS = ("cpu", "cuda", "accelerator")
SMALLEST_BATCH = 256
# A cell's footprint is the memory that it needs, in units of this many floats. A planar map's
# default scan has the usual one.
FLOATS_PER_FOOTPRINT, USUAL_FOOTPRINT = 16, 16
# A CPU's batch is large enough to hide Python's share of a round, and fits the last-level cache.
_CPU_BATCH = 2**15
# An accelerator's pool is so large that the long last rounds are a small share of its work.
_POOL = 2**22
# So many bytes hold a pool of cells with the usual footprint, and the threads' working memory.
_ARENA = 2**32
_SMALLEST_ARENA = 2**22
# Two threads share a GPU, so Ctrl-C waits for two launches at most. A display's watchdog allows a
# kernel ten times as long.
LAUNCH_SECONDS = 0.2
# Steps between renormalisations. The tangent may grow by e²² a step in float64 (e⁵ in float32)
# without overflowing. XLA unrolls a stride into one kernel, whose compile time limits it.
STRIDE, _UNROLLED_STRIDE = {"float64": 32, "float32": 16}, 8


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Choices that affect speed and memory. None leaves one to jaxbif.

    Attributes:
        batch: The most cells on a device at a time.
        unroll: Steps between renormalisations of the tangent; XLA unrolls them on an accelerator.
        layout: "cpu", "cuda" or "accelerator". By default, the one that suits the device.
    """

    batch: int | None = None
    unroll: int | None = None
    layout: str | None = None

    @classmethod
    def read(cls, tuning: object) -> "Tuning":
        """Read a mapping of the fields, or the report of `jaxbif bench`, or that report's file."""
        if tuning is None:
            return cls()
        if isinstance(tuning, str | os.PathLike):
            try:
                tuning = json.loads(Path(tuning).read_text(encoding="utf-8"))
            except (OSError, ValueError) as error:
                raise InvalidValueError(f"Cannot read the tuning in {tuning}: {error}") from None
        if isinstance(tuning, Mapping):
            tuning = tuning.get("tuning", tuning)
        if not isinstance(tuning, Mapping):
            raise InvalidTypeError(
                f"tuning must be a dict such as {{'unroll': 16}}, or the JSON file that "
                f"`jaxbif bench` wrote, not {tuning!r}."
            )
        fields = [field.name for field in dataclasses.fields(cls)]
        for name in tuning:
            if name not in fields:
                raise unknown_name("tuning setting", name, fields)
        batch, unroll, layout = (tuning.get(name) for name in fields)
        if batch is not None:
            batch = whole_number("batch", batch, SMALLEST_BATCH, 2**26)
        if unroll is not None:
            unroll = whole_number("unroll", unroll, 1, QUANTUM // 2)
            if QUANTUM % unroll:
                raise InvalidValueError(f"unroll must be a power of two, not {unroll}.")
        if layout is not None and layout not in LAYOUTS:
            raise unknown_name("layout", layout, LAYOUTS)
        return cls(batch, unroll, layout)


class Choice(NamedTuple):
    """The back end, "cpu", "cuda" or "xla", and what stands in the way of a faster one."""

    backend: str
    obstacle: str | None = None

    @property
    def warning(self) -> str | None:
        slower = "The scan runs through XLA's jit(vmap) instead, which is slower."
        return self.obstacle and f"{self.obstacle}. {slower}"


class Check(NamedTuple):
    """Marks the CPU's code that only checks a GPU's results. It is compiled without optimising.

    `keeps_subnormals` says whether the GPU has subnormal numbers, so that the CPU can do the same.
    """

    keeps_subnormals: bool


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a device takes its cells.

    Attributes:
        capacity: The most cells in a batch, a power of two. They share each round.
        is_pooled: Whether a batch takes many tiles, so that their slow cells share the last rounds.
        memory: The bytes of the CUDA back end's arena, whatever the number of cells.
        launch_seconds: How long one of its kernels runs before the threads pause.
        fallback: The schedule to go on with if the CUDA back end fails.
        check: Set if the CPU's back end only computes a few cells to check a GPU's.
    """

    choice: Choice
    capacity: int
    loop: Loop
    is_pooled: bool = False
    memory: int = 0
    launch_seconds: float = 0.0
    fallback: "Schedule | None" = None
    check: Check | None = None

    @classmethod
    def choose(
        cls, layout: str, device: jax.Device, dtype: str, footprint: int, cells: int, tuning: Tuning
    ) -> "Schedule":
        """Return the schedule of a layout, for a device that has `cells` cells to do.

        It does not know whether the layout can run the model. `choice.schedule_for` decides that.
        """
        share = USUAL_FOOTPRINT / max(footprint, USUAL_FOOTPRINT)
        rolled = Loop(tuning.unroll or STRIDE[dtype], unrolled=False)

        def capacity(most: float) -> int:
            return _power_of_two_within(max(tuning.batch or int(most), SMALLEST_BATCH))

        if layout == "cpu":
            backend = "cpu" if device.platform == "cpu" else "xla"
            return cls(Choice(backend), capacity(_CPU_BATCH * share), rolled)
        if layout == "cuda":
            memory = _power_of_two_within(min(_ARENA, memory_of(device)))
            most = min(capacity(_POOL * share * memory / _ARENA), _POOL)
            return cls(Choice("cuda"), most, rolled, True, memory, LAUNCH_SECONDS)
        cell_bytes = footprint * FLOATS_PER_FOOTPRINT * (8 if dtype == "float64" else 4)
        most = capacity(min(_POOL * share, memory_of(device) / cell_bytes))
        # XLA's programs compute every row of a pool, so it is no larger than it need be.
        most = min(most, 1 << (max(cells, 4 * SMALLEST_BATCH) - 1).bit_length())
        unrolled = Loop(tuning.unroll or _UNROLLED_STRIDE, unrolled=True)
        return cls(Choice("xla"), most, unrolled, is_pooled=True)

    def halved(self, keeps_arena: bool = False) -> "Schedule | None":
        """Return a schedule that needs half the memory, or None if this one is the smallest."""
        capacity = max(self.capacity // 2, SMALLEST_BATCH)
        memory = self.memory if keeps_arena or self.memory <= _SMALLEST_ARENA else self.memory // 2
        if (capacity, memory) == (self.capacity, self.memory):
            return None
        return dataclasses.replace(self, capacity=capacity, memory=memory)

    def through_xla(self, obstacle: str | None) -> "Schedule":
        """Return the fallback schedule, with the obstacle that the user is to be told of."""
        assert self.fallback is not None
        return dataclasses.replace(self.fallback, choice=Choice("xla", obstacle))


def _power_of_two_within(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)
