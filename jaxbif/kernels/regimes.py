"""The kernels for the largest exponent and the regime."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels import cycles, evidence, exponents, orbits
from jaxbif.kernels.dynamics import Dynamics
from jaxbif.kernels.evidence import Evidence
from jaxbif.kernels.exponents import PARTS, FixedCounts
from jaxbif.kernels.kernel import Batch, Cell, Table, Variable, with_retry
from jaxbif.kernels.labels import Regime, Status, first_of
from jaxbif.kernels.loop import Loop
from jaxbif.kernels.matrices import choose, largest
from jaxbif.kernels.orbits import Orbit, on_survivors
from jaxbif.kernels.rounds import Rounds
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
_CHAOTIC_STREAK = 3


@dataclasses.dataclass(frozen=True)
class FixedExponent:
    """The plain finite-time exponent, from exactly `transient + steps` iterations."""

    definition: Definition
    variables = MLE_VARIABLES

    def run(self, batch: Batch, counts: FixedCounts, given: Mapping[str, Any]) -> dict[str, Any]:
        def measure(dynamics: Dynamics, loop: Loop, orbit: Orbit) -> tuple[State, Array]:
            window = exponents.fixed_window(dynamics, loop, orbit, counts)
            return (window.exponent, window.error), window.strained

        exponent, error = on_survivors(self.definition, batch, counts.drift, measure, 2)
        return {"mle": exponent, "mle_error": error}


class Verdict(NamedTuple):
    """A cell's results so far."""

    regime: Array
    period: Array
    exponent: Array
    error: Array
    extinct: tuple[Array, ...]


class Progress(NamedTuple):
    """All that is known of a cell.

    Attributes:
        sizes: The largest magnitude that each state has been seen at.
        streak: How many windows in a row have suggested the same regime.
    """

    track: Track
    sizes: State
    evidence: Evidence
    streak: Array
    found: cycles.Return
    verdict: Verdict

    @property
    def is_open(self) -> Array:
        return self.track.orbit.alive & (self.verdict.regime == int(Regime.PENDING))

    def moved(self, dynamics: Dynamics, track: Track) -> "Progress":
        pairs = zip(self.sizes, dynamics.state(track.orbit.point), strict=True)
        return self._replace(track=track, sizes=tuple(map(largest, pairs)))


# With each cell's progress goes whether its last window must be measured again.
Ledger = Table[tuple[Progress, Array]]


def _begin(definition: Definition, batch: Batch) -> Ledger:
    def begin(cell: Cell) -> tuple[Progress, Array]:
        track = exponents.new_track(orbits.begin(Dynamics(definition, cell)))
        sizes, no, none = tuple(map(jnp.abs, cell.start)), jnp.asarray(False), jnp.int32(0)
        seen = evidence.no_evidence(sizes)
        verdict = Verdict(none, none, seen.exponent, seen.error, seen.extinct)
        return Progress(track, sizes, seen, none, cycles.no_return(sizes), verdict), no

    return batch.table(begin)


def _where(
    definition: Definition,
    batch: Batch,
    ledger: Ledger,
    where: Array,
    change: Callable[[Dynamics, Progress], Progress],
) -> Ledger:
    def apply(cell: Cell, row: tuple[Progress, Array]) -> tuple[Progress, Array]:
        return change(Dynamics(definition, cell), row[0]), row[1]

    return batch.update(apply, ledger, where)


def _examine(definition: Definition, batch: Batch, ledger: Ledger, max_period: Array) -> Ledger:
    """Decide the open cells that the evidence allows: by a cycle if there is one."""

    def look(dynamics: Dynamics, now: Progress) -> Progress:
        found = cycles.closest_return(dynamics, now.track.orbit.point, now.sizes, max_period)
        seen = now.evidence
        # One window can be a transient, and chaotic transients last the longest.
        agreed = now.streak >= jnp.where(seen.suggests == int(Regime.CHAOTIC), _CHAOTIC_STREAK, 2)
        # An orbit that rests on a cycle is not wandering, whatever its tangent does.
        wandering = agreed & ~found.resting
        regime = jnp.where(wandering, seen.suggests, int(Regime.PENDING))
        verdict = Verdict(regime, jnp.int32(0), seen.exponent, seen.error, seen.extinct)
        return now._replace(found=found, verdict=verdict)

    def polish(dynamics: Dynamics, now: Progress) -> Progress:
        cycle = cycles.polish(dynamics, now.track.orbit.point, now.sizes, now.found)
        on_cycle = now._replace(
            track=now.track._replace(orbit=Orbit(cycle.point, now.track.orbit.alive)),
            verdict=Verdict(cycle.regime, cycle.period, cycle.exponent, cycle.error, cycle.extinct),
        )
        return choose(cycle.regime != int(Regime.PENDING), on_cycle, now)

    was_open = ledger.read()[0].is_open
    ledger = _where(definition, batch, ledger, was_open, look)
    near = was_open & (ledger.read()[0].found.distance < cycles.NEAR)
    return _where(definition, batch, ledger, near, polish)


def _results(definition: Definition, batch: Batch, ledger: Ledger) -> dict[str, Any]:
    """Name each failure, and give up on the cells that are still open."""

    def explain(dynamics: Dynamics, now: Progress) -> Progress:
        status = orbits.diagnose(dynamics, now.track.orbit)
        failures = (Status.DIVERGED, Status.UNDEFINED, Status.INFEASIBLE)
        cases = [(status == int(each), Regime[each.name]) for each in failures]
        return now._replace(verdict=now.verdict._replace(regime=first_of(*cases, otherwise=0)))

    failed = ~ledger.read()[0].track.orbit.alive
    final = _where(definition, batch, ledger, failed, explain).read()[0]
    verdict = final.verdict
    lost = failed | (verdict.regime == int(Regime.DIVERGED))
    regime = jnp.where(
        verdict.regime == int(Regime.PENDING), int(Regime.UNRESOLVED), verdict.regime
    )
    return {
        "mle": jnp.where(lost, jnp.nan, verdict.exponent),
        "mle_error": jnp.where(lost, jnp.nan, verdict.error),
        "regime": regime.astype(jnp.int8),
        "period": verdict.period,
        "extinct": jnp.stack([each & ~lost for each in verdict.extinct], axis=-1),
        # For later kernels: a point on the attractor, in working coordinates.
        "point": jnp.where(lost[:, None], jnp.nan, jnp.stack(final.track.orbit.point, axis=-1)),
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

        def measure(loop: Loop, cell: Cell, before: Progress) -> tuple[Progress, Array]:
            dynamics = Dynamics(self.definition, cell)
            orbit = exponents.after_drift(dynamics, loop, counts)
            window = exponents.fixed_window(dynamics, loop, orbit, counts)
            now = before.moved(dynamics, window.track)
            steps = jnp.asarray(PARTS * counts.part).astype(window.error.dtype)
            age = jnp.asarray(counts.align + counts.lead).astype(steps.dtype) + steps / 2
            seen = evidence.weigh(dynamics, window, now.sizes, steps, age, before.evidence)
            seen = seen._replace(exponent=window.exponent, error=window.error)
            return now._replace(evidence=seen, streak=jnp.int32(_CHAOTIC_STREAK)), window.strained

        ledger = with_retry(batch, measure, _begin(self.definition, batch), None)
        plain = ledger.read()[0].evidence
        ledger = _examine(self.definition, batch, ledger, max_period)
        results = _results(self.definition, batch, ledger)
        return {**results, "mle": plain.exponent, "mle_error": plain.error}


@dataclasses.dataclass(frozen=True)
class AdaptiveRegime:
    """Rounds of growing length, each on the cells that are still undecided."""

    definition: Definition
    variables = REGIME_VARIABLES

    def run(self, batch: Batch, rounds: Rounds, given: Mapping[str, Any]) -> dict[str, Any]:
        definition = self.definition

        def unfinished(carry: tuple[Array, Array, Ledger]) -> Array:
            return (carry[0] < rounds.total) & batch.any(carry[2].read()[0].is_open)

        def play(carry: tuple[Array, Array, Ledger]) -> tuple[Array, Array, Ledger]:
            index, age, ledger = carry
            length, drifting = rounds.lengths[index], index < rounds.drifts

            def drift(dynamics: Dynamics, now: Progress) -> Progress:
                orbit = orbits.drift(dynamics, batch.loop, now.track.orbit, length)
                return now.moved(dynamics, now.track._replace(orbit=orbit))

            is_open = ledger.read()[0].is_open
            ledger = _where(definition, batch, ledger, is_open & drifting, drift)
            measure = functools.partial(self._measure, length, age, index - rounds.drifts)
            ledger = with_retry(batch, measure, ledger, is_open & ~drifting)
            ledger = _examine(definition, batch, ledger, rounds.max_period)
            return index + 1, jnp.where(drifting, 0, age + length), ledger

        start = (jnp.int32(0), jnp.int32(0), _begin(definition, batch))
        return _results(definition, batch, lax.while_loop(unfinished, play, start)[2])

    def _measure(
        self, length: Array, age: Array, earlier: Array, loop: Loop, cell: Cell, before: Progress
    ) -> tuple[Progress, Array]:
        dynamics = Dynamics(self.definition, cell)
        scales = tuple(
            jnp.ones_like(size) if index in dynamics.anchors else jnp.where(size > 0, size, 1)
            for index, size in enumerate(before.sizes)
        )
        window = exponents.measure(dynamics, loop, before.track, length // PARTS, scales=scales)
        now = before.moved(dynamics, window.track)
        steps = length.astype(window.error.dtype)
        middle = age.astype(steps.dtype) + steps / 2
        seen = evidence.weigh(dynamics, window, now.sizes, steps, middle, before.evidence)
        streak = jnp.where(seen.suggests == before.evidence.suggests, before.streak + 1, 1)
        # A late window is longer by itself than the first few together.
        long = (earlier >= _CHAOTIC_STREAK) & (seen.suggests == int(Regime.CHAOTIC))
        streak = jnp.where(long, _CHAOTIC_STREAK, streak)
        return now._replace(evidence=seen, streak=streak), window.strained
