"""The one loop that every orbit runs in."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Inner = TypeVar("Inner")
Outer = TypeVar("Outer")
Count = int | Array

# A count known only at run time is a multiple of this when the loop is unrolled. An accelerator
# asks the host whether to go on at each turn of such a loop, so each turn must be long.
QUANTUM = 128
# With more numbers in a step than this, pairing steps costs more in compiling than it saves.
_MOST_PAIRED = 8


class Stride(NamedTuple):
    """The stride just taken: the state that it began with, the steps before it, and its length."""

    start: Any
    done: Array
    length: Count

    def middle(self, offset: Count, window: Count, dtype: Any) -> Array:
        """Its place in a window, from 0 to 1, if its loop began `offset` steps into that."""
        twice = 2 * (offset + self.done) + self.length
        return twice.astype(dtype) / (2 * jnp.asarray(window).astype(dtype))


@dataclasses.dataclass(frozen=True)
class Loop:
    """Steps in strides, with a pause for bookkeeping after each.

    Unrolled, a stride is straight-line code that a GPU runs as one kernel, and the loop can be
    differentiated. Rolled, it is smaller and faster on a CPU, and any count shares one program.
    """

    stride: Any
    unrolled: bool

    def twice(self, attempt: Callable[["Loop", Any, Outer], Outer], carry: Outer) -> Outer:
        """`attempt(loop, again, carry)`, and then again with a pause after every step.

        The second attempt is for the few cells whose numbers left the range of floats in a stride.
        """
        if self.unrolled:
            return attempt(Loop(1, True), True, attempt(self, False, carry))

        def either(index: Array, carry: Outer) -> Outer:
            stride = jnp.where(index == 0, jnp.int32(self.stride), 1)
            return attempt(Loop(stride, False), index > 0, carry)

        return lax.fori_loop(jnp.int32(0), jnp.int32(2), either, carry)  # type: ignore[no-any-return]

    def sections(
        self,
        leading: Sequence[Count],
        length: Count,
        repeats: int,
        section: Callable[[Outer, Count, Array], tuple[Outer, Any]],
        carry: Outer,
    ) -> tuple[Outer, Any]:
        """`section(carry, length, index)` for each leading length, then `repeats` of `length`.

        The records that it returns are stacked. The leading sections have negative indices.
        """
        indices = jnp.arange(-len(leading), repeats, dtype=jnp.int32)
        if not self.unrolled:
            lengths = jnp.full(len(indices), length, jnp.int32)
            for position, each in enumerate(leading):
                lengths = jnp.where(indices == position - len(leading), each, lengths)
            return lax.scan(lambda each, pair: section(each, *pair), carry, (lengths, indices))
        records = []
        for each, index in zip(leading, indices, strict=False):
            carry, record = section(carry, each, index)
            records.append(jax.tree.map(lambda x: x[None], record))
        carry, rest = lax.scan(
            lambda each, i: section(each, length, i), carry, indices[len(leading) :]
        )
        return carry, jax.tree.map(lambda *each: jnp.concatenate(each), *records, rest)

    def run(
        self,
        count: Count,
        step: Callable[[Inner], Inner],
        pause: Callable[[Inner, Outer, Stride], tuple[Inner, Outer]],
        inner: Inner,
        outer: Outer,
    ) -> tuple[Inner, Outer]:
        """Apply `step` `count` times."""
        stride = self.stride

        def take(length: Count, carry: tuple[Inner, Outer, Array]) -> tuple[Inner, Outer, Array]:
            inner, outer, done = carry
            if isinstance(length, int):
                for _ in range(length):
                    inner = step(inner)
            else:
                inner = _rolled(step, length, inner)
            return *pause(inner, outer, Stride(carry[0], done, length)), done + length

        def strides(number: int, carry: tuple[Inner, Outer, Array]) -> tuple[Inner, Outer, Array]:
            return lax.scan(lambda each, _: (take(stride, each), None), carry, length=number)[0]

        carry = (inner, outer, jnp.int32(0))
        if not self.unrolled:
            carry = lax.while_loop(
                lambda each: each[2] < count,
                lambda each: take(jnp.minimum(stride, count - each[2]), each),
                carry,
            )
        elif isinstance(count, int):
            if count >= stride:
                carry = strides(count // stride, carry)
            if count % stride:
                carry = take(count % stride, carry)
        else:
            carry = lax.while_loop(
                lambda each: each[2] < count, lambda each: strides(QUANTUM // stride, each), carry
            )
        return carry[0], carry[1]


def _rolled(step: Callable[[Inner], Inner], count: Array, inner: Inner) -> Inner:
    def pair(_: Array, each: Inner) -> Inner:
        # Two steps write to each other's buffers, where one would copy its whole state. The
        # barrier stops XLA from fusing them, which repeats the first for each output of the second.
        return step(lax.optimization_barrier(step(each)))

    if len(jax.tree.leaves(inner)) <= _MOST_PAIRED:
        inner, count = lax.fori_loop(jnp.int32(0), count >> 1, pair, inner), count & 1
    return lax.fori_loop(jnp.int32(0), count, lambda _, each: step(each), inner)  # type: ignore[no-any-return]
