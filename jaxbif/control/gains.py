"""The gains that place a controlled model's multipliers, and those that make it stable."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.bifurcation.families.family import double_precision
from jaxbif.concrete import needs_concrete_values
from jaxbif.control import linear
from jaxbif.control.laws import FeedbackLaw
from jaxbif.control.methods import state_feedback
from jaxbif.errors import InvalidValueError
from jaxbif.models.model import Model, definition_of, unpack
from jaxbif.models.ties import untied

# The multipliers at the corners of the triangle of stable gains.
_CORNER_POLES = np.array([[1, 1], [-1, -1], [1, -1]])


@dataclasses.dataclass(frozen=True, eq=False)
class StableGains:
    """The open triangle of gains for which a planar map's target is a sink.

    Attributes:
        names: The names of the two gains.
        corners: The gains that give the multipliers (1, 1), (−1, −1) and (1, −1), in three rows.
        gains: The model's own gains, by name.
        target: The fixed point, or the point of the cycle at which the control acts.

    >>> triangle = jb.control.stable_gains(jb.models.henon)
    >>> triangle.names, triangle.corners.shape
    (('sigma', 'theta'), (3, 2))
    """

    names: tuple[str, ...]
    corners: np.ndarray
    gains: Mapping[str, float]
    target: np.ndarray

    @property
    def edges(self) -> dict[str, np.ndarray]:
        """The edges of the triangle, by the bifurcation that the target has on each.

        Returns:
            The two ends, in rows, of the edges `neimark_sacker` (λ₁λ₂ = 1), `flip` (λ = −1) and
            `fold` (λ = 1).

        >>> jb.control.stable_gains(jb.models.henon).edges["flip"].shape
        (2, 2)
        """
        ends = {"neimark_sacker": [0, 1], "flip": [1, 2], "fold": [2, 0]}
        return {kind: self.corners[rows] for kind, rows in ends.items()}

    def contains(self, first: float | np.ndarray, second: float | np.ndarray) -> np.ndarray:
        """Return whether a pair of gains is strictly inside the triangle.

        Args:
            first: The value of the first gain, or an array of values.
            second: The value of the second gain. Arrays broadcast against each other.

        Returns:
            A boolean for each pair.

        >>> triangle = jb.control.stable_gains(jb.models.henon)
        >>> triangle.contains(np.array([-1.8, 0.0]), 1.0).tolist()
        [True, False]
        """
        a, b, c = self.corners

        def side(start: np.ndarray, end: np.ndarray, x: ArrayLike, y: ArrayLike) -> np.ndarray:
            return (end[0] - start[0]) * (y - start[1]) - (end[1] - start[1]) * (x - start[0])

        turn = np.sign(side(a, b, *c))
        ab, bc, ca = (turn * side(*ends, first, second) > 0 for ends in ((a, b), (b, c), (c, a)))
        return ab & bc & ca

    def __repr__(self) -> str:
        corners = ", ".join(f"({x:.10g}, {y:.10g})" for x, y in self.corners)
        return f"<The stable gains ({', '.join(self.names)}) lie in the triangle {corners}.>"


@needs_concrete_values("test given gains with `jb.multipliers`")
def place_poles(model: Model, poles: ArrayLike) -> dict[str, float]:
    """Return the gains that give the target these multipliers at the model's parameter values.

    Args:
        model: A result of `state_feedback` or `ogy`. Any other model is first given the default
            state feedback.
        poles: One multiplier per state. Complex ones come in conjugate pairs.

    Returns:
        The value of each gain by its name, ready for `with_params`.

    >>> controlled = jb.control.state_feedback(jb.models.logistic)
    >>> gains = jb.control.place_poles(controlled.with_params(r=4), [0.5])
    >>> round(gains["k_x"], 9)
    -2.5
    """
    wanted = linear.read_poles(poles, definition_of(model).size)
    with double_precision():
        plant, _ = _plant_of(model)
        return dict(zip(plant.law.gains, linear.gains_for(plant, wanted).tolist(), strict=True))


@needs_concrete_values("test given gains with `jb.multipliers`")
def stable_gains(model: Model) -> StableGains:
    """Return the exact triangle of the gains that stabilise the target of a planar map.

    Trace and determinant are affine in the gains, so Jury's triangle |trace| − 1 < determinant < 1
    maps to a triangle. Where the target is not controllable there is none, and this raises.

    Args:
        model: A result of `state_feedback` or `ogy`. Any other model is first given the default
            state feedback.

    Returns:
        The triangle, as a `StableGains`.

    >>> triangle = jb.control.stable_gains(jb.control.state_feedback(jb.models.henon))
    >>> bool(triangle.contains(-1.8, 1.0)), bool(triangle.contains(0.0, 0.0))
    (True, False)
    """
    if definition_of(model).size != 2:
        raise InvalidValueError(
            f"The stable gains form a triangle only for two states, and {model.name} has "
            f"{len(model.state_names)}. Use `place_poles`, or scan the gains with `jb.scan`."
        )
    with double_precision():
        plant, params = _plant_of(model)
        corners = np.array([linear.gains_for(plant, poles) for poles in _CORNER_POLES])
    names = plant.law.gains
    return StableGains(names, corners, {name: params[name] for name in names}, plant.state)


def _plant_of(model: Model) -> tuple[linear.Plant, dict[str, float]]:
    """Return the linearised control problem of a model, and the model's parameters."""
    law = definition_of(model).rule.function
    if model.ties and isinstance(untied(definition_of(model)).rule.function, FeedbackLaw):
        raise InvalidValueError(
            f"{model.name} was tied after its control was added, so its gains may not be free. "
            "Tie the free map, and then add the control."
        )
    if not isinstance(law, FeedbackLaw):
        return _plant_of(state_feedback(model))
    params = dict(zip(model.params, map(float, unpack(model)[1]), strict=True))
    return linear.linearize(law, params), params
