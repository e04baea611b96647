"""`fixed_points`: every fixed point or cycle at one parameter point."""

import dataclasses
import warnings

import numpy as np

from jaxbif.bifurcation.families import search
from jaxbif.bifurcation.families.arguments import read_family
from jaxbif.bifurcation.families.family import (
    ON_CIRCLE,
    Family,
    Floats,
    double_precision,
    eigenvalues,
    spell_state,
)
from jaxbif.bifurcation.results import Found, spell_cycle, spell_level_set, spell_multipliers
from jaxbif.errors import JaxbifWarning
from jaxbif.models.model import Model

_SEEDS = 2048
_MOST_ROUNDS = 40
_QUIET_ROUNDS = 3
_MOST_SINGULAR = 8

ENDLESS = (
    "The map has cycles at every distance, so only those near the start are included. If a state "
    "is an angle, declare it in `angles`; otherwise choose the region with `model.with_box`."
)


@dataclasses.dataclass(frozen=True, eq=False)
class FixedPoint:
    """A fixed point, or a cycle.

    Attributes:
        state: The point, of shape (states,). Of a cycle, the one with the least first state.
        multipliers: Complex, largest modulus first.
        stability: `sink`, `saddle`, `source` or `nonhyperbolic`; `undefined`, with NaN
            multipliers, where the map has no derivative.
        period: The minimal period.
        orbit: The whole cycle from `state` on, of shape (period, states).
        name: The name of the declared equilibrium that this is, or None.
        state_names: The model's.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
            The multipliers and the stability are those within it.
    """

    state: Floats
    multipliers: Floats
    stability: str
    period: int
    orbit: Floats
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
        return (
            f"{subject} is {article}{self.stability}, with {spell_multipliers(self.multipliers)}."
        )

    def __repr__(self) -> str:
        return f"<{self}>"


def classify(multipliers: Floats, tolerance: Floats | float = ON_CIRCLE) -> str:
    excess = np.abs(multipliers) - 1
    if np.isnan(excess).any():
        return "undefined"
    if (np.abs(excess) <= tolerance).any():
        return "nonhyperbolic"
    return "sink" if (excess < 0).all() else "source" if (excess > 0).all() else "saddle"


def fixed_points(model: Model, period: int = 1) -> Found[FixedPoint]:
    """The fixed points, or the cycles of minimal period `period`, in the domain, each once.

    Newton's method runs from the declared equilibria, the box, the orbit of the start and seeds
    over many decades around it, until several rounds bring nothing new. No such search can prove
    that it missed nothing. It warns if cycles keep turning up, or if they are not isolated.
    The list's `notes` hold those warnings, and tell of a level set or a cycle outside the domain.

    >>> for point in jb.fixed_points(jb.models.logistic.with_params(r=3.2), period=2):
    ...     print(point)
    The 2-cycle through x = 0.513045 is a sink, with multiplier 0.16.
    """
    with double_precision():
        points, notes = find_cycles(read_family(model, {}, period))
    for note in notes:
        warnings.warn(note, JaxbifWarning, stacklevel=2)
    return points


def find_cycles(family: Family) -> tuple[Found[FixedPoint], list[str]]:
    """The cycles in order of their states, and the warnings on what limits that list."""
    finder = search.Search(family, np.empty((1, 0)))
    cycles: list[search.Roots] = []
    notes: list[str] = []
    found, quiet = np.empty((0, family.size)), 0

    def draw() -> search.Roots:
        seeds = np.vstack([finder.known_seeds(), finder.random_seeds(_SEEDS, found)])
        return finder.find(seeds)

    for round_ in range(_MOST_ROUNDS):
        roots = draw() if cycles else finder.calibrated(draw)
        if round_ == 0 and finder.is_endless(roots.points[~_is_singular(family, roots)]):
            notes.append(ENDLESS)
        if ENDLESS in notes:
            roots = roots.take(finder.is_near(roots.points))
        new = _new_cycles(family, roots, cycles)
        cycles += new
        found = np.vstack([found, *(cycle.points for cycle in new)])
        quiet = 0 if new else quiet + 1
        # The more cycles there are, the smaller the basin of the rarest.
        if quiet >= _QUIET_ROUNDS + len(cycles) // 10:
            break
    if quiet < _QUIET_ROUNDS:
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
    points = [_describe(family, cycle, finder.declared[0]) for cycle in cycles]
    points.sort(key=lambda point: tuple(point.state))
    remarks = finder.outside_domain(found_any=bool(points))
    return Found(points, notes + remarks, family.level_set), notes


def _is_singular(family: Family, roots: search.Roots) -> Floats:
    return np.any(roots.errors > 1e-4 * family.weights(roots.points), axis=1)


def _new_cycles(
    family: Family, roots: search.Roots, known: list[search.Roots]
) -> list[search.Roots]:
    """The cycles through `roots` that are not among `known`, with every point refined."""

    def without(roots: search.Roots, cycle: search.Roots) -> search.Roots:
        radius = np.minimum(search.radii(family, roots)[:, None], search.radii(family, cycle))
        same = np.abs(family.gap(roots.points[:, None], cycle.points)) <= radius
        return roots.take(~np.any(np.all(same, axis=2), axis=1))

    for cycle in known:
        roots = without(roots, cycle)
    singular = sum(_is_singular(family, cycle)[0] for cycle in known)
    new: list[search.Roots] = []
    while True:
        if singular >= _MOST_SINGULAR:
            roots = roots.take(~_is_singular(family, roots))
        if not len(roots.points):
            return new
        images = family.images(roots.points[0])
        # A second pass gives a tiny population all its digits.
        refined, valid = search.converge(family, search.converge(family, images)[0].points)
        valid &= (np.abs(family.gap(refined.points, images)) < 1e-3 * family.scale).all(axis=1)
        # A population near zero is known better as an image than as a root of its own.
        valid &= ((refined.points == 0) == (images == 0)).all(axis=1)
        cycle = search.Roots(
            np.where(valid[:, None], refined.points, images),
            np.where(valid[:, None], refined.errors, roots.errors[0]),
        )
        new.append(cycle)
        singular += _is_singular(family, cycle)[0]
        roots = without(roots.take(np.arange(1, len(roots.points))), cycle)


def _describe(family: Family, cycle: search.Roots, declared: Floats) -> FixedPoint:
    orbit = np.array([family.orbit(point, 1)[0] for point in cycle.points])
    orbit = np.clip(orbit, family.floor, family.ceiling) + 0.0
    first = np.lexsort(orbit.T[::-1])[0]
    state, radius = orbit[first], search.radii(family, cycle)[first]
    multipliers, doubt = _multipliers_with_doubt(family, state, radius / 10)
    matches = (np.abs(family.gap(declared, state)) <= radius + 1e-9 * np.abs(state)).all(axis=1)
    names = [family.definition.equilibria[index].name for index in np.flatnonzero(matches)]
    return FixedPoint(
        state=state,
        multipliers=multipliers,
        stability=classify(multipliers, ON_CIRCLE + doubt),
        period=family.steps,
        orbit=family.at_every_step(np.roll(orbit, -first, axis=0), state),
        name=names[0] if names else None,
        state_names=family.definition.rule.state_names,
        level_set=family.level_set,
    )


def _multipliers_with_doubt(family: Family, state: Floats, error: Floats) -> tuple[Floats, Floats]:
    """The multipliers, and how far their moduli move within the error of the state."""
    offsets = np.vstack([np.zeros_like(error), np.diag(error), -np.diag(error)])
    probes = np.clip(state + np.vstack([offsets, 10 * offsets]), family.floor, family.ceiling)
    jacobians, weights = family.first_many(probes)[1], family.weights(state)
    balanced = jacobians * weights / weights[:, None]
    near, far = np.abs(balanced - balanced[0]).max(axis=(1, 2)).reshape(2, -1)
    jacobians = jacobians[: len(offsets)]
    # A slope that is merely steep changes ten times as much over ten times the distance.
    jumps = (near > 1e-3 * (1 + np.abs(balanced[0]).max())) & (far < 2 * near)
    if jumps.any() and (error < 1e-9 * weights).all():
        # Autodiff gives one side's slope at a corner, which says nothing of stability.
        return np.full(family.dimension, np.nan, complex), np.zeros(family.dimension)
    spectra = np.array([eigenvalues(each)[: family.dimension] for each in jacobians])
    return spectra[0], np.nan_to_num(np.abs(np.abs(spectra) - np.abs(spectra[0]))).max(axis=0)
