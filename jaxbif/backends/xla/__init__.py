"""The back end for TPUs, and the fallback on any device: `jit(vmap)` over blocks of cells."""

from jaxbif.backends.xla.batch import XlaBatch

__all__ = ["XlaBatch"]
