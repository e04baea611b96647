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


def time_series(subject: Subject, values: Mapping[str, float]) -> np.ndarray:
    """Return the start and the states after it, up to the first outside the domain."""
    model, seed = subject.model_at(values), subject.settings.get("seed", 0)
    with jax.enable_x64(subject.dtype == "float64"), jax.default_device(host_device()):
        states = np.vstack([model.start, orbit(model, SERIES_STEPS, seed=seed).value])
    low, high = np.array(definition_of(model).domain).T
    outside = np.flatnonzero(((states < low) | (states > high)).any(axis=1))
    return states[: outside[0] + 1] if len(outside) else states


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
