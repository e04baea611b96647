"""The cost of lattices and of forcing: python -m benchmarks.lattices [PART ...].

Times are CPU seconds of all threads, so that neither side gains from more cores.
"""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbif as jb
from benchmarks.functions import least_seconds
from benchmarks.timing import in_fresh_process, table
from jaxbif.backends import cache

CELLS, PLAIN_STEPS = 1024, 512
FIXED = {"compute": "mle", "adaptive": False, "transient": 0, "progress": False}


def ring(x, *, r=3.9, e=0.1):
    f = r * x * (1 - x)
    return (1 - e) * f + e / 2 * (jnp.roll(f, 1) + jnp.roll(f, -1))


def start_of(sites):
    return np.random.default_rng(0).uniform(0.1, 0.9, sites)


@jax.jit
@jax.vmap
def plain_exponent(r, x, steps=PLAIN_STEPS):
    """As one would write it without jaxbif."""

    def step(carry, _):
        x, v = jax.jvp(lambda y: ring(y, r=r), carry[:1], carry[1:2])
        length = jnp.linalg.norm(v)
        return (x, v / length, carry[2] + jnp.log(length)), None

    return lax.scan(step, (x, x / jnp.linalg.norm(x), 0.0), length=steps)[0][2] / steps


def seconds_a_step(runs, steps):
    """Each of `runs` takes a count. Two counts are compared, which leaves out a scan's setup."""
    calls = {
        (k, n): lambda run=run, n=n: run(n) for k, run in runs.items() for n in (16, steps + 16)
    }
    for call in calls.values():
        call()
    times = least_seconds(calls)
    return {name: (times[name, steps + 16] - times[name, 16]) / steps for name in runs}


def wait(sites, compute):
    model, times = jb.Model(ring, start=start_of(sites)), []
    with cache.suspended():
        for _ in range(2):
            began = time.perf_counter()
            jb.scan(model, {"r": [2.8]}, compute=compute, adaptive=compute != "mle", progress=False)
            times.append(time.perf_counter() - began)
    return times[0] - times[1]


def rings():
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax"], check=True)
    unit, values, rows = time.perf_counter() - began, np.linspace(3.6, 4, CELLS), []
    for sites in (64, 1024):
        model, r = jb.Model(ring, start=start_of(sites)), values[:: sites // 64]
        runs = {"ours": lambda n, model=model, r=r: jb.scan(model, {"r": r}, steps=n, **FIXED)}
        ours = seconds_a_step(runs, 4096)["ours"] / len(r)
        arguments = r, np.tile(model.start, (len(r), 1))
        with jax.enable_x64(True):
            runs = {"plain": lambda given=arguments: plain_exponent(*given).block_until_ready()}
            plain = least_seconds(runs)["plain"] / len(r) / PLAIN_STEPS
        waits = [
            in_fresh_process("benchmarks.lattices", "wait", sites, each)[0] / unit
            for each in ("mle", "regime")
        ]
        rows.append([sites, 1e9 * ours, plain / ours, *waits])
    header = ["sites", "ns a step", "times as fast as jit(vmap)", "wait for mle", "for regime"]
    table("The exponent of a ring of logistic maps; waits in units of importing JAX", header, rows)


def forcing():
    def logistic(x, *, a=3.0, b=3.6):
        return a * x * (1 - x)

    def markus(x, *, n, a=3.0, b=3.6):
        return jnp.where(n % 2 == 0, a, b) * x * (1 - x)

    def noisy(x, *, xi, a=3.0, b=3.6):
        return a * x * (1 - x) + 1e-4 * xi

    def ricker(x, *, a=3.0, b=3.6):
        return x * jnp.exp(a - x)

    def seasonal(x, *, n, a=3.0, b=3.6):
        return x * jnp.exp(a * (1 + 0.1 * jnp.sin(2 * np.pi * n / 12)) - x)

    models = {
        "logistic": jb.Model(logistic, start=0.4),
        "logistic, period 2": jb.Model(markus, start=0.4, time="n", forcing_period=2),
        "logistic, normal noise": jb.Model(noisy, start=0.4, noise={"xi": "normal"}),
        "Ricker": jb.Model(ricker, start=0.4),
        "Ricker, a sine of period 12": jb.Model(seasonal, start=0.4, time="n", forcing_period=12),
    }
    axes = {"a": np.linspace(3.6, 3.9, 8 * CELLS)}
    runs = {k: lambda n, m=m: jb.scan(m, axes, steps=n, **FIXED) for k, m in models.items()}
    times = seconds_a_step(runs, 16384)
    rows = [[k, 1e9 * x / len(axes["a"]), x / times[k.split(",")[0]]] for k, x in times.items()]
    table("The exponent of a forced map", ["map", "ns a step", "times the unforced map's"], rows)


PARTS = {"rings": rings, "forcing": forcing}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
