"""Trace a user's function once and for all, in both precisions."""

import contextlib
import dis
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError
from jaxbif.models.arrays.layout import REAL, Kind, split
from jaxbif.models.evaluation import evaluate
from jaxbif.models.program import Program, trace
from jaxbif.models.python import arrays, paths
from jaxbif.models.python.code import package_of
from jaxbif.models.python.copies import traceable_copy
from jaxbif.models.python.frozen import frozen, release, same_program
from jaxbif.models.python.messages import ONLY_ARGUMENTS, explain_failure
from jaxbif.models.python.purity import Surroundings

_PROBES = 8
# A trace and the function agree within this share of the value, which is far above rounding, ...
_AGREEMENT = 1e-6
# ... or within what this change of the arguments does, since a rule may iterate a chaotic map.
_NUDGE = 1e-11
# A probe in (0, 2) times this is a step index.
_INDEX_SCALE = 12


def _listed(result: Any, kinds: Sequence[Kind], source: str) -> list[Any]:
    """What a user's function returned, as one value for each of `kinds`."""
    if result is None:
        raise InvalidTypeError(f"{source} returned None. Add a `return` with one value per state.")
    if isinstance(result, Mapping | str | set):
        raise InvalidTypeError(f"{source} returned a {type(result).__name__}. Return a tuple.")
    if len(kinds) == 1 and kinds[0].shape:
        is_wrapped = isinstance(result, tuple) and len(result) == 1
        values = list(result) if is_wrapped else [result]
    elif isinstance(result, list | tuple | arrays.Elements):
        values = list(result)
    else:
        values = [result] if jnp.ndim(result) == 0 else list(result)
    if len(values) != len(kinds):
        raise InvalidValueError(
            f"{source} returned {len(values)} value(s) for {len(kinds)} state variable(s). "
            "Return one value for each state, in the order of the rule's positional arguments."
        )
    return values


def as_values(
    result: Any, kinds: Sequence[Kind], dtype: Any, source: str, fills: bool = False
) -> tuple[Array, ...]:
    """What a user's function returned, checked. With `fills`, a scalar may stand for an array."""
    values = [jnp.asarray(arrays.for_jax(value)) for value in _listed(result, kinds, source)]
    for position, (value, kind) in enumerate(zip(values, kinds, strict=True), start=1):
        if value.shape != kind.shape and not (fills and value.shape == ()):
            wanted = f"has the shape {kind.shape}" if kind.shape else "is one scalar"
            raise InvalidValueError(
                f"{source} returned an array of shape {value.shape} as value {position}. "
                f"That state {wanted}, as its start does."
            )
        if jnp.iscomplexobj(value) and kind.numbers != "complex":
            raise InvalidTypeError(
                f"{source} returned a complex number as value {position}. Give that state a "
                "complex start, such as 0j, or return the real and imaginary parts as two states."
            )
    return tuple(
        jnp.broadcast_to(value.astype(kind.dtype(dtype)), kind.shape)
        if kind.shape
        else value.astype(kind.dtype(dtype))
        for value, kind in zip(values, kinds, strict=True)
    )


def is_builtin(function: Any) -> bool:
    """Whether it is jaxbif's own, and so is pure, never changes, and is written for JAX."""
    return package_of(function) == "jaxbif"


class TracedFunction:
    """A function that returns a value of each kind in `results`. `source` names it in messages.

    Its arguments, by position and then by keyword, are real scalars unless `kinds` lists them.
    The first use of a user's function fixes its programs, whatever then happens to its globals.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        positional: int,
        keywords: tuple[str, ...],
        results: tuple[Kind, ...],
        source: str,
        kinds: tuple[Kind, ...] | None = None,
    ) -> None:
        self.function = function
        self.positional, self.keywords = positional, keywords
        self.results, self.source = results, source
        self.kinds = kinds or (REAL,) * (positional + len(keywords))
        self._fixed: dict[np.dtype, Program | JaxbifError] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The process that loads it traces the function again.
        self._check_unchanged("be sent to another process or saved")
        arguments = (self.function, self.positional, self.keywords, self.results, self.source)
        return TracedFunction, (*arguments, self.kinds)

    def __deepcopy__(self, _: Any) -> "TracedFunction":
        return self

    def program(self, dtype: Any) -> Program:
        dtype = np.dtype(dtype)
        if is_builtin(self.function):
            return self._trace(dtype)
        if not self._fixed:
            self._fixed = self._fix()
        if dtype not in self._fixed:
            self._check_unchanged(f"be run in {dtype}")
            self._fixed[dtype] = self._detached(dtype)
        result = self._fixed[dtype]
        if isinstance(result, JaxbifError):
            raise result
        return result

    def _fix(self) -> dict[np.dtype, Program | JaxbifError]:
        double, single = np.dtype(np.float64), np.dtype(np.float32)
        with jax.enable_x64(True):
            release(Surroundings(self.function).wide_arrays)
            first = frozen(self._trace(double))
            # After one call, so that the function may fill a cache.
            before = Surroundings(self.function)
            with _quietly():
                second = self._detached(double)
                plain = self._plain_values()
            after = Surroundings(self.function)
        programs: dict[np.dtype, Program | JaxbifError] = {double: first}
        with jax.enable_x64(False), _quietly():
            try:
                programs[single] = self._detached(single)
            except JaxbifError as error:
                programs[single] = InvalidTypeError(f"In float32: {error}")
        # A jitted function draws again only when it is traced for another type.
        if name := before.changed_generator(Surroundings(self.function)):
            fault = f"draws random numbers, from `{name}`, and one draw would serve every step"
        elif name := before.changed_value(after):
            fault = f"keeps state outside its arguments: each call changes `{name}`"
        elif not same_program(first, second):
            fault = "gives another formula each time it is called, as random numbers or a clock do"
        else:
            self._check_values(first, plain)
            return programs
        raise InvalidValueError(f"{self.source} {fault}. {ONLY_ARGUMENTS}")

    def _detached(self, dtype: np.dtype) -> Program:
        program = frozen(self._trace(dtype))
        release(Surroundings(self.function).wide_arrays)
        return program

    def _check_unchanged(self, purpose: str) -> None:
        original = self._fixed.get(np.dtype(np.float64))
        if not isinstance(original, Program):
            return
        with jax.enable_x64(True), _quietly(), contextlib.suppress(JaxbifError):
            if same_program(original, self._detached(np.dtype(np.float64))):
                return
        raise InvalidValueError(
            f"{self.source} reads something that has changed since the model was made, so it "
            f"cannot {purpose}. Undo the change, or make the model again."
        )

    def _call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        keywords = dict(zip(self.keywords, arguments[self.positional :], strict=True))
        return function(*arguments[: self.positional], **keywords)

    def _types(self, dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
        return [kind.abstract(dtype) for kind in self.kinds]

    def _checked(self, result: Any, dtype: np.dtype) -> tuple[Array, ...]:
        # An equilibrium, which takes no state, may give one number for a whole array.
        return as_values(result, self.results, dtype, self.source, fills=not self.positional)

    def _trace(self, dtype: np.dtype) -> Program:
        def as_written(*arguments: Array) -> tuple[Array, ...]:
            return self._checked(self._call(self.function, arguments), dtype)

        try:
            return trace(as_written, 0, dtype, self._types(dtype))
        except JaxbifError:
            raise
        except Exception as error:
            if is_builtin(self.function) or isinstance(error, jax.errors.UnexpectedTracerError):
                raise explain_failure(error, self.source) from error
        try:
            return self._trace_copy(dtype)
        except JaxbifError:
            raise
        except paths.TooManyPathsError:
            raise InvalidTypeError(
                f"{self.source} has a `while` on a state or parameter, or more than "
                f"{paths.MOST_PATHS} ways through its `if`s. Use `%` to wrap an angle, "
                "`jax.lax.while_loop` to loop, and `numpy.where(condition, a, b)` to choose."
            ) from None
        except Exception as error:
            raise explain_failure(error, self.source) from error

    def _trace_copy(self, dtype: np.dtype) -> Program:
        copy = traceable_copy(self.function)
        dead_ends: list[Exception] = []

        def run(arguments: Sequence[Array]) -> Any:
            try:
                return self._call(copy, arguments)
            except TypeError as error:
                if "immutable" not in str(error):
                    raise
            # Only now, since functions of JAX do not take these.
            return self._call(copy, list(map(arrays.assignable, arguments)))

        def one_path(*arguments: Array) -> tuple[Array, ...] | None:
            try:
                result = run(arguments)
            except Exception as error:
                if not _is_dead_end(error):
                    raise
                dead_ends.append(error)
                return None
            return None if result is None else self._checked(result, dtype)

        def every_path(*arguments: Array) -> Sequence[Array]:
            results = paths.along_every_path(one_path, arguments)
            if results is None and dead_ends:
                raise dead_ends[0]
            return self._checked(results and tuple(results), dtype)

        # Python and NumPy mix booleans, integers and floats freely.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            program = trace(every_path, 0, dtype, self._types(dtype))
        if any(map(paths.is_path_value, program.constants.values())):
            raise InvalidTypeError(
                f"{self.source} has a custom derivative that closes over a state or parameter. "
                "Pass that as an argument, or write the whole rule with `jax.numpy`."
            )
        return program

    def _at(self, points: np.ndarray) -> list[np.ndarray]:
        """The arguments whose real numbers lie along the last axis."""
        return [
            np.asarray(x * _INDEX_SCALE).astype(int) if kind.numbers == "integer" else x
            for kind, x in zip(self.kinds, split(self.kinds, points), strict=True)
        ]

    def _reals(self, values: Sequence[Any]) -> np.ndarray:
        pairs = zip(self.results, map(np.asarray, values), strict=True)
        return np.concatenate([kind.to_reals(value) for kind, value in pairs], axis=-1)

    def _plain_values(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Points, and what the function gives there when it is called with ordinary numbers."""
        sizes = [kind.size for kind in self.kinds]
        counts = np.arange(1, _PROBES * sum(sizes) + 1).reshape(_PROBES, sum(sizes))
        # Spread over (0, 2) with no two alike, and in the later half with states below 0 too.
        points = 2 * (counts**2 * 0.5**0.5 % 1)
        points[_PROBES // 2 :, : sum(sizes[: self.positional])] -= 1.5
        found, size = [], sum(kind.size for kind in self.results)

        def attempt() -> None:
            for point in points:
                # It may have no value there.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    given = [
                        each.item() if kind.numbers == "integer" else each[()]
                        for kind, each in zip(self.kinds, self._at(point.copy()), strict=True)
                    ]
                    result = self._call(self.function, given)
                    if arrays.is_traced(result):
                        return
                    values = _listed(result, self.results, self.source)
                    if np.iscomplexobj(reals := self._reals(values)):
                        continue
                    found.append((point, reals.astype(float).reshape(size)))

        # Under a trace, any part that is written with JAX neither compiles nor runs.
        jax.make_jaxpr(attempt)()
        return found

    def _check_values(self, program: Program, plain: list[tuple[np.ndarray, np.ndarray]]) -> None:
        if not plain or not program.is_closed:
            return
        points, expected = map(np.array, zip(*plain, strict=True))
        both = np.stack([points, points * (1 + _NUDGE)])
        outputs = self._reals(evaluate(program, *self._at(both)))
        traced, nudged = np.broadcast_to(outputs, (2, *expected.shape))
        with np.errstate(all="ignore"):
            # The probes are near 1, so a value far below that is what cancellation left.
            allowed = _AGREEMENT * np.abs(expected) + np.abs(nudged - traced) + _NUDGE
            wrong = np.isfinite(expected) & ~(np.abs(traced - expected) <= allowed)
        if wrong.any():
            at = np.argmax(wrong.any(axis=1))
            good, bad = expected[at].tolist(), traced[at].tolist()
            point = [each.tolist() for each in self._at(points[at])]
            has_index = any(kind.numbers == "integer" for kind in self.kinds)
            raise InvalidTypeError(
                f"{self.source} gives {good!s:.200} for the arguments {point!s:.200}, but "
                f"{bad!s:.200} when it is traced. A trace cannot follow `try` and `except`, or a "
                "test of an argument's type: use `if` on the values."
                + " The time is an integer of fixed width: write 2.0**-n for 2**-n."
                * has_index
            )


def _is_dead_end(error: Exception) -> bool:
    """Whether the function itself gave up, by `raise`, `assert` or a case that sets no value."""
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    in_copy = last.tb_frame.f_builtins.get("float") is not float
    raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return in_copy and (raised or isinstance(error, UnboundLocalError))


def _quietly() -> contextlib.AbstractContextManager[Any]:
    """The first trace has shown the function's warnings, and float32 may never be used."""
    return warnings.catch_warnings(action="ignore")
