"""A map at one parameter point, ready to iterate.

A system hides what kind of map it is. Its points are tuples of *entries*: one scalar for each state
of an ordinary map, or a single vector that holds all the states of a lattice. Code that treats each
entry element by element, and combines entries with the functions of `numerics.selection`, serves
both.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxbif.dynamics.kernel import Cell
from jaxbif.dynamics.labels import Status
from jaxbif.dynamics.specialise import specialised
from jaxbif.models.definition import Definition, State, shortest_difference, underflow_zone, wrapped
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.forcing.tables import tabulated
from jaxbif.models.program import Program, trace
from jaxbif.models.structure.angles.wraps import unwrapped
from jaxbif.numerics.floats import is_double
from jaxbif.numerics.matrices import SPELLED_OUT, generic_direction
from jaxbif.numerics.selection import (
    anywhere,
    everywhere,
    first_of,
    joined,
    max_norm,
    some,
    where_known,
)

# A species this many e-folds below its start has no effect on the others.
RARE = -25.0
# A species' unit stays within this factor of 1, so that exp(u) can reach the escape radius from
# any start.
_UNIT_RANGE = 1e8
# The escape radius to this power is as large as a state can be and survive being cubed.
_OVERFLOW_POWER = 0.3
# To compare all pairs of a lattice's sites would cost too much, so each is compared with this many
# first ones. That shows synchrony, and patterns that repeat after as many sites.
COMPARED_SITES = 4

# A flag for each species in growth-rate form, by the index of its state.
SpeciesFlags = Sequence[Array] | Mapping[int, Array]
# A declared number for each entry of a point. For a lattice's entry it is an array.
PerEntry = Sequence[float | np.ndarray]


def escape_radius(like: Array) -> float:
    """Return the size beyond which an orbit has diverged. Populations can peak very high."""
    return 1e100 if is_double(like) else 1e25


def system_of(definition: Definition, cell: Cell, absent: SpeciesFlags = ()) -> "System":
    """Return the map at a cell's parameters, with the `absent` species held at 0."""
    return (Lattice if definition.is_whole else System)(definition, cell, absent)


def kept_whole(definition: Definition) -> Definition:
    """Return the map with its states in one vector, if it has arrays and none is in logarithms.

    XLA compiles the derivatives of such a vector many times faster than those of its elements.
    """
    has_arrays = any(kind.shape for kind in definition.rule.layout.kinds)
    if definition.size <= SPELLED_OUT or definition.growth or not has_arrays:
        return definition
    return dataclasses.replace(definition, keeps_arrays=True)


def entries_of(definition: Definition, vector: Array) -> State:
    """Return an array of one number for each state as the entries of a point."""
    return (vector,) if definition.is_whole else tuple(vector)


class System:
    """An ordinary map, whose states are separate scalars.

    It steps in *working coordinates*. A state is its own working coordinate, unless it is a species
    in growth-rate form. That has the coordinate u, where x = unit·exp(u), and so cannot underflow.

    Attributes:
        units: The unit of each species in growth-rate form, by its index. It is about the start,
            so it carries the sign, and it is 0 for a species that is absent.
        moduli: The modulus of each entry that is an angle, and 0 for any other.
        lows, highs: The ends of the domain for each entry.
        clock: For a forced map, the step that it takes.
    """

    def __init__(self, definition: Definition, cell: Cell, absent: SpeciesFlags = ()) -> None:
        self.definition = definition
        self.dtype = cell.start[0].dtype
        self.clock: Clock | None = None
        # In a scan under periodic forcing, every cell's start ends with the phase. A kernel that
        # takes the time from a clock has a definition without that state.
        self.cell = cell._replace(start=self._as_entries(cell.start))
        self.moduli = self._per_entry(definition.moduli_array)
        self.lows, self.highs = map(self._per_entry, np.array(definition.domain).T)
        self.units = {}
        for index in definition.growth:
            start = jax.lax.stop_gradient(cell.start[index])
            unit = jnp.sign(start) * jnp.clip(jnp.abs(start), 1 / _UNIT_RANGE, _UNIT_RANGE)
            self.units[index] = jnp.where(absent[index], 0, unit) if absent else unit
        varying = len(self.cell.start) + len(self.units)
        self._step = specialised(self._program(), varying, [*self.units.values(), *cell.params])

    def _as_entries(self, start: State) -> State:
        return start[: self.definition.size]

    def _per_entry(self, values: np.ndarray) -> PerEntry:
        return values.tolist()  # type: ignore[no-any-return]

    def _program(self) -> Program:
        definition = self.definition
        program = definition.rule.program(self.dtype, definition.growth)
        return unwrapped(tabulated(program, definition.forcing), definition.moduli)

    def at(self, clock: Clock | None) -> Self:
        """Return the map at another step."""
        if clock is None:
            return self
        other = copy.copy(self)
        other.clock = clock
        return other

    @property
    def zero(self) -> Array:
        """The scalar 0 in the system's precision."""
        return jnp.zeros((), self.dtype)

    @property
    def start(self) -> State:
        """The start in working coordinates."""
        return self.coordinates(self.cell.start)

    def coordinates(self, state: State) -> State:
        """Return the working coordinates of a state."""
        result = list(self.wrap(state))
        for index, unit in self.units.items():
            ratio = state[index] / jnp.where(unit == 0, 1, unit)
            result[index] = jnp.log(jnp.where(unit == 0, 1, ratio))
        return tuple(result)

    def state(self, point: State) -> State:
        """Return the state whose working coordinates are `point`."""
        return tuple(
            _density(value, self.units[index]) if index in self.units else value
            for index, value in enumerate(point)
        )

    def lift(self, point: State) -> State:
        """Return the image of a point before its angles are wrapped."""
        inputs = self.definition.inputs(self.clock, self.dtype)
        logs = (point[index] for index in self.units)
        results = self._step(*self.state(point), *logs, inputs=inputs)
        return tuple(
            point[index] + result if index in self.units else jnp.asarray(result)
            for index, result in enumerate(results)
        )

    def step(self, point: State) -> State:
        """Return the image of a point."""
        return self.wrap(self.lift(point))

    def angle_advance(self, point: State, lifted: State, index: int) -> Array:
        """Return how far the step to `lifted` moves the angle `index`, whole turns included."""
        return lifted[index] - point[index]

    def split_phase(self, point: State) -> tuple[State, Array]:
        """Return a periodically forced map's point without its last state, and that phase."""
        return point[:-1], point[-1]

    def wrap(self, point: State) -> State:
        """Return the point with each angle brought into its range."""
        return self.definition.wrap(point)

    def difference(self, point: State, other: State) -> State:
        """Return `point - other`, taking angles the short way round."""
        return tuple(map(shortest_difference, point, other, self.moduli))

    def generic_direction(self) -> State:
        """Return a tangent vector that lies in no subspace that a symmetry keeps."""
        return generic_direction(self.definition.size, self.zero)

    def generic_pair(self) -> tuple[State, State]:
        """Return two such vectors that are far from parallel."""
        other = generic_direction(self.definition.size, self.zero, variant=1)
        return self.generic_direction(), tuple(-x if i % 2 else x for i, x in enumerate(other))

    def rare(self, point: State) -> tuple[Array, ...]:
        """Return, for each entry, whether it is a species too rare to affect the others."""
        return tuple(
            (value < RARE) | (self.units[index] == 0) if index in self.units else jnp.asarray(False)
            for index, value in enumerate(point)
        )

    def coincide(self, point: State, other: State, ignored: SpeciesFlags = ()) -> Array:
        """Return whether two points are the same bit for bit, apart from the `ignored` species.

        By default, the absent species are ignored.
        """
        ignored = ignored or {index: unit == 0 for index, unit in self.units.items()}
        return everywhere(
            (a == b) | ignored[index] if index in self.units else a == b
            for index, (a, b) in enumerate(zip(point, other, strict=True))
        )

    def in_subspace(self, point: State) -> Array:
        """Return whether the point lies in a subspace of a kind that is often invariant."""
        return self.has_zero(point) | self.has_twins(point)

    def has_zero(self, point: State) -> Array:
        """Return whether a state is 0."""
        return anywhere(x == 0 for x in self.sizes(point))

    def has_twins(self, point: State) -> Array:
        """Return whether two states are equal up to their sign, and not 0."""
        sizes = self.sizes(point)
        if not self.definition.is_whole and len(sizes) <= SPELLED_OUT:
            return some((x == y) & (x != 0) for x, y in itertools.combinations(sizes, 2))
        vector = joined(sizes)
        count = COMPARED_SITES if self.definition.is_lattice else len(vector)
        equal = (vector[:, None] == vector[None, :count]) & (vector[:, None] != 0)
        return (equal & np.tri(len(vector), count, k=-1, dtype=bool)).any()

    def sizes(self, point: State) -> State:
        """Return numbers that are 0, or equal, if the states' magnitudes are. A phase has none.

        They take no exponential, which would lengthen every program that has a long loop.
        """
        sizes = tuple(map(jnp.abs, self.split_phase(point)[0] if self.definition.phases else point))
        units = {index: jnp.abs(unit) for index, unit in self.units.items()}
        return tuple((1 + x) * units[i] if i in units else x for i, x in enumerate(sizes))

    def bounded(self, point: State) -> Array:
        """Return whether the point is a number inside the escape radius."""
        radius = escape_radius(point[0])
        return everywhere(
            (value < math.log(radius)) | ((self.units[index] == 0) & (value < jnp.inf))
            if index in self.units
            else jnp.abs(value) < radius
            for index, value in enumerate(point)
        )

    def outside(self, state: State) -> Array:
        """Return whether the state breaks a bound of the domain. NaN breaks none."""
        return self.definition.outside(state)

    def clipped(self, point: State) -> State:
        """Return the nearest point of the domain. A state in growth-rate form is left as it is."""
        result = list(point)
        for index, (low, high) in enumerate(zip(self.lows, self.highs, strict=True)):
            if index not in self.units and np.isfinite(low).any():
                result[index] = jnp.maximum(result[index], low)
            if index not in self.units and np.isfinite(high).any():
                result[index] = jnp.minimum(result[index], high)
        return tuple(result)

    def clearances(self, point: State) -> list[Array]:
        """Return the distance to each bound of the domain that a step could cross."""
        result = []
        triples = zip(self.state(point), self.lows, self.highs, strict=True)
        for index, (value, low, high) in enumerate(triples):
            keeps_sign = index in self.units
            if np.isfinite(low).any() and not (keeps_sign and low == 0):
                result.append(value - low if np.any(low) else value)
            if np.isfinite(high).any():
                result.append(jnp.subtract(high, value))
        return [each.min() if each.ndim else each for each in result]

    def start_status(self) -> Array:
        """Return the `Status` of the start."""
        start = self.wrap(self.cell.start)
        return first_of(
            (self.outside(start), Status.INFEASIBLE),
            (jnp.isnan(max_norm(start)), Status.UNDEFINED),
            (~self.bounded(self.coordinates(start)), Status.DIVERGED),
            otherwise=Status.OK,
        )

    def step_status(self, point: State, following: State) -> Array:
        """Return the `Status` of the step from a good `point` to `following`."""
        before, after = self.state(point), self.state(following)
        is_nan, left = ~everywhere(value == value for value in after), self.outside(after)
        # NaN from so huge a state is an overflow, such as inf − inf, and not a hole in the map.
        overflowed = max_norm(before) > escape_radius(self.zero) ** _OVERFLOW_POWER
        if self.units:
            # A growth factor below 0 has no logarithm, and takes a population out of its domain.
            plain = self.definition.advance(before, self.cell.params, self.clock)
            left |= is_nan & self.outside(plain)
            is_nan |= some((x == 0) & ~(following[i] < jnp.inf) for i, x in self.units.items())
        return first_of(
            (left, Status.INFEASIBLE),
            (is_nan & ~overflowed, Status.UNDEFINED),
            (~self.bounded(following), Status.DIVERGED),
            otherwise=Status.OK,
        )


class Lattice(System):
    """A map of many states, which are kept in one vector. None is in growth-rate form."""

    def _as_entries(self, start: State) -> State:
        return (joined(start)[: self.definition.size],)

    def _per_entry(self, values: np.ndarray) -> PerEntry:
        return [values.astype(self.dtype)]

    def _program(self) -> Program:
        return tabulated(self.definition.rule.on_vector(self.dtype), self.definition.forcing)

    def angle_advance(self, point: State, lifted: State, index: int) -> Array:
        # `lift` leaves in any modulus that the rule takes itself, since taking it off a whole
        # array would cost a term for each site. Here it is taken off the one site that is wanted.
        whole = self._program()
        site = trace(lambda *given: [whole(*given)[0][index]], 0, self.dtype, whole.arguments)
        inputs = self.definition.inputs(self.clock, self.dtype)
        lift = unwrapped(site, [self.definition.moduli[index]])
        return lift(*point, *self.cell.params, *inputs)[0] - point[0][index]  # type: ignore[no-any-return]

    def split_phase(self, point: State) -> tuple[State, Array]:
        return (point[0][:-1],), point[0][-1]

    def wrap(self, point: State) -> State:
        (vector,), (moduli,) = point, self.moduli
        (origins,) = self._per_entry(np.array(self.definition.origins))
        if not np.any(moduli):
            return point
        return (where_known(moduli, wrapped(vector, np.where(moduli, moduli, 1), origins), vector),)

    def generic_direction(self) -> State:
        if not self.definition.is_lattice:
            # A small map has the same exponents, to rounding, whether or not it is kept whole.
            return (joined(super().generic_direction()),)
        return (jnp.asarray(generic_frame(1, self.definition.size, self.dtype)[0]),)

    def generic_pair(self) -> tuple[State, State]:
        first, second = generic_frame(2, self.definition.size, self.dtype)
        return (jnp.asarray(first),), (jnp.asarray(second),)

    def outside(self, state: State) -> Array:
        (vector,), zone = state, underflow_zone(self.zero)
        return anywhere([vector < self.lows[0] - zone, vector > self.highs[0] + zone])


def generic_frame(count: int, size: int, dtype: DTypeLike) -> np.ndarray:
    """Return `count` orthonormal rows of `size` numbers, with no symmetry."""
    # NumPy keeps the stream of this generator the same in all its versions.
    columns = np.random.RandomState(0).standard_normal((count, size)).T
    return np.linalg.qr(columns)[0].T.astype(dtype)


@jax.custom_jvp
def _density(coordinate: Array, unit: Array) -> Array:
    # The cap keeps an absent species at 0 however fast it would grow; it is past the escape radius.
    # It also tells the compiler that the exponential cannot overflow.
    cap = 300.0 if is_double(coordinate) else 80.0
    return unit * jnp.exp(jnp.minimum(coordinate, cap))


@_density.defjvp
def _density_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    density = _density(*primals)
    return density, density * tangents[0]
