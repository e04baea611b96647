"""How many lanes a round takes at a time.

A program has one size, and each size must be compiled. A block that is too large leaves lanes
idle, and small ones cost launches. So there are a few sizes, far apart.
"""

# Each size is this many times the next. A round then needs at most five or six blocks.
_RATIO = 8
# Below this a GPU takes the same time for any size.
_SMALLEST = 1024
# The largest size is taken that leaves at most this share of a round's lanes idle.
_IDLE = 0.25
# Work that is done once a round has one size, this share of the pool, so it is compiled once.
_BRIEF_SHARE = 32
# A loop that ends early launches many kernels for a step, so it takes few blocks before few lanes.
_MOST_SMALL_BLOCKS = 2


def sizes(capacity: int) -> list[int]:
    result = [capacity]
    while result[-1] // _RATIO >= _SMALLEST // 2:
        result.append(result[-1] // _RATIO)
    return result


def stepping_size(capacity: int, count: int) -> int:
    fitting = (size for size in sizes(capacity) if count >= (1 - _IDLE) * covered(count, size))
    return next(fitting, sizes(capacity)[-1])


def brief_size(capacity: int) -> int:
    return max(capacity // _BRIEF_SHARE, sizes(capacity)[-1])


def early_size(capacity: int, count: int) -> int:
    """For a loop that ends early: the brief size, or one of two below it."""
    brief, least = brief_size(capacity), min(sizes(capacity)[-1], _SMALLEST)
    smaller = (max(brief // _RATIO**power, least) for power in (2, 1))
    return next((size for size in smaller if count <= _MOST_SMALL_BLOCKS * size), brief)


def covered(count: int, size: int) -> int:
    """The lanes in the blocks that hold `count` cells."""
    return -(-count // size) * size
