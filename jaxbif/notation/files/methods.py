"""How a model file turns its differential equations into a map."""

from collections.abc import Collection
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.notation.files.declarations import Declarations
from jaxbif.notation.files.layout import Layout, as_scalar, choice
from jaxbif.notation.formulas.words import plain_name
from jaxbif.notation.names import Spellings

_METHODS = {
    "euler": ("forward euler", "explicit euler", "euler forward"),
    "semi_discrete": ("semi discretization", "semi discretisation", "piecewise constant"),
}
_USUAL_STEPS = ("h", "dt")
_ADD_A_STEP = 'Add a parameter such as `dt = 0.1`, and write `step = "dt"` beside the method.'


class Method(NamedTuple):
    """`step` names the parameter that is the step size, if there is one."""

    name: str
    step: str | None


def read_method(
    layout: Layout, declared: Declarations, params: dict[str, float], used: Collection[str]
) -> Method | None:
    """None for a map. A step size that is given as a number is added to `params`."""
    if "ode" not in layout.sections:
        if stray := layout.settings.get("method") or layout.settings.get("step"):
            raise stray.key.place.error(
                f"{stray.key.text} is a setting of differential equations. If the equations "
                "give derivatives, name their section [ode]. A parameter goes under [parameters]."
            )
        return None
    if "method" not in layout.settings:
        raise layout.sections["ode"].key.place.error(
            'Say how to discretise this: add `method = "euler"` or `method = "semi_discrete"`.'
        )
    name = choice(as_scalar(layout.settings["method"].value, "a name"), "method", _METHODS)
    if "step" in layout.settings:
        return Method(name, _given_step(layout, declared, params, used))
    # An h that the equations use is a handling time or a harvest, not the step.
    spare = [each for each in _USUAL_STEPS if each in params and each not in used]
    is_unclear = len(spare) > 1 and not declared.findings.errors
    if is_unclear or (not spare and name == "euler"):
        raise layout.settings["method"].key.place.error(f"Say what the step size is. {_ADD_A_STEP}")
    return Method(name, spare[0] if spare else None)


def _given_step(
    layout: Layout, declared: Declarations, params: dict[str, float], used: Collection[str]
) -> str:
    key, value = layout.settings["step"]
    if word := plain_name(as_scalar(value, "a number or a parameter's name").text.strip()):
        name = Spellings(params).find(word)
        if name is None:
            raise value.place.error(f"{unknown_name('parameter', word, params)} {_ADD_A_STEP}")
        if name in used:
            raise value.place.error(
                f"The equations use {name}, so it cannot be the step. {_ADD_A_STEP}"
            )
        return name
    name = key.text if key.text in _USUAL_STEPS else "h"
    if name in declared.names:
        raise key.place.error(
            f"The step would be named {name}, but the model has one. {_ADD_A_STEP}"
        )
    params[name] = declared.number(value)
    return name
