"""The linearised control problem at the target, and pole placement for it."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import hessenberg

from jaxbif.bifurcation.families.family import Floats, eigenvalues, spell_state
from jaxbif.bifurcation.results import spell_cycle, spell_multipliers
from jaxbif.control.laws import Feedback
from jaxbif.errors import InvalidTypeError, InvalidValueError


class Plant(NamedTuple):
    """With gains k, each period multiplies the offset from the target by `matrix` − `input`·kᵀ."""

    law: Feedback
    state: Floats
    matrix: Floats
    input: Floats


@functools.partial(jax.jit, static_argnums=0)
def _linearized(law: Feedback, values: dict[str, Array]) -> tuple[Array, Array, Array]:
    state = jnp.stack(law.target(**values))
    matrix, column = jax.jacfwd(
        lambda x, signal: jnp.stack(law.around(tuple(x), values, signal)), argnums=(0, 1)
    )(state, jnp.zeros((), state.dtype))
    return state, matrix, column


def linearize(law: Feedback, params: Mapping[str, Any]) -> Plant:
    values = {name: np.float64(value) for name, value in params.items()}
    plant = Plant(law, *map(np.asarray, _linearized(law, values)))
    if not np.isfinite(plant.state).all():
        raise InvalidValueError(
            "The target does not exist at these parameter values, or cannot be reached from those "
            "at which the control was built. Build the control at the values you want."
        )
    if not (np.isfinite(plant.matrix).all() and np.isfinite(plant.input).all()):
        raise InvalidValueError(
            f"The map has no derivative at the target {_place(plant)}. Choose another `target`."
        )
    return plant


def _place(plant: Plant) -> str:
    return spell_state(plant.law.target.definition.rule.state_names, plant.state)


def read_poles(poles: Any, size: int) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(poles, complex))
    except (TypeError, ValueError):
        raise InvalidTypeError(f"poles must be {size} number(s), not {poles!r}.") from None
    if values.shape != (size,) or not np.isfinite(values).all():
        raise InvalidValueError(
            f"poles needs {size} finite number(s), one per state, not {poles!r}."
        )
    if np.abs(np.poly(values).imag).max() > 1e-12:
        raise InvalidValueError(f"Complex poles must come in conjugate pairs, unlike {poles!r}.")
    return values


def gains_for(plant: Plant, poles: Floats) -> Floats:
    """Ackermann's formula in the controller Hessenberg form, where it needs no inverse.

    `scipy.signal.place_poles` refuses a repeated pole, which the triangle's corners have.
    """
    size, scale = len(plant.state), np.array(plant.law.target.scale)
    # One orthogonal reduction turns the input into the first axis and the matrix into Hessenberg.
    bordered = np.zeros((size + 1, size + 1))
    bordered[1:, 0], bordered[1:, 1:] = plant.input / scale, plant.matrix * scale / scale[:, None]
    reduced, basis = hessenberg(bordered, calc_q=True)
    matrix, links = reduced[1:, 1:], np.diag(reduced, -1)
    weak = np.abs(links) <= 1e-12 * np.abs(matrix).max()
    weak[0] = np.abs(links[0]) * _unit(plant) <= 1e-12
    if weak.any():
        first = int(weak.argmax())
        period = plant.law.target.period
        subject = f"{spell_cycle(period)} {'through ' * (period > 1)}{_place(plant)}"
        raise InvalidValueError(
            f"The {subject} is not controllable through {plant.law.actuator}: no gain moves its "
            f"{spell_multipliers(eigenvalues(matrix[first:, first:]))}. Act on another state or "
            "parameter, or choose another `target`."
        )
    row = np.eye(size, dtype=complex)[-1]
    for pole in poles:
        row = row @ matrix - pole * row
    return basis[1:, 1:] @ row.real / links.prod() / scale


def _unit(plant: Plant) -> float:
    """The size of the actuator, against which an input of mere rounding error is told."""
    target, actuator = plant.law.target, plant.law.actuator
    rule = target.definition.rule
    sizes = dict(
        zip(rule.state_names + rule.param_names, target.scale + target.params, strict=True)
    )
    return abs(sizes[actuator]) or 1.0
