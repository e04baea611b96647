"""Make a `Model` of a model file."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifWarning
from jaxbif.models import discretize
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.files.decoding import check_guessed_names, check_guessed_prose, read_file
from jaxbif.notation.files.indices import at_step
from jaxbif.notation.files.methods import Method
from jaxbif.notation.files.specification import Specification, read_specification
from jaxbif.notation.formulas.evaluation import evaluate, evaluate_all

_DISCRETIZERS = {"euler": discretize.euler, "semi_discrete": discretize.semi_discrete}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file. The model takes the file's name unless the file gives another.

    The file is data and is never run. docs/model-files.md describes the format.

    Raises:
        InvalidValueError: With the line, the column and the likely fix.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(f"Expected the path of a model file, not {path!r}.")
    if isinstance(path, str) and "\n" in path:
        raise InvalidValueError("load_model takes a path. For a file's text, use parse_model.")
    file = Path(os.path.expanduser(path))
    decoded = read_file(file)
    specification = read_specification(decoded.text, str(file))
    if decoded.guessed:
        check_guessed_names(specification.keys)
        check_guessed_prose(f"{specification.name} {specification.description}", str(file))
    return _build(specification, specification.name or file.stem)


def parse_model(text: str, name: str | None = None) -> Model:
    """The model that the text of a model file describes. `name` replaces any name in the text.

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

    def __reduce__(self) -> tuple[Any, ...]:
        return FileRule, (self.specification,)

    def __call__(self, /, *state: Any, **params: Any) -> Any:
        if self._advance:
            return self._advance(*state, **params)
        return _right_sides(self.specification, state, params)


class _FileEquilibrium:
    def __init__(self, specification: Specification, name: str) -> None:
        self.specification = specification
        self.name = name

    def __call__(self, /, **params: Any) -> list[Any]:
        specification = self.specification
        known = evaluate_all(specification.equilibria[self.name].formulas, params, jnp)
        return [known[specification.delayed.get(state, state)] for state in specification.start]


def _right_sides(
    specification: Specification, state: tuple[Any, ...], params: dict[str, Any]
) -> list[Any]:
    given = dict(zip(specification.start, state, strict=True)) | params
    known = evaluate_all(specification.definitions, given, jnp)
    return [
        known[new] if (new := at_step(name, 1)) in known else evaluate(formula, known, jnp)
        for name, formula in specification.equations.items()
    ]


def _discretized(specification: Specification, method: Method) -> Callable[..., Any]:
    def ode(*state: Any, **params: Any) -> list[Any]:
        return _right_sides(specification, state, params)

    params = dict(specification.params)
    step = method.step
    size: dict[str, Any] = {"h": params.pop(step), "step": step} if step else {}
    model = _DISCRETIZERS[method.name](
        ode, start=specification.start, params=params, growth=False, **size
    )
    return definition_of(model).rule.function


def _build(specification: Specification, name: str) -> Model:
    for note in specification.notes:
        warnings.warn(note, JaxbifWarning, stacklevel=3)
    try:
        return Model(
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
            text=specification.source.text,
        )
    except InvalidValueError as error:
        # Two checks need the traced map, so Model makes them. Give their errors a place.
        message = str(error)
        for label, point in specification.equilibria.items():
            if message.startswith(f"The equilibrium {label!r}"):
                raise point.key.place.error(message) from None
        if specification.growth_place and "iterated in logarithms" in message:
            raise specification.growth_place.error(message) from None
        raise
