"""The parts that a page is made of, and the notes on what limits their results."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxbif.errors import JaxbifError
from jaxbif.notation import Equation
from jaxbif.notation.display.digits import Number
from jaxbif.notation.display.passages import Math, Passage
from jaxbif.reporting.phrases import Name, Part
from jaxbif.storage.tables.columns import Cell, Table, is_missing

_NO_GLYPH = "The figures' font lacks some letters of the model's names, which appear as boxes."
_NO_VALUE = "–"

# What a table holds in a cell. A float is a result, and an int is a count.
Entry = Part | Cell


class Note(NamedTuple):
    """`is_failure` marks a part of the report that could not be made at all."""

    text: str
    is_failure: bool = False


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the texts of the warnings raised inside, once the block ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        finally:
            found = (str(each.message) for each in raised)
            texts += [_NO_GLYPH if text.startswith("Glyph ") else text for text in found]


class Paragraph(NamedTuple):
    text: str


class Listing(NamedTuple):
    """Code, to be copied."""

    text: str


class Sentences(NamedTuple):
    lines: list[str]


class Equations(NamedTuple):
    lines: list[Equation]


class Theorems(NamedTuple):
    passage: Passage


class CaptionedTable(NamedTuple):
    """A table on the page. `name` is the stem of the files in which it may also be saved."""

    name: str
    caption: str
    header: Sequence[Part]
    rows: Sequence[Sequence[Entry]]

    @property
    def table(self) -> Table:
        """The table for programs, with plain names and every digit."""
        titles = [str(_plain(each)) for each in self.header]
        return Table.of_rows(titles, [list(map(_plain, row)) for row in self.rows])

    def columns(self) -> list[list[Part]]:
        """Return the cells under each title as people see them, with a dash for no value."""
        return [[_shown(row[at]) for row in self.rows] for at in range(len(self.header))]


def _plain(entry: Entry) -> Cell:
    if isinstance(entry, Number):
        return entry.value
    return entry.text if isinstance(entry, Name | Math) else entry


def _shown(entry: Entry) -> Part:
    if entry is None or is_missing(_plain(entry)):
        return _NO_VALUE
    if isinstance(entry, int):
        return Number(entry, least_digits=len(str(entry)))
    return Number(entry) if isinstance(entry, float | complex) else entry


class RenderedFigure(NamedTuple):
    """`png` is for the page, and `saved` is in the format that was asked for, if any was."""

    name: str
    caption: str
    inches: tuple[float, float]
    png: bytes
    saved: bytes | None


class Sketch(NamedTuple):
    """A picture that is still being rendered. `files` waits for its `png`, and any `saved`."""

    name: str
    caption: str
    inches: tuple[float, float]
    files: Callable[[], list[bytes]]


Block = (
    Paragraph
    | Listing
    | Sentences
    | Equations
    | Theorems
    | RenderedFigure
    | Sketch
    | CaptionedTable
)


@dataclasses.dataclass
class Section:
    title: str
    blocks: list[Block] = dataclasses.field(default_factory=list)
    notes: list[Note] = dataclasses.field(default_factory=list)

    def add(self, *blocks: Block | str) -> None:
        self.blocks += [Paragraph(each) if isinstance(each, str) else each for each in blocks]

    def texts(self) -> Iterator[Part]:
        """Yield all that is to be typeset."""
        yield self.title
        for block in self.blocks:
            if isinstance(block, CaptionedTable):
                yield from (*block.header, *(x for cells in block.columns() for x in cells))
            if isinstance(block, CaptionedTable | RenderedFigure):
                yield block.caption
            elif isinstance(block, Sentences):
                yield from block.lines
            elif isinstance(block, Paragraph):
                yield block.text

    def note(self, texts: Iterable[str], is_failure: bool = False) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *(Note(x, is_failure) for x in texts)]))

    def finish(self, sketch: Sketch) -> None:
        """Put the picture in the place of its sketch."""
        place = next(at for at, each in enumerate(self.blocks) if each is sketch)
        del self.blocks[place]
        with self.attempt(f"The figure {sketch.name}"):
            png, *saved = sketch.files()
            self.blocks.insert(place, RenderedFigure(*sketch[:3], png, saved[0] if saved else None))

    @contextlib.contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        """Turn the block's warnings, and its failure, into notes. The other parts go on."""
        with collected_warnings() as raised:
            try:
                yield
            # A user's rule can raise anything, as when it has no third derivative.
            except Exception as error:
                kind = "" if isinstance(error, JaxbifError) else f"{type(error).__name__}: "
                reason = str(error).strip().partition("\n")[0]
                self.note([f"{part} could not be made. {kind}{reason}"], is_failure=True)
        self.note(raised)
