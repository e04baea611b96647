"""Call a user's function on ordinary numbers, and compare what it gives with its trace."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbif.models.arrays.layout import REAL, Kind, split
from jaxbif.models.evaluation import Perturbation, evaluate, evaluate_quickly
from jaxbif.models.program import Program, trace
from jaxbif.models.python import arrays
from jaxbif.models.python.inspection import Constructs

# Every function is called at this many points near 1. One of them times the scale is a step index.
_PROBES, _INDEX_SCALE = 8, 12
# So many random changes are tried. A value on the edge of a jump then falls on both sides of it.
_TRIALS = 16
# A call of a function that uses JAX is traced, and so takes about this many times as long.
_COST_IN_JAX = 100
# A call costs as much as this many operations, and an operation as much as this many elements.
_COST_OF_CALL, _ELEMENTS_PER_OPERATION = 8, 64
# Copying and converting arrays costs this many more, and one for each of their elements.
_COST_OF_ARRAYS = 150
# A `while` is supposed to take this many turns.
_USUAL_TURNS = 32
# However costly a function is, it is called this often.
_FEWEST_CALLS = 4


# It calls the function that it is given, at the points where that is to be checked.
Visit = Callable[["PlainFunction"], None]


class _OutOfCallsError(Exception):
    """The function has been called as often as a check can afford."""


class Tolerance(NamedTuple):
    """How far a trace may differ from its function.

    Attributes:
        relative, absolute: It may always differ by the sum of these.
        rounding: It may also differ by what follows from changing each rounded value by this share.
    """

    relative: float
    absolute: float
    rounding: float

    @classmethod
    def of(cls, program: Program, constructs: Constructs) -> "Tolerance":
        types = [getattr(each, "dtype", None) for each in program.constants.values()]
        if constructs.names_single or np.dtype(np.float32) in types:
            return _IN_SINGLE
        if not constructs.uses_scipy:
            return _IN_DOUBLE
        names = {each.name for part in (program, *program.bodies()) for each in part.operations}
        return _WITH_SERIES if names & {"while", "scan"} else _WITH_SCIPY


# This shows a single step in float32, and allows far more than the error of NumPy's functions.
_IN_DOUBLE = Tolerance(1e-9, 1e-290, 1e-12)
# This is for a function in which the user has asked for float32.
_IN_SINGLE = Tolerance(1e-4, 1e-30, 1e-7)
# Some of JAX's counterparts of `scipy.special` are right to six digits only.
_WITH_SCIPY = _IN_DOUBLE._replace(relative=1e-6)
# Those that sum a series can lose all their digits to rounding where SciPy's lose none.
_WITH_SERIES = Tolerance(1e-6, 1e-11, 0.0)


class Disagreement(NamedTuple):
    """Some arguments, with the values that a function and its trace give for them."""

    arguments: list[object]
    expected: list[float]
    traced: list[float]


def _cost_of(program: Program) -> float:
    """Return a rough measure of the time of one call, as a number of scalar operations."""
    total = 0.0
    for operation in program.operations:
        elements = sum(each.size for each in operation.output_types)
        total += 1 + (elements > 1) + elements // _ELEMENTS_PER_OPERATION
        if operation.name in ("scan", "while"):
            bodies = Program({}, (operation,), ()).bodies()
            turns = operation.equation.params.get("length", _USUAL_TURNS)
            total += turns * sum(map(_cost_of, bodies))
    return total


class PlainFunction:
    """A function that is called on ordinary numbers, and keeps what it was given and what it gave.

    Args:
        call: It calls the function on a sequence of arguments, and lists the results.
        kinds, results: The kind of each argument and of each result.
        program: The function's trace in float64.
        budget: How much may be spent on calls, as a number of scalar operations.
        numpy_scalars: Whether a scalar is given as one of NumPy's numbers, and not as Python's.
        jax_arrays: Whether an array is given as one of JAX's, and not as NumPy's.
        uses_jax: Whether the function is known to call JAX.

    Attributes:
        spent: How much of the budget the calls have taken.
    """

    def __init__(
        self,
        call: Callable[[Sequence[Any]], Sequence[Any]],
        kinds: Sequence[Kind],
        results: Sequence[Kind],
        program: Program,
        budget: float,
        *,
        numpy_scalars: bool,
        jax_arrays: bool,
        uses_jax: bool,
    ) -> None:
        self._call, self._kinds, self._results, self._program = call, kinds, results, program
        self._budget, self._cost = budget, _COST_OF_CALL + _cost_of(program)
        self._cost_in_jax = _COST_IN_JAX * self._cost
        self._numpy_scalars, self._jax_arrays, self._uses_jax = numpy_scalars, jax_arrays, uses_jax
        self._is_scalar = not any(each.shape for each in kinds) and set(results) == {REAL}
        if not self._is_scalar:
            self._cost += _COST_OF_ARRAYS + sum(each.size for each in kinds)
        self._calls = 0
        self.spent = 0.0
        self._given: list[Sequence[Any]] = []
        self._returned: list[list[Any]] = []

    def visited_by(self, visit: Visit) -> None:
        """Let `visit` call the function until it has finished, or the budget is spent."""
        with contextlib.suppress(_OutOfCallsError):
            visit(self)

    def __call__(self, *arguments: Any) -> list[Any] | None:
        """Return the function's values, or None if it has none. Scalars must be Python's own."""
        self.spent += self._cost + (self._cost_in_jax if self._uses_jax else 0)
        self._calls += 1
        if self.spent > self._budget and self._calls > _FEWEST_CALLS:
            raise _OutOfCallsError
        try:
            try:
                values = self._values(arguments, self._numpy_scalars)
            except (AttributeError, TypeError):
                # It may use a method of NumPy's numbers, such as `astype`.
                values = self._values(arguments, True)
        except Exception:
            # The function may be undefined at this point.
            return None
        self._given.append(arguments)
        self._returned.append(values)
        return values

    def _values(self, arguments: Sequence[Any], numpy_scalars: bool) -> list[Any]:
        given = arguments
        if numpy_scalars or not self._is_scalar:
            # An array is copied, since the function may change it.
            given = [
                np.array(x)[()] if kind.shape or (numpy_scalars and type(x) is not int) else x
                for x, kind in zip(arguments, self._kinds, strict=True)
            ]
        values = self._through_jax(given) if self._uses_jax else self._call(given)
        if self._is_scalar and all(isinstance(each, float) for each in values):
            return list(map(float, values))
        if arrays.is_traced(values):
            self._uses_jax = True
            return self._values(arguments, numpy_scalars)
        return list(map(_as_kind, values, self._results))

    def _through_jax(self, given: Sequence[Any]) -> list[np.ndarray]:
        """Trace the part that is written with JAX, and run it with NumPy, to compile nothing."""
        whole = [at for at, kind in enumerate(self._kinds) if kind.shape and self._jax_arrays]

        def called(*traced: jax.Array) -> list[jax.Array]:
            replaced = dict(zip(whole, traced, strict=True))
            values = self._call([replaced.get(at, x) for at, x in enumerate(given)])
            return list(map(jax.numpy.asarray, values))

        program = trace(called, 0, float, [self._program.arguments[at] for at in whole])
        if (values := evaluate_quickly(program, *(given[at] for at in whole))) is None:
            raise TimeoutError
        return values

    def disagreement(self, tolerance: Tolerance) -> Disagreement | None:
        """Return the first of the calls so far whose values the trace does not give, if any."""
        if not self._given:
            return None
        columns = list(map(np.array, zip(*self._given, strict=True)))
        expected = self._as_reals(list(map(np.array, zip(*self._returned, strict=True))))
        traced = np.broadcast_to(self._as_reals(evaluate(self._program, *columns)), expected.shape)
        with np.errstate(all="ignore"):
            excess = np.abs(traced - expected) - tolerance.relative * np.abs(expected)
            wrong = np.isfinite(expected) & ~(excess <= tolerance.absolute)
            if not len(rows := np.flatnonzero(wrong.any(axis=1))):
                return None
            repeated = [np.broadcast_to(x[rows], (_TRIALS, *x[rows].shape)) for x in columns]
            perturb = _perturbation(tolerance.rounding)
            others = self._as_reals(evaluate(self._program, *repeated, perturb=perturb))
            others = np.broadcast_to(others, (_TRIALS, *traced[rows].shape))
            is_explained = (np.abs(others - traced[rows]) >= excess[rows]).any(axis=0)
            # Rounding can also decide whether there is a value at all, as under a square root.
            is_explained |= (np.isfinite(others) != np.isfinite(traced[rows])).any(axis=0)
        for row in rows[(wrong[rows] & ~is_explained).any(axis=1)]:
            arguments = [each[row].tolist() for each in columns]
            return Disagreement(arguments, expected[row].tolist(), traced[row].tolist())
        return None

    def _as_reals(self, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._results, values, strict=True)
        return np.concatenate([kind.to_reals(value) for kind, value in pairs], axis=-1)


def at_probes(kinds: Sequence[Kind], positional: int) -> Visit:
    """Return the visit that every function gets, whatever else is known of its arguments."""
    sizes = [kind.size for kind in kinds]
    counts = np.arange(1, _PROBES * sum(sizes) + 1).reshape(_PROBES, sum(sizes))
    # The values are spread over (0, 2) with no two alike. Half the points have states below 0.
    points = 2 * (counts**2 * 0.5**0.5 % 1)
    points[1::2, : sum(sizes[:positional])] -= 1.5

    def argument(kind: Kind, value: np.ndarray) -> Any:
        return int(value * _INDEX_SCALE) if kind.numbers == "integer" else as_argument(value)

    def visit(function: PlainFunction) -> None:
        for point in points:
            function(*map(argument, kinds, split(kinds, point)))

    return visit


def as_argument(value: np.ndarray) -> Any:
    """Return a scalar as one of Python's numbers, and an array as it is."""
    return value if value.ndim else value.item()


def _as_kind(value: Any, kind: Kind) -> Any:
    """Return a copy of a function's result, with a scalar as one of Python's numbers."""
    if np.iscomplexobj(value) and kind.numbers != "complex":
        raise ValueError("A real state became complex.")
    return as_argument(np.array(np.broadcast_to(value, kind.shape), kind.dtype(np.float64)))


def _perturbation(share: float) -> Perturbation:
    """Return a function that changes each float in an array by up to this share, at random."""
    random = np.random.default_rng(0)

    def perturb(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "fc":
            return values
        changes = random.uniform(-share, share, values.shape)
        return (values * (1 + changes)).astype(values.dtype)

    return perturb
