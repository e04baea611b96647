"""Writing the shell command, or the Python code, that computes a result again.

The report and the explorer both show such a command. Every word of it is quoted here, so that a
user's names and model files stay text when the command is pasted into a shell.
"""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxbif.engine.options import flag_of
from jaxbif.models import ties
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.models.model import Model, definition_of
from jaxbif.models.reparametrise import as_declared
from jaxbif.notation import parse_model
from jaxbif.notation.building import FileRule

# A model's name may be longer than a file system allows.
_LONGEST_FOLDER_NAME = 40


class Unquoted(str):
    """A word of jaxbif's own that the shell is meant to expand, such as "$folder/view.nc"."""


class ModelArgument(NamedTuple):
    """How a command line names a model.

    Attributes:
        spec: The command's argument MODEL.
        defaults: The parameters and start that the model has without `--set`, where known.
        text: The model file that has to be written to the path `spec` first, if there is one.
        tied: The values of `--tie`.
    """

    spec: str
    defaults: Mapping[str, float] = {}
    text: str = ""
    tied: Sequence[str] = ()

    @classmethod
    def as_given(cls, model: Model, spec: str) -> "ModelArgument":
        """Name a model by the argument that it was loaded from, with all of its ties."""
        new = new_parameters(model)
        formulas = [f"{name}={text}" for name, text in model.ties.items()]
        return cls(spec, new, tied=[*formulas, *(range_argument(k, x) for k, x in new.items())])

    @classmethod
    def of(cls, model: Model, path: str) -> "ModelArgument | None":
        """Name a built-in model by its name, and a model from a file by a copy at `path`.

        Return None for any other model, and for one whose domain, box or equilibria have been
        changed, since a command line can change only values.
        """
        if text := own_text(model):
            original, spec = parse_model(text), path
        elif is_built_in(model):
            original, spec = built_in(model.name), model.name
        else:
            return None
        if _declarations(model, text) != _declarations(original, text):
            return None
        given = cls.as_given(model, spec)
        return given._replace(defaults={**values_of(original), **given.defaults}, text=text)

    def script(
        self, name: str, ranges: Iterable[str], values: Mapping[str, float], flags: Iterable[str]
    ) -> str:
        """Return the lines that write the model file, if any, and then run `jaxbif NAME` on it."""
        words = [*ranges, *(word for each in self.tied for word in ("--tie", each))]
        for key, value in values.items():
            if value != self.defaults.get(key):
                words += ["--set", f"{key}={spell_exactly(value)}"]
        line = command(name, self.spec, *words, *flags)
        return f"{_here_document(self.spec, self.text)}\n{line}" if self.text else line


def command(name: str, source: str, *words: str) -> str:
    """Return the quoted line that runs `jaxbif NAME` on a model or an atlas."""
    # A path that begins with a dash would be taken for a flag.
    source = f"./{source}" if source.startswith("-") else source
    return " ".join(map(_quoted, ["jaxbif", name, source, *words]))


def new_folder(parent: str, name: str) -> str:
    """Return the lines that make a new `$folder` at each run, so that no file is ever replaced."""
    stem = re.sub(r"\W+", "_", name, flags=re.ASCII)[:_LONGEST_FOLDER_NAME]
    return f"mkdir -p {parent}\nfolder=$(mktemp -d {parent}/{stem}-XXXXXX)"


def _quoted(word: str) -> str:
    return word if isinstance(word, Unquoted) else shlex.quote(word)


def range_argument(name: str, *numbers: float) -> str:
    """Return an argument such as `h=0.5:6:512`, `h=0.5:6` or `h=3`."""
    return f"{name}={':'.join(map(spell_exactly, numbers))}"


def as_flags(settings: Mapping[str, object]) -> list[str]:
    """Return keyword arguments as the flags of a command, with their values."""
    words = []
    for name, value in settings.items():
        if name != "adaptive":
            words += [flag_of(name), str(value)]
        elif not value:
            words.append("--no-adaptive")
    return words


def as_keywords(settings: Mapping[str, object]) -> str:
    """Return keyword arguments as Python code, each with the comma that goes before it."""
    return "".join(f", {name}={value!r}" for name, value in settings.items())


def model_with_values(model: Model, values: Mapping[str, float]) -> str:
    """Return the Python expression that gives the variable `model` its ties and these values."""
    params, start = _params_and_start(model, values)
    tied = f".tie(**{model.ties | new_parameters(model)!r})" if model.ties else ""
    return f"model{tied}.with_params(**{params!r}).with_start(**{start!r})"


def new_parameters(model: Model) -> dict[str, float]:
    """Return the parameters that the model's ties have brought in."""
    return ties.new_parameters(definition_of(model), model.params)


def spell_exactly(value: float) -> str:
    """Return the shortest text that is read back as the same float."""
    return repr(float(value)).removesuffix(".0")


def values_of(model: Model) -> dict[str, float]:
    """Return the model's parameters and then its start, by name."""
    pairs = (*model.params.items(), *zip(model.state_names, model.start, strict=True))
    return {name: float(value) for name, value in pairs}


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """Return the model with these values, each of a parameter or of a start."""
    params, start = _params_and_start(model, values)
    return model.with_params(**params).with_start(**start)


def _params_and_start(
    model: Model, values: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    params = {name: value for name, value in values.items() if name in model.params}
    return params, {name: value for name, value in values.items() if name not in params}


def own_text(model: Model) -> str:
    """Return the file that the model's rule was read from, or "" if it was written in Python.

    The file does not hold the model's ties. A model that is made from another in any other way may
    still carry the other's text, so the rule decides.
    """
    rule = ties.untied(definition_of(model)).rule
    return model.text if isinstance(rule.function, FileRule) else ""


def is_built_in(model: Model) -> bool:
    """Return whether the model has a built-in's rule beneath any ties, not only its name."""
    rule = ties.untied(definition_of(model)).rule
    return model.name in CATALOG and definition_of(built_in(model.name)).rule is rule


def _declarations(model: Model, text: str) -> tuple[object, ...]:
    definition = definition_of(model)
    # Parsing a file again gives new formulas, so only their types can be compared.
    equilibria = [
        (each.name, type(each.formula) if text else each.formula)
        for each in map(as_declared, definition.equilibria)
    ]
    return definition.domain, definition.box, equilibria


def _here_document(path: str, text: str) -> str:
    """Return the lines of a POSIX shell that write `text` to `path` and expand nothing in it."""
    end = "END"
    while end in text:
        end += "_"
    # A browser would change the line ends anyway.
    body = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n")
    return f"cat > {_quoted(path)} <<'{end}'\n{body}\n{end}"
