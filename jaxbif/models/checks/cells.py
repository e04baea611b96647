"""A small sample of the parameters and starts at which a map is to be run."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

# This many cells have every corner of a grid of four axes, and some from its inside.
_CELLS = 24

# The parameters and starts that a scan or an analysis varies. Each name has an array of values, or
# a range as the pair of its ends.
Varied = Mapping[str, np.ndarray | Sequence[float]]
Row = tuple[float, ...]


class Cells(NamedTuple):
    """The parameters and the start of each cell. It is hashable, so a check need not be repeated.

    Attributes:
        names: The names of the parameters, in order.
        params, starts: One row for each cell.
        last_step: The index of the last step that an orbit may take.
    """

    names: tuple[str, ...]
    params: tuple[Row, ...]
    starts: tuple[Row, ...]
    last_step: int

    @classmethod
    def of(
        cls,
        params: Mapping[str, float],
        start: Mapping[str, float],
        varied: Varied,
        starts: Sequence[Row] | None,
        last_step: int,
    ) -> "Cells":
        """Return the corners of the `varied` ranges, and cells that are spread evenly between them.

        `starts` lists further starts that every cell has.
        """
        rows = [{**params, **start, **dict(zip(varied, x, strict=True))} for x in _spread(varied)]
        cells = [(tuple(row[k] for k in params), tuple(row[k] for k in start)) for row in rows]
        if starts:
            # A start that is extreme in some state is the likeliest to meet something new.
            order = [*np.argmax(starts, axis=0), *np.argmin(starts, axis=0), *range(len(starts))]
            chosen = [starts[at] for at in list(dict.fromkeys(order))[:_CELLS]]
            cells += zip(itertools.cycle([each for each, _ in cells]), chosen)
        values, points = zip(*dict.fromkeys(cells), strict=True)
        return cls(tuple(params), values, points, last_step)


def _spread(varied: Varied) -> list[Row]:
    """Return the varied values in each sampled cell, with the corners first."""
    if not varied:
        return [()]
    axes = [
        np.linspace(x[0], x[1], _CELLS) if isinstance(x, tuple) else np.asarray(x, float)
        for x in varied.values()
    ]
    if np.prod([len(each) for each in axes], dtype=float) <= _CELLS:
        return list(itertools.product(*(each.tolist() for each in axes)))
    corners = list(itertools.product(*((float(x.min()), float(x.max())) for x in axes)))
    count, random = _CELLS - len(corners), np.random.default_rng(0)
    # This is a Latin hypercube: each axis is met once in each of `count` equal parts.
    inside = [x[(2 * random.permutation(count) + 1) * len(x) // (2 * count)].tolist() for x in axes]
    return [*corners, *zip(*inside, strict=True)]
