"""What a user may choose about how kernels are laid out, and what follows for a device."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxbif.backends.devices import memory_of
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.numerics.loops import QUANTUM, Loop

LAYOUTS = ("cpu", "accelerator")
SMALLEST_BATCH = 256
# A cell's footprint is the memory that it needs, in units of this many floats. A planar map's
# default scan has the usual one.
FLOATS_PER_FOOTPRINT, USUAL_FOOTPRINT = 16, 16
# On a CPU, enough cells to hide Python's share of a round, and few enough for the last-level cache.
_CPU_BATCH = 2**15
# On an accelerator, enough that the long last rounds are a small share of a pool's work.
_POOL = 2**22
# Steps between renormalisations. The tangent may grow by e²² a step in float64 (e⁵ in float32)
# without overflowing. An accelerator's stride is one kernel, whose compile time limits it.
_CPU_STRIDE, _ACCELERATOR_STRIDE = {"float64": 32, "float32": 16}, 8


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Choices that affect speed and memory. None leaves one to jaxbif.

    Attributes:
        batch: The most cells on a device at a time.
        unroll: Steps between renormalisations of the tangent; an accelerator unrolls them.
        layout: "cpu" or "accelerator". By default, the one that suits the device.
    """

    batch: int | None = None
    unroll: int | None = None
    layout: str | None = None

    @classmethod
    def read(cls, tuning: Any) -> "Tuning":
        """From a mapping of the fields, or from the report of `jaxbif bench` or its file."""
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


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`capacity` is the most cells in a batch, a power of two. They share each round."""

    capacity: int
    loop: Loop

    @classmethod
    def choose(
        cls, device: Any, dtype: str, footprint: int, cells: int, tuning: Tuning
    ) -> "Schedule":
        """For a device that has `cells` cells to do."""
        layout = tuning.layout or ("cpu" if device.platform == "cpu" else "accelerator")
        share = USUAL_FOOTPRINT / max(footprint, USUAL_FOOTPRINT)
        if layout == "cpu":
            most, loop = _CPU_BATCH * share, Loop(tuning.unroll or _CPU_STRIDE[dtype], False)
        else:
            cell_bytes = footprint * FLOATS_PER_FOOTPRINT * (8 if dtype == "float64" else 4)
            most = min(_POOL * share, memory_of(device) / cell_bytes)
            loop = Loop(tuning.unroll or _ACCELERATOR_STRIDE, unrolled=True)
        capacity = 1 << (max(tuning.batch or int(most), SMALLEST_BATCH).bit_length() - 1)
        if loop.unrolled:
            capacity = min(capacity, 1 << (max(cells, 4 * SMALLEST_BATCH) - 1).bit_length())
        return cls(capacity, loop)

    def halved(self) -> "Schedule | None":
        """A schedule that needs half the memory, or None if there is none."""
        if self.capacity < 2 * SMALLEST_BATCH:
            return None
        return dataclasses.replace(self, capacity=self.capacity // 2)
