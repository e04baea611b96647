"""The pictures that fill a view, each finer than the last: read if they can be, else computed."""

import dataclasses
import math
import time
import weakref
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from jaxbif.backends.backend import Stop
from jaxbif.backends.programs import compile_clock
from jaxbif.errors import InvalidValueError
from jaxbif.explorer import scanning
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.stored import Stored
from jaxbif.explorer.subject import NO_MODEL, Subject
from jaxbif.explorer.views import COARSE_CELLS, Shape, View, nearest
from jaxbif.models.definition import Interval
from jaxbif.models.model import definition_over
from jaxbif.models.structure.angles import why_no_rotation_number

# Reading across more stored cells than this takes long enough to be worth a preview, whose few
# cells touch few chunks.
_SLOW_READ, _PREVIEW = 2**24, (12, 12)
# How often a store that is still being written is looked at again.
_REFRESH_SECONDS = 2.0
# A slow model's first picture has fewer cells, going by the speed of its last one.
_COARSE_SECONDS, _FEWEST_COARSE_CELLS = 0.3, 256
_cells_per_second: weakref.WeakKeyDictionary[Subject, float] = weakref.WeakKeyDictionary()
_STORED_ONLY = "The explorer cannot compute a variable that you added."

Progress = Callable[[float], None]


@dataclasses.dataclass(frozen=True, eq=False)
class Picture:
    """`dataset` lies over the view's axes, ascending. `extent` has its cells' outer edges."""

    subject: Subject
    view: View
    dataset: xr.Dataset
    extent: list[Interval]
    is_stored: bool
    is_final: bool
    notes: list[str]

    @property
    def axes(self) -> list[np.ndarray]:
        return [self.dataset[name].values for name in self.view.axes]

    @property
    def window(self) -> dict[str, Interval]:
        """The first and last cell along each axis. In a stored atlas they are not the limits."""
        pairs = zip(self.view.axes, self.axes, strict=True)
        return {name: (float(values[0]), float(values[-1])) for name, values in pairs}

    @property
    def shape(self) -> Shape:
        across, up = map(len, self.axes)
        return across, up

    @property
    def cell_area(self) -> float:
        return math.prod(float(np.diff(each).mean()) for each in self.axes)

    def cell_at(self, x: float, y: float) -> xr.Dataset | None:
        if not all(low <= at <= high for at, (low, high) in zip((x, y), self.extent, strict=True)):
            return None
        places = map(nearest, self.axes, (x, y))
        return self.dataset.isel(dict(zip(self.view.axes, places, strict=True)))

    def evenly_spaced(self, cells: np.ndarray) -> np.ndarray:
        """Turn an image with a pixel for each cell into an evenly spaced one over `extent`."""
        if not self.is_stored:
            return cells
        columns, rows = (
            nearest(values, low + (high - low) * (np.arange(count) + 0.5) / count)
            for values, (low, high), count in zip(
                self.axes, self.extent, self.view.pixels, strict=True
            )
        )
        return cells[np.ix_(rows, columns)]  # type: ignore[no-any-return]


def pictures(
    subject: Subject, view: View, layer: Layer, stop: Stop, progress: Progress = lambda _: None
) -> Iterator[Picture]:
    """Yield ever finer pictures of a view. `progress` is told how much of the next is done.

    For a store that is still being written, this goes on until the store is finished.
    """
    affordable = _COARSE_SECONDS * _cells_per_second.get(subject, math.inf)
    shapes = view.shapes(subject.dtype, min(COARSE_CELLS, max(_FEWEST_COARSE_CELLS, affordable)))
    stored = subject.stored
    if stored is not None and stored.holds(view, layer.variable):
        suffices = stored.covers(view) and stored.resolves(view)
        if suffices or subject.model is None or layer.is_stored_only:
            yield from _stored_pictures(subject, stored, view, layer, stop, progress)
            return
        if stored.covers(view):
            yield _read(subject, stored, view, view.pixels, layer.needs, stop, progress)
            cells = math.prod(stored.cells_in(view))
            shapes = [each for each in shapes[:-1] if math.prod(each) > cells] + shapes[-1:]
    if layer.is_stored_only:
        raise InvalidValueError(
            f"{layer.variable} is known only in the cells of the stored atlas. Go back to its "
            "axes, values and equations, or choose another layer."
        )
    for shape in shapes:
        began = time.perf_counter() - compile_clock.seconds
        picture = _compute(subject, view, shape, layer, shape == shapes[-1], stop, progress)
        seconds = time.perf_counter() - compile_clock.seconds - began
        _cells_per_second[subject] = math.prod(shape) / max(seconds, 1e-3)
        yield picture


def _compute(
    subject: Subject,
    view: View,
    shape: Shape,
    layer: Layer,
    is_final: bool,
    stop: Stop,
    progress: Progress,
) -> Picture:
    model, grid = subject.model_at(view.fixed), view.grid(shape)
    if "rotation" in layer.compute and (
        why := why_no_rotation_number(definition_over(model, grid))
    ):
        raise InvalidValueError(why)
    dataset, notes = scanning.scan(
        model, grid, stop, progress, compute=layer.compute, **subject.settings
    )
    if exhausted := view.exhausted_axes(subject.dtype):
        notes.append(
            f"The zoom has reached the limit of {subject.dtype} precision along "
            f"{' and '.join(exhausted)}: there are no numbers between these cells."
        )
    if subject.stored is not None and "sweep" in subject.stored.atlas.attrs:
        notes.append("The atlas is a sweep, but these cells all begin at the model's start.")
    halves = [(values[-1] - values[0]) / (len(values) - 1) / 2 for values in grid.values()]
    extent = [(v[0] - half, v[-1] + half) for v, half in zip(grid.values(), halves, strict=True)]
    return Picture(subject, view, dataset, extent, False, is_final, notes)


def _stored_pictures(
    subject: Subject, stored: Stored, view: View, layer: Layer, stop: Stop, progress: Progress
) -> Iterator[Picture]:
    """Yield pictures that are read from the atlas, and another whenever it has grown.

    In a large atlas the colours come first, since the values for the words take longer to read.
    """
    if math.prod(stored.cells_in(view)) > _SLOW_READ:
        yield _read(subject, stored, view, _PREVIEW, layer.needs, stop, progress)
        yield _read(subject, stored, view, view.pixels, layer.needs, stop, progress)
    while True:
        pending = stored.pending
        picture = _read(subject, stored, view, view.pixels, layer.tells, stop, progress)
        notes = []
        if pending:
            notes.append(f"The atlas is unfinished: {pending:,} cells are pending.")
        if not (stored.covers(view) and stored.resolves(view)):
            reason = _STORED_ONLY if layer.is_stored_only else NO_MODEL
            notes.append(f"This is all that the atlas has here. {reason}")
        yield dataclasses.replace(picture, is_final=True, notes=notes)
        if not pending or stored.path is None:
            return
        while stored.pending == pending:
            stop.wait(_REFRESH_SECONDS)
            stop.check()
            stored.refresh()


def _read(
    subject: Subject,
    stored: Stored,
    view: View,
    shape: Shape,
    variables: tuple[str, ...],
    stop: Stop,
    progress: Progress,
) -> Picture:
    present = [name for name in variables if name in stored.atlas]
    pairs = zip(view.window.values(), stored.extent(view), strict=True)
    extent = [(max(low, first), min(high, last)) for (low, high), (first, last) in pairs]
    dataset = stored.read(view, shape, present, stop, progress)
    return Picture(subject, view, dataset, extent, True, False, [])
