"""The two autonomous forms of a periodically forced map.

The period map takes a whole period at once, and its fixed points are the forced map's shortest
cycles. The map with its phase as a state takes single steps, as a long orbit must: over a long
period a tangent would overflow, and an orbit could leave its domain unseen.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.models.arrays.layout import MOST_DENSE, Kind, Layout
from jaxbif.models.checks.cells import Varied, sample_of
from jaxbif.models.definition import (
    UNBOUNDED,
    Definition,
    Params,
    State,
    phase_index,
    shortest_difference,
)
from jaxbif.models.evaluation import evaluate
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.forcing.tables import tabulated
from jaxbif.models.program import Program, trace
from jaxbif.models.python import is_concrete_scalar
from jaxbif.models.rule import Rule
from jaxbif.numerics.selection import joined

_PROBES = 64
# Images agree within this share of their size. It is far above the rule's rounding error.
_AGREEMENT = 1e-7


class _AutonomousRule(Rule):
    """The rule of an autonomous form of the map `forced`."""

    def __init__(self, forced: Definition, layout: Layout) -> None:
        rule = forced.rule
        super().__init__(rule.function, layout, rule.param_names, array_params=rule.array_params)
        self.forced = forced

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.forced, self.layout)

    def _trace(self, dtype: DTypeLike) -> Program:
        size, params = len(self.state_names), [each.abstract(dtype) for each in self.param_kinds]
        return trace(lambda *given: self._image(given[:size], given[size:]), size, dtype, params)

    def _image(self, state: State, params: Params) -> State:
        raise NotImplementedError


class _PeriodRule(_AutonomousRule):
    # Only Newton's method uses it, and that takes the states one by one.
    is_lattice = False

    def _image(self, state: State, params: Params) -> State:
        def step(state: State, index: ArrayLike) -> tuple[State, None]:
            return self.forced.advance(state, params, Clock.at(index)), None

        return lax.scan(step, state, np.arange(self.forced.forcing.period or 1, dtype=np.int32))[0]


class _PhaseRule(_AutonomousRule):
    @property
    def is_lattice(self) -> bool:
        return self.forced.is_lattice

    def _image(self, state: State, params: Params) -> State:
        return self._with_next_phase(self.forced.rule.program, state[:-1], state[-1], params)

    def _trace_on_vector(self, dtype: DTypeLike) -> Program:
        def image(vector: Array, *params: Array) -> list[Array]:
            on_vector = self.forced.rule.on_vector
            return [joined(self._with_next_phase(on_vector, (vector[:-1],), vector[-1], params))]

        kinds = (Kind((self.layout.size,)), *self.param_kinds)
        return trace(image, 0, dtype, [each.abstract(dtype) for each in kinds])

    def _with_next_phase(
        self, program_in: Callable[[DTypeLike], Program], state: State, phase: Array, params: Params
    ) -> State:
        """Return the image of `state` under the forced map at this phase, and the next phase."""
        forcing, dtype = self.forced.forcing, phase.dtype
        whole = phase_index(phase)
        index = whole.astype(forcing.kinds[0].dtype(dtype))
        image = tabulated(program_in(dtype), forcing)(*state, *params, index)
        return (*image, jnp.where(whole + 1 == forcing.period, 0, whole + 1).astype(dtype))


@functools.lru_cache(maxsize=64)
def with_phase(definition: Definition) -> Definition:
    """A periodically forced map, with the index within the period as a last state."""
    names = (*definition.rule.state_names, str(definition.forcing.time))
    return dataclasses.replace(
        definition,
        rule=_PhaseRule(definition, Layout.of_scalars(names)),
        domain=(*definition.domain, UNBOUNDED),
        box=(*definition.box, None),
        moduli=(*definition.moduli, None),
        origins=(*definition.origins, 0.0),
        equilibria=(),
        phases=definition.forcing.period,
    )


def why_no_cycles(definition: Definition) -> str | None:
    """Why fixed points, cycles and their bifurcations cannot be computed, if they cannot."""
    if definition.forcing.noise:
        return (
            f"{definition.name} has noise, so it has no fixed points, cycles or fixed attractors. "
            "For those of the map without noise, make a model that leaves it out."
        )
    if definition.forcing.is_aperiodic:
        return (
            f"{definition.name} depends on the time {definition.forcing.time}, so it has no fixed "
            "points, cycles or fixed attractors. If the forcing repeats, declare `forcing_period`."
        )
    if definition.size > MOST_DENSE:
        return (
            f"{definition.name} has {definition.size} states. Fixed points and multipliers need "
            f"the whole Jacobian, which jaxbif forms for at most {MOST_DENSE}."
        )
    return None


def period_map(definition: Definition) -> Definition:
    """The map over one period of the forcing, from index 0. An autonomous map is its own."""
    if reason := why_no_cycles(definition):
        raise InvalidValueError(reason)
    return _period_map(definition) if definition.forcing.period else definition


@functools.lru_cache(maxsize=64)
def _period_map(definition: Definition) -> Definition:
    rule = _PeriodRule(definition, definition.rule.layout)
    return dataclasses.replace(definition, rule=rule, growth=())


def read_turns(definition: Definition, period: Any, most: int) -> int:
    """How often a cycle of `period` steps takes the period map. 1 means the shortest cycles."""
    steps, unit = whole_number("period", period, 1, most), definition.forcing.period or 1
    if steps > 1 and steps % unit:
        raise InvalidValueError(
            f"{definition.name} is forced with period {unit}, so the period of a cycle is a "
            f"multiple of {unit}, not {steps}."
        )
    return max(steps // unit, 1)


def check_period(
    definition: Definition, params: Sequence[Any], start: Sequence[Any], varied: Varied
) -> None:
    """Refuse a rule that does not repeat with its declared period at the `varied` values."""
    rule, period = definition.rule, definition.forcing.period
    if not period or not all(map(is_concrete_scalar, (*params, *start))):
        return
    random = np.random.default_rng(0)

    states = [(float(x) or 0.1) * random.uniform(0.5, 1, _PROBES) for x in start]
    sample = sample_of(varied, _PROBES, random)
    values = [sample.get(name, x) for name, x in zip(rule.param_names, params, strict=True)]
    index = np.r_[: _PROBES // 2, random.integers(period, size=_PROBES // 2)] % period
    later = index + period * random.choice([1, 1, 2, 3, 100], _PROBES)
    draws = definition.forcing.probes(_PROBES)[1:]
    with jax.enable_x64(True):
        program = rule.program(np.float64)
        images = evaluate(program, *states, *values, np.array([index, later]), *draws)
    first, second = np.stack(images, axis=1)
    moduli = definition.moduli_array[:, None]
    with np.errstate(all="ignore"):
        gap = shortest_difference(first, second, moduli)
        differs = (np.abs(gap) > _AGREEMENT * (np.abs(first) + np.abs(states) + moduli)).any(axis=0)
    if differs.any():
        at, time = int(np.argmax(differs)), definition.forcing.time
        pairs = zip(rule.param_names, values, strict=True)
        where = "".join(f", {name} = {np.broadcast_to(x, _PROBES)[at]:.6g}" for name, x in pairs)
        raise InvalidValueError(
            f"{definition.name} does not repeat after forcing_period={period} steps: it differs "
            f"between {time} = {index[at]} and {time} = {later[at]}{where}. Correct the period or "
            f"leave it out. If only rounding is at fault, write the rule with {time} % {period}."
        )
