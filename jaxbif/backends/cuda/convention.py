"""What the host and every kernel agree on: the grid of threads, and where things lie in memory.

A kernel has two parameters. The first points to its arguments, which are a `Header` followed by
the kernel's own arrays. The second points to the arena, the one buffer that holds all of a pool's
data.
"""

from typing import NamedTuple

import numpy as np

from jaxbif.dynamics.kernel import TASKS

WARP = 32
# Small blocks leave few threads idle while the slowest cell of a block finishes.
BLOCK = 4 * WARP
# In bytes. Arguments begin at multiples of it, and each number in working memory takes one.
WORD = 8


class Header(NamedTuple):
    """The first arguments of every launch, a word each. Offsets count bytes into the arena.

    Attributes:
        threads: How many have work. The rest of the last block return at once.
        first: The place of the first thread's cell in the list of rows.
        rows: The offset of that list, or 0 if the launch takes the pool's cells in order.
        memory: The offset of the threads' working memory.
        number: It counts a pool's launches from 1.
        resumes: 1 if the threads go on from where the last launch paused them.
        nanoseconds: How long the launch may run before its threads pause.
    """

    threads: int
    first: int = 0
    rows: int = 0
    memory: int = 0
    number: int = 0
    resumes: int = 0
    nanoseconds: int = 0


# The start of the arena, which is zero at first. No kernel resets a counter, so the host takes
# differences between its readings.
CONTROL = np.dtype(
    [
        # The number of the latest launch in the upper half, and the time it began in the lower.
        ("stamp", "<u8"),
        # The number of the latest launch in which a thread paused.
        ("paused", "<u4"),
        # How many rows have been listed, and how many cells have been counted with each task.
        ("listed", "<u4"),
        ("tally", "<u4", (TASKS,)),
    ]
)


def offset_in_control(field: str) -> int:
    return CONTROL.fields[field][1]  # type: ignore[index]
