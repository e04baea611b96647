"""Opening, checking and saving atlases."""

import contextlib
import os
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxbif.errors import DamagedAtlasError, InvalidTypeError, InvalidValueError, StoreError, warn
from jaxbif.storage import whole
from jaxbif.storage.layout import type_flags
from jaxbif.storage.location import Location, local_path
from jaxbif.storage.provenance import check_format
from jaxbif.storage.streamed import checks
from jaxbif.storage.streamed.manifest import READY, Manifest, read_manifest
from jaxbif.storage.tables import WRITERS, save_table
from jaxbif.storage.tables.columns import Table

# A netCDF file with no more values than this is read at once, which takes a fraction of a second.
_BYTES_READ_AT_ONCE = 2**26


def open_atlas(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None
) -> xr.Dataset:
    """Open an atlas in a netCDF file or a Zarr store. Values are read when they are used.

    An unfinished store opens with a warning, and with the attribute `unfinished_cells`. Reading a
    part that is missing or damaged raises an error that names it. Only a netCDF file with more
    than 64 MB of values is held open.

    Args:
        path: The file or the store, as a local path or an fsspec URL.
        storage_options: Options for fsspec, such as the endpoint of an object store.

    Returns:
        The atlas, as `scan` gave it. Close it, or use it in a `with` block, to release the file.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/logistic.nc"
    ...     jb.save_atlas(jb.scan(jb.models.logistic, {"r": [2.8, 3.2]}), path)
    ...     with jb.open_atlas(path) as atlas:
    ...         atlas.period.values.tolist()
    [1, 2]
    """
    atlas = open_quietly(location := Location(path, storage_options))
    if location.is_local and location.is_file() and atlas.nbytes <= _BYTES_READ_AT_ONCE:
        # Windows cannot replace a file that is open. Any damage is reported when it is met again.
        with contextlib.suppress(DamagedAtlasError):
            atlas.load().close()
    if count := atlas.attrs.get("unfinished_cells"):
        warn(
            f"{path} is unfinished: {count:,} cells are still pending, and read as `pending` and "
            "NaN. Run the same scan again to finish it."
        )
    return atlas


def open_quietly(location: Location) -> xr.Dataset:
    """Open an atlas as `open_atlas` does, but with no warning if it is unfinished."""
    try:
        atlas = _open(location)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"Cannot read {location}: {error.strerror or error}.") from error
    names = {k: v.values.astype(object) for k, v in atlas.coords.items() if v.dtype.kind in "OUT"}
    named = atlas.assign_coords({name: (atlas[name].dims, each) for name, each in names.items()})
    named.set_close(atlas.close)
    type_flags(named)
    for name, variable in named.variables.items():
        # How it was stored is no guide to how a copy should be. CF gives coordinates no fill value.
        variable.encoding = {"_FillValue": None} if name in named.coords else {}
    return named


def _open(location: Location) -> xr.Dataset:
    if not location.exists():
        raise InvalidValueError(f"There is no atlas at {location}: no such file or folder.")
    if location.is_file():
        return whole.open_netcdf(location)
    manifest = read_manifest(location)
    if manifest is None and not location.exists(".zgroup"):
        raise InvalidValueError(
            f"{location} is not a jaxbif atlas: it holds no Zarr store with a jaxbif_format."
        )
    if manifest is None or not manifest.is_streamed:
        return whole.open_zarr_copy(location, manifest is not None and manifest.is_consolidated)
    from jaxbif.storage.streamed.reader import open_streamed

    return open_streamed(location, manifest)


def streamed_manifest(location: Location) -> Manifest | None:
    """Return the manifest of the streamed store there, or None if there is none."""
    manifest = None if location.is_file() else read_manifest(location)
    return manifest if manifest is not None and manifest.is_streamed else None


def find_damage(location: Location, read_values: bool) -> list[str]:
    """Describe all that is missing or altered. Without `read_values`, tiles are only listed."""
    manifest = streamed_manifest(location)
    if manifest is None:
        with open_quietly(location) as atlas:
            names = whole.unreadable_variables(atlas) if read_values else []
        return [f"the variable {name} cannot be read" for name in names]
    tiles = np.flatnonzero(checks.marked_tiles(location, manifest)).tolist()
    if not tiles and not location.exists(READY):
        # Its scan has not yet written the metadata.
        return []
    untiled, damages = checks.read_untiled(location, manifest)
    axes = None if damages else untiled
    damages += checks.damaged_metadata(location, manifest)
    examine = checks.damaged_tiles if read_values else checks.missing_chunks
    return [each.describe(manifest, axes) for each in damages + examine(location, manifest, tiles)]


def save_atlas(
    atlas: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, object] | None = None,
) -> None:
    """Write a compressed netCDF file that appears whole or not at all. It replaces `path`.

    If that cannot be replaced, the atlas is written beside it, and the error says where.

    Args:
        atlas: What `scan` or `open_atlas` gave, or a part of it.
        path: A local path or an fsspec URL. A local path that ends in `.csv` or `.mat` gets a
            table instead, with a row for each cell and the labels in words.
        storage_options: Options for fsspec, such as the endpoint of an object store.

    Returns:
        None.

    >>> import pathlib, tempfile
    >>> atlas = jb.scan(jb.models.logistic, {"r": [2.8, 3.2]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "logistic.csv")
    ...     jb.save_atlas(atlas[["regime", "period"]], path)
    ...     path.read_text().split()
    ['r,regime,period', '2.8,fixed_point,1', '3.2,periodic,2']
    """
    if not isinstance(atlas, xr.Dataset):
        raise InvalidTypeError(f"Expected an atlas and then a path, not {type(atlas).__name__}.")
    location = Location(path, storage_options)
    if location.path.lower().endswith(".zarr"):
        raise InvalidValueError(f"{path} names a Zarr store. Pass it to `scan` as its store.")
    if location.path.lower().endswith(tuple(WRITERS)):
        check_format(atlas.attrs, "The dataset")
        save_table(Table.of_atlas(atlas), local_path(location.url))
    else:
        whole.write_netcdf(atlas, location)
