"""XLA's experimental switch that compiles a whole CPU loop to one native function.

Without it each operation in the loop is dispatched on its own: the same answers, more slowly.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax

# Do not add xla_cpu_copy_insertion_use_region_analysis. It saves copies, but in jax 0.12.1 it
# lets a loop overwrite a value that an inner loop has yet to read.
CPU_OPTIONS: dict[str, Any] = {
    # XLA takes 256-bit vectors unless told that wider ones are welcome.
    "xla_cpu_prefer_vector_width": 512,
    # A sum handed to a library cannot be part of a native function.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Older XLA aborts the process if such a function ignores an input, so there it returns them all,
# and a barrier stops XLA from replacing any of them by a constant.
_NEEDS_EVERY_INPUT = jax.__version_info__ < (0, 12)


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

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

        def run(constants: list[Any], leaves: list[Any]) -> tuple[list[Any], Any]:
            results = jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)
            return results, (constants, leaves) if _NEEDS_EVERY_INPUT else None

        native = switch(run, xla_cpu_small_call="true", inlineable="false")
        inputs = (list(traced.consts), jax.tree.leaves(arguments))
        results, _ = native(
            *(jax.lax.optimization_barrier(inputs) if _NEEDS_EVERY_INPUT else inputs)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
