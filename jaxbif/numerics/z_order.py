"""An order of points in which those that lie close together mostly follow one another."""

from collections.abc import Sequence

import numpy as np

# Keys of this many bits are sorted in one pass for each byte. They tell 65,536 boxes apart.
_BITS = 16


def z_order(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return the positions of the points along a Z-order curve, which is Morton's order.

    Each bit of a point's key halves the coordinate that is then the widest, relative to its size.
    So one that varies by a few per cent gets few bits or none.
    """
    lows, highs = np.array([(each.min(), each.max()) for each in columns], float).T
    widths = (highs - lows) / np.maximum(np.abs([lows, highs]).max(axis=0), np.finfo(float).tiny)
    bits: list[list[int]] = [[] for _ in columns]
    for bit in reversed(range(_BITS if widths.any() else 0)):
        widest = int(widths.argmax())
        bits[widest].insert(0, bit)
        widths[widest] /= 2
    keys = np.zeros(len(columns[0]), np.uint16)
    for values, low, high, own in zip(columns, lows, highs, bits, strict=True):
        if own:
            boxes = np.arange(2 ** len(own))
            spread = sum((boxes >> at & 1) << bit for at, bit in enumerate(own))
            scaled = (values - low) * (len(boxes) / (high - low))
            keys |= np.asarray(spread, np.uint16).take(scaled.astype(np.intp), mode="clip")
    return keys.argsort(kind="stable").astype(np.int32)
