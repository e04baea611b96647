"""Regimes from a long simulation in C++, to hold jaxbif's labels against."""

import ctypes
import hashlib
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

BUILD = Path(__file__).parent.parent / "build" / "benchmarks"
STEPS = 200_000
TAIL = 256
# Other runs start up to this much away, relatively. They are made where the tangent ever grew this
# many e-folds, since elsewhere so small a change cannot matter.
NUDGE, SENSITIVE = 1e-9, 12
# Every such cell gets the first three. One that settled after a chaotic transient gets them all,
# since chance then decides which attractor it reaches.
NUDGES = (1, -1, 3, *range(4, 24))
# Under noise or aperiodic forcing, an exponent has a sign if it is this many errors from 0.
SIGNIFICANCE = 4
# Without such forcing, an exponent smaller than this in size is taken for 0.
NEUTRAL = 5e-5
# On the rings, creeping patterns repeat to better than 1e-5, and tori to no better than 5e-4.
CREEP = 1e-4
FAILURES = (None, "diverged", "undefined", "infeasible")


class Code:
    """An expression that prints as C++. As the namespace of functions, its text is empty."""

    def __init__(self, text=""):
        self.text = text

    def __str__(self):
        return self.text

    def __getattr__(self, name):
        return lambda argument: Code(f"{name}(Dual({argument}))")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Code, f"__{_name}__", lambda a, b, sign=_sign: Code(f"({a} {sign} {b})"))
    setattr(Code, f"__r{_name}__", lambda a, b, sign=_sign: Code(f"({b} {sign} {a})"))


class Truth(NamedTuple):
    """`regime` is "stable" where the exponent is negative but no period up to 4096 has shown yet,
    and "marginal" where the exponent is too near 0 to give it a sign or to call it 0. A cell is
    `disputed` if runs from nearby starts end differently, or if it is "undecided". That is
    so where the forcing never repeats and the sign of the exponent is unknown, and where a pattern
    creeps along a ring."""

    regime: np.ndarray
    period: np.ndarray
    exponent: np.ndarray
    disputed: np.ndarray


class Run(NamedTuple):
    fates: np.ndarray
    exponents: np.ndarray
    tails: np.ndarray
    periods: np.ndarray
    sensitivities: np.ndarray
    errors: np.ndarray


def axes_of(case, side):
    return {name: np.linspace(*ends, side) for name, ends in case.window.items()}


def long_run(case, side):
    if case.halves:
        return _long_run_in_halves(case, side)
    first = simulate(case, side, STEPS)
    truth = Truth(*_judge(case, first), np.zeros(side * side, bool))
    truth.regime[_still_converging(case, side, first)] = "stable"
    truth.disputed[truth.regime == "undecided"] = True
    cells = np.flatnonzero(first.sensitivities > SENSITIVE)
    # Normal draws carry an orbit out of any basin, so under noise the start does not matter.
    for index, nudge in enumerate(() if case.forcing == "noise" else NUDGES):
        if index >= 3:
            cells = cells[~truth.disputed[cells] & (truth.regime[cells] != "chaotic")]
        own = Truth(*(each[cells] for each in truth))
        start = tuple(x * (1 + nudge * NUDGE * (1 + i)) for i, x in enumerate(case.start))
        other = Truth(*_judge(case, simulate(case._replace(start=start), side, STEPS, cells)), None)
        agree = is_right(own, other.regime, other.period) | is_right(other, own.regime, own.period)
        truth.disputed[cells] |= ~agree
    return Truth(*(each.reshape(side, side) for each in truth))


def _long_run_in_halves(case, side):
    """An orbit on the diagonal is chaotic only if the map of the diagonal by itself is."""
    (x, y), rule = case.start, case.halves
    case = case._replace(rule=rule, start=((x + y) / 2, (x - y) / 2), halves=None)
    truth = long_run(case, side)
    if x == y:
        diagonal = case._replace(rule=lambda m, s, *p: rule(m, s, 0, *p)[:1], start=(x,))
        along = long_run(diagonal, side).regime
        regular = ~np.isin(along, ["chaotic", "marginal"])
        truth.regime[(truth.regime == "chaotic") & regular] = "unstable_orbit"
    return truth


def _still_converging(case, side, first):
    """The cells at a bifurcation, whose orbits close in on a fixed point like a power of time.

    Their exponent is too near 0 to tell. But the tangent keeps shrinking and the steps keep getting
    shorter, from a quarter of the run to the whole and again to ten times it. The three runs end at
    the same phase of a forcing whose period divides 150,000.
    """
    if case.is_aperiodic:
        return []
    lag = case.forcing_period or 1

    def states(run):
        return np.exp(run.tails) if case.logs else run.tails

    def speed(run):
        return np.abs(states(run)[:, lag:] - states(run)[:, :-lag]).max(axis=(1, 2))

    with np.errstate(all="ignore"):
        cells = np.flatnonzero(
            (first.fates == 0) & (first.exponents < 0) & (first.exponents > -NEUTRAL)
        )
        for steps in (STEPS // 4, 10 * STEPS):
            run, own = simulate(case, side, steps, cells), speed(first)[cells]
            slows = (own < 0.6 * speed(run)) if steps < STEPS else (speed(run) < 0.6 * own)
            ends = np.stack([states(first)[cells, -1], states(run)[:, -1]])
            near = (
                np.ptp(ends, axis=0) < 0.05 * (np.abs(ends).max(axis=0) + np.abs(case.start))
            ).all(axis=1)
            cells = cells[slows & near & (run.exponents * steps / 2 < -0.5)]
    return cells


def simulate(case, side, steps, cells=slice(None)):
    """Cached on disk, under the program and its inputs."""
    size = len(case.start)
    source = Path(__file__).with_name("long_run.cpp")
    flags = [
        f"-DSIZE={size}",
        f"-DLOGS={int(case.logs)}",
        f"-DNONNEGATIVE={int(case.nonnegative)}",
        f"-DMODULUS={case.modulus or 0}",
        f"-DNOISY={int(case.forcing == 'noise')}",
        f"-DFORCING_PERIOD={case.forcing_period or 1}",
        "-DMAP=" + "".join(f"out[{i}] = {each};" for i, each in enumerate(_next_states(case))),
    ]
    key = repr(
        (
            flags,
            source.read_text(),
            case.start,
            case.window,
            side,
            steps,
            np.r_[: side * side][cells].tolist(),
        )
    )
    stem = BUILD / hashlib.sha256(key.encode()).hexdigest()[:16]
    if not stem.with_suffix(".npz").exists():
        grid = np.meshgrid(*axes_of(case, side).values(), indexing="ij")
        params = np.stack(grid, axis=-1).reshape(-1, 2)[cells]
        start, count = np.log(case.start) if case.logs else np.array(case.start, float), len(params)
        shapes = ((), np.int32), ((), float), ((TAIL, size), float), ((2,), np.int32)
        shapes += ((), float), ((), float)
        run = Run(*(np.zeros((count, *shape), kind) for shape, kind in shapes))
        _library(source, flags).simulate(
            *(ctypes.c_long(count), 2, params.ctypes, start.ctypes, ctypes.c_long(steps)),
            *(each.ctypes for each in run),
        )
        np.savez(stem, **run._asdict())
    with np.load(stem.with_suffix(".npz")) as saved:
        return Run(**saved)


def _next_states(case):
    """Return a C++ expression for each state after one step."""
    states = [Code(f"s[{i}]") for i in range(len(case.start))]
    arguments = [Code("p[0]"), Code("p[1]")]
    if case.forcing == "noise":
        arguments.append(Code("draws[t]"))
    elif case.forcing == "time":
        arguments.append(Code("double(t % FORCING_PERIOD)" if case.forcing_period else "double(t)"))
    if not case.ring:
        return case.rule(Code(), *states, *arguments)
    sites = zip(states[-1:] + states[:-1], states, states[1:] + states[:1], strict=True)
    return [case.rule(Code(), *site, *arguments) for site in sites]


def _library(source, flags):
    path = BUILD / (
        hashlib.sha256(repr((flags, source.read_text())).encode()).hexdigest()[:16] + ".so"
    )
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        compiler = "g++ -O3 -march=native -fno-math-errno -fopenmp -shared -fPIC"
        subprocess.run([*compiler.split(), *flags, source, "-o", path], check=True)
    return ctypes.CDLL(path)


def periods_in(case, tails, tolerance=1e-8):
    """The least period up to 64 that the whole tail repeats with, or 0."""
    states = np.exp(np.minimum(tails, 300)) if case.logs else tails
    scale = np.abs(states).max(axis=1, keepdims=True) + 1e-3 * np.abs(case.start)
    periods = np.zeros(len(tails), int)
    for period in range(64, 0, -1):
        gaps = states[:, period:] - states[:, :-period]
        if case.modulus:
            gaps -= case.modulus * np.round(gaps / case.modulus)
        repeats = (np.abs(gaps) <= tolerance * scale).all(axis=(1, 2))
        if case.logs:
            # A species that is rare but growing will come back.
            laps = (tails.shape[1] - 1) // period * period
            repeats &= (tails[:, laps] - tails[:, 0] < 1e-5).all(axis=1)
        periods[repeats] = period
    return periods


def _is_creeping(case, exponents, tails):
    """Return which cells of a ring have an exponent of 0 and yet very nearly repeat.

    The walls between a pattern's domains then move so slowly that the run cannot tell whether they
    will come to rest on a cycle or travel round the ring for ever.
    """
    creeping = case.ring & (np.abs(exponents) < NEUTRAL)
    creeping[creeping] = periods_in(case, tails[creeping], CREEP) > 0
    return creeping


def _judge(case, run):
    fates, exponents, tails, (periods, loose) = *run[:3], run.periods.T
    failed = [fates == code for code in (1, 2, 3)]
    exponents = np.where(fates == 0, exponents, np.nan)
    if case.is_aperiodic:
        margin = SIGNIFICANCE * run.errors
        conditions = [*failed, exponents > margin, exponents < -margin]
        regime = np.select(conditions, [*FAILURES[1:], "chaotic", "entrained"], "undecided")
        return regime, np.zeros_like(periods), exponents
    # While an orbit still spirals in, a multiple of its period can repeat before it does.
    settled = periods == loose
    # In logarithms a dying species holds the exponent at 0, so there the sign is unknown.
    dying = case.logs & (tails.max(axis=1) < -30).any(axis=1)
    regime = np.select(
        [
            *failed,
            _is_creeping(case, exponents, tails),
            (periods > 0) & (exponents > 1e-3),
            (periods > 0) & ~settled,
            periods == 1,
            periods > 1,
            exponents > 3e-4,
            dying,
            exponents < -NEUTRAL,
            exponents < NEUTRAL,
        ],
        [
            *FAILURES[1:],
            *("undecided", "unstable_orbit", "stable", "fixed_point", "periodic", "chaotic"),
            *("marginal", "stable", "quasiperiodic"),
        ],
        "marginal",
    )
    return regime, periods, exponents


def is_right(truth, regime, period):
    """Whether labels, given by name, agree with the long run as far as that can tell."""
    cycle = np.isin(regime, ["fixed_point", "periodic"])
    same = (regime == truth.regime) & (~cycle | (period == truth.period))
    bounded = cycle | np.isin(regime, ["quasiperiodic", "chaotic"])
    return same | ((truth.regime == "stable") & cycle) | ((truth.regime == "marginal") & bounded)
