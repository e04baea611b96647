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


def as_scalars(result: Any, size: int, dtype: Any, source: str) -> tuple[Array, ...]:
    """What a user's function returned, as `size` real scalars of `dtype`."""
    if result is None:
        raise InvalidTypeError(f"{source} returned None. Add a `return` with one value per state.")
    if isinstance(result, list | tuple | arrays.Elements):
        values = list(result)
    elif isinstance(result, Mapping | str | set):
        raise InvalidTypeError(f"{source} returned a {type(result).__name__}. Return a tuple.")
    else:
        values = [result] if jnp.ndim(result) == 0 else list(result)
    if len(values) != size:
        raise InvalidValueError(
            f"{source} returned {len(values)} value(s) for {size} state variable(s). "
            "Return one value for each state, in the order of the rule's positional arguments."
        )
    scalars = [jnp.asarray(arrays.for_jax(value)) for value in values]
    for position, scalar in enumerate(scalars, start=1):
        if scalar.shape != ():
            raise InvalidValueError(
                f"{source} returned an array of shape {scalar.shape} as value {position}. "
                "Each state is one scalar."
            )
        if jnp.iscomplexobj(scalar):
            raise InvalidTypeError(
                f"{source} returned a complex number as value {position}. "
                "Make the real and imaginary parts two state variables."
            )
    return tuple(scalar.astype(dtype) for scalar in scalars)


def is_builtin(function: Any) -> bool:
    """Whether it is jaxbif's own, and so is pure, never changes, and is written for JAX."""
    return package_of(function) == "jaxbif"


class TracedFunction:
    """A function of scalars that returns `size` of them. `source` names it in messages.

    The first use of a user's function fixes its programs, whatever then happens to its globals.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        positional: int,
        keywords: tuple[str, ...],
        size: int,
        source: str,
    ) -> None:
        self.function = function
        self.positional, self.keywords = positional, keywords
        self.size, self.source = size, source
        self.arity = positional + len(keywords)
        self._fixed: dict[np.dtype, Program | JaxbifError] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The process that loads it traces the function again.
        self._check_unchanged("be sent to another process or saved")
        arguments = (self.function, self.positional, self.keywords, self.size, self.source)
        return TracedFunction, arguments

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

    def _trace(self, dtype: np.dtype) -> Program:
        def as_written(*arguments: Array) -> tuple[Array, ...]:
            return as_scalars(self._call(self.function, arguments), self.size, dtype, self.source)

        try:
            return trace(as_written, self.arity, dtype)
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

        def one_path(*arguments: Array) -> tuple[Array, ...] | None:
            try:
                result = self._call(copy, arguments)
            except Exception as error:
                if not _is_dead_end(error):
                    raise
                dead_ends.append(error)
                return None
            return None if result is None else as_scalars(result, self.size, dtype, self.source)

        def every_path(*arguments: Array) -> Sequence[Array]:
            results = paths.along_every_path(one_path, arguments)
            if results is None and dead_ends:
                raise dead_ends[0]
            return as_scalars(results, self.size, dtype, self.source)

        # Python and NumPy mix booleans, integers and floats freely.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            program = trace(every_path, self.arity, dtype)
        if any(map(paths.is_path_value, program.constants.values())):
            raise InvalidTypeError(
                f"{self.source} has a custom derivative that closes over a state or parameter. "
                "Pass that as an argument, or write the whole rule with `jax.numpy`."
            )
        return program

    def _plain_values(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Points, and what the function gives there when it is called with ordinary numbers."""
        counts = np.arange(1, _PROBES * self.arity + 1).reshape(_PROBES, self.arity)
        # Spread over (0, 2) with no two alike, and in the later half with states below 0 too.
        points = 2 * (counts**2 * 0.5**0.5 % 1)
        points[_PROBES // 2 :, : self.positional] -= 1.5
        found = []

        def attempt() -> None:
            for point in points:
                # It may have no value there.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    result = self._call(self.function, list(point))
                    if arrays.is_traced(result):
                        return
                    if result is not None and not np.iscomplexobj(result):
                        found.append((point, np.array(result, float).reshape(self.size)))

        # Under a trace, any part that is written with JAX neither compiles nor runs.
        jax.make_jaxpr(attempt)()
        return found

    def _check_values(self, program: Program, plain: list[tuple[np.ndarray, np.ndarray]]) -> None:
        if not plain or not program.is_closed:
            return
        points, expected = map(np.array, zip(*plain, strict=True))
        both = np.stack([points, points * (1 + _NUDGE)])
        outputs = evaluate(program, *np.moveaxis(both, -1, 0))
        traced, nudged = np.stack([np.broadcast_to(x, both.shape[:2]) for x in outputs], axis=-1)
        with np.errstate(all="ignore"):
            # The probes are near 1, so a value far below that is what cancellation left.
            allowed = _AGREEMENT * np.abs(expected) + np.abs(nudged - traced) + _NUDGE
            wrong = np.isfinite(expected) & ~(np.abs(traced - expected) <= allowed)
        if wrong.any():
            at = np.argmax(wrong.any(axis=1))
            point, good, bad = points[at], expected[at], traced[at]
            raise InvalidTypeError(
                f"{self.source} gives {good.tolist()} for the arguments {point.tolist()}, but "
                f"{bad.tolist()} when it is traced. A trace cannot follow `try` and `except`, or a "
                "test of an argument's type: use `if` on the values."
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
