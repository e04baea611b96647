"""Which kernels each `compute` group needs. A new quantity is added here and in `GROUPS`."""

from collections.abc import Sequence

import numpy as np

from jaxbif.engine.branches import Branches
from jaxbif.engine.executor import Stage
from jaxbif.engine.settings import Settings
from jaxbif.kernels import regimes
from jaxbif.kernels.exponents import FixedCounts
from jaxbif.kernels.kernel import Variable
from jaxbif.kernels.search import SearchedStability
from jaxbif.kernels.stability import DeclaredStability
from jaxbif.models.definition import Definition


def stages(definition: Definition, settings: Settings, branches: Branches | None) -> list[Stage]:
    result = []
    if "stability" in settings.compute:
        if definition.equilibria:
            result.append(Stage(DeclaredStability(definition)))
        else:
            search = branches.settings if branches else None
            needs = ("predictions", "remoteness")
            result.append(Stage(SearchedStability(definition), search, needs))
    if set(settings.compute) - {"stability"}:
        result.append(_orbit_stage(definition, settings))
    return result


def _orbit_stage(definition: Definition, settings: Settings) -> Stage:
    transient, steps = settings.transient, settings.steps
    if settings.adaptive:
        rounds = regimes.Rounds.of(transient, steps, settings.max_steps, settings.max_period)
        return Stage(regimes.AdaptiveRegime(definition), rounds)
    counts = FixedCounts.of(transient, steps)
    if set(settings.compute) <= {"stability", "mle"}:
        return Stage(regimes.FixedExponent(definition), counts)
    return Stage(regimes.FixedRegime(definition), (counts, np.int32(settings.max_period)))


def variables(stages: Sequence[Stage], settings: Settings) -> dict[str, Variable]:
    """What the dataset holds: the stages' variables, less those that were only a means."""
    unwanted = set(regimes.REGIME_VARIABLES)
    if "mle" in settings.compute:
        unwanted -= set(regimes.MLE_VARIABLES)
    if "regime" in settings.compute:
        unwanted = set()
    declared = {name: each for stage in stages for name, each in stage.kernel.variables.items()}
    return {name: each for name, each in declared.items() if name not in unwanted}
