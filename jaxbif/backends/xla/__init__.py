"""The back end for GPUs and TPUs, and the CPU's fallback: `jit(vmap)` over blocks of cells."""

from jaxbif.backends.xla.batch import XlaBatch

__all__ = ["XlaBatch"]
