from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import jaxbif as jb
from jaxbif.storage.files import find_damage
from jaxbif.storage.location import Location
from tests.storage.jobs import Job, files_in

JOB, OTHER = Job(), Job(steps=2)


@pytest.fixture
def scans(monkeypatch):
    """The command gets its atlas at once, and each scan is noted."""
    made = []
    monkeypatch.setattr(jb, "scan", lambda *_, **__: made.append(1) or JOB.dataset(), raising=False)
    return made


@pytest.mark.parametrize("folder", ["run[1]", "r?n*", "run::α #2 100%"])
def test_a_path_is_not_a_pattern(anywhere, folder):
    if "://" in anywhere:
        # In a URL, this chains protocols.
        folder = folder.replace("::", ":")
    neighbours = [f"{anywhere}/run1/a.zarr", f"{anywhere}/{folder}/a.zarr2"]
    for url in neighbours:
        JOB.run(url, [0])
    before = [sorted(Location(url).keys_under("")) for url in neighbours]
    url = f"{anywhere}/{folder}/a.zarr"
    Job(axes=("p", "q")).run(url, [0])
    OTHER.run(f"{url}/", overwrite=True)
    OTHER.assert_is_in(url)
    assert not {"p", "q"} & set(Location(url).children())
    assert [sorted(Location(url).keys_under("")) for url in neighbours] == before


def test_overwriting_keeps_what_is_not_the_atlas_and_follows_no_link(tmp_path):
    path = tmp_path / "a.zarr"
    JOB.run(path)
    JOB.run(path / "zoom.zarr")
    (path / "mle").rename(tmp_path / "elsewhere")
    (path / "mle").symlink_to(tmp_path / "elsewhere")
    before = files_in(tmp_path / "elsewhere")
    OTHER.run(path, overwrite=True)
    OTHER.assert_is_in(path)
    JOB.assert_is_in(path / "zoom.zarr")
    assert files_in(tmp_path / "elsewhere") == before


def test_a_mistyped_bucket_is_not_created(jaxbif, s3, bucket, scans):
    before = s3.list_buckets()["Buckets"]
    for attempt in (
        lambda: JOB.run(f"s3://{bucket}x/a.zarr"),
        lambda: JOB.run(f"s3://{bucket}x"),
        lambda: jb.save_atlas(JOB.dataset(), f"s3://{bucket}x/a.nc"),
    ):
        with pytest.raises(jb.JaxbifError, match=f"no bucket '{bucket}x'"):
            attempt()
    with pytest.raises(FileNotFoundError):
        Location(f"s3://{bucket}x/a.zarr").put("zarr.json", b"", replace=False)
    code, _, err = jaxbif(f"scan henon a=1,2 -o s3://{bucket}x/a.nc")
    assert (code, scans) == (1, [])
    assert "no bucket" in err
    assert s3.list_buckets()["Buckets"] == before


class LikeGcs(fsspec.AbstractFileSystem):
    """It answers as gcsfs does to one who may use a bucket's objects but not see its settings."""

    protocol = "likegcs"

    def ls(self, path, **_):
        if path == "guarded":
            raise OSError(f"Forbidden: b/{path}/o")
        if path != "empty":
            raise FileNotFoundError(path)
        return []

    def info(self, path, **_):
        self.ls(path)
        raise FileNotFoundError(path)


def test_a_bucket_that_is_empty_or_cannot_be_listed_is_not_missing():
    fsspec.register_implementation("likegcs", LikeGcs, clobber=True)
    for bucket in ("empty", "guarded"):
        Location(f"likegcs://{bucket}/a.zarr").check_bucket()
    with pytest.raises(jb.JaxbifError, match="no bucket 'emtpy'"):
        Location("likegcs://emtpy/a.zarr").check_bucket()


def test_an_empty_folder_marker_is_an_empty_folder(s3, bucket):
    for key in ("a.zarr/", "b.zarr/thesis.tex"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
    JOB.run(f"s3://{bucket}/a.zarr")
    s3.put_object(Bucket=bucket, Key="a.zarr/mle/", Body=b"")
    OTHER.run(f"s3://{bucket}/a.zarr", overwrite=True)
    OTHER.assert_is_in(f"s3://{bucket}/a.zarr")
    with pytest.raises(jb.JaxbifError, match="not a jaxbif atlas"):
        JOB.run(f"s3://{bucket}/b.zarr", overwrite=True)


def test_a_netcdf_file_goes_where_its_url_says(jaxbif, anywhere, scans):
    url = f"{anywhere if '://' in anywhere else 'file://' + anywhere}/deep[1]/a.nc"
    assert jaxbif(f"scan henon a=1,2 -o {url}")[0] == 0
    with jb.open_atlas(url) as atlas:
        xr.testing.assert_identical(atlas.load(), JOB.dataset())
    assert jaxbif(f"info {url} --verify")[0] == 0
    assert "another job" in jaxbif(f"scan henon a=1,2 -o {url}")[2]
    assert [each.name for each in Path().iterdir()] == ([] if "://" in anywhere else ["deep[1]"])


def test_what_cannot_go_to_a_url_is_refused(jaxbif, scans):
    for option in ("--plot memory://b/a.png", "-o memory://b/a.txt", "-o nowhere://b/a.nc"):
        assert jaxbif(f"scan henon a=1,2 {option}")[0] == 2
    with pytest.raises(jb.JaxbifError, match="lost a slash"):
        jb.save_atlas(JOB.dataset(), Path("memory://b/a.nc"))
    assert not scans
    assert not list(Path().iterdir())


def test_a_tilde_is_the_home_folder(jaxbif, tmp_path, monkeypatch, scans):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    jb.save_atlas(JOB.dataset(), "~/a.nc")
    JOB.run("~/a.zarr")
    assert jaxbif("scan henon a=1,2 --output=~/b.nc")[0] == 0
    assert jaxbif("plot ~/a.zarr -v mle --output=~/a.png")[0] == 0
    assert [each.name for each in Path().iterdir()] == ["home"]
    assert {each.name for each in Path("home").iterdir()} == {"a.nc", "a.zarr", "b.nc", "a.png"}


def test_saving_through_a_link_replaces_its_target(tmp_path):
    (tmp_path / "latest.nc").symlink_to("a.nc")
    jb.save_atlas(JOB.dataset(), tmp_path / "latest.nc")
    assert (tmp_path / "latest.nc").is_symlink()
    assert (tmp_path / "a.nc").is_file()


class FoldingFileSystem(MemoryFileSystem):
    """One in which k and K are the same name."""

    protocol = "folding"
    store, pseudo_dirs = {}, [""]

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("folding://")).lower()


@pytest.mark.parametrize("axes", [("k", "K"), ("MLE", "State"), ("Progress", "Period")])
def test_names_that_differ_only_in_case(tmp_path, axes):
    fsspec.register_implementation("folding", FoldingFileSystem, clobber=True)
    job, written, copied = Job(axes=axes), f"folding://{tmp_path}/a", f"folding://{tmp_path}/b"
    job.run(tmp_path / "a.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr").load(), job.dataset())
    for key, content in files_in(tmp_path / "a.zarr").items():
        Location(copied).put(key, content)
    assert job.run(written, [0]) + job.run(written) + job.run(copied) == [0, 1, 2, 3]
    for url in (written, copied):
        job.assert_is_in(url)
        assert find_damage(Location(url), read_values=True) == []


def test_netcdf_follows_the_cf_conventions(tmp_path):
    JOB.run(tmp_path / "a.zarr")
    jb.save_atlas(xr.open_zarr(tmp_path / "a.zarr", chunks=None), tmp_path / "saved.nc")
    jb.open_atlas(tmp_path / "a.zarr").to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    for name in ("saved.nc", "plain.nc"):
        with h5py.File(tmp_path / name) as file:
            assert file.attrs["Conventions"].startswith("CF-1.")
            assert "_FillValue" not in file["a"].attrs
            assert np.isnan(file["mle"].attrs["_FillValue"])
            assert file["regime"].attrs["flag_values"].dtype == file["regime"].dtype == np.int8
