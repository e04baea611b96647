"""Trace a function that branches on its arguments, by running it once along each path.

Python asks a value for its truth at each `if`, `and`, `or` and `while`. The tracers here answer
both ways in turn, and the results are joined by `where`.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import set_current_trace, take_current_trace

from jaxbif.models.program import operation_identity
from jaxbif.models.python import arrays

# Each test that is independent of the others doubles the paths, and each path is a run.
MOST_PATHS = 256
# A path with more tests than this is taken for a loop that only the values can end.
_MOST_TESTS = 64


class TooManyPathsError(BaseException):
    """Not an Exception, so that no `except` in the traced function can catch it."""


def along_every_path(
    function: Callable[..., Sequence[Array] | None], arguments: Sequence[Array]
) -> list[Array] | None:
    """What `function` returns for these tracers. On a path where it gives None, that is NaN."""
    with take_current_trace() as parent:
        trace = _Trace(parent)
    values = [_Value(trace, each) for each in arguments]
    try:
        with set_current_trace(trace):
            results = _explore(trace, lambda: function(*values), (), itertools.count(1))
    finally:
        trace.forget()
    return None if results is None else [_inner(each) for each in results]


def _explore(
    trace: "_Trace", run: Callable[[], Any], answers: tuple[bool, ...], runs: Iterator[int]
) -> Sequence[Array] | None:
    """Give these answers first. Then say True, and come back for each False."""
    if next(runs) > MOST_PATHS:
        raise TooManyPathsError
    trace.answers, trace.tests = answers, {}
    results = run()
    tests = list(trace.tests.values())
    for at in reversed(range(len(answers), len(tests))):
        otherwise = _explore(trace, run, (*(answer for _, answer in tests[:at]), False), runs)
        results = _joined(tests[at][0], results, otherwise)
    return results


def _joined(test: Array, then: Sequence[Any] | None, otherwise: Sequence[Any] | None) -> Any:
    if then is None and otherwise is None:
        return None
    undefined = [np.nan] * len(then or otherwise or ())
    pairs = zip(then or undefined, otherwise or undefined, strict=True)
    return [a if a is b else jnp.where(test, a, b) for a, b in pairs]


def is_path_value(value: Any) -> bool:
    return isinstance(value, _Value)


def _inner(value: Any) -> Any:
    return value.inner if isinstance(value, _Value) else value


class _Value(jax.core.Tracer):
    __slots__ = ("inner",)

    def __init__(self, trace: "_Trace", inner: Any) -> None:
        super().__init__(trace, jax.typeof(inner))
        self.inner = inner

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array is ambiguous. Use a.any() or a.all().")
        test = self.reshape(()) if self.ndim else self
        return self._trace.answer(test if test.dtype == bool else test != 0)

    __array_ufunc__ = arrays.array_ufunc


class _Trace(jax.core.Trace):
    """Passes each operation on to `parent`, once: the paths share what they have in common."""

    def __init__(self, parent: Any) -> None:
        super().__init__()
        self.parent = parent
        self.answers: tuple[bool, ...] = ()
        self.tests: dict[int, tuple[Array, bool]] = {}
        self._done: dict[Hashable, Any] = {}

    def forget(self) -> None:
        self.tests, self._done = {}, {}

    def answer(self, test: Array) -> bool:
        if id(test) not in self.tests:
            count = len(self.tests)
            if count == _MOST_TESTS:
                raise TooManyPathsError
            self.tests[id(test)] = test, self.answers[count] if count < len(self.answers) else True
        return self.tests[id(test)][1]

    def _once(self, what: Hashable, operands: Sequence[Any], do: Callable[[list[Any]], Any]) -> Any:
        key = (what, *map(_key, operands))
        if key not in self._done:
            with set_current_trace(self.parent):
                results = do([_inner(each) for each in operands])
            # The operands are kept, so that no later one can take one's id.
            self._done[key] = jax.tree.map(lambda each: _Value(self, each), results), operands
        results = self._done[key][0]
        return list(results) if isinstance(results, list) else results

    def stage_value(self, value: Any) -> Any:
        if isinstance(value, _Value):
            return value
        return self._once("constant", [value], lambda values: self.parent.stage_value(*values))

    def process_primitive(self, primitive: Any, operands: Any, params: Any, /) -> Any:
        identity = operation_identity(primitive, params)
        return self._once(identity, operands, lambda values: primitive.bind(*values, **params))

    def process_custom_jvp_call(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_on(self.parent.process_custom_jvp_call, arguments, options)

    def process_custom_vjp_call(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_on(self.parent.process_custom_vjp_call, arguments, options)

    def _passed_on(self, process: Callable[..., Any], arguments: Any, options: Any) -> Any:
        *functions, operands = arguments
        return self._once(object(), operands, lambda values: process(*functions, values, **options))


def _key(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return id(value)
    return jax.typeof(value), np.asarray(value).tobytes()
