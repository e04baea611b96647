"""The maps of the accuracy benchmark, written so that they can also be printed as C++.

Each takes a namespace of functions, the state and the two scanned parameters. A forced map
also takes the index of the step or a random draw. For a built-in model this is a second,
independent statement of its equations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

GOLDEN_MEAN = (math.sqrt(5) - 1) / 2
# jaxbif treats more than 32 states as a lattice. An even ring can settle into a zigzag pattern.
SITES = 34


class Case(NamedTuple):
    """A map, its start, and the ranges of the two parameters that are scanned.

    Attributes:
        logs: Whether `rule` maps the logarithms of the populations.
        forcing: "time" if the last argument of `rule` is the index of the step, and "noise" if it
            is a standard normal draw.
        forcing_period: The number of steps after which a forcing by "time" repeats, if it does.
        ring: Whether the states are sites on a ring. Then `rule` takes a site's left neighbour,
            the site and its right neighbour, and returns the site's next value.
        padding: The number of states that jaxbif is given beside the map's own. They follow the
            first state and do not act on it, so they change no regime and no period.
        halves: The same planar map for (x + y)/2 and (x − y)/2, which the long run then uses.
            Rounding cannot put it on a diagonal, since a number near 0 keeps all its digits.
    """

    rule: Callable
    start: tuple[float, ...]
    window: dict[str, tuple[float, float]]
    built_in: str | None = None
    logs: bool = False
    nonnegative: bool = False
    modulus: float | None = None
    forcing: str | None = None
    forcing_period: int | None = None
    ring: bool = False
    padding: int = 0
    halves: Callable | None = None

    @property
    def is_aperiodic(self):
        """Whether the map has a forcing that never repeats, and therefore no cycles."""
        return bool(self.forcing and not self.forcing_period)


def holling_refuge(m, x, y, h, K):
    g = 0.099 * x / (1 + 0.00198 * x)
    return x + h * (2 * x * (1 - x / K) - g * y), y + h * (0.01 * g * y - 0.02 * y)


def fear_refuge(m, x, y, h, refuge):
    g = 0.6 * (1 - refuge) * x / (1 + 0.6 * (1 - refuge) * x)
    prey = 0.5 * x / (1 + 9.99 * y) - 0.02 * x * x - g * y
    return x + h * prey, y + h * (0.9 * g * y - 0.8 * y)


def sqrt_fear(m, x, y, h, beta):
    eaten = y * m.sqrt(x)
    return x + h * (x * (1 - x) / (1 + 0.5 * y) - eaten), y + h * (beta * eaten - 0.5 * y)


def refuge_food(m, u, v, gamma, c, beta=0.2):
    x, y = m.exp(u), m.exp(v)
    return u + 1 - x / gamma - (1 - c) * y / (1 + x), v + beta * (1 - c) * x / (1 + x) - 0.08


def gompertz(m, u, v, c, r):
    return u - r * u - m.exp(v), v + c * m.exp(u) - 1


def competition(m, u, v, r, a):
    x, y = m.exp(u), m.exp(v)
    return u + r * (1 - x - a * y), v + 2.4 * (1 - y - 0.6 * x)


def ikeda(m, x, y, u, k):
    t = 0.4 - k / (1 + x * x + y * y)
    return 1 + u * (x * m.cos(t) - y * m.sin(t)), u * (x * m.sin(t) + y * m.cos(t))


def tinkerbell(m, x, y, a, b):
    return x * x - y * y + a * x + b * y, 2 * x * y + 2 * x + 0.5 * y


def coupled_logistic(m, x, y, r, e):
    return r * x * (1 - x) + e * (y - x), r * y * (1 - y) + e * (x - y)


def host_parasitoid(m, x, y, r, a):
    return x * m.exp(r * (1 - x) - a * y), x * (1 - m.exp(0 - a * y))


def flour_beetle(m, larvae, pupae, adults, c, mu):
    eggs = 6.598 * adults * m.exp(0 - 0.01209 * larvae - 0.01155 * adults)
    return eggs, 0.7945 * larvae, pupae * m.exp(0 - c * adults) + adults * (1 - mu)


def small_steps(m, x, y, K, d):
    eaten = x * y / (1 + x)
    return x + 0.02 * (x * (1 - x / K) - eaten), y + 0.02 * (eaten - d * y)


def circle(m, x, omega, K):
    lift = x + omega - K * m.sin(math.tau * x) / math.tau
    return (lift - m.floor(lift),)


def chialvo(m, x, y, a, b):
    return x * x * m.exp(y - x) + 0.03, a * y - b * x + 0.28


def border_collision(m, x, y, left, right):
    return (left + right) / 2 * x + (right - left) / 2 * m.abs(x) + y + 1, 0 - 0.3 * x


def gumowski_mira(m, x, y, mu, a):
    def g(z):
        return mu * z + 2 * (1 - mu) * z * z / (1 + z * z)

    following = y + a * (1 - 0.05 * y * y) * y + g(x)
    return following, g(following) - x


def logistic_ring(m, left, x, right, r, e):
    def f(z):
        return r * z * (1 - z)

    return (1 - e) * f(x) + e / 2 * (f(left) + f(right))


def seasonal_ring(m, left, x, right, r, e, n):
    return logistic_ring(m, left, x, right, r + 0.1 * m.cos(math.tau * n / 3), e)


def seasonal_ricker(m, u, r, e, n):
    return (u + r * (1 + e * m.sin(math.tau * n / 12)) - m.exp(u),)


def quasiperiodic_logistic(m, x, r, e, n):
    # With e below 1 the growth rate stays below 4, so the orbit stays in the unit interval.
    return ((r + e * (4 - r) * m.cos(math.tau * GOLDEN_MEAN * n)) * x * (1 - x),)


def noisy_ricker(m, u, r, sigma, xi):
    # No draw can make this orbit fail, so its regime does not depend on which draws it gets.
    return (u + r * (1 - m.exp(u)) + sigma * xi,)


def kopel(m, x, y, mu, rho):
    return (1 - rho) * x + rho * mu * y * (1 - y), (1 - rho) * y + rho * mu * x * (1 - x)


def kopel_halves(m, s, d, mu, rho):
    return (1 - rho) * s + rho * mu * (s - s * s - d * d), d * (1 - rho - rho * mu * (1 - 2 * s))


def mixed_logistic(m, x, y, r, e):
    f, g = r * x * (1 - x), r * y * (1 - y)
    return f + e * (g - f), g + e * (f - g)


def mixed_logistic_halves(m, s, d, r, e):
    return r * (s - s * s - d * d), (1 - 2 * e) * r * d * (1 - 2 * s)


def opposed_cubic(m, x, y, a, e):
    f, g = x * (a - x * x), y * (a - y * y)
    return f - e * (f + g), g - e * (f + g)


def opposed_cubic_halves(m, s, d, a, e):
    return (1 - 2 * e) * s * (a - s * s - 3 * d * d), d * (a - d * d - 3 * s * s)


PUBLISHED = {
    "holling_refuge": Case(
        holling_refuge, (21, 12), {"h": (0.5, 6), "K": (15, 220)}, "holling_refuge", False, True
    ),
    "refuge_food": Case(
        refuge_food, (1.3, 2), {"gamma": (0.5, 12), "c": (0, 0.6)}, "refuge_food", True
    ),
    "fear_refuge": Case(
        fear_refuge, (24, 0.001), {"h": (3.5, 6.1), "m": (0, 0.6)}, "fear_refuge", False, True
    ),
    "gompertz": Case(gompertz, (0.25, 1), {"c": (0.5, 5), "r": (0.05, 2.5)}, "gompertz", True),
    "henon": Case(
        lambda m, x, y, a, b: (1 - a * x * x + y, b * x),
        (0.1, 0.1),
        {"a": (0, 1.4), "b": (-0.3, 0.3)},
        "henon",
    ),
}
OTHERS = {
    "refuge_food, hard": Case(
        lambda m, u, v, gamma, beta: refuge_food(m, u, v, gamma, 0.3, beta),
        (1.3, 2),
        {"gamma": (0.5, 12), "beta": (0.1, 2)},
        "refuge_food",
        True,
    ),
    "sqrt_fear": Case(
        sqrt_fear, (0.5, 0.3), {"h": (0.5, 4), "beta": (0.4, 0.9)}, "sqrt_fear", False, True
    ),
    "lozi": Case(
        lambda m, x, y, a, b: (1 - a * m.abs(x) + b * y, x),
        (-0.1, 0.1),
        {"a": (0, 2), "b": (-0.9, 0.9)},
        "lozi",
    ),
    "circle": Case(circle, (0.1,), {"omega": (0.003, 0.998), "K": (0, 3)}, "circle", modulus=1),
    "Ikeda": Case(ikeda, (0.1, 0.1), {"u": (0.3, 0.95), "k": (3, 9)}),
    "Tinkerbell": Case(tinkerbell, (-0.1, -0.1), {"a": (0.2, 0.95), "b": (-0.65, -0.4)}),
    "coupled logistic": Case(coupled_logistic, (0.2, 0.45), {"r": (2.6, 3.9), "e": (0, 0.3)}),
    "Ricker competition": Case(competition, (0.3, 0.6), {"r": (0.5, 4), "a": (0, 1.5)}, logs=True),
    "host-parasitoid": Case(host_parasitoid, (0.5, 0.2), {"r": (0.3, 3.2), "a": (0.5, 5)}),
    "flour beetle (3-D)": Case(flour_beetle, (250, 5, 100), {"c": (0, 1), "mu": (0.05, 0.99)}),
    "Hénon (3-D)": Case(
        lambda m, x, y, z, a, b: (a - y * y - b * z, x, y),
        (0.1, 0.2, 0.3),
        {"a": (0.2, 1.8), "b": (-0.4, 0.4)},
    ),
    "Rulkov (slow-fast)": Case(
        lambda m, x, y, a, s: (a / (1 + x * x) + y, y - 0.001 * (x - s)),
        (-1, -2.9),
        {"a": (1.5, 5), "s": (-2, 0)},
    ),
    "Euler, step 0.02": Case(small_steps, (1, 1), {"K": (0.5, 6), "d": (0.2, 0.7)}),
    "Chialvo (slow-fast)": Case(chialvo, (1, 1), {"a": (0.85, 0.995), "b": (0.02, 0.6)}),
    "Holmes": Case(
        lambda m, x, y, a, b: (y, a * y - y * y * y - b * x),
        (0.1, 0.2),
        {"a": (1.8, 3.1), "b": (-0.4, 0.8)},
    ),
    "border collision": Case(border_collision, (0.1, 0.1), {"left": (-1, 1.6), "right": (-3, 0)}),
    "Gumowski-Mira": Case(gumowski_mira, (0.1, 0.1), {"mu": (-0.9, 0.4), "a": (0.002, 0.05)}),
}
_KOPEL = Case(kopel, (0.7, 0.4), {"mu": (2, 4), "rho": (0.3, 1.9)}, halves=kopel_halves)
SYMMETRIC = {
    "Kopel": _KOPEL,
    "Kopel, from the diagonal": _KOPEL._replace(start=(0.4, 0.4)),
    "synchronising logistic": Case(
        mixed_logistic,
        (0.2, 0.45),
        {"r": (3.5, 3.99), "e": (0.02, 0.3)},
        halves=mixed_logistic_halves,
    ),
    "opposed cubic": Case(
        opposed_cubic,
        (0.7, -0.2),
        {"a": (2.1, 2.95), "e": (0.02, 0.4)},
        halves=opposed_cubic_halves,
    ),
}
# This start has none of the ring's symmetries, which an orbit would keep.
RING_START = tuple(0.1 + 0.8 * (GOLDEN_MEAN * i * i % 1) for i in range(1, SITES + 1))
FORCED_AND_LATTICES = {
    "logistic ring (lattice)": Case(
        logistic_ring, RING_START, {"r": (2.82, 3.95), "e": (0.02, 0.6)}, ring=True
    ),
    "padded Hénon (lattice)": PUBLISHED["henon"]._replace(built_in=None, padding=SITES - 2),
    "padded coupled logistic (lattice)": OTHERS["coupled logistic"]._replace(padding=SITES - 2),
    "seasonal ring (lattice)": Case(
        seasonal_ring,
        RING_START,
        {"r": (2.8, 3.88), "e": (0.02, 0.6)},
        forcing="time",
        forcing_period=3,
        ring=True,
    ),
    "seasonal Ricker": Case(
        seasonal_ricker,
        (0.5,),
        {"r": (1.2, 3.4), "e": (0.02, 0.8)},
        logs=True,
        forcing="time",
        forcing_period=12,
    ),
    "quasiperiodic logistic": Case(
        quasiperiodic_logistic, (0.3,), {"r": (2.6, 3.9), "e": (0.02, 0.98)}, forcing="time"
    ),
    "noisy Ricker": Case(
        noisy_ricker, (0.5,), {"r": (1.2, 3.6), "sigma": (0.01, 0.5)}, logs=True, forcing="noise"
    ),
}
