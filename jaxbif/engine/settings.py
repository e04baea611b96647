"""The settings of a scan that decide its results."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.kernels.pure import MAX_PERIOD, MAX_STEPS, read_counts
from jaxbif.kernels.regimes import Rounds

GROUPS = ("stability", "mle", "regime")


@dataclasses.dataclass(frozen=True)
class Settings:
    compute: tuple[str, ...]
    transient: int
    steps: int
    adaptive: bool
    max_steps: int
    max_period: int
    dtype: str

    @classmethod
    def read(
        cls,
        *,
        compute: Any,
        transient: Any,
        steps: Any,
        adaptive: Any,
        max_steps: Any,
        max_period: Any,
        dtype: Any,
    ) -> "Settings":
        transient, steps = read_counts(transient, steps)
        if not isinstance(adaptive, bool | np.bool_):
            raise InvalidTypeError(f"adaptive must be True or False, not {adaptive!r}.")
        if not adaptive:
            max_steps = transient + steps
        elif max_steps is None:
            max_steps = Rounds.default_budget(transient, steps)
        return cls(
            compute=_read_groups(compute),
            transient=transient,
            steps=steps,
            adaptive=bool(adaptive),
            max_steps=whole_number(
                "max_steps", max_steps, transient + steps, 4 * MAX_STEPS + 2**13
            ),
            max_period=whole_number("max_period", max_period, 1, MAX_PERIOD),
            dtype=_read_dtype(dtype),
        )


def _read_groups(compute: Any) -> tuple[str, ...]:
    if not isinstance(compute, Iterable):
        raise InvalidTypeError(f"compute must list some of {', '.join(GROUPS)}, not {compute!r}.")
    names = [compute] if isinstance(compute, str) else list(compute)
    for name in names:
        if name not in GROUPS:
            raise unknown_name("quantity to compute:", name, GROUPS)
    if not names:
        raise InvalidValueError(f"compute is empty. Choose from: {', '.join(GROUPS)}.")
    return tuple(name for name in GROUPS if name in names)


def _read_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in ("float64", "float32"):
        raise unknown_name("dtype", name, ["float64", "float32"])
    return name
