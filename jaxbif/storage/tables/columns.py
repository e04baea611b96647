"""A table, and the columns into which variables with further dimensions are spread."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxbif.storage.labels import has_labels, words_of
from jaxbif.storage.tiling import Tiling

# The most values that are read from a store at once: 64 MB of float64.
VALUES_AT_A_TIME = 2**23
# The variables of an atlas, or the first words of their names, in the order of the columns.
_ORDER = (
    *("basin", "regime", "period", "mle", "steps", "extinct", "stability", "spectral", "fixed"),
    *("multiplier_real", "multiplier_imag", "lyapunov", "kaplan", "sali", "rotation"),
    *("mean", "minimum", "maximum", "attractor_count", "escaped", "unresolved", "attractor"),
)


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
    attrs: Mapping[str, Any]

    @classmethod
    def of_atlas(cls, atlas: xr.Dataset, variables: Iterable[str] | None = None) -> "Table":
        """The axes, then the variables over them. A basin's row also describes its attractor."""
        axes = [name for name in json.loads(atlas.attrs.get("axes", "[]")) if name in atlas.coords]
        grid = {name: atlas.sizes[name] for name in axes if name in atlas.dims}
        if variables is None:
            # A store lists its variables by the alphabet, and a scan as they were computed.
            variables = sorted(map(str, atlas.data_vars), key=_rank)
        return cls(grid, [(k, atlas[k]) for k in dict.fromkeys([*axes, *variables])], atlas.attrs)

    @property
    def length(self) -> int:
        return math.prod(self.grid.values())

    def columns(self) -> list[Column]:
        found = [each for index in range(len(self.variables)) for each in self._spread(index)]
        names = distinct([each.name for each in found])
        return [each._replace(name=name) for each, name in zip(found, names, strict=True)]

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
        """Runs of successive rows, loaded one at a time. A row has `width` values."""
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
        """Values of shape (rows, titles). For text they are positions in the list that follows."""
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


def _rank(name: str) -> tuple[int, str]:
    places = (at for at, word in enumerate(_ORDER) if f"{name}_".startswith(f"{word}_"))
    return next(places, len(_ORDER)), name


def distinct(names: Sequence[str], taken: Iterable[str] = (), longest: int = 2**31) -> list[str]:
    """A name that is already in use gets `_2`, `_3` and so on, within `longest` characters."""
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
