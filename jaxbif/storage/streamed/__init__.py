"""The layout of a Zarr store that fills tile by tile, as docs/format.md describes it.

`manifest` is what a store says of itself, `checks` compares its files with that, and `reader`
gives xarray only what passes. `chunks` and `reader` import Zarr, so they are imported late.
"""
