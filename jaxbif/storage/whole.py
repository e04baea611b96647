"""Atlases that are written in one piece: netCDF files, and Zarr copies made by xarray."""

from pathlib import Path

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxbif.errors import DamagedAtlasError, InvalidValueError, StoreError
from jaxbif.storage.drafts import NotReplacedError, free_name, replacing
from jaxbif.storage.location import Location
from jaxbif.storage.provenance import check_format

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The most that `unreadable_variables` holds in memory, unless one row is larger.
_BYTES_AT_A_TIME = 2**26


def write_netcdf(atlas: xr.Dataset, location: Location) -> None:
    from jaxbif.storage.netcdf import netcdf_bytes

    # Encoded in memory: HDF5 cannot close a file cleanly once a write to it has failed.
    content = netcdf_bytes(atlas)
    if location.is_local:
        with replacing(Path(location.path)) as draft:
            draft.write_bytes(content)
        return
    try:
        location.check_bucket()
        _upload(content, location)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"Cannot write {location}: {error.strerror or error}.") from error


def _upload(content: bytes, location: Location) -> None:
    try:
        location.put("", content)
    except OSError as error:
        # An object store may let one make a file, but not replace it.
        if not location.is_file():
            raise
        url = free_name(location.url, lambda each: Location(each, location.options).exists())
        Location(url, location.options).put("", content)
        raise NotReplacedError.of(location, error, url) from error


def open_netcdf(location: Location) -> xr.Dataset:
    source = location.path if location.is_local else location.files.open(location.path)
    try:
        atlas = xr.open_dataset(source, engine="h5netcdf", cache=False)
    except (Warning, MemoryError):
        raise
    except Exception as error:
        # HDF5 answers damaged metadata with errors of many kinds.
        if _begins_as_hdf5(location):
            raise InvalidValueError(
                f"{location} is damaged or cut short: it cannot be read as netCDF-4 ({error})."
            ) from error
        raise InvalidValueError(
            f"{location} is not a jaxbif atlas: it cannot be read as netCDF-4 ({error})."
        ) from error
    return _guarded(atlas, location)


def _begins_as_hdf5(location: Location) -> bool:
    with location.files.open(location.path) as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def open_zarr_copy(location: Location, consolidated: bool) -> xr.Dataset:
    from zarr.storage import FsspecStore, LocalStore

    store = (
        LocalStore(Path(location.path), read_only=True)
        if location.is_local
        else FsspecStore.from_url(location.url, dict(location.options or {}), read_only=True)
    )
    return _guarded(xr.open_zarr(store, chunks=None, consolidated=consolidated), location)


def _guarded(atlas: xr.Dataset, location: Location) -> xr.Dataset:
    """Return the lazy dataset, changed so that a failed read names the file and the variable."""
    try:
        check_format(atlas.attrs, str(location))
    except InvalidValueError:
        atlas.close()
        raise
    for name, each in list(atlas.data_vars.items()):
        read_through(atlas, str(name), _GuardedArray(each.variable, str(name), str(location)))
    return atlas


class _GuardedArray(BackendArray):
    def __init__(self, variable: xr.Variable, name: str, where: str) -> None:
        self._variable, self._name, self._where = variable, name, where
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        try:
            return self._variable[key].values
        except (OSError, RuntimeError, ValueError) as error:
            raise DamagedAtlasError(
                f"{self._where} is damaged: its variable {self._name} cannot be read ({error}). "
                "Restore it, or compute it again."
            ) from error


def unreadable_variables(atlas: xr.Dataset) -> list[str]:
    """Read every value, and return the names of the variables for which that fails."""
    names = []
    for name, each in atlas.data_vars.items():
        variable = each.variable if each.ndim else each.variable.set_dims("row")
        rows = max(1, _BYTES_AT_A_TIME * len(variable) // max(1, variable.nbytes))
        try:
            for start in range(0, len(variable), rows):
                variable[start : start + rows].load()
        except DamagedAtlasError:
            names.append(str(name))
    return names


def read_through(atlas: xr.Dataset, name: str, array: BackendArray) -> None:
    """Make a variable read its values from `array` when they are used, and keep them once read."""
    lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(array))  # type: ignore[arg-type]
    old = atlas.variables[name]
    atlas[name] = xr.Variable(old.dims, indexing.MemoryCachedArray(lazy), old.attrs)
