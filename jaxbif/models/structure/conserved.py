"""Find the linear combinations of the states that a map conserves, such as S + I + R.

Each such combination gives every cycle a multiplier 1, and the cycles then come in continuous
families. An orbit never leaves the level set of its start, so stability and bifurcations are
computed within that set.
"""

import dataclasses
import functools
from collections.abc import Container, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbif.errors import warn
from jaxbif.models.checks.cells import Cells, Row, Varied, sample_of
from jaxbif.models.definition import Definition
from jaxbif.models.evaluation import evaluate
from jaxbif.models.forcing.periodic import why_no_cycles
from jaxbif.models.model import Model, checks_of, definition_of

# This many probes find a loss that acts in only a few percent of the states or parameter values.
_PROBES = 512
# Most maps conserve nothing. A first test shows that with this many more probes than states.
_SPARE_PROBES = 8
# A conserved combination changes by rounding alone. Relative to the size of its terms, the change
# is below the first bound at most probes, and below the second where much cancels in the rule.
_USUAL_ROUNDING = 4e-15
_WORST_ROUNDING = 1e-11
# Along an orbit of this many steps, a change above the share is a loss. That is looser than at the
# probes, since the states of an orbit can be very unequal. It ends if it grows by the given factor.
_ORBIT_STEPS, _ORBIT_ROUNDING, _RUNAWAY = 64, 1e-9, 1e6
# In a basis whose leading coefficients are 1, a smaller one is an error of the SVD.
_NEGLIGIBLE = 1e-8
# Levels count as equal within this relative difference, since a point may be typed with few digits.
_SAME_LEVEL = 1e-4
# The coefficients are first guessed to be fractions, with denominators up to this.
_LARGEST_DENOMINATOR = 100


@dataclasses.dataclass(frozen=True)
class Conserved:
    """The conserved combinations of a map, and how they determine some states from the others.

    Attributes:
        combinations: The coefficients of each combination, in reduced row echelon form.
        dependent: For each combination, the index of a state that is computed from the others.
        solved: Equivalent combinations, each of which has just one dependent state, with
            coefficient 1.
    """

    combinations: tuple[tuple[float, ...], ...] = ()
    dependent: tuple[int, ...] = ()
    solved: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, combinations: ArrayLike, sizes: ArrayLike) -> "Conserved":
        """Solve each combination for its largest term, given the typical sizes of the states."""
        solved, dependent = np.array(combinations), []
        weights = np.abs(sizes) + _NEGLIGIBLE * (np.abs(sizes).max() or 1.0)
        for at, row in enumerate(solved):
            dependent.append(int(np.argmax(np.abs(row) * weights)))
            row /= row[dependent[-1]]
            others = np.arange(len(solved)) != at
            solved[others] -= np.outer(solved[others, dependent[-1]], row)

        def as_tuples(matrix: ArrayLike) -> tuple[tuple[float, ...], ...]:
            return tuple(map(tuple, np.add(matrix, 0.0).tolist()))

        return cls(as_tuples(combinations), tuple(dependent), as_tuples(solved))

    def __len__(self) -> int:
        return len(self.combinations)

    def involves(self, index: int) -> bool:
        """Return whether the state with this index appears in any combination."""
        return any(row[index] for row in self.combinations)

    def levels(self, state: Sequence[Any]) -> list[Any]:
        """Return the value of each `solved` combination at `state`, whose entries may be arrays."""
        return [sum(c * x for c, x in zip(row, state, strict=True) if c) for row in self.solved]

    def share_level_set(self, states: ArrayLike) -> bool:
        """Return whether all the rows of `states` are on one level set. Rows with NaN pass."""
        states, rows = np.asarray(states, float), np.array(self.combinations).T
        gaps = np.abs((states - states[0]) @ rows)
        return not (gaps > _SAME_LEVEL * np.abs(states[0]) @ np.abs(rows)).any()

    def onto(self, levels: Sequence[Any], state: Sequence[Any]) -> tuple[Any, ...]:
        """Return `state` moved onto a level set, by changing its dependent entries.

        If a map does this before each step, its cycles are exactly those of the original map on
        that level set. Their multipliers are those within the set, with a 0 in place of each
        trivial 1.
        """
        moved = list(state)
        for index, row, level in zip(self.dependent, self.solved, levels, strict=True):
            moved[index] = level - sum(
                c * state[other] for other, c in enumerate(row) if c and other != index
            )
        return tuple(moved)

    def describe(
        self, names: Sequence[str], start: Sequence[float], varied: Container[str] = ()
    ) -> str | None:
        """Return the equations of the level set through `start`, as in "S + I = 100", or None.

        An equation has no number on its right if the start of one of its states is `varied`.
        """
        equations = []
        for row in self.combinations:
            terms = [(c, name, x) for c, name, x in zip(row, names, start, strict=True) if c]
            left = " ".join(_format_term(c, name) for c, name, _ in terms).removeprefix("+ ")
            if any(name in varied for _, name, _ in terms):
                equations.append(f"{left} = its value at each start")
            else:
                equations.append(f"{left} = {sum(c * x for c, _, x in terms) + 0:.10g}")
        return ", ".join(equations) or None


NOTHING_CONSERVED = Conserved()


def _format_term(coefficient: float, name: str) -> str:
    factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):.10g} "
    return f"{'+' if coefficient > 0 else '-'} {factor}{name}"


def find_conserved(
    model: Model, varied: Varied, starts: Sequence[Row] | None = None, *, warn: bool = True
) -> Conserved:
    """Return the combinations that are conserved at all the `varied` parameter values.

    The map is evaluated at random states of the domain and at random such values. A combination w
    is conserved if w·(f(x) − x) vanishes to rounding at all of them, and along the orbits of some
    cells, with their own starts and any further `starts`. With `warn`, there is a warning if a
    combination is conserved at each value but its coefficients change from one to another.
    """
    definition = definition_of(model)
    if definition.size == 1 or why_no_cycles(definition):
        return NOTHING_CONSERVED
    whole, varied = varied, {name: each for name, each in varied.items() if name in model.params}
    # If nothing is conserved at one point of the parameters, nothing is conserved at all of them.
    first, second = (_random_point(varied, seed) for seed in (0, 1))
    if not len(_ConservationProbes(model, first, definition.size + _SPARE_PROBES).candidates):
        return NOTHING_CONSERVED
    rows = _ConservationProbes(model, varied).combinations()
    if varied and warn:
        here, there = (_ConservationProbes(model, each).combinations() for each in (first, second))
        if len(rows) < min(len(here), len(there)):
            _warn_of_varying_coefficients(model, first, here, rows)
    if len(rows) and (cells := checks_of(model).cells(whole, starts)):
        rows = rows[_hold_along_orbits(definition, cells, tuple(map(tuple, rows)))]
    # A small state would lose its digits if it were found from the others.
    return Conserved.of(rows, np.array(model.start, float)) if len(rows) else NOTHING_CONSERVED


@functools.lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _hold_along_orbits(
    definition: Definition, cells: Cells, combinations: tuple[Row, ...]
) -> np.ndarray:
    """Return, for each combination, whether it is conserved along the cells' orbits."""
    rows = np.array(combinations)
    (low, high), is_kept = np.array(definition.domain).T, np.ones(len(rows), bool)
    states, params = np.array(cells.starts), np.array(cells.params)
    for step in range(1 if definition.rule.flow else _ORBIT_STEPS):
        inputs = [step % (definition.forcing.period or 1)] * len(definition.forcing.names)
        with jax.enable_x64(True):
            program = definition.rule.program(np.float64)
            images = np.stack(evaluate(program, *states.T, *params.T, *inputs), axis=1)
        sizes = (np.abs(states) + np.abs(images)) @ np.abs(rows.T)
        is_tame = np.abs(images).max(axis=1) < _RUNAWAY * np.abs(cells.starts).max()
        is_lost = np.abs((images - states) @ rows.T) > _ORBIT_ROUNDING * sizes
        is_kept &= ~is_lost[is_tame].any(axis=0)
        is_inside = is_tame & ((images >= low) & (images <= high)).all(axis=1)
        states = np.where(is_inside[:, None], images, states)
    return is_kept


def equilibria_off_level_set(model: Model, conserved: Conserved, varied: Varied) -> list[str]:
    """Return the names of the declared equilibria that lie off the level set of the start.

    They are tested at one random point of the `varied` parameters.
    """
    definition, values = definition_of(model), _random_point(varied, 0)
    params: Any = [values[k][0] if k in values else each for k, each in model.params.items()]
    with jax.enable_x64(True):
        return [
            each.name
            for each in definition.equilibria
            if not conserved.share_level_set(
                [model.start, definition.equilibrium_state(each, params, np.float64)]
            )
        ]


def _random_point(varied: Varied, seed: int) -> dict[str, np.ndarray]:
    """Return a random value in the range of each parameter. A grid's own values can be special."""
    random = np.random.default_rng(seed)
    return {name: random.uniform(np.min(each), np.max(each), 1) for name, each in varied.items()}


def _warn_of_varying_coefficients(
    model: Model, held: Mapping[str, np.ndarray], here: np.ndarray, common: np.ndarray
) -> None:
    row = next(each for each in here if not np.isclose(each, common).all(axis=1).any())
    equation = str(Conserved((tuple(row),)).describe(model.state_names, model.start))
    where = ", ".join(f"{name} = {value[0]:.6g}" for name, value in held.items())
    warn(
        f"{model.name} conserves {equation.split(' = ')[0]} at {where}, but not with the same "
        "coefficients at the other values. So no level set is taken for it, and every fixed point "
        "has a multiplier 1. Hold the parameter in the coefficients, or use the combination to "
        "remove a state."
    )


class _ConservationProbes:
    """The changes f(x) − x at random probes, and the combinations that they seem to conserve.

    The rows of `candidates` span those combinations. Angles are left out of them, and a map that
    moves no state has none.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Model, varied: Varied, count: int = _PROBES) -> None:
        self._is_not_angle = np.array([not modulus for modulus in definition_of(model).moduli])
        self.candidates = np.empty((0, self._is_not_angle.sum()))
        # A few probes can all be undefined by chance.
        for probes in sorted({count, _PROBES}) if self._is_not_angle.any() else ():
            changes, sizes = (
                each[:, self._is_not_angle] for each in _changes(model, varied, probes)
            )
            usable = np.isfinite(sizes).all(axis=1) & sizes.any(axis=1)
            if usable.sum() > self._is_not_angle.sum():
                break
        else:
            return
        self._changes, self._sizes = changes[usable], sizes[usable]
        # Half the probes give each state its own size and the others a larger one, so the lower
        # quartile is about its own size.
        units = np.quantile(self._sizes, 0.25, axis=0)
        self._units = np.where(units > 0, units, 1)
        largest = (self._sizes / self._units).max(axis=1, keepdims=True)
        _, values, right = np.linalg.svd(self._changes / self._units / largest, full_matrices=False)
        if (values < _WORST_ROUNDING).sum() < len(self._is_not_angle):
            self.candidates = right[values < _WORST_ROUNDING]

    def combinations(self) -> np.ndarray:
        """Return the combinations that are conserved at every probe, one in each row."""
        rows = []
        for row in _echelon(self.candidates) / self._units if len(self.candidates) else ():
            guesses = _rounded_guesses(row / row[np.flatnonzero(row)[0]])
            if (exact := next(filter(self._is_conserved, guesses), None)) is not None:
                rows.append(np.zeros(len(self._is_not_angle)))
                rows[-1][self._is_not_angle] = exact
        return np.array(rows).reshape(-1, len(self._is_not_angle))

    @np.errstate(all="ignore")
    def _is_conserved(self, row: np.ndarray) -> bool:
        shares = np.nan_to_num(np.abs(self._changes @ row) / (self._sizes @ np.abs(row)))
        return bool(np.median(shares) <= _USUAL_ROUNDING and shares.max() <= _WORST_ROUNDING)


def _changes(model: Model, varied: Varied, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return f(x) − x at `count` probes, one in each row, and the sizes that set its rounding."""
    definition, random = definition_of(model), np.random.default_rng(0)
    states = _random_states(model, count, random)
    sample = sample_of(varied, count, random)
    values = {name: sample.get(name, np.full(count, x)) for name, x in model.params.items()}
    with jax.enable_x64(True):
        if flow := definition.rule.flow:
            # Runge-Kutta conserves what the differential equation does, which is cheaper to try.
            lengths = np.broadcast_to(flow.periods(values), count)
            changes = flow.derivatives(values, states, random.random(count) * lengths)
            changes = changes * lengths[:, None]
        else:
            program, inputs = definition.rule.program(np.float64), definition.forcing.probes(count)
            images = evaluate(program, *states.T, *values.values(), *inputs)
            changes = np.stack(images, axis=1) - states
    return changes, np.abs(states) + np.abs(changes)


def _random_states(model: Model, count: int, random: np.random.Generator) -> np.ndarray:
    """Return `count` random states of the domain, one in each row.

    In half of them each state has about the size of its start, and in the others the size of the
    largest start. Some are spread over several decades around those sizes.
    """
    start = np.array(model.start, float)
    shape, largest = (count, len(start)), np.abs(start).max() or 1.0
    own = np.where(start == 0, largest, np.abs(start))
    sizes = np.where(random.random((count, 1)) < 0.5, own, largest)
    decades = random.choice([0.5, 3], (count, 1)) * random.uniform(-1, 0.7, shape)
    states = np.where(start < 0, -1, 1) * sizes * 10**decades
    # A quarter have any signs, as far as the domain allows.
    states[::4] *= random.choice([-1, 1], states[::4].shape)
    low, high = np.array(definition_of(model).domain).T
    inside = np.where(np.isfinite(low), low + np.abs(states), high - np.abs(states))
    inside = np.where(np.isfinite(high - low), low + (high - low) * random.random(shape), inside)
    return np.where((states < low) | (states > high), inside, states)


def _echelon(rows: np.ndarray) -> np.ndarray:
    """Return the reduced row echelon form of orthonormal rows."""
    leading: list[int] = []
    for column in range(rows.shape[1]):
        if np.linalg.matrix_rank(rows[:, [*leading, column]], _NEGLIGIBLE) > len(leading):
            leading.append(column)
    reduced = np.linalg.solve(rows[:, leading], rows)
    return np.where(np.abs(reduced) < _NEGLIGIBLE, 0, reduced)


def _rounded_guesses(row: np.ndarray) -> Iterator[np.ndarray]:
    """Yield guesses at the exact coefficients of a combination, the simplest first."""
    yield np.array(
        [float(Fraction(each).limit_denominator(_LARGEST_DENOMINATOR)) or each for each in row]
    )
    for digits in (6, 10, 17):
        yield np.array([float(f"{each:.{digits}g}") for each in row])
