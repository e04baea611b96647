"""`jb.report`: run a study, lay it out as one page, and write its files."""

import base64
import dataclasses
import functools
import html
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import jax
import jinja2

from jaxbif.concrete import INSTEAD_OF_SCAN, needs_concrete_values
from jaxbif.errors import warn
from jaxbif.models.model import Model
from jaxbif.notation.display import passages
from jaxbif.reporting import layout, tables
from jaxbif.reporting.figures import FULL_WIDTH
from jaxbif.reporting.outputs import file_stem, write_all
from jaxbif.reporting.phrases import Name, Typesetter, given, joined, phrase
from jaxbif.reporting.request import DEFAULT_DIGITS, DEFAULT_SIZE, ReportRequest
from jaxbif.reporting.sections import (
    Block,
    CaptionedTable,
    Equations,
    RenderedFigure,
    Section,
    Theorems,
)
from jaxbif.reporting.study import Study
from jaxbif.reporting.table_formats import as_csv, as_latex
from jaxbif.version import __version__

_QUIET_SECONDS = 2.0


@dataclasses.dataclass(frozen=True)
class Report:
    """A finished report. A notebook shows it as the page.

    Attributes:
        html: The whole page.
        notes: Sentences on what limits the results. The page opens with them.
        failures: A sentence for each part that could not be made.
        files: The files that were written, the page last.
    """

    html: str = dataclasses.field(repr=False)
    notes: tuple[str, ...]
    failures: tuple[str, ...]
    files: tuple[Path, ...]

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles and the notebook's stay apart.
        size = "width: 100%; height: 40rem; border: 0"
        return f'<iframe title="Report" style="{size}" srcdoc="{html.escape(self.html)}"></iframe>'


@needs_concrete_values(INSTEAD_OF_SCAN)
def report(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    path: str | os.PathLike[str] | None = None,
    *,
    size: int = DEFAULT_SIZE,
    figures: str | os.PathLike[str] | None = None,
    figure_format: str = "pdf",
    tables: str | os.PathLike[str] | None = None,
    digits: int = DEFAULT_DIGITS,
    transient: int | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    max_period: int | None = None,
    progress: bool | None = None,
) -> Report:
    """A study of a map over one or two parameters, as one self-contained web page.

    It holds the equations, the fixed points and the theorems on them, the atlases under their
    bifurcation curves, the bifurcations and the orbit diagram along each range, a phase portrait of
    each regime, and the command that makes it again. A part that cannot be made says why, and
    raises a `JaxbifWarning`.

    Args:
        model: The map. Each range's line passes through its value of the other parameter.
        ranges: `(low, high)` for one or two parameters, by name.
        path: The .html file to write, or to replace. By default none is written.
        size: Cells along each side of an atlas. A line gets four times as many.
        figures: A folder in which to save each figure too.
        figure_format: Of those: "pdf", "svg" or "png".
        tables: A folder in which to save each table as CSV and LaTeX, and the formulas as LaTeX.
        digits: The significant digits of the results on the page and in LaTeX. A number gets more
            where it would otherwise look like another, or a multiplier would cross the unit circle.
        transient: The steps of each orbit that are discarded, as in `scan`.
        steps: The steps that are averaged after those, as in `scan`.
        max_steps: The most steps that an undecided cell may take, as in `scan`.
        max_period: The longest cycle that is looked for, as in `scan`.
        progress: Name each section on standard error always or never. By default, once the work
            has taken two seconds.

    Returns:
        A `Report`, with the page as `html`, its `notes` and `failures`, and the `files` written.

    >>> page = jb.report(jb.models.logistic, {"r": (2.5, 3.2)}, size=16, progress=False)
    >>> "supercritical flip" in page.html
    True
    """
    result = make_report(ReportRequest.read(model, ranges, dict(locals())), progress)
    for failure in result.failures:
        warn(failure)
    return result


def make_report(request: ReportRequest, progress: bool | None) -> Report:
    study = Study(request, _announcer(progress))
    sections = study.sections()
    names = (*request.model.state_names, *request.model.params, *request.ranges)
    setter = Typesetter(names, request.digits, (x for each in sections for x in each.texts()))
    page = _render(study, sections, setter)
    blocks = [block for each in sections for block in each.blocks]
    contents = dict(_side_files(study, blocks, setter))
    if request.path is not None:
        contents[request.path] = page.encode("utf-8", "replace")
    write_all(contents)
    notes = [(each.title, note) for each in sections for note in each.notes]
    return Report(
        html=page,
        notes=tuple(f"{title}: {note.text}" for title, note in notes if not note.is_failure),
        failures=tuple(note.text for _, note in notes if note.is_failure),
        files=tuple(contents),
    )


def _announcer(progress: bool | None) -> Callable[[str], None]:
    began = time.monotonic()

    def announce(title: str) -> None:
        if progress or (progress is None and time.monotonic() - began > _QUIET_SECONDS):
            print(f"{title} ...", file=sys.stderr, flush=True)

    return announce


def _render(study: Study, sections: list[Section], setter: Typesetter) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbif.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "typeset": setter.html,
        "base64": lambda content: base64.b64encode(content).decode(),
        "parts": functools.partial(layout.table_parts, setter=setter),
        "ems": layout.equation_ems,
        "as_html": lambda passage: passages.as_html(passage, layout.equation_style),
        "figure_rows": layout.figure_rows,
        "has_long_word": lambda text: layout.has_long_word(setter.plain(text)),
        "runs": lambda blocks: itertools.groupby(blocks, lambda each: type(each).__name__),
    }
    ranges = (
        phrase("{} from {} to {}", Name(name), *map(given, ends))
        for name, ends in study.request.ranges.items()
    )
    return environment.get_template("page.html").render(
        model=study.model,
        ranges=joined(ranges, " and "),
        page_inches=FULL_WIDTH,
        sections=sections,
        scan=None if study.regimes is None else study.regimes.attrs,
        versions={"jaxbif": __version__, "jax": jax.__version__},
    )


def _side_files(
    study: Study, blocks: list[Block], setter: Typesetter
) -> Iterator[tuple[Path, bytes]]:
    request, stems = study.request, list[str]()
    for block in blocks:
        if isinstance(block, RenderedFigure) and request.figures and block.saved:
            stems.append(file_stem(block.name, stems))
            yield request.figures / f"{stems[-1]}.{request.figure_format}", block.saved
    if request.tables is None:
        return
    stems = []
    for block in blocks:
        if isinstance(block, CaptionedTable):
            stems.append(file_stem(block.name, stems))
            yield request.tables / f"{stems[-1]}.csv", as_csv(block.table)
            yield request.tables / f"{stems[-1]}.tex", as_latex(block, setter)
        elif isinstance(block, Equations):
            lines = " \\\\\n".join(each.latex for each in block.lines)
            text = f"\\begin{{gather*}}\n{lines}\n\\end{{gather*}}\n"
            yield request.tables / "equations.tex", text.encode("utf-8", "replace")
        elif isinstance(block, Theorems):
            yield (
                request.tables / "theorems.tex",
                passages.as_latex(block.passage).encode("utf-8", "replace"),
            )
    if study.curves is not None and study.curves.curves:
        points = tables.curve_points([study.curves], study.names)
        yield request.tables / "curve-points.csv", as_csv(points)
    if study.cycles:
        yield request.tables / "cycle-curve-points.csv", as_csv(tables.curve_points(study.cycles))
