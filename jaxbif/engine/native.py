"""XLA's experimental switch that compiles a whole CPU loop to one native function.

Without it each operation in the loop is dispatched on its own: the same answers, more slowly.
"""

import importlib
from collections.abc import Callable
from typing import Any

# XLA takes 256-bit vectors unless told that wider ones are welcome.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def _find_switch() -> Callable[..., Any] | None:
    for home in ("jax.experimental.xla_metadata", "jax.experimental.scheduling_groups"):
        try:
            return importlib.import_module(home).xla_metadata_call  # type: ignore[no-any-return]
        except (ImportError, AttributeError):
            continue
    return None


def as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    switch = _find_switch()
    if switch is None:
        return function
    return switch(function, xla_cpu_small_call="true", inlineable="false")  # type: ignore[no-any-return]
