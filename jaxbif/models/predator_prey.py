"""The predator-prey maps. x is the prey and y the predator; docs/models.md gives the sources."""

from typing import Any

import jax.numpy as jnp

from jaxbif.models.discretize import euler, semi_discrete
from jaxbif.models.model import Model


def _positive_root(a: Any, b: Any, c: Any) -> Any:
    """The root of a·y² + b·y + c that stays finite as a goes to 0, for b > 0."""
    return -2 * c / (b + jnp.sqrt(b * b - 4 * a * c))


def refuge_food() -> Model:
    def refuge_food(
        x: Any,
        y: Any,
        *,
        alpha: Any = 0.0,
        beta: Any = 0.2,
        gamma: Any = 3.6,
        delta: Any = 0.08,
        xi: Any = 0.0,
        c: Any = 0.3,
    ) -> Any:
        """Prey refuge and additional food for the predator (Hong and Zhang, 2023)."""
        saturation = 1 + alpha * xi + x
        return (
            x * (1 - x / gamma - (1 - c) * y / saturation),
            y * (beta * ((1 - c) * x + xi) / saturation - delta),
        )

    def coexistence(alpha: Any, beta: Any, gamma: Any, delta: Any, xi: Any, c: Any) -> Any:
        x = (delta + (alpha * delta - beta) * xi) / (beta * (1 - c) - delta)
        return x, (1 + alpha * xi + x) * (1 - x / gamma) / (1 - c)

    return semi_discrete(
        refuge_food,
        start=(1.3, 2.0),
        domain="nonnegative",
        box={"x": (0, 12), "y": (0, 12)},
        equilibria={
            "extinction": (0, 0),
            "prey_only": lambda gamma: (gamma, 0),
            "coexistence": coexistence,
        },
    )


def fear_refuge() -> Model:
    def fear_refuge(
        x: Any,
        y: Any,
        *,
        alpha: Any = 0.5,
        K: Any = 9.99,
        b: Any = 0.02,
        beta: Any = 0.6,
        m: Any = 0.46,
        a: Any = 0.6,
        r: Any = 0.8,
        c: Any = 0.9,
    ) -> Any:
        """Fear of the predator and a prey refuge (Li, Zhang and Wang, 2024)."""
        response = beta * (1 - m) * x / (1 + a * (1 - m) * x)
        return alpha * x / (1 + K * y) - b * x**2 - response * y, -r * y + c * response * y

    def coexistence(alpha: Any, K: Any, b: Any, beta: Any, m: Any, a: Any, r: Any, c: Any) -> Any:
        x = r / ((c * beta - a * r) * (1 - m))
        pressure = r / (c * x)
        return x, _positive_root(pressure * K, pressure + b * K * x, b * x - alpha)

    return euler(
        fear_refuge,
        h=4.0,
        start=(24.0, 0.001),
        domain="nonnegative",
        box={"x": (0, 35), "y": (0, 0.01)},
        equilibria={
            "extinction": (0, 0),
            "prey_only": lambda alpha, b: (alpha / b, 0),
            "coexistence": coexistence,
        },
    )


def gompertz() -> Model:
    def gompertz(
        x: Any, y: Any, *, r: Any = 0.3, k: Any = 1.0, a: Any = 1.0, c: Any = 2.8, d: Any = 1.0
    ) -> Any:
        """Gompertz growth of the prey and a linear functional response (Li and Xie)."""
        return x * (r * jnp.log(k / x) - a * y), y * (a * c * x - d)

    return semi_discrete(
        gompertz,
        start=(0.25, 1.0),
        domain="nonnegative",
        box={"x": (0, 2), "y": (0, 4)},
        equilibria={
            "prey_only": lambda k: (k, 0),
            "coexistence": lambda r, k, a, c, d: (d / (a * c), r / a * jnp.log(a * c * k / d)),
        },
    )


def holling_refuge() -> Model:
    def holling_refuge(
        x: Any,
        y: Any,
        *,
        a: Any = 0.002,
        c: Any = 0.01,
        K: Any = 50.0,
        alpha: Any = 2.0,
        beta: Any = 0.1,
        gamma: Any = 0.02,
        m: Any = 0.01,
    ) -> Any:
        """A Holling type II response and a prey refuge (Ahmed and Yazdani, 2022)."""
        eaten = beta * (1 - m) * x / (1 + a * (1 - m) * x) * y
        return alpha * x * (1 - x / K) - eaten, c * eaten - gamma * y

    def coexistence(a: Any, c: Any, K: Any, alpha: Any, beta: Any, gamma: Any, m: Any) -> Any:
        x = gamma / ((1 - m) * (c * beta - gamma * a))
        return x, c * alpha * x * (1 - x / K) / gamma

    return euler(
        holling_refuge,
        h=2.5,
        start=(21.0, 12.0),
        domain="nonnegative",
        box={"x": (0, 50), "y": (0, 25)},
        equilibria={
            "extinction": (0, 0),
            "prey_only": lambda K: (K, 0),
            "coexistence": coexistence,
        },
    )


def sqrt_fear() -> Model:
    def sqrt_fear(
        x: Any, y: Any, *, r: Any = 1.0, K: Any = 0.5, alpha: Any = 0.5, beta: Any = 0.7
    ) -> Any:
        """Fear of the predator and a square-root response (equation 1 of Li, Zhang and Wang)."""
        eaten = y * jnp.sqrt(x)
        return r * x * (1 - x) / (1 + K * y) - eaten, beta * eaten - alpha * y

    def coexistence(r: Any, K: Any, alpha: Any, beta: Any) -> Any:
        root = alpha / beta
        x = jnp.where(root >= 0, root**2, jnp.nan)
        return x, _positive_root(K, 1, -r * root * (1 - x))

    return euler(
        sqrt_fear,
        h=2.0,
        start=(0.5, 0.3),
        domain="nonnegative",
        box={"x": (0, 1.2), "y": (0, 1)},
        equilibria={"extinction": (0, 0), "prey_only": (1, 0), "coexistence": coexistence},
    )
