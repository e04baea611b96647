"""The bifurcation curves on the map. They take seconds to find, so the old ones stay meanwhile."""

import warnings
from collections.abc import Callable

from jaxbif.backends.backend import Stop
from jaxbif.bifurcation import bifurcation_curves
from jaxbif.bifurcation.results import Curves
from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.explorer import layers
from jaxbif.explorer.page.plane import Frame, Plane
from jaxbif.explorer.page.session import Session
from jaxbif.explorer.subject import Subject
from jaxbif.explorer.views import View
from jaxbif.plot.overlay import curves_for_panel

# A search cannot be stopped, so one that would replace curves begins once the view is at rest.
_DELAY_SECONDS = 0.5

# The page shows these as the result's notes.
warnings.filterwarnings("ignore", category=JaxbifWarning, module=__name__)


class Overlay:
    """It calls `report` whenever it has finished.

    Attributes:
        curves: All those of the finished picture, once they are drawn.
        note: What the user should know of them, and whether that is a failure.
        is_busy: Whether curves are wanted, and those of the finished picture are not yet drawn.
    """

    def __init__(self, session: Session, plane: Plane, report: Callable[[], None]) -> None:
        self._session, self._plane, self._report = session, plane, report
        self._worker = session.new_worker(self._fail)
        self.curves: Curves | None = None
        self.note, self.is_busy = ("", False), False
        self._frame: Frame | None = None
        self._plane_shown: tuple | None = None
        # The latest search, which only the worker touches.
        self._found: tuple[tuple, Curves] | None = None

    def follow(self, subject: Subject, view: View, is_wanted: bool, frame: Frame | None) -> None:
        """Draw the curves of `frame`, which is the view's latest, once it is the finished one."""
        plane = (subject, view.axes, view.fixed) if is_wanted else None
        frame = frame if is_wanted and frame and frame.picture.is_final else None
        if frame is self._frame and plane == self._plane_shown:
            return
        if plane != self._plane_shown:
            self._plane.show_curves([], {})
        delay = _DELAY_SECONDS if self._plane_shown else 0
        self._frame, self._plane_shown = frame, plane
        self.curves, self.note, self.is_busy = None, ("", False), is_wanted
        self._worker.cancel()
        if frame is not None:
            self._worker.submit(lambda stop: self._find(frame, delay, stop))

    def _find(self, frame: Frame, delay: float, stop: Stop) -> None:
        picture = frame.picture
        model, window = picture.subject.model_at(picture.view.fixed), picture.window
        if set(window) & set(model.state_names):
            raise InvalidValueError("Bifurcation curves need a parameter on each axis.")
        key = (picture.subject, picture.view.fixed, list(window.items()))
        if self._found is None or self._found[0] != key:
            stop.wait(delay)
            stop.check()
            self._found = (key, bifurcation_curves(model, window))
        found = self._found[1]
        own = curves_for_panel(found, picture.dataset, frame.equilibrium)
        self._session.post(stop, self._show, found, layers.strokes(own))

    def _show(self, curves: Curves, drawn: tuple) -> None:
        notes = list(curves.notes[:1])
        if len(curves.notes) > 1:
            notes.append(f"`jaxbif analyze` has {len(curves.notes) - 1} more notes on the curves.")
        if not curves.curves:
            notes.insert(0, "No bifurcation curve of a fixed point was found here.")
        self.curves, self.note, self.is_busy = curves, (" ".join(notes), False), False
        self._plane.show_curves(*drawn)
        self._report()

    def _fail(self, message: str) -> None:
        self.note, self.is_busy = (message, True), False
        self._plane.show_curves([], {})
        self._report()
