"""Run by `make lowest`: the main jobs, which between them use every dependency."""

from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from packaging.requirements import Requirement

import jaxbif as jb
from tests.cli.conftest import jaxbif  # noqa: F401
from tests.lowest.pins import pins

SCAN = "scan logistic r=1.5,2.5,3.2,3.5 x=0.2,0.4 --tile 2"


def check(atlas):
    assert atlas.period.values.T.tolist() == [[1, 1, 2, 4]] * 2
    # The multipliers are 2 - r at the fixed point, and 4 + 2r - r² on the 2-cycle.
    np.testing.assert_allclose(atlas.mle[:3, 0], np.log([0.5, 0.5, 0.16**0.5]))


@pytest.mark.parametrize("pin", pins())
def test_the_lowest_version_is_installed(pin):
    wanted = Requirement(pin)
    assert wanted.specifier, "Every dependency needs a lower bound."
    assert metadata.version(wanted.name) in wanted.specifier


@pytest.mark.parametrize("folder", ["out", "memory://out"])
def test_a_streamed_scan_is_resumed_verified_drawn_and_saved(jaxbif, folder):  # noqa: F811
    store = f"{folder}/a.zarr"
    assert "unfinished" in jaxbif(f"{SCAN} -o {store} --shard 0/2")[1]
    assert "complete" in jaxbif(f"{SCAN} -o {store}")[1]
    assert "complete" in jaxbif(f"{SCAN} -o {store} --overwrite")[1]
    assert jaxbif(f"info {store} --verify")[0] == jaxbif(f"plot {store}")[0] == 0
    check(xr.open_zarr(store))
    jb.save_atlas(jb.open_atlas(store), f"{folder}/a.nc")
    with jb.open_atlas(f"{folder}/a.nc") as atlas:
        check(atlas)


@pytest.mark.parametrize(
    "name", ["version-1.zarr", "version-1.nc", "version-2.zarr", "version-2.nc"]
)
def test_released_atlases_open(name):
    with jb.open_atlas(Path(__file__).parent.parent / "formats" / name) as atlas:
        np.testing.assert_allclose(atlas.load().lyapunov_spectrum[0, 0], [np.log(0.7), -0.5])


def test_dask_workers_stream_a_scan(tmp_path):
    from distributed import Client, LocalCluster

    axes = {"r": [1.5, 2.5, 3.2, 3.5], "x": [0.2, 0.4]}
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        check(jb.scan(jb.models.logistic, axes, store=tmp_path / "a.zarr", tile=2, client=client))


def test_a_report_is_written(jaxbif):  # noqa: F811
    assert jaxbif("report logistic r=2:3.4 --size 16")[0] == 0
    assert "flip" in Path("report.html").read_text(encoding="utf-8")
