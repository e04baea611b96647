"""The part of a manifold that has been computed: points, tangents, and the cubics between them."""

import bisect
import cmath
import dataclasses
import math
from typing import Any

import numpy as np

from jaxbif.bifurcation.families.family import Floats
from jaxbif.invariant_manifolds.plane import PlanarMap

# A step passes over at most this much turning of the curve that it is made from, in radians, so
# that it cannot miss a fold there.
_MOST_TURNING = 0.5


def angle_between(one: complex, other: complex) -> float:
    return abs(cmath.phase(one * other.conjugate()))


def hermite(start: Any, end: Any, first: Any, second: Any, width: Any, share: Any) -> Any:
    """The point and derivative `share` of the way along the cubic with those ends and tangents."""
    slope = (end - start) / width
    square, cube = 3 * slope - 2 * first - second, first + second - 2 * slope
    return (
        start + width * share * (first + share * (square + share * cube)),
        first + share * (2 * square + 3 * share * cube),
    )


class Branch:
    """One half of a manifold, from a point of the saddle outwards. Angles are not wrapped.

    Attributes:
        points, tangents: The tangents have length 1 and point away from the saddle.
        places: The sum of the chords up to each point, which is the curve's parameter.
        arclengths: The same, but for what lies far away counting less (see `remoteness`).
        links: For each point, the place on the manifold of its preimage, if this is an unstable
            manifold, or of its image, if a stable one.
        end: Why it can grow no further, or None.
    """

    def __init__(self, plane: PlanarMap, saddle: complex, direction: complex) -> None:
        self.plane = plane
        self.points, self.tangents = [saddle], [direction]
        self.places, self.arclengths, self.links, self._turning = [0.0], [0.0], [0.0], [0.0]
        self.end: str | None = None

    def remoteness(self, point: complex) -> float:
        """The distance from the saddle, but at least 1.

        Steps grow in proportion to it, and length is divided by its square. An excursion towards
        infinity, as Hénon's stable manifold makes between its strands, then costs little.
        """
        return max(1.0, self.plane.distance(point, self.points[0]))

    def append(self, point: complex, tangent: complex, link: float) -> None:
        chord = abs(point - self.points[-1])
        self.places.append(self.places[-1] + chord)
        self.arclengths.append(self.arclengths[-1] + chord / self.remoteness(point) ** 2)
        self._turning.append(self._turning[-1] + angle_between(tangent, self.tangents[-1]))
        self.points.append(point)
        self.tangents.append(tangent)
        self.links.append(link)

    def at(self, place: float) -> tuple[complex, complex]:
        """The point and the derivative. Beyond the tip the branch goes on straight."""
        places, points, tangents = self.places, self.points, self.tangents
        if place >= places[-1]:
            return points[-1] + (place - places[-1]) * tangents[-1], tangents[-1]
        i = bisect.bisect_right(places, place) - 1
        width = places[i + 1] - places[i]
        share = (place - places[i]) / width
        return hermite(points[i], points[i + 1], tangents[i], tangents[i + 1], width, share)  # type: ignore[no-any-return]

    def straight_for(self, place: float, outwards: bool) -> float:
        """How far one can go from `place` before the branch has turned much."""
        places, turning = self.places, self._turning
        i = bisect.bisect_right(places, place) - 1
        if outwards:
            j = max(bisect.bisect_right(turning, turning[i] + _MOST_TURNING) - 1, i + 2)
            return places[j] - place if j < len(places) - 1 else math.inf
        j = min(bisect.bisect_left(turning, turning[i] - _MOST_TURNING), i - 1)
        return place - places[j] if j > 0 else math.inf


@dataclasses.dataclass(frozen=True)
class Curve:
    """Both branches at one point of the saddle. Places are negative on the second."""

    plus: Branch
    minus: Branch

    def side(self, sign: float) -> Branch:
        return self.plus if sign >= 0 else self.minus

    def at(self, place: float) -> tuple[complex, complex]:
        point, derivative = self.side(place).at(abs(place))
        return point, derivative if place >= 0 else -derivative

    def room(self, place: float, heading: float) -> float:
        """The distance to the tip that lies ahead for one who moves with the sign of `heading`."""
        return self.side(heading).places[-1] - (place if heading >= 0 else -place)

    def straight_for(self, place: float, heading: float) -> float:
        return self.side(place).straight_for(abs(place), (place >= 0) == (heading >= 0))


class Spline:
    """A `Curve` that has stopped growing, for many places at once."""

    def __init__(self, curve: Curve) -> None:
        def joined(name: str, sign: int) -> Floats:
            backwards = np.array(getattr(curve.minus, name)[:0:-1])
            return np.concatenate([sign * backwards, getattr(curve.plus, name)])

        self.places, self._links = joined("places", -1), joined("links", 1)
        self._points, self._tangents = joined("points", 1), joined("tangents", -1)

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        knots, points, tangents = self.places, self._points, self._tangents
        if len(knots) == 1:
            return points + places * tangents, np.broadcast_to(tangents, places.shape)
        i = np.clip(np.searchsorted(knots, places) - 1, 0, len(knots) - 2)
        width = knots[i + 1] - knots[i]
        share = (places - knots[i]) / width
        return hermite(points[i], points[i + 1], tangents[i], tangents[i + 1], width, share)  # type: ignore[no-any-return]

    def links(self, places: Floats) -> Floats:
        """Roughly: they are interpolated linearly."""
        return np.interp(places, self.places, self._links)  # type: ignore[no-any-return]
