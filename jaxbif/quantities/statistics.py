"""The mean with its error, the standard deviation and the range of each state and definition."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbif.dynamics.kernel import Variable
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.observer import PARTS, Measured, Quantity, Run, Step, has_smooth_weights
from jaxbif.dynamics.system import System
from jaxbif.models.definition import Definition, State
from jaxbif.numerics.loops import birkhoff_weight, step_share
from jaxbif.numerics.selection import choose, joined

# The words for each kind of statistic in a title.
_TITLES = {
    **{kind: kind for kind in ("mean", "minimum", "maximum")},
    "mean_error": "standard error of the mean",
    "standard_deviation": "standard deviation",
}
# These leave their names to anything of the user's: an axis, an observer's variable, or the mean of
# a definition that is called `error`.
_YIELDING = ("mean_error", "standard_deviation")
# Batch means give the variance of a mean as their own times S/(1 − S), where S is the sum of their
# squared weights. With the weights of `birkhoff_weight`, that is this many times as much.
_SMOOTH_VARIANCE = 1.7


class Summary(NamedTuple):
    """Each field has an entry for each of the values that were observed."""

    mean: State
    minimum: State
    maximum: State


class _Sums(NamedTuple):
    """A sum of `deviations` from a `typical` value keeps float32 accurate over a long run."""

    typical: State
    deviations: State
    low: State
    high: State


@dataclasses.dataclass(frozen=True)
class MeanAndRange:
    """An observer of `values(system, point)` after each step.

    A value that is NaN at any step has NaN for its mean and for both extremes.
    """

    values: Callable[[System, State], State]

    def init(self, system: System, point: State) -> _Sums:
        typical = tuple(map(_finite, self.values(system, point)))
        starts = (tuple(jnp.full_like(x, each) for x in typical) for each in (0, jnp.inf, -jnp.inf))
        return _Sums(typical, *starts)

    def update(self, sums: _Sums, step: Step) -> _Sums:
        values = self.values(*step.end)
        triples = zip(sums.deviations, values, sums.typical, strict=True)
        return sums._replace(
            deviations=tuple(old + step.weight * (x - typical) for old, x, typical in triples),
            low=tuple(map(_lower, values, sums.low)),
            high=tuple(map(_higher, values, sums.high)),
        )

    def result(self, sums: _Sums, system: System) -> Summary:
        def where_defined(values: State) -> State:
            pairs = zip(sums.deviations, values, strict=True)
            return tuple(jnp.where(jnp.isnan(total), jnp.nan, x) for total, x in pairs)

        means = map(jnp.clip, map(jnp.add, sums.typical, sums.deviations), sums.low, sums.high)
        return Summary(*map(where_defined, (tuple(means), sums.low, sums.high)))


def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _lower(value: Array, low: Array) -> Array:
    return jnp.where(value < low, value, low)


def _higher(value: Array, high: Array) -> Array:
    return jnp.where(value > high, value, high)


class _Section(NamedTuple):
    """The weighted sums of one value in the present section, and its range so far.

    Attributes:
        centre: The mean of the earlier sections. Sums about it keep float32 accurate.
        deviations, squares: The sums of the deviations from it, and of their squares.
        half: The value's weighted average over the present half of the run.
    """

    centre: Array
    deviations: Array
    squares: Array
    half: Array
    low: Array
    high: Array


class _Totals(NamedTuple):
    """What the finished sections come to for one value.

    Attributes:
        mean, squares: Its weighted mean, and the weighted sum of its squared deviations from that.
        between: The share of `squares` that is due to the scatter of the sections' means.
        first_half: Its weighted average over the first half of the run.
    """

    mean: Array
    squares: Array
    between: Array
    first_half: Array


# The weight of the steps, and the sums or totals of each value.
_AllSections = tuple[Array, tuple[_Section, ...]]
_AllTotals = tuple[Array, tuple[_Totals, ...]]


@dataclasses.dataclass(frozen=True)
class _Moments:
    """An observer of the states and definitions after each step of a run.

    A section's sums join the totals by the formula of Chan, Golub and LeVeque (1983). The error of
    the mean is that of batch means (Schmeiser 1982), which allows for correlation between steps.
    """

    run: Run

    def init(self, system: System, point: State) -> tuple[_AllSections, _AllTotals]:
        sections, totals = [], []
        for value in map(_finite, _states_and_definitions(system, point)):
            zero = jnp.zeros_like(value)
            sections.append(_Section(value, zero, zero, zero, zero + jnp.inf, zero - jnp.inf))
            totals.append(_Totals(value, zero, zero, zero))
        return (system.zero, tuple(sections)), (system.zero, tuple(totals))

    def update(self, sums: _AllSections, step: Step) -> _AllSections:
        share = 2 * step_share(self.run.counts.measured, step.system.dtype)
        in_half = birkhoff_weight(jnp.abs(2 * step.position - 1)) * share

        def added(old: _Section, value: Array) -> _Section:
            weighted = step.weight * (value - old.centre)
            return old._replace(
                deviations=old.deviations + weighted,
                squares=old.squares + weighted * (value - old.centre),
                half=old.half if self.run.attractor is None else old.half + in_half * value,
                low=_lower(value, old.low),
                high=_higher(value, old.high),
            )

        return sums[0] + step.weight, tuple(map(added, sums[1], _states_and_definitions(*step.end)))

    def after_section(
        self, sums: _AllSections, totals: _AllTotals, number: Array
    ) -> tuple[_AllSections, _AllTotals]:
        weight, so_far, ends_half = sums[0], totals[0] + sums[0], number == PARTS // 2 - 1
        per_weight, per_so_far = (jnp.where(x > 0, 1 / x, 0) for x in (weight, so_far))

        def joined_in(section: _Section, old: _Totals) -> _Totals:
            squared = section.deviations * section.deviations
            return _Totals(
                old.mean + section.deviations * per_so_far,
                old.squares + jnp.maximum(section.squares - squared * per_so_far, 0),
                old.between + squared * (per_weight - per_so_far),
                jnp.where(ends_half, section.half, old.first_half),
            )

        def next_section(section: _Section, new: _Totals) -> _Section:
            zero, half = jnp.zeros_like(new.mean), jnp.where(ends_half, 0, section.half)
            return _Section(_finite(new.mean), zero, zero, half, section.low, section.high)

        new = tuple(map(joined_in, sums[1], totals[1]))
        return (jnp.zeros_like(weight), tuple(map(next_section, sums[1], new))), (so_far, new)

    def result(
        self, sums: _AllSections, totals: _AllTotals, system: System
    ) -> list[dict[str, Array]]:
        """Return each value's statistics by kind. All are NaN if it was NaN at any step."""
        return list(map(self._statistics, sums[1], totals[1]))

    def _statistics(self, section: _Section, totals: _Totals) -> dict[str, Array]:
        mean = jnp.clip(totals.mean, section.low, section.high)
        # Rounding must not give a spread to a value that never changed.
        spreads = (self._error(section, totals), jnp.sqrt(totals.squares))
        spreads = choose(section.low == section.high, (0 * mean, 0 * mean), spreads)
        values = (mean, section.low, section.high, *spreads)
        is_undefined = jnp.isnan(totals.mean)
        return {
            k: jnp.where(is_undefined, jnp.nan, x) for k, x in zip(_TITLES, values, strict=True)
        }

    def _error(self, section: _Section, totals: _Totals) -> Array:
        """Return the standard error of the mean. It is infinite if the run has no parts."""
        counts, attractor = self.run.counts, self.run.attractor
        batches = PARTS + jnp.asarray(counts.lead > 0).astype(totals.mean.dtype)
        variance = jnp.where(counts.part > 0, totals.between / (batches - 1), jnp.inf)
        if attractor is None:
            return jnp.sqrt(variance)
        error = jnp.sqrt(jnp.where(has_smooth_weights(attractor), _SMOOTH_VARIANCE, 1) * variance)
        # On an invariant curve the weighted average converges far faster than the batches do, and
        # those of the two halves show how far it has got.
        gaps = (jnp.abs(half - totals.mean) for half in (totals.first_half, section.half))
        on_curve = attractor.has(Regime.QUASIPERIODIC)
        error = jnp.where(on_curve, functools.reduce(jnp.maximum, gaps), error)
        return jnp.where(attractor.is_cycle, 0, error)


@dataclasses.dataclass(frozen=True)
class Statistics(Quantity):
    """On an attractor they are exact for a cycle, and 0 for a state that dies out.

    Attributes:
        left_out: The errors and standard deviations whose names the user has taken.
    """

    left_out: tuple[str, ...] = ()

    @classmethod
    def beside(cls, definition: Definition, taken: Collection[str]) -> "Statistics":
        """Return the statistics for an atlas in which these names have other meanings."""
        names = cls()._meanings(definition)
        return cls(tuple(x for x, (kind, _) in names.items() if kind in _YIELDING and x in taken))

    def _meanings(self, definition: Definition) -> dict[str, tuple[str, str | None]]:
        """Return each variable's kind of statistic, and its definition or None for the states."""
        meanings: dict[str, tuple[str, str | None]] = {}
        for kind in _TITLES:
            for name in (None, *definition.observable_names):
                meanings.setdefault(f"{kind}_{name}" if name else kind, (kind, name))
        return {name: each for name, each in meanings.items() if name not in self.left_out}

    def variables(self, definition: Definition) -> Mapping[str, Variable]:
        return {
            variable: Variable(f"{_TITLES[kind]} of {name} on the attractor")
            if name
            else Variable(f"{_TITLES[kind]} on the attractor", ("state",), shape=(definition.size,))
            for variable, (kind, name) in self._meanings(definition).items()
        }

    def measure(self, run: Run) -> Measured:
        definition = run.system.definition
        end, found, _ = run.observe_in_sections(_Moments(run))
        states, others = found[: len(end.point)], found[len(end.point) :]
        if run.attractor is not None:
            pairs = zip(run.attractor.extinct, states, strict=True)
            states = [
                {k: jnp.where(gone, 0 * x, x) for k, x in each.items()} for gone, each in pairs
            ]
        by_name = dict(zip(definition.observable_names, others, strict=True))
        results = {
            variable: by_name[name][kind] if name else joined([each[kind] for each in states])
            for variable, (kind, name) in self._meanings(definition).items()
        }
        return Measured.observed(end, results)


def _states_and_definitions(system: System, point: State) -> State:
    state = system.state(point)
    return (*state, *system.definition.observe(state, system.cell.params, system.clock))
