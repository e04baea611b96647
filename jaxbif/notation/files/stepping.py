"""What a model file says of one step: the time, the noise, and how an ODE is discretised."""

from collections.abc import Collection
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.formulas.names import Spellings
from jaxbif.formulas.parser import parse
from jaxbif.formulas.syntax import Formula, names_in
from jaxbif.formulas.words import plain_name
from jaxbif.notation.files.declarations import Declarations
from jaxbif.notation.files.layout import METHODS, ODE_SETTINGS, FileSections, as_scalar, choice

_DISTRIBUTIONS = {
    "normal": ("gaussian", "standard normal", "randn", "randn()", "N(0,1)"),
    "uniform": ("rand", "rand()", "U(0,1)"),
}
_USUAL_STEPS = ("h", "dt")
_ADD_A_STEP = 'Add a parameter such as `dt = 0.1`, and write `step = "dt"` beside the method.'


class DeclaredForcing(NamedTuple):
    """The name of the time, its period in steps, and the distribution of each source of noise."""

    time: str | None
    period: int | None
    noise: dict[str, str]


def read_forcing(layout: FileSections, declared: Declarations) -> DeclaredForcing:
    findings, noise = declared.findings, {}
    for name in declared.noise:
        with findings.collecting():
            typed = as_scalar(declared.names[name].value, '"normal" or "uniform"')
            noise[name] = choice(typed, "distribution", _DISTRIBUTIONS)
    period = None
    if "forcing_period" in layout.settings:
        key, value = layout.settings["forcing_period"]
        with findings.collecting():
            if not declared.time:
                raise key.place.error('Name the time that this is the period of: `time = "n"`.')
            period = declared.count(value)
    return DeclaredForcing(declared.time, period, noise)


class Method(NamedTuple):
    """`step` names the parameter that is the step size, if there is one.

    The stroboscopic map has a `period` instead, and may say how many `substeps` it takes.
    """

    name: str
    step: str | None = None
    period: Formula | None = None
    substeps: int | None = None


def read_method(
    layout: FileSections, declared: Declarations, params: dict[str, float], used: Collection[str]
) -> Method | None:
    """Return the method, or None for a map. A step size given as a number is added to `params`."""
    if "ode" not in layout.sections:
        _refuse_any(
            layout,
            ODE_SETTINGS,
            "is a setting of differential equations. If the equations give derivatives, name "
            "their section [ode]. A parameter goes under [parameters], and the period of a "
            "forced map is `forcing_period`.",
        )
        return None
    if "method" not in layout.settings:
        raise layout.sections["ode"].key.place.error(
            'Say how to discretise this: add `method = "euler"`, "semi_discrete" or "stroboscopic".'
        )
    name = choice(as_scalar(layout.settings["method"].value, "a name"), "method", METHODS)
    if name == "stroboscopic":
        return _stroboscopic(layout, declared)
    _refuse_any(layout, ("period", "substeps"), 'is a setting of `method = "stroboscopic"`.')
    if "step" in layout.settings:
        return Method(name, _given_step(layout, declared, params, used))
    # An h that the equations use is a handling time or a harvest, not the step.
    spare = [each for each in _USUAL_STEPS if each in params and each not in used]
    is_unclear = len(spare) > 1 and not declared.findings.errors
    if is_unclear or (not spare and name == "euler"):
        raise layout.settings["method"].key.place.error(f"Say what the step size is. {_ADD_A_STEP}")
    return Method(name, spare[0] if spare else None)


def _refuse_any(layout: FileSections, settings: Collection[str], reason: str) -> None:
    for setting, (key, _) in layout.settings.items():
        if setting in settings:
            raise key.place.error(f"{key.text} {reason}")


def _stroboscopic(layout: FileSections, declared: Declarations) -> Method:
    _refuse_any(
        layout,
        ("step", "forcing_period"),
        "has no meaning here: a stroboscopic map steps over one `period`, in `substeps` parts.",
    )
    if declared.noise:
        raise layout.sections["noise"].key.place.error(
            "A stroboscopic map cannot have noise, since Runge-Kutta does not integrate it."
        )
    if "period" not in layout.settings:
        raise layout.settings["method"].key.place.error(
            'Give the period of the forcing beside the method, as in `period = "2*pi/omega"`.'
        )
    typed = as_scalar(layout.settings["period"].value, "a formula in quotes")
    period = parse(typed, declared.scope, declared.findings)
    for name in names_in(period.tree):
        if name not in declared.parameters:
            raise period.place.error(f"The period may use only parameters, and {name} is not one.")
    substeps = layout.settings.get("substeps")
    return Method(
        "stroboscopic", None, period, declared.count(substeps.value) if substeps else None
    )


def _given_step(
    layout: FileSections, declared: Declarations, params: dict[str, float], used: Collection[str]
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
