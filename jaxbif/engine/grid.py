"""The grid of a scan: its axes, checked, and their values in any of its cells."""

import collections
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.backends.axes import Pattern, TiledAxis
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.models.checks.cells import Columns, OnAxes
from jaxbif.models.forcing.inputs import MAX_SEED
from jaxbif.models.model import Model
from jaxbif.storage.tiling import Positions, Tile, shape_of

MAX_AXES = 4
MAX_AXIS_LENGTH = 2**26
MAX_CELLS = 2**40
SEED = "seed"

# The argument `axes` of a scan. An axis is a list of values, or a table: a mapping or a data frame.
Axes = Mapping[str, ArrayLike | Mapping[str, ArrayLike]]


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """All combinations of a place on each axis.

    An axis sets a parameter, the start of a state or the seed of the noise. An axis that is a table
    sets several of these together, one for each column.

    Attributes:
        axes: The coordinate of each axis: its values, or the labels of a table's rows.
        tables: The columns of each axis that is a table.
        has_seeds: Whether the name "seed" stands for the seed of the noise among them.
    """

    axes: dict[str, np.ndarray]
    tables: dict[str, Columns] = dataclasses.field(default_factory=dict)
    has_seeds: bool = False

    @classmethod
    def read(cls, model: Model, axes: object) -> "Grid":
        """Check the argument `axes` of `scan` against the model, and return its grid."""
        if not isinstance(axes, Mapping):
            advice = " Give a table a name, as in {'draw': table}." if is_table(axes) else ""
            raise InvalidTypeError(
                "axes must map names to values, as in {'a': np.linspace(0, 1.4, 512)}, "
                f"not be a {type(axes).__name__}.{advice}"
            )
        if not 1 <= len(axes) <= MAX_AXES:
            raise InvalidValueError(
                f"A scan takes 1 to {MAX_AXES} axes, not {len(axes)}. A table is one axis with any "
                "number of names, as in {'draw': {'r': rs, 'a': as_}}."
            )
        coordinates, tables = {}, {}
        for name, values in axes.items():
            if is_table(values):
                coordinates[name], tables[name] = _read_table(model, name, values)
            elif getattr(values, "ndim", 1) == 2 and name not in scannable(model):
                raise InvalidValueError(
                    f"The table {name!r} needs a name for each column, as in "
                    f"{{{name!r}: dict(zip(['r', 'a'], points.T))}}."
                )
            else:
                coordinates[name] = _read_column(model, name, values, f"The axis {name!r}")
        grid = cls(coordinates, tables)
        counts = collections.Counter(name for each in grid.columns for name in each)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InvalidValueError(f"{repeated[0]!r} is set by two axes. Keep it in one.")
        if grid.size > MAX_CELLS:
            raise InvalidValueError(
                f"The grid has {grid.size:,} cells, too large for memory or a store: "
                f"the limit is {MAX_CELLS:,}. Use fewer values."
            )
        return dataclasses.replace(grid, has_seeds=SEED in counts and names_the_seed(model))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> list[Columns]:
        """What each axis sets, by name."""
        return [self.tables.get(name) or {name: values} for name, values in self.axes.items()]

    @functools.cached_property
    def varied(self) -> OnAxes:
        """The values of the parameters and starts that are scanned."""
        return OnAxes(
            {name: values for name, values in each.items() if name != SEED or not self.has_seeds}
            for each in self.columns
        )

    def take(self, positions: Positions) -> "Grid":
        """Return the grid of these positions along each axis."""
        at = dict(zip(self.axes, positions, strict=True))
        tables = {
            axis: {name: values[at[axis]] for name, values in table.items()}
            for axis, table in self.tables.items()
        }
        return Grid({k: values[at[k]] for k, values in self.axes.items()}, tables, self.has_seeds)

    def values_in(self, tiles: Sequence[Tile]) -> dict[str, TiledAxis]:
        """Return the value of each name in the cells of these tiles, tile after tile in C order."""
        shapes = list(map(shape_of, tiles))
        cells = range(sum(map(math.prod, shapes)))

        def along(axis: int, values: np.ndarray) -> TiledAxis:
            patterns = [
                Pattern(values[tile[axis]], math.prod(shape[axis + 1 :]), math.prod(shape))
                for tile, shape in zip(tiles, shapes, strict=True)
            ]
            return TiledAxis(patterns, cells)

        return {
            name: along(axis, values)
            for axis, columns in enumerate(self.columns)
            for name, values in columns.items()
        }

    def values_at(self, positions: Positions) -> dict[str, np.ndarray]:
        """Return the value of each name in the cells at these positions, one array an axis."""
        pairs = zip(self.columns, positions, strict=True)
        return {name: values[at] for columns, at in pairs for name, values in columns.items()}


def is_table(values: object) -> bool:
    return isinstance(values, Mapping) or hasattr(values, "columns")


def names_the_seed(model: Model) -> bool:
    """Return whether "seed" means the noise's. A parameter or state of that name comes first."""
    return SEED not in model.params and SEED not in model.state_names


def scannable(model: Model) -> list[str]:
    """Return the names that an axis may set."""
    return [
        *model.params,
        *model.state_names,
        *[SEED] * (bool(model.noise) and names_the_seed(model)),
    ]


def names_in(axes: Axes) -> list[str]:
    """Return the names of unchecked axes, and of the columns of those that are tables."""
    return [*axes, *(name for x in axes.values() if is_table(x) for name in _column_names(x))]


def _column_names(table: Any) -> list[str]:
    return list(table if isinstance(table, Mapping) else table.columns)


def _read_table(model: Model, axis: str, table: Any) -> tuple[np.ndarray, Columns]:
    """Return the labels of a table's rows, and its columns.

    The labels are a column with the axis's own name, or else a data frame's index if it holds
    distinct numbers, so that the results line up with the frame. Otherwise they count from 0.
    """
    if not (isinstance(axis, str) and axis.isidentifier()):
        raise InvalidValueError(f"Name a table as in Python, such as 'draw', and not {axis!r}.")
    known, labels, columns = scannable(model), None, {}
    names = _column_names(table)
    for name in names:
        values, what = table[name], f"The column {name!r} of the table {axis!r}"
        if names.count(name) > 1:
            raise InvalidValueError(f"{what} is there twice. Keep one.")
        if name == axis and name not in known:
            labels = _read_numbers(values, what, keeps_integers=True)
        else:
            columns[name] = _read_column(model, name, values, what)
    if not columns:
        raise InvalidValueError(f"The table {axis!r} needs a column for a parameter or a start.")
    if axis in (*known, SEED) and axis not in columns:
        raise InvalidValueError(
            f"The table has the name {axis!r} but no such column, so its row numbers would be "
            f"taken for values of {axis}. Give it another name, such as 'draw'."
        )
    every = columns if labels is None else {**columns, axis: labels}
    if len(set(map(len, every.values()))) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in every.items())
        raise InvalidValueError(
            f"The columns of the table {axis!r} must have the same number of rows, but {lengths}."
        )
    if axis in every:
        return every[axis], columns
    index = None if isinstance(table, Mapping) else getattr(table, "index", None)
    if index is not None and index.dtype.kind in "iuf" and index.is_unique:
        what = f"The index of the table {axis!r}"
        return _read_numbers(index, what, keeps_integers=True), columns
    return np.arange(len(next(iter(columns.values()))), dtype=np.int32), columns


def _read_column(model: Model, name: str, values: object, what: str) -> np.ndarray:
    """Return the values of a parameter, a start or the seed. `what` names them in an error."""
    is_seed, known = name == SEED and names_the_seed(model), scannable(model)
    if is_seed and not model.noise:
        raise InvalidValueError(
            f"{model.name} has no noise, so every seed would give the same orbit. Declare some, "
            'as in noise={"xi": "normal"}.'
        )
    if name not in known:
        raise unknown_name(f"parameter or state of {model.name}:", name, known)
    array = _read_numbers(values, what)
    if not is_seed:
        return array
    if (is_wrong := (array < 0) | (array > MAX_SEED) | (array % 1 != 0)).any():
        position = int(np.argmax(is_wrong))
        raise InvalidValueError(
            f"{what} must hold whole numbers from 0 to {MAX_SEED}, but has "
            f"{array[position]:.12g} at position {position}."
        )
    return array.astype(np.int64)


def _read_numbers(values: object, what: str, keeps_integers: bool = False) -> np.ndarray:
    """Return a copy of the values as a float64 vector, or raise an error that begins `what`."""
    if (
        isinstance(values, Sized)
        and getattr(values, "ndim", 1) != 0
        and len(values) > MAX_AXIS_LENGTH
    ):
        raise InvalidValueError(
            f"{what} has {len(values):,} values; the limit is {MAX_AXIS_LENGTH:,}."
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(np.int64 if keeps_integers and array.dtype.kind in "iu" else float)
    except (TypeError, ValueError):
        raise InvalidTypeError(
            f"{what} must be a list or array of real numbers, not {values!r:.60}."
        ) from None
    if array.ndim != 1:
        fix = "Fix a value with `with_params`." if array.ndim == 0 else "Do not pass a meshgrid."
        raise InvalidValueError(
            f"{what} must be one-dimensional, not of shape {array.shape}. {fix}"
        )
    if array.size == 0:
        raise InvalidValueError(f"{what} is empty. Give it at least one value.")
    if not np.isfinite(array).all():
        position = int(np.argmin(np.isfinite(array)))
        raise InvalidValueError(
            f"{what} must be finite, but has {array[position]} at position {position}."
        )
    return array
