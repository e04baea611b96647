"""Trace a user's Python function, so that the program computes what the function computes.

This is the only package that relies on how JAX's tracers work.

- `tracing` first tries JAX's own tracers, which is enough for a function written with `jax.numpy`.
- If the function uses NumPy, `math` or `if`, then `copies` makes a copy of it whose libraries take
  traced values, `arrays` stands in for NumPy, `scalars` for Python's numbers, and `paths` runs the
  copy along each of its branches. `ways` lists how these are combined.
- `plain` calls the function on ordinary numbers. A trace that gives other values is not used.
- `inspection` finds what the function reads outside its arguments, so that an impure one is
  refused, and `frozen` makes the program independent of later changes to those values.
"""

import jax
import numpy as np
from jax.typing import ArrayLike


def is_tracer(value: object) -> bool:
    """Return whether the value belongs to a `jit`, `vmap` or `grad`, and so has no number yet."""
    return isinstance(value, jax.core.Tracer)


def is_concrete_scalar(value: ArrayLike) -> bool:
    """Return whether the value is a single number that is known now."""
    return not is_tracer(value) and np.ndim(value) == 0
