"""Growing all the branches of a manifold together, since each is made from another."""

import math
from typing import NamedTuple

import numpy as np

from jaxbif.invariant_manifolds.curves import Branch, Curve
from jaxbif.invariant_manifolds.plane import PlanarMap, dot
from jaxbif.invariant_manifolds.saddle import Saddle
from jaxbif.invariant_manifolds.steps import Grower, Limits, StableGrower, UnstableGrower

# A branch starts as a segment of the eigenvector this long. Its error is about the square.
FIRST_SEGMENT = 1e-6
# A step cannot pass the image of the tip, so near a weak saddle the map is taken several times
# at once: until it stretches by about this factor, and at most so often.
_WANTED_STRETCH, _MOST_REPEATS = 1.3, 64
# Newton's method needs a close guess for a map that stretches by more across a stable manifold.
_MOST_STRETCH_ACROSS = 10.0


class Manifold(NamedTuple):
    """A curve for each point of the cycle. `plane` takes curve i − `shift` to curve i if the
    manifold is unstable, and curve i to curve i − `shift` if it is stable."""

    plane: PlanarMap
    curves: list[Curve]
    shift: int

    @property
    def branches(self) -> list[Branch]:
        return [each for curve in self.curves for each in (curve.plus, curve.minus)]

    def source_of(self, index: int) -> int:
        return (index - self.shift) % len(self.curves)


def grow(saddle: Saddle, is_stable: bool, limits: Limits) -> Manifold:
    """Each branch to the length asked for, or to its end. Those that others are made from may go further."""
    manifold = _started(saddle, is_stable)
    kind = StableGrower if is_stable else UnstableGrower
    growers: dict[Branch, Grower] = {
        branch: kind(branch, manifold.curves[manifold.source_of(index // 2)], limits)
        for index, branch in enumerate(manifold.branches)
    }

    def wanted() -> list[Branch]:
        """The branches that are too short, and those that they are waiting for."""
        chosen: dict[Branch, None] = {}
        for first in growers:
            branch = first if first.arclengths[-1] < limits.length else None
            while branch and not branch.end and branch not in chosen:
                chosen[branch] = None
                branch = growers[branch].short_of
        return list(chosen)

    while active := wanted():
        moved = [growers[branch].advance() for branch in active]
        # All wait for one another if their tips are mapped onto their tips.
        is_at_rest = not any(moved) and set(wanted()) <= set(active)
        for branch in active:
            if is_at_rest:
                growers[branch].come_to_rest()
            elif not branch.end and len(branch.points) >= limits.max_points:
                branch.end = "max_points"
    return manifold


def _started(saddle: Saddle, is_stable: bool) -> Manifold:
    """With the first segment of each branch, unless that lies outside the domain."""
    plane = saddle.plane.repeated(_repeats(saddle, is_stable))
    points, vectors = saddle.points, saddle.stable if is_stable else saddle.unstable
    curves = [
        Curve(Branch(plane, point, vector), Branch(plane, point, -vector))
        for point, vector in zip(points.tolist(), vectors.tolist(), strict=True)
    ]
    manifold = Manifold(plane, curves, -plane.steps if is_stable else plane.steps)
    sources = [manifold.source_of(index) for index in range(len(curves))]
    # The signed factor by which the map stretches each eigenvector.
    stretches = dot(plane.images(points)[1].times(vectors), np.roll(vectors, -plane.steps))
    rates = stretches if is_stable else 1 / stretches[sources]
    # No first segment may reach beyond what is made from its source's.
    lengths = np.full(len(curves), FIRST_SEGMENT)
    for _ in curves:
        lengths = np.minimum(lengths, lengths[sources] / np.abs(rates))
    for curve, size, rate in zip(curves, lengths.tolist(), rates.tolist(), strict=True):
        for side in (1, -1):
            branch = curve.side(side)
            point = branch.points[0] + size * branch.tangents[0]
            if plane.contains(point):
                branch.append(point, branch.tangents[0], side * size * rate)
            else:
                branch.end = "left_domain"
    return manifold


def _repeats(saddle: Saddle, is_stable: bool) -> int:
    growth, decay = np.abs(np.log(np.abs(saddle.multipliers))) / len(saddle.points)
    count = math.log(_WANTED_STRETCH) / (decay if is_stable else growth)
    if is_stable:
        count = min(count, math.log(_MOST_STRETCH_ACROSS) / growth)
    return int(np.clip(count, 1, _MOST_REPEATS))
