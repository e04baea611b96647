"""An iterate of a map, and its derivatives, as NumPy functions of the state and some parameters."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxbif.backends.devices import host_device
from jaxbif.backends.host import over_rows
from jaxbif.bifurcation.families.derivatives import ORBIT_CHUNK, Derivatives
from jaxbif.models.definition import Interval, shortest_difference
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.lowering import values_by_name
from jaxbif.models.model import Model, check_rule, definition_over, unpack, with_scalar_params
from jaxbif.models.stroboscopic import warn_of_few_substeps
from jaxbif.models.structure.conserved import find_conserved
from jaxbif.models.structure.switches import find_switches, hides_switches
from jaxbif.notation.display.digits import ON_CIRCLE

# A family remembers about this many second derivatives before it forgets them all.
_CACHED_DERIVATIVES = 50_000
# Up to this many states, second derivatives cost less to discard than another program to compile.
_FEW_STATES = 4
# A parameter near zero is measured against this fraction of its range.
_PARAMETER_FLOOR = 0.1
# The test for the identity moves the state by this share of its weight. It is no round number, so
# that it does not land on another fixed point.
_IDENTITY_PROBE = 0.137
# A state that moves by less than this share of its weight has not moved.
_UNMOVED = 1e-9


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 on the host, with no NumPy warnings: callers test for NaN themselves."""
    # Thousands of tiny calls are slow on a GPU, and a TPU has no float64.
    with jax.enable_x64(True), jax.default_device(host_device()), np.errstate(all="ignore"):
        yield


class PreparedMap:
    """What is read from a model once, and shared by all families that vary the same parameters.

    Attributes:
        as_written: The model's own definition, which takes one step.
        definition: The definition of the period map if the model is forced periodically, and
            otherwise the same.
        varied: The positions of the varied parameters among all the parameters.
        switches: The switches of a piecewise rule, or None for a smooth one.
        hides_switches: Whether the rule has a switch that cannot be followed.
        levels: The values that the conserved quantities have at the start.
        constants: The parameters followed by the levels, as the compiled programs take them.
    """

    def __init__(self, model: Model, window: Mapping[str, Interval]) -> None:
        model = with_scalar_params(model, window)
        _, params, start = unpack(model)
        self.as_written = definition_over(model, window)
        self.definition = definition = period_map(self.as_written)
        check_rule(model, window, differentiated=tuple(window))
        warn_of_few_substeps(model, window)
        self.forcing_period = model.forcing_period or 1
        self.start = np.array(start, float)
        self.domain_low, self.domain_high = np.array(definition.domain).T
        self.moduli = definition.moduli_array
        self.varied = tuple(definition.rule.param_names.index(name) for name in window)
        self.switches = find_switches(self.as_written, self.varied)
        self.hides_switches = hides_switches(self.as_written)
        self.conserved = find_conserved(model, window)
        self.level_set = self.conserved.describe(model.state_names, self.start.tolist())
        self.levels = self.conserved.levels(self.start.tolist())
        self.derivatives = Derivatives(definition, self.varied, self.conserved)
        self.constants = np.array([*params, *self.levels], float)


class FreeParameters(NamedTuple):
    """Which of a prepared map's varied parameters a family leaves free, and over what ranges.

    The compiled programs take a full point, which is the state followed by all the varied
    parameters. A family's own point `u` leaves out those that it holds fixed.

    Attributes:
        names, low, high: The free parameters, and the ends of their ranges.
        positions: The position in a full point of each entry of `u`.
        held: A full point in which the parameters that are held have their values.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    positions: np.ndarray
    held: np.ndarray


class Family:
    """The `period`-th iterate of a model, with none, one or two of its parameters free.

    A cycle of the model is a fixed point of this iterate. The methods take a point `u`, which is
    the state followed by the free parameters.

    For a periodically forced model it is the period map that is iterated. If the map conserves
    anything, the state is first moved onto the level set of the start. The Jacobian then has an
    eigenvalue 0 for each conserved quantity, which is no multiplier.

    Attributes:
        size: The number of states.
        dimension: The dimension of the level set, and so the number of multipliers.
        scale: The typical size of each state. The search for cycles sets it.
        moduli: The modulus of each state that is an angle, and 0 for the others.
        level_set: The level set of the start in words, or None if nothing is conserved.
        switch_count: The number of switching functions that bound a `SmoothPiece`. Otherwise 0.
    """

    switch_count = 0

    def __init__(
        self, prepared: PreparedMap, free: FreeParameters, period: int, scale: np.ndarray
    ) -> None:
        self.prepared, self.free, self.period, self.scale = prepared, free, period, scale
        self.names, self.low, self.high = free.names, free.low, free.high
        self.definition, self.size = prepared.definition, prepared.definition.size
        self.dimension = self.size - len(prepared.conserved)
        self.start, self.forcing_period = prepared.start, prepared.forcing_period
        self.domain_low, self.domain_high = prepared.domain_low, prepared.domain_high
        self.switches, self.level_set = prepared.switches, prepared.level_set
        self.moduli, [self._angles] = prepared.moduli, prepared.moduli.nonzero()
        self._point_moduli = np.concatenate([self.moduli, np.zeros(len(free.names))])
        self._expansions: dict[tuple[int, bytes], np.ndarray] = {}

    @staticmethod
    def of(model: Model, window: Mapping[str, Interval], period: int) -> "Family":
        """Return the family whose free parameters have the ranges in `window`."""
        prepared = PreparedMap(model, window)
        size = prepared.definition.size
        low, high = np.array(list(window.values()), float).reshape(-1, 2).T
        length = size + len(window)
        free = FreeParameters(tuple(window), low, high, np.arange(length), np.zeros(length))
        return Family(prepared, free, period, np.ones(size))

    @property
    def steps(self) -> int:
        """The period in steps of the model, which is how results give it."""
        return self.period * self.forcing_period

    def with_period(self, period: int) -> Self:
        """Return the family of another iterate of the same map."""
        other = copy.copy(self)
        other.period = period
        return other

    def with_ranges(self, low: np.ndarray, high: np.ndarray) -> "Family":
        """Return the family with other ranges for its free parameters."""
        free = self.free._replace(low=low, high=high)
        return Family(self.prepared, free, self.period, self.scale)

    def with_parameter_held(self, index: int, value: float) -> "Family":
        """Return the family in which the free parameter number `index` is held at `value`."""
        names, low, high, positions, held = self.free
        held = held.copy()
        held[positions[self.size + index]] = value
        free = FreeParameters(
            names[:index] + names[index + 1 :],
            np.delete(low, index),
            np.delete(high, index),
            np.delete(positions, self.size + index),
            held,
        )
        return Family(self.prepared, free, self.period, self.scale)

    def full_point(self, u: np.ndarray) -> np.ndarray:
        """Return `u` with the parameters that are held put back in their places."""
        positions, held = self.free.positions, self.free.held
        if len(positions) == len(held):
            return u
        full = np.empty((*u.shape[:-1], len(held)))
        full[...] = held
        full[..., positions] = u
        return full

    def params(self, u: np.ndarray) -> dict[str, Any]:
        """Return the value of each of the model's parameters at `u`, its arrays included."""
        names = self.definition.rule.param_names
        values = self.prepared.constants[: len(names)].copy()
        values[list(self.prepared.varied)] = self.full_point(u)[self.size :]
        by_name = values_by_name(self.prepared.as_written.rule, values.tolist(), float)
        return {name: x if name in names else np.asarray(x) for name, x in by_name.items()}

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Return the unit in which each entry of `u` is measured there.

        A state's unit is its own size, but at least its typical size, and an angle's is its
        modulus. A parameter's unit is its own size, kept between a tenth and all of its range.
        """
        state = np.maximum(np.abs(u[..., : self.size]), self.scale)
        if len(self._angles):
            state[..., self._angles] = self.moduli[self._angles]
        width = self.high - self.low
        params = np.minimum(
            np.maximum(np.abs(u[..., self.size :]), _PARAMETER_FLOOR * width), width
        )
        return np.concatenate([state, params], axis=-1)

    def difference(self, u: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return `u - other` for states or for whole points, taking angles the short way round."""
        if not len(self._angles):
            return u - other
        return shortest_difference(u, other, self._point_moduli[: u.shape[-1]])

    def wrap(self, states: np.ndarray) -> np.ndarray:
        """Return the rows of `states` with each angle brought into its range."""
        if not (len(self._angles) and len(states)):
            return states.copy()
        return over_rows(self.prepared.derivatives.wrap, states)

    def clip_to_domain(self, states: np.ndarray) -> np.ndarray:
        """Return states that rounding has put just outside the domain on its edge, and −0 as 0."""
        return np.clip(states, self.domain_low, self.domain_high) + 0.0

    def first_order(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the image of `u`, and its Jacobian by `u` of shape (states, len(u))."""
        if self.size <= _FEW_STATES:
            packed = self._expansion(u)[:, :, 0]
        else:
            first_order = self.prepared.derivatives.first_order
            packed = self._evaluate(first_order, self.full_point(u), self.period)
        return packed[:, 0], packed[:, 1 + self.free.positions]

    def first_order_rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the image and the Jacobian of each row of `points`."""
        program, constants = self.prepared.derivatives.first_order, self.prepared.constants
        packed = over_rows(program, self.full_point(points), constants, self.period)
        return packed[:, :, 0], packed[:, :, 1 + self.free.positions]

    def second_order(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the image, the Jacobian, and the Hessian of shape (states, len(u), len(u))."""
        packed, free = self._expansion(u), 1 + self.free.positions
        return packed[:, 0, 0], packed[:, free, 0], packed[:, free[:, None], free]

    def _expansion(self, u: np.ndarray) -> np.ndarray:
        """Return the image of `u` packed with its first and second derivatives."""
        # A point is asked about several times over, and a call costs more than its arithmetic.
        point, known = self.full_point(u), self._expansions
        key = (self.period, point.tobytes())
        if key not in known:
            if len(known) * self.size**3 > _CACHED_DERIVATIVES:
                known.clear()
            known[key] = self._evaluate(self.prepared.derivatives.second_order, point, self.period)
        return known[key]

    def _evaluate(
        self, program: Callable[..., jax.Array], point: np.ndarray, *more: int
    ) -> np.ndarray:
        """Run a method of `Derivatives` at one full point."""
        return over_rows(program, point[None], self.prepared.constants, *more)[0]

    def cubic_form(self, u: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Return C(q, q, q̄), where C is the third derivative by the state at `u`."""
        a, b = q.real, q.imag
        aaa, bbb, plus, minus = self.third_derivatives(u, np.array([a, b, a + b, a - b]))
        if not np.iscomplexobj(q):
            return aaa
        # The mixed terms follow from the pure ones by polarisation.
        abb, aab = (plus + minus - 2 * aaa) / 6, (plus - minus - 2 * bbb) / 6
        return aaa + abb + 1j * (aab + bbb)

    def third_derivatives(self, u: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return C(d, d, d) for each row d of `directions`."""
        program, constants = self.prepared.derivatives.third_order, self.prepared.constants
        return over_rows(program, directions, self.full_point(u), constants, self.period)

    def multipliers(self, u: np.ndarray) -> np.ndarray:
        """Return the multipliers of the cycle through `u`, the largest modulus first."""
        return eigenvalues(self.first_order(u)[1][:, : self.size])[: self.dimension]

    def switch_distances(self, u: np.ndarray) -> np.ndarray:
        """Return the distances to the switching lines that bound a piece. A family has none."""
        return np.empty(0)

    def is_smooth_at(self, u: np.ndarray, order: int) -> bool:
        """Return False on a switching line across which a derivative up to this order jumps."""
        return True

    def orbit(self, u: np.ndarray, length: int | None = None) -> np.ndarray:
        """Return the first `length` states of the orbit of `u` in rows; by default one period."""
        length, program = length or self.period, self.prepared.derivatives.orbit
        if length == 1 and not len(self._angles):
            return u[None, : self.size].copy()
        if length <= ORBIT_CHUNK:
            return self._evaluate(program, self.full_point(u))[:length]
        point, chunks = self.full_point(u).copy(), []
        for _ in range(-(-length // ORBIT_CHUNK)):
            states = self._evaluate(program, point)
            chunks.append(states[:-1])
            point = np.concatenate([states[-1], point[self.size :]])
        return np.concatenate(chunks)[:length]

    def at_every_step(self, orbit: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return an orbit of the period map with the states inside each forcing period filled in.

        The parameters are those of `u`. An orbit of an unforced map is returned as it is.
        """
        if self.forcing_period == 1:
            return orbit
        prepared = self.prepared
        points = np.tile(self.full_point(u), (len(orbit), 1))
        points[:, : self.size] = orbit
        stepwise = Derivatives(prepared.as_written, prepared.varied, prepared.conserved)
        return over_rows(stepwise.through_period, points, prepared.constants).reshape(-1, self.size)

    def cycle_points(self, u: np.ndarray) -> np.ndarray:
        """Return a row for each point of the cycle through `u`, each with the same parameters."""
        points = np.tile(u, (self.period, 1))
        points[:, : self.size] = self.orbit(u)
        return points

    def is_same_cycle(self, u: np.ndarray, other: np.ndarray, tolerance: float = 1e-7) -> bool:
        """Return whether `other` is a point of the cycle through `u`, at the same parameters."""
        gaps = np.abs(self.difference(self.cycle_points(u), other)) / self.weights(other)
        return bool((gaps.max(axis=1) <= tolerance).any())

    def equilibria(self, u: np.ndarray) -> np.ndarray:
        """Return the declared equilibria at the parameters of `u`, one in each row."""
        if not self.definition.equilibria:
            return np.empty((0, self.size))
        return self._evaluate(self.prepared.derivatives.equilibria, self.full_point(u))

    def is_identity(self, u: np.ndarray) -> bool:
        """Return whether the map moves nothing at these parameters, as at a step size of 0."""
        size, prepared = self.size, self.prepared
        weights, probe = self.weights(u)[:size], u.copy()
        probe[:size] += _IDENTITY_PROBE * weights * off_diagonal(size)
        probe[:size] = prepared.conserved.onto(prepared.levels, tuple(probe[:size]))
        moves = self.difference(self.first_order(probe)[0], probe[:size])
        return bool((np.abs(moves) < _UNMOVED * weights).all())

    def spell_point(self, u: np.ndarray) -> str:
        """Return `u` in words for a message, such as "a = 1.4, (x, y) = (0.63, 0.19)"."""
        values = zip(self.names, u[self.size :], strict=True)
        params = ", ".join(f"{name} = {value:.8g}" for name, value in values)
        state = spell_state(self.definition.rule.state_names, self.orbit(u, 1)[0])
        return f"{params}, {state}" if params else state


def off_diagonal(size: int) -> np.ndarray:
    """Return a direction with unequal entries, which leaves the diagonal of a symmetric map."""
    return np.linspace(1, 0.5, size)


def spell_state(names: tuple[str, ...], state: np.ndarray) -> str:
    """Return a state in words, such as "(x, y) = (0.63, 0.19)"."""
    values = ", ".join(f"{value + 0:.6g}" for value in state)
    return f"{names[0]} = {values}" if len(names) == 1 else f"({', '.join(names)}) = ({values})"


def spell_cycle(period: int) -> str:
    """Return "fixed point", "2-cycle" and so on."""
    return "fixed point" if period == 1 else f"{period}-cycle"


def is_stable(multipliers: np.ndarray) -> bool:
    """Return whether all the multipliers are inside the unit circle by more than rounding."""
    return bool((np.abs(multipliers) < 1 - ON_CIRCLE).all())


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Return the eigenvalues with the largest modulus first, or NaN if the matrix is not finite.

    Of a conjugate pair, the one with the positive imaginary part comes first.
    """
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan, complex)
    values = np.linalg.eigvals(matrix).astype(complex)
    return values[np.lexsort((-values.imag, -np.abs(values)))]
