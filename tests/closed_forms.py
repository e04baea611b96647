"""The published models' equilibria and multipliers, derived on paper and not by autodiff."""

import numpy as np

ABSENT, SINK, SADDLE, SOURCE = 1, 3, 4, 5


def _roots(trace, determinant):
    root = np.sqrt(trace**2 - 4 * determinant + 0j)
    return (trace + root) / 2, (trace - root) / 2


def holling_refuge(h, K, a=0.002, c=0.01, alpha=2, beta=0.1, gamma=0.02, m=0.01):
    x = gamma / ((1 - m) * (c * beta - gamma * a))
    y = c * alpha * x * (1 - x / K) / gamma
    s1 = alpha * x / K - a * beta * (1 - m) ** 2 * x * y / (1 + a * (1 - m) * x) ** 2
    s2 = alpha * gamma * (1 - gamma * (1 + a * (1 - m) * K) / (c * beta * (1 - m) * K))
    invasion = c * beta * (1 - m) * K / (1 + a * (1 - m) * K) - gamma
    return {
        "extinction": ((0, 0), (1 + h * alpha, 1 - h * gamma)),
        "prey_only": ((K, 0), (1 - h * alpha, 1 + h * invasion)),
        "coexistence": ((x, y), _roots(2 - s1 * h, 1 - s1 * h + s2 * h**2)),
    }


def refuge_food(gamma, c, beta=0.2, delta=0.08):
    x = delta / (beta * (1 - c) - delta)
    y = (1 + x) * (1 - x / gamma) / (1 - c)
    corner = 1 - x / gamma + (1 - c) * x * y / (1 + x) ** 2
    coupling = (1 - c) ** 2 * beta * x * y / (1 + x) ** 3
    return {
        "extinction": ((0, 0), (np.e, np.exp(-delta))),
        "prey_only": ((gamma, 0), (0, np.exp(beta * (1 - c) * gamma / (1 + gamma) - delta))),
        "coexistence": ((x, y), _roots(corner + 1, corner + coupling)),
    }


def fear_refuge(h, m, alpha=0.5, K=9.99, b=0.02, beta=0.6, a=0.6, r=0.8, c=0.9):
    x = r / ((c * beta - a * r) * (1 - m))
    g, slope = r / c, beta * (1 - m) / (1 + a * (1 - m) * x) ** 2
    middle = g / x + b * K * x
    y = (np.sqrt(middle**2 - 4 * g / x * K * (b * x - alpha)) - middle) / (2 * g / x * K)
    corner = 1 + h * (alpha / (1 + K * y) - 2 * b * x - slope * y)
    coupling = h * (alpha * x * K / (1 + K * y) ** 2 + g) * h * c * slope * y
    prey = alpha / b
    invasion = c * beta * (1 - m) * prey / (1 + a * (1 - m) * prey) - r
    return {
        "extinction": ((0, 0), (1 + h * alpha, 1 - h * r)),
        "prey_only": ((prey, 0), (1 - h * alpha, 1 + h * invasion)),
        "coexistence": ((x, y), _roots(corner + 1, corner + coupling)),
    }


def gompertz(c, r):
    return {
        "prey_only": ((1, 0), (1 - r, np.exp(c - 1))),
        "coexistence": ((1 / c, r * np.log(c)), _roots(2 - r, 1 - r + r * np.log(c))),
    }


def expected(name, axes):
    """By equilibrium: its points, its labels, and the cells that are off every boundary."""
    grid = np.meshgrid(*axes.values(), indexing="ij")
    with np.errstate(all="ignore"):
        forms = globals()[name](*grid)
    result = {}
    for equilibrium, (point, multipliers) in forms.items():
        point = np.stack(np.broadcast_arrays(*point, grid[0])[:2], axis=-1).astype(float)
        moduli = np.abs(np.stack(np.broadcast_arrays(*multipliers, grid[0])[:2], axis=-1))
        labels = np.choose((moduli > 1).sum(axis=-1), [SINK, SADDLE, SOURCE])
        exists = (point >= 0).all(axis=-1)
        clear = ~(np.abs(moduli - 1) < 1e-9).any(axis=-1)
        result[equilibrium] = (
            np.where(exists[..., None], point, np.nan),
            np.where(exists, labels, ABSENT),
            clear,
        )
    return result
