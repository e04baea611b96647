"""Run the speed and memory benchmarks: python -m benchmarks [PART ...]. Leave the machine idle."""

import platform
import sys

import jax

from benchmarks import atlases, events, exponents, lattices, streaming, tables, waits
from jaxbif.backends.devices import usable_cores

PARTS = {
    "waits": waits.waits,
    "warm": exponents.warm,
    "cold": exponents.cold,
    "scaling": exponents.scaling,
    "spectrum": exponents.spectrum,
    "regimes": atlases.regimes,
    "stability": atlases.stability,
    "files": atlases.model_files,
    "observers": atlases.observers,
    "tables": tables.tables,
    "events": events.events,
    "rings": lattices.rings,
    "forcing": lattices.forcing,
    "memory": streaming.memory,
    "pools": streaming.pools,
    "overhead": streaming.overhead,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    raise SystemExit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
print(f"jax {jax.__version__}, Python {platform.python_version()}, {usable_cores()} cores")
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
