"""What reading a model file turns up: errors that refuse it, and notes that do not."""

import contextlib
from collections.abc import Iterator

from jaxbif.errors import InvalidValueError
from jaxbif.notation.limits import MAX_FINDINGS
from jaxbif.notation.places import Place, PlacedError


class AlreadyReportedError(Exception):
    """Leaves a part of the file whose fault is already among the findings."""


class Findings:
    """Collects errors, so that one attempt to load a file lists them all."""

    def __init__(self) -> None:
        self.errors: dict[str, int] = {}
        self.notes: list[str] = []
        # Counts every fault that is met, also one that is listed only where it first appears.
        self.faults = 0

    def note(self, place: Place, message: str) -> None:
        if len(self.notes) < MAX_FINDINGS:
            self.notes.append(place.pointing(message))

    def add(self, error: PlacedError) -> None:
        if len(self.errors) >= MAX_FINDINGS:
            raise self.refusal(f"These are the first {MAX_FINDINGS} errors; there are more.")
        self.errors[str(error)] = error.offset
        self.faults += 1

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Record an error in the block, and go on after it."""
        try:
            yield
        except PlacedError as error:
            self.add(error)
        except AlreadyReportedError:
            pass

    def refusal(self, *last_lines: str) -> InvalidValueError:
        in_file_order = sorted(self.errors, key=self.errors.__getitem__)
        return InvalidValueError("\n".join([*in_file_order, *last_lines]))

    def refusal_after(self, error: PlacedError) -> InvalidValueError:
        """The errors so far, with one that ends the reading."""
        self.add(error)
        return self._counted()

    def _counted(self) -> InvalidValueError:
        count = len(self.errors)
        return self.refusal(*[f"{count} errors in all."] * (count > 1))

    def raise_errors(self) -> None:
        if self.errors:
            raise self._counted()
