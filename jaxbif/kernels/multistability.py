"""Kernels that sort orbits by attractor: many starts in one cell, or one start in each."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.kernels import floats
from jaxbif.kernels.attractors import CLOUD, Portrait, find_among
from jaxbif.kernels.kernel import Batch, Cell, Variable
from jaxbif.kernels.labels import Regime, first_of
from jaxbif.kernels.matrices import ranked
from jaxbif.kernels.settled import Settled
from jaxbif.kernels.tangents import generic_direction
from jaxbif.models.definition import Definition, underflow_zone

ATTRACTOR_VARIABLES = {
    "attractor_regime": Variable("regime of the attractor", ("attractor",), Regime),
    "attractor_period": Variable("period of the attractor", ("attractor",), "int32"),
    "attractor_mle": Variable("largest Lyapunov exponent of the attractor", ("attractor",)),
    "attractor_state": Variable("a point on the attractor", ("attractor", "state")),
}
# A species that has died out is seeded again at this share of its start.
SEED = 1e-6


def describe(known: Portrait) -> dict[str, Any]:
    values = (known.regime.astype("int8"), known.period, known.exponent, known.state)
    return dict(zip(ATTRACTOR_VARIABLES, values, strict=True))


def no_portraits(slots: int, size: int, dtype: Any) -> Portrait:
    none, nan = jnp.zeros(slots, jnp.int32), jnp.full((slots, size), jnp.nan, dtype)
    return Portrait(none, none, nan[:, 0], nan, nan, jnp.zeros((slots, size, CLOUD), dtype))


class Tally(NamedTuple):
    """The attractors that a cell's starts have reached so far, and how many went where."""

    known: Portrait
    reached: Array
    escaped: Array
    unresolved: Array


@dataclasses.dataclass(frozen=True)
class CountStart:
    """Add one start's portrait to the tally, or begin the tally with it."""

    definition: Definition
    slots: int
    variables = {}  # type: ignore[var-annotated]

    def run(self, batch: Batch, scales: Array, given: Mapping[str, Any]) -> dict[str, Any]:
        def count(_: Cell, portrait: Portrait, tally: Tally | None) -> Tally:
            if tally is None:
                known = no_portraits(self.slots, self.definition.size, scales.dtype)
                tally = Tally(known, known.period, jnp.int32(0), jnp.int32(0))
            slot = find_among(self.definition, portrait, tally.known, scales)
            is_new = portrait.attracts & (slot < 0)
            slot = jnp.where(is_new, jnp.sum(tally.reached > 0, dtype=jnp.int32), slot)
            here = jnp.arange(self.slots, dtype=jnp.int32) == slot
            known = jax.tree.map(
                lambda old, new: jnp.where((here & is_new).reshape(-1, *[1] * new.ndim), new, old),
                tally.known,
                portrait,
            )
            return Tally(
                known,
                tally.reached + here.astype(jnp.int32),
                tally.escaped + portrait.escaped.astype(jnp.int32),
                tally.unresolved + (~here.any() & ~portrait.escaped).astype(jnp.int32),
            )

        return {"tally": batch.map(count, given["portrait"], given.get("tally"))}


@dataclasses.dataclass(frozen=True)
class Shares:
    """The tally as variables, the attractor with the largest share first."""

    variables = {
        "attractor_count": Variable("number of attractors", kind="int32"),
        **ATTRACTOR_VARIABLES,
        "attractor_share": Variable("share of the starts that reach the attractor", ("attractor",)),
        "escaped_share": Variable("share of the starts that diverge or leave the domain"),
        "unresolved_share": Variable("share of the starts that reach no known attractor"),
    }

    def run(self, batch: Batch, settings: None, given: Mapping[str, Any]) -> dict[str, Any]:
        def shares(_: Cell, tally: Tally) -> dict[str, Any]:
            dtype = tally.known.exponent.dtype
            total = (tally.reached.sum(dtype=jnp.int32) + tally.escaped + tally.unresolved).astype(
                dtype
            )
            order = jnp.arange(len(tally.reached))[:, None] == ranked(tally.reached)[None, :]

            def ordered(values: Array) -> Array:
                chosen = order.reshape(*order.shape, *[1] * (values.ndim - 1))
                return jnp.where(chosen, values[None], 0).sum(axis=1, dtype=values.dtype)

            return {
                "attractor_count": jnp.sum(tally.reached > 0, dtype=jnp.int32),
                **describe(jax.tree.map(ordered, tally.known)),
                "attractor_share": ordered(tally.reached).astype(dtype) / total,
                "escaped_share": tally.escaped.astype(dtype) / total,
                "unresolved_share": tally.unresolved.astype(dtype) / total,
            }

        tally = given["tally"]
        return batch.map(shares, tally._replace(known=tally.known._replace(cloud=None)))


class Basin(enum.IntEnum):
    """The codes of `basin` beside 1, 2, … for the attractors."""

    UNLISTED = -3
    UNRESOLVED = -2
    ESCAPED = -1
    PENDING = 0


@dataclasses.dataclass(frozen=True)
class Basins:
    """Its settings are the listed attractors and the typical size of each state."""

    definition: Definition
    variables = {"basin": Variable("attractor that the start reaches", kind=Basin)}

    def run(self, batch: Batch, settings: tuple[Portrait, Array], given: Mapping[str, Any]) -> dict:
        def label(_: Cell, portrait: Portrait) -> Array:
            slot = find_among(self.definition, portrait, *settings)
            return first_of(
                (slot >= 0, slot + 1),
                (portrait.attracts, Basin.UNLISTED),
                (portrait.escaped, Basin.ESCAPED),
                otherwise=Basin.UNRESOLVED,
            ).astype(jnp.int8)

        return {"basin": batch.map(label, given["portrait"])}


@dataclasses.dataclass(frozen=True)
class Handover:
    """The next start in a sweep; NaN after a lost orbit. Its settings are the seeds."""

    definition: Definition
    variables = {}  # type: ignore[var-annotated]

    def run(self, batch: Batch, seeds: Array, given: Mapping[str, Any]) -> dict[str, Any]:
        def hand_over(cell: Cell, settled: Settled) -> Array:
            face = settled.face(self.definition, cell)
            state = face.state(settled.start(face).point)
            nudge = floats.epsilon(seeds) ** 0.4
            starts = []
            for index, (x, way) in enumerate(
                zip(state, generic_direction(len(state), seeds[0]), strict=True)
            ):
                # Without a nudge, an orbit would stay on a fixed point that has lost its stability.
                moved = x * (1 - nudge * way)
                low, high = self.definition.domain[index]
                moved = jnp.where((moved < low) | (moved > high), x, moved)
                gone = settled.extinct[index] | (jnp.abs(x) < underflow_zone(x))
                starts.append(jnp.where(gone, seeds[index], moved))
            return jnp.where(jnp.isnan(settled.point[0]), jnp.nan, jnp.stack(starts))

        return {"next_start": batch.map(hand_over, Settled.of(given))}
