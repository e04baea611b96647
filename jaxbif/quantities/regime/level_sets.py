"""The regime of a map that conserves a linear combination of its states.

Every cycle of such a map has a multiplier 1. Newton's method cannot polish it, and a tangent that
neither grows nor shrinks suggests an invariant curve. So the tangents are kept in the level set.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxbif.models.definition import Definition
from jaxbif.models.program import Program, trace
from jaxbif.models.rule import Rule
from jaxbif.models.structure.conserved import Conserved


class _ProjectedRule(Rule):
    """A rule with the values of `rule`, and with its derivatives projected on the level sets."""

    def __init__(self, rule: Rule, conserved: Conserved) -> None:
        super().__init__(
            rule.function, rule.layout, rule.param_names, rule.forcing, rule.array_params
        )
        self._rule, self._conserved, self.traced = rule, conserved, rule.traced

    def __reduce__(self) -> tuple[type, tuple[Rule, Conserved]]:
        return type(self), (self._rule, self._conserved)

    def _trace(self, dtype: DTypeLike) -> Program:
        program, conserved = self._rule.program(dtype), self._conserved

        def projected(*arguments: Array) -> list[Array]:
            image = program(*arguments)
            values = [lax.stop_gradient(each) for each in image]
            # Each of these is 0, with the derivative of its state.
            zeros = [
                jnp.where(jnp.isfinite(x), y - x, 0) for x, y in zip(values, image, strict=True)
            ]
            zeros = list(conserved.onto([0] * len(conserved), zeros))
            for index in conserved.dependent:
                image[index] = values[index] + zeros[index]
            return image

        return trace(projected, 0, dtype, program.arguments)


@functools.lru_cache(maxsize=64)
def within_level_sets(definition: Definition, conserved: Conserved) -> Definition | None:
    """Return the map with a multiplier 0 in place of each trivial 1.

    Return None if that would take a species out of its growth-rate form.
    """
    plain = [float(index not in definition.growth) for index in range(definition.size)]
    conserved = Conserved.of(conserved.combinations, plain)
    if set(conserved.dependent) & set(definition.growth):
        return None
    return dataclasses.replace(definition, rule=_ProjectedRule(definition.rule, conserved))
