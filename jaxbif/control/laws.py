"""The rules of controlled models. They are classes so that they pickle and can be inspected."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxbif.control.target import Target, iterate
from jaxbif.models.definition import Definition, State
from jaxbif.models.rule import Rule


@dataclasses.dataclass(frozen=True)
class FeedbackLaw:
    """Subtract u = Σ gain·(state − target) from the next value of a state, or from a parameter.

    With `limit`, the name of a parameter, the control is off wherever |u| would exceed it. For
    a cycle it is also off wherever another point of the cycle is nearer than the target.
    """

    target: Target
    actuator: str
    gains: tuple[str, ...]
    limit: str | None = None

    @property
    def made_from(self) -> tuple[Rule, None]:
        return self.target.definition.rule, None

    def __call__(self, *state: Array, **values: Array) -> State:
        offsets = self.target.offsets(state, values)
        push = sum(values[gain] * each for gain, each in zip(self.gains, offsets, strict=True))
        if self.limit is not None:
            push = jnp.where(jnp.abs(push) > values[self.limit], 0, push)
        return self.driven_step(state, values, -jnp.asarray(push))

    def driven_step(self, state: State, values: dict[str, Array], signal: Array) -> State:
        """Return one step of the free map, with `signal` added to what the control acts on."""
        definition = self.target.definition

        def add(names: tuple[str, ...], terms: State) -> State:
            pairs = zip(names, terms, strict=True)
            return tuple(term + signal if name == self.actuator else term for name, term in pairs)

        rule = definition.rule
        params = add(rule.param_names, tuple(values[name] for name in rule.param_names))
        return add(rule.state_names, definition.lift(state, params))

    def over_period(self, state: State, values: dict[str, Array], signal: Array) -> State:
        """Return the image after one period of the target. Only the first step is driven."""
        definition, state = self.target.definition, self.driven_step(state, values, signal)
        params = tuple(values[name] for name in definition.rule.param_names)
        rest = self.target.period - 1
        return iterate(definition, definition.wrap(state), params, rest) if rest else state


@dataclasses.dataclass(frozen=True)
class HybridLaw:
    """Go only the fraction `gain` of the way from the state to its image after `period` steps."""

    definition: Definition
    gain: str
    period: int = 1

    @property
    def made_from(self) -> tuple[Rule, None]:
        return self.definition.rule, None

    def __call__(self, *state: Array, **values: Array) -> State:
        params = tuple(values[name] for name in self.definition.rule.param_names)
        last = (
            state if self.period == 1 else iterate(self.definition, state, params, self.period - 1)
        )
        moves = self.definition.difference(self.definition.lift(last, params), state)
        return tuple(x + values[self.gain] * move for x, move in zip(state, moves, strict=True))
