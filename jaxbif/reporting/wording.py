"""Captions and notes that are read off a scan."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.bifurcation.results import (
    Bifurcation,
    Curves,
    spell_cycle,
    spell_event,
    spell_level_set,
)
from jaxbif.dynamics.labels import FAILURE_LABELS, Stability
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.display.digits import Number
from jaxbif.reporting.figures import MOST_STATES
from jaxbif.reporting.phrases import Name, Phrase, fixed_point_name, given, joined, phrase
from jaxbif.reporting.portraits import MarkedPoint, deepest
from jaxbif.reporting.tables import percentage, shares

# A number that only helps to recognise something has this many digits.
_CAPTION_DIGITS = 4


def _brief(value: float) -> Number:
    return Number(float(value), most_digits=_CAPTION_DIGITS)


def values(by_name: Mapping[str, float], as_number: Callable[[float], Number] = given) -> Phrase:
    return joined(phrase("{} = {}", Name(name), as_number(x)) for name, x in by_name.items())


def quoted(name: str) -> Phrase:
    return phrase("“{}”", fixed_point_name(name))


def bifurcation(found: Bifurcation, names: FixedPointNames, digits: int) -> Phrase:
    """Return a bifurcation's sentence, with the fixed point's name in place of its state."""
    owners, name = names.of(found), Name(found.parameter)
    template = spell_event(found, "{}", digits).replace(" -", " −")
    event = phrase(template, *[name] * template.count("{}"))
    noun = spell_cycle(found.period) if len(owners) == 1 else "meeting point of"
    subject = phrase("{} {}", noun, joined(map(quoted, owners), " and "))
    value = Number(found.value, found.parameter)
    return phrase(
        "At {} = {} the {}{} {}", name, value, subject, spell_level_set(found.level_set), event
    )


def periods(results: Sequence[Curves]) -> str:
    *first, last = (str(each.period) for each in results)
    return f"periods {', '.join(first)} and {last}" if first else f"period {last}"


def forcing(model: Model) -> Iterator[str]:
    time, period, noise = definition_of(model).forcing
    if time:
        yield phrase("{} is the index of the step, from 0.", Name(time))
    if period and not noise:
        yield (
            f"The map repeats after {period} step{'s' * (period > 1)}. Its fixed points and their "
            f"multipliers are those of the map over one period, from {time} = 0. Periods are in "
            "steps, and exponents are per step."
        )
    for source in noise:
        law = "the standard normal distribution" if source.distribution == "normal" else "[0, 1)"
        yield phrase(
            "{} is drawn afresh at each step from {}, with the seed 0.", Name(source.name), law
        )


def _percent(share: float) -> str:
    return phrase("{}%", percentage(share))


def unresolved(atlas: xr.Dataset) -> Iterator[str]:
    if share := shares(atlas["regime"]).get("unresolved"):
        yield (
            f"{_percent(share)} of the cells are unresolved after "
            f"{atlas.attrs['max_steps']:,} steps. A larger max_steps may decide them, or a larger "
            "max_period if they are long cycles."
        )


def not_found(atlas: xr.Dataset) -> Iterator[str]:
    missing = [
        f"{quoted(name)} in {_percent(share)}"
        for name in atlas["equilibrium"].values.tolist()
        if (share := shares(atlas["stability"].sel(equilibrium=name)).get("not_found"))
    ]
    if missing:
        yield (
            "In some cells a fixed point was not found, because it does not exist there or "
            f"because the search missed it: {', '.join(missing)}."
        )


def whereabouts(branch: xr.Dataset, places: Sequence[MarkedPoint]) -> str:
    """Describe one point of a branch, since the name that the search gave it says little.

    It is at one of the `places` if it can be, since their values are round.
    """
    exists = branch["stability"] >= Stability.SINK
    if not exists.any():
        return ""
    round_ones = [each.params for each in places if exists.sel(each.params)]
    params = round_ones[0] if round_ones else deepest(branch["stability"], np.asarray(exists))
    state = branch["fixed_point"].sel(params).to_series().to_dict()
    return phrase(" At {} it is {}.", values(params, _brief), values(state, _brief))


def orbit_diagram(diagram: xr.Dataset, is_marked: bool) -> str:
    caption = "The orbit's long run, over its largest Lyapunov exponent."
    if is_marked:
        caption += " Dotted lines mark the bifurcations that this orbit goes through."
    if diagram.sizes["state"] > MOST_STATES:
        caption += f" Only the first {MOST_STATES} states are drawn."
    found = shares(diagram["regime"])
    if blank := [f"{name} ({_percent(found[name])})" for name in FAILURE_LABELS if name in found]:
        caption += f" It is blank where the regime is {' or '.join(blank)}."
    return caption


def long_run(cell: xr.Dataset, is_cycle: bool, dying: Sequence[str]) -> str:
    """A cycle's exponent comes from its multipliers, and so has no error of averaging."""
    exponent, error = cell["mle"].item(), cell["mle_error"].item()
    text = "" if math.isnan(exponent) else phrase(" Exponent {}.", _brief(exponent))
    if not is_cycle and math.isfinite(exponent) and 0 < error < math.inf:
        # No digit beyond the first of the error means anything.
        known = round(exponent, -math.floor(math.log10(error)))
        text = phrase(" Exponent {} ± {}.", given(known), given(float(f"{error:.1g}")))
    return Phrase([text, *(phrase(" {} dies out.", Name(name)) for name in dying)])
