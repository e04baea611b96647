"""Writing the name of a region in it: a period, or the ratio of an Arnold tongue."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.transforms import Bbox
from scipy import ndimage

from jaxbif.plot.sizes import POINTS_PER_INCH
from jaxbif.plot.view import AtlasView, edges, is_geometric

# More labels than this would hide the picture. They are chosen among this many regions.
_MOST_LABELS, _MOST_REGIONS = 30, 100
# In units of the font size: the width of a digit, the height of a line, and a label's border.
_DIGIT, _HEIGHT, _BORDER = 0.64, 1.0, 0.12
# A label that may leave its region keeps this many times its size clear of others.
_ELBOW_ROOM = 1.4
# Regions are measured on a grid of one pixel a point, with at most this many along a side.
_MOST_PIXELS = 400


class _Label(Text):
    """A text that is left out if it outgrows its `room`, which is known only when it is drawn."""

    room: Bbox

    def draw(self, renderer: RendererBase) -> None:
        assert self.axes is not None
        room, own = self.room.transformed(self.axes.transData), self.get_window_extent(renderer)
        fits = room.contains(*own.min) and room.contains(*own.max)
        if fits and self.axes.bbox.contains(*own.min) and self.axes.bbox.contains(*own.max):
            super().draw(renderer)


def label_regions(
    ax: Axes, view: AtlasView, codes: np.ndarray, texts: Mapping[int, str], may_spill: bool = False
) -> None:
    """Label each connected region of cells whose code has a text, where the region is widest.

    A label lies wholly in its region, and a region that is too small gets none. With `may_spill`,
    the largest region of each code gets one in any case, unless it would touch an earlier label.
    """
    if view.has_dots or not texts:
        return
    font = FontProperties(size="small").get_size()
    points = ax.bbox.size * POINTS_PER_INCH / ax.figure.dpi
    pixel = max(1.0, points.max() / _MOST_PIXELS)
    counts = np.maximum(points / pixel, 2).astype(int)
    borders, pixels = _on_even_pixels(view, codes, counts)

    def half_size(code: int) -> np.ndarray:
        size = np.array([_DIGIT * len(texts[code]), _HEIGHT]) / 2 + _BORDER
        return size * font / pixel  # type: ignore[no-any-return]

    def in_data(place: np.ndarray) -> list[float]:
        pairs = zip(place, borders, strict=True)
        return [float(np.interp(at, np.arange(len(each)), each)) for at, each in pairs]

    least = 1 if may_spill else min(half_size(code).max() for code in texts)
    rooms: list[Bbox] = []
    seen: set[int] = set()
    for place, depth in _deepest_points(pixels, list(texts), least):
        code = int(pixels[tuple(place)])
        centre, half, across, up = place + 0.5, half_size(code), "center", "center"
        fits, is_largest = half.max() <= depth - 0.5, code not in seen
        seen.add(code)
        if not fits and not (may_spill and is_largest):
            continue
        if may_spill:
            # Near the frame, the label stands beside its place and not around it.
            reach = _ELBOW_ROOM * half
            shift = (centre < reach).astype(int) - (centre > counts - reach)
            across = ("center", "left", "right")[shift[0]]
            up = ("center", "bottom", "top")[shift[1]]
            room = Bbox([centre + shift * half - reach, centre + shift * half + reach])
        else:
            room = Bbox([centre - depth + 0.5, centre + depth - 0.5])
        if may_spill and any(map(room.overlaps, rooms)):
            continue
        box = {"boxstyle": f"square,pad={_BORDER}", "fc": "white", "alpha": 0.85, "lw": 0}
        label = _Label(*in_data(centre), texts[code], ha=across, va=up, size=font, bbox=box)
        label.room = Bbox([in_data(room.min), in_data(room.max)])
        label.set_in_layout(False)
        ax.add_artist(label)
        rooms.append(room)
        if len(rooms) == _MOST_LABELS:
            return


def _on_even_pixels(
    view: AtlasView, codes: np.ndarray, counts: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the borders of pixels that are evenly spaced on the page, and the code under each."""
    borders, cells = [], []
    # Along one axis, the cells are a strip from 0 to 1.
    for values, count in zip([*view.values, None], counts, strict=False):
        ends = np.array([0, 1]) if values is None else edges(values)
        spaced = np.geomspace if values is not None and is_geometric(values) else np.linspace
        marks = spaced(ends[0], ends[-1], 2 * count + 1)
        borders.append(marks[::2])
        cells.append(np.searchsorted(ends[1:-1], marks[1::2]))
    return borders, codes.reshape(len(codes), -1)[np.ix_(*cells)]


def _deepest_points(
    pixels: np.ndarray, wanted: list[int], least: float
) -> list[tuple[np.ndarray, int]]:
    """Return the middle of the largest square in each region, and its distance to the border.

    The regions of the `wanted` codes come in order of area, and only if they are `least` deep.
    """
    inside = np.isin(pixels, wanted)
    # A seam of one pixel parts each region from its neighbours.
    inside[:-1] &= pixels[:-1] == pixels[1:]
    inside[:, :-1] &= pixels[:, :-1] == pixels[:, 1:]
    regions = ndimage.label(inside)[0]
    depths = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1]
    areas, boxes = np.bincount(regions.ravel()), ndimage.find_objects(regions)
    deep = np.unique(regions[depths >= least])
    found = []
    for region in deep[np.argsort(-areas[deep], kind="stable")][:_MOST_REGIONS]:
        box = boxes[region - 1]
        own = np.where(regions[box] == region, depths[box], 0)
        ridge = np.argwhere(own == own.max())
        middle = ridge[np.abs(ridge - ridge.mean(axis=0)).sum(axis=1).argmin()]
        found.append((middle + np.array([each.start for each in box]), int(own.max())))
    return found
