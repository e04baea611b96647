"""The table of a result, whose variables are spread into columns for any format to draw."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxbif.storage.labels import has_labels, words_of
from jaxbif.storage.provenance import columns_in, tables_in
from jaxbif.storage.tiling import Tiling

# Text, a number, or None where there is no value.
Cell = str | int | float | complex | None

# The most values that are read from a store at once: 64 MB of float64.
VALUES_AT_A_TIME = 2**23
# The variables of an atlas, or the first words of their names, in the order of the columns.
_ORDER = (
    *("basin", "regime", "period", "mle", "steps", "extinct", "stability", "spectral", "fixed"),
    *("multiplier_real", "multiplier_imag", "lyapunov", "kaplan", "sali", "rotation"),
    *("mean", "minimum", "maximum", "attractor_count", "escaped", "unstable", "unresolved"),
    "attractor",
)
# These come last, so that a user's own `standard_deviation_x` keeps the title of its column.
_LAST = ("mean_error", "standard_deviation")


class Column(NamedTuple):
    """One quantity, in one column, or in several that are numbered, as the exponents are.

    Attributes:
        name: Such as `mle`, `mean_x` or `lyapunov_spectrum`.
        variable: Its position among the table's variables.
        where: Its place along those of the variable's dimensions that have names, such as `state`.
        numbers: What tells its columns apart. Empty if it is one column.
    """

    name: str
    variable: int
    where: dict[str, int]
    numbers: tuple[str, ...]

    @property
    def titles(self) -> list[str]:
        return [f"{self.name}_{number}" for number in self.numbers] or [self.name]


@dataclasses.dataclass(frozen=True)
class Table:
    """A row for each cell of a grid, with the last dimension varying fastest.

    Attributes:
        grid: The length of each dimension that the rows run over.
        variables: Each with its title. Values are read only when they are needed.
        attrs: How the results were made.
    """

    grid: Mapping[str, int]
    variables: Sequence[tuple[str, xr.DataArray]]
    attrs: Mapping[str, object]

    @classmethod
    def of_columns(
        cls, columns: Sequence[tuple[str, np.ndarray]], attrs: Mapping[str, object]
    ) -> "Table":
        """Return the table of these titles and arrays. A matrix makes several numbered columns."""
        variables = [
            (title, xr.DataArray(values, dims=("row", "number")[: values.ndim]))
            for title, values in columns
        ]
        return cls({"row": len(columns[0][1])}, variables, attrs)

    @classmethod
    def of_rows(cls, header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> "Table":
        """Return the table with these titles and rows. A zero loses its sign."""
        arrays = [as_column([row[at] for row in rows]) for at in range(len(header))]
        unsigned = [each + 0 if each.dtype.kind in "fc" else each for each in arrays]
        return cls.of_columns(list(zip(header, unsigned, strict=True)), {})

    @classmethod
    def of_atlas(cls, atlas: xr.Dataset, variables: Iterable[str] | None = None) -> "Table":
        """Return a table of the axes, then the variables. A basin's row includes its attractor."""
        axes = [name for name in json.loads(atlas.attrs.get("axes", "[]")) if name in atlas.coords]
        grid = {name: atlas.sizes[name] for name in axes if name in atlas.dims}
        if variables is None:
            # A store lists its variables by the alphabet, and a scan as they were computed.
            variables = sorted(map(str, atlas.data_vars), key=_rank)
        tables = tables_in(atlas.attrs)
        scanned = [x for axis in axes for x in (axis, *tables.get(axis, ())) if x in atlas.coords]
        names = dict.fromkeys([*scanned, *variables])
        return cls(grid, [(name, atlas[name]) for name in names], atlas.attrs)

    @property
    def length(self) -> int:
        return math.prod(self.grid.values())

    @property
    def scanned(self) -> list[str]:
        """The titles of the grid's dimensions, and of the columns of those that are tables."""
        return [*self.grid, *columns_in(self.attrs)]

    def columns(self) -> list[Column]:
        """Return the columns under distinct names, by which a program can find them."""
        found = self._columns_as_named()
        names = distinct([each.name for each in found])
        return [each._replace(name=name) for each, name in zip(found, names, strict=True)]

    def cells(self) -> tuple[list[str], list[list[Cell]]]:
        """Return the titles and the cells under each, for a table small enough to be shown whole.

        Labels are in words. A missing value is NaN, or empty text.
        """
        titles, cells = [], []
        for column in self._columns_as_named():
            values, words = self.read(column)
            titles += column.titles
            cells += (values if words is None else np.array(words, object)[values]).T.tolist()
        return titles, cells

    def _columns_as_named(self) -> list[Column]:
        return [each for index in range(len(self.variables)) for each in self._spread(index)]

    def _spread(self, index: int) -> Iterator[Column]:
        title, variable = self.variables[index]
        along = ("attractor",) if self._is_by_basin(variable) else self.grid
        further = {str(k): variable[k].values for k in variable.dims if k not in along}
        named = {name: values for name, values in further.items() if values.dtype.kind in "OUT"}
        counted = [values for name, values in further.items() if name not in named]
        numbers = tuple("_".join(map(str, each)) for each in itertools.product(*counted) if each)
        for place in np.ndindex(*map(len, named.values())) if variable.size or not counted else ():
            words = [str(values[at]) for values, at in zip(named.values(), place, strict=True)]
            where = dict(zip(named, place, strict=True))
            yield Column("_".join([title, *words]), index, where, numbers)

    def pieces(self, width: int) -> Iterator["Table"]:
        """Yield runs of successive rows, loading one at a time. A row has `width` values."""
        if not self.length or not self.grid:
            yield from [self] * self.length
            return
        room = max(1, VALUES_AT_A_TIME // width)
        sides: list[int] = []
        for size in reversed(list(self.grid.values())):
            sides.insert(0, min(size, room))
            room = max(1, room // size)
        tiling = Tiling(tuple(self.grid.values()), tuple(sides))
        for index in range(len(tiling)):
            box = dict(zip(self.grid, tiling[index], strict=True))
            yield Table(
                {name: side.stop - side.start for name, side in box.items()},
                [(k, v.isel(box, missing_dims="ignore").compute()) for k, v in self.variables],
                self.attrs,
            )

    def read(self, column: Column) -> tuple[np.ndarray, list[str] | None]:
        """Return a column's values, of shape (rows, titles), and its words if it holds text.

        The values of a column of text are positions in the list of words.
        """
        variable = self.variables[column.variable][1].variable.isel(column.where).compute()
        if self._is_by_basin(variable):
            variable = self._of_each_start(variable)
        further = {name: size for name, size in variable.sizes.items() if name not in self.grid}
        variable = variable.set_dims({**self.grid, **further}).transpose(*self.grid, *further)
        words, values = None, variable.values
        if has_labels(variable):
            words, values = words_of(variable)
        elif values.dtype.kind in "OUT":
            found, values = np.unique(values.astype(object), return_inverse=True)
            words = found.tolist()
        return values.reshape(self.length, len(column.numbers) or 1), words

    def _is_by_basin(self, variable: xr.DataArray | xr.Variable) -> bool:
        """Whether it belongs to the table of attractors that an atlas of basins has."""
        is_apart = "attractor" in variable.dims and not self.grid.keys() & set(variable.dims)
        return is_apart and "basin" in dict(self.variables)

    def _of_each_start(self, variable: xr.Variable) -> xr.Variable:
        """Attractors are numbered from 1. A start that reaches none gets NaN, "" or 0."""
        basin = dict(self.variables)["basin"].variable.compute()
        nothing = 0 if variable.dtype.kind == "i" and not has_labels(variable) else np.nan
        padded = np.array([nothing, *variable.values.tolist()])
        return xr.Variable(basin.dims, padded[np.maximum(basin.values, 0)], variable.attrs)


def as_column(cells: Sequence[Cell | np.ndarray]) -> np.ndarray:
    """Return one array of the cells, with NaN or empty text where a row has no value.

    Cells that are vectors make a matrix, in which the shorter ones are padded with NaN.
    """
    if any(isinstance(each, str) for each in cells):
        return np.array(["" if each is None else str(each) for each in cells], object)
    values = [np.asarray(np.nan if each is None else each) for each in cells]
    if not any(each.ndim for each in values):
        return np.array(values)
    width = max(np.size(each) for each in cells if each is not None)
    padded = np.full((len(cells), width), np.nan)
    for row, each in zip(padded, values, strict=True):
        row[: each.size] = each.ravel()
    return padded


def is_missing(cell: Cell) -> bool:
    return not cell if cell is None or isinstance(cell, str) else math.isnan(abs(cell))


def fold_columns(widths: Sequence[float], repeated: int, room: float) -> list[list[int]]:
    """Divide the columns into groups no wider than `room`, each led by the first `repeated`."""
    groups = [list(range(repeated))]
    for at in range(repeated, len(widths)):
        used = sum(widths[each] for each in groups[-1])
        if used + widths[at] > room and len(groups[-1]) > repeated:
            groups.append(list(range(repeated)))
        groups[-1].append(at)
    return groups


def _rank(name: str) -> tuple[int, str]:
    if name in _LAST:
        return len(_ORDER) + 1, name
    # The entropies of basins are the same in every row, so they come last.
    words = () if name == "basin_entropy" else _ORDER
    places = (at for at, word in enumerate(words) if f"{name}_".startswith(f"{word}_"))
    return next(places, len(_ORDER)), name


def distinct(names: Sequence[str], taken: Iterable[str] = (), longest: int = 2**31) -> list[str]:
    """Return the names. One in use gets `_2`, `_3` and so on, within `longest` characters."""
    used, result = set(taken), []
    wanted = {name[:longest] for name in names}
    for name in names:
        candidate, number = name[:longest], 1
        while candidate in used or (number > 1 and candidate in wanted):
            number += 1
            candidate = f"{name[: longest - len(str(number)) - 1]}_{number}"
        used.add(candidate)
        result.append(candidate)
    return result
