"""Writing the name of a region in it: a period, or the ratio of an Arnold tongue."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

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
# A label that may leave its region keeps this many times its size clear of others, and tries
# about this many places.
_ELBOW_ROOM, _MOST_SPOTS = 1.3, 40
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


class _Spot(NamedTuple):
    """A pixel of a region, and its distance in pixels from the nearest one outside."""

    place: np.ndarray
    depth: int


def label_regions(
    ax: Axes, view: AtlasView, codes: np.ndarray, texts: Mapping[int, str], may_spill: bool = False
) -> None:
    """Label each connected region of cells whose code has a text, where the region is widest.

    A label lies wholly in its region, and a region that is too small gets none. With `may_spill`,
    each code gets one in any case, if there is a place where it is clear whose label that is.
    """
    if view.has_dots or not texts:
        return
    font = FontProperties(size="small").get_size()
    points = np.array(ax.bbox.size) * POINTS_PER_INCH / ax.figure.dpi
    pixel = max(1.0, points.max() / _MOST_PIXELS)
    borders, pixels = _on_even_pixels(view, codes, np.maximum(points / pixel, 2).astype(int))
    # Half the width and height of each label, in pixels.
    halves = {
        code: (np.array([_DIGIT * len(text), _HEIGHT]) / 2 + _BORDER) * font / pixel
        for code, text in texts.items()
    }

    def in_data(place: np.ndarray) -> list[float]:
        pairs = zip(place, borders, strict=True)
        return [float(np.interp(at, np.arange(len(each)), each)) for at, each in pairs]

    least = 1 if may_spill else min(each.max() for each in halves.values())
    rooms: list[Bbox] = []
    labelled: set[int] = set()
    for code, spots in _regions(pixels, list(texts), least):
        half, depth = halves[code], spots[0].depth - 0.5
        if half.max() <= depth:
            spots = spots[:1]
        elif not may_spill or code in labelled:
            continue
        for spot in spots:
            centre, shift = spot.place + 0.5, np.zeros(2, int)
            room = Bbox([centre - depth, centre + depth])
            if not may_spill:
                break
            # Near the frame, the label stands beside its place and not around it.
            reach = _ELBOW_ROOM * half
            shift = (centre < reach).astype(int) - (centre > pixels.shape - reach)
            room = Bbox([centre + shift * half - reach, centre + shift * half + reach])
            if not any(map(room.overlaps, rooms)) and _is_foremost(pixels, code, room):
                break
        else:
            continue
        across, up = ("center", "left", "right")[shift[0]], ("center", "bottom", "top")[shift[1]]
        box = {"boxstyle": f"square,pad={_BORDER}", "fc": "white", "alpha": 0.85, "lw": 0}
        x, y = in_data(centre)
        label = _Label(x, y, texts[code], ha=across, va=up, size=font, bbox=box, in_layout=False)
        label.room = Bbox([in_data(corner) for corner in room.get_points()])
        ax.add_artist(label)
        rooms.append(room)
        labelled.add(code)
        if len(rooms) == _MOST_LABELS:
            return


def _is_foremost(pixels: np.ndarray, code: int, room: Bbox) -> bool:
    """Return whether no other code has more of the pixels in a room. A negative one is no code."""
    (left, bottom), (right, top) = np.maximum(room.get_points(), 0).astype(int)
    under = pixels[left:right, bottom:top]
    counts = np.bincount(under[under >= 0], minlength=code + 1)
    return bool(counts[code] == counts.max())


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


def _regions(
    pixels: np.ndarray, wanted: list[int], least: float
) -> Iterator[tuple[int, list[_Spot]]]:
    """Yield the code of each region that is `least` deep, the largest first, and some spots in it.

    The first spot is the middle of the largest square that the region holds.
    """
    inside = np.isin(pixels, wanted)
    # A seam of one pixel parts each region from its neighbours.
    inside[:-1] &= pixels[:-1] == pixels[1:]
    inside[:, :-1] &= pixels[:, :-1] == pixels[:, 1:]
    regions = ndimage.label(inside)[0]
    depths = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1]
    areas, boxes = np.bincount(regions.ravel()), ndimage.find_objects(regions)
    deep = np.unique(regions[depths >= least])
    for region in deep[np.argsort(-areas[deep], kind="stable")][:_MOST_REGIONS]:
        box = boxes[region - 1]
        places = np.argwhere(regions[box] == region) + np.array([each.start for each in box])
        own = depths[tuple(places.T)]
        ridge = np.flatnonzero(own == own.max())
        middle = ridge[np.abs(places[ridge] - places[ridge].mean(axis=0)).sum(axis=1).argmin()]
        others = np.arange(0, len(own), 1 + len(own) // _MOST_SPOTS)
        order = [middle, *others[np.argsort(-own[others], kind="stable")]]
        yield int(pixels[tuple(places[0])]), [_Spot(places[at], int(own[at])) for at in order]
