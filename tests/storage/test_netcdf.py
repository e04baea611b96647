"""Chunks that jaxbif compresses itself are read back by HDF5, which also checks their sums."""

import io

import h5py
import numpy as np
import pytest
import xarray as xr

from jaxbif.storage.netcdf import CHUNK, netcdf_bytes


def test_large_variables_of_every_type_and_order():
    random, dims, shape = np.random.default_rng(0), ("a", "b", "state"), (211, 157, 3)
    numbers = random.normal(size=shape)
    numbers[numbers > 1] = np.nan
    variables = {
        kind: (dims, random.integers(0, 100, shape).astype(kind), {"long_name": kind})
        for kind in ("bool", "int8", "int32", "float32", ">f8")
    }
    variables["turned"] = (dims[::-1], numbers.T)
    variables["line"] = ("draw", random.normal(size=CHUNK + 1))
    dataset = xr.Dataset(variables, {"state": ["x", "y", "z"], "draw": np.arange(CHUNK + 1)})
    content = netcdf_bytes(dataset)
    xr.testing.assert_identical(xr.load_dataset(io.BytesIO(content), engine="h5netcdf"), dataset)

    with h5py.File(io.BytesIO(content)) as file:
        assert file["turned"].id.get_num_chunks() > 1
        place = file["turned"].id.get_chunk_info(0).byte_offset
    spoiled = bytearray(content)
    spoiled[place + 50] ^= 1
    with pytest.raises(OSError, match="filter"):
        xr.load_dataset(io.BytesIO(spoiled), engine="h5netcdf")


def test_an_attribute_that_cannot_be_stored_is_named():
    with pytest.raises(TypeError, match="remark"):
        netcdf_bytes(xr.Dataset({"x": ("a", [1.0])}, attrs={"remark": None}))
