"""The one loop that every orbit runs in."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

Inner = TypeVar("Inner")
Outer = TypeVar("Outer")
Count = int | Array

# A count known only at run time is a multiple of this when the loop is unrolled. An accelerator
# asks the host whether to go on at each turn of such a loop, so each turn must be long.
QUANTUM = 128


@dataclasses.dataclass(frozen=True)
class Loop:
    """Steps in strides, with a pause for bookkeeping after each.

    Unrolled, a stride is straight-line code that a GPU runs as one kernel, and the loop can be
    differentiated. Rolled, it is smaller and faster on a CPU, and any count shares one program.
    """

    stride: int
    unrolled: bool

    @property
    def careful(self) -> "Loop":
        """The same loop with a pause after every step."""
        return Loop(1, self.unrolled)

    def run(
        self,
        count: Count,
        step: Callable[[Inner], Inner],
        pause: Callable[[Inner, Outer, Array, Count], tuple[Inner, Outer]],
        inner: Inner,
        outer: Outer,
    ) -> tuple[Inner, Outer]:
        """Apply `step` `count` times. `pause` also gets its stride's first step and length."""
        stride = self.stride

        def take(length: Count, carry: tuple[Inner, Outer, Array]) -> tuple[Inner, Outer, Array]:
            inner, outer, done = carry
            if isinstance(length, int):
                for _ in range(length):
                    inner = step(inner)
            else:
                inner = lax.fori_loop(jnp.int32(0), length, lambda _, each: step(each), inner)
            return *pause(inner, outer, done, length), done + length

        def strides(number: int, carry: tuple[Inner, Outer, Array]) -> tuple[Inner, Outer, Array]:
            return lax.scan(lambda each, _: (take(stride, each), None), carry, length=number)[0]

        carry = (inner, outer, jnp.int32(0))
        if not self.unrolled:
            carry = lax.while_loop(
                lambda each: each[2] < count,
                lambda each: take(1 if stride == 1 else jnp.minimum(stride, count - each[2]), each),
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
