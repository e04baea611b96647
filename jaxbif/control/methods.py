"""State feedback, hybrid control and OGY, each as a function from a Model to a Model."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxbif.bifurcation.cycles import PointLike
from jaxbif.bifurcation.families.arguments import read_parameter
from jaxbif.bifurcation.families.family import double_precision, eigenvalues
from jaxbif.concrete import INSTEAD_OF_DESIGN, needs_concrete_values
from jaxbif.control import linear
from jaxbif.control.laws import FeedbackLaw, HybridLaw
from jaxbif.control.target import LONGEST_PERIOD, autonomous_definition, choose_target
from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.models import declarations
from jaxbif.models.model import Model, definition_of, with_observables, with_scalar_params

# The name of OGY's limit among the parameters, and its default as a share of the adjusted
# parameter.
_LIMIT = "limit"
_LIMIT_FRACTION = 0.02
# OGY treats a multiplier this near the unit circle as unstable, since it would never decay.
_ON_CIRCLE = 1e-9


@needs_concrete_values(INSTEAD_OF_DESIGN)
def state_feedback(
    model: Model,
    /,
    target: PointLike | None = None,
    *,
    period: int | None = None,
    on: str | None = None,
    poles: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    **gains: float,
) -> Model:
    """Return the model with u = Σ gain·(state − target) subtracted from one state's next value.

    For a planar map, x' = f(x, y) − sigma·(x − x*) − theta·(y − y*). The target follows the fixed
    point as the other parameters change, and is the new model's one declared equilibrium.

    A cycle is controlled once in each period, at the steps when the state is nearer to the target
    than to the cycle's other points. Its multipliers are those over the whole period.

    Args:
        model: The free map.
        target: The name of an equilibrium, a result of `jb.fixed_points`, or a point near a fixed
            point or cycle. By default, of those with the fewest states at zero, the one nearest
            the start.
        period: The period of the cycle to hold. By default that of `target`, or 1.
        on: The state whose equation is changed. By default the first.
        poles: The multipliers to give the target. This sets the gains.
        names: The names of the gains, one per state. By default `sigma` and `theta` for a planar
            map, and otherwise `k_` and the state's name.
        **gains: Values of the gains. The rest are 0.

    Returns:
        The controlled model, with the gains among its parameters.

    >>> controlled = jb.control.state_feedback(jb.models.henon, poles=(0, 0))
    >>> round(controlled.params["sigma"], 6), round(controlled.params["theta"], 6)
    (-1.767793, 1.0)
    """
    model = with_scalar_params(model)
    states = model.state_names
    on = states[0] if on is None else on
    if on not in states:
        raise unknown_name("state", on, states)
    default = ("sigma", "theta") if len(states) == 2 else _per_state(model)
    names = _read_names(model, default if names is None else names)
    with double_precision():
        law = FeedbackLaw(choose_target(model, target, period), on, names)
        values = _gain_values(model, law, poles, gains)
    return _controlled(model, law, "state_feedback", values, law.target.as_equilibria)


@needs_concrete_values(INSTEAD_OF_DESIGN)
def ogy(
    model: Model,
    /,
    parameter: str | None = None,
    *,
    target: PointLike | None = None,
    period: int | None = None,
    limit: float | str | None = "auto",
    poles: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    **gains: float,
) -> Model:
    """Return the model with Σ gain·(state − target) subtracted from a parameter, while it is small.

    This is the method of Ott, Grebogi and Yorke (1990) in its pole-placement form. By default the
    gains take each unstable multiplier to 0 and leave the stable ones, so that one step puts the
    orbit on the stable manifold.

    Args:
        model: The free map.
        parameter: The parameter that is adjusted at each step. Needed if there are several.
        target: The fixed point or cycle to hold, given as for `state_feedback`.
        period: The period of the cycle to hold. By default that of `target`, or 1.
        limit: The control is off while it would change the parameter by more than this. It becomes
            the parameter `limit`. By default 2% of the parameter; with None it is always on.
        poles: The multipliers to give the target. This sets the gains.
        names: The names of the gains. By default `k_` and each state's name.
        **gains: Values of the gains. If any is given, the rest are 0.

    Returns:
        The controlled model, with the gains and the limit among its parameters.

    >>> controlled = jb.control.ogy(jb.models.logistic.with_params(r=3.9), "r")
    >>> {name: round(value, 4) for name, value in controlled.params.items()}
    {'r': 3.9, 'k_x': -9.9652, 'limit': 0.078}
    """
    model = with_scalar_params(model, [parameter] if isinstance(parameter, str) else [])
    if parameter is None and len(definition_of(model).rule.param_names) != 1:
        raise InvalidTypeError(
            f"Name the parameter that OGY adjusts, as in `ogy(model, 'a')`. {model.name} has: "
            f"{', '.join(model.params) or 'none'}."
        )
    parameter = read_parameter(model, next(iter(model.params)) if parameter is None else parameter)
    names = _read_names(model, _per_state(model) if names is None else names)
    limit_name = None if limit is None else _unused_name(model, names, _LIMIT)
    with double_precision():
        law = FeedbackLaw(choose_target(model, target, period), parameter, names, limit_name)
        if poles is None and not gains:
            free = eigenvalues(linear.linearize(law, _with_zero_gains(model, law)).matrix)
            poles = np.where(np.abs(free) < 1 - _ON_CIRCLE, free, 0)
        values = _gain_values(model, law, poles, gains)
    if limit_name is not None:
        if isinstance(limit, str) and limit == "auto":
            limit = _LIMIT_FRACTION * (abs(float(model.params[parameter])) or 1)
        values[limit_name] = declarations.read_value("limit", limit)
        if not np.all(values[limit_name] > 0):
            raise InvalidValueError(f"limit must be positive, or None for no limit; got {limit!r}.")
    return _controlled(model, law, "ogy", values, law.target.as_equilibria)


def hybrid(model: Model, /, *, name: str = "rho", period: int = 1, **gain: float) -> Model:
    """Return the model x' = rho·f(x) + (1 − rho)·x (Luo, Chen, Wang and Fang, 2003).

    It has the same fixed points, and each multiplier λ becomes 1 + rho·(λ − 1). So a small enough
    gain stabilises a fixed point exactly if every multiplier has a real part below 1.

    Args:
        model: The free map.
        name: The name of the gain.
        period: With a period p, f is the p-th iterate. One step of the new model then stands for p
            steps, and each point of a p-cycle is one of its fixed points.
        **gain: The value of the gain, under that name. By default 1, which is the free map.

    Returns:
        The controlled model, with the gain among its parameters.

    >>> controlled = jb.control.hybrid(jb.models.logistic, rho=0.5)
    >>> [round(each.value, 9) for each in jb.bifurcations(controlled, "r", (2, 6))]
    [5.0]
    """
    model = with_scalar_params(model)
    definition = autonomous_definition(model)
    _check_unused(model, (name,), "name='gain'")
    for given in gain:
        if given != name:
            raise unknown_name("gain", given, [name])
    equilibria = {each.name: each.formula for each in definition.equilibria}
    law = HybridLaw(definition, name, whole_number("period", period, 1, LONGEST_PERIOD))
    return _controlled(model, law, "hybrid", {name: 1.0, **gain}, equilibria)


def _per_state(model: Model) -> tuple[str, ...]:
    """Return the default names of the gains, one for each state."""
    return tuple(f"k_{name}" for name in model.state_names)


def _read_names(model: Model, names: object) -> tuple[str, ...]:
    """Return the user's names for the gains, after checking them."""
    names = (names,) if isinstance(names, str) else names
    size = len(model.state_names)
    if not isinstance(names, list | tuple) or len(names) != size:
        raise InvalidValueError(f"names needs {size} name(s), one gain per state, not {names!r}.")
    _check_unused(model, names, f"names={tuple(f'k{index + 1}' for index in range(size))}")
    if len(set(names)) != size:
        raise InvalidValueError(f"Each gain needs a name of its own, unlike {names!r}.")
    return tuple(names)


def _check_unused(model: Model, names: Sequence[object], example: str) -> None:
    """Raise unless each name is an identifier that the model does not use yet."""
    for name in names:
        if not isinstance(name, str) or not name.isidentifier():
            raise InvalidTypeError(f"A gain's name must be an identifier, not {name!r}.")
        if name in model.params or name in model.state_names:
            raise InvalidValueError(
                f"{model.name} already has a {name!r}. Name the gain otherwise, as in {example}."
            )


def _unused_name(model: Model, taken: Sequence[str], name: str) -> str:
    """Return `name`, with a prefix if the model or `taken` has it already."""
    while name in (*model.params, *model.state_names, *taken):
        name = f"control_{name}"
    return name


def _with_zero_gains(model: Model, law: FeedbackLaw) -> dict[str, float]:
    """Return the parameters of the controlled model with the control turned off."""
    return {**model.params, **dict.fromkeys(law.gains, 0.0)}


def _gain_values(
    model: Model, law: FeedbackLaw, poles: ArrayLike | None, gains: Mapping[str, float]
) -> dict[str, float]:
    """Return the value of each gain, from the poles or from the gains that the user gave."""
    for name in gains:
        if name not in law.gains:
            raise unknown_name(
                "gain or option", name, [*law.gains, "target", "period", "poles", "names"]
            )
    if poles is None:
        return {name: gains.get(name, 0.0) for name in law.gains}
    if gains:
        raise InvalidValueError("Give the poles or the gains, not both: the poles set every gain.")
    plant = linear.linearize(law, _with_zero_gains(model, law))
    placed = linear.gains_for(plant, linear.read_poles(poles, len(law.gains)))
    return dict(zip(law.gains, placed.tolist(), strict=True))


def _controlled(
    model: Model,
    law: FeedbackLaw | HybridLaw,
    method: str,
    added: Mapping[str, float],
    equilibria: Mapping[str, Callable[..., object] | tuple[float, ...]],
) -> Model:
    """Return the model whose rule is `law`, with the free model's declarations."""
    definition, states = definition_of(model), model.state_names
    controlled = Model(
        law,
        name=f"{model.name}_{method}",
        start=dict(zip(states, model.start, strict=True)),
        params={**model.params, **added},
        equilibria=equilibria,
        domain=model.domain,
        box=definition.box,
        angles=model.angles,
        growth=None if definition.growth else False,
        description=f"{model.name} under {method.replace('_', ' ').replace('ogy', 'OGY')} control.",
    )
    return with_observables(controlled, definition.observables)
