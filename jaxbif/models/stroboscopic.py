"""The map over one period of a periodically forced differential equation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbif.concrete import require_concrete
from jaxbif.errors import InvalidValueError, warn, whole_number
from jaxbif.models import declarations
from jaxbif.models.arrays.layout import REAL, split
from jaxbif.models.checks.cells import Varied, corners_of, sample_of
from jaxbif.models.definition import State
from jaxbif.models.discretize import VectorField
from jaxbif.models.evaluation import evaluate
from jaxbif.models.model import Decorator, Model, definition_of, with_scalar_params
from jaxbif.models.python import is_concrete_scalar, is_tracer
from jaxbif.models.python.plain import PlainFunction
from jaxbif.models.python.tracing import TracedFunction

MAX_SUBSTEPS = 65536
# There are too few substeps if doubling them changes a step by this fraction of the state's size.
_NOTICEABLE = 1e-3
# This many steps are checked. The second is nearer the attractor, where the flow may be faster.
_CHECKED_STEPS = 2
# The check integrates with NumPy, which would take seconds for more substeps than this.
_MOST_CHECKED = 256
# If the period is right, derivatives one period apart agree within this relative difference.
_AGREEMENT = 1e-7
# The period is tested at this many values of the parameters, and at this many times for each.
_PROBES, _TIMES = 32, 8
# The order of the method: its error falls as this power of the number of substeps.
_ORDER = 4

_Numbers = TypeVar("_Numbers", Array, np.ndarray)
_Conversion = Callable[[Mapping[str, np.ndarray]], Mapping[str, np.ndarray]]


@overload
def stroboscopic(
    ode: Callable[..., object], /, *, period: float | Callable[..., object], **options: Any
) -> Model: ...
@overload
def stroboscopic(
    ode: None = None, /, *, period: float | Callable[..., object], **options: Any
) -> Decorator: ...


def stroboscopic(
    ode: Callable[..., object] | None = None,
    /,
    *,
    period: float | Callable[..., object],
    substeps: int = 64,
    time: str | None = None,
    **declared: Any,
) -> Model | Decorator:
    """Make the map that follows the equation dx/dt = f(x, t) from t = 0 to t = `period`.

    One step of the map is one period, so its exponents are per period. There is a warning if twice
    the `substeps` would change a step noticeably.

    Args:
        ode: The function f. It is written like a rule, but returns the derivatives. Leave it out to
            get a decorator.
        period: The period of the forcing, as a number or a function of any of the parameters.
        substeps: The number of steps of the classical Runge-Kutta method in a period.
        time: The name of the keyword argument that is given t.
        **declared: The keyword arguments of `Model`, such as `start`.

    Returns:
        The model or, without `ode`, a decorator that makes it.

    >>> import jax.numpy as jnp
    >>> @jb.discretize.stroboscopic(period=2 * np.pi, time="t", start=0.0)
    ... def driven(x, *, t, a=1.0):
    ...     return -a * x + jnp.cos(t)
    >>> print(f"{jb.fixed_point(driven).value[0]:.4f}")
    0.5000
    """
    if ode is None:
        return functools.partial(
            stroboscopic, period=period, substeps=substeps, time=time, **declared
        )
    if declared.get("noise") or declared.get("forcing_period"):
        raise InvalidValueError(
            "stroboscopic takes neither noise nor forcing_period. Runge-Kutta does not integrate "
            "noise, and `period` is that of the forcing."
        )
    field = VectorField(ode, time, declared)
    count = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    flow = _RungeKuttaFlow(field, _read_period(period, field), count)

    def rule(*state: Array, **values: Array) -> tuple[Array, ...]:
        return flow.over_period(state, values)

    rule.flow = flow  # type: ignore[attr-defined]
    model = field.model(rule, flow.plain_step, declared)
    if not any(map(is_tracer, model.params.values())):
        warn_of_few_substeps(with_scalar_params(model), {})
    return model


def _read_period(period: object, field: VectorField) -> TracedFunction | float:
    if not callable(period):
        require_concrete("period", period, "give it as a function of a parameter")
        value = declarations.read_value("period", period)
        if np.ndim(value) or not value > 0:
            raise InvalidValueError(f"period must be a positive number, not {period!r}.")
        return float(value)
    needs = declarations.params_taken_by(period, list(field.params), "period")
    traced = TracedFunction(period, 0, needs, (REAL,), "The period", field.rule.kinds_of(needs))
    traced.program(np.float64)
    return traced


def _runge_kutta(
    field: Callable[[Sequence[_Numbers], _Numbers], Sequence[_Numbers]],
    moved: Callable[[Sequence[_Numbers], _Numbers, Sequence[_Numbers]], Sequence[_Numbers]],
    state: Sequence[_Numbers],
    t: _Numbers,
    h: _Numbers,
) -> Sequence[_Numbers]:
    """Take one step of the classical fourth-order method. `moved(x, h, k)` gives x + h·k."""
    k1 = field(state, t)
    k2 = field(moved(state, h / 2, k1), t + h / 2)
    k3 = field(moved(state, h / 2, k2), t + h / 2)
    k4 = field(moved(state, h, k3), t + h)
    total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return moved(state, h / 6, total)


@dataclasses.dataclass(frozen=True)
class _RungeKuttaFlow:
    """The flow of an equation over one period. JAX computes the map, and NumPy the checks.

    For the checks, `own_params` gives the equation's parameters from those of the model.
    """

    field: VectorField
    period: TracedFunction | float
    substeps: int
    own_params: _Conversion = dict

    def reparametrised(self, old_params: _Conversion) -> "_RungeKuttaFlow":
        """Return the flow to check for a model whose parameters give this one's by `old_params`."""
        return dataclasses.replace(self, own_params=lambda new: self.own_params(old_params(new)))

    def over_period(self, state: Sequence[Array], values: Mapping[str, Array]) -> tuple[Array, ...]:
        """Return the state one period after t = 0. A period that is not positive gives NaN."""
        dtype, period = jnp.finfo(state[0].dtype).dtype, self.period
        if isinstance(period, TracedFunction):
            [length] = period.program(dtype)(*(values[name] for name in period.keywords))
            h = jnp.where(length > 0, length, jnp.nan) / self.substeps
        else:
            h = jnp.asarray(period / self.substeps, dtype)

        def moved(state: Sequence[Array], h: Array, slopes: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(x + h.astype(x.dtype) * k for x, k in zip(state, slopes, strict=True))

        def substep(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], None]:
            field = functools.partial(self.field.derivatives, values)
            following = _runge_kutta(field, moved, carry[0], carry[1] * h, h)
            return (tuple(following), carry[1] + 1), None

        start = (tuple(state), jnp.zeros((), dtype))
        return lax.scan(substep, start, length=self.substeps)[0][0]

    def plain_step(
        self, function: PlainFunction, state: Sequence[Any], values: Mapping[str, Any]
    ) -> Sequence[Any] | None:
        """Return the state after one period, from calls of the equation on ordinary numbers."""
        h: Any = float(self.periods(values)) / self.substeps

        def field(x: Sequence[Any], t: Any) -> list[Any]:
            return function(*x, *self.field.arguments(values, t)) or [each * np.nan for each in x]

        def moved(x: Sequence[Any], h: Any, slopes: Sequence[Any]) -> list[Any]:
            return [each + h * k for each, k in zip(x, slopes, strict=True)]

        for index in range(self.substeps):
            state = _runge_kutta(field, moved, state, index * h, h)
        return state

    def periods(self, params: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """Return the period at each point of the parameters."""
        if not isinstance(self.period, TracedFunction):
            return self.period
        own = self.own_params(params)
        needed = (own[name] for name in self.period.keywords)
        return evaluate(self.period.program(np.float64), *needed)[0]

    def derivatives(
        self, params: Mapping[str, np.ndarray], states: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        """Return dx/dt at each row of `states`."""
        rule = self.field.rule
        given = self.field.arguments(self.own_params(params), t)
        found = evaluate(rule.as_written(np.float64), *split(rule.layout.kinds, states), *given)
        pairs = zip(rule.layout.kinds, found, strict=True)
        return np.concatenate([kind.to_reals(each) for kind, each in pairs], axis=-1)

    def integrated(
        self, params: Mapping[str, np.ndarray], states: np.ndarray, substeps: int
    ) -> np.ndarray:
        """Return each row of `states` after one period, which is taken in so many substeps."""
        h = np.broadcast_to(self.periods(params) / substeps, len(states))

        def field(x: Sequence[np.ndarray], t: np.ndarray) -> list[np.ndarray]:
            return [self.derivatives(params, x[0], t)]

        def moved(
            x: Sequence[np.ndarray], h: np.ndarray, k: Sequence[np.ndarray]
        ) -> list[np.ndarray]:
            return [x[0] + h[:, None] * k[0]]

        for index in range(substeps):
            [states] = _runge_kutta(field, moved, [states], index * h, h)
        return states

    def points(
        self,
        params: Mapping[str, ArrayLike],
        start: Sequence[ArrayLike],
        columns: Mapping[str, ArrayLike | Sequence[float]],
    ) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
        """Return the parameters and the states at the points to check, or None if any is traced.

        `columns` has the values of the names that vary from point to point.
        """
        if not all(map(is_concrete_scalar, (*params.values(), *start))):
            return None
        names = self.field.rule.state_names
        given = {**params, **dict(zip(names, start, strict=True)), **columns}
        count = max(map(np.size, given.values()))
        full = {name: np.broadcast_to(np.asarray(x, float), count) for name, x in given.items()}
        return {name: full[name] for name in params}, np.stack([full[x] for x in names], axis=-1)

    def check_period(
        self, name: str, params: Mapping[str, ArrayLike], start: Sequence[ArrayLike], varied: Varied
    ) -> None:
        """Raise an error if the equation of the model `name` does not repeat with its period."""
        columns = sample_of(varied, _PROBES, np.random.default_rng(0))
        if not (points := self.points(params, start, columns)):
            return
        values, state = points
        with jax.enable_x64(True), np.errstate(all="ignore"):
            periods = np.broadcast_to(self.periods(values), len(state))
            if (failed := ~((periods > 0) & np.isfinite(periods))).any():
                where = _describe_point(values, failed)
                raise InvalidValueError(f"The period of {name} is not positive at {where}.")
            if (failed := _is_aperiodic(self, values, state, periods)).any():
                raise InvalidValueError(
                    f"The equation of {name} does not repeat in {self.field.time} after its "
                    f"period at {_describe_point(values, failed)}. Give the period of the forcing "
                    "to all its digits, and as a function if it depends on a parameter: "
                    "period=lambda w: 2 * np.pi / w."
                )


def _describe_point(values: Mapping[str, np.ndarray], failed: np.ndarray) -> str:
    """Return the parameter values of the first point that failed, in words."""
    at = np.argmax(failed)
    return ", ".join(f"{name} = {x[at]:.6g}" for name, x in values.items()) or "the start"


def warn_of_few_substeps(model: Model, varied: Varied) -> None:
    """Warn if a stroboscopic map has too few substeps at a corner of the `varied` ranges."""
    flow = definition_of(model).rule.flow
    if not isinstance(flow, _RungeKuttaFlow):
        return
    corners = corners_of(varied)
    columns = {name: [each[name] for each in corners] for name in varied}
    if not (points := flow.points(model.params, model.start, columns)):
        return
    with jax.enable_x64(True), np.errstate(all="ignore"):
        changes = _changes_on_doubling(flow, *points)
    if (changes > _NOTICEABLE).any():
        change = f"{changes.max():.2g} of its size" if changes.max() < 1 else "more than its size"
        warn(
            f"With twice its {flow.substeps} substeps, a step of {model.name} changes by {change} "
            f"at {_describe_point(points[0], changes == changes.max())}. Raise substeps."
        )


def _is_aperiodic(
    flow: _RungeKuttaFlow, values: Mapping[str, np.ndarray], state: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Return, for each point, whether the derivatives change from one period to the next."""
    # Irrational fractions of the period miss the jumps of a square wave.
    times = (np.arange(1, _TIMES + 1) * 0.5**0.5 % 1)[:, None] * periods
    nearby = state + 0.1 * (state == 0)
    first, second = (flow.derivatives(values, nearby, t) for t in (times, times + periods))
    first, second = (np.broadcast_to(x, (len(times), *state.shape)) for x in (first, second))
    return (np.abs(first - second) > _AGREEMENT * np.abs(first).max(axis=0)).any(axis=(0, 2))


def _changes_on_doubling(
    flow: _RungeKuttaFlow, values: Mapping[str, np.ndarray], state: np.ndarray
) -> np.ndarray:
    """Return, for each point, how much twice the substeps change a step, relative to the state."""
    substeps, changes = min(flow.substeps, _MOST_CHECKED), np.zeros(len(state))
    for _ in range(_CHECKED_STEPS):
        coarse, fine = (flow.integrated(values, state, n) for n in (substeps, 2 * substeps))
        gap = np.nan_to_num(np.abs(coarse - fine), nan=np.inf, posinf=np.inf).max(axis=1)
        # Where the finer one fails too, so may the equation.
        changes = np.fmax(changes, gap / np.abs([state, fine]).max(axis=(0, 2)))
        state = fine
    return changes * (substeps / flow.substeps) ** _ORDER
