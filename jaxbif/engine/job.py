"""A scan as a value: what to compute in each tile, on whichever device or worker takes it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxbif.backends.backend import Stop
from jaxbif.backends.choice import is_sooner_on_host, schedule_for
from jaxbif.backends.devices import host_device
from jaxbif.backends.tuning import USUAL_FOOTPRINT, Choice, Schedule, Tuning
from jaxbif.dynamics.kernel import Stage, Variable
from jaxbif.engine import self_check
from jaxbif.engine.executor import Arrays, Executor, Interim, Values
from jaxbif.engine.grid import Grid, names_in
from jaxbif.engine.refinement import Refinement
from jaxbif.engine.settings import Settings
from jaxbif.engine.stages import (
    Request,
    census_stages,
    iterated,
    read_compute,
    signature_stages,
    stages_of,
    variables_of,
)
from jaxbif.engine.surveys.attractors import AttractorSurvey
from jaxbif.engine.surveys.branches import BranchSlots
from jaxbif.engine.surveys.catalogue import SAMPLED_STARTS, Catalogue, sample_of
from jaxbif.engine.surveys.roots import levels_at, most_nodes, typical_sizes
from jaxbif.engine.surveys.subgrid import Subgrid
from jaxbif.engine.surveys.tracks import Tracks, surveyed_starts
from jaxbif.errors import InvalidValueError, warn
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.model import (
    Model,
    assemble,
    check_rule,
    definition_of,
    definition_over,
    with_scalar_params,
)
from jaxbif.models.stroboscopic import warn_of_few_substeps
from jaxbif.models.structure.angles import why_no_rotation_number
from jaxbif.models.structure.conserved import (
    NOTHING_CONSERVED,
    Conserved,
    equilibria_off_level_set,
    find_conserved,
)
from jaxbif.quantities.tracking import UNTRACKED
from jaxbif.storage import provenance
from jaxbif.storage.tiling import Tile, Tiling, positions_in, shape_of


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A checked request for a scan. It can be pickled and sent to a worker.

    Attributes:
        branches, catalogue, tracks: What a survey of the whole grid has found, for the scans that
            need one: the branches of fixed points, the attractors that basins are numbered by, and
            the branches of the attractors that `starts` reach.
        refinement: The earlier atlas, if only its undecided cells are to be computed.
        conserved: The sums of states that the map conserves.
    """

    model: Model
    grid: Grid
    settings: Settings
    tuning: Tuning
    branches: BranchSlots | None = None
    catalogue: Catalogue | None = None
    tracks: Tracks | None = None
    refinement: Refinement | None = None
    conserved: Conserved = NOTHING_CONSERVED

    @classmethod
    def read(cls, model: Model, axes: object, tuning: object, **settings: object) -> "Job":
        """Check the arguments of `scan` that have these names, or those of `Settings`' fields."""
        model = with_scalar_params(model, names_in(axes) if isinstance(axes, Mapping) else ())
        model = _with_plain_values(model)
        grid = Grid.read(model, axes)
        model = assemble(
            definition_over(model, grid.varied), list(model.params.values()), model.start
        )
        compute, observers = read_compute(definition_of(model), settings.pop("compute", None))
        checked = Settings.read(model, grid, compute, observers, **settings)
        job = cls(model, grid, checked, Tuning.read(tuning))
        check_rule(
            model,
            grid.varied,
            starts=checked.starts,
            steps=checked.max_steps if checked.adaptive else checked.transient + checked.steps,
            differentiated=() if job._takes_derivatives else None,
            is_single=checked.dtype == "float32",
        )
        classifies = "stability" in compute
        if classifies or (job._seeks_attractors and not definition_of(model).is_lattice):
            conserved = find_conserved(model, grid.varied, checked.starts, warn=classifies)
            job = dataclasses.replace(job, conserved=conserved)
        for name in (*grid.axes, *grid.varied):
            if name in (*job.variables, *job.coordinates, "progress") or "/" in name:
                raise InvalidValueError(
                    f"The dataset cannot have an axis named {name!r}, nor such a column. "
                    "Rename it in the model, or rename the observer's variable."
                )
        reason = "rotation" in job.settings.compute and why_no_rotation_number(definition_of(model))
        if reason:
            warn(reason)
        if job.settings.dtype == "float64":
            _warn_of_rounded_constants(model)
        warn_of_few_substeps(model, grid.varied)
        if job.conserved:
            job._warn_of_other_level_sets()
        return job

    @property
    def _seeks_attractors(self) -> bool:
        settings = self.settings
        return settings.adaptive or "basins" in settings.compute or bool(settings.starts)

    @property
    def _takes_derivatives(self) -> bool:
        plain = {"statistics", "samples", "rotation"}
        return self._seeks_attractors or not plain.issuperset(self.settings.compute)

    def _warn_of_other_level_sets(self) -> None:
        """Warn where a result would be taken for one on the start's level set, and is not."""
        model, conserved, settings = self.model, self.conserved, self.settings
        level_set, notes = conserved.describe(model.state_names, model.start), []
        varies = any(
            name in self.grid.varied and conserved.involves(at)
            for at, name in enumerate(model.state_names)
        )
        if (varies and "basins" in settings.compute) or (
            settings.starts and not conserved.share_level_set(settings.starts)
        ):
            notes.append(
                f"The starts lie on different level sets, such as {level_set}. Each set has "
                "attractors of its own, which are counted apart. Give starts on one set, or use "
                "the conserved combination to remove a state."
            )
        if "stability" in settings.compute and not varies:
            notes += [
                f"The equilibrium {name!r} is not on the start's level set {level_set}, so no "
                "orbit from the start reaches it. Its type is that within its own level set."
                for name in equilibria_off_level_set(model, conserved, self.grid.varied)
            ]
        for note in notes:
            warn(note)

    def attributes(self, platform: str, device: str) -> dict[str, Any]:
        """Return the attributes of the job's atlas, which say how it was made."""
        settings = self.settings.recorded()
        axes, tables = self.grid.axes, self.grid.tables
        attrs = provenance.attributes(self.model, axes, settings, platform, device, tables)
        if self.conserved and "stability" in self.settings.compute:
            model = self.model
            attrs["level_set"] = self.conserved.describe(
                model.state_names, model.start, self.grid.varied
            )
        return attrs | (self.refinement.attributes if self.refinement else {})

    @property
    def _searches_fixed_points(self) -> bool:
        return "stability" in self.settings.compute and not self.model.equilibrium_names

    @property
    def needs_survey(self) -> bool:
        settings = self.settings
        return self._searches_fixed_points or "basins" in settings.compute or bool(settings.track)

    def surveyed(
        self, device: jax.Device, starts: Arrays | None = None, stop: Stop | None = None
    ) -> "Job":
        """Return the job with what all its tiles must agree on.

        The attractors of basins are sought from `starts`, or else from a sample of the grid.
        """
        model, settings, job = self.model, self.settings, self
        host = host_device() or device
        if self._searches_fixed_points:
            # In float64 where possible, so that every device gets the same slots.
            dtype = "float64" if host.platform == "cpu" else settings.dtype
            definition, footprint = period_map(definition_of(model)), len(model.start) ** 2
            schedule = schedule_for(definition, host, dtype, footprint, SAMPLED_STARTS, Tuning())
            autonomous = assemble(definition, list(model.params.values()), model.start)
            executor = Executor(autonomous, dtype, host, _unchecked(schedule), stop or Stop())
            branches = BranchSlots.find(executor, self.grid, self.conserved)
            job = dataclasses.replace(job, branches=branches)
        if "basins" in settings.compute:
            schedule = _unchecked(self.schedule(device, min(SAMPLED_STARTS, self.grid.size)))
            catalogue = Catalogue.find(
                Executor(iterated(model), settings.dtype, device, schedule, stop or Stop()),
                signature_stages(Request(model, settings, conserved=self.conserved)),
                starts or sample_of(self.grid),
                typical_sizes(iterated(model)),
                settings.max_attractors or 1,
            )
            job = dataclasses.replace(job, catalogue=catalogue)
        if settings.track:
            job = dataclasses.replace(job, tracks=self._tracks(host, stop or Stop()))
        return job

    def _tracks(self, host: jax.Device, stop: Stop) -> Tracks:
        """Survey the attractors, on the host so that every device gets the same slots."""
        model, settings = iterated(self.model), self.settings
        schedule = dataclasses.replace(self, tuning=Tuning()).schedule(host, SAMPLED_STARTS)
        request = Request(self.model, settings, conserved=self.conserved)
        nodes = Subgrid.of(self.grid, most_nodes(model))
        survey = AttractorSurvey(
            Executor(model, settings.dtype, host, _unchecked(schedule), stop),
            nodes,
            census_stages(request, surveyed_starts(settings.starts or (), nodes.size)),
            signature_stages(request),
        )
        return Tracks.of(survey, model, settings.max_attractors or 1)

    @functools.cached_property
    def stages(self) -> list[Stage]:
        surveys = (self.branches, self.catalogue, self.tracks)
        names = (*self.grid.axes, *self.grid.varied)
        return stages_of(Request(self.model, self.settings, *surveys, self.conserved, names))

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        return variables_of(self.stages, self.settings.compute)

    @functools.cached_property
    def coordinates(self) -> Arrays:
        """The dimensions that the dataset has beyond the axes."""
        equilibria = self.branches.names if self.branches else self.model.equilibrium_names
        listed = self.catalogue or self.tracks
        attractors = listed.count if listed else self.settings.max_attractors or 0
        known = {
            # Objects, since Zarr has no stable type for strings of fixed width.
            "equilibrium": np.array(equilibria or ["interior"], object),
            "state": np.array(self.model.state_names, object),
            "mode": np.arange(self.settings.modes or len(self.model.state_names), dtype=np.int32),
            "sample": np.arange(self.settings.samples or 0, dtype=np.int32),
            "attractor": np.arange(1, attractors + 1, dtype=np.int32),
        }
        for each in self.variables.values():
            for dim, length in zip(each.dims, each.shape, strict=False):
                known.setdefault(dim, np.arange(length, dtype=np.int32))
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        used |= {"attractor", "state"} if "basin" in self.variables else set()
        return {name: values for name, values in known.items() if name in used}

    @property
    def swept_axis(self) -> int | None:
        return list(self.grid.axes).index(self.settings.sweep[0]) if self.settings.sweep else None

    @property
    def _most_tangents(self) -> int:
        """How many tangent vectors a cell has at most."""
        definition, settings = definition_of(self.model), self.settings
        if not definition.is_lattice or "stability" in settings.compute:
            return definition.size
        return (settings.modes or definition.size) if "spectrum" in settings.compute else 1

    @property
    def steps_per_cell(self) -> int:
        """A rough measure of one cell's work, in steps of a planar map."""
        settings, size = self.settings, len(self.model.state_names)
        others = settings.starts or settings.observers or settings.events
        iterates = settings.compute != ("stability",) or others
        steps = settings.transient + settings.steps if iterates else 1
        work = size * self._most_tangents if "spectrum" in settings.compute else size
        return steps * max(1, work // 2) * (1 + len(settings.starts or ()))

    def is_sooner_on_host(self, device: jax.Device) -> bool:
        definition = definition_of(iterated(self.model))
        return is_sooner_on_host(definition, device, self.grid.size, self.tuning)

    def executor(self, device: jax.Device, cells: int, stop: Stop | None = None) -> Executor:
        """Return what runs a surveyed job on a device. A CUDA back end is checked first."""
        model, schedule = iterated(self.model), self.schedule(device, cells)
        executor = Executor(model, self.settings.dtype, device, schedule, stop or Stop())
        if schedule.choice.backend == "cuda":
            grid = self_check.trial_grid(self.grid)
            settings = self_check.trial_settings(self.settings)
            trial = dataclasses.replace(self, grid=grid, settings=settings, refinement=None)
            if obstacle := self_check.obstacle(executor, self.stages, trial._compute_all):
                executor.schedule = schedule.through_xla(obstacle)
        return executor

    def _compute_all(self, executor: Executor) -> Arrays:
        return self.compute(executor, [tuple(slice(0, size) for size in self.grid.shape)])[0]

    def schedule(self, device: jax.Device, cells: int) -> Schedule:
        """Return the back end and the batch size for a device with about `cells` cells to do."""
        settings, size = self.settings, len(self.model.state_names)
        # The largest of: a Jacobian, the samples, the attractors' signatures, and an observer.
        footprint = max(
            USUAL_FOOTPRINT,
            size * self._most_tangents,
            (size + len(self.model.definition_names)) * (settings.samples or 0) // 8,
            size * 8 * (settings.max_attractors or 0 if settings.starts else 0),
            size * 32 if "basins" in settings.compute else 0,
            *(each.size for each in settings.observers),
        )
        # A sweep takes one cross-section at a time.
        cells //= 1 if self.swept_axis is None else self.grid.shape[self.swept_axis]
        definition = definition_of(iterated(self.model))
        others = settings.programs(definition_of(self.model))
        return schedule_for(
            definition, device, settings.dtype, footprint, cells, self.tuning, others
        )

    def tiles_per_pool(self, executor: Executor, tiling: Tiling) -> int:
        """Return how many tiles go together, so that their slow cells share the last rounds."""
        if not executor.schedule.is_pooled:
            return 1
        lines = 1 if self.swept_axis is None else self.grid.shape[self.swept_axis]
        return max(1, executor.schedule.capacity * lines // math.prod(tiling.tile))

    def inputs(self, values: Values) -> Arrays:
        """Return what the kernels are given beside the cells: the levels of any conserved sums."""
        if not (self.branches and self.conserved):
            return {}
        return levels_at(self.model, self.conserved, _listed(values))

    def compute(
        self,
        executor: Executor,
        tiles: Sequence[Tile],
        early: Callable[[int, Arrays], None] | None = None,
    ) -> dict[int, Arrays]:
        """Return each tile's variables by its place in `tiles`. A search adds the flag `unplaced`.

        A tile that is done while others have long rounds before them goes to `early` instead.
        """
        inner = {
            name: tuple(len(self.coordinates[dim]) for dim in each.dims)
            for name, each in self.variables.items()
        }
        inner |= {"unplaced": ()} if self.branches else {}
        inner |= {UNTRACKED: ()} if self.tracks else {}
        ends = np.cumsum([0, *(math.prod(shape_of(tile)) for tile in tiles)])
        waiting = dict(enumerate(map(slice, ends[:-1], ends[1:])))

        def cut_out(flat: Arrays, place: int) -> Arrays:
            cells, shape = waiting.pop(place), shape_of(tiles[place])
            # The slices drop the slots that a kernel has only as padding.
            return {
                k: flat[k][(cells, *map(slice, v))].reshape(shape + v) for k, v in inner.items()
            }

        def interim(done: np.ndarray, fetch: Callable[[], Arrays]) -> None:
            if early and (
                ready := [place for place, cells in waiting.items() if done[cells].all()]
            ):
                flat = fetch()
                for place in ready:
                    early(place, cut_out(flat, place))

        values = self.grid.values_in(tiles)
        if self.refinement:
            listed = _listed(values)
            kinds = {k: v.dtype(self.settings.dtype) for k, v in self.variables.items()}
            flat = self.refinement.recompute_undecided(
                tiles,
                {name: np.zeros(shape, kinds.get(name, bool)) for name, shape in inner.items()},
                lambda cells: self._run(
                    executor, {k: v[cells] for k, v in listed.items()}, [*inner]
                ),
            )
        elif self.swept_axis is None:
            wants_interim = early is not None and len(tiles) > 1
            flat = self._run(executor, values, list(inner), interim if wants_interim else None)
        else:
            along = positions_in(tiles)[self.swept_axis]
            flat = self._sweep(executor, _listed(values), along, list(inner))
        return {place: cut_out(flat, place) for place in list(waiting)}

    def _run(
        self, executor: Executor, values: Values, wanted: list[str], interim: Interim | None = None
    ) -> Arrays:
        def inputs(cells: slice) -> Arrays:
            return self.inputs({name: each[cells] for name, each in values.items()})

        return executor.run(self.stages, values, wanted, inputs, interim)

    def _sweep(
        self, executor: Executor, values: Arrays, along: np.ndarray, wanted: list[str]
    ) -> Arrays:
        """Compute one cross-section at a time, each starting where the one before it ended."""
        assert self.settings.sweep is not None
        name, direction = self.settings.sweep
        sections = np.argsort(along, kind="stable").reshape(len(self.grid.axes[name]), -1)
        order = np.argsort(self.grid.axes[name] * (1 if direction == "up" else -1), kind="stable")
        model = executor.model
        first = starts = np.broadcast_to(model.start, (sections.shape[1], len(model.start)))
        flat: Arrays = {}
        for cells in sections[order]:
            section = {key: each[cells] for key, each in values.items()}
            section.update(zip(model.state_names, starts.T, strict=True))
            results = self._run(executor, section, [*wanted, "next_start"])
            starts = np.where(np.isnan(results["next_start"]), first, results["next_start"])
            for key in wanted:
                if key not in flat:
                    flat[key] = np.empty((len(along), *results[key].shape[1:]), results[key].dtype)
                flat[key][cells] = results[key]
        return flat


def _listed(values: Values) -> Arrays:
    return {name: np.asarray(each) for name, each in values.items()}


def _unchecked(schedule: Schedule) -> Schedule:
    """Return the schedule of a survey. A GPU's kernels are not checked yet, so the CPU's serve."""
    if schedule.choice.backend != "cuda":
        return schedule
    return Schedule(Choice("cpu"), SAMPLED_STARTS, schedule.loop)


def _with_plain_values(model: Model) -> Model:
    """Return the model with a Python float for each value, and refuse any that is not a number."""
    definition = definition_of(model)
    leaves = jax.tree.leaves(model)
    for name, value in zip((*model.params, *model.state_names), leaves, strict=True):
        if np.ndim(value) != 0:
            raise InvalidValueError(f"{name} holds several values. Pass them as an axis instead.")
    values = [float(each) for each in leaves]
    return assemble(definition, values[: len(model.params)], values[len(model.params) :])


def _warn_of_rounded_constants(model: Model) -> None:
    with jax.enable_x64(True):
        constants = definition_of(model).rule.as_written(np.float64).constants.values()
    for constant in map(np.asarray, constants):
        # A float32 that uses its last bits was rounded; one such as 0.5 or 3 was not.
        if constant.dtype == np.float32 and (constant.reshape(-1).view(np.int32) & 0xFF).any():
            warn(
                f"{model.name} uses a float32 constant, so a float64 scan is only as accurate as "
                "that. Make constants with NumPy, not `jax.numpy`, or inside the rule."
            )
            return
