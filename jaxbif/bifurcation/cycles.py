"""`fixed_points`: every fixed point or cycle at one parameter point."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.bifurcation.families import search
from jaxbif.bifurcation.families.arguments import read_family
from jaxbif.bifurcation.families.family import (
    Family,
    double_precision,
    eigenvalues,
    spell_state,
)
from jaxbif.bifurcation.local.normal_forms import CRITICAL
from jaxbif.bifurcation.results import Found, spell_cycle, spell_level_set, spell_multipliers
from jaxbif.concrete import needs_concrete_values
from jaxbif.errors import warn
from jaxbif.models.model import Model
from jaxbif.models.structure.switches import slopes_jump
from jaxbif.notation.display.digits import ON_CIRCLE
from jaxbif.numerics.root_search import is_same_root

# The search draws this many seeds in each round, for at most so many rounds.
_SEEDS = 2048
_MOST_ROUNDS = 40
# It ends after this many rounds in a row that find no new cycle.
_FRUITLESS_ROUNDS = 3
# So many cycles with a multiplier 1 are taken for a continuum, and no more of them are listed.
_MOST_SINGULAR = 8
# A root whose error is above this share of its size has a multiplier 1, or nearly so.
_SINGULAR_ERROR = 1e-4
# Refining a point of a cycle may move it by this share of its size. Further off is another cycle.
_LARGEST_REFINEMENT = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class FixedPoint:
    """A fixed point, or a cycle. It prints as a sentence.

    Attributes:
        state: The point, of shape (states,). For a cycle, the point with the least first state.
        multipliers: The complex multipliers, with the largest modulus first.
        stability: `sink`, `saddle`, `source` or `nonhyperbolic`. Where the map has no derivative it
            is `undefined`, and the multipliers are NaN.
        period: The minimal period.
        orbit: The whole cycle from `state` on, of shape (period, states).
        name: The name of the declared equilibrium that this is, or None.
        state_names: The names of the model's states.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100". The
            multipliers and the stability are those within it.

    >>> origin, interior = jb.fixed_points(jb.models.logistic.with_params(r=2.5))
    >>> interior.state.round(9).tolist(), interior.stability
    ([0.6], 'sink')
    """

    state: np.ndarray
    multipliers: np.ndarray
    stability: str
    period: int
    orbit: np.ndarray
    name: str | None
    state_names: tuple[str, ...]
    level_set: str | None = None

    def __str__(self) -> str:
        name = f" {self.name}" if self.name else ""
        place = "at" if self.period == 1 else "through"
        subject = f"The {spell_cycle(self.period)}{name} {place}"
        subject += f" {spell_state(self.state_names, self.state)}{spell_level_set(self.level_set)}"
        if self.stability == "undefined":
            return f"{subject} has no multipliers: the map has no derivative there."
        article = "" if self.stability == "nonhyperbolic" else "a "
        multipliers = spell_multipliers(self.multipliers, neutral=neutral_width(self))
        return f"{subject} is {article}{self.stability}, with {multipliers}."

    def __repr__(self) -> str:
        return f"<{self}>"


def neutral_width(point: FixedPoint) -> float:
    """Return how near the unit circle a multiplier of this point is taken to be on it."""
    return CRITICAL if point.stability == "nonhyperbolic" else ON_CIRCLE


# How a user may point at a fixed point or cycle: by a result of `fixed_points`, by the name of a
# declared equilibrium, or by a state near it, which is given by name or in order.
PointLike = FixedPoint | str | Mapping[str, ArrayLike] | ArrayLike


def classify(multipliers: np.ndarray, tolerance: np.ndarray | float = ON_CIRCLE) -> str:
    """Return the stability type. A modulus within `tolerance` of 1 makes it nonhyperbolic."""
    excess = np.abs(multipliers) - 1
    if np.isnan(excess).any():
        return "undefined"
    if (np.abs(excess) <= tolerance).any():
        return "nonhyperbolic"
    return "sink" if (excess < 0).all() else "source" if (excess > 0).all() else "saddle"


@needs_concrete_values("use `jb.fixed_point` and `jb.multipliers`")
def fixed_points(model: Model, period: int = 1) -> Found[FixedPoint]:
    """Find the fixed points, or the cycles of one period, that lie in the model's domain.

    Newton's method runs from the declared equilibria, the box, the orbit of the start and seeds
    over many decades around it, until several rounds bring nothing new. No such search can prove
    that it missed nothing. It warns if cycles keep turning up, or if they are not isolated.

    Args:
        model: The map, with its parameters.
        period: The minimal period of the cycles.

    Returns:
        A list with a `FixedPoint` for each cycle, in order of their states. Its `notes` hold the
        warnings, and tell of a level set or of a cycle outside the domain.

    >>> for point in jb.fixed_points(jb.models.logistic.with_params(r=3.2), period=2):
    ...     print(point)
    The 2-cycle through x = 0.513045 is a sink, with multiplier 0.16.
    """
    with double_precision():
        points, notes = find_cycles(read_family(model, {}, period))
    for note in notes:
        warn(note)
    return points


def find_cycles(family: Family) -> tuple[Found[FixedPoint], list[str]]:
    """Return the cycles in order of their states, and the warnings on what limits that list."""
    searcher = search.CycleSearch(family, search.NO_PARAMETERS)
    cycles: list[search.Roots] = []
    notes: list[str] = []
    found, fruitless = np.empty((0, family.size)), 0

    def draw() -> search.Roots:
        seeds = np.vstack([searcher.known_seeds(), searcher.random_seeds(_SEEDS, found)])
        return searcher.find(seeds)

    for round_ in range(_MOST_ROUNDS):
        roots = draw() if cycles else searcher.with_scale_corrected(draw)
        if round_ == 0 and searcher.has_roots_at_every_distance(
            roots.points[~_is_singular(family, roots)]
        ):
            notes.append(search.ENDLESS)
        if search.ENDLESS in notes:
            roots = roots.take(searcher.is_in_box(roots.points))
        new = _new_cycles(family, roots, cycles)
        cycles += new
        found = np.vstack([found, *(cycle.points for cycle in new)])
        fruitless = 0 if new else fruitless + 1
        # The more cycles there are, the smaller the basin of the rarest.
        if fruitless >= _FRUITLESS_ROUNDS + len(cycles) // 10:
            break
    if fruitless < _FRUITLESS_ROUNDS:
        notes.append(
            f"The search was still finding new cycles when it stopped at {len(cycles)}, so some "
            "are probably missing. A tighter `model.with_box` concentrates it."
        )
    if sum(_is_singular(family, cycle)[0] for cycle in cycles) >= _MOST_SINGULAR:
        notes.append(
            f"The {spell_cycle(family.steps)}s are not isolated: they fill a curve or a region, "
            f"and only {_MOST_SINGULAR} of those are listed. If the map conserves a nonlinear "
            "quantity, use it to remove a state."
        )
    points = [_describe_cycle(family, cycle, searcher.declared[0]) for cycle in cycles]
    points.sort(key=lambda point: tuple(point.state))
    remarks = searcher.outside_domain(found_any=bool(points))
    return Found(points, notes + remarks, family.level_set), notes


def _is_singular(family: Family, roots: search.Roots) -> np.ndarray:
    """Return whether each root is poorly determined, as it is where a multiplier is 1."""
    return np.any(roots.errors > _SINGULAR_ERROR * family.weights(roots.points), axis=1)


def _new_cycles(
    family: Family, roots: search.Roots, known: list[search.Roots]
) -> list[search.Roots]:
    """Return the cycles through `roots` that are not among `known`, with every point refined."""

    def without(roots: search.Roots, cycle: search.Roots) -> search.Roots:
        radius = np.minimum(
            search.merging_radii(family, roots)[:, None], search.merging_radii(family, cycle)
        )
        same = is_same_root(family.difference(roots.points[:, None], cycle.points), radius)
        return roots.take(~np.any(same, axis=1))

    for cycle in known:
        roots = without(roots, cycle)
    singular = sum(_is_singular(family, cycle)[0] for cycle in known)
    new: list[search.Roots] = []
    while True:
        if singular >= _MOST_SINGULAR:
            roots = roots.take(~_is_singular(family, roots))
        if not len(roots.points):
            return new
        images = family.cycle_points(roots.points[0])
        # A second pass gives a tiny population all its digits.
        refined, valid = search.newton_from_seeds(
            family, search.newton_from_seeds(family, images)[0].points
        )
        valid &= (
            np.abs(family.difference(refined.points, images)) < _LARGEST_REFINEMENT * family.scale
        ).all(axis=1)
        # A population near zero is known better as an image than as a root of its own.
        valid &= ((refined.points == 0) == (images == 0)).all(axis=1)
        cycle = search.Roots(
            np.where(valid[:, None], refined.points, images),
            np.where(valid[:, None], refined.errors, roots.errors[0]),
        )
        new.append(cycle)
        singular += _is_singular(family, cycle)[0]
        roots = without(roots.take(np.arange(1, len(roots.points))), cycle)


def _describe_cycle(family: Family, cycle: search.Roots, declared: np.ndarray) -> FixedPoint:
    """Return a cycle as a `FixedPoint`, named after the row of `declared` that it matches."""
    orbit = np.array([family.orbit(point, 1)[0] for point in cycle.points])
    orbit = family.clip_to_domain(orbit)
    first = np.lexsort(orbit.T[::-1])[0]
    state, radius = orbit[first], search.merging_radii(family, cycle)[first]
    multipliers, errors = _multipliers_with_errors(family, state, radius / 10)
    matches = is_same_root(family.difference(declared, state), radius + 1e-9 * np.abs(state))
    names = [family.definition.equilibria[index].name for index in np.flatnonzero(matches)]
    return FixedPoint(
        state=state,
        multipliers=multipliers,
        stability=classify(multipliers, ON_CIRCLE + errors),
        period=family.steps,
        orbit=family.at_every_step(np.roll(orbit, -first, axis=0), state),
        name=names[0] if names else None,
        state_names=family.definition.rule.state_names,
        level_set=family.level_set,
    )


def _multipliers_with_errors(
    family: Family, state: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multipliers, and how far their moduli move within the error of the state.

    The multipliers are NaN if the map has a corner within that error.
    """
    offsets = np.vstack([np.zeros_like(error), np.diag(error), -np.diag(error)])
    probes = np.clip(
        state + np.vstack([offsets, 10 * offsets]), family.domain_low, family.domain_high
    )
    jacobians, weights = family.first_order_rows(probes)[1], family.weights(state)
    balanced = jacobians * weights / weights[:, None]
    near, far = np.abs(balanced - balanced[0]).max(axis=(1, 2)).reshape(2, -1)
    jacobians = jacobians[: len(offsets)]
    # A slope that is merely steep changes ten times as much over ten times the distance.
    jumps = slopes_jump(near, np.abs(balanced[0]).max()) & (far < 2 * near)
    if jumps.any() and (error < 1e-9 * weights).all():
        # Autodiff gives one side's slope at a corner, which says nothing of stability.
        return np.full(family.dimension, np.nan, complex), np.zeros(family.dimension)
    spectra = np.array([eigenvalues(each)[: family.dimension] for each in jacobians])
    return spectra[0], np.nan_to_num(np.abs(np.abs(spectra) - np.abs(spectra[0]))).max(axis=0)
