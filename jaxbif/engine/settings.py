"""The checked settings of a scan. `options.py` lists their names and defaults."""

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxbif.concrete import INSTEAD_OF_OBSERVER, require_concrete
from jaxbif.engine.grid import Grid
from jaxbif.engine.options import ATTRACTORS_FROM_STARTS, ATTRACTORS_IN_BASINS, DEFAULTS
from jaxbif.engine.surveys.catalogue import evenly_scattered
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.models.arrays.layout import MOST_SEPARATE
from jaxbif.models.declarations import read_start
from jaxbif.models.definition import Definition
from jaxbif.models.forcing.inputs import read_seed
from jaxbif.models.forcing.periodic import why_no_cycles
from jaxbif.models.model import Model, definition_of
from jaxbif.models.program import Program
from jaxbif.models.state_functions import definitions_program
from jaxbif.models.structure.angles.linear import LARGEST_ARRAY
from jaxbif.quantities.events import Events
from jaxbif.quantities.observers import Observer, TracedObserver
from jaxbif.quantities.pure import MAX_PERIOD, MAX_STEPS, read_counts, read_modes
from jaxbif.quantities.regime.kernels import default_max_steps

# The default of `max_steps` at the largest `transient` and `steps`. It still fits in int32.
LARGEST_BUDGET = 8 * MAX_STEPS + 2**15
# These limits keep the memory of one cell small enough for a batch of many.
MAX_STARTS = 4096
MAX_SAMPLES = 16384
MAX_ATTRACTORS = 100
DTYPES = ("float64", "float32")
_DIRECTIONS = ("up", "down")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `scan` that decide its results, checked and with the defaults filled in.

    A field is None if the setting plays no part in this scan. An atlas records the others as
    attributes, so they are part of what a store compares before it resumes a job.
    """

    compute: tuple[str, ...]
    transient: int
    steps: int
    adaptive: bool
    max_steps: int
    max_period: int
    dtype: str
    samples: int | None = None
    starts: tuple[tuple[float, ...], ...] | None = None
    track: bool | None = None
    max_attractors: int | None = None
    sweep: tuple[str, str] | None = None
    seed: int | None = None
    modes: int | None = None
    events: Events | None = None
    observers: tuple[TracedObserver, ...] = ()

    @classmethod
    def read(
        cls,
        model: Model,
        grid: Grid,
        compute: tuple[str, ...],
        observers: Sequence[Observer],
        **arguments: Any,
    ) -> "Settings":
        """Check the other arguments of `scan`. One that is left out takes its default."""
        given = DEFAULTS | arguments
        definition, seed = definition_of(model), read_seed(given["seed"])
        if grid.has_seeds and seed != DEFAULTS["seed"]:
            raise InvalidValueError(f"seed is both an axis and the setting seed={seed}. Keep one.")
        transient, steps = read_counts(given["transient"], given["steps"])
        adaptive, track = (_read_flag(name, given[name]) for name in ("adaptive", "track"))
        starts, dtype = _read_starts(model, given["starts"]), _read_dtype(given["dtype"])
        if track and not starts:
            raise InvalidValueError(
                "track follows the attractors that `starts` reach. Add starts=24 (`--starts 24`)."
            )
        # Across a scan there can be more attractors than starts.
        most = MAX_STARTS if track else len(starts or ())
        modes = read_modes(definition, given["modes"]) if "spectrum" in compute else None
        events = Events.read(given["events"], definition, dtype, transient + steps, bool(adaptive))
        if not (compute or observers or events):
            raise InvalidValueError("compute is empty. Name a quantity, or give events.")
        settings = cls(
            compute=compute,
            transient=transient,
            steps=steps,
            adaptive=adaptive,
            max_steps=_read_max_steps(given["max_steps"], transient, steps, adaptive),
            max_period=_read_max_period(definition, given["max_period"]),
            dtype=dtype,
            samples=whole_number("samples", given["samples"], 1, MAX_SAMPLES)
            if "samples" in compute
            else None,
            starts=starts,
            track=track or None,
            max_attractors=_read_max_attractors(given["max_attractors"], most)
            if starts or "basins" in compute
            else None,
            sweep=_read_sweep(grid, given["sweep"]),
            seed=seed if definition.forcing.noise and not grid.has_seeds else None,
            modes=None if given["modes"] is None else modes,
            events=events,
            observers=tuple(TracedObserver.of(each, definition, dtype) for each in observers),
        )
        settings._check_axes(model, grid)
        settings._check_model(definition)
        return settings

    def recorded(self) -> dict[str, object]:
        """Return what an atlas records. Of a user's code, that is only its names and digests."""
        fields = {name: value for name, value in vars(self).items() if name != "observers"}
        if self.events:
            fields["events"] = json.dumps(self.events.texts, ensure_ascii=False)
            fields["events_hash"] = self.events.code_digest
        if self.observers:
            fields["observers"] = tuple(name for each in self.observers for name in each.declared)
            fields["observers_hash"] = " ".join(each.digest for each in self.observers)
        return fields

    def programs(self, definition: Definition) -> list[Program]:
        """Return the programs of the user's that are compiled beside the rule."""
        found = [program for each in self.observers for program in each.programs]
        if definition.observables and (found or {"statistics", "samples"} & {*self.compute}):
            found.append(definitions_program(definition, self.dtype))
            require_concrete("A definition in a scan", found[-1].constants, INSTEAD_OF_OBSERVER)
        return [*found, *([self.events.program] if self.events else [])]

    def _check_model(self, definition: Definition) -> None:
        """Refuse the quantities and settings that have no meaning for this map."""
        reason = why_no_cycles(definition)
        if reason and "stability" in self.compute:
            raise InvalidValueError(f"Cannot compute stability. {reason}")
        if "sali" in self.compute and definition.size == 1:
            raise InvalidValueError(
                f"Cannot compute sali: it is the angle between two deviation vectors, and "
                f"{definition.name} has one state, so they are always parallel. Compute mle."
            )
        wanted = {"basins": "basins" in self.compute, "starts": self.starts, "sweep": self.sweep}
        for name in filter(wanted.get, wanted):
            if definition.forcing.is_aperiodic:
                raise InvalidValueError(f"Cannot use {name}. {reason}")
            if definition.is_lattice:
                raise InvalidValueError(
                    f"Cannot use {name}: it takes at most {MOST_SEPARATE} states in arrays, and "
                    f"{definition.name} has {definition.size}."
                )
        # In a larger array, a modulus that the rule takes could not be found and taken off.
        most = LARGEST_ARRAY - bool(definition.forcing.period)
        if "rotation" in self.compute and definition.size > most:
            raise InvalidValueError(
                f"Cannot compute rotation: it takes at most {most} states, and {definition.name} "
                f"has {definition.size}. A `jb.Observer` can average the advance of an angle."
            )

    def _check_axes(self, model: Model, grid: Grid) -> None:
        """Refuse axes that conflict with a setting over where the orbits start."""
        states = [name for name in grid.varied if name in model.state_names]
        if "basins" in self.compute and len(states) < len(grid.varied):
            raise InvalidValueError(
                f"The axes of basins are starts: choose from {', '.join(model.state_names)}, and "
                "fix the parameters with `with_params` (`--set`)."
            )
        for option in ("starts", "sweep"):
            if getattr(self, option) and states:
                raise InvalidValueError(
                    f"{option} and the axis {states[0]!r} both set where orbits start. Keep one."
                )


def default_dtype(platform: str) -> str:
    """Return float64, or float32 for a TPU, which has no float64 hardware."""
    return "float32" if platform == "tpu" else "float64"


def _read_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _read_max_steps(max_steps: object, transient: int, steps: int, adaptive: bool) -> int:
    if not adaptive:
        return transient + steps
    if max_steps is None:
        max_steps = default_max_steps(transient, steps)
    return whole_number("max_steps", max_steps, transient + steps, LARGEST_BUDGET)


def _read_max_attractors(max_attractors: object, starts: int) -> int:
    """Check the number of attractors to tell apart. `starts` is 0 in a scan of basins."""
    if max_attractors is None:
        return min(starts, ATTRACTORS_FROM_STARTS) if starts else ATTRACTORS_IN_BASINS
    return whole_number("max_attractors", max_attractors, 1, MAX_ATTRACTORS)


def _read_max_period(definition: Definition, max_period: object) -> int:
    """Check the longest period. No cycle is shorter than the period of a forcing."""
    unit = 1 if definition.forcing.noise else definition.forcing.period or 1
    if max_period is None:
        return MAX_PERIOD
    name = "max_period" if unit == 1 else f"max_period, under a forcing of period {unit},"
    return whole_number(name, max_period, unit, MAX_PERIOD)


def _read_dtype(dtype: DTypeLike | None) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in DTYPES:
        raise unknown_name("dtype", name, DTYPES)
    return name


def _read_starts(model: Model, starts: ArrayLike | None) -> tuple[tuple[float, ...], ...] | None:
    """Return the given points, or the given number of points spread over the model's box."""
    if starts is None:
        return None
    if not isinstance(starts, Iterable) or getattr(starts, "ndim", 1) == 0:
        lows, highs = np.array(_box_of(model)).T
        fractions = evenly_scattered(whole_number("starts", starts, 1, MAX_STARTS), len(lows))
        return tuple(map(tuple, (lows + (highs - lows) * fractions).tolist()))
    if isinstance(starts, str | Mapping):
        raise InvalidTypeError(f"starts must be a number or a list of points, not {starts!r}.")
    points = list(starts)
    whole_number("The number of starts", len(points), 1, MAX_STARTS)
    layout = definition_of(model).rule.layout
    return tuple(tuple(map(float, read_start(point, layout))) for point in points)


def _box_of(model: Model) -> list[tuple[float, float]]:
    """Return the interval of each state from which starts are drawn, cut to the domain.

    If the model declares no box, an angle takes its whole circle. Any other state with the start
    x₀ takes x₀ ± |x₀|, or ±1 if x₀ is 0.
    """
    definition = definition_of(model)
    result = []
    for index, start in enumerate(model.start):
        modulus, (floor, ceiling) = definition.moduli[index], definition.domain[index]
        reach = abs(start) or 1.0
        low, high = definition.box[index] or (
            (0, modulus) if modulus else (start - reach, start + reach)
        )
        result.append((max(low, floor), min(high, ceiling)))
    return result


def _read_sweep(grid: Grid, sweep: object) -> tuple[str, str] | None:
    """Return the axis and direction of "h:up", {"h": "up"}, ("h", "up") or, on one axis, "up"."""
    if sweep is None:
        return None
    if isinstance(sweep, Mapping) and len(sweep) == 1:
        sweep = next(iter(sweep.items()))
    elif sweep in _DIRECTIONS and len(grid.axes) == 1:
        sweep = (*grid.axes, sweep)
    elif isinstance(sweep, str):
        sweep = sweep.split(":")
    if not isinstance(sweep, tuple | list) or len(sweep) != 2:
        raise InvalidValueError(
            f"sweep must name an axis and a direction, as in '{next(iter(grid.axes))}:up'."
        )
    if sweep[0] not in grid.axes:
        raise unknown_name("axis to sweep:", sweep[0], grid.axes)
    if sweep[1] not in _DIRECTIONS:
        raise unknown_name("direction", sweep[1], _DIRECTIONS)
    return sweep[0], sweep[1]
