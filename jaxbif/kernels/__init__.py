"""Pure JAX functions of one cell. Nothing here knows about grids, devices or files."""
