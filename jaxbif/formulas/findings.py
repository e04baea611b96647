"""Places in a model file, and the errors and notes that point at them.

An error refuses the file, and a note does not.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from jaxbif.errors import InvalidValueError
from jaxbif.formulas.limits import MAX_FINDINGS

# Characters of a line that a message shows on each side of the fault.
_CONTEXT = 60


class PlacedError(InvalidValueError):
    """An error at `offset` characters into a model file."""

    offset = 0


class Source(NamedTuple):
    """A file's text, and what messages call it."""

    text: str
    label: str


class Place(NamedTuple):
    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    def error(self, message: str) -> PlacedError:
        error = PlacedError(self.pointing(message))
        error.offset = self.offset
        return error

    def pointing(self, message: str) -> str:
        """Return `message` after the line and column, and above the line itself with a caret."""
        before = self.source.text[: self.offset].rpartition("\n")[2]
        after = self.source.text[self.offset :].partition("\n")[0]
        left = before if len(before) <= _CONTEXT else "…" + before[-_CONTEXT:]
        right = after if len(after) <= _CONTEXT else after[:_CONTEXT] + "…"
        # Control characters would move the caret, or drive the terminal.
        shown = "".join(each if each.isprintable() else " " for each in left + right)
        return (
            f"{self.source.label}, line {self.line}, column {len(before) + 1}: {message}\n"
            f"    {shown}\n    {' ' * len(left)}^"
        )


class Scalar(NamedTuple):
    """A key or a value as typed, without its quotes."""

    text: str
    place: Place

    def at(self, index: int) -> Place:
        """Return the place of a character, or of the whole value if escapes have shifted it."""
        source, offset = self.place
        verbatim = source.text.startswith(self.text[:index], offset)
        return Place(source, offset + index) if verbatim else self.place

    def part(self, start: int, end: int) -> "Scalar":
        piece = self.text[start:end]
        return Scalar(piece.strip(), self.at(start + len(piece) - len(piece.lstrip())))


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
        """Return the errors so far, with one that ends the reading."""
        self.add(error)
        return self._counted()

    def _counted(self) -> InvalidValueError:
        count = len(self.errors)
        return self.refusal(*[f"{count} errors in all."] * (count > 1))

    def raise_errors(self) -> None:
        if self.errors:
            raise self._counted()
