"""A compiler from a one-cell JAX function to SIMD machine code, with a vector lane for each cell.

jaxpr -> `translation` (arrays by `tensors`, numbers by `scalars`) -> LLVM IR in `code` ->
`target` -> machine code, which `runtime` runs over the rows of a table.
"""
