"""Choose the definitions of a model file that can be followed along an orbit, and evaluate them."""

import contextlib
import hashlib
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxbif.formulas.dependencies import expanded_size, names_needed
from jaxbif.formulas.evaluation import (
    Operand,
    Real,
    StepIndex,
    as_real,
    evaluate,
    evaluate_all,
)
from jaxbif.formulas.findings import PlacedError
from jaxbif.formulas.limits import MAX_OBSERVABLES
from jaxbif.formulas.syntax import (
    Call,
    Formula,
    Name,
    Node,
    Number,
    Product,
    Sum,
    names_in,
)
from jaxbif.models.definition import Observables
from jaxbif.models.forcing.inputs import UNFORCED, Forcing
from jaxbif.notation.files.specification import Specification

# Whether a definition repeats with the forcing is tried at this many times, to this tolerance.
_PROBES = 16
_AGREEMENT = 1e-7
# 128 bits, so that two sets of formulas never share a digest by chance.
_DIGITS = 32


def observables_of(specification: Specification, forcing: Forcing) -> Observables | None:
    """Return the definitions that change along an orbit, in the order of the file."""
    if not specification.definition_names:
        return None
    time, formulas = specification.forcing.time, specification.observable
    inputs = {*forcing.names}
    varying = {*specification.start, *inputs}
    for name, formula in formulas.items():
        if varying.intersection(names_in(formula.tree)):
            varying.add(name)
    sound = _well_defined(specification)
    candidates = [x for x in specification.definition_names if x in varying and x in sound]
    names, size = [], 0
    for name in candidates[:MAX_OBSERVABLES]:
        with contextlib.suppress(PlacedError):
            size = expanded_size([formulas[name]], _used_by([name], formulas), size)
            names.append(name)
    if not names:
        return None
    used = _used_by(names, formulas)
    is_forced = inputs & names_needed(used.values(), {})
    method = specification.method and specification.method[:2]
    trees = sorted((name, _outline(formula.tree)) for name, formula in used.items())
    digest = hashlib.sha256(ascii((names, trees, time, method)).encode()).hexdigest()[:_DIGITS]
    function = _Formulas(specification, tuple(names), tuple(used))
    return Observables(tuple(names), digest, forcing if is_forced else UNFORCED, function)


def _used_by(names: Sequence[str], formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """Return the formulas of these names, after all the formulas that they use."""
    needed = {*names, *names_needed((formulas[name] for name in names), formulas)}
    return {name: formula for name, formula in formulas.items() if name in needed}


class _Formulas:
    """A class and not a closure, so that plain pickle can carry it."""

    def __init__(self, specification: Specification, names: Iterable[str], used: Iterable[str]):
        self.specification, self.names, self.used = specification, names, used

    def __call__(self, state: Sequence[jax.Array], values: Mapping[str, jax.Array]) -> list[Real]:
        specification = self.specification
        given: dict[str, Operand] = {**dict(zip(specification.start, state, strict=True)), **values}
        if time := specification.forcing.time:
            # A stroboscopic map has no step index: each of its steps begins at the time 0.
            index = StepIndex(values.get(time, jnp.int32(0)), state[0].dtype)
            given[time] = _time_at(specification, index, given)
        known = evaluate_all({x: specification.observable[x] for x in self.used}, given, jnp)
        return [as_real(known[name]) for name in self.names]


def _time_at(
    specification: Specification, index: Operand, params: Mapping[str, Operand]
) -> Operand:
    """Return the time of the formulas at a step: its index, times any step size."""
    method = specification.method
    if method is None:
        return index
    return as_real(index) * as_real(params[method.step]) if method.step else as_real(index)


def _well_defined(specification: Specification) -> set[str]:
    """Return the names that have a value, and that repeat with the forcing if it has a period.

    A definition that the equations do not use has been checked nowhere else.
    """
    constants = {**specification.start, **specification.params}
    # Not Python floats, and so never taken for constants.
    known: dict[str, Operand] = {name: np.float64(value) for name, value in constants.items()}
    known |= dict.fromkeys(specification.forcing.noise, np.float64(0.5))
    method, index = specification.method, np.arange(float(_PROBES))
    with np.errstate(all="ignore"):
        if time := specification.forcing.time:
            later = index + (specification.forcing.period or 0)
            known[time] = _time_at(specification, np.array([index, later]), known)
            if method and method.period:
                known[time] = np.array([[0], [evaluate(method.period, known)]], float)
        for name, formula in specification.observable.items():
            with contextlib.suppress(PlacedError, KeyError):
                known[name] = evaluate(formula, known)
    arrays = {name: np.asarray(value) for name, value in known.items()}
    return {
        name
        for name, value in arrays.items()
        if value.ndim < 2 or np.allclose(value[0], value[1], _AGREEMENT, _AGREEMENT, equal_nan=True)
    }


def _outline(node: Node) -> object:
    """Return the tree without the places at which its parts were typed."""
    match node:
        case Number(value) | Name(value):
            return value
        case Sum(parts) | Product(parts):
            return [(sign, _outline(part)) for sign, part in parts]
        case Call(function, arguments):
            return function, [_outline(each) for each in arguments]
