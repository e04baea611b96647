"""Scans that between them use every kernel and every kind of map, to test the back ends on."""

import cmath
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbif as jb


class Scan(NamedTuple):
    model: jb.Model
    window: dict[str, tuple[float, float]]
    options: dict[str, Any]
    # If set, the first axis is a table that has these columns too, in whole numbers.
    columns: dict[str, tuple[float, float]] | None = None

    def axes(self, *counts):
        pairs = zip(self.window.items(), counts, strict=True)
        axes = {name: np.linspace(*ends, count) for (name, ends), count in pairs}
        if self.columns is None:
            return axes
        first = next(iter(axes))
        table = {name: np.linspace(*ends, counts[0]).round() for name, ends in self.columns.items()}
        return {"draw": {first: axes.pop(first), **table}, **axes}


@jb.model(start=(0.1, 0.2, 0.3, 0.4))
def four_states(x, y, z, w, *, a=1.76, b=0.1):
    return a - z * z - b * w, x, y, z


@jb.model(start=0.4, time="n", forcing_period=12)
def seasonal(x, *, n, r=1.0, e=0.1):
    return x * np.exp(r + e * np.sin(np.pi * n / 6) - x)


@jb.model(start=0.4, noise={"xi": "normal"})
def noisy(x, *, xi, r=1.0, e=0.1):
    return x * np.exp(r + e * xi - x)


@jb.model(start=0.1, time="n")
def driven_circle(x, *, n, w=0.3, k=0.5):
    return (x + w - k / (2 * np.pi) * np.sin(2 * np.pi * x) + 0.05 * np.cos(2**0.5 * n)) % 1


@jb.model(start=np.linspace(0.1, 0.9, 40))
def ring(x, *, r=1.0, e=0.1):
    return r * x * (1 - x) + e * np.roll(x, 1)


@jb.model(start=np.linspace(0.1, 0.9, 10))
def small_ring(x, *, r=3.5, e=0.1):
    image = r * x * (1 - x)
    return (1 - e) * image + e * np.roll(image, 1)


@jb.model(start=0.1 + 0.1j)
def ikeda(z, *, u=0.9, k=6.0):
    return 1 + u * z * cmath.exp(1j * (0.4 - k / (1 + abs(z) ** 2)))


@jb.model(start=(99, 1), domain="nonnegative")
def epidemic(susceptible, infected, *, a=1.0, g=0.5):
    cases = a * susceptible * infected / (susceptible + infected)
    return susceptible - cases + g * infected, infected + cases - g * infected


@jb.model(start=0.3)
def many_substeps(x, *, r=3.0, d=1.0):
    return r * (1 - x) * jax.lax.fori_loop(0, 70, lambda _, y: y - d * y * y / 70, x)


HOLLING = jb.models.holling_refuge
PLANE = {"h": (0.5, 6), "K": (15, 220)}
STARTS = {"x": (1, 40), "y": (1, 20)}
RICKER = {"r": (0.5, 3.5), "e": (0, 0.5)}
FIXED = {"adaptive": False}

# Every `compute` group in both modes, and the options that bring kernels of their own.
SCANS = {
    "stability": Scan(HOLLING, PLANE, {"compute": "stability"}),
    "stability, searched": Scan(HOLLING.with_equilibria(None), PLANE, {"compute": "stability"}),
    "mle, fixed": Scan(HOLLING, PLANE, {"compute": "mle", **FIXED}),
    "regime, fixed": Scan(HOLLING, PLANE, {"compute": "regime", **FIXED}),
    "spectrum and statistics, fixed": Scan(
        HOLLING, PLANE, {"compute": ["spectrum", "statistics"], **FIXED}
    ),
    "sali": Scan(HOLLING, STARTS, {"compute": "sali"}),
    "adaptive": Scan(
        HOLLING,
        PLANE,
        {"compute": ["mle", "regime", "spectrum", "rotation", "statistics", "samples"]},
    ),
    "starts and sweep": Scan(HOLLING, PLANE, {"compute": "regime", "starts": 2, "sweep": "h:up"}),
    "periodic forcing": Scan(seasonal, RICKER, {"compute": "samples"}),
    "noise": Scan(noisy, RICKER, {"compute": ["regime", "samples"]}),
    "lattice": Scan(
        ring,
        {"r": (2.5, 3.5), "e": (0, 0.1)},
        {"compute": ["spectrum", "sali", "statistics", "samples"], "modes": 2},
    ),
    "basins": Scan(HOLLING, STARTS, {"compute": "basins"}),
    "four states": Scan(
        four_states.with_equilibria({"far": lambda a: (np.nan,) * 4}),
        {"a": (0.5, 1.8), "b": (-0.1, 0.1)},
        {"compute": ["stability", "spectrum"], **FIXED},
    ),
}
# `same_atlases` runs this file with earlier releases too.
if hasattr(jb, "Observer"):
    moments = jb.Observer(
        init=lambda x, y: (0.0, np.zeros(2)),
        update=lambda s, x, y, weight: (max(s[0], x), s[1] + weight * np.array([x, y]) ** 2),
        result=lambda s: {"highest": s[0], "mean_square": s[1]},
    )
    SCANS["observer, fixed"] = Scan(HOLLING, PLANE, {"compute": moments, **FIXED})
if "events" in inspect.signature(jb.scan).parameters:
    SCANS["tracked"] = Scan(HOLLING, PLANE, {"compute": "regime", "starts": 2, "track": True})
    SCANS["events"] = Scan(HOLLING, PLANE, {"compute": [], "events": {"rare": "y < 1"}})
# Those for the CUDA back end. It takes no lattices, and has code of its own for each kind of map.
CUDA_SCANS = {name: each for name, each in SCANS.items() if name != "lattice"} | {
    "logarithms": Scan(jb.models.gompertz, {"c": (0.5, 5), "r": (0.05, 2.5)}, {}),
    "piecewise": Scan(jb.models.lozi, {"a": (0, 2), "b": (-0.9, 0.9)}, {"compute": "regime"}),
    "angle, forced": Scan(driven_circle, {"w": (0, 1), "k": (0, 2)}, {"compute": "rotation"}),
    "complex": Scan(ikeda, {"u": (0.3, 0.95), "k": (3, 9)}, {"compute": "mle", **FIXED}),
    "array": Scan(small_ring, {"r": (2.8, 4), "e": (0, 0.5)}, {"compute": "regime"}),
    "conserved": Scan(epidemic, {"a": (0.2, 3.4), "susceptible": (9, 99)}, {}),
    "loop in the rule": Scan(
        many_substeps, {"r": (2, 5), "d": (0.5, 1)}, {"compute": "mle", "steps": 200, **FIXED}
    ),
}
if "events" in inspect.signature(jb.scan).parameters:
    searched = HOLLING.with_equilibria(None)
    CUDA_SCANS["table"] = Scan(searched, PLANE, {"compute": "stability"}, {"alpha": (1, 3)})
    CUDA_SCANS["seeds"] = Scan(noisy, RICKER, {"compute": "mle", **FIXED}, {"seed": (0, 4e9)})
