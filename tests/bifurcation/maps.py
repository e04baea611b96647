"""Maps that declare nothing but a start. Tests share them, and so their compiled programs."""

import jax.numpy as jnp
import numpy as np

import jaxbif as jb

_COEFFICIENTS = {f"{kind}{power}": 0.0 for kind in "cab" for power in range(6)}


def _polynomial(x, *, a=0.0, b=0.0, ab=0.0, aa=0.0, bb=0.0, **k):
    terms = sum((k[f"c{n}"] + a * k[f"a{n}"] + b * k[f"b{n}"]) * x**n for n in range(6))
    return terms + ab * a * a + (aa * a * a + bb * b * b) * x


# x' = Σ (cₙ + a·aₙ + b·bₙ)·xⁿ + ab·a² + (aa·a² + bb·b²)·x
polynomial = jb.Model(_polynomial, start=0.1, params=_COEFFICIENTS)


@jb.model(start=(0.1, 0.1))
def generalized_henon(x, y, *, a=0.0, b=0.0, R=-0.5):
    return y, a - b * x - y * y + R * x * y


def henon3_rule(x, y, z, *, a=0.0, b=0.2):
    return y, z, a + b * x + 0.3 * y - z * z


henon3 = jb.Model(henon3_rule, start=(0.1, 0.1, 0.1))


@jb.model(start=(0.1, 0.1))
def rotation(x, y, *, a=0.0, b=-1.0, angle=1.0):
    """z' = exp(i·angle)·z·(1 + a + b|z|² − |z|⁴), whose coefficient is 2b when ‖q‖ = 1."""
    square = x * x + y * y
    gain = 1 + a + b * square - square**2
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return gain * (cosine * x - sine * y), gain * (sine * x + cosine * y)


@jb.model(start=(2e8, 1e-8))
def rescaled_holling(u, v, *, h=2.5, K=50.0):
    """`holling_refuge` with u = 1e7·x and v = 1e-9·y."""
    x, y = u * 1e-7, v * 1e9
    eaten = 0.099 * x / (1 + 0.00198 * x) * y
    return 1e7 * (x + h * (2 * x * (1 - x / K) - eaten)), 1e-9 * (y + h * (0.01 * eaten - 0.02 * y))


def undeclared(model):
    return model.with_equilibria(None).with_box(None).with_domain(None)


def only(results, kind):
    [result] = [each for each in results if each.kind == kind]
    return result


def holling_sums(K, a=0.002, c=0.01, alpha=2.0, beta=0.1, gamma=0.02, m=0.01):
    """S₁ and S₂ of the characteristic polynomial λ² − (2 − S₁h)λ + 1 − S₁h + S₂h²."""
    K = np.asarray(K)
    x = gamma / ((1 - m) * (c * beta - gamma * a))
    y = c * alpha * x * (1 - x / K) / gamma
    first = alpha * x / K - a * beta * (1 - m) ** 2 * x * y / (1 + a * (1 - m) * x) ** 2
    return first, alpha * gamma * (1 - gamma * (1 + a * (1 - m) * K) / (c * beta * (1 - m) * K))


@jb.model(start=(0.7, 0.4))
def kopel(x, y, *, mu=3.3, rho=0.5):
    """Kopel's duopoly, which is symmetric in x and y."""
    return (1 - rho) * x + rho * mu * y * (1 - y), (1 - rho) * y + rho * mu * x * (1 - x)
