"""What drives a model file's map from outside: the time, and sources of noise."""

from typing import NamedTuple

from jaxbif.notation.files.declarations import Declarations
from jaxbif.notation.files.layout import Layout, as_scalar, choice

_DISTRIBUTIONS = {
    "normal": ("gaussian", "standard normal", "randn", "randn()", "N(0,1)"),
    "uniform": ("rand", "rand()", "U(0,1)"),
}


class Forcing(NamedTuple):
    """The name of the time, its period in steps, and the distribution of each source of noise."""

    time: str | None
    period: int | None
    noise: dict[str, str]


def read_forcing(layout: Layout, declared: Declarations) -> Forcing:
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
    return Forcing(declared.time, period, noise)
