"""The fixed part of a model: its rule and declarations, without parameter or start values."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbif.models.arrays.layout import Layout
from jaxbif.models.forcing.inputs import Clock, Forcing
from jaxbif.models.python.tracing import TracedFunction, as_values
from jaxbif.models.rule import Rule
from jaxbif.models.steep import run_with_finite_slopes


@dataclasses.dataclass(frozen=True)
class Observables:
    """The definitions of a model file that change along an orbit.

    The `repr` of this object is part of the key of a compiled program.

    Attributes:
        names: The name of each value, in order.
        digest: A digest of the formulas, so that a scan with a changed one is neither taken from
            the cache nor resumed.
        forcing: The model's forcing, or an empty one if no formula uses the time or the noise.
        function: It takes the states, and the parameters and inputs by name, and returns the
            values.
    """

    names: tuple[str, ...]
    digest: str
    forcing: Forcing
    function: Callable[..., Sequence[ArrayLike]] = dataclasses.field(repr=False, compare=False)

    def at(
        self, state: Sequence[Array], params: Mapping[str, Array], clock: Clock | None
    ) -> tuple[Array, ...]:
        """Return the values at `state`, with the time and noise of the step that begins there."""
        dtype, inputs = state[0].dtype, {}
        if self.forcing.names:
            assert clock is not None, "A forced map was taken for an autonomous one."
            inputs = dict(zip(self.forcing.names, self.forcing.inputs(clock, dtype), strict=True))
        with jax.numpy_dtype_promotion("standard"):
            return tuple(jnp.asarray(x, dtype) for x in self.function(state, {**params, **inputs}))


# A state is a tuple of scalars, not a vector: each component is then a register, or under `vmap`
# its own contiguous array. Only while a lattice is iterated is its state a tuple of one vector.
State = tuple[Array, ...]
Params = tuple[Array, ...]
Interval = tuple[float, float]
Values = TypeVar("Values", Array, np.ndarray)

UNBOUNDED: Interval = (-math.inf, math.inf)


class Equilibrium(NamedTuple):
    """A fixed point in closed form. `formula` takes the parameters named in `needs`.

    A user's formula is evaluated as it was `traced` when it was declared.
    """

    name: str
    formula: Callable[..., Any] | tuple[float, ...]
    needs: tuple[str, ...]
    traced: TracedFunction | None = None


@dataclasses.dataclass(frozen=True)
class Definition:
    """Hashable, so that it keys compiled programs. Each tuple has one entry per state."""

    name: str
    rule: Rule
    domain: tuple[Interval, ...]
    box: tuple[Interval | None, ...]
    moduli: tuple[float | None, ...]
    growth: tuple[int, ...]
    equilibria: tuple[Equilibrium, ...] = ()
    description: str = ""
    text: str = ""
    # Where the range of each angle begins. Left empty, they all begin at 0.
    origins: tuple[float, ...] = ()
    # If set, the last state is no user's: it is the phase of a forcing with this period.
    phases: int | None = None
    observables: Observables | None = None
    # The angles that were found in the rule, and not declared.
    found_angles: tuple[int, ...] = ()
    # If set, its states are kept in one vector, as a lattice's are, however few they may be.
    keeps_arrays: bool = False

    def __post_init__(self) -> None:
        if not self.origins:
            object.__setattr__(self, "origins", (0.0,) * self.size)

    @property
    def size(self) -> int:
        return len(self.rule.state_names)

    @property
    def forcing(self) -> Forcing:
        return self.rule.forcing

    @property
    def is_lattice(self) -> bool:
        return self.rule.is_lattice

    @property
    def is_whole(self) -> bool:
        """Whether a point has all the states in one vector."""
        return self.keeps_arrays or self.is_lattice

    @property
    def moduli_array(self) -> np.ndarray:
        """The modulus of each state that is an angle, and 0 for any other state."""
        return np.array([modulus or 0.0 for modulus in self.moduli])

    @property
    def observable_names(self) -> tuple[str, ...]:
        return self.observables.names if self.observables else ()

    def observe(
        self, state: Sequence[Array], params: Sequence[Array], clock: Clock | None = None
    ) -> State:
        """The observables at a state, from which the step that `clock` names begins."""
        if self.observables is None:
            return ()
        if self.phases:
            state, clock = state[:-1], Clock.at(phase_index(state[-1]))
        values = dict(zip(self.rule.param_names, params, strict=True))
        return self.observables.at(state, values, clock)

    def inputs(self, clock: Clock | None, dtype: Any) -> tuple[Array, ...]:
        """What a forced rule takes after its parameters. Only an autonomous one needs no clock."""
        if not self.forcing.names:
            return ()
        assert clock is not None, "A forced map was taken for an autonomous one."
        return self.forcing.inputs(clock, dtype)

    def lift(
        self, state: Sequence[Array], params: Sequence[Array], clock: Clock | None = None
    ) -> State:
        """One step of the rule as written, with no wrap but its own."""
        program, inputs = self.rule.program(state[0].dtype), self.inputs(clock, state[0].dtype)
        return tuple(map(jnp.asarray, run_with_finite_slopes(program, (*state, *params, *inputs))))

    def advance(
        self, state: Sequence[Array], params: Sequence[Array], clock: Clock | None = None
    ) -> State:
        """One step of the map. The states and parameters are scalars of one float type."""
        return self.wrap(self.lift(state, params, clock))

    def wrap(self, state: Sequence[Array]) -> State:
        """Bring each angle into [origin, origin + modulus)."""
        return tuple(
            value if modulus is None else wrapped(value, modulus, origin)
            for value, modulus, origin in zip(state, self.moduli, self.origins, strict=True)
        )

    def difference(self, state: Sequence[Array], other: Sequence[Array]) -> State:
        """`state - other`, taking angles the short way round."""
        triples = zip(state, other, self.moduli, strict=True)
        return tuple(shortest_difference(a, b, modulus or 0.0) for a, b, modulus in triples)

    def outside(self, state: Sequence[Array]) -> Array:
        """Whether the state breaks a bound of the domain. NaN breaks none."""
        result = jnp.zeros(jnp.shape(state[0]), bool)
        for value, (low, high) in zip(state, self.domain, strict=True):
            if low > -math.inf:
                result |= value < low - underflow_zone(value)
            if high < math.inf:
                result |= value > high + underflow_zone(value)
        return result

    def equilibrium_state(self, equilibrium: Equilibrium, params: Params, dtype: Any) -> State:
        values = dict(zip(self.rule.param_names, params, strict=True))
        formula, layout = equilibrium.formula, self.rule.layout
        if not callable(formula):
            layout, result = Layout.of_scalars(layout.state_names), formula
        elif equilibrium.traced:
            needed = (jnp.asarray(values[name], dtype) for name in equilibrium.needs)
            result = tuple(equilibrium.traced.program(dtype)(*needed))
        else:
            result = formula(**{name: values[name] for name in equilibrium.needs})
        source = f"The equilibrium {equilibrium.name!r}"
        return tuple(layout.to_scalars(as_values(result, layout.kinds, dtype, source)))


def phase_index(phase: Array) -> Array:
    """Return the step within the forcing's period, from the state that holds it.

    It is rounded, since a dither moves the last bits of every state. Rounding has no derivative,
    so the phase adds a multiplier of 0 and leaves the others as they are.
    """
    return (phase + 0.5).astype(jnp.int32)


def underflow_zone(like: Array) -> float:
    """Below this, terms of a sum are flushed to 0 one by one, so even its sign means nothing."""
    info = jnp.finfo(jnp.result_type(like))
    return float(info.tiny / info.eps)


def shortest_difference(state: Values, other: Values, moduli: float | np.ndarray) -> Values:
    """Return `state - other`, taking each angle the short way round its circle.

    `moduli` is broadcast against the states, and is 0 for a state that is no angle.
    """
    gap = state - other
    if not np.any(moduli):
        return gap
    xp = jnp if isinstance(gap, Array) else np
    if np.all(moduli):
        return gap - moduli * xp.round(gap / moduli)
    divisor = np.where(moduli, moduli, 1)
    return xp.where(np.not_equal(moduli, 0), gap - divisor * xp.round(gap / divisor), gap)


def wrapped(angle: Array, modulus: Any, origin: Any) -> Array:
    """In [origin, origin + modulus). Those two are numbers, or NumPy arrays."""
    is_shifted = np.any(origin)
    result = angle - modulus * jnp.floor((angle - origin if is_shifted else angle) / modulus)
    if is_shifted:
        # An angle just short of the upper end can round to a whole turn from the origin.
        result = jnp.where(result < origin, result + modulus, result)
    # An angle just below the origin rounds up to the upper end itself.
    return jnp.where(result >= origin + modulus, result - modulus, result)
