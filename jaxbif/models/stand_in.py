"""Models whose values are traced by `jit`, `vmap` or `grad`, and so are not known.

Their angles and conserved sums are looked for as in a scan, with a range of usual values as the
axis of each traced parameter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbif.models.definition import Definition, Interval, State
from jaxbif.models.model import Model, assemble, definition_of, with_scalar_params
from jaxbif.models.python import is_tracer
from jaxbif.models.structure.angles import with_angles_over
from jaxbif.models.structure.conserved import Conserved, find_conserved

# A traced parameter is taken to range between these multiples of its usual value.
_RANGE = (0.3, 1.7)
# A traced start can be anywhere, even outside the range of an angle.
_ANYWHERE = (-1e30, 1e30)


class StandIn(NamedTuple):
    """A model with a usual value in the place of each that is not known.

    Attributes:
        model: Its values are Python floats and NumPy arrays.
        unknown: A range for each scalar parameter and each start that is not known.
    """

    model: Model
    unknown: dict[str, Interval]

    @classmethod
    def of(cls, model: Model, usual: Mapping[str, float] = {}, free: str = "") -> "StandIn":
        """Take the values that are `usual`, or else those that the model was made with.

        The parameter `free` counts as unknown, whether or not it is traced. An unknown array is
        drawn at random, so that it has no structure.
        """
        definition, random = definition_of(model), np.random.default_rng(0)
        given = {**model.params, **dict(zip(model.state_names, model.start, strict=True))}
        usual, arrays = {**made_with(definition), **usual}, definition.rule.array_params
        values, unknown = [], {}
        for name, value in given.items():
            if name in arrays and is_tracer(value):
                value = random.uniform(*_RANGE, arrays[name].shape)
            elif is_tracer(value) or name == free:
                value = usual.get(name, 1.0)
                low, high = sorted((value or 1.0) * each for each in _RANGE)
                unknown[name] = (low, high) if name in model.params else _ANYWHERE
            values.append(np.asarray(value, float) if name in arrays else float(value))
        count = len(model.params)
        return cls(assemble(definition, values[:count], values[count:]), unknown)

    def with_angles(self) -> "StandIn":
        """Return the stand-in with the angles that it has throughout the ranges.

        A map with array parameters keeps those that it has for all values.
        """
        definition = definition_of(self.model)
        if definition.rule.array_params:
            return self
        params, start = list(self.model.params.values()), self.model.start
        with jax.core.eval_context():
            definition = with_angles_over(definition, params, start, self.unknown)
        return self._replace(model=assemble(definition, params, start))

    def conserved(self) -> Conserved:
        """Return the sums that are conserved throughout the ranges."""
        ranges = {name: each for name, each in self.unknown.items() if name in self.model.params}
        with jax.core.eval_context():
            return find_conserved(with_scalar_params(self.model), ranges, warn=False)


def made_with(definition: Definition) -> dict[str, float]:
    """Return the parameters and the start that a model was made with, if they were numbers."""
    if (cell := definition.rule.first_cell) is None:
        return {}
    names = (*cell.names, *definition.rule.state_names)
    return dict(zip(names, (*cell.params[0], *cell.starts[0]), strict=True))


def leaves_level_set(conserved: Conserved, start: State, state: State, tolerance: float) -> Array:
    """Return whether a sum differs between two states by more than that share of its terms.

    That shows traced values at which the map does not conserve what its stand-in does.
    """
    rows = jnp.asarray(conserved.solved, start[0].dtype).reshape(-1, len(start))
    before, after = (rows * jnp.stack(each)[None] for each in (start, state))
    sizes = (jnp.abs(before) + jnp.abs(after)).sum(axis=1)
    return (jnp.abs((after - before).sum(axis=1)) > tolerance * sizes).any()
