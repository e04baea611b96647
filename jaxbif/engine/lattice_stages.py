"""The stages that compute each quantity for a lattice."""

from typing import TYPE_CHECKING

import numpy as np

from jaxbif.engine.executor import Stage, own_starts
from jaxbif.kernels.lattices import averages
from jaxbif.kernels.lattices.dynamics import Origin
from jaxbif.kernels.lattices.exponents import counts_of
from jaxbif.kernels.lattices.regimes import LatticeExponent, LatticeRegime, Plan

if TYPE_CHECKING:
    from jaxbif.engine.quantities import Request


def lattice_stages(request: "Request") -> list[Stage]:
    """For all but stability, which takes the states one by one."""
    model, settings, definition = request.model, request.settings, request.as_written
    own, origin = own_starts(model, request.axes), Origin(np.array(model.start), request.seed)
    needs = averages.NEEDS if request.settles else ()
    aligned = counts_of(*request.counts, definition.size)
    plain = averages.Run(origin, aligned._replace(discarded=settings.transient, align=0))
    modes, samples = settings.modes or definition.size, settings.samples or 1
    following = {
        "spectrum": (
            averages.LatticeSpectrum(definition, own, modes),
            plain._replace(counts=aligned),
            # The largest exponent's run tells whether rounding has closed the orbit.
            needs or ("dithered",),
        ),
        "statistics": (averages.LatticeStatistics(definition, own), plain, needs),
        "samples": (
            averages.LatticeSamples(definition, own, samples, request.settles),
            plain,
            needs,
        ),
    }
    stages = [Stage(*following[name]) for name in settings.compute if name in following]
    plan = Plan.of(origin, *request.counts, settings.max_steps, settings.max_period)
    wants_mle = "mle" in settings.compute
    if "regime" in settings.compute or (stages and needs) or (wants_mle and settings.adaptive):
        stages.insert(0, Stage(LatticeRegime(definition, own), plan))
    elif wants_mle or "spectrum" in settings.compute:
        stages.insert(0, Stage(LatticeExponent(definition, own), plan))
    if "sali" in settings.compute:
        stages.append(Stage(averages.LatticeAlignment(definition, own), plain))
    return stages
