"""A planar map on complex numbers, with each state measured in units of its own size.

A point or a vector (x, y) is the number x + iy, since Python's arithmetic on those is far quicker
than NumPy's on pairs. Turning a vector by a right angle is then multiplying it by i. All here
works on arrays of such numbers too, unless it says otherwise.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxbif.bifurcation.families.family import Family, Floats

# A point this far outside the domain is taken to be on its edge, since rounding can put it there.
_EDGE = 1e-12


def dot(one: Any, other: Any) -> Any:
    return one.real * other.real + one.imag * other.imag


def cross(one: Any, other: Any) -> Any:
    return one.real * other.imag - one.imag * other.real


def unit(vector: Any) -> Any:
    return vector / abs(vector)


class Jacobian(NamedTuple):
    """Its two columns."""

    by_x: Any
    by_y: Any

    def times(self, vector: Any) -> Any:
        return self.by_x * vector.real + self.by_y * vector.imag

    def pulled_back(self, normal: Any) -> Any:
        """The transpose times a curve's normal, which is normal to the curve's preimage."""
        return dot(self.by_x, normal) + 1j * dot(self.by_y, normal)


class PlanarMap:
    """The family's map, taken `steps` times. Its images have their angles wrapped."""

    def __init__(self, family: Family, sizes: Floats, steps: int = 1) -> None:
        self.family, self.sizes, self.steps = family.with_period(steps), sizes, steps
        self.moduli = (family.moduli / sizes).tolist()
        self._low = (family.floor / sizes - _EDGE).tolist()
        self._high = (family.ceiling / sizes + _EDGE).tolist()
        self._ratios = sizes / sizes[:, None]

    def repeated(self, steps: int) -> "PlanarMap":
        return PlanarMap(self.family, self.sizes, steps)

    def points(self, states: Floats) -> Floats:
        """From rows of the model's states."""
        return np.ascontiguousarray(states / self.sizes).view(complex)[:, 0]

    def states(self, points: Any) -> Floats:
        """Rows of the model's states, inside the domain and the ranges of the angles."""
        family, states = self.family, self._rows(points)
        for index in family.angles:
            origin, modulus = family.definition.origins[index], family.moduli[index]
            share = (states[:, index] - origin) % modulus
            # An angle just below the origin rounds up to the upper end itself.
            states[:, index] = origin + np.where(share < modulus, share, 0)
        return np.clip(states, family.floor, family.ceiling) + 0.0  # type: ignore[no-any-return]

    def _rows(self, points: Any) -> Floats:
        return np.array(points, complex).view(float).reshape(-1, 2) * self.sizes

    def images(self, points: Floats) -> tuple[Floats, Jacobian]:
        images, matrices = self.family.first_many(self._rows(points))
        columns = (matrices[:, :, index] * self.sizes[index] for index in range(2))
        return self.points(images), Jacobian(*map(self.points, columns))

    def image(self, point: complex) -> tuple[complex, Jacobian]:
        """`images` for one point, in Python's own numbers."""
        width, height = self.sizes.tolist()
        image, matrix = self.family.first_many(
            np.array([[point.real * width, point.imag * height]])
        )
        (x, y), ((a, b), (c, d)) = image[0].tolist(), (matrix[0] * self._ratios).tolist()
        return complex(x / width, y / height), Jacobian(complex(a, c), complex(b, d))

    def gap(self, point: Any, other: Any) -> Any:
        """`point - other`, taking angles the short way round."""
        gap, (across, up) = point - other, self.moduli
        if across:
            gap = gap - across * ((gap.real / across + 0.5) // 1)
        if up:
            gap = gap - 1j * up * ((gap.imag / up + 0.5) // 1)
        return gap

    def distance(self, point: complex, other: complex) -> float:
        """Between two single points, in the states that are not angles."""
        gap, (across, up) = point - other, self.moduli
        return abs(complex(0 if across else gap.real, 0 if up else gap.imag))

    def contains(self, point: complex) -> bool:
        """Whether a single point is in the domain. An angle always is."""
        rows = zip((point.real, point.imag), self._low, self._high, self.moduli, strict=True)
        return all(modulus or low <= value <= high for value, low, high, modulus in rows)
