"""What is said of a whole grid of basins once it is done: their fractions, and the basin entropy.

The labels are read a part at a time, since a store may not fit in memory.
"""

import json
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxbif.dynamics.kernel import Variable
from jaxbif.errors import warn
from jaxbif.quantities.basins import Basin
from jaxbif.storage.provenance import tables_in
from jaxbif.storage.tiling import Tiling

# A box has this many starts along each axis, so that in a plane it has 25.
BOX_SIDE = 5
TOTALS = {
    "basin_fraction": Variable("share of the grid in its basin", ("attractor",)),
    "basin_entropy": Variable(f"mean entropy of the basins in boxes of side {BOX_SIDE}"),
    "boundary_basin_entropy": Variable("that mean over the boxes that hold several basins"),
}
# These starts are in no known basin, so the entropy leaves them out.
_IN_NO_BASIN = (Basin.UNRESOLVED, Basin.UNSTABLE)
# So many labels are read at once for the entropy, which takes some tens of megabytes.
_STARTS_AT_A_TIME = 2**22


def basin_totals(atlas: xr.Dataset, tiling: Tiling) -> dict[str, np.ndarray]:
    """Return the values of the variables in `TOTALS`."""
    values = (_fractions(atlas, tiling), *_entropies(atlas))
    return dict(zip(TOTALS, map(np.asarray, values), strict=True))


def _fractions(atlas: xr.Dataset, tiling: Tiling) -> np.ndarray:
    """Return the share of the grid that lies in each attractor's basin."""
    lowest = min(Basin).value
    counts = np.zeros(atlas.sizes["attractor"] + 1 - lowest, np.int64)
    for index in range(len(tiling)):
        labels = atlas["basin"].variable[tiling[index]].values
        counts += np.bincount(labels.ravel() - lowest, minlength=len(counts))
    if unlisted := counts[Basin.UNLISTED - lowest]:
        warn(
            f"{unlisted:,} starts reach attractors that are not in the table, and are labelled "
            "`unlisted`. Raise max_attractors, or look at a smaller window."
        )
    return counts[1 - lowest :] / counts.sum()


def _entropies(atlas: xr.Dataset) -> tuple[float, float]:
    """Return the basin entropy and the boundary basin entropy of Daza and others (2016).

    A box has the entropy −Σ p ln p of the basins' shares p in it. The first is its mean over all
    boxes, and the second over those with several basins. A mean over no boxes is NaN.
    """
    if any(len(columns) > 1 for columns in tables_in(atlas.attrs).values()):
        # The rows of such a table are scattered, and form no boxes.
        return math.nan, math.nan
    total, counted, on_boundary = 0.0, 0, 0
    for boxes in _boxes(atlas):
        is_known = np.isin(boxes, _IN_NO_BASIN, invert=True)
        counted += int(is_known.any(axis=1).sum())
        # A box with one label has no entropy, and most boxes are such.
        mixed = (boxes != boxes[:, :1]).any(axis=1)
        boxes, is_known = boxes[mixed], is_known[mixed]
        known, entropy = np.maximum(is_known.sum(axis=1), 1), np.zeros(len(boxes))
        for label in np.unique(boxes[is_known]):
            share = (boxes == label).sum(axis=1) / known
            entropy -= share * np.log(np.where(share > 0, share, 1))
        total += float(entropy.sum())
        on_boundary += int(np.count_nonzero(entropy))
    return (
        total / counted if counted else math.nan,
        total / on_boundary if on_boundary else math.nan,
    )


def _boxes(atlas: xr.Dataset) -> Iterator[np.ndarray]:
    """Yield the labels of some boxes at a time, with a row for each box.

    Boxes begin at each axis's lowest value, and the starts that fill no last box are left out. An
    axis with too few values for a box is one box wide.
    """
    tables = tables_in(atlas.attrs)
    axes = [tables.get(name, [name])[0] for name in json.loads(atlas.attrs["axes"])]
    orders = [np.unique(atlas[name].values, return_index=True)[1] for name in axes]
    sides = [min(BOX_SIDE, len(order)) for order in orders]
    # For each axis, the positions of the starts in each row of boxes.
    rows = [x[: len(x) // n * n].reshape(-1, n) for x, n in zip(orders, sides, strict=True)]
    parts = Tiling.of([len(each) for each in rows], _STARTS_AT_A_TIME // math.prod(sides))
    for index in range(len(parts)):
        chosen = [each[part] for each, part in zip(rows, parts[index], strict=True)]
        labels = atlas["basin"].variable[tuple(each.ravel() for each in chosen)].values
        labels = labels.reshape([length for each in chosen for length in each.shape])
        across, within = range(0, labels.ndim, 2), range(1, labels.ndim, 2)
        yield labels.transpose(*across, *within).reshape(-1, math.prod(sides))
