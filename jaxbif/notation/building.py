"""Make a `Model` of a model file."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxbif import discretize
from jaxbif.errors import InvalidTypeError, InvalidValueError, warn
from jaxbif.formulas.evaluation import (
    Operand,
    Real,
    StepIndex,
    as_real,
    evaluate,
    evaluate_all,
    evaluate_constant,
)
from jaxbif.formulas.syntax import Formula, names_in
from jaxbif.models.model import Model, definition_of, with_observables
from jaxbif.notation.files.decoding import check_code_page_names, check_code_page_prose, read_file
from jaxbif.notation.files.indices import at_step
from jaxbif.notation.files.specification import Specification, read_specification
from jaxbif.notation.files.stepping import Method
from jaxbif.notation.observables import observables_of

# Some checks need the traced map, so the model makes them. Words of its errors, by their setting.
_SETTING_AT_FAULT = {
    "iterated in logarithms": "growth",
    "forcing_period": "forcing_period",
    "period": "period",
    "substeps": "substeps",
}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file. The model takes the file's name unless the file gives another.

    The file is data and is never run. docs/model-files.md describes the format.

    Args:
        path: The file, in Unicode or Windows-1252. A leading `~` is the home folder.

    Returns:
        The `Model`, which keeps the file's contents as `text`.

    Raises:
        InvalidValueError: With the line, the column and the likely fix of each fault.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "logistic.toml")
    ...     _ = path.write_text('''
    ...     [state]
    ...     x = 0.2
    ...     [parameters]
    ...     r = 3.7
    ...     [equations]
    ...     x = "r*x*(1 - x)"
    ...     ''')
    ...     jb.load_model(path)
    <Model logistic: start x=0.2; parameters r=3.7>
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(f"Expected the path of a model file, not {path!r}.")
    if isinstance(path, str) and "\n" in path:
        raise InvalidValueError("load_model takes a path. For a file's text, use parse_model.")
    file = Path(os.path.expanduser(path))
    decoded = read_file(file)
    try:
        specification = read_specification(decoded.text, str(file))
    except InvalidValueError as error:
        if not decoded.caveat:
            raise
        raise InvalidValueError(f"{error}\n{decoded.caveat}") from None
    if decoded.caveat:
        check_code_page_names(specification.keys)
        words = [specification.name, specification.description, *specification.known_names()]
        check_code_page_prose(" ".join(words), str(file))
    return _build(specification, specification.name or file.stem)


def parse_model(text: str, name: str | None = None) -> Model:
    """Return the model that the text of a model file describes.

    Args:
        text: The contents of a model file. It is data and is never run.
        name: The model's name, which replaces any in the text. With neither, it is "model".

    Returns:
        The `Model`, which keeps the text as `text`.

    Raises:
        InvalidValueError: With the line, the column and the likely fix of each fault.

    >>> jb.parse_model('''
    ... [state]
    ... x = 0.2
    ... [parameters]
    ... r = 3.7
    ... [equations]
    ... x = "r*x*(1 - x)"
    ... ''', name="logistic")
    <Model logistic: start x=0.2; parameters r=3.7>
    """
    if not isinstance(text, str):
        raise InvalidTypeError(
            f"parse_model takes a str, not {type(text).__name__}. For a file, use load_model."
        )
    if "\n" not in text and text.lower().endswith(".toml"):
        raise InvalidValueError("parse_model takes a file's text. For a path, use load_model.")
    specification = read_specification(text, name or "The model")
    return _build(specification, name or specification.name or "model")


class FileRule:
    """The map of a model file. A class and not a closure, so that plain pickle can carry it."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self._advance = specification.method and _discretized(specification, specification.method)
        # A scan checks the integration of a stroboscopic map through this attribute of its rule.
        self.flow = getattr(self._advance, "flow", None)
        # Through these, an event's condition reads the definitions and the time as the file does.
        self.formulas = specification.observable
        self.time_scale = getattr(self._advance, "time_scale", (specification.first_step, None))

    def __reduce__(self) -> tuple[object, ...]:
        return FileRule, (self.specification,)

    def __call__(self, /, *state: jax.Array, **params: jax.Array) -> Sequence[Real]:
        if self._advance:
            return self._advance(*state, **params)
        given: dict[str, Operand] = dict(params)
        if time := self.specification.forcing.time:
            given[time] = StepIndex(params[time], state[0].dtype)
        return _right_sides(self.specification, state, given)


class _FileEquilibrium:
    def __init__(self, specification: Specification, name: str) -> None:
        self.specification = specification
        self.name = name

    def __call__(self, /, **params: jax.Array) -> list[Operand]:
        specification = self.specification
        known = evaluate_all(specification.equilibria[self.name].formulas, params, jnp)
        return [known[specification.delayed.get(state, state)] for state in specification.start]


def _right_sides(
    specification: Specification, state: Sequence[jax.Array], params: Mapping[str, Operand]
) -> list[Real]:
    given = {**dict(zip(specification.start, state, strict=True)), **params}
    known = evaluate_all(specification.definitions, given, jnp)
    return [
        as_real(known[new] if (new := at_step(name, 1)) in known else evaluate(formula, known, jnp))
        for name, formula in specification.equations.items()
    ]


def _discretized(specification: Specification, method: Method) -> Callable[..., Sequence[Real]]:
    def ode(*state: jax.Array, **params: jax.Array) -> list[Real]:
        return _right_sides(specification, state, params)

    params, forcing = dict(specification.params), specification.forcing
    options: dict[str, object] = {"time": forcing.time, "noise": forcing.noise}
    if method.step:
        options |= {"h": params.pop(method.step), "step": method.step}
    if method.period:
        options["period"] = _period(method.period)
    if method.substeps:
        options["substeps"] = method.substeps
    name = specification.name or Path(specification.source.label).stem
    with jax.enable_x64(True):
        model = getattr(discretize, method.name)(
            ode, name=name, start=specification.start, params=params, growth=False, **options
        )
    return definition_of(model).rule.function


def _period(formula: Formula) -> float | Callable[..., Operand]:
    if not names_in(formula.tree):
        return evaluate_constant(formula)
    return lambda **params: evaluate(formula, params, jnp)


def _build(specification: Specification, name: str) -> Model:
    for note in specification.notes:
        warn(note)
    # Its time runs within a step, and so the map itself is autonomous.
    is_stroboscopic = specification.method and specification.method.period
    try:
        model = Model(
            FileRule(specification),
            name=name,
            description=specification.description,
            start=specification.start,
            params=specification.params,
            equilibria={n: _FileEquilibrium(specification, n) for n in specification.equilibria},
            domain=specification.domain,
            box=specification.box,
            angles=specification.angles,
            growth=specification.growth,
            time=None if is_stroboscopic else specification.forcing.time,
            forcing_period=specification.forcing.period,
            noise=specification.forcing.noise,
            text=specification.source.text,
        )
    except InvalidValueError as error:
        message = re.sub(r"as a function if .*", 'as a formula such as "2*pi/omega".', str(error))
        for label, point in specification.equilibria.items():
            if message.startswith(f"The equilibrium {label!r}"):
                raise point.key.place.error(message) from None
        for words, setting in _SETTING_AT_FAULT.items():
            if words in message and setting in specification.setting_places:
                raise specification.setting_places[setting].error(message) from None
        raise
    return with_observables(model, observables_of(specification, definition_of(model).forcing))
