"""The two halves of a homoclinic orbit, and the true manifolds' tangent lines that they give.

The points of an orbit are read off the cubics, so each misses the image of the last by a little.
Carrying the eigenvector's line along them with the linearised map makes up for those misses, to
first order. Each half is walked from the saddle, which is the way that errors shrink.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.family import Floats
from jaxbif.invariant_manifolds.curves import Spline
from jaxbif.invariant_manifolds.growth import FIRST_SEGMENT, Manifold
from jaxbif.invariant_manifolds.plane import Jacobian, cross, dot, unit

# An orbit that has not reached the saddle after so many links is cut there.
_LONGEST_ORBIT = 5000
# A link is mended by at most this share of its distance from the saddle. More would be asked only
# at the tip of a fold, where the link hardly matters.
_LARGEST_MEND = 0.01


class Past(NamedTuple):
    """For each of several places on one unstable curve, the tangent line and the orbit up to it.

    Attributes:
        foot, tangent: A point of the line, and its direction.
        steps: From the saddle on, the Jacobian and the manifold's tangent at each earlier point.
    """

    foot: Floats
    tangent: Floats
    steps: list[tuple[Jacobian, Floats]]

    @classmethod
    def of(cls, manifold: Manifold, splines: list[Spline], index: int, places: Floats) -> "Past":
        orbit, tangent = _linked(manifold, splines, index, places, is_stable=False)
        plane, offset, steps = manifold.plane, np.zeros_like(tangent), []
        for points, following in itertools.pairwise(orbit):
            images, jacobian = plane.images(points)
            steps.append((jacobian, tangent))
            tangent = unit(jacobian.times(tangent))
            offset = plane.gap(images, following) + jacobian.times(offset)
            offset = 1j * tangent * cross(tangent, offset)
        return cls(orbit[-1] + offset, tangent, steps)

    def least_sine(self, stable: Floats) -> Floats:
        """Of the angle with the stable manifold, whose tangent at the foot is given."""
        normal, least = 1j * stable, np.ones(len(stable))
        for jacobian, tangent in reversed(self.steps):
            normal = unit(jacobian.pulled_back(normal))
            least = np.fmin(least, np.abs(dot(normal, tangent)))
        return least


class Future(NamedTuple):
    """The same for a stable curve and the orbit after it. `steps` holds normals, at the images."""

    foot: Floats
    tangent: Floats
    steps: list[tuple[Jacobian, Floats]]

    @classmethod
    def of(cls, manifold: Manifold, splines: list[Spline], index: int, places: Floats) -> "Future":
        orbit, tangent = _linked(manifold, splines, index, places, is_stable=True)
        plane, height, normal, steps = manifold.plane, np.zeros(len(places)), 1j * tangent, []
        for following, points in itertools.pairwise(orbit):
            images, jacobian = plane.images(points)
            steps.append((jacobian, normal))
            height = height + dot(normal, plane.gap(following, images))
            normal = jacobian.pulled_back(normal)
            height, normal = height / np.abs(normal), unit(normal)
        return cls(orbit[-1] + height * normal, 1j * normal, steps)

    def least_sine(self, unstable: Floats) -> Floats:
        """Of the angle with the unstable manifold, whose tangent at the foot is given."""
        least = np.ones(len(unstable))
        for jacobian, normal in reversed(self.steps):
            unstable = unit(jacobian.times(unstable))
            least = np.fmin(least, np.abs(dot(normal, unstable)))
        return least


def _linked(
    manifold: Manifold, splines: list[Spline], index: int, places: Floats, is_stable: bool
) -> tuple[list[Floats], Floats]:
    """The points that link the saddle to those places of a curve, and the tangent at the first."""
    plane, (points, derivatives) = manifold.plane, splines[index].at(places)
    orbit = [points]
    while np.abs(places).max() > FIRST_SEGMENT and len(orbit) < _LONGEST_ORBIT:
        places, index = splines[index].links(places), manifold.source_of(index)
        points, derivatives = splines[index].at(places)
        # One Gauss-Newton step mends the interpolated link.
        if is_stable:
            miss, velocities = plane.gap(plane.images(orbit[-1])[0], points), derivatives
        else:
            images, jacobian = plane.images(points)
            miss, velocities = plane.gap(orbit[-1], images), jacobian.times(derivatives)
        moves = (miss / velocities).real
        places = places + np.where(np.abs(moves) < _LARGEST_MEND * np.abs(places), moves, 0)
        points, derivatives = splines[index].at(places)
        orbit.append(points)
    return orbit[::-1], unit(derivatives)
