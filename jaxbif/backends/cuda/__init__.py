"""The back end for NVIDIA GPUs: a thread for each cell, and one kernel for each round.

It shares its translator with the CPU's back end. See docs/gpu.md.
"""

from jaxbif.backends.cuda.arena import CudaError, PoolTooLarge
from jaxbif.backends.cuda.batch import CudaBatch, arena_for

__all__ = ["CudaBatch", "CudaError", "PoolTooLarge", "arena_for"]
