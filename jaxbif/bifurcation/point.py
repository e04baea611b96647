"""`bifurcation_point`: a known bifurcation at other parameters, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxbif.bifurcation.families.equations import BRANCH_POINT_KINDS, critical_pair
from jaxbif.bifurcation.families.family import off_diagonal
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.defining_systems import (
    BranchPoint,
    CriticalSubspace,
    DefiningSystem,
    Gap,
    normalisation,
)
from jaxbif.bifurcation.local.normal_forms import CRITICAL
from jaxbif.bifurcation.results import Bifurcation
from jaxbif.dynamics.kernel import Cell
from jaxbif.dynamics.labels import Status
from jaxbif.errors import InvalidTypeError, InvalidValueError
from jaxbif.models.arrays.parameters import element_named
from jaxbif.models.definition import Definition, Params, State, shortest_difference
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.model import Model, check_rule, definition_of, unpack
from jaxbif.models.stand_in import StandIn, leaves_level_set, made_with
from jaxbif.models.structure.conserved import NOTHING_CONSERVED, Conserved
from jaxbif.models.structure.switches import find_switches, side_step
from jaxbif.numerics.floats import epsilon
from jaxbif.numerics.homotopy import follow_root
from jaxbif.numerics.implicit import with_implicit_derivative
from jaxbif.numerics.selection import first_of

# A state or a parameter near 0 is measured against this share of its usual size.
_FLOOR = 0.1


class BifurcationPoint(NamedTuple):
    """Where a bifurcation is. The numbers are NaN unless the status is 0.

    Attributes:
        value: The value of the parameter that was varied to find it.
        state: The fixed point, or a point of the cycle, with shape (states,).
        status: A `jb.Status` code, which is 0 for success.
    """

    value: Array
    state: Array
    status: Array


class _Known(NamedTuple):
    """What is known of the bifurcation `near`, as arrays.

    Attributes:
        params: The values of the parameters there.
        u: The state followed by the varied parameter.
        multiplier: The real part of the critical multiplier.
        weights: The unit of each entry of `u`.
    """

    params: Any
    u: Any
    multiplier: Any
    weights: Any


def bifurcation_point(model: Model, near: Bifurcation) -> BifurcationPoint:
    """Return where a known bifurcation lies at this model's parameters.

    Newton's method solves the equations that define the bifurcation, in steps from the parameters
    of `near` to those of the model. It works under `jit` and `vmap`, in the caller's precision.
    Derivatives by the other parameters come from the implicit function theorem.

    Args:
        model: The map, with its parameters. Its value of `near.parameter` is not used. If it
            conserves a sum of its states, its start chooses the level set.
        near: A bifurcation of the same map from `jb.bifurcations`, of any kind but a border
            collision.

    Returns:
        The `value` of `near.parameter` and the `state` at the bifurcation, and a `status`. If the
        bifurcation does not reach these parameters, the numbers are NaN and the status says why.

    >>> [flip] = jb.bifurcations(jb.models.henon, "a", (0, 1))
    >>> found = jb.bifurcation_point(jb.models.henon.with_params(b=0.2), flip)
    >>> print(f"{found.value:.4f}")
    0.4800
    """
    varied = _read_near(model, near)
    _, params, start = unpack(model)
    check_rule(model, {})
    stand_in = StandIn.of(model, near.params, free=near.parameter).with_angles()
    conserved = stand_in.conserved() if near.level_set else NOTHING_CONSERVED
    if near.level_set and not conserved:
        raise InvalidValueError(
            f"`near` lies on the level set {near.level_set}, but {model.name} does not conserve "
            "that sum at these parameters, or at all the values of those that are traced. Give a "
            "parameter that changes the sum the plain number that it has in `near.params`."
        )
    multiplier, system = _defining_system(near)
    cycle = _Cycle(definition_of(stand_in.model), *varied, near.period, conserved)
    # `near` does not record the values that a rule closes over.
    before = tuple(map(near.params.get, model.params, lax.stop_gradient(params)))
    known = _Known(before, np.append(near.state, near.value), multiplier, _weights(stand_in, near))
    known = jax.tree.map(lambda each: jnp.asarray(each, start[0].dtype), known)
    return _located(cycle, system, Cell(params, start), known)


def _read_near(model: Model, near: object) -> tuple[int, tuple[int, ...]]:
    """Check `near`. Return the position of its parameter, and its place in that if an array."""
    # This refuses a map that has no cycles.
    rule = period_map(definition_of(model)).rule
    if not isinstance(near, Bifurcation):
        raise InvalidTypeError(
            f"near must be one item of the list from `jb.bifurcations`, not a "
            f"{type(near).__name__}."
        )
    element = element_named(near.parameter, rule.array_params)
    name, place = (element if near.parameter not in model.params else None) or (near.parameter, ())
    names = {name, *near.params.keys() - {near.parameter}}
    if near.state_names != model.state_names or not names <= model.params.keys():
        raise InvalidValueError(
            f"`near` is a bifurcation of a map with other states or parameters than {model.name}. "
            "Find it with `jb.bifurcations` of this model."
        )
    if near.kind == borders.KIND:
        raise InvalidValueError(
            "`jb.bifurcation_point` does not follow border collisions. `jb.bifurcation_curves` "
            "follows them in two parameters."
        )
    return rule.param_names.index(name), place


def _defining_system(near: Bifurcation) -> tuple[float, DefiningSystem]:
    """Return the real part of the critical multiplier, and the equations for its multiplicity."""
    multiplier = -1.0 if near.kind == "flip" else 1.0
    if near.kind == "neimark_sacker":
        multiplier = critical_pair(near.multipliers)[0]
    gaps = np.abs(near.multipliers[:, None] - [multiplier, np.conj(multiplier)])
    count = max(int((gaps.min(axis=1) < CRITICAL).sum()), 1)
    if near.kind in ("flip", "neimark_sacker"):
        return multiplier.real, CriticalSubspace(near.kind, count)
    if count > 1:
        raise InvalidValueError(
            f"`near` has {count} multipliers 1, so the equations that define it are singular. "
            "Use `jb.bifurcations` at each value of the parameters."
        )
    is_crossing = near.kind in BRANCH_POINT_KINDS
    return 1.0, BranchPoint(near.kind) if is_crossing else CriticalSubspace(near.kind, 1)


def _weights(stand_in: StandIn, near: Bifurcation) -> np.ndarray:
    """Return the unit of each state and of the parameter: about its size, or an angle's modulus."""
    definition = definition_of(stand_in.model)
    usual = np.abs([*stand_in.model.start, made_with(definition).get(near.parameter, 0.0)])
    sizes = np.append(np.abs(near.orbit).max(axis=0), abs(near.value))
    sizes = np.maximum(sizes, _FLOOR * np.where(usual > 0, usual, 1))
    moduli = np.append(definition.moduli_array, 0)
    # Scaling by a power of two does not round.
    return np.exp2(np.round(np.log2(np.where(moduli > 0, moduli, sizes))))


@dataclasses.dataclass(frozen=True)
class _Cycle:
    """The cycles of `period` steps, with the parameter number `varied` free at this `place`.

    The methods take a point `u`, which is a state followed by that parameter. Of a cell's start
    they use only the level set that it lies on, and its side of any switching line.
    """

    definition: Definition
    varied: int
    place: tuple[int, ...]
    period: int
    conserved: Conserved

    def orbit(self, cell: Cell, u: Array) -> Array:
        """Return the state at each of `period` steps and after the last, one in each row."""
        whole = cell.params[self.varied]
        value = whole.at[self.place].set(u[-1]) if self.place else u[-1]
        params = (*cell.params[: self.varied], value, *cell.params[self.varied + 1 :])
        levels = self.conserved.levels(cell.start)
        first = self.definition.wrap(self.conserved.onto(levels, tuple(u[:-1])))

        def step(state: State, index: Array) -> tuple[State, Array]:
            image = self._step(state, params, Clock.at(index), cell.start)
            return image, jnp.stack(image)

        rest = lax.scan(step, first, jnp.arange(self.period, dtype=jnp.int32))[1]
        return jnp.concatenate([jnp.stack(first)[None], rest])

    def _step(self, state: State, params: Params, clock: Clock, start: State) -> State:
        """Return the image of a state. On a switching line, the start's side gives the slope."""
        switches = find_switches(self.definition, (self.varied,), state[0].dtype.name)
        if switches is None:
            return self.definition.advance(state, params, clock)
        state_now, params_now, start = lax.stop_gradient((state, params, start))
        nudged = tuple(
            x + jnp.where(toward < x, -1, 1) * side_step(jnp.abs(x) + jnp.abs(toward), float(share))
            for x, toward, share in zip(state_now, start, off_diagonal(len(state)), strict=True)
        )
        sides = switches.step(nudged, params_now, clock, None)[2]
        return switches.step(state, params, clock, sides)[0]

    def difference(self, states: Array, others: Array) -> Array:
        """Return `states - others`, taking angles the short way round."""
        moduli = self.definition.moduli_array.astype(states.dtype)
        return shortest_difference(states, others, np.broadcast_to(moduli, states.shape))

    def has_lower_period(self, orbit: Array, tolerances: Array) -> Array:
        """Return whether the orbit repeats after a proper divisor of the period."""
        unit = self.definition.forcing.period or 1
        divisors = [steps for steps in range(unit, self.period, unit) if self.period % steps == 0]
        gaps = (self.difference(orbit[steps:], orbit[:-steps]) for steps in divisors)
        return jnp.array([(jnp.abs(each) <= tolerances[None]).all() for each in gaps], bool).any()

    def leaves_domain(self, orbit: Array, tolerances: Array) -> Array:
        """Return whether a state of the orbit is outside the domain by more than its tolerance."""
        low, high = np.array(self.definition.domain, orbit.dtype).T
        return ((orbit.min(0) < low - tolerances) | (orbit.max(0) > high + tolerances)).any()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _located(cycle: _Cycle, system: DefiningSystem, cell: Cell, known: _Known) -> BifurcationPoint:
    """Follow the bifurcation from where it is `known` to the cell's parameters."""
    fixed, weights, conserved = lax.stop_gradient(cell), known.weights, cycle.conserved
    # The way begins on the level set of the known state.
    origin = Cell(known.params, conserved.onto(conserved.levels(known.u[:-1]), fixed.start))

    def gap_in(cell: Cell) -> Gap:
        def gap(scaled: Array) -> Array:
            u = scaled * weights
            return cycle.difference(cycle.orbit(cell, u)[-1], u[:-1]) / weights[:-1]

        return gap

    def residual(cell: Cell, vector: Array) -> Array:
        point = unravel(vector)
        equations = system.equations(gap_in(cell), point)
        return ravel_pytree((equations, normalisation(point.basis, guess.basis)))[0]

    def on_the_way(vector: Array, remaining: Array) -> Array:
        between = jax.tree.map(lambda x, was: x + remaining * (was - x), fixed, origin)
        return residual(between, vector)

    # A product of matrices is rounded coarsely on an accelerator by default.
    with jax.default_matmul_precision("highest"):
        guess = system.guess(gap_in(origin), known.u / weights, known.multiplier)
        vector, unravel = ravel_pytree(guess)
        vector, is_found = follow_root(on_the_way, vector)
        point, tolerance = unravel(vector), epsilon(vector) ** 0.5
        is_of_kind = system.is_of_kind(gap_in(fixed), point, tolerance)
        orbit, slack = cycle.orbit(fixed, point.u * weights), tolerance * weights[:-1]
        u = unravel(with_implicit_derivative(functools.partial(residual, cell), vector)).u * weights
    status = first_of(
        (~is_found, Status.NOT_CONVERGED),
        (~is_of_kind | cycle.has_lower_period(orbit, slack), Status.OTHER_KIND),
        (leaves_level_set(conserved, fixed.start, tuple(orbit[-1]), tolerance), Status.OTHER_KIND),
        (cycle.leaves_domain(orbit, slack), Status.INFEASIBLE),
        otherwise=Status.OK,
    )
    # As a factor, NaN reaches the derivatives too.
    factor = jnp.where(status == int(Status.OK), jnp.ones_like(u[-1]), jnp.nan)
    state = jnp.stack(cycle.definition.wrap(tuple(u[:-1])))
    return BifurcationPoint(factor * u[-1], factor * state, status)
