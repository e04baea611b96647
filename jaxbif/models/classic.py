"""Textbook maps with well-known values."""

import math
from typing import Any

import jax.numpy as jnp

from jaxbif.models.model import Model


def logistic() -> Model:
    def logistic(x: Any, *, r: Any = 3.7) -> Any:
        """The logistic map."""
        return r * x * (1 - x)

    return Model(
        logistic,
        start=0.2,
        box={"x": (0, 1)},
        equilibria={"origin": 0, "interior": lambda r: 1 - 1 / r},
    )


def ricker() -> Model:
    def ricker(x: Any, *, a: Any = 10.0) -> Any:
        """Ricker's stock and recruitment map."""
        return a * x * jnp.exp(-x)

    return Model(
        ricker,
        start=0.5,
        domain="nonnegative",
        box={"x": (0, 8)},
        growth="x",
        equilibria={"extinction": 0, "interior": lambda a: jnp.log(a)},
    )


def henon() -> Model:
    def henon(x: Any, y: Any, *, a: Any = 1.4, b: Any = 0.3) -> Any:
        """Hénon's quadratic map of the plane."""
        return 1 - a * x**2 + y, b * x

    def fixed_point(a: Any, b: Any, sign: int) -> Any:
        # Of the two forms of a quadratic's root, take the one that does not cancel.
        root = sign * jnp.sqrt((1 - b) ** 2 + 4 * a)
        x = jnp.where((1 - b) * root > 0, 2 / (1 - b + root), (root - (1 - b)) / (2 * a))
        return x, b * x

    return Model(
        henon,
        start=(0.1, 0.1),
        box={"x": (-2, 2), "y": (-1, 1)},
        equilibria={
            "plus": lambda a, b: fixed_point(a, b, 1),
            "minus": lambda a, b: fixed_point(a, b, -1),
        },
    )


def lozi() -> Model:
    def lozi(x: Any, y: Any, *, a: Any = 1.7, b: Any = 0.5) -> Any:
        """Lozi's piecewise linear map of the plane."""
        return 1 - a * jnp.abs(x) + b * y, x

    def fixed_point(a: Any, b: Any, side: int) -> Any:
        x = 1 / (1 + side * a - b)
        return (jnp.where(side * x > 0, x, jnp.nan),) * 2

    return Model(
        lozi,
        start=(-0.1, 0.1),
        box={"x": (-2, 2), "y": (-2, 2)},
        equilibria={
            "right": lambda a, b: fixed_point(a, b, 1),
            "left": lambda a, b: fixed_point(a, b, -1),
        },
    )


def delayed_logistic() -> Model:
    def delayed_logistic(x: Any, y: Any, *, r: Any = 2.1, eps: Any = 0.0) -> Any:
        """The logistic map with a delay of one step and constant immigration."""
        return r * x * (1 - y) + eps, x

    def fixed_point(r: Any, eps: Any, sign: int) -> Any:
        root = sign * jnp.sqrt((r - 1) ** 2 + 4 * r * eps)
        x = jnp.where((r - 1) * root >= 0, (r - 1 + root) / (2 * r), 2 * eps / (root - (r - 1)))
        return x, x

    return Model(
        delayed_logistic,
        start=(0.4, 0.4),
        box={"x": (0, 1), "y": (0, 1)},
        equilibria={
            "plus": lambda r, eps: fixed_point(r, eps, 1),
            "minus": lambda r, eps: fixed_point(r, eps, -1),
        },
    )


def circle() -> Model:
    def circle(x: Any, *, omega: Any = 0.5, K: Any = 2.0) -> Any:
        """Arnold's sine circle map."""
        return x + omega - K * jnp.sin(math.tau * x) / math.tau

    return Model(circle, start=0.1, angles={"x": 1.0})
