"""Functions of the state that are followed along an orbit beside it: a model file's definitions."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.models.forcing.inputs import Clock, Forcing


@dataclasses.dataclass(frozen=True)
class Observables:
    """Its `repr` is a part of the key of a compiled program.

    Attributes:
        names: In the order of the values.
        digest: Of the formulas, so that a changed one is neither cached nor resumed.
        forcing: The model's, or none if no formula uses the time or the noise.
        function: From the states, and the parameters and inputs by name, to the values.
    """

    names: tuple[str, ...]
    digest: str
    forcing: Forcing
    function: Callable[..., Sequence[Any]] = dataclasses.field(repr=False, compare=False)

    def at(
        self, state: Sequence[Array], params: Mapping[str, Array], clock: Clock | None
    ) -> tuple[Array, ...]:
        """`clock` names the step that begins at `state`, so the values are those that it uses."""
        dtype, inputs = state[0].dtype, {}
        if self.forcing.names:
            assert clock is not None, "A forced map was taken for an autonomous one."
            inputs = dict(zip(self.forcing.names, self.forcing.inputs(clock, dtype), strict=True))
        with jax.numpy_dtype_promotion("standard"):
            return tuple(jnp.asarray(x, dtype) for x in self.function(state, {**params, **inputs}))
