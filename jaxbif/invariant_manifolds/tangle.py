"""`manifolds`: both manifolds of a saddle and their intersections, as datasets."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxbif.bifurcation.cycles import FixedPoint, PointLike
from jaxbif.bifurcation.families.arguments import MAX_PERIOD
from jaxbif.bifurcation.families.family import Family, double_precision, spell_state
from jaxbif.bifurcation.results import spell_cycle, spell_multipliers
from jaxbif.concrete import needs_concrete_values
from jaxbif.errors import InvalidTypeError, InvalidValueError, whole_number
from jaxbif.invariant_manifolds.crossings import Crossings, find_crossings
from jaxbif.invariant_manifolds.growth import Manifold, grow
from jaxbif.invariant_manifolds.plane import PlanarMap
from jaxbif.invariant_manifolds.saddle import find_saddle
from jaxbif.invariant_manifolds.steps import GrowthLimits
from jaxbif.models.definition import Interval
from jaxbif.models.forcing.periodic import read_turns
from jaxbif.models.model import Model, definition_of

# Enough to cross the region of interest several times, and so to show a tangle.
_DEFAULT_LENGTH = 10.0
# A lower tolerance would take millions of points, and a higher one has no effect.
_TOLERANCES = (1e-10, 1.0)
# Further out, the rounding of a point would exceed the shortest step of a branch that comes back.
_ESCAPES = (1.0, 1e6)
# More points on a branch would take gigabytes.
_MOST_POINTS = 10_000_000
# The coordinates and dimensions of the datasets, which no state may be named after.
_RESERVED = ("point", "arclength", "crossing_angle", "stable_branch", "unstable_branch")

ENDS = {
    "length": "reached the length asked for",
    "converged": "converged to a point",
    "closed": "came back to the saddle as a closed curve",
    "escaped": "escaped towards infinity",
    "left_domain": "left the domain",
    "undefined": "reached where the map is undefined",
    "discontinuity": "met a discontinuity of the map",
    "source_ended": "stopped with the branch that it is made from",
    "stalled": "could not be followed further",
    "max_points": "ran out of points (raise max_points)",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Manifolds:
    """The manifolds of a saddle. It prints as a summary.

    Attributes:
        stable: The stable manifold's two branches at each point of `orbit`, in its order. Each is a
            dataset along `point`, from the saddle outwards, with a variable for each state and the
            coordinate `arclength`. Its attribute `end` says why it stops.
        unstable: The unstable manifold's branches, in the same form.
        intersections: The homoclinic points, along `point`, the nearest along the branches first.
            Beside the states it has the coordinates `crossing_angle`, in radians, and
            `stable_branch` and `unstable_branch`, which index those lists.
        undecided: A dataset like `intersections` of the places where the branches meet at too small
            an angle to tell whether they cross, touch or coincide.
        orbit: The saddle, with a row for each of its points. Under periodic forcing these, and the
            manifolds, are at the start of a period.
        multipliers: The unstable multiplier, and then the stable one.
        period: The period of the saddle, in steps of the model.
        state_names: The names of the model's states.
        sizes: The unit of each state in lengths and tolerances.
        angles: The range of each state that is an angle.
    """

    stable: list[xr.Dataset]
    unstable: list[xr.Dataset]
    intersections: xr.Dataset
    undecided: xr.Dataset
    orbit: np.ndarray
    multipliers: np.ndarray
    period: int
    state_names: tuple[str, ...]
    sizes: np.ndarray
    angles: Mapping[str, Interval]

    def __str__(self) -> str:
        place = spell_state(self.state_names, self.orbit[0])
        lines = [
            f"The saddle {spell_cycle(self.period)} {'at' if self.period == 1 else 'through'} "
            f"{place} has {spell_multipliers(self.multipliers)}."
        ]
        for name, branches in (("Unstable", self.unstable), ("Stable", self.stable)):
            counts = collections.Counter(each.attrs["end"] for each in branches)
            parts = (f"{count} {ENDS[end]}" for end, count in counts.items())
            lines.append(f"{name} branches: {'; '.join(parts)}.")
        count = self.intersections.sizes["point"]
        lines.append(f"These parts cross at {count or 'no'} point{'' if count == 1 else 's'}.")
        if doubtful := self.undecided.sizes["point"]:
            lines.append(f"At {doubtful} more they touch or coincide, to within their accuracy.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<{self}>"


@needs_concrete_values("use `jb.fixed_point` for the saddle and `jb.orbit` from beside it")
def manifolds(
    model: Model,
    point: PointLike,
    period: int = 1,
    *,
    length: float | None = None,
    tolerance: float = 1e-5,
    escape: float = 1e3,
    max_points: int = 50_000,
) -> Manifolds:
    """Grow the stable and unstable manifolds of a planar map's saddle, and find where they cross.

    Each branch is grown outwards from an eigenvector, with steps that follow its curvature. The map
    need not be invertible. If it is not, the stable manifold is the piece through the saddle, and
    the other preimages of that piece are not found.

    Lengths measure each state in units of its size: half an angle's circle, half the side of the
    model's box, or else its typical magnitude. Further than 1 from the saddle, length counts less.

    Args:
        model: A map with two states, with its parameters.
        point: A point near the saddle, the name of a declared equilibrium, or one of the results
            of `jb.fixed_points`, which brings its own period.
        period: The period of the cycle through `point`.
        length: How far to follow each branch. By default 10, shared among a cycle's points.
        tolerance: How far the straight line between two points may be from the manifold.
        escape: The distance from the saddle at which a branch has escaped.
        max_points: The most points on a branch.

    Returns:
        A `Manifolds`. Its `stable` and `unstable` branches and its `intersections` are datasets.

    >>> tangle = jb.manifolds(jb.models.henon, "plus")
    >>> print(f"{tangle.multipliers[0]:.4f}", [branch.end for branch in tangle.unstable])
    -1.9237 ['length', 'length']
    """
    definition = definition_of(model)
    check_states(model)
    if isinstance(point, FixedPoint):
        if whole_number("period", period, 1, MAX_PERIOD) not in (1, point.period):
            raise InvalidValueError(f"That cycle has the period {point.period}, not {period}.")
        period, point = point.period, point.state
    turns = read_turns(definition, period, MAX_PERIOD)
    length = _DEFAULT_LENGTH / turns if length is None else _positive("length", length)
    limits = GrowthLimits(
        length,
        _positive("tolerance", tolerance, *_TOLERANCES),
        _positive("escape", escape, *_ESCAPES),
        whole_number("max_points", max_points, 3, _MOST_POINTS),
    )
    with double_precision():
        family = Family.of(model, {}, turns)
        saddle = find_saddle(family, point)
        unstable, stable = (grow(saddle, is_stable, limits) for is_stable in (False, True))
        crossings, plane = find_crossings(unstable, stable, length), saddle.plane
        attrs = {"model": model.name, "period": family.steps}
        rows = zip(
            model.state_names, family.definition.origins, family.moduli.tolist(), strict=True
        )
        return Manifolds(
            stable=_branches(stable, length, kind="stable", **attrs),
            unstable=_branches(unstable, length, kind="unstable", **attrs),
            intersections=_crossings(plane, crossings.take(crossings.is_decided), attrs),
            undecided=_crossings(plane, crossings.take(~crossings.is_decided), attrs),
            orbit=plane.states(saddle.points),
            multipliers=np.array(saddle.multipliers),
            period=family.steps,
            state_names=model.state_names,
            sizes=plane.sizes,
            angles={name: (origin, origin + modulus) for name, origin, modulus in rows if modulus},
        )


def check_states(model: Model) -> None:
    """Raise unless the model has two states, with names that the datasets do not need."""
    if (count := len(model.state_names)) != 2:
        raise InvalidValueError(
            f"Manifolds are computed for planar maps, and {model.name} has {count} "
            f"state{'s' if count > 1 else ''}, not 2."
        )
    for name in model.state_names:
        if name in _RESERVED:
            raise InvalidValueError(
                f"The result has a coordinate or dimension {name!r} of its own. Rename the state."
            )


def _positive(name: str, value: object, least: float = 0, most: float = math.inf) -> float:
    """Return the option `name` as a float, after checking that it is positive and within bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidTypeError(f"{name} must be a number, not {value!r:.60}.")
    if not (least <= float(value) <= most and 0 < float(value) < math.inf):
        wanted = f"from {least:g} to {most:g}" if least else "positive and finite"
        raise InvalidValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def _dataset(
    plane: PlanarMap, points: ArrayLike, attrs: Mapping[str, object], **coords: ArrayLike
) -> xr.Dataset:
    """Return points of the plane as a dataset, with a variable for each state."""
    states = zip(plane.family.definition.rule.state_names, plane.states(points).T, strict=True)
    return xr.Dataset(
        {name: ("point", values) for name, values in states},
        coords={name: ("point", values) for name, values in coords.items()},
        attrs=attrs,
    )


def _branches(manifold: Manifold, length: float, **attrs: object) -> list[xr.Dataset]:
    """Return a dataset for each branch, cut off at `length`."""
    datasets = []
    for index, branch in enumerate(manifold.branches):
        count = int(np.searchsorted(branch.arclengths, length)) + 1
        end = "length" if branch.arclengths[-1] >= length else branch.end
        own = attrs | {"orbit_index": index // 2, "side": (-1) ** index, "end": end}
        points, arclengths = branch.points[:count], branch.arclengths[:count]
        datasets.append(_dataset(manifold.plane, points, own, arclength=arclengths))
    return datasets


def _crossings(plane: PlanarMap, crossings: Crossings, attrs: Mapping[str, object]) -> xr.Dataset:
    """Return the crossings as a dataset, with their angles in the units of the model."""
    width, height = plane.sizes
    leaving, arriving = crossings.tangents.real * width + 1j * crossings.tangents.imag * height
    turn = leaving * arriving.conjugate()
    return _dataset(
        plane,
        crossings.points,
        attrs,
        crossing_angle=np.arctan2(np.abs(turn.imag), np.abs(turn.real)),
        unstable_branch=crossings.branches[0],
        stable_branch=crossings.branches[1],
    )
