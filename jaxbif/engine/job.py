"""A scan as a value: what to compute in each tile, on whichever device or worker takes it."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxbif.engine import quantities
from jaxbif.engine.branches import Branches
from jaxbif.engine.executor import Arrays, Executor, Stage
from jaxbif.engine.grid import Grid, Tile, positions_in, shape_of
from jaxbif.engine.schedule import Schedule, Tuning
from jaxbif.engine.settings import Settings
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.kernels.kernel import Variable
from jaxbif.models.model import Model, assemble, definition_of

# About a few seconds of one core: the longest that a stop has to wait for a batch.
_STEPS_PER_CPU_CALL = 2**30


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`branches` is set, by `surveyed`, where fixed points must be searched for."""

    model: Model
    grid: Grid
    settings: Settings
    tuning: Tuning
    branches: Branches | None = None

    @classmethod
    def read(cls, model: Model, axes: Any, settings: Settings, tuning: Any) -> "Job":
        model = _with_plain_values(model)
        job = cls(model, Grid.read(model, axes), settings, Tuning.read(tuning))
        for name in job.grid.axes:
            if name in job.variables or name in job.coordinates or "/" in name:
                raise InvalidValueError(
                    f"The dataset cannot have an axis named {name!r}. Rename it in the model."
                )
        if settings.dtype == "float64":
            _warn_of_rounded_constants(model)
        return job

    def surveyed(self, device: Any) -> "Job":
        if "stability" not in self.settings.compute or self.model.equilibrium_names:
            return self
        # On the host and in float64 where possible, so that every device gets the same slots.
        try:
            device, dtype = jax.local_devices(backend="cpu")[0], "float64"
        except RuntimeError:
            dtype = self.settings.dtype
        size = len(self.model.state_names)
        schedule = Schedule.choose(device.platform, dtype, size, 2**14, Tuning())
        branches = Branches.find(Executor(self.model, dtype, device, schedule), self.grid)
        return dataclasses.replace(self, branches=branches)

    @property
    def stages(self) -> list[Stage]:
        return quantities.stages(definition_of(self.model), self.settings, self.branches)

    @property
    def variables(self) -> dict[str, Variable]:
        return quantities.variables(self.stages, self.settings)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The dimensions that the variables have beyond the axes."""
        equilibria = self.branches.names if self.branches else self.model.equilibrium_names
        known = {
            # Objects, since Zarr has no stable type for strings of fixed width.
            "equilibrium": np.array(equilibria or ["interior"], object),
            "state": np.array(self.model.state_names, object),
            "mode": np.arange(len(self.model.state_names), dtype=np.int32),
        }
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        return {name: values for name, values in known.items() if name in used}

    def layout(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """The shape and type of each variable in one cell."""
        sizes = {name: len(values) for name, values in self.coordinates.items()}
        types = {"float": self.settings.dtype}
        return {
            name: (
                tuple(sizes[dim] for dim in each.dims),
                np.dtype(types.get(each.kind, each.kind) if isinstance(each.kind, str) else "int8"),
            )
            for name, each in self.variables.items()
        }

    @property
    def bytes_per_cell(self) -> int:
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.layout().values())

    @property
    def steps_per_cell(self) -> int:
        """Roughly, in steps of a planar map."""
        iterates = self.settings.compute != ("stability",)
        steps = self.settings.transient + self.settings.steps if iterates else 1
        return steps * max(1, len(self.model.state_names) // 2)

    def executor(self, device: Any, stop: threading.Event | None = None) -> Executor:
        dtype, size = self.settings.dtype, len(self.model.state_names)
        schedule = Schedule.choose(device.platform, dtype, size, self.grid.size, self.tuning)
        limit = None
        if not schedule.loop.unrolled:
            limit = max(1, _STEPS_PER_CPU_CALL // self.steps_per_cell // schedule.block)
            limit *= schedule.block
        return Executor(self.model, dtype, device, schedule, limit, stop or threading.Event())

    def inputs(self, values: Arrays) -> Arrays:
        return self.branches.inputs(values) if self.branches else {}

    def compute(self, executor: Executor, tiles: Sequence[Tile]) -> list[Arrays]:
        """Each tile's variables. Where a search is used there is also its `unplaced` flag."""
        values = self.grid.values_at(positions_in(tiles))
        layout = self.layout()
        if self.branches:
            layout["unplaced"] = ((), np.dtype(bool))

        def inputs(cells: slice) -> Arrays:
            return self.inputs({name: each[cells] for name, each in values.items()})

        flat = executor.run(self.stages, values, list(layout), inputs)
        results, start = [], 0
        for shape in map(shape_of, tiles):
            cells = slice(start, start + math.prod(shape))
            results.append(
                {
                    # The slices drop the slots that a kernel has only as padding.
                    name: flat[name][(cells, *map(slice, inner))].reshape(shape + inner)
                    for name, (inner, _) in layout.items()
                }
            )
            start = cells.stop
        return results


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
