"""The built-in models: `jb.models.holling_refuge` and so on. `dir(jb.models)` lists them."""

from typing import TYPE_CHECKING

from jaxbif.errors import unknown_name

if TYPE_CHECKING:
    from jaxbif.models.model import Model

    circle: Model
    delayed_logistic: Model
    fear_refuge: Model
    gompertz: Model
    henon: Model
    holling_refuge: Model
    logistic: Model
    lozi: Model
    refuge_food: Model
    ricker: Model
    sqrt_fear: Model

__all__ = [
    "circle",
    "delayed_logistic",
    "fear_refuge",
    "gompertz",
    "henon",
    "holling_refuge",
    "logistic",
    "lozi",
    "refuge_food",
    "ricker",
    "sqrt_fear",
]


def __getattr__(name: str) -> "Model":
    if name in __all__:
        from jaxbif.models.catalog import built_in

        return built_in(name)
    raise AttributeError(str(unknown_name("model", name, __all__)))


def __dir__() -> list[str]:
    return list(__all__)
