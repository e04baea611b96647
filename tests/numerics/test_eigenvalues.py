import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from jaxbif.numerics.eigenvalues import eigenvalues
from jaxbif.numerics.matrices import solve

pytestmark = pytest.mark.usefixtures("x64")
batched = jax.jit(jax.vmap(eigenvalues))


def roots_of(matrices):
    real, imag = batched(jnp.asarray(matrices))
    return np.asarray(real) + 1j * np.asarray(imag)


def mismatch(found, expected):
    distances = np.abs(found[:, None] - np.asarray(expected)[None, :])
    return distances[linear_sum_assignment(distances)].max()


def awkward_matrices(size, rng):
    """Matrices with well-conditioned eigenvalues on which QR iterations are known to stall."""
    shift = np.roll(np.eye(size), 1, axis=0)
    yield from (np.zeros((size, size)), np.eye(size), shift, np.ones((size, size)))
    yield 0.3 * np.eye(size) + 0.2 * (shift + shift.T)
    yield np.triu(rng.normal(size=(size, size)))
    yield np.tril(rng.normal(size=(size, size)))
    yield np.eye(size) + 1e-9 * rng.normal(size=(size, size))
    for _ in range(20):
        yield np.eye(size)[rng.permutation(size)]
        yield np.linalg.qr(rng.normal(size=(size, size)))[0]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16])
def test_agrees_with_lapack_in_any_units(size):
    rng = np.random.default_rng(size)
    matrices = np.array([*rng.normal(size=(150, size, size)), *awkward_matrices(size, rng)])
    units = 10.0 ** rng.uniform(-6, 6, size=(len(matrices), size))
    for factor, scaled in [
        (1, matrices),
        (1e-150, 1e-150 * matrices),
        (1e150, 1e150 * matrices * units[:, :, None] / units[:, None, :]),
    ]:
        found = roots_of(scaled) / factor
        for roots, matrix in zip(found, matrices, strict=True):
            assert mismatch(roots, np.linalg.eigvals(matrix)) < 1e-9
        assert (np.diff(np.abs(found), axis=1) <= 1e-14).all()


def test_float32():
    matrices = np.random.default_rng(0).normal(size=(200, 4, 4)).astype(np.float32)
    for roots, matrix in zip(roots_of(matrices), matrices, strict=True):
        assert mismatch(roots, np.linalg.eigvals(matrix.astype(float))) < 1e-4


@pytest.mark.parametrize("coupling", [1e-18, -1e-18, 0.0, 3e-22])
def test_no_cancellation_near_a_double_root(coupling):
    matrix = [[1 + 1e-10, 1.0], [coupling, 1 - 1e-10]]
    with mpmath.workdps(50):
        exact = [complex(root) for root in mpmath.eig(mpmath.matrix(matrix), right=False)]
    assert mismatch(roots_of([matrix])[0], exact) < 3e-16


@pytest.mark.parametrize("size", [2, 3])
def test_a_matrix_that_is_not_finite_gives_nan(size):
    matrix = np.ones((size, size))
    matrix[0, 1] = np.nan
    assert np.isnan(roots_of([matrix]).real).all()


@pytest.mark.parametrize("size", [2, 5])
def test_gradient_matches_finite_differences(size):
    rng = np.random.default_rng(1)
    matrix, direction, weights = rng.normal(size=(3, size, size))

    @jax.jit
    def summary(t):
        real, imag = eigenvalues(matrix + t * direction)
        return jnp.sum(weights[0] * real + weights[1] * imag)

    expected = (summary(1e-6) - summary(-1e-6)) / 2e-6
    assert jax.jit(jax.grad(summary))(0.0) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("size", [1, 2, 3, 16])
def test_solve_pivots(size):
    rng = np.random.default_rng(size)
    matrices, right = rng.normal(size=(50, size, size)), rng.normal(size=(50, size))
    matrices[0] = np.eye(size)[::-1]
    found = jax.jit(jax.vmap(lambda a, b: jnp.stack(solve(a, tuple(b)))))(matrices, right)
    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)
