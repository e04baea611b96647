"""The type of a fixed point, and the kernel for equilibria that are known in closed form."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbif.kernels import floats
from jaxbif.kernels.eigenvalues import eigenvalues
from jaxbif.kernels.kernel import Batch, Cell, Variable
from jaxbif.kernels.labels import Stability, first_of
from jaxbif.kernels.matrices import SPELLED_OUT, every, largest, value_and_jacobian
from jaxbif.models.definition import Definition, Params, State

STABILITY_VARIABLES = {
    "fixed_point": Variable("fixed point", ("equilibrium", "state")),
    "multiplier_real": Variable("real part of the multiplier", ("equilibrium", "mode")),
    "multiplier_imag": Variable("imaginary part of the multiplier", ("equilibrium", "mode")),
    "spectral_radius": Variable("largest modulus of a multiplier", ("equilibrium",)),
    "stability": Variable("type of the fixed point", ("equilibrium",), Stability),
}


def classify(definition: Definition, params: Params, point: State, found: Array) -> dict[str, Any]:
    """The stability variables of one fixed point. `found` is False where a search gave up."""
    eps = floats.epsilon(point[0])
    image, jacobian = value_and_jacobian(lambda each: definition.advance(each, params), point)
    multipliers = eigenvalues(jacobian)
    moduli = multipliers.moduli

    # A formula that is wrong in part of the grid must not be given a type there.
    sizes = jnp.stack(
        [jnp.abs(x) + (m or 0) for x, m in zip(point, definition.moduli, strict=True)]
    )
    reach = jnp.where(jnp.isfinite(jacobian), jnp.abs(jacobian), 0) * sizes[None, :]
    fixed = every(
        jnp.abs(gap) <= eps**0.5 * (sizes[index] + largest(reach[index])) + eps
        for index, gap in enumerate(definition.difference(image, point))
    )
    exists = jnp.isfinite(largest(point)) & ~definition.outside(point)
    label = first_of(
        (~found, Stability.NOT_FOUND),
        (~exists, Stability.ABSENT),
        (~fixed | ~jnp.isfinite(largest(moduli)), Stability.NOT_FOUND),
        (~every(jnp.abs(each - 1) > eps ** (2 / 3) for each in moduli), Stability.NONHYPERBOLIC),
        (moduli[0] < 1, Stability.SINK),
        (moduli[-1] > 1, Stability.SOURCE),
        otherwise=Stability.SADDLE,
    )
    located, typed = found & exists & fixed, label >= int(Stability.SINK)
    return {
        "fixed_point": jnp.where(located, jnp.stack(definition.wrap(point)), jnp.nan),
        "multiplier_real": jnp.where(typed, multipliers.real, jnp.nan),
        "multiplier_imag": jnp.where(typed, multipliers.imag, jnp.nan),
        "spectral_radius": jnp.where(typed, moduli[0], jnp.nan),
        "stability": label.astype(jnp.int8),
    }


@dataclasses.dataclass(frozen=True)
class DeclaredStability:
    definition: Definition
    variables = STABILITY_VARIABLES

    def run(self, batch: Batch, settings: None, given: Mapping[str, Any]) -> dict[str, Any]:
        return batch.map(self._cell)

    def _cell(self, cell: Cell) -> dict[str, Any]:
        definition = self.definition

        def of_point(point: State) -> dict[str, Any]:
            return classify(definition, cell.params, point, jnp.asarray(True))

        dtype = cell.start[0].dtype
        points = [
            definition.equilibrium_state(e, cell.params, dtype) for e in definition.equilibria
        ]
        if definition.size < SPELLED_OUT:
            return jax.tree.map(lambda *each: jnp.stack(each), *map(of_point, points))
        # One copy of the eigenvalue iteration is enough to compile.
        return jax.lax.map(of_point, jax.tree.map(lambda *each: jnp.stack(each), *points))
