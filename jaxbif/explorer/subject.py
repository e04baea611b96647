"""What is explored: a model, a stored atlas or both, with the settings of its scans.

All of it is checked before the server starts.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import xarray as xr

from jaxbif.backends.backend import Stop
from jaxbif.engine import recall
from jaxbif.engine.options import COUNTS
from jaxbif.engine.reproduce import is_built_in, values_of, with_values
from jaxbif.engine.scan import job_for
from jaxbif.engine.settings import default_dtype
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.explorer import scanning
from jaxbif.explorer.stored import Stored
from jaxbif.explorer.views import (
    FEWEST_CELLS,
    MOST_CELLS,
    View,
    range_around,
    read_limits,
    within_reach,
)
from jaxbif.explorer.workers import Worker
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model, definition_of, with_scalar_params
from jaxbif.storage import rules

Source = Model | xr.Dataset | str | os.PathLike[str]
Ranges = Mapping[str, Sequence[float]]
SETTINGS = (*COUNTS, "adaptive", "dtype", "seed")
NO_MODEL = (
    "The atlas's model was written in Python, and code in a file is never run. To compute, give "
    "the model too: --model file.py:name, or `model=` in Python."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """The model or stored atlas that a page shows.

    `ranges` holds the range to show first for each name that has one. `spec` is how the command
    line named the model, if it did.
    """

    model: Model | None
    settings: Mapping[str, Any]
    ranges: Mapping[str, Interval]
    stored: Stored | None = None
    spec: str | None = None

    @classmethod
    def read(cls, source: Source, model: Model | None, settings: Mapping[str, Any]) -> "Subject":
        """Open a model, an atlas or an atlas's path. `model` is the model of an atlas."""
        if isinstance(source, Model):
            if model is not None:
                raise InvalidValueError("`model` is for an atlas. Give one model, not two.")
            return cls(source, read_settings(settings), _usual_ranges(source))
        if isinstance(source, xr.Dataset):
            stored = Stored(source)
        elif isinstance(source, str | os.PathLike):
            stored = Stored.open(os.fspath(source))
        else:
            raise InvalidTypeError(
                f"Expected a Model, an atlas or an atlas's path, not {source!r:.60}."
            )
        atlas = stored.atlas
        if model is not None or atlas.attrs["model_kind"] != "python":
            given, model = model, with_scalar_params(recall.model_of(atlas, model), stored.axes)
            if given is not None and not rules.same_rule(
                atlas.attrs, _attributes_of(model, stored)
            ):
                raise InvalidValueError(
                    f"The atlas was not made by this model: the rule of {model.name} differs."
                )
        recorded = recall.recorded_settings(atlas, settings)
        recorded = {k: v for k, v in recorded.items() if k in SETTINGS or k in settings}
        return cls(model, read_settings(recorded), stored.ranges, stored)

    @property
    def name(self) -> str:
        return self.model.name if self.model else str(self._stored.atlas.attrs["model"])

    @property
    def dtype(self) -> str:
        return str(self.settings["dtype"])

    @property
    def values(self) -> dict[str, float]:
        """All parameters and starts. A stored axis has its value nearest to the model's own."""
        values = values_of(self.model) if self.model else {}
        for name, axis in self.stored.axes.items() if self.stored else ():
            own = values.get(name, axis[len(axis) // 2])
            values[name] = float(axis[abs(axis - own).argmin()])
        return values

    @property
    def _stored(self) -> Stored:
        assert self.stored is not None
        return self.stored

    def range_of(self, name: str) -> Interval:
        if name in self.ranges:
            return self.ranges[name]
        if self.model and name in self.model.state_names:
            box = definition_of(self.model).box[self.model.state_names.index(name)]
            if known := box or self.model.angles.get(name):
                return within_reach(known)
        return within_reach(range_around(self.values[name]))

    def first_view(self, window: Ranges | None = None) -> View:
        """Return the view of `window`. A missing axis is one with a known range, or the first."""
        values, given = self.values, _read_window(window)
        for name in given:
            if name not in values:
                raise unknown_name(f"parameter or state of {self.name}:", name, values)
        names = list(dict.fromkeys([*given, *self.ranges, *values]))
        names = [name for name in names if name in values][:2]
        if len(names) < 2:
            raise InvalidValueError(
                f"The explorer shows a plane, and {self.name} has only {names[0]} to vary. "
                + ("Add a parameter." if self.model else NO_MODEL)
            )
        if self.stored and set(names) == set(list(self.ranges)[:2]) and len(given) < 2:
            names = list(self.ranges)[:2]
        view = View({k: read_limits(k, *given.get(k) or self.range_of(k)) for k in names}, values)
        if self.model:
            job_for(self.model, view.window, **self.settings)
        return view

    def model_at(self, values: Mapping[str, float]) -> Model:
        if self.model is None:
            raise InvalidValueError(NO_MODEL)
        return with_values(self.model, values)


@dataclasses.dataclass(frozen=True, eq=False)
class ExplorerRequest:
    """What the explorer was asked to open.

    Without a `subject` and its `view`, the gallery opens, and its examples get the `settings`.
    `size` is the most cells along a side of a picture.
    """

    subject: Subject | None
    view: View | None
    size: int
    settings: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        source: Source | None,
        window: Ranges | None = None,
        model: Model | None = None,
        size: int | None = None,
        settings: Mapping[str, Any] | None = None,
        spec: str | None = None,
    ) -> "ExplorerRequest":
        size = MOST_CELLS if size is None else whole_number("size", size, FEWEST_CELLS, MOST_CELLS)
        given = {name: value for name, value in (settings or {}).items() if value is not None}
        if source is None:
            # Settings are checked against a model.
            Subject.read(built_in("logistic"), None, given).first_view()
            return cls(None, None, size, read_settings(given))
        if isinstance(source, Model):
            source = with_scalar_params(source, _read_window(window))
        subject = dataclasses.replace(Subject.read(source, model, given), spec=spec)
        return cls(subject, subject.first_view(window), size, read_settings(given))

    def warm_up(self) -> Worker:
        """Compile the first picture's programs. The page meets any failure again, and shows it."""
        worker, subject, view = Worker(lambda *_: None), self.subject, self.view

        def compile_programs(stop: Stop) -> None:
            if subject and view and subject.model and subject.stored is None:
                # The programs are the same for any grid and any number of steps.
                settings = {k: v for k, v in subject.settings.items() if k in ("dtype", "adaptive")}
                scanning.scan(subject.model, view.grid((8, 8)), stop, compute="regime", **settings)

        worker.submit(compile_programs)
        return worker


def read_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    for name in settings:
        if name not in SETTINGS:
            raise unknown_name("setting of the explorer:", name, SETTINGS)
    given = {name: value for name, value in settings.items() if value is not None}
    dtype = given.get("dtype", default_dtype(jax.default_backend()))
    return given | {"dtype": getattr(dtype, "__name__", None) or str(dtype)}


def _usual_ranges(model: Model) -> dict[str, Interval]:
    return dict(CATALOG[model.name].window) if is_built_in(model) else {}


def _attributes_of(model: Model, stored: Stored) -> dict[str, Any]:
    axes = {name: values[:1] for name, values in stored.axes.items()}
    return job_for(model, axes).attributes("", "")


def _read_window(window: Ranges | None) -> dict[str, Interval]:
    try:
        given = {k: (float(low), float(high)) for k, (low, high) in (window or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise InvalidTypeError(
            f'The window must be a dict such as {{"r": (0, 3), "a": (0, 5)}}, not {window!r:.60}.'
        ) from None
    if len(given) > 2:
        raise InvalidValueError(
            f"The explorer takes at most two ranges, not {len(given)}. The rest get sliders."
        )
    return given
