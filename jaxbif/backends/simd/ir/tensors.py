"""The arrays of one cell.

A small array is a list of values, which LLVM keeps in registers. A large one is a rule for
computing any element, so that a chain of operations becomes one loop when it is stored.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxbif.backends.simd.ir.code import Buffer, Code, Values
from jaxbif.backends.simd.ir.values import Value, select

Shape = tuple[int, ...]
Index = tuple[Value, ...]

# Up to a 3 × 3 matrix. Spelling out more costs compile time, and no longer fits in registers.
SMALL = 9
# Longer chains of operations are stored, to stay far from Python's limit on recursion.
_LONGEST_CHAIN = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """`chain` counts the operations behind an element; it is 0 if reading one is only a load.

    `values` lists the elements of a small array, and `buffer` holds those of a stored one.
    """

    code: Code
    shape: Shape
    dtype: np.dtype
    varies: bool
    element: Callable[[Index], Value]
    chain: int = 0
    values: Sequence[Value] | None = None
    buffer: Buffer | None = None


Array = Tensor | Value


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= SMALL


def flat_index(code: Code, index: Index, shape: Shape) -> Value:
    flat = code.index(0)
    for position, size in zip(index, shape, strict=True):
        flat = flat * size + position
    return flat


def all_indices(code: Code, shape: Shape) -> list[Index]:
    return list(itertools.product(*([code.index(i) for i in range(size)] for size in shape)))


def values_of(array: Array) -> Values:
    return [array.element(each) for each in all_indices(array.code, array.shape)]


def listed(code: Code, shape: Shape, dtype: np.dtype, values: Values) -> Array:
    if not shape:
        return values[0]

    def element(index: Index) -> Value:
        flat = flat_index(code, index, shape)
        if flat.constant is not None:
            return values[flat.constant]
        result = values[0] if values else code.constant(0, dtype)
        for position, value in enumerate(values[1:], start=1):
            result = select(flat.equals(position), value, result)
        return result

    return Tensor(code, shape, dtype, any(each.varies for each in values), element, values=values)


def computed(
    code: Code,
    shape: Shape,
    dtype: np.dtype,
    operands: Sequence[Array],
    element: Callable[[Index], Value],
    work: int = 1,
) -> Array:
    """The array whose elements come from `operands`. `work` is 0 if they are only moved."""
    if is_small(shape):
        return listed(code, shape, dtype, [element(each) for each in all_indices(code, shape)])
    chain = max((each.chain for each in operands if isinstance(each, Tensor)), default=0)
    chain += 1 if chain else work
    result = Tensor(code, shape, dtype, any(each.varies for each in operands), element, chain)
    return stored(result) if chain > _LONGEST_CHAIN else result


def mapped(
    function: Callable[..., Value], shape: Shape, dtype: np.dtype, operands: Sequence[Array]
) -> Array:
    """`function` of corresponding elements. An operand may have rank 0, or size 1 along an axis."""
    code = operands[0].code
    operands = [x if x.shape == shape else rereadable(x) for x in operands]

    def own(index: Index, x: Array) -> Index:
        return tuple(i if n > 1 else code.index(0) for i, n in zip(index, x.shape, strict=False))

    def element(index: Index) -> Value:
        return function(*(x.element(own(index, x)) for x in operands))

    return computed(code, shape, dtype, operands, element)


def in_buffer(code: Code, shape: Shape, buffer: Buffer) -> Array:
    """Small arrays are read at once."""

    def element(index: Index) -> Value:
        return code.load(buffer, flat_index(code, index, shape))

    if is_small(shape):
        return computed(code, shape, buffer.dtype, (), element)
    return Tensor(code, shape, buffer.dtype, buffer.varies, element, buffer=buffer)


def constant(code: Code, numbers: np.ndarray) -> Array:
    if is_small(numbers.shape):
        values = [code.constant(each, numbers.dtype) for each in numbers.flat]
        return listed(code, numbers.shape, numbers.dtype, values)
    return in_buffer(code, numbers.shape, code.table(numbers))


def fold(
    code: Code, shape: Shape, start: Values, body: Callable[[Index, Values], Values]
) -> Values:
    """`values = body(index, values)` at each index in turn. Values that will vary must start so."""
    if is_small(shape):
        for index in all_indices(code, shape):
            start = body(index, start)
        return start
    return _nested_loops(code, shape, (), start, body)


def _nested_loops(
    code: Code, shape: Shape, outer: Index, start: Values, body: Callable[[Index, Values], Values]
) -> Values:
    if not shape:
        return body(outer, start)
    if shape[0] == 1:
        return _nested_loops(code, shape[1:], (*outer, code.index(0)), start, body)
    return code.repeat(
        shape[0], start, lambda i, values: _nested_loops(code, shape[1:], (*outer, i), values, body)
    )


def write(array: Array, buffer: Buffer, place: Callable[[Index], Value] | None = None) -> None:
    """Store each element at `place(index)`, or else in order."""
    code = array.code

    def put(index: Index, _: Values) -> Values:
        flat = place(index) if place else flat_index(code, index, array.shape)
        code.store(buffer, flat, array.element(index))
        return []

    if isinstance(array, Tensor) and array.chain:
        _nested_loops(code, array.shape, (), [], put)
    else:
        fold(code, array.shape, [], put)


def stored(array: Array) -> Array:
    buffer = array.code.allocate(array.dtype, math.prod(array.shape), array.varies)
    write(array, buffer)
    return in_buffer(array.code, array.shape, buffer)


def rereadable(array: Array) -> Array:
    """In a form whose elements cost nothing to read again."""
    return stored(array) if isinstance(array, Tensor) and array.chain else array


def addressable(array: Array) -> Array:
    """In a form that a loop can index. A small array is stored, if any loop turns out to do so."""
    if not isinstance(array, Tensor) or array.values is None or len(array.values) < 2:
        return array
    code = array.code
    buffer = code.allocate(array.dtype, len(array.values), array.varies)
    write(array, buffer)

    def element(index: Index) -> Value:
        flat = flat_index(code, index, array.shape)
        return code.load(buffer, flat) if flat.constant is None else array.element(index)

    return dataclasses.replace(array, element=element, values=None)
