"""Rewrite a program on small arrays element by element.

Growth-rate forms and angles are read off scalar arithmetic, so `x * exp(r - A @ x)` must become
one product for each species. An operation that mixes elements, as `@` does, stays as it is.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.models.arrays.layout import MOST_SEPARATE
from jaxbif.models.evaluation import ELEMENTWISE, REARRANGING
from jaxbif.models.program import Operation, Program


class _Value:
    """An array that is known whole or by its elements. The other form is made when it is needed."""

    def __init__(self, whole: Any = None, elements: np.ndarray | None = None) -> None:
        self._whole, self._elements = whole, elements

    @property
    def whole(self) -> Any:
        if self._whole is None:
            shape, listed = self.elements.shape, list(self.elements.flat)
            self._whole = jnp.stack(listed).reshape(shape) if shape else listed[0]
        return self._whole

    @property
    def elements(self) -> np.ndarray:
        if self._elements is None:
            whole, shape = self._whole, jnp.shape(self._whole)
            if not shape:
                listed = [whole]
            elif isinstance(whole, jax.core.Tracer):
                listed = list(jnp.unstack(whole.reshape(-1)))
            else:
                listed = list(np.asarray(whole).flat)
            self._elements = _objects(listed, shape)
        return self._elements


def _objects(listed: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(listed, object, len(listed)).reshape(shape)


def by_elements(program: Program, arguments: Sequence[Array]) -> list[Array]:
    """`program(*arguments)`, with as much as possible done on scalars."""
    results = program.interpret([_Value(each) for each in arguments], _Value, _apply)
    return [each.whole for each in results]


def _apply(operation: Operation, values: list[_Value]) -> list[_Value]:
    equation = operation.equation
    avals: list[Any] = [each.aval for each in (*equation.invars, *equation.outvars)]
    # A matrix of coefficients, or of the states' differences, is left whole.
    is_small = all(0 < each.size <= MOST_SEPARATE for each in avals)
    if is_small and any(each.shape for each in avals):
        if operation.name in ELEMENTWISE:
            operands = np.broadcast_arrays(*(each.elements for each in values))
            rows = zip(*(each.flat for each in operands), strict=True)
            results = [operation.apply(row)[0] for row in rows]
            return [_Value(elements=_objects(results, avals[-1].shape))]
        if operation.name in REARRANGING:
            moved = REARRANGING[operation.name](equation.params, *(x.elements for x in values))
            return [_Value(elements=x) for x in (moved if isinstance(moved, list) else [moved])]
    return [_Value(each) for each in operation.apply([each.whole for each in values])]
