"""Opening and saving atlases."""

import os
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxbif.errors import InvalidValueError, JaxbifWarning
from jaxbif.storage import store
from jaxbif.storage.location import PARTIAL, Location, flush_to_disk
from jaxbif.storage.provenance import check_format


def open_atlas(
    path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open an atlas in a netCDF file or a Zarr store. Values are read when they are used.

    An unfinished store opens with a warning, and with the attribute `unfinished_cells`.
    `storage_options` go to fsspec.
    """
    atlas = open_quietly(Location(path, storage_options))
    if count := atlas.attrs.get("unfinished_cells"):
        warnings.warn(
            f"{path} is unfinished: {count:,} cells are still pending, and read as `pending` and "
            "NaN. Run the same scan again to finish it.",
            JaxbifWarning,
            stacklevel=2,
        )
    return atlas


def open_quietly(location: Location) -> xr.Dataset:
    if not location.fs.exists(location.path):
        raise InvalidValueError(f"There is no atlas at {location}: no such file or folder.")
    atlas = _open_netcdf(location) if location.is_file() else _open_zarr(location)
    for variable in atlas.variables.values():
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.asarray(variable.attrs["flag_values"], np.int8)
        # How it was stored is no guide to how a copy, or a part of it, should be.
        variable.encoding = {}
    names = {k: v.values.astype(object) for k, v in atlas.coords.items() if v.dtype.kind in "OUT"}
    named = atlas.assign_coords({name: (atlas[name].dims, each) for name, each in names.items()})
    named.set_close(atlas.close)
    return named


def _open_netcdf(location: Location) -> xr.Dataset:
    try:
        source = location.path if location.is_local else location.fs.open(location.path)
        atlas = xr.open_dataset(source, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InvalidValueError(
            f"{location} is not a jaxbif atlas: it cannot be read as netCDF-4 ({error})."
        ) from error
    try:
        check_format(atlas.attrs, str(location))
    except InvalidValueError:
        atlas.close()
        raise
    return atlas


def _open_zarr(location: Location) -> xr.Dataset:
    root = store.read_root(location)
    if root is None and location.get(".zgroup") is None:
        raise InvalidValueError(f"{location} is not a jaxbif atlas: it holds no Zarr store.")
    tiling = None
    if root is not None:
        check_format(root.get("attributes", {}), str(location))
        tiling = store.stored_tiling(root)
    if tiling is not None and not store.is_ready(location):
        raise InvalidValueError(
            f"{location} is unfinished: its scan stopped before the first tile. Run it again."
        )
    # Counted first, so that a tile finished meanwhile is not promised before it can be read.
    missing = tiling.cells(np.flatnonzero(~store.finished_tiles(location, tiling))) if tiling else 0
    consolidated = bool(root and root.get("consolidated_metadata"))
    atlas: xr.Dataset = xr.open_zarr(
        location.zarr_store(True), chunks=None, consolidated=consolidated
    )
    check_format(atlas.attrs, str(location))
    return atlas.assign_attrs(unfinished_cells=missing) if missing else atlas


def save_atlas(atlas: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a compressed netCDF file that appears whole or not at all. It replaces `path`."""
    if Path(path).suffix.lower() == ".zarr":
        raise InvalidValueError(f"{path} names a Zarr store. Pass it to `scan` as its store.")
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}{PARTIAL}")
    compressed = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in atlas.data_vars}
    try:
        # Encoded in memory: HDF5 cannot close a file cleanly once a write to it has failed.
        draft.write_bytes(atlas.to_netcdf(engine="h5netcdf", encoding=compressed))
        flush_to_disk(draft)
        draft.replace(target)
    except OSError as error:
        raise store.StoreError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)
