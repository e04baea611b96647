"""Where the stable and unstable manifolds cross: the homoclinic points.

1. Chords that cross are found with a k-d tree.
2. Newton's method moves each crossing onto the cubics between the points.
3. Its orbit is read off the manifolds' links, back to the saddle and on to it. One Newton step for
   that whole orbit, with its ends held on the eigenvectors, removes the error of the cubics, and
   gives both tangents from the map's own Jacobians.

Where the manifolds touch or coincide, as in an integrable map, the cubics cross only by their
errors. A place is undecided if the third step disagrees with the second, or if the angle is too
small anywhere along the orbit: near the saddle the map magnifies any error to a large angle.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxbif.bifurcation.families.family import Floats
from jaxbif.invariant_manifolds.curves import Spline
from jaxbif.invariant_manifolds.growth import FIRST_SEGMENT, Manifold
from jaxbif.invariant_manifolds.homoclinic import Future, Past
from jaxbif.invariant_manifolds.plane import PlanarMap, cross, unit

# Chords that miss by this share of their length count, so that rounding loses none at a vertex.
_MARGIN = 1e-6
_ITERATIONS = 12
# In units of the states' sizes: the gap at which two cubics meet, and that within which two
# crossings are one. The second is above the error of a crossing, and the first above rounding.
_MET, _SAME = 1e-11, 1e-10
# The error of the tangents makes a smaller angle between them meaningless, in radians.
_LEAST_ANGLE = 1e-6
# The last Newton step is trusted if it changes the angle by less than this share, and moves the
# point by less than this distance, whose square is the error that it leaves.
_ANGLE_CHANGE, _LONGEST_MOVE = 0.25, 1e-4


class Crossings(NamedTuple):
    """The arrays have an entry for each. `branches`, `places` and `tangents` have two rows: for the
    unstable manifold and for the stable one. Branches count as in `Manifold.branches`."""

    points: Floats
    branches: Floats
    places: Floats
    tangents: Floats
    is_decided: Floats

    def take(self, which: Floats) -> "Crossings":
        return Crossings(*(each[..., which] for each in self))


class _Chords(NamedTuple):
    """`places` holds the signed places of their two ends, and `curves` the index of their curve."""

    starts: Floats
    vectors: Floats
    places: Floats
    curves: Floats

    @classmethod
    def of(cls, manifold: Manifold, length: float) -> "_Chords":
        parts = []
        for index, branch in enumerate(manifold.branches):
            count = int(np.searchsorted(branch.arclengths, length)) + 1
            points, places = np.array(branch.points[:count]), np.array(branch.places[:count])
            ends = (-1) ** index * np.array([places[:-1], places[1:]])
            parts.append((points[:-1], np.diff(points), ends, np.full(len(points) - 1, index // 2)))
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def find_crossings(unstable: Manifold, stable: Manifold, length: float) -> Crossings:
    """Within `length` along each branch, without the saddle, and the nearest to it first."""
    plane, manifolds = unstable.plane, (unstable, stable)
    splines = [[Spline(curve) for curve in each.curves] for each in manifolds]
    curves, places = _crossing_chords(plane, *(_Chords.of(each, length) for each in manifolds))
    places, have_met = _on_cubics(plane, splines, curves, places)
    (points, leaving), (_, arriving) = map(_evaluated, splines, curves, places)
    feet, tangents, least = _true_lines(manifolds, splines, curves, places)
    sines, rough = cross(*tangents), cross(unit(leaving), unit(arriving))
    refined = feet[0] + tangents[0] * cross(plane.gap(feet[1], feet[0]), tangents[1]) / sines
    is_decided = have_met & (np.minimum(least, np.abs(sines)) > _LEAST_ANGLE)
    is_decided &= np.abs(np.abs(rough / sines) - 1) < _ANGLE_CHANGE
    is_decided &= np.abs(refined - points) < _LONGEST_MOVE
    points = np.where(is_decided, refined, points)
    found = Crossings(points, 2 * curves + (places < 0), np.abs(places), tangents, is_decided)
    saddle = np.array([curve.plus.points[0] for curve in unstable.curves])
    is_saddle = np.abs(plane.gap(points[:, None], saddle)).min(axis=1) < FIRST_SEGMENT
    found = found.take(~is_saddle)
    found = found.take(np.lexsort((found.places.sum(axis=0), ~found.is_decided)))
    repeats = _tree(plane, found.points).query_pairs(_SAME, output_type="ndarray").max(axis=1)
    return found.take(np.setdiff1d(np.arange(len(found.points)), repeats))


def _true_lines(
    manifolds: tuple[Manifold, Manifold],
    splines: list[list[Spline]],
    curves: Floats,
    places: Floats,
) -> tuple[Floats, Floats, Floats]:
    """A point and the direction of each manifold's tangent line, and the least sine of the angle
    between the manifolds on the rest of the orbit."""
    feet, tangents = np.zeros((2, *places.shape), complex)
    halves: list[tuple[int, Floats, Past | Future]] = []
    for row in range(2):
        for index in np.unique(curves[row]):
            own, kind = curves[row] == index, Future if row else Past
            half = kind.of(manifolds[row], splines[row], index, places[row, own])
            feet[row, own], tangents[row, own] = half.foot, half.tangent
            halves.append((row, own, half))
    least = np.ones(places.shape[1])
    for row, own, half in halves:
        least[own] = np.minimum(least[own], half.least_sine(tangents[1 - row, own]))
    return feet, tangents, least


def _tree(plane: PlanarMap, points: Floats) -> KDTree:
    """Periodic in the angles. SciPy takes a period of 0 for a coordinate that has none."""
    rows, periods = np.stack([points.real, points.imag], axis=1), np.array(plane.moduli)
    # Twice, since a number just below 0 first rounds up to the period itself.
    return KDTree(np.where(periods > 0, rows % periods % periods, rows), boxsize=periods)


def _crossing_chords(plane: PlanarMap, one: _Chords, other: _Chords) -> tuple[Floats, Floats]:
    """The curves and places at which they cross, each with a row for `one` and for `other`."""
    trees = [_tree(plane, each.starts + each.vectors / 2) for each in (one, other)]
    pairs = []
    # The middles of two chords that cross are within the length of the longer.
    for own, chords in enumerate((one, other)):
        near = trees[1 - own].query_ball_point(trees[own].data, np.abs(chords.vectors))
        firsts = np.repeat(np.arange(len(near)), [len(each) for each in near])
        seconds = np.fromiter(itertools.chain.from_iterable(near), int)
        pairs.append(np.array([seconds, firsts] if own else [firsts, seconds]))
    i, j = np.hstack(pairs)
    gaps, first, second = (
        plane.gap(other.starts[j], one.starts[i]),
        one.vectors[i],
        other.vectors[j],
    )
    shares = np.array([cross(gaps, second), cross(gaps, first)]) / cross(first, second)
    crossing = np.flatnonzero((np.abs(shares - 0.5) <= 0.5 + _MARGIN).all(axis=0))
    crossing = crossing[np.unique((i * len(other.starts) + j)[crossing], return_index=True)[1]]
    i, j, shares = i[crossing], j[crossing], shares[:, crossing]
    starts, ends = np.stack([one.places[:, i], other.places[:, j]], axis=1)
    return np.array([one.curves[i], other.curves[j]]), starts + shares * (ends - starts)


def _evaluated(splines: list[Spline], curves: Floats, places: Floats) -> Floats:
    """The points and the derivatives."""
    result = np.zeros((2, len(places)), complex)
    for index in np.unique(curves):
        result[:, curves == index] = splines[index].at(places[curves == index])
    return result


def _on_cubics(
    plane: PlanarMap, splines: list[list[Spline]], curves: Floats, starts: Floats
) -> tuple[Floats, Floats]:
    """The places at which the cubics meet, and whether they do. Other places stay as they were."""
    places = starts
    for _ in range(_ITERATIONS):
        (point, first), (other, second) = map(_evaluated, splines, curves, places)
        gaps = plane.gap(other, point)
        moves = np.array([cross(gaps, second), cross(gaps, first)]) / cross(first, second)
        places = places + np.nan_to_num(moves, posinf=0, neginf=0)
    tips = np.array(
        [np.array([x.places[[0, -1]] for x in splines[row]])[curves[row]] for row in range(2)]
    )
    have_met = ((places >= tips[..., 0]) & (places <= tips[..., 1])).all(axis=0)
    have_met &= np.abs(gaps) < _MET * (1 + np.abs(point))
    return np.where(have_met, places, starts), have_met
