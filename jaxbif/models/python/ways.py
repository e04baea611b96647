"""The ways in which a function can be traced, and the order in which they are tried."""

import contextlib
import dis
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jax import Array

from jaxbif.models.python import arrays, paths, scalars
from jaxbif.models.python.copies import traceable_copy
from jaxbif.models.python.inspection import Constructs


class Way(NamedTuple):
    """How a function is traced. By default it is given JAX's own tracers, as it is written.

    Attributes:
        copies: A copy with stand-ins for its libraries is run along each path.
        assigns: Its arrays can be changed in place, and share their elements as NumPy's do.
        python_numbers: Its scalar arguments behave as Python's numbers, and not as NumPy's.
        decides, raises: The options of `scalars.python_numbers`.
    """

    copies: bool = False
    assigns: bool = False
    python_numbers: bool = False
    decides: bool = False
    raises: bool = False


AS_WRITTEN = Way()


def whole_copy(constructs: Constructs) -> Way:
    """Return the way that follows Python's numbers, and leaves arrays whole where it can."""
    return Way(copies=True, python_numbers=True, decides=constructs.tests_identity)


def ways_of_copying(constructs: Constructs, assigns: bool, is_large: bool) -> Iterator[Way]:
    """Yield the ways of tracing a copy, with those first that follow Python most closely.

    With `assigns`, the function may change an array in place. If it `is_large`, it has an array
    that is slow to trace element by element, so that is tried late.
    """
    way = whole_copy(constructs)._replace(assigns=assigns and not is_large)
    if constructs.catches:
        yield way._replace(raises=True)
    yield way
    if assigns:
        yield way._replace(assigns=is_large)
    yield way._replace(python_numbers=False, decides=False)


def copy_along_every_path(
    function: Callable[..., object],
    way: Way,
    call: Callable[[Callable[..., object], Sequence[object]], object],
    checked: Callable[[object], tuple[Array, ...]],
) -> Callable[..., Sequence[Array]]:
    """Return a function of JAX's tracers that runs a copy of `function` along each of its paths.

    `call` calls a function on a list of arguments, and `checked` turns its result into arrays.
    """
    copy, raised_errors = traceable_copy(function), []

    def run(arguments: Sequence[Array]) -> object:
        given = list(map(scalars.as_python, arguments))
        if not way.assigns:
            try:
                return call(copy, given)
            except TypeError as error:
                if "immutable" not in str(error):
                    raise
        # It assigns to an array. This is not tried first, since JAX does not take such arrays.
        with arrays.all_assignable():
            return call(copy, list(map(arrays.assignable, given)))

    def one_path(*arguments: Array) -> tuple[Array, ...] | None:
        try:
            result = run(arguments)
        except scalars.TracedError:
            raise paths.IgnoredPathError from None
        except Exception as error:
            if not _is_raised_by_rule(error):
                raise
            raised_errors.append(error)
            return None
        return None if result is None else checked(result)

    def every_path(*arguments: Array) -> Sequence[Array]:
        numbers = scalars.python_numbers(way.decides, way.raises)
        with numbers if way.python_numbers else contextlib.nullcontext():
            results = paths.along_every_path(one_path, arguments)
        if results is None and raised_errors:
            raise raised_errors[0]
        return checked(results and tuple(results))

    return every_path


def _is_raised_by_rule(error: Exception) -> bool:
    """Return whether the function itself stopped, by `raise`, `assert` or an unset variable."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None:
        return False
    in_copy = last.tb_frame.f_builtins.get("float") is not float
    raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return in_copy and (raised or isinstance(error, UnboundLocalError))
