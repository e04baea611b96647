"""A place in a model file, and errors that point at it."""

from typing import NamedTuple

from jaxbif.errors import InvalidValueError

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
        """`message`, after the line and column and above the line itself with a caret."""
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
        """The place of a character. Where escapes have shifted it, that of the whole value."""
        source, offset = self.place
        verbatim = source.text.startswith(self.text[:index], offset)
        return Place(source, offset + index) if verbatim else self.place

    def part(self, start: int, end: int) -> "Scalar":
        piece = self.text[start:end]
        return Scalar(piece.strip(), self.at(start + len(piece) - len(piece.lstrip())))
