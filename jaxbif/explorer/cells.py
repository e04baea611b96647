"""One cell: its values in words, and what a click on it shows."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxbif.backends.backend import Stop
from jaxbif.backends.devices import host_device
from jaxbif.dynamics.labels import FAILURE_LABELS
from jaxbif.dynamics.system import escape_radius
from jaxbif.explorer import scanning
from jaxbif.explorer.layers import Layer
from jaxbif.explorer.subject import Subject
from jaxbif.models.definition import Interval
from jaxbif.models.model import definition_of
from jaxbif.plot.style import words
from jaxbif.quantities.pure import orbit

SERIES_STEPS = 100
DIAGRAM_VALUES = 320
# Numbers to keep of each attractor: 2048 points in a plane, and fewer points of a larger state.
_SAMPLED_NUMBERS = 4096
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 2048
_MOST_NUMBERS_IN_SERIES, _LENGTH_RATIO = 2**22, 16
_ESCAPES = "escapes"


class CellFixedPoint(NamedTuple):
    name: str
    stability: str
    state: np.ndarray
    multipliers: np.ndarray


def label_of(value: xr.DataArray) -> str:
    """Return the name of one cell's label, as the dataset spells it."""
    codes = np.asarray(value.attrs["flag_values"]).tolist()
    return str(value.attrs["flag_meanings"].split()[codes.index(int(value))])


def in_words(
    cell: xr.Dataset, equilibrium: str | None = None, layer: Layer | None = None
) -> list[str]:
    """Return a phrase for each quantity that the cell has.

    The fixed point `equilibrium` comes before the others. A `layer` of a user's variable adds
    that variable's value at the front.
    """
    phrases = []
    if layer is not None and layer.is_stored_only:
        phrases.append(f"{layer.title} = {float(cell[layer.variable].sel(layer.which)):.4g}")
    if "regime" in cell:
        regime = label_of(cell["regime"])
        period = int(cell["period"]) if "period" in cell and regime != "fixed_point" else 0
        phrases.append(words(regime) + (f", period {period}" if period else ""))
    if "mle" in cell and not math.isnan(exponent := float(cell["mle"])):
        error = float(cell["mle_error"]) if "mle_error" in cell else 0
        # The error of a cycle's exponent is only rounding.
        shown = f" ± {error:.1g}" if error > 1e-6 * abs(exponent) else ""
        phrases.append(f"exponent {exponent:.4g}{shown}")
    if "rotation_number" in cell and math.isfinite(turns := float(cell["rotation_number"])):
        period = int(cell["period"]) if "period" in cell else 0
        locked = Fraction(round(turns * period), period) if period else None
        phrases.append(f"rotation number {f'{turns:.6g}' if locked is None else locked}")
    names = cell["equilibrium"].values.tolist() if "stability" in cell else []
    for name in sorted(names, key=lambda each: each != equilibrium):
        point = cell.sel(equilibrium=name)
        radius = float(point["spectral_radius"]) if "spectral_radius" in point else math.nan
        shown = "" if math.isnan(radius) else f", largest |λ| {radius:.4g}"
        phrases.append(f"{words(name)}: {words(label_of(point['stability']))}{shown}")
    return phrases or ["no value"]


class Series(NamedTuple):
    """A stretch of an orbit, whose first row is the state at `first_step`.

    If its last state is out of bounds, `failed` is the index of the entry that is, and `failure`
    says how, as in "escapes".
    """

    states: np.ndarray
    first_step: int = 0
    failed: int | None = None
    failure: str = ""

    @property
    def escapes(self) -> bool:
        return self.failure == _ESCAPES


def time_series(subject: Subject, values: Mapping[str, float], fails_by: int = 0) -> Series:
    """Return an orbit's first steps, or those that lead up to its failure.

    A failure after the first steps is looked for only if a scan has seen one by step `fails_by`.
    """
    model, seed = subject.model_at(values), subject.settings.get("seed", 0)
    # Each length is compiled, so there are few of them.
    longer = _LENGTH_RATIO ** math.ceil(math.log(max(fails_by, 1), _LENGTH_RATIO))
    steps = max(SERIES_STEPS, min(longer, _MOST_NUMBERS_IN_SERIES // len(model.start)))
    with jax.enable_x64(subject.dtype == "float64"), jax.default_device(host_device()):
        found = orbit(model, steps, seed=seed).value
        states, radius = np.vstack([model.start, found]), escape_radius(found)
    low, high = np.array(definition_of(model).domain).T
    failures = {
        _ESCAPES: np.abs(states) >= radius,
        "leaves the domain": (states < low) | (states > high),
        "is undefined": np.isnan(states),
    }
    failing = np.flatnonzero(np.any(list(failures.values()), axis=(0, 2)))
    if not len(failing):
        return Series(states[: SERIES_STEPS + 1])
    last, first = int(failing[0]), max(0, int(failing[0]) - SERIES_STEPS)
    failure = next(words for words, entries in failures.items() if entries[last].any())
    return Series(states[first : last + 1], first, int(failures[failure][last].argmax()), failure)


def fails_by(cell: xr.Dataset) -> int:
    """Return a step by which the cell's orbit has failed, or 0 if it has not."""
    if label_of(cell["regime"]) not in FAILURE_LABELS:
        return 0
    usual = cell.attrs["transient"] + cell.attrs["steps"]
    return int(cell["steps_taken"]) if "steps_taken" in cell else int(usual)


def attractor(subject: Subject, values: Mapping[str, float], stop: Stop) -> xr.Dataset:
    """Return the cell's regime, and `samples` of its attractor."""
    name = next(iter(values))
    return _sampled(subject, values, {name: [values[name]]}, stop).isel({name: 0})


def orbit_diagram(
    subject: Subject, values: Mapping[str, float], name: str, limits: Interval, stop: Stop
) -> xr.Dataset:
    return _sampled(subject, values, {name: np.linspace(*limits, DIAGRAM_VALUES)}, stop)


def fixed_points(subject: Subject, values: Mapping[str, float], stop: Stop) -> list[CellFixedPoint]:
    name = next(iter(values))
    atlas, _ = scanning.scan(
        subject.model_at(values),
        {name: [values[name]]},
        stop,
        compute="stability",
        **subject.settings,
    )
    cell = atlas.isel({name: 0})
    points = (cell.sel(equilibrium=each) for each in cell["equilibrium"].values)
    return [
        CellFixedPoint(
            str(each["equilibrium"].item()),
            label_of(each["stability"]),
            each["fixed_point"].values,
            each["multiplier_real"].values + 1j * each["multiplier_imag"].values,
        )
        for each in points
    ]


def _sampled(
    subject: Subject, values: Mapping[str, float], axes: Mapping[str, ArrayLike], stop: Stop
) -> xr.Dataset:
    model = subject.model_at(values)
    count = int(np.clip(_SAMPLED_NUMBERS // len(model.start), _FEWEST_SAMPLES, _MOST_SAMPLES))
    compute = ("regime", "samples")
    return scanning.scan(model, axes, stop, compute=compute, samples=count, **subject.settings)[0]
