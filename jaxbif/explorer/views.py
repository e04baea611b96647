"""A view of a parameter plane, and the grids of cells that fill it."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jaxbif.errors import InvalidValueError
from jaxbif.models.definition import Interval

# As many as a static plot draws without sampling.
MOST_CELLS = 1536
FEWEST_CELLS = 8
# Well inside the range of float32.
LARGEST_NUMBER = 1e30
# The first picture has about this many cells, which take a planar map a twentieth of a second.
COARSE_CELLS = 2500
# The pictures before the last have cells this many pixels wide, and add a third to the work.
_PIXELS_PER_CELL = (16, 8, 4, 2)
# The browser cannot place ticks on an axis with fewer float64 numbers than this.
_FEWEST_NUMBERS = 64

Shape = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class View:
    """`window` has the horizontal axis first. `values` has every parameter and start."""

    window: Mapping[str, Interval]
    values: Mapping[str, float]
    pixels: Shape = (640, 560)
    # A field, since two windows are equal whatever their order.
    axes: tuple[str, ...] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", tuple(self.window))

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.values.items() if name not in self.window}

    def is_same_plane(self, other: "View") -> bool:
        return (self.axes, self.fixed) == (other.axes, other.fixed)

    def finest(self, dtype: str) -> Shape:
        """Return the shape with a cell for each pixel, or fewer if the precision runs out."""
        across, up = (
            max(2, min(pixels, _count_of_numbers(limits, dtype)))
            for pixels, limits in zip(self.pixels, self.window.values(), strict=True)
        )
        return across, up

    def exhausted_axes(self, dtype: str) -> list[str]:
        """Return the axes along which the precision has fewer numbers than there are pixels."""
        return [
            name
            for (name, limits), pixels in zip(self.window.items(), self.pixels, strict=True)
            if _count_of_numbers(limits, dtype) < max(pixels, 2 * _FEWEST_NUMBERS)
        ]

    def shapes(self, dtype: str, coarse_cells: float = COARSE_CELLS) -> list[Shape]:
        """Return the shapes of the pictures to compute, from the coarsest to the finest."""
        across, up = self.finest(dtype)
        coarsest = max(1.0, math.sqrt(across * up / coarse_cells))
        sizes = [coarsest, *(each for each in _PIXELS_PER_CELL if each < coarsest / 1.5), 1]
        shapes = ((max(2, round(across / each)), max(2, round(up / each))) for each in sizes)
        return list(dict.fromkeys(shapes))

    def grid(self, shape: Shape) -> dict[str, np.ndarray]:
        """Return the axes of a picture. They include the limits, as those of `jaxbif scan` do."""
        pairs = zip(self.window.items(), shape, strict=True)
        return {name: np.linspace(*limits, count) for (name, limits), count in pairs}


def read_limits(name: str, low: float, high: float) -> Interval:
    """Check the limits of an axis, and widen them if they are too close to be drawn."""
    low, high = check_number(name, low), check_number(name, high)
    if not low < high:
        raise InvalidValueError(
            f"The lower limit of {name} must be below the upper one, not {low!r} and {high!r}."
        )
    least = narrowest((low, high))
    if high - low >= least:
        return low, high
    middle = (low + high) / 2
    return middle - least / 2, middle + least / 2


def check_number(name: str, value: float) -> float:
    if not abs(value) <= LARGEST_NUMBER:
        raise InvalidValueError(
            f"The explorer takes numbers up to {LARGEST_NUMBER:g} in size, not {name} = {value:g}."
        )
    return float(value)


def within_reach(limits: Interval) -> Interval:
    """Cut a range that a model gives down to the numbers that the explorer takes."""
    low, high = np.clip(limits, -LARGEST_NUMBER, LARGEST_NUMBER).tolist()
    return low, high


def narrowest(limits: Interval) -> float:
    """Return the width of the deepest zoom near these limits."""
    return _FEWEST_NUMBERS * _spacing(limits, "float64")


def range_around(value: float) -> Interval:
    """Return a range for a parameter that has none. It keeps the sign, which often matters."""
    return (min(0.0, 2 * value), max(0.0, 2 * value)) if value else (-1.0, 1.0)


def nearest(values: np.ndarray, points: np.ndarray | float) -> np.ndarray:
    """Return the position in the ascending `values` of the one nearest to each point."""
    return np.asarray(np.searchsorted(values[:-1] + np.diff(values) / 2, points))


def spell(value: float, resolution: float) -> str:
    """Write a number with enough digits to tell it from one that is `resolution` away."""
    if not value or not resolution > 0:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 2
    return f"{value:.{min(17, max(4, digits))}g}"


def _spacing(limits: Interval, dtype: str) -> float:
    size = max(*map(abs, limits), 1 / LARGEST_NUMBER)
    return float(np.spacing(np.dtype(dtype).type(size)))


def _count_of_numbers(limits: Interval, dtype: str) -> int:
    return int((limits[1] - limits[0]) / _spacing(limits, dtype)) + 1
