"""What the explorer was asked to open, checked before the server starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxbif.backends.backend import Stop
from jaxbif.errors import whole_number
from jaxbif.explorer import scanning
from jaxbif.explorer.subject import Subject, read_settings
from jaxbif.explorer.views import FEWEST_CELLS, MOST_CELLS, View
from jaxbif.explorer.workers import Worker
from jaxbif.models.catalog import built_in
from jaxbif.models.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """Without a `subject` and its `view`, the gallery opens. `settings` are for its examples."""

    subject: Subject | None
    view: View | None
    size: int
    settings: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        source: Any,
        window: Any = None,
        model: Model | None = None,
        size: int | None = None,
        settings: Mapping[str, Any] | None = None,
        spec: str | None = None,
    ) -> "Request":
        size = MOST_CELLS if size is None else whole_number("size", size, FEWEST_CELLS, MOST_CELLS)
        given = {name: value for name, value in (settings or {}).items() if value is not None}
        if source is None:
            # Settings are checked against a model.
            Subject.read(built_in("logistic"), None, given).first_view()
            return cls(None, None, size, read_settings(given))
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
