"""Where atlases live: datasets in memory, netCDF files and Zarr stores, with their provenance."""
