"""Finding the fixed point or cycle that the user means a control to hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbif.bifurcation.cycles import FixedPoint, find_cycles
from jaxbif.bifurcation.families import search
from jaxbif.bifurcation.families.family import Family, Floats, spell_state
from jaxbif.bifurcation.results import spell_cycle
from jaxbif.control.target import Target
from jaxbif.errors import InvalidValueError, unknown_name, whole_number
from jaxbif.models import declarations
from jaxbif.models.definition import Definition
from jaxbif.models.forcing.periodic import period_map
from jaxbif.models.model import Model, definition_of

# One turn of a longer cycle of a chaotic map magnifies rounding errors beyond any control.
LONGEST_PERIOD = 64


def controllable(model: Model) -> Definition:
    """The definition of a model that can have a fixed point to be held at."""
    definition = definition_of(model)
    if definition.forcing.names:
        raise InvalidValueError(
            f"{model.name} depends on {' and '.join(definition.forcing.names)}, so it has no fixed "
            "point to be held at. Control needs an autonomous map, such as a stroboscopic one."
        )
    return period_map(definition)


def choose_target(model: Model, wanted: Any, period: Any) -> Target:
    """The target that `wanted` names or lies near, or with None the likeliest one."""
    definition = controllable(model)
    family = Family(model, {}, _read_period(wanted, period))
    declared = search.Search(family, np.empty((1, 0))).declared[0]
    if isinstance(wanted, str):
        if wanted not in model.equilibrium_names:
            raise unknown_name("equilibrium", wanted, model.equilibrium_names)
        state = declared[model.equilibrium_names.index(wanted)]
        if not np.isfinite(state).all():
            raise InvalidValueError(
                f"The equilibrium {wanted!r} does not exist at the model's parameter values. "
                "Choose others with `with_params` first."
            )
    elif wanted is None:
        state = _likeliest(family)
    else:
        state = _near(family, wanted)
    sizes = np.abs(family.orbit(state)).max(axis=0)
    scale = np.where((sizes != 0) & (family.moduli == 0), sizes, family.scale)
    scale = np.maximum(scale, 1e-3 * family.scale)
    matches = np.all(np.abs(family.gap(declared, state)) <= 1e-8 * scale, axis=1)
    candidates = [each for each, is_it in zip(definition.equilibria, matches, strict=True) if is_it]
    if isinstance(wanted, str):
        candidates = [each for each in candidates if each.name == wanted]
    return Target(
        definition,
        candidates[0] if candidates else None,
        tuple(state.tolist()),
        tuple(family.params(state).values()),
        tuple(scale.tolist()),
        family.period,
    )


def _read_period(wanted: Any, period: Any) -> int:
    own = wanted.period if isinstance(wanted, FixedPoint) else 1
    period = whole_number("period", own if period is None else period, 1, LONGEST_PERIOD)
    if isinstance(wanted, FixedPoint | str) and period != own:
        raise InvalidValueError(
            f"The target is a {spell_cycle(own)}, but period={period}. Leave out one of the two."
        )
    return period


def _likeliest(family: Family) -> Floats:
    """Of the fixed points or cycles with the fewest states at zero, the one nearest the start."""
    points = [point for point in find_cycles(family)[0] if point.stability != "undefined"]
    if not points:
        raise InvalidValueError(
            f"No {spell_cycle(family.period)} of {family.definition.name} was found in its domain, "
            "so there is nothing to stabilise. Change its parameters, or give a nearby point as "
            "`target`."
        )

    def rank(point: FixedPoint) -> tuple[int, float]:
        distances = np.linalg.norm(family.gap(point.orbit, family.start) / family.scale, axis=1)
        return int((point.orbit == 0).all(axis=0).sum()), float(distances.min())

    return min(points, key=rank).state


def _near(family: Family, wanted: Any) -> Floats:
    names = family.definition.rule.state_names
    if isinstance(wanted, FixedPoint):
        wanted = wanted.state
    if not isinstance(wanted, Mapping) and np.size(wanted) != len(names):
        raise InvalidValueError(
            f"target must name an equilibrium or give a value for each of {', '.join(names)}; "
            f"got {wanted!r}."
        )
    guess = np.array(declarations.read_start(wanted, family.definition.rule.layout), float)
    roots = search.find(family, guess[None]).points
    if not len(roots) or np.abs(family.gap(roots[0], guess) / family.weights(guess)).max() > 0.5:
        argument = f", {family.period}" * (family.period > 1)
        raise InvalidValueError(
            f"There is no {spell_cycle(family.period)} in the domain near the target "
            f"{spell_state(names, guess)}. `jb.fixed_points(model{argument})` lists them."
        )
    return roots[0]
