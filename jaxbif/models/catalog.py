"""The built-in models by name, each with a window of parameters that makes a good atlas."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxbif.errors import unknown_name
from jaxbif.models import classic, predator_prey
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model


class Entry(NamedTuple):
    # A function, since building a model traces and checks it, and most programs need only one.
    build: Callable[[], Model]
    window: dict[str, Interval]


CATALOG = {
    "holling_refuge": Entry(predator_prey.holling_refuge, {"h": (0.5, 6), "K": (15, 220)}),
    "refuge_food": Entry(predator_prey.refuge_food, {"gamma": (0.5, 12), "c": (0, 0.6)}),
    "fear_refuge": Entry(predator_prey.fear_refuge, {"h": (3.5, 6.1), "m": (0, 0.6)}),
    "gompertz": Entry(predator_prey.gompertz, {"c": (0.5, 5), "r": (0.05, 2.5)}),
    "sqrt_fear": Entry(predator_prey.sqrt_fear, {"h": (0.5, 4), "beta": (0.4, 0.9)}),
    "logistic": Entry(classic.logistic, {"r": (2.5, 4)}),
    "ricker": Entry(classic.ricker, {"a": (1, 40)}),
    "henon": Entry(classic.henon, {"a": (0, 1.4), "b": (-0.3, 0.3)}),
    "lozi": Entry(classic.lozi, {"a": (0, 2), "b": (-0.9, 0.9)}),
    "delayed_logistic": Entry(classic.delayed_logistic, {"r": (1, 2.3), "eps": (0, 0.1)}),
    "circle": Entry(classic.circle, {"omega": (0, 1), "K": (0, 3)}),
}


@functools.cache
def built_in(name: str) -> Model:
    if name not in CATALOG:
        raise unknown_name("model", name, CATALOG)
    return CATALOG[name].build()
