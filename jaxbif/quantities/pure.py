"""The public functions of one parameter point. They compose with `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbif.dynamics import attempts
from jaxbif.dynamics.driver import AfterTransient
from jaxbif.dynamics.kernel import Cell
from jaxbif.dynamics.labels import Status
from jaxbif.dynamics.observer import Counts, Quantity
from jaxbif.dynamics.system import Lattice, entries_of, kept_whole, system_of
from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.models.arrays.layout import MOST_DENSE
from jaxbif.models.definition import Definition, Params, State
from jaxbif.models.forcing.inputs import Clock
from jaxbif.models.forcing.periodic import period_map, read_turns
from jaxbif.models.model import Model, check_rule, seed_of, unpack
from jaxbif.models.python import is_tracer
from jaxbif.numerics.eigenvalues import eigenvalues
from jaxbif.numerics.implicit import with_implicit_derivative
from jaxbif.numerics.loops import ROLLED
from jaxbif.numerics.matrices import as_matrix, identity_rows, push_rows
from jaxbif.numerics.newton import find_root
from jaxbif.numerics.selection import first_of, joined, largest
from jaxbif.quantities import spectrum
from jaxbif.quantities.exponent import Exponent
from jaxbif.quantities.sensitivity import exponent_slopes

# Steps are counted in int32, and an adaptive scan's default budget is up to eight times this.
MAX_STEPS = 250_000_000
MAX_PERIOD = 4096
# Newton's method needs this many steps only beside a multiple root.
_NEWTON_STEPS = 100
# An orbit of fewer steps is too short to stand for an attractor. Its exponent is taken to be wanted
# as a finite-time one, and is differentiated as it is.
_LONG_RUN = 100

# A point is a value for each state or for each of the rule's arguments, in order or by name.
Point = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
# An orbit's point, its `Status` so far, and the clock of a forced map.
_Stepped = tuple[State, Array, Clock | None]


class Result(NamedTuple):
    """What a function of one parameter point returns.

    Attributes:
        value: What was computed.
        status: A `jb.Status` code, which is 0 for success.
    """

    value: Array
    status: Array


def read_counts(transient: object, steps: object) -> tuple[int, int]:
    return (
        whole_number("transient", transient, 0, MAX_STEPS),
        whole_number("steps", steps, 1, MAX_STEPS),
    )


def read_modes(definition: Definition, modes: object) -> int:
    """Check how many exponents to give."""
    if modes is None and definition.size > MOST_DENSE:
        raise InvalidValueError(
            f"{definition.name} has {definition.size} states, and jaxbif computes at most "
            f"{MOST_DENSE} exponents. Ask for the first few, as in modes=8 (`--modes 8`)."
        )
    most = min(definition.size, MOST_DENSE)
    return most if modes is None else whole_number("modes", modes, 1, most)


def orbit(
    model: Model,
    steps: int = 1000,
    transient: int = 0,
    *,
    seed: ArrayLike = 0,
    definitions: bool = False,
) -> Result:
    """Return the states after each of `steps` iterations that follow `transient` others.

    Args:
        model: The map, with its parameters and start.
        steps: Iterations to keep.
        transient: Iterations to discard first.
        seed: That of the model's noise, if it has any.
        definitions: Add a column for each of `model.definition_names`, after the states.

    Returns:
        A `value` of shape (steps, states), which does not include the start, and a `status` that
        names the first failure. After a failure the rows are what the arithmetic gave.

    >>> jb.orbit(jb.models.logistic.with_params(r=2).with_start(x=0.25), steps=2).value.tolist()
    [[0.375], [0.46875]]
    """
    definition, params, start = unpack(model)
    (transient, steps), seed = read_counts(transient, steps), seed_of(seed)
    check_rule(model, {}, differentiated=None)
    states, status = orbit_of(definition, Cell(params, start), transient, steps, seed)
    if definitions and definition.observables:
        states = _with_observables(definition, params, states, transient + 1, seed)
    return Result(states, status)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _with_observables(
    definition: Definition, params: Params, states: Array, first_step: int, seed: Array
) -> Array:
    def row(state: Array, index: Array) -> Array:
        return jnp.stack([*state, *definition.observe(tuple(state), params, Clock.at(index, seed))])

    return jax.vmap(row)(states, first_step + jnp.arange(len(states), dtype=jnp.int32))


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def orbit_of(definition: Definition, cell: Cell, transient: int, steps: int, seed: Array) -> Result:
    system = system_of(definition, cell)

    def step(carry: _Stepped, _: None) -> tuple[_Stepped, Array]:
        point, status, clock = carry
        following = system.at(clock).step(point)
        status = jnp.where(status == 0, system.at(clock).step_status(point, following), status)
        return (following, status, clock and clock.advanced()), joined(system.state(following))

    clock = Clock.at(0, seed) if definition.forcing.names else None
    carry = (system.start, system.start_status(), clock)
    carry, _ = lax.scan(lambda each, _: (step(each, None)[0], None), carry, length=transient)
    (_, status, _), states = lax.scan(step, carry, length=steps)
    return Result(states, status)


def mle(model: Model, steps: int = 2000, transient: int = 1000, *, seed: ArrayLike = 0) -> Result:
    """Return the largest Lyapunov exponent: the mean of ln(‖Jv‖/‖v‖) over `steps` iterations.

    A tangent v is pushed along the orbit by forward-mode differentiation (Benettin and others,
    1980).

    Its derivative is that of the attractor's exponent: it comes from the multipliers on a stable
    cycle, and from a weighted average on an invariant circle. On a chaotic orbit it grows
    exponentially with the number of steps. With fewer than 100 steps in all, it is the derivative
    of the finite-time value.

    Args:
        model: The map, with its parameters and start.
        steps: Iterations to average over.
        transient: Iterations to discard first.
        seed: That of the model's noise, if it has any.

    Returns:
        The exponent as `value`, which is NaN if the orbit fails, and a `status` that says how.

    >>> print(f"{jb.mle(jb.models.logistic.with_params(r=2.5)).value:.4f}")
    -0.6931
    """
    return _measure(model, Exponent(), "mle", transient, steps, seed)


def lyapunov_spectrum(
    model: Model,
    steps: int = 2000,
    transient: int = 1000,
    *,
    modes: int | None = None,
    seed: ArrayLike = 0,
) -> Result:
    """Return the Lyapunov exponents in descending order.

    A direction that a singular Jacobian wipes out has the exponent −inf. Derivatives are as in
    `mle`.

    Args:
        model: The map, with its parameters and start.
        steps: Iterations to average over.
        transient: Iterations to discard first.
        modes: How many of the largest to give. All by default.
        seed: That of the model's noise, if it has any.

    Returns:
        A `value` of shape (states,) or (modes,), which is NaN if the orbit fails, and a `status`.

    >>> total = jb.lyapunov_spectrum(jb.models.henon).value.sum()
    >>> print(f"{np.exp(total):.4f}")
    0.3000
    """
    definition = unpack(model)[0]
    modes = read_modes(definition, modes)
    quantity = spectrum.Spectrum(modes if definition.is_lattice else None)
    values, status = _measure(model, quantity, "lyapunov_spectrum", transient, steps, seed)
    return Result(values[:modes], status)


def _measure(
    model: Model, quantity: Quantity, name: str, transient: int, steps: int, seed: ArrayLike
) -> Result:
    """Return the variable `name` of a quantity, with the reason why it is NaN, if it is."""
    definition, params, start = unpack(model)
    counts = Counts.of(*read_counts(transient, steps), quantity.alignment_steps(definition))
    check_rule(model, {})
    kernel = AfterTransient(kept_whole(definition), quantity)
    given = (kernel, name, counts, Cell(params, start), seed_of(seed))
    if not any(map(is_tracer, (*params, *start, seed))):
        # Few orbits need another attempt, so with plain numbers it is compiled only if this does.
        result, is_doubtful = _first_attempt(*given)
        if not (is_tracer(is_doubtful) or is_doubtful):
            return result
    return _measured(*given)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _measured(kernel: AfterTransient, name: str, counts: Counts, cell: Cell, seed: Array) -> Result:
    is_short = counts.discarded + counts.measured < _LONG_RUN
    return (_finite_time if is_short else _long_run)(kernel, name, counts, cell, seed)


def _attempted(
    kernel: AfterTransient, name: str, counts: Counts, cell: Cell, seed: Array, retries: bool
) -> tuple[Result, Array]:
    end, results, is_doubtful = kernel.of_one_cell(cell, counts._replace(seed=seed), retries)
    system = system_of(kernel.definition, lax.stop_gradient(cell))
    return Result(results[name], attempts.status_of(system, end, results[name])), is_doubtful


def _finite_time(
    kernel: AfterTransient, name: str, counts: Counts, cell: Cell, seed: Array
) -> Result:
    return _attempted(kernel, name, counts, cell, seed, retries=True)[0]


_first_attempt = jax.jit(functools.partial(_attempted, retries=False), static_argnums=(0, 1, 2))
# It has the same value, but the derivative of the exponent that this value estimates.
_long_run = jax.custom_jvp(_finite_time, nondiff_argnums=(0, 1, 2))


@_long_run.defjvp
def _long_run_slope(
    kernel: AfterTransient, name: str, counts: Counts, primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    cell, seed = primals
    value, status = _long_run(kernel, name, counts, cell, seed)
    is_finite = jnp.isfinite(value)
    # A failed orbit must not put NaN into a gradient that it shares with other cells.
    change = jax.tree.map(lambda each: jnp.where(is_finite.any(), each, 0), tangents[0])
    slopes = exponent_slopes(
        kernel.definition, counts._replace(seed=seed), value.size, cell, change
    )
    slopes = jnp.where(is_finite, slopes.reshape(value.shape), 0)
    return Result(value, status), Result(slopes, np.zeros((), jax.dtypes.float0))  # type: ignore[arg-type]


def kaplan_yorke(exponents: ArrayLike | Sequence[float]) -> Array:
    """Return the Kaplan-Yorke dimension of one spectrum.

    Args:
        exponents: All the Lyapunov exponents, in any order.

    Returns:
        j + (λ₁ + … + λⱼ)/|λⱼ₊₁|, where j is the most leading exponents whose sum is not negative.

    >>> float(jb.kaplan_yorke([0.5, -2.0]))
    1.25
    """
    values = jnp.asarray(exponents, float)
    if values.ndim != 1:
        raise InvalidValueError(f"Expected one spectrum, not an array of shape {values.shape}.")
    return spectrum.dimension(spectrum.descending(values))


def _for_newton(definition: Definition, point: State) -> tuple[Definition, State]:
    """Return the autonomous map whose cycles are sought, and a point as that map holds it."""
    autonomous = period_map(definition)
    if not definition.forcing.period:
        # Newton's method takes no logarithms.
        autonomous = kept_whole(dataclasses.replace(autonomous, growth=()))
    return autonomous, (joined(point),) if autonomous.is_whole else point


def _space(definition: Definition, params: Params, point: State) -> Definition | Lattice:
    """Return what wraps such points, takes their differences, and knows their domain."""
    return Lattice(definition, Cell(params, point)) if definition.is_whole else definition


def _advance(definition: Definition, params: Params, point: State) -> State:
    space = _space(definition, params, point)
    return space.step(point) if isinstance(space, Lattice) else space.advance(point, params)


def _iterate(definition: Definition, params: Params, point: State, period: int) -> State:
    if period == 1:
        return _advance(definition, params, point)
    return lax.scan(lambda x, _: (_advance(definition, params, x), None), point, length=period)[0]


def fixed_point(model: Model, guess: Point | None = None, period: int = 1) -> Result:
    """Return the solution of fᵖ(x) = x that Newton's method reaches from `guess`.

    Its least period may be a divisor of `period`. Derivatives come from the implicit function
    theorem.

    Args:
        model: The map, with its parameters.
        guess: A value for each state. The default is the model's start.
        period: p, up to 4096. Under periodic forcing it is a multiple of the forcing's period, or
            1 for that period itself, and the point is the one at index 0.

    Returns:
        A `value` of shape (states,), which is NaN if there is no convergence, and a `status`.

    >>> print(f"{jb.fixed_point(jb.models.logistic.with_params(r=4), 0.7).value[0]:.4f}")
    0.7500
    """
    definition, params, point = unpack(model, guess)
    turns = read_turns(definition, period, MAX_PERIOD)
    check_rule(model, {})
    return _fixed_point(definition, params, point, turns)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _fixed_point(definition: Definition, params: Params, guess: State, period: int) -> Result:
    definition, guess = _for_newton(definition, guess)
    point = _solved(definition, period, params, lax.stop_gradient(guess))
    status = first_of(
        (jnp.isnan(joined(point)[0]), Status.NOT_CONVERGED),
        (_space(definition, params, point).outside(point), Status.INFEASIBLE),
        otherwise=Status.OK,
    )
    return Result(joined(point), status)


def _gap(definition: Definition, period: int, params: Params, point: State) -> State:
    image = _iterate(definition, params, point, period)
    return _space(definition, params, point).difference(image, point)


def _solved(definition: Definition, period: int, params: Params, guess: State) -> State:
    scales = tuple(jnp.where(x == 0, 1, jnp.abs(x)) for x in guess)
    gap, fixed = functools.partial(_gap, definition, period), lax.stop_gradient(params)
    root = find_root(functools.partial(gap, fixed), guess, scales, _NEWTON_STEPS, ROLLED)
    point = joined(_space(definition, fixed, guess).wrap(root.point))
    point = with_implicit_derivative(
        lambda vector: joined(gap(params, entries_of(definition, vector))),
        jnp.where(root.found, point, jnp.nan),
    )
    return entries_of(definition, point)


def multipliers(model: Model, point: Point, period: int = 1) -> Result:
    """Return the eigenvalues of the Jacobian of fᵖ at `point`, largest modulus first.

    Whether `point` lies on a cycle is not checked.

    Args:
        model: The map, with its parameters.
        point: A value for each state.
        period: p, up to 4096. Under periodic forcing it is a multiple of the forcing's period, or
            1 for that period itself, and the point is the one at index 0.

    Returns:
        A complex `value` of shape (states,), and a `status`.

    >>> jb.multipliers(jb.models.logistic.with_params(r=4), 0.75).value.tolist()
    [(-2+0j)]
    """
    definition, params, state = unpack(model, point)
    turns = read_turns(definition, period, MAX_PERIOD)
    check_rule(model, {})
    return _multipliers(definition, params, state, turns)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _multipliers(definition: Definition, params: Params, point: State, period: int) -> Result:
    definition, point = _for_newton(definition, point)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        return push_rows(functools.partial(_advance, definition, params), *carry), None

    (_, rows), _ = lax.scan(step, (point, identity_rows(point)), length=period)
    matrix = as_matrix(rows)
    values = eigenvalues(matrix)
    status = first_of(
        (~jnp.isfinite(matrix).all(), Status.UNDEFINED),
        (jnp.isnan(largest(values.real)), Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )
    return Result(lax.complex(values.real, values.imag), status)
