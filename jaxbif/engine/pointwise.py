"""`jb.regime`: what a scan does in one cell, as a function for `jit` and `vmap`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbif.backends.tuning import STRIDE
from jaxbif.dynamics.kernel import Cell, RoundsKernel
from jaxbif.dynamics.labels import Regime
from jaxbif.dynamics.one_cell import run_rounds
from jaxbif.dynamics.system import system_of
from jaxbif.engine.grid import Grid
from jaxbif.engine.options import DEFAULTS
from jaxbif.engine.settings import Settings
from jaxbif.engine.stages import QUANTITIES, Request
from jaxbif.models.forcing.inputs import halves_of
from jaxbif.models.model import Model, check_rule, seed_of, unpack
from jaxbif.models.stand_in import StandIn, leaves_level_set
from jaxbif.models.structure.conserved import NOTHING_CONSERVED, Conserved
from jaxbif.numerics.floats import epsilon
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.no_derivative import without_derivative
from jaxbif.numerics.selection import choose

# A conserved sum may drift by the machine epsilon to this power: 0.5% in float32, which is a
# rounding in one direction at each step of the default budget.
_DRIFT_POWER = 1 / 3
_NO_GRADIENT = (
    "The exponent of `jb.regime` has no derivative, since the steps that it rests on change with "
    "the parameters. Differentiate `jb.mle` instead."
)


class Classification(NamedTuple):
    """What an orbit does in the long run, as in the variables of an atlas that have these names.

    Attributes:
        regime: A `jb.Regime` code.
        period: The minimal period, or 0 where there is none.
        mle: The largest Lyapunov exponent, or NaN if the orbit fails.
    """

    regime: Array
    period: Array
    mle: Array


def regime(
    model: Model,
    *,
    transient: int = DEFAULTS["transient"],
    steps: int = DEFAULTS["steps"],
    adaptive: bool = DEFAULTS["adaptive"],
    max_steps: int | None = None,
    max_period: int | None = None,
    seed: ArrayLike = DEFAULTS["seed"],
) -> Classification:
    """Return the long-run regime of the orbit from the model's start, as `jb.scan` labels it.

    This runs a scan's own tests, under `jit` and `vmap` and in the caller's precision. The regime
    and the period can serve as masks under `grad`. The exponent cannot be differentiated: use
    `jb.mle` for that.

    Args:
        model: The map, with its parameters and start.
        transient: The number of iterations to discard.
        steps: The number of iterations to average over.
        adaptive: Whether to stop as soon as the orbit is shown to be on a cycle, and give an
            undecided one more iterations. If False, it gets exactly `transient + steps` iterations
            and its plain finite-time exponent.
        max_steps: The most iterations for an undecided orbit; about 130,000 by default.
        max_period: The longest cycle to look for; 4096 by default.
        seed: That of the model's noise, if it has any. It may be traced.

    Returns:
        The `regime`, which is a `jb.Regime` code, the minimal `period` or 0, and the largest
        Lyapunov exponent `mle`.

    >>> found = jb.regime(jb.models.logistic.with_params(r=3.5))
    >>> jb.Regime(found.regime).name, int(found.period)
    ('PERIODIC', 4)
    """
    definition, params, start = unpack(model)
    stand_in = StandIn.of(model).with_angles()
    counts = {"transient": transient, "steps": steps, "max_steps": max_steps}
    settings = Settings.read(
        stand_in.model,
        Grid({}),
        ("regime",),
        (),
        **counts,
        adaptive=adaptive,
        max_period=max_period,
        dtype=start[0].dtype,
    )
    check_rule(model, {}, steps=settings.max_steps, is_single=settings.dtype == "float32")
    seeks_sums = settings.adaptive and not definition.is_lattice
    conserved = stand_in.conserved() if seeks_sums else NOTHING_CONSERVED
    # The cell has its own seed, as it does where the seed is an axis.
    request = Request(stand_in.model, dataclasses.replace(settings, seed=None), conserved=conserved)
    kernel, plan, *_ = QUANTITIES["regime"](request)
    # Under periodic forcing the kernel's last state is the phase.
    phase = (jnp.zeros_like(start[0]),) if kernel.definition.phases else ()
    seed = jnp.asarray(seed_of(seed), "uint32")
    halves = halves_of(seed) if definition.forcing.noise else ()
    cell = Cell(params, (*start, *phase), tuple(each.astype(settings.dtype) for each in halves))
    found = _classified(kernel, plan, conserved, lax.stop_gradient(cell))
    return found._replace(mle=without_derivative(found.mle, cell, _NO_GRADIENT))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _classified(
    kernel: RoundsKernel, plan: tuple, conserved: Conserved, cell: Cell
) -> Classification:
    definition, zero = kernel.definition, jnp.zeros_like(cell.start[0])
    # A rule may multiply matrices, which accelerators round coarsely by default.
    with jax.default_matmul_precision("highest"):
        results = run_rounds(kernel, cell, Loop(STRIDE[zero.dtype.name], unrolled=False), plan)
    found = Classification(*(results[name] for name in Classification._fields))
    if not conserved:
        return found
    size = len(conserved.solved[0])
    end = system_of(definition, cell).state(tuple(results["point"]))
    is_lost = leaves_level_set(
        conserved, cell.start[:size], end[:size], epsilon(zero) ** _DRIFT_POWER
    )
    undecided = Classification(jnp.int8(Regime.UNRESOLVED), jnp.int32(0), zero + jnp.nan)
    return choose(is_lost, undecided, found)
