"""The kernels for the largest exponent and the regime."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.kernels import cycles, evidence, exponents, orbits
from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.evidence import Evidence
from jaxbif.kernels.exponents import PARTS, FixedCounts, Window
from jaxbif.kernels.kernel import Batch, Cell, Variable
from jaxbif.kernels.labels import Regime, Status, first_of
from jaxbif.kernels.loop import QUANTUM, Loop
from jaxbif.kernels.matrices import largest
from jaxbif.kernels.orbits import Orbit
from jaxbif.kernels.tangents import Track
from jaxbif.models.definition import Definition, State

MLE_VARIABLES = {
    "mle": Variable("largest Lyapunov exponent, per iteration"),
    "mle_error": Variable("standard error of the largest Lyapunov exponent"),
}
REGIME_VARIABLES = {
    **MLE_VARIABLES,
    "regime": Variable("long-run regime", kind=Regime),
    "period": Variable("minimal period, or 0 where there is none", kind="int32"),
    "extinct": Variable("whether the state dies out", ("state",), "bool"),
}
_MOST_ROUNDS = 48


@dataclasses.dataclass(frozen=True)
class FixedExponent:
    """The plain finite-time exponent, from exactly `transient + steps` iterations."""

    definition: Definition
    variables = MLE_VARIABLES

    def run(self, batch: Batch, counts: FixedCounts, given: Mapping[str, Any]) -> dict[str, Any]:
        def summary(_: Dynamics, window: Window) -> tuple[Array, Array]:
            return window.exponent, window.error

        exponent, error = _fixed_run(self.definition, batch, counts, summary)
        return {"mle": exponent, "mle_error": error}


def _fixed_run(definition: Definition, batch: Batch, counts: FixedCounts, summary: Any) -> Any:
    """`summary(dynamics, window)` for each cell, taking short strides where long ones overflow."""

    def from_orbit(loop: Loop, cell: Cell, orbit: Orbit) -> tuple[Any, Array]:
        dynamics = Dynamics(definition, cell)
        window = exponents.fixed_window(dynamics, loop, orbit, counts)
        return summary(dynamics, window), window.strained

    def from_start(cell: Cell) -> tuple[Orbit, tuple[Any, Array]]:
        orbit = exponents.after_drift(Dynamics(definition, cell), batch.loop, counts)
        return orbit, from_orbit(batch.loop, cell, orbit)

    orbit, result = batch.map(from_start)
    careful = functools.partial(from_orbit, batch.loop.careful)
    return batch.update(careful, result[1], result, orbit)[0]


class Verdict(NamedTuple):
    """A cell's results so far. `point` is on its attractor, in working coordinates."""

    regime: Array
    period: Array
    exponent: Array
    error: Array
    point: State
    extinct: tuple[Array, ...]


class Progress(NamedTuple):
    """An undecided cell. `sizes` holds the largest magnitude that each state has been seen at."""

    track: Track
    sizes: State
    evidence: Evidence
    agreed: Array


class Rounds(NamedTuple):
    """The plan of an adaptive run: after each round, the undecided cells are examined.

    The first `drifts` rounds are the transient. The rest are windows of doubling length.
    """

    lengths: Any
    drifts: Any
    count: Any
    max_period: Any

    @classmethod
    def of(cls, transient: int, steps: int, max_steps: int, max_period: int) -> "Rounds":
        lengths: list[int] = []
        # Early looks finish strongly attracted cells in a fraction of the transient.
        while sum(lengths) < transient:
            wanted = min(max(QUANTUM, 2 * sum(lengths)), transient - sum(lengths))
            lengths.append(_rounded_up(wanted, QUANTUM))
        drifts = len(lengths)
        lengths.append(_rounded_up(steps, PARTS * QUANTUM))
        while sum(lengths) + 2 * lengths[-1] <= max_steps:
            lengths.append(2 * lengths[-1])
        padded = np.pad(np.array(lengths, np.int32), (0, _MOST_ROUNDS - len(lengths)))
        return cls(padded, np.int32(drifts), np.int32(len(lengths)), np.int32(max_period))

    @staticmethod
    def default_budget(transient: int, steps: int) -> int:
        """Enough for about 130,000 steps, and for the two windows that chaos needs."""
        window = _rounded_up(steps, PARTS * QUANTUM)
        return _rounded_up(transient, QUANTUM) + max(63 * PARTS * QUANTUM, 3 * window)


def _rounded_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def _is(regime: Array, *labels: Regime) -> Array:
    return functools.reduce(jnp.logical_or, [regime == int(label) for label in labels])


def _seen(dynamics: Dynamics, sizes: State, point: State) -> State:
    return tuple(largest(pair) for pair in zip(sizes, dynamics.state(point), strict=True))


def _undecided(point: State) -> Verdict:
    nothing = evidence.no_evidence(point)
    none = jnp.int32(0)
    return Verdict(none, none, nothing.exponent, nothing.error, point, nothing.extinct)


def _examine(
    definition: Definition,
    batch: Batch,
    open_cells: Array,
    progress: Progress,
    verdict: Verdict,
    max_period: Array,
) -> Verdict:
    """Decide the open cells that the evidence allows: by a cycle if there is one."""
    orbit, sizes = progress.track.orbit, progress.sizes
    looked_at = open_cells & orbit.alive

    def look(cell: Cell, point: State, sizes: State) -> cycles.Return:
        return cycles.closest_return(Dynamics(definition, cell), point, sizes, max_period)

    def polish(cell: Cell, point: State, sizes: State, found: cycles.Return) -> Verdict:
        return Verdict(*cycles.polish(Dynamics(definition, cell), point, sizes, found))

    no = jnp.zeros_like(open_cells)
    far = jnp.full_like(sizes[0], jnp.inf)
    found = cycles.Return(jnp.zeros_like(verdict.period), far, no, (no,) * definition.size)
    found = batch.update(look, looked_at, found, orbit.point, sizes)
    near = looked_at & (found.distance < cycles.NEAR)
    verdict = batch.update(polish, near, verdict, orbit.point, sizes, found)

    # An orbit that hugs a cycle which does not attract it is lingering, not wandering.
    wandering = progress.agreed & (found.distance > cycles.same_point(far))
    seen = progress.evidence
    regime = jnp.where(wandering, seen.suggests, 0)
    regime = jnp.where(orbit.alive, regime, int(Regime.UNDEFINED))
    none = jnp.zeros_like(verdict.period)
    by_window = Verdict(regime, none, seen.exponent, seen.error, orbit.point, seen.extinct)
    no_cycle = open_cells & _is(verdict.regime, Regime.PENDING)
    return jax.tree.map(lambda a, b: jnp.where(no_cycle, a, b), by_window, verdict)


def _results(definition: Definition, batch: Batch, verdict: Verdict) -> dict[str, Any]:
    """Name each failure, which `_examine` leaves as `UNDEFINED`, and give up on the rest."""

    def explain(cell: Cell, point: State) -> Array:
        status = orbits.diagnose(Dynamics(definition, cell), Orbit(point, jnp.asarray(False)))
        failures = (Status.DIVERGED, Status.UNDEFINED, Status.INFEASIBLE)
        cases = [(status == int(each), Regime[each.name]) for each in failures]
        return first_of(*cases, otherwise=Regime.UNRESOLVED)

    failed = _is(verdict.regime, Regime.UNDEFINED)
    regime = batch.update(explain, failed, verdict.regime, verdict.point)
    lost = failed | _is(regime, Regime.DIVERGED)
    return {
        "mle": jnp.where(lost, jnp.nan, verdict.exponent),
        "mle_error": jnp.where(lost, jnp.nan, verdict.error),
        "regime": jnp.where(regime == 0, int(Regime.UNRESOLVED), regime).astype(jnp.int8),
        "period": verdict.period,
        "extinct": jnp.stack([each & ~lost for each in verdict.extinct], axis=-1),
        "point": verdict.point,
        "lost": lost,
    }


@dataclasses.dataclass(frozen=True)
class FixedRegime:
    """The regime as far as one window of `steps` iterations shows it."""

    definition: Definition
    variables = REGIME_VARIABLES

    def run(
        self, batch: Batch, settings: tuple[FixedCounts, Array], given: Mapping[str, Any]
    ) -> dict[str, Any]:
        counts, max_period = settings

        def summary(dynamics: Dynamics, window: Window) -> tuple[Progress, Verdict]:
            point = window.track.orbit.point
            sizes = _seen(dynamics, dynamics.cell.start, point)
            steps = jnp.asarray(PARTS * counts.part).astype(point[0].dtype)
            age = jnp.asarray(counts.align + counts.lead).astype(steps.dtype) + steps / 2
            seen = evidence.weigh(dynamics, window, sizes, steps, age, evidence.no_evidence(point))
            seen = seen._replace(exponent=window.exponent, error=window.error)
            return Progress(window.track, sizes, seen, jnp.asarray(True)), _undecided(point)

        progress, verdict = _fixed_run(self.definition, batch, counts, summary)
        everywhere = jnp.ones_like(progress.agreed)
        verdict = _examine(self.definition, batch, everywhere, progress, verdict, max_period)
        plain = progress.evidence
        verdict = verdict._replace(exponent=plain.exponent, error=plain.error)
        return _results(self.definition, batch, verdict)


@dataclasses.dataclass(frozen=True)
class AdaptiveRegime:
    """Rounds of growing length, each on the cells that are still undecided."""

    definition: Definition
    variables = REGIME_VARIABLES

    def run(self, batch: Batch, rounds: Rounds, given: Mapping[str, Any]) -> dict[str, Any]:
        def unfinished(carry: tuple[Array, Array, Progress, Verdict]) -> Array:
            return (carry[0] < rounds.count) & batch.any(_is(carry[3].regime, Regime.PENDING))

        def play(carry: tuple[Array, Array, Progress, Verdict]) -> tuple:
            index, age, progress, verdict = carry
            length, drifting = rounds.lengths[index], index < rounds.drifts
            open_cells = _is(verdict.regime, Regime.PENDING)
            progress = self._drift(batch, open_cells & drifting, progress, length)
            progress = self._measure(batch, open_cells & ~drifting, progress, length, age)
            verdict = _examine(
                self.definition, batch, open_cells, progress, verdict, rounds.max_period
            )
            return index + 1, jnp.where(drifting, 0, age + length), progress, verdict

        start = (jnp.int32(0), jnp.int32(0), *batch.map(self._begin))
        return _results(self.definition, batch, lax.while_loop(unfinished, play, start)[3])

    def _begin(self, cell: Cell) -> tuple[Progress, Verdict]:
        track = exponents.new_track(orbits.begin(Dynamics(self.definition, cell)))
        sizes = tuple(jnp.abs(each) for each in cell.start)
        progress = Progress(track, sizes, evidence.no_evidence(sizes), jnp.asarray(False))
        return progress, _undecided(track.orbit.point)

    def _drift(self, batch: Batch, where: Array, progress: Progress, length: Array) -> Progress:
        def drift(cell: Cell, orbit: Orbit, sizes: State) -> tuple[Orbit, State]:
            dynamics = Dynamics(self.definition, cell)
            orbit = orbits.drift(dynamics, batch.loop, orbit, length)
            return orbit, _seen(dynamics, sizes, orbit.point)

        current = (progress.track.orbit, progress.sizes)
        orbit, sizes = batch.update(drift, where, current, *current)
        return progress._replace(track=progress.track._replace(orbit=orbit), sizes=sizes)

    def _measure(
        self, batch: Batch, where: Array, progress: Progress, length: Array, age: Array
    ) -> Progress:
        def measure(loop: Loop, cell: Cell, before: Progress) -> tuple[Progress, Array]:
            dynamics = Dynamics(self.definition, cell)
            scales = tuple(
                jnp.ones_like(size) if index in dynamics.anchors else jnp.where(size > 0, size, 1)
                for index, size in enumerate(before.sizes)
            )
            window = exponents.measure(dynamics, loop, before.track, length // PARTS, 0, scales)
            sizes = _seen(dynamics, before.sizes, window.track.orbit.point)
            steps = length.astype(sizes[0].dtype)
            middle = age.astype(steps.dtype) + steps / 2
            seen = evidence.weigh(dynamics, window, sizes, steps, middle, before.evidence)
            # One window can be a long transient. Two that agree span three times as long.
            agreed = seen.suggests == before.evidence.suggests
            return Progress(window.track, sizes, seen, agreed), window.strained

        current = (progress, jnp.zeros_like(where))
        result = batch.update(functools.partial(measure, batch.loop), where, current, progress)
        careful = functools.partial(measure, batch.loop.careful)
        return batch.update(careful, result[1], result, progress)[0]
