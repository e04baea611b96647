"""The registry of quantities: which kernels each name in `compute` needs, and in what order."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxbif.dynamics.attractor import NEEDS, AtFirstPhase
from jaxbif.dynamics.driver import AfterTransient, Lengths, OnAttractor
from jaxbif.dynamics.kernel import Stage, Variable
from jaxbif.dynamics.observer import Counts, Quantity
from jaxbif.engine.basin_totals import TOTALS
from jaxbif.engine.settings import Settings
from jaxbif.engine.surveys.branches import BranchSlots
from jaxbif.engine.surveys.catalogue import Catalogue
from jaxbif.engine.surveys.roots import typical_sizes
from jaxbif.engine.surveys.tracks import Tracks
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name
from jaxbif.models.definition import Definition
from jaxbif.models.forcing.periodic import period_map, why_no_cycles, with_phase
from jaxbif.models.model import Model, assemble, definition_of
from jaxbif.models.structure.conserved import NOTHING_CONSERVED, Conserved
from jaxbif.numerics.loops import QUANTUM, rounded_up
from jaxbif.quantities import basins
from jaxbif.quantities.exponent import EXPONENT_VARIABLES, Exponent
from jaxbif.quantities.observers import Observer, TracedObserver
from jaxbif.quantities.regime.kernels import (
    REGIME_VARIABLES,
    AdaptiveRegime,
    Budget,
    FixedRegime,
    fixed_windows,
)
from jaxbif.quantities.regime.level_sets import within_level_sets
from jaxbif.quantities.rotation import Rotation
from jaxbif.quantities.sali import AlignmentIndex
from jaxbif.quantities.samples import Samples
from jaxbif.quantities.spectrum import Spectrum
from jaxbif.quantities.stability import STABILITY_VARIABLES, DeclaredStability, SearchedStability
from jaxbif.quantities.statistics import Statistics
from jaxbif.quantities.tracking import TrackedShares

# An observer cannot take these names even where the scan has no such variable. They are dimensions,
# results that kernels pass on, or variables that plots and tables give a meaning to.
_RESERVED = {
    *("equilibrium", "state", "mode", "sample", "attractor", "progress"),
    *(*NEEDS, "signature", "census", "next_start", "levels", "unplaced"),
    *(*REGIME_VARIABLES, *STABILITY_VARIABLES, *basins.ATTRACTOR_VARIABLES),
    *("lyapunov_spectrum", "kaplan_yorke", "sali", "rotation_number", "samples"),
    *("attractor_count", "basin", "basin_fraction"),
}


def iterated(model: Model) -> Model:
    """Return the model whose attractors are sought. Any periodic forcing's phase is a state."""
    definition = definition_of(model)
    if not definition.forcing.period or definition.forcing.noise:
        return model
    return assemble(with_phase(definition), list(model.params.values()), (*model.start, 0.0))


class Request(NamedTuple):
    """What a scan is to compute. The surveys' results are needed only to run the stages."""

    model: Model
    settings: Settings
    branches: BranchSlots | None = None
    catalogue: Catalogue | None = None
    tracks: Tracks | None = None
    conserved: Conserved = NOTHING_CONSERVED
    axis_names: tuple[str, ...] = ()

    @property
    def as_written(self) -> Definition:
        """The map for the kernels whose cells all take the same steps, and so share any forcing."""
        return definition_of(self.model)

    @property
    def autonomous(self) -> Definition:
        """The map for the kernels that seek an attractor, or measure on one."""
        return definition_of(iterated(self.model))

    @property
    def has_attractors(self) -> bool:
        """Whether an orbit can settle on a fixed set, which under noise it cannot."""
        return not self.as_written.forcing.is_aperiodic

    @property
    def scales(self) -> np.ndarray:
        return typical_sizes(iterated(self.model))

    @property
    def seed(self) -> np.uint32 | None:
        return None if self.settings.seed is None else np.uint32(self.settings.seed)

    def counts(self, align: int = 0) -> Counts:
        return Counts.of(self.settings.transient, self.settings.steps, align, self.seed)

    def after_transient(self, quantity: Quantity) -> Stage:
        """Return the stage that measures over exactly the `steps` that follow the transient."""
        align = quantity.alignment_steps(self.as_written)
        counts = self.counts(self.settings.transient if quantity.sees_transient else align)
        return Stage(AfterTransient(self.as_written, quantity), counts)

    def on_attractor(self, quantity: Quantity) -> Stage:
        """Return the stage that measures where the regime has left the orbit, if there is one."""
        if not self.has_attractors:
            return self.after_transient(quantity)
        # The regime may have been decided early, so what follows it takes a generous run.
        other = rounded_up(2 * self.settings.steps, 4 * QUANTUM)
        lengths = Lengths(rounded_up(self.settings.max_period, QUANTUM), other)
        return Stage(OnAttractor(self.autonomous, quantity), lengths, NEEDS)

    def average(self, quantity: Quantity) -> Stage:
        """Return the stage that measures on the attractor if the scan is adaptive."""
        return (self.on_attractor if self.settings.adaptive else self.after_transient)(quantity)


def _stability(request: Request) -> Stage:
    definition = period_map(request.as_written)
    if definition.equilibria:
        return Stage(DeclaredStability(definition, request.conserved))
    search = request.branches.settings if request.branches else None
    needs = ("levels",) if request.conserved else ()
    return Stage(SearchedStability(definition, request.conserved), search, needs)


def _mle(request: Request) -> Stage:
    return _regime(request) if request.settings.adaptive else request.after_transient(Exponent())


def _regime(request: Request) -> Stage:
    settings, definition = request.settings, request.as_written
    limits = (settings.transient, settings.steps, settings.max_steps, settings.max_period)
    if not (settings.adaptive and request.has_attractors):
        windows = fixed_windows(*limits, Exponent().alignment_steps(definition), request.seed)
        return Stage(FixedRegime(request.autonomous, plain_exponent=not settings.adaptive), windows)
    conserved = NOTHING_CONSERVED if definition.is_lattice else request.conserved
    if projected := conserved and within_level_sets(definition, conserved):
        projected = with_phase(projected) if definition.forcing.period else projected
        return Stage(AdaptiveRegime(projected, on_level_sets=True), Budget.of(*limits))
    return Stage(AdaptiveRegime(request.autonomous), Budget.of(*limits))


def _spectrum(request: Request) -> Stage:
    definition = request.as_written
    modes = (request.settings.modes or definition.size) if definition.is_lattice else None
    return request.average(Spectrum(modes))


def _statistics(request: Request) -> Stage:
    observed = (name for each in request.settings.observers for name in each.names)
    return request.average(Statistics.beside(request.as_written, {*request.axis_names, *observed}))


def _samples(request: Request) -> Stage:
    settings, count = request.settings, request.settings.samples or 1
    # A lattice's regime costs several times what its samples do, so fixed steps go without it.
    if request.has_attractors and (settings.adaptive or not request.as_written.is_lattice):
        return Stage(Samples(request.autonomous, count), None, NEEDS)
    return Stage(Samples(request.as_written, count), request.counts())


def _basins(request: Request) -> Stage:
    listed = (request.catalogue.known if request.catalogue else None, request.scales)
    return Stage(basins.Basins(request.autonomous), listed, ("signature",))


QUANTITIES: dict[str, Callable[[Request], Stage]] = {
    "stability": _stability,
    "mle": _mle,
    "regime": _regime,
    "spectrum": _spectrum,
    "sali": lambda request: request.after_transient(AlignmentIndex()),
    "rotation": lambda request: request.on_attractor(Rotation()),
    "statistics": _statistics,
    "samples": _samples,
    "basins": _basins,
}


def read_compute(definition: Definition, compute: object) -> tuple[tuple[str, ...], list[Observer]]:
    """Check the argument `compute`. Return its names in the registry's order, and its observers."""
    if compute is None:
        has_fixed_points = not (why_no_cycles(definition) or definition.is_lattice)
        compute = ("stability", "regime") if has_fixed_points else "regime"
    if isinstance(compute, str | Observer):
        compute = [compute]
    choices = ", ".join(QUANTITIES)
    if not isinstance(compute, Iterable):
        raise InvalidTypeError(
            f"compute must list some of {choices}, or a `jb.Observer`, not {compute!r}."
        )
    listed = list(compute)
    for each in listed:
        if not isinstance(each, str | Observer):
            raise InvalidTypeError(f"compute takes names and `jb.Observer`s, not {each!r}.")
        if isinstance(each, str) and each not in QUANTITIES:
            raise unknown_name("quantity to compute:", each, QUANTITIES)
    observers = dict.fromkeys(each for each in listed if isinstance(each, Observer))
    return tuple(name for name in QUANTITIES if name in listed), list(observers)


def stages_of(request: Request) -> list[Stage]:
    """Return the stages of the quantities, each after those whose results it needs."""
    settings = request.settings
    chosen = [QUANTITIES[name](request) for name in settings.compute]
    chosen += [request.after_transient(settings.events)] if settings.events else []
    _check_names(settings.observers, [*_from_each_start(request), *chosen])
    chosen += map(request.average, settings.observers)
    if settings.sweep:
        seeds = basins.RESEEDED * np.array(iterated(request.model).start)
        chosen.append(Stage(basins.NextStart(request.autonomous), seeds, NEEDS))
    independent = [each for each in chosen if not _follows_regime(each)]
    dependent = [each for each in chosen if _follows_regime(each)]
    if any("signature" in each.needs for each in dependent):
        dependent.insert(0, _signature(request))
    if dependent or "regime" in settings.compute:
        # The regime's kernel gives the exponent too.
        independent = [each for each in independent if "mle" not in each.kernel.variables]
        independent += _to_attractor(request) if dependent else [_regime(request)]
    return [*_from_each_start(request), *independent, *dependent]


def _check_names(observers: Sequence[TracedObserver], others: Sequence[Stage]) -> None:
    """Refuse an observer's variable whose name means something else."""
    computed = {name for stage in others for name in stage.kernel.variables}
    taken = {*_RESERVED, *computed, *(TOTALS if "basin" in computed else ())}
    for observer in observers:
        for name, variable in observer.declared.items():
            own = {name, *(dim for dim in variable.dims if dim != "state")}
            if clashes := sorted(own & taken):
                raise InvalidValueError(
                    f"The observer's result names a variable {name!r}, but the atlas uses "
                    f"{clashes[0]!r} for something else. Rename it."
                )
            taken |= own


def signature_stages(request: Request) -> list[Stage]:
    """Return the stages that follow an orbit to its attractor and give its `signature`."""
    return [*_to_attractor(request), _signature(request)]


def _to_attractor(request: Request) -> list[Stage]:
    phase = Stage(AtFirstPhase(request.autonomous), None, NEEDS)
    return [_regime(request), *([phase] if request.autonomous.phases else [])]


def _follows_regime(stage: Stage) -> bool:
    return stage.needs in (NEEDS, ("signature",))


def _signature(request: Request) -> Stage:
    settings = (request.scales, np.int32(request.settings.max_period))
    return Stage(basins.Signatures(request.autonomous), settings, NEEDS)


def _from_each_start(request: Request) -> list[Stage]:
    """Return the stages that count the attractors which the setting `starts` reaches."""
    if not request.settings.starts:
        return []
    shares = Stage(basins.Shares(request.autonomous), None, ("census",))
    if request.tracks:
        shares = Stage(TrackedShares(request.autonomous), request.tracks.settings, ("census",))
    return [*census_stages(request, request.settings.starts), shares]


def census_stages(request: Request, starts: Sequence[tuple[float, ...]]) -> list[Stage]:
    """Return the stages that follow each of the starts, and give their `census`."""
    count = basins.CountStart(request.autonomous, request.settings.max_attractors or 1)
    following, scales = signature_stages(request), request.scales
    result = []
    for index, start in enumerate(starts):
        point = (*start, 0.0) if request.autonomous.phases else start
        result += [stage._replace(start=point) for stage in following]
        result.append(Stage(count, scales, ("signature", "census") if index else ("signature",)))
    return result


def variables_of(stages: Sequence[Stage], compute: Sequence[str]) -> dict[str, Variable]:
    """Return what the dataset holds: the stages' variables, less those that were only a means."""
    declared = {name: each for stage in stages for name, each in stage.kernel.variables.items()}
    first = (
        REGIME_VARIABLES if "regime" in compute else EXPONENT_VARIABLES if "mle" in compute else {}
    )
    return first | {name: each for name, each in declared.items() if name not in REGIME_VARIABLES}
