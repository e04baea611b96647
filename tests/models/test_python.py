"""Rules written with NumPy, `math` and `if`, against the same functions called on numbers."""

import cmath
import functools
import math
import pickle
import threading
from math import pi, sin

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy import exp

import jaxbif as jb
from jaxbif.models.evaluation import evaluate
from jaxbif.models.model import definition_of

pytestmark = pytest.mark.usefixtures("x64")

MATRIX = np.array([[0.5, -1.0], [0.25, 2.0]])
RESPONSES = {"saturating": np.tanh}


def tent(x, slope=2):
    return slope * x if x < 0.5 else slope * (1 - x)


def cases(x, y):
    if x < 0 and not y < 0:
        z = -x
    elif 0 <= x < 1 or y > 1:
        z = math.sqrt(abs(x))
    elif x >= 1:
        return y, x
    else:
        z = 3
    return z, tent(y) + (x > 0) * y


def assigned(x, y):
    u = np.array([x, y], dtype=float)
    new, jacobian = np.zeros(2), np.eye(2)
    jacobian[0][1] = x
    new[0] = u @ u
    new[1:] += np.sin(u[:1])
    alias = new
    alias *= 2
    new[new < 0] = 0.5
    u[u > 1] -= 1
    return jacobian.T.dot(new) + np.roll(u, 1) - u.mean() * np.ones_like(u)


def local_imports(x, y):
    import math as m

    from numpy import cos

    return m.exp(-x * x), cos(y)


def ikeda(x, y):
    z = complex(x, y)
    z = 1 + 0.9 * z * cmath.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))
    return z.real, np.imag(z)


def mixed(x, y):
    weights = np.array([1.0, 2.0])
    z = jnp.dot(weights, jnp.stack([x, y])) + (MATRIX @ jnp.stack([x, y])).at[0].set(1).sum()
    z = jax.lax.fori_loop(0, 2, lambda _, v: np.cos(v) + max(v, y) + math.sin(x), z)
    return (z if jnp.exp(x) > 1 else jax.nn.relu(-z)), jnp.sin(np.array([x, y]))[1]


def mixed_on_numbers(x, y):
    z = x + 2 * y + 1 + MATRIX[1] @ [x, y]
    for _ in range(2):
        z = math.cos(z) + max(z, y) + math.sin(x)
    return (z if x > 0 else max(-z, 0)), math.sin(y)


class Population:
    rate = 1.5

    def growth(self, x):
        return math.exp(self.rate * (1 - x))

    def __call__(self, x, y):
        return x * self.growth(x), min(x, y)


RULES = {
    "numpy": lambda x, y: (x * np.exp(1 - y), np.where(x > 0, np.hypot(x, y), np.clip(y, 0, 1))),
    "imported names": lambda x, y: (sin(pi * x), exp(y) * np.float64(x)),
    "math": lambda x, y: (
        math.atan2(x, y) + math.log(1 + x * x, 3) + math.floor(x) + math.fmod(x, 0.7),
        math.gamma(x) + math.erf(y) + math.remainder(x, 0.7) + math.fsum(v for v in (x, y)),
    ),
    "builtins": lambda x, y: (
        max(x, y, 0.2) + min([x, y]) + float(y) + int(3 * x) + round(y, 1),
        max((x, y), key=abs) + sorted([x, y, 0.1])[1] + isinstance(x, float),
    ),
    "lists": lambda x, y: (
        np.sum([x, y]) + np.dot(MATRIX, [x, y])[1] + np.max([x, y]) + np.polyval([1, 2, 3], x),
        np.linalg.norm((x, y)) + np.interp(x, [0, 1], [2, 5]) + np.select([x < 0, y < 0], [1, x]),
    ),
    "matrices": lambda *u: np.linalg.solve(MATRIX, MATRIX @ np.tanh(u) + np.asarray(u) ** 2),
    "phases": lambda *u: u + np.sin(np.subtract.outer(u, u)).sum(axis=1),
    "joined": lambda x, y: np.concatenate([np.append([x], 1.0), np.zeros(1), [y]])[::3],
    "scipy": lambda x, y: (scipy.special.expit(x), RESPONSES["saturating"](y)),
    "cases": cases,
    "assigned": assigned,
    "local imports": local_imports,
    "complex": ikeda,
    "object": Population(),
    "method": Population().__call__,
    "partial": functools.partial(lambda f, x, y: (f(x), y), math.cos),
}


@pytest.mark.parametrize(
    ("rule", "plain"),
    [*((rule, rule) for rule in RULES.values()), (mixed, mixed_on_numbers)],
    ids=[*RULES, "mixed"],
)
def test_the_trace_is_the_function(rule, plain):
    traced = definition_of(jb.Model(rule, start=(0.3, 0.4))).rule
    points = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    expected = np.array([plain(*point) for point in points.tolist()], float)
    found = np.transpose(evaluate(traced.program(np.float64), *points.T))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    with jax.enable_x64(False):
        single = np.transpose(evaluate(traced.program(np.float32), *points.T))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-4, atol=1e-5)


def test_ties_and_nan_go_as_in_python():
    model = jb.Model(lambda x, y: (max(0.0, x), 1.0 if y >= 0.5 else 2.0), start=(0, 0))
    assert model.step((math.nan, 0.5)).tolist() == [0, 1]


def test_the_exponent_takes_the_slope_of_the_branch_that_is_taken():
    def rule(x, *, a=0.3):
        if x < 0:
            return math.sqrt(-x)
        return x / a if x < a else (1 - x) / (1 - a)

    exponent = jb.mle(jb.Model(rule, start=0.2), steps=50_000).value
    assert exponent == pytest.approx(-0.3 * math.log(0.3) - 0.7 * math.log(0.7), abs=0.01)


def test_growth_angles_and_equilibria_are_found_in_them_too():
    @jb.model(start=(0.5, 0.1, 0.1), equilibria={"rest": lambda r: (np.log(r), 0, 0)})
    def rule(x, y, z, *, r=2.0):
        y = math.fmod(y + math.sin(y), 2 * pi)
        if y < 0:
            y += 2 * pi
        return x * np.exp(math.log(r) - x), y, 2 * z - int(2 * z)

    assert (rule.growth, rule.angles) == (("x",), {"y": (0, 2 * pi), "z": (0, 1)})
    sent = pickle.loads(cloudpickle.dumps(rule))
    np.testing.assert_allclose(sent.step((1, 0, 0.75)), [2 / math.e, 0, 0.5])


def test_independent_tests_share_their_work():
    model = jb.Model(lambda *u: [tent(x) for x in u], start=[0.1] * 6)
    assert len(definition_of(model).rule.program(np.float64).operations) <= 6 * 6


def test_a_path_that_gives_up_has_no_value():
    def rule(x):
        assert x < 10
        if x < 0:
            raise ValueError("negative")
        if x < 1:
            return 2 * x

    model = jb.Model(rule, start=0.1)
    np.testing.assert_array_equal(
        [model.step(x)[0] for x in (-1, 0.25, 2, 11)], [np.nan, 0.5, np.nan, np.nan]
    )


def looping(x):
    while x > 1:
        x -= 1
    return x


def catching(x):
    try:
        return {0: 0.5, 1: 0.25}[int(x)]
    except Exception:
        return 0.0


def faulty_branch(x):
    return x if x > 0 else np.ones(2) @ np.array([x, x, x])


@pytest.mark.parametrize(
    ("rule", "size", "advice"),
    [
        (looping, 1, "`while`.*`%`"),
        (lambda *u: [tent(x) for x in u], 9, "more than 256 ways"),
        (catching, 1, "cannot follow `try`"),
        (lambda x: x if type(x) is float else -x, 1, "argument's type"),
        (faulty_branch, 1, "failed when it was tried"),
    ],
)
def test_what_cannot_be_exact_is_refused(rule, size, advice):
    with pytest.raises(jb.JaxbifError, match=advice):
        jb.Model(rule, start=[0.1] * size)


def test_other_threads_see_the_real_libraries():
    seen = set()

    def look():
        seen.add((math.sin, np.exp, sin, max, float))

    def rule(x):
        thread = threading.Thread(target=observers[0])
        thread.start()
        thread.join()
        return max(math.sin(x), np.exp(x))

    # In a list, so that it is not copied along with the rule.
    observers = [look]
    look()
    jb.Model(rule, start=0.1)
    assert len(seen) == 1
