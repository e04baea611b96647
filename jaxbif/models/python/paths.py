"""Trace a function that branches on its arguments, by running it once along each path.

Python asks for the truth of a value at each `if`, `and`, `or` and `while`. The tracers here answer
True on one run and False on another, and the results of the runs are joined by `where`.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, set_current_trace, take_current_trace
from jax.typing import ArrayLike

from jaxbif.models.program import operation_identity
from jaxbif.models.python import arrays

# Each test that is independent of the others doubles the paths, and each path is a run.
MOST_PATHS = 256
# A path with more tests than this is taken for a loop that only the values can end.
_MOST_TESTS = 64


class TooManyPathsError(BaseException):
    """The function has too many paths. It is no `Exception`, so the function cannot catch it."""


class IgnoredPathError(Exception):
    """The path is to be left out, as if its last test had not been made."""


# The results on a path. An empty sequence stands for a path that is left out.
_Results = Sequence[Array] | None


def along_every_path(
    function: Callable[..., _Results], arguments: Sequence[Array]
) -> list[Array] | None:
    """Return the results of `function` on these tracers, joined over all of its paths.

    On a path where the function returns None the results are NaN. If it does so on every path, the
    result is None.
    """
    with take_current_trace() as parent:
        trace = _PathTrace(parent)
    values = [PathTracer(trace, each) for each in arguments]
    try:
        with set_current_trace(trace):
            results = _explore(trace, lambda: function(*values), (), itertools.count(1))
    finally:
        trace.forget()
    return None if results is None else [_inner(each) for each in results]


def _explore(
    trace: "_PathTrace",
    run: Callable[[], _Results],
    answers: tuple[bool, ...],
    runs: Iterator[int],
) -> _Results:
    """Return the joined results of all the paths whose first tests have these `answers`.

    The first run answers True to each further test. Then each of those is tried with False.
    """
    if next(runs) > MOST_PATHS:
        raise TooManyPathsError
    trace.answers, trace.tests = answers, {}
    try:
        results = run()
    except IgnoredPathError:
        results = ()
    tests = list(trace.tests.values())
    for at in reversed(range(len(answers), len(tests))):
        otherwise = _explore(trace, run, (*(answer for _, answer in tests[:at]), False), runs)
        results = _joined(tests[at][0], results, otherwise)
    return results


def _joined(test: Array, then: _Results, otherwise: _Results) -> _Results:
    if then == () or otherwise == () or (then is None and otherwise is None):
        return otherwise if then == () else then
    undefined: Sequence[Any] = [np.nan] * len(then or otherwise or ())
    pairs = zip(then or undefined, otherwise or undefined, strict=True)
    return [a if _inner(a) is _inner(b) else jnp.where(test, a, b) for a, b in pairs]


def _inner(value: Array) -> Array:
    return value.inner if isinstance(value, PathTracer) else value


class PathTracer(jax.core.Tracer):
    """A tracer that can be tested by `if`. It wraps `inner`, a value of the enclosing trace."""

    __slots__ = ("inner",)

    def __init__(self, trace: "_PathTrace", inner: Array) -> None:
        super().__init__(trace, jax.typeof(inner))
        self.inner = inner

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array is ambiguous. Use a.any() or a.all().")
        test = self.reshape(()) if self.ndim else self
        return self._trace.answer(test if test.dtype == bool else test != 0)

    def mean(self, *args: object, **kwargs: object) -> Any:
        return arrays.call(np.mean, self, *args, **kwargs)

    __array_ufunc__ = arrays.array_ufunc


def _as_in_numpy(name: str) -> Callable[..., object]:
    def method(self: PathTracer, other: object) -> object:
        result = arrays.in_full_width(getattr(jax.core.Tracer, name), self, other)
        return arrays.as_numpy_gives(result) if isinstance(other, np.ndarray) else result

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(PathTracer, _method, _as_in_numpy(_method))


class _PathTrace(jax.core.Trace):
    """Passes each operation to the `parent` trace once, so that the paths share common work."""

    def __init__(self, parent: jax.core.Trace) -> None:
        super().__init__()
        self.parent = parent
        self.answers: tuple[bool, ...] = ()
        self.tests: dict[int, tuple[Array, bool]] = {}
        self._done: dict[Hashable, Any] = {}

    def forget(self) -> None:
        self.tests, self._done = {}, {}

    def answer(self, test: Array) -> bool:
        """Return the answer to a test on the present path. A repeated test gets the same answer."""
        key = id(_inner(test))
        if key not in self.tests:
            count = len(self.tests)
            if count == _MOST_TESTS:
                raise TooManyPathsError
            self.tests[key] = test, self.answers[count] if count < len(self.answers) else True
        return self.tests[key][1]

    def _run_once(
        self, what: Hashable, operands: Sequence[Array], do: Callable[[list[Array]], object]
    ) -> object:
        key = (what, *map(_key, operands))
        if key not in self._done:
            with set_current_trace(self.parent):
                results = do([_inner(each) for each in operands])
            # The operands are kept alive, so that no later value can take the id of one.
            self._done[key] = jax.tree.map(lambda each: PathTracer(self, each), results), operands
        results = self._done[key][0]
        return list(results) if isinstance(results, list) else results

    def stage_value(self, value: Any) -> Any:
        if isinstance(value, PathTracer):
            return value
        return self._run_once("constant", [value], lambda values: self.parent.stage_value(*values))

    def process_primitive(
        self, primitive: Primitive, operands: Sequence[Array], params: dict[str, object], /
    ) -> Any:
        identity = operation_identity(primitive, params)
        return self._run_once(identity, operands, lambda values: primitive.bind(*values, **params))

    def process_custom_jvp_call(self, *arguments: object, **options: object) -> object:
        return self._pass_to_parent(self.parent.process_custom_jvp_call, arguments, options)

    def process_custom_vjp_call(self, *arguments: object, **options: object) -> object:
        return self._pass_to_parent(self.parent.process_custom_vjp_call, arguments, options)

    def _pass_to_parent(self, process: Callable[..., Any], arguments: Any, options: Any) -> Any:
        *functions, operands = arguments
        return self._run_once(
            object(), operands, lambda values: process(*functions, values, **options)
        )


def _key(value: ArrayLike) -> Hashable:
    if isinstance(value, jax.Array):
        return id(_inner(value))
    return jax.typeof(value), np.asarray(value).tobytes()
