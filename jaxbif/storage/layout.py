"""The names, shapes, types and attributes of an atlas's variables, before it has values."""

from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]


class Entry(NamedTuple):
    """A variable. `values` is None for one that is filled in tile by tile."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    values: np.ndarray | None = None

    @property
    def blank(self) -> Any:
        """What a cell that is not yet computed reads as."""
        return (
            np.nan
            if self.dtype.kind == "f"
            else None
            if self.dtype.kind == "O"
            else self.dtype.type(0)
        )

    @property
    def is_blank(self) -> bool:
        values = np.asarray(self.values)
        return bool((np.isnan(values) if self.dtype.kind == "f" else values == self.blank).all())


Layout = dict[str, Entry]
