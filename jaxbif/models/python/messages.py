"""The messages for a function that cannot be traced faithfully. Each says how to write it."""

from collections.abc import Sequence

import jax

from jaxbif.errors import InvalidTypeError, JaxbifError
from jaxbif.models.python.inspection import Constructs
from jaxbif.models.python.plain import Disagreement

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
IMPLICIT_EQUATIONS = (
    "Put a loop that solves an equation g(y) = 0 inside `jax.lax.custom_root(g, guess, solve, "
    "lambda linear, b: b / linear(1.0))`, which gives the root its true derivative. docs/models.md "
    "has an example."
)
_OTHER_CAUSES = (
    "A trace computes with floats and with JAX's functions. So whole numbers must stay below "
    "2**53, and a function of `scipy.special` may need another formula far from 0."
)
_INSIDE = "inside a loop or a transformation of JAX, or in code that jaxbif cannot follow"
# JAX's errors contain these words when a function indexes or unpacks a scalar.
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


def explain_disagreement(
    found: Disagreement, names: Sequence[str], constructs: Constructs, has_arrays: bool, source: str
) -> JaxbifError:
    """Return the error for a trace that differs from its function, with the likely causes.

    `names` has what is written before each argument, such as "" or "r=".
    """
    arguments = ", ".join(f"{k}{x!s:.100}" for k, x in zip(names, found.arguments, strict=True))
    causes = [
        text
        for text, applies in (
            ("`try` and `except` here: use `if` on the values", constructs.catches),
            ("a test of an argument's type: leave it out", constructs.tests_types),
            (
                "this change of an array in place: write `a = a - b` for `a -= b`",
                constructs.updates_in_place and has_arrays,
            ),
        )
        if applies
    ]
    advice = "".join(f"A trace cannot follow {each}. " for each in causes)
    return InvalidTypeError(
        f"{source} gives {found.expected!s:.200} for the arguments ({arguments:.400}), but "
        f"{found.traced!s:.200} when it is traced. {advice}{_OTHER_CAUSES}"
    )
