"""A lattice at one parameter point, for the functions that compose with JAX transforms."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbif.kernels.kernel import Cell
from jaxbif.kernels.labels import Status
from jaxbif.kernels.lattices import exponents
from jaxbif.kernels.lattices.dynamics import Lattice
from jaxbif.kernels.lyapunov.spectrum import descending
from jaxbif.kernels.orbits.following import Orbit, discard
from jaxbif.models.definition import Definition
from jaxbif.numerics.loops import ROLLED, Loop

# Fixed counts allow `grad`, and a stride of 1 is safe at any rate of growth.
_LOOP = Loop(stride=1, unrolled=True)


def _after(definition: Definition, cell: Cell, count: int, seed: Array) -> tuple[Lattice, Orbit]:
    lattice = Lattice(definition, cell)
    return lattice, discard(lattice, _LOOP, lattice.begin(jnp.stack(cell.start), 0, seed), count)


def _failure(definition: Definition, cell: Cell, orbit: Orbit) -> Array:
    return Lattice(definition, lax.stop_gradient(cell)).diagnose(ROLLED, orbit)


def orbit(
    definition: Definition, cell: Cell, transient: int, steps: int, seed: Array
) -> tuple[Array, Array]:
    """The states and the status."""
    lattice, first = _after(definition, cell, transient, seed)
    states, status = lattice.states(first, steps)
    status = jnp.where(first.alive, status[-1], _failure(definition, cell, first))
    return jnp.where(first.alive, states, jnp.nan), status


def leading_exponents(
    definition: Definition, cell: Cell, transient: int, steps: int, modes: int, seed: Array
) -> tuple[Array, Array]:
    """The first `modes` exponents and the status."""
    counts = exponents.counts_of(transient, steps, definition.size)
    lattice, first = _after(definition, cell, int(counts.discarded), seed)
    shape = (definition.size,) if modes == 1 else (modes, definition.size)
    tangents = jnp.asarray(exponents.fresh_tangents(shape, cell.start[0].dtype))
    growth = exponents.measure(lattice, _LOOP, first, tangents, counts)
    values, status = (
        descending(growth.exponent.reshape(-1)),
        _failure(definition, cell, growth.orbit),
    )
    return values, jnp.where((status == 0) & jnp.isnan(values).any(), int(Status.UNDEFINED), status)
