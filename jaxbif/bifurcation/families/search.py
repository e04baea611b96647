"""Find cycles with no guess: Newton's method from many seeds, spread over many scales."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.family import Family, Floats
from jaxbif.bifurcation.results import spell_cycle

_EPSILON = np.finfo(float).eps
_ITERATIONS = 70
_SLIDING_ITERATIONS = 12
_ORBIT_LENGTH = 512
# Keeps the Newton matrix invertible where a multiplier is exactly 1.
_SHIFT = 1.1e-13
# Two roots are one if they are within this many error estimates. A root of order m needs 2·m.
_SAME = 30
_LARGEST_RADIUS = 0.03


class Roots(NamedTuple):
    """Points of cycles, one in each row, and how far each state may be off."""

    points: Floats
    errors: Floats

    def take(self, which: Floats) -> "Roots":
        return Roots(self.points[which], self.errors[which])


class Search:
    """Draws seeds at the parameter values in the rows of `samples`. Sets the family's scale."""

    def __init__(self, family: Family, samples: Floats) -> None:
        self.family = family
        self.samples = samples
        self.random = np.random.default_rng(0)
        # The points of the cycles that `find` has left out, and how much of each is in the domain.
        self._outside, self._shares = np.empty((0, family.size + samples.shape[1])), np.empty(0)
        starts = np.hstack([np.tile(family.start, (len(samples), 1)), samples])
        self.orbits = np.array([family.orbit(start, _ORBIT_LENGTH) for start in starts])
        self.declared = np.array([family.equilibria(start) for start in starts])
        self._adopt(self._typical_sizes())

    def _adopt(self, typical: Floats) -> None:
        family = self.family
        self.typical = family.scale = typical
        reach = [(-4 * size, 4 * size) for size in self.typical]
        box = [each or default for each, default in zip(family.definition.box, reach, strict=True)]
        self.low, self.high = np.clip(np.array(box).T, family.floor, family.ceiling)

    def _typical_sizes(self) -> Floats:
        family, sizes = self.family, np.abs(self.orbits)
        half = _ORBIT_LENGTH // 2
        bounded = (sizes[:, half:].max(axis=1) <= 3 * sizes[:, :half].max(axis=1)).all(axis=1)
        bounded &= np.isfinite(sizes).all(axis=(1, 2))
        typical = np.abs(family.start)
        if bounded.any():
            reached = np.median(np.quantile(sizes[bounded], 0.9, axis=1), axis=0)
            typical = np.where(typical > 0, np.maximum(typical, reached), 0)
        early = np.median(np.nan_to_num(sizes[:, : family.size + 1], posinf=0).max(axis=1), axis=0)
        boxed = np.array([max(map(abs, each or (1.0,))) for each in family.definition.box])
        typical = np.where(typical > 0, typical, np.where(early > 1e-12 * boxed, early, boxed))
        return np.where(family.moduli > 0, family.moduli, typical)

    def known_seeds(self) -> Floats:
        """The declared equilibria, the origin, and each end of the orbit from the start."""
        origin = np.zeros_like(self.orbits[:, :1])
        states = np.concatenate([self.declared, origin, self.orbits[:, [0, -1]]], axis=1)
        params = np.repeat(self.samples, states.shape[1], axis=0)
        return np.hstack([states.reshape(len(params), -1), params])

    def random_seeds(self, count: int, found: Floats) -> Floats:
        """Seeds in the box, on the orbit, around the states in `found`, and at remote scales."""
        family, random = self.family, self.random
        shape = (count, family.size)
        sample = random.integers(len(self.samples), size=count)
        in_box = random.uniform(self.low, self.high, shape)
        on_orbit = self.orbits[sample, random.integers(_ORBIT_LENGTH, size=count)]
        # Half keep the signs of the start, since populations are seldom declared non-negative.
        signs = np.where(family.start < 0, -1, 1) * np.where(
            random.random((count, 1)) < 0.5, 1, random.choice([-1, 1], shape)
        )
        near = signs * self.typical * 10 ** random.uniform(-1.5, 1.5, shape)
        remote = (
            signs * self.typical * 10 ** (random.uniform(-12, 12, shape) * random.random(shape))
        )
        unit = signs * 10 ** (random.uniform(-2, 3, (count, 1)) + random.uniform(-1, 0, shape))
        around = near
        if len(found):
            one, other = found[random.integers(len(found), size=(2, count)), : family.size]
            reach = random.normal(size=shape) * 10 ** random.uniform(-2, 0, (count, 1))
            around = one + reach * np.where(one == other, family.scale, one - other)
        choices = np.array([in_box, in_box, on_orbit, near, near, remote, unit, around, around])
        states = choices[random.integers(len(choices), size=count), np.arange(count)]
        states = np.where(np.isfinite(states), states, in_box)
        # Newton's method stays on an invariant face, where a species is absent.
        states[(random.random((count, 1)) < 0.3) & (random.random(shape) < 0.4)] = 0
        states = np.clip(states, family.floor, family.ceiling)
        angles = family.angles
        around_circle = random.random((count, len(angles))) * family.moduli[angles]
        states[:, angles] = np.where(states[:, angles] == 0, 0, around_circle)
        return np.hstack([states, self.samples[sample]])

    def find(self, seeds: Floats) -> Roots:
        """As the function `find`. It keeps what `outside_domain` needs."""
        roots, shares = _of_minimal_period(self.family, seeds)
        # Far out, rounding alone can make a root.
        is_sure = (roots.errors < 1e-8 * self.typical).all(axis=1)
        self._outside = np.vstack([self._outside, roots.points[is_sure & (shares < 1)]])
        self._shares = np.append(self._shares, shares[is_sure & (shares < 1)])
        return roots.take(shares == 1)

    def outside_domain(self, *, found_any: bool) -> list[str]:
        """A sentence on a cycle that was left out, if it is partly inside or there is no other."""
        family = self.family
        if not len(self._shares) or (found_any and not self._shares.any()):
            return []
        sizes = np.abs(self._outside[:, : family.size] / self.typical).max(axis=1)
        nearest = self._outside[np.lexsort((sizes, -self._shares))[0]]
        orbit = family.orbit(nearest)
        beyond = np.maximum(family.floor - orbit, orbit - family.ceiling) / self.typical
        point = family.images(nearest)[beyond.max(axis=1).argmax()]
        return [
            f"A {spell_cycle(family.steps)} lies outside the domain, as at {family.where(point)}, "
            "and is left out. To include it, take the domain off the model."
        ]

    def calibrated(self, search: Callable[[], Roots]) -> Roots:
        """The roots from `search`, repeated if they show the start to be of the wrong size."""
        for _ in range(3):
            roots, typical = search(), self.typical.copy()
            sizes = np.abs(roots.points[:, : self.family.size])
            for index in np.flatnonzero(self.family.moduli == 0):
                sure = sizes[sizes[:, index] > 1e3 * roots.errors[:, index], index]
                if len(sure) and (np.abs(np.log10(sure / typical[index])) > 3).all():
                    typical[index] = np.median(sure)
            if (typical == self.typical).all():
                break
            self._adopt(typical)
        return roots

    def is_endless(self, points: Floats) -> bool:
        """Whether roots turn up at every scale, as they do for x + sin x."""
        sizes = (np.abs(points[:, : self.family.size]) / self.typical).max(axis=1, initial=0)
        remote = np.unique(np.round(np.log10(sizes[sizes > 10]), 1))
        return len(remote) > 20

    def is_near(self, points: Floats) -> Floats:
        states = points[:, : self.family.size]
        inside = ((states >= self.low) & (states <= self.high)) | (self.family.moduli > 0)
        return inside.all(axis=1)


def _linearize(family: Family, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Weights, then in their units the residual, its Jacobian and its rounding error."""
    size = family.size
    image, jacobian = family.first_many(points)
    weights = family.weights(points)
    residual = family.gap(image, points[:, :size]) / weights[:, :size]
    jacobian = jacobian * weights[:, None, :] / weights[:, :size, None]
    # With no derivative across a face, as for a square root, it can still move along the face.
    jacobian[~np.isfinite(jacobian)] = 0
    noise = 4 * _EPSILON * family.period * (1 + np.abs(jacobian[:, :, :size]).sum(axis=2))
    jacobian[:, :, :size] -= (1 + _SHIFT) * np.eye(size)
    return weights, residual, jacobian, np.minimum(noise, 1e-6)


def _inverses(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.det(matrices)) > 0)
        matrices = np.where(singular[:, None, None], np.eye(matrices.shape[1]), matrices)
        return np.where(singular[:, None, None], np.nan, np.linalg.inv(matrices))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _limited(steps: Floats, most: float) -> Floats:
    return steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / most)


def slide(family: Family, seeds: Floats) -> Floats:
    """Move seeds towards cycles with the parameters free, to reach those in a narrow window."""
    points = seeds.copy()
    width = family.high - family.low
    points[:, family.size :] = family.low + width * (np.arange(len(seeds)) * 0.618034 % 1)[:, None]
    for _ in range(_SLIDING_ITERATIONS):
        weights, residual, jacobian, _ = _linearize(family, points)
        transposed = jacobian.transpose(0, 2, 1)
        step = _times(transposed, _times(_inverses(jacobian @ transposed), residual))
        points = points - weights * _limited(step, 0.5)
        points = points[np.isfinite(points).all(axis=1)]
    params = points[:, family.size :]
    return points[((params >= family.low) & (params <= family.high)).all(axis=1)]


def converge(family: Family, seeds: Floats) -> tuple[Roots, Floats]:
    """Newton's method at fixed parameters: a root for each seed, and whether it is one."""
    size = family.size
    points, previous = seeds.copy(), seeds.copy()
    errors = np.full((len(seeds), size), np.inf)
    active = np.flatnonzero(np.isfinite(seeds).all(axis=1))
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        weights, residual, jacobian, noise = _linearize(family, points[active])
        weights, inverse = weights[:, :size], _inverses(jacobian[:, :, :size])
        step = _times(inverse, residual)
        length = np.abs(step).max(axis=1)
        done = (np.abs(residual) <= noise).all(axis=1)
        done |= (length < 1e-12) & (np.abs(residual).max(axis=1) < 1e-6)
        errors[active[done]] = (weights * _times(np.abs(inverse), noise + np.abs(residual)))[done]
        step[done & ~(length < 1e-6)] = 0
        lost = ~np.isfinite(step).all(axis=1)
        moving, retreating = active[~lost], active[lost]
        previous[moving] = points[moving]
        points[moving, :size] -= (weights * _limited(step, 2))[~lost]
        stuck = lost & (points[active] == previous[active]).all(axis=1)
        points[retreating] = (points[retreating] + 3 * previous[retreating]) / 4
        active = active[~(done | stuck)]
    return _snap_to_zero(family, Roots(points, errors))


def _snap_to_zero(family: Family, roots: Roots) -> tuple[Roots, Floats]:
    """Make exact the zeros that rounding blurred, and drop a limit at which the map is NaN."""
    points, size = roots.points, family.size
    valid = np.all(np.isfinite(roots.errors), axis=1)
    offsets = family.gap(points[:, :size], np.zeros(size))
    blurred = np.abs(offsets) <= np.minimum(10 * roots.errors, 0.01 * family.scale)
    rows = np.flatnonzero(valid & (blurred & (points[:, :size] != 0)).any(axis=1))
    snapped = points[rows]
    snapped[:, :size][blurred[rows]] = 0
    _, residual, _, noise = _linearize(family, snapped)
    holds = (np.abs(residual) <= 4 * noise).all(axis=1)
    points[rows[holds]] = snapped[holds]
    valid[rows] = np.isfinite(residual).all(axis=1)
    return roots, valid


def swiftest(family: Family, cycle: Floats) -> Floats:
    """The point of a cycle that the parameter moves most. Seen from there, folds are roundest."""
    if len(cycle) == 1:
        return cycle[0]
    jacobian = _linearize(family, cycle)[2]
    speeds = _times(_inverses(jacobian[:, :, :-1]), jacobian[:, :, -1])
    return cycle[np.argmax(np.nan_to_num(np.abs(speeds).max(axis=1)))]


def radii(family: Family, roots: Roots) -> Floats:
    """For each root and state, the distance within which another root is the same one."""
    weights = family.weights(roots.points)[:, : family.size]
    return np.minimum(_SAME * roots.errors + 1e-12 * weights, _LARGEST_RADIUS * weights)


def find(family: Family, seeds: Floats) -> Roots:
    """The roots that `seeds` lead to, of minimal period and with their cycles in the domain."""
    roots, shares = _of_minimal_period(family, seeds)
    return roots.take(shares == 1)


def _of_minimal_period(family: Family, seeds: Floats) -> tuple[Roots, Floats]:
    """Such roots, and the share of each one's cycle that is in the domain."""
    roots, valid = converge(family, seeds)
    roots = roots.take(valid)
    size, radius = family.size, radii(family, roots)
    keep, inside = np.ones(len(radius), bool), np.zeros(len(radius))
    current, single = roots.points.copy(), family.with_period(1)
    for steps in range(family.period):
        states = current[:, :size]
        keep &= np.isfinite(states).all(axis=1)
        inside += ((states >= family.floor - radius) & (states <= family.ceiling + radius)).all(1)
        if steps and family.period % steps == 0:
            keep &= (np.abs(family.gap(states, roots.points[:, :size])) > 10 * radius).any(axis=1)
        if steps + 1 < family.period:
            current[:, :size] = single.first_many(current)[0]
    return roots.take(keep), inside[keep] / family.period
