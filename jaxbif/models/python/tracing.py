"""Trace a user's function in both precisions, and keep the trace that agrees with it."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifError
from jaxbif.models.arrays.layout import MOST_SEPARATE, REAL, Kind
from jaxbif.models.program import Program, trace
from jaxbif.models.python import arrays, paths
from jaxbif.models.python.frozen import forget_conversions, frozen, same_program
from jaxbif.models.python.inspection import Constructs, ReachableValues, package_of
from jaxbif.models.python.messages import (
    IMPLICIT_EQUATIONS,
    ONLY_ARGUMENTS,
    explain_disagreement,
    explain_failure,
)
from jaxbif.models.python.plain import Disagreement, PlainFunction, Tolerance, Visit, at_probes
from jaxbif.models.python.ways import (
    AS_WRITTEN,
    Way,
    copy_along_every_path,
    ways_of_copying,
    whole_copy,
)
from jaxbif.models.structure.growth import find_growth_forms

# A comparison may call the function for about this many operations, which take a few milliseconds.
_BUDGET = 8000
# Beyond that, a function's comparisons share this many, so the first ones follow long orbits.
_RESERVE = 150_000
# By the type of their result, these operations may be what JAX makes of a sum of truth values, of
# whole numbers that overflow, and of a quotient of truth values.
_DOUBTFUL = {
    "bool": {"or"},
    "int64": {"mul", "integer_pow", "square"},
    "float32": {"convert_element_type"},
}


def _listed(result: Any, kinds: Sequence[Kind], source: str) -> list[Any]:
    """Return a function's result as a list, and check that it has one value for each kind."""
    if result is None:
        raise InvalidTypeError(f"{source} returned None. Add a `return` with one value per state.")
    if isinstance(result, Mapping | str | set):
        raise InvalidTypeError(f"{source} returned a {type(result).__name__}. Return a tuple.")
    if len(kinds) == 1 and kinds[0].shape:
        is_wrapped = isinstance(result, tuple) and len(result) == 1
        values = list(result) if is_wrapped else [result]
    elif isinstance(result, list | tuple | arrays.AssignableArray):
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
    result: object, kinds: Sequence[Kind], dtype: DTypeLike, source: str, fills: bool = False
) -> tuple[Array, ...]:
    """Return a function's result as one array of each kind, or raise an error that names the fix.

    `source` names the function in the message. With `fills`, a scalar may stand for a whole array.
    """
    values = [jnp.asarray(arrays.to_jax(value)) for value in _listed(result, kinds, source)]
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


def is_builtin(function: object) -> bool:
    """Return whether a function is jaxbif's own, and so is pure and is written for JAX."""
    return package_of(function) == "jaxbif"


class TracedFunction:
    """A user's function, with its program in each precision.

    The first use traces the function and checks that it is pure. Its programs then stay the same,
    whatever happens to the values that it reads.

    Args:
        function: The function, which may use JAX, NumPy, `math` and `if`.
        positional: The number of its positional arguments.
        keywords: The names of its keyword arguments, which follow those in a program.
        results: The kind of each value that it returns.
        source: The words that name it in a message, such as "The rule 'henon'".
        kinds: The kind of each argument. By default they are all real scalars.
        way: How it was traced in the process that it comes from.

    Attributes:
        first_visit: Further calls with which the first trace must agree.
    """

    def __init__(
        self,
        function: Callable[..., object],
        positional: int,
        keywords: tuple[str, ...],
        results: tuple[Kind, ...],
        source: str,
        kinds: tuple[Kind, ...] | None = None,
        way: Way | None = None,
    ) -> None:
        self.function = function
        self.positional, self.keywords = positional, keywords
        self.results, self.source = results, source
        self.kinds = kinds or (REAL,) * (positional + len(keywords))
        self.first_visit: Visit | None = None
        self._reserve = float(_RESERVE)
        self._way, self._constructs = way, Constructs.of(None)
        self._programs: dict[np.dtype, Program | JaxbifError] = {}

    def __reduce__(self) -> tuple[object, ...]:
        # The process that loads it traces the function again.
        self._check_unchanged("be sent to another process or saved")
        arguments = (self.function, self.positional, self.keywords, self.results, self.source)
        return TracedFunction, (*arguments, self.kinds, self._way)

    def __deepcopy__(self, _: object) -> "TracedFunction":
        return self

    def program(self, dtype: DTypeLike) -> Program:
        """Return the function's program in this precision."""
        dtype = np.dtype(dtype)
        if is_builtin(self.function):
            return self._trace(dtype)
        if not self._programs:
            self._programs = self._freeze()
        if dtype not in self._programs:
            self._check_unchanged(f"be run in {dtype}")
            self._programs[dtype] = self._frozen_trace(dtype)
        result = self._programs[dtype]
        if isinstance(result, JaxbifError):
            raise result
        return result

    @property
    def reaches_tracers(self) -> bool:
        """Whether the function holds a value of an enclosing `jit`, `vmap` or `grad`."""
        first = self._programs.get(np.dtype(np.float64))
        return self._constructs.names_tracers or (
            isinstance(first, Program) and not first.is_closed
        )

    def check(self, visit: Visit) -> None:
        """Raise an error if the trace differs from the function wherever `visit` calls that."""
        if is_builtin(self.function):
            return
        with jax.enable_x64(True):
            program = self.program(np.float64)
            # A function of JAX alone is slow to call and seldom misread, so it has only a reserve.
            is_jax_alone = self._constructs.uses_jax and self._way == AS_WRITTEN
            if is_jax_alone and self._reserve < 2 * _BUDGET and not self._is_doubtful(program):
                return
            found = self._disagreement(program, [visit])
        # The model is fixed when it is made, so a function that has changed since says nothing.
        if found and self._is_unchanged():
            raise self._refusal(found)

    def _freeze(self) -> dict[np.dtype, Program | JaxbifError]:
        """Return the program, or the error, of each precision.

        The first way of tracing that gives the function's own values is kept. An impure function is
        refused.
        """
        double, single, refusals = np.dtype(np.float64), np.dtype(np.float32), []
        visits = [at_probes(self.kinds, self.positional), *filter(None, [self.first_visit])]
        for first in self._traces():
            # The snapshot is taken after one call, so that the function may fill a cache.
            before = ReachableValues(self.function)
            with jax.enable_x64(True), _quietly():
                second = self._frozen_trace(double)
                found = self._disagreement(first, visits)
            after = ReachableValues(self.function)
            programs: dict[np.dtype, Program | JaxbifError] = {double: first}
            with jax.enable_x64(False), _quietly():
                try:
                    programs[single] = self._frozen_trace(single)
                except JaxbifError as error:
                    programs[single] = InvalidTypeError(f"In float32: {error}")
            # A jitted function draws again only when it is traced for another type.
            if name := before.changed_generator(ReachableValues(self.function)):
                fault = f"draws random numbers, from `{name}`, and one draw would serve every step"
            elif name := before.changed_value(after):
                fault = f"keeps state outside its arguments: each call changes `{name}`"
            elif not same_program(first, second):
                fault = (
                    "gives another formula each time it is called, as random numbers or a clock do"
                )
            elif found:
                refusals.append(self._refusal(found))
                continue
            else:
                self.first_visit = None
                return programs
            raise InvalidValueError(f"{self.source} {fault}. {ONLY_ARGUMENTS}")
        raise refusals[0]

    def _traces(self) -> Iterator[Program]:
        """Yield the function's program in float64 by each way that can trace it, the best first.

        While a program is yielded, `_way` is the way that gave it.
        """
        constructs = self._constructs = Constructs.of(self.function)
        outcomes: dict[Way, Program | JaxbifError] = {}

        def traced_by(way: Way) -> Program | None:
            self._way = way
            has_warned = any(isinstance(each, Program) for each in outcomes.values())
            try:
                with jax.enable_x64(True), _quietly() if has_warned else contextlib.nullcontext():
                    outcomes[way] = outcomes.get(way) or self._frozen_trace(np.dtype(np.float64))
            except JaxbifError as error:
                # The function is impure, which no other way can mend.
                if isinstance(error.__cause__, jax.errors.UnexpectedTracerError):
                    raise
                outcomes[way] = error
            return program if isinstance(program := outcomes[way], Program) else None

        # A function that has come from another process is traced as it was there.
        if self._way and (known := traced_by(self._way)):
            yield known
        direct = traced_by(AS_WRITTEN)
        assigns = constructs.updates_in_place and not (constructs.uses_jax and direct)
        is_large = any(kind.size > MOST_SEPARATE for kind in self.kinds)
        if assigns and (sketch := direct or traced_by(whole_copy(constructs))):
            shapes = (x.shape for each in sketch.operations for x in each.output_types)
            is_large |= any(side > MOST_SEPARATE for shape in shapes for side in shape)
        # A copy may take a large array apart into its elements, so it is not preferred for one.
        is_trusted = direct is not None and (is_large or not self._is_doubtful(direct))
        copies = ways_of_copying(constructs, assigns, is_large)
        for way in (AS_WRITTEN, *copies) if is_trusted else (*copies, AS_WRITTEN):
            plainer = traced_by(way._replace(raises=False))
            if (program := traced_by(way)) and not self._hides_growth_form(program, plainer):
                yield program
        errors = [each for each in outcomes.values() if isinstance(each, JaxbifError)]
        if len(errors) == len(outcomes):
            # The first error is JAX's own. With `~`, only the last copy has got as far as it can.
            raise errors[-1 if constructs.inverts else 1]

    def _is_doubtful(self, program: Program) -> bool:
        """Return whether JAX's own tracers, which gave this program, may have misread Python."""
        constructs = self._constructs
        if constructs.catches or constructs.tests_identity or constructs.tests_types:
            return True
        for operation in program.operations:
            name, result = operation.name, operation.output_types[0]
            if result.shape:
                # NumPy's arrays are changed in place, and JAX's are not.
                if constructs.updates_in_place and not constructs.uses_jax:
                    return True
            elif name in _DOUBTFUL.get(getattr(result.dtype, "name", ""), ()):
                return True
        return False

    def _hides_growth_form(self, program: Program, without_errors: Program | None) -> bool:
        """Return whether following `except` would hide an equation x·exp(…) in a choice.

        The logarithms then matter more, and `check` finds where the `except` does.
        """
        if without_errors in (None, program) or any(kind.shape for kind in self.kinds):
            return False
        if len(self.results) != self.positional:
            return False
        lost, kept = (
            find_growth_forms(each, self.positional, np.float64).proportional
            for each in (program, without_errors)
        )
        return lost != kept and any(each.name == "exp" for each in program.operations)

    def _frozen_trace(self, dtype: np.dtype) -> Program:
        """Return a program with its own copies of the arrays' present values, in this precision."""
        read = ReachableValues(self.function).wide_arrays
        forget_conversions(read)
        try:
            return frozen(self._trace(dtype, afresh=bool(read)))
        finally:
            # The user's later traces must not get this precision's copies either.
            forget_conversions(read)

    def _is_unchanged(self) -> bool:
        """Return whether the function would still give the program that it first did."""
        original = self._programs.get(np.dtype(np.float64))
        if not isinstance(original, Program):
            return True
        with jax.enable_x64(True), _quietly(), contextlib.suppress(JaxbifError):
            return same_program(original, self._frozen_trace(np.dtype(np.float64)))
        return False

    def _check_unchanged(self, purpose: str) -> None:
        if not self._is_unchanged():
            raise InvalidValueError(
                f"{self.source} reads something that has changed since the model was made, so it "
                f"cannot {purpose}. Undo the change, or make the model again."
            )

    def _call(self, function: Callable[..., object], arguments: Sequence[object]) -> object:
        keywords = dict(zip(self.keywords, arguments[self.positional :], strict=True))
        return function(*arguments[: self.positional], **keywords)

    def _types(self, dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
        return [kind.abstract(dtype) for kind in self.kinds]

    def _checked(self, result: object, dtype: np.dtype) -> tuple[Array, ...]:
        # An equilibrium, which takes no state, may give one number for a whole array.
        return as_values(result, self.results, dtype, self.source, fills=not self.positional)

    def _trace(self, dtype: np.dtype, afresh: bool = False) -> Program:
        """Trace the function in its chosen way."""

        def checked(result: object) -> tuple[Array, ...]:
            return self._checked(result, dtype)

        def as_written(*arguments: Array) -> tuple[Array, ...]:
            return checked(self._call(self.function, arguments))

        try:
            if not (self._way and self._way.copies):
                return trace(as_written, 0, dtype, self._types(dtype), afresh)
            copy = copy_along_every_path(self.function, self._way, self._call, checked)
            # Python and NumPy mix booleans, integers and floats freely.
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                program = trace(copy, 0, dtype, self._types(dtype), afresh)
        except JaxbifError:
            raise
        except paths.TooManyPathsError:
            raise InvalidTypeError(
                f"{self.source} has a `while` on a state or parameter, or more than "
                f"{paths.MOST_PATHS} ways through its `if`s. Use `%` to wrap an angle, "
                "`numpy.where(condition, a, b)` to choose, and `jax.lax.while_loop` to loop. "
                f"{IMPLICIT_EQUATIONS}"
            ) from None
        except Exception as error:
            raise explain_failure(error, self.source) from error
        if any(isinstance(each, paths.PathTracer) for each in program.constants.values()):
            raise InvalidTypeError(
                f"{self.source} has a custom derivative that closes over a state or parameter. "
                "Pass that as an argument, or write the whole rule with `jax.numpy`."
            )
        return program

    def _disagreement(self, program: Program, visits: Sequence[Visit]) -> Disagreement | None:
        """Return where the program differs from the function, among the calls of the visits."""
        way, constructs = self._way, self._constructs
        if way is None or not program.is_closed:
            return None

        def call(arguments: Sequence[object]) -> Sequence[object]:
            result = self._call(self.function, arguments)
            # The usual results are passed on at once, since this runs thousands of times.
            if type(result) is tuple and len(result) == len(self.results) > 1:
                return result
            is_one = isinstance(result, float) and len(self.results) == 1
            return (result,) if is_one else _listed(result, self.results, self.source)

        for visit in visits:
            function = PlainFunction(
                call,
                self.kinds,
                self.results,
                program,
                0 if constructs.prints else _BUDGET + self._reserve / 2,
                # `~` shows that the function was written for the truth values of NumPy or JAX.
                numpy_scalars=constructs.inverts and not way.python_numbers,
                jax_arrays=constructs.uses_jax and not way.copies,
                uses_jax=constructs.uses_jax,
            )
            with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
                # Under a trace, any part that is written with JAX neither compiles nor runs.
                jax.make_jaxpr(functools.partial(function.visited_by, visit))()
            if found := function.disagreement(Tolerance.of(program, constructs)):
                return found
            self._reserve -= min(max(function.spent - _BUDGET, 0), self._reserve)
        return None

    def _refusal(self, found: Disagreement) -> JaxbifError:
        names = [*[""] * self.positional, *(f"{name}=" for name in self.keywords)]
        has_arrays = any(kind.shape for kind in self.kinds)
        return explain_disagreement(found, names, self._constructs, has_arrays, self.source)


def _quietly() -> contextlib.AbstractContextManager[object]:
    """Hide warnings. The first trace has shown them, and float32 may never be used."""
    return warnings.catch_warnings(action="ignore")
