"""A small sample of the parameters and starts at which a map is to be run."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

# This many cells have every corner of a grid of four axes, and some from its inside.
_CELLS, _CORNERS = 24, 16

# The parameters and starts that a scan or an analysis varies. Each name has an array of values, or
# a range as the pair of its ends.
Varied = Mapping[str, np.ndarray | Sequence[float]]
Row = tuple[float, ...]
# What one axis sets: each name with an array of the axis's length.
Columns = dict[str, np.ndarray]


class OnAxes(Columns):
    """The values that a scan varies. The columns of one table are met only row by row."""

    def __init__(self, axes: Iterable[Columns] = ()) -> None:
        self.axes = list(filter(None, axes))
        super().__init__(pair for each in self.axes for pair in each.items())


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
        rows = [{**params, **start, **each} for each in _spread(varied)]
        cells = [(tuple(row[k] for k in params), tuple(row[k] for k in start)) for row in rows]
        if starts:
            # A start that is extreme in some state is the likeliest to meet something new.
            order = [*np.argmax(starts, axis=0), *np.argmin(starts, axis=0), *range(len(starts))]
            chosen = [starts[at] for at in list(dict.fromkeys(order))[:_CELLS]]
            cells += zip(itertools.cycle([each for each, _ in cells]), chosen)
        values, points = zip(*dict.fromkeys(cells), strict=True)
        return cls(tuple(params), values, points, last_step)


def corners_of(varied: Varied) -> list[dict[str, float]]:
    """Return the cells in which each axis is at an end.

    The ends of a table are its rows with the least or greatest value in a column. If that gives too
    many cells, they are thinned evenly.
    """
    axes = _axes_of(varied)
    ends = [
        list(dict.fromkeys(at for x in each.values() for at in (x.argmin(), x.argmax())))
        for each in axes
    ]
    count = math.prod(map(len, ends))
    chosen = np.linspace(0, count - 1, min(count, _CORNERS)).round().astype(int)
    places = zip(ends, np.unravel_index(chosen, [1, *map(len, ends)])[1:], strict=True)
    return _cells_at(axes, [np.take(each, at) for each, at in places]) or [{}]


def sample_of(varied: Varied, count: int, random: np.random.Generator) -> Columns:
    """Return the varied values in `count` random cells."""
    if isinstance(varied, OnAxes):
        rows = [(each, random.integers(_length(each), size=count)) for each in varied.axes]
        return {name: values[at] for each, at in rows for name, values in each.items()}
    return {
        name: random.uniform(x[0], x[1], count) if isinstance(x, tuple) else random.choice(x, count)
        for name, x in varied.items()
    }


def _axes_of(varied: Varied) -> list[Columns]:
    if isinstance(varied, OnAxes):
        return varied.axes
    return [
        {name: np.linspace(x[0], x[1], _CELLS) if isinstance(x, tuple) else np.asarray(x, float)}
        for name, x in varied.items()
    ]


def _length(axis: Columns) -> int:
    return len(next(iter(axis.values())))


def _cells_at(axes: list[Columns], positions: Iterable[np.ndarray]) -> list[dict[str, float]]:
    pairs = zip(axes, positions, strict=True)
    columns = {name: x[at].tolist() for each, at in pairs for name, x in each.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _spread(varied: Varied) -> list[dict[str, float]]:
    """Return the varied values in each sampled cell, with the corners first."""
    axes = _axes_of(varied)
    shape = list(map(_length, axes))
    if math.prod(shape) <= _CELLS:
        return _cells_at(axes, np.indices(shape).reshape(len(axes), math.prod(shape))) or [{}]
    corners = corners_of(varied)
    count, random = _CELLS - len(corners), np.random.default_rng(0)
    # This is a Latin hypercube: each axis is met once in each of `count` equal parts.
    inside = [(2 * random.permutation(count) + 1) * length // (2 * count) for length in shape]
    return [*corners, *_cells_at(axes, inside)]
