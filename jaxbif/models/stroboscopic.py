"""The map over one period of a periodically forced differential equation."""

import dataclasses
import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbif.errors import InvalidValueError, JaxbifWarning, unknown_name, whole_number
from jaxbif.models import declarations
from jaxbif.models.arrays.layout import REAL, split
from jaxbif.models.discretize import Field
from jaxbif.models.evaluation import evaluate
from jaxbif.models.forcing.periodic import sample_of
from jaxbif.models.model import Model, definition_of
from jaxbif.models.python.tracing import TracedFunction

MAX_SUBSTEPS = 65536
# A step is too coarse if twice the substeps change it by this share of the state's size.
_NOTICEABLE = 1e-3
# The steps that are checked. The second is nearer the attractor, where the flow may be faster.
_CHECKED_STEPS = 2
# The check integrates with NumPy, which would take seconds for more substeps than this.
_MOST_CHECKED = 256
# Slopes a period apart agree within this share of their size, if the period is right.
_AGREEMENT = 1e-7
_PROBES = 32


def stroboscopic(
    ode: Callable[..., Any] | None = None,
    /,
    *,
    period: float | Callable[..., Any],
    substeps: int = 64,
    time: str | None = None,
    **declared: Any,
) -> Any:
    """The Model that takes dx/dt = f(x, t) from t = 0 to t = `period`.

    One step of the map is one period, so its exponents are per period. It warns if twice the
    `substeps` would change a step noticeably.

    Args:
        ode: Written like a rule, but it returns the derivatives. Leave it out to get a decorator.
        period: That of the forcing: a number, or a function of any of the parameters.
        substeps: The steps of the classical Runge-Kutta method in a period.
        time: The keyword argument that is given t.
        **declared: The keyword arguments of `Model`, such as `start`.

    >>> @jb.discretize.stroboscopic(period=2 * np.pi, time="t", start=0.0)
    ... def driven(x, *, t, a=1.0):
    ...     return -a * x + jnp.cos(t)
    >>> print(f"{jb.fixed_point(driven).value[0]:.4f}")
    0.5000
    """
    if ode is None:
        options = {"period": period, "substeps": substeps, "time": time, **declared}
        return functools.partial(stroboscopic, **options)
    if declared.get("noise") or declared.get("forcing_period"):
        raise InvalidValueError(
            "stroboscopic takes neither noise nor forcing_period. Runge-Kutta does not integrate "
            "noise, and `period` is that of the forcing."
        )
    field = Field(ode, time, declared)
    count = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    flow = _Flow(field, _read_period(period, list(field.params)), count)

    def rule(*state: Array, **values: Array) -> tuple[Array, ...]:
        return flow.over_period(state, values)

    rule.flow = flow  # type: ignore[attr-defined]
    model = field.model(rule, declared)
    warn_of_few_substeps(model, {})
    return model


def _read_period(period: Any, names: Sequence[str]) -> TracedFunction | float:
    if not callable(period):
        value = declarations.read_value("period", period)
        if np.ndim(value) or not value > 0:
            raise InvalidValueError(f"period must be a positive number, not {period!r}.")
        return float(value)
    needs: list[str] = []
    for argument in inspect.signature(period).parameters.values():
        if argument.kind is argument.VAR_KEYWORD:
            needs += [each for each in names if each not in needs]
        elif argument.name in names:
            needs.append(argument.name)
        elif argument.default is argument.empty:
            raise unknown_name("parameter in period:", argument.name, names)
    traced = TracedFunction(period, 0, tuple(needs), (REAL,), "The period")
    traced.program(np.float64)
    return traced


def _runge_kutta(
    slopes: Callable[[Sequence[Any], Any], Sequence[Any]],
    moved: Callable[[Sequence[Any], Any, Sequence[Any]], Sequence[Any]],
    state: Sequence[Any],
    t: Any,
    h: Any,
) -> Sequence[Any]:
    """One step of the classical fourth-order method. `moved(x, h, k)` is x + h·k."""
    k1 = slopes(state, t)
    k2 = slopes(moved(state, h / 2, k1), t + h / 2)
    k3 = slopes(moved(state, h / 2, k2), t + h / 2)
    k4 = slopes(moved(state, h, k3), t + h)
    total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return moved(state, h / 6, total)


@dataclasses.dataclass(frozen=True)
class _Flow:
    field: Field
    period: TracedFunction | float
    substeps: int

    def over_period(self, state: Sequence[Array], values: Mapping[str, Array]) -> tuple[Array, ...]:
        dtype, period = jnp.finfo(state[0].dtype).dtype, self.period
        if isinstance(period, TracedFunction):
            [length] = period.program(dtype)(*(values[name] for name in period.keywords))
            h = jnp.where(length > 0, length, jnp.nan) / self.substeps
        else:
            h = jnp.asarray(period / self.substeps, dtype)

        def moved(state: Sequence[Array], h: Array, slopes: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(x + h.astype(x.dtype) * k for x, k in zip(state, slopes, strict=True))

        def substep(carry: tuple, _: None) -> tuple[tuple, None]:
            slopes = functools.partial(self.field.slopes, values)
            return (_runge_kutta(slopes, moved, carry[0], carry[1] * h, h), carry[1] + 1), None

        start = (tuple(state), jnp.zeros((), dtype))
        return lax.scan(substep, start, length=self.substeps)[0][0]  # type: ignore[no-any-return]

    def lengths(self, values: Mapping[str, np.ndarray]) -> Any:
        if not isinstance(self.period, TracedFunction):
            return self.period
        return evaluate(self.period.program(np.float64), *map(values.get, self.period.keywords))[0]  # type: ignore[arg-type]

    def slopes(self, values: Mapping[str, np.ndarray], states: Sequence[Any], t: Any) -> list[Any]:
        """With NumPy. The one entry of `states`, and of the result, is (points, states)."""
        rule = self.field.rule
        given = self.field.arguments(values, t)
        found = evaluate(rule.as_written(np.float64), *split(rule.layout.kinds, states[0]), *given)
        pairs = zip(rule.layout.kinds, found, strict=True)
        return [np.concatenate([kind.to_reals(each) for kind, each in pairs], axis=-1)]

    def integrated(self, values: Mapping[str, np.ndarray], state: Any, substeps: int) -> Any:
        h = np.broadcast_to(self.lengths(values) / substeps, len(state))

        def moved(state: Sequence[Any], h: Any, slopes: Sequence[Any]) -> list[Any]:
            return [state[0] + h[:, None] * slopes[0]]

        slopes = functools.partial(self.slopes, values)
        for index in range(substeps):
            [state] = _runge_kutta(slopes, moved, [state], index * h, h)
        return state

    def check_period(self, model: Model, varied: Mapping[str, Any]) -> None:
        """Refuse values at which the equation does not repeat with its period."""
        random = np.random.default_rng(0)
        tried = [sample_of(each, _PROBES, random) for each in varied.values()]
        if not (points := _points(model, dict(zip(varied, tried, strict=True)))):
            return
        values, state = points
        with jax.enable_x64(True), np.errstate(all="ignore"):
            lengths = np.broadcast_to(self.lengths(values), len(state))
            if (failed := ~((lengths > 0) & np.isfinite(lengths))).any():
                where = _where(values, failed)
                raise InvalidValueError(f"The period of {model.name} is not positive at {where}.")
            if (failed := _is_aperiodic(self, values, state, lengths)).any():
                raise InvalidValueError(
                    f"The equation of {model.name} does not repeat in {self.field.time} after its "
                    f"period at {_where(values, failed)}. Give the period of the forcing to all "
                    "its digits, and as a function if it depends on a parameter: "
                    "period=lambda w: 2 * np.pi / w."
                )


def _points(model: Model, columns: Mapping[str, Any]) -> tuple[dict[str, Any], np.ndarray] | None:
    """The parameters and states, with `columns` for those that vary. None if any is traced."""
    leaves = jax.tree.leaves(model)
    if any(isinstance(each, jax.core.Tracer) or np.ndim(each) for each in leaves):
        return None
    given = dict(zip((*model.params, *model.state_names), leaves, strict=True)) | dict(columns)
    count = max(map(np.size, given.values()))
    given = {name: np.broadcast_to(np.asarray(x, float), count) for name, x in given.items()}
    state = np.stack([given[name] for name in model.state_names], axis=-1)
    return {name: given[name] for name in model.params}, state


def _where(values: Mapping[str, np.ndarray], failed: np.ndarray) -> str:
    at = np.argmax(failed)
    return ", ".join(f"{name} = {x[at]:.6g}" for name, x in values.items()) or "the start"


def warn_of_few_substeps(model: Model, varied: Mapping[str, Any]) -> None:
    """Test a stroboscopic map at the corners of the values in `varied`. Other models pass."""
    flow = getattr(definition_of(model).rule.function, "flow", None)
    if not isinstance(flow, _Flow):
        return
    ends = [(np.min(each), np.max(each)) for each in varied.values()]
    corners = zip(*itertools.product(*ends), strict=True)
    if not (points := _points(model, dict(zip(varied, corners, strict=True)))):
        return
    with jax.enable_x64(True), np.errstate(all="ignore"):
        changes = _changes_on_doubling(flow, *points)
    if (changes > _NOTICEABLE).any():
        change = f"{changes.max():.2g} of its size" if changes.max() < 1 else "more than its size"
        warnings.warn(
            f"With twice its {flow.substeps} substeps, a step of {model.name} changes by {change} "
            f"at {_where(points[0], changes == changes.max())}. Raise substeps.",
            JaxbifWarning,
            stacklevel=3,
        )


def _is_aperiodic(flow: _Flow, values: Any, state: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    # Irrational shares of the period, which miss the jumps of a square wave.
    times = (np.arange(1, 9) * 0.5**0.5 % 1)[:, None] * lengths
    nearby = [state + 0.1 * (state == 0)]
    first, second = (flow.slopes(values, nearby, t)[0] for t in (times, times + lengths))
    first, second = (np.broadcast_to(x, (len(times), *state.shape)) for x in (first, second))
    return (np.abs(first - second) > _AGREEMENT * np.abs(first).max(axis=0)).any(axis=(0, 2))  # type: ignore[no-any-return]


def _changes_on_doubling(flow: _Flow, values: Any, state: np.ndarray) -> np.ndarray:
    """For each point, the largest change of a step, as a share of the largest state."""
    substeps, changes = min(flow.substeps, _MOST_CHECKED), np.zeros(len(state))
    for _ in range(_CHECKED_STEPS):
        coarse, fine = (flow.integrated(values, state, n) for n in (substeps, 2 * substeps))
        gap = np.nan_to_num(np.abs(coarse - fine), nan=np.inf, posinf=np.inf).max(axis=1)
        # Where the finer one fails too, so may the equation.
        changes = np.fmax(changes, gap / np.abs([state, fine]).max(axis=(0, 2)))
        state = fine
    # The error of a fourth-order method.
    return changes * (substeps / flow.substeps) ** 4
