"""Six ways to get the largest exponent over a grid. Each is made, then called with two axes."""

import ctypes
import functools
import itertools
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.cases import PUBLISHED
from benchmarks.reference import BUILD, axes_of

# A multiple of every lane count that is tried.
_PADDING = 384


def _cells(axes, dtype):
    grid = np.meshgrid(*axes.values(), indexing="ij")
    return [each.ravel().astype(dtype) for each in grid], grid[0].shape


def jaxbif(name, dtype):
    import jaxbif as jb

    def run(axes, transient, steps):
        options = {"transient": transient, "steps": steps, "dtype": dtype, "progress": False}
        atlas = jb.scan(getattr(jb.models, name), axes, compute="mle", adaptive=False, **options)
        return atlas.mle.values

    return run


def _build_c(name, dtype, vectors, own_exp):
    lanes = vectors * 64 // np.dtype(dtype).itemsize
    target = BUILD / f"{name}-{dtype}-{lanes}-{own_exp}.so"
    source = Path(__file__).with_name("limit.c")
    newest = max(each.stat().st_mtime for each in source.parent.glob("limit*"))
    if not target.exists() or target.stat().st_mtime < newest:
        BUILD.mkdir(parents=True, exist_ok=True)
        real = "double" if dtype == "float64" else "float"
        flags = [
            "-O3",
            "-march=native",
            "-mprefer-vector-width=512",
            "-ffast-math",
            "-fopenmp",
            "-fPIC",
        ]
        defines = [f"-D{name}", f"-DREAL={real}", f"-DLANES={lanes}", f"-DOWN_EXP={own_exp}"]
        compiled = target.with_suffix(".o")
        subprocess.run(["gcc", *flags, *defines, "-c", source, "-o", compiled], check=True)
        # Linked apart: -ffast-math there would change the floating-point mode of this process.
        subprocess.run(["gcc", "-shared", "-fopenmp", compiled, "-lm", "-o", target], check=True)
    library = ctypes.CDLL(target)

    def run(axes, transient, steps):
        cells, shape = _cells(axes, dtype)
        first, second = (np.pad(each, (0, -len(each) % _PADDING), "edge") for each in cells)
        out = np.empty_like(first)
        counts = [ctypes.c_long(each) for each in (len(out), transient, steps)]
        library.exponents(counts[0], first.ctypes, second.ctypes, *counts[1:], out.ctypes)
        return out[: len(cells[0])].reshape(shape)

    return run


def cuda_limit(name, dtype):
    """It needs nvcc, and a GPU to run."""
    BUILD.mkdir(parents=True, exist_ok=True)
    target, source = BUILD / f"{name}-{dtype}-cuda.so", Path(__file__).with_name("limit.cu")
    flags = ["-O3", "-arch=native", "-shared", "-Xcompiler", "-fPIC", f"-D{name}"]
    real = "double" if dtype == "float64" else "float"
    subprocess.run(["nvcc", *flags, f"-DREAL={real}", source, "-o", target], check=True)
    library = ctypes.CDLL(target)

    def run(axes, transient, steps):
        first, second = (np.ascontiguousarray(each, dtype) for each in axes.values())
        out = np.empty((len(first), len(second)), dtype)
        inputs = (*out.shape, first.ctypes, second.ctypes, transient, steps)
        if error := library.exponents(*inputs, out.ctypes):
            raise RuntimeError(f"limit.cu failed with CUDA's error {error}.")
        return out

    return run


def _fastest_c(name, dtype, exponentials):
    def seconds(run):
        began = time.perf_counter()
        run(axes_of(PUBLISHED[name], 96), 1000, 2000)
        return time.perf_counter() - began

    options = itertools.product((2, 4, 6, 8), exponentials if PUBLISHED[name].logs else [0])
    builds = [_build_c(name, dtype, *each) for each in options]
    return builds[np.min([[seconds(each) for each in builds] for _ in range(3)], axis=0).argmin()]


def c_limit(name, dtype):
    return _fastest_c(name, dtype, (0, 1, 2))


def c_with_library_exp(name, dtype):
    return _fastest_c(name, dtype, (0,))


def _by_hand(name):
    """The plain map with its Jacobian: (x', y', ∂x'/∂x, ∂x'/∂y, ∂y'/∂x, ∂y'/∂y)."""

    def holling_refuge(x, y, h, K):
        r = 1 / (1 + 0.00198 * x)
        g, slope = 0.099 * x * r, 0.099 * r * r * y
        image = x + h * (2 * x * (1 - x / K) - g * y), y + h * (0.01 * g - 0.02) * y
        return (
            *image,
            1 + h * (2 - 4 * x / K - slope),
            -h * g,
            h * 0.01 * slope,
            1 + h * (0.01 * g - 0.02),
        )

    def refuge_food(x, y, gamma, c):
        s = (1 - c) / (1 + x)
        p, q = np.exp(1 - x / gamma - s * y), np.exp(0.2 * s * x - 0.08)
        corner = p * (1 + x * (s * y / (1 + x) - 1 / gamma))
        return x * p, y * q, corner, -x * p * s, y * q * 0.2 * s / (1 + x), q

    def henon(x, y, a, b):
        return 1 - a * x * x + y, b * x, -2 * a * x, 1.0, b, 0.0

    return locals()[name]


def numba(name, dtype):
    import numba

    step = numba.njit(_by_hand(name), error_model="numpy", inline="always")
    x0, y0 = map(float, PUBLISHED[name].start)

    @numba.njit(parallel=True, error_model="numpy")
    def exponents(first, second, transient, steps):
        out = np.empty_like(first)
        for cell in numba.prange(len(first)):
            x, y, u, v, total = x0, y0, 1.0, 0.7, 0.0
            for _ in range(transient):
                x, y = step(x, y, first[cell], second[cell])[:2]
            for _ in range(steps):
                x, y, a, b, c, d = step(x, y, first[cell], second[cell])
                u, v = a * u + b * v, c * u + d * v
                length = np.sqrt(u * u + v * v)
                u, v, total = u / length, v / length, total + np.log(length)
            out[cell] = total / steps
        return out

    def run(axes, transient, steps):
        cells, shape = _cells(axes, dtype)
        return exponents(*cells, transient, steps).reshape(shape)

    return run


def _in_jax(name, dtype, exponents):
    """`exponents(step, start, params, transient, steps)` under jit, in the given precision."""
    import jax
    import jax.numpy as jnp

    case = PUBLISHED[name]

    def step(state, params):
        if not case.logs:
            return jnp.stack(case.rule(jnp, *state, *params))
        (x, y), (gamma, c) = state, params
        s = (1 - c) / (1 + x)
        return state * jnp.exp(jnp.stack([1 - x / gamma - s * y, 0.2 * s * x - 0.08]))

    compiled = jax.jit(functools.partial(exponents, step), static_argnums=(2, 3))

    def run(axes, transient, steps):
        cells, shape = _cells(axes, dtype)
        with jax.enable_x64(dtype == "float64"):
            result = compiled(np.array(case.start, dtype), tuple(cells), transient, steps)
        return np.asarray(result).reshape(shape)

    return run


def plain_vmap(name, dtype):
    import jax
    import jax.numpy as jnp

    def exponents(step, start, params, transient, steps):
        def one(params):
            def advance(_, carry):
                state, tangent, total = carry
                tangent = jax.jacfwd(step)(state, params) @ tangent
                length = jnp.linalg.norm(tangent)
                return step(state, params), tangent / length, total + jnp.log(length)

            state = jax.lax.fori_loop(0, transient, lambda _, x: step(x, params), start)
            carry = (state, jnp.array([1, 0.7], start.dtype), jnp.zeros((), start.dtype))
            return jax.lax.fori_loop(0, steps, advance, carry)[2] / steps

        return jax.vmap(one)(params)

    return _in_jax(name, dtype, exponents)


def lyapax(name, dtype):
    from lyapax.sweep import sweep_lyapunov_spectrum

    warnings.filterwarnings("ignore", "lyapax: jax_enable_x64")

    def exponents(step, start, params, transient, steps):
        options = {"k": 1, "renorm_every": 8, "t_transient": float(transient)}
        return sweep_lyapunov_spectrum(step, start, params, 1.0, steps, **options).exponents[:, 0]

    return _in_jax(name, dtype, exponents)


def pynamicalsys(name, dtype):
    import numba
    from pynamicalsys import DiscreteDynamicalSystem

    step = numba.njit(_by_hand(name), error_model="numpy")

    @numba.njit
    def mapping(u, p):
        return np.array(step(u[0], u[1], p[0], p[1])[:2])

    @numba.njit
    def jacobian(u, p, *_):
        return np.array(step(u[0], u[1], p[0], p[1])[2:]).reshape(2, 2)

    system = DiscreteDynamicalSystem(
        mapping=mapping, jacobian=jacobian, system_dimension=2, number_of_parameters=2
    )

    def one(params, transient, steps):
        try:
            start = np.array(PUBLISHED[name].start, float)
            return max(system.lyapunov(start, transient + steps, params, transient_time=transient))
        except (ZeroDivisionError, np.linalg.LinAlgError):
            return np.nan

    def run(axes, transient, steps):
        cells, shape = _cells(axes, float)
        return np.reshape(
            [one(np.array(each), transient, steps) for each in zip(*cells, strict=True)], shape
        )

    return run


# With each, every how-manieth value of each axis it gets: the slowest would take hours otherwise.
CONTENDERS = {
    "jaxbif": (jaxbif, 1),
    "C limit": (c_limit, 1),
    "C, library exp": (c_with_library_exp, 1),
    "Numba": (numba, 1),
    "plain jit(vmap)": (plain_vmap, 1),
    "lyapax": (lyapax, 1),
    "pynamicalsys": (pynamicalsys, 16),
}
# These have no float32 mode: Numba promotes its arithmetic to float64.
DOUBLE_ONLY = ("Numba", "pynamicalsys")
