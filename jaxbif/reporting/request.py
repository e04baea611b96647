"""What a report is asked to show, checked before any work, and how to ask for it again."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxbif.bifurcation.families.arguments import read_parameter, read_range
from jaxbif.engine import reproduce
from jaxbif.engine.options import COUNTS
from jaxbif.engine.scan import job_for
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.display.digits import MOST_DIGITS
from jaxbif.reporting import outputs
from jaxbif.reporting.sections import Listing, collected_warnings

DEFAULT_SIZE = 256
# Papers print thresholds and multipliers with four to six significant digits.
DEFAULT_DIGITS = 5
FIGURE_FORMATS = ("pdf", "svg", "png")
# A panel shows no more cells than this without sampling them.
_MOST_CELLS = 1536
# A folder of its own, so that pasting the command cannot overwrite the page that it came from.
_FOLDER = "reproduced"
_PAGE = f"{_FOLDER}/report.html"


@dataclasses.dataclass(frozen=True, eq=False)
class ReportRequest:
    """The checked arguments of `report`.

    `counts` holds those settings of `scan` that were given. `spec` is the argument MODEL of
    `jaxbif report`, and is None if the report was asked for in Python.
    """

    model: Model
    ranges: dict[str, Interval]
    size: int
    counts: dict[str, int]
    path: Path | None
    figures: Path | None
    figure_format: str
    tables: Path | None
    digits: int
    spec: str | None = None

    @classmethod
    def read(cls, model: Model, ranges: object, options: Mapping[str, Any]) -> "ReportRequest":
        """Check the arguments of `report`. `options` holds those after the ranges, by name."""
        definition_of(model)
        if not isinstance(ranges, Mapping):
            raise InvalidTypeError(
                f'ranges must be a dict such as {{"h": (0.5, 6), "K": (15, 220)}}, not {ranges!r}.'
            )
        if len(ranges) not in (1, 2):
            raise InvalidValueError(
                f"A report takes one or two ranges, not {len(ranges)}. Its other parameters keep "
                f"their values. Choose from: {', '.join(model.params) or 'none'}."
            )
        window = {read_parameter(model, name): read_range(name, ranges[name]) for name in ranges}
        counts = {name: options[name] for name in COUNTS if options[name] is not None}
        # The scans raise the same warnings again, where the page can show them.
        with collected_warnings():
            job = job_for(model, window, compute=("regime", "samples"), **counts)
        if options["figure_format"] not in FIGURE_FORMATS:
            raise unknown_name("figure format", options["figure_format"], FIGURE_FORMATS)
        size = whole_number("size", options["size"], 8, _MOST_CELLS)
        path = outputs.read_page_path(options["path"])
        figures, tables = (outputs.read_folder(k, options[k], path) for k in ("figures", "tables"))
        return cls(
            model=job.model,
            ranges=window,
            size=size,
            counts={name: int(count) for name, count in counts.items()},
            path=path,
            figures=figures,
            figure_format=options["figure_format"],
            tables=tables,
            digits=whole_number("digits", options["digits"], 1, MOST_DIGITS),
        )


def instructions(request: ReportRequest) -> list[Listing | str]:
    """Return the shell command that repeats a report or, if none can name the model, the call."""
    model = request.model
    stem = outputs.file_stem(model.name)
    if named := reproduce.ModelArgument.of(model, reproduce.Unquoted(f'"$folder/{stem}.toml"')):
        script = _script(request, named)
        if not named.text:
            return ["In a shell:", Listing(script)]
        return [
            "In a POSIX shell. The first lines write the model file in a new folder.",
            Listing(f"{reproduce.new_folder(_FOLDER, stem)}\n{script}"),
        ]
    blocks: list[Listing | str]
    if request.spec is None:
        blocks = ["In Python, given the same model:", Listing(_call(request))]
    else:
        script = _script(request, reproduce.ModelArgument.as_given(model, request.spec))
        blocks = ["In a shell, given the same file:", Listing(script)]
    source = _source(model)
    title = f"{'Before its ties, the' if model.ties else 'The'} model was defined by:"
    return [*blocks, title, Listing(source)] if source else blocks


def _given_settings(request: ReportRequest) -> dict[str, int]:
    own = (("size", request.size, DEFAULT_SIZE), ("digits", request.digits, DEFAULT_DIGITS))
    return {name: value for name, value, default in own if value != default} | request.counts


def _script(request: ReportRequest, model: reproduce.ModelArgument) -> str:
    ranges = [reproduce.range_argument(name, *ends) for name, ends in request.ranges.items()]
    flags = [*reproduce.as_flags(_given_settings(request)), "-o", _PAGE]
    return model.script("report", ranges, reproduce.values_of(request.model), flags)


def _call(request: ReportRequest) -> str:
    model, definition = request.model, definition_of(request.model)
    domain = {
        name: tuple(None if math.isinf(end) else end for end in ends)
        for name, ends in model.domain.items()
    }
    box = {name: ends for name, ends in zip(model.state_names, definition.box, strict=True) if ends}
    settings = reproduce.as_keywords(_given_settings(request))
    lines = [
        f"model = {reproduce.model_with_values(model, reproduce.values_of(model))}",
        f"model = model.with_domain({domain or None!r}).with_box({box or None!r})",
        *([] if definition.equilibria else ["model = model.with_equilibria(None)"]),
        f"jb.report(model, {request.ranges!r}, {_PAGE!r}{settings})",
    ]
    return "\n".join(lines)


def _source(model: Model) -> str:
    """Return the model's file or the Python source of its rule, or "" if neither is known."""
    if text := reproduce.own_text(model):
        return text
    function = definition_of(model).rule.function
    try:
        return inspect.getsource(getattr(function, "written_as", function))
    except (OSError, TypeError):
        return ""
