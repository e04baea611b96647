"""A scan as a value: what to compute in each tile, on whichever device or worker takes it."""

import dataclasses
import functools
import math
import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxbif.engine import quantities
from jaxbif.engine.branches import Branches
from jaxbif.engine.catalogue import Catalogue, sample_of
from jaxbif.engine.executor import Arrays, Executor, Stage
from jaxbif.engine.grid import Grid
from jaxbif.engine.schedule import Schedule, Tuning
from jaxbif.engine.settings import Settings
from jaxbif.engine.survey import typical_sizes
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.kernels.kernel import Variable
from jaxbif.models.model import Model, assemble, definition_of
from jaxbif.storage import provenance
from jaxbif.storage.tiling import Tile, positions_in, shape_of

# About a few seconds of one core: the longest that a stop has to wait for a batch.
_STEPS_PER_CPU_CALL = 2**30


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`surveyed` fills in `branches` and `catalogue`, for the scans that need them."""

    model: Model
    grid: Grid
    settings: Settings
    tuning: Tuning
    branches: Branches | None = None
    catalogue: Catalogue | None = None

    @classmethod
    def read(cls, model: Model, axes: Any, options: Mapping[str, Any]) -> "Job":
        """`options` holds the arguments of `scan` that `Settings` and `Tuning` name."""
        model = _with_plain_values(model)
        grid = Grid.read(model, axes)
        job = cls(model, grid, Settings.read(model, grid, options), Tuning.read(options["tuning"]))
        for name in grid.axes:
            if name in (*job.variables, *job.coordinates, "progress") or "/" in name:
                raise InvalidValueError(
                    f"The dataset cannot have an axis named {name!r}. Rename it in the model."
                )
        if job.settings.dtype == "float64":
            _warn_of_rounded_constants(model)
        return job

    def attributes(self, platform: str, device: str) -> dict[str, Any]:
        settings = dataclasses.asdict(self.settings)
        return provenance.attributes(self.model, self.grid.axes, settings, platform, device)

    def surveyed(self, device: Any, starts: Arrays | None = None) -> "Job":
        """With what must be known of the whole grid first. Attractors are sought from `starts`."""
        model, settings, job = self.model, self.settings, self
        if "stability" in settings.compute and not model.equilibrium_names:
            # On the host and in float64 where possible, so that every device gets the same slots.
            try:
                host, dtype = jax.local_devices(backend="cpu")[0], "float64"
            except RuntimeError:
                host, dtype = device, settings.dtype
            size = len(model.state_names)
            schedule = Schedule.choose(host.platform, dtype, max(size * size, 16), 2**14, Tuning())
            branches = Branches.find(Executor(model, dtype, host, schedule), self.grid)
            job = dataclasses.replace(job, branches=branches)
        if "basins" in settings.compute:
            catalogue = Catalogue.find(
                self.executor(device),
                quantities.portraying(model, settings),
                starts or sample_of(self.grid),
                typical_sizes(model),
                settings.max_attractors or 1,
            )
            job = dataclasses.replace(job, catalogue=catalogue)
        return job

    @functools.cached_property
    def stages(self) -> list[Stage]:
        return quantities.stages(self.model, self.settings, self.branches, self.catalogue)

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        return quantities.variables(self.stages, self.settings)

    @functools.cached_property
    def coordinates(self) -> Arrays:
        """The dimensions that the dataset has beyond the axes."""
        equilibria = self.branches.names if self.branches else self.model.equilibrium_names
        attractors = self.catalogue.count if self.catalogue else self.settings.max_attractors or 0
        known = {
            # Objects, since Zarr has no stable type for strings of fixed width.
            "equilibrium": np.array(equilibria or ["interior"], object),
            "state": np.array(self.model.state_names, object),
            "mode": np.arange(len(self.model.state_names), dtype=np.int32),
            "sample": np.arange(self.settings.samples or 0, dtype=np.int32),
            "attractor": np.arange(1, attractors + 1, dtype=np.int32),
        }
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        used |= {"attractor", "state"} if "basin" in self.variables else set()
        return {name: values for name, values in known.items() if name in used}

    @property
    def swept_axis(self) -> int | None:
        return list(self.grid.axes).index(self.settings.sweep[0]) if self.settings.sweep else None

    @property
    def steps_per_cell(self) -> int:
        """Roughly, in steps of a planar map."""
        return self._steps_per_call * (1 + len(self.settings.starts or ()))

    @property
    def _steps_per_call(self) -> int:
        settings, size = self.settings, len(self.model.state_names)
        iterates = settings.compute != ("stability",) or settings.starts
        work = size * size if "spectrum" in settings.compute else size
        return (settings.transient + settings.steps if iterates else 1) * max(1, work // 2)

    def executor(self, device: Any, stop: threading.Event | None = None) -> Executor:
        settings, size = self.settings, len(self.model.state_names)
        # In units of about eight floats for each cell. A sweep runs few cells at a time.
        footprint = max(
            size * size,
            4 if settings.compute == ("stability",) and self.model.equilibrium_names else 16,
            size * (settings.samples or 0) // 8,
            size * 4 * (settings.max_attractors or 0 if settings.starts else 0),
            size * 32 if "basins" in settings.compute else 0,
            256 if settings.sweep else 0,
        )
        cells = self.grid.size
        schedule = Schedule.choose(device.platform, settings.dtype, footprint, cells, self.tuning)
        limit = None
        if not schedule.loop.unrolled:
            # A chaotic cell takes seven windows' worth of steps to be accepted.
            steps = self._steps_per_call * (7 if settings.adaptive else 1)
            limit = schedule.block * max(1, _STEPS_PER_CPU_CALL // steps // schedule.block)
        return Executor(
            self.model, settings.dtype, device, schedule, limit, stop or threading.Event()
        )

    def inputs(self, values: Arrays) -> Arrays:
        return self.branches.inputs(values) if self.branches else {}

    def compute(self, executor: Executor, tiles: Sequence[Tile]) -> list[Arrays]:
        """Each tile's variables. Where a search is used there is also its `unplaced` flag."""
        inner = {
            name: tuple(len(self.coordinates[dim]) for dim in each.dims)
            for name, each in self.variables.items()
        }
        inner |= {"unplaced": ()} if self.branches else {}
        positions = positions_in(tiles)
        values = self.grid.values_at(positions)
        if self.swept_axis is None:
            flat = self._run(executor, values, list(inner))
        else:
            flat = self._sweep(executor, values, positions[self.swept_axis], list(inner))
        results, start = [], 0
        for shape in map(shape_of, tiles):
            cells = slice(start, start + math.prod(shape))
            # The slices drop the slots that a kernel has only as padding.
            results.append(
                {k: flat[k][(cells, *map(slice, v))].reshape(shape + v) for k, v in inner.items()}
            )
            start = cells.stop
        return results

    def _run(self, executor: Executor, values: Arrays, wanted: list[str]) -> Arrays:
        def inputs(cells: slice) -> Arrays:
            return self.inputs({name: each[cells] for name, each in values.items()})

        return executor.run(self.stages, values, wanted, inputs)

    def _sweep(
        self, executor: Executor, values: Arrays, along: np.ndarray, wanted: list[str]
    ) -> Arrays:
        """A cross-section at a time, each starting where the one before it ended."""
        assert self.settings.sweep is not None
        name, direction = self.settings.sweep
        sections = np.argsort(along, kind="stable").reshape(len(self.grid.axes[name]), -1)
        order = np.argsort(self.grid.axes[name] * (1 if direction == "up" else -1), kind="stable")
        first = starts = np.broadcast_to(
            self.model.start, (sections.shape[1], len(self.model.start))
        )
        flat: Arrays = {}
        for cells in sections[order]:
            section = {key: each[cells] for key, each in values.items()}
            section.update(zip(self.model.state_names, starts.T, strict=True))
            results = self._run(executor, section, [*wanted, "next_start"])
            starts = np.where(np.isnan(results["next_start"]), first, results["next_start"])
            for key in wanted:
                if key not in flat:
                    flat[key] = np.empty((len(along), *results[key].shape[1:]), results[key].dtype)
                flat[key][cells] = results[key]
        return flat


def _with_plain_values(model: Model) -> Model:
    definition = definition_of(model)
    leaves = jax.tree.leaves(model)
    for name, value in zip((*model.params, *model.state_names), leaves, strict=True):
        if isinstance(value, jax.core.Tracer):
            raise InvalidValueError(
                "A scan cannot run under jit, vmap or grad. Use `jb.mle` and its kin there."
            )
        if np.ndim(value) != 0:
            raise InvalidValueError(f"{name} holds several values. Pass them as an axis instead.")
    values = [float(each) for each in leaves]
    return assemble(definition, values[: len(model.params)], values[len(model.params) :])


def _warn_of_rounded_constants(model: Model) -> None:
    with jax.enable_x64(True):
        constants = definition_of(model).rule.program(np.float64).constants.values()
    for constant in map(np.asarray, constants):
        # A float32 that uses its last bits was rounded; one such as 0.5 or 3 was not.
        if constant.dtype == np.float32 and (constant.reshape(-1).view(np.int32) & 0xFF).any():
            warnings.warn(
                f"{model.name} uses a float32 constant, so a float64 scan is only as accurate as "
                "that. Make constants with NumPy, not `jax.numpy`, or inside the rule.",
                JaxbifWarning,
                stacklevel=4,
            )
            return
