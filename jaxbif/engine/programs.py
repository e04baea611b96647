"""Compiling a kernel for a schedule and a device, once."""

import collections
import dataclasses
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxbif.engine.batch import BlockedBatch
from jaxbif.engine.native import CPU_OPTIONS
from jaxbif.engine.schedule import Schedule
from jaxbif.kernels.kernel import Cell, Kernel

_KEPT = 128
_compiled: collections.OrderedDict[Any, Any] = collections.OrderedDict()
# One at a time: the threads of a scan all want the same program at the same moment.
_compiling = threading.Lock()
_spent = [0.0]


# The class was deprecated in favour of the function after jax 0.10.
_sharding_on = getattr(jax.sharding, "make_single_device_sharding", None) or (
    jax.sharding.SingleDeviceSharding
)


def seconds_compiling() -> float:
    """In this process so far, tracing included."""
    return _spent[0]


@dataclasses.dataclass(frozen=True)
class Call:
    """A kernel with its arguments for one batch. Python integers in `settings` are compiled in."""

    kernel: Kernel
    schedule: Schedule
    cells: Cell
    count: Any
    settings: Any
    given: Mapping[str, Any]

    @property
    def arguments(self) -> tuple[Any, ...]:
        varying = [x for x in jax.tree.leaves(self.settings) if not isinstance(x, int)]
        return self.cells, self.count, varying, dict(self.given)

    @property
    def _constants(self) -> tuple[Any, tuple[int | None, ...]]:
        leaves, structure = jax.tree.flatten(self.settings)
        return structure, tuple(x if isinstance(x, int) else None for x in leaves)

    def function(self, native: bool = True) -> Callable[..., dict[str, Any]]:
        """The pure function of `arguments` that runs the kernel."""
        kernel, (structure, constants) = self.kernel, self._constants
        schedule = dataclasses.replace(self.schedule, native=native and self.schedule.native)

        def run(cells: Cell, count: Any, varying: list[Any], given: dict) -> dict[str, Any]:
            values = iter(varying)
            leaves = [next(values) if each is None else each for each in constants]
            batch = BlockedBatch(schedule, cells, count)
            return kernel.run(batch, jax.tree.unflatten(structure, leaves), given)

        run.__name__ = type(kernel).__name__
        return run

    def shapes(self, device: Any = None) -> tuple[Any, ...]:
        sharding = None if device is None else _sharding_on(device)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), self.arguments
        )

    def compiled(self, device: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.arguments)
        shapes = tuple((np.shape(x), x.dtype) for x in leaves)
        key = (self.kernel, self.schedule, self._constants, structure, shapes, device)
        with _compiling:
            if key not in _compiled:
                began = time.perf_counter()
                _compiled[key] = self._compile(device)
                _spent[0] += time.perf_counter() - began
                if len(_compiled) > _KEPT:
                    _compiled.popitem(last=False)
            _compiled.move_to_end(key)
            return _compiled[key]

    def _compile(self, device: Any) -> Any:
        # A user's rule may multiply matrices, which accelerators round coarsely by default.
        with jax.default_matmul_precision("highest"):
            if self.schedule.native:
                lowered = jax.jit(self.function()).lower(*self.shapes(device))
                try:
                    return lowered.compile(CPU_OPTIONS)
                except jax.errors.JaxRuntimeError:
                    pass  # The rule holds an operation, such as a sort, that needs XLA's runtime.
            return jax.jit(self.function(native=False)).lower(*self.shapes(device)).compile()

    def __call__(self, device: Any) -> dict[str, Any]:
        return self.compiled(device)(*self.arguments)  # type: ignore[no-any-return]
