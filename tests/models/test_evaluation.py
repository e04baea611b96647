import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxbif.models import evaluation
from jaxbif.models.program import trace

pytestmark = pytest.mark.usefixtures("x64")

X = np.array([-2.5, -0.7, -0.0, 0.0, 0.3, 0.5, 1.5, 3e10, np.inf, np.nan])
Y = np.array([[-1.3], [0.25], [2.0]])
MATRIX = np.arange(6.0).reshape(2, 3)
UNARY = """abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor
    log log10 log1p negative round sign sin sinh sqrt square tan tanh trunc isfinite"""
BINARY = "add arctan2 divide floor_divide fmod hypot maximum minimum mod power less equal"


def scalars(x, y):
    whole = x.astype(jnp.int32)
    return [
        *(getattr(jnp, name)(x) for name in UNARY.split()),
        *(getattr(jnp, name)(x, y) for name in BINARY.split()),
        *(x**-2, lax.round(x), lax.rsqrt(x), jax.nn.sigmoid(x), jnp.clip(x, -1.0, y)),
        *(whole, lax.div(whole, np.int32(-2)), whole % 3, special.erf(x), special.gammaln(y)),
        jnp.where((x > 0) & ~(y > 0) | (x == y), x, 2.0),
        1.5,
    ]


def arrays(x, y):
    v = jnp.stack([jnp.tanh(x), y, jnp.ones_like(y)])
    grid = jnp.outer(v, v + jnp.arange(3.0))
    return [
        *(MATRIX @ v),
        *(jnp.roll(v, 1) + v[::-1] * jnp.cumsum(v)),
        *(grid.T.reshape(9)[1::3]),
        *(grid.sum(0).max(), v.prod(), v[y.astype(int)], jnp.any(v > 1)),
    ]


def loops(x, y):
    def stage(total, weight):
        return total * y + weight, total

    total, partial = lax.scan(stage, x, np.arange(3.0), reverse=True)
    return [
        *(total, *partial, jax.nn.relu(x)),
        lax.fori_loop(0, 3, lambda _, z: z * y + 1, x),
        lax.while_loop(lambda z: z < 10, lambda z: z + y * y, y),
        lax.cond(y > 0, jnp.sin, jnp.cos, y),
    ]


def by_jax(function):
    x, y = (each.ravel() for each in np.broadcast_arrays(X, Y))
    return [np.reshape(each, (len(Y), len(X))) for each in jax.jit(jax.vmap(function))(x, y)]


@pytest.mark.parametrize("function", [scalars, arrays, loops])
def test_numpy_gives_what_jax_gives(function, monkeypatch):
    monkeypatch.delattr(evaluation, "_compiled")
    found = evaluation.evaluate(trace(function, 2, np.float64), X, Y)
    for index, (value, expected) in enumerate(zip(found, by_jax(function), strict=True)):
        np.testing.assert_allclose(value, expected, rtol=1e-13, err_msg=f"output {index}")


def test_an_unusual_operation_is_left_to_jax_even_inside_jit():
    program = trace(lambda x, y: [jnp.sort(jnp.stack([x, y]))[0]], 2, np.float64)
    found = []
    jax.make_jaxpr(lambda: found.extend(evaluation.evaluate(program, X[:-1], Y)))()
    np.testing.assert_array_equal(found[0], np.minimum(X[:-1], Y))


def test_single_precision_stays_single():
    with jax.enable_x64(False):
        program = trace(lambda x: [(x + 1e-9) - x], 1, np.float32)
    (found,) = evaluation.evaluate(program, 1.0)
    assert (found, found.dtype) == (0, np.float32)


def test_making_a_model_needs_no_device():
    script = """
import pathlib, sys
import jax
jax.config.update("jax_platforms", "none_at_all")
import jax.numpy as jnp
import jaxbif as jb

for name in dir(jb.models):
    getattr(jb.models, name)
jb.Model(lambda x, *, a=2.0: a * x * jnp.exp(-x), start=1, equilibria={"a": lambda a: jnp.log(a)})
assert not {"xarray", "matplotlib", "scipy.special"} & set(sys.modules)
for path in pathlib.Path("examples").glob("*.toml"):
    jb.load_model(path)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
