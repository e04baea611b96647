"""What to tell a user whose function cannot be traced."""

import jax

from jaxbif.errors import InvalidTypeError, JaxbifError

EXAMPLE = "as in `def henon(x, y, *, a=1.4, b=0.3)`"
SEPARATE_ARGUMENTS = (
    "In place of `def f(u, p)`, name each state, then a `*`, then each parameter with its value, "
    f"{EXAMPLE}. For many states write `def f(*u, a=1.4)`, or give one an array as its start: "
    'start={"u": [0.1, 0.2]}.'
)
ONLY_ARGUMENTS = (
    "It is run when the model is made, not at each step, so it must depend on its arguments alone. "
    'For the step index declare time="n", and for random draws noise={"xi": "normal"}; each is '
    "then a keyword argument. Make an earlier value a state of the model, and draw any random "
    "constants outside the function."
)
_INSIDE = "inside a loop or a transformation of JAX, or in code that jaxbif cannot follow"
# How JAX words an attempt to take a scalar apart.
_NOT_A_SEQUENCE = ("0-d array", "0-dimensional", "unsized object", "string indexing")


def explain_failure(error: Exception, source: str) -> JaxbifError:
    """Turn an exception from tracing a user's function into one that names the fix."""
    if isinstance(error, jax.errors.UnexpectedTracerError):
        fix = f"keeps a value from one call for the next. {ONLY_ARGUMENTS}"
    elif isinstance(error, jax.errors.TracerBoolConversionError):
        fix = (
            f"branches on a state or parameter with Python's `if`, `and` or `or`, {_INSIDE}. "
            "There, use `jax.numpy.where(condition, a, b)`, `jnp.minimum` or `jnp.maximum`."
        )
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        fix = (
            f"passes a state or parameter to NumPy {_INSIDE}, or indexes a NumPy array with one. "
            "There, use `jax.numpy`: `import jax.numpy as jnp`, then `jnp.exp` for `numpy.exp`, "
            "and `jnp.asarray(table)[n]` for `table[n]`."
        )
    elif isinstance(error, jax.errors.TracerIntegerConversionError) or "scalar index" in str(error):
        fix = (
            "uses a state or parameter as a count or an index. Parameters are real numbers; "
            "make a count a constant outside the function. To look up the time in a table, write "
            "`jnp.asarray(table)[n % len(table)]`."
        )
    elif isinstance(error, jax.errors.ConcretizationTypeError):
        fix = (
            f"passes a state or parameter to `math`, `float` or `int` {_INSIDE}. There, use "
            "`jax.numpy`: `import jax.numpy as jnp`, then `jnp.exp` for `math.exp`."
        )
    elif any(words in str(error) for words in _NOT_A_SEQUENCE) or (
        isinstance(error, AttributeError) and isinstance(error.obj, jax.Array)
    ):
        fix = f"takes an argument apart, but each is one number ({error}). {SEPARATE_ARGUMENTS}"
    else:
        fix = f"failed when it was tried: {type(error).__name__}: {error}"
        if "xor" in str(error):
            fix += " Write a power as `x**2`; in Python `^` is not a power."
    return InvalidTypeError(f"{source} {fix}")
