"""The command that makes a report again."""

import inspect
import shlex
from collections.abc import Mapping

from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.model import Model, definition_of
from jaxbif.notation import parse_model
from jaxbif.notation.building import FileRule
from jaxbif.reporting.outputs import file_stem
from jaxbif.reporting.request import DEFAULT_SIZE, Request
from jaxbif.reporting.sections import Listing

# A folder of its own, so that pasting the command cannot overwrite the reader's model file.
_FOLDER = "reproduced"


def instructions(request: Request) -> list[Listing | str]:
    """A shell command wherever one can name the model, and otherwise a call in Python."""
    model, spec = request.model, request.spec
    original = _original(model)
    if original is not None and _declares_the_same(model, original):
        if not model.text:
            return ["In a shell:", Listing(_command(request, model.name, original))]
        path = f"{_FOLDER}/{file_stem(model.name)}.toml"
        script = _here_document(path, model.text) + _command(request, path, original)
        return ["In a POSIX shell. The first lines write the model file.", Listing(script)]
    if spec is None:
        blocks: list[Listing | str] = ["In Python, given the same model:", Listing(_call(request))]
    else:
        command = _command(request, f"./{spec}" if spec.startswith("-") else spec, None)
        blocks = ["In a shell, given the same file:", Listing(command)]
    source = _source(model)
    return [*blocks, "The model was defined by:", Listing(source)] if source else blocks


def _original(model: Model) -> Model | None:
    """The built-in model, or that of the file, as it was before any change."""
    rule = definition_of(model).rule
    # The rule decides, since a model made from another may still carry its name and text.
    if isinstance(rule.function, FileRule) and model.text:
        return parse_model(model.text)
    if model.name in CATALOG and definition_of(built_in(model.name)).rule is rule:
        return built_in(model.name)
    return None


def _declares_the_same(model: Model, original: Model) -> bool:
    """The command line can change values, but not these."""
    ours, theirs = definition_of(model), definition_of(original)

    def equilibria(each: Model) -> list[tuple[str, object]]:
        # Parsing a file again gives new formulas, of the same type.
        declared = definition_of(each).equilibria
        return [(x.name, type(x.formula) if model.text else x.formula) for x in declared]

    same_equilibria = equilibria(model) == equilibria(original)
    return same_equilibria and (ours.domain, ours.box) == (theirs.domain, theirs.box)


def _values(model: Model) -> dict[str, float]:
    pairs = (*model.params.items(), *zip(model.state_names, model.start, strict=True))
    return {name: float(value) for name, value in pairs}


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _settings(request: Request) -> Mapping[str, int]:
    return ({} if request.size == DEFAULT_SIZE else {"size": request.size}) | request.counts


def _command(request: Request, spec: str, original: Model | None) -> str:
    defaults = {} if original is None else _values(original)
    words = ["jaxbif", "report", spec]
    words += [f"{k}={_number(low)}:{_number(high)}" for k, (low, high) in request.ranges.items()]
    for name, value in _values(request.model).items():
        if value != defaults.get(name):
            words += ["--set", f"{name}={_number(value)}"]
    for name, count in _settings(request).items():
        words += [f"--{name.replace('_', '-')}", str(count)]
    return shlex.join([*words, "-o", f"{_FOLDER}/report.html"])


def _here_document(path: str, text: str) -> str:
    end = "END"
    while end in text:
        end += "_"
    # A browser would change the line ends anyway.
    body = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n")
    return f"mkdir -p {_FOLDER}\ncat > {shlex.quote(path)} <<'{end}'\n{body}\n{end}\n"


def _call(request: Request) -> str:
    model, definition = request.model, definition_of(request.model)
    start = dict(zip(model.state_names, model.start, strict=True))
    domain = {
        name: tuple(None if abs(end) == float("inf") else end for end in ends)
        for name, ends in model.domain.items()
    }
    box = {name: ends for name, ends in zip(start, definition.box, strict=True) if ends}
    settings = "".join(f", {name}={count}" for name, count in _settings(request).items())
    lines = [
        f"model = model.with_params(**{dict(model.params)!r})",
        f"model = model.with_start(**{start!r})",
        f"model = model.with_domain({domain or None!r}).with_box({box or None!r})",
        *([] if definition.equilibria else ["model = model.with_equilibria(None)"]),
        f"jb.report(model, {request.ranges!r}, '{_FOLDER}/report.html'{settings})",
    ]
    return "\n".join(lines)


def _source(model: Model) -> str:
    function = definition_of(model).rule.function
    if isinstance(function, FileRule):
        return model.text
    try:
        return inspect.getsource(getattr(function, "written_as", function))
    except (OSError, TypeError):
        return ""
